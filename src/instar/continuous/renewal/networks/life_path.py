"""One individual's way through a stage, where growth is deterministic, as a quadrature rule.

The chance of still being in the stage is S(a) = exp(-H(a)) P(duration > a). Integrals over S are
taken by Gauss-Legendre panels, which end at every step of the course and so span no jump.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous.renewal.networks import tails
from instar.continuous.renewal.networks.course import EXTINCT, Course, integrate, into_the_tail
from instar.environment import laws
from instar.evaluation.evaluate import Known, Program, evaluate
from instar.expressions.trees import Expr
from instar.lifecycle.durations import duration_law
from instar.lifecycle.fates import Life
from instar.lifecycle.validity import check_rates, trait_range


class Precision(NamedTuple):
    tolerance: float
    """Of the course."""
    points: int
    """In each panel."""


PRECISIONS = (Precision(1e-8, 4), Precision(1e-10, 8), Precision(1e-12, 12))
"""By fineness. The first sizes a mesh; the difference between the other two shows the error."""
_HAZARD_PER_PANEL = 2.0
_EVEN_PANELS = 16
_GRADING = 0.7
"""Panels shrink by this factor towards age 0, which is all that counts under a steep discount."""
_GRADED_PANELS = 39
_LONG_COURSE = 1e6
_GRADED_PANELS_IF_LONG = 99
_LARGEST_LOG = 600
"""Keeps a weight finite while a very negative growth rate is tried."""
_POINTS_BETWEEN_NODES = 4
"""Enough for the short stretch from one node of the rule to the next."""
_LEVEL_HAZARD = 1e4
_LEVEL_CHANGE = 1e-3
"""A tail is exponential if, around that hazard, its level changes by under this share."""


class Quadrature(NamedTuple):
    """Ages since entry, with the traits and the log of the weight at each."""

    ages: Floats
    states: Floats
    log_weights: Floats

    def weights(self, discount: float = 0) -> Floats:
        logs = self.log_weights - discount * self.ages
        return np.exp(np.minimum(logs, _LARGEST_LOG))


class _Duration:
    """The time left in a stage. This base class is for one whose end is reached, and not drawn."""

    final_hazard = 0.0

    def landmarks(self) -> Floats:
        """The ages at which panels should end."""
        return np.zeros(0)

    def log_staying(self, ages: Floats) -> Floats:
        return np.zeros(len(ages))

    def hazards(self, ages: Floats) -> Floats:
        """The rate of ending, apart from any ending at a single age."""
        return np.zeros(len(ages))

    def endings(self, nodes: Floats, weights: Floats, last: float) -> tuple[Floats, Floats]:
        """The ages, up to `last`, at which the duration ends, and the log of each one's chance."""
        return np.zeros(0), np.zeros(0)


class _ChosenDuration(_Duration):
    """One of a few values, among those that reach the age on entry."""

    def __init__(self, law: laws.Points, age_on_entry: float) -> None:
        left = np.array(law.values, dtype=float) - age_on_entry
        weights = np.array(law.weights)[left >= 0]
        self._left = left[left >= 0]
        self._chances = weights / weights.sum()

    def landmarks(self) -> Floats:
        return self._left

    def log_staying(self, ages: Floats) -> Floats:
        return np.log((self._left > ages[:, None]) @ self._chances)

    def endings(self, nodes: Floats, weights: Floats, last: float) -> tuple[Floats, Floats]:
        is_reached = self._left <= last
        return self._left[is_reached], np.log(self._chances[is_reached])


class _SpreadDuration(_Duration):
    """A continuous distribution, given that it reaches the age on entry."""

    def __init__(self, law: Any, age_on_entry: float) -> None:
        self._law = law
        self._entry = age_on_entry
        self._log_reaching = law.logsf(age_on_entry)
        self.final_hazard = tails.final_hazard(law)

    def landmarks(self) -> Floats:
        return laws.graded_quantiles(self._law) - self._entry

    def log_staying(self, ages: Floats) -> Floats:
        return tails.log_lasting(self._law, ages + self._entry) - self._log_reaching

    def hazards(self, ages: Floats) -> Floats:
        ages = ages + self._entry
        return np.nan_to_num(np.exp(self._law.logpdf(ages) - tails.log_lasting(self._law, ages)))

    def endings(self, nodes: Floats, weights: Floats, last: float) -> tuple[Floats, Floats]:
        return nodes, np.log(weights) + self._law.logpdf(nodes + self._entry) - self._log_reaching


