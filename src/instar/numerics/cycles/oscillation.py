"""Finding an oscillation in a series, and judging what kind it is.

The stiffest trend about which the series visibly swings and repeats gives a first period. The
moving average over that period is then the trend, as in a classical seasonal decomposition.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import Undefined
from instar.numerics.cycles.repeats import Repeat, find_repeat
from instar.numerics.cycles.trends import Trends, Wave

Kind = Literal["lasting", "fading", "growing", "irregular"]

# A bump crosses its mean twice. A step crosses a line three times, and a bump on a curve crosses a
# moving average up to five times. An oscillation must do more.
_CROSSINGS_OF_MEAN = 3
_CROSSINGS_OF_CURVE = 4
_CROSSINGS_OF_AVERAGE = 6
_CROSSINGS_WITHOUT_PERIOD = 8

_NARROWEST_IN_NOISE = 8
"""Taking a shorter average from noise would leave a zigzag that looks like a cycle."""

_REGULAR = 0.98
"""A wave whose correlation with a later stretch of itself reaches this has a regular shape."""
_REGULAR_OF_TWO = 0.9
"""The same for two cycles, which may differ only because the run is still settling."""
_REGULAR_OF_MANY = 0.999
_MANY_CYCLES = 6
"""The same for this many cycles without chance, where what does not repeat is mild chaos."""
_ALIKE = 0.85
"""With this correlation, two cycles are enough to give a period."""
_FEW_VALUES = 30
"""Fewer values than this are often that alike by accident, so they must be regular."""
_FAINTEST = 0.4
"""No number of cycles makes a period plain to see at a correlation below this."""
_CLEAR_OF_CHANCE = 2.0
"""Noise that seems to hold n cycles seldom has a correlation whose Fisher transform is above this
over the square root of n - 2. The figure is from trials with random walks and white and red noise.
"""
_SAME_SIZE = 0.05
"""Swings whose size changes by less than this share are neither fading nor growing."""
_SAME_SIZE_OF_TWO = 0.2
"""The same for two cycles, which cannot show whether the change is levelling off."""


class Oscillation(NamedTuple):
    kind: Kind
    period: float | None
    """In samples."""
    is_shrinking: bool
    """Whether the swings are a smaller share of the trend at the end than at the start."""


class _Candidate(NamedTuple):
    wave: Wave
    repeat: Repeat


def find_oscillation(
    values: Floats, earlier: Floats, rtol: float, is_discrete: bool, is_random: bool
) -> Oscillation:
    """Raises `Undefined` if there is none. `earlier` and `rtol` are as for `Trends`.

    Swings that keep their share of a growing or declining population show wherever it is large, so
    they are followed as on a logarithmic axis. Those that shrink must show in the plot as it is.
    """

    def search(log_axis: bool) -> Oscillation:
        trends = Trends(values, earlier, rtol, log_axis)
        return _Search(trends, len(values), is_discrete, is_random).oscillation()

    found = search(log_axis=True)
    is_passing = found.kind == "fading" if is_random else found.is_shrinking
    return search(log_axis=False) if is_passing else found


class _Search:
    """The search of one series."""

    def __init__(self, trends: Trends, size: int, is_discrete: bool, is_random: bool) -> None:
        self._trends = trends
        self._size = size
        self._is_discrete = is_discrete
        self._is_random = is_random

    def oscillation(self) -> Oscillation:
        restless: Wave | None = None
        for waves in self._visible_waves():
            found = [candidate for wave in waves if (candidate := self._candidate(wave))]
            if found:
                best = max(found, key=lambda candidate: candidate.repeat.correlation)
                best = self._improved(best)
                if not _may_be_accident(best):
                    return _judged(best, self._is_random)
            for wave in waves:
                if restless is None and len(wave.crossings()) >= _CROSSINGS_WITHOUT_PERIOD:
                    restless = wave
        if restless is None:
            raise Undefined("the second half of the run does not show two cycles about its trend")
        if self._is_random:
            raise Undefined("no cycle stands clear of the noise")
        return _without_period(restless)

    def _visible_waves(self) -> Iterator[list[Wave]]:
        """Those about the stiff trends together, and then about ever shorter moving averages."""
        waves = _visible(self._trends.about_mean(), _CROSSINGS_OF_MEAN)
        for wave in self._trends.about_curves():
            waves += _visible(wave, _CROSSINGS_OF_CURVE)
        yield waves
        width = self._size // 4
        while width >= (_NARROWEST_IN_NOISE if self._is_random else 2):
            yield _visible(self._trends.about_moving_average(width), _CROSSINGS_OF_AVERAGE)
            width //= 2

    def _candidate(self, wave: Wave) -> _Candidate | None:
        repeat = find_repeat(wave, self._is_discrete)
        if repeat is None:
            return None
        is_alike = repeat.correlation >= _ALIKE and not self._is_random
        return _Candidate(wave, repeat) if is_alike or _is_beyond_chance(repeat) else None

    def _improved(self, first: _Candidate) -> _Candidate:
        """With a trend that is fitted to the period, if that leaves a wave that repeats better."""
        period = first.repeat.period
        waves = _visible(self._trends.about_moving_average(round(period)), _CROSSINGS_OF_AVERAGE)
        if about_growth := self._trends.about_growth_over(period):
            waves += _visible(about_growth, _CROSSINGS_OF_MEAN)
        found = [candidate for wave in waves if (candidate := self._candidate(wave))]
        return max([*found, first], key=lambda candidate: candidate.repeat.best_correlation)


def _visible(wave: Wave, fewest_crossings: int) -> list[Wave]:
    """The visible part of the wave, if it has one."""
    return [wave.while_visible()] if len(wave.crossings()) >= fewest_crossings else []


def _is_beyond_chance(repeat: Repeat) -> bool:
    if repeat.cycles <= 2:
        return False
    by_chance = math.tanh(_CLEAR_OF_CHANCE / math.sqrt(repeat.cycles - 2))
    return repeat.correlation >= max(by_chance, _FAINTEST)


def _may_be_accident(candidate: _Candidate) -> bool:
    wave, repeat = candidate
    is_weak = len(wave.values) < _FEW_VALUES and repeat.correlation < _REGULAR
    return is_weak and not _is_beyond_chance(repeat)


def _is_regular(repeat: Repeat, is_random: bool) -> bool:
    if repeat.cycles < 3:
        return repeat.best_correlation >= _REGULAR_OF_TWO
    if is_random or repeat.cycles < _MANY_CYCLES:
        return repeat.best_correlation >= _REGULAR
    return repeat.best_correlation >= max(_REGULAR_OF_MANY - repeat.blur, _REGULAR)


def _judged(candidate: _Candidate, is_random: bool) -> Oscillation:
    wave, repeat = candidate
    period = float(repeat.period)
    parts = 3 if repeat.cycles >= 3 else 2
    length = min(period * max(repeat.cycles // parts, 1), len(wave.values) / parts)
    relative = _sizes(wave.values, parts, length)
    absolute = _sizes(wave.values * wave.scale / wave.scale.max(), parts, length)
    # In a growing population, seasonal births keep their share and immigrants their number.
    slack = _SAME_SIZE if parts == 3 else _SAME_SIZE_OF_TWO
    keeps_size = any(np.ptp(sizes) <= slack * sizes.max() for sizes in (relative, absolute))
    is_regular = _is_regular(repeat, is_random)
    kind: Kind = "lasting" if is_regular else "irregular"
    if is_regular:
        is_changing = not keeps_size
    elif is_random or repeat.cycles >= _MANY_CYCLES:
        # Irregular swings change in size by chance, but seldom by half.
        is_changing = repeat.correlation >= _ALIKE and relative.min() < relative.max() / 2
    else:  # a few uneven swings that shrink are a mixture of transients
        is_changing = relative[-1] < (1 - _SAME_SIZE_OF_TWO) * relative[0]
    if is_changing:
        kind = _change(relative) or kind
    return Oscillation(kind, period, _is_shrinking(relative))


def _without_period(wave: Wave) -> Oscillation:
    """A mixture of transients is told from chaos by halving, and halving again."""
    sizes = _sizes(wave.values, 3, len(wave.values) / 3)
    kind: Kind = "fading" if np.all(sizes[1:] < sizes[:-1] / 2) else "irregular"
    return Oscillation(kind, None, _is_shrinking(sizes))


def _is_shrinking(sizes: Floats) -> bool:
    return bool(sizes[-1] < (1 - _SAME_SIZE) * sizes[0])


def _sizes(values: Floats, parts: int, length: float) -> Floats:
    """The root mean square in each of the last few stretches of this length."""
    ends = len(values) - length * np.arange(parts, -1, -1)
    squares = np.append(0, np.cumsum(values**2))
    return np.sqrt(np.diff(np.interp(ends, np.arange(len(squares)), squares)) / length)


def _change(sizes: Floats) -> Kind | None:
    """None if the swings go up and down in size, or are levelling off on a lasting cycle."""
    steps = np.diff(sizes)
    if not (np.all(steps < 0) or np.all(steps > 0)):
        return None
    if len(steps) == 2 and (ratio := steps[1] / steps[0]) < 1:
        still_to_come = steps[1] * ratio / (1 - ratio)  # the rest of a geometric series
        if abs(still_to_come) < sizes[-1] / 3:
            return None
    return "fading" if steps[0] < 0 else "growing"
