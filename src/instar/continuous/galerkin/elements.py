"""A trait cut into elements, each with a polynomial density: the discontinuous Galerkin method.

    dn/dt + d(g n)/dz = d2(D n)/dz2

is multiplied by each Lagrange polynomial of an element and integrated by parts. The flux of growth
g through an edge comes from upwind (Hesthaven and Warburton 2008), and diffusion D takes the
alternating fluxes of the local method (Cockburn and Shu 1998).

The unknowns are numbers of individuals at Gauss points. Totals converge faster than any power of
the order wherever the rates are smooth between the edges, even if the density is not.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from instar.arrays import Floats
from instar.environment import laws
from instar.numerics.tolerances import TINY

SHORTEST = 1e-8
"""Stands for a delay of zero."""
_INSIDE = 1e-9
"""Arrivals are kept this share of the range inside an end by which they may leave. Otherwise a
stage that all pass at once would hold nobody, and be taken for extinct."""
WIDEST_SCORE = 6.5
"""A distribution of arrivals is sampled out to this normal score, which leaves out 1e-10."""
_SAMPLES_PER_ORDER = 100
_SAMPLES_PER_ORDER_AND_ORIGIN = 6
"""Fewer, where each node of the origin has a distribution of its own."""
_FEW_NODES = 60
"""With up to so many, a full matrix is the quickest way to move them."""
_ON_NODE = 1e-100
"""Stands for a distance of zero from a node, which then takes the whole share."""
_OUTWARD = np.array([-1.0, 1.0])


class _Reference(NamedTuple):
    """The element [-1, 1]."""

    nodes: Floats
    weights: Floats
    basis: Floats
    """Each node's Lagrange polynomial, as a column of Legendre coefficients."""
    slopes: Floats
    """Of each of those, at each node."""
    integrals: Floats
    """Of each of those from -1, as a column of Legendre coefficients."""
    barycentric: Floats
    """The nodes' weights in the barycentric formula for those polynomials."""

    def polynomials_at(self, points: Floats) -> Floats:
        """By point and node. Unlike a Legendre series, this needs no loop over the degrees."""
        gaps = points[:, None] - self.nodes
        terms = self.barycentric / np.where(gaps == 0, _ON_NODE, gaps)
        return terms / terms.sum(axis=1, keepdims=True)


@functools.cache
def _reference(order: int) -> _Reference:
    nodes, weights = legendre.leggauss(order)
    basis = legendre.legvander(nodes, order - 1).T * weights * (np.arange(order)[:, None] + 0.5)
    slopes = legendre.legval(nodes, legendre.legder(basis))
    integrals = legendre.legint(basis, lbnd=-1)
    barycentric = (-1.0) ** np.arange(order) * np.sqrt((1 - nodes**2) * weights)
    return _Reference(nodes, weights, basis, slopes, integrals, barycentric)


@functools.lru_cache(maxsize=64)
def elements(edges: tuple[float, ...], order: int, tail: float = 0) -> Elements:
    return Elements(np.array(edges), order, tail)


