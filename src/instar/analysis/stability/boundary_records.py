"""What is published of a boundary in two parameters: its points, their errors, and any doubts."""

from __future__ import annotations

from collections.abc import Iterator

from instar.errors import Notice, Undefined
from instar.numerics.continuation.branches.exact_roots import WithExactRoots
from instar.numerics.continuation.plane.boundaries import Boundary, relative_error
from instar.numerics.continuation.plane.conditions import leads
from instar.numerics.continuation.plane.corrector import Node
from instar.records import Record

_RTOL = 1e-3
"""A warning is given for an error over this share of a parameter's range."""
_ROOT_NOISE = 1e-8
"""The relative error in a root that comes from a Jacobian by differences."""


def curve_record(boundary: Boundary, hides_roots: bool) -> Record:
    """If the mesh `hides_roots` anywhere, stability is judged on the characteristic equation."""
    point = boundary.seed.point
    nodes = boundary.nodes
    states = [node.sample.state for node in nodes]
    return Record(
        kind=point.kind,
        present=point.state.names,
        invader=point.invader or None,
        value=[float(node.place[-2]) for node in nodes],
        second=[float(node.place[-1]) for node in nodes],
        period=[_period(node, node.root) for node in nodes],
        changes_stability=[_changes_stability(node, hides_roots) for node in nodes],
        values={name: [state.values[name] for state in states] for name in states[0].values},
        ends=boundary.ends,
    )


def curve_errors(boundary: Boundary) -> Record:
    nodes = boundary.nodes
    return Record(
        value=[float(node.errors.values[0]) for node in nodes],
        second=[float(node.errors.values[1]) for node in nodes],
        period=[_period_error(node) for node in nodes],
    )


def _period(node: Node, root: complex) -> float | None:
    return node.problem.condition.period(node.sample.state, root)


def _period_error(node: Node) -> float | None:
    period = _period(node, node.root)
    other = _period(node, node.root + node.errors.root)
    if period is None or other is None:
        return None
    return abs(other - period) + _ROOT_NOISE * period


def _changes_stability(node: Node, hides_roots: bool) -> bool | None:
    state, root = node.sample.state, node.root
    try:
        if hides_roots:
            state = WithExactRoots(state)
            if node.problem.condition.kind == "hopf":
                root, _ = state.root_near(root)
        return leads(state, root)
    except Undefined:
        return None


def place(keys: list[str], values: tuple[float, float]) -> str:
    return ", ".join(f"{key} = {value:.6g}" for key, value in zip(keys, values, strict=True))


def curve_doubts(boundary: Boundary, keys: list[str]) -> Iterator[Notice]:
    def where(node: Node) -> str:
        return place(keys, tuple(node.place[-2:]))

    kind = boundary.seed.point.kind
    for end, node in zip(boundary.ends, (boundary.nodes[0], boundary.nodes[-1]), strict=True):
        if end == "lost":
            yield Notice(
                "branch_cut", f"A {kind} boundary could not be followed past {where(node)}."
            )
    doubtful = [node for node in boundary.nodes if not relative_error(node) <= _RTOL]
    if doubtful:
        yield Notice(
            "accuracy",
            f"A finer mesh does not confirm {len(doubtful)} of the {len(boundary.nodes)} points of "
            f"a {kind} boundary to {_RTOL:.1%} of the ranges, the first at {where(doubtful[0])}. "
            "See error.curves.",
        )
