"""An invader among residents whose state repeats with the actions: its Floquet multiplier."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from instar import backends
from instar.analysis.result import quantity
from instar.analysis.stability.invasion import Invasion, chosen_names
from instar.analysis.stability.rare_among import has_varying_environment, may_follow_course
from instar.analysis.stability.ratios import depends_on_ratios
from instar.analysis.stability.shared import slopes
from instar.errors import InputError, Notice, Undefined
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run import reach
from instar.lifecycle.long_run.actions.period import lasting
from instar.model.model import Model
from instar.numerics.continuation.large.roots import perron_pair
from instar.numerics.continuation.steady_state import SteadyState, parameter_value
from instar.records import Record

_DIFFERENCING = 1e-7
"""The relative error of a multiplier that comes from finite differences."""
_ALL_LOST = 1e-9
"""A smaller multiplier cannot be told from 0."""


class InvasionWithActions(Invasion):
    """Its structure, and the residents' state, are those just after the earliest action."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        names = chosen_names(model, options["invader"], "invader")
        lives = life_cycle(model).lives
        supplied = [*reach.released(lasting(model)), *(n for n in lives if lives[n].immigrants)]
        if set(supplied) & set(names):
            cause = "releases or immigrants keep it from being rare between the actions"
            raise InputError("invader", cause, "Remove them, or use equilibrium.")
        if depends_on_ratios(lasting(model), names):
            cause = "with actions, its growth may not depend on its own proportions"
            raise InputError("invader", cause, "Use simulate.")
        follows_course = may_follow_course(model, options)
        if follows_course and has_varying_environment(model):
            raise _no_course("the environment varies")
        super().__init__(model, options)
        if follows_course and self._is_resident_unstable:
            raise _no_course("their repeating state is unstable")

    def _start_notices(self) -> Iterable[Notice]:
        return ()

    def _root(self, state: SteadyState) -> float:
        root = float(perron_pair(state.rare_jacobian(self._units))[0])
        if 1 + root < _ALL_LOST:
            raise Undefined("the actions leave none of it, or too few to measure")
        return root

    @quantity
    def R0(self) -> float:
        raise Undefined("it is not worked out over a period of actions")

    @quantity
    def stable_distribution(self) -> dict[str, float]:
        self._needs("r")
        system = self._best.system
        shares = np.zeros(len(system.even))
        _, vector, _ = perron_pair(self._best.rare_jacobian(self._units))
        shares[self._units[system.unit_of]] = np.abs(vector)
        totals = system.totals(shares)[self._named]
        names = system.names_among(self._named)
        return dict(zip(names, (totals / totals.sum()).tolist(), strict=True))

    def _slope(self, key: str) -> Record:
        def growth(change: dict[str, float]) -> float:
            rate = self._rate(self._best.moved(change))
            return math.exp(rate * self._model.step) if backends.is_discrete(self._model) else rate

        slope = float(slopes(self._model, growth, key))
        size = self._needs("lambda_" if backends.is_discrete(self._model) else "r")
        value = parameter_value(self._model, key)
        return Record(sensitivity=slope, elasticity=slope * value / size if size else None)

    def _estimate_of_r(self) -> tuple[float, float]:
        rate, error = self._estimate(self._rate)
        return rate, error + _DIFFERENCING / (self._best.system.step or 1)

    def _errors(self) -> dict[str, Any]:
        return {} if self.r is None else {"r": self._estimate_of_r()[1]}


def _no_course(reason: str) -> InputError:
    cause = f"with actions an invader is not followed along the residents' course, and {reason}"
    return InputError("actions", cause, "Hold them at their repeating state with --average-year.")
