"""The renewal equation, as a network whose nodes are the states in which individuals enter stages.

If f_ij(a) is the flow into node i from someone who entered node j a time a ago, entries b(t) obey

    b(t) = integral of f(a) b(t - a) da,    with the kernel    K(s) = integral of f(a) e^(-s a) da.

With one node K(r) = 1 is the Euler-Lotka equation; Diekmann, Heesterbeek and Metz (1990) give the
general theory. A node is of one of three kinds:

- memoryless: a plain stage or a cell of a mesh, whose rates are constant;
- a path, along which the rates follow the time since entry;
- a hub, which is passed at once and shares its entrants among cells.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints, Mask, accumulate
from instar.continuous import meshes
from instar.continuous.renewal.networks.life_path import LifePath, Quadrature
from instar.continuous.renewal.networks.tails import LARGEST
from instar.errors import listing
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import Expr
from instar.lifecycle.fates import Life, Route
from instar.model.entries import Entries

Entrance = tuple[str, tuple[Expr, ...]]
"""A stage, and the state in which individuals arrive there."""


class Kernel(NamedTuple):
    """Per entrant to each node: later entries, births, and the time spent in the node."""

    moves: Entries
    births: Entries
    time: Floats


class Gradient(NamedTuple):
    """A small change in the kernel at this discount changes a quantity by
    (by_births . change in births + by_moves . change in moves) entries."""

    discount: float
    by_births: Floats
    by_moves: Floats
    entries: Floats

    def values(self, route: Route) -> Floats:
        """Of someone who comes to each node by this route."""
        return self.by_births if route.is_birth else self.by_moves


class Mesh(NamedTuple):
    """The cells of one stage."""

    first_node: int
    edges: tuple[Floats, ...]
    """For each trait."""
    stops: Ints
    """The positions of the inner edges of age at which a share of the individuals end the stage."""
    closed: tuple[int, ...]
    """The axes whose last cell holds all who get further."""

    def destinations(
        self, arrival: Sequence[Expr], known: Known, origins: int
    ) -> tuple[Ints, Ints, Floats]:
        """Nodes, origins and shares."""
        edges = self.edges
        cells = np.arange(math.prod(len(own) - 1 for own in edges))
        if len(self.stops):
            # An arrival is split between the two nearest centres, but must stay on its own side of
            # a stop. So two cells of no width are put there, which stand for their neighbours.
            ages = edges[0]
            twice = np.repeat(self.stops, 2)
            layers = cells.reshape(len(ages) - 1, -1)
            neighbours = twice + np.tile([-1, 0], len(self.stops))
            cells = np.insert(layers, twice, layers[neighbours], axis=0).ravel()
            edges = (np.insert(ages, twice, ages[twice]), *edges[1:])
        landed, picked, shares = meshes.destinations(arrival, edges, known, origins)
        return self.first_node + cells[landed], picked, shares


class Cells(NamedTuple):
    """Memoryless nodes of one stage."""

    life: Life
    nodes: Ints
    known: Known
    """With the traits of each."""
    ending: Floats
    """The rate of reaching the end of the stage."""
    is_instant: Mask
    """Those that stand for a duration of zero."""

    def values(self, *rates: Expr) -> list[Floats]:
        return [value + np.zeros(len(self.nodes)) for value in Program(rates, self.known)({})]


class Lingering(NamedTuple):
    """Cells in which the survivors of a stage gather, without settling to one rate of loss."""

    nodes: Ints
    overstated_loss: float = 0
    overstated_ending: float = 0
    """By how much these rates exceed their limits at great ages."""
    is_alike: bool = False
    """Whether the cells are only copies of a plain stage."""


class Schedule(NamedTuple):
    """One route out of a path."""

    route: Route
    target: int
    quadrature: Quadrature
    rates: Floats
    """At each age of the quadrature."""


class Path(NamedTuple):
    way: LifePath
    schedules: list[Schedule]


class Entrances(NamedTuple):
    """Where routes lead: to the node of their entrance, or else straight into a mesh."""

    size: int
    nodes: Mapping[Entrance, int]
    meshes: Mapping[str, Mesh]

    def path(self, way: LifePath, routes: Iterable[Route]) -> Path:
        schedules = []
        for route in routes:
            quadrature = way.ended if route.at_end else way.lived
            rates = np.maximum(way.values(route.rate, quadrature.states), 0)
            target = self.nodes[route.target, route.arrival]
            schedules.append(Schedule(route, target, quadrature, rates))
        return Path(way, schedules)

    def rates(self, all_cells: Iterable[Cells], routes: Callable[[Life], list[Route]]) -> Entries:
        """Per individual in each cell, along some routes of each stage."""
        found = []
        for cells in all_cells:
            own = routes(cells.life)
            for route, rate in zip(own, cells.values(*(one.rate for one in own)), strict=True):
                flow = np.maximum(rate, 0) * (cells.ending if route.at_end else 1)
                node = self.nodes.get((route.target, route.arrival))
                if node is not None:
                    found.append((np.full(len(flow), node), cells.nodes, flow))
                    continue
                mesh = self.meshes[route.target]
                targets, picked, shares = mesh.destinations(route.arrival, cells.known, len(flow))
                found.append((targets, cells.nodes[picked], flow[picked] * shares))
        return collected(self.size, found)


def collected(size: int, pieces: Iterable[tuple[Ints, Ints, Floats]]) -> Entries:
    """One matrix, from pieces that are each rows, columns and values."""
    return Entries.collect(size, *map(np.concatenate, zip(*pieces, strict=True)))


def moves_of(life: Life) -> list[Route]:
    return [route for route in life.routes if not route.is_birth]


def births_of(life: Life) -> list[Route]:
    return [route for route in life.routes if route.is_birth]


@dataclass(frozen=True, eq=False)
class Network:
    stages: tuple[str, ...]
    stage_of: Ints
    """By node, in rising order."""
    entrances: Entrances
    paths: Mapping[int, Path]
    cells: Sequence[Cells]
    loss: Floats
    """The rate of leaving a memoryless node. It is infinite for a hub, whose rates are shares."""
    jumps: Entries
    """The moves that follow no route: from a cell to its neighbours, and from a hub to cells."""
    moves: Entries
    """All the moves out of memoryless nodes and hubs."""
    births: Entries
    is_exit: Mask
    """The cells from which growth leads out of the stage."""
    lingering: Sequence[Lingering] = ()
    starts: Sequence[int] = ()
    """Cells in which someone can be, although no move may lead there."""

    @property
    def size(self) -> int:
        return len(self.loss)

    @property
    def meshes(self) -> Mapping[str, Mesh]:
        return self.entrances.meshes

    @property
    def is_meshed(self) -> Mask:
        """The cells of the stages that have traits."""
        has_mesh = np.array([stage in self.meshes for stage in self.stages])
        return has_mesh[self.stage_of] & np.isfinite(self.loss)

    def links(self, only_births: bool = False) -> Entries:
        """Above 0 wherever one node leads to another, however few get far enough along a path."""
        along_paths = [
            (target, node, 1.0)
            for node, path in self.paths.items()
            for route, target, _, rates in path.schedules
            if rates.any() and (route.is_birth or not only_births)
        ]
        found = self.births + self._matrix(along_paths)
        return found if only_births else found + self.moves

    @cached_property
    def memoryless(self) -> Ints:
        return np.setdiff1d(np.flatnonzero(np.isfinite(self.loss)), list(self.paths))

    @cached_property
    def endless(self) -> Mask:
        """The nodes whose path never ends, for some of those who take it."""
        found = np.zeros(self.size, dtype=bool)
        for node, path in self.paths.items():
            found[node] = path.way.immortal
        return found

    @property
    def first_nodes(self) -> Ints:
        """Of each stage."""
        return self.stage_of.searchsorted(np.arange(len(self.stages)))

    def stages_of(self, nodes: Ints) -> str:
        return listing([self.stages[stage] for stage in np.unique(self.stage_of[nodes])])

    def by_stage(self, values: Floats) -> Floats:
        return accumulate(self.stage_of, values, len(self.stages))

    @cached_property
    def _reentry(self) -> Floats:
        """A memoryless node is also re-entered, at this made-up rate. That changes nothing, but
        gives it a loop, so that its own decay counts as a growth rate like any other."""
        loss = self.loss[self.memoryless]
        return np.where(loss > 0, loss, loss.max(initial=0) or 1)

    def stays(self, discount: float = 0) -> Floats:
        """The discounted length of one visit to each memoryless node, and 0 for the others."""
        found = np.zeros(self.size)
        found[self.memoryless] = 1 / (self.loss[self.memoryless] + self._reentry + discount)
        return found

    def kernel(self, discount: float, power: int = 0) -> Kernel:
        """With everything weighted by this `power` of the time since entry. So a power of 1 gives
        minus the derivative by the discount."""
        stays = self.stays(discount)
        # The length of a visit is exponential, and these are its moments.
        moments = math.factorial(power) * stays**power
        time = stays * moments
        exposure = np.where(np.isinf(self.loss), moments, time)
        memoryless = self.memoryless
        loops = Entries(self.size, memoryless, memoryless, self._reentry * time[memoryless])
        moves: list[tuple[int, int, float]] = []
        births: list[tuple[int, int, float]] = []
        for node, (way, schedules) in self.paths.items():
            time[node] = way.lived.weights(discount) @ way.lived.ages**power
            for route, target, quadrature, rates in schedules:
                flow = rates @ (quadrature.weights(discount) * quadrature.ages**power)
                (births if route.is_birth else moves).append((target, node, float(flow)))
        return Kernel(
            self.moves.columns_scaled(exposure) + self._matrix(moves) + loops,
            self.births.columns_scaled(exposure) + self._matrix(births),
            time,
        )

    def _matrix(self, entries: list[tuple[int, int, float]]) -> Entries:
        return Entries.collect(self.size, *zip(*entries, strict=True))

    def per_visit(self, rate: Callable[[Life], Expr]) -> Floats:
        """The expected integral of each stage's rate over one visit to each node."""
        found = self.stays()
        for cells in self.cells:
            found[cells.nodes] *= cells.values(rate(cells.life))[0]
        for node, (way, _) in self.paths.items():
            found[node] = way.values(rate(way.life), way.lived.states) @ way.lived.weights()
        return found

    def flows_per_visit(self, routes: Callable[[Life], list[Route]]) -> Entries:
        """The expected flows along some routes of each stage, during one visit to each node."""
        along_paths = [
            (schedule.target, node, float(schedule.rates @ schedule.quadrature.weights()))
            for node, (way, _) in self.paths.items()
            for schedule in self.entrances.path(way, routes(way.life)).schedules
        ]
        from_cells = self.entrances.rates(self.cells, routes).columns_scaled(self.stays())
        return from_cells + self._matrix(along_paths)

    def without_births(self) -> Network:
        return replace(self, births=Entries.collect(self.size))

    def emptied(self, cells: Mask) -> Network:
        """With these cells left at once, for nowhere."""
        return replace(self, loss=np.where(cells, LARGEST, self.loss))

    def until(self, age: float) -> Network:
        """With every path cut off at this time since entry."""
        paths = {
            node: self.entrances.path(way.until(age), way.life.routes)
            for node, (way, _) in self.paths.items()
        }
        return replace(self, paths=paths)
