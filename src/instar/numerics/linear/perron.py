"""The dominant eigenvalue and eigenvectors of an irreducible non-negative matrix.

LAPACK's answer is used if the Collatz-Wielandt bounds prove it: for any positive x,

    min (A x)_i / x_i  <=  root  <=  max (A x)_i / x_i.

That can fail for long life cycles, whose eigenvectors span many powers of ten. The root is then
found by Brent's method as the shift at which the last pivot of shift * I - A vanishes (for a Leslie
matrix, this is the Euler-Lotka equation), and the vectors by inverse iteration.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.errors import ComputationError
from instar.model.entries import Entries
from instar.numerics.linear.resolvent import SMALL, Resolvent, elimination_order

PROOF_TOLERANCE = 1e-12
PROOF_ATTEMPTS = 4
EXPECTED_TOLERANCE = 1e-13
SHIFT_MARGINS = (1e-14, 1e-12, 1e-10)
"""Inverse iteration uses the first of these, above the root, that leaves every pivot positive."""
INVERSE_ITERATIONS = 3
FAR_BELOW = -1000.0
"""Stands for the excess of a shift so low that an earlier pivot has already failed."""


class Perron(NamedTuple):
    root: float
    right: Floats
    left: Floats


def perron(matrix: Entries, expected: float | None = None) -> Perron:
    """`expected` is a root that is probably right to rounding, which saves the search."""
    if matrix.size == 1:
        return Perron(float(matrix.values.sum()), np.ones(1), np.ones(1))
    with np.errstate(all="ignore"):
        if matrix.size <= SMALL:
            dense = matrix.dense()
            root, right = _verified(dense)
            _, left = _verified(dense.T)
            if right is not None and left is not None:
                return Perron(root, right, left)
        return _by_pivots(matrix, expected)


def _verified(matrix: Floats) -> tuple[float, Floats | None]:
    """LAPACK's root, and its vector if that proves it. Damped power steps may repair it."""
    try:
        roots, vectors = np.linalg.eig(matrix)
    except np.linalg.LinAlgError:
        return 0.0, None
    best = roots.real.argmax()
    root = float(roots[best].real)
    vector = np.abs(vectors[:, best])
    for _ in range(PROOF_ATTEMPTS):
        image = matrix @ vector
        if np.all(np.abs(image / vector - root) <= PROOF_TOLERANCE * root):
            return root, vector
        vector = (vector + image / root) / 2
    return root, None


def _root_by_pivots(matrix: Entries, order: Ints, expected: float | None) -> float | None:
    """A shift exceeds the root exactly when all pivots of shift * I - A are positive."""
    from scipy.optimize import brentq

    def excess(log_shift: float) -> float:
        """It has the sign of shift - root, and is nearly linear near the root."""
        shift = float(np.exp(log_shift))
        pivots = Resolvent(matrix, shift, order).pivots
        if not (np.all(pivots[:-1] > 0) and np.isfinite(pivots[-1])):
            return FAR_BELOW
        return float(-np.log1p(-min(pivots[-1] / shift, 1 - 1e-16)))  # short of log(0)

    # The root lies between the least and the greatest sum, of columns and of rows alike.
    columns, rows = matrix.column_sums(), matrix.row_sums()
    low = max(columns.min(), rows.min()) / 2
    high = min(columns.max(), rows.max()) * 2
    if not (low > 0 and np.isfinite(high)):
        return None
    if expected:
        centre = np.log(expected)
        if excess(centre - EXPECTED_TOLERANCE) < 0 < excess(centre + EXPECTED_TOLERANCE):
            return expected
    return float(np.exp(brentq(excess, np.log(low), np.log(high), xtol=1e-16, maxiter=500)))


def _by_inverse_iteration(matrix: Entries, order: Ints, root: float) -> Perron | None:
    for margin in SHIFT_MARGINS:
        resolvent = Resolvent(matrix, root * (1 + margin), order)
        if not np.all(resolvent.pivots > 0):
            continue
        # Each solve multiplies by about 1 / (root * margin), so start that small.
        right: Floats = np.zeros(matrix.size)
        right[order[-1]] = root * margin
        left = right.copy()
        for _ in range(INVERSE_ITERATIONS):
            right = resolvent.solve(right)
            right = right / right.max() * root * margin
            left = resolvent.solve_left(left)
            left = left / left.max() * root * margin
        if np.isfinite(right).all() and np.isfinite(left).all():
            return Perron(root, right / right.max(), left / left.max())
    return None


def _by_pivots(matrix: Entries, expected: float | None) -> Perron:
    order = elimination_order(matrix)
    root = _root_by_pivots(matrix, order, expected)
    if root is not None and (found := _by_inverse_iteration(matrix, order, root)):
        return found
    remedy = "Rescale the stages, for example by counting seeds in thousands."
    raise ComputationError("the matrix", "its entries span more than floating point can", remedy)