@dataclass(frozen=True, eq=False)
class LifePath:
    life: Life
    known: Known
    course: Course
    duration: _Duration
    edges: Floats
    """Of the panels."""
    points: int

    @cached_property
    def _panels(self) -> tuple[Floats, Floats]:
        nodes, weights = laws.gauss_panels(self.edges, self.points)
        return nodes.ravel(), weights.ravel()

    @cached_property
    def lived(self) -> Quadrature:
        """Its weights are the time spent alive in the stage."""
        nodes, weights = self._panels
        with np.errstate(all="ignore"):
            return self._surviving(nodes, np.log(weights) + self.duration.log_staying(nodes))

    @cached_property
    def ended(self) -> Quadrature:
        """Its weights are the chance of reaching the end of the stage then."""
        last = self.edges[-1:]
        with np.errstate(all="ignore"):
            ages, log_chances = self.duration.endings(*self._panels, last[0])
            if self.course.exits and last[0] == self.course.last_age:
                ages = np.append(last, ages)
                log_chances = np.append(self.duration.log_staying(last), log_chances)
        return self._surviving(ages, log_chances)

    def _surviving(self, ages: Floats, log_weights: Floats) -> Quadrature:
        is_possible = np.isfinite(log_weights)
        states, hazards = self.course.at(ages[is_possible])
        return Quadrature(ages[is_possible], states, log_weights[is_possible] - hazards)

    @property
    def has_chosen_duration(self) -> bool:
        return isinstance(self.duration, _ChosenDuration)

    @cached_property
    def immortal(self) -> bool:
        """Whether some stay for ever."""
        last = np.array([self.course.last_age])
        return not self.course.exits and bool(self._at(last)[1][0] > -EXTINCT)

    @cached_property
    def final_rate(self) -> float:
        """The rate at which the last survivors leave. It is infinite if none can stay for long."""
        if self.course.exits:
            return math.inf
        ages = self.course.last_age / np.array([8, 4, 2, 1])
        _, hazards = self.course.at(ages)
        losses = np.diff(hazards) / np.diff(ages)
        return tails.final_loss(*losses.tolist()) + self.duration.final_hazard

    @property
    def final_level(self) -> float | None:
        """The limit of S(a) e^(final_rate a), if it has one that is above 0."""
        if self.final_rate == 0:
            return None
        # Each rule reads it at its own age, so that their difference shows the error.
        age = min(self.points * _LEVEL_HAZARD / self.final_rate, self.course.last_age)
        ages = np.array([age / 4, age])
        earlier, later = self._at(ages)[1] + self.final_rate * ages
        return float(np.exp(later)) if abs(later - earlier) < _LEVEL_CHANGE else None

    def _at(self, ages: Floats) -> tuple[Floats, Floats]:
        states, hazards = self.course.at(ages)
        with np.errstate(all="ignore"):
            return states, self.duration.log_staying(ages) - hazards

    def at(self, ages: Floats) -> tuple[Floats, Floats]:
        """The traits, and the log of the chance of still being in the stage."""
        last = self.course.last_age
        states, log_staying = self._at(np.minimum(ages, last))
        return states, np.where(ages < last, log_staying, -np.inf)

    def known_at(self, states: Floats) -> Known:
        leaves = [trait.leaf for trait in self.life.traits]
        return {**self.known, **dict(zip(leaves, states, strict=True))}

    def values(self, rate: Expr, states: Floats) -> Floats:
        return evaluate(rate, self.known_at(states)) + np.zeros(states.shape[1])

    def integrals(self, rate: Expr, ages: Floats) -> Floats:
        """Of a rate from entry to each of these ages, for an individual who gets that far."""
        edges = np.union1d(self.edges[self.edges < ages.max(initial=0)], np.append(ages, 0))
        nodes, weights = laws.gauss_panels(edges, _POINTS_BETWEEN_NODES)
        states, _ = self.course.at(nodes.ravel())
        by_panel = (self.values(rate, states).reshape(nodes.shape) * weights).sum(axis=1)
        return np.append(0, np.cumsum(by_panel))[edges.searchsorted(ages)]

    def split_at(self, ages: Floats) -> LifePath:
        """With no panel that spans any of these ages."""
        return replace(self, edges=np.union1d(self.edges, ages[ages < self.edges[-1]]))

    def until(self, age: float) -> LifePath:
        """Without what happens after this age."""
        edges = self.split_at(np.array([age])).edges
        return replace(self, edges=edges[edges <= age])


