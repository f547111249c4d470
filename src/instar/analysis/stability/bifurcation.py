"""The result of `bifurcate`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.result import Result, Table, quantity
from instar.analysis.stability.attractors import USUAL_WORK, Attractor, share_out, shortfalls
from instar.analysis.stability.boundary_records import (
    curve_doubts,
    curve_errors,
    curve_record,
    place,
)
from instar.analysis.stability.settling_part import settling_part
from instar.analysis.stability.shared import early_sum_notices, held_notices, none_found
from instar.backends import census_step, dynamics_of
from instar.errors import ComputationError, InstarError, Notice, Undefined
from instar.model.model import Model
from instar.numerics.continuation.branches.branch import UNSTABLE
from instar.numerics.continuation.branches.diagram import Diagram
from instar.numerics.continuation.branches.specials import Special
from instar.numerics.continuation.branches.thresholds import Slide
from instar.numerics.continuation.plane.boundaries import Boundary, Seed, follow_all
from instar.numerics.continuation.steady_state import SteadyState, parameter_value
from instar.progress import progress
from instar.records import Record

_SLICES = 9
"""The values of a second parameter at which the first is followed."""
_POINTS_PER_SLICE = 25
_LONGEST_STEP = 0.1
"""Along a boundary, as a share of the box, however few points are asked for."""
_ATTRACTORS = 13
"""The values of the parameter at which a run is made."""
_CHEAP_ATTRACTORS = 41
"""The same in discrete time with few classes, where runs cost little."""
_FEW_CLASSES = 20
_BRANCH_RTOL = 1e-3
"""A branch is followed on one mesh, and a warning says if that is worse than this."""


def _is_stable(state: SteadyState) -> bool | None:
    try:
        return state.growth < 0 if abs(state.growth) > UNSTABLE else None
    except Undefined:
        return None


def _repels(state: SteadyState) -> bool:
    """Whether a disturbance grows among those who are present."""
    try:
        return state.inner_growth > UNSTABLE
    except Undefined:
        return False


class Bifurcation(Result):
    """How the equilibria change with a parameter."""

    _command = "bifurcate"
    _before_pickling = ("points", "branches", "boundaries", "curves", "error")

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._settling_part, notices = settling_part(model, options, options["vary"])
        self._notices += notices
        self._hides_roots = False
        (self._key, self._bounds), *self._second = options["vary"].items()
        if not self._diagram.branches and not (self._second and self._slices):
            raise self._nothing_to_follow()
        self._present = [point.state.names for point in self._diagram.specials]
        self._notices += held_notices(model, options.get("at"))
        self._notices += self._doubts()

    def _doubts(self) -> Iterator[Notice]:
        for point in self._diagram.specials:
            if not point.error <= 1e-4 * (abs(point.value) + 1e-2 * np.ptp(self._bounds)):
                doubt = f"may be out by {point.error:.1g}"
                if np.isnan(point.error):
                    doubt = "could not be checked on a finer mesh"
                yield Notice("accuracy", f"The {point.kind} at {point.value:.6g} {doubt}.")
        for branch in self._diagram.branches:
            if (error := branch.mesh_error()) > _BRANCH_RTOL:
                yield Notice(
                    "accuracy",
                    f"Values along a branch move by {error:.2%} when the mesh is refined. "
                    "equilibrium gives closer ones.",
                )
            if branch.cut_at:
                yield Notice(
                    "branch_cut",
                    f"A branch could be followed only from {self._key} = "
                    f"{branch.points[0].value:.6g} to {branch.points[-1].value:.6g}.",
                )
            if isinstance(branch, Slide):
                along = [point.value for point in branch.points]
                yield Notice(
                    "sliding",
                    f"From about {self._key} = {min(along):.4g} to {max(along):.4g} a state slides "
                    "along a threshold. Bifurcations are not located along it.",
                )
        for value in self._diagram.dead_ends():
            yield Notice(
                "branch_cut",
                f"A branch ends near {self._key} = {value:.4g}, where a population dwindles to "
                "nothing, although no invasion was found there.",
            )
        if (seen := self._diagram.continuum) is not None:
            yield Notice(
                "not_isolated",
                f"At {self._key} = {seen:.6g} there is a continuum of equilibria. Only its edges, "
                "where something is absent, are followed. equilibrium gives the point that the "
                "model's start reaches.",
            )

    def _nothing_to_follow(self) -> InstarError:
        if (value := self._diagram.continuum) is None:
            return none_found()
        cause = f"at {self._key} = {value:.6g} the equilibria form a continuum, and not a branch"
        remedy = "Use sweep with equilibrium, for the point that the model's start reaches."
        return ComputationError("bifurcate", cause, remedy)

    @cached_property
    def _diagram(self) -> Diagram:
        return self._follow(self._model, self._key, self._options["points"], is_thorough=True)

    def _follow(self, model: Model, key: str, count: int, is_thorough: bool = False) -> Diagram:
        bounds = self._options["vary"][key]
        middle = model.with_parameters({key: sum(bounds) / 2})
        system = dynamics_of(middle, self._options.get("at"), self._options["mesh"])
        notices = early_sum_notices(system, self._options.get("at"))
        self._notices += [notice for notice in notices if notice not in self._notices]
        diagram = Diagram(system, key, bounds, count, is_thorough)
        with np.errstate(all="ignore"):
            diagram.trace(parameter_value(model, key))
        self._hides_roots |= any(branch.hides_roots for branch in diagram.branches)
        return diagram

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
        """Each has who is `present`, whether it is `sliding` along a threshold, and along it the
        parameter's `value`, `values` and `stable`."""
        return [
            Record(
                present=branch.states[0].names,
                sliding=isinstance(branch, Slide),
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
        and in discrete time the largest `lyapunov` exponent, per time unit. The run lasts `until`
        a time. `relative_error` is how far a coarser run differs, as a share of the range or the
        period. A value whose run the budget of work does not cover is left out, with a warning."""
        if not self._options["attractors"]:
            raise Undefined("attractors were skipped")
        if self._options.get("at") is not None or self._model.inputs:
            raise Undefined("a run would not have the environment that was held fixed")
        if self._model.actions:
            raise Undefined("it is not worked out with actions; use sweep with simulate")
        attractors = list(self._attractors_wanted())
        share_out(attractors, USUAL_WORK * self._options["attractors"])
        self._notices += shortfalls(attractors, self._key)
        found = [one.record for one in attractors if one.record]
        if attractors and not found:
            raise Undefined("no run could be completed, for the reasons in the warnings")
        return found

    def _attractors_wanted(self) -> Iterator[Attractor]:
        is_cheap = census_step(self._model) and len(self._diagram.system.even) < _FEW_CLASSES
        low, high = self._bounds
        for value in np.linspace(
            low, high, _CHEAP_ATTRACTORS if is_cheap else _ATTRACTORS
        ).tolist():
            states = [one for branch in self._diagram.branches for one in branch.states_at(value)]
            if any(map(_is_stable, states)):
                continue
            if repelling := [state for state in states if _repels(state)]:
                fullest = max(repelling, key=lambda state: len(state.names))
                model = self._model.with_parameters({self._key: value})
                yield Attractor(value, model, fullest, self._options["mesh"])

    @cached_property
    def _slices(self) -> list[Seed]:
        """The points along the first parameter, at several values of the second."""
        if not self._second:
            raise Undefined("only one parameter is varied")
        key, bounds = self._second[0]
        found = []
        with progress("Finding boundaries", _SLICES) as advance:
            for k, value in enumerate(np.linspace(bounds[0], bounds[1], _SLICES).tolist()):
                model = self._model.with_parameters({key: value})
                specials = self._follow(model, self._key, _POINTS_PER_SLICE).specials
                found += [Seed(point, (point.value, value), held=-1) for point in specials]
                advance(k)
        return found

    def _on_sides(self) -> Iterator[Seed]:
        """The points along the second parameter, at each end of the first. A boundary that runs
        between two slices is found here."""
        key = self._second[0][0]
        for value in self._bounds:
            try:
                model = self._model.with_parameters({self._key: value})
                specials = self._follow(model, key, _POINTS_PER_SLICE).specials
            except InstarError as error:
                message = f"No boundaries could be sought along {self._key} = {value:g}: {error}"
                self._notices.append(Notice("search_cut", message))
                continue
            yield from (Seed(point, (value, point.value), held=-2) for point in specials)

    @cached_property
    def _curves(self) -> list[Boundary]:
        box = self._options["vary"]
        keys = list(box)
        seeds = [*self._slices, *self._on_sides()]
        with np.errstate(all="ignore"):
            found, alone = follow_all(seeds, box, min(2 / self._options["points"], _LONGEST_STEP))
            for boundary in found:
                self._notices += curve_doubts(boundary, keys)
        for kind in dict.fromkeys(seed.point.kind for seed in alone):
            places = [place(keys, seed.values) for seed in alone if seed.point.kind == kind]
            message = f"No curve could be followed from the {kind} points at {'; '.join(places)}."
            self._notices.append(Notice("branch_cut", message))
        return found

    @quantity
    def boundaries(self) -> list[Record]:
        """With a second parameter: the points again, at several values of it, given as `second`."""
        return [Record(second=seed.values[1], **_record(seed.point)) for seed in self._slices]

    @quantity
    def curves(self) -> list[Record]:
        """With a second parameter: each boundary as a curve, with its `kind`, who is `present`,
        any `invader`, and how its two `ends` come about. In order along it are the first
        parameter's `value`, the `second`, the `period` at onset, the equilibrium's `values`, and
        whether it `changes_stability`."""
        return [curve_record(boundary, self._hides_roots) for boundary in self._curves]

    def _errors(self) -> dict[str, Any]:
        found: dict[str, Any] = {"points": [point.error for point in self._diagram.specials]}
        if self.curves is not None:
            found["curves"] = [curve_errors(boundary) for boundary in self._curves]
        return found

    def _details(self) -> Record:
        return Record(present=self._present)

    def _tables(self) -> dict[str, Table]:
        branches = self.branches or []
        names = branches[0]["values"] if branches else ()
        rows = [
            [k, *row]
            for k, b in enumerate(branches, 1)
            for row in zip(b.value, b.stable, *b["values"].values(), strict=True)
        ]
        points = [[p.kind, p.value, p.period, p.changes_stability] for p in self.points or ()]
        tables = {
            "Branches": [["branch", self._key, "stable", *names], *rows],
            "Points": [["kind", self._key, "period", "changes stability"], *points],
        }
        # With two parameters the curves are the answer, and so come first.
        return {"Curves": self._curve_table(), **tables} if self._second else tables

    def _curve_table(self) -> Table:
        keys = list(self._options["vary"])
        headings = ["curve", "kind", *keys, "period", "changes stability"]
        table = [headings + [f"error in {key}" for key in keys]]
        for k, curve in enumerate(self.curves or ()):
            error = self.error.curves[k]
            columns = [curve.value, curve.second, curve.period, curve.changes_stability]
            rows = zip(*columns, error.value, error.second, strict=True)
            table += [[k + 1, curve.kind, *row] for row in rows]
        return table


def _record(point: Special) -> Record:
    return Record(
        kind=point.kind,
        value=float(point.value),
        period=point.period,
        changes_stability=point.changes_stability,
        invader=point.invader or None,
        values=point.state.values,
    )
