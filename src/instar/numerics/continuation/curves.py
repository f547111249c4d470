"""Newton's method for steady states, and pseudo-arclength continuation along a curve of them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import InstarError
from instar.numerics.continuation.dynamics import Dynamics

ABSENT = 1e-100
"""Stands for none, so that a rate that is 0/0 there has a value."""


class Point(NamedTuple):
    state: Floats
    value: float
    """Of the curve's free parameter."""


def scales(system: Dynamics, state: Floats) -> Floats:
    """By unit: the size against which its changes are judged."""
    sizes = np.maximum(np.abs(system.totals(state)), 1e-3 * system.totals(np.abs(state)))
    stages = len(system.model.stages)
    sizes[:stages] = np.maximum(sizes[:stages], 1e-12 * sizes[:stages].max(initial=0))
    if (small := (sizes < 1e-9 * system.typical) & (np.arange(len(sizes)) >= stages)).any():
        sizes = np.where(small & (system.is_supplied | (sizes == 0)), 1e-9 * system.typical, sizes)
    return sizes


def jacobian(system: Dynamics, state: Floats, classes: Mask, central: bool = True) -> Floats:
    sizes, share = scales(system, state)[system.unit_of], 2e-6 if central else 1e-8
    if few := system.directions(state, sizes):
        held, directions, duals = few
        used = directions[:, classes].any(axis=1)
        ahead, behind = (system.change(state + h * directions[used]) for h in (2e-6, -2e-6))
        rest = (ahead - behind) / 4e-6 - directions[used] @ held.T
        return (held + rest.T @ duals[used])[np.ix_(classes, classes)]
    # A narrow class stands for a high density, so it takes a smaller nudge.
    steps = share * (sizes * np.sqrt(system.even))[classes]
    nudges = np.eye(len(state))[classes] * steps[:, None]
    changes = system.change(state + np.vstack([nudges, -nudges if central else 0 * state]))[
        :, classes
    ]
    return ((changes[: len(steps)] - changes[len(steps) :]) / steps[:, None] / (1 + central)).T


def perron(roots: Any) -> int:
    """The position of the largest real root. It leads where numbers stay positive, and any complex
    root ahead of it comes from the mesh."""
    return int(np.where(np.abs(roots.imag) <= 1e-9 * np.abs(roots), roots.real, -np.inf).argmax())


def laws_among(system: Dynamics, present: Mask) -> Floats:
    """Independent combinations of the conservation laws that bear on these units."""
    laws = system.conserved / (np.abs(system.conserved).max(axis=1, keepdims=True, initial=0))
    if not len(laws) or not present.any():
        return laws[:0]
    mixes, singular, _ = np.linalg.svd(laws[:, present], full_matrices=False)
    return mixes.T[singular > 1e-9] @ laws


