"""Matrices from stage-to-fate records.

`fates.py` gives the chance of going from each stage to each fate, and `breeding.py` ties births to
those fates. Fertility is a stage's mean reproductive *effort* (its offspring, its seeds, or 1 for a
named parent) times the recruits for each unit of effort in the whole population. See Caswell
(2001), Matrix Population Models, chapter 6, on transition frequency tables and anonymous
reproduction.

Arrays of estimates have a first axis for the bootstrap's resamples.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.analysis.result import Table
from instar.arrays import Floats, Mask
from instar.errors import InputError, Notice, listing
from instar.estimation.census.check.comparisons import Check
from instar.estimation.census.check.stages import StageRows, check_stages
from instar.estimation.census.estimator import Estimator
from instar.estimation.census.order import Order
from instar.estimation.census.records import Records, as_name, is_dead
from instar.estimation.census.stages.births import flowered, read_births
from instar.estimation.census.stages.breeding import Breeding, Members
from instar.estimation.census.stages.fates import (
    exposed_chances,
    observed_chances,
    over_steps,
    shares,
)
from instar.estimation.census.stages.rows import (
    drop_unusable_rows,
    indicators,
    keep_chosen_years,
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
        self._births = read_births(records, self._labels, newborn, parents, order)
        if reason := self._births.why_survival_is_first:
            self.order = (
                "Individuals survive, then reproduce by their stage at the census; offspring are "
                f"counted at the next. This is because {reason}."
            )
        self._is_fertile = self._fertile_pairs()
        if "exposure" in frame and self._is_fertile.any():
            cause = "the intervals differ, and births among stages cannot be scaled"
            raise InputError("data", cause, "Choose rows with one interval, using --where.")
        self._breeding = {
            i: self._read_breeding(i) for i in np.flatnonzero(self._is_fertile.any(axis=1)).tolist()
        }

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
        self._stage = indicators(frame["stage"], self._labels)

    def _read_fates(self) -> None:
        """The fates are the stages and, last, death."""
        frame = self.records.frame
        died = is_dead(frame["fate"]).to_numpy()
        has_stage = self._stage.sum(axis=1, keepdims=True)
        self._fate = np.column_stack([indicators(frame["fate"], self._labels), died]) * has_stage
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
        if self._prior > 0 and "exposure" in frame:
            self._is_possible |= np.eye(len(self.names), len(self.names) + 1, dtype=bool)
            self._is_possible[:, -1] = True
        elif self._prior > 0:
            self._is_possible |= np.append(self._fate_counts[:, :-1].any(axis=0), True)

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

    def _read_breeding(self, stage: int) -> Breeding:
        frame = self.records.frame
        effort = self._births.effort
        is_known = np.isfinite(effort) & (self._stage[:, stage] > 0)
        year_effect = np.ones(len(frame))
        for year in self._years:
            rows = is_known & (frame["year"].to_numpy() == year)
            if self.counts[rows].any():
                year_effect[rows] = np.average(effort[rows], weights=self.counts[rows])
        year_effect /= (
            np.average(year_effect[is_known], weights=self.counts[is_known] + TINY) + TINY
        )
        is_used = is_known & self._fate.any(axis=1)
        members = Members(is_used, self._fate, effort, flowered(frame, effort), year_effect)
        is_ordered = bool(self._births.why_survival_is_first)
        return Breeding(self.names[stage], [*self.names, "dead"], members, self.counts, is_ordered)

    def _chances(self, weights: Floats, prior: Floats) -> Floats:
        """By resample, stage and fate."""
        rows = self._stage, self._fate, self._lived_unseen
        if "exposure" in self.records.frame:
            return exposed_chances(weights, *rows, prior, self.records.frame["exposure"].to_numpy())
        return observed_chances(weights, *rows, prior)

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
        prior = self._prior * shares(self._is_possible.astype(float))
        chances = self._chances(weights, prior + FALLBACK_PRIOR * shares(self._fate_counts))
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
        for breeding in self._breeding.values():
            parameters |= breeding.parameters(weights)
        return parameters

    def _parameter(self, origin: int, verb: str, target: int) -> str:
        return f"{self.names[origin]}_{verb}_{self.names[target]}"

    def _flows(self, origin: int, verb: str, is_target: Mask) -> dict[str, str]:
        index = "[year_drawn]" if len(self._years) else ""
        return {
            self.names[target]: self._parameter(origin, verb, target) + index
            for target in np.flatnonzero(is_target).tolist()
        }

    def _becomes(self, stage: int) -> dict[str, str]:
        return self._flows(stage, "to", self._is_possible[stage, :-1])

    def _stage_flows(self, stage: int) -> dict[str, Any]:
        becomes = self._becomes(stage)
        if stage not in self._breeding:
            return {"becomes": becomes}
        produces = self._flows(stage, "makes", self._is_fertile[stage])
        return self._breeding[stage].flows(becomes, produces)

    def words(self) -> dict[str, Any]:
        frame = self.records.frame
        at_first_census = self.counts
        if "year" in frame:
            at_first_census = self.counts * (frame["year"].to_numpy() == frame["year"].min())
        stages = {
            name: {
                **self._stage_flows(i),
                "initial": float(at_first_census @ self._stage[:, i]),
            }
            for i, name in enumerate(self.names)
        }
        define: dict[str, str] = {}
        for stage, breeding in self._breeding.items():
            define |= breeding.definitions(self._becomes(stage))
        if not len(self._years):
            return {"define": define, "stages": stages}
        self.records.notices.append(self._yearly_notice())
        year_drawn = f"choice({list(range(len(self._years)))})"
        return {"inputs": {"year_drawn": year_drawn}, "define": define, "stages": stages}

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

        chances = by_row(chances)
        if "exposure" in frame:
            stretched = over_steps(chances[:, :-1], frame["exposure"].to_numpy()[:, None])
            chances = stretched * self._stage.sum(axis=1, keepdims=True)
        rows = StageRows(
            counts=self.counts,
            chances=chances,
            fates=self._fate,
            lived_unseen=self._lived_unseen,
            fertility=by_row(fertility) * self._births.is_counted[:, None],
            excess=self._stage @ self._excess_variance(),
            recruits=self._births.recruits,
            recruits_year=self._births.year,
        )
        return check_stages(rows, self.names, frame.get("year"))

    def _excess_variance(self) -> Floats:
        """By stage, the variance of a member's births beyond a Poisson's, over the squared mean."""
        effort = np.nan_to_num(self._births.effort)
        known = self.counts * np.isfinite(self._births.effort)
        pairs = (known * effort * (effort - 1)) @ self._stage / (known @ self._stage)
        excess = pairs / self._mean_effort(self.counts[None])[0] ** 2 - 1
        return np.where(excess > 0, excess, 0)

    def table(self) -> Table:
        rows = zip(self.names, self._fate_counts.tolist(), strict=True)
        return [["stage", *self.names, "dead"], *([name, *counts] for name, counts in rows)]


def _fertility(effort: Floats, recruits_per_effort: Floats) -> Floats:
    return effort[:, :, None] * recruits_per_effort[:, None, :]


def _filled(values: Floats, fallback: Floats) -> Floats:
    return np.where(np.isfinite(values), values, fallback)
