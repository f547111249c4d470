"""A branch of equilibria along one parameter, and the places on it where some measure is zero."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from instar.arrays import Mask
from instar.errors import Undefined
from instar.numerics.continuation.branches.artefacts import WithoutArtefacts, has_growing_artefact
from instar.numerics.continuation.branches.exact_roots import WithExactRoots
from instar.numerics.continuation.curves import Curve
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.newton import Point
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState
from instar.numerics.tolerances import NO_GROWTH, SLOW_CONVERGENCE, TINY

# On which mesh to follow a branch.
MESH_RTOL = 1e-4
MOST_CLASSES_FOLLOWED = 400
SAME_BRANCH = 1e-2
"""Totals this close are on one branch. It is loose, since they may come from different meshes."""

# Where a branch ends.
STEPS_PER_POINT = 40
"""The most steps, for each point that was asked for. Folds take many."""
AT_BOUND = 1e-12
"""A share of the range. What vanishes with its supply only ever comes nearer to the bound."""
VANISHED = 1e-5
DWINDLING = 1e-2
"""These two are shares of a population's largest abundance on the branch."""

UNSTABLE = NO_GROWTH

# Relative errors in the parameter's value at a bifurcation.
LOCATION_RTOL = 1e-7
LEAST_ERROR = 1e-8

Measure = Callable[[SteadyState], float]
InForce = Callable[[SteadyState], bool]


class Crossing(NamedTuple):
    """Where a growth rate is zero."""

    value: float
    state: SteadyState
    error: float
    """Of the value. NaN if no finer mesh could be tried."""
    finer_without_it: SteadyState | None
    """A nearby equilibrium on a finer mesh, if the crossing was not found again there."""
    on_branch: SteadyState
    point: Point
    """These two are on the branch's own mesh."""


