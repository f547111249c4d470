"""Pseudo-arclength continuation along a curve of steady states.

From a point u = (state, parameter) with tangent t, a step of length h is

    predictor   guess = u + h t
    corrector   Newton's method from the guess, within the plane across t

which passes round folds, where the parameter turns back. Lengths are relative: the largest change
in any unit's total, or in the parameter, over its scale. The step follows how far the predictor
missed. See Allgower and Georg (1990), Numerical Continuation Methods.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from instar.arrays import Floats
from instar.errors import InstarError
from instar.numerics.continuation.jacobians import scales
from instar.numerics.continuation.newton import Point, SteadyEquations

FIRST_STEP = 0.2
SHORTEST_STEP = 1e-6
LONGEST_STEP = 30
STEP_AT_FOLD = 0.05
"""A fold is rounded in steps no longer than this, so as not to pass two nearby solutions unseen."""
CREEPING, MOST_CREEPING = 1e-4, 10
"""A large system is given up after so many steps in a row that are this short. They show that its
equations are too ill conditioned for an iterative solver."""
SHRINK = 2.5
"""A step that fails is divided by this."""
MOST_GROWTH = 4
LARGEST_FALL = 0.7
"""The share of its total that a unit may lose in one step, so that it stays positive."""

AIMED_MISS = 0.05
LARGEST_MISS = 0.15
LARGEST_MISS_PER_STEP = 0.4
"""A corrector that goes further than either may have jumped to another curve."""
CORRECTOR_JACOBIANS = 4
REPORTED_TOLERANCE = 1e-7
"""For points along a model's parameter, which are results."""
SEARCH_TOLERANCE = 1e-5
"""For points along an extra loss, which only bracket equilibria."""

# The parameter's part in a tangent of length 1.
NEAR_FOLD = 0.05
"""Under this, the next tangent needs a fresh Jacobian for its sign to be right."""
STATIONARY = 1e-5
"""Under this, a change of sign is noise."""

SLOPE_STEP = 1e-4
"""As a share of the way between two points."""
NOT_ZERO = 1e-9
"""It keeps divisors from being zero."""


