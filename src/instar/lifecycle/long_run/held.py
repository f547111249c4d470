"""A rare population with its environment held still."""

from __future__ import annotations

import numpy as np

from instar.errors import Undefined
from instar.evaluation.evaluate import Program, check_distributions
from instar.expressions.trees import TIME, ZERO, Expr, leaf, number, substitute
from instar.lifecycle.fates import Life
from instar.lifecycle.interpret import life_cycle, reinterpreted
from instar.lifecycle.long_run import rarity, steady
from instar.lifecycle.long_run.categories import in_average_year
from instar.lifecycle.long_run.reach import with_releases, without_immigration
from instar.lifecycle.long_run.time_scales import has_weather
from instar.lifecycle.validity import check_constant_rates
from instar.model.model import Model


class Rare:
    """In continuous time. Its `lives` have rates that depend only on parameters and own traits."""

    def __init__(self, model: Model, at: float | None = None) -> None:
        check_distributions(model)
        check_constant_rates(model)
        self._rarity = rarity.rare_in_average_year(model)
        self._at = at
        self.notices = rarity.assumptions(model, at)

    def lives(self) -> dict[str, Life]:
        if not self._rarity.is_linear:
            raise Undefined(rarity.PROPORTIONS)
        model, at = self._rarity.model, self._at
        lives, known = life_cycle(model).lives, steady.across_traits(model)
        rates = steady.held(model, [rate for life in lives.values() for rate in life.rates()], at)
        time = steady.time_of(rates, known, at)
        rarity.require_limit(rates, Program(rates, known)({TIME: np.float64(time)}))

        def fixed(root: Expr) -> Expr:
            return substitute(steady.held(model, [root], at)[0], {TIME: number(time)})

        return {name: life.rewritten(fixed) for name, life in lives.items()}


def held_still(model: Model, at: float | None) -> Model:
    """The rare population as a model in which nothing changes but its own proportions."""
    rare = without_immigration(rarity.rare_in_average_year(model).model)
    time = number(steady.held_values(rare, at)[TIME])

    def fixed(root: Expr) -> Expr:
        return substitute(steady.held(rare, [root], at, keeps_past=True)[0], {TIME: time})

    still = {n: leaf("variable", n) if rare.time == "discrete" else ZERO for n in rare.variables}
    return reinterpreted(rare, life_cycle(rare).rewritten(fixed)._replace(variables=still))


def in_average_seasons(model: Model, averages_records: bool = False) -> Model:
    """The rare population with its random inputs held still, while time and variables run on."""
    rare = with_releases(without_immigration(in_average_year(rarity.rarity(model).model)))
    if not (has_weather(rare) or averages_records):
        return rare
    at = None if averages_records else 0
    cycle = life_cycle(rare).rewritten(lambda root: steady.steady(rare, [root], at, True)[0])
    return reinterpreted(rare, cycle)
