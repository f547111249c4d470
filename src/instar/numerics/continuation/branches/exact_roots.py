"""An equilibrium whose leading roots solve the model's own characteristic equation.

A mesh has no root for an oscillation that is too fast for it, and a finer one may have none either.
The equation has them all, but costs more. So it is asked at a few equilibria of a series, and at
all of them once it has shown a root that the mesh hides.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from instar.errors import Undefined
from instar.numerics.characteristic import SAMPLES_FOR_VERDICT, RootSearch
from instar.numerics.continuation.steady_state import SteadyState

SAME_ROOT = 0.02
"""The mesh has a root if it has one within this share of it."""
SAME_GROWTH = 1e-3
"""Its growth must be nearer still, since a fast root's is a small part of it."""


def has_delays(state: SteadyState) -> bool:
    """Whether the roots of those present are only those of a mesh in continuous time."""
    system = state.system
    has_elements = np.count_nonzero(state.present[system.unit_of]) > state.present.sum()
    return system.model.time == "continuous" and bool(has_elements)


class WithExactRoots(SteadyState):
    """The same equilibrium. It keeps the mesh's roots if there is no such equation."""

    def __init__(self, plain: SteadyState) -> None:
        super().__init__(plain.system, plain.state, plain.present)
        self._known_roots = plain._known_roots
        self.plain = plain

    @cached_property
    def _matrices(self) -> list[Any]:
        if not has_delays(self):
            return []
        return self.system.characteristic_matrices(self.state, self.present, rare=False)

    @property
    def has_equation(self) -> bool:
        return bool(self._matrices)

    @cached_property
    def _search(self) -> RootSearch:
        search = RootSearch(self._matrices[0], self.plain.inner_roots)
        search.complete(1, SAMPLES_FOR_VERDICT)
        return search

    @cached_property
    def inner_roots(self) -> Any:
        """Only the first is sure to have none missing ahead of it."""
        if not self.has_equation:
            return self.plain.inner_roots
        roots, bound = self._search.roots, self._search.bound
        if bound >= 0 and not (roots.real > 0).any():
            raise Undefined("oscillations that could not be resolved may grow")
        if not len(roots):  # as with an endless age, whose disturbances fade at least this fast
            return np.array([complex(bound)])
        return self._ordered(np.append(roots, roots[roots.imag > 0].conj()))

    @property
    def shows_hidden_root(self) -> bool:
        """Whether the leading root is an oscillation that the mesh lacks, or is not known."""
        try:
            leading = self.inner_roots[0]
        except Undefined:
            return True
        gaps = (self.plain.inner_roots - leading) / abs(leading)
        is_same = (np.abs(gaps) < SAME_ROOT) & (np.abs(gaps.real) < SAME_GROWTH)
        return bool(leading.imag) and not is_same.any()

    def root_near(self, guess: complex) -> tuple[complex, float]:
        """And its error."""
        search = RootSearch(self._matrices[0], np.array([guess])) if self.has_equation else None
        if search is None or not len(search.roots):
            raise Undefined("the characteristic equation has no root there")
        other = self._matrices[1] if len(self._matrices) > 1 else None
        return complex(search.roots[0]), float(search.errors(other)[0])

    @cached_property
    def finer(self) -> SteadyState | None:
        return self.plain.finer


def best_known(state: SteadyState) -> SteadyState:
    """With exact roots, unless the equation cannot settle whether they grow."""
    exact = WithExactRoots(state)
    try:
        exact.inner_roots  # noqa: B018
    except Undefined:
        return state
    return exact
