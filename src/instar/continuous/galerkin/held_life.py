"""The change in a state of the elements as a sparse matrix, with all readings held still.

An element exchanges individuals only with its neighbours, and most routes land in one element.
A route that leaves many nodes, or lands on many, is kept apart, as one flow and the shares in which
it lands.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from instar.arrays import Floats
from instar.continuous.galerkin.rates import READINGS, Equations, Rates
from instar.continuous.galerkin.stage_elements import StageElements
from instar.expressions.trees import Expr, find
from instar.lifecycle.fates import Route
from instar.model.entries import Entries

_NEIGHBOURHOOD = 3
"""An element, and one on each side."""
_FEW_NODES = 60
"""Among up to so many, a full matrix is quicker than a sparse one."""
_NO_SHARE = 1e-14
"""Smaller shares of a landing are rounding error."""


class HeldLife:
    """The `rates` are those of one state."""

    def __init__(self, equations: Equations, rates: Rates) -> None:
        self._equations = equations
        self._rates = rates
        self._size = max(span.stop for span in equations.spans.values())
        self._blocks: list[tuple[Any, Any, Any]] = []
        self._endings: dict[str, Any] = {}
        self._apart: list[tuple[Route, str, Floats, Floats]] = []
        for name in equations.lives:
            self._add_stage(name)
        for lag, length in equations.lags.items():
            ageing, _ = equations.memory.transport(np.eye(equations.memory.order), 1)
            self._add(lag, lag, ageing.T / length)

    def entries(self) -> Entries:
        """Without the routes that are kept apart."""
        return Entries.collect(self._size, *map(np.concatenate, zip(*self._blocks, strict=True)))

    def routes_apart(self) -> tuple[Floats, Floats]:
        """With a row for each: where it lands, and its flow from each class."""
        spans = self._equations.spans
        landings, flows = np.zeros((2, len(self._apart), self._size))
        for row, (route, origin, shares, flow) in enumerate(self._apart):
            landings[row, spans[route.target]] = shares
            flows[row, spans[origin]] = flow
        return landings, flows

    def sums(self) -> list[tuple[slice, Floats]]:
        """By unit, the weights of all that is read of it, and of its routes that are kept apart."""
        equations = self._equations
        by_unit: dict[Any, list[Any]] = {}
        for _, origin, _, flow in self._apart:
            by_unit.setdefault(origin, []).append(flow)
        for rule in _other_rules(equations):
            self._rates.of(rule)
        for node in self._rates.readings():
            if node.op == "lag":
                by_unit[node] = [equations.memory.at_top(np.eye(equations.memory.order))]
            elif node.op not in ("entries", "deaths"):  # which are made of other readings
                weights = np.ones(len(equations.shapes[node.value]))
                if node.op in ("total", "ending"):
                    weights = weights * np.ravel(self._rates.of(node.args[0]))
                if node.op == "ending":
                    weights = weights @ self._endings[node.value]
                by_unit.setdefault(node.value, []).append(weights)
        return [(equations.spans[unit], np.array(rows)) for unit, rows in by_unit.items()]

    def _add(self, target: Any, origin: Any, matrix: Any) -> None:
        spans = self._equations.spans
        if isinstance(matrix, np.ndarray):
            rows, columns = np.nonzero(matrix)
            values = matrix[rows, columns]
        else:
            own = matrix.tocoo()
            rows, columns, values = own.row, own.col, own.data
        self._blocks.append((rows + spans[target].start, columns + spans[origin].start, values))

    def _add_stage(self, name: str) -> None:
        stage, rates = self._equations.stages[name], self._rates
        life = self._equations.lives[name]
        ones = np.ones(len(stage.volumes))
        ending = _diagonal(stage.hazard * ones)
        change = -ending - _diagonal(np.ravel(rates.loss(name)) * ones)
        for k, trait in enumerate(life.traits):
            moves, leaves = _along(stage, k, rates.of(trait.growth), rates.of(trait.diffusion))
            change = change + moves
            ending = ending + leaves
        self._add(name, name, change)
        self._endings[name] = ending
        for route in life.routes:
            flows = _diagonal(np.ravel(rates.of(route.rate)) * ones)
            self._add_route(route, name, flows @ ending if route.at_end else flows)

    def _add_route(self, route: Route, origin: str, flows: Any) -> None:
        shares = self._rates.landing(route)
        shares = np.where(np.abs(shares) < _NO_SHARE, 0, shares)
        if len(shares) > 1:
            self._add(route.target, origin, sparse.csr_array(shares.T) @ flows)
            return
        flow = flows.sum(axis=0)
        [targets], [origins] = shares[0].nonzero(), flow.nonzero()
        if max(len(targets), len(origins)) > _FEW_NODES:
            self._apart.append((route, origin, shares[0], flow))
            return
        spans = self._equations.spans
        rows = np.repeat(targets + spans[route.target].start, len(origins))
        columns = np.tile(origins + spans[origin].start, len(targets))
        self._blocks.append((rows, columns, np.outer(shares[0, targets], flow[origins]).ravel()))


def _other_rules(equations: Equations) -> Iterator[Expr]:
    """The expressions in the change that the matrix does not need."""
    yield from equations.cycle.variables.values()
    yield from (lag.args[0] for lag in equations.lags)
    for life in equations.lives.values():
        for route in life.immigration:
            yield route.rate
            yield from find(route.arrival, *READINGS)


def _diagonal(values: Floats) -> Any:
    if len(values) <= _FEW_NODES:
        return np.diag(values)
    places = np.arange(len(values))
    return sparse.csr_array((values, (places, places)))


def _along(stage: StageElements, trait: int, growth: Any, diffusion: Any) -> list[Any]:
    """The matrices of change along one trait, and of those who leave its range.

    Nodes that are three elements apart act on no node in common, so one trial state serves for
    them all (Curtis, Powell and Reid 1974)."""
    if len(stage.volumes) <= _FEW_NODES:
        motion = stage.motion_along(trait, np.eye(len(stage.volumes)), growth, diffusion)
        return [own.T for own in motion]
    order = stage.axes[trait].order
    period = _NEIGHBOURHOOD * order
    nodes = np.arange(len(stage.volumes))
    places = np.unravel_index(nodes, stage.shape)[trait]
    stride = int(np.prod(stage.shape[trait + 1 :]))
    trials = np.arange(min(period, stage.shape[trait]))[:, None]
    matrices = []
    for effects in stage.motion_along(trait, 1.0 * (places % period == trials), growth, diffusion):
        trial, rows = np.nonzero(effects)
        nearest = (places[rows] // order - 1) * order
        source = nearest + (trial - nearest) % period
        # An undefined rate spoils every trial, even one that has no node nearby.
        columns = np.clip(rows + (source - places[rows]) * stride, 0, len(nodes) - 1)
        entries = effects[trial, rows], (rows, columns)
        matrices.append(sparse.csr_array(entries, shape=(len(nodes),) * 2))
    return matrices
