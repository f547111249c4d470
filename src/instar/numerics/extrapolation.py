"""From results at resolutions that double to a limit and an honest error."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats


def romberg(
    values: Sequence[Floats], order: int, gain: int, scale: Floats | None = None
) -> tuple[Floats, Floats]:
    """The errors are taken to have the powers order, order + gain, ... of the mesh.

    A column of the table is extrapolated only if it is seen to converge at about its order, and one
    that converges more slowly has its error raised to match. With a `scale` one column serves for
    all the values, which keeps their sums.
    """

    def size(change: Floats) -> Any:
        return change if scale is None else np.nanmax(change / scale, initial=0)

    column = list(values)
    best, error = column[-1], np.full(np.shape(column[-1]), np.inf)
    trusted: Any = np.True_
    with np.errstate(all="ignore"):
        while len(column) > 1:
            change, ratio = np.abs(column[-1] - column[-2]), np.float64(0)
            factor = 3.0 if order == 1 else 2.0
            if len(column) > 2:  # one small difference may be luck
                earlier = np.abs(column[-2] - column[-3])
                ratio = size(earlier) / (size(change) + 1e-300)
                change = np.maximum(change, earlier / 2**order)
                factor = np.clip(2 / (np.clip(ratio, 1, 2**order) - 1), 1, 6)
            better = trusted & ~(size(change * factor) >= size(error))
            best, error = (
                np.where(better, column[-1], best),
                np.where(better, change * factor, error),
            )
            trusted = trusted & (np.abs(np.log2(ratio) - order) < (0.3 if order == 1 else 0.6))
            column = [
                fine + (fine - coarse) / (2**order - 1)
                for coarse, fine in itertools.pairwise(column)
            ]
            order += gain
    return best, error + 1e-13 * np.abs(best)
