"""The result of `bifurcate`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instar.analysis.result import Result, Table, quantity
from instar.analysis.simulation.simulate import simulate
from instar.analysis.stability.shared import held_notices, none_found
from instar.backends import census_step, dynamics_of, rough_rtol
from instar.errors import InstarError, Notice, Undefined
from instar.model.model import Model
from instar.numerics.continuation.branches import Branch, Special, diagram
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.lyapunov import lyapunov
from instar.numerics.continuation.steady_state import SteadyState
from instar.progress import progress
from instar.records import Record

_SLICES = 9
"""The values of a second parameter at which the first is followed."""
_POINTS_PER_SLICE = 25
_ATTRACTORS = 13
"""The values of the parameter at which a run is made."""
_CHEAP_ATTRACTORS = 41
"""The same in discrete time with few classes, where runs cost little."""
_FEW_CLASSES = 20
_LEAST_STEPS = 1000
_BRANCH_RTOL = 1e-3
"""A branch is followed on one mesh, and a warning says if that is worse than this."""


def _is_stable(state: SteadyState) -> bool | None:
    try:
        return state.growth < 0 if abs(state.growth) > 1e-9 else None
    except Undefined:
        return None


class _Diagram(NamedTuple):
    system: Dynamics
    branches: list[Branch]
    specials: list[Special]


class Bifurcation(Result):
    """How the equilibria change with a parameter."""

    _command = "bifurcate"
    _before_pickling = ("points", "branches", "error")

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        (self._key, self._bounds), *self._second = options["vary"].items()
        if not self._diagram.branches:
            raise none_found()
        self._present = [point.state.names for point in self._diagram.specials]
        self._notices += held_notices(model, options.get("at"))
        self._notices += self._doubts()

    def _doubts(self) -> Iterator[Notice]:
        for point in self._diagram.specials:
            if not point.error <= 1e-4 * (abs(point.value) + 1e-2 * np.ptp(self._bounds)):
                yield Notice(
                    "accuracy",
                    f"The {point.kind} at {point.value:.6g} moves by {point.error:.1g} when the "
                    "mesh is refined.",
                )
        for branch in self._diagram.branches:
            if (error := branch.mesh_error()) > _BRANCH_RTOL:
                yield Notice(
                    "accuracy",
                    f"Values along a branch move by {error:.2%} when the mesh is refined. "
                    "equilibrium gives closer ones.",
                )
            if branch.is_cut:
                yield Notice(
                    "branch_cut",
                    f"A branch could be followed only from {self._key} = "
                    f"{branch.points[0].value:.6g} to {branch.points[-1].value:.6g}.",
                )

    @cached_property
    def _diagram(self) -> _Diagram:
        return self._follow(self._model, self._options["points"])

    def _follow(self, model: Model, count: int) -> _Diagram:
        middle = model.with_parameters({self._key: sum(self._bounds) / 2})
        system = dynamics_of(middle, self._options.get("at"), self._options["mesh"])
        with np.errstate(all="ignore"):
            return _Diagram(system, *diagram(system, self._key, self._bounds, count))

    @quantity
    def parameter(self) -> str:
        return str(self._key)

    @quantity
    def points(self) -> list[Record]:
        """Each has its `kind`, `value`, `period` at onset, the equilibrium's `values`, any
        `invader`, and whether it `changes_stability`."""
        return [_record(point) for point in self._diagram.specials]

    @quantity
    def branches(self) -> list[Record]:
        """Each has who is `present`, and along it the parameter's `value`, `values` and
        `stable`."""
        return [
            Record(
                present=branch.states[0].names,
                value=[point.value for point in branch.points],
                values={
                    name: [state.values[name] for state in branch.states]
                    for name in branch.states[0].values
                },
                stable=[_is_stable(state) for state in branch.states],
            )
            for branch in self._diagram.branches
        ]

    @quantity
    def attractor(self) -> list[Record]:
        """Where no equilibrium is stable: the `min`, `max` and `period` by series late in a run,
        and in discrete time the largest `lyapunov` exponent, per time unit."""
        if self._options.get("at") is not None or self._model.inputs:
            raise Undefined("a run would not have the environment that was held fixed")
        is_cheap = census_step(self._model) and len(self._diagram.system.even) < _FEW_CLASSES
        low, high = self._bounds
        values = np.linspace(low, high, _CHEAP_ATTRACTORS if is_cheap else _ATTRACTORS)
        found = []
        with progress("Finding attractors", len(values)) as advance:
            for k, value in enumerate(values.tolist()):
                near = list(self._states_near(value))
                cycling = [state for state in near if state.inner_growth > 0]
                if cycling and not any(map(_is_stable, near)):
                    fullest = max(cycling, key=lambda state: len(state.names))
                    try:
                        found.append(self._attractor(value, fullest))
                    except InstarError as error:
                        message = f"At {self._key} = {value:g}: {error}"
                        self._notices.append(Notice("no_attractor", message))
                advance(k)
        return found

    def _states_near(self, value: float) -> Iterator[SteadyState]:
        """The nearest equilibrium on each branch that spans this value of the parameter."""
        for branch in self._diagram.branches:
            along = np.array([point.value for point in branch.points])
            if along.min() <= value <= along.max():
                yield branch.states[np.abs(along - value).argmin()]

    def _attractor(self, value: float, state: SteadyState) -> Record:
        model = self._model.with_parameters({self._key: value})
        system = state.system
        # Long enough to leave the equilibrium, and then to go round many times.
        period = 2 * math.pi / (system.frequency(state.inner_roots[0]) or state.inner_growth)
        until = min(max(40 * period, 20 / state.inner_growth), 300 * period)
        if step := census_step(model):
            until = max(math.ceil(until / step), _LEAST_STEPS) * step
        cycles: Mapping[str, Record | None] = (
            simulate(model, until, rtol=rough_rtol(model)).cycles or {}
        )
        found = Record(value=value)
        for key in ("min", "max", "period", "settled"):
            found[key] = {name: cycle[key] for name, cycle in cycles.items() if cycle}
        if step:
            found["lyapunov"] = lyapunov(system.moved(model), state.state, round(until / step))
        return found

    @quantity
    def boundaries(self) -> list[Record]:
        """With a second parameter: the points again, at several values of it, given as `second`."""
        if not self._second:
            raise Undefined("only one parameter is varied")
        key, bounds = self._second[0]
        found = []
        with progress("Tracing boundaries", _SLICES) as advance:
            for k, value in enumerate(np.linspace(bounds[0], bounds[1], _SLICES).tolist()):
                specials = self._follow(
                    self._model.with_parameters({key: value}), _POINTS_PER_SLICE
                ).specials
                found += [Record(second=value, **_record(point)) for point in specials]
                advance(k)
        return found

    def _errors(self) -> dict[str, Any]:
        return {"points": [point.error for point in self._diagram.specials]}

    def _details(self) -> Record:
        return Record(present=self._present)

    def _tables(self) -> dict[str, Table]:
        branches = self.branches or []
        rows = [
            [k, *row]
            for k, b in enumerate(branches, 1)
            for row in zip(b.value, b.stable, *b["values"].values(), strict=True)
        ]
        points = [[p.kind, p.value, p.period, p.changes_stability] for p in self.points or ()]
        return {
            "Branches": [["branch", self._key, "stable", *branches[0]["values"]], *rows],
            "Points": [["kind", self._key, "period", "changes stability"], *points],
        }


def _record(point: Special) -> Record:
    return Record(
        kind=point.kind,
        value=float(point.value),
        period=point.period,
        changes_stability=point.changes_stability,
        invader=point.invader or None,
        values=point.state.values,
    )
