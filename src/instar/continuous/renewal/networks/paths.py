"""The network of a life cycle in which growth is deterministic: a node for each state of entry."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from instar.continuous.renewal.networks.carried import Ways, carries_only_at_end
from instar.continuous.renewal.networks.network import (
    Cells,
    Entrance,
    Entrances,
    Network,
    Path,
    births_of,
    moves_of,
)
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import ZERO, Expr, find, walk
from instar.lifecycle.fates import Life, Lives
from instar.lifecycle.validity import check_rates, limits_of
from instar.limits import MESH_TRAITS
from instar.model.entries import Entries


def has_paths(lives: Lives) -> bool:
    """Whether everyone enters a stage in one of a few states, and grows without chance."""
    routes = [route for life in lives.values() for route in life.routes]
    arrivals = [value for route in routes for value in route.arrival]
    diffuses = any(trait.diffusion is not ZERO for life in lives.values() for trait in life.traits)
    if diffuses or find(arrivals, "draw"):
        return False
    # A mesh takes carried traits however a stage is entered, so it is used wherever it can be.
    if any(len(life.traits) > MESH_TRAITS for life in lives.values()):
        return all(map(carries_only_at_end, lives.values()))
    return not find(arrivals, "trait")


def path_network(
    lives: Lives,
    known: Known,
    fineness: int,
    far: bool = False,
    kept: Mapping[int, Path] | None = None,
) -> Network:
    """With `far`, paths go on into their tails, and founders have paths of their own. Those that
    are `kept`, by node, are not followed again."""
    listed = [
        entrance for life in lives.values() for entrance in _entrances(life, lives, known, far)
    ]
    nodes = {entrance: node for node, entrance in enumerate(listed)}
    entrances = Entrances(len(nodes), nodes, meshes={})
    ways = Ways(lives, nodes, known, fineness, far, kept or {})
    loss = np.zeros(len(nodes))
    paths = {}
    cells = []
    for (stage, arrival), node in nodes.items():
        life = lives[stage]
        local = known
        if kept and node in kept:
            paths[node] = kept[node]
            continue
        if life.traits:
            way = ways.of((stage, arrival))
            # An endless path along which nothing changes is no different from a plain stage.
            if not way.immortal or find(life.rates(), "trait"):
                paths[node] = entrances.path(way, life.routes)
                continue
            local = way.known_at(way.course.start)
        check_rates(life, local)
        cell = Cells(life, np.array([node]), local, np.zeros(1), np.zeros(1, dtype=bool))
        loss[cell.nodes] = cell.values(life.loss)[0]
        cells.append(cell)
    positions = {stage: position for position, stage in enumerate(lives)}
    return Network(
        stages=tuple(lives),
        stage_of=np.array([positions[stage] for stage, _ in nodes]),
        entrances=entrances,
        paths=paths,
        cells=cells,
        loss=loss,
        jumps=Entries.collect(len(nodes)),
        moves=entrances.rates(cells, moves_of),
        births=entrances.rates(cells, births_of),
        is_exit=np.zeros(len(nodes), dtype=bool),
    )


def paths_without(network: Network, parameter: Expr) -> dict[int, Path]:
    """By node, the paths that a parameter has no part in. It may have one in any carried trait."""
    return {
        node: network.paths[node]
        for (_, arrival), node in network.entrances.nodes.items()
        if node in network.paths
        and not find(arrival, "trait")
        and parameter not in _parts(network.paths[node].way.life, arrival)
    }


@functools.lru_cache(maxsize=256)
def _parts(life: Life, arrival: tuple[Expr, ...]) -> frozenset[Expr]:
    """Of all the expressions that shape a path, or could make it invalid."""
    ends = [end for trait in life.traits for end in (trait.low, trait.high)]
    limits = [limit.value for limit in limits_of(life)]
    return frozenset(walk([*life.rates(), *arrival, *ends, *limits, life.duration or ZERO]))


def _entrances(life: Life, lives: Lives, known: Known, with_founders: bool) -> list[Entrance]:
    """A stage that no route leads to starts as its founders or immigrants do, or else at the low
    end of its traits."""
    routes = [route for origin in lives.values() for route in origin.routes]
    arrivals = [route.arrival for route in routes if route.target == life.name]
    if not arrivals:
        outsiders = [outcome.arrival for outcome in (*life.founders, *life.immigrants)]
        lowest = tuple(trait.low for trait in life.traits)
        arrivals = [next((one for one in outsiders if not find(one, "draw")), lowest)]
    if with_founders:
        points = [one.arrival for one in life.founders if not find(one.arrival, "draw")]
        arrivals += [point for point in points if not Program(point, known).needs]
    return [(life.name, arrival) for arrival in dict.fromkeys(arrivals)]
