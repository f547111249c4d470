"""Finding equilibria without a guess, by assembling the community.

A population is let in at each equilibrium that lacks it, and held at a given abundance by an extra
rate of loss m, which may be negative:

    change(x) - m x = 0     for the population's classes
    change(x) = 0           for all the others

Continuation raises the abundance from tiny to huge, round any folds. Wherever m passes through zero
there is an equilibrium, stable or not.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import InputError
from instar.numerics.continuation import spurious
from instar.numerics.continuation.curves import LONGEST_STEP, Curve
from instar.numerics.continuation.dynamics import ABSENT, ROUNDING
from instar.numerics.continuation.feeding import Feeding, Population
from instar.numerics.continuation.founders import founders_among, growth_when_rare
from instar.numerics.continuation.jacobians import is_large, jacobian
from instar.numerics.continuation.newton import JACOBIANS, Point, SteadyEquations
from instar.numerics.continuation.steady_state import SteadyState

MOST_EQUILIBRIA = 64

# Newton's method is allowed more Jacobians, the worse its guess.
JACOBIANS_FOR_ROUGH_GUESS = 20
JACOBIANS_FOR_BLIND_GUESS = 30

# What a real equilibrium may be out by, in relative terms.
NEGATIVE_TOLERANCE = 1e-7
EXTINCT = 1e-30
UNRESOLVED = 1e-17
"""A unit under the first share of the typical sizes has slid to zero. So has a stage under the
second share of the largest, where Newton's method can no longer tell it from none."""

DIP_REACH = 4
"""A turn in the extra loss is looked into if it is within so many steps' change of zero."""
TOUCHING = 1e-12
"""An extra loss under this share of a large one is rounding error."""

# When to stop raising a population's abundance.
MOST_STEPS = 400
OVERSHOOT = 100
"""At this multiple of the last abundance at which an equilibrium might still have lain ahead."""
LARGEST_ABUNDANCE = 1e14
"""As a multiple of the typical sizes."""
DRIVEN_OUT = 1e-9
"""When a resident has fallen to this share of where it began."""
LEFT_BEHIND = 1e-5
"""When the share of one of the population's own units has fallen by this factor."""


