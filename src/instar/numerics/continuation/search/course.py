"""A run of the finite system from the model's own start, in stretches that double in length."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import Undefined
from instar.lifecycle.long_run import jumps
from instar.lifecycle.long_run.phases import Phase, at_time, early_phases, with_clock
from instar.lifecycle.long_run.time_scales import lifetime
from instar.numerics.continuation.dynamics import ABSENT, Dynamics
from instar.numerics.continuation.search import steps
from instar.numerics.continuation.search.sliding import with_ramps
from instar.numerics.continuation.steady_search import Community

_BOUNDLESS = 1e30
"""A run stops at this multiple of the typical sizes."""
_MOST_STRETCHES = 60
_LEAST_STEPS = 8
"""In the first stretch, in discrete time."""
_LEAST_PEAK = 1e-9
"""As a share of the typical size, for a unit that stays empty."""
_RAMP = 1e-5
"""In continuous time a ramp stands for each jump, so that a run can slide along its threshold."""


class Stretch(NamedTuple):
    time: float
    state: Floats
    """At its end."""
    average: Floats
    lowest: Floats
    highest: Floats
    """The range of each unit's total."""
    peak: Floats
    """Each unit's largest size since the start."""
    is_whole: bool
    """The last may be cut short."""


class _Leg(NamedTuple):
    """A part of the run with unchanging rates."""

    length: float
    system: Dynamics
    awake: Mask

    def steps(self, start: Floats, rtol: float, budget: int) -> steps.Steps:
        if self.system.step:
            return steps.censuses(self.system, start, self.awake, self.length, budget)
        return steps.integrated(self.system, start, self.awake, self.length, budget, rtol)


class _GradualLeg(NamedTuple):
    """A part with rates that change. Its system has a clock, which the states in and out lack."""

    clocked: _Leg
    clock: int
    """The clock's class."""
    began: float

    @property
    def length(self) -> float:
        return self.clocked.length

    def steps(self, start: Floats, rtol: float, budget: int) -> steps.Steps:
        for time, state in self.clocked.steps(
            np.insert(start, self.clock, self.began), rtol, budget
        ):
            yield time, np.delete(state, self.clock)


class Course:
    """If it `follows_time`, the run begins with any early changes in the rates."""

    def __init__(self, community: Community, follows_time: bool) -> None:
        self.community = community
        self.system = system = community.system
        self._follows_time = follows_time
        self.why_unfaithful: str | None = None
        """Why the run had to be made with the late rates from the start."""
        phases = []
        try:
            phases = early_phases(system.model) if follows_time else []
        except Undefined as reason:
            self.why_unfaithful = str(reason)
        self.awake = (system.initial != 0) & community.everyone
        """The units that are there at the start, and all that they can feed."""
        self._start = np.where(self.awake[system.unit_of], system.start(), ABSENT * system.even)
        self.has_ramps = False
        self._legs: list[_Leg | _GradualLeg] = []
        if phases and phases[0].is_gradual:
            self._add_gradual_legs(phases)
        else:
            for phase in phases:
                self._add_leg(phase.length, system.on_same_mesh(phase.model))
        self._add_leg(np.inf, system)

    def _add_leg(self, length: float, system: Dynamics) -> None:
        self._wake(system)
        self._legs.append(_Leg(length, self._smoothed(system), self.awake))

    def _add_gradual_legs(self, phases: list[Phase]) -> None:
        system = self.system
        for model in (at_time(system.model, 0), *(phase.model for phase in phases)):
            self._wake(system.on_same_mesh(model))
        clocked = self._smoothed(system.on_same_mesh(with_clock(system.model)))
        unit = int((~system.is_lag).sum())
        clock = int(np.searchsorted(clocked.unit_of, unit))
        began = 0.0
        for phase in phases:
            leg = _Leg(phase.length, clocked, np.insert(self.awake, unit, True))
            self._legs.append(_GradualLeg(leg, clock, began))
            began += phase.length

    def _wake(self, system: Dynamics) -> None:
        if jumps.has_jumps(system.model):
            system = with_ramps(system, 1.0)  # so wide that every side of every jump has a share
        self.awake = Community(system, ~self.community.everyone).closure(self.awake)

    def _smoothed(self, system: Dynamics) -> Dynamics:
        if system.step or not jumps.has_jumps(system.model):
            return system
        self.has_ramps = True
        return with_ramps(system, _RAMP, keeps_ties=True)

    def on(self, system: Dynamics) -> Course:
        """With another mesh or other parameters."""
        return Course(Community(system, ~self.community.everyone), self._follows_time)

    def stretches(self, rtol: float, budget: int) -> Iterator[Stretch]:
        """After the last change in the rates, until a leg has worked them out `budget` times, or
        they fail, or the numbers overflow."""
        system = self.system
        state, elapsed = self._start, 0.0
        for leg in self._legs[:-1]:
            time = 0.0
            for time, state in leg.steps(state, rtol, budget):  # noqa: B007, B020
                pass
            if not np.isclose(time, leg.length):
                return
            elapsed += time
        remaining = self._legs[-1].steps(state, rtol, budget)
        time, end = 0.0, max(lifetime(system.model), _LEAST_STEPS * (system.step or 0))
        peak = np.maximum(np.abs(system.totals(self._start)), _LEAST_PEAK * system.typical)
        for _ in range(_MOST_STRETCHES):
            began, integral, totals = time, 0 * state, [system.totals(state)]
            for later, state in remaining:
                integral += (later - time) * state
                time = later
                totals.append(system.totals(state))
                is_boundless = not np.abs(totals[-1]).max() < _BOUNDLESS * system.typical.max()
                if time >= end or is_boundless:
                    break
            if time == began:
                return
            peak = np.maximum(peak, np.abs(totals).max(axis=0))
            lowest, highest = np.min(totals, axis=0), np.max(totals, axis=0)
            yield Stretch(
                elapsed + time, state, integral / (time - began), lowest, highest, peak, time >= end
            )
            if is_boundless:
                return
            end = 2 * time
