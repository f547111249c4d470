"""Expression trees.

Nodes are interned, so equal expressions are one object and a tree is really a graph without
cycles. Every pass is a loop over `walk`: none recurses, and none visits a shared node twice.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")

_INTERNED: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


class Expr:
    """One node: an operation, its operands, and a `value` such as a number or a name."""

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any

    def __new__(cls, op: str, args: Iterable[Expr] = (), value: Any = None) -> Expr:
        key = (op, tuple(args), value)
        with _LOCK:
            node = _INTERNED.get(key)
            if node is None:
                node = _INTERNED[key] = object.__new__(cls)
                for field, item in zip(("op", "args", "value"), key, strict=True):
                    object.__setattr__(node, field, item)
        return node

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("expressions are immutable")

    def __reduce__(self) -> tuple[Any, ...]:
        return Expr, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return f"Expr({self.op!r}, {len(self.args)} operands, {self.value!r})"

    def __add__(self, other: Expr | float) -> Expr:
        other = lift(other)
        if self is ZERO:
            return other
        return self if other is ZERO else call("add", self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        other = lift(other)
        if other is ZERO:
            return self
        return -other if self is ZERO else call("sub", self, other)

    def __mul__(self, other: Expr | float) -> Expr:
        return product("mul", self, lift(other))

    def __truediv__(self, other: Expr | float) -> Expr:
        other = lift(other)
        return self if self is ZERO or other is ONE else call("div", self, other)

    def __pow__(self, other: Expr | float) -> Expr:
        return self if lift(other) is ONE else call("pow", self, other)

    def __neg__(self) -> Expr:
        return number(-self.value) if self.op == "number" else call("neg", self)


def number(value: float) -> Expr:
    return Expr("number", value=float(value) + 0.0)  # adding 0 turns -0.0 into 0.0


def leaf(op: str, value: Any = None) -> Expr:
    return Expr(op, value=value)


def lift(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else number(value)


def call(op: str, *args: Expr | float) -> Expr:
    return Expr(op, map(lift, args))


def product(op: str, left: Expr, right: Expr) -> Expr:
    """A product by "mul", or by "times", in which zero beats infinity."""
    if left is ZERO or right is ZERO:
        return ZERO
    return right if left is ONE else left if right is ONE else call(op, left, right)


def times(left: Expr, right: Expr) -> Expr:
    """A product in which zero beats infinity: an empty stage contributes nothing."""
    return product("times", left, right)


def add_up(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


ZERO, ONE = number(0), number(1)
TIME = leaf("time")


def walk(roots: Iterable[Expr], opaque: Collection[str] = ()) -> list[Expr]:
    """Each distinct node once, operands first. Nodes whose op is `opaque` are not entered."""
    done: dict[Expr, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded or not node.args or node.op in opaque:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(done)


def fold(
    roots: Iterable[Expr], visit: Callable[[Expr, list[T]], T], opaque: Collection[str] = ()
) -> dict[Expr, T]:
    """Compute `visit(node, results for its operands)` for every node."""
    results: dict[Expr, T] = {}
    for node in walk(roots, opaque):
        operands = [] if node.op in opaque else [results[arg] for arg in node.args]
        results[node] = visit(node, operands)
    return results


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        return replacements.get(node) or Expr(node.op, args, node.value)

    return fold([root], visit)[root]


def find(roots: Iterable[Expr], *ops: str) -> list[Expr]:
    """The nodes with one of these operations."""
    return [node for node in walk(roots) if node.op in ops]