def trait_ranges(life: Life, known: Known) -> Floats:
    """The low and high end, a row for each trait."""
    ranges = [trait_range(life, position, known) for position in range(len(life.traits))]
    return np.array(ranges).reshape(-1, 2)


def follow(life: Life, arrival: Floats, known: Known, fineness: int, far: bool = False) -> LifePath:
    """Whoever would arrive outside a range, or after the longest duration, is put at its end. With
    `far` the path goes on after hardly anyone is left."""
    precision = PRECISIONS[fineness]
    ranges = trait_ranges(life, known)
    duration = _Duration()
    if life.drawn_duration:
        duration, ranges[0, 1] = _time_left(duration_law(life, known), max(arrival[0], 0))
    start = np.clip(arrival, *ranges.T)
    course = integrate(life, start, ranges, known, precision.tolerance)
    edges = _panel_edges(course, duration.landmarks())
    path = LifePath(life, known, course, duration, edges, precision.points)
    check_rates(life, path.known_at(path.lived.states))
    if far:
        longer = into_the_tail(course, life, ranges, known, precision.tolerance)
        if longer.last_age > course.last_age:
            longer = _while_valid(path, longer)
            beyond = _tail_edges(longer, course.last_age)
            return replace(path, course=longer, edges=np.union1d(edges, beyond))
    return path


def _while_valid(path: LifePath, longer: Course) -> Course:
    """Rates need not make sense where nobody gets, so a tail ends before they overflow."""
    ages = _tail_edges(longer, path.course.last_age)
    states, _ = longer.at(ages)
    rates = [path.life.loss, *(route.rate for route in path.life.routes)]
    is_valid = np.ones(len(ages), dtype=bool)
    for values in Program(rates, path.known_at(states))({}):
        if np.any(values < 0):
            return path.course
        is_valid &= values < tails.LARGEST
    return longer if is_valid.all() else longer.until(ages[max(int(is_valid.argmin()) - 1, 0)])


def _tail_edges(course: Course, first: float) -> Floats:
    """Discounted survival changes ever more slowly in a tail, so its panels grow."""
    count = math.ceil(math.log(first / course.last_age, _GRADING))
    steps = course.steps
    return np.union1d(steps[steps >= first], first / _GRADING ** np.arange(count))


def _time_left(law: Any, age_on_entry: float) -> tuple[_Duration, float]:
    """The duration of someone who enters at this age, and the age at which the clock stops."""
    if isinstance(law, laws.Points):
        longest = float(np.max(law.values, where=np.array(law.weights) > 0, initial=0))
        return _ChosenDuration(law, min(age_on_entry, longest)), longest
    if law.logsf(age_on_entry) == -np.inf:
        return _Duration(), min(age_on_entry, law.support()[1])
    return _SpreadDuration(law, age_on_entry), np.inf


def _panel_edges(course: Course, landmarks: Floats) -> Floats:
    last = course.last_age
    edges = np.union1d(course.steps, landmarks[(landmarks >= 0) & (landmarks <= last)])
    _, hazards = course.at(edges)
    by_hazard = np.interp(np.arange(0, hazards[-1], _HAZARD_PER_PANEL), hazards, edges)
    by_age = np.linspace(0, last, _EVEN_PANELS + 1)
    count = _GRADED_PANELS_IF_LONG if last > _LONG_COURSE else _GRADED_PANELS
    graded = last * _GRADING ** np.arange(1, count + 1)
    return np.unique(np.concatenate([edges, by_hazard, by_age, graded]))
