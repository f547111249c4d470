"""One point of a boundary, with its tangent and its error.

One coordinate is held, usually that which changes fastest along the boundary (Rheinboldt's local
parametrisation). The secant method then moves across the boundary, on the surface of equilibria,
until the test function is zero. Two small steps on the surface give the slopes of the test
function, and the tangent is the direction in which it stays zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InstarError, Undefined
from instar.numerics.continuation.plane.conditions import Condition, Reading
from instar.numerics.continuation.plane.surface import PARAMETERS, Chart, Surface
from instar.numerics.continuation.steady_state import SteadyState

# These are lengths: shares of a parameter's range, or weighted relative changes in a total.
PROBE = 1e-4
"""The step for slopes. It is well above the noise in roots, which come from differences too."""
CONVERGED = 1e-8
NOISE = 1e-5
"""Corrections that are smaller than this and have stopped shrinking are rounding error."""
LONGEST_CORRECTION = 0.1

SECANT_STEPS = 8
STEPS_BEFORE_STALLING = 3
"""The first use a slope from the last point, and so may gain little."""
STEEPEST_CHART = 30
"""A chart is poor if a step in it moves another coordinate this many times as far."""
ERROR_SAFETY = 2


class Lost(Exception):
    """No point of the boundary was found near the guess."""


class Sample(NamedTuple):
    """An equilibrium, on the boundary or near it."""

    place: Floats
    state: SteadyState
    reading: Reading


class Direction(NamedTuple):
    """Along the surface: the changes for each unit of length."""

    place: Floats
    test: float
    root: complex


class Errors(NamedTuple):
    values: Floats
    """Of the two parameters. NaN if no finer mesh could be tried."""
    root: complex


class Problem(NamedTuple):
    surface: Surface
    condition: Condition

    def sample(self, guess: Floats, chart: Chart, expected: complex) -> Sample:
        place = self.surface.solve(guess, chart)
        if place is None:
            raise Lost
        try:
            state = self.surface.state(place)
            return Sample(place, state, self.condition.read(state, expected))
        except (InstarError, Undefined):
            raise Lost from None

    def slopes(self, origin: Sample, chart: Chart, move: Floats) -> Direction:
        """From a small step that shares the chart's coordinates with this move."""
        for step in (PROBE, -PROBE):  # the model may be valid on one side only
            try:
                near = self.sample(origin.place + step * move, chart, origin.reading.root)
            except Lost:
                continue
            return Direction(
                (near.place - origin.place) / step,
                (near.reading.test - origin.reading.test) / step,
                (near.reading.root - origin.reading.root) / step,
            )
        raise Lost


