"""Matrices from stage-to-fate records."""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.analysis.result import Table
from instar.arrays import Floats
from instar.errors import InputError, Notice, listing, suggest
from instar.estimation.census.estimator import Estimator
from instar.estimation.census.pairing import is_dead, was_visited
from instar.estimation.census.records import Records, as_name

_NEWBORN = ("recruit", "seedling", "newborn", "recruits", "seedlings")


class StageEstimator(Estimator):
    kind = "stages"
    order = (
        "Each stage survives, changes and reproduces between censuses; offspring are counted at "
        "the next."
    )

    def __init__(
        self, records: Records, yearly: bool, prior: float, newborn: str | None, parents: list[str]
    ) -> None:
        self.records, self._prior, frame = records, prior, records.frame
        records.drop(is_dead(frame["stage"]), "it was already dead")
        frame = records.frame
        records.drop(
            frame["stage"].isna() & (frame["fate"].isna() | is_dead(frame["fate"])),
            "there is no stage, and no living fate",
        )
        if "count" in frame:
            records.drop(records.frame["count"].isna(), "the count is missing")
        if yearly:
            if "year" not in frame:
                raise InputError(
                    "yearly", "there is no column for the year", "Name it with --column year=NAME."
                )
            records.drop(records.frame["year"].isna(), "the year is missing")
        frame = records.frame
        self.counts = frame["count"].to_numpy() if "count" in frame else np.ones(len(frame))
        dead = is_dead(frame["fate"]).to_numpy()
        self._labels = labels = list(
            dict.fromkeys([*frame["stage"].dropna(), *frame["fate"][~dead].dropna()])
        )
        self.names = [as_name(label) for label in labels]
        if len(labels) > 100 or len({name.casefold() for name in self.names}) < len(labels):
            raise InputError(
                "stage",
                "there are over 100 stages, or two that differ only in spelling "
                f"({listing(labels)})",
                "Spell each one way; for sizes use --column size=NAME.",
            )
        self._from, self._to = (
            np.column_stack([frame[key] == label for label in labels]) * 1.0
            for key in ("stage", "fate")
        )
        self._to = np.column_stack([self._to, dead]) * self._from.sum(axis=1)[:, None]
        self._unseen = (
            frame["fate"].isna() & (frame["survival"] == 1 if "survival" in frame else False)
        ).to_numpy()
        records.note(
            frame.index[frame["fate"].isna() & ~self._unseen],
            "the fate is missing, so it counts only as a parent",
        )
        self._seen = (self._from * self.counts[:, None]).T @ self._to
        for label in (
            label for label, n in zip(labels, self._seen.sum(axis=1), strict=True) if not n
        ):
            raise InputError(
                "fate",
                f"nobody's fate is known from the stage {label!r}",
                "If it means death write dead; otherwise merge it with another stage.",
            )
        if not dead.any():
            records.notices.append(
                Notice("no_deaths", "No fate is written as dead, so everyone survives.")
            )
        self._years = np.unique(frame["year"][frame["stage"].notna()]) if yearly else np.zeros(0)
        self._births(newborn, parents)

    def _births(self, newborn: str | None, parents: list[str]) -> None:
        """`_born` has the offspring by row and stage, `_birth_year` when they were produced, and
        `_effort` each parent's claim on them."""
        frame, labels = self.records.frame, self._labels
        for label in (
            label for label in [*parents, newborn] if label is not None and label not in labels
        ):
            raise InputError(
                "stage", f"there is no stage {label!r}", suggest(label, labels, "stages")
            )
        newborn = newborn or next((label for label in labels if label.casefold() in _NEWBORN), None)
        year = frame["year"].to_numpy() if "year" in frame else np.zeros(len(frame))
        is_newborn = np.array(labels) == newborn
        self._born = (
            np.column_stack([frame["stage"].isna() & (frame["fate"] == label) for label in labels])
            * 1.0
        )
        self._birth_year, self._informed = year, np.ones(len(frame), dtype=bool)
        effort = (
            frame["stage"].isin(parents) * 1.0
            if parents
            else frame.get("offspring", frame.get("seeds"))
        )
        self._effort = np.zeros(len(frame)) if effort is None else effort.to_numpy(dtype=float)
        if "offspring" in frame and not parents:
            if newborn is None:
                raise InputError(
                    "newborn", "the stage of the offspring is not clear", "Name it with --newborn."
                )
            self._born, self._informed = (
                np.outer(np.nan_to_num(self._effort), is_newborn),
                np.isfinite(self._effort),
            )
        elif not self._born.any() and newborn and "year" in frame:
            censuses = np.unique(year[np.isfinite(year)])
            step = np.diff(censuses).min() if len(censuses) > 1 else 1
            self._born = self._from * is_newborn * was_visited(frame, -step)[:, None]
            self._birth_year, self._informed = year - step, was_visited(frame, step)
        self.records.note(
            frame.index[np.isnan(self._effort) & frame["stage"].notna()],
            "its seeds or offspring are missing, so it has its stage's mean",
        )
        self._fertile = np.outer(
            np.nan_to_num(self._effort) @ self._from > 0, self._born.any(axis=0)
        )
        if not self._fertile.any():
            message = (
                "The model has no births. They need a column of offspring, or recruits in the "
                "year after and either a column of seeds or --parents."
            )
            self.records.notices.append(Notice("no_births", message))

    def _chances(self, weights: Floats, prior: Floats) -> Floats:
        seen = np.einsum("br,ri,rj->bij", weights, self._from, self._to, optimize=True)
        # Those known only to have lived are shared among the fates of the others who did.
        alive = seen[:, :, :-1]
        alive *= 1 + ((weights * self._unseen) @ self._from / (alive.sum(axis=2) + 1e-300))[
            :, :, None
        ] * (alive.sum(axis=2, keepdims=True) > 0)
        seen = seen + prior
        return seen / seen.sum(axis=2, keepdims=True)

    def _efforts(self, weights: Floats) -> Floats:
        return (
            (weights * np.nan_to_num(self._effort))
            @ self._from
            / ((weights * np.isfinite(self._effort)) @ self._from)
        )

    def _yields(self, weights: Floats, born: Floats) -> Floats:
        """Offspring by stage, for each unit of effort."""
        weights = weights * self._informed
        effort = np.nansum(self._efforts(weights) * (weights @ self._from), axis=1, keepdims=True)
        return born @ self._born / np.where(effort > 0, effort, np.nan)

    @property
    def _possible(self) -> Any:
        return (self._seen > 0) | (
            (self._prior > 0) & np.append(self._seen[:, :-1].any(axis=0), True)
        )

    def parameters(self, weights: Floats) -> dict[str, Floats]:
        def even(values: Floats) -> Floats:
            return values / values.sum(axis=-1, keepdims=True)

        with np.errstate(all="ignore"):
            chances = self._chances(
                weights, self._prior * even(self._possible * 1.0) + 1e-12 * even(self._seen)
            )
            efforts, yields = (
                np.nan_to_num(self._efforts(weights)),
                np.nan_to_num(self._yields(weights, weights)),
            )
            fertility = efforts[:, :, None] * yields[:, None, :]
            if len(self._years):
                own = [
                    weights * (self.records.frame["year"].to_numpy() == year)
                    for year in self._years
                ]
                chances = np.stack(
                    [self._chances(w, (self._prior + 1e-12) * chances) for w in own], axis=-1
                )
                fertility = np.stack([
                    _or(self._efforts(w), efforts)[:, :,
                    None] * _or(self._yields(w, weights * (self._birth_year == year)), yields)[:,
                    None, :]
                    for w, year in zip(own, self._years, strict=True)
                ], axis=-1)  # fmt: skip
        found = {
            self._key("to", i, j): np.round(chances[:, i, j], 11)
            for i, j in np.argwhere(self._possible[:, :-1])
        }
        return found | {
            self._key("makes", i, j): fertility[:, i, j] for i, j in np.argwhere(self._fertile)
        }

    def _key(self, verb: str, origin: Any, target: Any) -> str:
        return f"{self.names[origin]}_{verb}_{self.names[target]}"

    def words(self) -> dict[str, Any]:
        frame, index = self.records.frame, "[year_drawn]" * bool(len(self._years))
        first = frame["year"].to_numpy() == frame["year"].min() if "year" in frame else True
        stages = {
            name: {
                "becomes": {
                    self.names[j]: self._key("to", i, j) + index
                    for j in np.flatnonzero(self._possible[i, :-1])
                },
                "produces": {
                    self.names[j]: self._key("makes", i, j) + index
                    for j in np.flatnonzero(self._fertile[i])
                },
                "initial": float((self.counts * first) @ self._from[:, i]),
            }
            for i, name in enumerate(self.names)
        }
        if not index:
            return {"stages": stages}
        empty = [
            f"{name} in {year:g}"
            for year in self._years
            for i, name in enumerate(self.names)
            if not self._from[frame["year"] == year, i].any()
        ]
        message = (
            f"One of the years {listing(f'{year:g}' for year in self._years)} is drawn at each "
            "step. Where a year says nothing about a rate, the pooled one is used"
        )
        self.records.notices.append(
            Notice("yearly", message + f" ({listing(empty)})" * bool(empty) + ".")
        )
        return {
            "inputs": {"year_drawn": f"choice({list(range(len(self._years)))})"},
            "stages": stages,
        }

    def table(self) -> Table:
        return [
            ["stage", *self.names, "dead"],
            *([name, *row] for name, row in zip(self.names, self._seen.tolist(), strict=True)),
        ]


def _or(values: Floats, fallback: Floats) -> Floats:
    return np.where(np.isfinite(values), values, fallback)
