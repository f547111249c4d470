"""Finding equilibria without a guess, by assembling the community.

A population is let in at each equilibrium that lacks it, and held at a given abundance by an extra
rate of loss. That abundance is raised from tiny to huge, round any folds. Wherever the extra loss
passes through zero there is an equilibrium, stable or not.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import InputError, Undefined
from instar.numerics.continuation.curves import (
    ABSENT,
    Curve,
    Point,
    jacobian,
    laws_among,
    perron,
    scales,
)
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.steady_state import SteadyState

MOST_EQUILIBRIA = 64
_MOST_STEPS = 400


class Community:
    """Which units bring which others with them. The `barred` ones never appear."""

    def __init__(self, system: Dynamics, barred: Mask | None = None) -> None:
        self.system, self.nobody = system, np.zeros(len(system.names), dtype=bool)
        self._allowed = ~self.nobody if barred is None else ~barred
        self._named = np.arange(len(system.names)) < len(system.model.stages) + len(
            system.model.variables
        )
        self._following: dict[bytes, Mask] = {}

    def state(self, present: Mask, totals: Floats) -> Floats:
        return np.where(present, totals, ABSENT)[..., self.system.unit_of] * self.system.even

    def closure(self, present: Mask) -> Mask:
        """These units, and all that they give rise to."""
        while True:
            if present.tobytes() not in self._following:
                levels = np.array([1e-4, 1e-2, 0.7, 1e2, 1e5])[:, None] * self.system.typical
                inflow = self.system.totals(
                    np.abs(
                        np.nan_to_num(
                            self.system.change(self.state(present, levels)), posinf=0, neginf=0
                        )
                    )
                )
                self._following[present.tobytes()] = present | (
                    (inflow > 1e-30).any(axis=0) & self._allowed
                )
            if np.array_equal(following := self._following[present.tobytes()], present):
                return present
            present = following

    def populations(self, present: Mask) -> list[tuple[Mask, Mask]]:
        """For each that could be let in: the units that renew each other, and all then present."""
        found: dict[bytes, tuple[Mask, Mask]] = {}
        for unit in np.flatnonzero(~present & self._allowed):
            joined = self.closure(present | (np.arange(len(present)) == unit))
            found.setdefault(joined.tobytes(), (self.nobody.copy(), joined))[0][unit] = True
        return [(core, joined) for core, joined in found.values() if (core & self._named).any()]

    def equilibria(self) -> list[SteadyState]:
        """The fullest first, and among those the stable."""
        found: list[SteadyState] = []
        with np.errstate(all="ignore"):
            self._keep(found, self._foundations())
            for known in found:
                for core, joined in self.populations(known.present):
                    self._keep(found, self._entering(known, core, joined))
            self._keep(found, self._from_guesses(found))
        return sorted(found, key=_rank)

    def _keep(self, found: list[SteadyState], candidates: Iterator[SteadyState]) -> None:
        for new in candidates:
            if len(found) >= MOST_EQUILIBRIA:
                return
            if self.is_real(new) and not any(new.is_same(old) for old in found):
                found.append(new)

    def is_real(self, candidate: SteadyState) -> bool:
        system, present = candidate.system, candidate.present
        totals, base = system.totals(candidate.state), self.closure(self.nobody)
        stages = np.arange(len(totals)) < len(system.model.stages)
        if (totals[stages] < -1e-7 * totals[stages].max(initial=0)).any():
            return False
        for unit in np.flatnonzero(
            (totals < 0) & ~stages & self._named & (system.initial >= 0) & (present & stages).any()
        ):
            if (
                system.totals(
                    system.change(np.where(system.unit_of == unit, ABSENT, candidate.state)[None])
                )[0, unit]
                >= 0
            ):
                return False  # a resource, which cannot get below zero
        for core, _ in self.populations(base):
            if (core & present).any() and not (totals * self._named)[
                core & present
            ].sum() > 1e-30 * system.typical.min():
                return False
        laws = system.conserved
        if (
            np.abs(laws @ (totals - system.initial))
            > 1e-6 * np.abs(laws) @ (np.abs(totals) + np.abs(system.initial) + 1e-80)
        ).any():
            return False
        try:
            system.check(candidate.state)
        except InputError:
            return False
        return True

    def _solved(self, present: Mask, guess: Floats, tries: int = 12) -> Iterator[SteadyState]:
        if found := Curve(self.system, present).solve(Point(guess, 0.0), tries=tries):
            yield SteadyState(self.system, found.state, present)

    def _foundations(self) -> Iterator[SteadyState]:
        """With only what is there whatever else is: supplies, immigrants and conserved sums."""
        system, base = self.system, self.closure(self.nobody)
        start = self.state(base, system.typical)
        yield from self._solved(base, start, 30)
        if len(laws := system.conserved) == 1 and laws[0] @ (
            totals := system.initial * self._allowed
        ):
            state = self.state(
                totals != 0, totals * (laws[0] @ system.initial) / (laws[0] @ totals)
            )
            if np.abs(system.change(state[None])).max() < 1e-13 * np.abs(state).max():
                yield SteadyState(
                    system, state, totals != 0
                )  # of a continuum, the one it starts at
        for unit in np.flatnonzero(system.conserved.any(axis=0) & self._allowed):
            present = self.closure(base | (np.arange(len(base)) == unit))
            yield from self._solved(
                present, self.state(present, np.abs(system.initial).sum() / present.sum()), 30
            )
        if (removed := base & self._named).any() and not len(laws_among(system, base)):
            rates = np.abs(np.nan_to_num(np.diag(jacobian(system, start, base[system.unit_of]))))
            curve = Curve(system, base, removed, width=float(rates[rates > 0].min(initial=1)) * 0.1)
            if first := curve.solve(Point(start * 1e-3, 1e3 * rates.max() + 1e3), tries=30):
                yield from self._zeros(
                    curve, self._sweep(curve, first, removed, np.append(self.nobody, -1.0))
                )

    def _entering(self, resident: SteadyState, core: Mask, joined: Mask) -> Iterator[SteadyState]:
        if not (start := self._few(resident, core, joined)):
            return
        curve, outward = (
            Curve(self.system, joined, core, width=start[1]),
            np.append(core / self.system.totals(start[0].state)[core].sum(), 0),
        )
        if first := curve.solve(start[0], outward, 1e-7, 20):
            points = self._sweep(curve, first, core, outward)
            yield from self._zeros(curve, points)
            if all(point.value > 0 for point in points):
                yield from self._checked_by_enemies(curve, points, core)

    def _checked_by_enemies(
        self, curve: Curve, points: list[Point], removed: Mask
    ) -> Iterator[SteadyState]:
        """A population that nothing else limits: let another in where it can first grow."""
        system = self.system
        for core, joined in self.populations(curve.present):

            def growth(point: Point, core: Mask = core) -> float:
                roots = np.linalg.eigvals(
                    np.nan_to_num(
                        SteadyState(system, point.state, curve.present).rare_jacobian(core)
                    )
                )
                return float(roots[perron(roots)].real)

            for before, after in itertools.pairwise((point, growth(point) > 0) for point in points):
                if after[1] > before[1] and (zero := curve.zero(before[0], after[0], growth)):
                    if start := self._few(
                        SteadyState(system, zero.state, curve.present), core, joined
                    ):
                        both = Curve(system, joined, removed, width=curve.width)
                        outward = np.append(core / system.totals(start[0].state)[core].sum(), 0)
                        if first := both.solve(
                            Point(start[0].state, zero.value), outward, 1e-7, 20
                        ):
                            yield from self._zeros(both, self._sweep(both, first, core, outward))
                    break

    def _few(self, resident: SteadyState, core: Mask, joined: Mask) -> tuple[Point, float] | None:
        """A few newcomers in their stable structure, their growth rate, and a scale for it."""
        system, classes = self.system, core[self.system.unit_of]
        few = 1e-7 * min(
            system.typical.min(), scales(system, resident.state)[resident.present].min(initial=1)
        )
        newcomers = (joined & ~resident.present)[system.unit_of] * system.even
        for _ in range(4):  # until they are too few to feel each other
            own, fewer = system.change(resident.state + np.outer([few, few / 10], newcomers))[
                :, classes
            ].sum(axis=1) / [few, few / 10]
            if abs(own - fewer) <= 1e-2 * abs(own):
                break
            few /= 1e3
        state = resident.state + newcomers * few
        for _ in range(2):  # their rates may depend on their own structure
            if not np.isfinite(block := jacobian(system, state, classes)).all():
                return None
            roots, shapes = np.linalg.eig(block)
            shape = (shapes[:, (leading := perron(roots))] / shapes[:, leading].sum()).real
            state[classes] = few * (np.abs(shape) if system.model.time == "discrete" else shape)
        width = 0.05 * min(abs(roots[leading]), 1) + 1e-3 * np.median(np.abs(roots)) + 1e-12
        return Point(state, roots[leading].real), width

    def _zeros(self, curve: Curve, points: list[Point]) -> Iterator[SteadyState]:
        for last, point in itertools.pairwise(points):
            if (point.value > 0) != (last.value > 0) and (
                zero := curve.zero(last, point, lambda p: p.value, 1e-4)
            ):
                yield from self._solved(curve.present, zero.state)

    def _sweep(self, curve: Curve, first: Point, core: Mask, normal: Floats) -> list[Point]:
        """Until the core is a hundred times past where it last showed any sign of recovering."""
        system, points = self.system, [first]
        start = np.abs(system.totals(first.state))
        anchor = start[core].sum()
        for point in itertools.islice(curve.follow(first, normal, 30), _MOST_STEPS):
            last, totals = points[-1], system.totals(point.state)
            points.append(point)
            abundance = np.abs(totals[core]).sum()
            unmoved = abs(point.value - first.value) < 0.1 * abs(first.value)
            if point.value > min(0, last.value + 1e-3 * abs(last.value)) or unmoved:
                anchor = abundance
            fading = (totals < 1e-9 * start) & curve.present & ~self.closure(self.nobody)
            fading |= (
                core & (point.value < 0) & (totals / abundance < 1e-5 * start / start[core].sum())
            )
            if abundance > min(100 * anchor, 1e14 * max(system.typical.max(), 1)) or fading.any():
                break
        return points

    def _from_guesses(self, found: list[SteadyState]) -> Iterator[SteadyState]:
        """For populations that have no equilibrium without each other."""
        everyone = self.closure(self._allowed)
        populations = self.populations(self.closure(self.nobody))
        missing = [
            core
            for core, _ in populations
            if not any((known.present & core).any() for known in found)
        ]
        if len(missing) < 2:
            return
        stream = np.random.default_rng(0)
        for spread in np.linspace(0, 6, 24 if len(self.system.even) < 100 else 4):
            factors = np.ones(len(everyone))
            for core, _ in populations:
                factors[core] = np.exp(spread * stream.normal() + spread / 2)
            yield from self._solved(
                everyone, self.state(everyone, self.system.typical * factors), 20
            )


def _rank(state: SteadyState) -> tuple[int, bool, float]:
    try:
        unstable = state.growth >= 0
    except Undefined:
        unstable = True
    return (
        -len(state.names),
        unstable,
        -float(state.system.totals(state.state)[: len(state.system.model.stages) or None].sum()),
    )
