"""Derivatives of bound expressions, as expressions: the chain rule, from the leaves upwards."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping

from instar.evaluation.user_functions import Slope
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, fold, number, times
from instar.expressions.vocabulary import COMPARISONS

STEPS = frozenset(
    {*COMPARISONS, "and", "or", "not", "floor", "ceil", "round", "floordiv", "locate"}
)
"""Operations that are level except where they jump."""
CORNERS = STEPS | {"min", "max", "abs", "mod", "if", "index"}
"""Operations that are not smooth everywhere."""

# The slope of y = f(x), given x and y.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "neg": lambda x, y: -ONE,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: call("exp", x),
    "log": lambda x, y: ONE / x,
    "log1p": lambda x, y: ONE / (x + 1),
    "log2": lambda x, y: ONE / (x * math.log(2)),
    "log10": lambda x, y: ONE / (x * math.log(10)),
    "sqrt": lambda x, y: number(0.5) / y,
    "abs": lambda x, y: call("if", call("ge", x, 0), 1, -1),
    "sin": lambda x, y: call("cos", x),
    "cos": lambda x, y: -call("sin", x),
    "tan": lambda x, y: y * y + 1,
    "asin": lambda x, y: ONE / call("sqrt", ONE - x * x),
    "acos": lambda x, y: -ONE / call("sqrt", ONE - x * x),
    "atan": lambda x, y: ONE / (x * x + 1),
    "sinh": lambda x, y: call("cosh", x),
    "cosh": lambda x, y: call("sinh", x),
    "tanh": lambda x, y: call("cosh", x) ** -2,
    "logistic": lambda x, y: y * call("logistic", -x),
    "logit": lambda x, y: ONE / (x * (ONE - x)),
    "erf": lambda x, y: call("exp", -(x * x)) * (2 / math.sqrt(math.pi)),
}


def derivatives(roots: Iterable[Expr], by: Expr) -> list[Expr]:
    """The derivative of each root with respect to the node `by`, away from any jump."""
    roots = list(roots)

    def visit(node: Expr, slopes: list[Expr]) -> Expr:
        if node is by:
            return ONE
        if node.op in STEPS or all(slope is ZERO for slope in slopes):
            return ZERO
        return _rule(node, slopes)

    results = fold(roots, visit, opaque=("lag",))
    return [results[root] for root in roots]


def _rule(node: Expr, slopes: list[Expr]) -> Expr:
    """The derivative of a node, given those of its operands.

    Zero times infinity is zero here: (N / K) ** 0.5 does not change with K when N is 0.
    """
    a, b = node.args[0], node.args[-1]
    da, db = slopes[0], slopes[-1]
    match node.op:
        case "add":
            return da + db
        case "sub":
            return da - db
        case "mul" | "times":
            return times(da, b) + times(a, db)
        case "div":
            return times(da - times(node, db), ONE / b)
        case "mod":
            return da - times(call("floordiv", a, b), db)
        case "pow":
            by_base = times(times(b, a ** (b - 1)), da)
            return by_base + times(times(node, call("log", a)), db)
        case "min" | "max":
            return call("if", call("le" if node.op == "min" else "ge", a, b), da, db)
        case "if":
            return ZERO if slopes[1] is db is ZERO else call("if", a, slopes[1], db)
        case "list":
            return Expr("list", slopes)
        case "index":
            return ZERO if da is ZERO else call("index", da, b)
        case "total":
            return Expr("total", [da, b], node.value)
        case "average":
            return _average_rule(node, slopes)
        case "python":
            parts = (Expr("python", node.args, Slope(node.value, i)) for i in range(len(slopes)))
            return add_up(map(times, parts, slopes))
    return times(_SLOPES[node.op](a, node), da)


def _average_rule(node: Expr, slopes: list[Expr]) -> Expr:
    values, *weights = node.args
    by_values = ZERO if slopes[0] is ZERO else call("average", slopes[0], *weights)
    if not weights or slopes[1] is ZERO:
        return by_values
    gaps = (call("index", values, i) - node for i in range(len(slopes[1].args)))
    return by_values + add_up(map(times, gaps, slopes[1].args)) / add_up(weights[0].args)


def magnitudes(roots: Iterable[Expr], known: Mapping[Expr, Expr]) -> list[Expr]:
    """For each root, the size of the terms that went into it. Its rounding error is about this
    times the machine's precision, however much of it cancels."""
    roots = list(roots)

    def visit(node: Expr, sizes: list[Expr]) -> Expr:
        if node in known:
            return known[node]
        if node.op == "number":
            return number(abs(node.value))
        if node.op in ("add", "sub", "neg"):
            return add_up(sizes)
        if node.op in ("mul", "times"):
            return times(*sizes)
        if node.op == "div":
            return sizes[0] / call("abs", node.args[1])
        if node.op == "if":
            return call("if", node.args[0], *sizes[1:])
        if node.op in _SLOPES and node.op != "abs":
            slope = _SLOPES[node.op](node.args[0], node)
            return call("abs", node) + times(call("abs", slope), sizes[0])
        return node if node.op in ("list", "array") else call("abs", node)

    results = fold(roots, visit)
    return [results[root] for root in roots]
