"""A trait cut into elements, each with a polynomial density: the discontinuous Galerkin method.

The unknowns are numbers of individuals at Gauss points. Totals converge faster than any power of
the order wherever the rates are smooth between the edges, even if the density is not.
"""

from __future__ import annotations

import functools
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from instar.arrays import Floats
from instar.environment import laws


@functools.cache
def _reference(order: int) -> tuple[Floats, Floats, Floats, Floats]:
    """On [-1, 1]: nodes, weights, the basis in Legendre polynomials, and its slopes at the
    nodes."""
    nodes, weights = legendre.leggauss(order)
    basis = legendre.legvander(nodes, order - 1).T * weights * (np.arange(order)[:, None] + 0.5)
    return nodes, weights, basis, legendre.legval(nodes, legendre.legder(basis))


@functools.lru_cache(maxsize=64)
def elements(edges: tuple[float, ...], order: int, tail: float = 0) -> Elements:
    return Elements(np.array(edges), order, tail)


class Elements:
    """With a `tail`, the last element, of that width, stands for all from its start to infinity."""

    def __init__(self, edges: Floats, order: int, tail: float = 0) -> None:
        self.order, self.tail, self._last = order, tail, edges[-1]
        self.edges = np.append(edges, edges[-1] + tail) if tail else edges
        nodes, weights, basis, slopes = _reference(order)
        half = np.diff(self.edges)[:, None] / 2
        self.places = (self.edges[:-1, None] + half * (nodes + 1)).ravel()
        self.weights = (half * weights).ravel()
        share = np.maximum(self.places - self._last, 0) / (tail or 1)
        self.points = np.minimum(self.places, self._last) + tail * share / (1 - share)
        self.stretch = (1 - share) ** 2
        self._slopes = np.kron(np.diag(1 / half[:, 0]), slopes)
        ends = legendre.legvander(np.array([-1.0, 1.0]), order - 1) @ basis
        self._left, self._right = (np.kron(np.eye(len(half)), end) for end in ends)

    def basis(self, points: Any) -> Floats:
        """The share of each node in an individual at each point, on a new last axis."""
        beyond = np.maximum(points - self._last, 0)
        places = np.minimum(points, self._last) + self.tail * beyond / (self.tail + beyond + 1e-300)
        flat = np.maximum(np.ravel(places), self.edges[0])
        element = np.clip(self.edges.searchsorted(flat, "right") - 1, 0, len(self.edges) - 2)
        local = 2 * (flat - self.edges[element]) / np.diff(self.edges)[element] - 1
        shares = np.zeros((len(flat), len(self.edges) - 1, self.order))
        shares[np.arange(len(flat)), element] = (
            legendre.legvander(local, self.order - 1) @ _reference(self.order)[2]
        )
        return shares.reshape(*np.shape(points), -1)

    def arrivals(self, law: Any) -> Floats:
        """By origin, if the distribution varies with it, and node."""
        from scipy.special import ndtr

        if isinstance(law, laws.Points):
            shares = (
                np.reshape(w, (-1, 1)) * self.basis(np.ravel(z))
                for z, w in zip(law.values, law.weights, strict=True)
            )
            return functools.reduce(np.add, shares)
        latent = np.linspace(
            -6.5, 6.5, 6 * self.order + 1 if np.size(law.ppf(0.5)) > 1 else 100 * self.order
        )
        weights = np.exp(-(latent**2) / 2)
        return np.tensordot(weights / weights.sum(), self.basis(law.ppf(ndtr(latent)[:, None])), 1)

    def at_top(self, numbers: Floats) -> Floats:
        return (numbers / self.weights) @ self._right[-1]

    def transport(self, numbers: Floats, growth: Any) -> tuple[Floats, Floats]:
        """Along the last axis: the change by growth, and those who leave the range, placed at its
        ends. The flux through an edge comes from upwind."""
        speed, density = growth * self.stretch, numbers / self.weights
        up = np.maximum(speed @ self._right.T, 0) * (density @ self._right.T)
        down = np.maximum(-speed @ self._left.T, 0) * (density @ self._left.T)
        if self.tail:
            up[..., -1] = 0
        change = (speed * numbers) @ self._slopes.T - up @ self._right - down @ self._left
        change += up[..., :-1] @ self._left[1:] + down[..., 1:] @ self._right[:-1]
        return change, up[..., -1:] * self._right[-1] + down[..., :1] * self._left[0]

    @cached_property
    def diffusion(self) -> Floats:
        """To multiply D times the numbers from the right. Nothing leaves the range."""
        below = np.vstack([self._left[:1], self._right[:-1]])
        slope = self._right.T @ self._right - self._left.T @ below - self._slopes * self.weights
        return (
            -(slope.T * (self.stretch / self.weights))
            @ slope
            * self.stretch[:, None]
            / self.weights[:, None]
        )