class Curve:
    """Steady states of the `present` units, with a parameter free. That is either one of the
    model's, which `system_at` sets, or an extra rate of loss from the `removed` units."""

    def __init__(
        self,
        system: Dynamics,
        present: Mask,
        removed: Mask | None = None,
        system_at: Callable[[float], Dynamics] | None = None,
        width: float = 1.0,
    ) -> None:
        self.system, self.present, self.width = system, present, width
        self.classes, self._varies = present[system.unit_of], system_at is not None
        self._removed = (np.zeros_like(present) if removed is None else removed)[system.unit_of]
        self.system_at = functools.lru_cache(8)(system_at) if system_at else lambda _: system
        self._conserves = len(laws_among(system, present)) > 0

    def reach(self, point: Point) -> float:
        """The scale of the free parameter."""
        return self.width + abs(point.value) * (not self._varies)

    def _residual(self, state: Floats, value: float) -> Floats:
        system = self.system_at(value)
        change = (system.change(state[None])[0] - value * self._removed * state)[self.classes]
        if not self._conserves:
            return change
        laws = laws_among(system, self.present)
        laws = np.linalg.lstsq((laws @ laws_among(self.system, self.present).T), laws, rcond=None)[
            0
        ]
        return np.append(change, laws @ (system.totals(state) - system.initial))

    def _matrix(self, point: Point, normal: Floats | None) -> tuple[Floats, Floats]:
        """The inverse of the bordered Jacobian, and the scale of each class."""
        (state, value), system, classes = point, self.system_at(point.value), self.classes
        scale, count = scales(system, state)[system.unit_of][classes], int(classes.sum())
        laws = laws_among(self.system, self.present)[:, system.unit_of]
        matrix = np.zeros((count + len(laws) + 1,) * 2)
        matrix[:count, :count] = (
            jacobian(system, state, classes, False) - np.diag(value * self._removed[classes])
        ) * scale
        # What the extra loss takes from a conserved sum is given back elsewhere.
        matrix[:count, count:-1] = (laws * system.even * ~self._removed)[:, classes].T
        matrix[count:-1, :count] = laws[:, classes] * scale
        if normal is None:
            matrix[-1, -1] = 1
        else:
            matrix[-1, :count], matrix[-1, -1] = (
                normal[system.unit_of][classes] * scale,
                normal[-1] * self.reach(point),
            )
            matrix[:-1, -1] = self._by_value(point) * self.reach(point)
        sizes = np.abs(matrix).max(axis=1)
        return np.linalg.inv(matrix / sizes[:, None]) / sizes, scale

    def _by_value(self, point: Point) -> Floats:
        if not self._varies and not self._conserves:
            return -(self._removed * point.state)[self.classes]
        step = 1e-7 * self.reach(point)
        try:
            other = self._residual(point.state, point.value + step)
        except InstarError:
            other = self._residual(point.state, point.value + (step := -step))
        return (other - self._residual(*point)) / step

    def solve(
        self, guess: Point, normal: Floats | None = None, tolerance: float = 1e-11, tries: int = 12
    ) -> Point | None:
        """With the parameter held, or in the plane with this normal (by unit, then parameter)."""
        if not self.classes.any():
            return guess
        point, last, inverse = guess, np.inf, None
        try:
            with np.errstate(all="ignore"):
                while tries > 0:
                    if inverse is None:
                        (inverse, scale), tries, reach = (
                            self._matrix(point, normal),
                            tries - 1,
                            self.reach(point),
                        )
                        self._latest = inverse, scale, reach
                    step = -inverse[:, :-1] @ self._residual(*point)
                    size = max(np.abs(step[: len(scale)]).max(), abs(step[-1]))
                    if not np.isfinite(size):
                        return None
                    move = np.zeros(len(point.state))
                    move[self.classes] = step[: len(scale)] * scale
                    share = self._damping(point.state, move)
                    point = Point(
                        self._moved(point.state, share * move),
                        point.value + share * step[-1] * reach * (normal is not None),
                    )
                    if size < tolerance or last / 2 < size < 1e-7:
                        return point
                    inverse, last = inverse if size < min(0.3 * last, 0.1) else None, size
        except (np.linalg.LinAlgError, InstarError):
            pass
        return None

    def _moved(self, state: Floats, move: Floats) -> Floats:
        """In discrete time no class is negative; on elements, one may be."""
        system = self.system
        if system.model.time == "continuous":
            return state + move
        return np.where(
            system.unit_of < len(system.model.stages),
            np.maximum(state + move, 0.02 * state),
            state + move,
        )

    def _damping(self, state: Floats, move: Floats) -> float:
        """No stage loses more than nine tenths at once."""
        totals, changes = (
            self.system.totals(x)[: len(self.system.model.stages)] for x in (state, move)
        )
        worst = (-changes / totals)[totals > 1e-6 * totals.max(initial=0)].max(initial=0)
        return float(min(1.0, 0.9 / max(worst, 1e-300)))

    def metric(self, point: Point) -> Floats:
        return np.append(self.present / scales(self.system, point.state), 1 / self.reach(point))

    def distance(self, point: Point, other: Point) -> float:
        return float(
            np.abs((self._summary(point) - self._summary(other)) * self.metric(other)).max()
        )

    def _summary(self, point: Point) -> Floats:
        return np.append(self.system.totals(point.state), point.value)

    def _tangent(self, point: Point, normal: Floats, reuse: bool = False) -> Point:
        """With `reuse`, from the matrix with which the point was just found."""
        direction = Point(np.zeros(len(point.state)), float(np.sign(normal[-1])))
        if self.classes.any():
            inverse, scale, reach = (
                self._latest if reuse else (*self._matrix(point, normal), self.reach(point))
            )
            direction.state[self.classes] = inverse[: len(scale), -1] * scale
            direction = direction._replace(value=inverse[-1, -1] * reach)
        length = np.abs(self._summary(direction) * self.metric(point)).max()
        return Point(direction.state / length, direction.value / length)

    def follow(
        self,
        point: Point,
        normal: Floats,
        longest: float,
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> Iterator[Point]:
        """Points from here on, to the side of `normal`. It stops at a bound, or where it fails."""
        try:
            tangent, step = self._tangent(point, normal), min(0.2, longest)
            while step > 1e-6:
                slopes = self._summary(tangent) * self.metric(point)
                falling = -(slopes[:-1] * (self.system.totals(point.state) > 0)).min(initial=0)
                step = min(
                    step,
                    0.7 / max(falling, 1e-9),
                    longest / max(abs(slopes[-1]), 1e-9) if self._varies else longest,
                )
                edge = bounds[int(tangent.value > 0)]
                if ends := step * abs(tangent.value) >= abs(edge - point.value):
                    step = abs((edge - point.value) / tangent.value)
                guess = Point(
                    self._moved(point.state, step * tangent.state),
                    edge if ends else point.value + step * tangent.value,
                )
                normal = self._summary(tangent) * self.metric(guess) ** 2
                found = self.solve(
                    guess, None if ends else normal, 1e-7 if self._varies else 1e-5, 4
                )
                miss = self.distance(found, guess) if found else np.inf
                if (
                    found is None
                    or miss > min(0.15, 0.4 * step + 1e-6)
                    or not bounds[0] <= found.value <= bounds[1]
                ):
                    step /= 2.5
                    continue
                onward = self._tangent(found, normal, not ends and abs(slopes[-1]) > 0.05)
                turns = onward.value * tangent.value < 0 and abs(slopes[-1]) > 1e-5
                if turns and step > 0.05:
                    step /= 2.5  # so as not to pass two nearby solutions unseen
                    continue
                yield found
                if ends:
                    return
                point, tangent, step = (
                    found,
                    onward,
                    min(step * min(np.sqrt(0.05 / (miss + 1e-9)), 4), 30),
                )
        except (np.linalg.LinAlgError, InstarError):
            return

    def between(self, first: Point, second: Point, share: float) -> Point:
        """The point of the curve that is this far from one nearby point to another."""
        guess = Point(
            first.state + share * (second.state - first.state),
            first.value + share * (second.value - first.value),
        )
        found = self.solve(
            guess, (self._summary(second) - self._summary(first)) * self.metric(guess) ** 2
        )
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
        from scipy.optimize import brentq

        try:
            share = brentq(lambda s: measure(self.between(first, second, s)), 0, 1, xtol=tolerance)
            return self.between(first, second, share)
        except (ArithmeticError, ValueError):
            return None
