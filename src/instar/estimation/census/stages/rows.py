"""The rows of a census of stages that a matrix is estimated from."""

from __future__ import annotations

import numpy as np
import pandas as pd

from instar.arrays import Floats
from instar.errors import InputError
from instar.estimation.census.records import Records, is_dead
from instar.estimation.census.sheet.intervals import TIME_DECIMALS
from instar.estimation.census.sheet.pairing import was_visited

NEWBORN_LABELS = ("recruit", "seedling", "newborn", "recruits", "seedlings")


def usual_newborn(frame: pd.DataFrame) -> str | None:
    labels = pd.concat([frame["stage"], frame["fate"]]).dropna().unique()
    return next((label for label in labels if label.casefold() in NEWBORN_LABELS), None)


def indicators(column: pd.Series, labels: list[str]) -> Floats:
    """By row and stage, 1 where the row has that stage's label."""
    return np.column_stack([column == label for label in labels]).astype(float)


def shortest_interval(frame: pd.DataFrame) -> float:
    censuses = np.unique(frame["year"].dropna())
    return np.diff(censuses).min() if len(censuses) > 1 else 1


def keep_chosen_years(records: Records, newborn: str | None, counts_offspring: bool) -> None:
    """Newborns in the year after a chosen one are its recruits, and stay as such."""
    frame = records.frame
    years = records.chosen_years()
    has_recruit_rows = (frame["stage"].isna() & frame["fate"].notna()).any()
    if not len(years) or counts_offspring or has_recruit_rows:
        records.keep_chosen_years()
        return
    step = shortest_interval(frame)
    is_recruit = (frame["stage"] == newborn) & was_visited(frame, -step)
    recruits = frame[is_recruit & (frame["year"] - step).round(TIME_DECIMALS).isin(years)]
    identity = recruits[[role for role in ("plot", "id", "count") if role in frame]]
    frame["is_counted"] = was_visited(frame, step)
    records.keep_chosen_years()
    if len(recruits):
        rows = identity.assign(year=recruits["year"] - step, fate=newborn, is_counted=True)
        records.frame = pd.concat([records.frame, rows])


def drop_unusable_rows(records: Records, yearly: bool) -> None:
    records.drop(is_dead(records.frame["stage"]), "it was already dead")
    frame = records.frame
    no_living_fate = frame["fate"].isna() | is_dead(frame["fate"])
    records.drop(frame["stage"].isna() & no_living_fate, "there is no stage, and no living fate")
    if "count" in frame:
        records.drop(records.frame["count"].isna(), "the count is missing")
    if yearly:
        if "year" not in frame:
            raise InputError(
                "yearly", "there is no column for the year", "Name it with --column year=NAME."
            )
        records.drop(records.frame["year"].isna(), "the year is missing")
