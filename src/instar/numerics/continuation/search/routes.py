"""All the routes to equilibria, one after another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from instar.arrays import Mask
from instar.errors import Undefined
from instar.lifecycle.long_run import jumps
from instar.lifecycle.long_run.rarity import rarity
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.jacobians import scales
from instar.numerics.continuation.search import arrival, continua, sliding, starts
from instar.numerics.continuation.search.course import Course, Stretch
from instar.numerics.continuation.search.order import (
    differ_in_stability,
    is_stable,
    oscillates,
    ranked,
)
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState
from instar.numerics.tolerances import NEUTRAL

_RUN_RTOL = 1e-3
_MOST_EVALUATIONS, _FEWEST_EVALUATIONS = 4000, 300
_WORK = 300_000
"""A run works out the rates of about this many classes in all."""
_ROUGH_RTOL = 0.03
_ROUGH_EVALUATIONS = 600
"""For a run that need only show that the start goes round an equilibrium."""
_STILL = 1e-4
_CALM = 0.3
"""Newton's method is tried from the end of a stretch whose totals vary by less than this share."""
_DYING = 1e-3
_STEADY = 1e-10
_ON_THRESHOLD = 3e-3
"""A state on a narrow ramp that is further than this from every equilibrium is a sliding one."""


def isolated_equilibria(system: Dynamics, barred: Mask | None = None) -> list[SteadyState]:
    """Those with smooth rates, in order. The run is made only if none is stable or circled."""
    search = Search(system, barred)
    everyone = search.community.everyone
    if not (any(arrival.attracts(s, everyone) for s in search.ordinary) or search.clear_leader()):
        search.follow_start()
    return ranked(search.ordinary)


def _has_false_ripple(state: SteadyState) -> bool:
    if is_stable(state) or not oscillates(state) or state.finer is None:
        return False
    # There must be a finer mesh still, by which to judge the error.
    return differ_in_stability(state, state.finer) and state.finer.finer is not None


