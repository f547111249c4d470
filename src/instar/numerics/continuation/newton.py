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
from instar.errors import InstarError, Undefined
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.jacobians import for_newton, is_large, scales
from instar.numerics.continuation.large.jacobian import LargeJacobian
from instar.numerics.continuation.large.solving import Border, Solver
from instar.numerics.tolerances import TINY

# The sizes of steps are relative to the scale of each unknown.
CONVERGED = 1e-11
NOISE = 1e-7
"""Steps that are smaller than this and have stopped shrinking are rounding error."""
REUSE_BELOW = 0.1
REUSE_CONTRACTION = 0.3
"""The Jacobian is kept after a step under `REUSE_BELOW` and under this share of the last."""
JACOBIANS = 12
STEP_RESIDUAL = 1e-6
"""An iterative solver may leave this share of the residual, which the next step corrects."""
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
    solve: Callable[[Floats], Floats]
    """With the bordered Jacobian, for a right-hand side without its last element, which is 0. It
    gives the classes, the sources and last the parameter, each as a share of its scale."""
    along_curve: Callable[[], Floats]
    """The same for a right-hand side that has only its last element, which is 1."""
    class_scales: Floats
    parameter_scale: float
    residual: Floats
    """At the point where it was made."""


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
        self._is_large = is_large(system, self.classes)

    def parameter_scale(self, point: Point) -> float:
        """An extra loss ranges over many powers of ten, so its scale grows with it."""
        return self.width if self.varies_model else self.width + abs(point.value)

    def _residual(self, state: Floats, value: float, change: Floats | None = None) -> Floats:
        """The system's `change` is given if it is known."""
        system = self.system_at(value)
        if change is None:
            change = system.change(state[None])[0]
        change = (change - value * self._removed * state)[self.classes]
        if not len(self._laws):
            return change
        # The laws at this value come in any basis, so choose the one that matches our own.
        laws = system.conserved_among(self.present)
        laws = np.linalg.lstsq(laws @ self._laws.T, laws, rcond=None)[0]
        return np.append(change, laws @ (system.totals(state) - system.initial))

    def _derivative_by_parameter(self, point: Point, residual: Floats) -> Floats:
        if not self.varies_model and not len(self._laws):
            return -(self._removed * point.state)[self.classes]
        step = PARAMETER_STEP * self.parameter_scale(point)
        try:
            moved = self._residual(point.state, point.value + step)
        except InstarError:  # the model is not valid on that side
            step = -step
            moved = self._residual(point.state, point.value + step)
        return (moved - residual) / step

    def linearise(self, point: Point, normal: Floats | None) -> Linearisation:
        system = self.system_at(point.value)
        classes = self.classes
        class_scales = scales(system, point.state)[system.unit_of][classes]
        parameter_scale = self.parameter_scale(point)
        laws = self._laws[:, system.unit_of]
        count = len(class_scales)
        extra = len(laws) + 1

        try:
            change, own = for_newton(system, point.state, classes)
        except Undefined as reason:
            raise np.linalg.LinAlgError(str(reason)) from None
        residual = self._residual(*point, change)

        border = Border(
            np.zeros((count, extra)), np.zeros((extra, count)), np.zeros((extra, extra))
        )
        # What the extra loss takes from a conserved sum is given back elsewhere.
        if len(laws):
            border.columns[:, :-1] = (laws * system.even * ~self._removed)[:, classes].T
            border.rows[:-1] = laws[:, classes]
        if normal is None:
            border.corner[-1, -1] = 1
        else:
            border.rows[-1] = normal[system.unit_of][classes]
            border.corner[-1, -1] = normal[-1] * parameter_scale
            by_parameter = self._derivative_by_parameter(point, residual) * parameter_scale
            border.columns[:, -1] = by_parameter[:count]
            border.corner[:-1, -1] = by_parameter[count:]

        loss = point.value * self._removed[classes]
        if isinstance(own, LargeJacobian):
            solve, along_curve = _iterative(own, loss, border, class_scales)
        else:
            solve, along_curve = _direct(own, loss, border, class_scales)
        return Linearisation(solve, along_curve, class_scales, parameter_scale, residual)

    def solve(
        self,
        guess: Point,
        normal: Floats | None = None,
        *,
        tolerance: float = CONVERGED,
        jacobians: int = JACOBIANS,
        nearby: Linearisation | None = None,
    ) -> Point | None:
        """With the parameter held, or in the plane with this normal (by unit, then parameter).

        None if it has not converged by the time that it has used so many Jacobians. It starts
        with a `nearby` one, if that is given.
        """
        if not self.classes.any():
            return guess
        try:
            with np.errstate(all="ignore"):
                return self._iterate(guess, normal, tolerance, jacobians, nearby)
        except (np.linalg.LinAlgError, InstarError):
            return None

    def _iterate(
        self,
        point: Point,
        normal: Floats | None,
        tolerance: float,
        jacobians: int,
        linear: Linearisation | None,
    ) -> Point | None:
        last_size = np.inf
        while jacobians > 0:
            if linear is None:
                linear = self.last_linearisation = self.linearise(point, normal)
                jacobians -= 1
                step = -linear.solve(linear.residual)
            else:
                step = -linear.solve(self._residual(*point))
            class_steps = step[: len(linear.class_scales)]
            size = max(self._size_of(class_steps), abs(step[-1]))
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
            if not size < min(REUSE_CONTRACTION * last_size, REUSE_BELOW):
                linear = None
            last_size = size
        return None

    def _size_of(self, class_steps: Floats) -> float:
        """Among very many classes, each has a tiny share of any step, so their steps are added."""
        if self._is_large:
            return float(np.bincount(self.system.unit_of[self.classes], np.abs(class_steps)).max())
        return float(np.abs(class_steps).max())

    def moved(self, state: Floats, move: Floats) -> Floats:
        """In discrete time no class is negative; on finite elements, one may be."""
        if self.system.step is None:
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


_Solvers = tuple[Callable[[Floats], Floats], Callable[[], Floats]]
"""The `solve` and `along_curve` of a `Linearisation`."""


def _direct(own: Floats, loss: Floats, border: Border, class_scales: Floats) -> _Solvers:
    count = len(own)
    matrix = np.empty((count + len(border.corner),) * 2)
    matrix[:count, :count] = (own - np.diag(loss)) * class_scales
    matrix[:count, count:] = border.columns
    matrix[count:, :count] = border.rows * class_scales
    matrix[count:, count:] = border.corner
    row_sizes = np.abs(matrix).max(axis=1)
    inverse = np.linalg.inv(matrix / row_sizes[:, None]) / row_sizes
    return inverse[:, :-1].__matmul__, lambda: inverse[:, -1]


def _iterative(own: LargeJacobian, loss: Floats, border: Border, class_scales: Floats) -> _Solvers:
    solver = Solver(own, loss, border)
    unknowns = np.append(class_scales, np.ones(len(border.corner)))

    def solve(right: Floats, last: float = 0.0) -> Floats:
        return solver(np.append(right, last), STEP_RESIDUAL) / unknowns

    nothing = np.zeros(len(unknowns) - 1)
    return solve, lambda: solve(nothing, 1.0)
