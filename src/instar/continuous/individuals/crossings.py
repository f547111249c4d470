"""When a continuous solution rises above a threshold, when it falls back, and how low it gets.

The solution is known at some times, and taken to be a parabola in each cell between them. How far
the curvature changes from one cell to the next gives the parabola's error, its `doubt`. A cell that
is in doubt, and might hold a crossing or the minimum, is to be divided and solved again. A jump
stays in doubt however narrow its cell, and is known once that is narrow enough.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints, Mask

_FEWEST_CELLS = 6
"""Between two breaks."""
_GOLDEN = (math.sqrt(5) - 1) / 2
_UNEVENNESS = 0.4
"""Times are shifted by up to this share of a cell, so that no cycle can keep in step with them."""
_EARLY_HALVINGS = 12
"""The first cell is halved this often, since a start may be brisk however long the run."""
_SAME_TIME = 1e-10
"""As a share of the run."""
_REACH = 10
"""The solution may stray from a parabola by this many times the doubt, as it does at a jump."""
_CELLS_PER_CHANGE = 20
"""The solution is taken to need this many of the first cells to change by its own size."""
_PARTS = 64
"""The most into which a cell is divided at once."""
_NOISE = 1e-9
"""A stage that holds under this share of the population may be empty but for rounding."""
_BISECTIONS = 50
_FLOAT_DIGITS = 17


class Samples(NamedTuple):
    """The times at which the solution is looked at."""

    times: Floats
    is_break: Mask
    """Whether the solution may have a corner there, or ends."""
    pace: float
    """The time in which the solution changes much. A jump is located to a share of it."""

    @classmethod
    def between(cls, breaks: Floats, until: float, cells: int) -> Samples:
        """At least so many cells in all, and some between any two breaks."""
        slack = _SAME_TIME * until
        inside = np.sort(breaks[(breaks > slack) & (breaks < until - slack)])
        ends = np.concatenate([[0], inside[np.diff(inside, prepend=0) > slack], [until]])
        parts = np.maximum(np.ceil(np.diff(ends) / until * cells), _FEWEST_CELLS).astype(np.intp)
        pace = _CELLS_PER_CHANGE * until / parts.sum()
        times, is_break, _ = cls(ends, np.ones(len(ends), dtype=bool), pace).divided(parts)
        shifts = _UNEVENNESS * (np.arange(len(times) - 1) * _GOLDEN % 1 - 0.5) * np.diff(times)
        times[:-1] += np.where(is_break[:-1], 0, shifts)
        early = times[1] / 2.0 ** np.arange(_EARLY_HALVINGS, 0, -1)
        return cls(np.insert(times, 1, early), np.insert(is_break, [1] * len(early), False), pace)

    def divided(self, parts: Ints) -> Samples:
        """With each cell in so many equal parts."""
        cell = np.repeat(np.arange(len(parts)), parts)
        part = np.arange(len(cell)) - (np.cumsum(parts) - parts)[cell]
        times = self.times[cell] + np.diff(self.times)[cell] * part / parts[cell]
        is_break = self.is_break[cell] & (part == 0)
        return Samples(np.append(times, self.times[-1]), np.append(is_break, True), self.pace)


def _bulges(samples: Samples, values: Floats) -> tuple[Floats, Floats]:
    """By series and cell: how far the middle lies under the chord, and the doubt about that."""
    widths = np.diff(samples.times)
    slopes = np.diff(values) / widths
    curvature = np.zeros_like(values)
    curvature[:, 1:-1] = np.diff(slopes) / (widths[1:] + widths[:-1])

    # At a break, each side has a curvature of its own, which is extrapolated from that side.
    left, right = curvature[:, :-1].copy(), curvature[:, 1:].copy()
    after = np.flatnonzero(samples.is_break[:-1])
    before = np.flatnonzero(samples.is_break[1:])
    left[:, after] = 2 * curvature[:, after + 1] - curvature[:, after + 2]
    right[:, before] = 2 * curvature[:, before] - curvature[:, before - 1]

    # A corner in mid-cell bends both ends alike, and shows only in the neighbouring cells.
    own = np.abs(left - right) * widths**2 / 8
    doubt = own.copy()
    doubt[:, 1:] = np.maximum(doubt[:, 1:], own[:, :-1])
    doubt[:, :-1] = np.maximum(doubt[:, :-1], own[:, 1:])
    return (left + right) * widths**2 / 8, doubt


class Crossings:
    """Of the total of the `counted` stages. `counts` is by stage and time."""

    def __init__(
        self, samples: Samples, counts: Floats, counted: Mask, threshold: float, rtol: float
    ) -> None:
        self._times = times = samples.times
        self._threshold = threshold
        self._rtol = rtol
        total = counts[counted].sum(axis=0)
        self._start, self._rise = total[:-1], np.diff(total)
        self._scale = np.maximum(total[:-1], total[1:])

        self._clear = _clearly_above(threshold, total, counts.sum(axis=0), rtol)

        bulges, doubts = _bulges(samples, np.vstack([total, counts]))
        # A brief dip or peak may leave no trace in the total. It does in the stage that feeds it,
        # whose doubt is scaled down if that stage is the more numerous.
        self._level = level = np.maximum(self._scale, self._clear[1:])
        sizes = np.maximum(np.maximum(counts[:, :-1], counts[:, 1:]), level)
        shares = np.divide(level, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        self._doubt = np.maximum(doubts[0], (doubts[1:] * shares).max(axis=0))
        self._is_smooth = doubts[0] <= rtol * self._scale
        # A doubtful parabola may overshoot, as it does beside a jump, so the chord stands for it.
        self._bulge = np.where(self._is_smooth, bulges[0], 0.0)
        self._reach = _REACH * self._doubt + np.abs(bulges[0] - self._bulge)
        """How far the solution may be from what is taken for it."""
        narrowest = np.maximum(rtol * np.minimum(times[1:], samples.pace), _SAME_TIME * times[-1])
        self._useful_parts = np.ceil(np.diff(times) / narrowest).astype(np.intp)

        # Each cell has two legs, along which the total only rises or only falls. They meet at the
        # parabola's turning point, if the cell has one.
        turns = np.abs(self._rise) < 4 * np.abs(self._bulge)
        self._turn = np.zeros(len(turns))
        self._turn[turns] = 0.5 - self._rise[turns] / (8 * self._bulge[turns])
        self._points = np.repeat(total, 2)[:-1]
        """The total at the ends of the legs."""
        turning = self._at(slice(None), self._turn)
        self._points[1::2] = np.where(turning > 0, turning, self._start)

        is_above = self._points > threshold
        self._first_above = _first(self._points > np.repeat(self._clear, 2)[1:], 0)
        if self._is_established:  # from the crossing that led there
            self._first_above -= _first(~is_above[: self._first_above][::-1], 0)
        self._first_fallen = _first(~is_above, self._first_above)
        occupied = np.flatnonzero(counts.any(axis=0))
        self._first_empty = occupied[-1] + 1 if len(occupied) else 0

    def _at(self, cell: int | slice, share: Floats | float) -> Floats:
        chord = self._start[cell] + share * self._rise[cell]
        return chord - 4 * self._bulge[cell] * share * (1 - share)

    def _crossing_before(self, point: int) -> float:
        """The time at which the leg that ends at this point crosses the threshold."""
        if point == len(self._points):
            return math.inf
        if point == 0:
            return 0.0
        cell, is_second_leg = divmod(point - 1, 2)
        start, end = self._times[cell : cell + 2]
        if not self._is_smooth[cell]:
            return _roundest(start, end)
        low, high = (self._turn[cell], 1.0) if is_second_leg else (0.0, self._turn[cell])
        ends_above = self._points[point] > self._threshold
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if (self._at(cell, middle) > self._threshold) == ends_above:
                high = middle
            else:
                low = middle
        return float(start + high * (end - start))

    @property
    def _is_established(self) -> bool:
        return self._first_above < len(self._points)

    @property
    def established_at(self) -> float:
        return self._crossing_before(self._first_above)

    @property
    def extinct_at(self) -> float:
        return self._crossing_before(self._first_fallen)

    @property
    def empty_from(self) -> float:
        if self._first_empty == len(self._times):
            return math.inf
        return _roundest(self._times[max(self._first_empty - 1, 0)], self._times[self._first_empty])

    @property
    def least(self) -> float:
        if not self._is_established:
            return float(self._points.min())
        least = float(self._points[self._first_above :].min())
        # A total that rises through the threshold without a jump starts from the threshold.
        if self._first_above > 0 and self._is_smooth[(self._first_above - 1) // 2]:
            return min(least, self._threshold)
        return least

    def parts(self) -> Ints:
        """Into how many each cell is to be divided. If all are 1, the answers are accurate."""
        legs = np.array([self._points[:-1:2], self._points[1::2], self._points[2::2]])
        lowest = legs.min(axis=0) - self._reach
        highest = legs.max(axis=0) + self._reach
        cell = np.arange(len(lowest))
        rising = (self._first_above - 1) // 2
        falling = (self._first_fallen - 1) // 2
        may_rise = (cell <= rising) & (highest > self._clear[1:])
        may_fall = (cell >= rising) & (cell <= falling) & (lowest <= self._threshold)
        may_be_least = lowest < self.least * (1 - self._rtol)
        if self._is_established:
            may_be_least &= cell >= rising
        if self.least == 0:
            may_be_least[:] = False

        allowed = self._rtol * self._level
        is_open = (may_rise | may_fall | may_be_least) & (self._doubt > allowed)
        is_open |= may_be_least & ~self._is_smooth & (self._scale > 0)
        if not self._is_established and 0 < self._first_empty < len(self._times):
            is_open[self._first_empty - 1] = True
        return np.where(is_open, np.clip(self._useful_parts, 1, _PARTS), 1)


def _clearly_above(threshold: float, total: Floats, everyone: Floats, rtol: float) -> Floats:
    """By time: what the total must pass to be established, lest the solver's error take it above
    the threshold and back. The start has no such error."""
    if threshold > 0:
        clear = np.full(len(total), threshold * (1 + rtol))
    else:
        clear = _NOISE * np.minimum(everyone, total.max())
    clear[0] = threshold
    return clear


def _roundest(start: float, end: float) -> float:
    """The time in a jump's narrow cell that has the fewest digits. Jumps tend to come at round
    times, as outputs do, and an output shows a jump that falls on it."""
    middle = (start + end) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, _FLOAT_DIGITS + 1))
    return next(time for time in rounded if start <= time <= end)


def _first(holds: Mask, start: int) -> int:
    """The first place from `start` on at which it holds, or else the length."""
    found = np.flatnonzero(holds[start:])
    return start + int(found[0]) if len(found) else len(holds)
