"""Taking a smooth trend out of a series, and keeping what a plot would show of the rest.

No one trend suits every series, so there are several to try: a constant, a line, an exponential,
and moving averages, which follow any smooth curve. None of them rings as a polynomial would, so
what a smooth series leaves over crosses zero only a few times.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.numerics.tolerances import TINY

_SHARE_OF_RANGE = 1e-3
"""A swing of this share of the whole run's range is a pixel in a large plot."""
_SHARE_ON_A_SLOPE = 1e-2
"""A swing must be larger to show in a curve that only rises or only falls."""
_SHARE_OF_LEVEL = 1e-2
"""A swing of this share of the trend shows on a logarithmic axis."""
_ROUNDING = 1e-12
"""A series that stays at this share of its earlier size may be what rounding left of a zero."""
_STEEP = 1.5
"""An exponential is fitted to a series whose peaks change by more than this factor."""


class Wave(NamedTuple):
    """The departures of a series from a trend."""

    values: Floats
    """In units of `scale`."""
    scale: Floats
    """The trend, or a constant if the series can be negative."""
    least_swing: Floats
    """The least rise or fall that would be seen, in the same units as `values`."""

    def crossings(self) -> Ints:
        """Where the wave has passed from visibly above the trend to visibly below, or back."""
        seen = np.flatnonzero(np.abs(self.values) > self.least_swing / 2)
        is_above = self.values[seen] > 0
        return seen[1:][is_above[1:] != is_above[:-1]]

    def while_visible(self) -> Wave:
        """Without the stretches before the swings begin and after they have died away."""
        crossings = self.crossings()
        margin = int(np.diff(crossings).max())
        kept = slice(max(crossings[0] - margin, 0), crossings[-1] + margin)
        return Wave(self.values[kept], self.scale[kept], self.least_swing[kept])


class Trends:
    """The waves that are left of one evenly spaced series."""

    def __init__(self, values: Floats, earlier: Floats, rtol: float, log_axis: bool) -> None:
        """`earlier` are values from the rest of the plot, and `rtol` is the relative error.
        With `log_axis`, what would show only on such an axis counts as visible too."""
        size = np.abs(values).max()
        self._values = values / size
        whole_range = np.ptp(np.append(earlier[np.isfinite(earlier)], values)) / size
        steps = np.diff(values)
        turns = steps.min() < 0 < steps.max()
        self._least_swing = whole_range * (_SHARE_OF_RANGE if turns else _SHARE_ON_A_SLOPE)
        self._underflow = TINY / min(size, 1)
        self._rtol = rtol
        self._is_signed = values.min() < 0
        self._growth = None if self._is_signed else _exponential(self._values)
        is_residue = self._growth is None and whole_range * _ROUNDING > 1
        self._has_log_axis = log_axis and not (self._is_signed or is_residue)

    def about_mean(self) -> Wave:
        return self._wave(self._values, np.full(len(self._values), self._values.mean()))

    def about_curves(self) -> Iterator[Wave]:
        """About a straight line, and about an exponential if the series grows or declines."""
        values = self._values
        position = np.linspace(-1, 1, len(values))
        line = values.mean() + position * (position @ values) / (position @ position)
        if self._is_signed or line.min() > 0:
            yield self._wave(values, line)
        if self._growth is not None:
            yield self._wave(values, self._growth * np.mean(values / self._growth))

    def about_growth_over(self, period: float) -> Wave | None:
        """About the exponential through the means of the first period and of the last whole one. A
        fitted one is tilted by the swings themselves when there are few."""
        first = slice(round(period))
        apart = round(period * (len(self._values) // period - 1))
        means = self._values[first].mean(), self._values[apart:][first].mean()
        if self._is_signed or apart < 1 or min(means) <= TINY:
            return None
        growth = _curve(np.log(means[1] / means[0]) / apart, len(self._values))
        return self._wave(self._values, growth * np.mean(self._values[first] / growth[first]))

    def about_moving_average(self, width: int) -> Wave:
        """Half of the width is lost at each end."""
        inner = slice(width // 2, -(width // 2))
        if self._growth is None:
            trend = _moving_average(self._values, width)
        else:  # an average of a steep exponential would lie far above it
            trend = self._growth[inner] * _moving_average(self._values / self._growth, width)
        return self._wave(self._values[inner], trend)

    def _wave(self, values: Floats, trend: Floats) -> Wave:
        level = np.abs(trend)
        least = np.full(len(values), self._least_swing)
        if self._has_log_axis:
            least = np.minimum(least, _SHARE_OF_LEVEL * level)
        least = np.maximum(least, self._rtol * level + self._underflow)
        scale = np.ones(len(values)) if self._is_signed else level + self._underflow
        return Wave((values - trend) / scale, scale, least / scale)


def _exponential(values: Floats) -> Floats | None:
    """The exponential that fits the positive values, if they clearly grow or decline."""
    quarter = max(len(values) // 4, 1)
    lower, higher = sorted([values[:quarter].max(), values[-quarter:].max()])
    positive = np.flatnonzero(values > TINY)
    if higher <= _STEEP * lower or len(positive) < 3:
        return None
    return _curve(np.polyfit(positive, np.log(values[positive]), 1)[0], len(values))


def _curve(rate: float, size: int) -> Floats:
    """Exponential growth at this rate per sample, scaled so that it cannot overflow."""
    logarithm = rate * np.arange(size)
    return np.maximum(np.exp(logarithm - logarithm.max()), TINY)


def _moving_average(values: Floats, width: int) -> Floats:
    """Centred, and built from sums of 1, 2, 4... neighbours. Differences of a running total would
    lose the small values of a series that spans many powers of ten."""
    count = len(values) - width + 1
    total = np.zeros(count)
    sums = values
    start = 0
    for bit in range(width.bit_length()):
        span = 2**bit
        if width & span:
            total += sums[start : start + count]
            start += span
        sums = sums[span:] + sums[:-span]
    if width % 2 == 0:  # the centres fall between the samples
        total = (total[1:] + total[:-1]) / 2
    return total / width
