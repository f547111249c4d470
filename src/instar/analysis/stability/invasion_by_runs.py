"""`analyze --invader` among residents that never settle."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.long_run.growth import fastest, withholding
from instar.analysis.long_run.runs import LongRuns
from instar.analysis.long_run.slopes import require_affordable, slope_by
from instar.analysis.result import Result, quantity
from instar.analysis.stability.invasion import Invasion, chosen_names
from instar.analysis.stability.invasion_with_actions import InvasionWithActions
from instar.analysis.stability.rare_among import SEED, has_varying_environment, may_follow_course
from instar.backends import is_discrete
from instar.errors import InputError, Notice, Undefined, listing
from instar.expressions.trees import ONE
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run import reach, time_scales, trends
from instar.lifecycle.long_run.actions.period import ended_notices, lasting
from instar.lifecycle.long_run.rarity import guard_notices, rarity
from instar.model.model import Model, rebuilt
from instar.numerics.log_growth import LogGrowth, Measured
from instar.records import Record

_CLEAR = 2.0
"""Growth is told from 0 beyond this many errors."""
_ONLY_AT_EQUILIBRIUM = "it is worked out only among steady residents; see --average-year"


def invasion_of(model: Model, options: Mapping[str, Any]) -> Invasion:
    """At the residents' equilibrium if they reach one, and otherwise along their course."""
    if life_cycle(lasting(model)).actions:
        return InvasionWithActions(model, options)
    if not may_follow_course(model, options):
        return Invasion(model, options)
    if has_varying_environment(model):
        return InvasionByRuns(model, options, "the environment varies")
    steady = Invasion(model, options)
    if reason := steady._why_not_steady():
        return InvasionByRuns(model, options, reason, steady._resident.names)
    return steady


class InvasionByRuns(Invasion):
    """The residents run from the model's start, with a founder for any `present` that lack one."""

    def __init__(
        self, model: Model, options: Mapping[str, Any], reason: str, present: Sequence[str] = ()
    ) -> None:
        Result.__init__(self, [model], options)
        self._names = chosen_names(model, options["invader"], "invader")
        self._present = present
        if time_scales.has_weather(model):
            self._seed = options.get("seed", SEED)
        message = f"Growth is averaged along the residents' own course, since {reason}."
        self._notices.append(Notice("long_run", message))
        self._require_whole_invader()
        self._notices += guard_notices(model, self._names)
        self._notices += trends.notices(model)
        self._notices += ended_notices(model)

    @cached_property
    def _runs(self) -> LongRuns:
        model, names = self._model, self._names
        if not set(names) & set(model.stages):  # its initial value may well be 0
            seeded = {
                n: vars(own) | ({"initial": ONE} if n in names else {})
                for n, own in model.variables.items()
            }
            model = rebuilt(model, variables=seeded)
        residents = [name for name in model.stages if name not in names]
        model = reach.founded(rarity(model, names).model, names)
        is_supplied = any(life_cycle(model).lives[name].immigrants for name in residents)
        if not is_supplied:
            model = reach.founded(model, residents)
        reached = reach.reached_from(reach.arrows_of(model), reach.started(model))
        model = reach.founded(model, set(self._present) - reached, always=True)
        pace = time_scales.lifetime(model)
        model = trends.after_trends(model)
        return LongRuns(model, [names], self._seed or SEED, pace, self._options["mesh"])

    def _require_whole_invader(self) -> None:
        """Hosts are no part of a disease's life cycle, though the infected may recover."""
        names = set(self._names)
        as_invaded = reach.arrows_of(rarity(self._model, names).model)
        for part in reach.parts_of(reach.arrows_of(self._model)):
            missed = [name for name in part if name not in names]
            are_hosts = any(names & as_invaded[name] for name in missed)
            if names & set(part) and missed and not are_hosts:
                cause = f"its life cycle also has {listing(missed)}"
                raise InputError("invader", cause, "Name all its stages.")

    @cached_property
    def _found(self) -> Measured:
        with withholding():
            return self._runs.settled([{}], self._growth)

    @staticmethod
    def _growth(found: Measured) -> LogGrowth:
        return fastest(found.growth.pick(0))[1]

    @quantity
    def r(self) -> float:
        return float(self._growth(self._found).rate)

    @property
    def _error_of_r(self) -> float:
        return float(np.hypot(self._growth(self._found).error, self._found.numerical_error))

    @quantity
    def R0(self) -> float:
        raise Undefined(_ONLY_AT_EQUILIBRIUM)

    @quantity
    def stable_distribution(self) -> dict[str, float]:
        raise Undefined(_ONLY_AT_EQUILIBRIUM)

    @quantity
    def invades(self) -> bool:
        if abs(self._needs("r")) <= _CLEAR * self._error_of_r + 1e-9:
            raise Undefined("its growth is zero, to within the error")
        return self._needs("r") > 0

    @quantity
    def resident(self) -> dict[str, float]:
        """The means along the course."""
        return {n: 0.0 if n in self._names else float(x[0]) for n, x in self._found.means.items()}

    def _parameter_keys(self) -> list[str]:
        return list(self._model.parameters)

    def _slope(self, key: str) -> Record:
        rate, runs = self._needs("r"), self._runs
        require_affordable(runs, self._found)
        found = slope_by(
            runs.model, key, lambda own: runs.measure(own, fewer=True).growth.pick(slice(None), 0)
        )
        size = self._needs("lambda_") if is_discrete(self._model) else rate
        factor = size * self._model.step if is_discrete(self._model) else 1
        return Record(
            sensitivity=found.sensitivity * factor,
            elasticity=found.elasticity * factor / size if size else None,
            error=found.error * factor,
        )

    def _errors(self) -> dict[str, Any]:
        return {} if self.r is None else {"r": self._error_of_r}
