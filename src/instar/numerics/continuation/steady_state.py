"""One equilibrium: its roots, and its refinement until the accuracy wanted is reached.

Roots are the eigenvalues of the Jacobian of the system's `change`, the leading one first. Absent
units stay absent whatever the others do, so the Jacobian is block triangular. Its roots are the
*inner* ones, among those present, and the *rare* ones, which say whether the others could invade.
Of a large system only the leading roots are listed, with none missing between them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import Undefined
from instar.model.model import Model, split_element
from instar.numerics.continuation.dynamics import ABSENT, Dynamics
from instar.numerics.continuation.jacobians import is_large, jacobian_when_rare, linearised, scales
from instar.numerics.continuation.large.jacobian import Jacobian
from instar.numerics.continuation.large.roots import perron, roots_of
from instar.numerics.continuation.newton import Linearisation, Point, SteadyEquations
from instar.numerics.tolerances import NEUTRAL, TINY

REPORTED_AS_ZERO = 1e-45
"""Smaller values come from `ABSENT`, or from its square root."""
SPLIT_DOUBLE_ROOT = 1e-7
"""Rounding can give a double real root an imaginary part of this share of its size."""
GROWTH_DECIMALS = 9
"""Roots whose growth rates agree this far are ordered by their real, then imaginary, parts."""
SAME_TOTALS = 1e-5
SLIGHT = 3e-3
"""A parameter that changes by under this share leaves the Jacobian as good as it was."""
RARE_LEVELS = np.array([1e-30, 1e-60])
STILL_RISING = 1.1
"""Gains per head have no limit if they rise by this factor from the first level to the second."""


def parameter_value(model: Model, key: str) -> float:
    """Of a parameter, or of an element such as "p[2]"."""
    name, position = split_element(model, key)
    return float(np.ravel(model.parameters[name])[position or 0])


class SteadyState:
    def __init__(self, system: Dynamics, state: Floats, present: Mask) -> None:
        self.system = system
        self.state = state
        self.present = present
        self._known_roots: dict[bytes, Any] = {}

    @cached_property
    def values(self) -> dict[str, float]:
        return {
            name: 0.0 if abs(value) < REPORTED_AS_ZERO else value
            for name, value in self.system.values(self.state).items()
        }

    @property
    def names(self) -> list[str]:
        """The stages and variables that are present."""
        return self.system.names_among(self.present)

    def _ordered(self, roots: Any) -> Any:
        growth = np.round(self.system.growth(roots), GROWTH_DECIMALS)
        return roots[np.lexsort((-roots.imag, -roots.real, -growth))]

    def _remembered(self, units: Mask, find: Callable[[], Any]) -> Any:
        """A failure is remembered too, since it is the slowest of outcomes."""
        key = units.tobytes()
        if key not in self._known_roots:
            try:
                self._known_roots[key] = find()
            except Undefined as reason:
                self._known_roots[key] = reason
        if isinstance(found := self._known_roots[key], Undefined):
            raise found
        return found

    @cached_property
    def inner_roots(self) -> Any:
        """For disturbances among those present, which leave conserved sums alone."""
        return self._remembered(self.present, self._find_inner_roots)

    def _find_inner_roots(self) -> Any:
        classes = self.present[self.system.unit_of]
        matrix = linearised(self.system, self.state, classes) if classes.any() else np.zeros((0, 0))
        roots = _eigenvalues(matrix, all_unstable=True)
        zeros = len(self.system.conserved_among(self.present))  # each conserved sum gives one
        if len(roots) < len(matrix):  # then the list may stop short of them, or at them
            zeros = min(zeros, (np.abs(roots) < NEUTRAL).sum())
            if zeros == len(roots):
                raise Undefined("no root could be found besides those of the conserved sums")
        return self._ordered(roots[np.argsort(np.abs(roots))[zeros:]])

    def rare_jacobian(self, units: Mask, system: Dynamics | None = None) -> Jacobian:
        """Among these absent units, in our own system or in a variant of it."""
        return jacobian_when_rare(system or self.system, self.state, self.present, units)

    def rare_roots(self, units: Mask) -> Any:
        if not units.any():
            return np.zeros(0, dtype=complex)
        roots = self._remembered(
            units, lambda: self._ordered(_eigenvalues(self.rare_jacobian(units)))
        )
        return roots[perron(roots) :] if self.system.has_mesh else roots

    @cached_property
    def roots(self) -> Any:
        parts = ((self.present, self.inner_roots), (~self.present, self.rare_roots(~self.present)))
        roots = self._ordered(np.concatenate([own for _, own in parts]))
        for units, own in parts:
            if is_large(self.system, units[self.system.unit_of]):
                # Past the end of a list that is cut short, some would be missing.
                roots = roots[: np.flatnonzero(roots == own[-1])[-1] + 1]
        return roots

    @cached_property
    def has_boundless_gains(self) -> bool:
        """Whether what is absent gains ever more per head as it gets rarer, as with a power law.
        Its roots then hold only for the few with which they were worked out."""
        system = self.system
        absent = ~system.is_lag & ~self.present
        if not absent.any():
            return False
        with np.errstate(all="ignore"):
            changes = system.change(self.state + np.outer(RARE_LEVELS, system.spread(absent)))
        rare, rarer = np.maximum(system.totals(changes)[:, absent], 0).sum(axis=1) / RARE_LEVELS
        return bool(rarer > STILL_RISING * rare > STILL_RISING)

    @property
    def growth(self) -> float:
        """Of the fastest disturbance, per time unit. The equilibrium is stable if it is under 0."""
        return float(self.system.growth(self.roots[:1]).max(initial=-np.inf))

    @property
    def inner_growth(self) -> float:
        return float(self.system.growth(self.inner_roots[:1]).max(initial=-np.inf))

    def _in_system(
        self, system: Dynamics, guess: Floats, nearby: Linearisation | None = None
    ) -> SteadyState | None:
        """The same equilibrium in a slightly different system."""
        guess = np.where(self.present[system.unit_of], guess, ABSENT * system.even)
        found = SteadyEquations(system, self.present).solve(Point(guess, 0.0), nearby=nearby)
        return None if found is None else SteadyState(system, found.state, self.present)

    @cached_property
    def _linearisation(self) -> Linearisation | None:
        """It serves for every small change, and the solver of a large one gets quicker with use."""
        try:
            with np.errstate(all="ignore"):
                return SteadyEquations(self.system, self.present).linearise(
                    Point(self.state, 0.0), None
                )
        except np.linalg.LinAlgError:
            return None

    def _nudged(self, system: Dynamics) -> SteadyState | None:
        """In a system that hardly differs. Our own equations and their linearisation serve, so it
        takes only a few evaluations of its residual."""
        equations = SteadyEquations(self.system, self.present, system_at=lambda _: system)
        found = equations.solve(Point(self.state, 0.0), nearby=self._linearisation)
        return None if found is None else SteadyState(system, found.state, self.present)

    def moved(self, parameters: dict[str, float]) -> SteadyState:
        """After a small change in the parameters."""
        model = self.system.model
        system = self.system.moved(model.with_parameters(parameters))
        old = [parameter_value(model, key) for key in parameters]
        is_slight = np.allclose(list(parameters.values()), old, SLIGHT, SLIGHT**2)
        found = None
        if is_slight and not len(self.system.conserved):
            found = self._nudged(system)
        elif is_large(self.system, self.present[self.system.unit_of]) and self._linearisation:
            found = self._in_system(system, self.state, self._linearisation)
        found = found or self._in_system(system, self.state)
        if found is None:
            raise Undefined("the equilibrium does not survive a small change")
        return found

    @cached_property
    def finer(self) -> SteadyState | None:
        """On the next mesh, if there is one."""
        refinement = self.system.finer(self.state)
        return None if refinement is None else self._in_system(*refinement)

    def rougher(self) -> SteadyState | None:
        """With longer time steps, if any are taken."""
        system = self.system.rougher()
        return None if system is None else self._in_system(system, self.state)

    def _differences(self, other: SteadyState) -> Floats:
        return np.abs(self.system.totals(self.state) - other.system.totals(other.state))

    def gap_in_totals(self, other: SteadyState) -> float:
        """The largest relative difference."""
        relative = self._differences(other) / scales(self.system, self.state)
        return float(relative[self.present].max(initial=0))

    def gap(self, other: SteadyState) -> float:
        """The largest relative difference in a total or in the leading root."""
        gap = self.gap_in_totals(other)
        if self.has_boundless_gains:
            return gap
        try:
            shift = np.abs(self.roots[:1] - other.roots[:1])
        except Undefined:
            return gap
        # The leading root may be near zero, so the first few set its scale.
        scale = np.abs(self.roots[:3]).max(initial=0) + TINY
        return float((shift / scale).max(initial=gap))

    def refined(self, rtol: float) -> tuple[SteadyState, SteadyState]:
        """The best, and the one before it. They are the same if nothing finer can be had."""
        best = previous = self
        while best.finer is not None:
            previous, best = best, best.finer
            if best.gap(previous) <= rtol:
                break
        return best, previous

    def is_same(self, other: SteadyState, tolerance: float = SAME_TOTALS) -> bool:
        if not np.array_equal(self.present, other.present):
            return False
        is_close = self._differences(other) <= tolerance * scales(self.system, self.state)
        return bool(is_close[self.present].all())


def _eigenvalues(matrix: Jacobian, all_unstable: bool = False) -> Any:
    roots = roots_of(matrix, all_unstable=all_unstable)
    return np.where(np.abs(roots.imag) < SPLIT_DOUBLE_ROOT * np.abs(roots), roots.real, roots)
