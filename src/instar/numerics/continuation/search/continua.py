"""Equilibria that are not isolated, such as the ends of an epidemic.

A zero root is not enough to show one, since a bifurcation has that too. So the state is moved along
the root's direction, and must still be steady there. Which point is reached depends on the whole
run, so that point comes from an accurate run, and so do its refinement and its sensitivities.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import Undefined
from instar.lifecycle.long_run.rarity import rarity
from instar.numerics.continuation.dynamics import ABSENT, Dynamics
from instar.numerics.continuation.jacobians import jacobian, scales
from instar.numerics.continuation.search.course import Course, Stretch
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState
from instar.numerics.tolerances import NEUTRAL

_MOST_CLASSES = 600
_NULL = 1e-6
"""A singular value is zero under this share of the largest, with every row scaled to 1."""
_STEADY = 1e-9
_ASIDE = 0.01
"""How far a state is moved, relatively, to see whether it has steady neighbours."""
_ROUNDS = 8
_RTOL, _ROUGHER_RTOL = 1e-7, 1e-6
_AT_REST = 1e-9
_ERROR_OF_RAMPS = 5e-4
"""Relative. A ramp moves its threshold by about a quarter of this."""
_BUDGET = 20_000
_EXACTLY_NONE = 1e-80
"""A crash in discrete time can leave nobody, which is kept as `ABSENT`."""
_IN_STEP = 1e-2
"""The share by which rates of decline may differ."""
_OVERDUE = 1000
"""Growth times time. With ratios, what has not come back by then is not growing after all."""


class OnContinuum(SteadyState):
    """Some point of one."""

    def moved(self, parameters: dict[str, float]) -> SteadyState:
        raise Undefined("the equilibrium is one of a continuum")

    @cached_property
    def finer(self) -> SteadyState | None:
        return None

    @property
    def errors(self) -> dict[str, float]:
        return {}

    def holds(self, other: SteadyState) -> bool:
        """Whether the other is on the same one, or at its edge."""
        if isinstance(other, OnContinuum) and np.array_equal(self.present, other.present):
            return True
        between = 0.6 * self.state + 0.4 * other.state
        return _Nearby(self.system, between, self.present | other.present).is_steady(between)


class EndOfRun(OnContinuum):
    """The point that the model's start reaches."""

    def __init__(self, course: Course, state: Floats, present: Mask) -> None:
        super().__init__(course.system, state, present)
        self._course = course

    def moved(self, parameters: dict[str, float]) -> SteadyState:
        system = self.system.moved(self.system.model.with_parameters(parameters))
        if found := end_of_run(self._course.on(system)):
            return found
        raise Undefined("after a small change the run does not settle")

    @cached_property
    def finer(self) -> SteadyState | None:
        refinement = self.system.finer(self.state)
        return None if refinement is None else end_of_run(self._course.on(refinement[0]))

    def gap(self, other: SteadyState) -> float:
        return self.gap_in_totals(other)

    @cached_property
    def _rough(self) -> SteadyState:
        return end_of_run(self._course, _ROUGHER_RTOL) or self

    def error_in(self, measure: Callable[[SteadyState], float]) -> float:
        """From the run's steps and from where it stopped."""
        least = _ERROR_OF_RAMPS if self._course.has_ramps else _RTOL
        value = measure(self)
        return abs(value - measure(self._rough)) + least * abs(value)

    @cached_property
    def errors(self) -> dict[str, float]:
        return {name: self.error_in(partial(_value, name)) for name in self.values}


def _value(name: str, state: SteadyState) -> float:
    return state.values[name]


def vanishing(stretch: Stretch, share: float) -> Mask:
    """The units that have stayed under this share of their peak."""
    return np.maximum(stretch.highest, -stretch.lowest) <= share * stretch.peak + 10 * ABSENT


def is_still(stretch: Stretch, tolerance: float) -> bool:
    has_stayed = stretch.highest - stretch.lowest <= tolerance * np.abs(stretch.highest)
    return stretch.is_whole and bool((has_stayed | vanishing(stretch, tolerance)).all())


def survivors(course: Course, stretch: Stretch, share: float) -> tuple[Floats, Mask]:
    """The state at the end, and who is present, without the units that are dying out."""
    system = course.system
    present = course.community.closure(~vanishing(stretch, share))
    return np.where(present[system.unit_of], stretch.state, ABSENT * system.even), present


def is_trough(course: Course, stretch: Stretch, share: float) -> bool:
    """Whether any that seem to have died out will come back."""
    system = course.system
    state, present = survivors(course, stretch, share)
    dying = course.awake & ~present
    left = np.abs(system.totals(stretch.state))[dying]
    if system.step and not (left > _EXACTLY_NONE).any():
        return False
    try:
        roots = SteadyState(system, state, present).rare_roots(dying)
    except Undefined:
        return False
    growth = system.growth(roots[:1]).max(initial=0)
    if not growth > NEUTRAL:
        return False
    if rarity(system.model, system.names_among(dying)).is_linear:
        return True
    return growth * stretch.time < _OVERDUE and not _fall_together(system, stretch.state, dying)