class Node:
    """A point of the boundary, and the plane that touches the surface there.

    `sizes` are the least against which each unit's changes are judged, and `uncertainty` is the
    length of the correction that was still to be made.
    """

    def __init__(
        self,
        problem: Problem,
        sample: Sample,
        plane: list[Direction],
        sizes: Floats,
        uncertainty: float = 0.0,
    ) -> None:
        self.problem = problem
        self.surface = problem.surface
        self.sample = sample
        self.place = sample.place
        self.root = sample.reading.root
        self.plane = plane
        self.sizes = sizes
        self.uncertainty = uncertainty
        self.coordinates = self.surface.coordinates(self.place)
        self.weights = self.surface.weights(self.place, sizes)
        self.tangent = self._without(plane[0].test, plane[1].test)

    def lengths(self, move: Floats) -> Floats:
        """By coordinate, with their signs."""
        return self.surface.coordinates(move) * self.weights

    def _without(self, in_first: float, in_second: float) -> Direction:
        """Of length 1, and with no change in something that has these two slopes."""
        first, second = self.plane
        place = in_second * first.place - in_first * second.place
        test = in_second * first.test - in_first * second.test
        root = in_second * first.root - in_first * second.root
        length = np.abs(self.lengths(place)).max()
        if not 0 < length < np.inf:
            raise Lost
        return Direction(place / length, test / length, root / length)

    @property
    def fastest(self) -> int:
        """The coordinate that changes most along the boundary."""
        return _position(np.abs(self.lengths(self.tangent.place)))

    def _across(self, held: int) -> tuple[Direction, Chart]:
        """The direction in which this coordinate stays put, and a chart for going that way."""
        across = self._without(*(self.lengths(one.place)[held] for one in self.plane))
        speeds = np.abs(self.lengths(across.place))
        if held not in PARAMETERS:  # a chart has at least one parameter
            speeds[:-2] = 0
        speeds[held] = -1
        return across, (held, _position(speeds))

    def corrected(self, step: float, held: int, exactly: float | None = None) -> Node:
        """The point of the boundary that is about this far along the tangent, where a `held`
        parameter may be given `exactly`."""
        across, chart = self._across(held)
        guess = self.place + step * self.tangent.place
        expected = self.root + step * self.tangent.root
        move = across.place.copy()
        if held in PARAMETERS:
            move[held] = 0  # in place of rounding error
            guess[held] = guess[held] if exactly is None else exactly
        sample = self.problem.sample(guess, chart, expected)
        slope = across.test
        last_shift = np.inf
        for count in range(SECANT_STEPS):
            test, root = sample.reading
            shift = -test / slope if slope else np.inf
            has_stalled = count >= STEPS_BEFORE_STALLING and abs(last_shift) / 2 < abs(shift)
            if abs(shift) < CONVERGED or (has_stalled and abs(shift) < NOISE):
                plane = [self.problem.slopes(sample, chart, m) for m in (self.tangent.place, move)]
                return Node(self.problem, sample, plane, self.sizes, abs(shift))
            if not abs(shift) < min(max(abs(last_shift), NOISE), LONGEST_CORRECTION):
                break
            guess = sample.place + shift * move
            sample = self.problem.sample(guess, chart, root + shift * across.root)
            slope = (sample.reading.test - test) / shift or slope
            last_shift = shift
        raise Lost

    @cached_property
    def errors(self) -> Errors:
        """From how far the next mesh would move the point, and what the corrector left."""
        across, chart = self._across(self.fastest)
        left = ERROR_SAFETY * self.uncertainty + CONVERGED
        values = left * self.surface.widths
        root = left * across.root
        if not self.surface.system.has_mesh:
            return Errors(values, root)
        try:
            surface, guess = self._on_finer_mesh()
            finer = Problem(surface, self.problem.condition).sample(guess, chart, self.root)
        except Lost:
            return Errors(values * np.nan, complex(np.nan, np.nan))
        shift = -finer.reading.test / across.test
        in_values = np.abs(finer.place[-2:] - self.place[-2:]) + np.abs(shift * across.place[-2:])
        in_root = finer.reading.root + shift * across.root - self.root
        return Errors(values + ERROR_SAFETY * in_values, root + ERROR_SAFETY * in_root)

    def _on_finer_mesh(self) -> tuple[Surface, Floats]:
        try:
            refinement = self.surface.finer(self.place)
        except InstarError:
            refinement = None
        if refinement is None:
            raise Lost
        return refinement

    def refined(self) -> Node:
        """The same point on the next mesh."""
        surface, guess = self._on_finer_mesh()
        held = max(PARAMETERS, key=lambda k: abs(self.lengths(self.tangent.place)[k]))
        return first_node(
            Problem(surface, self.problem.condition), guess, self.root, held, self.sizes
        )


def _position(speeds: Floats) -> int:
    """Of the largest, with the parameters counted from the end."""
    position = int(speeds.argmax())
    return position if position < len(speeds) - 2 else position - len(speeds)


def first_node(problem: Problem, guess: Floats, root: complex, held: int, sizes: Floats) -> Node:
    """From a guess that is all but on the boundary, with one parameter held."""
    weights = problem.surface.weights(guess, sizes)
    for chart in _charts(problem, held):
        try:
            sample = problem.sample(guess, chart, root)
            moves = [_along(problem.surface, guess, k) / weights[k] for k in chart]
            plane = [problem.slopes(sample, chart, move) for move in moves]
            node = Node(problem, sample, plane, sizes)
            if max(np.abs(node.lengths(one.place)).max() for one in plane) < STEEPEST_CHART:
                return node.corrected(0, held)
        except Lost:
            continue
    raise Lost


def _charts(problem: Problem, held: int) -> Iterator[Chart]:
    """Those that might serve, before anything is known of the surface's slopes."""
    if problem.condition.kind != "fold":
        yield PARAMETERS
    for parameter in sorted(PARAMETERS, key=lambda k: k != held):
        for unit in np.flatnonzero(problem.surface.present):
            yield parameter, int(unit)


def _along(surface: Surface, place: Floats, coordinate: int) -> Floats:
    """A move that raises one coordinate by 1."""
    move = np.zeros(len(place))
    if coordinate in PARAMETERS:
        move[coordinate] = 1
    else:
        move[:-2] = surface.system.spread(np.arange(len(surface.present)) == coordinate)
    return move
