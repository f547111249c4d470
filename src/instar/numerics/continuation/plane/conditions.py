"""Test functions, each of which changes sign at one kind of bifurcation.

    invasion                the growth rate of the invader when rare
    Hopf, Neimark-Sacker    the growth rate of one complex root, which is known by its last value
    fold, flip              the determinant of (Jacobian - critical root), cut down to its sign
                            and its two smallest factors

A single real root would not do for the last, since it turns complex where it meets another, as at
a Bogdanov-Takens point.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from instar.arrays import Mask
from instar.errors import Undefined
from instar.numerics.continuation.branches.artefacts import WithoutArtefacts, has_growing_artefact
from instar.numerics.continuation.branches.exact_roots import SAME_ROOT, WithExactRoots
from instar.numerics.continuation.jacobians import perron
from instar.numerics.continuation.steady_state import SteadyState

CRITICAL_ROOT = {"fold": 0.0, "flip": -2.0}
"""A multiplier is 1 + root."""
OSCILLATIONS = ("hopf", "neimark-sacker")
KINDS = ("invasion", *CRITICAL_ROOT, *OSCILLATIONS)
CLEARLY_NEAREST = 0.4
"""A root is the expected one if it is off by under this share of the distance to any other."""
SAME_GROWTH = 1e-7


class Reading(NamedTuple):
    test: float
    root: complex
    """The one that crosses."""


class Condition(NamedTuple):
    kind: str
    invaders: Mask | None
    is_exact: bool = False
    """Whether the root comes from the characteristic equation."""

    def read(self, state: SteadyState, expected: complex) -> Reading:
        """Raises `Undefined` if the root that was expected cannot be told from the others."""
        if self.invaders is not None:
            roots = state.rare_roots(self.invaders)
            root = roots[perron(roots)]
            return Reading(float(root.real), root)
        if self.is_exact:
            return _on_equation(state, expected)
        roots = state.inner_roots
        if self.kind in CRITICAL_ROOT:
            factors = roots - CRITICAL_ROOT[self.kind]
            nearest = np.argsort(np.abs(factors))[:2]
            # Only the real roots that have crossed count, since a large system lists no others
            # in full, and complex factors come in pairs whose product is positive.
            beyond = factors.real if self.kind == "fold" else -factors.real
            sign = (-1) ** int(((factors.imag == 0) & (beyond > 0)).sum())
            return Reading(float(sign * np.abs(factors[nearest]).prod()), roots[nearest[0]])
        distances = np.abs(roots - expected)
        root = roots[distances.argmin()]
        rival = np.sort(distances)[1:].min(initial=np.inf)
        if root.imag <= 0 or distances.min() > CLEARLY_NEAREST * rival:
            raise Undefined("the root is lost among others")
        return Reading(float(state.system.growth(root)), root)

    def period(self, state: SteadyState, root: complex) -> float | None:
        """Of the cycle that starts here."""
        if self.kind in ("invasion", "fold"):
            return None
        return 2 * math.pi / state.system.frequency(root)


def _on_equation(state: SteadyState, expected: complex) -> Reading:
    root, _ = WithExactRoots(state).root_near(expected)
    if abs(root - expected) > SAME_ROOT * abs(expected):
        raise Undefined("the root is lost among others")
    return Reading(root.real, root)


def leads(state: SteadyState, root: complex) -> bool:
    """Whether no root is ahead of this one, so that stability changes as it crosses."""
    level = state.system.growth(root) + SAME_GROWTH
    is_on_mesh = not isinstance(state, WithExactRoots)
    if is_on_mesh and state.growth > level and has_growing_artefact(state):
        state = WithoutArtefacts(state)
    return bool(state.growth <= level)