class Elements:
    """With a `tail`, one more element, of that width, stands for all from the last edge to
    infinity: the place a share s of the way across it is the trait `tail * s / (1 - s)` further on.
    """

    def __init__(self, edges: Floats, order: int, tail: float = 0) -> None:
        self.order = order
        self.tail = tail
        self._last_edge = edges[-1]
        self._edges = np.append(edges, edges[-1] + tail) if tail else edges
        reference = _reference(order)
        self._widths = np.diff(self._edges)
        half_widths = self._widths[:, None] / 2
        places = (self._edges[:-1, None] + half_widths * (reference.nodes + 1)).ravel()
        across_tail = np.maximum(places - self._last_edge, 0) / (tail or 1)
        self.points = np.minimum(places, self._last_edge) + tail * across_tail / (1 - across_tail)
        """The trait at each node."""
        self.weights = (half_widths * reference.weights).ravel()
        self._stretch = (1 - across_tail) ** 2
        """The change in place for a unit change in the trait."""
        self._half_widths = np.repeat(half_widths, order)
        self._ends = legendre.legvander(np.array([-1.0, 1.0]), order - 1) @ reference.basis
        """These two rows take values at an element's nodes to values at its two edges."""
        self._range_ends = np.zeros((2, len(places)))
        self._range_ends[0, :order] = self._ends[0]
        self._range_ends[1, -order:] = self._ends[1]

    def _places(self, points: Any) -> Floats:
        """Where these values of the trait lie among the edges, with the tail drawn in."""
        beyond = np.maximum(points - self._last_edge, 0)
        in_tail = self.tail * beyond / (self.tail + beyond + TINY)
        return np.ravel(np.clip(points, self._edges[0], self._last_edge) + in_tail)

    def basis(self, points: Any) -> Floats:
        """The share of each node in an individual at each point, on a new last axis. A point
        outside the range is put at its nearest end."""
        places = self._places(points)
        count = len(self._edges) - 1
        element = self._edges[1:-1].searchsorted(places, "right")
        within = 2 * (places - self._edges[element]) / self._widths[element] - 1
        shares = np.zeros((len(places), count, self.order))
        shares[np.arange(len(places)), element] = _reference(self.order).polynomials_at(within)
        return shares.reshape(*np.shape(points), -1)

    def shares_at(self, points: Floats, shrinks_out: bool = False) -> Floats:
        """The `basis` for those who arrive at these points."""
        low, high = self._edges[0], self._last_edge
        margin = _INSIDE * (high - low) if high - low > SHORTEST else high - low
        if shrinks_out:
            points = np.maximum(points, low + margin)
        return self.basis(points if self.tail else np.minimum(points, high - margin))

    def arrivals(self, law: Any, shrinks_out: bool) -> Floats:
        """By origin, if the distribution varies with it, and node."""
        if isinstance(law, laws.Points):
            return arrivals_at_points(law, lambda points: self.shares_at(points, shrinks_out))
        from scipy.special import ndtr

        varies = np.size(law.ppf(0.5)) > 1
        count = (
            _SAMPLES_PER_ORDER_AND_ORIGIN * self.order + 1
            if varies
            else _SAMPLES_PER_ORDER * self.order
        )
        # The trapezoid rule over normal scores, in which any smooth distribution is a bell.
        scores = np.linspace(-WIDEST_SCORE, WIDEST_SCORE, count)
        weights = np.exp(-(scores**2) / 2)
        shares = self.shares_at(law.ppf(ndtr(scores)[:, None]), shrinks_out)
        return np.tensordot(weights / weights.sum(), shares, 1)

    def shares_above(self, thresholds: Floats) -> Floats:
        """By threshold and node, the share of the node's polynomial that lies above it."""
        places = self._places(thresholds)
        within = 2 * (places[:, None] - self._edges[:-1]) / self._widths - 1
        reference = _reference(self.order)
        below = legendre.legvander(np.clip(within, -1, 1), self.order) @ reference.integrals
        return (1 - below / reference.weights).reshape(len(thresholds), -1)

    def densities(self, points: Floats) -> Floats:
        """By point and node, the density that one individual at the node gives there."""
        is_inside = (points >= self._edges[0]) & ((points <= self._last_edge) | (self.tail > 0))
        return self.basis(points) * is_inside[:, None] * (self._stretch / self.weights)

    def interpolation(self, coarse: Any) -> Floats:
        """The matrix that takes values at the nodes of a lower order to values at these."""
        return coarse.basis(self.points)

    def entering(self, flow: Floats) -> Floats:
        """What each node gains from a flow in at the first edge."""
        return flow * self._range_ends[0]

    def at_top(self, numbers: Floats) -> Floats:
        """The density at the last edge."""
        return (numbers / self.weights) @ self._range_ends[1]

    def transport(self, numbers: Floats, growth: Any) -> tuple[Floats, Floats]:
        """Along the last axis: the change by growth, and those who leave the range, placed at its
        ends."""
        is_even = np.shape(growth)[-1:] in ((), (1,))
        if is_even and len(self.weights) <= _FEW_NODES and np.min(growth) > 0:
            change, leaving = self._ageing
            return growth * numbers @ change, growth * numbers @ leaving
        return self._transport(numbers, growth)

    @cached_property
    def _ageing(self) -> tuple[Floats, Floats]:
        """The matrices of `transport` for a growth of 1."""
        return self._transport(np.eye(len(self.weights)), 1)

    def _transport(self, numbers: Floats, growth: Any) -> tuple[Floats, Floats]:
        speed = growth * self._stretch
        # By element, and then by its lower and upper edge.
        outflows = np.maximum(self._at_edges(speed) * _OUTWARD, 0)
        outflows = outflows * self._at_edges(numbers / self.weights)
        if self.tail:
            outflows[..., -1, 1] = 0
        gains = -outflows
        gains[..., 1:, 0] += outflows[..., :-1, 1]
        gains[..., :-1, 1] += outflows[..., 1:, 0]
        fluxes = (speed * numbers / self._half_widths).reshape(-1, self.order)
        change = fluxes @ _reference(self.order).slopes.T + gains.reshape(-1, 2) @ self._ends
        bottom, top = self._range_ends
        leaving = outflows[..., :1, 0] * bottom + outflows[..., -1:, 1] * top
        return change.reshape(numbers.shape), leaving

    def _at_edges(self, values: Floats) -> Floats:
        by_element = values.reshape(-1, self.order) @ self._ends.T
        return by_element.reshape(*values.shape[:-1], len(self._edges) - 1, 2)

    @cached_property
    def diffusion(self) -> Floats:
        """To multiply D times the numbers from the right. Nothing leaves the range."""
        each = np.eye(len(self._edges) - 1)
        left, right = (np.kron(each, end) for end in self._ends)
        slopes = np.kron(each, _reference(self.order).slopes) / self._half_widths
        from_below = np.vstack([left[:1], right[:-1]])
        gradient = right.T @ right - left.T @ from_below - slopes * self.weights
        to_density = self._stretch / self.weights
        return -(gradient.T * to_density) @ gradient * to_density[:, None]


def arrivals_at_points(law: laws.Points, shares_at: Callable[[Floats], Floats]) -> Floats:
    """By origin, if the points vary with it, and node."""
    shares = (
        np.reshape(weight, (-1, 1)) * shares_at(np.ravel(value))
        for value, weight in zip(law.values, law.weights, strict=True)
    )
    return functools.reduce(np.add, shares)
