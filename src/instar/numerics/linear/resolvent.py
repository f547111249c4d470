"""Solving (shift * I - A) x = b for a non-negative A.

With the shift above A's dominant eigenvalue this is an M-matrix. Elimination then needs no
pivoting, its pivots are all positive, and small components of x keep their relative accuracy.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.arrays import Floats, Ints
from instar.model.entries import Entries

SMALL = 200
"""Up to this size dense NumPy is quicker than importing SciPy."""


class Resolvent:
    """The inverse of shift * I - A, ready to apply."""

    def __init__(self, matrix: Entries, shift: float, order: Ints | None = None) -> None:
        self._factors: Any = None
        with np.errstate(all="ignore"):
            if matrix.size <= SMALL:
                self._inverse, self.pivots = _invert(shift * np.eye(matrix.size) - matrix.dense())
            else:
                self._order = elimination_order(matrix) if order is None else order
                self._position = np.argsort(self._order)
                self._factors, self.pivots = _factorise(matrix, shift, self._position)

    def solve(self, vector: Floats) -> Floats:
        if self._factors is None:
            return self._inverse @ vector
        return np.asarray(self._factors.solve(vector[self._order])[self._position])

    def solve_left(self, vector: Floats) -> Floats:
        """The row vector times the inverse."""
        if self._factors is None:
            return vector @ self._inverse
        return np.asarray(self._factors.solve(vector[self._order], "T")[self._position])


def elimination_order(matrix: Entries) -> Ints:
    """A narrow band, then the few hubs such as newborns, so that a Leslie matrix stays sparse."""
    if matrix.size <= SMALL:
        return np.arange(matrix.size)
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    degree = np.bincount(np.concatenate([matrix.rows, matrix.columns]), minlength=matrix.size)
    is_hub = degree > 4 * degree.mean() + 8  # far more links than usual
    is_hub[degree.argmax()] = True
    hubs = np.flatnonzero(is_hub)
    others = np.flatnonzero(~is_hub)
    rest = matrix.block(others)
    pattern = csr_array((np.ones(len(rest)), (rest.rows, rest.columns)), shape=(rest.size,) * 2)
    band = reverse_cuthill_mckee(pattern + pattern.T, symmetric_mode=True)
    return np.concatenate([others[band], hubs[np.argsort(degree[hubs], kind="stable")]])


def _invert(work: Floats) -> tuple[Floats, Floats]:
    """Gauss-Jordan elimination in place. It gives the inverse and the pivots."""
    pivots = np.empty(len(work))
    for k in range(len(work)):
        pivots[k] = work[k, k]
        column = work[:, k].copy()
        column[k] = 0
        work[:, k] = 0
        work[k, k] = 1
        work[k] /= pivots[k]
        work -= column[:, None] * work[k]
    return work, pivots


def _factorise(matrix: Entries, shift: float, position: Ints) -> tuple[Any, Floats]:
    """Sparse LU factors in the given order, without pivoting; and the pivots."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import splu

    places = position[matrix.rows], position[matrix.columns]
    permuted = csc_array((matrix.values, places), shape=(matrix.size,) * 2)
    system = csc_array(shift * eye_array(matrix.size) - permuted)
    # SuperLU's work on panels of columns does not pay with only a few entries in each.
    panel = 1 if len(matrix) < 5 * matrix.size else None
    try:
        factors = splu(
            system,
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            relax=panel,
            panel_size=panel,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # exactly singular
        return None, np.zeros(matrix.size)
    if not np.array_equal(factors.perm_r, factors.perm_c):  # it met a zero pivot
        return None, np.zeros(matrix.size)
    return factors, factors.U.diagonal()
