"""Text to expression trees. Python's parser reads the text; nothing is ever executed."""

from __future__ import annotations

import ast
import functools
import math
import warnings
from collections.abc import Sequence

from instar import limits
from instar.errors import InputError, brief
from instar.expressions import distributions
from instar.expressions.trees import ONE, Expr, call, leaf, number
from instar.expressions.vocabulary import FUNCTIONS, STAGE_FUNCTIONS

_OPERATORS: dict[type, str] = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.FloorDiv: "floordiv",
    ast.Mod: "mod", ast.Pow: "pow", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge",
    ast.Eq: "eq", ast.NotEq: "ne", ast.And: "and", ast.Or: "or",
}  # fmt: skip
_LANGUAGE = "Use numbers, names, + - * / ^, comparisons, 'a if condition else b' and functions."
_SHORTEN = "Name its parts in [define]."


def parse(text: str) -> Expr:
    """The tree of an expression, with its names not yet looked up."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        cause = f"the expression has over {limits.EXPRESSION_CHARACTERS} characters"
        raise InputError("", cause, _SHORTEN)
    lines = (line.partition("#")[0] for line in text.splitlines())
    source = " ".join(" ".join(lines).split()).replace("^", "**").replace("\u2212", "-")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval")
        return _convert(tree.body, 0)
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError) as error:
        detail = error.msg if isinstance(error, SyntaxError) else error
        raise InputError("", f"cannot read {brief(text)} ({detail})", _LANGUAGE) from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None


def _too_deep() -> InputError:
    return InputError("", f"the expression is over {limits.EXPRESSION_DEPTH} levels deep", _SHORTEN)


def _convert(node: ast.expr, depth: int) -> Expr:
    if depth > limits.EXPRESSION_DEPTH:
        raise _too_deep()
    inner = functools.partial(_convert, depth=depth + 1)
    match node:
        case ast.Constant(value=int() | float() as value):
            return number(value)
        case ast.Name(id=name):
            return number(math.inf) if name == "inf" else leaf("name", name)
        case ast.Attribute(value=ast.Name(id="self" | "new" as owner), attr=trait):
            return leaf(owner, trait)
        case ast.UnaryOp(op=ast.USub()):
            return -inner(node.operand)
        case ast.UnaryOp(op=ast.UAdd()):
            return inner(node.operand)
        case ast.UnaryOp(op=ast.Not()):
            return call("not", inner(node.operand))
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return call(_OPERATORS[type(node.op)], inner(node.left), inner(node.right))
        case ast.BoolOp():
            return _chain(_OPERATORS[type(node.op)], [inner(value) for value in node.values])
        case ast.Compare() if all(type(op) in _OPERATORS for op in node.ops):
            sides = [inner(side) for side in (node.left, *node.comparators)]
            tests = [call(_OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(node.ops)]
            return _chain("and", tests)
        case ast.IfExp():
            return call("if", inner(node.test), inner(node.body), inner(node.orelse))
        case ast.List(elts=[_, *_]) | ast.Tuple(elts=[_, *_]):
            return Expr("list", [inner(item) for item in node.elts])
        case ast.Subscript():
            return call("index", inner(node.value), inner(node.slice))
        case ast.Call(func=ast.Name(id=name)) if all(word.arg for word in node.keywords):
            keywords = {str(word.arg): inner(word.value) for word in node.keywords}
            if len(keywords) == len(node.keywords):
                return _call(name, [inner(arg) for arg in node.args], keywords)
    raise InputError("", f"{brief(ast.unparse(node))} is not allowed in an expression", _LANGUAGE)


def _chain(op: str, operands: Sequence[Expr]) -> Expr:
    return functools.reduce(lambda left, right: call(op, left, right), operands)


def _truncated(args: list[Expr], keywords: dict[str, Expr]) -> Expr:
    """By keyword, either bound may be left out."""
    bounds = {"low": number(-math.inf), "high": number(math.inf)}
    by_position = dict(zip(bounds, args[1:], strict=False))
    if not keywords.keys() <= bounds.keys() - by_position.keys():
        remedy = "Write truncated(distribution, low=, high=)."
        raise InputError("", "truncated() has the wrong arguments", remedy)
    return Expr("call", [args[0], *(bounds | by_position | keywords).values()], "truncated")


def _call(name: str, args: list[Expr], keywords: dict[str, Expr]) -> Expr:
    if name in distributions.FORMS:
        return distributions.draw(name, args, keywords)
    if name == distributions.TRUNCATED and args and keywords:
        return _truncated(args, keywords)
    if keywords:
        raise InputError("", f"{name}() takes no keywords", "Give its arguments in order.")
    if name in ("min", "max") and len(args) > 2:
        return _chain(name, args)
    if name in FUNCTIONS:
        if len(args) != FUNCTIONS[name]:
            cause = f"{name}() takes {FUNCTIONS[name]} argument(s), not {len(args)}"
            raise InputError("", cause, "Check the commas: decimals are written with a point.")
        return Expr(name, args)
    named = bool(args) and args[0].op == "name"
    if name == "total" and named and len(args) <= 2:
        return Expr("total", args[1:] or [ONE], args[0].value)
    if name in STAGE_FUNCTIONS and named and len(args) == 1:
        return leaf(name, args[0].value)
    is_level = bool(args) and args[0].op == "index" and args[0].args[0].op == "name"
    if name in ("entries", "deaths") and is_level and len(args) == 1:
        stage, level = args[0].args
        return Expr(name, [level], stage.value)
    if name == "lag" and (named or is_level) and len(args) == 2:
        return Expr("lag", args)
    if name in (*STAGE_FUNCTIONS, "lag"):
        usage = {"total": "stage, weight", "lag": "name, k"}.get(name, "stage")
        raise InputError("", f"{name}() has the wrong arguments", f"Write {name}({usage}).")
    return Expr("call", args, name)
