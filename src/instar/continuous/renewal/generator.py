"""The discretised generator: each stage cut into cells between which individuals jump.

Jumps have the right mean and never a negative rate, so the theory of non-negative matrices holds at
every resolution. The error is a series in the cell width, which extrapolation removes.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from instar.arrays import Floats, Ints
from instar.continuous import meshes
from instar.continuous.renewal.life_path import follow
from instar.continuous.renewal.network import Network
from instar.errors import Undefined
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import ZERO, find
from instar.lifecycle.fates import Life, Route
from instar.lifecycle.validity import check_rates, trait_range
from instar.model.entries import Entries

_Triples = list[tuple[Ints, Ints, Floats]]


def cells_per_rung(parts: Mapping[str, Life]) -> list[int]:
    widest = max(len(part.traits) for part in parts.values())
    dense = any(
        v.op == "draw" and find([v], "trait")
        for p in parts.values()
        for e in p.routes
        for v in e.arrival
    )
    if widest == 2:
        return [8, 16, 32] if dense else [8, 16, 32, 64, 128]
    return [32 * 2**k for k in range(5 if dense else 7)]


def _reach(part: Life, known: Known) -> float:
    """How far an endless trait gets before hardly anyone is left."""
    ranges = np.array([trait_range(part, i, known) for i in range(len(part.traits))]).reshape(-1, 2)
    if np.isfinite(ranges).all() or (
        part.drawn_duration is not None and np.isfinite(ranges[1:]).all()
    ):
        return np.inf
    reach = 0.0
    for share in (0.02, 0.5, 0.98):
        start = ranges[:, 0] + np.where(
            np.isfinite(ranges[:, 1]), share * np.ptp(ranges, axis=1), 0
        )
        path = follow(part, start, known, 0)
        if path.immortal:
            raise Undefined(
                f"some individuals in {part.name} never die, so its endless range cannot be cut"
            )
        kept = path.course(path.lived.ages)[1] > -25
        reach = max(
            reach,
            (path.lived.states[:, kept] - ranges[:, :1])[np.isinf(ranges[:, 1])].max(initial=0),
        )
    # Rounded up, so that a small change in a parameter leaves the mesh alone.
    return float(2.0 ** (np.ceil(2 * np.log2(reach + 1e-300) + 0.137) / 2))


def cell_network(parts: Mapping[str, Life], known: Known, cells: int) -> Network:
    edges = {
        name: meshes.mesh_of(part, part.rates(), known, cells, _reach(part, known))
        for name, part in parts.items()
    }
    # Arrivals in the same distribution pass through a hub, which keeps the matrix sparse.
    hubs = {name: [*dict.fromkeys(e.arrival for p in parts.values() for e in p.routes
                                  if e.target == name and e.arrival and not find(e.arrival,
                                  "trait"))]
            for name in parts}  # fmt: skip
    sizes = np.array([len(hubs[name]) + len(meshes.cell_volumes(edges[name])) for name in parts])
    starts = dict(zip(parts, (np.cumsum(sizes) - sizes).tolist(), strict=True))
    first = {name: starts[name] + len(hubs[name]) for name in parts}
    loss = np.full(sizes.sum(), np.inf)
    flows: tuple[_Triples, _Triples] = ([], [])

    def send(entry: Route, columns: Ints, rates: Floats, local: Known) -> None:
        rows, picked, weights = meshes.destinations(
            entry.arrival, edges[entry.target], local, len(columns)
        )
        flows[entry.is_birth].append(
            (first[entry.target] + rows, columns[picked], rates[picked] * weights)
        )

    for name, part in parts.items():
        for k, arrival in enumerate(hubs[name]):
            send(Route("", name, ZERO, arrival), np.array([starts[name] + k]), np.ones(1), known)
        local = {
            **known,
            **{
                t.leaf: z for t, z in zip(part.traits, meshes.cell_states(edges[name]), strict=True)
            },
        }
        check_rates(part, local)
        own = first[name] + np.arange(len(meshes.cell_volumes(edges[name])))
        moving, ending = _jumps(part, edges[name], local, own, flows[0])
        lost, *rates = (
            x + np.zeros(len(own))
            for x in Program([part.loss, *(e.rate for e in part.routes)], local)({})
        )
        loss[own] = lost + moving + ending
        for entry, rate in zip(part.routes, rates, strict=True):
            amounts = np.maximum(rate, 0) * (ending if entry.at_end else 1)
            if entry.arrival in hubs[entry.target]:
                hub = starts[entry.target] + hubs[entry.target].index(entry.arrival)
                flows[entry.is_birth].append((np.full(len(own), hub), own, amounts))
            else:
                send(entry, own, amounts, local)
    moves, births = (
        Entries.collect(len(loss), *map(np.concatenate, zip(*listed, strict=True)))
        for listed in flows
    )
    cut = {name: (first[name], edges[name]) for name in parts if edges[name]}
    return Network(
        tuple(parts), np.repeat(np.arange(len(parts)), sizes), loss, moves, births, {}, cut
    )


def _jumps(
    part: Life, edges: tuple[Floats, ...], local: Known, own: Ints, moves: _Triples
) -> tuple[Floats, Floats]:
    """Add the jumps between cells. Gives each cell's rate of jumping, and of leaving the range."""
    shape = tuple(len(one) - 1 for one in edges)
    moving, ending = np.zeros((2, len(own)))
    for axis, trait in enumerate(part.traits):
        index = np.indices(shape)[axis].ravel()
        stride, widths = int(np.prod(shape[axis + 1 :])), np.diff(edges[axis])[index]
        gaps = np.diff(meshes.centres(edges[axis]), prepend=np.nan, append=np.nan)
        growth, spread = (
            x + np.zeros(len(own)) for x in Program([trait.growth, trait.diffusion], local)({})
        )
        for direction, end in ((1, shape[axis] - 1), (-1, 0)):
            drift, inside = np.maximum(direction * growth, 0), index != end
            rate = ((drift + spread / widths) / gaps[index + (direction > 0)])[inside]
            moves.append((own[inside] + direction * stride, own[inside], rate))
            moving[inside] += rate
            at_edge = Program([trait.growth], {**local, trait.leaf: edges[axis][-(direction > 0)]})(
                {}
            )[0]
            ending += ~inside * np.maximum(direction * at_edge, 0) / widths
        if part.drawn_duration is not None and axis == 0:
            ending += meshes.ending_rates(part, edges[0], local)[index]
    return moving, ending
