"""Newton's method for a steady state, with one free parameter.

For the state x and the parameter p, the equations are

    change(x, p) = 0
    L (totals(x) - initial totals) = 0     for any conserved sums L
    n . (step in x and p) = 0              which holds p, or keeps to a plane across the curve

A conserved sum makes the Jacobian singular. So each adds a row, and a column for a source that
comes out as zero (a bordered system). Unknowns are scaled by their sizes, steps are damped so that
numbers stay positive, and a Jacobian is reused for as long as it converges quickly.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import InstarError
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.jacobians import jacobian, scales
from instar.numerics.tolerances import TINY

# The sizes of steps are relative to the scale of each unknown.
CONVERGED = 1e-11
NOISE = 1e-7
"""Steps that are smaller than this and have stopped shrinking are rounding error."""
REUSE_BELOW = 0.1
REUSE_CONTRACTION = 0.3
"""The Jacobian is kept after a step under `REUSE_BELOW` and under this share of the last."""
JACOBIANS = 12
PARAMETER_STEP = 1e-7
"""For the derivative by the parameter."""

LARGEST_LOSS = 0.9
"""The share of its total that a stage may lose in one step."""
NEGLIGIBLE_STAGE = 1e-6
"""A stage under this share of the largest does not hold a step back."""
LEAST_KEPT = 0.02
"""In discrete time each class keeps at least this share of itself."""


class Point(NamedTuple):
    state: Floats
    value: float
    """Of the free parameter."""


class Linearisation(NamedTuple):
    inverse: Floats
    """Of the bordered Jacobian. Its rows are the classes, the sources and last the parameter."""
    class_scales: Floats
    parameter_scale: float


class SteadyEquations:
    """For the steady states of the `present` units.

    The free parameter is either one of the model's, which `system_at` sets, or an extra rate of
    loss from the `removed` units. `width` is a large change in it.
    """

    def __init__(
        self,
        system: Dynamics,
        present: Mask,
        *,
        removed: Mask | None = None,
        system_at: Callable[[float], Dynamics] | None = None,
        width: float = 1.0,
    ) -> None:
        self.system = system
        self.present = present
        self.classes = present[system.unit_of]
        self.width = width
        self.varies_model = system_at is not None
        self.system_at = functools.lru_cache(8)(system_at) if system_at else lambda _: system
        self._removed = (np.zeros_like(present) if removed is None else removed)[system.unit_of]
        self._laws = system.conserved_among(present)

    def parameter_scale(self, point: Point) -> float:
        """An extra loss ranges over many powers of ten, so its scale grows with it."""
        return self.width if self.varies_model else self.width + abs(point.value)

    def _residual(self, state: Floats, value: float) -> Floats:
        system = self.system_at(value)
        change = (system.change(state[None])[0] - value * self._removed * state)[self.classes]
        if not len(self._laws):
            return change
        # The laws at this value come in any basis, so choose the one that matches our own.
        laws = system.conserved_among(self.present)
        laws = np.linalg.lstsq(laws @ self._laws.T, laws, rcond=None)[0]
        return np.append(change, laws @ (system.totals(state) - system.initial))

    def _derivative_by_parameter(self, point: Point) -> Floats:
        if not self.varies_model and not len(self._laws):
            return -(self._removed * point.state)[self.classes]
        step = PARAMETER_STEP * self.parameter_scale(point)
        try:
            moved = self._residual(point.state, point.value + step)
        except InstarError:  # the model is not valid on that side
            step = -step
            moved = self._residual(point.state, point.value + step)
        return (moved - self._residual(*point)) / step

    def linearise(self, point: Point, normal: Floats | None) -> Linearisation:
        system = self.system_at(point.value)
        classes = self.classes
        class_scales = scales(system, point.state)[system.unit_of][classes]
        parameter_scale = self.parameter_scale(point)
        laws = self._laws[:, system.unit_of]
        count = len(class_scales)
        size = count + len(laws) + 1

        matrix = np.zeros((size, size))
        own = jacobian(system, point.state, classes, central=False)
        extra_loss = np.diag(point.value * self._removed[classes])
        matrix[:count, :count] = (own - extra_loss) * class_scales
        # What the extra loss takes from a conserved sum is given back elsewhere.
        matrix[:count, count:-1] = (laws * system.even * ~self._removed)[:, classes].T
        matrix[count:-1, :count] = laws[:, classes] * class_scales
        if normal is None:
            matrix[-1, -1] = 1
        else:
            matrix[-1, :count] = normal[system.unit_of][classes] * class_scales
            matrix[-1, -1] = normal[-1] * parameter_scale
            matrix[:-1, -1] = self._derivative_by_parameter(point) * parameter_scale

        row_sizes = np.abs(matrix).max(axis=1)
        inverse = np.linalg.inv(matrix / row_sizes[:, None]) / row_sizes
        return Linearisation(inverse, class_scales, parameter_scale)

    def solve(
        self,
        guess: Point,
        normal: Floats | None = None,
        *,
        tolerance: float = CONVERGED,
        jacobians: int = JACOBIANS,
    ) -> Point | None:
        """With the parameter held, or in the plane with this normal (by unit, then parameter).

        None if it has not converged by the time that it has used so many Jacobians.
        """
        if not self.classes.any():
            return guess
        try:
            with np.errstate(all="ignore"):
                return self._iterate(guess, normal, tolerance, jacobians)
        except (np.linalg.LinAlgError, InstarError):
            return None

    def _iterate(
        self, point: Point, normal: Floats | None, tolerance: float, jacobians: int
    ) -> Point | None:
        last_size = np.inf
        can_reuse = False
        while jacobians > 0:
            if not can_reuse:
                linear = self.last_linearisation = self.linearise(point, normal)
                jacobians -= 1
            step = -linear.inverse[:, :-1] @ self._residual(*point)
            class_steps = step[: len(linear.class_scales)]
            size = max(np.abs(class_steps).max(), abs(step[-1]))
            if not np.isfinite(size):
                return None

            move = np.zeros(len(point.state))
            move[self.classes] = class_steps * linear.class_scales
            damping = self._damping(point.state, move)
            value = point.value
            if normal is not None:
                value += damping * step[-1] * linear.parameter_scale
            point = Point(self.moved(point.state, damping * move), value)

            if size < tolerance or last_size / 2 < size < NOISE:
                return point
            can_reuse = size < min(REUSE_CONTRACTION * last_size, REUSE_BELOW)
            last_size = size
        return None

    def moved(self, state: Floats, move: Floats) -> Floats:
        """In discrete time no class is negative; on finite elements, one may be."""
        if self.system.model.time == "continuous":
            return state + move
        holds_individuals = self.system.is_stage[self.system.unit_of]
        kept_positive = np.maximum(state + move, LEAST_KEPT * state)
        return np.where(holds_individuals, kept_positive, state + move)

    def _damping(self, state: Floats, move: Floats) -> float:
        """The share of the move to take."""
        totals = self.system.totals(state)[self.system.is_stage]
        changes = self.system.totals(move)[self.system.is_stage]
        matters = totals > NEGLIGIBLE_STAGE * totals.max(initial=0)
        worst_loss = (-changes / totals)[matters].max(initial=0)
        return float(min(1.0, LARGEST_LOSS / max(worst_loss, TINY)))