class Search:
    """The `barred` units never appear. `follows_time` is as for a `Course`. Any `known` states
    stand for all that can be found without a run."""

    def __init__(
        self,
        system: Dynamics,
        barred: Mask | None = None,
        follows_time: bool = False,
        known: Sequence[SteadyState] = (),
    ) -> None:
        self._follows_time = follows_time
        self.system = system
        self._barred = barred
        self.community = Community(system, barred)
        self._has_jumps = jumps.has_jumps(system.model)
        self._may_slide = self._has_jumps and system.step is None
        self._sliding: list[sliding.SlidingState] = []
        self._reached: SteadyState | None = None
        self._why_unreached: str | None = None
        self._has_run = False
        with np.errstate(all="ignore"):
            self.ordinary: list[SteadyState] = list(known) or self._from_coarser_mesh()
            if self.ordinary:
                return
            self.ordinary = self._without_a_run(self.community)
            self.community.add(
                self.ordinary, starts.from_spread_guesses(self.community, self.ordinary)
            )
            if self._has_jumps:
                self.community.add(self.ordinary, self._beside_jumps())

    def past_false_ripples(self) -> Search:
        """This search, or the same on the next mesh if an oscillation grows only on this one. A run
        would follow that oscillation, slowly, and miss the equilibrium that the model reaches."""
        with np.errstate(all="ignore"):
            if not any(map(_has_false_ripple, self.ordinary)):
                return self
            finer = [state.finer for state in self.ordinary if state.finer]
        if len(finer) < len(self.ordinary):
            return self
        system = finer[0].system
        known = [SteadyState(system, state.state, state.present) for state in finer]
        return Search(system, self._barred, self._follows_time, known)

    @cached_property
    def first(self) -> SteadyState | None:
        """Of `everything`, without the run if that can be helped, since it is most of the work."""
        return self.clear_leader() or next(iter(self._in_order), None)

    def clear_leader(self) -> SteadyState | None:
        """One that has everyone, and is stable or is circled by the model's start. There is none
        where a sliding state or the end of a run on a continuum may come before it."""
        # Beyond a corner nothing may change at all, which is a continuum that only a run finds.
        if not (self.ordinary and jumps.is_smooth(self.system.model)):
            return None
        with np.errstate(all="ignore"):
            leader = ranked(self.ordinary)[0]
            if not np.array_equal(leader.present, self.community.everyone):
                return None
            if any(isinstance(self._as_continuum(s), continua.OnContinuum) for s in self.ordinary):
                return None
            return leader if is_stable(leader) or self._is_circled(leader) else None

    def everything(self) -> list[SteadyState]:
        """In order, with sliding states, and with one point for each continuum."""
        first = self.first
        return [first, *(s for s in self._in_order if s is not first)] if first else []

    @cached_property
    def _in_order(self) -> list[SteadyState]:
        with np.errstate(all="ignore"):
            if self._may_slide:
                for state in self._without_a_run(Community(self._ramps.widest, self._barred)):
                    self._add_sliding(self._ramps.narrowed(state.state, state.present))
            self.follow_start()
            return ranked([*self._merged(), *self._sliding], self.reached)

    def with_sensitivities(self) -> list[SteadyState]:
        """Those that can be followed through a change in the parameters: not the points that stand
        for continua, but the ordinary equilibria that lie on them."""
        self.everything()
        return ranked([*self.ordinary, *self._sliding])

    def is_within_reach(self, state: SteadyState) -> bool:
        """Whether the model's start has founders for all that are present there."""
        return not (state.present & ~self._course.awake).any()

    def _from_coarser_mesh(self) -> list[SteadyState]:
        """None of them, unless every one that is found there holds on our own mesh too."""
        coarse = self.system.for_search()
        found: list[SteadyState] = []
        for rough in Search(coarse, self._barred).ordinary if coarse else ():
            guess = self.system.carried(rough.system, rough.state)
            state = next(self.community.solved(rough.present, guess), None)
            if not (state and self.community.is_real(state)) or any(map(state.is_same, found)):
                return []
            found.append(state)
        return found

    @staticmethod
    def _without_a_run(community: Community) -> list[SteadyState]:
        found = community.equilibria()
        community.add(found, starts.from_held_populations(community, found))
        return found

    # Jumps

    def _beside_jumps(self) -> Iterator[SteadyState]:
        """A regime's equilibrium is the model's, if it lies where that regime holds."""
        for regime in sliding.regimes(self.system):
            for state in self._without_a_run(Community(regime, self._barred)):
                yield from self.community.solved(self.community.closure(state.present), state.state)

    @cached_property
    def _ramps(self) -> sliding.Ramps:
        return sliding.Ramps(self.system)

    def _add_sliding(self, found: sliding.SlidingState | None) -> None:
        if found is None:
            return
        self.community.add(self.ordinary, self.community.solved(found.present, found.limit))
        typical = self.system.typical
        is_new = all(
            arrival.distance(old, found.limit, typical) > _ON_THRESHOLD
            for old in (*self.ordinary, *self._sliding)
        )
        is_real = found.is_pushed_back and not self.community.has_negative_stage(found.state)
        if is_new and is_real and not self._is_steady_unaided(found):
            self._sliding.append(found)

    def _is_steady_unaided(self, found: SteadyState) -> bool:
        """Without a mixture of rates, as a point of a continuum is."""
        system = self.system
        change = system.totals(np.abs(system.change(found.state[None])[0]))
        return bool((change < _STEADY * scales(system, found.state))[found.present].all())

    # The run

    @cached_property
    def _course(self) -> Course:
        return Course(self.community, self._follows_time)

    @property
    def _budget(self) -> int:
        return int(np.clip(_WORK / len(self.system.even), _FEWEST_EVALUATIONS, _MOST_EVALUATIONS))

    def _is_circled(self, state: SteadyState) -> bool:
        """Whether a short, rough run goes round it."""
        stretches = self._course.stretches(_ROUGH_RTOL, min(self._budget, _ROUGH_EVALUATIONS))
        return oscillates(state) and arrival.goes_round(stretches, state)

    def follow_start(self) -> None:
        if not self._has_run:
            with np.errstate(all="ignore"):
                self._run()
            self._has_run = True

    def _run(self) -> None:
        course = self._course
        before = None
        for stretch in course.stretches(_RUN_RTOL, self._budget):
            if end := self._end_of(before, stretch):
                self._note_end(end)
                return
            is_cycle = before is not None and arrival.repeats(before, stretch)
            before = stretch
            if is_cycle and not self._has_attractor:
                break
        if before:
            for guess in (before, before._replace(state=before.average)):
                self._solve_from(guess)
        self._why_unreached = course.why_unfaithful or arrival.unsettled(course, before)

    @property
    def reached(self) -> SteadyState | None:
        self.follow_start()
        return self._reached

    @property
    def why_unreached(self) -> str | None:
        """What the run did instead."""
        self.follow_start()
        return self._why_unreached

    def _note_end(self, end: SteadyState) -> None:
        self._why_unreached = self._course.why_unfaithful
        if not self._why_unreached:
            self._reached = end
        elif isinstance(end, continua.OnContinuum):
            self.ordinary.append(SteadyState(end.system, end.state, end.present))

    def may_yet_reach(self, state: SteadyState) -> bool:
        """For a run that has not settled. It cannot end where it would be driven off."""
        if self._course.why_unfaithful:
            return True
        awake = self._course.awake
        # With ratios, whether the absent grow depends on the proportions in which they dwindle.
        absent = self.system.names_among(awake & ~state.present)
        if absent and not rarity(self.system.model, absent).is_linear:
            awake = state.present
        is_repelled = arrival.growth_in_run(state, awake) > NEUTRAL
        return self.is_within_reach(state) and not is_repelled

    @property
    def _has_attractor(self) -> bool:
        states = (*self.ordinary, *self._sliding)
        return any(arrival.attracts(state, self._course.awake) for state in states)

    def _solve_from(self, stretch: Stretch) -> None:
        """With all that the run has, and again without those that seem to be dying out."""
        tried = []
        for share in (0, _DYING):
            state, present = continua.survivors(self._course, stretch, share)
            if present.tobytes() not in tried:
                tried.append(present.tobytes())
                self.community.add(self.ordinary, self.community.solved(present, state))

    def _end_of(self, before: Stretch | None, stretch: Stretch) -> SteadyState | None:
        """Where the run ends, if this stretch shows that."""
        is_still = before is not None and continua.is_still(stretch, _STILL)
        near = arrival.nearest([*self.ordinary, *self._sliding], stretch)
        if near is None and (is_still or continua.is_still(stretch, _CALM)):
            self._solve_from(stretch)
            if is_still and self._may_slide:
                end = continua.survivors(self._course, stretch, 0)
                self._add_sliding(self._ramps.widened(*end) or self._ramps.narrowed(*end))
            near = arrival.nearest([*self.ordinary, *self._sliding], stretch)
        if near and before and arrival.attracts(near, self._course.awake):
            earlier, now = (arrival.distance(near, s.state, s.peak) for s in (before, stretch))
            return near if now < earlier or is_still else None
        return self._at_rest(stretch, near) if is_still else None

    def _at_rest(self, stretch: Stretch, near: SteadyState | None) -> SteadyState | None:
        """For a run that has stopped where no equilibrium is known to attract it."""
        course = self._course
        state, present = continua.survivors(course, stretch, _STILL)
        if continua.is_trough(course, stretch, _STILL):
            return None
        if continua.has_steady_neighbours(course.system, state, present):
            return continua.end_of_run(course)
        if near and arrival.distance(near, state, stretch.peak) < _STILL:
            return near
        return None

    def _merged(self) -> list[SteadyState]:
        """The ordinary equilibria, with each continuum in the place of those that lie on it."""
        found = [self._as_continuum(state) for state in self.ordinary]
        kept = [self.reached] if isinstance(self.reached, continua.OnContinuum) else []
        for state in found:
            if isinstance(state, continua.OnContinuum) and not any(c.holds(state) for c in kept):
                kept.append(state)
        rest = [s for s in found if not isinstance(s, continua.OnContinuum)]
        return [*kept, *(s for s in rest if s is self.reached or not any(c.holds(s) for c in kept))]

    def _as_continuum(self, state: SteadyState) -> SteadyState:
        try:
            if state is not self._reached and (point := continua.beside(state, self.community)):
                return point
        except Undefined:
            pass
        return state
