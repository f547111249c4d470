"""Changing the cells or cohorts of a run, while its solver has stopped for actions.

A cohort or cell is cut wherever the share to be removed jumps along a trait. The pieces of a cohort
are thinned at their two Gauss points, and stay apart. Those of a cell are thinned at their middles,
and mix again. A release is laid out as founders are. The solver has closed the open cohorts, so
that those who come later are not mixed with those who were there.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from instar.arrays import Floats, Ints
from instar.continuous.points import founders
from instar.continuous.points.field import Row
from instar.continuous.points.field_plan import jumps_along
from instar.continuous.transport import layout
from instar.continuous.transport.cohorts import GAUSS, MEANS, REACHES, Cohort
from instar.continuous.transport.grid import Cell
from instar.continuous.transport.layout import Edges, Members
from instar.continuous.transport.problem import Problem
from instar.continuous.transport.solver import Copy, Solver
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import ONE, TIME, find
from instar.lifecycle.actions import Effect
from instar.lifecycle.fates import Life, Outcome

_LEAST_PIECE = 1e-6
"""A cohort is not cut within this share of its reach from an end."""


class _Pieces:
    """Parts of cohorts or cells, in their order. Each covers the s from `low` to `high` of its
    `parent`, which reaches from s = -1 to 1."""

    def __init__(self, count: int) -> None:
        self.parent: Ints = np.arange(count)
        self.low = np.full(count, -1.0)
        self.high = np.full(count, 1.0)

    def place(self, within: float | Floats) -> Floats:
        """The parent's s at this s of each piece."""
        return (self.low + self.high + within * (self.high - self.low)) / 2

    @property
    def share(self) -> Floats:
        return (self.high - self.low) / 2

    def cut(self, at_low: Floats, at_high: Floats) -> None:
        """Where a guard with these values at their ends changes sign."""
        with np.errstate(all="ignore"):
            within = (at_low + at_high) / (at_low - at_high)
            cut = np.flatnonzero(np.abs(within) < 1 - _LEAST_PIECE)
            places = self.place(within)[cut]
        self.parent = np.insert(self.parent, cut, self.parent[cut])
        self.low = np.insert(self.low, cut + 1, places)
        self.high = np.insert(self.high, cut, places)


_Reader = Callable[[_Pieces, float], Known]
"""Gives what an individual reads at some s of each piece."""


