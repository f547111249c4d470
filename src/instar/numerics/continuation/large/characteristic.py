"""The characteristic polynomial of a matrix that is mostly ageing.

For M = S + U V as in `loops.py`, with z = 1 / eigenvalue, and since det(I - z S) = 1,

    det(I - z M) = det(I - G(z)),    G(z) = sum over j of V S^j U z^(j + 1).

G has a row for each loop. With one, this is the Euler-Lotka equation.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.numerics.continuation.large.loops import Loops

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
    def __init__(self, loops: Loops) -> None:
        self.degree = loops.degree
        self._terms = functools.lru_cache(4)(
            lambda level: loops.terms(math.exp(level / self.degree))
        )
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
        factors = np.exp((level - nearest) / self.degree * np.arange(1, len(terms) + 1))
        # The coefficients past the degree should be zero, so they measure the rounding error.
        points = 2 * next_fast_len(self.degree * 9 // 16 + 8, real=True)
        scaled = terms * factors[:, None, None]
        identity = np.eye(terms.shape[1])
        matrices = rfft(np.concatenate([identity[None], -scaled]), points, axis=0)
        values = irfft(np.linalg.det(matrices), points)
        if not np.isfinite(values).all():
            return None
        own, excess = np.split(values, [self.degree + 1])
        return Coefficients(own, float(np.abs(excess).max() * math.sqrt(points)))
