"""The discretised generator: each stage cut into cells between which individuals jump.

With growth g, diffusion D, a cell of width h and a distance d to the next centre, the rate of
jumping there is (max(g, 0) + D / h) / d, where g is taken towards the neighbour. This is the upwind
Markov chain approximation of Kushner and Dupuis (2001).

Jumps have the right mean and never a negative rate, so the theory of non-negative matrices holds at
every resolution. The error is a series in the cell width, which extrapolation removes.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints, Mask, accumulate
from instar.continuous import meshes
from instar.continuous.renewal.networks import endless, tails
from instar.continuous.renewal.networks.life_path import trait_ranges
from instar.continuous.renewal.networks.network import (
    Cells,
    Entrance,
    Entrances,
    Lingering,
    Mesh,
    Network,
    births_of,
    collected,
    moves_of,
)
from instar.environment import laws
from instar.evaluation.evaluate import Known, Program, evaluate
from instar.evaluation.thresholds import edges_through, thresholds
from instar.expressions.distributions import arrival_parts
from instar.expressions.trees import ZERO, Expr, find
from instar.lifecycle import durations
from instar.lifecycle.fates import Life, Lives
from instar.lifecycle.many_traits import refuse_mesh
from instar.lifecycle.validity import check_rates

_SHORTEST_CHOICE = 3e-9
"""As a share of the longest, it stands for a choice of zero. A nearer edge would be merged."""
_CLOSE_TO_END = 0.0187
"""As a share of the range, about half a cell of the meshes that are extrapolated."""
_SETTLED = 1e-3
"""A tail is exponential if its loss would add under this hazard, over the far range, to its
limit."""


def cells_per_rung(lives: Lives) -> list[int]:
    """Along each trait. Arrivals that are drawn about the parent's state fill the matrix, which
    limits the mesh."""
    refuse_mesh(
        lives.values(),
        "with diffusion, or with arrivals that are drawn or differ by parent, this question",
        "Give newborns fixed traits and carry traits only through next, or use simulate.",
    )
    routes = [route for life in lives.values() for route in life.routes]
    draws = [value for route in routes for value in route.arrival if value.op == "draw"]
    is_dense = bool(find(draws, "trait"))
    if any(len(life.traits) == 2 for life in lives.values()):
        return [8, 16, 32] if is_dense else [8, 16, 32, 64, 128]
    return [32, 64, 128, 256, 512] if is_dense else [32, 64, 128, 256, 512, 1024, 2048]


def cell_network(lives: Lives, known: Known, cells_per_trait: int, far: bool = False) -> Network:
    hubs: dict[Entrance, int] = {}
    stages: dict[str, _StageMesh] = {}
    stage_of: list[int] = []
    for position, life in enumerate(lives.values()):
        arrivals = _shared_arrivals(life, lives)
        for arrival in arrivals:
            hubs[life.name, arrival] = len(stage_of)
            stage_of.append(position)
        stages[life.name] = _StageMesh(life, arrivals, known, cells_per_trait, len(stage_of), far)
        stage_of += [position] * len(stages[life.name].nodes)
    size = len(stage_of)
    by_name = {name: stage.mesh for name, stage in stages.items() if stage.life.traits}
    plain = {(name, ()): stages[name].mesh.first_node for name in stages if name not in by_name}
    entrances = Entrances(size, hubs | plain, by_name)

    jumps = []
    for (name, arrival), hub in hubs.items():
        nodes, _, shares = by_name[name].destinations(arrival, known, origins=1)
        jumps.append((nodes, np.full(len(nodes), hub), shares))
    loss = np.full(size, np.inf)
    is_exit = np.zeros(size, dtype=bool)
    all_cells = []
    for stage in stages.values():
        motion = stage.motion()
        cells = Cells(stage.life, stage.nodes, stage.known, motion.ending, stage.is_instant())
        loss[cells.nodes] = cells.values(stage.life.loss)[0] + motion.jumping + motion.ending
        is_exit[cells.nodes] = motion.is_exit
        jumps += motion.jumps
        all_cells.append(cells)
    all_jumps = collected(size, jumps)
    return Network(
        stages=tuple(lives),
        stage_of=np.array(stage_of),
        entrances=entrances,
        paths={},
        cells=all_cells,
        loss=loss,
        jumps=all_jumps,
        moves=all_jumps + entrances.rates(all_cells, moves_of),
        births=entrances.rates(all_cells, births_of),
        is_exit=is_exit,
        lingering=[cells for stage in stages.values() for cells in stage.lingering()],
        starts=[node for stage in stages.values() if far for node in stage.starts(known)],
    )


def _shared_arrivals(life: Life, lives: Lives) -> list[tuple[Expr, ...]]:
    """Those who arrive in the same distribution pass through a hub, to keep the matrix sparse."""
    routes = [route for origin in lives.values() for route in origin.routes]
    arrivals = dict.fromkeys(route.arrival for route in routes if route.target == life.name)
    return [one for one in arrivals if one and not find(one, "trait")]


class _Motion(NamedTuple):
    jumps: list[tuple[Ints, Ints, Floats]]
    """Targets, origins and rates."""
    jumping: Floats
    """By cell, the sum of those rates."""
    ending: Floats
    """By cell, the rate of reaching the end of the stage."""
    is_exit: Mask
    """The cells from which that is done by growth."""


class _StageMesh:
    """One stage's cells, and how individuals move among them. A plain stage is a single cell."""

    def __init__(
        self,
        life: Life,
        arrivals: list[tuple[Expr, ...]],
        known: Known,
        cells_per_trait: int,
        first_node: int,
        far: bool,
    ) -> None:
        self.life = life
        self._arrivals = arrivals
        self._law: Any = life.drawn_duration and durations.duration_law(life, known)
        self._choices = _choices(self._law)
        self._closed: dict[int, float] = {}
        """The axes whose last cell holds all who get further, and how much it overstates loss."""
        edges = self._edges(known, cells_per_trait, far)
        self._shape = tuple(len(own) - 1 for own in edges)
        self._ending_shares: Floats = np.zeros(0)
        """By cell of age, the share of those who pass its upper edge that end the stage there."""
        if self._choices:
            self._ending_shares = _land_on_choices(edges[0], self._choices)
        stops = 1 + np.flatnonzero(self._ending_shares[:-1])
        self.mesh = Mesh(first_node, edges, stops, closed=tuple(self._closed))
        self.nodes = first_node + np.arange(math.prod(self._shape))
        leaves = [trait.leaf for trait in life.traits]
        self.known = {**known, **dict(zip(leaves, meshes.cell_states(edges), strict=True))}
        check_rates(life, self.known)

    def _edges(self, known: Known, cells: int, far: bool) -> tuple[Floats, ...]:
        """They land on each trait's thresholds, and doubling `cells` halves every cell."""
        life = self.life
        ranges = trait_ranges(life, known)
        is_cut = np.isinf(ranges[:, 1])
        breaks: list[list[float]] = [[] for _ in life.traits]
        if self._choices:
            breaks[0] = list(self._choices.values)
            ranges[0, 1] = max(self._choices.values)
            is_cut[0] = False
        elif self._law:
            is_cut[0] = np.isinf(self._law.support()[1])
            breaks[0] = list(self._law.support())
            ranges[0, 1] = durations.oldest_age(life, known, meshes.DURATION_TAIL)
        if (is_endless := np.isinf(ranges[:, 1])).any():
            reach, has_immortals = endless.reach_of(life, ranges, known)
            ranges[is_endless, 1] = ranges[is_endless, 0] + reach
            far = far or has_immortals
        found = []
        for axis, (low, high) in enumerate(ranges):
            own = breaks[axis] + self._close_arrivals(axis, [low, high, *breaks[axis]], known)
            own += self._ends_of_arrivals(axis, known)
            own += thresholds(life.rates(), life.traits[axis].leaf, low, high, known)
            found.append(edges_through(low, max(high, low + meshes.LEAST_WIDTH), own, cells))
        for axis in np.flatnonzero(is_cut & far).tolist():
            is_timed = axis == 0 and self._law
            must_end = bool(is_timed) and tails.final_hazard(self._law) == math.inf
            found[axis], overstated = endless.continued(life, found, axis, known, cells, must_end)
            if overstated is not None:
                self._closed[axis] = overstated
        return tuple(found)

    def lingering(self) -> list[Lingering]:
        """Where the stage's survivors gather, if that is not one state with a constant loss: at
        great ages, or in the safest values of a trait that never changes."""
        life = self.life
        still = [own.leaf for own in life.traits if own.growth is ZERO and own.diffusion is ZERO]
        if not self._closed:
            is_alike = not find([life.loss], "trait") and len(still) == len(life.traits)
            return [Lingering(self.nodes, is_alike=is_alike)] if still else []
        axis, overstated = next(iter(self._closed.items()))
        index = self._index(axis)
        is_last = index == index.max()
        loss = evaluate(life.loss, self.known) + np.zeros(len(index))
        overstated_ending = 0.0
        if self._law and axis == 0:
            hazards = self._duration_hazards()
            overstated_ending = hazards[-1] - tails.final_hazard(self._law)
            loss += hazards[index]
        change = np.abs(loss[is_last] - loss[index == index.max() - 1]).max()
        edges = self.mesh.edges[axis]
        if change * np.ptp(edges) * len(edges) < _SETTLED and not still:
            return []
        return [Lingering(self.nodes[is_last], overstated, overstated_ending)]

    def starts(self, known: Known) -> Ints:
        """The cells in which founders start: all of them if that is not known before a run, or if
        arrivals have tails, whose shares round to 0 far out."""
        life = self.life
        arrivals = [founders.arrival for founders in life.founders]
        parts = [part for arrival in arrivals for part in arrival_parts(arrival)]
        if not life.traits or life.densities or Program(parts, known).needs:
            return self.nodes
        for arrival in self._arrivals if life.state else ():
            drawn = [laws.law(value, known) for value in arrival[-len(life.state) :]]
            if all(
                not isinstance(law, laws.Points) and law.support()[1] == np.inf for law in drawn
            ):
                return self.nodes
        landed = [self.mesh.destinations(arrival, known, origins=1)[0] for arrival in arrivals]
        return np.concatenate([self.nodes[:0], *landed])

    def _ends_of_arrivals(self, axis: int, known: Known) -> list[float]:
        """Of shifted and truncated densities. A jump inside a cell would spoil extrapolation."""
        drawn = [laws.law(arrival[axis], known) for arrival in self._arrivals]
        return [float(end) for law in drawn if laws.is_derived(law) for end in law.support()]

    def _close_arrivals(self, axis: int, ends: list[float], known: Known) -> list[float]:
        """The points of arrival beside any of these ends, of which the first two are the range's.
        Without an edge of its own, every mesh would round such a point to the end, and the error
        would not show."""
        drawn = [laws.law(arrival[axis], known) for arrival in self._arrivals]
        points = [point for law in drawn if isinstance(law, laws.Points) for point in law.values]
        close = _CLOSE_TO_END * (ends[1] - ends[0])
        return [point for point in points if 0 < np.abs(np.subtract(ends, point)).min() < close]

    def _index(self, axis: int) -> Ints:
        """Each cell's position along one trait."""
        return np.indices(self._shape)[axis].ravel()

    def is_instant(self) -> Mask:
        if self.life.duration is None:
            return np.zeros(len(self.nodes), dtype=bool)
        ages = self.mesh.edges[0]
        return meshes.centres(ages)[self._index(0)] < _instant(ages[-1])

    def motion(self) -> _Motion:
        jumps = []
        jumping = np.zeros(len(self.nodes))
        ending = np.zeros(len(self.nodes))
        for axis in range(len(self._shape)):
            stride = math.prod(self._shape[axis + 1 :])
            for direction in (1, -1):
                rates, is_outermost = self._crossing(axis, direction)
                ending_share = is_outermost * 1.0
                if self._choices and axis == 0 and direction > 0:
                    ending_share = self._ending_shares[self._index(0)]
                ending += rates * ending_share
                onward = rates * (1 - ending_share)
                jumping += onward
                origins = self.nodes[~is_outermost]
                jumps.append((origins + direction * stride, origins, onward[~is_outermost]))
        is_exit = ending > 0
        if self._law and not self._choices:
            ending += self._duration_hazards()[self._index(0)]
        return _Motion(jumps, jumping, ending, is_exit)

    def _duration_hazards(self) -> Floats:
        """By cell of age."""
        ages = self.mesh.edges[0]
        if 0 not in self._closed:
            return meshes.ending_rates(self.life, ages, self.known)
        found = -np.diff(tails.log_lasting(self._law, ages)) / np.diff(ages)
        found[-1] = max(found[-1], tails.final_hazard(self._law))
        return found

    def _crossing(self, axis: int, direction: int) -> tuple[Floats, Mask]:
        """The rate of crossing each cell's upper or lower edge, and whether that ends the range."""
        trait = self.life.traits[axis]
        edges = self.mesh.edges[axis]
        index = self._index(axis)
        widths = np.diff(edges)[index]
        gaps = np.diff(meshes.centres(edges), prepend=np.nan, append=np.nan)
        if direction > 0:
            to_neighbour = gaps[index + 1]
            end = edges[-1]
        else:
            to_neighbour = gaps[index]
            end = edges[0]
        is_outermost = np.isnan(to_neighbour)
        growth, diffusion = Program([trait.growth, trait.diffusion], self.known)({})
        inner = (np.maximum(direction * growth, 0) + diffusion / widths) / to_neighbour
        # Nothing leaves by diffusion, nor by growth that comes to a halt at the end.
        growth_at_end = evaluate(trait.growth, {**self.known, trait.leaf: end})
        outer = np.maximum(direction * growth_at_end, 0) / widths
        if direction > 0 and axis in self._closed:
            outer = 0
        return np.where(is_outermost, outer, inner), is_outermost


def _instant(longest: float) -> float:
    return max(_SHORTEST_CHOICE * longest, meshes.LEAST_WIDTH)


def _choices(law: Any) -> laws.Points | None:
    """The durations that can be drawn, if they are a few values."""
    if not isinstance(law, laws.Points):
        return None
    weights = np.array(law.weights)
    values = np.array(law.values, dtype=float)[weights > 0]
    values = np.maximum(values, _instant(values.max()))
    return laws.Points(values.tolist(), weights[weights > 0].tolist())


def _land_on_choices(ages: Floats, choices: laws.Points) -> Floats:
    """Move the nearest edge exactly onto each duration. For each edge but the first, this gives the
    share of those who reach it that end there."""
    nearest = np.abs(ages[:, None] - np.array(choices.values)).argmin(axis=0)
    ages[nearest] = choices.values
    ending = accumulate(nearest, np.array(choices.weights), len(ages))
    reaching = np.cumsum(ending[::-1])[::-1]
    return (ending / reaching)[1:]