class Branch:
    """`points` and `states` run along it. It could not be followed past the values in `cut_at`,
    and a population all but vanishes at those in `dwindles_at`. If it is the branch of one regime
    of the model, `is_in_force` says whether a state lies in that regime. It `hides_roots` if
    the characteristic equation has shown one that its mesh lacks."""

    def __init__(
        self, system: Dynamics, present: Mask, key: str, bounds: tuple[float, float]
    ) -> None:
        def system_at(value: float) -> Dynamics:
            return system.moved(system.model.with_parameters({key: value}))

        self.key = key
        self.bounds = bounds
        self.curve = Curve(system, present, system_at=system_at, width=bounds[1] - bounds[0])
        self.points: list[Point] = []
        self.states: list[SteadyState] = []
        self.cut_at: list[float] = []
        self.dwindles_at: list[float] = []
        self.is_in_force: InForce | None = None
        self.has_artefacts = False
        self.hides_roots = False

    def state(self, point: Point) -> SteadyState:
        state = SteadyState(self.curve.system_at(point.value), point.state, self.curve.present)
        return WithoutArtefacts(state) if self.has_artefacts else state

    def exact_state(self, point: Point) -> WithExactRoots:
        return WithExactRoots(self.state(point))

    def mesh_error(self) -> float:
        """How far a finer mesh moves the totals, relatively, where they are largest."""
        fullest = max(self.states, key=lambda state: state.system.totals(state.state).sum())
        if not (fullest.system.has_mesh and fullest.names) or fullest.finer is None:
            return 0.0
        return fullest.gap_in_totals(fullest.finer)

    def trace(self, start: Point, count: int, community: Community) -> None:
        """Follow it both ways, with about `count` points across the parameter's range."""
        backward = list(self._one_way(start, -1, count, community))
        forward = list(self._one_way(start, 1, count, community))
        for point, state in [*reversed(backward), (start, self.state(start)), *forward]:
            self.points.append(point)
            self.states.append(state)
        if any(map(has_growing_artefact, self._landmarks())):
            self.has_artefacts = True
            self.states = [WithoutArtefacts(state) for state in self.states]

    def _landmarks(self) -> Iterator[SteadyState]:
        """The ends, and both sides of each change in the number of unstable roots."""
        yield from (self.states[0], self.states[-1])
        for before, after in itertools.pairwise(self.states):
            with contextlib.suppress(Undefined):
                if unstable_roots(before) != unstable_roots(after):
                    yield from (before, after)

    def _one_way(
        self, start: Point, side: int, count: int, community: Community
    ) -> Iterator[tuple[Point, SteadyState]]:
        """To a bound, back to the start, or until a population all but vanishes."""
        low, high = self.bounds
        if start.value == (high if side > 0 else low):
            return
        system = self.curve.system
        cores = [population.core for population in community.populations(community.base)]
        present = [core for core in cores if (core & self.curve.present).any()]
        members = np.array(present, dtype=float).reshape(-1, len(system.names))
        abundances = largest = members @ system.totals(start.state)

        last = start
        points = self.curve.follow(start, np.append(community.nobody, side), 1 / count, self.bounds)
        for steps, point in enumerate(itertools.islice(points, STEPS_PER_POINT * count)):
            abundances = members @ system.totals(point.state)
            largest = np.maximum(largest, abundances)
            if (abundances < VANISHED * largest).any():
                break
            state = self.state(point)
            if (Community(state.system).fed_at(point.state[None]) & ~state.present).any():
                return  # what was absent has a supply here
            last = point
            yield point, state
            # A closed loop has come back to well within a step of its start.
            if steps > 10 and self.curve.distance(point, start) < 0.3 / count:
                return
        if min(last.value - low, high - last.value) > AT_BOUND * (high - low):
            dwindles = (abundances < DWINDLING * largest).any()
            (self.dwindles_at if dwindles else self.cut_at).append(last.value)

    def states_at(self, value: float) -> Iterator[SteadyState]:
        """Each equilibrium at this value of the parameter. A folded branch has several."""
        for a, b in itertools.pairwise(self.points):
            if a.value != b.value and min(a.value, b.value) <= value <= max(a.value, b.value):
                guess = a.state + (b.state - a.state) * (value - a.value) / (b.value - a.value)
                if found := self.curve.solve(Point(guess, value)):
                    yield self.exact_state(found) if self.hides_roots else self.state(found)

    def holds(self, value: float, other: SteadyState) -> bool:
        """Whether an equilibrium at this value of the parameter lies on the branch."""
        if not np.array_equal(other.present, self.curve.present):
            return False
        return any(state.is_same(other, SAME_BRANCH) for state in self.states_at(value))

    def _beyond(self, end: Point, other: Point) -> Point:
        """One more step past the `end`, if the branch goes on."""
        value = float(np.clip(2 * end.value - other.value, *self.bounds))
        return self.curve.solve(Point(end.state, value)) or end

    def _zero(self, a: Point, b: Point, measure: Measure) -> Point | None:
        return self.curve.zero(a, b, lambda point: measure(self.state(point)))

    def crossing(self, k: int, measure: Measure) -> Crossing | None:
        """Where `measure` is zero between the points k and k + 1, on finer meshes until it stays
        put."""
        a, b = self.points[k : k + 2]
        found = self._zero(a, b, measure)
        if found is None:
            return None
        ends = self.states[k : k + 2]
        point = found
        state = on_branch = self.state(found)
        error = 0.0  # until two meshes have been compared
        finer_without_it = None
        while state.system.has_mesh and (error == 0 or error > LOCATION_RTOL * abs(found.value)):
            finer_a = ends[0].finer
            finer_b = ends[1].finer
            # Artefacts are told by a still finer mesh.
            if finer_a is None or finer_b is None or (self.has_artefacts and not finer_a.finer):
                error = error or math.nan
                break
            branch = Branch(finer_a.system, self.curve.present, self.key, self.bounds)
            a = Point(finer_a.state, a.value)
            b = Point(finer_b.state, b.value)
            ends = [finer_a, finer_b]
            branch.has_artefacts = self.has_artefacts
            again = branch._zero(a, b, measure)
            if again is None and state.system.step:
                # A kernel's mesh makes no roots of its own, so it has only moved past a or b.
                again = branch._zero(branch._beyond(a, b), branch._beyond(b, a), measure)
            if again is None:
                finer_without_it = finer_a
                error = abs(b.value - a.value)
                break
            error = abs(again.value - found.value) + TINY
            found = again
            state = branch.state(found)
        if error > LOCATION_RTOL * abs(found.value):
            error *= SLOW_CONVERGENCE
        error += LEAST_ERROR * abs(found.value)
        return Crossing(found.value, state, error, finer_without_it, on_branch, point)


def unstable_roots(state: SteadyState) -> int:
    return int((state.system.growth(state.inner_roots) > UNSTABLE).sum())
