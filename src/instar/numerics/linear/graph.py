"""The graph of a matrix: which classes lead to which. It settles structure without rounding."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from instar.arrays import Ints, Mask
from instar.model.entries import Entries


class Graph:
    """An arrow runs from j to i wherever entry (i, j) is not zero."""

    def __init__(self, matrix: Entries) -> None:
        self.matrix = matrix
        self._complete = len(matrix) == matrix.size**2

    @cached_property
    def _arrows(self) -> tuple[list[int], list[int]]:
        """The arrows from class j lead to targets[starts[j] : starts[j + 1]]."""
        starts = self.matrix.columns.searchsorted(np.arange(self.matrix.size + 1))
        return starts.tolist(), self.matrix.rows.tolist()

    @cached_property
    def reverse(self) -> Graph:
        return self if self._complete else Graph(self.matrix.transposed())

    def distances(self, origins: Ints) -> Ints:
        """The fewest arrows from any origin to each class, or -1, by breadth-first search."""
        starts, targets = self._arrows
        distance = [-1] * self.matrix.size
        queue = origins.tolist()
        for node in queue:
            distance[node] = 0
        for node in queue:
            for target in targets[starts[node] : starts[node + 1]]:
                if distance[target] < 0:
                    distance[target] = distance[node] + 1
                    queue.append(target)
        return np.array(distance)

    def reached_from(self, origins: Mask) -> Mask:
        """The origins and everything that they lead to."""
        if origins.all() or not origins.any():
            return origins
        return self.distances(np.flatnonzero(origins)) >= 0

    def leading_to(self, ends: Mask) -> Mask:
        """The ends and everything that leads to them."""
        if ends.all() or not ends.any():
            return ends
        return self.reverse.reached_from(ends)

    @cached_property
    def period(self) -> int:
        """The greatest common divisor of the loop lengths, for an irreducible matrix."""
        rows, columns = self.matrix.rows, self.matrix.columns
        if np.any(rows == columns):
            return 1
        level = self.distances(np.array([0]))
        return int(np.gcd.reduce(level[columns] + 1 - level[rows]))

    @cached_property
    def components(self) -> Ints:
        """A label for each strongly connected component; arrows never lead to a higher label.

        This is Tarjan's (1972) algorithm, with its own stack in place of recursion.
        """
        size = self.matrix.size
        if self._complete:
            return np.zeros(size, dtype=np.intp)
        starts, targets = self._arrows
        next_arrow = starts[:-1]
        visit = [0] * size  # when each class was first visited, counting from 1
        earliest = [0] * size  # the earliest visit to an unlabelled class that it is known to reach
        label = [-1] * size
        unlabelled: list[int] = []
        visits = 0
        labels = 0
        for root in range(size):
            path = [] if visit[root] else [root]
            while path:
                node = path[-1]
                if not visit[node]:
                    visits += 1
                    visit[node] = earliest[node] = visits
                    unlabelled.append(node)
                for arrow in range(next_arrow[node], starts[node + 1]):
                    target = targets[arrow]
                    if not visit[target]:
                        next_arrow[node] = arrow  # go deeper, and come back to this arrow
                        path.append(target)
                        break
                    if label[target] < 0 and earliest[target] < earliest[node]:
                        earliest[node] = earliest[target]
                else:
                    path.pop()
                    if earliest[node] == visit[node]:  # it is the first of its component
                        while label[node] < 0:
                            label[unlabelled.pop()] = labels
                        labels += 1
        return np.array(label)
