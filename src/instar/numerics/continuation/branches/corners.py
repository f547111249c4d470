"""Whether a root jumps across zero at a corner in a rate, as at `max(x - 1, 0)`.

A Jacobian by differences rounds the corner off, so that the root seems to pass through zero. It
then does so within a step of those differences, which no smooth root does.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from instar.evaluation.derivative import CORNERS
from instar.evaluation.thresholds import CONDITIONS
from instar.expressions.trees import find
from instar.lifecycle.interpret import all_roots
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.jacobians import CENTRAL_STEP, scales
from instar.numerics.continuation.newton import Point

ASIDE = 5 * CENTRAL_STEP
"""Relative to the totals."""
FURTHEST_ASIDE = 1e-2
"""As a share of the way between the two ends."""
SUDDEN = 0.25
"""A jump makes at least this share of the whole change between them."""


def width_of_jump(
    system: Dynamics, ends: list[Point], zero: Point, growth: Callable[[Point], float]
) -> float | None:
    """In the parameter, about a `zero` of the growth between two points. None if it is smooth."""
    if not find(all_roots(system.model), *CORNERS, *CONDITIONS):
        return None
    first, last = ends
    move, run = last.state - first.state, last.value - first.value
    sizes = scales(system, zero.state)
    length = np.abs(system.totals(move) / sizes).max()
    share = ASIDE / max(length, ASIDE / FURTHEST_ASIDE)
    before, after = (
        growth(Point(zero.state + side * move, zero.value + side * run)) for side in (-share, share)
    )
    is_sudden = abs(after - before) > SUDDEN * abs(growth(last) - growth(first))
    return float(share * abs(run)) if is_sudden else None
