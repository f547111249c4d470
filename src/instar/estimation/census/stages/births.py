"""What a census of stages says about reproduction: each row's effort, and the recruits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from instar.arrays import Floats, Mask
from instar.errors import InputError, Notice, suggest
from instar.estimation.census.order import Order, is_blank_for_the_dead
from instar.estimation.census.records import Records, any_positive, is_dead
from instar.estimation.census.sheet.pairing import was_visited
from instar.estimation.census.stages.rows import indicators, shortest_interval


class Births(NamedTuple):
    """What each row of the census says about reproduction."""

    effort: Floats
    """Its claim on the recruits; NaN where that was not recorded."""
    recruits: Floats
    """By stage, the recruits that it records."""
    year: Floats
    """When those were produced."""
    is_counted: Mask
    """Whether the recruits from its own effort were looked for."""
    why_survival_is_first: str
    """Empty if it is not."""


def read_births(
    records: Records,
    labels: list[str],
    newborn: str | None,
    parents: list[str],
    order: Order | None,
) -> Births:
    frame = records.frame
    stage = indicators(frame["stage"], labels)
    for label in [*parents, newborn]:
        if label is not None and label not in labels:
            remedy = suggest(label, labels, "stages")
            raise InputError("stage", f"there is no stage {label!r}", remedy)
    is_newborn = np.array(labels) == newborn
    year = frame["year"].to_numpy() if "year" in frame else np.zeros(len(frame))
    effort, reason = _in_order(records, stage, _effort(frame, parents), order, bool(parents))
    records.note(
        frame.index[np.isnan(effort) & frame["stage"].notna()],
        "its seeds or offspring are missing, so it has its stage's mean",
    )

    if "offspring" in frame and not parents:
        # Each parent's own offspring were counted.
        if newborn is None:
            raise InputError(
                "newborn", "the stage of the offspring is not clear", "Name it with --newborn."
            )
        recruits = np.outer(np.nan_to_num(effort), is_newborn)
        return Births(effort, recruits, year, np.isfinite(effort), reason)

    # Recruits are the rows that have a fate and no stage.
    recruits = indicators(frame["fate"].where(frame["stage"].isna()), labels)
    if recruits.any() or not newborn or "year" not in frame:
        is_counted = np.broadcast_to(frame.get("is_counted", True), len(frame))
        return Births(effort, recruits, year, is_counted, reason)

    # Failing that, they are those in the newborn stage, and come from the census before.
    step = shortest_interval(frame)
    recruits = stage * is_newborn * was_visited(frame, -step)[:, None]
    return Births(effort, recruits, year - step, was_visited(frame, step), reason)


def _in_order(
    records: Records, stage: Floats, effort: Floats, order: Order | None, is_equal: bool
) -> tuple[Floats, str]:
    """The effort, with none for the dead if survival comes before reproduction; and why it does."""
    frame = records.frame
    # In a stage that never breeds, a blank says nothing about the order.
    breeds = stage @ (np.nan_to_num(effort) @ stage > 0) > 0
    died = is_dead(frame["fate"]).to_numpy() & breeds
    lived = frame["fate"].notna().to_numpy() & ~died & breeds
    is_blank = np.isnan(effort)
    is_blank_if_dead = is_blank_for_the_dead(died & ~(effort > 0), lived, is_blank)
    if order and order.is_fatal:
        raise InputError("order", "the fates show whether breeders die", "Leave out die.")
    if order and is_blank_if_dead and not order.survival_first:
        message = "The order of events is as given, although reproduction is blank for the dead."
        records.notices.append(Notice("order", message))
    if not (order.survival_first if order else is_blank_if_dead):
        return effort, ""
    reason = "that order was given" if order else "reproduction is blank for the dead"
    return np.where(died & (is_blank | is_equal), 0, effort), reason


def _effort(frame: pd.DataFrame, parents: list[str]) -> Floats:
    if parents:
        return frame["stage"].isin(parents).to_numpy(dtype=float)
    for role in ("offspring", "seeds"):
        if role in frame:
            has_none = frame[role].isna() & _did_not_flower(frame)
            return frame[role].mask(has_none, 0).to_numpy(dtype=float)
    if "flowering" in frame:
        return frame["flowering"].mask(_did_not_flower(frame), 0).to_numpy(dtype=float)
    return np.zeros(len(frame))


def _did_not_flower(frame: pd.DataFrame) -> pd.Series:
    """Where flowering is only ever marked as yes, a blank is no."""
    if not any_positive(frame, "flowering").any():
        return pd.Series(False, frame.index)
    is_no = frame["flowering"] == 0
    return is_no if is_no.any() else frame["flowering"].isna()


def flowered(frame: pd.DataFrame, effort: Floats) -> Mask:
    """Whether each row had a litter, even one of 0. All did, unless flowering was recorded."""
    if not any_positive(frame, "flowering").any():
        return np.full(len(frame), True)
    return any_positive(frame, "flowering").to_numpy() | (effort > 0)
