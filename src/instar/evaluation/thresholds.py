"""Where along a trait, or in time, the rates jump or peak, so that a mesh can land there.

Each condition that depends on the trait alone is evaluated on a fine grid, and each change in its
value is located by bisection.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from instar.arrays import Floats
from instar.evaluation import switches
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import TIME, Expr, find, fold, walk

COARSEST = 8
"""The cells of the coarsest mesh."""
ORDERINGS = ("lt", "le", "gt", "ge")
CONDITIONS = (*ORDERINGS, "floor", "locate")

# The points of the grids, and the most features that are taken from each part of a rate.
TRAIT_POINTS = 2049
MOST_JUMPS = 200
TIME_POINTS = 65_536
MOST_SPELLS = 20_000
PEAK_POINTS = 8193
MOST_PEAKS = 20
BISECTIONS = 45
"""Enough to go from a grid's spacing to rounding."""

NARROW_PEAKS_PER_RANGE = 100
"""A peak is narrow if its half width is less than the range over this."""
ACROSS_PEAK = np.array([-6, -3, -1.5, 0, 1.5, 3, 6])
"""In half widths from its top."""

# As shares of the whole range.
SHORTEST_SPELL = 1e-6
SAME_BREAK = 1e-9

ROUNDING_OFFSET = 0.537
"""About a half, but odd, so that round numbers do not sit where a small change alters a count."""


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
    return list(_bells(tuple(roots)))


@functools.lru_cache(maxsize=256)
def _bells(roots: tuple[Expr, ...]) -> tuple[Expr, ...]:
    def has_square(node: Expr, args: list[bool]) -> bool:
        is_own_product = node.op == "mul" and node.args[0] is node.args[-1]
        return any(args) or is_own_product or node.op in ("pow", "pdf", "abs")

    squared = fold(roots, has_square)
    return tuple(node for node in find(roots, "exp", "div", "pdf") if squared[node])


def flanks(
    roots: Sequence[Expr], trait: Expr, low: float, high: float, known: Known
) -> list[float]:
    """Points across each smooth peak that is narrow enough to fall between a mesh's nodes."""
    found: list[float] = []
    for program in _of_trait_alone(may_peak(roots), trait, known):
        points = np.linspace(low, high, PEAK_POINTS)
        values = np.abs(program({trait: points})[0])
        tops = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        for top in tops[:MOST_PEAKS]:
            below_half = points[values < values[top] / 2]
            half_width = np.abs(below_half - points[top]).min(initial=np.inf)
            if half_width < (high - low) / NARROW_PEAKS_PER_RANGE:
                found += (points[top] + half_width * ACROSS_PEAK).tolist()
    return found


def between_jumps(roots: Sequence[Expr], until: float, known: Known) -> Floats:
    """A moment in every spell for which the conditions on time hold, and across every pulse. A
    solver that stops at these cannot step over one."""
    spells = _spells(roots, until, known)
    starts, ends = spells.T
    return spells[(starts > 0) & (ends < until)].mean(axis=1)


def shortest_curved_spell(roots: Sequence[Expr], until: float, known: Known) -> float:
    """For a solver that stops at every switch. It cannot miss a condition on a straight line, such
    as a record between two knots, which changes at most once before the next switch."""
    lengths = np.diff(_spells(roots, until, known, only_curved=True))
    return max(float(lengths.min(initial=np.inf)), until * SHORTEST_SPELL)


def _degree_in_time(node: Expr, args: list[int]) -> int:
    """Between switches: 0 for a constant, 1 for a straight line, and more for anything else."""
    if node.op in CONDITIONS and max(args) <= 1:
        return 0
    if not args:
        return int(node is TIME)
    if node.op == "mul":
        return sum(args)
    if node.op in ("add", "sub", "neg") or (node.op == "if" and args[0] == 0):
        return max(args)
    if node.op == "div" and args[1] == 0:
        return args[0]
    return 2 * max(args)


def _spells(roots: Sequence[Expr], until: float, known: Known, only_curved: bool = False) -> Floats:
    """Starts and ends. A condition that changes only once is seen from any later time."""
    timed = [root for root in roots if TIME in walk([root])]
    ends = [np.sort(flanks(timed, TIME, 0, until, known))]
    basic, _ = switches.in_basic_terms(timed, [TIME])
    degree = fold(basic, _degree_in_time)
    for node in find(basic, *ORDERINGS):
        if only_curved and all(degree[part] <= 1 for part in node.args):
            continue
        if any(part.args and TIME in walk([part]) for part in node.args):
            times = np.linspace(0, until, TIME_POINTS)
            ends.append(np.array(_changes([node], TIME, times, known, MOST_SPELLS)))
    return np.concatenate([np.column_stack([own[:-1], own[1:]]) for own in ends])


def jumps(roots: Sequence[Expr], trait: Expr, low: float, high: float, known: Known) -> list[float]:
    points = np.linspace(low, high, TRAIT_POINTS)
    return _changes(_conditions(tuple(roots), trait), trait, points, known, MOST_JUMPS)


@functools.lru_cache(maxsize=256)
def _conditions(roots: tuple[Expr, ...], trait: Expr) -> tuple[Expr, ...]:
    """They are asked for again at every value of the parameters."""
    basic, _ = switches.in_basic_terms(roots, [trait])
    return tuple(find(basic, *CONDITIONS))


def _changes(
    nodes: Iterable[Expr], trait: Expr, points: Floats, known: Known, most: int
) -> list[float]:
    found: list[float] = []
    for program in _of_trait_alone(nodes, trait, known):
        # A table of two knots has one segment, which comes as one number.
        values = np.broadcast_to(program({trait: points})[0], points.shape)
        changes = np.flatnonzero(np.abs(np.diff(values)) > 0)[:most]
        if not len(changes):
            continue
        left, right = points[changes], points[changes + 1]
        for _ in range(BISECTIONS):
            middle = (left + right) / 2
            is_unchanged = program({trait: middle})[0] == values[changes]
            left = np.where(is_unchanged, middle, left)
            right = np.where(is_unchanged, right, middle)
        found += right.tolist()
    return found


def edges_through(low: float, high: float, breaks: Iterable[float], cells: int) -> Floats:
    """About `cells` cells, a multiple of COARSEST, that are even between the breaks."""
    width = high - low
    points = [low]
    for point in sorted(breaks):
        if points[-1] + SAME_BREAK * width < point < high - SAME_BREAK * width:
            points.append(point)
    points.append(high)
    coarse_counts = np.floor(np.diff(points) / width * COARSEST + ROUNDING_OFFSET)
    counts = np.maximum(coarse_counts, 1).astype(int) * (cells // COARSEST)
    pieces = [
        np.linspace(a, b, n + 1)[:-1] for a, b, n in zip(points, points[1:], counts, strict=False)
    ]
    return np.concatenate([*pieces, [high]])
