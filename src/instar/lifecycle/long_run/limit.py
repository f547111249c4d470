"""The limit of one rate as a population becomes rare.

It comes from the expression's series. A Python function, a logarithm of numbers or a rounding has
none, and is evaluated at falling densities until it settles.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from instar.arrays import Floats
from instar.environment.inputs import is_category
from instar.evaluation.evaluate import Program, parameter_values
from instar.expressions.trees import Expr, add_up, find, fold, leaf, number, walk
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle.long_run import steady
from instar.lifecycle.long_run.expansion import Expander
from instar.lifecycle.long_run.series import INFINITY, Algebra, NoExpansion, folded, is_reading
from instar.model.model import Model

_TERMS = (2, 4)
"""Two terms are nearly always enough. More are needed where the first ones cancel."""
_FALLING_DENSITIES = 10.0 ** -np.concatenate([np.arange(3, 30), np.arange(30, 150, 10)])
_SETTLED = 3e-7
_MIXTURES = 24
_MIXTURE_SPREAD = 3.0
"""The standard deviation of the logarithms of the readings, among the mixtures that are tried."""


class Limits:
    """As the `rare` stages and variables vanish together. What is found holds for any values of
    the parameters at which the `decisions` have the same values."""

    def __init__(self, model: Model, rare: Collection[str]) -> None:
        self._model = model
        self._rare = rare
        self._known = parameter_values(model)
        self.decisions: dict[Expr, float] = {}
        self._values: dict[Expr, Expr] = {}
        switches = {leaf("input", n) for n in model.inputs if is_category(model, n)}
        algebras = [Algebra(rare, self._known, switches, n, self.decisions) for n in _TERMS]
        self.is_null = algebras[0].is_null
        self._expanders = [Expander(algebra, drops_guards=True) for algebra in algebras]
        self._literal = [Expander(algebra, drops_guards=False) for algebra in algebras]
        self.guards: dict[Expr, None] = {}
        """The small constants that were taken for 0."""

    def reads(self, root: Expr) -> bool:
        return any(is_reading(node, self._rare) for node in walk([root]))

    def value(self, root: Expr) -> Expr:
        """Of a rate, or of each argument of a distribution."""
        if root.op in ("draw", "list"):
            return Expr(root.op, map(self.value, root.args), root.value)
        if root not in self._values:
            self._values[root] = self._coefficient(root, 0) if self.reads(root) else root
        return self._values[root]

    def flow(self, root: Expr) -> Expr:
        """The part of a rate that is proportional to the rare population."""
        return self._coefficient(root, 1)

    def _coefficient(self, root: Expr, power: int) -> Expr:
        for expander, literal in zip(self._expanders, self._literal, strict=True):
            try:
                found = expander.limit(root, power)
                guards = [expander.guards[n] for n in walk([root]) if n in expander.guards]
                if guards and {INFINITY, -INFINITY} & set(walk([found])):
                    return literal.limit(root, power)  # there was no 0 / 0 to guard against
            except NoExpansion:
                continue
            self.guards |= dict.fromkeys(guards)
            return found
        return self._by_evaluation(root, power)

    def _by_evaluation(self, root: Expr, power: int) -> Expr:
        outermost = walk([root], opaque=("total", "lag"))
        readings = [n for n in outermost if n.op in (*POPULATION, "variable", "lag")]
        readings = [node for node in readings if self.reads(node)]
        for node in find([root], "parameter", "array"):
            self.decisions[node] = self._known[node]
        program = self._probing(root, readings)
        shares = np.random.default_rng(0).lognormal(0, _MIXTURE_SPREAD, (len(readings), _MIXTURES))
        shares /= shares.sum(axis=0)

        def sample(density: float) -> Floats:
            """By mixture and trait."""
            given = {leaf("reading", k): density * own[:, None] for k, own in enumerate(shares)}
            with np.errstate(all="ignore"):
                return program(given)[0] / density**power + np.zeros((_MIXTURES, 1))

        density = _settled_density(sample, at_zero=not power)
        if density is None:
            return INFINITY
        values = sample(density)
        everyone = add_up(readings)
        if not power and np.allclose(values, values[0], rtol=_SETTLED, atol=1e-11, equal_nan=True):
            return _replaced(root, dict.fromkeys(readings, number(density)))
        faint = _replaced(root, {node: node / everyone * density for node in readings})
        return faint * (everyone / density) if power else faint

    def _probing(self, root: Expr, readings: list[Expr]) -> Program:
        """At a few values of the traits, in a typical environment."""
        root = _replaced(root, {node: leaf("reading", k) for k, node in enumerate(readings)})
        known = steady.across_traits(self._model)
        (root,) = steady.roughly(self._model, [root])
        others = [node for node in Program([root], known).needs if node.op != "reading"]
        return Program([root], known | dict.fromkeys(others, steady.PROBES))


def _settled_density(sample: Callable[[float], Floats], at_zero: bool) -> float | None:
    """The highest at which the values have all but reached their limit, since lower down
    cancellation would spoil them. None if there is no limit."""
    if at_zero:
        empty = sample(0.0)
        if np.isfinite(empty).all() and np.allclose(sample(1e-150), empty, rtol=1e-10, atol=1e-12):
            return 0.0
        if np.isnan(sample(1.0)).any():
            return 0.0  # a fault of the rate itself, which is reported where it is used
    previous = sample(_FALLING_DENSITIES[0])
    for density in _FALLING_DENSITIES[1:]:
        current = sample(density)
        if np.isfinite(current).all() and np.allclose(current, previous, rtol=_SETTLED, atol=1e-12):
            return float(density)
        previous = current
    return None


def _replaced(root: Expr, replacements: dict[Expr, Expr]) -> Expr:
    return fold([root], lambda node, args: replacements.get(node) or folded(node, args))[root]
