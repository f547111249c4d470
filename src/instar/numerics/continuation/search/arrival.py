"""Whether a run has arrived at an equilibrium, and what can be said of one that has not."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import Undefined, listing
from instar.numerics.continuation.search.course import Course, Stretch
from instar.numerics.continuation.search.sliding import SlidingState
from instar.numerics.continuation.steady_state import SteadyState
from instar.numerics.tolerances import NO_GROWTH

_NEAR = 0.01
"""A run that comes this near an attracting state, and is closing in, is taken to end there."""
_CLEAR = 10
"""It must be this many times further from every other equilibrium."""
_NONE = 1e-8
_SCALE_OF_NONE = 0.01
"""A unit under the first share of its peak is judged against the second share."""
_SAME_RANGE = 0.05
_GROWN = 1e6


def growth_in_run(state: SteadyState, awake: Mask) -> float:
    """Of the fastest disturbance among the units that a run has. NaN if there is no telling."""
    try:
        rare = state.system.growth(state.rare_roots(awake & ~state.present)[:1])
        return float(rare.max(initial=state.inner_growth))
    except Undefined:
        return np.nan


def attracts(state: SteadyState, awake: Mask) -> bool:
    return not (state.present & ~awake).any() and growth_in_run(state, awake) < -NO_GROWTH


def distance(target: SteadyState, state: Floats, peak: Floats) -> float:
    """The largest relative difference in any unit, class by class."""
    system = target.system
    place = target.limit if isinstance(target, SlidingState) else target.state
    sizes = system.totals(np.abs(place))
    sizes = np.where(sizes > _NONE * peak, sizes, _SCALE_OF_NONE * peak)
    return float((system.totals(np.abs(state - place)) / np.maximum(sizes, 1e-80)).max())


def nearest(states: Sequence[SteadyState], stretch: Stretch) -> SteadyState | None:
    """The equilibrium that the stretch ends beside, if there is just one."""
    distances = [distance(state, stretch.state, stretch.peak) for state in states]
    first, second = np.sort([*distances, np.inf, np.inf])[:2]
    if not (first < _NEAR and _CLEAR * first < second):
        return None
    target = states[int(np.argmin(distances))]
    # What seems to be dying out may still be above an equilibrium, such as a low Allee threshold.
    left = np.abs(target.system.totals(stretch.state))
    for other in states:
        levels = np.abs(other.system.totals(other.state))
        if (~target.present & (levels > 1e-40) & (_CLEAR * left > levels)).any():
            return None
    return target


def repeats(before: Stretch, stretch: Stretch) -> bool:
    """Whether both cover the same wide range, as on a cycle."""
    width = stretch.highest - stretch.lowest
    is_wide = width > _SAME_RANGE * np.abs(stretch.highest) + _NONE * stretch.peak
    shift = np.abs(stretch.highest - before.highest) + np.abs(stretch.lowest - before.lowest)
    return bool(is_wide.any() and (shift < _SAME_RANGE * width)[is_wide].all())


def goes_round(stretches: Iterable[Stretch], state: SteadyState) -> bool:
    """Whether every total passes its value at the state in two stretches running: out and back."""
    totals = state.system.totals(state.state)
    passes = (((one.lowest < totals) & (totals < one.highest)).all() for one in stretches)
    return any(map(all, itertools.pairwise(passes)))


def unsettled(course: Course, last: Stretch | None) -> str:
    """What a run that reached no equilibrium was seen to do."""
    if last is None:
        return "no run could be made from the model's start"
    system = course.system
    sizes = np.abs(system.totals(last.state))
    is_growing = (sizes > _GROWN * system.typical.max()) & (sizes >= last.peak)
    if names := system.names_among(is_growing):
        extreme = max(system.totals(last.state)[is_growing], key=abs)
        return (
            f"in a run from the model's start, {listing(names)} had "
            f"{'grown' if extreme > 0 else 'fallen'} to {extreme:.0e} by t = {last.time:.3g}"
        )
    return f"a run from the model's start had not settled by t = {last.time:.3g}"
