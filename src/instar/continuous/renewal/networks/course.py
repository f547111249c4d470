"""How one individual's traits z and cumulative hazard H change with its time a in a stage.

    dz/da = growth(z),    dH/da = loss(z)

LSODA (Petzold 1983) integrates these with every condition in the rates held fixed. It stops where a
condition changes and starts afresh, so that a jump or a corner costs no accuracy.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous.renewal.networks.dense_output import DenseOutput
from instar.errors import InputError, Undefined
from instar.evaluation import switches
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.thresholds import flanks
from instar.expressions.trees import Expr, call, leaf
from instar.lifecycle.fates import Life
from instar.lifecycle.validity import check_rates
from instar.numerics.tolerances import TINY

LAST_AGE = 1e12
"""Nobody is followed for longer."""
_LAST_HAZARD = 600.0
"""Survival to this hazard is near the smallest floating-point number."""
EXTINCT = 40
"""The chance of surviving this hazard is too small to change any sum."""
_LARGEST_TRAIT = 1e250
"""Once nobody is left, a course ends at this, and does not overflow."""
_SEARCHED_FOR_PEAKS = 200
"""How much of an endless range is searched for narrow peaks in the rates."""
_SMALL_TRAIT = 1e-3
"""Under this share of its range, a trait's error is held in absolute terms, not relative."""
_LOOK_AHEAD = 1e-10
"""After a break, conditions are read this share of the age further on, safely past it."""
_EARLY_AGE = 1e-3
"""Added to the age, so that there is a look ahead at age 0 too."""
_STALLED = 1e-5
"""A trait has stalled if, at its speed, the stay so far would cover this much of its range."""
_OVERSHOOT = 1e-6
"""A stalled trait may pass the end of its range by this share: it has not left, but rounded."""
_LARGEST_FLOAT = np.finfo(float).max


class _Limits(NamedTuple):
    hazard: float
    pieces: int
    steps: int
    """In each piece."""


_WHILE_ALIVE = _Limits(_LAST_HAZARD, pieces=2_000, steps=50_000)
_INTO_THE_TAIL = _Limits(1e12, pieces=100, steps=3_000)
"""Beyond this hazard, its rounding would show in the discounted chance of survival."""


class _Piece(NamedTuple):
    steps: Floats
    """The ages at which the solver stopped."""
    values_at: Any
    """From ages to rows of the traits and, last, the hazard."""


class Course(NamedTuple):
    """Ages count from entry into the stage."""

    start: Floats
    pieces: list[_Piece]
    exits: bool
    """Whether it ends because a trait leaves its range."""

    @property
    def steps(self) -> Floats:
        return np.unique(np.concatenate([[0.0], *(piece.steps for piece in self.pieces)]))

    def until(self, age: float) -> Course:
        """Cut short, at an age above 0."""
        pieces = [piece for piece in self.pieces if piece.steps[0] < age]
        steps = pieces[-1].steps
        pieces[-1] = pieces[-1]._replace(steps=np.append(steps[steps < age], age))
        return Course(self.start, pieces, exits=False)

    @property
    def last_age(self) -> float:
        return float(self.pieces[-1].steps[-1]) if self.pieces else 0.0

    def at(self, ages: Floats) -> tuple[Floats, Floats]:
        """A row for each trait, and the hazard."""
        values = np.tile(np.append(self.start, 0)[:, None], len(ages))
        for piece in self.pieces:
            within = (ages >= piece.steps[0]) & (ages <= piece.steps[-1])
            if within.any():
                values[:, within] = piece.values_at(ages[within])
        return values[:-1], values[-1]


def integrate(life: Life, start: Floats, ranges: Floats, known: Known, tolerance: float) -> Course:
    """Until a trait leaves its row of `ranges`, nobody is left, or `LAST_AGE`."""
    at_once = Course(start, [], exits=True)
    if np.any(ranges[:, 0] == ranges[:, 1]):
        return at_once
    *_, whole = at_once, *_longer(at_once, life, ranges, known, tolerance, _WHILE_ALIVE)
    return whole


def into_the_tail(
    course: Course, life: Life, ranges: Floats, known: Known, tolerance: float
) -> Course:
    """A course that ended because nobody was left, continued for as long as it can be."""
    if course.exits or course.last_age >= LAST_AGE:
        return course
    longest = course
    with contextlib.suppress(Undefined, InputError):
        for longer in _longer(course, life, ranges, known, tolerance, _INTO_THE_TAIL):
            longest = longer
    return longest


