"""The stochastic growth rate of a matrix model, and its sensitivities."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.discrete.projection.transitions import transitions_of
from instar.discrete.stepping.stepper import Stepper
from instar.discrete.stochastic.replicates import input_stretches, plan_of
from instar.environment.climate import Climate
from instar.environment.weather import Weather
from instar.errors import InputError, Undefined
from instar.evaluation.evaluate import Program
from instar.expressions.trees import TIME, Expr, leaf
from instar.model.entries import Entries
from instar.model.model import Model
from instar.numerics.linear.spectrum import Spectrum, require_dense
from instar.records import Record

_WORK = 3e7
"""Entries times steps times sequences."""
_MOST_ENVIRONMENTS = 4096
"""Up to this many are all listed, in place of a sample."""
NOBODY_LEFT = "some course of the weather leaves nobody, so the growth rate is minus infinity"


class MatrixProducts:
    """Products of random matrices, for many sequences at once (Tuljapurkar 1990)."""

    def __init__(self, model: Model, seed: int) -> None:
        self.model = model
        self._seed = seed
        try:
            self._stepper = Stepper(transitions_of(model))
        except InputError as error:
            raise Undefined(f"at vanishing density, {error.place}: {error.cause}") from None
        self._plan = plan_of(self._stepper)
        self._climate = Climate(model)
        self.size = self._stepper.layout.size
        if not self._plan.entries or self._plan.lags:
            raise Undefined("the model has no flows, or lags something other than a random input")
        rows, columns, rates = zip(*self._plan.entries, strict=True)
        self._rows = np.array(rows)
        self._columns = np.array(columns)
        self._program = Program(rates, self._stepper.transitions.fixed)
        self._width = int(np.clip(_WORK / 1000 / len(rates), 16, 256))
        self._steps = int(np.clip(_WORK / self._width / len(rates), 400, 3000))
        self._burn_in = self._steps // 5

    def _entries(self, given: Mapping[Expr, Any]) -> Floats:
        """By entry, and then as the inputs are shaped."""
        known = {
            leaf("lagged", node) if node.op == "lag" else node: values
            for node, values in given.items()
        }
        values = np.array(
            np.broadcast_arrays(*self._program(known), *given.values())[: len(self._rows)]
        )
        if not np.all((values >= -1e-12) & (values < np.inf)):
            raise Undefined("at vanishing density a rate is negative or has no limit")
        return values

    @cached_property
    def _sequence(self) -> Floats:
        """By step, entry and sequence."""
        weather = Weather(self._climate, self._seed, 0, self._width)
        parts = []
        try:
            for first, given in input_stretches(self._stepper, weather, self._steps):
                count = min(512, self._steps + 1 - first)
                times = (first + np.arange(count))[:, None] * self.model.step
                parts.append(self._entries(given | {TIME: np.repeat(times, self._width, 1)}))
        except InputError as error:
            raise Undefined(f"it needs a long run, and {error.cause}") from None
        return np.concatenate(parts, axis=1)[:, :-1].transpose(1, 0, 2)

    @cached_property
    def _spread(self) -> tuple[Floats, Floats, bool]:
        """The entries in a sample of environments with their weights, and whether that is all of
        them."""
        points = self._climate.points
        names = list(self.model.inputs)
        finite = all(name in points for name in names) and not (
            self._climate.linked or self._plan.draws or TIME in self._program.needs
        )
        lengths = [len(points[name][0]) for name in names] if finite else []
        if (
            finite
            and math.prod(lengths) <= _MOST_ENVIRONMENTS
            and len(set(lengths)) == len(lengths)
        ):
            places = np.array(list(itertools.product(*map(range, lengths))), dtype=np.intp).reshape(
                math.prod(lengths), -1
            )
            given = {
                leaf("input", name): points[name][0][places[:, i]] for i, name in enumerate(names)
            }
            weights = np.prod(
                [points[name][1][places[:, i]] for i, name in enumerate(names)], axis=0
            ) + np.zeros(len(places))
            return self._entries(given | {TIME: np.zeros(len(places))}), weights, True
        sample = self._sequence.transpose(1, 0, 2).reshape(len(self._rows), -1)
        return sample, np.full(sample.shape[1], 1 / sample.shape[1]), False

    @cached_property
    def _mean(self) -> Spectrum:
        return Spectrum(
            Entries.collect(self.size, self._rows, self._columns, self._spread[0] @ self._spread[1])
        )

    def _first_order(self, entries: Floats) -> Floats:
        """The relative change in growth that these entries cause, to first order."""
        mean = self._mean
        return (mean.left[self._rows] * mean.right[self._columns] / mean.root) @ entries - 1

    def _walk(self, backwards: bool) -> tuple[Floats, Floats]:
        """Vectors that sum to 1, and each step's growth factor."""
        from scipy.sparse import csr_array

        sources, targets = (self._rows, self._columns) if backwards else (self._columns, self._rows)
        add = csr_array(
            (np.ones(len(targets)), (targets, np.arange(len(targets)))),
            shape=(self.size, len(targets)),
        )
        vectors = [np.full((self.size, self._width), 1 / self.size)]
        factors = []
        for entries in self._sequence[:: -1 if backwards else 1]:
            following = add @ (entries * vectors[-1][sources])
            factors.append(following.sum(axis=0))
            vectors.append(following / factors[-1])
        if not np.all(np.array(factors) > 0):
            raise Undefined(NOBODY_LEFT)
        return np.array(vectors)[:: -1 if backwards else 1], np.array(factors)

    @cached_property
    def _forward(self) -> tuple[Floats, Floats]:
        return self._walk(backwards=False)

    @cached_property
    def estimate(self) -> tuple[float, float]:
        """Numbers are weighted by reproductive value, which removes most of the transient. Where
        the mean matrix is known exactly, the first-order noise, whose mean is 0, is taken out
        too."""
        vectors, factors = self._forward
        start = self._burn_in
        growth = np.log(factors[start:]).sum(axis=0)
        try:
            growth += np.log((self._mean.left @ vectors[-1]) / (self._mean.left @ vectors[start]))
            noise = self._first_order(self._sequence[start:]).sum(axis=0) if self._spread[2] else 0
            growth = min(growth, growth - noise, key=np.std)
        except Undefined:
            pass
        rates = growth / (self._steps - start) / self.model.step
        return float(rates.mean()), float(rates.std(ddof=1) / math.sqrt(len(rates)))

    def small_noise(self) -> float:
        if self._climate.has_memory or self._plan.draws or TIME in self._program.needs:
            raise Undefined("it holds only for environments that are independent from step to step")
        entries, weights, _ = self._spread
        return (
            float(math.log(self._mean.root) - self._first_order(entries) ** 2 @ weights / 2)
            / self.model.step
        )

    def surfaces(self) -> Record:
        require_dense(self.size * 6, "a stochastic sensitivity, which takes six times the room,")
        rights, factors = self._forward
        lefts, _ = self._walk(backwards=True)
        edge = self._burn_in
        now = slice(edge, self._steps - edge)
        later = slice(edge + 1, self._steps - edge + 1)
        scaled = lefts[later] / (factors[now] * (lefts[later] * rights[later]).sum(axis=1))[:, None]
        count = scaled.shape[0] * self._width
        elasticity = (
            scaled[:, self._rows] * rights[now][:, self._columns] * self._sequence[now]
        ).sum(axis=(0, 2)) / count
        return Record(
            classes=self._stepper.layout.labels(),
            sensitivity=np.tensordot(scaled, rights[now], ([0, 2], [0, 2])) / count,
            elasticity=Entries.collect(self.size, self._rows, self._columns, elasticity).dense(),
        )
