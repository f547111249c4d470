"""Break points: rates made smooth by holding each of their conditions fixed.

A solver integrates with the `mode` leaves constant, watches for a guard to fall below zero, stops
there, and takes new modes. So a jump or corner in a rate costs no accuracy.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from instar.expressions.trees import ONE, ZERO, Expr, call, fold, leaf

_ORDER = {"lt": 1, "le": 1, "gt": -1, "ge": -1}
"""The sign of b - a for which the comparison of a with b is true."""
LEAST_RAMP = 1e-12
"""The width of a ramp between two quantities that are both zero."""


class Switched(NamedTuple):
    roots: list[Expr]
    modes: list[Expr]
    """What the leaf ("mode", k) stands for."""
    guards: list[Expr]
    """Each stays at or above zero while the modes hold."""
    owners: list[int]
    """The mode that each guard watches."""


def _basic(node: Expr, args: list[Expr]) -> Expr:
    """The node in terms of comparisons and floor."""
    a, b = args[0], args[-1]
    match node.op:
        case "min" | "max":
            return call("if", call("le" if node.op == "min" else "ge", a, b), a, b)
        case "abs":
            return call("if", call("ge", a, 0), a, -a)
        case "ceil":
            return -call("floor", -a)
        case "round":
            # The two differ only at a half, which goes to the even one.
            up, down = call("floor", a + 0.5), -call("floor", -a + 0.5)
            return call("if", up - call("floor", up / 2) * 2, down, up)
        case "floordiv":
            return call("floor", a / b)
        case "mod":
            return a - b * call("floor", a / b)
    return Expr(node.op, args, node.value)


def in_basic_terms(
    roots: Sequence[Expr], moving: Collection[Expr], personal: Collection[Expr] = ()
) -> tuple[list[Expr], dict[Expr, bool]]:
    """The roots with only comparisons, floor and locate as breaks; and for each node, whether it
    depends on a `moving` leaf and on no `personal` one."""

    def movers(roots: Sequence[Expr]) -> dict[Expr, bool]:
        moves: dict[Expr, bool] = fold(roots, lambda node, args: node in moving or any(args))
        is_own: dict[Expr, bool] = fold(roots, lambda node, args: node in personal or any(args))
        return {node: moves[node] and not is_own[node] for node in moves}

    moves = movers(roots)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return _basic(node, args) if args and moves[node] else Expr(node.op, args, node.value)

    basic = fold(roots, visit)
    roots = [basic[root] for root in roots]
    return roots, movers(roots)


def switched(
    roots: Sequence[Expr], moving: Collection[Expr], personal: Collection[Expr] = ()
) -> Switched:
    """Hold every condition that depends on the `moving` leaves and on no `personal` one."""
    roots, moves = in_basic_terms(roots, moving, personal)
    found = Switched([], [], [], [])

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if not moves[node] or node.op not in (*_ORDER, "floor", "locate"):
            return Expr(node.op, args, node.value)
        mode = leaf("mode", len(found.modes))
        a = args[0]
        if node.op == "floor":
            guards = [a - mode, mode + 1 - a]
        elif node.op == "locate":
            low, high, beyond = (call("index", args[1], mode + i) for i in range(3))
            # Past the last knot there is none, and a guard that is not a number never fires.
            guards = [call("if", mode, a - low, 1), high - a + call("mul", beyond, 0)]
        else:
            sign = mode * 2 - 1  # 1 while the comparison is held true, and otherwise -1
            guards = [(args[1] - a) * sign * _ORDER[node.op]]
        found.owners.extend([len(found.modes)] * len(guards))
        found.guards.extend(guards)
        found.modes.append(node)
        return mode

    results = fold(roots, visit)
    found.roots.extend(results[root] for root in roots)
    return found


def softened(roots: Sequence[Expr], conditions: Collection[Expr], width: float) -> list[Expr]:
    """Roots, in basic terms, with steep ramps in place of these comparisons.

    A state that is pushed onto a threshold from both sides then slides along it.
    """
    soft = fold(
        roots,
        lambda node, args: node in conditions or (node.op in ("and", "or", "not") and any(args)),
    )

    def visit(node: Expr, args: list[Expr]) -> Expr:
        a, b = (args[0], args[-1]) if args else (ZERO, ZERO)
        if node in conditions:
            scale = call("sqrt", a * a + b * b) * width + LEAST_RAMP
            return call("logistic", (b - a) * _ORDER[node.op] / scale)
        if node.op == "if" and soft[node.args[0]]:
            return a * args[1] + (ONE - a) * b
        if soft[node]:
            return {"and": a * b, "or": a + b - a * b, "not": ONE - a}[node.op]
        return Expr(node.op, args, node.value)

    results = fold(roots, visit)
    return [results[root] for root in roots]


def is_ordering(node: Expr) -> bool:
    return node.op in _ORDER
