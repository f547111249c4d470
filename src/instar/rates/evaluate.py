"""Bound expressions evaluated with NumPy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from instar.errors import InputError
from instar.model import distributions, rules
from instar.model.expression import Expr, leaf, walk
from instar.model.model import Model, scope_of
from instar.rates.operations import OPERATIONS, Value
from instar.rates.user_functions import elementwise

Known = Mapping[Expr, Value]


class Program:
    """Expressions ready for repeated evaluation.

    Whatever follows from `fixed` alone is worked out once. The remaining leaves, and every lag,
    are listed in `needs` and must be given at each call.
    """

    def __init__(self, roots: Iterable[Expr], fixed: Known) -> None:
        self._roots = list(roots)
        self._values: dict[Expr, Value] = {}
        self._steps: list[tuple[Expr, Callable[..., Value]]] = []
        self.needs: list[Expr] = []
        with np.errstate(all="ignore"):
            for node in walk(self._roots, opaque=("lag",)):
                if node.op == "number":
                    self._values[node] = np.float64(node.value)
                elif node in fixed:
                    self._values[node] = fixed[node]
                elif node.op not in OPERATIONS and node.op != "python":
                    self.needs.append(node)
                elif all(arg in self._values for arg in node.args):
                    operands = (self._values[arg] for arg in node.args)
                    self._values[node] = _operation(node)(*operands)
                else:
                    self._steps.append((node, _operation(node)))

    def __call__(self, given: Known) -> list[Value]:
        values = self._values | {node: given[node] for node in self.needs}
        with np.errstate(all="ignore"):
            for node, operation in self._steps:
                values[node] = operation(*[values[arg] for arg in node.args])
        return [values[root] for root in self._roots]


def _operation(node: Expr) -> Callable[..., Value]:
    if node.op != "python":
        return OPERATIONS[node.op]
    whole = [position for position, arg in enumerate(node.args) if arg.op in ("list", "array")]
    return elementwise(node.value, whole)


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


def check_distributions(model: Model) -> None:
    """Refuse constant distributions whose arguments are impossible."""
    for place, node in scope_of(model).remember(_distributions, model):
        for condition, wording in distributions.requirements(node):
            program = Program([condition], parameter_values(model))
            if not program.needs and program({})[0] != 1:
                cause = f"no {node.value[0]} distribution has these arguments"
                raise InputError(place, cause, f"It needs {wording}.")


def _distributions(model: Model) -> list[tuple[str, Expr]]:
    scope = scope_of(model)
    bound = ((use.place, scope.bind(use.expression, use.stage)) for use in rules.uses(scope))
    return [(place, node) for place, node in bound if node.op == "draw"]
