"""The stochastic growth rate of a matrix model, and its sensitivities.

Random matrices are multiplied along many sequences at once (Tuljapurkar 1990). The exponent of a
reducible product is the largest among its diagonal blocks, so each part that the start reaches is
followed alone, from the stable structure of its mean matrix.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints, Mask
from instar.discrete.projection.transitions import transitions_of
from instar.discrete.stepping.stepper import Stepper, initial_vector
from instar.discrete.stepping.variables import with_own_dynamics
from instar.discrete.stochastic.replicates import input_stretches, plan_of
from instar.environment.climate import Climate
from instar.environment.weather import Weather
from instar.errors import Undefined
from instar.evaluation.evaluate import Program
from instar.expressions.trees import TIME, Expr, leaf
from instar.lifecycle.long_run.background import background_of
from instar.lifecycle.long_run.rarity import NO_LIMIT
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


class MatrixProducts:
    """For a model that is linear. `fewer` sequences will do for a difference, in which most of the
    weather cancels."""

    def __init__(self, model: Model, schedule: Schedule, seed: int, fewer: bool = False) -> None:
        self.model = model
        self.schedule = schedule
        self._seed = seed
        self._stepper = Stepper(transitions_of(model))
        self._plan = plan_of(self._stepper)
        self._climate = Climate(model)
        self.size = self._stepper.layout.size
        if not self._plan.entries:
            raise Undefined(NO_LOOP)
        rows, columns, rates = zip(*self._plan.entries, strict=True)
        self._rows = np.array(rows)
        self._columns = np.array(columns)
        self._program = Program(rates, self._stepper.transitions.fixed)
        self._steps = round(schedule.until / model.step)
        self._burn_in = round(schedule.burn_in / model.step)
        width = np.clip(_WORK / self._steps / len(rates), _FEWEST_SEQUENCES, _MOST_SEQUENCES)
        width = max(width / _FEWER, _FEWEST_SEQUENCES) if fewer else width
        self._width = int(width) if has_weather(model) else 1

    def _entries(self, given: Mapping[Expr, Any], axis: int = 0) -> Floats:
        """As the inputs are shaped, with a new axis for the entry. It can be hundreds of megabytes,
        so it is written only once."""
        known = {leaf("lagged", n) if n.op == "lag" else n: values for n, values in given.items()}
        rates = self._program(known)
        if not all(np.all(rate < np.inf) for rate in rates):
            raise Undefined(NO_LIMIT)
        if not all(np.all(rate >= -1e-12) for rate in rates):
            raise Undefined("in a long run at vanishing density, a rate is negative")
        shape = list(np.broadcast_shapes(*map(np.shape, rates), given[TIME].shape))
        shape.insert(axis, len(rates))
        values = np.empty(shape)
        for rate, own in zip(rates, np.moveaxis(values, axis, 0), strict=True):
            np.maximum(rate, 0, out=own)
        return values

    @cached_property
    def _sequence(self) -> Floats:
        """By step, entry and sequence."""
        weather = Weather(self._climate, self._seed, 0, self._width)
        stretches = [given for _, given in input_stretches(self._stepper, weather, self._steps)]
        outside = {n: np.vstack([given[n] for given in stretches])[:-1] for n in stretches[0]}
        times = np.arange(self._steps)[:, None] * self.model.step
        outside[TIME] = np.repeat(times, self._width, axis=1)
        given = with_own_dynamics(self.model, self._stepper.transitions.rates, outside)
        self._background = self._sampled(given)
        return self._entries(given, axis=1)

    def _sampled(self, given: Mapping[Expr, Floats]) -> dict[str, Sampled]:
        times, _ = self.schedule.samples()
        steps = np.minimum(np.rint(times / self.model.step).astype(int), self._steps - 1)
        felt = background_of(self.model, [list(self.model.stages)])
        courses = {name: given[leaf("variable", name)] for name in felt}
        return {name: Sampled(own[0, :1], own[steps][:, :, None]) for name, own in courses.items()}

    @property
    def background(self) -> dict[str, Sampled]:
        """The variables that the rates feel."""
        self._sequence  # noqa: B018  (their courses are too large to keep, so it samples them)
        return self._background

    @property
    def _has_own_time(self) -> bool:
        """Whether the entries rest on more than this step's inputs."""
        return any(need.op != "input" for need in self._program.needs)

    @cached_property
    def _spread(self) -> tuple[Floats, Floats, bool]:
        """The entries in a sample of environments with their weights, and whether that is all of
        them."""
        points = self._climate.points
        names = [need.value for need in self._program.needs if need.op == "input"]
        lengths = [len(points[name][0]) for name in names if name in points]
        is_listed = (
            len(lengths) == len(names)
            and not (self._climate.linked or self._has_own_time)
            and math.prod(lengths) <= _MOST_ENVIRONMENTS
            and len(set(lengths)) == len(lengths)  # records of one length are drawn together
        )
        if not is_listed:
            sample = self._sequence[self._burn_in :].transpose(1, 0, 2).reshape(len(self._rows), -1)
            return sample, np.full(sample.shape[1], 1 / sample.shape[1]), False
        picks = np.array(list(itertools.product(*map(range, lengths))), dtype=np.intp)
        given = {TIME: np.zeros(len(picks))}
        weights = np.ones(len(picks))
        for name, picked in zip(names, picks.T, strict=True):
            values, chances = points[name]
            given[leaf("input", name)] = values[picked]
            weights *= chances[picked]
        return self._entries(given), weights, True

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
        entries, weights, _ = self._spread
        ever = self._sequence[: self._burn_in].max(axis=(0, 2)) + entries @ weights
        return Graph(self._matrix(ever)).reached_from(self._start)

    @cached_property
    def _parts(self) -> list[_Part]:
        entries, weights, _ = self._spread
        mean = self._matrix(entries @ weights)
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

    def _first_order(self, part: _Part, entries: Floats) -> Floats:
        """The relative change in the part's growth that these entries cause, to first order."""
        left, right = np.zeros((2, self.size))
        left[part.classes], right[part.classes] = part.mean.left, part.mean.right
        return (left[self._rows] * right[self._columns] / part.mean.root) @ entries - 1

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
        parts = self._parts
        add = self._adding(self._rows, np.any([self._within(part) for part in parts], axis=0))
        worth = np.zeros((len(parts), self.size))
        part_of = np.zeros(self.size, dtype=np.intp)
        for position, part in enumerate(parts):
            worth[position, part.classes] = part.mean.left
            part_of[part.classes] = position
        vectors = np.sum([self._structure(part) for part in parts], axis=0)[:, None]
        factors = np.ones((self._steps + 1, len(parts), self._width))
        for step, entries in enumerate(self._sequence, 1):
            vectors = add @ (entries * vectors[self._columns])
            factors[step] = worth @ vectors
            vectors /= np.where(factors[step] > 0, factors[step], 1)[part_of]
        with np.errstate(divide="ignore"):
            logs = np.cumsum(np.log(factors), axis=0)
        found = self._slopes(logs)
        if self._spread[2]:
            noise = np.stack([self._first_order(part, self._sequence) for part in parts], axis=1)
            logs[1:] -= np.cumsum(noise, axis=0)
            calmer = self._slopes(logs)
            is_better = calmer.sampling_error < found.sampling_error
            found = LogGrowth(np.where(is_better[:, None], calmer.by_quarter, found.by_quarter))
        is_ever_empty = (factors == 0).any(axis=(0, 2))
        return LogGrowth(np.where(is_ever_empty[:, None], -np.inf, found.by_quarter))

    def _slopes(self, logs: Floats) -> LogGrowth:
        times, _ = self.schedule.samples()
        return self.schedule.growth(logs[np.rint(times / self.model.step).astype(int)])

    def small_noise(self, position: int) -> float:
        if self._climate.has_memory or self._has_own_time:
            raise Undefined("it holds only for environments that are independent from step to step")
        part = self._parts[position]
        entries, weights, _ = self._spread
        variance = self._first_order(part, entries) ** 2 @ weights
        return float(math.log(part.mean.root) - variance / 2) / self.model.step

    def _walk(self, start: Floats, backwards: bool) -> Floats:
        """By step, class and sequence: vectors that sum to 1, among the classes reached."""
        sources, targets = (self._rows, self._columns) if backwards else (self._columns, self._rows)
        add = self._adding(targets, self._reached[self._columns])
        vectors = [np.repeat(start[:, None] / start.sum(), self._width, axis=1)]
        for entries in self._sequence[:: -1 if backwards else 1]:
            following = add @ (entries * vectors[-1][sources])
            vectors.append(following / following.sum(axis=0))
        return np.array(vectors)[:: -1 if backwards else 1]

    def surfaces(self, position: int) -> Record:
        """With w(t) the structure and v(t) the reproductive value, the derivative by the entry
        (i, j) is the mean of v_i(t + 1) w_j(t) / v(t + 1) A(t) w(t)."""
        require_dense(self.size * 6, "a stochastic sensitivity, which takes six times the room,")
        part = self._parts[position]
        now = slice(self._burn_in, self._steps - self._burn_in // 2)
        rights = self._walk(self._structure(part), backwards=False)[now]
        lefts = self._walk(np.isin(range(self.size), part.classes) * 1.0, backwards=True)[1:][now]
        flows = lefts[:, self._rows] * rights[:, self._columns] * self._sequence[now]
        growth = flows.sum(axis=1, keepdims=True)
        time = len(rights) * self._width * self.model.step
        return Record(
            classes=self._stepper.layout.labels(),
            sensitivity=np.tensordot(lefts / growth, rights, ([0, 2], [0, 2])) / time,
            elasticity=self._matrix((flows / growth).sum(axis=(0, 2)) / time).dense(),
        )
