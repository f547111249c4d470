"""The long-run behaviour of any non-negative matrix, reducible or not."""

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

TIE = 1e-10
"""Growth rates that differ by less than this share are taken as equal."""
NEGLIGIBLE_ROOT = 1e-7
"""Rounding moves a double eigenvalue of zero by about this share of the dominant one."""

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
        self.matrix, self.graph = matrix, Graph(matrix)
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
        vector = self._extended(last, self.graph, "right")
        return vector / vector.sum()

    @cached_property
    def left(self) -> Floats:
        """The left eigenvector, scaled so that left . right = 1."""
        right = self.right
        if len(self.dominant) > 1:
            raise Undefined(CHAINED)
        vector = self._extended(self.dominant[0], self.graph, "left")
        return vector / (vector @ right)

    def _extended(self, label: int, graph: Graph, side: str) -> Floats:
        """A component's eigenvector, continued to the classes that it feeds or is fed by."""
        inside = self.labels == label
        vector = np.zeros(self.matrix.size)
        vector[inside] = getattr(self._blocks[label], side) if label in self._blocks else 1
        linked = graph.reached_from(inside) if side == "right" else graph.leading_to(inside)
        rest = np.flatnonzero(linked & ~inside)
        if len(rest):
            resolvent = Resolvent(self.matrix.block(rest), self.root)
            if side == "right":
                vector[rest] = resolvent.solve((self.matrix @ vector)[rest])
            else:
                vector[rest] = resolvent.solve_left(self.matrix.left(vector)[rest])
        return vector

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
            weights = np.maximum(self._blocks[label].right, 1e-290)
            balanced = block.scaled(weights[block.columns] / weights[block.rows]).dense()
            inner = float(np.sort(np.abs(np.linalg.eigvals(balanced)))[-2])
            second = max(second, inner if inner > NEGLIGIBLE_ROOT * self.root else 0)
        return min(second, self.root)


def closed_loops(graph: Graph) -> Mask:
    """The classes in components whose own growth rate is 1 or more."""
    matrix = graph.matrix
    if (most := matrix.column_sums().max(initial=0)) < 1 - TIE:
        return np.zeros(matrix.size, dtype=bool)
    if most > 1 + 1e-12:
        loops = Spectrum(matrix)
        return loops.roots[loops.labels] >= 1 - TIE
    labels = graph.components
    kept = matrix.select(labels[matrix.rows] == labels[matrix.columns]).column_sums()
    return ~np.isin(labels, labels[kept < 1 - TIE])


def require_dense(size: int, what: str) -> None:
    if size > limits.DENSE_CLASSES:
        raise Undefined(f"{what} is only worked out for up to {limits.DENSE_CLASSES:,} classes")
