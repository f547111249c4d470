"""Actions on the individuals of an integral projection model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from instar.arrays import Floats, Ints, accumulate
from instar.discrete.stochastic.agents import People, Population
from instar.evaluation.operations import Value
from instar.expressions.trees import leaf
from instar.lifecycle.actions import Effect, Word
from instar.lifecycle.arrivals import WHOLE_SLACK


class ManagedPopulation(Population):
    def act(self, effects: Sequence[Effect]) -> None:
        """Change the people, and the variables in `known`."""
        # Everything is worked out from the state before, even the traits of those released.
        due = [(effect, self._checked_value(effect)) for effect in effects]
        conditions = {own.place: self.overall([own.when])[0] for own in effects if own.variable}
        released = self._released([(own, number) for own, number in due if own.release])
        for effect, value in due:
            if effect.word is Word.REMOVE:
                self._remove(effect.stages[0], value)
            elif effect.word is Word.TAKE:
                quota = np.floor(value + self._stream.random(self._width))
                self._thin_to(effect.stages, self._pooled(effect.stages) - quota)
            elif effect.release:
                target = effect.release.target
                groups = [self.people[target], released[target]]
                self.people[target] = self._joined(self.lives[target], groups)
                released[target] = released[target].some(slice(0))
            elif effect.word is Word.LIMIT:
                self._thin_to(effect.stages, np.floor(value + WHOLE_SLACK))
            else:
                node = leaf("variable", effect.variable)
                self.known[node] = np.where(conditions[effect.place], value, self.known[node])
        # Empty rows stay until now, so that the shares of a second removal still match them.
        self.people = {name: own.some(own.number > 0) for name, own in self.people.items()}

    def _pooled(self, stages: Sequence[str]) -> Floats:
        return np.sum([self.count(stage) for stage in stages], axis=0)

    def _checked_value(self, effect: Effect) -> Value:
        """By row for a removal, and otherwise by replicate."""
        if effect.word is Word.REMOVE:
            people = self.people[effect.stages[0]]
            shares = self._values([effect.value], people)[0] + np.zeros(len(people.number))
            effect.check(shares, self.time)
            return shares
        (value,) = self.overall([effect.value])
        matters = self.scale < np.inf
        if effect.word is Word.TAKE:
            matters &= self._pooled(effect.stages) != 0
        effect.check(value[matters], self.time)
        return np.where(matters, value, 0.0)

    def _released(self, releases: Sequence[tuple[Effect, Value]]) -> dict[str, People]:
        fraction = np.zeros(self._width)
        for effect, number in releases:
            assert effect.release
            if not effect.joins_last:
                fraction = self._stream.random(self._width)
            whole, fraction = np.divmod(np.maximum(number, 0) + fraction, 1)
            in_sample = self._binomial(whole, 1 / self.scale)
            self._enter(effect.release._replace(is_entry=False), in_sample)
        return self._gathered()

    def _remove(self, stage: str, shares: Value) -> None:
        people = self.people[stage]
        self.people[stage] = people._replace(number=self._binomial(people.number, 1 - shares))

    def _thin_to(self, stages: Sequence[str], wanted: Floats) -> None:
        """Keep so many in each replicate, or all there are."""
        groups = [self.people[stage] for stage in stages]
        numbers = np.concatenate([group.number for group in groups])
        replicate = np.concatenate([group.replicate for group in groups])
        kept = self._sampled(numbers, replicate, np.maximum(wanted, 0))
        ends = np.cumsum([len(group.number) for group in groups])
        for stage, group, own in zip(stages, groups, np.split(kept, ends[:-1]), strict=True):
            self.people[stage] = group._replace(number=own)

    def _sampled(self, numbers: Floats, replicate: Ints, wanted: Floats) -> Floats:
        """A multivariate hypergeometric sample of each replicate's rows, by the repeated thinning
        of `action_kernel.hypergeometric`. NumPy's own takes one replicate, of under 1e9."""
        kept = np.zeros(len(numbers))
        rows = np.arange(len(numbers))
        while len(rows):
            own = replicate[rows]
            total = accumulate(own, numbers, self._width)
            wanted = np.minimum(wanted, total)
            picked = self._binomial(numbers, wanted[own], total[own])
            size = accumulate(own, picked, self._width)
            fits = size <= wanted
            kept[rows] += picked * fits[own]
            wanted = wanted - size * fits
            numbers = np.where(fits[own], numbers - picked, picked)
            is_open = (numbers > 0) & (wanted[own] > 0)
            rows = rows[is_open]
            numbers = numbers[is_open]
        return kept
