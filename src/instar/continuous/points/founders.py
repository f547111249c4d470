"""The initial population of a stage, as numbers in cells or as segments of trait space."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from instar import limits
from instar.arrays import Floats
from instar.continuous import meshes
from instar.environment import laws
from instar.errors import InputError
from instar.evaluation.evaluate import Known, evaluate
from instar.evaluation.thresholds import edges_through, thresholds
from instar.expressions.trees import ZERO, Expr
from instar.lifecycle.choices import AgeShare, age_share, stage_of
from instar.lifecycle.fates import Life, Outcome
from instar.lifecycle.many_traits import USE_INDIVIDUALS, refuse_mesh
from instar.lifecycle.validity import trait_range
from instar.numerics.tolerances import TINY

_NODES = 3
"""Gauss points along each side of a cell."""
_SLICES_ALONE = 16
_SLICES_AMONG_OTHERS = 8
"""Of a distribution at the coarsest level, along a stage's only trait or along one of several."""
_SLICED_TAIL = 1e-12
"""This much of a distribution, at either end, is left as one point."""
_UNSEEN_TAIL = 1e-13
"""The share of the founders that may lie beyond `furthest_start`."""
_ENDLESS_TAIL = 1e-9
"""A density with more than this share in the last of the `_FAR_EDGES` has no finite total."""
_FAR_EDGES = np.append(0, 1.1 ** np.arange(-50.0, 220))
"""Cells that widen, from 0.01 to 1e9, for a search along an endless trait."""
_LEAST_REACH = 1e-9


class Segments(NamedTuple):
    """Groups of individuals, each spread evenly from `means - reaches` to `means + reaches`."""

    numbers: Floats
    means: Floats
    reaches: Floats
    """Both by trait and segment."""


class _Slices(NamedTuple):
    """A distribution of one trait, in pieces."""

    shares: Floats
    means: Floats
    reaches: Floats


def check_densities(life: Life) -> None:
    if life.densities:
        remedy = "Give a count, with a value or a distribution for each trait."
        refuse_mesh([life], "a density of founders", remedy)


def in_cells(life: Life, edges: tuple[Floats, ...], known: Known) -> Floats:
    numbers = np.zeros(len(meshes.cell_volumes(edges)))
    for founders in life.founders:
        _checked_laws(life, founders, known)
        admits = age_share(life, founders.arrival, known)
        cells, _, shares = meshes.destinations(founders.arrival, edges, known, 1, admits)
        np.add.at(numbers, cells, shares * evaluate(founders.amount, known))
    within_cells = (1, 3)[: len(edges)]
    for density in life.densities:
        at_nodes, _ = _density_at_nodes(life, density, known, edges)
        numbers += at_nodes.sum(axis=within_cells).ravel()
    return numbers


def as_segments(life: Life, known: Known, level: int, roots: Sequence[Expr]) -> list[Segments]:
    """A set for each group of founders of a stage that has traits. Each `level` halves the
    segments, and they end wherever one of the `roots` jumps."""
    cells = (_SLICES_ALONE if len(life.traits) == 1 else _SLICES_AMONG_OTHERS) << level
    counted = [_counted(life, founders, known, cells, roots) for founders in life.founders]
    spread = [_spread(life, density, known, 2 * cells, roots) for density in life.densities]
    return counted + spread


def furthest_start(life: Life, position: int, known: Known) -> float:
    """How far along an endless trait the founders reach."""
    low, _ = trait_range(life, position, known)
    reached = [low]
    for founders in life.founders:
        law = laws.law(founders.arrival[position], known)
        reached.append(max(law.values) if isinstance(law, laws.Points) else law.isf(_UNSEEN_TAIL))
    reached += [_end_of_density(life, density, position, known) for density in life.densities]
    return float(max(reached) - low)


def _end_of_density(life: Life, density: Expr, position: int, known: Known) -> float:
    edges = []
    for axis in range(len(life.traits)):
        low, high = trait_range(life, axis, known)
        edges.append(np.linspace(low, high, 17) if math.isfinite(high) else low + _FAR_EDGES)
    at_nodes, _ = _density_at_nodes(life, density, known, edges)
    along = np.moveaxis(at_nodes, 2 * position, 0)
    by_cell = along.reshape(len(along), -1).sum(axis=1)
    beyond = np.cumsum(by_cell[::-1])[::-1]
    if beyond[-1] > _ENDLESS_TAIL * beyond[0]:
        cause = "the density has no finite total"
        raise InputError(f"stages.{stage_of(life)}.initial", cause, "Let it fall to 0.")
    return float(edges[position][np.sum(beyond > _UNSEEN_TAIL * beyond[0])])


def _density_at_nodes(
    life: Life, density: Expr, known: Known, edges: Sequence[Floats]
) -> tuple[Floats, list[Floats]]:
    """The number that each Gauss point stands for, and its traits. For each trait there is an axis
    of cells and then one of points."""
    rules = [laws.gauss_panels(own, _NODES) for own in edges]
    states = np.meshgrid(*(nodes.ravel() for nodes, _ in rules), indexing="ij")
    widths = np.meshgrid(*(weights.ravel() for _, weights in rules), indexing="ij")
    traits = {trait.leaf: state for trait, state in zip(life.traits, states, strict=True)}
    values = evaluate(density, {**known, **traits})
    if not np.all((values >= 0) & (values < np.inf)):
        cause = "the density is negative or not a number"
        raise InputError(f"stages.{stage_of(life)}.initial", cause, "Give 0 or more.")
    shape = [length for own in edges for length in (len(own) - 1, _NODES)]
    numbers = values * np.prod(widths, axis=0)
    return numbers.reshape(shape), [state.reshape(shape) for state in states]


