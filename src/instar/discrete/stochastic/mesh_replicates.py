"""Random runs of an integral projection model: on a mesh, or as individuals."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from instar.arrays import Floats, Ints, Mask
from instar.discrete.kernels.mesh_choice import require_finite_ranges
from instar.discrete.projection.transitions import Transitions
from instar.discrete.stepping.stepper import Memory, Stepper, initial_vector
from instar.discrete.stochastic.agent_actions import ManagedPopulation
from instar.discrete.stochastic.agents import Population
from instar.discrete.stochastic.replicates import input_stretches, open_until
from instar.environment.climate import Climate
from instar.environment.weather import Weather, generator
from instar.errors import InputError, Notice
from instar.evaluation.evaluate import constant
from instar.expressions.trees import Expr, leaf
from instar.model.environment import is_random
from instar.numerics.runs import SAMPLE_SLACK, Runs, Watch

MOST_FOLLOWED = 2e5
"""A run with more individuals than this, each with traits of its own, is stopped."""


def without_mesh(transitions: Transitions) -> Stepper:
    """For individuals with too many traits for one. Its classes are only stages and ages, so any
    rate that reads a trait is left to be checked for each individual, as it is met."""
    require_finite_ranges(transitions)
    for name, life in transitions.lives.items():
        if life.densities:
            cause = "a density of founders needs a mesh, and the model has too many traits for one"
            remedy = "Give a count, with a value or a distribution for each trait."
            raise InputError(f"stages.{name}.initial", cause, remedy)
    return Stepper(transitions)


class MeshReplicates:
    """Expected numbers on a mesh, in a random environment."""

    width = 8

    def __init__(self, stepper: Stepper, shown: list[int], watch: Watch, seed: int) -> None:
        self.stepper = stepper
        self.notices: list[Notice] = []
        self._shown = shown
        self._watch = watch
        self._seed = seed
        self._climate = Climate(stepper.model)
        self._slots = {step: slot for slot, step in enumerate(shown)}
        self._open_until = open_until(stepper.model)

    def _weather(self, index: int, width: int) -> dict[Expr, Floats]:
        weather = Weather(self._climate, self._seed, index, width)
        stretches = [given for _, given in input_stretches(self.stepper, weather, self._shown[-1])]
        return {node: np.vstack([given[node] for given in stretches]) for node in stretches[0]}

    def _blank(self, width: int) -> Runs:
        model = self.stepper.model
        series = len(model.stages) + len(model.variables) + len(self.stepper.defines)
        return Runs.blank(len(self._shown), 1 + series if self._watch.series else 1, width)

    def _total(self, series: Floats) -> Floats:
        return series[: len(self._watch.counted)][self._watch.counted].sum(axis=0)

    def _note(
        self, runs: Runs, step: int, series: Floats, which: int | Ints, is_closed: bool | Mask
    ) -> None:
        """Record the census of some replicates that are followed in full. A run `is_closed` if no
        immigrant can arrive in this step."""
        total, time = self._total(series), step * self.stepper.model.step
        runs.note(which, time, total, self._watch.threshold)
        if time >= self._open_until and np.isinf(runs.established_at[which]).any():
            everyone = series[: len(self._watch.counted)].sum(axis=0)
            runs.note_emptiness(which, time, (everyone == 0) & is_closed)
        if step in self._slots:
            values = runs.values[self._slots[step]]
            values[0, which] = total
            values[1:, which] = series[: len(values) - 1]

    def run(self, index: int, width: int) -> Runs:
        if any(map(is_random, self.stepper.model.inputs.values())):
            return self._project(index, width)
        return self._only_run.repeated(width)

    @cached_property
    def _only_run(self) -> Runs:
        return self._project(0, 1)

    def _project(self, index: int, width: int) -> Runs:
        stepper = Stepper(self.stepper.transitions)  # each thread needs its own
        runs, weather = self._blank(width), self._weather(index, width)
        start, steps = initial_vector(stepper.transitions), self._shown[-1]
        for r in range(width):
            courses = {node: values[:, r] for node, values in weather.items()}
            for step, census in enumerate(stepper.run(steps, start, courses)):
                counts = stepper.layout.totals(census.vector)
                series = np.concatenate([counts, census.variables, census.defines])
                # Expected immigrants always arrive, so the next census shows them.
                self._note(runs, step, series, r, is_closed=True)
            if step < steps:
                runs.unknown_from[r] = (step + 1) * stepper.model.step
        return runs


class AgentReplicates(MeshReplicates):
    """Individuals with traits of their own. Those of a whole block are in one set of arrays."""

    width = 64

    def run(self, index: int, width: int) -> Runs:
        stepper, model = self.stepper, self.stepper.model
        population = ManagedPopulation(stepper, generator(self._seed, index, "individuals"), width)
        runs, weather = self._blank(width), self._weather(index, width)
        lags = [node for node in stepper.lags if node not in weather]
        names = [leaf("variable", name) for name in model.variables]
        variables = [np.full(width, constant(model, v.initial)) for v in model.variables.values()]
        for step, due in enumerate(stepper.due(self._shown[-1])):
            known = {node: values[step] for node, values in weather.items()}
            population.begin(step * model.step, known | dict(zip(names, variables, strict=True)))
            if step == 0:
                memory = self._first_memory(population, lags)
            population.known |= memory.recall()
            if due.any():
                population.act([effect for effect in stepper.effects if due[effect.action]])
                variables = [population.known[name] for name in names]
                if step == 0:
                    memory = self._first_memory(population, lags)
            counts = [population.count(name) for name in model.stages]
            in_full = population.scale == 1
            self._keep_in_hand(population, np.array(counts), runs)

            following = population.step(checked=step < self._shown[-1])
            after = population.overall([*stepper.after, *(node.args[0] for node in lags)])
            series = np.array([*counts, *variables, *after[len(names) : len(stepper.after)]])
            series[len(counts) + len(names) :, population.scale != 1] = np.inf
            is_closed = ~population.expects_immigrants[in_full]
            self._note(runs, step, series[:, in_full], np.flatnonzero(in_full), is_closed)
            memory.record(after[len(stepper.after) :])
            population.people = following
            variables = after[: len(names)]
        return runs

    def _first_memory(self, population: Population, lags: list[Expr]) -> Memory:
        for node in lags:  # in order of dependence
            (population.known[node],) = population.overall([node.args[0]])
        return Memory(self.stepper.lags, {node: population.known[node] for node in lags})

    def _keep_in_hand(self, population: Population, counts: Floats, runs: Runs) -> None:
        """Watch the samples, and thin or stop the runs that have grown too large."""
        watch, time, scale = self._watch, population.time, population.scale
        total = self._total(counts)
        sampled = (scale > 1) & (scale < np.inf)
        runs.least[sampled] = np.minimum(runs.least[sampled], total[sampled] * scale[sampled])
        lost = sampled & (total <= watch.threshold)
        runs.unknown_from[lost] = np.minimum(runs.unknown_from[lost], time)

        followed = counts[[bool(life.state) for life in population.lives.values()]].sum(axis=0)
        kept = np.where(lost, 0.0, 1.0)
        if watch.sample:
            size = np.minimum(total, followed)
            crowded = size > np.where(sampled, SAMPLE_SLACK * watch.sample, watch.ceiling)
            kept[crowded] = watch.sample / size[crowded]
        stopped = followed * kept > MOST_FOLLOWED
        runs.unknown_from[stopped] = time + self.stepper.model.step
        kept[stopped] = 0
        if np.any(kept < 1):
            population.thin(kept)
