"""Whole numbers of individuals, drawn in compiled code.

Small binomial and Poisson numbers come by inversion. Large ones are first cut down by the
order-statistic recursions of Knuth (The Art of Computer Programming, volume 2, section 3.4.1),
which are exact.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any

from instar.evaluation.calling import inlined, inner

_FEW = 16
"""Up to this many trials, the chance of no success is multiplied out."""
_SMALL_MEAN = 25
"""Up to this mean, inversion is quicker than another round of the recursion."""
_HUGE = 1e15
"""Floats hold no larger whole numbers exactly, so from here a draw is approximate."""
_NOISELESS = 1e18
_CERTAIN = 1 - 1e-12


class Draw(IntEnum):
    """How the number in an outcome is drawn."""

    MOVE = 0
    POISSON = 1
    EXACT = 2
    """Also a Bernoulli litter, which is an exact one with a mean below 1."""
    DISPERSED = 3
    PART = 4
    """A share of the litter that was drawn before it."""


LITTERS = {
    "poisson": Draw.POISSON,
    "bernoulli": Draw.EXACT,
    "exact": Draw.EXACT,
    "negative binomial": Draw.DISPERSED,
}


@inlined
def binomial(stream: Any, count: float, chance: float) -> float:
    if count <= 0 or not chance > 0:
        return 0.0
    if chance >= _CERTAIN:
        return count
    return binomial_of_any(stream, count, chance)


@inlined
def binomial_of_any(stream: Any, count: float, chance: float) -> float:
    """The same, for counts that are often 0. It spends a random number on those too, which costs
    less than a branch that the processor cannot foresee."""
    if count > _FEW:
        if not 0 < chance < _CERTAIN:
            return count if chance > 0 else 0.0
        return _many(stream, count, chance)
    rarer = min(chance, 1 - chance)
    quantile = stream.random()
    if quantile <= 1 - count * rarer:  # a bound on the chance of none, which mostly settles it
        return 0.0 if chance <= 0.5 else count
    if math.isnan(count * rarer):
        return 0.0
    none = 1.0
    for _ in range(int(count)):
        none *= 1 - rarer
    found = _inverted(quantile, none, count, rarer)
    return found if chance <= 0.5 else count - found


@inlined
def _inverted(quantile: float, none: float, count: float, chance: float) -> float:
    """A binomial quantile, given the chance of none."""
    term = none
    found = 0.0
    while quantile > term and found < count and term > 0:
        quantile -= term
        found += 1
        term *= chance * (count + 1 - found) / (found * (1 - chance))
    return found


@inner
def _many(stream: Any, count: float, chance: float) -> float:
    if count >= _NOISELESS:
        return count * chance
    if count > _HUGE:
        noise = math.sqrt(count * chance * (1 - chance)) * stream.standard_normal()
        return max(math.floor(count * chance + noise), 0.0)
    total = 0.0
    while count * min(chance, 1 - chance) > _SMALL_MEAN:
        # The middle one of the count's uniform numbers has a beta distribution.
        rank = math.floor(count * chance) + 1.0
        below = stream.standard_gamma(rank)
        split = below / (below + stream.standard_gamma(count + 1 - rank))
        if split <= chance:
            total += rank
            count -= rank
            chance = (chance - split) / (1 - split)
        else:
            count = rank - 1
            chance /= split
    rarer = min(chance, 1 - chance)
    found = _inverted(stream.random(), math.exp(count * math.log1p(-rarer)), count, rarer)
    return total + (found if chance <= 0.5 else count - found)


@inner
def poisson(stream: Any, mean: float) -> float:
    if not 0 < mean < _HUGE:
        return max(mean, 0.0)
    total = 0.0
    while mean > _SMALL_MEAN:
        # The time of the nth event of a Poisson process has a gamma distribution.
        rank = float(math.floor(mean))
        time = stream.standard_gamma(rank)
        if time > mean:
            return total + binomial(stream, rank - 1, mean / time)
        total += rank
        mean -= time
    quantile = stream.random()
    term = math.exp(-mean)
    found = 0.0
    while quantile > term and term > 0:
        quantile -= term
        found += 1
        term *= mean / found
    return total + found


@inlined
def offspring(stream: Any, kind: int, parents: float, mean: float, dispersion: float) -> float:
    """The sum of the parents' litters."""
    if kind == Draw.POISSON:
        return poisson(stream, parents * mean)
    if kind == Draw.DISPERSED:
        return poisson(stream, stream.standard_gamma(parents * dispersion) * mean / dispersion)
    return exact_litters(stream, parents, mean)


@inlined
def exact_litters(stream: Any, parents: float, mean: float) -> float:
    """Their sum. Each is the whole number just below the mean, or the one just above."""
    whole = math.floor(mean)
    return parents * whole + binomial(stream, parents, mean - whole)
