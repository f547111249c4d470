"""Integration backwards in age over the panels of a path, by Gauss-Legendre collocation.

A table has a row for each panel. Its columns are the panel's nodes and, last, its upper edge.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import legendre

from instar.arrays import Floats, accumulate
from instar.continuous.renewal.networks.life_path import LifePath
from instar.environment import laws


@functools.cache
def _rule(points: int) -> tuple[Floats, Floats]:
    """On a panel of width 1: each node's weight in the whole integral, and (by row) in the
    integral up to each node (by column)."""
    nodes, weights = legendre.leggauss(points)
    polynomials = np.linalg.inv(legendre.legvander(nodes, points - 1))
    return weights / 2, legendre.legval(nodes, legendre.legint(polynomials, lbnd=-1)) / 2


class Panels:
    def __init__(self, way: LifePath) -> None:
        nodes, _ = laws.gauss_panels(way.edges, way.points)
        self.ages = np.column_stack([nodes, way.edges[1:]])
        self._widths = np.diff(way.edges)
        self._whole, self._partial = _rule(way.points)
        self._lived = self.ages.ravel().searchsorted(way.lived.ages)

    def empty(self) -> Floats:
        return np.zeros(self.ages.shape)

    def placed(self, ages: Floats, amounts: Floats) -> Floats:
        """A table of amounts at some of its ages. Age 0, where nothing has changed, is left out."""
        places = self.ages.ravel().searchsorted(ages[ages > 0])
        return accumulate(places, amounts[ages > 0], self.ages.size).reshape(self.ages.shape)

    def lived(self, table: Floats) -> Floats:
        """Its values at the ages of the path's own quadrature."""
        return table.ravel()[self._lived]

    @staticmethod
    def after_each(amounts: Floats) -> Floats:
        """By panel, the sum of a table over all later panels."""
        return np.append(np.cumsum(amounts.sum(axis=1)[::-1])[::-1], 0)[1:]

    def integrals_of_later(self, amounts: Floats) -> Floats:
        """For each node: the sum of all later amounts, times the node's weight in an integral."""
        beyond = self.after_each(amounts) + amounts[:, -1]
        found = self.empty()
        found[:, :-1] = np.outer(beyond, self._whole) + amounts[:, :-1] @ self._partial.T
        return found * self._widths[:, None]

    def adjoint(self, jacobians: Floats, amounts: Floats, at_edges: Floats) -> Floats:
        """If dy/da = J y + f and y is mapped by a matrix `at_edges`, the weight of f at each node
        in the sum of amounts * y. Tables have further axes for the elements of y."""
        count, columns, size = amounts.shape
        unknowns = (columns - 1) * size
        widths = self._widths[:, None, None]
        inner = jacobians[:, :-1]
        own = amounts[:, :-1]
        # Within each panel: for a unit of weight on each element at its end, and for its amounts.
        coupling = np.einsum("ij,pjba->piajb", self._partial, inner).reshape(count, unknowns, -1)
        by_end = np.kron(self._whole[:, None], np.eye(size)) * widths
        by_own = (self._partial @ own).reshape(count, unknowns, 1) * widths
        responses = np.linalg.solve(
            np.eye(unknowns) - coupling * widths, np.concatenate([by_end, by_own], axis=2)
        ).reshape(count, columns - 1, size, size + 1)
        to_start = np.einsum("pjba,pjbc->pac", inner, responses)
        to_start[:, :, :-1] += np.eye(size)
        to_start[:, :, -1] += own.sum(axis=1)

        ends = np.ones((count, size + 1))
        later = np.zeros(size)
        for panel in reversed(range(count)):
            ends[panel, :-1] = later @ at_edges[panel] + amounts[panel, -1]
            later = to_start[panel] @ ends[panel]
        found = np.zeros(amounts.shape)
        found[:, :-1] = np.einsum("pjac,pc->pja", responses, ends)
        return found
