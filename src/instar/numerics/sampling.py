"""Whole numbers of individuals, drawn in compiled code."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from instar.arrays import Floats, Mask
from instar.evaluation.calling import inlined, inner

MOVE, POISSON, BERNOULLI, EXACT, DISPERSED = range(5)
LITTERS = {
    "poisson": POISSON,
    "bernoulli": BERNOULLI,
    "exact": EXACT,
    "negative binomial": DISPERSED,
}
_HUGE = 1e15


class Watch(NamedTuple):
    """What a run of replicates keeps track of: the stages that count, and when to give up."""

    counted: Mask
    threshold: float
    ceiling: float
    """A replicate whose total passes this is stopped, and counts as alive."""
    series: bool
    """Whether every series is wanted, or just the total."""


class Outcome(NamedTuple):
    """By replicate. `values` is by output time, series and replicate, and infinite once stopped."""

    values: Floats
    extinct_at: Floats
    least: Floats


@inlined
def binomial(stream: Any, count: float, chance: float) -> float:
    if count <= 0 or not chance > 0:
        return 0.0
    if chance >= 1 - 1e-12:
        return count
    if count > 16:
        return _many(stream, count, chance)
    rarer, term, share = min(chance, 1 - chance), 1.0, stream.random()
    if share <= 1 - count * rarer:  # a bound on the chance of none, which mostly settles it
        return 0.0 if chance <= 0.5 else count
    for _ in range(int(count)):
        term *= 1 - rarer
    found = _inverted(share, term, count, rarer)
    return found if chance <= 0.5 else count - found


@inlined
def _inverted(share: float, term: float, count: float, chance: float) -> float:
    """A binomial quantile, given the chance of none."""
    k = 0.0
    while share > term and k < count and term > 0:
        share, k = share - term, k + 1
        term *= chance * (count + 1 - k) / (k * (1 - chance))
    return k


@inner
def _many(stream: Any, count: float, chance: float) -> float:
    if count > _HUGE:
        return (
            max(
                math.floor(
                    count * chance
                    + math.sqrt(count * chance * (1 - chance)) * stream.standard_normal()
                ),
                0.0,
            )
            if count < 1e18
            else count * chance
        )
    total, sign = 0.0, 1.0
    while count * min(chance, 1 - chance) > 25:
        # The middle one of the count's uniform numbers has a beta distribution.
        rank = math.floor(count * chance) + 1.0
        below = stream.standard_gamma(rank)
        split = below / (below + stream.standard_gamma(count + 1 - rank))
        if split <= chance:
            total, count, chance = total + rank, count - rank, (chance - split) / (1 - split)
        else:
            count, chance = rank - 1, chance / split
    if chance > 0.5:
        total, sign, chance = total + count, -1.0, 1 - chance
    return total + sign * _inverted(
        stream.random(), math.exp(count * math.log1p(-chance)), count, chance
    )


@inner
def poisson(stream: Any, mean: float) -> float:
    if not 0 < mean < _HUGE:
        return max(mean, 0.0)
    total = 0.0
    while mean > 25:
        # The time of the nth event of a Poisson process has a gamma distribution.
        rank = float(math.floor(mean))
        time = stream.standard_gamma(rank)
        if time > mean:
            return total + binomial(stream, rank - 1, mean / time)
        total, mean = total + rank, mean - time
    share, term, k = stream.random(), math.exp(-mean), 0.0
    while share > term and term > 0:
        share, k = share - term, k + 1
        term *= mean / k
    return total + k


@inlined
def offspring(stream: Any, kind: int, parents: float, mean: float, dispersion: float) -> float:
    if kind == POISSON:
        return poisson(stream, parents * mean)
    if kind == DISPERSED:
        return poisson(stream, stream.standard_gamma(parents * dispersion) * mean / dispersion)
    whole = math.floor(mean)
    return parents * whole + binomial(stream, parents, mean - whole)
