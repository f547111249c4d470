"""One run of a structured model at one resolution: setting it up, driving it and reading it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.delay.balance import blow_up
from instar.continuous.points import field_plan as plan
from instar.continuous.points import founders
from instar.continuous.points.field import ENTRIES, Field
from instar.continuous.points.field_plan import FieldPlan
from instar.continuous.transport import cohorts
from instar.continuous.transport import grid as cells
from instar.continuous.transport import marching as transport
from instar.continuous.transport.cohorts import Train
from instar.continuous.transport.grid import Grid
from instar.continuous.transport.marching import Course, Settings
from instar.errors import InputError, InstarError
from instar.evaluation.evaluate import Known, Program, constant
from instar.expressions.trees import find
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.validity import trait_range
from instar.model.model import Model
from instar.progress import announce_compiling

SNAPSHOTS = 100


class Problem(NamedTuple):
    model: Model
    plan: FieldPlan
    known: Known
    method: int
    interval: float
    """At the coarsest resolution."""
    reach: list[float]
    """By stage: how far an endless trait can get."""
    stops: Floats
    """Times on which a step must land."""


class Snapshot(NamedTuple):
    """By stage, the cohorts' rows and birth times, or the cells' numbers."""

    time: float
    stages: list[Floats]


class Run:
    def __init__(self, problem: Problem, times: Floats, level: int) -> None:
        self.problem, self.level, self.snapshots = problem, level, list[Snapshot]()
        model, layout, known, method = problem[:4]
        self.on_grid, self.until = method == transport.GRID, float(times[-1]) or 1.0
        self.edges = [
            meshes.mesh_of(
                part, roots, known, (32 if len(part.traits) == 1 else 16) << level, reach, True
            )
            if self.on_grid
            else ()
            for part, roots, reach in zip(layout.parts, layout.by_stage, problem.reach, strict=True)
        ]
        interval = problem.interval / 2**level
        change_row, tiny = len(layout.series), 2e-11 * self.until
        self.settings = Settings(method, interval, 3e-2 / 8**level, tiny, change_row,
                                 layout.uses_density or layout.depth > plan.PAIRS,
                                 layout.uses_endings)  # fmt: skip
        self._known = dict(known)
        for part in (part for part in layout.parts if part.drawn_duration is not None):
            self._known |= plan.ending_tables(part, known, interval)
        self._calls, self._shared = layout.calls(self._known), np.zeros(len(layout.shared))
        self._gates = np.bincount(
            [gate.stage for gate in layout.gates], minlength=len(layout.parts)
        )
        if self.on_grid:
            start = [
                founders.in_cells(p, e, known)[None]
                for p, e in zip(layout.parts, self.edges, strict=True)
            ]
        else:
            start = [
                founders.as_cohorts(p, known, level, interval, gates, r)
                for p, gates, r in zip(layout.parts, self._gates, layout.by_stage, strict=True)
            ]
        state = np.zeros(12)
        state[transport.WIDTH] = state[transport.CLOSING] = interval
        variables = np.zeros((5, len(model.variables)))
        variables[0] = [constant(model, variable.initial) for variable in model.variables.values()]
        delays = np.array(Program([lag.args[1] for lag in layout.lags], known)({}), dtype=float)
        if not np.all(delays >= 0):
            raise InputError("lag()", "its length is negative", "Give 0 or more.")
        switches = np.zeros(self._calls.whole[0, plan.COUNT] - self._calls.whole[0, plan.SLOT])
        # Outputs come just after any jump that falls exactly on them.
        late = (
            np.where(times > 0, times + 8 * tiny, 0)
            if len(switches)
            or any(p.founders for p in layout.parts if p.traits and not self.on_grid)
            else times
        )
        self._asked = np.arange(len(times))
        if len(problem.stops):
            late, places = np.unique(np.append(late, problem.stops), return_inverse=True)
            self._asked = places[: len(times)]
        nothing = np.zeros((0, 0, 0))
        self.course = Course(np.zeros((0, 0, 0, 0)), variables, np.zeros(variables.shape[1]), state,
        self._fine(interval), nothing,
                             switches, delays, np.zeros((1 + len(delays), 256)), late,
                             np.zeros((change_row, len(late))))  # fmt: skip
        self.times, self.grid = times, self._grid()
        self._allocate(start, None)

    def _fine(self, interval: float) -> Floats:
        """Cohorts may merge up to the width that the fastest would have at birth."""
        layout, known = self.problem.plan, self.problem.known
        fine = np.full(
            (len(layout.parts), 2),
            -1.0 if self.problem.method != transport.EBT or layout.uses_density else 0.0,
        )
        for stage, part in enumerate(layout.parts if fine.min(initial=0) == 0 else ()):
            for position in range(len(part.traits)):
                low, high = meshes.finite_range(part, position, known, self.problem.reach[stage])
                fine[stage, position] = min(
                    high - low,
                    16 * self.problem.interval
                    if np.isinf(trait_range(part, position, known)[1])
                    else np.inf,
                ) / (16 << self.level)
        return fine

    def _grid(self) -> Grid:
        layout, known = self.problem.plan, self.problem.known
        padded = [(*edges, *[np.array([0.0, 1.0])] * (2 - len(edges))) for edges in self.edges]
        shapes = np.array(
            [[len(own) - 1 for own in edges] for edges in padded], dtype=np.intp
        ).reshape(-1, 2)
        edges, volumes = (
            np.zeros((len(padded), 2, shapes.max() + 1)),
            np.ones((len(padded), shapes.prod(axis=1).max())),
        )
        for stage, pair in enumerate(padded):
            volumes[stage, : shapes[stage].prod()] = meshes.cell_volumes(pair)
            for axis, own in enumerate(pair):
                edges[stage, axis, : len(own)] = own
        ways, links, count = [], [np.zeros((0, 3))], 0
        for stage, part in enumerate(layout.parts if self.on_grid else ()):
            rows = {False: ENTRIES, True: 0}
            for entry in (*part.routes, *part.immigration):
                target, each = layout.index[entry.target], bool(find(entry.arrival, "trait"))
                origin = (
                    -1 if entry in part.immigration else stage + len(layout.parts) * entry.at_end
                )
                kind = (
                    cells.MOVING
                    if find(entry.arrival, *CHANGING)
                    else cells.FROM_EACH
                    if each
                    else cells.POOLED
                )
                states = self._states(stage, entry.at_end)
                local = {**known, **{t.leaf: z for t, z in zip(part.traits, states, strict=True)}}
                if kind != cells.MOVING:
                    links.append(
                        np.column_stack(
                            meshes.destinations(
                                entry.arrival,
                                self.edges[target],
                                local,
                                len(states[0]) if each else 1,
                            )
                        )
                    )
                ways.append(
                    [
                        origin,
                        rows[entry.at_end] * (origin >= 0),
                        target,
                        count,
                        count := sum(map(len, links)),
                        kind,
                    ]
                )
                rows[entry.at_end] += 1
        table = np.concatenate(links)
        first_row = self.settings.change_row + len(self.problem.model.variables)
        return Grid(shapes, edges, volumes, np.array(ways, dtype=np.intp).reshape(-1, 6),
        table[:, :2].astype(np.intp),
                    table[:, 2].copy(), np.zeros_like(volumes), np.zeros(shapes.max() + 2),
                    first_row)  # fmt: skip

    def _states(self, stage: int, at_end: bool) -> list[Floats]:
        """The cells' traits. Those who leave do so at the end of the range, not at a centre."""
        states = meshes.cell_states(self.edges[stage]) if self.edges[stage] else []
        if at_end and len(states) == 1:
            states[0][[0, -1]] = self.edges[stage][0][[0, -1]]
        return states

    def _allocate(self, start: list[Floats], old: Train | None) -> None:
        layout, known, stages = self.problem.plan, self.problem.known, len(start)
        counts = np.array([own.shape[1] for own in start], dtype=np.intp)
        room = int(counts.max() if self.on_grid else 2 * counts.max() + 3 * self._gates.max() + 40)
        width, guards = (
            room if self.on_grid else 3 * room + 64,
            self._calls.guards[:, plan.COUNT].max() * (not self.on_grid),
        )
        values, notes = (
            np.zeros((5, stages, 2 if self.on_grid else cohorts.ROWS, room)),
            np.zeros((stages, cohorts.NOTES, room)),
        )
        points, used = (
            np.zeros((2 * stages, layout.depth, width)),
            np.zeros(2 * stages, dtype=np.intp),
        )
        bounds = np.zeros((stages, 2, 2))
        for stage, (part, own) in enumerate(zip(layout.parts, start, strict=True)):
            values[0, stage, : min(len(own), cohorts.ROWS), : counts[stage]] = own[: cohorts.ROWS]
            notes[stage, : max(len(own) - cohorts.ROWS, 0), : counts[stage]] = own[cohorts.ROWS :]
            for position in range(len(part.traits)):
                low, high = meshes.finite_range(part, position, known, np.inf)
                bounds[stage, position] = low, max(high, low + self.settings.tiny)
            for index in (stage, stage + stages) if self.on_grid else ():
                used[index] = counts[stage]
                points[index, plan.WIDTH, : counts[stage]] = meshes.cell_volumes(self.edges[stage])
                for position, state in enumerate(self._states(stage, index >= stages)):
                    points[index, plan.FIRST + position, : counts[stage]] = state
        rows = (
            self.settings.change_row
            + self.course.variables.shape[1]
            + 3 * (np.cumsum(self._gates) - self._gates)
        )
        states = (
            np.zeros((stages, max(self._gates.max(), 1), 2)) + bounds[:, None, :, 0]
            if old is None
            else old.gate_state
        )
        self.train = Train(counts, self._gates, rows, states, bounds, notes,
        np.zeros_like(values[0]),
                           np.zeros((stages, guards, 2 * room)), np.zeros((stages, 3, width)),
                           np.zeros(16))  # fmt: skip
        self.field = Field(
            self._calls,
            points,
            used,
            self._shared,
            np.zeros((layout.most_outputs, width)),
            np.zeros((layout.most_outputs, 1)),
        )
        self.course = self.course._replace(values=values, guards=np.zeros_like(self.train.guards))

    def _present(self) -> list[Floats]:
        values, notes = self.course.values[0], self.train.notes
        rows = (values[:, :1],) if self.on_grid else (values, notes)
        return [
            np.vstack([own[stage, :, :count] for own in rows])
            for stage, count in enumerate(self.train.counts)
        ]

    def _make_room(self) -> None:
        record, state = self.course.record, self.course.state
        if state[transport.RECORDED] < record.shape[1]:
            self._allocate(self._present(), self.train)
            return
        needed = record[
            :,
            max(record[0].searchsorted(state[transport.TIME] - self.course.delays.max()) - 2, 0) :,
        ]
        state[transport.RECORDED] = needed.shape[1]
        self.course = self.course._replace(
            record=np.ascontiguousarray(np.pad(needed, ((0, 0), (0, needed.shape[1] + 256))))
        )

    def solve(self, report: Callable[[float], None], budget: float = np.inf) -> Floats | None:
        """The series by output time, or None if it would take more than this much work."""
        announce_compiling(transport.advance, "the solver for ages and sizes")
        count, state = len(self.times), self.course.state
        for stop in np.unique(
            np.linspace(1, count, min(count, SNAPSHOTS + 1)).round().astype(int)
        ).tolist():
            while (
                status := transport.advance(
                    self.field,
                    self.train,
                    self.grid,
                    self.course,
                    self.settings,
                    int(self._asked[stop - 1]) + 1,
                )
            ) != transport.REACHED:
                self.problem.plan.raise_failure()
                if status == transport.FULL:
                    self._make_room()
                elif status != transport.PAUSED:
                    raise self._failure(status)
                if self.work > budget * min(0.2 + state[transport.TIME] / self.until, 1):
                    return None
                report(state[transport.TIME])
            stages = self._present()
            for stage, own in enumerate(stages if not self.on_grid else ()):
                own[: cohorts.ROWS] = self.train.shape[stage, :, : own.shape[1]]
            self.snapshots.append(Snapshot(self.times[stop - 1], stages))
        self.problem.plan.raise_failure()
        return self.course.results[:, self._asked]

    @property
    def work(self) -> float:
        return float(self.course.state[transport.WORK])

    def _failure(self, status: int) -> InstarError:
        layout, state, time = (
            self.problem.plan,
            self.course.state,
            self.course.state[transport.TIME],
        )
        if status == transport.BAD_RATE:
            stage, point = int(state[transport.BAD_SET]), int(state[transport.BAD_POINT])
            given = dict(
                zip(
                    (*layout.shared, *layout.columns(stage)),
                    (*self._shared, *self.field.points[stage, :, point]),
                    strict=False,
                )
            )
            for limit in layout.flat_limits[stage]:
                (rate,) = Program([limit.value], self._known)(given)
                if not limit.holds(rate):
                    return limit.refusal(float(rate), f" at t = {time:.6g}")
        return blow_up(self.problem.model, layout.series[int(state[transport.CULPRIT])], time)
