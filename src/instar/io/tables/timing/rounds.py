"""The dates of a census, grouped into its rounds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.errors import InputError, Notice, listing, located
from instar.io.tables.timing import dates
from instar.io.tables.timing.time_units import DAYS_IN
from instar.io.tables.timing.times import ROUND_TOLERANCE, Times

STEP_RTOL = 0.05
"""How near to whole months or weeks the usual interval has to be, to be called so."""


class Rounds(NamedTuple):
    times: Floats
    """By row, the time of its round, with NaN for gaps. Yearly rounds have the calendar's years."""
    unit: str | None
    notices: list[Notice]


def rounds(times: Times, individuals: Sequence[int] | Ints | None = None) -> Rounds:
    """The rounds of a census, each of which may take many days. Numbers are left as they are.

    The rounds are the longest that last at most half of any pause between them, and in which none
    of the `individuals` (a number for each row) is seen on two dates.
    """
    is_dated = ~np.isnan(times.values)
    if not times.are_dates or not is_dated.any():
        return Rounds(times.values, times.unit, list(times.notices))
    days, day_of_row = np.unique(times.values[is_dated], return_inverse=True)
    who = None if individuals is None else np.asarray(individuals)[is_dated]
    with located(f"column {times.columns[0]}"):
        round_of_day = _group_days(days, _revisits(who, day_of_row))
    round_of_row = round_of_day[day_of_row]
    middles = np.bincount(round_of_row, days[day_of_row]) / np.bincount(round_of_row)
    labels, unit = _regular_times(middles)

    values = np.full(len(is_dated), np.nan)
    values[is_dated] = labels[round_of_row]
    spans = []
    for k, label in enumerate(labels):
        first, last = (dates.written(day) for day in days[round_of_day == k][[0, -1]])
        spans.append(f"{unit} {label:g} ({first if first == last else f'{first} to {last}'})")
    notice = Notice("rounds", f"The dates are grouped into these censuses: {listing(spans)}.")
    return Rounds(values, unit, [*times.notices, notice])


def _revisits(individuals: Ints | None, day_of_row: Ints) -> Ints:
    """A row for each time that an individual is seen again: the earlier and the later day."""
    if individuals is None:
        return np.empty((0, 2), dtype=int)
    who, day = np.unique(np.column_stack([individuals, day_of_row]), axis=0).T
    return np.column_stack([day[:-1], day[1:]])[who[:-1] == who[1:]]


def _group_days(days: Floats, revisits: Ints) -> Ints:
    """The round of each of the sorted days."""
    pauses = np.diff(days)
    # No census pauses for half a year, and one that is longer than that has no single time.
    bridged = np.unique(pauses[pauses < DAYS_IN["year"] / 2])
    for longest_pause in bridged[::-1]:
        is_break = pauses > longest_pause
        round_of_day = np.concatenate([[0], np.cumsum(is_break)])
        lengths = days[np.append(is_break, True)] - days[np.append(True, is_break)]
        is_distinct = is_break.any() and 2 * lengths.max() <= pauses[is_break].min()
        earlier, later = round_of_day[revisits].T
        if is_distinct and (earlier < later).all():
            return round_of_day
    if len(revisits) and np.median(np.diff(revisits)) > 1:
        cause = "the dates do not fall into separate censuses that see each individual once"
        raise InputError("", cause, "Add a column that numbers the censuses, and use that.")
    return np.arange(len(days))


def _regular_times(middles: Floats) -> tuple[Floats, str]:
    """The times of the rounds and their unit. Those that are nearly regular are made so."""
    intervals = np.diff(middles)
    years = _whole_steps(intervals, DAYS_IN["year"])
    if years is not None:
        return dates.moment(middles[0]).year + years, "year"
    # The usual interval, where some censuses may have been missed.
    usual = intervals[intervals < 1.5 * intervals.min()].mean()
    for unit in ("year", "month", "week", "day", "hour"):
        length = round(usual / DAYS_IN[unit])
        step = length * DAYS_IN[unit]
        is_near = abs(step - usual) <= STEP_RTOL * usual
        if is_near and (steps := _whole_steps(intervals, step)) is not None:
            return steps * length, unit
    return middles - middles[0], "day"


def _whole_steps(intervals: Floats, step: float) -> Floats | None:
    """The steps from the first round to each, if every interval is nearly a whole number."""
    exact = intervals / step
    whole = exact.round()
    if (whole < 1).any() or (np.abs(exact - whole) > ROUND_TOLERANCE).any():
        return None
    return np.append(0, np.cumsum(whole))
