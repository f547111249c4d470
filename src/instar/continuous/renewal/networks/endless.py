"""Where a mesh cuts an endless range, and how it goes on beyond the cut.

The cut is where hardly anyone is left. In a decline those few can come to outnumber the rest, so
the range goes on in cells that grow geometrically. If the loss tends to a limit, nobody grows out
of the last of them, and it decays at that limit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.renewal.networks import tails
from instar.continuous.renewal.networks.life_path import follow
from instar.continuous.renewal.networks.network import births_of
from instar.errors import InputError
from instar.evaluation.evaluate import Known, Program, evaluate
from instar.expressions.trees import ZERO, add_up
from instar.lifecycle.fates import Life
from instar.lifecycle.validity import check_rates
from instar.numerics.tolerances import TINY

_LOG_SURVIVAL_AT_CUT = -25
"""An endless range is cut where this is the log of the share that gets further."""
_TRIAL_STARTS = (0.02, 0.5, 0.98)
"""As shares of the finite ranges: where individuals are started, to see how far they get."""
_ODD_OFFSET = 0.137
"""Keeps round numbers from sitting where a small change alters the rounded reach."""
_FAR = 1e6
"""How many times further than its cut a range goes on, if the loss tends to a limit."""
_FAR_IF_RISING = 3
"""The same if the loss rises without end."""
_RISING = 1.1
"""It does so if it gains this factor over the last hundredfold stretch."""
_EARLIER_SAMPLES = 9
"""The earlier loss is the highest of several, in case it goes up and down."""


def reach_of(life: Life, ranges: Floats, known: Known) -> tuple[float, bool]:
    """How far an endless trait gets before hardly anyone is left, and whether some never die. Those
    are followed until their offspring outnumber them as much."""
    lows, highs = ranges.T
    is_endless = np.isinf(highs)
    reach = 0.0
    has_immortals = False
    for share in _TRIAL_STARTS:
        start = lows + np.where(is_endless, 0, share * (highs - lows))
        way = follow(life, start, known, fineness=0)
        states, log_staying = way.at(way.lived.ages)
        if way.immortal:
            has_immortals = True
            births = add_up(route.rate for route in births_of(life))
            offspring = way.integrals(births, way.lived.ages)
            # With few offspring nothing sets a scale, and the growing cells must find it.
            is_prolific = offspring[-1] > -_LOG_SURVIVAL_AT_CUT
            log_staying -= offspring if is_prolific else way.lived.ages
        gained = states[:, log_staying > _LOG_SURVIVAL_AT_CUT] - lows[:, None]
        reach = max(reach, gained[is_endless].max(initial=0))
    # Rounded up to a power of root 2, so that a small change in a parameter leaves the mesh alone.
    return float(2.0 ** (np.ceil(2 * np.log2(reach + TINY) + _ODD_OFFSET) / 2)), has_immortals


class FarRange(NamedTuple):
    edges: Floats
    """Of the whole range."""
    overstated: float | None = None
    """If the loss has a limit: by how much the last cell's exceeds it."""


def continued(
    life: Life, edges: Sequence[Floats], axis: int, known: Known, cells: int, must_end: bool
) -> FarRange:
    """One of the ranges in `edges`, with its tail. `must_end` if a duration lets nobody linger."""
    trait = life.traits[axis]
    low, cut = edges[axis][[0, -1]]
    leaves = [own.leaf for own in life.traits]

    def across(factor: float) -> Known:
        """At this many times the range, for each cell of any other trait."""
        point = np.full(2, low + factor * (cut - low))
        states = meshes.cell_states([*edges[:axis], point, *edges[axis + 1 :]])
        return {**known, **dict(zip(leaves, states, strict=True))}

    def least_loss(factor: float) -> float:
        """NaN if the rates make no sense there."""
        try:
            check_rates(life, across(factor))
        except InputError:
            return math.nan
        rates = Program(life.rates(), across(factor))({})
        is_finite = all(np.all(np.abs(rate) < tails.LARGEST) for rate in rates)
        return float(np.min(rates[0])) if is_finite else math.nan

    def up_to(factors: Floats) -> Floats:
        return np.append(edges[axis], low + factors[1:] * (cut - low))

    if trait.diffusion is ZERO and np.all(evaluate(trait.growth, across(1)) <= 0):
        return FarRange(edges[axis])
    earlier = max(least_loss(_FAR / 100 / k) for k in range(1, _EARLIER_SAMPLES))
    if not must_end and least_loss(_FAR) <= _RISING * earlier:
        factors = np.geomspace(1, _FAR, cells + 1)
        limit = tails.final_loss(*(least_loss(_FAR / k) for k in (4, 2, 1)))
        return FarRange(up_to(factors), max(0.0, least_loss(factors[-2:].mean()) - limit))
    if least_loss(_FAR_IF_RISING) >= 0:
        return FarRange(up_to(np.geomspace(1, _FAR_IF_RISING, cells // 2 + 1)))
    return FarRange(edges[axis])
