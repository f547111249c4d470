"""Random runs of a continuous model: expected numbers in random weather, or whole individuals."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.individuals import event_kernel
from instar.continuous.individuals.event_kernel import Crowd, live
from instar.continuous.individuals.event_plan import EventPlan
from instar.continuous.points import founders
from instar.continuous.points.field import Calls, Field, Row
from instar.continuous.trajectory import integrate
from instar.environment import inputs, laws
from instar.environment.climate import Climate
from instar.environment.weather import Weather, kernel_stream
from instar.errors import InputError, Notice
from instar.evaluation.evaluate import Known, constant, evaluate, parameter_values
from instar.evaluation.thresholds import thresholds
from instar.expressions.trees import TIME, ZERO, Expr, find, leaf
from instar.lifecycle.fates import Life
from instar.lifecycle.validity import check_constant_rates, trait_range
from instar.model import rules
from instar.model.environment import is_random
from instar.model.model import Model, scope_of
from instar.numerics.runs import Runs, Watch
from instar.progress import announce_compiling


class WeatherReplicates:
    """The deterministic solution, once for each course of the inputs."""

    width = 16

    def __init__(
        self, model: Model, times: Floats, watch: Watch, seed: int, options: dict[str, Any]
    ) -> None:
        self.model, self._times, self._watch, self._seed, self._options = (
            model,
            times,
            watch,
            seed,
            options,
        )
        self._climate, self.notices, self._known = (
            Climate(model),
            list[Notice](),
            parameter_values(model),
        )
        if len({inputs.spacing(model, name) for name in self._climate.linked}) > 1:
            raise InputError(
                "inputs", "correlated inputs must change together", "Give them the same every."
            )
        scope = scope_of(model)
        roots = [
            *(scope.bind(use.expression, use.stage) for use in rules.uses(scope)),
            *scope.population_defines().values(),
        ]
        self._lead = max(
            (float(evaluate(node.args[1], self._known)) for node in find(roots, "lag")), default=0.0
        )
        self._series = 1 + watch.series * (
            len(model.stages) + len(model.variables) + len(scope.population_defines())
        )

    def _tables(self, index: int, width: int) -> list[dict[Expr, Any]]:
        spacings = {
            name: inputs.spacing(self.model, name)
            for name, source in self.model.inputs.items()
            if is_random(source)
        }
        count = max(
            (math.ceil((self._times[-1] + self._lead) / gap) + 4 for gap in spacings.values()),
            default=0,
        )
        if count * width > 5e7:
            raise InputError(
                "inputs", f"they change {count:,} times in a run", "Use a larger every."
            )
        drawn = Weather(self._climate, self._seed, index, width).draw(count)
        leads = {
            leaf("parameter", (name, "lead")): np.float64(math.ceil(self._lead / gap) + 1)
            for name, gap in spacings.items()
        }
        return [
            leads
            | {leaf("array", (name, "values")): values[:, r] for name, values in drawn.items()}
            for r in range(width)
        ]

    def run(self, index: int, width: int) -> Runs:
        model, times, watch = self.model, self._times, self._watch
        result = Runs.blank(len(times), self._series, width)
        for r, tables in enumerate(self._tables(index, width)):
            run = integrate(
                model, times, self._options.get("rtol"), self._options.get("method"), tables
            )
            total = (
                np.array([run.series[name] for name in model.stages])
                .reshape(-1, len(times))[watch.counted]
                .sum(axis=0)
            )
            result.values[:, :, r] = np.column_stack([total, *run.series.values()])[
                :, : self._series
            ]
            result.extinct_at[r], result.least[r] = (
                times[total <= watch.threshold].min(initial=np.inf),
                total.min(),
            )
        return result


class EventReplicates(WeatherReplicates):
    width = 64

    def __init__(
        self, model: Model, times: Floats, watch: Watch, seed: int, options: dict[str, Any]
    ) -> None:
        super().__init__(model, times, watch, seed, options)
        check_constant_rates(model)
        self._plan = plan = scope_of(model).remember(EventPlan, model)
        self._known |= inputs.tables(model, times[-1])
        self._bounds = np.zeros((len(plan.lives), 2, 2))
        for stage, part in enumerate(plan.lives):
            for position in range(len(part.traits)):
                self._bounds[stage, position] = trait_range(part, position, self._known)
        changes = [
            np.arange(0, times[-1], inputs.spacing(model, n))
            for n, s in model.inputs.items()
            if is_random(s)
        ]
        self._breaks = np.unique(
            np.concatenate(
                [thresholds(plan.time_roots, TIME, 0, times[-1], self._known), *changes, [np.inf]]
            )
        )
        spans = [
            np.ptp(meshes.finite_range(p, 0, self._known, np.inf))
            for p in plan.lives
            if p.traits and p.traits[0].growth.op == "number" and p.drawn_duration is None
        ]
        self._step = (
            np.inf
            if plan.is_static
            else float(min(times[-1] / 2000, *(span / 50 for span in spans if span > 0), np.inf))
            or 1.0
        )
        self._variables = [
            constant(model, variable.initial) for variable in model.variables.values()
        ]
        announce_compiling(live, "the simulation of events")

    def run(self, index: int, width: int) -> Runs:
        stream, plan = kernel_stream(self._seed, index), self._plan
        result = Runs.blank(len(self._times), self._series, width)
        calls = None
        for r, tables in enumerate(self._tables(index, width)):
            calls = plan.calls(self._known | tables) if tables or calls is None else calls
            people = [_founders(part, self._known, stream) for part in plan.lives]
            field, crowd = self._start(calls, people)
            while (
                status := live(field, plan.happenings, crowd, self._watch, result, r, stream)
            ) in (event_kernel.PAUSED, event_kernel.FULL):
                if status == event_kernel.FULL:
                    field, crowd = _roomier(field, crowd, bool(plan.happenings.tracked.any()))
            plan.raise_failure()
            if status == event_kernel.STOPPED:
                result.unknown_from[r] = crowd.state[event_kernel.TIME]
            if status == event_kernel.BAD_RATE:
                name = plan.lives[int(np.argmin(np.isfinite(crowd.totals)))].name
                raise InputError(
                    f"stages.{name} at t = {crowd.state[0]:.6g}",
                    "a rate is negative or not a number",
                    "max(0, ...) sets a floor.",
                )
        return result

    def _start(self, calls: Calls, people: list[tuple[int, Floats]]) -> tuple[Field, Crowd]:
        plan, stages, tracked = self._plan, len(people), self._plan.happenings.tracked
        room = 4096 + 2 * max(members.shape[1] for _, members in people)
        width = room if tracked.any() else 1
        field = plan.empty_field(calls, width)
        points, due = field.points, np.zeros((stages, room))
        for stage, (_, (first, second, end)) in enumerate(people):
            due[stage, : len(end)] = end if tracked[stage] else np.sort(end - first)
            if tracked[stage]:
                points[stage, : Row.DENSITY, : len(end)] = np.ones(len(end)), first, second
        crowd = Crowd(
            np.zeros(5), np.array([count for count, _ in people], dtype=np.intp), due,
            np.zeros(stages),
            np.zeros((stages, plan.most_outputs, width)), np.zeros((stages, 2, width)),
            np.zeros(stages), self._bounds,
            np.tile(np.array(self._variables, dtype=float), (3, 1)), np.zeros((2, stages)),
            self._times, self._breaks, self._step, len(plan.series),
        )  # fmt: skip
        return field, crowd


def _roomier(field: Field, crowd: Crowd, tracked: bool) -> tuple[Field, Crowd]:
    def doubled(array: Floats) -> Floats:
        return np.concatenate([array, np.zeros_like(array)], axis=-1)

    crowd = crowd._replace(due=doubled(crowd.due))
    if not tracked:
        return field, crowd
    return field._replace(points=doubled(field.points), out=doubled(field.out)), crowd._replace(
        rates=doubled(crowd.rates), saved=doubled(crowd.saved)
    )


def _sample(value: Expr, known: Known, count: int, stream: np.random.Generator) -> Floats:
    law = laws.law(value, known)
    if isinstance(law, laws.Points):
        return np.array(law.values, dtype=float)[
            np.cumsum(law.weights)[:-1].searchsorted(stream.random(count), "right")
        ]
    return law.ppf(stream.random(count))


def _founders(part: Life, known: Known, stream: np.random.Generator) -> tuple[int, Floats]:
    """Their number; and with traits, rows of the first, the second, and where the first ends."""
    total, blocks = 0, [np.zeros((2, 0))]
    for entry in part.founders:
        if entry.progress is not ZERO:
            cause = "individuals cannot start part-way through a drawn duration"
            raise InputError(f"{entry.place}.progress", cause, "Give age.")
        total += (count := int(evaluate(entry.amount, known) + stream.random()))
        if part.traits:
            blocks.append(
                np.array(
                    [
                        *(_sample(value, known, count, stream) for value in entry.arrival),
                        np.zeros(count),
                    ][:2]
                )
            )
    if part.densities:
        groups = founders.as_segments(replace(part, founders=()), known, 3, [])
        numbers, means, reaches = (np.hstack(rows) for rows in zip(*groups, strict=True))
        total += (count := int(numbers.sum() + stream.random()))
        picked = stream.choice(len(numbers), count, p=numbers / numbers.sum())
        blocks.append(means[:, picked] + stream.uniform(-1, 1, count) * reaches[:, picked])
    traits = np.hstack(blocks)
    for position in range(len(part.traits)):
        traits[position] = np.clip(traits[position], *trait_range(part, position, known))
    ends = (
        _sample(part.drawn_duration or part.traits[0].high, known, total, stream)
        if part.traits
        else np.zeros(0)
    )
    return total, np.vstack([traits, ends])
