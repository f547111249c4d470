"""How lambda and R0 respond to the entries of the matrix and to the user's own parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats, accumulate
from instar.discrete.demography.lifetime import Lifetime
from instar.discrete.projection.matrix import Projection, SteadyRates
from instar.errors import InputError, Undefined
from instar.evaluation.derivative import CORNERS, derivatives
from instar.evaluation.evaluate import parameter_leaf
from instar.expressions.trees import ZERO, Expr, find, walk
from instar.lifecycle.long_run.actions.period import SETS_A_TIME, sets_a_time
from instar.model import rules
from instar.model.entries import Entries
from instar.numerics.linear.operators import similar_root
from instar.numerics.linear.spectrum import Spectrum, require_dense
from instar.records import Record

MOST_SECOND_DERIVATIVES = 200
_NUDGE = 1e-4
"""The relative step of a central difference, which balances truncation against the mesh's error."""
_MOST_NUDGED_CLASSES = 2e4
Gradient = Callable[[str], tuple[Floats, Floats]]
"""For a part of the matrix, vectors a and b such that a change dA moves the result by a . dA b."""


def growth_gradient(growth: Spectrum) -> Gradient:
    vectors = growth.left, growth.right
    return lambda part: vectors


def net_reproduction_gradient(life: Lifetime) -> Gradient:
    by_births, by_survival, visits = life.gradient()
    return lambda part: (by_survival if part == "survival" else by_births, visits)


def deviation(growth: Spectrum) -> Floats:
    """The group inverse of lambda I - A, which gives the change in the eigenvectors."""
    require_dense(growth.matrix.size, "a second derivative")
    limit = np.outer(growth.right, growth.left)
    system = np.eye(len(limit)) - growth.matrix.dense() / growth.root + limit
    return (np.linalg.inv(system) - limit) / growth.root


def second_derivatives(
    growth: Spectrum, inverse: Callable[[], Floats], labels: Callable[[int], str]
) -> Record:
    """The Hessian of lambda over the entries that are not zero."""
    rows, columns = growth.matrix.rows, growth.matrix.columns
    if len(rows) > MOST_SECOND_DERIVATIVES:
        raise Undefined(f"they are only listed for up to {MOST_SECOND_DERIVATIVES} entries")
    half = np.outer(growth.left[rows], growth.right[columns]) * inverse()[np.ix_(columns, rows)]
    entries = [
        Record({"from": labels(j), "to": labels(i)}) for i, j in zip(rows, columns, strict=True)
    ]
    return Record(entries=entries, matrix=half + half.T)


class ParameterEffect:
    """The derivative of the matrix with respect to one parameter, from its expressions."""

    def __init__(self, rates: SteadyRates, name: str) -> None:
        self.rates, self.transitions = rates, rates.transitions
        self.leaf = parameter_leaf(rates.model, name)
        self.value = self.transitions.fixed[self.leaf]

    @cached_property
    def _readings(self) -> list[Expr]:
        """The nodes that read the parameter: itself, or for an array each look-up in it."""
        self._refuse_structural()
        nodes = [self.leaf]
        if np.ndim(self.value):
            users = [node for node in walk(self.rates.rates) if self.leaf in node.args]
            nodes = [node for node in users if node.op == "index"]
            summed = self.leaf in walk(find(self.rates.rates, "total"))
            if summed or any(node.op not in ("index", "locate") for node in users):
                raise Undefined("the array is used whole, or inside total()")
        self._refuse_corner(nodes)
        return nodes

    def _refuse_structural(self) -> None:
        scope = self.transitions.scope
        if sets_a_time(self.rates.model, self.leaf.value):
            raise Undefined(SETS_A_TIME)
        for use in rules.uses(scope):
            if use.shapes_layout and self.leaf in walk([scope.bind(use.expression, use.stage)]):
                raise Undefined(f"it sets {use.place}, which moves only in whole steps")

    def _refuse_corner(self, nodes: Sequence[Expr]) -> None:
        """At a threshold, as in min(p, 1) with p = 1, the two sides have different slopes."""
        rates = self.rates.rates
        switches = [arg for node in find(rates, *CORNERS) for arg in _deciders(node)]
        if self.leaf not in walk(switches):
            return
        probes = [*rates, *(slope for node in nodes for slope in derivatives(rates, node))]
        nudge = 1e-9 * np.where(self.value == 0, 1e-3, np.abs(self.value))[()]
        below, above = (
            self.rates.values(probes, {self.leaf: self.value + d}) for d in (-nudge, nudge)
        )
        for position, (low, high) in enumerate(zip(below, above, strict=True)):
            term = self.transitions.terms[position % len(rates)]
            low, high = (self.transitions.spread(term.origin, x)[term.picked] for x in (low, high))
            if not np.allclose(low, high, rtol=1e-4, atol=1e-7):
                raise Undefined("a rate has a jump or a corner at exactly this value")

    def slope(self, gradient: Gradient) -> Any:
        """The derivative of the result; for an array, one for each element."""
        transitions = self.transitions
        total = np.zeros(np.size(self.value))
        for node in self._readings:
            slopes = derivatives(self.rates.rates, node)
            used = [(t, s) for t, s in zip(transitions.terms, slopes, strict=True) if s is not ZERO]
            element, *values = self.rates.values(
                [node.args[1] if node.args else ZERO, *(s for _, s in used)]
            )
            for (term, _), value in zip(used, values, strict=True):
                left, right = gradient(term.part)
                change, position = (
                    transitions.spread(term.origin, x)[term.picked] for x in (value, element)
                )
                effects = change * left[term.rows] * right[transitions.columns(term)]
                if not np.isfinite(effects).all():
                    raise Undefined("a rate has an infinite slope at this value")
                total += accumulate(
                    np.rint(position[effects != 0]).astype(np.intp),
                    effects[effects != 0],
                    len(total),
                )
        return total if np.ndim(self.value) else float(total[0])

    def curvature(self, growth: Spectrum, inverse: Callable[[], Floats]) -> float:
        """The second derivative of lambda."""
        if np.ndim(self.value):
            raise Undefined("it is only worked out for single numbers")
        first = derivatives(self.rates.rates, self._readings[0])
        once, twice = (self._matrix(slopes) for slopes in (first, derivatives(first, self.leaf)))
        left, right = growth.left, growth.right
        return float(left @ (twice @ right) + 2 * once.left(left) @ inverse() @ (once @ right))

    def _matrix(self, rates: Sequence[Expr]) -> Entries:
        return self.transitions.matrix(
            self.transitions.terms, self.rates.values(rates), self.rates.evaluate
        )


