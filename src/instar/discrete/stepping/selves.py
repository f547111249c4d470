"""Totals that read `self`, which have a value for each class that asks.

With two traits, or ages as well as sizes, many classes share each level of a trait. A total that
reads only that trait of `self` is worked out once for each level, and then handed round.
"""

from __future__ import annotations

import numpy as np

from instar.discrete.projection.layout import Layout
from instar.evaluation.evaluate import Known
from instar.evaluation.operations import Value
from instar.expressions.trees import Expr, find, leaf, substitute
from instar.lifecycle.interpret import all_roots
from instar.model.model import Model


def _levels(own: Expr) -> Expr:
    return leaf("own", (*own.value, "levels"))


def _positions(own: Expr) -> Expr:
    """Of each class's value among the levels."""
    return leaf("own", (*own.value, "positions"))


def levels_of(fixed: Known) -> dict[Expr, Value]:
    """The leaves that `by_level` needs, for each trait whose values repeat."""
    found: dict[Expr, Value] = {}
    for node, values in fixed.items():
        if node.op == "own":
            levels, positions = np.unique(np.ravel(values), return_inverse=True)
            if len(levels) < len(positions):
                found |= {_levels(node): levels[:, None], _positions(node): positions}
    return found


def _only_self(total: Expr) -> Expr | None:
    """The one trait of `self` that the weight reads, if it reads no other sum that has one."""
    selves = find([total], "own")
    if len(selves) != 1 or find(find(total.args, "total"), "own"):
        return None
    return selves[0]


def by_level(total: Expr, fixed: Known) -> Expr:
    """The same values, from less work if `fixed` has the levels."""
    own = _only_self(total)
    if own is None or _levels(own) not in fixed:
        return total
    return Expr("index", [substitute(total, {own: _levels(own)}), _positions(own)])


def pairs_in(model: Model, layout: Layout) -> int:
    """The most weights that one total has: those who ask, times those who are counted."""
    values = dict(layout.trait_values())
    most = 0
    for total in find(all_roots(model), "total"):
        if selves := find([total], "own"):
            askers = values[selves[0]]
            count = len(np.unique(askers) if _only_self(total) else askers)
            most = max(most, count * layout.size_of(total.value))
    return most
