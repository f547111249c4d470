"""Expression trees as LaTeX."""

from __future__ import annotations

import re

from instar.expressions.distributions import as_words
from instar.expressions.printing import needs_brackets, plain_number, precedence
from instar.expressions.trees import Expr, fold
from instar.expressions.vocabulary import STAGE_FUNCTIONS

_INFIX = {
    "add": "+", "sub": "-", "mul": r"\,", "mod": r"\bmod", "and": r"\wedge", "or": r"\vee",
    "lt": "<", "le": r"\le", "gt": ">", "ge": r"\ge", "eq": "=", "ne": r"\ne",
}  # fmt: skip
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|mu|nu|xi|pi|rho|sigma|tau|phi|psi|omega"
)


def name_to_latex(name: str) -> str:
    """A user's name, with nothing in it that LaTeX would obey."""
    if _GREEK.fullmatch(name):
        return f"\\{name} "
    safe = re.sub(r"[^\w ]", "?", name).replace("_", r"\_").replace(" ", r"\ ")
    return safe if len(name) == 1 else rf"\mathrm{{{safe}}}"


def to_latex(root: Expr) -> str:
    return fold([root], _spell)[root]


def _spell(node: Expr, operands: list[str]) -> str:
    args = [
        rf"\left({text}\right)" if needs_brackets(node, i) else text
        for i, text in enumerate(operands)
    ]
    match node.op:
        case "number":
            digits = repr(plain_number(node.value)).replace("inf", r"\infty")
            mantissa, _, power = digits.partition("e")
            return rf"{mantissa} \cdot 10^{{{int(power)}}}" if power else mantissa
        case "name":
            return name_to_latex(node.value)
        case "self":
            return name_to_latex(node.value) + "^{*}"
        case "symbol":
            letter, stage = node.value
            symbol = f"{letter}_{{{name_to_latex(stage)}}}".replace("tau_", r"\tau_")
            return symbol + "".join(f"({arg})" for arg in args)
        case "neg" | "not":
            return ("-" if node.op == "neg" else r"\neg ") + args[0]
        case "div":
            return rf"\frac{{{operands[0]}}}{{{operands[1]}}}"
        case "pow":
            return f"{{{args[0]}}}^{{{operands[1]}}}"
        case "if":
            return (
                rf"\begin{{cases}} {operands[1]} & {operands[0]} \\ {operands[2]} & "
                rf"\text{{otherwise}} \end{{cases}}"
            )
        case "index":
            return f"{args[0]}[{args[1]}]"
        case "list":
            return f"[{', '.join(args)}]"
        case "mul" if node.args[1].op == "number" or precedence(node.args[1]) == precedence(-node):
            return rf"{args[0]} \cdot {args[1]}"
        case op if op in _INFIX:
            return f" {_INFIX[op]} ".join(args)
        case op if op in STAGE_FUNCTIONS:
            return _function(op, [name_to_latex(node.value), *args])
        case "draw":
            return _distribution(node, args)
        case "call":
            return _function(node.value, args)
    return _function(node.op, args)


def _distribution(node: Expr, args: list[str]) -> str:
    if (words := as_words(node)) is not node:
        return to_latex(words)
    family, keywords = node.value
    pairs = zip(keywords, args, strict=True)
    return _function(family, [f"{name_to_latex(key)} = {arg}" for key, arg in pairs])


def _function(name: str, args: list[str]) -> str:
    return rf"{name_to_latex(name)}\left({', '.join(args)}\right)"
