"""Branches of equilibria along one parameter, and their bifurcations.

Between neighbouring points of a branch, a bifurcation shows as a root whose growth rate changes
sign. It is located by Brent's method, and named by the root that crosses:

    a rare root                       invasion (a transcritical bifurcation at the boundary)
    a real inner root                 fold if the branch turns back, and otherwise a branch point
    a complex pair                    Hopf, or in discrete time Neimark-Sacker
    a multiplier of -1                flip (period doubling)
    a root that jumps across          border collision, at a kink in the rates

See Kuznetsov, Elements of Applied Bifurcation Theory.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from instar.arrays import Mask
from instar.errors import InstarError, Undefined
from instar.numerics.continuation.branches.artefacts import WithoutArtefacts, has_growing_artefact
from instar.numerics.continuation.branches.corners import width_of_jump
from instar.numerics.continuation.branches.exact_roots import WithExactRoots
from instar.numerics.continuation.curves import Curve
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.jacobians import perron
from instar.numerics.continuation.newton import Point
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState
from instar.numerics.tolerances import TINY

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
NEARLY_VANISHED = 1e-4
DWINDLING = 1e-2
"""These three are shares of a population's largest abundance on the branch."""

# Growth rates per time unit, and imaginary parts, that count as zero.
UNSTABLE = 1e-9
COMPLEX = 1e-6
JUMP = 1e-5
"""A root that is further from zero at the located point has jumped across, and not passed."""
SLOW = 1e-4

# Relative errors in the parameter's value at a bifurcation.
LOCATION_RTOL = 1e-7
LEAST_ERROR = 1e-8
ASIDE = 1e-8
"""A share of a step that is just past where Brent's method stops."""

Measure = Callable[[SteadyState], float]
InForce = Callable[[SteadyState], bool]


class Special(NamedTuple):
    """A bifurcation."""

    kind: str
    value: float
    state: SteadyState
    period: float | None
    invader: list[str]
    changes_stability: bool
    error: float
    on_branch: SteadyState
    """The same on the branch's own mesh, which may be coarser."""
    root: complex = 0j
    """The inner root that crosses."""
    invaders: Mask | None = None
    is_in_force: InForce | None = None
    """As for its branch."""
    is_exact: bool = False
    """Whether the root must be taken from the characteristic equation, since a mesh may lack it."""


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
                if _unstable_roots(before) != _unstable_roots(after):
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

    def specials(self, community: Community) -> Iterator[Special]:
        system = self.curve.system
        invaders = [population.core for population in community.populations(self.curve.present)]
        totals = np.abs([system.totals(point.state) for point in self.points])
        is_vanishing = (totals < NEARLY_VANISHED * totals.max(axis=0)).any(axis=1)
        for k in range(len(self.points) - 1):
            with contextlib.suppress(Undefined):
                yield from self._invasions(k, invaders)
            if system.model.stages and is_vanishing[k] and abs(self.states[k].inner_growth) < SLOW:
                continue  # the branch is ending at an invasion, where a root is zero anyway
            with contextlib.suppress(Undefined):
                yield from self._inner_bifurcations(k)

    def _invasions(self, k: int, invaders: list[Mask]) -> Iterator[Special]:
        """Between the points k and k + 1."""

        def changes_sign(units: Mask) -> bool:
            before, after = (_rare_growth(units, state) for state in self.states[k : k + 2])
            # On the edge of a continuum the rate is zero throughout, and its sign is noise.
            return (before > 0) != (after > 0) and abs(after - before) > UNSTABLE

        any_alone = False
        for units in invaders:
            if changes_sign(units):
                any_alone = True
                yield from self._invasion(k, units)
        # Some, like the two sexes, can only come in together.
        if len(invaders) > 1 and not any_alone and changes_sign(~self.curve.present):
            yield from self._invasion(k, ~self.curve.present)

    def _invasion(self, k: int, units: Mask) -> Iterator[Special]:
        growth = functools.partial(_rare_growth, units)
        if crossing := self.crossing(k, growth):
            yield Special(
                kind="invasion",
                value=crossing.value,
                state=crossing.state,
                period=None,
                invader=crossing.state.system.names_among(units),
                changes_stability=is_otherwise_stable(crossing.state),
                error=crossing.error + self._noise(k, crossing.point, growth),
                on_branch=crossing.on_branch,
                invaders=units,
                is_in_force=self.is_in_force,
            )

    def _noise(self, k: int, zero: Point, growth: Measure) -> float:
        """In the parameter's value. Rounding makes a staircase of a rate that is 0/0 without the
        invader, and then the zero is only the place of one step."""
        run = self.points[k + 1].value - self.points[k].value
        rise = growth(self.states[k + 1]) - growth(self.states[k])
        sides = [
            self.curve.solve(zero._replace(value=zero.value + s * ASIDE * run)) for s in (1, -1)
        ]
        rates = [growth(self.state(point)) for point in sides if point]
        return abs(np.ptp(rates or [0]) * run / rise)

    def _inner_bifurcations(self, k: int) -> Iterator[Special]:
        """Between the points k and k + 1. Roots are in order of growth, so those that cross have
        the ranks between the two counts of unstable ones."""
        before, after = self.states[k : k + 2]
        counts = [_unstable_roots(before), _unstable_roots(after)]
        for rank in range(min(counts), max(counts)):
            if _inner_root(before, rank).imag < 0 and _inner_root(after, rank).imag < 0:
                continue  # its conjugate stands for it
            crossing = self.crossing(k, functools.partial(_inner_growth, rank))
            if crossing is None or _is_artefact_of_mesh(crossing, rank):
                continue
            changes_stability = is_otherwise_stable(crossing.state)
            root = crossing.state.inner_roots[rank]
            if root.imag < 0:
                continue
            a, b = self.points[k : k + 2]
            turns_back = (crossing.value - a.value) * (b.value - crossing.value) <= 0
            kind, period = _classify(crossing.state.system, root, turns_back)
            error = crossing.error
            if width := self._width_of_jump(k, crossing.point, rank):
                kind, period = "border", None
                error += width
            if kind == "border" and self.has_artefacts and crossing.finer_without_it:
                continue  # a root has only come to be taken for an artefact
            yield Special(
                kind=kind,
                value=crossing.value,
                state=crossing.state,
                period=period,
                invader=[],
                changes_stability=changes_stability,
                error=error,
                on_branch=crossing.on_branch,
                root=root,
                is_in_force=self.is_in_force,
            )

    def _width_of_jump(self, k: int, zero: Point, rank: int) -> float | None:
        def growth(point: Point) -> float:
            return _inner_growth(rank, self.state(point))

        try:
            return width_of_jump(self.curve.system, self.points[k : k + 2], zero, growth)
        except InstarError:  # the model is not valid just past a bound
            return None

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
            if again is None and state.system.model.time == "discrete":
                # A kernel's mesh makes no roots of its own, so it has only moved past a or b.
                again = branch._zero(branch._beyond(a, b), branch._beyond(b, a), measure)
            if again is None:
                finer_without_it = finer_a
                error = abs(b.value - a.value)
                break
            error = abs(again.value - found.value) + TINY
            found = again
            state = branch.state(found)
        error += LEAST_ERROR * abs(found.value)
        return Crossing(found.value, state, error, finer_without_it, on_branch, point)


