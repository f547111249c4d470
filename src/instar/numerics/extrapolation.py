"""Romberg extrapolation: from results on meshes that double, to their limit and its error.

If a result's error goes as h^p, two meshes give a better one (Richardson extrapolation):

    better = fine + (fine - coarse) / (2^p - 1)

Doing that to each pair in a column of results gives the next column, whose order is higher. Kinks
in a model can spoil the assumed order, so a column is extrapolated only if it is seen to converge
at about its order, and one that converges more slowly has its error raised to match.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.numerics.tolerances import TINY

ROUNDING = 1e-13
"""No relative error is reported as less than this."""
LARGEST_SAFETY_FACTOR = 6


def romberg(
    values: Sequence[Floats], order: int, gain: int, scale: Floats | None = None
) -> tuple[Floats, Floats]:
    """The best estimate and its error, if errors have the powers order, order + gain, ... of h.

    Each element is taken from the column that is best for it. With a `scale` to compare them by,
    one column serves for all the elements, which keeps their sums.
    """

    def size(change: Floats) -> Any:
        return change if scale is None else np.nanmax(change / scale, initial=0)

    column = list(values)
    best = column[-1]
    best_error = np.full(np.shape(best), np.inf)
    is_trusted: Any = np.True_
    with np.errstate(all="ignore"):
        while len(column) > 1:
            change = np.abs(column[-1] - column[-2])
            if len(column) == 2:
                # One difference shows no rate of convergence, so allow a wide margin.
                error = change * (3.0 if order == 1 else 2.0)
                has_its_order = np.False_
            else:
                earlier = np.abs(column[-2] - column[-3])
                ratio = size(earlier) / (size(change) + TINY)
                # One small difference may be luck, so the one before it counts too.
                error = np.maximum(change, earlier / 2**order) * _safety_factor(ratio, order)
                has_its_order = np.abs(np.log2(ratio) - order) < (0.3 if order == 1 else 0.6)
            is_better = is_trusted & ~(size(error) >= size(best_error))
            best = np.where(is_better, column[-1], best)
            best_error = np.where(is_better, error, best_error)
            is_trusted = is_trusted & has_its_order
            column = [
                fine + (fine - coarse) / (2**order - 1)
                for coarse, fine in itertools.pairwise(column)
            ]
            order += gain
    return best, best_error + ROUNDING * np.abs(best)


def _safety_factor(ratio: Any, order: int) -> Any:
    """Changes that shrink by `ratio` each time have 1 / (ratio - 1) of the last still to come.
    This is twice that, within limits."""
    return np.clip(2 / (np.clip(ratio, 1, 2**order) - 1), 1, LARGEST_SAFETY_FACTOR)
