"""Repeated censuses in long form, paired from each year to the next."""

from __future__ import annotations

import numpy as np
import pandas as pd

from instar.arrays import Mask
from instar.errors import InputError, Notice
from instar.estimation.census.records import Records, any_positive

DEAD = ("dead", "died", "death")
NEXT_STATE = {"stage": "fate", "size": "size_next"}
"""For each kind of state, the role of the column that has it at the next census."""
YEAR_DECIMALS = 9
"""Years are rounded before they are matched, since sums of fractions of a year are inexact."""


def is_dead(labels: pd.Series) -> pd.Series:
    dead = labels.map(lambda label: isinstance(label, str) and label.casefold() in DEAD)
    return dead.astype(bool)


def was_visited(frame: pd.DataFrame, later: float) -> Mask:
    """For each row, whether its plot has any row this much later."""
    plots = frame["plot"] if "plot" in frame else [None] * len(frame)
    visits = set(zip(plots, frame["year"].round(YEAR_DECIMALS), strict=True))
    wanted = zip(plots, (frame["year"] + later).round(YEAR_DECIMALS), strict=True)
    return np.array([visit in visits for visit in wanted])


def pair_censuses(records: Records, state: str) -> None:
    """Give each row its survival and its next state. `state` is "stage" or "size".

    Whoever is never seen again died. A newcomer after the first census is a recruit, and gets a row
    for the year before, with no state.
    """
    records.is_long = True
    records.drop(records.frame[["id", "year"]].isna().any(axis=1), "the id or the year is missing")
    frame = records.frame.assign(who=records.individuals())
    step = records.step = _census_interval(frame)
    frame = frame.assign(followed=was_visited(frame, step), preceded=was_visited(frame, -step))
    is_death = is_dead(frame[state])
    if "survival" in frame:
        is_death |= (frame["survival"] == 0) & frame[state].isna()
    living = frame[~is_death].sort_values(["who", "year"])

    # These have a value for each row of `living`.
    year = living["year"]
    followed = living["followed"]
    has_state = living[state].notna()
    shows_life = has_state | any_positive(living, "survival", "flowering", "seeds", "offspring")
    last_seen = year.where(shows_life).groupby(living["who"]).transform("max")
    last_listed = year.groupby(living["who"]).transform("max")
    found_dead = frame[is_death].groupby("who")["year"].min().reindex(living["who"]).to_numpy()
    # A death recorded two or more steps after the last row could belong to any of them.
    died_in_gap = (year == last_seen) & (found_dead > last_listed + 1.5 * step)
    survived = year < last_seen
    next_state = _next_state(living, state, step)
    if state == "stage":
        next_state = next_state.where(survived, DEAD[0])

    is_before_end = year < frame["year"].max()
    records.note(living.index[~followed & is_before_end], "its plot has no census the year after")
    records.note(living.index[followed & ~has_state], f"the {state} is missing")
    records.note(living.index[followed & died_in_gap], "it died in a gap of several years")
    usable = followed & has_state
    paired = living.assign(survival=survived.astype(float), **{NEXT_STATE[state]: next_state})
    recruits = _recruits(living, state, step)
    records.frame = pd.concat([paired[usable & ~died_in_gap], recruits]).drop(columns="who")

    message = (
        f"Pairing found {(usable & ~survived).sum()} deaths and {len(recruits)} recruits. "
        "Whoever is never seen again counts as dead."
    )
    if missed := (usable & survived & next_state.isna()).sum():
        message += f" {missed} were missed and seen later: "
        message += f"they count as alive, with no next {state}."
    records.notices.append(Notice("paired", message))
    if blanks := (~has_state & ~(year <= last_seen)).sum():
        message = (
            f"{blanks} last rows have no {state} and no other sign of life, and count as deaths. "
            "Mark any that lived with survival = 1."
        )
        records.notices.append(Notice("blank_is_dead", message))


def _census_interval(frame: pd.DataFrame) -> float:
    """The shortest time between censuses, at each of which an individual has one row at most."""
    repeated = frame.index[frame.duplicated(["who", "year"])]
    if len(repeated):
        raise InputError(
            f"line {repeated[0]}",
            "this individual is already recorded in this year",
            "Remove one row, or name the plot's column.",
        )
    years = np.unique(frame["year"])
    if len(years) < 2:
        raise InputError(
            "year", "there is only one census", "Give two or more, or a column for the fate."
        )
    return float(np.diff(years).min())


def _next_state(living: pd.DataFrame, state: str, step: float) -> pd.Series:
    """The state in the individual's next row, if that is from the very next census."""
    next_row = living.groupby("who")[["year", state]].shift(-1)
    return next_row[state].where(np.isclose(next_row["year"] - living["year"], step))


def _recruits(living: pd.DataFrame, state: str, step: float) -> pd.DataFrame:
    """A row for the census before each newcomer appeared, if its plot was searched then."""
    first = living[living[state].notna()].groupby("who").head(1)
    first_listed = living.groupby("who")["year"].transform("min")[first.index]
    first = first[first["preceded"] & (first["year"] == first_listed)]
    identity = first[[role for role in ("plot", "id") if role in first]]
    return identity.assign(year=first["year"] - step, **{NEXT_STATE[state]: first[state]})
