"""Oscillations that belong to a mesh, and not to the model.

A wave that is too short for the elements is damped less than mortality would damp it. Where few
survive and fertility is high it can grow, on every mesh, and would show as a Hopf bifurcation. It
is known by having no counterpart on the next mesh, and by being faster than all those that have.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Mask
from instar.errors import Undefined
from instar.numerics.continuation.steady_state import SteadyState

AGREED = 1e-4
"""A root is confirmed if the other mesh has it to within this share of itself."""
STRAYED = 3e-3
"""It has no counterpart if the nearest is further off than this share."""
TOO_FAST = 3
"""At this multiple of the fastest confirmed frequency, a near match is only chance."""
LEAST_CONFIRMED = 2
"""So many slower oscillations show that the meshes converge at all. If they do not, a root that
moves may well be real."""


def _artefacts(roots: Any, others: Any) -> Mask:
    """Which of these roots are, given those of another mesh."""
    frequencies = np.abs(roots.imag)
    moves = np.abs(roots[:, None] - others).min(axis=1, initial=np.inf) / np.abs(roots)
    confirmed = frequencies[(moves < AGREED) & (roots.imag > 0)]
    if len(confirmed) < LEAST_CONFIRMED:
        return np.zeros(len(roots), dtype=bool)
    fastest = confirmed.max()
    return (frequencies > fastest) & ((moves > STRAYED) | (frequencies > TOO_FAST * fastest))


def has_growing_artefact(state: SteadyState) -> bool:
    if state.system.model.time != "continuous" or not state.system.has_mesh:
        return False
    try:
        roots = state.inner_roots
        grows = (roots.real > 0) & (roots.imag != 0)
        if not grows.any() or state.finer is None:
            return False
        return bool((grows & _artefacts(roots, state.finer.inner_roots)).any())
    except Undefined:
        return False


class WithoutArtefacts(SteadyState):
    """The same equilibrium, with only the roots that the next mesh does not disown."""

    def __init__(self, plain: SteadyState) -> None:
        super().__init__(plain.system, plain.state, plain.present)
        self._plain = plain

    @cached_property
    def inner_roots(self) -> Any:
        roots = self._plain.inner_roots
        other = self._plain.finer
        if other is None:
            raise Undefined("its roots cannot be told from those of the mesh")
        return roots[~_artefacts(roots, other.inner_roots)]

    @cached_property
    def finer(self) -> SteadyState | None:
        finer = self._plain.finer
        return None if finer is None else WithoutArtefacts(finer)
