"""Repeated censuses in long form, paired from each year to the next."""

from __future__ import annotations

import numpy as np
import pandas as pd

from instar.arrays import Mask
from instar.errors import InputError, Notice
from instar.estimation.census.records import DEAD, Records, any_positive, is_dead
from instar.estimation.census.sheet.intervals import TIME_DECIMALS
from instar.estimation.census.sheet.roles import NEXT_STATE

_SIGNS_OF_LIFE = ("survival", "flowering", "seeds", "offspring", "dormant")
FEWEST_UNVISITED = 20
"""A plot with so many rows, all blank, is likelier to have been skipped than wiped out."""


def was_visited(frame: pd.DataFrame, later: float) -> Mask:
    """For each row, whether its plot has any row this much later."""
    plots = frame["plot"] if "plot" in frame else [None] * len(frame)
    visits = set(zip(plots, frame["year"].round(TIME_DECIMALS), strict=True))
    wanted = zip(plots, (frame["year"] + later).round(TIME_DECIMALS), strict=True)
    return np.array([visit in visits for visit in wanted])


def pair_censuses(records: Records, state: str) -> None:
    """Give each row its survival, its next state and its interval. `state` is "stage" or "size".

    Whoever is never seen again died. A newcomer after the first census is a recruit, and gets a row
    for the census before, with no state.
    """
    records.drop(records.frame[["id", "year"]].isna().any(axis=1), "the id or the year is missing")
    frame = records.frame.assign(who=records.individuals())
    _check_rows(records, frame)
    if state == "stage" and "dormant" in frame:
        frame[state] = frame[state].mask(frame[state].isna() & (frame["dormant"] > 0), "dormant")
    frame["is_death"] = _found_dead(records, frame, state)
    frame = _with_visits(_without_padding(records, frame, state))
    living = frame[~frame["is_death"]].sort_values(["who", "year"])

    # These have a value for each row of `living`.
    year = living["year"]
    followed = living["next_visit"].notna()
    has_state = living[state].notna()
    shows_life = has_state | any_positive(living, *_SIGNS_OF_LIFE)
    last_seen = year.where(shows_life).groupby(living["who"]).transform("max")
    survived = year < last_seen
    is_unknown = (year == last_seen) & _has_unknown_end(frame, living, last_seen)
    next_row = living.groupby("who")[["year", state]].shift(-1)
    next_state = next_row[state].where(next_row["year"] == living["next_visit"])
    if state == "stage":
        next_state = next_state.where(survived, DEAD[0]).mask(is_unknown)

    is_before_end = year < frame["year"].max()
    records.note(living.index[~followed & is_before_end], "its plot has no later census")
    records.note(living.index[followed & ~has_state], f"the {state} is missing")
    records.note(living.index[followed & is_unknown], "it was lost, or died in a gap of some years")
    usable = followed & has_state
    paired = living.assign(
        survival=survived.astype(float).mask(is_unknown),
        interval=(living["next_visit"] - year).round(TIME_DECIMALS),
        **{NEXT_STATE[state]: next_state},
    )
    recruits = _recruits(records, living, state)
    working = ["who", "is_death", "next_visit", "last_visit"]
    records.frame = pd.concat([paired[usable], recruits]).drop(columns=working)

    message = (
        f"Pairing found {(usable & ~survived & ~is_unknown).sum()} deaths and {len(recruits)} "
        "recruits. Whoever is never seen again counts as dead."
    )
    if missed := (usable & survived & next_state.isna()).sum():
        message += f" {missed} were missed and seen later: "
        message += f"they count as alive, with no next {state}."
    records.notices.append(Notice("paired", message))
    if blanks := (~has_state & ~(year <= last_seen) & ~any_positive(living, "missing")).sum():
        message = (
            f"{blanks} last rows have no {state} and no other sign of life, and count as deaths. "
            "Mark any that lived with survival = 1."
        )
        records.notices.append(Notice("blank_is_dead", message))


