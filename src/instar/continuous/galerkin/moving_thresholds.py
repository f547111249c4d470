"""Conditions on a trait whose threshold moves with the population, such as `size > 2 + adults`.

No edge of an element can follow such a threshold, and at the nodes alone a rate would change in
stairs as it moved. So the condition is projected on the element's polynomials instead: each node
has the share of its Lagrange polynomial that lies above the threshold, which moves smoothly.
"""

from __future__ import annotations

import functools

from instar.evaluation.switches import is_ordering
from instar.expressions.trees import ONE, Expr, find, leaf, walk
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle.long_run.jumps import SUMS, with_weights

ABOVE = "share above"
"""A leaf whose value is the trait and its threshold."""
_PARTIAL = ("sqrt", "log", "log1p", "log2", "log10", "logit", "pow", "div", "asin", "acos")
"""Operations that have no value for some arguments."""


@functools.lru_cache(maxsize=2048)
def projected(root: Expr, traits: frozenset[Expr]) -> Expr:
    """With a share in the place of each such condition on one of these traits."""
    weights = {}
    nodes = walk([root], opaque=SUMS)
    for node in filter(is_ordering, nodes):
        larger, smaller = node.args[:: 1 if node.op in ("gt", "ge") else -1]
        trait, threshold = (larger, smaller) if larger in traits else (smaller, larger)
        if trait in traits and _moves(threshold) and not _is_guard(node, trait, nodes):
            share = leaf(ABOVE, (trait, threshold))
            weights[node] = share if trait is larger else ONE - share
    return with_weights(root, weights, SUMS) if weights else root


def _moves(threshold: Expr) -> bool:
    is_personal = any(node.op in ("trait", "density") for node in walk([threshold], opaque=SUMS))
    is_shared = not is_personal and not find([threshold], "own")
    return is_shared and bool(find([threshold], *POPULATION, "variable"))


def _is_guard(condition: Expr, trait: Expr, nodes: list[Expr]) -> bool:
    """Whether it may keep the trait from where an expression has no value."""
    choices = [node for node in nodes if node.op == "if" and condition in walk(node.args[:1])]
    partial = find([branch for choice in choices for branch in choice.args[1:]], *_PARTIAL)
    return any(arg is not trait and trait in walk([arg]) for node in partial for arg in node.args)
