"""The growth rate r of a network: the discount s at which the spectral radius of K(s) is 1."""

from __future__ import annotations

import math

import numpy as np

from instar.arrays import Floats, Ints
from instar.continuous.renewal.networks.network import Network
from instar.errors import Undefined
from instar.model.entries import Entries
from instar.numerics.linear.graph import Graph
from instar.numerics.linear.resolvent import Resolvent, elimination_order
from instar.numerics.linear.spectrum import Spectrum
from instar.numerics.tolerances import TINY

_MOST_TRIALS = 200
_RELATIVE_ERROR = 1e-14

_LEAST_WITH_IMMORTALS = 1e-9
"""An endless path has a kernel only at a positive discount."""
_FIRST_STEP = 0.02
"""As a share of the rate from which the search for a bracket starts."""
_STEP_GROWTH = 3
_MOST_STEPS = 640
"""Enough for them to cross the range of floating point."""

_SOLVES_PER_SHIFT = 8
_SHIFT_MARGIN = 0.05
"""A shift is kept this share of the way from the estimate of r to its upper bound."""
_ABOVE_BIRTH_RATE = 1e-6
"""As a share of the fastest loss, it keeps the first upper bound clear of r."""
_ABOVE_GUESS = 1e-4
"""As a share of the bracket, it keeps the first shift clear of a guess of 0."""
_WIDE_BRACKET = 20
"""With the upper bound this many failed steps away, the step is doubled instead of bisecting."""


def by_bracketing(network: Network, nodes: Ints, slowest_tail: float = -math.inf) -> float:
    """Among some nodes, by steps that grow until they pass r, and then Brent's method. K(s) exists
    only above the `slowest_tail`, which is the rate if there is no root there."""
    from scipy.optimize import brentq

    def excess(rate: float) -> float:
        kernel = network.kernel(rate)
        return math.log(Spectrum((kernel.moves + kernel.births).block(nodes)).root + TINY)

    has_immortals = network.endless[nodes].any()
    # No population declines faster than its longest-lived memoryless node empties.
    plain = np.intersect1d(network.memoryless, nodes)
    least = max(-network.loss[plain].min(initial=math.inf), slowest_tail)
    if Spectrum(network.links().block(nodes)).root == 0:
        return 0.0 if has_immortals else float(least)
    if has_immortals:
        least = max(least, _LEAST_WITH_IMMORTALS)
    outer = max(0.0, least)
    step = _FIRST_STEP * outer or 1 / (network.kernel(0).time[nodes].max() or 1)
    at_start = excess(outer)
    if at_start == 0:
        return float(outer)
    for _ in range(_MOST_STEPS):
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


def is_above_r(network: Network, rate: float) -> bool:
    """For a generator, by the signs of the pivots."""
    kernel = network.kernel(rate)
    return bool(np.all(Resolvent(kernel.moves + kernel.births, 1).pivots > 0))


def of_cells(network: Network, nodes: Ints, guess: float | None) -> float:
    """The rate among some nodes of a generator. One that is in no loop has its diagonal entry."""
    rates = (network.moves + network.births).block(nodes)
    labels = Graph(rates).components
    is_looped = np.bincount(labels)[labels] > 1
    diagonal = rates.select(rates.rows == rates.columns).column_sums() - network.loss[nodes]
    alone = float(diagonal[~is_looped].max(initial=-math.inf))
    if not is_looped.any():
        return alone
    return max(alone, by_inverse_iteration(network, nodes[is_looped], guess))


def by_inverse_iteration(network: Network, nodes: Ints, guess: float | None) -> float:
    """For a generator Q: iterate with the inverse of (shift - Q), from shifts that come down to r.
    A shift is above r exactly when all its pivots are positive."""

    def discounted(shift: float) -> tuple[Entries, Floats]:
        kernel = network.kernel(shift)
        matrix = kernel.moves + kernel.births
        return matrix if len(nodes) == network.size else matrix.block(nodes), kernel.time[nodes]

    order = elimination_order(discounted(0)[0])
    loss = network.loss[np.intersect1d(network.memoryless, nodes)]
    low = -loss.min()
    high = float(network.births.column_sums()[nodes].max()) + _ABOVE_BIRTH_RATE * loss.max()
    shift = high
    if guess is not None:
        above = guess + _SHIFT_MARGIN * abs(guess) + _ABOVE_GUESS * (high - low)
        shift = min(above, high) if above > low else high
    numbers = np.ones(len(nodes))
    estimate = math.inf
    for _ in range(_MOST_TRIALS):
        matrix, time = discounted(shift)
        resolvent = Resolvent(matrix, 1, order)
        if np.all(resolvent.pivots > 0):
            high = shift
            for _ in range(_SOLVES_PER_SHIFT):
                numbers = time * resolvent.solve(numbers / numbers.sum())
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
