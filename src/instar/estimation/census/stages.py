"""Matrices from stage-to-fate records.

The chance of going from stage i to fate j is the observed share, (n_ij + a_ij) / sum_j (n_ij +
a_ij), where a is a Dirichlet prior that is 0 by default. Fertility is a stage's mean reproductive
*effort* (its offspring, its seeds, or 1 for a named parent) times the recruits for each unit of
effort in the whole population. See Caswell (2001), Matrix Population Models, chapter 6, on
transition frequency tables and anonymous reproduction.

Arrays of estimates have a first axis for the bootstrap's resamples.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from instar.analysis.result import Table
from instar.arrays import Floats, Mask
from instar.errors import InputError, Notice, listing, suggest
from instar.estimation.census.check.comparisons import Check
from instar.estimation.census.check.stages import StageRows, check_stages
from instar.estimation.census.estimator import Estimator
from instar.estimation.census.order import Order, is_blank_for_the_dead
from instar.estimation.census.pairing import is_dead, was_visited
from instar.estimation.census.records import Records, as_name
from instar.estimation.census.stage_rows import (
    drop_unusable_rows,
    keep_chosen_years,
    shortest_interval,
    usual_newborn,
)
from instar.model.model import Model
from instar.numerics.tolerances import TINY

MOST_STAGES = 100
"""A column with more labels than this probably holds sizes."""
FALLBACK_PRIOR = 1e-12
"""The weight of the pooled rates, which so count only where a year or a resample has nobody."""
DECIMALS = 11
"""Chances are rounded to hide the trace that the fallback leaves."""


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


class StageEstimator(Estimator):
    kind = "stages"
    remedy_for_years = "use --yearly"
    order = (
        "Each stage survives, changes and reproduces between censuses; offspring are counted at "
        "the next."
    )

    def __init__(
        self,
        records: Records,
        yearly: bool,
        prior: float,
        newborn: str | None,
        parents: list[str],
        order: Order | None,
    ) -> None:
        newborn = newborn or usual_newborn(records.frame)
        keep_chosen_years(
            records, newborn, counts_offspring="offspring" in records.frame and not parents
        )
        drop_unusable_rows(records, yearly)
        frame = records.frame
        self.records = records
        self.counts = frame["count"].to_numpy() if "count" in frame else np.ones(len(frame))
        self._years = np.unique(frame["year"][frame["stage"].notna()]) if yearly else np.zeros(0)
        self._prior = prior
        self._read_stages()
        self._read_fates()
        self._births = self._read_births(newborn, parents, order)
        self._is_fertile = self._fertile_pairs()

    def _read_stages(self) -> None:
        frame = self.records.frame
        living_fates = frame["fate"][~is_dead(frame["fate"])]
        self._labels = list(dict.fromkeys([*frame["stage"].dropna(), *living_fates.dropna()]))
        self.names = [as_name(label) for label in self._labels]
        distinct = {name.casefold() for name in self.names}
        if len(self._labels) > MOST_STAGES or len(distinct) < len(self._labels):
            raise InputError(
                "stage",
                f"there are over {MOST_STAGES} stages, or two that differ only in spelling "
                f"({listing(self._labels)})",
                "Spell each one way; for sizes use --column size=NAME.",
            )
        self._stage = self._indicators(frame["stage"])

    def _indicators(self, labels: pd.Series) -> Floats:
        """By row and stage, 1 where the row has that stage's label."""
        return np.column_stack([labels == label for label in self._labels]).astype(float)

    def _read_fates(self) -> None:
        """The fates are the stages and, last, death."""
        frame = self.records.frame
        died = is_dead(frame["fate"]).to_numpy()
        has_stage = self._stage.sum(axis=1, keepdims=True)
        self._fate = np.column_stack([self._indicators(frame["fate"]), died]) * has_stage
        self._fate_counts = (self._stage * self.counts[:, None]).T @ self._fate

        no_fate = frame["fate"].isna().to_numpy()
        self._lived_unseen = np.zeros(len(frame), dtype=bool)
        if "survival" in frame:
            self._lived_unseen = no_fate & (frame["survival"] == 1).to_numpy()
        self.records.note(
            frame.index[no_fate & ~self._lived_unseen],
            "the fate is missing, so it counts only as a parent",
        )
        for label, counts in zip(self._labels, self._fate_counts, strict=True):
            if not counts.sum():
                raise InputError(
                    "fate",
                    f"nobody's fate is known from the stage {label!r}",
                    "If it means death write dead; otherwise merge it with another stage.",
                )
        if not died.any():
            message = "No fate is written as dead, so everyone survives."
            self.records.notices.append(Notice("no_deaths", message))

        # A prior opens the way to death, and to every stage that anyone was seen to enter.
        self._is_possible = self._fate_counts > 0
        if self._prior > 0:
            self._is_possible |= np.append(self._fate_counts[:, :-1].any(axis=0), True)

    def _read_births(self, newborn: str | None, parents: list[str], order: Order | None) -> Births:
        frame = self.records.frame
        labels = self._labels
        for label in [*parents, newborn]:
            if label is not None and label not in labels:
                remedy = suggest(label, labels, "stages")
                raise InputError("stage", f"there is no stage {label!r}", remedy)
        is_newborn = np.array(labels) == newborn
        year = frame["year"].to_numpy() if "year" in frame else np.zeros(len(frame))
        effort = self._in_order(_effort(frame, parents), order, bool(parents))
        self.records.note(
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
            return Births(effort, recruits, year, is_counted=np.isfinite(effort))

        # Recruits are the rows that have a fate and no stage.
        recruits = self._indicators(frame["fate"].where(frame["stage"].isna()))
        if recruits.any() or not newborn or "year" not in frame:
            is_counted = np.broadcast_to(frame.get("is_counted", True), len(frame))
            return Births(effort, recruits, year, is_counted)

        # Failing that, they are those in the newborn stage, and come from the census before.
        step = shortest_interval(frame)
        recruits = self._stage * is_newborn * was_visited(frame, -step)[:, None]
        return Births(effort, recruits, year - step, is_counted=was_visited(frame, step))

    def _in_order(self, effort: Floats, order: Order | None, is_equal: bool) -> Floats:
        """The effort, with none for the dead if survival comes before reproduction."""
        frame = self.records.frame
        # In a stage that never breeds, a blank says nothing about the order.
        breeds = self._stage @ (np.nan_to_num(effort) @ self._stage > 0) > 0
        died = is_dead(frame["fate"]).to_numpy() & breeds
        lived = frame["fate"].notna().to_numpy() & ~died & breeds
        is_blank = np.isnan(effort)
        is_blank_if_dead = is_blank_for_the_dead(died & ~(effort > 0), lived, is_blank)
        if order and order.is_fatal:
            raise InputError("order", "the fates show whether breeders die", "Leave out die.")
        if order and is_blank_if_dead and not order.survival_first:
            message = (
                "The order of events is as given, although reproduction is blank for the dead."
            )
            self.records.notices.append(Notice("order", message))
        if not (order.survival_first if order else is_blank_if_dead):
            return effort
        reason = "that order was given" if order else "reproduction is blank for the dead"
        self.order = (
            "Individuals survive, then reproduce by their stage at the census; offspring are "
            f"counted at the next. This is because {reason}."
        )
        return np.where(died & (is_blank | is_equal), 0, effort)

    def _fertile_pairs(self) -> Mask:
        """By the parent's stage and the recruit's, whether the model has such births."""
        breeds = np.nan_to_num(self._births.effort) @ self._stage > 0
        is_fertile = np.outer(breeds, self._births.recruits.any(axis=0))
        if not is_fertile.any():
            message = (
                "The model has no births. They need a column of offspring, or recruits in the "
                "year after and either a column of seeds or --parents."
            )
            self.records.notices.append(Notice("no_births", message))
        return is_fertile

    def _chances(self, weights: Floats, prior: Floats) -> Floats:
        """By resample, stage and fate."""
        counts = np.einsum("br,ri,rj->bij", weights, self._stage, self._fate, optimize=True)
        # Those known only to have lived are shared among the fates of the others who did.
        seen_alive = counts[:, :, :-1].sum(axis=2)
        unseen = (weights * self._lived_unseen) @ self._stage
        unseen_per_seen = unseen / (seen_alive + TINY) * (seen_alive > 0)
        counts[:, :, :-1] *= 1 + unseen_per_seen[:, :, None]
        return _shares(counts + prior)

    def _mean_effort(self, weights: Floats) -> Floats:
        """By resample and stage."""
        effort = self._births.effort
        total = (weights * np.nan_to_num(effort)) @ self._stage
        return total / ((weights * np.isfinite(effort)) @ self._stage)

    def _recruits_per_effort(self, parent_weights: Floats, recruit_weights: Floats) -> Floats:
        """By resample and the recruits' stage."""
        weights = parent_weights * self._births.is_counted
        by_stage = self._mean_effort(weights) * (weights @ self._stage)
        effort = np.nansum(by_stage, axis=1, keepdims=True)
        return recruit_weights @ self._births.recruits / np.where(effort > 0, effort, np.nan)

    def _rates(self, weights: Floats) -> tuple[Floats, Floats]:
        """Chances and fertilities by resample, origin and target; and by year if that is wanted."""
        prior = self._prior * _shares(self._is_possible.astype(float))
        chances = self._chances(weights, prior + FALLBACK_PRIOR * _shares(self._fate_counts))
        effort = np.nan_to_num(self._mean_effort(weights))
        recruits = np.nan_to_num(self._recruits_per_effort(weights, weights))
        if not len(self._years):
            return chances, _fertility(effort, recruits)

        # The pooled rates are each year's prior, and fill in for what a year does not show.
        yearly_chances = []
        yearly_fertility = []
        for year in self._years:
            present = weights * (self.records.frame["year"].to_numpy() == year)
            born = weights * (self._births.year == year)
            yearly_chances.append(self._chances(present, (self._prior + FALLBACK_PRIOR) * chances))
            own_effort = _filled(self._mean_effort(present), effort)
            own_recruits = _filled(self._recruits_per_effort(present, born), recruits)
            yearly_fertility.append(_fertility(own_effort, own_recruits))
        return np.stack(yearly_chances, axis=-1), np.stack(yearly_fertility, axis=-1)

    def parameters(self, weights: Floats) -> dict[str, Floats]:
        with np.errstate(all="ignore"):
            chances, fertility = self._rates(weights)
        parameters = {}
        for i, j in np.argwhere(self._is_possible[:, :-1]):
            parameters[self._parameter(i, "to", j)] = np.round(chances[:, i, j], DECIMALS)
        for i, j in np.argwhere(self._is_fertile):
            parameters[self._parameter(i, "makes", j)] = fertility[:, i, j]
        return parameters

    def _parameter(self, origin: int, verb: str, target: int) -> str:
        return f"{self.names[origin]}_{verb}_{self.names[target]}"

    def _flows(self, origin: int, verb: str, is_target: Mask) -> dict[str, str]:
        index = "[year_drawn]" if len(self._years) else ""
        return {
            self.names[target]: self._parameter(origin, verb, target) + index
            for target in np.flatnonzero(is_target).tolist()
        }

    def words(self) -> dict[str, Any]:
        frame = self.records.frame
        at_first_census = self.counts
        if "year" in frame:
            at_first_census = self.counts * (frame["year"].to_numpy() == frame["year"].min())
        stages = {
            name: {
                "becomes": self._flows(i, "to", self._is_possible[i, :-1]),
                "produces": self._flows(i, "makes", self._is_fertile[i]),
                "initial": float(at_first_census @ self._stage[:, i]),
            }
            for i, name in enumerate(self.names)
        }
        if not len(self._years):
            return {"stages": stages}
        self.records.notices.append(self._yearly_notice())
        year_drawn = f"choice({list(range(len(self._years)))})"
        return {"inputs": {"year_drawn": year_drawn}, "stages": stages}

    def _yearly_notice(self) -> Notice:
        empty = [
            f"{name} in {year:g}"
            for year in self._years
            for i, name in enumerate(self.names)
            if not self._stage[self.records.frame["year"] == year, i].any()
        ]
        where = f" ({listing(empty)})" if empty else ""
        return Notice(
            "yearly",
            f"One of the years {listing(f'{year:g}' for year in self._years)} is drawn at each "
            f"step. Where a year says nothing about a rate, the pooled one is used{where}.",
        )

    def check(self, model: Model) -> Check:
        frame = self.records.frame
        chances, fertility = (own[0] for own in self._rates(self.counts[None]))
        if len(self._years):
            in_year = frame["year"].to_numpy()[:, None] == self._years
        else:
            in_year = np.ones((len(frame), 1))
            chances, fertility = chances[..., None], fertility[..., None]

        def by_row(rates: Floats) -> Floats:
            return np.einsum("ri,ijy,ry->rj", self._stage, rates, in_year, optimize=True)

        rows = StageRows(
            counts=self.counts,
            chances=by_row(chances),
            fates=self._fate,
            lived_unseen=self._lived_unseen,
            fertility=by_row(fertility) * self._births.is_counted[:, None],
            recruits=self._births.recruits,
            recruits_year=self._births.year,
        )
        return check_stages(rows, self.names, frame.get("year"))

    def table(self) -> Table:
        rows = zip(self.names, self._fate_counts.tolist(), strict=True)
        return [["stage", *self.names, "dead"], *([name, *counts] for name, counts in rows)]


def _effort(frame: pd.DataFrame, parents: list[str]) -> Floats:
    if parents:
        return frame["stage"].isin(parents).to_numpy(dtype=float)
    for role in ("offspring", "seeds"):
        if role in frame:
            return frame[role].to_numpy(dtype=float)
    return np.zeros(len(frame))


def _fertility(effort: Floats, recruits_per_effort: Floats) -> Floats:
    return effort[:, :, None] * recruits_per_effort[:, None, :]


def _shares(counts: Floats) -> Floats:
    return counts / counts.sum(axis=-1, keepdims=True)


def _filled(values: Floats, fallback: Floats) -> Floats:
    return np.where(np.isfinite(values), values, fallback)
