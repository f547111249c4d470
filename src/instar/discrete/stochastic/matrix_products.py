"""The stochastic growth rate of a matrix model, and its sensitivities.

Random matrices are multiplied along many sequences at once (Tuljapurkar 1990). The exponent of a
reducible product is the largest among its diagonal blocks, so each part that the start reaches is
followed alone, from the stable structure of its mean matrix.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints, Mask
from instar.discrete.projection.transitions import transitions_of
from instar.discrete.stepping.stepper import Stepper, initial_vector
from instar.discrete.stochastic.product_kernel import Pattern, multiply
from instar.discrete.stochastic.rate_sequences import RateSequences
from instar.discrete.stochastic.replicates import plan_of
from instar.environment.climate import Climate
from instar.environment.weather import Weather
from instar.errors import Undefined
from instar.evaluation.evaluate import Program
from instar.expressions.trees import TIME, leaf
from instar.lifecycle.long_run.background import background_of
from instar.lifecycle.long_run.time_scales import has_weather, season
from instar.model.entries import Entries
from instar.model.model import Model
from instar.numerics.drift import Sampled
from instar.numerics.linear.graph import Graph
from instar.numerics.linear.spectrum import NO_LOOP, Spectrum, require_dense
from instar.numerics.log_growth import LogGrowth, Schedule
from instar.records import Record

_WORK = 3e7
"""Entries times steps times sequences."""
_FEWEST_SEQUENCES, _MOST_SEQUENCES = 8, 512
_FEWER = 8
_MOST_ENVIRONMENTS = 4096
"""Up to this many are all listed, in place of a sample."""
_MOST_DENSE = 1000
"""Classes times entries. Up to here a dense product costs less than importing SciPy."""


class _Part(NamedTuple):
    """Classes that all lead to each other, with the spectrum of their mean matrix."""

    classes: Ints
    mean: Spectrum


def _accumulated(rows: Floats) -> Floats:
    """Running sums, in place. `np.cumsum` goes down each column, which is several times slower."""
    for earlier, row in itertools.pairwise(rows):
        row += earlier
    return rows


class MatrixProducts:
    """For a model that is linear. `fewer` sequences will do for a difference, in which most of the
    weather cancels."""

    def __init__(self, model: Model, schedule: Schedule, seed: int, fewer: bool = False) -> None:
        self.model = model
        self.schedule = schedule
        self._stepper = Stepper(transitions_of(model))
        self._plan = plan_of(self._stepper)
        self._climate = Climate(model)
        self.size = self._stepper.layout.size
        if not self._plan.entries:
            raise Undefined(NO_LOOP)
        rows, columns, rates = zip(*self._plan.entries, strict=True)
        self._rows = np.array(rows)
        self._columns = np.array(columns)
        self._steps = round(schedule.until / model.step)
        self._burn_in = round(schedule.burn_in / model.step)
        width = np.clip(_WORK / self._steps / len(rates), _FEWEST_SEQUENCES, _MOST_SEQUENCES)
        width = max(width / _FEWER, _FEWEST_SEQUENCES) if fewer else width
        self._width = int(width) if has_weather(model) else 1
        weather = Weather(self._climate, seed, 0, self._width)
        self._sequences = RateSequences(self._stepper, rates, weather, self._steps)

    @cached_property
    def background(self) -> dict[str, Sampled]:
        """The variables that the rates feel."""
        times, _ = self.schedule.samples()
        steps = np.minimum(np.rint(times / self.model.step).astype(int), self._steps - 1)
        felt = background_of(self.model, [list(self.model.stages)])
        courses = {name: self._sequences.courses[leaf("variable", name)] for name in felt}
        return {name: Sampled(own[0, :1], own[steps][:, :, None]) for name, own in courses.items()}

    @property
    def _has_own_time(self) -> bool:
        """Whether the entries rest on more than this step's inputs."""
        return any(need.op != "input" for need in self._sequences.program.needs)

    @cached_property
    def _listed(self) -> tuple[Floats, Floats] | None:
        """The rates in every environment, and its chance. None if there are too many."""
        points = self._climate.points
        names = [need.value for need in self._sequences.program.needs if need.op == "input"]
        lengths = [len(points[name][0]) for name in names if name in points]
        is_listed = (
            len(lengths) == len(names)
            and not (self._climate.linked or self._has_own_time)
            and math.prod(lengths) <= _MOST_ENVIRONMENTS
            and len(set(lengths)) == len(lengths)  # records of one length are drawn together
        )
        if not is_listed:
            return None
        picks = np.array(list(itertools.product(*map(range, lengths))), dtype=np.intp)
        given = {TIME: np.zeros(len(picks))}
        weights = np.ones(len(picks))
        for name, picked in zip(names, picks.T, strict=True):
            values, chances = points[name]
            given[leaf("input", name)] = values[picked]
            weights *= chances[picked]
        return self._sequences.rates_at(given), weights

    def _average(self, quantity: Callable[[Floats], Floats]) -> Floats:
        """Over all the environments or a sample, of a function of the rates in each."""
        if self._listed is not None:
            rates, weights = self._listed
            return quantity(rates) @ weights
        pieces = (own.reshape(len(own), -1) for _, own in self._sequences.pieces(self._burn_in))
        total = np.sum([quantity(rates).sum(axis=-1) for rates in pieces], axis=0)
        return total / ((self._steps - self._burn_in) * self._width)

    @cached_property
    def _mean(self) -> Floats:
        """By entry."""
        return self._average(lambda rates: rates)[self._sequences.rate_of]

    def _matrix(self, values: Floats) -> Entries:
        return Entries.collect(self.size, self._rows, self._columns, values)

    @cached_property
    def _start(self) -> Mask:
        """The classes of founders and immigrants; without any, all."""
        transitions = self._stepper.transitions
        found = initial_vector(transitions) > 0
        for immigrants in transitions.immigrants:
            program = Program([immigrants.amount], transitions.fixed)
            if program.needs or program({})[0] > 0:
                found[[row for row, _ in transitions.entering_ages(immigrants)]] = True
        return found if found.any() else ~found

    @cached_property
    def _reached(self) -> Mask:
        ever = self._mean.copy()
        if not ever.all():  # an entry may be there only at first
            for _, rates in self._sequences.pieces(stop=self._burn_in):
                ever += rates.max(axis=(1, 2))[self._sequences.rate_of]
        return Graph(self._matrix(ever)).reached_from(self._start)

    @cached_property
    def _parts(self) -> list[_Part]:
        mean = self._matrix(self._mean)
        labels = Graph(mean).components
        looped = np.unique(labels[mean.rows[labels[mean.rows] == labels[mean.columns]]])
        members = [np.flatnonzero(labels == label) for label in looped]
        found = [_Part(own, Spectrum(mean.block(own))) for own in members if self._reached[own[0]]]
        if not found:
            raise Undefined(NO_LOOP)
        return found

    def _structure(self, part: _Part) -> Floats:
        """Where a part starts. One that is periodic holds lines of descent that never meet, and
        the luckiest of them would overstate the rate; so one is followed. In seasons they may
        truly differ, and then those that the start has are followed."""
        found = np.zeros(self.size)
        found[part.classes] = part.mean.right
        period = part.mean.period
        if period > 1:
            line = part.mean.graph.distances(np.array([0])) % period
            kept = line[self._start[part.classes]] if season(self.model) else line[:1]
            found[part.classes] *= np.isin(line, kept) if len(kept) else 1
        return found

    def _within(self, part: _Part) -> Mask:
        """By entry."""
        return np.isin(self._rows, part.classes) & np.isin(self._columns, part.classes)

    def _first_order(self, part: _Part) -> Floats:
        """Weights for the rates. To first order, their sum is a step's growth over the mean's."""
        left, right = np.zeros((2, self.size))
        left[part.classes], right[part.classes] = part.mean.left, part.mean.right
        by_entry = left[self._rows] * right[self._columns] / part.mean.root
        return np.bincount(self._sequences.rate_of, by_entry).astype(float)

    def _adding(self, targets: Ints, used: Mask) -> Any:
        """The matrix that adds the flows of some entries into their classes."""
        if self.size * len(targets) <= _MOST_DENSE:
            return 1.0 * (used & (targets == np.arange(self.size)[:, None]))
        from scipy.sparse import csr_array

        places = np.flatnonzero(used)
        shape = (self.size, len(targets))
        return csr_array((np.ones(len(places)), (targets[places], places)), shape=shape)

    @cached_property
    def growth(self) -> LogGrowth:
        """By part. Numbers are weighted by reproductive value, which removes most of the
        transient. Where the mean matrix is known exactly, the first-order noise, whose mean is 0,
        is taken out too."""
        factors, noise = self._factors()
        is_ever_empty = factors.min(axis=(0, 2)) == 0
        with np.errstate(divide="ignore"):
            logs = np.log(factors, out=factors)
        found = self._slopes(_accumulated(logs))
        if noise is not None:
            logs[1:] -= _accumulated(noise)
            calmer = self._slopes(logs)
            is_better = calmer.sampling_error < found.sampling_error
            found = LogGrowth(np.where(is_better[:, None], calmer.by_quarter, found.by_quarter))
        return LogGrowth(np.where(is_ever_empty[:, None], -np.inf, found.by_quarter))

    def _factors(self) -> tuple[Floats, Floats | None]:
        """By step, part and sequence: the growth, after a row of ones; and its relative change to
        first order, if the mean matrix is known exactly."""
        parts = self._parts
        worth = np.zeros(self.size)
        part_of = np.zeros(self.size, dtype=np.intp)
        for position, part in enumerate(parts):
            worth[part.classes] = part.mean.left
            part_of[part.classes] = position
        used = np.any([self._within(part) for part in parts], axis=0)
        rate_of = self._sequences.rate_of[used]
        pattern = Pattern(self._rows[used], self._columns[used], rate_of, part_of, worth)
        start = np.sum([self._structure(part) for part in parts], axis=0)
        vectors = np.repeat(start[:, None], self._width, axis=1)
        following = np.zeros_like(vectors)
        factors = np.zeros((self._steps + 1, len(parts), self._width))
        factors[0] = 1
        noise = None if self._listed is None else np.empty_like(factors[1:])
        weights = np.array([self._first_order(part) for part in parts])
        for steps, rates in self._sequences.pieces():
            multiply(pattern, rates, vectors, following, factors[1:][steps])
            if noise is not None:
                noise[steps] = weights @ rates.transpose(1, 0, 2) - 1
        return factors, noise

    def _slopes(self, logs: Floats) -> LogGrowth:
        times, _ = self.schedule.samples()
        return self.schedule.growth(logs[np.rint(times / self.model.step).astype(int)])

    def small_noise(self, position: int) -> float:
        if self._climate.has_memory or self._has_own_time:
            raise Undefined("it holds only for environments that are independent from step to step")
        part = self._parts[position]
        weights = self._first_order(part)
        variance = self._average(lambda rates: (weights @ rates - 1) ** 2)
        return float(math.log(part.mean.root) - variance / 2) / self.model.step

    def _walk(self, sequence: Floats, start: Floats, backwards: bool) -> Floats:
        """By step, class and sequence: vectors that sum to 1, among the classes reached."""
        sources, targets = (self._rows, self._columns) if backwards else (self._columns, self._rows)
        add = self._adding(targets, self._reached[self._columns])
        vectors = [np.repeat(start[:, None] / start.sum(), self._width, axis=1)]
        for entries in sequence[:: -1 if backwards else 1]:
            following = add @ (entries * vectors[-1][sources])
            vectors.append(following / following.sum(axis=0))
        return np.array(vectors)[:: -1 if backwards else 1]

    def surfaces(self, position: int) -> Record:
        """With w(t) the structure and v(t) the reproductive value, the derivative by the entry
        (i, j) is the mean of v_i(t + 1) w_j(t) / v(t + 1) A(t) w(t)."""
        require_dense(self.size * 6, "a stochastic sensitivity, which takes six times the room,")
        part = self._parts[position]
        now = slice(self._burn_in, self._steps - self._burn_in // 2)
        sequence = self._sequences.entries()
        rights = self._walk(sequence, self._structure(part), backwards=False)[now]
        members = np.isin(range(self.size), part.classes) * 1.0
        lefts = self._walk(sequence, members, backwards=True)[1:][now]
        flows = lefts[:, self._rows] * rights[:, self._columns] * sequence[now]
        growth = flows.sum(axis=1, keepdims=True)
        time = len(rights) * self._width * self.model.step
        return Record(
            classes=self._stepper.layout.labels(),
            sensitivity=np.tensordot(lefts / growth, rights, ([0, 2], [0, 2])) / time,
            elasticity=self._matrix((flows / growth).sum(axis=(0, 2)) / time).dense(),
        )
