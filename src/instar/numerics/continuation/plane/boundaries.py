"""Following each bifurcation through a box of two parameters.

A seed is a bifurcation that was found along one parameter, with the other held. From it the
boundary is followed both ways, by a step along the tangent and a correction. Lengths count the
totals as well as the parameters, so a boundary is followed round turning points, and through a
cusp, where it stands still in the plane. A seed that lies on an earlier boundary is passed over.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.numerics.continuation.branches.branch import MESH_RTOL, MOST_CLASSES_FOLLOWED
from instar.numerics.continuation.branches.specials import Special
from instar.numerics.continuation.plane.conditions import KINDS, OSCILLATIONS, Condition
from instar.numerics.continuation.plane.corrector import Lost, Node, Problem, first_node
from instar.numerics.continuation.plane.surface import PARAMETERS, Box, Surface
from instar.progress import progress

# Lengths, of which a parameter's whole range is 1.
SHORTEST_STEP = 2e-5
ON_EDGE = 1e-7
SAME_POINT = 1e-3
"""It is loose, since the two may come from different meshes."""

# How far the corrector moves, as a share of the step.
AIMED_MISS = 0.08
LARGEST_MISS = 0.3
"""A corrector that goes further may have jumped to another boundary."""
SHRINK = 3
MOST_GROWTH = 2
MOST_STEPS = 40
"""For each that would cross the box."""

SAME_ROOT = 0.02
SHARE_OF_LARGEST = 0.2
"""A total's changes are judged against at least this share of its largest on the boundary, so that
it reaches zero in a few steps."""
DWINDLING = 1e-2
"""Where a boundary stops, a total under this share of its largest is vanishing."""
VANISHED = 2e-3
LEAST_KEPT = 0.02
"""In one step. A boundary must stop short of zero, where the invasion boundary has a zero root too,
and would be followed in its place."""
SLOWING = 0.1
"""As `DWINDLING`, for the imaginary part of a root, which falls only as a square root."""


class Seed(NamedTuple):
    point: Special
    values: tuple[float, float]
    held: int
    """The parameter that was fixed while it was found: -2 for the first, and -1 for the second."""


class Boundary:
    """`nodes` run along it. Each of its two `ends` is one of

    edge        it leaves the box
    closed      it comes back to its start
    extinction  a population vanishes, on that population's invasion boundary
    threshold   the equilibrium reaches a jump in the rates
    real roots  the complex pair turns real, on a boundary of folds or flips
    lost        it could not be followed further
    """

    def __init__(self, seed: Seed, box: Box, longest: float) -> None:
        """Raises `Lost` if it cannot be started. `longest` is the longest step."""
        self.seed = seed
        self._longest = longest
        point = seed.point
        state = point.on_branch
        problem = Problem(
            Surface(state.system, state.present, box),
            Condition(point.kind, point.invaders, point.is_exact),
        )
        place = np.append(state.state, seed.values)
        start = first_node(problem, place, point.root, seed.held, np.zeros(len(state.present)))
        start = _on_fine_enough_mesh(start)
        # Forward is towards larger values of the parameter that was held.
        heading = start.lengths(start.tangent.place)
        heading *= np.sign(heading[seed.held]) or 1
        forward, last = self._one_way(start, heading)
        backward, first = ([], last) if last == "closed" else self._one_way(start, -heading)
        self.nodes = [*reversed(backward), start, *forward]
        self.ends = [first, last]

    def _one_way(self, start: Node, heading: Floats) -> tuple[list[Node], str]:
        """The nodes after the start, and how they end."""
        nodes = [start]
        step = self._longest / SHRINK
        is_in_force = self.seed.point.is_in_force
        has_met_threshold = False
        while step > SHORTEST_STEP and len(nodes) < MOST_STEPS / self._longest:
            node = nodes[-1]
            tangent = node.lengths(node.tangent.place)
            side = 1 if tangent @ heading > 0 else -1
            room, parameter, edge = _room(node, side)
            if room < ON_EDGE:
                return nodes[1:], "edge"
            if len(nodes) > 3 and _is_ahead(node, side * step, start):
                return [*nodes[1:], start], "closed"
            step = min(step, room)
            try:
                if step == room:
                    found = node.corrected(side * step, parameter, edge)
                else:
                    found = node.corrected(side * step, node.fastest)
                move = node.lengths(found.place - node.place)
                miss = np.abs(move / step - side * tangent).max()
                if miss > LARGEST_MISS or not _is_allowed(found, node):
                    raise Lost
                has_met_threshold = bool(is_in_force and not is_in_force(found.sample.state))
                if has_met_threshold:
                    raise Lost
            except Lost:
                step /= SHRINK
                continue
            found.sizes = np.maximum(node.sizes, SHARE_OF_LARGEST * np.abs(node.coordinates[:-2]))
            nodes.append(_on_fine_enough_mesh(found))
            if _is_vanishing(nodes, VANISHED):
                return nodes[1:], "extinction"
            heading = move
            # The miss, as a share of the step, is in proportion to the step.
            growth = AIMED_MISS / max(miss, AIMED_MISS / MOST_GROWTH)
            step = min(max(step * growth, 2 * SHORTEST_STEP), self._longest)
        return nodes[1:], "threshold" if has_met_threshold else _why_stopped(nodes)

    def holds(self, seed: Seed) -> bool:
        """Whether the seed lies on this boundary."""
        other = seed.point
        if _identity(other) != _identity(self.seed.point):
            return False
        state = other.state
        return self._passes(np.append(state.system.totals(state.state), seed.values), other.root)

    def covers(self, other: Boundary) -> bool:
        ends = (other.nodes[0], other.nodes[-1])
        return self.holds(other.seed) and all(self._passes(n.coordinates, n.root) for n in ends)

    def _passes(self, target: Floats, root: complex) -> bool:
        nearest = sorted(self.nodes, key=lambda node: _distance(node, target))
        # Two stretches of the boundary may pass close by, so the very nearest is not enough.
        return any(
            _distance(node, target) < self._longest and _leads_to(node, target, root)
            for node in nearest[:3]
        )


def follow_all(seeds: list[Seed], box: Box, longest: float) -> tuple[list[Boundary], list[Seed]]:
    """The boundaries through these seeds, and the seeds that lie on none of them."""
    found: list[Boundary] = []
    alone = []
    with progress("Following boundaries", len(seeds)) as advance:
        for done, seed in enumerate(seeds):
            if seed.point.kind not in KINDS:
                alone.append(seed)
            elif not any(boundary.holds(seed) for boundary in found):
                try:
                    new = Boundary(seed, box, longest)
                    # From beyond the place where one was lost, another may go over it again.
                    found = [*(old for old in found if not new.covers(old)), new]
                except Lost:
                    alone.append(seed)
            advance(done)
    # A boundary may pass through a seed from which it could not be started, such as a cusp.
    return found, [seed for seed in alone if not any(one.holds(seed) for one in found)]


def _identity(point: Special) -> tuple[str, list[str], list[str]]:
    return point.kind, point.invader, point.state.names


def _distance(node: Node, coordinates: Floats) -> float:
    return float(np.abs((coordinates - node.coordinates) * node.weights).max())


def _step_to(node: Node, coordinates: Floats) -> float:
    """Along the tangent, until the fastest coordinate has its value among these."""
    k = node.fastest
    return (coordinates - node.coordinates)[k] / node.surface.coordinates(node.tangent.place)[k]


def _leads_to(node: Node, coordinates: Floats, root: complex) -> bool:
    """Whether the boundary goes on from the node through a nearby point with this root."""
    if _distance(node, coordinates) > SAME_POINT:
        try:
            node = node.corrected(_step_to(node, coordinates), node.fastest)
        except Lost:
            return False
    oscillates = node.problem.condition.kind in OSCILLATIONS
    if oscillates and abs(node.root - root) > SAME_ROOT * abs(root):
        return False
    return _distance(node, coordinates) <= SAME_POINT + np.nan_to_num(relative_error(node))


def _is_ahead(node: Node, step: float, start: Node) -> bool:
    """Whether this step, which has a sign, would reach the start again, or all but."""
    target = start.coordinates
    if _distance(node, target) > 2 * abs(step) or not 0 < _step_to(node, target) / step < 1.3:
        return False
    return _leads_to(node, target, start.root)


def _room(node: Node, side: int) -> tuple[float, int, float]:
    """How far it is along the tangent to an edge of the box, which parameter meets it, and at
    what value."""
    slopes = side * node.tangent.place[-2:]
    edges = np.where(slopes > 0, node.surface.high, node.surface.low)
    # A boundary that runs along an edge does not leave by it.
    is_moving = np.abs(slopes) > ON_EDGE * node.surface.widths
    rooms = np.where(is_moving, (edges - node.place[-2:]) / slopes, np.inf)
    first = int(rooms.argmin())
    return float(rooms[first]), PARAMETERS[first], float(edges[first])


def _is_allowed(node: Node, previous: Node) -> bool:
    """Whether it is in the box, and no population has reached zero on the way."""
    surface = node.surface
    outside = np.maximum(surface.low - node.place[-2:], node.place[-2:] - surface.high)
    before = previous.coordinates[:-2]
    has_crossed = node.coordinates[:-2] * before <= LEAST_KEPT * before**2
    return (
        not (outside > ON_EDGE * surface.widths).any()
        and not (has_crossed & _populations(surface)).any()
    )


def _populations(surface: Surface) -> Mask:
    """By unit: whether it is present, and cannot pass through zero."""
    system = surface.system
    return surface.present & ~system.is_lag & (system.is_stage | ~system.is_supplied)


def _is_vanishing(nodes: list[Node], share: float) -> bool:
    """Whether a population is under this share of its largest, and would be gone within this
    share of the box. One that falls exponentially gets small too, but is never about to go."""
    last = nodes[-1]
    totals = np.abs([node.coordinates[:-2] for node in nodes])
    slopes = np.abs(last.surface.coordinates(last.tangent.place))
    is_near_zero = totals[-1] * (slopes[-2:] / last.surface.widths).max() < share * slopes[:-2]
    is_small = totals[-1] < share * totals.max(axis=0)
    return bool((_populations(last.surface) & is_small & is_near_zero).any())


def _why_stopped(nodes: list[Node]) -> str:
    last = nodes[-1]
    if _is_vanishing(nodes, DWINDLING):
        return "extinction"
    fastest = max(node.root.imag for node in nodes)
    if last.problem.condition.kind in OSCILLATIONS and last.root.imag < SLOWING * fastest:
        return "real roots"
    return "lost"


def relative_error(node: Node) -> float:
    """The larger of the two parameters' errors, as a share of its range."""
    return float((node.errors.values / node.surface.widths).max())


def _on_fine_enough_mesh(node: Node) -> Node:
    """On a finer one if that is needed, and would not be too slow."""
    with contextlib.suppress(Lost):
        while node.surface.system.has_mesh and not relative_error(node) <= MESH_RTOL:
            finer = node.refined()
            if len(finer.place) > MOST_CLASSES_FOLLOWED:
                break
            node = finer
    return node