def _rare_growth(units: Mask, state: SteadyState) -> float:
    roots = state.rare_roots(units)
    return float(roots[perron(roots)].real)


def _inner_growth(rank: int, state: SteadyState) -> float:
    return float(state.system.growth(_inner_root(state, rank)))


def _inner_root(state: SteadyState, rank: int) -> complex:
    """The list of a large system may end at its last unstable root. Any stable one stands in."""
    return state.inner_roots[rank] if rank < len(state.inner_roots) else complex(-0.5)


def _unstable_roots(state: SteadyState) -> int:
    return int((state.system.growth(state.inner_roots) > UNSTABLE).sum())


def _is_artefact_of_mesh(crossing: Crossing, rank: int) -> bool:
    """Whether the root is an oscillation that a finer mesh does not have, to within 2%."""
    if crossing.finer_without_it is None:
        return False
    root = crossing.state.inner_roots[rank]
    nearest = np.abs(crossing.finer_without_it.inner_roots - root).min()
    return bool(nearest > 0.02 * abs(root) > COMPLEX)


def is_otherwise_stable(state: SteadyState) -> bool:
    """Whether no root is ahead of the one that is crossing zero. The margin allows for the error
    in that one, on the scale of the leading few."""
    growth = np.sort(state.system.growth(state.roots))
    scale = max(abs(growth[-4:]).min(initial=1), 0.1)
    return bool(growth[-1] < 1e-6 * scale)


def _classify(system: Dynamics, root: complex, turns_back: bool) -> tuple[str, float | None]:
    """The kind of bifurcation, and the period of any cycle that it starts."""
    is_discrete = system.model.time == "discrete"
    if abs(system.growth(root)) > JUMP:
        return "border", None
    if root.imag > COMPLEX:
        kind = "neimark-sacker" if is_discrete else "hopf"
    elif is_discrete and root.real < -1:  # the multiplier is 1 + root
        kind = "flip"
    else:
        return ("fold" if turns_back else "branch"), None
    return kind, 2 * math.pi / system.frequency(root)
