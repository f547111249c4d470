"""Where along a trait the rates jump or bend, so that a mesh can land there."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from instar.model.entries import Floats
from instar.model.expression import Expr, find
from instar.rates import switches
from instar.rates.evaluate import Known, Program

COARSEST = 8
_MOST = 200


def thresholds(
    roots: Sequence[Expr], trait: Expr, low: float, high: float, known: Known
) -> list[float]:
    """Those that depend on this trait and on constants alone."""
    basic, moves = switches.in_basic_terms(roots, [trait])
    found: list[float] = []
    for node in find(basic, "lt", "le", "gt", "ge", "floor", "locate"):
        program = (
            Program([node], {key: value for key, value in known.items() if key is not trait})
            if moves[node]
            else None
        )
        if program is None or program.needs != [trait]:
            continue
        points = np.linspace(low, high, 2049)
        (values,) = program({trait: points})
        changes = np.flatnonzero(np.abs(np.diff(values)) > 0)[:_MOST]
        left, right, before = points[changes], points[changes + 1], values[changes]
        for _ in range(45 if len(changes) else 0):
            middle = (left + right) / 2
            same = program({trait: middle})[0] == before
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        found += right.tolist()
    return found


def edges_through(low: float, high: float, breaks: Iterable[float], cells: int) -> Floats:
    """About `cells` cells, a multiple of COARSEST, that are even between the breaks."""
    points, width = [low], high - low
    for point in sorted(breaks):
        if points[-1] + 1e-9 * width < point < high - 1e-9 * width:
            points.append(point)
    points.append(high)
    # The odd offset keeps round numbers from sitting where a small change alters the count.
    counts = np.maximum(np.floor(np.diff(points) / width * COARSEST + 0.537), 1).astype(int) * (
        cells // COARSEST
    )
    pieces = [
        np.linspace(a, b, n + 1)[:-1] for a, b, n in zip(points, points[1:], counts, strict=False)
    ]
    return np.concatenate([*pieces, [high]])
