"""The course of variables and lags that no population affects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from instar.arrays import Floats
from instar.evaluation.evaluate import Program, constant, evaluate, parameter_values
from instar.expressions.trees import Expr, find, leaf
from instar.lifecycle.interpret import life_cycle
from instar.model.model import Model


def with_own_dynamics(
    model: Model, rates: Sequence[Expr], outside: Mapping[Expr, Floats]
) -> dict[Expr, Floats]:
    """`outside` has the time, the inputs and their lagged draws, by step and replicate. This adds
    the variables, and the other lags that they or the `rates` read."""
    known, rules = parameter_values(model), life_cycle(model).variables
    shape = next(iter(outside.values())).shape
    variables = [leaf("variable", name) for name in rules]
    lags = [node for node in find([*rates, *rules.values()], "lag") if node not in outside]
    found = {**outside, **{node: np.empty(shape) for node in (*variables, *lags)}}
    if not variables and not lags:
        return found
    update = Program(rules.values(), known)
    sources = [Program(node.args[:1], known) for node in lags]
    delays = [round(float(evaluate(node.args[1], known))) for node in lags]
    past = np.empty((len(lags), *shape))
    values = [constant(model, own.initial) for own in model.variables.values()]
    for step in range(shape[0]):
        for node, value in zip(variables, values, strict=True):
            found[node][step] = value
        now = {node: course[step] for node, course in found.items()}
        for k, node in enumerate(lags):  # in order of dependence
            past[k, step] = sources[k](now)[0]
            found[node][step] = past[k, max(step - delays[k], 0)]
        values = update(now)
    return found