class MeshEffect(ParameterEffect):
    """On a mesh the derivative is taken by differences, so that kernels and thresholds move too."""

    def __init__(
        self, rates: SteadyRates, name: str, changed: Callable[[dict[str, float]], SteadyRates]
    ) -> None:
        super().__init__(rates, name)
        self._changed, self._name = changed, name

    def _nudged(self, element: int, steps: int) -> tuple[Projection | None, float]:
        value = float(np.ravel(self.value)[element])
        change = steps * _NUDGE * (min(abs(value), 10) or 1e-2)
        key = f"{self._name}[{element}]" if np.ndim(self.value) else self._name
        try:
            projection = self._changed({key: value + change}).projection
        except InputError:
            return None, change
        return projection if projection.layout.size == self.rates.layout.size else None, change

    @cached_property
    def _stencils(self) -> list[list[tuple[Projection, float]]]:
        """For each element, projections with the weights that make their sum a derivative."""
        self._refuse_structural()
        if np.size(self.value) * self.rates.layout.size > _MOST_NUDGED_CLASSES and np.ndim(
            self.value
        ):
            raise Undefined("the array is too long for a mesh this large")
        found = []
        for element in range(np.size(self.value)):
            above, step = self._nudged(element, 1)
            below, _ = self._nudged(element, -1)
            if above and below:
                found.append([(above, 0.5 / step), (below, -0.5 / step)])
                continue
            # At the edge of the valid values, a one-sided difference of the same order.
            near = above or below
            far, double = self._nudged(element, 2 if above else -2)
            if not near or not far:
                raise Undefined("the model is not valid at nearby values")
            found.append(
                [(near, 4 / double), (far, -1 / double), (self.rates.projection, -3 / double)]
            )
        return found

    def slope(self, gradient: Gradient) -> Any:
        def effect(projection: Projection) -> float:
            return sum(
                float(gradient(part)[0] @ (matrix @ gradient(part)[1]))
                for part, matrix in projection.parts.items()
            )

        found = [
            sum(weight * effect(projection) for projection, weight in stencil)
            for stencil in self._stencils
        ]
        return np.array(found) if np.ndim(self.value) else found[0]

    def curvature(self, growth: Spectrum, inverse: Callable[[], Floats]) -> float:
        if np.ndim(self.value) or len(self._stencils[0]) > 2:
            raise Undefined("it is only worked out for single numbers inside their range")
        (above, weight), (below, _) = self._stencils[0]
        bend = (
            similar_root(growth, above.matrix)
            + similar_root(growth, below.matrix)
            - 2 * growth.root
        )
        return bend * (2 * weight) ** 2


def _deciders(node: Expr) -> Sequence[Expr]:
    """The operands that settle which side of its corner a node is on."""
    if node.op == "if":
        return node.args[:1]
    return node.args[1:] if node.op == "index" else node.args
