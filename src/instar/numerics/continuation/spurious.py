"""Signs that what Newton's method has found is no state that the model can be in."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats
from instar.numerics.continuation.dynamics import ABSENT, ROUNDING, Dynamics
from instar.numerics.continuation.jacobians import scales
from instar.numerics.continuation.steady_state import SteadyState

CONSERVATION_TOLERANCE = 1e-6
"""What a conserved sum may be out by, in relative terms."""


def is_on_jump(candidate: SteadyState) -> bool:
    """Across a jump a difference is so steep that Newton's steps vanish, although the change does
    not. At a real equilibrium the change is far smaller than it is a little to either side."""
    system, state = candidate.system, candidate.state
    aside = 0.01 * state * np.random.default_rng(0).uniform(0.5, 1.5, len(state))
    changes = system.totals(np.abs(system.change(np.array([state, state + aside, state - aside]))))
    here, *beside = (changes / scales(system, state))[:, candidate.present].max(axis=1, initial=0)
    return bool(here > 1e-2 * min(beside) + ROUNDING)


def has_negative_resource(candidate: SteadyState) -> bool:
    """Whether a variable is negative, although it starts at zero or above and cannot fall past."""
    system = candidate.system
    if not (candidate.present & system.is_stage).any():
        return False
    is_variable = ~system.is_stage & ~system.is_lag
    is_negative = system.totals(candidate.state) < 0
    for unit in np.flatnonzero(is_variable & is_negative & (system.initial >= 0)):
        at_zero = np.where(system.unit_of == unit, ABSENT, candidate.state)
        if system.totals(system.change(at_zero[None]))[0, unit] >= 0:
            return True
    return False


def breaks_conservation(system: Dynamics, totals: Floats) -> bool:
    laws = system.conserved
    sizes = np.abs(totals) + np.abs(system.initial) + 1e-80  # so that `ABSENT` counts as zero
    drift = np.abs(laws @ (totals - system.initial))
    return bool((drift > CONSERVATION_TOLERANCE * np.abs(laws) @ sizes).any())
