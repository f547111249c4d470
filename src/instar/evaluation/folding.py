"""Working out the plain numbers in an expression."""

from __future__ import annotations

import numpy as np

from instar.evaluation.operations import OPERATIONS
from instar.expressions.trees import ZERO, Expr, number


def folded(node: Expr, args: list[Expr]) -> Expr:
    """The node with these operands, or its value if they settle it."""
    if not args:
        return node
    if node.op == "if" and args[0].op == "number" and not np.isnan(args[0].value):
        return args[1] if args[0].value else args[2]
    if node.op == "times" and ZERO in args:
        return ZERO
    if node.op in OPERATIONS and node.op != "list" and all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[node.op](*(np.float64(arg.value) for arg in args)))
    return Expr(node.op, args, node.value)