class Curve(SteadyEquations):
    """The solutions of the equations as the parameter varies."""

    def _coordinates(self, point: Point) -> Floats:
        """The total of each unit, and then the parameter."""
        return np.append(self.system.totals(point.state), point.value)

    def _weights(self, point: Point) -> Floats:
        """They turn changes in the coordinates into relative ones."""
        by_unit = self.present / scales(self.system, point.state)
        return np.append(by_unit, 1 / self.parameter_scale(point))

    def distance(self, point: Point, other: Point) -> float:
        difference = self._coordinates(point) - self._coordinates(other)
        return float(np.abs(difference * self._weights(other)).max())

    def _tangent(self, point: Point, normal: Floats, reuse: bool = False) -> Point:
        """Of length 1, on the side of `normal`. With `reuse`, from the corrector's Jacobian."""
        state = np.zeros(len(point.state))
        value = float(np.sign(normal[-1]))
        if self.classes.any():
            linear = self.last_linearisation if reuse else self.linearise(point, normal)
            direction = linear.along_curve()
            state[self.classes] = direction[: len(linear.class_scales)] * linear.class_scales
            value = direction[-1] * linear.parameter_scale
        length = np.abs(self._coordinates(Point(state, value)) * self._weights(point)).max()
        return Point(state / length, value / length)

    def follow(
        self,
        point: Point,
        normal: Floats,
        longest: float,
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> Iterator[Point]:
        """Points from here on, to the side of `normal`. It stops at a bound, or where it fails.

        `longest` limits each step in a model's parameter, or else the whole step.
        """
        try:
            yield from self._steps(point, self._tangent(point, normal), longest, bounds)
        except (np.linalg.LinAlgError, InstarError):
            return

    def _steps(
        self, point: Point, tangent: Point, longest: float, bounds: tuple[float, float]
    ) -> Iterator[Point]:
        low, high = bounds
        tolerance = REPORTED_TOLERANCE if self.varies_model else SEARCH_TOLERANCE
        step = min(FIRST_STEP, longest)
        creeping = 0
        while step > SHORTEST_STEP and creeping < MOST_CREEPING:
            slopes = self._coordinates(tangent) * self._weights(point)
            parameter_slope = abs(slopes[-1])
            step = self._limited(step, point, slopes, longest)

            # Predict. A step that would pass a bound ends on it.
            bound = high if tangent.value > 0 else low
            is_last = step * abs(tangent.value) >= abs(bound - point.value)
            if is_last:
                step = abs((bound - point.value) / tangent.value)
            value = bound if is_last else point.value + step * tangent.value
            guess = Point(self.moved(point.state, step * tangent.state), value)

            # Correct.
            normal = self._coordinates(tangent) * self._weights(guess) ** 2
            plane = None if is_last else normal
            found = self.solve(guess, plane, tolerance=tolerance, jacobians=CORRECTOR_JACOBIANS)
            miss = self.distance(found, guess) if found else np.inf
            allowed_miss = min(LARGEST_MISS, LARGEST_MISS_PER_STEP * step + SHORTEST_STEP)
            if found is None or miss > allowed_miss or not low <= found.value <= high:
                step /= SHRINK
                continue
            is_jacobian_good = parameter_slope > NEAR_FOLD or miss < tolerance
            onward = self._tangent(found, normal, reuse=is_jacobian_good and not is_last)
            passed_fold = onward.value * tangent.value < 0 and parameter_slope > STATIONARY
            if passed_fold and step > STEP_AT_FOLD:
                step /= SHRINK
                continue

            yield found
            if is_last:
                return
            creeping = creeping + 1 if self._is_large and step < CREEPING else 0
            point = found
            tangent = onward
            # The miss goes as the square of the step.
            growth = min(np.sqrt(AIMED_MISS / (miss + NOT_ZERO)), MOST_GROWTH)
            step = min(step * growth, LONGEST_STEP)

    def _limited(self, step: float, point: Point, slopes: Floats, longest: float) -> float:
        is_positive = self.system.totals(point.state) > 0
        fastest_fall = -(slopes[:-1] * is_positive).min(initial=0)
        if self.varies_model:
            longest /= max(abs(slopes[-1]), NOT_ZERO)
        return min(step, LARGEST_FALL / max(fastest_fall, NOT_ZERO), longest)

    def _between(self, first: Point, second: Point, share: float) -> Point:
        """The point of the curve that is this far from one nearby point to another."""
        guess = Point(
            first.state + share * (second.state - first.state),
            first.value + share * (second.value - first.value),
        )
        chord = self._coordinates(second) - self._coordinates(first)
        found = self.solve(guess, chord * self._weights(guess) ** 2)
        if found is None:
            raise ArithmeticError
        return found

    def zero(
        self,
        first: Point,
        second: Point,
        measure: Callable[[Point], float],
        tolerance: float = 1e-9,
    ) -> Point | None:
        """Where `measure` changes sign between two nearby points, by Brent's method."""
        from scipy.optimize import brentq

        def measure_at(share: float) -> float:
            return measure(self._between(first, second, share))

        try:
            return self._between(first, second, brentq(measure_at, 0, 1, xtol=tolerance))
        except (ArithmeticError, ValueError):
            return None

    def lowest(
        self, first: Point, second: Point, measure: Callable[[Point], float]
    ) -> Point | None:
        """Where `measure` is least between two nearby points.

        Rounding hides a least value's place to half the digits, so a zero of its slope is found.
        """
        from scipy.optimize import brentq

        def slope(share: float) -> float:
            ahead = self._between(first, second, share + SLOPE_STEP)
            behind = self._between(first, second, share - SLOPE_STEP)
            return measure(ahead) - measure(behind)

        try:
            return self._between(first, second, brentq(slope, 0, 1, xtol=SLOPE_STEP**2))
        except (ArithmeticError, ValueError):
            return None
