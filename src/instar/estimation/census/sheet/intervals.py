"""When the censuses were, and what to do where the intervals between them differ.

The model's step is the usual interval. One that is r steps long is *exposure*: it is sound to
scale the rates by r if the size at its start describes all of it, that is, if r is near 1 or if
sizes change slowly and few die, or if nobody changes stage.
Otherwise the rates of the unseen steps depend on unseen states.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from instar.errors import InputError, Notice, listing
from instar.estimation.census.records import Records, any_positive, is_dead
from instar.estimation.census.sheet.wide import CENTURY_PIVOT, with_centuries
from instar.io.tables.timing import dates
from instar.io.tables.timing.rounds import rounds
from instar.io.tables.timing.time_units import DAYS_IN, unit_of
from instar.io.tables.timing.times import Times, read_times

EQUAL_WITHIN = 1.1
"""Intervals within this factor of the step count as equal to it."""
NEAR_WITHIN = 1.26
"""Within this factor, as of 5 years to 4, rates are scaled whatever the growth. At 3 years to 2,
plants of which a third die each year would have their yearly growth rate raised by 0.01."""
SLOW_CORRELATION = 0.9
SLOW_SURVIVAL = 0.75
"""Beyond it, sizes must be so well correlated over the interval, and so many must survive it."""
TIME_DECIMALS = 9
"""Times are rounded before they are matched, since sums of fractions of a year are inexact."""


def read_years(records: Records) -> None:
    """Give each row the time of its census. Dates are grouped into rounds."""
    if "year" not in records.columns:
        return
    times = _times(records, "year", whole_date=False)
    times = _across_centuries(records, times)
    individuals = records.individuals() if "id" in records.frame else None
    seen = pd.DataFrame({"who": individuals, "when": times.values})
    if records.is_long and seen.dropna().duplicated().any():
        # Several censuses in a year may be told apart by columns for the month and the day.
        times = _times(records, "year", whole_date=True)
    if "census_date" in records.columns:
        times = _times_of_blocks(records, times)
    records.other_columns_read += times.columns
    if not times.are_dates or records.is_long:
        found = rounds(times, individuals)
    else:
        found = rounds(_as_years(times)) if _lacks_rounds(times) else rounds(times)
    records.frame["year"] = np.round(found.times, TIME_DECIMALS)
    records.notices += found.notices
    if times.are_dates and records.is_long:
        records.time_unit = found.unit or ""


def _across_centuries(records: Records, times: Times) -> Times:
    """Years such as 98, 99, 00 and 01, in their true order."""
    years = np.unique(times.values[np.isfinite(times.values)])
    is_yearly = records.columns["year"].casefold() in ("year", "yr") and len(years) > 1
    if not is_yearly or not np.isin(years, range(100)).all():
        return times
    if np.diff(years).max() <= CENTURY_PIVOT:
        return times
    full = with_centuries(years.astype(int).tolist(), has_calendar_years=False)
    message = f"The years are read as {min(full.values())} to {max(full.values())}."
    records.notices.append(Notice("codes", message))
    return replace(times, values=pd.Series(times.values).map(full).to_numpy(dtype=float))


def _times_of_blocks(records: Records, blocks: Times) -> Times:
    """In a wide sheet that dates its blocks, each is at the median of its dates."""
    times = _times(records, "census_date", whole_date=False)
    medians = pd.Series(times.values).groupby(blocks.values).transform("median")
    if medians.isna().any():
        cause = "one census has no dates"
        raise InputError(f"column {times.columns[0]}", cause, "Add them, or use --column year=.")
    return replace(times, values=medians.to_numpy())


def _lacks_rounds(times: Times) -> bool:
    return rounds(times).unit in ("day", "hour")


def _as_years(times: Times) -> Times:
    years = [np.nan if np.isnan(day) else dates.moment(day).year for day in times.values]
    return Times(np.array(years, dtype=float), "year", times.columns, notices=times.notices)


def _times(records: Records, role: str, whole_date: bool) -> Times:
    """For the rows of the frame."""
    times = read_times(records.table, records.columns[role], whole_date=whole_date)
    values = pd.Series(times.values, records.lines)[records.frame.index].to_numpy()
    return replace(times, values=values)


def read_intervals(records: Records) -> None:
    """In a paired sheet, from a column of intervals or of the times at which they end."""
    frame = records.frame
    if "interval" in records.columns:
        records.take("interval")
        records.time_unit = unit_of(records.columns["interval"]) or ""
    elif {"year", "year_next"} <= set(records.columns):
        start, end = (_times(records, role, whole_date=False) for role in ("year", "year_next"))
        if start.are_dates != end.are_dates:
            cause = f"only one of {start.columns[0]} and {end.columns[0]} holds dates"
            raise InputError("columns", cause, "Write both in the same way.")
        frame["year_next"] = end.values
        frame["interval"] = end.values - start.values
        if start.are_dates:
            is_yearly = frame["interval"].median() > DAYS_IN["year"] / NEAR_WITHIN
            records.time_unit = "year" if is_yearly else "day"
            frame["interval"] /= DAYS_IN[records.time_unit]
    if "interval" in frame and (frame["interval"] <= 0).any():
        line = records.line(frame.index[frame["interval"] <= 0][0])
        raise InputError(f"line {line}", "its interval is not above 0", "Correct the times.")


def settle_intervals(records: Records, state: str) -> None:
    """Choose the step. Rows of another length get an `exposure`, or are set aside or refused."""
    frame = records.frame
    if "interval" not in frame or frame["interval"][frame[state].notna()].isna().all():
        return
    lengths = frame["interval"][frame[state].notna()].dropna()
    records.step = _usual(lengths)
    if len(set(lengths)) == 1:
        return
    # The dead often have no date of a second visit. Theirs is the interval of the others.
    keys = [key for key in ("plot", "year") if key in frame]
    usual = frame.groupby(keys, dropna=False)["interval"].transform("median") if keys else np.nan
    steps = frame["interval"].fillna(usual) / records.step
    factor = np.maximum(steps, 1 / steps)
    is_far = factor > (NEAR_WITHIN if state == "size" else EQUAL_WITHIN)
    if (
        state == "size"
        and is_far.any()
        and _changes_slowly(frame[is_far])
        and _changes_slowly(frame)
    ):
        is_far[:] = False
    if state == "stage" and _shows_only_survival(frame):
        is_far[:] = False
    is_exposed = (factor > EQUAL_WITHIN) & ~is_far
    if is_exposed.any():
        _give_exposure(records, steps, state)
    if is_far.any():
        _leave_out_or_refuse(records, is_far, lengths)


def _usual(lengths: pd.Series) -> float:
    """The shortest interval if the rest are multiples of it, as when censuses were skipped."""
    shortest = lengths[lengths <= lengths.min() * EQUAL_WITHIN**2].median()
    multiples = lengths / shortest
    are_multiples = ((multiples - multiples.round()).abs() <= EQUAL_WITHIN - 1).all()
    usual = shortest if are_multiples else lengths.quantile(0.5, interpolation="lower")
    # Visits a year apart to within days make a step of 1.
    is_whole = lengths.nunique() > 1 and abs(round(usual) / usual - 1) < (EQUAL_WITHIN - 1) / 4
    return float(round(usual) if is_whole else f"{usual:.{TIME_DECIMALS}g}")


def _shows_only_survival(frame: pd.DataFrame) -> bool:
    """Whether nobody is born or changes stage, so that no state within an interval is unseen."""
    stays = frame["fate"].isna() | is_dead(frame["fate"]) | (frame["fate"] == frame["stage"])
    return bool(stays.all() and not any_positive(frame, "seeds", "offspring", "flowering").any())


def _changes_slowly(frame: pd.DataFrame) -> bool:
    present = frame[frame["size"].notna()]
    lived = present.dropna(subset="size_next")
    if len(lived) < max(SLOW_SURVIVAL * len(present), 3):
        return False
    return bool(lived["size"].corr(lived["size_next"]) >= SLOW_CORRELATION)


def _give_exposure(records: Records, steps: pd.Series, state: str) -> None:
    frame = records.frame
    if (is_unknown := steps.isna() & frame[state].notna()).any():
        raise InputError(
            f"line {records.line(frame.index[is_unknown][0])}",
            "the intervals differ, and this row has none",
            "Give the dead too the time at which they were looked for.",
        )
    frame["exposure"] = steps.fillna(1)
    rates = "survival, growth and recruitment are" if state == "size" else "survival is"
    message = (
        f"The intervals differ. The model's step is {records.step:g}, and {rates} scaled to it "
        "from the length of each interval."
    )
    records.notices.append(Notice("exposure", message))


def _leave_out_or_refuse(records: Records, is_far: pd.Series, lengths: pd.Series) -> None:
    others = listing(f"{own:.3g}" for own in np.unique(records.frame["interval"][is_far].dropna()))
    if not records.is_long:
        raise InputError(
            "data",
            f"the intervals run from {lengths.min():.3g} to {lengths.max():.3g}, and what happened "
            "within the longer ones cannot be told from their ends",
            "Choose rows with one interval, using --where.",
        )
    message = (
        f"The model's step is {records.step:g}. Intervals of {others} are left out, since what "
        "happened within them cannot be told from their ends."
    )
    records.notices.append(Notice("unequal_intervals", message))
    records.drop(is_far, "the interval to the next census is not one step")
