"""Growth under repeating actions, where stages have no traits and rates do not change.

Between actions n' = M n. So one period is the product of exp(M t) and the actions' own matrices,
and growth is its Perron root.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from instar.arrays import Floats
from instar.errors import Notice, Undefined
from instar.evaluation.evaluate import evaluate, parameter_values
from instar.expressions.trees import Expr, find
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.fates import Action
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run.actions.effect import Effect
from instar.lifecycle.long_run.actions.period import Period
from instar.lifecycle.long_run.rarity import individual_rates, require_limit
from instar.lifecycle.validity import check_constant_rates
from instar.model.entries import Entries
from instar.model.model import Model
from instar.numerics.linear.spectrum import NO_LOOP, Spectrum
from instar.records import Record

NO_MATRICES = "a cycle in continuous time has no steps, and so no matrices"


def has_constant_matrices(rare: Model, period: Period) -> bool:
    cycle = life_cycle(rare)
    if any(life.traits for life in cycle.lives.values()):
        return False
    rates = [rate for life in cycle.lives.values() for rate in individual_rates(life)]
    for due in {instant.actions for instant in period.instants}:
        rates += Effect(list(rare.stages), [cycle.actions[position] for position in due]).roots
    return not find(rates, *CHANGING)


class PulsedProduct:
    """For a rare population that `has_constant_matrices`."""

    is_for_any_start = True
    error = None
    """No time step is chosen, so there is no error to estimate."""

    def __init__(self, rare: Model, period: Period) -> None:
        check_constant_rates(rare)
        self._rare = rare
        self._known = parameter_values(rare)
        self._position = {name: k for k, name in enumerate(rare.stages)}
        self._length = period.length
        self.notices: list[Notice] = []
        self._product: Floats = np.eye(len(rare.stages))
        self._log_scale = 0.0
        rates = self._rates()
        actions = life_cycle(rare).actions
        time = period.origin
        for instant in period.instants:
            self._flow(rates, instant.time - time)
            self._multiply(self._pulse([actions[position] for position in instant.actions]))
            time = instant.time
        self._flow(rates, period.origin + period.length - time)
        self._spectrum = Spectrum(Entries.from_dense(self._product))

    def _value(self, rate: Expr) -> float:
        value = evaluate(rate, self._known)
        require_limit([rate], [value])
        return float(value)

    def _rates(self) -> Floats:
        found = np.zeros_like(self._product)
        for column, life in enumerate(life_cycle(self._rare).lives.values()):
            found[column, column] -= self._value(life.loss)
            for route in life.routes:
                found[self._position[route.target], column] += self._value(route.rate)
        return found

    def _pulse(self, actions: Sequence[Action]) -> Floats:
        effect = Effect(list(self._position), actions)
        found = np.diag([self._value(share) for share in effect.kept.values()])
        for parent, born in effect.births:
            found[self._position[born.target], self._position[parent]] += self._value(born.amount)
        return found

    def _flow(self, rates: Floats, length: float) -> None:
        from scipy.linalg import expm

        if length <= 0:
            return
        fastest = float(np.linalg.eigvals(rates).real.max())
        self._log_scale += fastest * length
        self._multiply(np.maximum(expm((rates - fastest * np.eye(len(rates))) * length), 0))

    def _multiply(self, matrix: Floats) -> None:
        product = matrix @ self._product
        largest = float(product.max()) or 1.0
        self._product = product / largest
        self._log_scale += math.log(largest)

    def growth_rate(self) -> float:
        """Per time unit."""
        if self._spectrum.root == 0:
            raise Undefined(NO_LOOP)
        return (math.log(self._spectrum.root) + self._log_scale) / self._length

    def stable_distribution(self) -> dict[str, float]:
        """At the start of a period."""
        return dict(zip(self._position, self._spectrum.right.tolist(), strict=True))

    def classes(self) -> list[str]:
        raise Undefined(NO_MATRICES)

    def phases(self, cycle_growth: float) -> list[Record]:
        raise Undefined(NO_MATRICES)
