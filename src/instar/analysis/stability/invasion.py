"""`analyze --invader`: a rare competitor, predator or disease at the residents' equilibrium."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.command import Names, split_names
from instar.analysis.growth.proportions import UNSETTLED, start_notices
from instar.analysis.levels.tables import summed
from instar.analysis.result import Result, Table, quantity
from instar.analysis.stability.equilibrium import accuracy_notices
from instar.analysis.stability.rare_among import rare_among
from instar.analysis.stability.resident import resident_of
from instar.analysis.stability.settling_part import settling_part
from instar.analysis.stability.shared import (
    MOST_PARAMETERS,
    elements,
    held_notices,
    slopes,
)
from instar.arrays import Floats
from instar.backends import DEFAULT_RTOL, customary_root, dynamics_of
from instar.errors import InputError, Notice, Undefined, listing, suggest
from instar.lifecycle.groups.families import families_of
from instar.lifecycle.long_run.rarity import guard_notices, rarity
from instar.lifecycle.long_run.tallies import tallies
from instar.model.model import Model
from instar.numerics.continuation.branches.exact_roots import best_known
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.proportions import Growth, RareSystem
from instar.numerics.continuation.search.continua import EndOfRun, OnContinuum
from instar.numerics.continuation.search.sliding import SlidingState
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState, parameter_value
from instar.numerics.tolerances import NEUTRAL, NO_GROWTH, SLOW_CONVERGENCE
from instar.records import Record

"""Growth this near 0 is rounding error."""


def chosen_names(model: Model, names: Names, place: str) -> list[str]:
    families = families_of(model)
    listed = [member for name in split_names(names) for member in families.named(name)]
    known = [*model.stages, *model.variables, *families.collective]
    for name in listed or [""]:
        if name not in known:
            raise InputError(place, f"there is no stage or variable {name!r}", suggest(name, known))
    return list(dict.fromkeys(listed))


def _tally_notices(model: Model, names: list[str]) -> list[Notice]:
    named = [name for name in tallies(model) if name in names]
    message = f"Nothing leaves {listing(named)}, so with it r is never below 0."
    return [Notice("accumulates", message)] if 0 < len(named) < len(names) else []


class Invasion(Result):
    """The growth of the invader while it is too rare to affect anyone."""

    _command = "analyze"
    _before_pickling = ("lambda_", "r", "R0", "invades", "stable_distribution", "resident", "error")

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._rtol = options.get("rtol", DEFAULT_RTOL)
        self._names = chosen_names(model, options["invader"], "invader")
        self._settling_part, notices = settling_part(model, options, barred=self._names)
        self._notices += notices
        model, system = self._model, self._system
        self._named = np.isin(system.names, self._names)
        resident = self._resident
        joined = Community(system).closure(resident.present | self._named)
        is_lag = np.arange(len(joined)) >= len(model.stages) + len(model.variables)
        self._units = self._named | (joined & ~resident.present & is_lag)
        self._notices += held_notices(model, options.get("at"))
        self._notices += self._accuracy_notices()
        self._notices += _tally_notices(model, self._names)
        self._notices += guard_notices(model, self._names)
        self._require_whole_life_cycle(system, resident)
        if not resident.names:
            message = "The residents have no equilibrium but extinction, which is what is invaded."
            self._notices.append(Notice("no_resident", message))
        if self._is_resident_unstable:
            message = (
                "The residents' equilibrium is unstable, so they will not be found at it. "
                "Growth along their own course differs."
            )
            self._notices.append(Notice("unstable_resident", message))
        self._notices += self._start_notices()

    def _start_notices(self) -> Iterable[Notice]:
        if self._rare.is_linear:
            return ()
        growth = self._rare.system.growth
        rates = [own and float(growth(np.array(own.root))) for own in self._outcomes]
        return start_notices(rates) if rates[0] is not None else ()

    def _accuracy_notices(self) -> list[Notice]:
        gap = self._best.gap_in_totals(self._previous)
        return accuracy_notices(self._best, self._previous, gap, self._rtol)

    @cached_property
    def _is_resident_unstable(self) -> bool:
        if isinstance(self._best, OnContinuum | SlidingState):
            return self._best.inner_growth > NEUTRAL
        return best_known(self._best).inner_growth > NO_GROWTH

    def _why_not_steady(self) -> str:
        """If there is reason to follow the residents' course instead."""
        if self._is_resident_unstable:
            return "their equilibrium is unstable"
        if not self._rare.is_linear and self._outcomes[0] is None:
            return UNSETTLED
        return ""

    @cached_property
    def _system(self) -> Dynamics:
        return dynamics_of(self._model, self._options.get("at"), self._options["mesh"])

    @cached_property
    def _best(self) -> SteadyState:
        return self._resident.refined(self._rtol)[0]

    @cached_property
    def _previous(self) -> SteadyState:
        """On the mesh before that of `_best`, to judge its error."""
        return self._resident.refined(self._rtol)[1]

    @cached_property
    def _resident(self) -> SteadyState:
        resident, notices = resident_of(self._system, self._named, self._options.get("at"))
        self._notices += [notice for notice in notices if notice not in self._notices]
        return resident

    def _require_whole_life_cycle(self, system: Dynamics, resident: SteadyState) -> None:
        for core, _ in Community(system).populations(resident.present):
            missed = np.array(system.names)[core & ~self._units]
            if (core & self._named).any() and len(missed):
                cause = f"its life cycle also has {listing(missed)}"
                raise InputError("invader", cause, "Name all its stages.")

    def _rare_at(self, state: SteadyState) -> RareSystem:
        model, is_linear, *_ = rarity(state.system.model, self._names)
        return rare_among(state, model, self._names, is_linear)

    @cached_property
    def _rare(self) -> RareSystem:
        return self._rare_at(self._best)

    @cached_property
    def _outcomes(self) -> list[Growth | None]:
        return [self._rare.linear_growth()] if self._rare.is_linear else self._rare.outcomes()

    def _solved(self, state: SteadyState) -> tuple[RareSystem, Growth]:
        """Among residents like the best ones."""
        growth = self._outcomes[0]
        if growth is None:
            raise Undefined(UNSETTLED)
        if state is self._best:
            return self._rare, growth
        rare = self._rare_at(state)
        if rare.is_linear:
            return rare, rare.linear_growth()
        is_alike = len(rare.even) == len(growth.shares)
        start = growth.shares if is_alike else rare.spread(self._rare.totals(growth.shares))
        if found := rare.polished(start) or rare.settled(start, []):
            return rare, found
        raise Undefined(UNSETTLED)

    def _root(self, state: SteadyState) -> float:
        return self._solved(state)[1].root

    def _rate(self, state: SteadyState) -> float:
        return float(state.system.growth(np.array(self._root(state))))

    @quantity
    def lambda_(self) -> float:
        return math.exp(self._needs("r") * self._model.step)

    @quantity
    def r(self) -> float:
        return self._estimate(self._rate)[0]

    def _estimate(self, measure: Callable[[SteadyState], float]) -> tuple[float, float]:
        """With its error."""
        best, previous = self._best, self._previous
        value = measure(best)
        error = abs(value - measure(previous))
        if best.gap_in_totals(previous) > self._rtol:
            error *= SLOW_CONVERGENCE
        if isinstance(best, SlidingState):
            value, from_ramps = best.at_no_width(measure)
            error += from_ramps
        elif isinstance(best, EndOfRun):
            error += best.error_in(measure)
        return value, error

    @quantity
    def R0(self) -> float:
        """Every entry into the invader's stages from outside them counts as a birth."""
        return self._estimate(self._offspring)[0]

    def _offspring(self, state: SteadyState) -> float:
        stages = [name for name, own in zip(self._model.stages, self._named, strict=False) if own]
        if len(stages) < self._named.sum():
            raise Undefined("a variable's births are not given apart from its deaths")
        rare, growth = self._solved(state)
        return rare.offspring(growth, stages)

    def _estimate_of_r(self) -> tuple[float, float]:
        return self._estimate(self._rate)

    @quantity
    def invades(self) -> bool:
        rate, error = self._estimate_of_r()
        if abs(rate) <= error + NO_GROWTH:
            raise Undefined("its growth is zero, to within the error")
        return rate > 0

    @quantity
    def stable_distribution(self) -> dict[str, float]:
        rare, growth = self._solved(self._best)
        totals = dict(zip(rare.system.names, rare.totals(growth.shares).tolist(), strict=True))
        return {name: share for name, share in totals.items() if name in self._names}

    @quantity
    def by_level(self) -> Record:
        """With groups: the `stable_distribution` over the levels of the invader's stages."""
        if not self._families.members:
            raise Undefined("no stage has levels")
        return Record(stable_distribution=self._needs("stable_distribution"))

    def _in_users_names(self, key: str, value: Any) -> Any:
        if key == "stable_distribution":
            return summed(self._families, value)
        return super()._in_users_names(key, value)

    @quantity
    def resident(self) -> dict[str, float]:
        """The equilibrium that is invaded."""
        return self._best.values

    @quantity
    def parameters(self) -> dict[str, Record | None]:
        """Of lambda in discrete time and of r in continuous time, with the residents responding."""
        return {
            key: self._attempt(f"parameters.{key}", functools.partial(self._slope, key))
            for key in self._parameter_keys()[:MOST_PARAMETERS]
        }

    def _parameter_keys(self) -> list[str]:
        return elements(self._model)

    @cached_property
    def _worth(self) -> Floats | None:
        rare, growth = self._solved(self._best)
        return rare.clear_worth(growth)

    def _root_after(self, change: dict[str, float]) -> float:
        """After a small change in the parameters. To first order it is the growth in the total
        reproductive value of invaders who are still in their old proportions."""
        state = self._best.moved(change)
        if self._worth is not None and (rare := self._rare_at(state)).is_linear:
            _, growth = self._solved(self._best)
            if math.isfinite(root := float(self._worth @ rare.change(growth.shares)[0])):
                return root
        return self._root(state)

    def _slope(self, key: str) -> Record:
        slope = float(slopes(self._model, self._root_after, key))
        size = customary_root(self._model, self._root(self._best)).real
        return Record(
            sensitivity=slope,
            elasticity=slope * parameter_value(self._model, key) / size if size else None,
        )

    def _errors(self) -> dict[str, Any]:
        if self._best.system.has_mesh and self._best is self._previous:
            return {}
        measures = {"r": self._rate, "R0": self._offspring}
        return {
            key: self._estimate(f)[1] + 1e-8 * abs(getattr(self, key))
            for key, f in measures.items()
            if getattr(self, key) is not None
        }

    def _details(self) -> Record:
        return Record(invader=self._families.shortened(self._names))

    def _tables(self) -> dict[str, Table]:
        return {
            "Invasion": [
                ["quantity", "value"],
                ["lambda", self.lambda_],
                ["r", self.r],
                ["R0", self.R0],
            ]
        }
