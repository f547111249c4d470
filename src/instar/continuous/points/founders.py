"""The initial population of a stage, as cells or as cohorts."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.transport import cohorts
from instar.environment import laws
from instar.errors import InputError
from instar.evaluation.evaluate import Known, evaluate
from instar.evaluation.thresholds import edges_through, thresholds
from instar.expressions.trees import ZERO, Expr
from instar.lifecycle.fates import Life, Outcome
from instar.lifecycle.validity import trait_range

_ALL_ROWS = cohorts.ROWS + cohorts.NOTES


def _density_at(
    part: Life, density: Expr, known: Known, edges: Sequence[Floats]
) -> tuple[Floats, list[Floats]]:
    """Numbers at three Gauss points a side in every cell, and their traits."""
    rules = [laws.gauss_panels(own, 3) for own in edges]
    states = np.meshgrid(*(nodes.ravel() for nodes, _ in rules), indexing="ij")
    volumes = np.prod(
        np.meshgrid(*(weights.ravel() for _, weights in rules), indexing="ij"), axis=0
    )
    values = evaluate(
        density, {**known, **{t.leaf: z for t, z in zip(part.traits, states, strict=True)}}
    )
    if not np.all((values >= 0) & (values < np.inf)):
        raise InputError(
            f"stages.{part.name}.initial",
            "the density is negative or not a number",
            "Give 0 or more.",
        )
    shape = [n for own in edges for n in (len(own) - 1, 3)]
    return (values * volumes).reshape(shape), [z.reshape(shape) for z in states]


def _laws(part: Life, founders: Outcome, known: Known) -> list[Any]:
    if founders.progress is not ZERO:
        cause = "this method cannot start founders part-way through a drawn duration"
        raise InputError(f"{founders.place}.progress", cause, "Give age.")
    found = [laws.law(value, known) for value in founders.arrival]
    for position, law in enumerate(found):
        low, high = trait_range(part, position, known)
        if isinstance(law, laws.Points) and not all(low <= value <= high for value in law.values):
            cause = f"{part.traits[position].name} is outside [{low:g}, {high:g}]"
            raise InputError(f"stages.{part.name}.initial", cause, "Widen the range.")
    return found


def in_cells(part: Life, edges: tuple[Floats, ...], known: Known) -> Floats:
    numbers = np.zeros(len(meshes.cell_volumes(edges)))
    for entry in part.founders:
        _laws(part, entry, known)
        rows, _, shares = meshes.destinations(entry.arrival, edges, known, 1)
        np.add.at(numbers, rows, shares * evaluate(entry.amount, known))
    for density in part.densities:
        numbers += (
            _density_at(part, density, known, edges)[0].sum(axis=(1, 3)[: len(edges)]).ravel()
        )
    return numbers


def furthest_start(part: Life, position: int, known: Known) -> float:
    """How far along an endless trait the founders reach."""
    low = furthest = trait_range(part, position, known)[0]
    for entry in part.founders:
        law = laws.law(entry.arrival[position], known)
        furthest = max(
            furthest, max(law.values) if isinstance(law, laws.Points) else law.isf(1e-13)
        )
    for density in part.densities:
        ranges = [trait_range(part, i, known) for i in range(len(part.traits))]
        edges = [
            np.linspace(*own, 17)
            if np.isfinite(own[1])
            else own[0] + np.append(0, 1.1 ** np.arange(-50.0, 220))
            for own in ranges
        ]
        numbers = np.moveaxis(_density_at(part, density, known, edges)[0], 2 * position, 0)
        beyond = np.cumsum(numbers.reshape(len(numbers), -1).sum(axis=1)[::-1])[::-1]
        if beyond[-1] > 1e-9 * beyond[0]:
            raise InputError(
                f"stages.{part.name}.initial",
                "the density has no finite total",
                "Let it fall to 0.",
            )
        furthest = max(furthest, edges[position][np.sum(beyond > 1e-13 * beyond[0])])
    return float(furthest - low)


def _edges(
    part: Life,
    position: int,
    known: Known,
    low: float,
    high: float,
    cells: int,
    roots: Sequence[Expr],
) -> Floats:
    return edges_through(
        low, high, thresholds(roots, part.traits[position].leaf, low, high, known), cells
    )


def _slices(
    part: Life, position: int, law: Any, known: Known, cells: int, roots: Sequence[Expr]
) -> Floats:
    """Rows of share, mean and half-extent."""
    if isinstance(law, laws.Points):
        return np.array([law.weights, law.values, np.zeros(len(law.values))], dtype=float)
    low, high = trait_range(part, position, known)
    ends = np.clip([law.ppf(1e-12), law.isf(1e-12)], low, high)
    edges = _edges(part, position, known, ends[0], max(ends[1], ends[0] + 1e-12), cells, roots)
    nodes, weights = laws.gauss_panels(edges, 3)
    density = law.pdf(nodes) * weights + 1e-300
    means = (density * nodes).sum(axis=1) / density.sum(axis=1)
    inside = np.array([np.diff(law.cdf(edges)), means, np.diff(edges) / 2])
    beyond = np.array([[law.cdf(edges[0]), law.sf(edges[-1])], edges[[0, -1]], [0, 0]])
    return np.hstack([beyond[:, :1], inside, beyond[:, 1:]])


def as_cohorts(
    part: Life, known: Known, level: int, interval: float, gates: int, roots: Sequence[Expr]
) -> Floats:
    """A column for each cohort, with its notes beneath. The open cohorts come first."""
    blocks = [np.zeros((_ALL_ROWS, gates))]
    if not part.traits:
        blocks[0][cohorts.NUMBER, 0] = sum(evaluate(entry.amount, known) for entry in part.founders)
        return blocks[0]

    def add(numbers: Floats, means: Sequence[Floats], reaches: Sequence[Floats]) -> None:
        block = np.zeros((_ALL_ROWS, numbers.size))
        block[cohorts.NUMBER] = block[cohorts.ROWS + cohorts.FIRST_NUMBER] = numbers.ravel()
        for position, (mean, reach) in enumerate(zip(means, reaches, strict=True)):
            block[cohorts.MEAN + position], block[cohorts.REACH + position] = (
                mean.ravel(),
                reach.ravel(),
            )
        narrow = ~block[cohorts.REACH : cohorts.ROWS].any(axis=0) & (numbers.size < 50)
        block[cohorts.ROWS + cohorts.GATE] = np.where(narrow, -1, -1 - len(blocks))
        block[cohorts.ROWS + cohorts.BORN] = -interval
        blocks.append(block[:, block[cohorts.NUMBER] > 0])

    cells = (16 if len(part.traits) == 1 else 8) << level
    for entry in part.founders:
        slices = [
            _slices(part, i, law, known, cells, roots)
            for i, law in enumerate(_laws(part, entry, known))
        ]
        if len(slices) == 2 and slices[0][2].any() and slices[1][2].any():
            slices[1] = _as_points(slices[1])
        shares, means, reaches = (
            np.meshgrid(*(own[row] for own in slices), indexing="ij") for row in range(3)
        )
        add(np.prod(shares, axis=0) * evaluate(entry.amount, known), means, reaches)
    for density in part.densities:
        ranges = [
            meshes.finite_range(
                part,
                i,
                known,
                furthest_start(part, i, known) + 1e-9 if np.isinf(t.high.value or 0) else 0,
            )
            for i, t in enumerate(part.traits)
        ]
        edges = [
            _edges(part, i, known, *own, 2 * cells, [density, *roots])
            for i, own in enumerate(ranges)
        ]
        numbers, states = _density_at(part, density, known, edges)
        totals = numbers.sum(axis=1)
        middles = [(numbers * z).sum(axis=1) / (totals + 1e-300) for z in states]
        reach = (np.diff(edges[0]) / 2).reshape(-1, *[1] * (totals.ndim - 1)) + 0 * totals
        add(totals, middles, [reach, 0 * reach][: len(edges)])
    return np.hstack(blocks)


def _as_points(slices: Floats) -> Floats:
    """A cohort is a line, so a second spread becomes pairs of Gauss points."""
    pairs = itertools.product(slices.T, (-(3**-0.5), 3**-0.5))
    return np.array([(share / 2, mean + side * reach, 0) for (share, mean, reach), side in pairs]).T
