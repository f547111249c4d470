"""A large Jacobian in continuous time, and its rightmost roots.

    J = A + effects' duals

A is sparse, so (shift - J) is inverted by a sparse factorisation and the Woodbury identity. The
roots near a shift are the largest eigenvalues of that inverse, which Arnoldi's method finds. Shifts
are tried from the pace of a life up to the fastest rate in the model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints
from instar.model.entries import Entries
from instar.numerics.continuation.large.arnoldi import ritz_values
from instar.numerics.continuation.large.jacobian import LargeJacobian
from instar.numerics.linear.krylov import Apply

MOST_IN_FULL = 300
"""A part with up to so many classes has all its roots worked out."""
SHIFT_RATIO = 6
"""Every growing real root is then near enough to some shift to stand well clear of the others."""
SMALL_BASIS = 32
LARGE_BASES = (110, 260)
"""At the first shift, where most of the leading roots lie."""
ACCURACY = 1e-8
SAME_ROOT = 1e-6
"""Both are shares of a root's distance from the shift."""


@dataclass(frozen=True, eq=False)
class FlowJacobian(LargeJacobian):
    life: Entries
    pace: float = 1.0
    """About one over the length of a life."""

    @cached_property
    def _sparse(self) -> Any:
        from scipy.sparse import csc_array

        life = self.life
        return csc_array((life.values, (life.rows, life.columns)), shape=(life.size,) * 2)

    def __matmul__(self, vector: Floats) -> Floats:
        return self._sparse @ vector + (self.duals @ vector) @ self.effects

    def dense(self) -> Floats:
        return self.life.dense() + self.effects.T @ self.duals

    def turnover(self, state: Floats) -> Floats:
        return (abs(self._sparse) @ np.abs(state).T).T

    def inverse(self, shift: Floats | float) -> Apply:
        """Of diag(shift) - J. It raises NumPy's `LinAlgError` if there is none."""
        from scipy.sparse import dia_array
        from scipy.sparse.linalg import splu

        diagonal = dia_array((shift + np.zeros(len(self)), 0), shape=self._sparse.shape)
        try:
            solve = splu((diagonal - self._sparse).tocsc()).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        responses = solve(self.effects.T)
        echoes = np.linalg.solve(np.eye(len(self.duals)) - self.duals @ responses, self.duals)

        def apply(vector: Floats) -> Floats:
            direct = solve(vector)
            return direct + responses @ (echoes @ direct)

        return apply

    def among(self, classes: Ints) -> FlowJacobian:
        effects, duals = self.effects[:, classes], self.duals[:, classes]
        acts = effects.any(axis=1) & duals.any(axis=1)
        life, sizes = self.life.block(classes), self.sizes[classes]
        return replace(self, life=life, effects=effects[acts], duals=duals[acts], sizes=sizes)

    def parts(self) -> Iterator[FlowJacobian]:
        """Among each set of classes that act on one another. Together they have all the roots."""
        from scipy.sparse import bmat, csr_array
        from scipy.sparse.csgraph import connected_components

        links = [[self._sparse != 0, csr_array(self.effects.T != 0)]]
        links += [[csr_array(self.duals != 0), None]]
        labels = connected_components(bmat(links), connection="strong")[1][: len(self)]
        for label in np.unique(labels):
            yield self.among(np.flatnonzero(labels == label))

    @property
    def fastest_rate(self) -> float:
        """No root is larger."""
        feedbacks = (np.abs(self.duals) @ self.sizes) @ np.abs(self.effects)
        return float(((self.turnover(self.sizes) + feedbacks) / self.sizes).max())


def rightmost_roots(jacobian: FlowJacobian, wanted: int, down_to: float) -> Any | None:
    """All those right of some line, which is left of `down_to`. None if they cannot be found."""
    lists = []
    line = -np.inf
    for part in jacobian.parts():
        if len(part) <= MOST_IN_FULL:
            lists.append(np.linalg.eigvals(part.dense()).astype(complex))
        elif (found := _by_shifts(part, wanted, down_to)) is not None:
            lists.append(found)
            line = max(line, found.real.min())
        else:
            return None
    roots = np.concatenate(lists)
    return roots[roots.real >= line]


def _by_shifts(jacobian: FlowJacobian, wanted: int, down_to: float) -> Any | None:
    """The fastest oscillation that is found stands for those beyond it, so the list ends there."""
    pace = jacobian.pace
    count = np.log(jacobian.fastest_rate / pace + 1) / np.log(SHIFT_RATIO)
    shifts = pace * SHIFT_RATIO ** np.arange(1.0, count + 1)
    further = [(shift, _near(jacobian, shift, SMALL_BASIS)[0]) for shift in shifts]
    # Where one root is wanted it is real, and no oscillation can lead it.
    for size in (SMALL_BASIS, *LARGE_BASES) if wanted == 1 else LARGE_BASES:
        roots, first_doubtful = _near(jacobian, pace, size)
        for shift, others in further:
            gaps = np.abs(others[:, None] - roots).min(axis=1, initial=np.inf)
            roots = np.append(roots, others[gaps > SAME_ROOT * (np.abs(others) + shift)])
        if not len(roots):
            continue
        fastest = roots[roots.imag.argmax()]
        roots = roots[roots.real >= max(first_doubtful, fastest.real if fastest.imag else -np.inf)]
        if not len(roots) or roots.real.min() >= down_to:
            continue
        if fastest.imag == 0 or roots.real.max() > fastest.real:
            return roots
    return None


def _near(jacobian: FlowJacobian, shift: float, size: int) -> tuple[Any, float]:
    """The roots that a basis of this size gives accurately, and the real part of the nearest that
    it does not."""
    sizes = jacobian.sizes
    inverse = jacobian.inverse(shift)
    values, errors = ritz_values(lambda vector: inverse(vector * sizes) / sizes, len(sizes), size)
    roots = shift - 1 / values
    is_accurate = errors <= ACCURACY * np.abs(values)
    doubtful = roots[~is_accurate]
    return roots[is_accurate], doubtful[0].real if len(doubtful) else -np.inf
