"""Laying out the solver's arrays for one resolution, and enlarging them when they fill."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.points import founders
from instar.continuous.points.field import Calls, Field, Records, Row
from instar.continuous.transport.cohorts import (
    GATE,
    MEANS,
    NOTE,
    PIECE,
    PULSE,
    REACHES,
    Cohort,
    Train,
    cohort_rows,
)
from instar.continuous.transport.fans import gates_by_stage
from instar.continuous.transport.grid import LINK, OUTSIDE, ROUTE, Arrival, Cell, Grid
from instar.continuous.transport.marching import NEW_COHORTS
from instar.continuous.transport.plan import Rate, TransportPlan
from instar.continuous.transport.problem import Problem, top_speed
from instar.continuous.transport.solver import STATUS, Copy, Course, Method, Settings, Solver
from instar.continuous.transport.thinning import NEVER_MERGED, Extents
from instar.errors import InputError
from instar.evaluation.evaluate import Known, Program, constant, evaluate
from instar.expressions.trees import ZERO, find
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.choices import age_share
from instar.lifecycle.fates import Life, Route
from instar.lifecycle.validity import trait_range
from instar.limits import MESH_TRAITS

Edges = tuple[Floats, ...]
"""Of a stage's cells, along each of its traits."""

_CELLS_ALONE = 32
_CELLS_IN_PAIR = 16
"""Along a stage's only trait, or along each of two, at the coarsest level."""
_MERGED_COHORTS = 16
"""At the coarsest level, cohorts merge until this many would fill a trait's range."""
_MOST_PULSES = 50
"""Founders in more states than this are a spread, for which steps are not shortened one by one."""
_SPARE_COHORTS = 40
_SPARE_POINTS = 64
_MOST_CUTS = 16
_SPARE_PAST = 256
_MOST_TRACED = 160_000
"""Four for each of the most times at which cycles are looked for. Unused rows take no memory."""
_SMOOTH_NARROWING = 2 ** (2 / 3)
"""Merging keeps the mean and the variance, so where rates are smooth its error is of third order.
Narrowing by this at each level is enough to keep up with the second order across a jump."""


class Members(NamedTuple):
    """A stage's cohorts or cells, with a column for each."""

    values: Floats
    notes: Records
    """Cells have none."""


def cell_edges(problem: Problem, level: int) -> list[Edges]:
    """By stage. Cohorts have none."""
    if problem.method is not Method.GRID:
        return [() for _ in problem.plan.lives]
    found = []
    for stage, life in enumerate(problem.founded):
        cells = (_CELLS_ALONE if len(life.traits) == 1 else _CELLS_IN_PAIR) << level
        roots = problem.jumping(stage)
        reach = problem.reach[stage]
        found.append(meshes.mesh_of(life, roots, problem.known, cells, reach, founded=True))
    return found


def new_solver(
    problem: Problem,
    level: int,
    edges: list[Edges],
    settings: Settings,
    known: Known,
    times: Floats,
) -> Solver:
    """At time 0. `known` has the tables of any drawn durations, and `times` are the outputs."""
    plan = problem.plan
    calls = plan.calls(known)
    stages = range(len(plan.lives))
    gates = gates_by_stage(problem, level)
    if problem.method is Method.GRID:
        members = [as_cells(plan.lives[stage], edges[stage], problem.known) for stage in stages]
        room = max(own.values.shape[1] for own in members)
        field = _cell_points(problem, calls, edges, room)
        train = _train(problem, calls, settings, gates, room=0)
        values = np.zeros((len(Copy), len(members), len(Cell), room))
    else:
        members = [
            _first_cohorts(problem, stage, len(gates[stage]), level, settings.interval)
            for stage in stages
        ]
        room = _cohort_room(gates, [len(own.notes) for own in members])
        field = plan.empty_field(calls, _point_room(room))
        train = _train(problem, calls, settings, gates, room)
        values = np.zeros((len(Copy), len(members), cohort_rows(plan.traits), room))
    for stage, own in enumerate(members):
        rows, count = own.values.shape
        train.counts[stage] = count
        train.notes[stage, : len(own.notes)] = own.notes
        values[Copy.START, stage, :rows, :count] = own.values

    status = np.zeros(1, STATUS)[0]
    status.width = settings.interval
    status.closing = settings.interval
    status.next_action = np.inf
    model = problem.model
    variables = np.zeros((len(Copy), len(model.variables)))
    variables[Copy.START] = [constant(model, own.initial) for own in model.variables.values()]
    delays = lag_lengths(plan, known)
    course = Course(
        status=status,
        values=values,
        variables=variables,
        peaks=np.zeros(len(model.variables)),
        expected=np.full(len(members) + len(model.variables), np.inf),
        extents=_merging_extents(problem, level, settings.interval),
        guards=np.zeros_like(train.guards),
        switches=np.zeros(plan.switch_count),
        delays=delays,
        past_times=np.zeros(_SPARE_PAST),
        past=np.zeros((len(delays), _SPARE_PAST)),
        times=times,
        results=np.zeros((len(plan.series), len(times))),
        trace=np.empty((_MOST_TRACED, 1 + len(plan.series))),
    )
    return Solver(field, train, _grid(problem, edges), course, settings)


