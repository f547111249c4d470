"""A few newcomers at an equilibrium: their stable structure, and how fast they grow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.numerics.continuation.curves import Curve
from instar.numerics.continuation.jacobians import jacobian, perron, scales
from instar.numerics.continuation.newton import Point
from instar.numerics.continuation.steady_state import SteadyState


class Founders(NamedTuple):
    """A few newcomers in their stable structure, among the residents."""

    state: Floats
    growth: float
    """Their rate of growth, which is the extra loss that holds them steady."""
    growth_scale: float


def founders_among(resident: SteadyState, core: Mask, joined: Mask) -> Founders | None:
    system = resident.system
    classes = core[system.unit_of]
    newcomers = system.spread(joined & ~resident.present)
    smallest_resident = scales(system, resident.state)[resident.present].min(initial=1)
    few = 1e-7 * min(system.typical.min(), smallest_resident)
    for _ in range(4):  # fewer still, until their growth per head is independent of it to 1%
        numbers = [few, few / 10]
        changes = system.change(resident.state + np.outer(numbers, newcomers))
        per_head, when_rarer = changes[:, classes].sum(axis=1) / numbers
        if abs(per_head - when_rarer) <= 1e-2 * abs(per_head):
            break
        few /= 1e3

    state = resident.state + newcomers * few
    for _ in range(2):  # twice, since their rates may depend on their own structure
        matrix = jacobian(system, state, classes)
        if not np.isfinite(matrix).all():
            return None
        roots, vectors = np.linalg.eig(matrix)
        leading = perron(roots)
        structure = (vectors[:, leading] / vectors[:, leading].sum()).real
        if system.model.time == "discrete":
            structure = np.abs(structure)
        state[classes] = few * structure
    # A small share of their growth rate; the other roots keep it from being zero.
    scale = 0.05 * min(abs(roots[leading]), 1) + 1e-3 * np.median(np.abs(roots)) + 1e-12
    return Founders(state, roots[leading].real, scale)


def growth_when_rare(curve: Curve, units: Mask, point: Point) -> float:
    matrix = SteadyState(curve.system, point.state, curve.present).rare_jacobian(units)
    roots = np.linalg.eigvals(np.nan_to_num(matrix))
    return float(roots[perron(roots)].real)
