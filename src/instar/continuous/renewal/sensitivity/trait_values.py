"""What a change in a trait at each age does to the worth that a path has still to bring.

With growth g and a direct effect c of the traits z on flows and loss, that value u obeys

    -du/da = (dg/dz)' u + c

backwards from the end. A change dz also brings a break or the end of the stage forward, by n . dz,
where n is the normal of the threshold over the speed across it. So there u jumps by n times the
jump in the rate at which worth accrues.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from instar.arrays import Floats, Mask
from instar.continuous.renewal.networks.course import look_ahead
from instar.continuous.renewal.networks.life_path import LifePath, trait_ranges
from instar.continuous.renewal.sensitivity.panels import Panels
from instar.evaluation.derivative import derivatives
from instar.evaluation.evaluate import Program
from instar.evaluation.switches import switched
from instar.expressions.trees import Expr, leaf, walk
from instar.lifecycle.fates import Trait

_NEAR = 1e-4
"""Two things that are within this share of each other may change order when growth changes."""


@functools.lru_cache(maxsize=512)
def _derivative(rate: Expr, by: Expr) -> Expr:
    return derivatives([rate], by)[0]


class TraitValues:
    """`values` are those of a unit of flow along each route."""

    def __init__(self, way: LifePath, values: Sequence[float], discount: float) -> None:
        self._way = way
        self._values = values
        self._discount = discount
        life = way.life
        self._is_free = np.array([trait.growth.op != "number" for trait in life.traits])
        self.traits = [t for t, is_free in zip(life.traits, self._is_free, strict=True) if is_free]
        """Those that a parameter can move."""
        rates = [life.loss, *(t.growth for t in life.traits), *(one.rate for one in life.routes)]
        self._held = switched(rates, [trait.leaf for trait in life.traits])

    def slope(self, rate: Expr, trait: Trait, states: Floats) -> Floats:
        return self._way.values(_derivative(rate, trait.leaf), states)

    def growth_weights(self, panels: Panels, direct: Floats, worth: Floats) -> Floats | None:
        """From tables of c and of the worth. None where breaks meet, or a trait comes to rest on
        a threshold, since the two sides may then differ."""
        way = self._way
        ends = np.array([piece.steps[-1] for piece in way.course.pieces])
        if not len(ends) or way.has_chosen_duration or np.any(np.diff(ends) < _NEAR * ends[1:]):
            return None
        size = len(self.traits)
        amounts = direct.copy()
        at_edges = np.tile(np.eye(size), (len(direct), 1, 1))

        at_exit = self._value_of_exit()
        if at_exit is None:
            return None
        amounts[-1, -1] += at_exit
        if len(breaks := ends[:-1]):
            before, _ = way.course.at(breaks - look_ahead(breaks))
            after = before + 2 * look_ahead(breaks) * self._growth(before)
            normals = self._normals(before, after)
            if normals is None:
                return None
            rows = panels.ages[:, -1].searchsorted(breaks)
            later = panels.after_each(worth)[rows]
            gains = self._accrual(breaks, after, later) - self._accrual(breaks, before, later)
            amounts[rows, -1] += (gains * normals).T
            speeding = (self._growth(after) - self._growth(before))[self._is_free]
            at_edges[rows] += np.einsum("ap,bp->pab", speeding, normals)

        jacobians = np.zeros((*direct.shape, size))
        for row, growing in enumerate(self.traits):
            for column, trait in enumerate(self.traits):
                slopes = self.slope(growing.growth, trait, way.lived.states)
                jacobians[..., row, column] = panels.placed(way.lived.ages, slopes)
        return panels.adjoint(jacobians, amounts, at_edges)

    def _growth(self, states: Floats) -> Floats:
        return np.array([self._way.values(own.growth, states) for own in self._way.life.traits])

    def _flows(self, states: Floats, at_end: bool) -> Floats:
        """The value of those that go on during the stage, or else of those at its end."""
        found = np.zeros(states.shape[1])
        for route, value in zip(self._way.life.routes, self._values, strict=True):
            if route.at_end == at_end:
                found += value * self._way.values(route.rate, states)
        return found

    def _staying(self, ages: Floats) -> Floats:
        _, hazards = self._way.course.at(ages)
        return np.exp(self._way.duration.log_staying(ages) - hazards - self._discount * ages)

    def _accrual(self, ages: Floats, states: Floats, later: Floats) -> Floats:
        """The rate at which flows add to the worth, less that at which loss takes from it."""
        ending = self._way.duration.hazards(ages) * self._flows(states, at_end=True)
        flows = self._staying(ages) * (self._flows(states, at_end=False) + ending)
        return flows - self._way.values(self._way.life.loss, states) * later

    def _guards(self, guards: Sequence[Expr], states: Floats, held_at: Floats) -> Floats:
        modes = Program(self._held.modes, self._way.known_at(held_at))({})
        known = {**self._way.known_at(states), **{leaf("mode", k): m for k, m in enumerate(modes)}}
        found = [value + np.zeros(states.shape[1]) for value in Program(guards, known)({})]
        return np.reshape(found, (len(guards), states.shape[1]))

    def _normals(self, before: Floats, after: Floats) -> Floats | None:
        """By free trait and break. None if two thresholds that differ are crossed at once."""
        guards = self._held.guards
        is_crossed = self._guards(guards, after, before) < 0
        slopes = np.array(
            [
                self._guards([_derivative(guard, trait.leaf) for guard in guards], before, before)
                for trait in self._way.life.traits
            ]
        )
        speeds = np.einsum("tgb,tb->gb", slopes, self._growth(before))
        each = np.where(is_crossed, slopes[self._is_free] / speeds, 0)
        mean = each.sum(axis=1) / np.maximum(is_crossed.sum(axis=0), 1)
        is_alike = np.isclose(each, mean[:, None], atol=0) | ~is_crossed
        return mean if is_alike.all() else None

    def _value_of_exit(self) -> Floats | None:
        """By free trait, the effect of reaching the end of its range sooner."""
        way = self._way
        age = np.array([way.course.last_age])
        states, _ = way.course.at(np.append(way.edges[:-1], age - look_ahead(age)))
        last = states[:, -1:]
        travelled = np.ptp(states, axis=1)
        room = np.abs(trait_ranges(way.life, way.known) - last).min(axis=1)
        is_at_end: Mask = (room <= _NEAR * travelled) & (self._is_free | (travelled > 0))
        if self._ends_on_threshold(states):
            return None
        if not is_at_end[self._is_free].any():
            return np.zeros(len(self.traits))
        growth = self._growth(last)[:, 0]
        has_stalled = np.any(np.abs(growth * age)[is_at_end] <= _NEAR * travelled[is_at_end])
        if not way.course.exits or is_at_end.sum() > 1 or has_stalled:
            return None
        leaving = self._discount + way.values(way.life.loss, last)
        by_waiting = self._flows(last, at_end=False) - leaving * self._flows(last, at_end=True)
        for route, value in zip(way.life.routes, self._values, strict=True):
            if route.at_end:
                slopes = [self.slope(route.rate, trait, last)[0] for trait in way.life.traits]
                by_waiting += value * growth @ slopes
        return np.where(is_at_end, -self._staying(age) * by_waiting / growth, 0)[self._is_free]

    def _ends_on_threshold(self, states: Floats) -> bool:
        free = {trait.leaf for trait in self.traits}
        guards = [guard for guard in self._held.guards if free.intersection(walk([guard]))]
        margins = np.abs(self._guards(guards, states, states))
        return bool(np.any(margins[:, -1] <= _NEAR * margins.max(axis=1)))