def lag_lengths(plan: TransportPlan, known: Known) -> Floats:
    lengths = np.array(Program([lag.args[1] for lag in plan.lags], known)({}), dtype=float)
    if not np.all(lengths >= 0):
        raise InputError("lag()", "its length is negative", "Give 0 or more.")
    return lengths


def with_more_room(problem: Problem, solver: Solver) -> Solver:
    """For the past of the lags if that is full, or else for cohorts."""
    course = solver.course
    if course.status.recorded == len(course.past_times):
        return solver._replace(course=_with_past_renewed(course))
    return with_room_for(problem, solver, 0)


def with_room_for(problem: Problem, solver: Solver, cohorts: int) -> Solver:
    """For twice this many in a stage, or twice as many as there are."""
    field, train, _, course, settings = solver
    gates = [own[:count] for own, count in zip(train.gate_notes, train.gates, strict=True)]
    room = _cohort_room(gates, [cohorts, *train.counts.tolist()])
    used = train.counts.max()
    roomier = _train(problem, field.calls, settings, gates, room)
    roomier.counts[:] = train.counts
    roomier.gate_state[:] = train.gate_state
    roomier.notes[:, :used] = train.notes[:, :used]
    roomier.exit_speeds[..., :used] = train.exit_speeds[..., :used]
    values = np.zeros((*course.values.shape[:-1], room))
    values[..., :used] = course.values[..., :used]
    return solver._replace(
        field=problem.plan.empty_field(field.calls, _point_room(room))._replace(
            shared=field.shared
        ),
        train=roomier,
        course=course._replace(values=values, guards=np.zeros_like(roomier.guards)),
    )


def _with_past_renewed(course: Course) -> Course:
    """Forget what no lag can reach any more, and leave as much room again."""
    oldest = course.status.time - course.delays.max()
    first = max(int(course.past_times.searchsorted(oldest)) - 2, 0)
    kept = len(course.past_times) - first
    course.status.recorded = kept
    spare = (0, kept + _SPARE_PAST)
    return course._replace(
        past_times=np.pad(course.past_times[first:], spare),
        past=np.ascontiguousarray(np.pad(course.past[:, first:], ((0, 0), spare))),
    )


def _cohort_room(gates: list[Records], counts: Sequence[int]) -> int:
    return int(2 * max(counts) + NEW_COHORTS * max(map(len, gates)) + _SPARE_COHORTS)


def _point_room(cohorts: int) -> int:
    """Two points for each, and more for the pieces of those that are cut."""
    return 3 * cohorts + _SPARE_POINTS


def _first_cohorts(
    problem: Problem, stage: int, gates: int, level: int, interval: float
) -> Members:
    """The open cohorts, and then the founders."""
    life = problem.plan.lives[stage]
    values: list[Floats] = [np.zeros((cohort_rows(problem.plan.traits), gates))]
    notes = [np.zeros(gates, NOTE)]
    if not life.traits:
        amounts = [evaluate(own.amount, problem.known) for own in life.founders]
        values[0][Cohort.NUMBER, 0] = sum(amounts)
        return Members(values[0], notes[0])
    groups = founders.as_segments(life, problem.known, level, problem.jumping(stage))
    for group, segments in enumerate(groups, start=1):
        members = as_cohorts(segments, problem.plan.traits, group, born=-interval)
        values.append(members.values)
        notes.append(members.notes)
    return Members(np.hstack(values), np.concatenate(notes))


