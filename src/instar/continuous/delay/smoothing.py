"""How much smoother a break becomes on its way into each queue.

A jump in the flow out of one stage is a jump in the flow into the next, but only a corner in the
counts, and so in any rate that reads them. Each integration on the way adds one order. So the order
that a queue's history gains is the length of the shortest path in a graph of what reads what. To
give every queue every break would multiply them by the number of queues at each pass.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from enum import IntEnum

import numpy as np

from instar.arrays import Floats, Ints
from instar.evaluation.switches import Switched
from instar.expressions.trees import Expr, find

SMOOTH = 99
"""The order where there is no break."""


class _Part(IntEnum):
    """Of a unit. The rates come first, in the order of the switched roots."""

    INFLOW = 0
    LOSS = 1
    SPEED = 2
    COUNT = 3
    EXIT = 4


def orders_gained(
    names: Sequence[str], switched: Switched, queued: Collection[int], phased: Collection[int]
) -> Ints:
    """By source and unit. The sources are each unit's exit, and then each mode. Units that are
    `queued` have a fixed delay, and those that are `phased` have compartments."""
    units = len(names)
    steps = _single_steps(names, switched, queued, phased)
    paths = _shortest_paths(steps)[_Part.EXIT * units :]
    inflow, loss, speed = (paths[:, part * units : (part + 1) * units] for part in range(3))
    gained = np.minimum(np.minimum(inflow, speed), loss + 1)

    # A flow that goes round a loop of delays gets no smoother, but must be dropped in the end.
    is_queue = np.isin(range(units), list(queued))
    loops = _shortest_paths(np.where(is_queue, gained[:units], SMOOTH))
    gained[:units][(gained[:units] == 0) & (loops.T == 0)] = 1
    return np.minimum(gained, SMOOTH).astype(np.intp)


def _single_steps(
    names: Sequence[str], switched: Switched, queued: Collection[int], phased: Collection[int]
) -> Floats:
    """From and to each part of each unit, and then each mode."""
    units = len(names)
    first_mode = len(_Part) * units
    size = first_mode + len(switched.modes)
    steps = np.full((size, size), float(SMOOTH))
    place = {name: unit for unit, name in enumerate(names)}

    def source(node: Expr) -> int:
        if node.op == "mode":
            return first_mode + int(node.value)
        return _Part[node.op.upper()] * units + place[node.value]

    readers = [*enumerate(switched.roots), *enumerate(switched.modes, first_mode)]
    for reader, root in readers:
        # A condition switches of its own accord when a count moves, but at once when an exit jumps.
        kinds = ("exit", "mode") if reader >= first_mode else ("exit", "mode", "count")
        for node in find([root], *kinds):
            steps[source(node), reader] = 0
    for unit in range(units):
        inflow, loss, speed, count, exit_ = (part * units + unit for part in _Part)
        steps[[inflow, loss, exit_], count] = 1
        steps[loss, exit_] = 1
        if unit in queued:
            steps[speed, exit_] = 0
        if unit in phased:
            steps[inflow, exit_] = 1
    return steps


def _shortest_paths(steps: Floats) -> Floats:
    """By the Floyd-Warshall algorithm. SciPy's would add its import to every short run."""
    paths = np.array(steps, dtype=float)
    np.fill_diagonal(paths, 0)
    for middle in range(len(paths)):
        np.minimum(paths, paths[:, middle, None] + paths[middle], out=paths)
    return paths
