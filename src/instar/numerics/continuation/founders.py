"""A few newcomers at an equilibrium: their stable structure, and how fast they grow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import Undefined
from instar.numerics.continuation.curves import Curve
from instar.numerics.continuation.jacobians import linearised, scales
from instar.numerics.continuation.large.jacobian import LargeJacobian
from instar.numerics.continuation.large.roots import is_finite, perron_pair, perron_root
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
    first = few
    rates: list[float] = []
    for _ in range(4):  # fewer still, until their growth per head is independent of it to 1%
        numbers = [few, few / 10]
        changes = system.change(resident.state + np.outer(numbers, newcomers))
        per_head, when_rarer = changes[:, classes].sum(axis=1) / numbers
        if abs(per_head - when_rarer) <= 1e-2 * abs(per_head):
            break
        rates += [per_head, when_rarer]
        few /= 1e3
    else:
        # With a power law they only grow ever faster, so no equilibrium lies that low.
        if rates[0] > 0 and (np.diff(rates) > 0).all():
            few = first

    state = resident.state + newcomers * few
    for _ in range(2):  # twice, since their rates may depend on their own structure
        try:
            matrix = linearised(system, state, classes)
            if not is_finite(matrix):
                return None
            root, vector, typical_root = perron_pair(matrix)
        except Undefined:
            return None
        structure = vector / vector.sum()
        if system.step:
            structure = np.abs(structure)
        state[classes] = few * structure
    # A small share of their growth rate; the other roots keep it from being zero.
    scale = 0.05 * min(abs(root), 1) + 1e-3 * typical_root + 1e-12
    return Founders(state, root, scale)


def growth_when_rare(curve: Curve, units: Mask, point: Point) -> float:
    matrix = SteadyState(curve.system, point.state, curve.present).rare_jacobian(units)
    return perron_root(matrix if isinstance(matrix, LargeJacobian) else np.nan_to_num(matrix))
