"""The dominant eigenvalue and eigenvectors of an irreducible non-negative matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import ComputationError
from instar.model.entries import Entries
from instar.numerics.linear.resolvent import SMALL, Resolvent, elimination_order


class Perron(NamedTuple):
    root: float
    right: Floats
    left: Floats


def perron(matrix: Entries, expected: float | None = None) -> Perron:
    """LAPACK's answer where it can be proved right, and otherwise a slower, safe one.

    `expected` is a root that is probably right to rounding, which saves the search.
    """
    if matrix.size == 1:
        return Perron(float(matrix.values.sum()), np.ones(1), np.ones(1))
    with np.errstate(all="ignore"):
        if matrix.size <= SMALL:
            dense = matrix.dense()
            (root, right), (_, left) = _verified(dense), _verified(dense.T)
            if right is not None and left is not None:
                return Perron(root, right, left)
        return _by_pivots(matrix, expected)


def _verified(matrix: Floats) -> tuple[float, Floats | None]:
    """For a positive x the root lies between the least and greatest (A x)_i / x_i."""
    try:
        roots, vectors = np.linalg.eig(matrix)
    except np.linalg.LinAlgError:
        return 0.0, None
    best = roots.real.argmax()
    root, vector = float(roots[best].real), np.abs(vectors[:, best])
    for _ in range(4):
        image = matrix @ vector
        if np.all(np.abs(image / vector - root) <= 1e-12 * root):
            return root, vector
        vector = (vector + image / root) / 2
    return root, None


def _by_pivots(matrix: Entries, expected: float | None) -> Perron:
    """A shift exceeds the root exactly when all pivots of shift * I - A are positive.

    For a Leslie matrix, asking that the last pivot vanish is the Euler-Lotka equation.
    """
    from scipy.optimize import brentq

    order = elimination_order(matrix)
    sums = matrix.column_sums(), matrix.row_sums()
    low, high = max(s.min() for s in sums) / 2, min(s.max() for s in sums) * 2

    def excess(log_shift: float) -> float:
        shift = float(np.exp(log_shift))
        pivots = Resolvent(matrix, shift, order).pivots
        if not (np.all(pivots[:-1] > 0) and np.isfinite(pivots[-1])):
            return -1000.0
        return float(-np.log1p(-min(pivots[-1] / shift, 1 - 1e-16)))  # nearly linear near the root

    if np.isfinite(high) and low > 0:
        if expected and excess(np.log(expected) - 1e-13) < 0 < excess(np.log(expected) + 1e-13):
            root = expected
        else:
            root = float(np.exp(brentq(excess, np.log(low), np.log(high), xtol=1e-16, maxiter=500)))
        for margin in (1e-14, 1e-12, 1e-10):
            resolvent = Resolvent(matrix, root * (1 + margin), order)
            if np.all(resolvent.pivots > 0):
                right: Floats = np.zeros(matrix.size)
                right[order[-1]] = root * margin
                left = right.copy()
                for _ in range(3):
                    right, left = resolvent.solve(right), resolvent.solve_left(left)
                    right, left = (x / x.max() * root * margin for x in (right, left))
                if np.isfinite(right).all() and np.isfinite(left).all():
                    return Perron(root, right / right.max(), left / left.max())
    remedy = "Rescale the stages, for example by counting seeds in thousands."
    raise ComputationError("the matrix", "its entries span more than floating point can", remedy)
