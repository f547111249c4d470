"""Choosing a method for a structured model, and refining it until the accuracy wanted is
reached."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.points.field_plan import FieldPlan
from instar.continuous.points.founders import furthest_start
from instar.continuous.transport import marching as transport
from instar.continuous.transport.run import Problem, Run
from instar.continuous.transport.snapshots import state_courses
from instar.errors import ComputationError, InputError
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.thresholds import between_jumps
from instar.expressions.trees import ONE, ZERO, find, walk
from instar.lifecycle.fates import Life, Lives
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import check_constant_rates, trait_range
from instar.model.model import Model, scope_of
from instar.numerics.extrapolation import romberg
from instar.numerics.trajectory import Trajectory
from instar.progress import progress

_METHODS = {"ebt": transport.EBT, "grid": transport.GRID, "leslie": transport.LESLIE}
_BUDGET = 6e9
"""Evaluations at a point: a run that needs more, about half a minute's worth, is not made."""
_MOST_LEVELS = 14


def needs_grid(parts: Lives) -> str | None:
    """Why cohorts cannot follow this model, if they cannot."""
    entries = [entry for part in parts.values() for entry in (*part.routes, *part.immigration)]
    for part in parts.values():
        if any(trait.diffusion is not ZERO for trait in part.traits):
            return f"{part.name} has diffusion"
        gates = {entry.arrival for entry in entries if entry.target == part.name}
        for node in find(part.rates(), "density"):
            if node.value[0] != part.name or len(gates) > 1 or len(part.traits) > 1:
                return f"the cohorts of {node.value[0]} may overlap, so they have no density"
        for entry in (*part.routes, *part.immigration):
            if find(entry.arrival, "draw"):
                return f"{entry.place} arrives in a distribution"
            if find(entry.arrival, "trait") and (
                not entry.at_end
                or part.drawn_duration is not None
                or (len(gates) > 1 and len(part.traits) > 1)
            ):
                return f"{entry.place} arrives in a state that depends on the individual"
    return None


def _pooled(model: Model) -> FieldPlan:
    return FieldPlan(model, pooled=True)


def _gridded(model: Model) -> FieldPlan:
    return FieldPlan(model, pooled=False)


def problem_of(model: Model, known: Known, until: float, method: str | None) -> tuple[Problem, str]:
    check_constant_rates(model)
    scope = scope_of(model)
    parts = life_cycle(model).lives
    reason = needs_grid(parts)
    method = method or ("grid" if reason else "ebt")
    if not parts or (reason and method != "grid"):
        raise InputError(
            "method",
            f"{method} does not apply: {reason or 'there are no stages'}",
            "Leave the choice to Instar.",
        )
    if method == "leslie" and any(
        trait.growth is not ONE for part in parts.values() for trait in part.traits
    ):
        raise InputError(
            "method", "leslie is for ages, which grow at the rate 1", "Use ebt or grid."
        )
    crossing, reach = [], []
    for part in parts.values():
        furthest = 0.0
        for position in range(len(part.traits)):
            speed, (low, high) = (
                _top_speed(part, position, known),
                meshes.finite_range(part, position, known, np.inf),
            )
            if np.isinf(high):
                furthest = max(
                    furthest, furthest_start(part, position, known) + (speed or 1) * until
                )
                if method == "grid" and part.traits[position].growth is not ONE:
                    raise InputError(
                        f"stages.{part.name}.state",
                        "on a grid only an age may be endless",
                        "Give a finite range.",
                    )
            crossing.append((high - low) / speed if speed else np.inf)
        reach.append(furthest * 1.1 + 1e-9)
    interval = max(min(until / 32, min(crossing, default=np.inf) / 12), until * 1e-5) or 1.0
    plan = scope.remember(_gridded if method == "grid" else _pooled, model)
    stops = between_jumps(plan.timed, until, known)
    return Problem(model, plan, known, _METHODS[method], interval, reach, stops), method


def _top_speed(part: Life, position: int, known: Known) -> float:
    """Over the range, if it depends on nothing but the traits; else 0."""
    ranges = [trait_range(part, i, known) for i in range(len(part.traits))]
    local = {
        t.leaf: np.linspace(low, min(high, low + 1e3), 33)
        for t, (low, high) in zip(part.traits, ranges, strict=True)
    }
    growth = part.traits[position].growth
    if (
        any(node.op == "total" for node in walk([growth]))
        or (program := Program([growth], {**known, **local})).needs
    ):
        return 0.0
    return float(np.nanmax(np.where(np.isfinite(speed := np.abs(program({})[0])), speed, 0)))


def refine(
    model: Model, known: Known, times: Floats, rtol: float | None, method: str | None
) -> Trajectory:
    """Halve the resolution's scale until successive runs, or their extrapolations, agree."""
    problem, method = problem_of(model, known, float(times[-1]), method)
    rtol, order = rtol or (1e-3 if method == "leslie" else 1e-4), 1 if method == "leslie" else 2
    results: list[Floats] = []
    last: Run | None = None
    for level in range(_MOST_LEVELS):
        if last and len(results) > 1 and (last.work * 3 > _BUDGET or _too_wide(last)):
            break
        run = Run(problem, times, level)
        # While the outputs set the steps, runs share their error in time and cannot show it.
        blind = last is not None and run.settings.interval > np.diff(times).max(initial=0)
        try:
            with progress(f"Simulating at resolution {level + 1}", run.until) as advance:
                found = run.solve(advance, _BUDGET if len(results) > 1 else 10 * _BUDGET)
        except (ComputationError, InputError):
            if level >= 3:  # a coarse run may fail where the model does not
                raise
            results = []
            continue
        if found is None:
            break
        results, last = [*results[-3:], found], run
        scale = (
            np.maximum(np.abs(found), 0.03 * np.fmax.reduce(np.abs(found), axis=1, keepdims=True))
            + 1e-300
        )
        best, error = romberg(results, order, 1, scale)
        if method != "ebt":
            error = 2 * error  # these converge less regularly
        error = np.maximum(error, max(0.03 * rtol, 1e-6 * blind) * scale * (found != 0))
        if len(results) > 2 and not np.any(error > rtol * scale):
            break
    if last is None or len(results) < 2:
        raise ComputationError(
            "simulate",
            "even the coarsest resolution takes too long",
            "Shorten the run, or slow the fastest rate.",
        )
    best[: len(model.stages)] = np.maximum(best[: len(model.stages)], 0)
    names, finest = problem.plan.series, last

    def late() -> tuple[Floats, dict[str, Floats]]:
        fine = np.linspace(
            times[-1] / 2,
            times[-1],
            int(min(max(finest.course.state[transport.STEPS] / 2, 500), 20_000)) + 1,
        )
        values = Run(problem, fine, finest.level).solve(lambda _: None)
        assert values is not None
        return fine, dict(zip(names, values, strict=True))

    return Trajectory(times, dict(zip(names, best, strict=True)), late,
    lambda: state_courses(finest),
                      errors=lambda: dict(zip(names, error, strict=True)), method=method,
                      rtol=rtol)  # fmt: skip


def _too_wide(run: Run) -> bool:
    return run.field.points.size > 3e7 or len(run.grid.weights) > 5e6
