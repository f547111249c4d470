"""A run of the finite system from the model's own start, in stretches that double in length."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import Undefined
from instar.lifecycle.long_run import jumps
from instar.lifecycle.long_run.phases import early_phases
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
        if self.system.model.time == "discrete":
            return steps.censuses(self.system, start, self.awake, self.length, budget)
        return steps.integrated(self.system, start, self.awake, self.length, budget, rtol)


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
        self._legs: list[_Leg] = []
        for length, model in phases:
            self._add_leg(length, system.on_same_mesh(model))
        self._add_leg(np.inf, system)

    def _add_leg(self, length: float, system: Dynamics) -> None:
        probed = system
        if jumps.has_jumps(system.model):
            probed = with_ramps(system, 1.0)  # so wide that every side of every jump has a share
            if system.model.time == "continuous":
                system = with_ramps(system, _RAMP, keeps_ties=True)
                self.has_ramps = True
        self.awake = Community(probed, ~self.community.everyone).closure(self.awake)
        self._legs.append(_Leg(length, system, self.awake))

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
        is_discrete = system.model.time == "discrete"
        time, end = 0.0, max(lifetime(system.model), is_discrete * _LEAST_STEPS * system.model.step)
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
