"""The weights of the rates in memoryless nodes: plain stages, and the cells of a mesh.

A rate counts by the number who are exposed to it, times what each gains in value by meeting it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from instar.arrays import Floats, accumulate
from instar.continuous import meshes
from instar.continuous.renewal.networks.network import Cells, Entrances, Gradient, Mesh, Network
from instar.continuous.renewal.sensitivity.weighted_rates import WeightedRates
from instar.expressions.trees import call
from instar.lifecycle.fates import Route
from instar.lifecycle.validity import limits_of


def rates_in_cells(network: Network, gradient: Gradient) -> Iterator[WeightedRates]:
    exposed = network.stays(gradient.discount) * gradient.entries
    for cells in network.cells:
        life = cells.life
        numbers = exposed[cells.nodes]
        terms = [(life.loss, -numbers * gradient.by_moves[cells.nodes])]
        at_end = np.zeros(len(numbers))
        for route in life.routes:
            value = _value_on_arrival(route, cells, network.entrances, gradient)
            terms.append((route.rate, numbers * value * (cells.ending if route.at_end else 1)))
            if route.at_end:
                at_end += value * cells.values(route.rate)[0]
        yield WeightedRates(terms, cells.known, limits_of(life))
        if life.name in network.meshes:
            mesh = network.meshes[life.name]
            yield from _motion(cells, mesh, numbers, gradient.by_moves[cells.nodes], at_end)


def _value_on_arrival(
    route: Route, cells: Cells, entrances: Entrances, gradient: Gradient
) -> Floats:
    """Of someone who takes this route, from each cell."""
    values = gradient.values(route)
    count = len(cells.nodes)
    node = entrances.nodes.get((route.target, route.arrival))
    if node is not None:
        return np.full(count, values[node])
    mesh = entrances.meshes[route.target]
    targets, origins, shares = mesh.destinations(route.arrival, cells.known, count)
    return accumulate(origins, shares * values[targets], count)


def _motion(
    cells: Cells, mesh: Mesh, numbers: Floats, values: Floats, at_end: Floats
) -> Iterator[WeightedRates]:
    """Growth and diffusion, through the jumps that `generator` makes of them. `at_end` is the
    value of ending the stage in each cell."""
    shape = tuple(len(edges) - 1 for edges in mesh.edges)
    inner = []
    for axis, (trait, edges) in enumerate(zip(cells.life.traits, mesh.edges, strict=True)):
        index = np.indices(shape)[axis].ravel()
        stride = math.prod(shape[axis + 1 :])
        widths = np.diff(edges)[index]
        centres = meshes.centres(edges)[index]
        for direction, end in ((1, edges[-1]), (-1, edges[0])):
            speed = call("max", trait.growth * direction, 0)
            is_outermost = index == (index.max() if direction > 0 else 0)
            gains = np.roll(values, -direction * stride) - values
            distances = np.abs(np.roll(centres, -direction * stride) - centres)
            per_speed = np.where(is_outermost, 0, numbers * gains / distances)
            inner += [(speed, per_speed), (trait.diffusion, per_speed / widths)]
            if direction < 0 or axis not in mesh.closed:
                leaving = np.where(is_outermost, numbers * (at_end - values) / widths, 0)
                yield WeightedRates([(speed, leaving)], {**cells.known, trait.leaf: end})
    yield WeightedRates(inner, cells.known)
