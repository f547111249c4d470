"""An expression as a series in the abundance of a rare population, operation by operation."""

from __future__ import annotations

import functools
from collections.abc import Mapping

from instar.expressions.trees import ZERO, Expr, call, find, fold, number, times, walk
from instar.expressions.vocabulary import CHANGING, COMPARISONS, FUNCTIONS
from instar.lifecycle.long_run.series import Algebra, Expansion, NoExpansion, Series, folded, plain

GUARD = 1e-6
"""A plain number or parameter up to this size, beside what vanishes, is there to avoid 0 / 0. One
that is worked out, such as h^4, is small only by accident."""
_NOT_SMOOTH = ("abs", "floor", "ceil", "round")


class Expander:
    """It keeps the series of every node, since the rates of a model share many."""

    def __init__(self, algebra: Algebra, drops_guards: bool) -> None:
        self._algebra = algebra
        self._drops_guards = drops_guards
        self._found: dict[Expr, Expansion] = {}
        self._fixed: set[Expr] = set()
        """The nodes that do not read the rare population."""
        self.guards: dict[Expr, Expr] = {}
        """Those that were dropped, by the node that held each."""

    def limit(self, root: Expr, power: float) -> Expr:
        """The limit of root / e^power, less any constant term. It may be infinite."""
        algebra = self._algebra
        found = self._found
        algebra.begin()
        for node in walk([root]):
            if node in found:
                continue
            is_fixed = not algebra.reads(node) and self._fixed.issuperset(node.args)
            found[node] = plain(node) if is_fixed else self._expand(node, found)
            if is_fixed:
                self._fixed.add(node)
        limit = algebra.coefficient(found[root], power)
        return limit if power else algebra.without_lone_reading(limit)

    def _expand(self, node: Expr, found: Mapping[Expr, Expansion]) -> Expansion:
        algebra = self._algebra
        args = [found[arg] for arg in node.args]
        match node.op:
            case "total":
                weight, shift = algebra.merged(args[0]), algebra.reads(node)
                terms = {
                    power + shift: Expr("total", [own, node.args[1]], node.value)
                    for power, own in weight.terms.items()
                }
                return Series(terms, weight.order + shift)
            case _ if not args:
                return Series({1.0: node})
            case "lag":
                value = algebra.merged(args[0])
                terms = {p: self._lagged(own, node.args[1]) for p, own in value.terms.items()}
                return Series(terms, value.order)
            case "add" | "sub":
                return algebra.each(functools.partial(algebra.add, op=node.op), *args)
            case "neg":
                return algebra.each(functools.partial(algebra.add, plain(ZERO), op="sub"), *args)
            case "mul":
                return algebra.each(algebra.multiply, *args)
            case "times":
                return algebra.each(functools.partial(algebra.multiply, product=times), *args)
            case "div":
                divisor = self._unguarded(node.args[1], found)
                inverse = algebra.each(
                    functools.partial(algebra.power, exponent=number(-1)), divisor
                )
                return algebra.each(algebra.multiply, args[0], inverse)
            case "sqrt":
                return algebra.each(functools.partial(algebra.power, exponent=number(0.5)), *args)
            case "pow" if node.args[1] in self._fixed:
                return algebra.each(
                    functools.partial(algebra.power, exponent=node.args[1]), args[0]
                )
            case "pow":
                logarithm = algebra.each(functools.partial(algebra.function, "log"), args[0])
                power = algebra.each(algebra.multiply, logarithm, args[1])
                return algebra.each(functools.partial(algebra.function, "exp"), power)
        return self._expand_by_cases(node, args)

    def _expand_by_cases(self, node: Expr, args: list[Expansion]) -> Expansion:
        algebra = self._algebra
        match node.op:
            case op if op in COMPARISONS:
                return plain(algebra.truth(op, *self._without_guard(node, args)))
            case "and" | "or" | "not":
                return plain(folded(node, [algebra.condition(arg) for arg in args]))
            case "if":
                return algebra.choose(algebra.condition(args[0]), *args[1:])
            case "min" | "max":
                return algebra.choose(
                    algebra.truth("le" if node.op == "min" else "ge", *args), *args
                )
            case "abs":
                opposite = algebra.each(
                    functools.partial(algebra.add, plain(ZERO), op="sub"), *args
                )
                return algebra.choose(algebra.truth("ge", args[0]), args[0], opposite)
            case "index":
                return plain(folded(node, [algebra.coefficient(arg, 0) for arg in args]))
            case "locate":
                segment = folded(node, [algebra.coefficient(arg, 0) for arg in args])
                known = algebra.decided(segment)
                return plain(segment if known is None else number(known))
            case op if op in FUNCTIONS and op not in _NOT_SMOOTH:
                return algebra.each(functools.partial(algebra.function, op), *args)
        raise NoExpansion

    def _unguarded(self, divisor: Expr, found: Mapping[Expr, Expansion]) -> Expansion:
        """N + 1e-9 and max(N, 1e-9) mean N."""
        algebra = self._algebra
        value = found[divisor]
        if not isinstance(value, Series) or value.lowest != 0 or not value.terms:
            return value
        constant = value.terms[0.0]
        is_max = divisor.op == "max" and divisor not in self._fixed
        if not (is_max or (divisor.op == "add" and len(value.terms) > 1)):
            return value
        if not algebra.is_null(constant):
            if not self._is_guard(constant):
                return value
            self.guards[divisor] = constant
        if is_max:
            return next(found[arg] for arg in divisor.args if arg not in self._fixed)
        return Series({p: own for p, own in value.terms.items() if p}, value.order)

    def _without_guard(self, comparison: Expr, sides: list[Expansion]) -> list[Expansion]:
        """N > 1e-12 means N > 0."""
        for position, (node, other) in enumerate(zip(comparison.args, sides[::-1], strict=True)):
            vanishes = isinstance(other, Series) and other.terms and other.lowest > 0
            if vanishes and self._is_guard(node) and not self._algebra.is_null(node):
                self.guards[comparison] = node
                return [plain(ZERO) if k == position else own for k, own in enumerate(sides)]
        return sides

    def _is_guard(self, constant: Expr) -> bool:
        if not self._drops_guards or constant.op not in ("number", "parameter"):
            return False
        return self._algebra.decided(call("le", call("abs", constant), GUARD)) == 1

    def _lagged(self, root: Expr, delay: Expr) -> Expr:
        """Readings are lagged one by one, so that each lag grows as the population does."""
        algebra = self._algebra
        if not any(map(algebra.reads, walk([root]))):
            return call("lag", root, delay) if find([root], *CHANGING) else root

        def visit(node: Expr, args: list[Expr]) -> Expr:
            return call("lag", node, delay) if node.op in CHANGING else folded(node, args)

        return fold([root], visit, opaque=("total", "lag"))[root]
