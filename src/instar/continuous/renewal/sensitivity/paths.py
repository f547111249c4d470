"""The weights of the rates along one path: the adjoint of its course.

The path's worth is the sum of its flows, each times the discounted value of an entrant where it
leads. A flow counts directly. A loss at one age takes away all the worth that comes later. Growth
counts by what a change in the trait does to that worth, which `trait_values` works out.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from instar.arrays import Floats
from instar.continuous.renewal.networks.network import Gradient, Path
from instar.continuous.renewal.sensitivity.panels import Panels
from instar.continuous.renewal.sensitivity.trait_values import TraitValues
from instar.continuous.renewal.sensitivity.weighted_rates import WeightedRates
from instar.expressions.trees import Expr
from instar.lifecycle.validity import limits_of


class PathWeights:
    def __init__(self, path: Path, entries: float, gradient: Gradient) -> None:
        self._path = path
        self._discount = gradient.discount
        self._panels = Panels(path.way)
        self._values = [entries * gradient.values(one.route)[one.target] for one in path.schedules]
        """Of a unit of flow along each route."""
        self._flow_weights = [
            value * schedule.quadrature.weights(self._discount)
            for value, schedule in zip(self._values, path.schedules, strict=True)
        ]
        self._worth = self._panels.empty()
        for weights, schedule in zip(self._flow_weights, path.schedules, strict=True):
            self._worth += self._panels.placed(schedule.quadrature.ages, weights * schedule.rates)
        self._loss_weights = -self._panels.integrals_of_later(self._worth)

    def of_flows_and_loss(self) -> Iterator[WeightedRates]:
        way = self._path.way
        lived: list[tuple[Expr, Floats]] = [(way.life.loss, self._panels.lived(self._loss_weights))]
        ended: list[tuple[Expr, Floats]] = []
        for weights, schedule in zip(self._flow_weights, self._path.schedules, strict=True):
            (ended if schedule.route.at_end else lived).append((schedule.route.rate, weights))
        yield WeightedRates(lived, way.known_at(way.lived.states), limits_of(way.life))
        yield WeightedRates(ended, way.known_at(way.ended.states))

    def of_growth(self) -> WeightedRates | None:
        """None if the worth may have no derivative by growth."""
        way = self._path.way
        panels = self._panels
        values = TraitValues(way, self._values, self._discount)
        direct = []
        for trait in values.traits:
            by_loss = values.slope(way.life.loss, trait, way.lived.states)
            found = panels.placed(way.lived.ages, by_loss * panels.lived(self._loss_weights))
            for weights, schedule in zip(self._flow_weights, self._path.schedules, strict=True):
                ages, states, _ = schedule.quadrature
                found += panels.placed(
                    ages, weights * values.slope(schedule.route.rate, trait, states)
                )
            direct.append(found)
        weights = values.growth_weights(panels, np.stack(direct, axis=-1), self._worth)
        if weights is None:
            return None
        terms = [
            (trait.growth, panels.lived(weights[..., k])) for k, trait in enumerate(values.traits)
        ]
        return WeightedRates(terms, way.known_at(way.lived.states))
