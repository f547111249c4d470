"""`analyze --invader`: a rare competitor, predator or disease at the residents' equilibrium."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from instar.analysis.result import Result, Table, quantity
from instar.analysis.stability.shared import elements, held_notices, none_found, slopes
from instar.arrays import Floats, Mask
from instar.backends import dynamics_of
from instar.errors import InputError, Notice, Undefined, listing, suggest
from instar.model.model import Model
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.jacobians import perron
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState, parameter_value
from instar.records import Record


def chosen_units(system: Dynamics, names: str | Sequence[str], place: str) -> Mask:
    listed = [name.strip() for name in names.split(",")] if isinstance(names, str) else list(names)
    for name in (name for name in listed or [""] if name not in system.names):
        raise InputError(
            place,
            f"there is no stage or variable {name!r}",
            suggest(str(name), system.names, "names"),
        )
    return np.isin(system.names, listed)


class Invasion(Result):
    """The growth of the invader while it is too rare to affect anyone."""

    _command = "analyze"

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        system = dynamics_of(model, options.get("at"), options["mesh"])
        self._named = chosen_units(system, options["invader"], "invader")
        if not (found := Community(system, self._named).equilibria()):
            raise none_found()
        resident = min(
            found,
            key=lambda state: (
                -len(state.names),
                state.inner_growth > 1e-9,
                np.abs(system.totals(state.state) - system.initial).sum(),
            ),
        )
        if rivals := sum(
            len(s.names) == len(resident.names) and s.inner_growth <= 1e-9
            for s in found
            if s is not resident
        ):
            self._notices.append(
                Notice(
                    "several_residents",
                    f"The residents have {rivals + 1} or more equilibria. The one nearest their "
                    "initial state is invaded.",
                )
            )
        joined = Community(system).closure(resident.present | self._named)
        lags = np.arange(len(joined)) >= len(model.stages) + len(model.variables)
        self._units = self._named | (joined & ~resident.present & lags)
        self._best, self._previous = resident.refined(options.get("rtol", 1e-6))
        self._notices += held_notices(model, options.get("at"))
        for core, _ in Community(system).populations(resident.present):
            if (core & self._named).any() and (
                missed := [
                    n for n, own in zip(system.names, core & ~self._units, strict=True) if own
                ]
            ):
                raise InputError(
                    "invader", f"its life cycle also has {listing(missed)}", "Name all its stages."
                )
        if not resident.names:
            self._notices.append(
                Notice(
                    "no_resident",
                    "The residents have no equilibrium but extinction, which is what is invaded.",
                )
            )
        if self._best.inner_growth > 1e-9:
            self._notices.append(
                Notice(
                    "unstable_resident",
                    "The residents' equilibrium is unstable, so they will not be found at it. "
                    "Growth among cycling residents differs: use simulate.",
                )
            )

    def _root(self, state: SteadyState) -> float:
        roots = state.rare_roots(self._units)
        return float(roots[perron(roots)].real)

    def _rate(self, state: SteadyState) -> float:
        return float(state.system.growth(np.array(self._root(state))))

    @quantity
    def lambda_(self) -> float:
        return math.exp(self._rate(self._best) * self._model.step)

    @quantity
    def r(self) -> float:
        return self._rate(self._best)

    @quantity
    def R0(self) -> float:
        """Every entry into the invader's stages from outside them counts as a birth."""
        return self._offspring(self._best)

    def _offspring(self, state: SteadyState) -> float:
        stages = [name for name, own in zip(self._model.stages, self._named, strict=False) if own]
        if len(stages) < self._named.sum():
            raise Undefined("a variable's births are not given apart from its deaths")
        living = state.rare_jacobian(self._units, state.system.without_births(stages))
        if state.system.growth(np.linalg.eigvals(living)).max() > -1e-10:
            raise Undefined("some invaders never die")
        roots = np.linalg.eigvals(
            np.linalg.solve(-living, state.rare_jacobian(self._units) - living)
        )
        return max(float(roots[perron(roots)].real), 0.0)

    @quantity
    def invades(self) -> bool:
        rate = self._rate(self._best)
        if abs(rate) <= abs(rate - self._rate(self._previous)) + 1e-9:
            raise Undefined("its growth is zero, to within the error")
        return rate > 0

    @quantity
    def stable_distribution(self) -> dict[str, float]:
        system = self._best.system
        roots, shapes = np.linalg.eig(self._best.rare_jacobian(self._units))
        totals: Floats = (
            shapes[:, perron(roots)].real @ system.members[self._units[system.unit_of]]
        )[self._named]
        return dict(
            zip(
                np.array(system.names)[self._named].tolist(),
                (totals / totals.sum()).tolist(),
                strict=True,
            )
        )

    @quantity
    def resident(self) -> dict[str, float]:
        """The equilibrium that is invaded."""
        return self._best.values

    @quantity
    def parameters(self) -> dict[str, Record | None]:
        """Of lambda in discrete time and of r in continuous time, with the residents responding."""
        return {
            key: self._attempt(f"parameters.{key}", functools.partial(self._slope, key))
            for key in elements(self._model)[:100]
        }

    def _slope(self, key: str) -> Record:
        slope = float(slopes(self._model, lambda change: self._root(self._best.moved(change)), key))
        size = self._root(self._best) + (self._model.time == "discrete")
        return Record(
            sensitivity=slope,
            elasticity=slope * parameter_value(self._model, key) / size if size else None,
        )

    def _errors(self) -> dict[str, Any]:
        measures = {"r": self._rate} | ({} if self.R0 is None else {"R0": self._offspring})
        return {
            key: abs(f(self._best) - f(self._previous)) + 1e-8 * abs(f(self._best))
            for key, f in measures.items()
        }

    def _tables(self) -> dict[str, Table]:
        return {
            "Invasion": [
                ["quantity", "value"],
                ["lambda", self.lambda_],
                ["r", self.r],
                ["R0", self.R0],
            ]
        }
