"""Bound expressions evaluated with NumPy."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from instar.errors import InputError
from instar.evaluation.operations import OPERATIONS, Value
from instar.evaluation.user_functions import elementwise
from instar.expressions import distributions
from instar.expressions.trees import ONE, Expr, call, find, leaf, walk
from instar.model import rules
from instar.model.model import Model, scope_of

Known = Mapping[Expr, Value]
Step = tuple[Expr, Callable[..., Value] | None, tuple[Expr, ...]]
"""A node, its operation (None if its value must be given), and its operands."""


class Program:
    """Expressions ready for repeated evaluation.

    Whatever follows from `fixed` alone is worked out once. The remaining leaves, and every lag,
    are listed in `needs` and must be given at each call.
    """

    def __init__(self, roots: Iterable[Expr], fixed: Known) -> None:
        self._roots = tuple(roots)
        numbers, plan = _plan(self._roots)
        self._values = values = dict(numbers)
        self._steps: list[tuple[Expr, Callable[..., Value], tuple[Expr, ...]]] = []
        self.needs: list[Expr] = []
        with np.errstate(all="ignore"):
            for node, operation, args in plan:
                if node in fixed:
                    values[node] = fixed[node]
                elif operation is None:
                    self.needs.append(node)
                else:
                    try:
                        operands = [values[arg] for arg in args]
                    except KeyError:
                        self._steps.append((node, operation, args))
                    else:
                        values[node] = operation(*operands)

    def __call__(self, given: Known) -> list[Value]:
        values = self._values
        if self.needs:
            values = values | {node: given[node] for node in self.needs}
            with np.errstate(all="ignore"):
                for node, operation, args in self._steps:
                    values[node] = operation(*[values[arg] for arg in args])
        return [values[root] for root in self._roots]


@functools.lru_cache(maxsize=512)
def _plan(roots: tuple[Expr, ...]) -> tuple[dict[Expr, Value], list[Step]]:
    """The values of the plain numbers, and the other nodes in the order of their evaluation."""
    nodes = walk(roots, opaque=("lag",))
    numbers = {node: np.float64(node.value) for node in nodes if node.op == "number"}
    return numbers, [_step(node) for node in nodes if node not in numbers]


def _step(node: Expr) -> Step:
    if node.op == "sub" and node.args[0] is ONE and node.args[1].op == "exp":
        return node, _one_less_exp, node.args[1].args
    if node.op == "python":
        arrays = [position for position, arg in enumerate(node.args) if arg.op in ("list", "array")]
        return node, elementwise(node.value, arrays), node.args
    return node, OPERATIONS.get(node.op), node.args


def _one_less_exp(power: Value) -> Value:
    """1 - exp(x), without the cancellation that would hide a rare population."""
    return -np.expm1(power)


def evaluate(expression: Expr, known: Known) -> Value:
    return Program([expression], known)({})[0]


def parameter_leaf(model: Model, name: str) -> Expr:
    return leaf("array" if isinstance(model.parameters[name], tuple) else "parameter", name)


def parameter_values(model: Model) -> dict[Expr, Value]:
    return {
        parameter_leaf(model, name): np.array(value, dtype=float)[()]
        for name, value in model.parameters.items()
    }


def constant(model: Model, expression: Expr) -> float:
    """The value of an expression, as written, that uses only numbers and parameters."""
    value = float(evaluate(scope_of(model).bind(expression), parameter_values(model)))
    if not np.isfinite(value):
        raise InputError("", f"its value is {value}", "Check the parameters that it uses.")
    return value


class _Requirement(NamedTuple):
    place: str
    family: str
    condition: Expr
    wording: str


def check_distributions(model: Model) -> None:
    """Refuse constant distributions whose arguments are impossible."""
    _check(scope_of(model).remember(_requirements, model), model)


def _requirements(model: Model) -> list[_Requirement]:
    """The conditions that rest on parameters. Those on plain numbers are checked here, once."""
    scope = scope_of(model)
    bound = ((use.place, scope.bind(use.expression, use.stage)) for use in rules.uses(scope))
    found = [
        _Requirement(place, node.value[0], _if_taken(taken, condition), wording)
        for place, root in bound
        for taken, node in distributions.branches(root)
        if node.op == "draw"
        for condition, wording in distributions.requirements(node)
    ]
    _check(found, model)
    return [item for item in found if find([item.condition], "parameter", "array")]


def _if_taken(taken: Expr, condition: Expr) -> Expr:
    """A branch that parameters rule out may have any arguments."""
    is_settled = taken is not ONE and distributions.is_fixed(taken)
    return call("if", taken, condition, 1) if is_settled else condition


def _check(requirements: list[_Requirement], model: Model) -> None:
    known = parameter_values(model) if requirements else {}
    for place, family, condition, wording in requirements:
        program = Program([condition], known)
        if not program.needs and program({})[0] != 1:
            raise InputError(
                place, f"no {family} distribution has these arguments", f"It needs {wording}."
            )
