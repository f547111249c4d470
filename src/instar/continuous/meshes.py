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
from instar.lifecycle.fates import Life
from instar.lifecycle.validity import trait_range


def finite_range(part: Life, position: int, known: Known, reach: float) -> tuple[float, float]:
    """An endless range is cut where nobody gets: after `reach`, or at the end of the duration."""
    low, high = trait_range(part, position, known)
    if part.drawn_duration is not None and position == 0:
        high = duration_law(part, known).isf(1e-9)
    return low, high if np.isfinite(high) else low + reach


def duration_law(part: Life, known: Known) -> Any:
    assert part.drawn_duration is not None
    found = laws.law(part.drawn_duration, known)
    if isinstance(found, laws.Points) or found.cdf(0) > 1e-3:
        cause = (
            "beside traits, or rates that vary within a stage, it must be a continuous, positive "
            "distribution"
        )
        raise InputError(
            f"stages.{part.name}.duration", cause, "Use a number, gamma() or lognormal()."
        )
    return found


def mesh_of(
    part: Life, roots: Sequence[Expr], known: Known, cells: int, reach: float, founded: bool = False
) -> tuple[Floats, ...]:
    """Edges for each trait. They land on its thresholds, and doubling `cells` halves every cell."""
    found = []
    for position, trait in enumerate(part.traits):
        low, high = finite_range(part, position, known, reach)
        breaks = thresholds(roots, trait.leaf, low, high, known)
        if founded:
            breaks += thresholds(part.densities, trait.leaf, low, high, known)
            breaks += [
                end for entry in part.founders for end in _support(entry.arrival[position], known)
            ]
        if part.drawn_duration is not None and position == 0:
            breaks += _support(part.drawn_duration, known)
        found.append(edges_through(low, max(high, low + 1e-12), breaks, cells))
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
    return (
        np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0).ravel()
        if edges
        else np.ones(1)
    )


def destinations(
    arrival: Sequence[Expr], edges: Sequence[Floats], known: Known, origins: int
) -> tuple[Ints, Ints, Floats]:
    """Cells, origins and shares. A point is split between two cells so as to keep its mean, what
    falls outside the range goes to the nearest end, and two traits are drawn independently."""
    rows, picked, weights = np.zeros(origins, dtype=np.intp), np.arange(origins), np.ones(origins)
    for value, own in zip(arrival, edges, strict=True):
        law, spread = laws.law(value, known), np.zeros(origins)
        if isinstance(law, laws.Points):
            found = [laws.between(centres(own), point + spread) for point in law.values]
            cells = np.array([cell + side for cell, _ in found for side in (0, 1)])
            shares = np.array(
                [
                    w * part
                    for (_, upper), w in zip(found, law.weights, strict=True)
                    for part in (1 - upper, upper)
                ]
            )
        else:
            shares = np.diff(law.cdf(own[1:-1, None]) + spread, axis=0, prepend=0, append=1)
            cells = np.broadcast_to(np.arange(len(shares))[:, None], shares.shape)
        option, which = np.nonzero((shares > 1e-17)[:, picked])
        picked = picked[which]
        rows, weights = (
            rows[which] * (len(own) - 1) + cells[option, picked],
            weights[which] * shares[option, picked],
        )
    return rows, picked, weights


def ending_rates(part: Life, edges: Floats, known: Known) -> Floats:
    """For each cell of age, the rate at which a distributed duration ends."""
    with np.errstate(all="ignore"):
        drops = -np.diff(duration_law(part, known).logsf(edges))
    return np.minimum(np.nan_to_num(drops, nan=np.inf), 3) / np.diff(edges)
