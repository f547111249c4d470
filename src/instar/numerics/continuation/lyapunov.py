"""The largest Lyapunov exponent of a model in discrete time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.tolerances import TINY

_DISTANCE = 1e-8
"""Between the two orbits, as a share of the equilibrium."""


def lyapunov(system: Dynamics, start: Any, steps: int) -> float:
    """From two neighbouring orbits, whose distance is reset at each step."""
    scale = np.abs(system.totals(start))[system.unit_of]
    stream = np.random.default_rng(0)
    state = start * stream.uniform(1, 1.02, len(start))
    gap = stream.normal(size=len(start))
    total = 0.0
    for step in range(-steps // 4, 2 * steps):
        pair = np.array([state, state + _DISTANCE * scale * gap / np.linalg.norm(gap)])
        state, neighbour = pair + system.change(pair)
        gap = (neighbour - state) / (_DISTANCE * scale + TINY) + 1e-12
        if step >= 0:  # the steps before that reach the attractor
            total += math.log(np.linalg.norm(gap))
    return total / (2 * steps * system.model.step)
