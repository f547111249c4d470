"""Radau IIA collocation with seven stages, and the polynomials that it leaves.

With the start of the step there are eight nodes, so every quantity is a polynomial of degree 7 in
the share `theta` of the step. Its error is of order 8 everywhere, not just at the ends.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial

from instar.arrays import Floats
from instar.evaluation.calling import inner

ORDER = 8
NODES = 8
_X = np.append(-1, np.sort(legendre.legroots([0] * (NODES - 2) + [-1, 1]).real))
_X[-1] = 1
THETA = (_X + 1) / 2
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_X, NODES - 1))
_TO_CHEBYSHEV = np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(_X, NODES - 1)))
_LEGENDRE = np.linalg.inv(legendre.legvander(_X, NODES - 1))
SLOPE = np.ascontiguousarray(2 * legendre.legval(_X, legendre.legder(_LEGENDRE)).T)
"""From values at the nodes to the slopes there."""
INTEGRAL = np.zeros((NODES, NODES))
"""From slopes at the nodes to the rise since the start: the Runge-Kutta matrix."""
INTEGRAL[1:, 1:] = np.linalg.inv(SLOPE[1:, 1:])
_points, _weights = legendre.leggauss(6)
GAUSS_POINTS, GAUSS_WEIGHTS = (_points + 1) / 2, _weights / 2


@inner
def fit(values: Floats, powers: Floats) -> None:
    """Coefficients in 2 theta - 1. Going by differences keeps a constant exactly constant."""
    for i in range(NODES):
        total = 0.0
        for j in range(1, NODES):
            total += _TO_POWERS[i, j] * (values[j] - values[0])
        powers[i] = total
    powers[0] += values[0]


@inner
def value_at(powers: Floats, theta: float) -> float:
    x = 2 * theta - 1
    square = x * x
    low = powers[0] + x * powers[1] + square * (powers[2] + x * powers[3])
    high = powers[4] + x * powers[5] + square * (powers[6] + x * powers[7])
    return low + square * square * high


@inner
def crossing(powers: Floats, level: float, low: float, high: float, sign: float) -> float:
    """Just past where sign * (polynomial - level) turns positive, by the Illinois method."""
    below, above = sign * (value_at(powers, low) - level), sign * (value_at(powers, high) - level)
    if below > 0 or above <= 0:
        return low if below > 0 else high
    side = 0
    for attempt in range(100):
        theta = (low * above - high * below) / (above - below)
        if attempt % 4 == 3 or not low < theta < high:
            theta = (low + high) / 2
        gap = sign * (value_at(powers, theta) - level)
        if gap > 0:
            high, above, below, side = theta, gap, below / 2 if side > 0 else below, 1
        else:
            low, below, above, side = theta, gap, above / 2 if side < 0 else above, -1
        if gap == 0 or high - low < 1e-15:
            return min(low + 1e-15, high)
    return high


@inner
def size_of(values: Floats) -> float:
    most = 0.0
    for i in range(NODES):
        most = max(most, abs(values[i]))
    return most


@inner
def roughness(values: Floats, size: float) -> float:
    """The last Chebyshev coefficient, which bounds the error of the polynomial. In case that
    vanishes by symmetry, the one before also counts, as far as a steady decay would carry it."""
    last = before = 0.0
    for j in range(1, NODES):
        last += _TO_CHEBYSHEV[NODES - 1, j] * (values[j] - values[0])
        before += _TO_CHEBYSHEV[NODES - 2, j] * (values[j] - values[0])
    if not math.isfinite(last):
        return math.inf
    before = abs(before)
    return max(
        abs(last),
        before * min(0.3, 0.3 * math.sqrt(math.sqrt(math.sqrt(before / (size + 1e-300))))),
    )
