"""The stable density and the reproductive value over each stage's traits.

A time a along a path the density is proportional to S(a) e^(-r a), and the value is the discounted
worth of all later flows, divided by that (Fisher 1930). On a mesh both are read from the cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.renewal.ladder import Ladder
from instar.continuous.renewal.solution import Renewal
from instar.numerics.extrapolation import romberg
from instar.records import Record

POINTS_ON_PATH = 201
_LEFT_OUT = 1e-6
"""The share of a path's stable population that lies beyond the end of its curve."""
_MESHES = 3
"""Curves are given on the coarsest of this many finest meshes."""


class _Profile(NamedTuple):
    traits: list[Floats]
    density: Floats
    value: Floats
    error: float


def by_state(ladder: Ladder) -> tuple[dict[str, Record], float]:
    """Each structured stage's curves, and their largest error."""
    found = {}
    worst = 0.0
    network = ladder.rungs[-1].network
    if network.paths or network.meshes:
        ladder.rungs[-1].growth  # noqa: B018  (undefined if the stable population never stops ageing)
    for name, life in ladder.lives.items():
        nodes = [node for node, path in network.paths.items() if path.way.life is life]
        if name in network.meshes:
            profile = _over_cells(ladder, name)
        elif nodes:
            profile = _over_paths(ladder, nodes)
        else:
            continue
        found[name] = Record(
            zip([trait.name for trait in life.traits], profile.traits, strict=True),
            stable_distribution=np.maximum(profile.density, 0),
            reproductive_value=np.maximum(profile.value, 0),
        )
        worst = max(worst, profile.error)
    return found, worst


def _over_paths(ladder: Ladder, nodes: list[int]) -> _Profile:
    """With several states of entry, their paths follow one another."""
    finest = ladder.rungs[-1]
    taken = [node for node in nodes if finest.growth.right[node] > 0 or node == nodes[0]]
    ages = {node: np.linspace(0, _horizon(finest, node), POINTS_ON_PATH) for node in taken}
    (density, value, *traits), errors = ladder.limit(
        lambda rung: np.hstack([_along_path(rung, node, ages[node]) for node in taken])
    )
    return _Profile(traits, density, value, float(np.nanmax(errors[:2], initial=0)))


def _horizon(rung: Renewal, node: int) -> float:
    """The age by which nearly all of the stable population on a path has been passed."""
    lived = rung.network.paths[node].way.lived
    if not len(lived.ages):
        return 0.0
    weights = lived.weights(rung.r)
    passed = np.cumsum(weights) / weights.sum()
    return float(lived.ages[min(passed.searchsorted(1 - _LEFT_OUT), len(passed) - 1)])


def _along_path(rung: Renewal, node: int, ages: Floats) -> Floats:
    """Rows of density, value and traits. The density is per unit of the first trait."""
    way = rung.network.paths[node].way.split_at(ages)
    states, log_staying = way.at(ages)
    present = np.exp(log_staying - rung.r * ages)
    later = np.zeros(len(ages))
    for _, target, quadrature, rates in rung.network.entrances.path(way, way.life.routes).schedules:
        worth = rung.entry_value[target] * rates * quadrature.weights(rung.r)
        later += _sums_beyond(quadrature.ages, worth, ages)
    speed = np.abs(way.values(way.life.traits[0].growth, states))
    density = rung.growth.right[node] / rung.numbers.sum() * present / speed
    return np.vstack([density, later / present, states])


def _sums_beyond(ages: Floats, amounts: Floats, limits: Floats) -> Floats:
    """The sum of what lies at or after each limit."""
    order = np.argsort(ages)
    from_each = np.cumsum(amounts[order][::-1])[::-1]
    return np.append(from_each, 0)[ages[order].searchsorted(limits)]


def _over_cells(ladder: Ladder, name: str) -> _Profile:
    """Means over the cells of a coarser mesh, extrapolated from the finest."""
    rungs = ladder.rungs[-_MESHES:]
    coarse_edges = rungs[0].network.meshes[name].edges

    def means(rung: Renewal) -> Floats:
        mesh = rung.network.meshes[name]
        volumes = meshes.cell_volumes(mesh.edges)
        nodes = mesh.first_node + np.arange(len(volumes))
        density = rung.numbers[nodes] / rung.numbers.sum() / volumes
        # Each trait gets two axes: the coarse cell, and the fine cell within it.
        shape = []
        for coarse, fine in zip(coarse_edges, mesh.edges, strict=True):
            shape += [len(coarse) - 1, (len(fine) - 1) // (len(coarse) - 1)]
        within = tuple(range(1, len(shape), 2))
        curves = (density, rung.entry_value[nodes])
        return np.array([curve.reshape(shape).mean(axis=within) for curve in curves])

    (density, value), errors = romberg([means(rung) for rung in rungs], order=1, gain=1)
    traits = [meshes.centres(edges) for edges in coarse_edges]
    return _Profile(traits, density, value, float(np.nanmax(errors, initial=0)))
