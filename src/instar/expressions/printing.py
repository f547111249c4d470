"""Expression trees to text that reads back as the same tree."""

from __future__ import annotations

from typing import Any

from instar.expressions.distributions import as_words
from instar.expressions.trees import Expr, fold
from instar.expressions.vocabulary import COMPARISONS, OPERATORS, STAGE_FUNCTIONS

PRECEDENCE = {
    "if": 0, "or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4), "add": 5, "sub": 5,
    "mul": 6, "div": 6, "floordiv": 6, "mod": 6, "neg": 7, "pow": 8,
}  # fmt: skip
_ATOM = 9


def precedence(node: Expr) -> int:
    if node.op == "number" and node.value < 0:
        return PRECEDENCE["neg"]
    return PRECEDENCE.get(node.op, _ATOM)


def needs_brackets(parent: Expr, position: int) -> bool:
    """Whether the operand at `position` binds too loosely to stand bare."""
    if parent.op == "index":
        return position == 0 and precedence(parent.args[0]) < _ATOM
    if parent.op not in PRECEDENCE:
        return False
    own = precedence(parent.args[position])
    if own != PRECEDENCE[parent.op]:
        return own < PRECEDENCE[parent.op]
    # Equals group from the left, except powers and conditionals. Comparisons would form a chain.
    bare_position = {"pow": 1, "if": 2}.get(parent.op, 0)
    return parent.op in COMPARISONS or position != bare_position


def plain_number(value: float) -> int | float:
    """Whole numbers without a decimal point, up to the size at which every digit is exact."""
    return int(value) if abs(value) < 1e15 and value == int(value) else value


def to_text(root: Expr) -> str:
    return fold([root], _spell)[root]


def to_value(root: Expr) -> int | float | str:
    """How a model file holds the expression: a number if it is one, else its text."""
    return plain_number(root.value) if root.op == "number" else to_text(root)


def _spell(node: Expr, operands: list[str]) -> str:
    args = [f"({text})" if needs_brackets(node, i) else text for i, text in enumerate(operands)]
    match node.op:
        case "number":
            return repr(plain_number(node.value))
        case "name":
            return str(node.value)
        case "self" | "new":
            return f"{node.op}.{node.value}"
        case "symbol":
            return "_".join(node.value) + "".join(f"({arg})" for arg in args)
        case "neg":
            return f"-{args[0]}"
        case "not":
            return f"not {args[0]}"
        case "if":
            return f"{args[1]} if {args[0]} else {args[2]}"
        case "list":
            return f"[{', '.join(args)}]"
        case "index":
            return f"{args[0]}[{args[1]}]"
        case "draw":
            return _distribution(node, args)
        case "call":
            return f"{node.value}({', '.join(args)})"
        case "python":
            return f"<{getattr(node.value, '__name__', 'function').strip('<>')}>({', '.join(args)})"
        case op if op in OPERATORS:
            return f" {OPERATORS[op]} ".join(args)
        case "entries" | "deaths" if args:
            return f"{node.op}({node.value}[{args[0]}])"
        case op if op in STAGE_FUNCTIONS:
            return f"{op}({', '.join([node.value, *args])})"
    return f"{node.op}({', '.join(args)})"


def _distribution(node: Expr, args: list[str]) -> str:
    if (words := as_words(node)) is not node:
        return to_text(words)
    family, form = node.value
    return f"{family}({', '.join(map('='.join, zip(form, args, strict=True)))})"


def to_list(root: Expr) -> Any:
    """As `to_value`, but a list stays a list."""
    return list(map(to_list, root.args)) if root.op == "list" else to_value(root)