def _checked_laws(life: Life, founders: Outcome, known: Known) -> list[Any]:
    """The distribution of each trait."""
    if founders.progress is not ZERO:
        cause = "this method cannot start founders part-way through a continuously drawn duration"
        raise InputError(f"{founders.place}.progress", cause, "Give age.")
    found = [laws.law(value, known) for value in founders.arrival]
    admits = age_share(life, founders.arrival, known)
    for position, law in enumerate(found):
        if not isinstance(law, laws.Points):
            continue
        values = np.array(law.values, dtype=float)
        if admits and position == 0:
            values = values[admits(values) > 0]
        low, high = trait_range(life, position, known)
        if not np.all((values >= low) & (values <= high)):
            cause = f"{life.traits[position].name} is outside [{low:g}, {high:g}]"
            raise InputError(founders.place, cause, "Widen the range.")
    return found


def _counted(
    life: Life, founders: Outcome, known: Known, cells: int, roots: Sequence[Expr]
) -> Segments:
    """Founders that are given as a count, with a value or a distribution for each trait."""
    slices = []
    for position, law in enumerate(_checked_laws(life, founders, known)):
        admits = age_share(life, founders.arrival, known) if position == 0 else None
        if isinstance(law, laws.Points):
            slices.append(_point_slices(law, admits))
            continue
        bounds = trait_range(life, position, known)
        low, high = np.clip([law.ppf(_SLICED_TAIL), law.isf(_SLICED_TAIL)], *bounds)
        high = max(high, low + meshes.LEAST_WIDTH)
        breaks = thresholds(roots, life.traits[position].leaf, low, high, known)
        slices.append(_even_slices(law, edges_through(low, high, breaks, cells), admits))
    spread = [position for position, own in enumerate(slices) if own.reaches.any()]
    if len(spread) > limits.MESH_TRAITS:
        cause = f"cohorts spread over {limits.MESH_TRAITS} traits, not the {len(spread)} drawn here"
        raise InputError(founders.place, cause, f"Fix the others. {USE_INDIVIDUALS}")
    for position in spread[1:]:
        slices[position] = _as_points(slices[position])
    shares = np.meshgrid(*(own.shares for own in slices), indexing="ij")
    means = np.meshgrid(*(own.means for own in slices), indexing="ij")
    reaches = np.meshgrid(*(own.reaches for own in slices), indexing="ij")
    return _segments(np.prod(shares, axis=0) * evaluate(founders.amount, known), means, reaches)


def _point_slices(law: laws.Points, admits: AgeShare | None) -> _Slices:
    values = np.array(law.values, dtype=float)
    shares = np.array(law.weights, dtype=float)
    if admits:
        shares *= admits(values)
    return _Slices(shares, values, np.zeros_like(values))


def _even_slices(law: Any, edges: Floats, admits: AgeShare | None) -> _Slices:
    """A slice between each two edges. What lies beyond them is a point at either end."""
    nodes, weights = laws.gauss_panels(edges, _NODES)
    masses = law.pdf(nodes) * weights + TINY
    means = (masses * nodes).sum(axis=1) / masses.sum(axis=1)
    shares = np.hstack([law.cdf(edges[0]), np.diff(law.cdf(edges)), law.sf(edges[-1])])
    if admits:
        shares *= admits(np.hstack([edges[0], means, np.inf]))
    return _Slices(shares, np.hstack([edges[0], means, edges[-1]]), np.pad(np.diff(edges) / 2, 1))


def _as_points(slices: _Slices) -> _Slices:
    """A segment is a line, so a second spread becomes pairs of Gauss points."""
    means = slices.means[:, None] + np.array([-1, 1]) * 3**-0.5 * slices.reaches[:, None]
    return _Slices(np.repeat(slices.shares / 2, 2), means.ravel(), np.zeros(means.size))


def _spread(life: Life, density: Expr, known: Known, cells: int, roots: Sequence[Expr]) -> Segments:
    """Founders that are given as a density: segments along the first trait, at the Gauss points of
    any second."""
    edges = []
    for position, trait in enumerate(life.traits):
        _, end = trait_range(life, position, known)
        reach = furthest_start(life, position, known) + _LEAST_REACH if math.isinf(end) else 0
        low, high = meshes.finite_range(life, position, known, reach)
        breaks = thresholds([density, *roots], trait.leaf, low, high, known)
        edges.append(edges_through(low, high, breaks, cells))
    at_nodes, states = _density_at_nodes(life, density, known, edges)
    numbers = at_nodes.sum(axis=1)
    means = [(at_nodes * state).sum(axis=1) / (numbers + TINY) for state in states]
    reaches = np.repeat(np.diff(edges[0]) / 2, numbers[0].size)
    return _segments(numbers, means, [reaches])


def _segments(numbers: Floats, means: Sequence[Floats], reaches: Sequence[Floats]) -> Segments:
    def by_trait(given: Sequence[Floats]) -> Floats:
        rows = np.zeros((len(means), numbers.size))
        rows[: len(given)] = [own.ravel() for own in given]
        return rows

    return Segments(numbers.ravel(), by_trait(means), by_trait(reaches))
