"""The characteristic polynomial of a matrix that is mostly ageing.

Write the matrix as M = S + U V, where S only leads to later classes, and U V is the rest: births,
staying, and the feedbacks. With z = 1 / eigenvalue, and since det(I - z S) = 1,

    det(I - z M) = det(I - G(z)),    G(z) = sum over j of V S^j U z^(j + 1).

G has a row for each kind of birth or feedback. With one, this is the Euler-Lotka equation.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.model.entries import Entries

MOST_LOOPS = 16
"""The rows of G."""
MOST_ENTRIES_PER_CLASS = 200
"""In a power of S. With more, the classes are no chain of ages."""
VANISHED = 1e-140
"""Smaller terms are dropped, since their products would be slow denormal numbers."""

# Coefficients are worked out on a grid of circles, and rescaled to those between. These are the
# grids' spacings, in the log of the radius times the degree.
TERMS_SPACING = 200
DETERMINANT_SPACING = 6


class Coefficients(NamedTuple):
    """Of the polynomial in z / radius, from the constant up."""

    values: Floats
    noise: float
    """The rounding error in the polynomial, on that circle."""


class Characteristic:
    """For `life` + `effects`' `duals`."""

    def __init__(self, life: Entries, effects: Floats, duals: Floats) -> None:
        self.degree = life.size
        self._life = life
        self._effects = effects
        self._duals = duals
        self._returns = np.unique(life.rows[life.rows <= life.columns])
        self.loops = len(self._returns) + len(effects)
        self._terms = functools.lru_cache(4)(self._terms_at)
        self._determinant = functools.lru_cache(8)(self._determinant_at)

    def on_circle(self, log_radius: float) -> Coefficients | None:
        """None if they are out of range."""
        nearest = DETERMINANT_SPACING * round(log_radius * self.degree / DETERMINANT_SPACING)
        if (found := self._determinant(nearest)) is None:
            return None
        factors = np.exp((log_radius - nearest / self.degree) * np.arange(self.degree + 1))
        return Coefficients(found.values * factors, found.noise * factors.max())

    def _determinant_at(self, level: int) -> Coefficients | None:
        """By interpolation, from its values round the circle of log radius `level` / degree."""
        from scipy.fft import irfft, next_fast_len, rfft

        nearest = TERMS_SPACING * round(level / TERMS_SPACING)
        if (terms := self._terms(nearest)) is None:
            return None
        factors = np.exp((level - nearest) / self.degree * np.arange(len(terms)))
        # The coefficients past the degree should be zero, so they measure the rounding error.
        points = 2 * next_fast_len(self.degree * 9 // 16 + 8, real=True)
        loops = rfft(terms * factors[:, None, None], points, axis=0)
        values = irfft(np.linalg.det(np.eye(self.loops) - loops), points)
        if not np.isfinite(values).all():
            return None
        own, excess = np.split(values, [self.degree + 1])
        return Coefficients(own, float(np.abs(excess).max() * math.sqrt(points)))

    def _terms_at(self, level: int) -> Floats | None:
        """The coefficients of G. With j = a B + b they are (V S^(a B)) (S^b U), and a power of a
        chain is as sparse as the chain, so they take few sparse products."""
        radius = math.exp(level / self.degree)
        ageing, entering, leaving = self._parts()
        ageing = radius * ageing
        doublings = round(math.log2(self.degree) / 2)
        near = [radius * entering]
        for _ in range(2**doublings - 1):
            near.append(_flushed(ageing @ near[-1]))
        stacked = np.hstack(near)
        leap = ageing.T
        for _ in range(doublings):
            leap = leap @ leap
            if leap.nnz > MOST_ENTRIES_PER_CLASS * self.degree:
                return None
        far = [leaving.T]
        while far[-1].any() and len(far) * len(near) < self.degree:
            far.append(_flushed(leap @ far[-1]))
        products = (np.hstack(far).T @ stacked).reshape(len(far), self.loops, -1, self.loops)
        terms = products.swapaxes(1, 2).reshape(-1, self.loops, self.loops)[: self.degree]
        return np.concatenate([np.zeros_like(terms[:1]), terms])

    def _parts(self) -> tuple[Any, Floats, Floats]:
        """S, U and V."""
        from scipy.sparse import csr_array

        life, returns = self._life, self._returns
        is_return = life.rows <= life.columns
        onward, back = life.select(~is_return), life.select(is_return)
        ageing = csr_array((onward.values, (onward.rows, onward.columns)), shape=(life.size,) * 2)
        entering, leaving = np.zeros((2, len(returns), life.size))
        entering[np.arange(len(returns)), returns] = 1
        leaving[returns.searchsorted(back.rows), back.columns] = back.values
        # A feedback's units are arbitrary, and must not decide what counts as vanished.
        sizes = np.abs(self._effects).max(axis=1, keepdims=True)
        entering = np.vstack([entering, self._effects / sizes])
        return ageing, entering.T, np.vstack([leaving, self._duals * sizes])


def _flushed(values: Floats) -> Floats:
    values[np.abs(values) < VANISHED] = 0
    return values
