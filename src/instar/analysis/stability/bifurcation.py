"""The result of `bifurcate`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from instar.analysis.result import Result, Table, quantity
from instar.analysis.simulation.simulate import simulate
from instar.analysis.stability.shared import held_notices, none_found
from instar.backends import dynamics_of
from instar.errors import InstarError, Notice, Undefined
from instar.model.model import Model
from instar.numerics.continuation.branches import Branch, Special, diagram
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.lyapunov import lyapunov
from instar.numerics.continuation.steady_state import SteadyState
from instar.progress import progress
from instar.records import Record

_SLICES = 9


def _is_stable(state: SteadyState) -> bool | None:
    try:
        return state.growth < 0 if abs(state.growth) > 1e-9 else None
    except Undefined:
        return None


class Bifurcation(Result):
    """How the equilibria change with a parameter."""

    _command = "bifurcate"

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        (self._key, self._bounds), *self._second = options["vary"].items()
        self._system, self._branches, self._specials = self._diagram(model, options["points"])
        if not self._branches:
            raise none_found()
        self._notices += held_notices(model, options.get("at"))
        for point in (
            p
            for p in self._specials
            if not p.error <= 1e-4 * (abs(p.value) + 1e-2 * np.ptp(self._bounds))
        ):
            self._notices.append(
                Notice(
                    "accuracy",
                    f"The {point.kind} at {point.value:.6g} moves by {point.error:.1g} when the "
                    "mesh is refined.",
                )
            )
        for branch in (branch for branch in self._branches if branch.is_cut):
            message = (
                f"A branch could be followed only from {self._key} = "
                f"{branch.points[0].value:.6g} to {branch.points[-1].value:.6g}."
            )
            self._notices.append(Notice("branch_cut", message))

    def _diagram(self, model: Model, count: int) -> tuple[Dynamics, list[Branch], list[Special]]:
        middle = model.with_parameters({self._key: sum(self._bounds) / 2})
        system = dynamics_of(middle, self._options.get("at"), self._options["mesh"])
        with np.errstate(all="ignore"):
            return system, *diagram(system, self._key, self._bounds, count)

    @quantity
    def parameter(self) -> str:
        return str(self._key)

    @quantity
    def points(self) -> list[Record]:
        """Each has its `kind`, `value`, `period` at onset, the equilibrium's `values`, any
        `invader`, and whether it `changes_stability`."""
        return [_record(point) for point in self._specials]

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
            for branch in self._branches
        ]

    @quantity
    def attractor(self) -> list[Record]:
        """Where no equilibrium is stable: the `min`, `max` and `period` by series late in a run,
        and in discrete time the largest `lyapunov` exponent, per time unit."""
        if self._options.get("at") is not None or self._model.inputs:
            raise Undefined("a run would not have the environment that was held fixed")
        found, values = (
            [],
            np.linspace(
                self._bounds[0],
                self._bounds[1],
                41 if self._model.time == "discrete" and len(self._system.even) < 20 else 13,
            ),
        )
        with progress("Finding attractors", len(values)) as advance:
            for k, value in enumerate(values.tolist()):
                near = [
                    b.states[np.abs([p.value - value for p in b.points]).argmin()]
                    for b in self._branches
                    if min(p.value for p in b.points) <= value <= max(p.value for p in b.points)
                ]
                if not any(map(_is_stable, near)) and (
                    cycling := [s for s in near if s.inner_growth > 0]
                ):
                    try:
                        found.append(
                            self._attractor(value, max(cycling, key=lambda state: len(state.names)))
                        )
                    except InstarError as error:
                        self._notices.append(
                            Notice("no_attractor", f"At {self._key} = {value:g}: {error}")
                        )
                advance(k)
        return found

    def _attractor(self, value: float, state: SteadyState) -> Record:
        model, system = self._model.with_parameters({self._key: value}), state.system
        period = 2 * math.pi / (system.frequency(state.inner_roots[0]) or state.inner_growth)
        until = min(max(40 * period, 20 / state.inner_growth), 300 * period)
        if model.time == "discrete":
            until = max(math.ceil(until / model.step), 1000) * model.step
        cycles = (
            simulate(
                model,
                until,
                rtol=1e-2 if any(stage.state for stage in model.stages.values()) else 1e-5,
            ).cycles
            or {}
        )
        found = Record(
            value=value,
            **{
                key: {name: cycle[key] for name, cycle in cycles.items() if cycle}
                for key in ("min", "max", "period", "settled")
            },
        )
        if model.time == "discrete":
            found["lyapunov"] = lyapunov(
                system.moved(model), state.state, round(until / model.step)
            )
        return found

    @quantity
    def boundaries(self) -> list[Record]:
        """With a second parameter: the points again, at several values of it, given as `second`."""
        if not self._second:
            raise Undefined("only one parameter is varied")
        (key, bounds), found = self._second[0], []
        with progress("Tracing boundaries", _SLICES) as advance:
            for k, value in enumerate(np.linspace(bounds[0], bounds[1], _SLICES).tolist()):
                specials = self._diagram(self._model.with_parameters({key: value}), 25)[2]
                found += [Record(second=value, **_record(point)) for point in specials]
                advance(k)
        return found

    def _errors(self) -> dict[str, Any]:
        return {"points": [point.error for point in self._specials]}

    def _details(self) -> Record:
        return Record(present=[point.state.names for point in self._specials])

    def _tables(self) -> dict[str, Table]:
        branches = self.branches or []
        rows = [
            [k, *row]
            for k, b in enumerate(branches, 1)
            for row in zip(b.value, b.stable, *b["values"].values(), strict=True)
        ]
        points = [[p.kind, p.value, p.period, p.changes_stability] for p in self._specials]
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
