"""Runs without individuals in continuous time: the solution for each course of the weather.

For the risk, each is also solved at times of its own, which `crossings.py` chooses and searches.
They follow from the model and not from the output, so that the risk does too.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints
from instar.continuous.individuals.crossings import Crossings, Samples
from instar.continuous.individuals.landmarks import time_breaks
from instar.continuous.individuals.weather import Courses, series_count
from instar.continuous.trajectory import integrate, output_times
from instar.environment import inputs
from instar.errors import InstarError, Notice
from instar.evaluation.evaluate import Known, parameter_values
from instar.expressions.trees import Expr, fold
from instar.lifecycle.actions import SAME_TIME, instants, last_release
from instar.lifecycle.interpret import all_roots
from instar.model.environment import is_random
from instar.model.model import Model
from instar.numerics.runs import Runs, Watch
from instar.numerics.spells import NO_CONDITIONS, Conditions, Watched, finished, note_stretch
from instar.numerics.trajectory import Trajectory

_RTOL = 1e-6
"""Of a solver that does not state its own."""
_RANDOM_RTOL = 1e-4
"""In random weather the search needs no more than this, which is far below the sampling error."""
_FEWER_IF_RANDOM = 4
"""Each of many runs starts with this many times fewer samples than a single one."""
_MOST_SEARCHES = 10
_MOST_VALUES = 1e7
"""Of all the series at all the samples."""
_SAME_TIME = 1e-11
"""A sample within this share of an output time is taken there, to spare a sliver of a step."""
_RUNAWAY = 1e140
"""Numbers that have grown to this would come close to overflow in as long again."""
_DOUBLINGS = 10
_JUST_AFTER = 1e-8
"""A stopped run is unknown from this share of the time later, so that its last output stands."""
_TRIAL_RTOL = 1e-2
_TINY = 1e-250
"""A total that falls below this is held there, so that underflow is not taken for extinction."""
_ROUNDS, _PARTS = 3, 32
"""A cell in which a condition changes is divided this often, into this many."""
_ROUGH = Notice(
    "accuracy",
    "The solution could not be followed closely enough to be sure of every dip, so the minimum and "
    "the time of extinction are rough. A shorter run may help.",
)


class WeatherReplicates:
    """Expected numbers. If nothing is random, one run stands for all."""

    width = 16

    def __init__(
        self,
        model: Model,
        times: Floats,
        watch: Watch,
        seed: int,
        options: dict[str, Any],
        conditions: Conditions = NO_CONDITIONS,
    ) -> None:
        self.notices: list[Notice] = []
        self._model = model
        self._times = times
        # The search needs a finite threshold. One that is never passed asks only for emptiness.
        self._watch = watch if watch.threshold < np.inf else watch._replace(threshold=0.0)
        self._conditions = conditions
        self._rtol = options.get("rtol")
        self._method = options.get("method")
        self._courses = Courses(model, times[-1], seed)
        self._is_random = any(map(is_random, model.inputs.values()))

    def run(self, index: int, width: int) -> Runs:
        if not self._is_random:
            return self._only_run.repeated(width)
        runs = [self._one_run(weather) for weather in self._courses.tables(index, width)]
        return Runs(*(np.concatenate(parts, axis=-1) for parts in zip(*runs, strict=True)))

    def watch(self, index: int, width: int) -> Watched:
        runs = self.run(index, width)
        spells = self._conditions.blank(width)
        changes = np.zeros((len(self._times), len(self._conditions.tests)), dtype=np.intp)
        if self._conditions.tests and self._is_random:
            for run, weather in enumerate(self._courses.tables(index, width)):
                note_stretch(spells[run : run + 1], changes, *self._conditions_in(weather))
        elif self._conditions.tests:
            note_stretch(spells[:1], changes, *self._only_conditions)
            spells[1:] = spells[0]
            changes *= width
        return finished(Watched(runs, spells, changes), self._times[-1])

    @cached_property
    def _only_conditions(self) -> tuple[Floats, Ints, Floats, Floats]:
        return self._conditions_in({})

    def _conditions_in(self, weather: Known) -> tuple[Floats, Ints, Floats, Floats]:
        """The times, slots, truths and totals of one run, sampled closely around each change."""
        samples = self._first_samples
        for _ in range(1 + _ROUNDS):
            times = samples.times
            solution = self._solve(times, weather)
            truths = self._conditions.truths(solution.series, times.shape)
            parts = np.where(np.diff(truths).any(axis=0), _PARTS, 1)
            if parts.max() == 1 or parts.sum() * len(solution.series) > _MOST_VALUES:
                break
            samples = samples.divided(parts)
        totals = self._counts(solution)[self._watch.counted].sum(axis=0)
        slots = self._times.searchsorted(times * (1 - _SAME_TIME))
        return times, slots, truths.reshape(len(truths), -1, 1), totals.reshape(-1, 1)

    @cached_property
    def _only_run(self) -> Runs:
        return self._one_run({})

    def _solve(self, times: Floats, weather: Known) -> Trajectory:
        return integrate(self._model, times, self._rtol, self._method, weather)

    def _counts(self, solution: Trajectory) -> Floats:
        """By stage and time."""
        counts = [solution.series[name] for name in self._model.stages]
        return np.array(counts).reshape(-1, len(solution.time))

    def _one_run(self, weather: Known) -> Runs:
        watch = self._watch
        if watch.between_outputs:
            return self._searched(weather)
        run = Runs.blank(len(self._times), series_count(self._model, watch), 1)
        solution = self._solve(self._times, weather)
        run.values[:, 0, 0] = self._counts(solution)[watch.counted].sum(axis=0)
        if watch.series:
            run.values[:, 1:, 0] = np.column_stack(list(solution.series.values()))
        return run

    @cached_property
    def _trial_weather(self) -> Known:
        """For the trials that set up the search. It is the same whichever replicate comes first."""
        return self._courses.tables(0, 1)[0]

    def _trial(self, times: Floats) -> Trajectory:
        return integrate(self._model, times, _TRIAL_RTOL, self._method, self._trial_weather)

    @cached_property
    def _horizon(self) -> float:
        """The end of the run, or an earlier time if the numbers would overflow before then. It is
        found by trials of doubling length."""
        until = float(self._times[-1])
        for end in until / 2.0 ** np.arange(_DOUBLINGS, 0, -1):
            try:
                trial = self._trial(np.array([0, end]))
            except InstarError:  # if the fault is real, the replicates will meet it
                break
            if self._counts(trial).max() > _RUNAWAY:
                return float(end)
        return until

    def _searched(self, weather: Known) -> Runs:
        """A run with its crossings and its minimum."""
        watch = self._watch
        shown = self._times[self._times <= self._horizon]
        samples = self._first_samples
        for _ in range(_MOST_SEARCHES):
            sampled = _snapped(samples.times, shown)
            solution = self._solve(np.union1d(sampled, shown), weather)
            counts = _without_underflow(self._counts(solution))
            rtol = max(solution.rtol or _RTOL, _RANDOM_RTOL if self._is_random else 0)
            at_samples = counts[:, solution.time.searchsorted(sampled)]
            found = Crossings(samples, at_samples, watch.counted, watch.threshold, rtol)
            parts = found.parts()
            is_too_large = parts.sum() * len(solution.series) > _MOST_VALUES
            if parts.max() == 1 or is_too_large or _falls_short(solution):
                break
            samples = samples.divided(parts)
        if parts.max() > 1 and _ROUGH not in self.notices:
            self.notices.append(_ROUGH)

        run = Runs.blank(len(self._times), 1, 1)
        total = counts[watch.counted].sum(axis=0)
        run.values[: len(shown), 0, 0] = total[solution.time.searchsorted(shown)]
        run.established_at[0] = found.established_at
        run.extinct_at[0] = found.extinct_at
        is_to_be_founded = last_release(self._model) > self._horizon * (1 + SAME_TIME)
        run.empty_from[0] = np.inf if is_to_be_founded else found.empty_from
        run.least[0] = found.least
        if len(shown) < len(self._times):
            run.unknown_from[0] = self._horizon * (1 + _JUST_AFTER)
        return run

    @cached_property
    def _first_samples(self) -> Samples:
        """Some for each step that the solver needs, and for each spell of weather or season."""
        model, end = self._model, self._horizon
        known = parameter_values(model) | inputs.tables(model, end)
        breaks = time_breaks(model, _in_time(model), self._courses.delays, end, known)
        breaks = np.append(breaks, [instant.time for instant in instants(model, end)])
        # The solver's own detailed view of half a run shows how fine a view the model needs.
        times = output_times(model, end, None)
        try:
            detailed = self._trial(times).late().times
        except InstarError:  # a rough run may fail where the model does not
            detailed = self._solve(times, self._trial_weather).late().times
        cells = len(detailed) // (_FEWER_IF_RANDOM if self._is_random else 1)
        return Samples.between(breaks, end, cells)


def _in_time(model: Model) -> list[Expr]:
    """The model's expressions, with the inputs as functions of time."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "input":
            return inputs.as_function_of_time(model, node)
        return Expr(node.op, args, node.value) if args else node

    roots = all_roots(model)
    timed = fold(roots, visit)
    return [timed[root] for root in roots]


def _snapped(times: Floats, outputs: Floats) -> Floats:
    nearest = outputs[np.minimum(outputs.searchsorted(times * (1 - _SAME_TIME)), len(outputs) - 1)]
    return np.where(np.abs(nearest - times) <= _SAME_TIME * times, nearest, times)


def _without_underflow(counts: Floats) -> Floats:
    has_faded = np.logical_or.accumulate((counts > 0) & (counts < _TINY), axis=1)
    return np.where(has_faded, np.maximum(counts, _TINY), counts)


def _falls_short(solution: Trajectory) -> bool:
    """Whether a solver on a mesh has run out of refinements, so that more samples cannot help."""
    if solution.method == "delay" or solution.errors is None or solution.rtol is None:
        return False
    errors = solution.errors()
    return any(
        errors[name].max() > solution.rtol * np.abs(values).max()
        for name, values in solution.series.items()
    )
