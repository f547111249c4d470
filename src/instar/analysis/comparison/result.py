"""The result of `compare`: each term's contribution to a difference in lambda."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.comparison.compared_terms import Terms, terms_of
from instar.analysis.result import Result, Table, quantity
from instar.arrays import Floats
from instar.errors import InputError, Notice, Undefined
from instar.model.model import Model
from instar.records import Record

_MOST_EIGENVALUES = 5_000
Effects = dict[tuple[int, ...], float]


class Comparison(Result):
    """Which differences between models account for their differences in lambda."""

    _command = "compare"
    _plain_keys = ("design", "method", "by", "models")

    def __init__(self, models: Mapping[str, Model], options: Mapping[str, Any]) -> None:
        super().__init__(models.values(), options)
        self.design: str = options["design"]
        self.method: str = options["method"]
        self.models = list(models)
        self.by = self._terms.kind
        if self.by == "flows" and self.design == "random":
            raise InputError(
                "design",
                "kernels have a random design only by parameters",
                "Let the models differ in those alone.",
            )
        self._notices += self._terms.notices
        self._growth = np.array([self._terms.growth(point) for point in self._terms.points])
        self.effects  # noqa: B018  (its warnings belong to the result from the start)

    @cached_property
    def _terms(self) -> Terms:
        models = dict(zip(self.models, self._models, strict=True))
        return terms_of(models, self._options.get("by"), self._options.get("at"))

    @quantity
    def lambda_(self) -> dict[str, float]:
        """Each model's growth rate."""
        return dict(zip(self.models, self._growth.tolist(), strict=True))

    @quantity
    def effects(self) -> list[Record]:
        """For each difference from the first model (fixed design), or for the variance among all
        (random design): the `observed` value, the `contributions` and the `residual`."""
        points = self._terms.points
        if self.design == "random":
            return [self._effect("variance of lambda", float(self._growth.var()), self._random())]
        return [
            self._effect(
                f"{name} - {self.models[0]}", float(growth - self._growth[0]), self._fixed(point)
            )
            for name, point, growth in zip(
                self.models[1:], points[1:], self._growth[1:], strict=True
            )
        ]

    def _effect(self, name: str, observed: float, effects: Effects) -> Record:
        ranked = sorted(effects.items(), key=lambda item: -abs(item[1]))
        listed = [
            Record(terms=[self._terms.names[i] for i in key], contribution=float(value))
            for key, value in ranked
        ]
        residual = observed - math.fsum(effects.values())
        if abs(residual) > 0.1 * math.fsum(map(abs, effects.values())) + 1e-12:
            remedy = "Try --method exact." if self.method == "classical" else "Raise --order."
            message = (
                f"The contributions miss {residual:.3g} of the {observed:.3g} in {name}. {remedy}"
            )
            self._notices.append(Notice("poor_fit", message))
        return Record(name=name, observed=observed, contributions=listed, residual=residual)

    def _slopes(self, point: Floats) -> Floats:
        try:
            return self._terms.slopes(point)
        except Undefined as reason:
            raise Undefined(
                f"the mean model has no sensitivities ({reason}); use --method exact"
            ) from None

    def _fixed(self, point: Floats) -> Effects:
        base = self._terms.points[0]
        differing = np.flatnonzero(point != base).tolist()
        if self.method == "classical":
            slopes = self._slopes((base + point) / 2)
            return {(i,): slopes[i] * (point[i] - base[i]) for i in differing}
        return self._decompose(
            differing, 1, lambda kept: self._terms.growth(np.where(kept, point, base))
        )

    def _random(self) -> Effects:
        points = self._terms.points
        mean = points.mean(axis=0)
        count = points.shape[1]
        if self.method == "classical":
            changes = (points - mean) * self._slopes(mean)
            joint = changes.T @ changes / len(points)
            pairs = itertools.combinations(range(count), 2)
            return {(i,): joint[i, i] for i in range(count)} | {
                (i, j): 2 * joint[i, j] for i, j in pairs
            }

        def variance(kept: Any) -> float:
            return float(
                np.var([self._terms.growth(np.where(kept, point, mean)) for point in points])
            )

        return self._decompose(list(range(count)), len(points), variance)

    def _decompose(self, terms: list[int], cost: int, response: Callable[[Any], float]) -> Effects:
        """Functional ANOVA (Hernandez and others 2023): a set's effect is the response to it, less
        the effects of all its subsets."""
        work = list(
            itertools.accumulate(
                cost * math.comb(len(terms), k) for k in range(min(len(terms), 30) + 1)
            )
        )
        order = self._options.get("order") or max(sum(w <= _MOST_EIGENVALUES for w in work) - 1, 1)
        order = min(order, len(work) - 1)
        if work[order] > 100 * _MOST_EIGENVALUES:
            raise InputError("order", f"it needs {work[order]:,} eigenvalues", "Use a lower order.")
        subsets = [key for k in range(order + 1) for key in itertools.combinations(terms, k)]
        everything = np.arange(len(self._terms.names))
        effects = {key: response(np.isin(everything, key)) for key in subsets}
        containing: dict[int, list[tuple[int, ...]]] = {term: [] for term in terms}
        for key in subsets:
            for term in key:
                containing[term].append(key)
        for term, keys in containing.items():
            for key in keys:
                effects[key] -= effects[tuple(other for other in key if other != term)]
        del effects[()]
        return effects

    def _tables(self) -> dict[str, Table]:
        rows: Table = [["effect", "terms", "contribution"]]
        for effect in self.effects or ():
            rows += [
                [effect.name, " & ".join(c.terms), c.contribution] for c in effect.contributions
            ]
            rows.append([effect.name, "(residual)", effect.residual])
        return {"contributions": rows}
