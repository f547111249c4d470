"""The long-run behaviour of any non-negative matrix, reducible or not.

Ordered by its strongly connected components, the matrix is block triangular (the Frobenius normal
form), so its eigenvalues are those of the blocks. Each block has its own Perron root, and lambda is
the largest. That block's eigenvector w is continued to the classes R that it feeds by solving

    (lambda I - A_RR) w_R = A_R,block w

and the left eigenvector likewise, to the classes that feed it.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from instar import limits
from instar.arrays import Floats, Ints, Mask
from instar.errors import Undefined
from instar.model.entries import Entries
from instar.numerics.linear.graph import Graph
from instar.numerics.linear.perron import Perron, perron
from instar.numerics.linear.resolvent import Resolvent
from instar.numerics.tolerances import TIE

NEGLIGIBLE_ROOT = 1e-7
"""Rounding moves a double eigenvalue of zero by about this share of the dominant one."""
SMALLEST_WEIGHT = 1e-290
"""It keeps the ratios of an eigenvector's elements finite."""
SUM_ROUNDING = 1e-12
"""Chances that add up to 1 may exceed it by this much."""

NO_LOOP = "the life cycle has no loop, so every population dies out within a fixed time"
SEPARATE = (
    "separate parts of the life cycle grow at the same rate, so the outcome depends on the start"
)
CHAINED = (
    "one part of the life cycle feeds another that grows at the same rate, so lambda is a "
    "repeated eigenvalue"
)


class Spectrum:
    """Each strongly connected component has its own growth rate; the fastest set the whole's."""

    def __init__(self, matrix: Entries, expected: float | None = None) -> None:
        self.matrix = matrix
        self.graph = Graph(matrix)
        self.labels = self.graph.components
        sizes = np.bincount(self.labels)
        self.roots = np.zeros(len(sizes))
        diagonal = matrix.select(matrix.rows == matrix.columns)
        self.roots[self.labels[diagonal.rows]] = diagonal.values
        self._blocks: dict[int, Perron] = {}
        for label in np.flatnonzero(sizes > 1).tolist():
            self._blocks[label] = perron(matrix.block(self.members(label)), expected)
            self.roots[label] = self._blocks[label].root
        self.root = float(self.roots.max())
        self.dominant: list[int] = np.flatnonzero(self.roots > self.root * (1 - TIE)).tolist()
        self.irreducible = len(sizes) == 1 and self.root > 0

    def members(self, label: int) -> Ints:
        return np.flatnonzero(self.labels == label)

    def _dominant_labels(self) -> list[int]:
        if self.root == 0:
            raise Undefined(NO_LOOP)
        return self.dominant

    @cached_property
    def in_dominant(self) -> Mask:
        return np.isin(self.labels, self._dominant_labels())

    @cached_property
    def period(self) -> int:
        """The index of imprimitivity of the part that sets the growth rate."""
        looped = (label for label in self._dominant_labels() if label in self._blocks)
        return math.lcm(*(Graph(self.matrix.block(self.members(k))).period for k in looped))

    @cached_property
    def right(self) -> Floats:
        """The non-negative right eigenvector, summing to 1, if there is only one."""
        last = min(self._dominant_labels())
        if not self.graph.leading_to(self.labels == last)[self.in_dominant].all():
            raise Undefined(SEPARATE)
        inside = self.labels == last
        vector = np.zeros(self.matrix.size)
        vector[inside] = self._blocks[last].right if last in self._blocks else 1
        fed = np.flatnonzero(self.graph.reached_from(inside) & ~inside)
        if len(fed):
            vector[fed] = self._resolvent(fed).solve((self.matrix @ vector)[fed])
        return vector / vector.sum()

    @cached_property
    def left(self) -> Floats:
        """The left eigenvector, scaled so that left . right = 1."""
        right = self.right
        if len(self.dominant) > 1:
            raise Undefined(CHAINED)
        [label] = self.dominant
        inside = self.labels == label
        vector = np.zeros(self.matrix.size)
        vector[inside] = self._blocks[label].left if label in self._blocks else 1
        feeding = np.flatnonzero(self.graph.leading_to(inside) & ~inside)
        if len(feeding):
            vector[feeding] = self._resolvent(feeding).solve_left(self.matrix.left(vector)[feeding])
        return vector / (vector @ right)

    def _resolvent(self, classes: Ints) -> Resolvent:
        return Resolvent(self.matrix.block(classes), self.root)

    @cached_property
    def subdominant(self) -> float:
        """The modulus of the second eigenvalue."""
        if len(self._dominant_labels()) > 1 or self.period > 1:
            return self.root
        label = self.dominant[0]
        second = float(np.delete(self.roots, label).max(initial=0))
        if label in self._blocks:
            block = self.matrix.block(self.members(label))
            require_dense(block.size, "the whole spectrum")
            # Scaling by the eigenvector gives equal row sums, which conditions long life cycles.
            weights = np.maximum(self._blocks[label].right, SMALLEST_WEIGHT)
            balanced = block.scaled(weights[block.columns] / weights[block.rows]).dense()
            inner = float(np.sort(np.abs(np.linalg.eigvals(balanced)))[-2])
            second = max(second, inner if inner > NEGLIGIBLE_ROOT * self.root else 0)
        return min(second, self.root)


def closed_loops(graph: Graph) -> Mask:
    """The classes in components whose own growth rate is 1 or more."""
    matrix = graph.matrix
    largest_sum = matrix.column_sums().max(initial=0)
    if largest_sum < 1 - TIE:
        return np.zeros(matrix.size, dtype=bool)
    if largest_sum > 1 + SUM_ROUNDING:
        loops = Spectrum(matrix)
        return loops.roots[loops.labels] >= 1 - TIE
    # With no column over 1, a component is closed only if none of its classes loses anyone.
    labels = graph.components
    kept = matrix.select(labels[matrix.rows] == labels[matrix.columns]).column_sums()
    return ~np.isin(labels, labels[kept < 1 - TIE])


def require_dense(size: int, what: str) -> None:
    if size > limits.DENSE_CLASSES:
        raise Undefined(f"{what} is only worked out for up to {limits.DENSE_CLASSES:,} classes")
