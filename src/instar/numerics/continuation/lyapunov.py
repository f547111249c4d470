"""The largest Lyapunov exponent of a model in discrete time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.tolerances import TINY

_DISTANCE = 1e-8
"""Between the two orbits, as a share of the equilibrium."""
_SAME_STATE = 1e-10
_SAME_DIRECTION = 1e-6
MOST_CHANGES_PER_STEP = 4.5
"""Two orbits, each twice as long as `steps`, after a lead of a quarter."""


class Exponent(NamedTuple):
    value: float
    """Per time unit."""
    changes: int
    """How many censuses were worked out."""


def lyapunov(system: Dynamics, start: Floats, steps: int) -> Exponent:
    """From two neighbouring orbits, whose distance is reset at each step."""
    scale = np.abs(system.totals(start))[system.unit_of] + TINY
    stream = np.random.default_rng(0)

    def advance(state: Floats, direction: Floats) -> tuple[Floats, Floats, float]:
        pair = np.array([state, state + _DISTANCE * scale * direction])
        state, neighbour = pair + system.change(pair)
        gap = (neighbour - state) / (_DISTANCE * scale) + 1e-12
        stretch = math.sqrt(gap @ gap)
        return state, gap / stretch, stretch

    state: Floats = start * stream.uniform(1, 1.02, len(start))
    direction: Floats = stream.normal(size=len(start))
    lead = steps // 4
    for _ in range(lead):  # to reach the attractor
        state, direction, stretch = advance(state, direction)

    first_state = state
    first_direction = direction
    total = 0.0
    count = 0
    while count < 2 * steps:
        count += 1
        state, direction, stretch = advance(state, direction)
        total += math.log(stretch)
        # Once both orbits repeat, one turn of the cycle gives the exact mean.
        has_returned = (np.abs(state - first_state) <= _SAME_STATE * np.abs(state)).all()
        if has_returned and 1 - abs(direction @ first_direction) < _SAME_DIRECTION**2:
            break
    return Exponent(total / (count * system.model.step), 2 * (lead + count))
