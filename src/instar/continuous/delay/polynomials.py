"""Radau IIA collocation with seven stages, and the polynomials that it leaves.

    y(theta_i) = y(0) + width * sum over j of INTEGRAL[i, j] * slope(theta_j)

With the start of the step there are eight nodes, so every quantity is a polynomial of degree 7 in
the share `theta` of the step. Its error is of order 8 everywhere, not just at the ends, which
matters because a delay reads the past between nodes. See Hairer and Wanner (1996, section IV.5).
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial

from instar.arrays import Floats
from instar.evaluation.calling import inner
from instar.numerics.tolerances import TINY

NODES = 8
LAST = NODES - 1
"""The node at the end of the step."""

# On [-1, 1], the Radau points are where two successive Legendre polynomials are equal.
_X = np.append(-1, np.sort(legendre.legroots([0] * (NODES - 2) + [-1, 1]).real))
_X[LAST] = 1
THETA = (_X + 1) / 2
"""The nodes, as shares of the step."""

_TO_POWERS = np.linalg.inv(polynomial.polyvander(_X, LAST))
_TO_CHEBYSHEV = np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(_X, LAST)))
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_X, LAST))
SLOPE = np.ascontiguousarray(2 * legendre.legval(_X, legendre.legder(_TO_LEGENDRE)).T)
"""From values at the nodes to the slopes there."""
INTEGRAL = np.zeros((NODES, NODES))
"""From slopes at the nodes to the rise since the start: the Runge-Kutta matrix."""
INTEGRAL[1:, 1:] = np.linalg.inv(SLOPE[1:, 1:])

RISING = 1.0
FALLING = -1.0
_RESOLUTION = 1e-15
"""A crossing is placed to within this share of the step, a few times the rounding error."""
_MOST_TRIALS = 100
_BISECT_EVERY = 4
"""False position can crawl where the polynomial is flat, so some trials halve the interval."""
_SLOWEST_DECAY = 0.3
"""The largest ratio of one Chebyshev coefficient to the one before that we extrapolate with."""


@inner
def fit(values: Floats, powers: Floats) -> None:
    """Fill `powers` with the coefficients, in 2 theta - 1, of the polynomial through `values`."""
    for i in range(NODES):
        total = 0.0
        for j in range(1, NODES):
            # Going by differences keeps a constant exactly constant.
            total += _TO_POWERS[i, j] * (values[j] - values[0])
        powers[i] = total
    powers[0] += values[0]


@inner
def value_at(powers: Floats, theta: float) -> float:
    """By Estrin's scheme, whose terms a processor can work out side by side."""
    x = 2 * theta - 1
    square = x * x
    low = powers[0] + x * powers[1] + square * (powers[2] + x * powers[3])
    high = powers[4] + x * powers[5] + square * (powers[6] + x * powers[7])
    return low + square * square * high


@inner
def value_between(values: Floats, theta: float, powers: Floats) -> float:
    """Of the polynomial through `values` at the nodes. `powers` is overwritten."""
    if theta == 1:
        return values[LAST]
    fit(values, powers)
    return value_at(powers, theta)


@inner
def crossing(powers: Floats, level: float, low: float, high: float, direction: float) -> float:
    """The theta just past where the polynomial crosses `level`, RISING or FALLING.

    This is the Illinois method: false position, with the gap halved at an end that is kept twice.
    """
    low_gap = direction * (value_at(powers, low) - level)
    high_gap = direction * (value_at(powers, high) - level)
    if low_gap > 0:
        return low
    if high_gap <= 0:
        return high
    previous_gap = 0.0
    for trial in range(1, _MOST_TRIALS + 1):
        theta = (low * high_gap - high * low_gap) / (high_gap - low_gap)
        if trial % _BISECT_EVERY == 0 or not low < theta < high:
            theta = (low + high) / 2
        gap = direction * (value_at(powers, theta) - level)
        if gap > 0:
            high = theta
            high_gap = gap
            if previous_gap > 0:
                low_gap /= 2
        else:
            low = theta
            low_gap = gap
            if previous_gap < 0:
                high_gap /= 2
        if gap == 0 or high - low < _RESOLUTION:
            return min(low + _RESOLUTION, high)
        previous_gap = gap
    return high


@inner
def size_of(values: Floats) -> float:
    """The largest absolute value at the nodes."""
    most = 0.0
    for i in range(NODES):
        most = max(most, abs(values[i]))
    return most


@inner
def roughness(values: Floats, size: float) -> float:
    """The last Chebyshev coefficient, which estimates the error of the polynomial.

    In case that vanishes by symmetry, the one before also counts, reduced by the ratio at which the
    coefficients would fall if they fell steadily from `size`.
    """
    last = 0.0
    before = 0.0
    for j in range(1, NODES):
        last += _TO_CHEBYSHEV[LAST, j] * (values[j] - values[0])
        before += _TO_CHEBYSHEV[LAST - 1, j] * (values[j] - values[0])
    if not math.isfinite(last):
        return math.inf
    before = abs(before)
    eighth_root = math.sqrt(math.sqrt(math.sqrt(before / (size + TINY))))
    return max(abs(last), before * min(_SLOWEST_DECAY, _SLOWEST_DECAY * eighth_root))
