"""Whether an equilibrium's leading root can be trusted, from those of states just beside it.

At a double equilibrium Newton's method stops a little to one side, so that a zero root takes
either sign. At a corner in a rate a difference gives the mean of two slopes, which is neither's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.evaluation.derivative import CORNERS
from instar.evaluation.thresholds import CONDITIONS
from instar.expressions.trees import find
from instar.lifecycle.interpret import all_roots
from instar.numerics.continuation.steady_state import SteadyState

_ASIDE = 2e-5
"""Relative to the state, and well over the step of a Jacobian."""
_MOST_CLASSES = 100
_CORNER = 0.03
"""A root that moves by this share of the leading few has not moved smoothly."""


class Sides(NamedTuple):
    has_corner: bool = False
    differ_in_verdict: bool = False


def sides_of(state: SteadyState) -> Sides:
    system = state.system
    if len(state.state) > _MOST_CLASSES or not len(roots := state.inner_roots):
        return Sides()
    may_bend = bool(find(all_roots(system.model), *CORNERS, *CONDITIONS))
    if not may_bend and roots[0].imag:
        return Sides()
    shares = _ASIDE * np.random.default_rng(0).uniform(0.5, 1.5, len(system.names))[system.unit_of]
    beside = [SteadyState(system, state.state * (1 + s * shares), state.present) for s in (1, -1)]
    differ = len({own.inner_growth > 0 for own in (state, *beside)}) > 1
    move = max(np.abs(own.inner_roots - roots[0]).min() for own in beside)
    has_corner = may_bend and move > _CORNER * np.abs(roots[:3]).max()
    return Sides(has_corner, differ and (has_corner or not roots[0].imag))
