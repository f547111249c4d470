"""Where along a trait the rates jump or bend, so that a mesh can land there."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from instar.arrays import Floats
from instar.evaluation import switches
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import TIME, Expr, find, fold, walk

COARSEST = 8
CONDITIONS = ("lt", "le", "gt", "ge", "floor", "locate")
_ACROSS = np.array([-6, -3, -1.5, 0, 1.5, 3, 6])


def _of_trait_alone(nodes: Iterable[Expr], trait: Expr, known: Known) -> Iterator[Program]:
    others = {key: value for key, value in known.items() if key is not trait}
    for node in nodes:
        if trait in walk([node]) and (program := Program([node], others)).needs == [trait]:
            yield program


def thresholds(
    roots: Sequence[Expr], trait: Expr, low: float, high: float, known: Known
) -> list[float]:
    """Those that depend on this trait and on constants alone, and the flanks of narrow peaks."""
    return jumps(roots, trait, low, high, known) + flanks(roots, trait, low, high, known)


def may_peak(roots: Sequence[Expr]) -> list[Expr]:
    """The parts that are shaped like a bell."""
    squared = fold(
        roots,
        lambda node, args: (
            any(args)
            or node.op in ("pow", "pdf", "abs")
            or (node.op == "mul" and node.args[0] is node.args[-1])
        ),
    )
    return [node for node in find(roots, "exp", "div", "pdf") if squared[node]]


def flanks(
    roots: Sequence[Expr], trait: Expr, low: float, high: float, known: Known
) -> list[float]:
    """Points across each smooth peak that is narrow enough to fall between a mesh's nodes."""
    found: list[float] = []
    for program in _of_trait_alone(may_peak(roots), trait, known):
        points = np.linspace(low, high, 8193)
        values = np.abs(program({trait: points})[0])
        tops = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        for top in tops[:20]:
            below = np.flatnonzero(values < values[top] / 2)
            if (
                len(below)
                and (half := np.abs(points[below] - points[top]).min()) < (high - low) / 100
            ):
                found += (points[top] + half * _ACROSS).tolist()
    return found


def between_jumps(roots: Sequence[Expr], until: float, known: Known) -> Floats:
    """A moment in every spell for which the conditions on time hold, and across every pulse. A
    solver that stops at these cannot step over one."""
    spells = _spells(roots, until, known)
    return spells[(spells[:, 0] > 0) & (spells[:, 1] < until)].mean(axis=1)


def shortest_spell(roots: Sequence[Expr], until: float, known: Known) -> float:
    return max(float(np.diff(_spells(roots, until, known)).min(initial=np.inf)), until * 1e-6)


def _spells(roots: Sequence[Expr], until: float, known: Known) -> Floats:
    """Starts and ends. A condition that changes only once is seen from any later time."""
    timed = [root for root in roots if TIME in walk([root])]
    ends = [np.sort(flanks(timed, TIME, 0, until, known))]
    for node in find(switches.in_basic_terms(timed, [TIME])[0], *CONDITIONS[:4]):
        if any(part.args and TIME in walk([part]) for part in node.args):
            ends.append(
                np.array(_changes([node], TIME, np.linspace(0, until, 1 << 16), known, 20_000))
            )
    return np.concatenate([np.column_stack([own[:-1], own[1:]]) for own in ends])


def jumps(roots: Sequence[Expr], trait: Expr, low: float, high: float, known: Known) -> list[float]:
    basic, _ = switches.in_basic_terms(roots, [trait])
    return _changes(find(basic, *CONDITIONS), trait, np.linspace(low, high, 2049), known, 200)


def _changes(
    nodes: Iterable[Expr], trait: Expr, points: Floats, known: Known, most: int
) -> list[float]:
    found: list[float] = []
    for program in _of_trait_alone(nodes, trait, known):
        (values,) = program({trait: points})
        changes = np.flatnonzero(np.abs(np.diff(values)) > 0)[:most]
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
