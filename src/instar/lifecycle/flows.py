"""The flows of whole stages in continuous time: what `entries()` and `deaths()` mean.

A flow is a sum of two kinds of node. `total` sums a weight over a stage's individuals, and `ending`
sums one over those who reach its end, per time unit. Each engine says how it takes those two sums.
"""

from __future__ import annotations

from collections.abc import Sequence

from instar.errors import InputError
from instar.expressions.trees import ZERO, Expr, add_up, fold, leaf
from instar.lifecycle.fates import Life, Lives, Trigger


def summed(stage: str, weight: Expr, at_end: bool = False) -> Expr:
    return ZERO if weight is ZERO else Expr("ending" if at_end else "total", [weight], stage)


def inflow(lives: Lives, target: str, entries_only: bool = False) -> Expr:
    """All who arrive in a stage, per time unit."""
    flows = [
        summed(life.name, route.rate, route.at_end)
        for life in lives.values()
        for route in life.routes
        if route.target == target and (route.is_entry or not entries_only)
    ]
    return add_up([*flows, *(route.rate for route in lives[target].immigration)])


def deaths(life: Life) -> Expr:
    at_end = add_up(fate.dying for fate in life.triggered_by(Trigger.ENDING))
    return summed(life.name, life.death) + summed(life.name, at_end, at_end=True)


def with_flows_as_sums(
    lives: Lives, roots: Sequence[Expr], within: tuple[Expr, ...] = ()
) -> list[Expr]:
    """The expressions without entries() or deaths(). Lags are left closed, since a flow may well
    depend on its own past."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op not in ("entries", "deaths"):
            return Expr(node.op, args, node.value) if args else node
        if node in within:
            cause = f"{node.op}({node.value}) depends on a rate that uses it"
            remedy = "Name the flow in [define], and use lag()."
            raise InputError(f"stages.{node.value}", cause, remedy)
        if node is leaf("entries", node.value):
            flow = inflow(lives, node.value, entries_only=True)
        else:
            flow = deaths(lives[node.value])
        return with_flows_as_sums(lives, [flow], (*within, node))[0]

    results = fold(roots, visit, opaque=("lag",))
    return [results[root] for root in roots]
