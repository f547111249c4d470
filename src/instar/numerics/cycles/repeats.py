"""The period of a wave, from its autocorrelation. Peaks are never counted, so a double peak is one
cycle. Lags and periods are in samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.numerics.cycles.trends import Wave
from instar.numerics.tolerances import TINY

_LONGEST_LAG = 0.55
"""As a share of the series, which must therefore hold nearly two cycles."""
_NEARLY_AS_WELL = 0.25
"""The period is the first lag whose correlation is within this of the best."""
_UNSEEN = 1e-3
"""An orbit must repeat to within this share of its range."""
_CLEARLY_DOUBLED = 100
"""And it must repeat this many times more closely than it does after half its length."""
_LONGEST_ORBIT = 32
_LONGEST_UNEVEN_ORBIT = 12
"""Beyond this, an orbit with several peaks is more likely a shorter cycle that has fallen into step
with the censuses, as one of 9.5 years does in 19. Period doubling is the exception."""
_CYCLES_COMPARED = 8
"""A regular wave comes back to the same shape within this many cycles."""


class Repeat(NamedTuple):
    period: float
    correlation: float
    """Of the wave with itself one period later."""
    best_correlation: float
    """The highest at any of the first few repeats."""
    cycles: float
    """How many the wave holds."""
    blur: float = 0.0
    """How much of the best correlation may be lost because a repeat falls between samples."""


def find_repeat(wave: Wave, is_discrete: bool) -> Repeat | None:
    """None if the correlation never turns negative and then recovers."""
    size = len(wave.values)
    # An orbit may be reached only late in the run.
    if is_discrete and (orbit := _exact_orbit(wave, 0) or _exact_orbit(wave, size // 2)):
        return Repeat(orbit, 1.0, 1.0, size / orbit)
    correlation = _autocorrelation(wave.values)
    lags, heights = _peaks(correlation)
    if not len(lags):
        return None
    first = np.argmax(heights >= heights.max() - _NEARLY_AS_WELL)
    period = max(_sharpened(lags[first], lags, heights), 2.0)
    best = np.argmax(heights[lags < (_CYCLES_COMPARED + 0.5) * period])
    if period < 2.5 and np.all(np.diff(wave.values > 0)):  # up and down in turn
        return Repeat(2.0, heights[first], heights[best], size / 2)
    blur = (1 - correlation[1]) / 2  # what a shift of half a sample costs at a sharp edge
    return Repeat(period, heights[first], heights[best], size / period, blur)


def _exact_orbit(wave: Wave, start: int) -> int | None:
    """The length of a short orbit, such as a four-year cycle, that repeats to the eye."""
    values = wave.values[start:]
    least_swing = wave.least_swing[start:].min()
    if np.ptp(values) < least_swing:
        return None
    unseen = min(least_swing, _UNSEEN * np.ptp(values))
    gaps: dict[float, float] = {}
    for lag in range(2, min(_LONGEST_ORBIT, len(values) // 2) + 1):
        gaps[lag] = np.abs(values[lag:] - values[:-lag]).max()
        if gaps[lag] > unseen:
            continue
        # The approach to an orbit alternates about it, and so mimics one of twice the length.
        if gaps.get(lag / 2, np.inf) < _CLEARLY_DOUBLED * gaps[lag]:
            return lag // 2
        peaks = np.count_nonzero(np.diff(np.sign(np.diff(values[: lag + 2]))) < 0)
        is_doubled = lag.bit_count() == 1
        return lag if peaks <= 1 or is_doubled or lag <= _LONGEST_UNEVEN_ORBIT else None
    return None


def _autocorrelation(values: Floats) -> Floats:
    """By lag. The two stretches that overlap are each scaled to unit size, so a wave that fades
    without changing its shape still has a correlation of 1."""
    size = len(values)
    padded = 2 ** (2 * size - 1).bit_length()
    spectrum = np.fft.rfft(values, padded)
    lags = np.arange(min(int(size * _LONGEST_LAG) + 2, size - 1))
    products = np.fft.irfft(spectrum * spectrum.conj())[lags]
    head = np.cumsum(values**2)[size - 1 - lags]
    tail = np.cumsum(values[::-1] ** 2)[size - 1 - lags]
    return products / np.sqrt(np.maximum(head * tail, TINY))


def _peaks(correlation: Floats) -> tuple[Floats, Floats]:
    """The lags and heights of the peaks that follow a negative correlation. Each is the top of the
    parabola through three points."""
    inner = correlation[1:-1]
    at = np.flatnonzero((inner >= correlation[:-2]) & (inner > correlation[2:])) + 1
    at = at[np.minimum.accumulate(correlation)[at] < 0]
    before, here, after = correlation[at - 1], correlation[at], correlation[at + 1]
    shift = (before - after) / (2 * (before - 2 * here + after))
    return at + shift, np.minimum(here - (before - after) * shift / 4, 1)


def _sharpened(period: float, lags: Floats, heights: Floats) -> float:
    """A later repeat gives the same period more precisely. Doubling keeps count of the cycles."""
    count = 2
    while True:
        near = np.flatnonzero(np.abs(lags - count * period) < period / 4)
        if not len(near) or heights[near].max() < heights.max() / 2:
            return float(period)
        period = lags[near[heights[near].argmax()]] / count
        count *= 2
