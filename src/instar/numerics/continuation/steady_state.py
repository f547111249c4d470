"""One equilibrium: its roots, and its refinement until the accuracy wanted is reached."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import Undefined
from instar.model.model import Model, split_element
from instar.numerics.continuation.curves import (
    ABSENT,
    Curve,
    Point,
    jacobian,
    laws_among,
    perron,
    scales,
)
from instar.numerics.continuation.dynamics import Dynamics


def parameter_value(model: Model, key: str) -> float:
    name, position = split_element(model, key)
    return float(np.ravel(model.parameters[name])[position or 0])


class SteadyState:
    """Roots are eigenvalues of the system's `change`, the leading one first."""

    def __init__(self, system: Dynamics, state: Floats, present: Mask) -> None:
        self.system, self.state, self.present = system, state, present
        self._rare: dict[bytes, Any] = {}

    @cached_property
    def values(self) -> dict[str, float]:
        found = self.system.values(self.state)
        return {name: 0.0 if abs(value) < 1e-45 else value for name, value in found.items()}

    @property
    def names(self) -> list[str]:
        """The stages and variables that are present."""
        model = self.system.model
        return [
            name
            for name, here in zip([*model.stages, *model.variables], self.present, strict=False)
            if here
        ]

    def ordered(self, roots: Any) -> Any:
        growth = self.system.growth(roots)
        return roots[np.lexsort((-roots.imag, -roots.real, -np.round(growth, 9)))]

    def _eigenvalues(self, matrix: Floats) -> Any:
        if not np.isfinite(matrix).all():
            raise Undefined("the rates have no derivative at this equilibrium")
        roots = np.linalg.eigvals(matrix).astype(complex)
        return np.where(np.abs(roots.imag) < 1e-7 * np.abs(roots), roots.real, roots)

    @cached_property
    def inner_roots(self) -> Any:
        """For disturbances among those present, which leave conserved sums alone."""
        classes = self.present[self.system.unit_of]
        roots = self._eigenvalues(
            jacobian(self.system, self.state, classes) if classes.any() else np.zeros((0, 0))
        )
        return self.ordered(
            roots[np.argsort(np.abs(roots))[len(laws_among(self.system, self.present)) :]]
        )

    def rare_jacobian(self, units: Mask, system: Dynamics | None = None) -> Floats:
        """For absent units, by one-sided differences of second order."""
        system = system or self.system
        classes = units[system.unit_of]
        sizes = scales(system, self.state)[self.present]
        step = 1e-7 * (sizes.max() if len(sizes) else min(system.typical.min(), 1e-3))
        step = (
            min(step, 1e-5 * sizes.min(initial=np.inf))
            if len(sizes) < 2
            else max(1e-5 * min(step * 100, sizes.min()), 1e-4 * step)
        )
        for size in (step, 1e-4 * step, 1e-8 * step):
            nudges = np.eye(len(self.state))[classes] * size
            changes = system.change(self.state + np.vstack([nudges, 2 * nudges, 0 * self.state]))[
                :, classes
            ]
            near, far = np.split(changes[:-1] - changes[-1], 2)
            if np.abs(2 * near - far).max(initial=0) <= 1e-3 * np.abs(near).max(initial=0):
                break
        together = system.change(self.state + np.array([[size], [0]]) * classes * system.even)[
            :, classes
        ]
        apart = system.even[classes] @ near
        if (
            np.abs(together[0] - together[1] - apart).max()
            > 1e-2 * np.abs(system.even[classes] @ np.abs(near)).max()
        ):
            # Not linear when rare, as with mating or a power law: take the stages together.
            state = self.state + classes * system.even * step
            for _ in range(6):
                if not np.isfinite(block := jacobian(system, state, classes)).all():
                    break
                roots, shapes = np.linalg.eig(block)
                shape = np.abs(shapes[:, perron(roots)]) + 1e-9
                state[classes] = step * shape / shape.sum()
            return block
        return ((2 * near - far / 2) / size).T

    def rare_roots(self, units: Mask) -> Any:
        if units.tobytes() not in self._rare:
            self._rare[units.tobytes()] = self._rare_roots(units)
        return self._rare[units.tobytes()]

    def _rare_roots(self, units: Mask) -> Any:
        roots = (
            self.ordered(self._eigenvalues(self.rare_jacobian(units)))
            if units.any()
            else np.zeros(0, dtype=complex)
        )
        return roots[perron(roots) :] if self.system.has_mesh and len(roots) else roots

    @cached_property
    def roots(self) -> Any:
        return self.ordered(np.concatenate([self.inner_roots, self.rare_roots(~self.present)]))

    @property
    def growth(self) -> float:
        return float(self.system.growth(self.roots[:1]).max(initial=-np.inf))

    @property
    def inner_growth(self) -> float:
        return float(self.system.growth(self.inner_roots[:1]).max(initial=-np.inf))

    def carried(self, system: Dynamics, guess: Floats) -> SteadyState | None:
        guess = np.where(self.present[system.unit_of], guess, ABSENT * system.even)
        found = Curve(system, self.present).solve(Point(guess, 0.0))
        return found and SteadyState(system, found.state, self.present)

    def moved(self, parameters: dict[str, float]) -> SteadyState:
        found = self.carried(
            self.system.moved(self.system.model.with_parameters(parameters)), self.state
        )
        if found is None:
            raise Undefined("the equilibrium does not survive a small change")
        return found

    @cached_property
    def finer(self) -> SteadyState | None:
        following = self.system.finer(self.state)
        return following and self.carried(*following)

    def gap(self, other: SteadyState) -> float:
        """The relative difference in totals and in the leading root."""
        totals = np.abs(self.system.totals(self.state) - other.system.totals(other.state))
        gap = (totals / scales(self.system, self.state))[self.present].max(initial=0)
        try:
            shift = np.abs(self.roots[:1] - other.roots[:1]) / (
                np.abs(self.roots[:3]).max(initial=0) + 1e-300
            )
        except Undefined:
            return float(gap)
        return float(shift.max(initial=gap))

    def refined(self, rtol: float) -> tuple[SteadyState, SteadyState]:
        """The best, and the one before it. They are the same if nothing finer can be had."""
        best = previous = self
        while best.finer is not None:
            best, previous = best.finer, best
            if best.gap(previous) <= rtol:
                break
        return best, previous

    def is_same(self, other: SteadyState, tolerance: float = 1e-5) -> bool:
        gaps = np.abs(self.system.totals(self.state) - other.system.totals(other.state))
        return bool(
            np.array_equal(self.present, other.present)
            and (gaps <= tolerance * scales(self.system, self.state))[self.present].all()
        )