class Community(Feeding):
    """The search for the equilibria among a system's units."""

    def equilibria(self) -> list[SteadyState]:
        """Those that assembly reaches. `search/routes.py` adds the other routes."""
        found: list[SteadyState] = []
        with np.errstate(all="ignore"):
            self.add(found, self._without_populations())
        return found

    def add(self, found: list[SteadyState], candidates: Iterator[SteadyState]) -> None:
        """Those that are new, and whatever comes of invading them."""
        invaded = len(found)
        self._keep(found, candidates)
        for resident in itertools.islice(found, invaded, None):  # which grows as we go
            for population in self.populations(resident.present):
                self._keep(found, self._after_invasion(resident, population))

    def _keep(self, found: list[SteadyState], candidates: Iterator[SteadyState]) -> None:
        for candidate in candidates:
            if len(found) >= MOST_EQUILIBRIA:
                return
            new = None if any(map(candidate.is_same, found)) else self._tidied(candidate)
            if new and not any(map(new.is_same, found)) and self.is_real(new):
                found.append(new)

    def _resolved(self, candidate: SteadyState) -> Mask:
        """The units that have not slid to zero."""
        system = candidate.system
        sizes = system.totals(np.abs(candidate.state))
        largest = sizes[system.is_stage].max(initial=0)
        fewest = np.maximum(EXTINCT * system.typical.min(), UNRESOLVED * largest * system.is_stage)
        return candidate.present & (sizes > fewest)

    def _belonging(self, candidate: SteadyState) -> Mask:
        """Those, and all that they feed. Some are fed only at abundances that no probe had."""
        resolved = self._resolved(candidate) & ~self.system.is_lag
        return self.closure(resolved | (self.fed_at(candidate.state[None]) & ~candidate.present))

    def _tidied(self, candidate: SteadyState) -> SteadyState | None:
        """With just the units that belong to it, and with none in a stage that has next to none."""
        system, present = self.system, self._belonging(candidate)
        if not np.array_equal(present, candidate.present):
            guess = np.where(present[system.unit_of], candidate.state, ABSENT * system.even)
            if (solved := next(self.solved(present, guess), None)) is None:
                return None
            candidate = solved
        is_empty = (system.is_stage & ~self._resolved(candidate))[system.unit_of]
        return SteadyState(
            system, np.where(is_empty, ABSENT * system.even, candidate.state), present
        )

    def has_negative_stage(self, state: Floats) -> bool:
        stages = self.system.totals(state)[self.system.is_stage]
        return bool((stages < -NEGATIVE_TOLERANCE * stages.max(initial=0)).any())

    def is_real(self, candidate: SteadyState) -> bool:
        """Whether a solution of the equations is a state that the model can be in."""
        system = candidate.system
        totals = system.totals(candidate.state)
        if self.has_negative_stage(candidate.state) or spurious.is_on_jump(candidate):
            return False
        if spurious.has_negative_resource(candidate) or spurious.breaks_conservation(
            system, totals
        ):
            return False
        if not np.array_equal(candidate.present, self._belonging(candidate)):
            return False
        for core, _ in self.populations(self.base):
            own = core & ~system.is_lag
            starts_negative = system.initial[own].sum() < 0
            if totals[own].sum() < -UNRESOLVED * np.abs(totals).max() and not starts_negative:
                return False
        try:
            system.check(candidate.state)
        except InputError:
            return False
        return True

    def solved(
        self, present: Mask, guess: Floats, jacobians: int = JACOBIANS
    ) -> Iterator[SteadyState]:
        equations = SteadyEquations(self.system, present)
        if found := equations.solve(Point(guess, 0.0), jacobians=jacobians):
            yield SteadyState(self.system, found.state, present)

    def _without_populations(self) -> Iterator[SteadyState]:
        """The equilibria to start from, with only supplies, immigrants and conserved sums."""
        system = self.system
        base = self.base
        typical = self.state(base, system.typical)
        yield from self.solved(base, typical, JACOBIANS_FOR_BLIND_GUESS)
        yield from self._initial_state_if_steady()
        for unit in np.flatnonzero(system.conserved.any(axis=0) & self.everyone):
            present = self.joined_by(base, unit)
            shared_out = self.state(present, np.abs(system.initial).sum() / present.sum())
            yield from self.solved(present, shared_out, JACOBIANS_FOR_BLIND_GUESS)

        # Supplied units can have several equilibria. Start with a loss so heavy that it leaves
        # them nearly empty, where there is only one, and then ease it.
        removed = base & ~system.is_lag
        if removed.any() and not len(system.conserved_among(base)):
            classes = base[system.unit_of]
            rates = np.ones(1)  # among very many classes, nearly all leave their own at each step
            if not is_large(system, classes):
                rates = np.abs(np.nan_to_num(np.diag(jacobian(system, typical, classes))))
            slowest = float(rates[rates > 0].min(initial=1))
            curve = Curve(system, base, removed=removed, width=0.1 * slowest)
            nearly_empty = Point(typical * 1e-3, 1e3 * rates.max() + 1e3)
            if first := curve.solve(nearly_empty, jacobians=JACOBIANS_FOR_BLIND_GUESS):
                less_loss = np.append(self.nobody, -1.0)
                yield from self.zeros(curve, self.sweep(curve, first, removed, less_loss))

    def _initial_state_if_steady(self) -> Iterator[SteadyState]:
        """A conserved sum can allow a continuum of equilibria. This is the one it starts at."""
        system = self.system
        if len(system.conserved) != 1:
            return
        [law] = system.conserved
        totals = system.initial * self.everyone
        if law @ totals:
            present = totals != 0
            state = self.state(present, totals * (law @ system.initial) / (law @ totals))
            if np.abs(system.change(state[None])).max() < ROUNDING * np.abs(state).max():
                yield SteadyState(system, state, present)

    def _after_invasion(self, resident: SteadyState, invader: Population) -> Iterator[SteadyState]:
        founders = founders_among(resident, *invader)
        if founders is None:
            return
        core, joined = invader
        curve = Curve(self.system, joined, removed=core, width=founders.growth_scale)
        points = self._raised(curve, Point(founders.state, founders.growth), core)
        yield from self.zeros(curve, points)
        if points and all(point.value > 0 for point in points):
            for enemy in self.populations(curve.present):
                yield from self._limited_by(enemy, curve, points, core)

    def _limited_by(
        self, enemy: Population, curve: Curve, points: list[Point], removed: Mask
    ) -> Iterator[SteadyState]:
        """For a population that grows at any abundance: let another in where that can first grow,
        and raise it until no extra loss is needed to hold the first."""
        growth = functools.partial(growth_when_rare, curve, enemy.core)
        signs = ((point, growth(point) > 0) for point in points)
        for (before, grew_before), (after, grows) in itertools.pairwise(signs):
            if grew_before or not grows:
                continue
            threshold = curve.zero(before, after, growth)
            if threshold is None:
                continue
            resident = SteadyState(self.system, threshold.state, curve.present)
            if founders := founders_among(resident, *enemy):
                both = Curve(self.system, enemy.joined, removed=removed, width=curve.width)
                start = Point(founders.state, threshold.value)
                yield from self.zeros(both, self._raised(both, start, enemy.core))
            return

    def _raised(self, curve: Curve, start: Point, core: Mask) -> list[Point]:
        """Points of the curve as `core` rises from its small abundance at `start`."""
        abundance = self.system.totals(start.state)[core].sum()
        upwards = np.append(core / abundance, 0)
        first = curve.solve(start, upwards, tolerance=1e-7, jacobians=JACOBIANS_FOR_ROUGH_GUESS)
        return [] if first is None else self.sweep(curve, first, core, upwards)

    def sweep(self, curve: Curve, first: Point, core: Mask, normal: Floats) -> list[Point]:
        """Follow the curve until the extra loss is well below zero and falling, since no more
        equilibria are then likely; or until some unit is dying out."""
        system = self.system
        start = np.abs(system.totals(first.state))
        start_abundance = start[core].sum()
        ceiling = LARGEST_ABUNDANCE * max(system.typical.max(), 1)
        last_hopeful = start_abundance
        points = [first]
        for point in itertools.islice(curve.follow(first, normal, LONGEST_STEP), MOST_STEPS):
            totals = system.totals(point.state)
            abundance = np.abs(totals[core]).sum()
            if _may_reach_zero(point.value, points[-1].value, first.value):
                last_hopeful = abundance
            points.append(point)
            is_driven_out = curve.present & ~self.base & (totals < DRIVEN_OUT * start)
            is_left_behind = core & (totals / abundance < LEFT_BEHIND * start / start_abundance)
            if is_driven_out.any() or (point.value < 0 and is_left_behind.any()):
                break
            if abundance > min(OVERSHOOT * last_hopeful, ceiling):
                break
        return points

    def zeros(self, curve: Curve, points: list[Point]) -> Iterator[SteadyState]:
        """The equilibria where the extra loss changes sign: located roughly, and then solved."""
        for before, after in itertools.pairwise(points):
            if (before.value > 0) == (after.value > 0):
                continue
            if zero := curve.zero(before, after, lambda point: point.value, tolerance=1e-4):
                yield from self.solved(curve.present, zero.state)
        for triple in zip(points, points[1:], points[2:], strict=False):
            if _may_dip_to_zero(*(point.value for point in triple)):
                yield from self._in_dip(curve, *triple)

    def _in_dip(
        self, curve: Curve, before: Point, middle: Point, after: Point
    ) -> Iterator[SteadyState]:
        """Two equilibria that lie within one step, or the one in which they meet at a fold."""
        side = np.sign(middle.value)
        lowest = curve.lowest(before, after, lambda point: side * point.value)
        if lowest is None:
            return
        if abs(lowest.value) < TOUCHING * curve.width:
            yield SteadyState(self.system, lowest.state, curve.present)
        elif side * lowest.value < 0:
            for end in (before, after):
                if zero := curve.zero(end, lowest, lambda point: point.value):
                    yield from self.solved(curve.present, zero.state)


def _may_reach_zero(loss: float, previous: float, first: float) -> bool:
    """Whether the extra loss is still positive, is rising, or has yet to feel the density."""
    is_rising = loss > previous + 1e-3 * abs(previous)
    has_hardly_moved = abs(loss - first) < 0.1 * abs(first)
    return loss > 0 or is_rising or has_hardly_moved


def _may_dip_to_zero(before: float, middle: float, after: float) -> bool:
    """Whether the extra loss turns back nearer to zero than it moves between the points."""
    rises = np.sign(middle) * (np.array([before, after]) - middle)
    return bool((rises > 0).all() and abs(middle) < DIP_REACH * rises.max())
