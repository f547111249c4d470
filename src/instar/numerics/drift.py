"""Whether a series has reached its long run, from samples about a few evenly spaced marks.

The marks are whole seasons apart, so seasons cancel between them. Cycles, chaos and weather move a
series both ways, and a drift moves it one way only.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask

_ONE_WAY, _CLEAR_OF_CHANCE = 0.99, 4.5
"""Changes go one way if their mean sign is over the first, or over this many standard errors."""
_NUMERICAL = 1e-4
"""A smaller relative change may be a solver's own."""
_SHARE_OF_PEAK = 0.1
"""What falls towards zero is judged against this share of its largest value."""
_WIDENING = 1.02
"""Swings that widen by this factor from every mark to the next are still building up."""
_ROUNDING = 1e-9


class Sampled(NamedTuple):
    """One series in several variants of a model. Each answer is by variant."""

    start: Floats
    values: Floats
    """By mark, sample, variant and replicate."""

    @property
    def to_come(self) -> Floats:
        """The relative change that seems still to come. It is infinite while that speeds up."""
        with np.errstate(all="ignore"):
            return np.where(self._swings_widen(), np.inf, self._rest_of_drift())

    def _rest_of_drift(self) -> Floats:
        signs = np.sign(self.values[-1] - self.values[0]).mean(axis=(0, 2))
        needed = min(_ONE_WAY, _CLEAR_OF_CHANCE / math.sqrt(self.values.shape[-1]))
        marks = np.median(self.values.mean(axis=1), axis=-1)
        is_one_way = (np.abs(signs) > needed) & (np.diff(marks, axis=0) * signs > 0).all(axis=0)
        first, middle, last = marks[0], marks[len(marks) // 2], marks[-1]
        ratio = (last - middle) / (middle - first)
        # The rest of a geometric series.
        rest = np.where(ratio < 1, np.abs(last - middle) * ratio / (1 - ratio), np.inf)
        size = np.abs(last) + _SHARE_OF_PEAK * np.maximum(np.abs(self.start), np.abs(first))
        has_moved = np.abs(last - first) > _NUMERICAL * np.abs(last)
        return np.where(is_one_way & has_moved, rest / size, 0)

    def _swings_widen(self) -> Mask:
        widths = np.ptp(self.values, axis=1)
        is_real = widths[0] > _ROUNDING * np.abs(self.values[0]).max(axis=0)
        return (is_real & (widths[1:] > _WIDENING * widths[:-1]).all(axis=0)).all(axis=-1)

    @property
    def has_stood_still(self) -> Mask:
        """At its start, which may be an equilibrium that the least disturbance would end."""
        return (self.start != 0) & ~self.strays_from(self.start, _NUMERICAL)

    def strays_from(self, level: Floats, share: float) -> Mask:
        with np.errstate(invalid="ignore"):
            distance = np.abs(self.values - level[:, None]).max(axis=(0, 1, 3))
        return ~(distance <= share * np.abs(level))
