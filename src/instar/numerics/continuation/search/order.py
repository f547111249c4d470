"""The order in which equilibria are reported."""

from __future__ import annotations

from collections.abc import Iterable

from instar.errors import Undefined
from instar.numerics.continuation.search import continua
from instar.numerics.continuation.steady_state import SteadyState
from instar.numerics.tolerances import NEUTRAL


def ranked(states: Iterable[SteadyState], reached: SteadyState | None = None) -> list[SteadyState]:
    """The fullest first; among those the stable, then any that is no saddle, then the largest.

    A run leaves a saddle for good, but may circle any other state. So with none stable, saddles
    come last. The end of a run on a continuum leads, since the model says no more than that.
    """
    states = list(states)
    has_stable = any(map(is_stable, states))

    def rank(state: SteadyState) -> tuple[bool, bool, int, bool, bool, float]:
        system = state.system
        totals = system.totals(state.state)
        abundance = totals[system.is_stage].sum() if system.model.stages else totals.sum()
        is_saddle = _is_saddle(state)
        return (
            not (state is reached and isinstance(state, continua.OnContinuum)),
            not has_stable and (is_saddle or not _circles(state)),
            -len(state.names),
            not is_stable(state),
            is_saddle,
            -float(abundance),
        )

    return sorted(states, key=rank)


def is_stable(state: SteadyState) -> bool:
    try:
        return state.growth < 0
    except Undefined:
        return False


def differ_in_stability(one: SteadyState, other: SteadyState) -> bool:
    """Whether a disturbance among those present clearly grows at one, and dies at the other."""
    try:
        lower, higher = sorted([one.inner_growth, other.inner_growth])
    except Undefined:
        return False
    return lower < -NEUTRAL and higher > NEUTRAL


def _is_saddle(state: SteadyState) -> bool:
    """Whether those present can move steadily away from it, in an odd number of directions."""
    try:
        roots = state.inner_roots
    except Undefined:
        return False
    return bool(((roots.imag == 0) & (roots.real > NEUTRAL)).sum() % 2)


def _circles(state: SteadyState) -> bool:
    """Whether it is neutral or unstable in itself, and not merely open to invasion."""
    try:
        return state.inner_growth > -NEUTRAL
    except Undefined:
        return True


def oscillates(state: SteadyState) -> bool:
    """Whether the leading disturbance among those present does."""
    try:
        return any(state.system.frequency(root) > 0 for root in state.inner_roots[:1])
    except Undefined:
        return False
