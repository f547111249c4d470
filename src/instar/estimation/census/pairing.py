"""Repeated censuses in long form, paired from each year to the next."""

from __future__ import annotations

import numpy as np
import pandas as pd

from instar.arrays import Mask
from instar.errors import InputError, Notice
from instar.estimation.census.records import Records

DEAD = ("dead", "died", "death")


def is_dead(labels: pd.Series) -> pd.Series:
    return labels.map(lambda label: isinstance(label, str) and label.casefold() in DEAD).astype(
        bool
    )


def was_visited(frame: pd.DataFrame, later: float) -> Mask:
    """For each row, whether its plot has any row this much later."""
    plots = frame["plot"] if "plot" in frame else [None] * len(frame)
    visits = set(zip(plots, frame["year"].round(9), strict=True))
    return np.array(
        [visit in visits for visit in zip(plots, (frame["year"] + later).round(9), strict=True)]
    )


def pair_censuses(records: Records, state: str) -> None:
    """Give each row its next state. Whoever is never seen again died; a newcomer after the first
    census is a recruit, and gets a row for the year before with no state."""
    following = "fate" if state == "stage" else "size_next"
    records.drop(records.frame[["id", "year"]].isna().any(axis=1), "the id or the year is missing")
    frame = records.frame.assign(who=records.individuals())
    if len(twice := frame.index[frame.duplicated(["who", "year"])]):
        raise InputError(
            f"line {twice[0]}",
            "this individual is already recorded in this year",
            "Remove one row, or name the plot's column.",
        )
    years = np.unique(frame["year"])
    if len(years) < 2:
        raise InputError(
            "year", "there is only one census", "Give two or more, or a column for the fate."
        )
    step = np.diff(years).min()
    records.step = float(step)
    frame = frame.assign(followed=was_visited(frame, step), preceded=was_visited(frame, -step))
    gone = is_dead(frame[state]) | (
        (frame["survival"] == 0) & frame[state].isna() if "survival" in frame else False
    )
    living = frame[~gone].sort_values(["who", "year"])
    later = living.groupby("who")[["year", state]].shift(-1)
    last_year = living.groupby("who")["year"].transform("max")
    signs = (
        living[[key for key in ("survival", "flowering", "seeds", "offspring") if key in living]]
        > 0
    ).any(axis=1)
    seen = (
        living["year"].where(living[state].notna() | signs).groupby(living["who"]).transform("max")
    )
    has_next = living["followed"]
    adjacent = np.isclose(later["year"] - living["year"], step)
    recorded_dead = frame[gone].groupby("who")["year"].min().reindex(living["who"]).to_numpy()
    unsure = (living["year"] == seen) & (recorded_dead > last_year + 1.5 * step)
    paired = living.assign(survival=(living["year"] < seen).astype(float))
    paired[following] = later[state].where(adjacent)
    if state == "stage":
        paired[following] = paired[following].where(paired["survival"] == 1, DEAD[0])
    records.note(
        living.index[~has_next & (living["year"] < years[-1])],
        "its plot has no census the year after",
    )
    records.note(living.index[has_next & living[state].isna()], f"the {state} is missing")
    records.note(living.index[has_next & unsure], "it died in a gap of several years")
    first = living[living[state].notna()].groupby("who").head(1)
    first = first[
        first["preceded"]
        & (first["year"] == living.groupby("who")["year"].transform("min")[first.index])
    ]
    recruits = first[[key for key in ("plot", "id") if key in first]].assign(
        year=first["year"] - step, **{following: first[state]}
    )
    records.frame = pd.concat([paired[has_next & living[state].notna() & ~unsure], recruits]).drop(
        columns="who"
    )
    gaps = int(
        (
            has_next & (paired["survival"] == 1) & paired[following].isna() & living[state].notna()
        ).sum()
    )
    message = (
        "Pairing found "
        f"{int(((paired['survival'] == 0) & has_next & living[state].notna()).sum())} deaths and "
        f"{len(recruits)} recruits. Whoever is never seen again counts as dead."
    )
    records.notices.append(
        Notice(
            "paired",
            message
            + f" {gaps} were missed and seen later: they count as alive, with no next {state}."
            * bool(gaps),
        )
    )
    if blanks := int((living[state].isna() & ~(living["year"] <= seen)).sum()):
        message = (
            f"{blanks} last rows have no {state} and no other sign of life, and count as deaths. "
            "Mark any that lived with survival = 1."
        )
        records.notices.append(Notice("blank_is_dead", message))
