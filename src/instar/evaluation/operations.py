"""What each operation of a bound expression does to NumPy numbers and arrays.

Truth is 1 or 0. NaN passes through conditions, so that it never silently picks a branch.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

Value = Any
"""A NumPy float, an array of them, or a tuple for a list written in an expression."""

WHOLE_TOLERANCE = 1e-9
"""How far from a whole number a position in an array may be."""


def _comparison(test: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Value]:
    def compare(a: Value, b: Value) -> Value:
        if type(a) is type(b) is np.float64:
            return np.float64(test(a, b) if a == a and b == b else "nan")
        return _choose((a != a) | (b != b), np.float64("nan"), test(a, b) * np.float64(1))

    return compare


def _choose(condition: Value, then: Value, otherwise: Value) -> Value:
    if np.ndim(condition) == 0:
        if condition != condition:  # NaN
            return condition
        return then if condition else otherwise
    return np.where(condition != condition, np.nan, np.where(condition != 0, then, otherwise))


def _truth(value: Value) -> Value:
    return np.abs(np.sign(value))


def _times(a: Value, b: Value) -> Value:
    """A product in which zero beats infinity and NaN: an empty stage contributes nothing."""
    product = a * b
    if not math.isnan(product.sum()):
        return product
    return np.where((a == 0) | (b == 0), 0.0, product)[()]


def _total(weight: Value, numbers: Value) -> Value:
    # A weight that reads `self` is a matrix, whose product with the numbers needs no copy of it.
    if np.ndim(weight) == 2 and np.shape(numbers) == np.shape(weight)[1:]:
        sums = weight @ numbers
        if not math.isnan(sums.sum()):
            return sums
    return _times(weight, numbers).sum(axis=-1)


def _index(array: Value, position: Value) -> Value:
    """NaN outside the array, which is harmless in a branch that is not taken."""
    nearest = np.rint(position)
    is_whole = np.abs(position - nearest) < WHOLE_TOLERANCE
    valid = is_whole & (nearest >= 0) & (nearest < len(array))
    safe = np.where(valid, nearest, 0).astype(np.intp)
    if isinstance(array, tuple):
        safe, *items = np.broadcast_arrays(safe, *array)
        picked = np.take_along_axis(np.stack(items), safe[None], 0)[0]
    else:
        picked = array[safe]
    return np.where(valid, picked, np.nan)[()]


def _locate(x: Value, knots: Value, values: Value) -> Value:
    """The segment of an interpolation table in which x lies; NaN for a malformed table."""
    if len(knots) < 2 or len(knots) != len(values):
        return np.float64("nan")
    if isinstance(knots, tuple):
        ordered = np.all(np.diff(np.broadcast_arrays(*knots), axis=0) > 0)
        segment = sum((x >= knot for knot in knots[1:-1]), np.float64(0))
    else:
        ordered = np.all(np.diff(knots) > 0)
        segment = knots[1:-1].searchsorted(x, "right") * np.float64(1)
    return segment if ordered else np.float64("nan")


def _average(values: Value, weights: Value = None) -> Value:
    weights = np.ones(len(values)) if weights is None else weights
    if len(weights) != len(values) or any(np.any(weight < 0) for weight in weights):
        return np.float64("nan")
    return sum(v * w for v, w in zip(values, weights, strict=True)) / sum(weights)


def _remainder(a: Value, b: Value) -> Value:
    """As compiled code has it, a - b * floor(a / b), for as long as the quotient is exact."""
    quotient = np.floor(a / b)
    is_exact = (np.abs(quotient) < 2.0**52) & np.isfinite(b)
    return np.where(is_exact, a - b * quotient, np.mod(a, b))[()]


def _logistic(x: Value) -> Value:
    return 1 / (1 + np.exp(-x))


_NAMED_AS_IN_NUMPY = (
    "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sin", "cos", "tan", "sinh",
    "cosh", "tanh", "floor", "ceil",
)  # fmt: skip

OPERATIONS: dict[str, Callable[..., Value]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "pow", "neg")},
    **{op: _comparison(getattr(operator, op)) for op in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{op: getattr(np, op) for op in _NAMED_AS_IN_NUMPY},
    "div": operator.truediv,
    "floordiv": lambda a, b: np.floor(a / b),
    "mod": _remainder,
    "round": np.rint,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "min": np.minimum,
    "max": np.maximum,
    "least": np.fmin,
    "erf": lambda x: np.vectorize(math.erf, otypes=[float])(x)[()],
    "logistic": _logistic,
    "logit": lambda p: np.log(p) - np.log1p(-p),
    "if": _choose,
    "and": lambda a, b: _choose(a, _truth(b), np.float64(0)),
    "or": lambda a, b: _choose(a, np.float64(1), _truth(b)),
    "not": lambda a: 1 - _truth(a),
    "times": _times,
    "list": lambda *items: items,
    "index": _index,
    "locate": _locate,
    "average": _average,
    "total": _total,
}
