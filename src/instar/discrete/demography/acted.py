"""Growth over a period of steps, some of which end with actions."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.discrete.demography.periodic import PeriodicProduct, with_variables_in_season
from instar.discrete.kernels.mesh_choice import MeshChoice, steady_rates
from instar.discrete.projection.matrix import SteadyRates
from instar.discrete.projection.transitions import transitions_of
from instar.errors import Notice, Unsettled
from instar.expressions.trees import find
from instar.lifecycle.actions import Instant
from instar.lifecycle.interpret import all_roots, has_state, life_cycle
from instar.lifecycle.long_run.actions.effect import BY_PROPORTIONS, Effect
from instar.lifecycle.long_run.actions.folding import with_variables_set
from instar.lifecycle.long_run.actions.period import Period, period_of
from instar.lifecycle.long_run.rarity import PROPORTIONS, rarity
from instar.lifecycle.long_run.time_scales import lead_for
from instar.model.model import Model

_FINEST_LEVEL = 3


def product_with_actions(rare: Model, period: Period, rtol: float, mesh: Any) -> PeriodicProduct:
    """A mesh is refined until the growth in a step has this accuracy."""
    if not rarity(rare).is_linear:
        raise Unsettled(PROPORTIONS)
    rare = with_variables_in_season(with_variables_set(rare), period.length)
    found = _product(rare, period, mesh, level=0)
    if mesh or not has_state(rare):
        return found
    choice = MeshChoice(transitions_of(rare))
    for level in range(1, _FINEST_LEVEL + 1):
        coarse, found = found, _product(rare, period, None, level)
        error = found.error = abs(found.growth_rate() - coarse.growth_rate())
        if error * rare.step <= rtol:
            return found
        if not choice.is_affordable(level + 1):
            break
    message = f"The finest mesh reaches a relative error of {error * rare.step:.1g}, not {rtol:g}."
    found.notices.append(Notice("accuracy", message))
    return found


def _product(rare: Model, period: Period, mesh: Any, level: int) -> PeriodicProduct:
    lead = lead_for(rare, period.length)
    steps = round(period.length / rare.step)
    is_steady = not find(all_roots(rare), "time", "input")

    @functools.cache
    def held_at(time: float) -> SteadyRates:
        return steady_rates(rare, time + lead, mesh, level)

    def rates_at(time: float) -> SteadyRates:
        return held_at(0.0 if is_steady else time)

    # Some actions may have become a part of the step.
    acting = rates_at(period.origin).model
    due = period_of(acting, [period.length], 0.0).instants if life_cycle(acting).actions else []
    by_census = {round(instant.time / rare.step) % steps: instant for instant in due}

    def matrix_at(time: float) -> Any:
        matrix = rates_at(time).projection.matrix
        instant = by_census.get((round(time / rare.step) + 1) % steps)
        return ActedMatrix(matrix, rates_at(time + rare.step), instant) if instant else matrix

    return PeriodicProduct(rare, period.length, period.origin, rates_at, matrix_at)


class ActedMatrix:
    """H A, where A is the step's `matrix`. H keeps a share of each class, and adds births: a
    diagonal, and a matrix of low rank. `rates` are those of the census at which it acts."""

    def __init__(self, matrix: Any, rates: SteadyRates, instant: Instant) -> None:
        actions = life_cycle(rates.model).actions
        layout, transitions = rates.layout, rates.transitions
        effect = Effect(layout.names, [actions[position] for position in instant.actions])
        if not effect.is_linear:
            raise Unsettled(BY_PROPORTIONS)
        self._matrix = matrix
        shares = rates.evaluate(list(effect.kept.values()), None)
        self._kept = np.concatenate(list(map(transitions.spread, layout.names, shares)))
        self._per_head = np.zeros((len(effect.births), layout.size))
        self._newborns = np.zeros((layout.size, len(effect.births)))
        for k, (parent, born) in enumerate(effect.births):
            (self._per_head[k, layout.span(parent)],) = rates.evaluate([born.amount], None)
            self._newborns[:, k] = transitions.entrants(born, rates.evaluate)

    def __matmul__(self, vector: Floats) -> Floats:
        before = self._matrix @ vector
        return np.asarray(self._kept * before + self._newborns @ (self._per_head @ before))

    def left(self, vector: Floats) -> Floats:
        worth = self._kept * vector + (vector @ self._newborns) @ self._per_head
        return np.asarray(self._matrix.left(worth))

    def dense(self) -> Floats:
        before = self._matrix.dense()
        return np.asarray(self._kept[:, None] * before + self._newborns @ (self._per_head @ before))