def _longer(
    course: Course, life: Life, ranges: Floats, known: Known, tolerance: float, limits: _Limits
) -> Iterator[Course]:
    """The course with one more piece each time."""
    lows, highs = ranges.T
    start = course.start
    leaves = [trait.leaf for trait in life.traits]
    held = _with_conditions_held(life, ranges, known)
    conditions = Program(held.modes, known)
    pieces = course.pieces
    age = course.last_age
    values = np.append(*course.at(np.array([age])))
    ahead = values
    for _ in range(limits.pieces):
        modes = conditions(_traits(leaves, ahead))
        fixed = {**known, **{leaf("mode", k): mode for k, mode in enumerate(modes)}}
        slopes = Program(held.roots[: len(values)], fixed)
        equations = _SmoothEquations(leaves, slopes, Program(held.guards, fixed), ranges, limits)
        slope = equations.slope(age, values)
        if not np.isfinite(slope).all():
            check_rates(life, {**known, **_traits(leaves, values)})
            raise Undefined(f"growth in {life.name} is not a number")
        speeds = slope[:-1]
        is_leaving = (start >= highs) & (speeds > 0) | (start <= lows) & (speeds < 0)
        if not pieces and is_leaving.any():
            return
        piece, margin = equations.solve(age, values, tolerance)
        pieces = [*pieces, piece]
        yield Course(start, pieces, exits=margin < equations.hazard_margin)
        if margin <= equations.hazard_margin:
            return
        age = piece.steps[-1]
        values = piece.values_at(age)
        ahead = values + equations.slope(age, values) * look_ahead(age)
    raise Undefined(f"growth in {life.name} keeps switching at a threshold")


def look_ahead(age: Any) -> Any:
    """The time that it takes to get safely past a break at this age."""
    return _LOOK_AHEAD * (age + _EARLY_AGE)


def _traits(leaves: list[Expr], values: Floats) -> Known:
    return dict(zip(leaves, values[:-1], strict=True))


def _with_conditions_held(life: Life, ranges: Floats, known: Known) -> switches.Switched:
    """The first roots are the slopes of the traits and the hazard. The rest only add breaks."""
    rates = [trait.growth for trait in life.traits]
    rates += [life.loss, *(route.rate for route in life.routes)]
    across_peaks = []
    for trait, (low, high) in zip(life.traits, ranges, strict=True):
        end = high if np.isfinite(high) else low + _SEARCHED_FOR_PEAKS
        points = flanks(rates, trait.leaf, low, end, known)
        across_peaks += [call("lt", trait.leaf, point) for point in points]
    return switches.switched([*rates, *across_peaks], [trait.leaf for trait in life.traits])


class _SmoothEquations:
    """The equations between two breaks. They hold while all their margins are positive."""

    def __init__(
        self, leaves: list[Expr], slopes: Program, guards: Program, ranges: Floats, limits: _Limits
    ) -> None:
        self._limits = limits
        self._leaves = leaves
        self._slopes = slopes
        self._guards = guards
        self._lows, self._highs = ranges.T
        widths = self._highs - self._lows
        self._scales = np.where(np.isfinite(widths), widths, 1)
        self.hazard_margin = len(leaves)
        """Its position. Those of the traits come before, and those of the breaks after."""

    def slope(self, age: float, values: Floats) -> Floats:
        return np.array(self._slopes(_traits(self._leaves, values)))

    def _margins(self, age: float, values: Floats) -> Floats:
        traits, hazard = values[:-1], values[-1]
        inside = np.minimum(traits - self._lows, self._highs - traits)
        if age > 0:
            speeds = np.abs(self.slope(age, values)[:-1])
            has_stalled = speeds * age < _STALLED * self._scales
            inside += np.where(has_stalled, _OVERSHOOT * self._scales, 0)
        guards = self._guards(_traits(self._leaves, values))
        is_overflowing = hazard > EXTINCT and np.abs(traits).max() > _LARGEST_TRAIT
        to_last = -1 if is_overflowing else self._limits.hazard - hazard
        margins = np.array([*inside, to_last, *guards])
        # Finite, for the search for a zero. `nan_to_num` does the same more slowly.
        return np.where(np.isnan(margins), 1, margins.clip(-_LARGEST_FLOAT, _LARGEST_FLOAT))

    def solve(self, age: float, values: Floats, tolerance: float) -> tuple[_Piece, int]:
        """As far as the first margin that is used up, and which that is."""
        from scipy.integrate import LSODA

        floors = tolerance * np.append(self._scales * _SMALL_TRAIT, 1)
        solver = LSODA(self.slope, age, values, LAST_AGE, rtol=tolerance, atol=floors)
        ages = [age]
        steps: list[Any] = []
        margin = self.hazard_margin
        while solver.status == "running" and len(steps) < self._limits.steps:
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                raise Undefined(f"a rate becomes infinite {solver.t:.6g} time units into a stage")
            steps.append(solver.dense_output())
            ages.append(solver.t)
            used_up = np.flatnonzero(self._margins(solver.t, solver.y) < 0).tolist()
            if used_up:
                end, margin = min((self._zero_of(k, steps[-1]), k) for k in used_up)
                ages[-1] = max(end, np.nextafter(ages[-2], np.inf))
                break
        return _Piece(np.array(ages), DenseOutput(ages, steps)), margin

    def _zero_of(self, margin: int, step: Any) -> float:
        """The age within one of the solver's steps at which a margin is used up."""
        from scipy.optimize import brentq

        def left(age: float) -> float:
            return float(self._margins(age, step(age))[margin])

        return brentq(left, step.t_old, step.t, xtol=TINY) if left(step.t_old) > 0 else step.t_old
