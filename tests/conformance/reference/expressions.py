"""Expressions, evaluated on arrays by walking Python's own syntax tree."""

import ast
import operator
from functools import cache, reduce

import numpy as np
from scipy import special

from conformance.reference import laws

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.USub: operator.neg,
}
AS_IN_NUMPY = "exp expm1 log log1p log2 log10 sqrt abs sin cos tan asin acos atan sinh cosh tanh"
FUNCTIONS = {name: getattr(np, name) for name in AS_IN_NUMPY.split()} | {
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.round,
    "clip": np.clip,
    "interp": np.interp,
    "erf": special.erf,
    "logistic": special.expit,
    "logit": special.logit,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}
CONSTANTS = {"pi": np.pi, "inf": np.inf, "true": 1.0, "false": 0.0}
# Their first argument is a name, not a value.
ABOUT_THE_POPULATION = {"total", "density", "entries", "deaths", "lag"}


@cache
def parse(text):
    return ast.parse(text.replace("^", "**"), mode="eval").body


@cache
def names_in(text):
    return {node.id for node in ast.walk(parse(text)) if isinstance(node, ast.Name)}


@cache
def reads_self(node):
    return isinstance(node, ast.AST) and "'self'" in ast.dump(node)


def evaluate(node, scope):
    """The value of a number, a text or a tree. `scope` knows the names and the population."""
    match node:
        case int() | float():
            return float(node)
        case str():
            return evaluate(parse(node), scope)
        case ast.Constant(value):
            return float(value)
        case ast.Name(name):
            return CONSTANTS[name] if name in CONSTANTS else scope.look_up(name)
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
            return operate(OPERATORS[type(sign)], evaluate(left, scope), evaluate(right, scope))
        case ast.UnaryOp(sign, operand):
            return 1.0 * OPERATORS[type(sign)](evaluate(operand, scope))
        case ast.BoolOp(sign, operands):
            return 1.0 * reduce(OPERATORS[type(sign)], [evaluate(x, scope) for x in operands])
        case ast.IfExp(condition, yes, no):
            return np.where(evaluate(condition, scope), evaluate(yes, scope), evaluate(no, scope))
        case ast.Attribute(ast.Name(owner), trait):
            return scope.look_up(f"{owner}.{trait}")
        case ast.List(items):
            return np.array([evaluate(item, scope) for item in items])
        case ast.Subscript(array, index):
            return evaluate(array, scope)[np.asarray(evaluate(index, scope)).astype(int)]
        case ast.Call(ast.Name(name)):
            return call(name, node, scope)
    raise NotImplementedError(ast.dump(node))


def operate(operation, left, right):
    if laws.is_law(right):
        return laws.shifted_and_scaled(right, lambda value: operation(left, value))
    return 1.0 * operation(left, right)


def call(name, node, scope):
    if name in ABOUT_THE_POPULATION:
        subject, *others = node.args
        return getattr(scope, name)(subject.id, *others)
    if name == "pdf":
        height = node.args[0] if node.args else node.keywords[0].value
        return laws.OwnDensity(lambda new: evaluate(height, scope.arriving_at(new)))
    arguments = [evaluate(argument, scope) for argument in node.args]
    keywords = {keyword.arg: evaluate(keyword.value, scope) for keyword in node.keywords}
    function = FUNCTIONS.get(name) or laws.BY_NAME[name]
    return function(*arguments, **keywords)
