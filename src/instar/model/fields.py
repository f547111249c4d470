"""Checked reading of the plain values that a model file or a Python caller supplies."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from instar.errors import InputError, brief, located, suggest
from instar.expressions.syntax import parse
from instar.expressions.trees import Expr, leaf, number
from instar.model.regression import fitted_text, is_fitted

T = TypeVar("T")


class Frozen(Mapping[str, T]):
    """An ordered mapping that cannot be changed."""

    __slots__ = ("_items",)

    def __init__(self, items: Mapping[str, T] | None = None) -> None:
        self._items = dict(items or {})

    def __getitem__(self, key: str) -> T:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def expected(what: str, value: object, remedy: str = "") -> InputError:
    return InputError("", f"expected {what}, found {brief(value)}", remedy or f"Write {what}.")


def table(value: object, keys: Collection[str] | None = None) -> Mapping[str, Any]:
    """A table, with only the given `keys` if there are any."""
    if not isinstance(value, Mapping):
        raise expected("a table", value, "Write it as { name = value, ... }.")
    for key in value:
        if not isinstance(key, str):
            raise expected("a name in quotes", key)
        if keys is not None and key not in keys:
            raise InputError(key, "unknown key", suggest(key, keys, "keys"))
    return value


def each(value: object, read: Callable[[Any], T]) -> Frozen[T]:
    """A table whose values are all read in the same way."""
    items = {}
    for key, item in table(value).items():
        with located(key):
            items[key] = read(item)
    return Frozen(items)


def read_keys(value: object, readers: Mapping[str, Callable[[Any], Any]]) -> dict[str, Any]:
    """A table in which each key has its own reader. Keys that hold None count as absent."""
    items = {}
    for key, item in table(value, readers).items():
        if item is not None:
            with located(key):
                items[key] = readers[key](item)
    return items


def require(items: Mapping[str, Any], *keys: str) -> None:
    for key in keys:
        if key not in items:
            raise InputError("", f"the key {key!r} is missing", f"Add {key} = ...")


def is_number(value: object) -> bool:
    return type(value) is float or (isinstance(value, numbers.Real) and not isinstance(value, bool))


def real(value: Any) -> float:
    try:
        if is_number(value) and math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise expected("a finite number", value)


def positive(value: object) -> float:
    if real(value) <= 0:
        raise expected("a number above 0", value)
    return real(value)


def accuracy(value: object) -> float:
    if not 1e-15 <= real(value) < 1:
        raise expected("a relative accuracy from 1e-15 to below 1", value)
    return real(value)


def whole(value: object) -> int:
    if not real(value).is_integer() or real(value) < 0:
        raise expected("a whole number, 0 or more", value)
    return value if isinstance(value, int) else int(real(value))


def counting(value: object) -> int:
    if not 1 <= whole(value) <= 10**9:
        raise expected("a whole number from 1 to a billion", value)
    return whole(value)


def text(value: object) -> str:
    if not isinstance(value, str):
        raise expected("text in quotes", value)
    return value


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise expected("true or false", value)
    return value


def one_of(*choices: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        if not isinstance(value, str) or value not in choices:
            raise expected(" or ".join(map(repr, choices)), value)
        return value

    return read


def sequence(value: Any) -> Sequence[Any]:
    """A list, tuple, range, array or Series that is not empty."""
    items = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(items, list | tuple | range) or not items:
        raise expected("a list such as [1, 2]", value)
    return items


def reals(value: object) -> tuple[float, ...]:
    return tuple(map(real, sequence(value)))


def pair(value: object) -> Sequence[Any]:
    if len(sequence(value)) != 2:
        raise expected("two numbers, [first, last]", value)
    return sequence(value)


def expression(value: object) -> Expr:
    """A number, an expression's text, or a Python function whose arguments are model names."""
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, Expr):
        return value
    if is_number(value):
        return number(real(value))
    if is_fitted(value):
        return parse(fitted_text(value))
    if callable(value):
        return _python_rate(value)
    raise expected("a number, or an expression in quotes", value)


def expression_or_list(value: object) -> Expr:
    """An expression, or a list of them, or a list of such lists."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return Expr("list", map(expression_or_list, sequence(value)))
    return expression(value)


def names(value: object) -> tuple[str, ...]:
    """One name, or a list of different ones."""
    if isinstance(value, str) or (isinstance(value, list | tuple) and not value):
        return (value,) if isinstance(value, str) else ()
    found = tuple(map(text, sequence(value)))
    if len(set(found)) < len(found):
        raise expected("names that all differ", value)
    return found


def _python_rate(function: Callable[..., Any]) -> Expr:
    import inspect

    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:
        raise expected("a function with named arguments", function) from None
    required = [item for item in arguments if item.default is item.empty]
    if any(item.kind > item.POSITIONAL_OR_KEYWORD for item in required):
        raise expected("a function whose arguments are plain names of the model", function)
    return Expr("python", [leaf("name", item.name) for item in required], function)