class _Population:
    """An `acting.Population`. Its `solver` is replaced if that needs more room."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self._problem = problem
        self.solver = solver
        self._points = solver.field.points
        self._releases: dict[Outcome, Members] = {}

    def stop(self, solver: Solver) -> Known:
        """Take over the solver, and give the values that actions read."""
        self.solver = solver
        self._points = solver.field.points
        return dict(zip(self._problem.plan.shared, solver.field.shared, strict=True))

    def _values(self, stage: int) -> Floats:
        return self.solver.course.values[Copy.START, stage, :, : self.solver.train.counts[stage]]

    def number_in(self, stage: str) -> float:
        return float(self._values(self._problem.plan.index[stage])[Cell.NUMBER].sum())

    def rescale(self, stage: str, before: float, after: float) -> None:
        values = self._values(self._problem.plan.index[stage])
        values[Cell.NUMBER] = values[Cell.NUMBER] / before * after

    def assign(self, variable: str, value: float) -> None:
        position = list(self._problem.model.variables).index(variable)
        self.solver.course.variables[Copy.START, position] = value

    def _cut(self, stage: int, count: int, removals: Sequence[Effect], read: _Reader) -> _Pieces:
        """So many cohorts or cells, cut wherever a share jumps."""
        plan = self._problem.plan
        pieces = _Pieces(count)
        traits = {trait.leaf for trait in plan.lives[stage].traits}
        shares = [removal.value for removal in removals]
        for guard in jumps_along(shares, traits, set(plan.columns(stage))):
            program = Program([guard], self._problem.known)
            at_low, at_high = (np.asarray(program(read(pieces, end))[0]) for end in (-1, 1))
            pieces.cut(at_low, at_high)
        return pieces

    def _survival(self, removals: Sequence[Effect], given: Known, numbers: Floats) -> Floats:
        """At each of the points in `given`, which stand for these numbers."""
        survival = np.ones(numbers.shape)
        is_occupied = numbers > 0
        shares = Program([own.value for own in removals], self._problem.known)(given)
        for removal, share in zip(removals, shares, strict=True):
            met = np.broadcast_to(share, numbers.shape)[is_occupied]
            removal.check(met, float(given[TIME]))
            survival[is_occupied] *= np.clip(1 - met, 0, 1)
        return survival

    def _one_released(
        self, outcome: Outcome, given: Known, lay_out: Callable[[Life, Known], Members]
    ) -> Members:
        """The cells or cohorts that hold one individual. They are kept if they never change."""
        if outcome in self._releases:
            return self._releases[outcome]
        plan = self._problem.plan
        life = plan.lives[plan.index[outcome.target]]
        alone = replace(life, founders=(outcome._replace(amount=ONE),), densities=())
        members = lay_out(alone, {**self._problem.known, **given})
        if not find(outcome.arrival, "time", "variable", "lagged", "sum"):
            self._releases[outcome] = members
        return members


class Cells(_Population):
    def __init__(self, problem: Problem, solver: Solver, edges: list[Edges]) -> None:
        super().__init__(problem, solver)
        self._edges = edges

    def remove_by_traits(self, stage: str, removals: Sequence[Effect], given: Known) -> None:
        """A cell's mean survival is that at its centre, with a correction along each trait."""
        index = self._problem.plan.index[stage]
        numbers = self._values(index)[Cell.NUMBER]
        centres = self._at(index, given, 0, _Pieces(len(numbers)), 0.0)
        at_centres = self._survival(removals, centres, numbers)
        survival = at_centres.copy()
        for axis in range(len(self._edges[index])):
            read = functools.partial(self._at, index, given, axis)
            pieces = self._cut(index, len(numbers), removals, read)
            in_pieces = self._survival(removals, read(pieces, 0.0), numbers[pieces.parent])
            survival += np.bincount(pieces.parent, pieces.share * in_pieces) - at_centres
        numbers *= np.clip(survival, 0, 1)

    def _at(self, stage: int, given: Known, axis: int, pieces: _Pieces, within: float) -> Known:
        """As a `_Reader`, for cells that are cut along one trait."""
        points = self._points[stage][:, pieces.parent]
        widths = 1 / self.solver.grid.per_width[stage, axis, pieces.parent]
        points[Row.FIRST + axis] += pieces.place(within) * widths / 2
        return {**given, **dict(zip(self._problem.plan.columns(stage), points, strict=False))}

    def release(self, outcome: Outcome, number: float, given: Known) -> None:
        stage = self._problem.plan.index[outcome.target]
        one = self._one_released(
            outcome, given, lambda life, known: layout.as_cells(life, self._edges[stage], known)
        )
        self._values(stage)[Cell.NUMBER] += number * one.values[Cell.NUMBER]