def _fall_together(system: Dynamics, state: Floats, units: Mask) -> bool:
    """Whether they decline in steady proportions, so that rates which read ratios stay the same."""
    per_head = (system.totals(system.change(state[None]))[0] / system.totals(state))[units]
    return bool(np.ptp(per_head) < -_IN_STEP * per_head.max())


def end_of_run(course: Course, rtol: float = _RTOL) -> EndOfRun | None:
    """None if it does not come to rest."""
    with np.errstate(all="ignore"):
        for stretch in course.stretches(rtol, _BUDGET):
            if is_still(stretch, _AT_REST) and not is_trough(course, stretch, _AT_REST):
                state, present = survivors(course, stretch, _AT_REST)
                is_gone = vanishing(stretch, _AT_REST)[course.system.unit_of]
                return EndOfRun(course, np.where(is_gone, ABSENT, state), present)
    return None


def beside(state: SteadyState, community: Community) -> OnContinuum | None:
    """The same state as a point of a continuum, if it is inside one or at its edge."""
    system = state.system
    trials = []
    if np.abs(state.inner_roots).min(initial=1) < NEUTRAL:
        trials.append((state.state, state.present))
    for core, joined in community.populations(state.present):
        if np.abs(state.rare_roots(core)[:1]).min(initial=1) < NEUTRAL:
            trials.append((state.state + _ASIDE * system.spread(core * system.typical), joined))
    if any(has_steady_neighbours(system, *trial) for trial in trials):
        return OnContinuum(system, state.state, state.present)
    return None


def has_steady_neighbours(system: Dynamics, state: Floats, present: Mask) -> bool:
    """Whether this state, which is nearly steady, lies on a continuum."""
    if not 0 < present[system.unit_of].sum() <= _MOST_CLASSES:
        return False
    try:
        centre = _Nearby(system, state, present).steady(state)
        if centre is None:
            return False
        state, nearby = centre, _Nearby(system, centre, present)
        direction = nearby.free_direction()
        if direction is None:
            return False
        for side in (_ASIDE, -_ASIDE):
            found = nearby.steady(state + side * direction)
            if found is not None and nearby.distance(found) > _ASIDE / 2:
                return True
    except np.linalg.LinAlgError:
        pass
    return False


class _Nearby:
    """The equations about a state, with those of any conserved sums, all scaled to order 1."""

    def __init__(self, system: Dynamics, state: Floats, present: Mask) -> None:
        self._system = system
        self._centre = state
        self._classes = present[system.unit_of]
        self._scales = scales(system, state)[system.unit_of][self._classes]
        self._laws = system.conserved_among(present)[:, system.unit_of]
        sizes = np.abs(self._matrix(state)).max(axis=1)
        self._row_sizes = np.where(sizes > 1e-60, sizes, 1)

    def _matrix(self, state: Floats) -> Floats:
        own = jacobian(self._system, state, self._classes)
        return np.vstack([own, self._laws[:, self._classes]]) * self._scales

    def _residual(self, state: Floats) -> Floats:
        change = self._system.change(state[None])[0, self._classes]
        return np.append(change, self._laws @ (state - self._centre)) / self._row_sizes

    def is_steady(self, state: Floats) -> bool:
        return bool(np.abs(self._residual(state)).max() < 100 * _STEADY)

    def distance(self, state: Floats) -> float:
        return float(np.abs((state - self._centre)[self._classes] / self._scales).sum())

    def free_direction(self) -> Floats | None:
        _, singular, vectors = np.linalg.svd(self._matrix(self._centre) / self._row_sizes[:, None])
        if singular[-1] > _NULL * max(singular[0], 1):
            return None
        direction = np.zeros(len(self._centre))
        direction[self._classes] = vectors[-1] / np.abs(vectors[-1]).sum() * self._scales
        return direction

    def steady(self, state: Floats) -> Floats | None:
        """The nearest steady state, by Gauss-Newton steps that never go along a continuum."""
        state = state.copy()
        for _ in range(_ROUNDS):
            residual = self._residual(state)
            if np.abs(residual).max() < _STEADY / 100:
                return state
            matrix = self._matrix(state) / self._row_sizes[:, None]
            if not np.isfinite(matrix).all():
                return None  # LAPACK would print a complaint among the results
            step = np.linalg.lstsq(matrix, -residual, rcond=_NULL)[0]
            state[self._classes] += step * self._scales
        return None
