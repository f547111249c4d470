"""The growth rate r of a network: the discount s at which the spectral radius of K(s) is 1."""

from __future__ import annotations

import math

import numpy as np

from instar.continuous.renewal.network import Network
from instar.errors import Undefined
from instar.numerics.linear.resolvent import Resolvent, elimination_order
from instar.numerics.linear.spectrum import NO_LOOP, Spectrum
from instar.numerics.tolerances import TINY

_MOST_TRIALS = 200
_RELATIVE_ERROR = 1e-14

_LEAST_WITH_IMMORTALS = 1e-9
"""An endless path has a kernel only at a positive discount."""
_FIRST_STEP = 0.02
"""As a share of the rate from which the search for a bracket starts."""
_STEP_GROWTH = 3
_TIME_SCALES = (1e-6, 1e6)
"""A search from 0 steps by one over the longest stay, held within these bounds."""

_SOLVES_PER_SHIFT = 8
_SHIFT_MARGIN = 0.05
"""A shift is kept this share of the way from the estimate of r to its upper bound."""
_ABOVE_BIRTH_RATE = 1e-6
"""As a share of the fastest loss, it keeps the first upper bound clear of r."""
_ABOVE_GUESS = 1e-4
"""As a share of the bracket, it keeps the first shift clear of a guess of 0."""
_WIDE_BRACKET = 20
"""With the upper bound this many failed steps away, the step is doubled instead of bisecting."""


def spectrum_at(network: Network, discount: float, expected: float | None = None) -> Spectrum:
    kernel = network.kernel(discount)
    return Spectrum(kernel.moves + kernel.births, expected)


def by_bracketing(network: Network) -> float:
    """Steps that grow until they pass r, and then Brent's method."""
    from scipy.optimize import brentq

    def excess(rate: float) -> float:
        return math.log(spectrum_at(network, rate).root + TINY)

    if not len(network.memoryless) and spectrum_at(network, 0).root == 0:
        raise Undefined(NO_LOOP)
    has_immortals = network.endless.any()
    # No population declines faster than its longest-lived memoryless node empties.
    least = -network.loss[network.memoryless].min(initial=math.inf)
    if has_immortals:
        least = max(least, _LEAST_WITH_IMMORTALS)
    outer = max(0.0, least)
    step = _FIRST_STEP * outer or 1 / np.clip(network.kernel(0).time.max(), *_TIME_SCALES)
    at_start = excess(outer)
    if at_start == 0:
        return float(outer)
    for _ in range(_MOST_TRIALS):
        inner = outer
        outer = max(inner + math.copysign(step, at_start), least)
        at_outer = excess(outer)
        if at_outer * at_start <= 0:
            near_zero = _RELATIVE_ERROR / 10 * step
            return float(brentq(excess, inner, outer, xtol=near_zero, rtol=_RELATIVE_ERROR))
        if outer == least and at_outer < 0:
            return 0.0 if has_immortals else float(least)
        step *= _STEP_GROWTH
    raise Undefined("the growth rate is infinite")


def by_inverse_iteration(network: Network, guess: float | None) -> float:
    """For a generator Q: iterate with the inverse of (shift - Q), from shifts that come down to r.
    A shift is above r exactly when all its pivots are positive."""
    kernel = network.kernel(0)
    order = elimination_order(kernel.moves + kernel.births)
    loss = network.loss[network.memoryless]
    low = -loss.min()
    high = float(network.births.column_sums().max()) + _ABOVE_BIRTH_RATE * loss.max()
    shift = high
    if guess is not None:
        above = guess + _SHIFT_MARGIN * abs(guess) + _ABOVE_GUESS * (high - low)
        shift = min(max(above, low), high)
    numbers = np.ones(network.size)
    estimate = math.inf
    for _ in range(_MOST_TRIALS):
        kernel = network.kernel(shift)
        resolvent = Resolvent(kernel.moves + kernel.births, 1, order)
        if np.all(resolvent.pivots > 0):
            high = shift
            for _ in range(_SOLVES_PER_SHIFT):
                numbers = kernel.time * resolvent.solve(numbers / numbers.sum())
                earlier = estimate
                estimate = shift - 1 / numbers.sum()
            if abs(estimate - earlier) <= _RELATIVE_ERROR * (abs(estimate) + shift - estimate):
                return float(estimate)
            best = max(estimate, low)
            shift = best + _SHIFT_MARGIN * (high - best)
        else:
            failed_step = shift - low
            low = shift
            is_wide = high - low >= _WIDE_BRACKET * failed_step
            shift = low + 2 * failed_step if is_wide else (low + high) / 2
        if high - low <= 10 * _RELATIVE_ERROR * abs(high):
            break
    return high
