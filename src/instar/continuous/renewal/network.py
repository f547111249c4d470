"""The renewal equation: a network whose nodes are the states in which individuals enter stages."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.continuous.renewal.life_path import LifePath, Moments, follow
from instar.errors import InputError, listing
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import ZERO, find
from instar.lifecycle.fates import Life, Route
from instar.lifecycle.validity import check_rates, trait_range
from instar.model.entries import Entries


class Kernel(NamedTuple):
    """Per entrant to each node, discounted at some rate: later entries, births, and time spent."""

    moves: Entries
    births: Entries
    time: Floats


class Schedule(NamedTuple):
    """Flows out of one node, at the ages of its path."""

    row: int
    is_birth: bool
    at_end: bool
    rates: Floats


class Network(NamedTuple):
    """A node is memoryless, with constant rates; or it has a path; or it is passed at once."""

    stages: tuple[str, ...]
    stage_of: Ints
    loss: Floats
    """Of a memoryless node; infinite for one passed at once, whose rates are then shares."""
    moves: Entries
    births: Entries
    paths: Mapping[int, tuple[LifePath, list[Schedule]]]
    meshes: Mapping[str, tuple[int, tuple[Floats, ...]]]
    """For a stage cut into cells: its first node, and the edges for each trait."""

    @property
    def memoryless(self) -> Ints:
        return np.setdiff1d(np.flatnonzero(np.isfinite(self.loss)), list(self.paths))

    @property
    def first_nodes(self) -> Ints:
        """Of each stage."""
        return self.stage_of.searchsorted(np.arange(len(self.stages)))

    def stages_of(self, nodes: Ints) -> str:
        return listing([self.stages[stage] for stage in np.unique(self.stage_of[nodes])])

    def kernel(self, rate: float) -> Kernel:
        """A memoryless node is also re-entered at a made-up rate. That changes nothing, but gives
        it a loop, so that its own decay counts as a growth rate like any other."""
        size, steady = len(self.loss), self.memoryless
        again = np.where(
            self.loss[steady] > 0, self.loss[steady], self.loss[steady].max(initial=0) or 1
        )
        time, factor = np.zeros(size), np.ones(size)
        factor[steady] = time[steady] = 1 / (self.loss[steady] + again + rate)
        loops = Entries(size, steady, steady, again * time[steady])
        found: tuple[list[tuple[int, int, float]], ...] = ([], [])
        for node, (path, schedules) in self.paths.items():
            lived, ended = (
                np.exp(np.minimum(m.log_weights - rate * m.ages, 600)) for m in path[:2]
            )
            time[node] = lived.sum()
            for one in schedules:
                found[one.is_birth].append(
                    (one.row, node, float(one.rates @ (ended if one.at_end else lived)))
                )
        moves, births = (
            rates.scaled(factor[rates.columns]) + Entries.collect(size, *zip(*listed, strict=True))
            for rates, listed in zip((self.moves, self.births), found, strict=True)
        )
        return Kernel(moves + loops, births, time)


def has_paths(parts: Mapping[str, Life]) -> bool:
    """Whether everyone enters a stage in one of a few states, and grows without chance."""
    arrivals = [
        value for part in parts.values() for entry in part.routes for value in entry.arrival
    ]
    spreading = any(trait.diffusion is not ZERO for part in parts.values() for trait in part.traits)
    return not spreading and not find(arrivals, "draw", "trait")


def path_network(parts: Mapping[str, Life], known: Known, fineness: int) -> Network:
    nodes: dict[tuple[str, object], int] = {}
    starts: list[tuple[Life, Floats]] = []

    def node_of(entry: Route) -> int:
        if (key := (entry.target, entry.arrival)) not in nodes:
            nodes[key] = len(nodes)
            starts.append((parts[entry.target], _start(parts[entry.target], entry, known)))
        return nodes[key]

    for name, part in parts.items():
        ways = [e for other in parts.values() for e in other.routes if e.target == name]
        ways = (
            ways
            or [
                e
                for e in (*map(Route.of, part.founders), *part.immigration)
                if not find(e.arrival, "draw")
            ][:1]
        )
        for entry in ways or [Route("", name, ZERO, tuple(trait.low for trait in part.traits))]:
            node_of(entry)
    loss, paths = np.zeros(len(nodes)), {}
    constant: tuple[list[tuple[int, int, float]], ...] = ([], [])
    for node, (part, start) in enumerate(starts):
        path = follow(part, start, known, fineness) if part.traits else None
        if path is None or (path.immortal and not find(part.rates(), "trait")):
            check_rates(part, known)
            loss[node], *rates = Program([part.loss, *(e.rate for e in part.routes)], known)({})
            for entry, rate in zip(part.routes, rates, strict=True):
                constant[entry.is_birth].append((node_of(entry), node, 0 if entry.at_end else rate))
        else:
            paths[node] = (
                path,
                [schedule(part, entry, path, known, node_of(entry)) for entry in part.routes],
            )
    moves, births = (Entries.collect(len(nodes), *zip(*listed, strict=True)) for listed in constant)
    position = {name: i for i, name in enumerate(parts)}
    return Network(
        tuple(parts),
        np.array([position[name] for name, _ in nodes]),
        loss,
        moves,
        births,
        paths,
        {},
    )


def _start(part: Life, entry: Route, known: Known) -> Floats:
    state = np.array(Program(entry.arrival, known)({}), dtype=float)
    for position, value in enumerate(state):
        low, high = trait_range(part, position, known)
        if not low <= value <= high:
            cause = (
                f"they arrive with {part.traits[position].name} = {value:g}, outside [{low:g}, "
                f"{high:g}]"
            )
            raise InputError(entry.place, cause, "Widen the range.")
    return state


def schedule(part: Life, entry: Route, path: LifePath, known: Known, row: int) -> Schedule:
    moments: Moments = path.ended if entry.at_end else path.lived
    (rates,) = Program([entry.rate], {**known, **moments.known(part)})({})
    return Schedule(
        row,
        entry.is_birth,
        entry.at_end,
        np.maximum(rates, 0) + np.zeros(len(moments.ages)),
    )
