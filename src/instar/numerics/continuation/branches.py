"""Branches of equilibria along one parameter, and the points at which their character changes."""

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
from instar.numerics.continuation.curves import Curve, Point, perron
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState

Measure = Callable[[SteadyState], float]


class Special(NamedTuple):
    kind: str
    value: float
    state: SteadyState
    period: float | None
    invader: list[str]
    changes_stability: bool
    error: float


class Branch:
    def __init__(
        self, system: Dynamics, present: Mask, key: str, bounds: tuple[float, float]
    ) -> None:
        self.key, self.bounds, self.is_cut = key, bounds, False
        self.curve = Curve(
            system,
            present,
            None,
            lambda value: system.moved(system.model.with_parameters({key: value})),
            bounds[1] - bounds[0],
        )
        self.points: list[Point] = []
        self.states: list[SteadyState] = []

    def state(self, point: Point) -> SteadyState:
        return SteadyState(self.curve.system_at(point.value), point.state, self.curve.present)

    def trace(self, start: Point, count: int, community: Community) -> None:
        back, on = (list(self._one_way(start, side, count, community)) for side in (-1, 1))
        pairs = [*back[::-1], (start, self.state(start)), *on]
        self.points, self.states = [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def _one_way(
        self, start: Point, side: int, count: int, community: Community
    ) -> Iterator[tuple[Point, SteadyState]]:
        """To a bound, back to the start, or until a population all but vanishes."""
        system, point = self.curve.system, start
        cores = [
            core
            for core, _ in community.populations(community.closure(community.nobody))
            if (core & self.curve.present).any()
        ]
        sizes = np.array(cores, dtype=float).reshape(-1, len(system.names))
        most = sizes @ system.totals(start.state)
        if start.value == self.bounds[side > 0]:
            return
        points = self.curve.follow(start, np.append(community.nobody, side), 1 / count, self.bounds)
        for k, point in enumerate(itertools.islice(points, 40 * count)):
            now = sizes @ system.totals(point.state)
            if (now < 1e-5 * (most := np.maximum(most, now))).any():
                return
            yield point, self.state(point)
            if k > 10 and self.curve.distance(point, start) < 0.3 / count:
                return
        self.is_cut |= (
            point.value not in self.bounds
            and not (sizes @ system.totals(point.state) < 1e-2 * most).any()
        )

    def holds(self, value: float, other: SteadyState) -> bool:
        for a, b in itertools.pairwise(
            self.points if np.array_equal(other.present, self.curve.present) else ()
        ):
            if min(a.value, b.value) <= value <= max(a.value, b.value) and a.value != b.value:
                found = self.curve.solve(
                    Point(
                        a.state + (b.state - a.state) * (value - a.value) / (b.value - a.value),
                        value,
                    )
                )
                if found and self.state(found).is_same(other, 1e-2):
                    return True
        return False

    def specials(self, community: Community) -> Iterator[Special]:
        newcomers = [core for core, _ in community.populations(self.curve.present)]
        if len(newcomers) > 1:  # some, like the two sexes, can only come in together
            newcomers.append(~self.curve.present)
        most = np.abs([self.curve.system.totals(point.state) for point in self.points]).max(axis=0)
        for (a, b), (first, second) in zip(
            itertools.pairwise(self.points), itertools.pairwise(self.states), strict=True
        ):
            with contextlib.suppress(Undefined):
                crossed = False
                for core in newcomers:

                    def rare(state: SteadyState, core: Mask = core) -> float:
                        roots = state.rare_roots(core)
                        return float(roots[perron(roots)].real)

                    if (rare(first) > 0) != (rare(second) > 0) and not (
                        crossed
                        and core is newcomers[-1]
                        and np.array_equal(core, ~self.curve.present)
                    ):
                        crossed = True
                        yield from self._located(a, b, rare, core)
            if (
                len(self.curve.system.model.stages)
                and (np.abs(self.curve.system.totals(a.state)) < 1e-4 * most).any()
                and abs(first.inner_growth) < 1e-4
            ):
                continue  # the branch is ending at an invasion, where a root is zero anyway
            with contextlib.suppress(Undefined):
                low, high = sorted(
                    int((s.system.growth(s.inner_roots) > 1e-9).sum()) for s in (first, second)
                )
                for rank in (
                    k
                    for k in range(low, high)
                    if not first.inner_roots[k].imag < 0 > second.inner_roots[k].imag
                ):
                    yield from self._located(a, b, functools.partial(_inner_growth, rank), rank)

    def _located(
        self, a: Point, b: Point, measure: Measure, which: Mask | int
    ) -> Iterator[Special]:
        """Where `measure` is zero, on finer meshes until it stays put."""
        branch, found, error = self, self.curve.zero(a, b, lambda p: measure(self.state(p))), 0.0
        if found is None:
            return
        state = self.state(found)
        while state.system.has_mesh and (error == 0 or error > 1e-7 * abs(found.value)):
            ends = [branch.state(point).finer for point in (a, b)]
            if ends[0] is None or ends[1] is None:
                error = error or math.nan
                break
            branch = Branch(ends[0].system, self.curve.present, self.key, self.bounds)
            a, b = Point(ends[0].state, a.value), Point(ends[1].state, b.value)
            again = branch.curve.zero(a, b, lambda p, own=branch: measure(own.state(p)))  # type: ignore[misc]
            if again is None:
                if (
                    isinstance(which, int)
                    and np.abs(ends[0].inner_roots - (root := state.inner_roots[which])).min()
                    > 0.02 * abs(root)
                    > 1e-6
                ):
                    return  # an oscillation of the mesh, not of the model
                error = abs(b.value - a.value)
                break
            found, state, error = (
                again,
                branch.state(again),
                abs(again.value - found.value) + 1e-300,
            )
        error += 1e-8 * abs(found.value)
        growth = np.sort(state.system.growth(state.roots))
        leads = bool(growth[-1] < 1e-6 * max(abs(growth[-4:]).min(initial=1), 1e-1))
        if not isinstance(which, int):
            names = [*state.system.model.stages, *state.system.model.variables]
            yield Special(
                "invasion",
                found.value,
                state,
                None,
                [n for n, own in zip(names, which, strict=False) if own],
                leads,
                error,
            )
            return
        root, system = state.inner_roots[which], state.system
        if root.imag < 0:
            return
        if abs(system.growth(root)) > 1e-5:
            kind = "border"
        elif system.model.time == "discrete":
            kind = "neimark-sacker" if root.imag > 1e-6 else "flip" if root.real < -1 else ""
        else:
            kind = "hopf" if root.imag > 1e-6 else ""
        turns = (found.value - a.value) * (b.value - found.value) <= 0
        period = 2 * math.pi / system.frequency(root) if kind not in ("", "border") else None
        yield Special(
            kind or ("fold" if turns else "branch"), found.value, state, period, [], leads, error
        )


def diagram(
    system: Dynamics, key: str, bounds: tuple[float, float], count: int
) -> tuple[list[Branch], list[Special]]:
    """Equilibria are searched for at a few values, and between the invasions that turn up."""
    branches, specials = list[Branch](), list[Special]()
    low, high = bounds
    waiting, searched = [low + 0.5137 * (high - low), high, low], set[float]()
    while waiting:
        searched.add(value := waiting.pop(0))
        try:
            community = Community(system.moved(system.model.with_parameters({key: value})))
        except InstarError:
            if not branches:
                raise
            continue
        for state in community.equilibria():
            if any(branch.holds(value, state) for branch in branches):
                continue
            best, previous = state.refined(1e-4)
            start = previous if best is not state and len(previous.state) < 400 else state
            branches.append(branch := Branch(start.system, start.present, key, bounds))
            branch.trace(Point(start.state, value), count, community)
            specials += [
                new
                for new in branch.specials(community)
                if not any(_is_same(new, old, high - low) for old in specials)
            ]
        if not waiting and len(searched) < 12:
            cuts = sorted(point.value for point in specials if point.kind == "invasion")
            waiting = [
                (a + b) / 2
                for a, b in itertools.pairwise(cuts)
                if b - a > 1e-6 * (high - low) and not any(a < v < b for v in searched)
            ]
    return branches, sorted(specials, key=lambda point: point.value)


def _is_same(new: Special, old: Special, width: float) -> bool:
    same = (new.kind, new.invader, new.state.names) == (old.kind, old.invader, old.state.names)
    return same and abs(new.value - old.value) < 1e-6 * width


def _inner_growth(rank: int, state: SteadyState) -> float:
    return float(state.system.growth(state.inner_roots[rank]))