class Cohorts(_Population):
    def __init__(self, problem: Problem, solver: Solver, level: int) -> None:
        super().__init__(problem, solver)
        self._level = level

    def rescale(self, stage: str, before: float, after: float) -> None:
        super().rescale(stage, before, after)
        index = self._problem.plan.index[stage]
        # An open cohort holds its number times its mean.
        self._values(index)[MEANS, : self.solver.train.gates[index]] *= after / before

    def remove_by_traits(self, stage: str, removals: Sequence[Effect], given: Known) -> None:
        index = self._problem.plan.index[stage]
        train = self.solver.train
        closed = slice(train.gates[index], train.counts[index])
        read = functools.partial(self._at, index, given)
        pieces = self._cut(index, closed.stop - closed.start, removals, read)
        values = self._values(index)[:, closed][:, pieces.parent]
        notes = train.notes[index, closed][pieces.parent]
        values[Cohort.NUMBER] *= pieces.share
        values[MEANS] += pieces.place(0.0) * values[REACHES]
        values[REACHES] *= pieces.share
        notes["first_number"] *= pieces.share

        numbers = values[Cohort.NUMBER]
        lower, upper = (
            self._survival(removals, read(pieces, side, inside=True), numbers)
            for side in (-GAUSS, GAUSS)
        )
        numbers *= (lower + upper) / 2
        kept = numbers > 0
        tilt = (upper - lower)[kept] / (upper + lower)[kept]
        values = values[:, kept]
        values[MEANS] += GAUSS * tilt * values[REACHES]
        self._put(index, closed.start, Members(values, notes[kept]))

    def _at(
        self, stage: int, given: Known, pieces: _Pieces, within: float, inside: bool = False
    ) -> Known:
        """As a `_Reader`. If `inside`, the traits are kept within their ranges."""
        train = self.solver.train
        plan = self._problem.plan
        cohorts = pieces.parent + train.gates[stage]
        places = pieces.place(within)
        values = self._values(stage)[:, cohorts]
        traits = values[MEANS] + places * values[REACHES]
        if inside:
            traits = np.clip(traits, *train.bounds[stage].T[:, :, None])
        # A total that depends on `self` is known at the Gauss points, and is taken to be straight.
        lower = self._points[stage, plan.first_pair :][:, cohorts]
        upper = self._points[stage, plan.first_pair :][:, cohorts + train.counts[stage]]
        totals = (lower + upper + places / GAUSS * (upper - lower)) / 2
        leaves = plan.columns(stage)
        found = dict(given)
        found.update(zip(leaves[Row.FIRST :], traits, strict=False))
        found.update(zip(leaves[plan.first_pair :], totals, strict=False))
        return found

    def release(self, outcome: Outcome, number: float, given: Known) -> None:
        stage = self._problem.plan.index[outcome.target]
        if not self._problem.plan.lives[stage].traits:
            self._values(stage)[Cohort.NUMBER, 0] += number
            return
        one = self._one_released(outcome, given, self._as_cohorts)
        values, notes = one.values.copy(), one.notes.copy()
        now = self.solver.course.status.time
        values[Cohort.NUMBER] *= number
        notes["first_number"] *= number
        notes["born"] = given[TIME] - self.solver.settings.instant
        self._catch_up(stage, values, now - given[TIME])
        self._put(stage, self.solver.train.counts[stage], Members(values, notes))

    def _as_cohorts(self, life: Life, known: Known) -> Members:
        jumping = self._problem.jumping(self._problem.plan.index[life.name])
        (segments,) = founders.as_segments(life, known, self._level, jumping)
        return layout.as_cohorts(segments, self._problem.plan.traits, group=1, born=0.0)

    def _catch_up(self, stage: int, values: Floats, lateness: float) -> None:
        """The solver stops just after the instant. Traits that grow steadily make up for that, so
        that a release still finishes its stage before any action or output at that very time."""
        for position, trait in enumerate(self._problem.plan.lives[stage].traits):
            speed = Program([trait.growth], self._problem.known)
            if not speed.needs:
                moved = values[Cohort.MEAN + position] + lateness * speed({})[0]
                bounds = self.solver.train.bounds[stage, position]
                values[Cohort.MEAN + position] = np.clip(moved, *bounds)

    def _put(self, stage: int, first: int, members: Members) -> None:
        """In place of a stage's cohorts from `first` on."""
        count = first + len(members.notes)
        if count > self.solver.course.values.shape[-1]:
            self.solver = layout.with_room_for(self._problem, self.solver, count)
        train = self.solver.train
        train.counts[stage] = count
        train.notes[stage, first:count] = members.notes
        train.exit_speeds[stage, :, first:count] = 0
        self._values(stage)[:, first:] = members.values