def as_cohorts(segments: founders.Segments, traits: int, group: int, born: float) -> Members:
    """For those who come all at once. Groups are numbered from 1."""
    is_pulse = ~segments.reaches.any(axis=0) & (len(segments.numbers) < _MOST_PULSES)
    notes = np.zeros(len(segments.numbers), NOTE)
    notes["source"] = np.where(is_pulse, PULSE, PULSE - group)
    notes["born"] = born
    notes["first_number"] = segments.numbers
    occupied = segments.numbers > 0
    values = np.zeros((cohort_rows(traits), len(notes)))
    values[Cohort.NUMBER] = segments.numbers
    values[MEANS][: len(segments.means)] = segments.means
    values[REACHES][: len(segments.reaches)] = segments.reaches
    return Members(values[:, occupied], notes[occupied])


def _train(
    problem: Problem, calls: Calls, settings: Settings, gates: list[Records], room: int
) -> Train:
    """An empty one, with room for this many cohorts in each stage."""
    plan = problem.plan
    stages = len(plan.lives)
    bounds = np.zeros((stages, plan.traits, 2))
    for stage, life in enumerate(plan.lives):
        for position in range(len(life.traits)):
            low, high = meshes.finite_range(life, position, problem.known, math.inf)
            bounds[stage, position] = low, max(high, low + settings.instant)
    gate_notes = np.zeros((stages, max(1, *map(len, gates))), GATE)
    for stage, own in enumerate(gates):
        gate_notes[stage, : len(own)] = own
    return Train(
        traits=plan.traits,
        counts=np.zeros(stages, dtype=np.intp),
        gates=np.array([len(own) for own in gates], dtype=np.intp),
        gate_notes=gate_notes,
        gate_state=np.repeat(bounds[:, None, :, 0], gate_notes.shape[1], axis=1),
        youngest=np.zeros(gate_notes.shape, dtype=np.intp),
        takes_pulses=np.array(plan.takes_pulses),
        bounds=bounds,
        notes=np.zeros((stages, room), NOTE),
        exit_speeds=np.zeros((stages, plan.traits, room)),
        shape=np.zeros((stages, cohort_rows(plan.traits), room)),
        guards=np.zeros((stages, calls.guards["outputs"].max(), 2 * room)),
        breaks=np.zeros((stages, room)),
        pieces=np.zeros((stages, _point_room(room)), PIECE),
        cuts=np.zeros(_MOST_CUTS),
        needs_widths=plan.uses_density or plan.depth > plan.first_pair,
    )


def _merging_extents(problem: Problem, level: int, interval: float) -> Extents:
    """Along an endless trait, cohorts may merge up to the width that an age has at birth. Before a
    jump no cohort may become wider than it could be at birth. Past the last jump they narrow more
    slowly from level to level."""
    plan = problem.plan
    shape = (len(plan.lives), plan.traits)
    if problem.method is not Method.EBT or plan.uses_density:
        never = np.full(shape, NEVER_MERGED)
        return Extents(never, never, np.array(problem.last_jumps))
    extents = np.zeros(shape)
    past_jumps = np.ones(shape)
    at_birth = np.full(shape, np.inf)
    for stage, life in enumerate(plan.lives):
        for position in range(len(life.traits)):
            low, high = meshes.finite_range(life, position, problem.known, problem.reach[stage])
            span = high - low
            if math.isinf(trait_range(life, position, problem.known)[1]):
                span = min(span, _MERGED_COHORTS * problem.interval)
            extents[stage, position] = span / (_MERGED_COHORTS << level)
            if position == 0 and (speed := top_speed(life, position, problem.known)):
                at_birth[stage, position] = speed * interval
            if position == 0 and low < problem.last_jumps[stage] < high:
                past_jumps[stage, position] = (2 / _SMOOTH_NARROWING) ** level
    return Extents(
        extents * past_jumps, np.minimum(extents, at_birth), np.array(problem.last_jumps)
    )


def as_cells(life: Life, edges: Edges, known: Known) -> Members:
    """A stage's founders."""
    return Members(founders.in_cells(life, edges, known)[None], np.zeros(0, NOTE))


def _cell_states(edges: Edges, at_end: bool) -> list[Floats]:
    """The cells' traits. Those who leave do so at the end of the range, not at a centre."""
    states = meshes.cell_states(edges) if edges else []
    if at_end and len(states) == 1:
        states[0][[0, -1]] = edges[0][[0, -1]]
    return states


