"""A weighted sum of rates, and how it changes with one parameter."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from instar.arrays import Floats
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.operations import Value
from instar.expressions.trees import Expr, fold
from instar.lifecycle.validity import Limit, refuse_broken


@functools.lru_cache(maxsize=256)
def _parameters_by_node(roots: tuple[Expr, ...]) -> dict[Expr, frozenset[Expr]]:
    def visit(node: Expr, below: list[frozenset[Expr]]) -> frozenset[Expr]:
        return frozenset([node] if node.op in ("parameter", "array") else ()).union(*below)

    return fold(roots, visit)


def parameters_in(roots: Iterable[Expr]) -> frozenset[Expr]:
    roots = tuple(roots)
    by_node = _parameters_by_node(roots)
    return frozenset().union(*(by_node[root] for root in roots))


class WeightedRates:
    """`known` holds the traits in some states, and each rate has a weight for each state. The
    rates are valid for as long as they keep to the `limits` there."""

    def __init__(
        self, terms: Sequence[tuple[Expr, Floats]], known: Known, limits: Sequence[Limit] = ()
    ) -> None:
        self._terms = terms
        self._known = known
        self._limits = limits
        self._roots = (*(rate for rate, _ in terms), *(limit.value for limit in limits))
        self._reads = _parameters_by_node(self._roots)
        self.parameters = parameters_in(self._roots)

    @functools.cached_property
    def _values(self) -> dict[Expr, Value]:
        """Of every part of the rates, so that those which do not change are worked out once."""
        return dict(zip(self._reads, Program(self._reads, self._known)({}), strict=True))

    def change(self, parameter: Expr, value: Value) -> float:
        """In the sum, if the parameter took this value. Impossible rates are refused."""
        reads = self._reads
        unchanged = {
            node: own for node, own in self._values.items() if parameter not in reads[node]
        }
        found = Program(self._roots, unchanged | {parameter: value})({})
        moved = dict(zip(self._roots, found, strict=True))
        limits = [limit for limit in self._limits if parameter in reads[limit.value]]
        refuse_broken(limits, [moved[limit.value] for limit in limits])
        return sum(
            float(np.sum(weights * (moved[rate] - self._values[rate])))
            for rate, weights in self._terms
            if parameter in reads[rate]
        )