def _check_rows(records: Records, frame: pd.DataFrame) -> None:
    repeated = frame.index[frame.duplicated(["who", "year"])]
    if len(repeated):
        raise InputError(
            f"line {records.line(repeated[0])}",
            "this individual is already recorded in this year",
            "Remove one row, or name the plot's column.",
        )
    if frame["year"].nunique() < 2:
        raise InputError(
            "year", "there is only one census", "Give two or more, or a column for the fate."
        )
    if "count" in frame and (frame.groupby("who")["count"].nunique() > 1).any():
        raise InputError(
            f"column {records.columns['count']}",
            "it changes for one id, so it is not the number of individuals with that history",
            "Give its role with --column ROLE=HEADING, or leave it out with --column count=.",
        )


def _found_dead(records: Records, frame: pd.DataFrame, state: str) -> pd.Series:
    """The rows of those who were dead at that census."""
    is_marked = any_positive(frame, "dead")
    if "survival" in frame:
        is_marked |= frame["survival"] == 0
    # Beside a state, a mark may be of a corpse that was measured, or of a death still to come.
    # Nobody starts as a corpse, and nothing is known of what follows the last census.
    years = frame["year"][is_marked & frame[state].notna() & ~is_dead(frame[state])]
    if years.max() == frame["year"].max() and years.min() > frame["year"].min():
        message = f"Those marked as dead were so at that census, and their {state} is not used."
        records.notices.append(Notice("deaths", message))
        return is_dead(frame[state]) | is_marked
    return is_dead(frame[state]) | (is_marked & frame[state].isna())


def _plots(frame: pd.DataFrame) -> pd.Series:
    return frame["plot"].fillna("") if "plot" in frame else pd.Series("", frame.index)


def _without_padding(records: Records, frame: pd.DataFrame, state: str) -> pd.DataFrame:
    """Where everyone has a row at every census, as in a wide sheet, an empty one is an absence."""
    censuses = frame.groupby(_plots(frame))["year"].transform("nunique")
    is_noted = frame[state].notna() | any_positive(frame, *_SIGNS_OF_LIFE, "missing", "recruit")
    is_noted |= frame["is_death"]
    if (frame.groupby("who")["year"].transform("size") == censuses).all():
        return frame[is_noted]
    visits = is_noted.groupby([_plots(frame), frame["year"]])
    is_skipped = ~visits.transform("any") & (visits.transform("size") >= FEWEST_UNVISITED)
    records.note(frame.index[is_skipped], "its whole plot is blank, and so was not visited")
    return frame[~is_skipped]


def _with_visits(frame: pd.DataFrame) -> pd.DataFrame:
    """Add the times of the censuses of each row's plot that come just before and after it."""
    years = frame["year"].groupby(_plots(frame))

    def shifted(own: pd.Series, by: int) -> pd.Series:
        visits = np.unique(own)
        return own.map(pd.Series(visits, visits).shift(by))

    return frame.assign(
        next_visit=years.transform(shifted, -1), last_visit=years.transform(shifted, 1)
    )


def _has_unknown_end(frame: pd.DataFrame, living: pd.DataFrame, last_seen: pd.Series) -> pd.Series:
    """By row of `living`, whether nobody knows in which interval the individual died, if at all."""
    who = living["who"]
    deaths = frame[frame["is_death"]]
    deaths = deaths[deaths["year"] > deaths["who"].map(last_seen.groupby(who).max())]
    # A death recorded after censuses that have no row for it could belong to any of them.
    last_looked_for = who.map(deaths.groupby("who")["last_visit"].min())
    died_in_gap = last_looked_for > living["year"].groupby(who).transform("max")
    is_lost = any_positive(living, "missing") & (living["year"] >= last_seen)
    return died_in_gap | is_lost.groupby(who).transform("any")


def _recruits(records: Records, living: pd.DataFrame, state: str) -> pd.DataFrame:
    """A row for the census before each newcomer appeared, if its plot was searched then."""
    first = living[living[state].notna()].groupby("who").head(1)
    first_listed = living.groupby("who")["year"].transform("min")[first.index]
    first = first[first["last_visit"].notna() & (first["year"] == first_listed)]
    if "recruit" in first:
        is_marked = first["recruit"] > 0
        reason = f"it is new but not marked under {records.columns['recruit']}, so it is no recruit"
        records.note(first.index[~is_marked], reason)
        first = first[is_marked]
    identity = first[[role for role in ("plot", "id", "count") if role in first]]
    return identity.assign(
        year=first["last_visit"],
        interval=(first["year"] - first["last_visit"]).round(TIME_DECIMALS),
        **{NEXT_STATE[state]: first[state]},
    )
