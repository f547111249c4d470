"""From a sheet in any layout to a row for each individual and interval, with both its states."""

from __future__ import annotations

import numpy as np
import pandas as pd

from instar.errors import InputError, Notice
from instar.estimation.census.records import Records, any_positive
from instar.estimation.census.sheet.codes import is_still_open, read_long_codes, read_paired_codes
from instar.estimation.census.sheet.identities import (
    nest_plots,
    warn_of_repeats,
    warn_of_respellings,
)
from instar.estimation.census.sheet.intervals import read_intervals, read_years, settle_intervals
from instar.estimation.census.sheet.pairing import pair_censuses
from instar.estimation.census.sheet.roles import NEXT_STATE
from instar.estimation.census.sheet.totals import read_totals

MOST_INDIVIDUALS = 500_000
"""A row of sizes with a count is repeated so many times, which this keeps within memory."""
FEWEST_SUSPECT_ZEROS = 5
_SCALE_TOLERANCE = 0.06
"""Logarithms in a sheet may be rounded to one decimal."""
_LOG_BASES = (np.e, 10, 2)


def read_transitions(records: Records, state: str, is_paired: bool) -> None:
    """Fill `records.frame`. `state` is "stage" or "size"."""
    records.take("id", "plot", state, "survival", "dead", "seeds", "offspring", "count")
    if state == "size":
        records.take("flowering")
    else:
        _take_flowering_of_stages(records)
    nest_plots(records)
    if is_paired:
        _read_paired(records, state)
    else:
        _read_long(records, state)
    settle_intervals(records, state)
    if state == "size":
        _warn_of_zero_sizes(records)
        _keep_chosen_years(records)
        if "count" in records.frame:
            _repeat_by_count(records)


def _take_flowering_of_stages(records: Records) -> None:
    """A matrix can do without it, so a column that holds something else is only named as unused."""
    if records.blocks and records.columns.get("flowering") not in records.blocks.headings:
        return
    try:
        records.take("flowering")
    except InputError:
        records.frame = records.frame.drop(columns="flowering", errors="ignore")


def _read_paired(records: Records, state: str) -> None:
    records.take(NEXT_STATE[state])
    read_years(records)
    read_intervals(records)
    frame = records.frame
    if "dead" in frame:
        # A recruit, or one that was lost, has no fate for being unmarked.
        has_fate = frame[state].notna() & ~any_positive(frame, "missing")
        survival = (1 - frame["dead"]).where(has_fate | (frame["dead"] > 0))
        if "dead" not in records.columns:
            survival = survival.where(frame["dead"] > 0)
        frame["survival"] = frame.get("survival", survival).fillna(survival)
    if "dormant" in frame or "missing" in frame:
        _read_absences(frame)
    read_paired_codes(records, state)
    _date_recruits(records, state)
    warn_of_repeats(records, state)
    read_totals(records, "count", ["id", "plot", "year", state, NEXT_STATE[state]])
    if state == "size":
        _match_scales(records)
        records.drop(is_still_open(frame, "size_next"), "the next census is still to come")


def _read_absences(frame: pd.DataFrame) -> None:
    """In place of a next size, dormant is alive and missing is unknown."""
    is_unknown = any_positive(frame, "missing") | frame["size"].isna()
    by_size = frame["size_next"].notna().astype(float).mask(is_unknown)
    frame["survival"] = frame.get("survival", by_size).mask(any_positive(frame, "dormant"), 1)


def _date_recruits(records: Records, state: str) -> None:
    """Recruits that bear the year in which they appeared belong to the interval before it."""
    frame = records.frame
    if "year" not in frame:
        return
    is_recruit = frame[state].isna() & frame[NEXT_STATE[state]].notna()
    starts = np.unique(frame["year"][frame[state].notna()].dropna())
    years = frame["year"][is_recruit]
    if not len(starts) or not (years.min() > starts[0] and years.max() > starts[-1]):
        return
    earlier = starts[np.searchsorted(starts, frame["year"]) - 1]
    frame["year"] = frame["year"].mask(is_recruit & frame["year"].notna(), earlier)
    message = "The year of a recruit is taken to be that in which it appeared."
    records.notices.append(Notice("recruit_years", message))


def _read_long(records: Records, state: str) -> None:
    records.is_long = True
    records.take("dormant", "missing", "recruit")
    read_years(records)
    records.place_lasting_events()
    read_long_codes(records, state)
    warn_of_respellings(records)
    # Two or more years are the censuses to use. One alone can only be the start of an interval.
    if len(records.chosen_years()) > 1:
        records.keep_chosen_years()
    chosen = records.chosen_years()
    pair_censuses(records, state)
    if len(chosen):
        records.keep_chosen_years(records.frame["year"].isin(chosen))


def _keep_chosen_years(records: Records) -> None:
    """By the start of each row's interval, which for a recruit may not be the year as written."""
    frame = records.frame
    if len(years := records.chosen_years(frame["size"].notna())):
        records.keep_chosen_years(frame["year"].isin(years))
    records.keep_chosen_years()


def _match_scales(records: Records) -> None:
    """Put the next size on the scale of the size, if only one of them is headed as a logarithm."""
    size, following = records.columns["size"], records.columns["size_next"]
    is_log = [name.casefold().startswith(("log", "ln")) for name in (size, following)]
    if is_log[0] == is_log[1] or "size_next" in records.given:
        return
    frame = records.frame
    if is_log[0] and records.table.find("size") is not None and not (frame["size_next"] <= 0).any():
        raw = records.numbers("size")[frame.index]
        logs = np.log(raw.where(raw > 0))
        for base in _LOG_BASES:
            if (logs / np.log(base) - frame["size"]).abs().max() < _SCALE_TOLERANCE:
                frame["size_next"] = np.log(frame["size_next"]) / np.log(base)
                message = f"{size} is the logarithm of size, so that of {following} is taken too."
                records.notices.append(Notice("scale", message))
                return
    raise InputError(
        "columns",
        f"{size} and {following} seem to be on different scales",
        "Name two on one scale, with --column size=HEADING --column size_next=HEADING.",
    )


def _warn_of_zero_sizes(records: Records) -> None:
    counts = records.frame["size_next"].value_counts().sort_index()
    if len(counts) < 2 or counts.index[0] != 0:
        return
    if counts.iloc[0] >= FEWEST_SUSPECT_ZEROS * counts.iloc[1]:
        message = (
            f"{counts.iloc[0]} sizes are exactly 0, and count as those of living individuals. If "
            "0 means dead or absent, make it a blank."
        )
        records.notices.append(Notice("zero_sizes", message))


def _repeat_by_count(records: Records) -> None:
    """Every regression, and the bootstrap, then sees the individuals that a row stands for."""
    records.drop(records.frame["count"].isna(), "the count is missing")
    frame = records.frame
    counts = frame["count"]
    if (counts % 1 != 0).any() or not 0 < counts.sum() <= MOST_INDIVIDUALS:
        raise InputError(
            f"column {records.columns['count']}",
            f"counts of sized individuals must be whole, and add up to 1 to {MOST_INDIVIDUALS:,}",
            "If it is not the number of individuals in the row, use --column count=.",
        )
    rows = pd.Series(np.repeat(np.arange(len(frame)), counts.astype(int)))
    records.frame = frame.iloc[rows].assign(copy=rows.groupby(rows).cumcount().to_numpy())
