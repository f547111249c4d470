"""All the branches along one parameter: where they are sought, and which are kept.

Equilibria are searched for at a few values of the parameter, and each new one is followed as a
branch (`branches.py`). Rates that jump are followed one regime at a time (`thresholds.py`).
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from instar.errors import InstarError, Undefined
from instar.numerics.continuation.branches import thresholds, verdicts
from instar.numerics.continuation.branches.artefacts import has_growing_artefact
from instar.numerics.continuation.branches.branch import MESH_RTOL, MOST_CLASSES_FOLLOWED, Branch
from instar.numerics.continuation.branches.specials import Special, specials_of
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.newton import Point
from instar.numerics.continuation.search import continua, sliding, starts
from instar.numerics.continuation.search.routes import isolated_equilibria
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState
from instar.numerics.tolerances import NEUTRAL

# These are shares of the parameter's range.
OFF_CENTRE = 0.5137
"""The first search is near the middle, but off any round value, which might be a bifurcation."""
BESIDE = 1.37e-3
"""How far aside a search is made from an invasion, or from the model's own value."""
SAME_VALUE = 1e-6
AT_INVASION = 1e-2
"""A branch that dwindles away this near to an invasion, or to a bound, is taken to end there."""

MOST_SEARCHES = 12


class Diagram:
    """The `branches`, with about `count` points across the `bounds`, and their `specials`.

    `continuum` is a value of the parameter at which equilibria were seen not to be isolated. If it
    `is_thorough`, the search can take every route that `equilibrium` does, even a run.
    """

    def __init__(
        self, system: Dynamics, key: str, bounds: tuple[float, float], count: int, is_thorough: bool
    ) -> None:
        self.system = system
        self.key = key
        self.bounds = bounds
        self.count = count
        self.continuum: float | None = None
        self._is_thorough = is_thorough
        self._is_variant = False
        self._width = bounds[1] - bounds[0]
        self.branches: list[Branch] = []
        self.specials: list[Special] = []

    def trace(self, own_value: float) -> None:
        """`own_value` is the parameter's in the model, where `equilibrium` would search."""
        low, high = self.bounds
        values = [low + OFF_CENTRE * self._width, high, low]
        if self._is_thorough and low < (beside := own_value + BESIDE * self._width) < high:
            values.append(beside)
        if regimes := thresholds.all_regimes(self.system):
            self._trace_by_regimes(regimes, values)
        else:
            self._search(values)
        self.specials.sort(key=lambda point: point.value)

    def _at(self, value: float) -> Dynamics:
        return self.system.moved(self.system.model.with_parameters({self.key: value}))

    def _search(self, values: list[float]) -> None:
        waiting = list(values)
        searched: list[float] = []
        while waiting and len(searched) < MOST_SEARCHES:
            value = waiting.pop(0)
            searched.append(value)
            try:
                community = Community(self._at(value))
            except InstarError:
                if not self.branches:
                    raise
                continue
            for state in self._equilibria(community, is_first=len(searched) == 1):
                self._follow(value, state, community)
            waiting = waiting or self._unsearched(searched)

    def _equilibria(self, community: Community, is_first: bool = False) -> list[SteadyState]:
        """After the first search, a run is worth its cost only if nothing shows where it ends."""
        if self._is_thorough and is_first:
            return isolated_equilibria(community.system)
        found = community.equilibria()
        community.add(found, starts.from_held_populations(community, found))
        if not self.system.has_mesh:  # on a mesh they would double the cost
            community.add(found, starts.from_spread_guesses(community, found))
        if self._is_thorough and not any(map(_attracts_or_circles, found)):
            return isolated_equilibria(community.system)
        return found

    def _unsearched(self, searched: list[float]) -> list[float]:
        """Between invasions, and on both sides of any from which no branch is known to set out."""
        low, high = self.bounds
        invasions = [point for point in self.specials if point.kind == "invasion"]
        values = [
            (a + b) / 2
            for a, b in itertools.pairwise(sorted(point.value for point in invasions))
            if b - a > SAME_VALUE * self._width and not any(a < done < b for done in searched)
        ]
        for point in invasions:
            if not any(self._sets_out_from(point, branch) for branch in self.branches):
                values += [point.value + side * BESIDE * self._width for side in (1, -1)]
        return [v for v in dict.fromkeys(values) if low < v < high and v not in searched]

    def _sets_out_from(self, invasion: Special, branch: Branch) -> bool:
        joined = {*invasion.state.names, *invasion.invader}
        return joined <= set(branch.states[0].names) and any(
            abs(branch.points[end].value - invasion.value) < AT_INVASION * self._width
            for end in (0, -1)
        )

    def _follow(self, value: float, state: SteadyState, community: Community) -> None:
        if any(branch.holds(value, state) for branch in self.branches):
            return
        with contextlib.suppress(Undefined):
            if continua.beside(state, community):
                self.continuum = value if self.continuum is None else self.continuum
                if np.abs(state.inner_roots).min(initial=1) < NEUTRAL:
                    return  # inside it, and not at an edge, there is no one way to go on
        start = _on_mesh_to_follow(state)
        branch = self._traced(value, start, community)
        # Artefacts are left out, and with them any real oscillation that the mesh cannot resolve.
        if branch.has_artefacts and (finest := _finest_to_follow(state)) is not start:
            branch = self._traced(value, finest, community)
        # A start that is very near an invasion lies past the last point of its own branch.
        is_one_value = len(branch.points) == 1 and not (branch.cut_at or branch.dwindles_at)
        if not is_one_value and not self._has(branch):
            self._add(branch, community)

    def _traced(self, value: float, start: SteadyState, community: Community) -> Branch:
        branch = Branch(start.system, start.present, self.key, self.bounds)
        branch.trace(Point(start.state, value), self.count, community)
        return branch

    def _has(self, branch: Branch) -> bool:
        # Either of just two points may be one at which the branch only meets another.
        tried = (0, 1) if len(branch.points) == 2 else (len(branch.points) // 2,)
        return any(
            all(old.holds(branch.points[k].value, branch.states[k]) for k in tried)
            for old in self.branches
        )

    def _add(self, branch: Branch, community: Community) -> None:
        self.branches.append(branch)
        specials = list(specials_of(branch, community))
        for new in specials if self._is_variant else verdicts.checked(branch, specials):
            if not any(self._is_same(new, old) for old in self.specials):
                self.specials.append(new)

    def _is_same(self, new: Special, old: Special) -> bool:
        same = (new.kind, new.invader, new.state.names) == (old.kind, old.invader, old.state.names)
        return same and abs(new.value - old.value) < SAME_VALUE * self._width

    def _variant(self, system: Dynamics, values: list[float]) -> Diagram:
        """The diagram of a smooth relative of the model, which need not be valid where it is."""
        variant = Diagram(system, self.key, self.bounds, self.count, is_thorough=False)
        variant._is_variant = True  # only the pieces that are in force are worth checking
        with contextlib.suppress(InstarError):
            variant._search(values)
        return variant

    def _trace_by_regimes(self, regimes: list[Dynamics], values: list[float]) -> None:
        model = self.system.model
        community = Community(self._at(values[0]))
        variants = [self._variant(regime, values) for regime in regimes]
        if self._is_thorough:
            self._add_what_runs_reach(variants, values)
        pieces = [
            piece
            for variant in variants
            for whole in variant.branches
            for piece in thresholds.pieces_in_force(whole, model)
        ]
        borders = []
        # Regimes overlap where a condition makes no difference, as where its factor is zero. The
        # end of such an overlap is no border, so the longest piece is the one that is kept.
        for piece, ends in sorted(pieces, key=lambda pair: -_span(pair[0])):
            if not self._has(piece):
                self._add(piece, community)
                borders += ends
        for variant in variants:
            if variant.continuum is not None and self._has_continuum_at(variant.continuum):
                self.continuum = variant.continuum
        slides: list[thresholds.Slide] = []
        if self.system.step is None:
            for ramp in self._variant(
                sliding.with_ramps(self.system, sliding.WIDE), values
            ).branches:
                slides += thresholds.slides_beside(ramp, model, self.branches)
        self.specials += thresholds.joined(borders, slides, self._width / self.count)
        self.branches += slides

    def _add_what_runs_reach(self, variants: list[Diagram], values: list[float]) -> None:
        """The model's own search may find equilibria that those of its regimes did not."""
        for value in values:
            with contextlib.suppress(InstarError):
                for state in isolated_equilibria(self._at(value)):
                    for variant in variants:
                        there = SteadyState(variant._at(value), state.state, state.present)
                        if thresholds.is_in_force(self.system.model, there):
                            variant._follow(value, there, Community(there.system))

    def _has_continuum_at(self, value: float) -> bool:
        community = Community(self._at(value))
        try:
            return any(continua.beside(state, community) for state in self._equilibria(community))
        except Undefined:
            return False

    def dead_ends(self) -> Iterator[float]:
        """The values at which a branch dwindles away, although there is no invasion there, and
        the range goes on."""
        ends = [*self.bounds, *(one.value for one in self.specials if one.kind == "invasion")]
        for branch in self.branches:
            for value in branch.dwindles_at:
                if all(abs(value - end) > AT_INVASION * self._width for end in ends):
                    yield value


def _span(branch: Branch) -> float:
    return float(np.ptp([point.value for point in branch.points]))


def _attracts_or_circles(state: SteadyState) -> bool:
    """Whether it is stable, or gives way to oscillations."""
    try:
        return state.growth < 0 or state.system.frequency(state.roots[0]) > 0
    except Undefined:
        return False


def _on_mesh_to_follow(state: SteadyState) -> SteadyState:
    """On the coarsest mesh that is accurate enough, unless that would be too slow."""
    _, accurate = state.refined(MESH_RTOL)
    if has_growing_artefact(accurate):  # then the leading root never settles
        return _finest_to_follow(state)
    return accurate if len(accurate.state) < MOST_CLASSES_FOLLOWED else state


def _finest_to_follow(state: SteadyState) -> SteadyState:
    """Two more meshes are left, to check the roots of this one and to give their errors."""
    while (finer := state.finer) and len(finer.state) < MOST_CLASSES_FOLLOWED:
        if not (finer.finer and finer.finer.finer):
            break
        state = finer
    return state
