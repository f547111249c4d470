"""A decline: its rate is that of the slowest part, which may be a loop or a tail.

A loop has a root of the Euler-Lotka equation. A tail is those who linger in one stage to ever
greater ages, and its rate is in `tails`. If a tail is the slowest, K(r) has no eigenvector. The
lingerers then feed other nodes at their final rates q, so that for each of them

    entries = (I - K(r))^-1 q.

Cells have rates of decay of their own, which are not the model's if the cells are only passed
through, or are never reached. Those are left out.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints, Mask, accumulate
from instar.continuous.renewal import growth_rate
from instar.continuous.renewal.networks.network import Lingering, Network, Path
from instar.errors import Undefined
from instar.model.entries import Entries
from instar.numerics.linear.graph import Graph
from instar.numerics.linear.resolvent import Resolvent
from instar.numerics.linear.spectrum import NO_LOOP, SEPARATE
from instar.numerics.tolerances import TIE

_FADING = 0.9
"""A rate that falls below this share of itself over the last two doublings of age tends to 0."""
_SAME_ON_MESH = 1e-8
"""On a mesh, a loop whose rate is within this share of a tail's is led by that tail."""


class Tail(NamedTuple):
    rate: float
    """Of growth, so 0 or less."""
    nodes: Ints


class Decline:
    """Of a network that does not grow. `guess` is near r."""

    def __init__(self, network: Network, guess: float | None = None) -> None:
        self.network = network
        self._guess = guess
        self.graph = Graph(network.links())
        labels = self.graph.components
        births = network.links(only_births=True)
        within = births.columns[labels[births.rows] == labels[births.columns]]
        self.renewing: Mask = np.isin(labels, labels[within])
        """The nodes of the loops that have births."""

    @cached_property
    def reached(self) -> Mask:
        """The nodes in which someone can be. A stage that nobody enters may be started anywhere."""
        network = self.network
        starts = ~network.is_meshed | self.renewing
        starts[list(network.starts)] = True
        is_entered = network.by_stage(self.graph.reached_from(starts) * 1.0) > 0
        return self.graph.reached_from(starts | ~is_entered[network.stage_of])

    @cached_property
    def lasting(self) -> Mask:
        """The nodes whose decay is the model's. A component is only passed through if growth leads
        out of every one of its cells, as it does from a single age."""
        labels = self.graph.components
        jumps = self.network.jumps
        leads_out = self.network.is_exit.copy()
        leads_out[jumps.columns[labels[jumps.rows] != labels[jumps.columns]]] = True
        return self.reached & np.isin(labels, labels[~leads_out])

    @cached_property
    def _tails(self) -> list[Tail]:
        paths = self.network.paths.items()
        found = [Tail(-path.way.final_rate, np.array([node])) for node, path in paths]
        found += [self._tail_of_cells(cells) for cells in self.network.lingering]
        return [tail for tail in found if tail.rate > -math.inf]

    def _tail_of_cells(self, cells: Lingering) -> Tail:
        nodes = cells.nodes[self.lasting[cells.nodes]]
        rate = growth_rate.of_cells(self.network.without_births(), nodes, None)
        return Tail(min(rate + cells.overstated_loss + cells.overstated_ending, 0), nodes)

    def _rate_among(self, nodes: Mask, tails: list[Tail]) -> float:
        """The slowest rate among whole components and some of their tails."""
        slowest_tail = max((tail.rate for tail in tails), default=-math.inf)
        if not self.network.meshes:
            return growth_rate.by_bracketing(self.network, np.flatnonzero(nodes), slowest_tail)
        cells = np.flatnonzero(nodes & self.lasting)
        return max(growth_rate.of_cells(self.network, cells, self._guess), slowest_tail)

    @cached_property
    def r(self) -> float:
        rate = self._rate_among(np.ones(self.network.size, dtype=bool), self._tails)
        if rate == -math.inf:
            raise Undefined(NO_LOOP.replace("within a fixed time", "faster than at any rate"))
        return rate + 0.0  # never -0.0

    def breeding_rate(self) -> float:
        """That of the loops with births, or minus infinity if there are none."""
        if not self.renewing.any():
            return -math.inf
        tails = [tail for tail in self._tails if self._keeps_breeding(tail)]
        if len(tails) == len(self._tails) and self.renewing[self.lasting].all():
            return self.r
        return self._rate_among(self.renewing, tails)

    def _keeps_breeding(self, tail: Tail) -> bool:
        """Whether even its oldest members add to a loop with births."""
        path = self.network.paths.get(int(tail.nodes[0]))
        if path is None or not self.renewing[tail.nodes[0]]:
            return bool(self.renewing[tail.nodes].any())
        return any(self.renewing[own.target] and own.rates[-1:].any() for own in path.schedules)

    @cached_property
    def lingering(self) -> Ints:
        """The nodes of the tails that set r. There are none if a loop or a plain stage does."""
        margin = (_SAME_ON_MESH if self.network.meshes else TIE) * abs(self.r)
        slowest = [tail.nodes for tail in self._tails if tail.rate >= self.r - margin]
        return np.concatenate([np.zeros(0, dtype=np.intp), *slowest])

    def numbers(self) -> Floats:
        """By node, in the long run, for each individual in the tail that sets r."""
        network = self.network
        outflow = self._outflow()
        fed = np.flatnonzero(self.graph.reached_from(outflow > 0))
        found = np.zeros(network.size)
        if len(fed):
            kernel = network.kernel(self.r)
            resolvent = Resolvent((kernel.moves + kernel.births).block(fed), 1)
            if not np.all(resolvent.pivots > TIE):
                raise Undefined(SEPARATE)
            found[fed] = kernel.time[fed] * resolvent.solve(outflow[fed])
        found[self.lingering[0]] += 1
        return found

    def _outflow(self) -> Floats:
        """Into each node, from one who lingers. It must not matter where in the tail that is."""
        network = self.network
        plain = network.memoryless[~network.is_meshed[network.memoryless]]
        is_tied = np.any(network.loss[plain] + self.r <= TIE * abs(self.r))
        if is_tied or np.ptp(network.stage_of[self.lingering]) > 0:
            raise Undefined(SEPARATE)
        flows = [self._final_flows(node) for node in self.lingering.tolist()]
        if any(not np.allclose(flow, flows[0], rtol=TIE, atol=0) for flow in flows):
            raise Undefined("it is set by the few who linger longest, which no mesh resolves")
        return flows[0]

    def _final_flows(self, node: int) -> Floats:
        network = self.network
        if node in network.paths:
            return _final_flows(network.paths[node], network.size)
        flows = self._final_rates @ accumulate(np.array([node]), np.ones(1), network.size)
        flows[self.lingering] = 0
        return flows

    @cached_property
    def _cells(self) -> Lingering | None:
        """Those of the tail that sets r, if it is on a mesh."""
        return next((own for own in self.network.lingering if self.lingering[0] in own.nodes), None)

    @cached_property
    def _final_rates(self) -> Entries:
        """Along the routes out of those cells."""
        assert self._cells is not None
        cells = next(own for own in self.network.cells if self.lingering[0] in own.nodes)
        cells = cells._replace(ending=np.maximum(cells.ending - self._cells.overstated_ending, 0))
        return self.network.entrances.rates([cells], lambda life: list(life.routes))

    def entry_values(self) -> Floats:
        """By node: how many an entrant puts in the tail in the long run, over e^(r t)."""
        network = self.network
        is_tail = np.isin(np.arange(network.size), self.lingering)
        feeding = np.flatnonzero(self.graph.leading_to(is_tail))
        kernel = network.kernel(self.r)
        matrix = kernel.moves + kernel.births
        if self._cells and self._cells.is_alike:
            level: float | None = 1.0
            matrix = matrix.columns_scaled(~is_tail * 1.0)
        elif self._cells or len(self.lingering) > 1:
            level = None
        else:
            level = network.paths[int(self.lingering[0])].way.final_level
        if level is None:
            stages = network.stages_of(self.lingering)
            raise Undefined(
                f"those who linger in {stages} do not settle to one exponential decline"
            )
        found = np.zeros(network.size)
        found[feeding] = Resolvent(matrix.block(feeding), 1).solve_left(level * is_tail[feeding])
        return found


def _final_flows(path: Path, size: int) -> Floats:
    """The rates into each node from someone who has been on a path for very long."""
    way = path.way
    states, _ = way.course.at(way.course.last_age * np.array([0.25, 1]))
    found = np.zeros(size)
    for route, target, _, _ in path.schedules:
        earlier, last = way.values(route.rate, states)
        if last >= _FADING * earlier:
            found[target] += last * (way.duration.final_hazard if route.at_end else 1)
    return found
