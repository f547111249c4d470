"""What may be said of an equilibrium's roots, from its `best` mesh and the `previous` one."""

from __future__ import annotations

import math

import numpy as np

from instar.backends import customary_root
from instar.errors import Undefined
from instar.numerics.continuation.steady_state import SteadyState

_ROOTS_SHOWN = 8


def as_pair(state: SteadyState, root: complex) -> list[float]:
    """A multiplier in discrete time."""
    root = customary_root(state.system.model, root)
    return [float(root.real), float(abs(root.imag))]


def agreed_roots(best: SteadyState, previous: SteadyState) -> list[complex]:
    """Oscillations too fast for a mesh give roots that move when it is refined."""
    return [
        root
        for root in best.roots[:200]
        if np.abs(previous.roots - root).min() <= (1e-3 if root.imag else 0.1) * abs(root) + 1e-7
    ]


def leading_root(best: SteadyState, previous: SteadyState) -> complex:
    if not (roots := agreed_roots(best, previous)):
        raise Undefined("no root is resolved")
    return roots[0]


def is_stable(best: SteadyState, previous: SteadyState) -> bool:
    if not len(best.roots):
        return True
    root = leading_root(best, previous)
    growth, before = best.system.growth(
        np.array([root, previous.roots[np.abs(previous.roots - root).argmin()]])
    )
    if abs(growth) <= abs(growth - before) + 1e-8 * np.abs(best.roots[:2]).max() + 1e-12:
        raise Undefined("the leading root is neutral, to within its error")
    if growth < 0 < best.growth:
        raise Undefined("oscillations too fast for the finest mesh may grow")
    return bool(growth < 0)


def period_of(best: SteadyState, previous: SteadyState) -> float:
    frequency = best.system.frequency(root := leading_root(best, previous))
    if frequency <= 1e-5 * abs(root):
        raise Undefined("a disturbance does not oscillate")
    return 2 * math.pi / frequency


def listed_roots(best: SteadyState, previous: SteadyState) -> list[list[float]]:
    roots = [root for root in agreed_roots(best, previous) if root.imag >= 0]
    distinct = [
        root for k, root in enumerate(roots) if not k or abs(root - roots[k - 1]) > 1e-7 * abs(root)
    ]
    return [as_pair(best, root) for root in distinct[:_ROOTS_SHOWN]]


def root_error(best: SteadyState, previous: SteadyState) -> float:
    root = leading_root(best, previous)
    return float(np.abs(root - previous.roots).min() + 1e-8 * abs(root))