def _cell_points(problem: Problem, calls: Calls, edges: list[Edges], room: int) -> Field:
    """A grid's points never move, so only their weights and densities are left to fill in."""
    field = problem.plan.empty_field(calls, room)
    for stage, own in enumerate(edges):
        volumes = meshes.cell_volumes(own)
        for points, at_end in ((stage, False), (problem.plan.leavers_of(stage), True)):
            field.used[points] = len(volumes)
            field.points[points, Row.WIDTH, : len(volumes)] = volumes
            for position, state in enumerate(_cell_states(own, at_end)):
                field.points[points, Row.FIRST + position, : len(volumes)] = state
    return field


def _grid(problem: Problem, edges: list[Edges]) -> Grid:
    one_cell = np.array([0.0, 1.0])
    padded = [(*own, *[one_cell] * (MESH_TRAITS - len(own))) for own in edges]
    shapes = np.array([[len(along) - 1 for along in own] for own in padded], dtype=np.intp)
    all_edges = np.zeros((len(edges), MESH_TRAITS, shapes.max() + 1))
    volumes = np.ones((len(edges), shapes.prod(axis=1).max()))
    per_width = np.ones((len(edges), MESH_TRAITS, volumes.shape[1]))
    diffuses = np.zeros((len(edges), MESH_TRAITS), dtype=bool)
    for stage, own in enumerate(padded):
        volumes[stage, : shapes[stage].prod()] = meshes.cell_volumes(own)
        for axis, along in enumerate(own):
            all_edges[stage, axis, : len(along)] = along
        for axis, widths in enumerate(np.meshgrid(*map(np.diff, own), indexing="ij")):
            per_width[stage, axis, : widths.size] = 1 / widths.ravel()
        on_grid = problem.plan.lives[stage].traits[: len(edges[stage])]
        for axis, trait in enumerate(on_grid):
            diffuses[stage, axis] = trait.diffusion is not ZERO
    routes = np.zeros(0, ROUTE)
    links = np.zeros(0, LINK)
    if problem.method is Method.GRID:
        routes, links = _routes(problem, edges)
    flux = np.zeros(volumes.shape[1] + 2 * shapes[:, 1].max())
    return Grid(
        shapes=shapes,
        edges=all_edges,
        volumes=volumes,
        arrivals=np.zeros_like(volumes),
        per_width=per_width,
        diffuses=diffuses,
        routes=routes,
        links=links,
        flux=flux,
        faces=np.zeros_like(flux),
    )


def _routes(problem: Problem, edges: list[Edges]) -> tuple[Records, Records]:
    """Every route, in the order of the plan's rows, and their links."""
    plan = problem.plan
    routes = np.zeros(sum(len(life.routes + life.immigration) for life in plan.lives), ROUTE)
    links = [np.zeros(0, LINK)]
    count = 0
    for stage, life in enumerate(plan.lives):
        next_rows = {stage: int(Rate.ROUTES), plan.leavers_of(stage): 0}
        for route in life.routes + life.immigration:
            record = routes[count]
            record.whole_row = plan.rows.inflows + plan.inflow_rows * count
            record.target = plan.index[route.target]
            record.arrival = _arrival(route)
            record.origin = OUTSIDE
            if route not in life.immigration:
                record.origin = plan.leavers_of(stage) if route.at_end else stage
                record.rate_row = next_rows[record.origin]
                next_rows[record.origin] += 1
            record.start = sum(map(len, links))
            if record.arrival != Arrival.ENVIRONMENT:
                links.append(_links(problem, edges, stage, route))
            record.stop = sum(map(len, links))
            count += 1
    return routes, np.concatenate(links, dtype=LINK)


def _arrival(route: Route) -> Arrival:
    if find(route.arrival, *CHANGING):
        return Arrival.ENVIRONMENT
    return Arrival.PARENT if find(route.arrival, "trait") else Arrival.CONSTANTS


def _links(problem: Problem, edges: list[Edges], stage: int, route: Route) -> Records:
    lives = problem.plan.lives
    target = problem.plan.index[route.target]
    states = _cell_states(edges[stage], route.at_end)
    parents = {trait.leaf: state for trait, state in zip(lives[stage].traits, states, strict=True)}
    origins = len(states[0]) if _arrival(route) is Arrival.PARENT else 1
    admits = age_share(lives[target], route.arrival, problem.known)
    known = {**problem.known, **parents}
    cells, sources, shares = meshes.destinations(
        route.arrival, edges[target], known, origins, admits
    )
    links = np.zeros(len(cells), LINK)
    links["origin"] = sources
    links["target"] = cells
    links["share"] = shares
    return links
