"""Cutting a stage's traits into cells, and sharing arrivals among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints
from instar.environment import laws
from instar.errors import InputError
from instar.evaluation.evaluate import Known
from instar.evaluation.thresholds import edges_through, thresholds
from instar.expressions.trees import Expr
from instar.lifecycle import durations
from instar.lifecycle.choices import AgeShare
from instar.lifecycle.fates import Life
from instar.lifecycle.validity import trait_range

LEAST_WIDTH = 1e-12
"""Stands for a range of no width, so that densities stay finite."""
DURATION_TAIL = 1e-9
"""Ages are followed as far as the drawn duration that only this share exceeds."""
_NEGLIGIBLE_SHARE = 1e-17
"""Less than the round-off in a sum of shares."""
_STEEPEST_DROP = 3
"""The most that the log of survivorship may fall within one cell, which cannot resolve more."""


def finite_range(life: Life, position: int, known: Known, reach: float) -> tuple[float, float]:
    """An endless range is cut where nobody gets: after `reach`, or at the end of the duration."""
    low, high = trait_range(life, position, known)
    if life.drawn_duration is not None and position == 0:
        high = durations.oldest_age(life, known, DURATION_TAIL)
    return low, high if np.isfinite(high) else low + reach


def duration_law(life: Life, known: Known) -> Any:
    """A continuous one. `lifecycle.choices` turns the others into stages of fixed duration."""
    law = durations.duration_law(life, known)
    if isinstance(law, laws.Points):
        cause = "for this question it must be one number, or a continuous distribution"
        raise InputError(f"stages.{life.name}.duration", cause, "Use gamma() or lognormal().")
    return law


def mesh_of(
    life: Life, roots: Sequence[Expr], known: Known, cells: int, reach: float, founded: bool = False
) -> tuple[Floats, ...]:
    """Edges for each trait. They land wherever the `roots` jump, and if `founded` wherever the
    founders' density does. Doubling `cells` halves every cell."""
    found = []
    for position, trait in enumerate(life.traits):
        low, high = finite_range(life, position, known, reach)
        breaks = thresholds(roots, trait.leaf, low, high, known)
        if founded:
            breaks += thresholds(life.densities, trait.leaf, low, high, known)
            for founders in life.founders:
                breaks += _support(founders.arrival[position], known)
        if life.drawn_duration is not None and position == 0:
            breaks += _support(life.drawn_duration, known)
        found.append(edges_through(low, max(high, low + LEAST_WIDTH), breaks, cells))
    return tuple(found)


def _support(value: Expr, known: Known) -> list[float]:
    law = laws.law(value, known)
    return [] if isinstance(law, laws.Points) else [float(end) for end in law.support()]


def centres(edges: Floats) -> Floats:
    return (edges[:-1] + edges[1:]) / 2


def cell_states(edges: Sequence[Floats]) -> list[Floats]:
    """Each trait at the centre of every cell, with the last trait varying fastest."""
    return [grid.ravel() for grid in np.meshgrid(*map(centres, edges), indexing="ij")]


def cell_volumes(edges: Sequence[Floats]) -> Floats:
    """A stage without traits is one cell."""
    if not edges:
        return np.ones(1)
    return np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0).ravel()


def destinations(
    arrival: Sequence[Expr],
    edges: Sequence[Floats],
    known: Known,
    origins: int,
    admits: AgeShare | None = None,
) -> tuple[Ints, Ints, Floats]:
    """Target cells, origins and shares. What falls outside the range goes to the nearest end, and
    two traits are drawn independently. `admits` weights the arrivals by their first trait."""
    targets = np.zeros(origins, dtype=np.intp)
    sources = np.arange(origins)
    weights = np.ones(origins)
    for position, (value, own) in enumerate(zip(arrival, edges, strict=True)):
        law = laws.law(value, known)
        share_out = _around_points if isinstance(law, laws.Points) else _over_cells
        cells, shares = share_out(law, own, origins, admits if position == 0 else None)
        option, link = np.nonzero((shares > _NEGLIGIBLE_SHARE)[:, sources])
        sources = sources[link]
        targets = targets[link] * (len(own) - 1) + cells[option, sources]
        weights = weights[link] * shares[option, sources]
    return targets, sources, weights


def _around_points(
    law: laws.Points, edges: Floats, origins: int, admits: AgeShare | None
) -> tuple[Ints, Floats]:
    """Cells and shares, by option and origin. A point is split between two so as to keep its
    mean."""
    cells = []
    shares = []
    for value, weight in zip(law.values, law.weights, strict=True):
        values = value + np.zeros(origins)
        admitted = weight * admits(values) if admits else weight
        below, upper_share = laws.between(centres(edges), values)
        cells += [below, below + 1]
        shares += [admitted * (1 - upper_share), admitted * upper_share]
    return np.array(cells), np.array(shares)


def _over_cells(
    law: Any, edges: Floats, origins: int, admits: AgeShare | None
) -> tuple[Ints, Floats]:
    """Cells and shares, by option and origin, for a continuous distribution."""
    below = law.cdf(edges[1:-1, None]) + np.zeros(origins)
    shares = np.diff(below, axis=0, prepend=0, append=1)
    if admits:
        beyond = law.sf(edges[-1])
        shares[-1] -= beyond
        shares *= admits(centres(edges))[:, None]
        shares[-1] += beyond * admits(np.array([np.inf]))
    return np.broadcast_to(np.arange(len(shares))[:, None], shares.shape), shares


def ending_rates(life: Life, edges: Floats, known: Known) -> Floats:
    """For each cell of age, the rate at which a drawn duration ends."""
    with np.errstate(all="ignore"):
        drops = -np.diff(duration_law(life, known).logsf(edges))
    return np.minimum(np.nan_to_num(drops, nan=np.inf), _STEEPEST_DROP) / np.diff(edges)
