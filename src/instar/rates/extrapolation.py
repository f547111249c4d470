"""From results at resolutions that double to a limit and an honest error."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from instar.model.entries import Floats


def romberg(
    values: Sequence[Floats], order: int, gain: int, scale: Floats | None = None
) -> tuple[Floats, Floats]:
    """The errors are taken to have the powers order, order + gain, ... of the mesh. A column of the
    table is used only if it has settled more than the last, so a wrong guess does no harm. With a
    `scale` one column serves for all the values, which keeps their sums."""
    column = list(values)
    best, error = column[-1], np.full(np.shape(column[-1]), np.inf)
    safety = 2 if order == 1 else 1
    while len(column) > 1:
        change = np.abs(column[-1] - column[-2])
        if len(column) > 2:  # one small difference may be luck
            change = np.maximum(change, np.abs(column[-2] - column[-3]) / 2 ** (order + 1))
        change = change * (safety if len(column) > 2 or len(values) == 2 else 2)
        better: Any = ~(change >= error)
        if scale is not None:
            better = np.nanmax(change / scale, initial=0) < np.nanmax(error / scale, initial=0)
        best, error = np.where(better, column[-1], best), np.where(better, change, error)
        column = [fine + (fine - coarse) / (2**order - 1) for coarse, fine in itertools.pairwise(column)]
        order += gain
    return best, error + 1e-13 * np.abs(best)
