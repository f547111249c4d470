"""The largest Lyapunov exponent of a model in discrete time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from instar.numerics.continuation.dynamics import Dynamics


def lyapunov(system: Dynamics, start: Any, steps: int) -> float:
    """From two neighbouring orbits, whose distance is reset at each step."""
    scale = np.abs(system.totals(start))[system.unit_of]
    stream, total = np.random.default_rng(0), 0.0
    state, gap = start * stream.uniform(1, 1.02, len(start)), stream.normal(size=len(start))
    for step in range(-steps // 4, 2 * steps):
        pair = np.array([state, state + 1e-8 * scale * gap / np.linalg.norm(gap)])
        state, neighbour = pair + system.change(pair)
        gap = (neighbour - state) / (1e-8 * scale + 1e-300) + 1e-12
        total += math.log(np.linalg.norm(gap)) * (step >= 0)
    return total / (2 * steps * system.model.step)
