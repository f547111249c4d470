"""A model whose clock starts where an earlier run stopped."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from instar.environment.inputs import spacing
from instar.errors import InputError
from instar.evaluation.evaluate import constant
from instar.expressions.trees import Expr, leaf, number
from instar.lifecycle.actions import SAME_TIME
from instar.model.actions import Action
from instar.model.environment import Input, Record, is_random
from instar.model.model import Model, rebuilt
from instar.model.rewriting import rewritten

_TIME = leaf("name", "t")


def after(model: Model, elapsed: float) -> Model:
    """Rates that read t, records and actions carry on, although its own time counts from 0."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return node + elapsed if node is _TIME else Expr(node.op, args, node.value)

    inputs = {name: _rest_of(model, name, elapsed) for name in model.inputs}
    actions = {name: _to_come(model, own, elapsed) for name, own in model.actions.items()}
    later = rebuilt(model, inputs=inputs, actions={n: own for n, own in actions.items() if own})
    return rewritten(later, visit)


def _rest_of(model: Model, name: str, elapsed: float) -> Input:
    record = model.inputs[name]
    if not isinstance(record, Record) or is_random(record):
        return record
    if record.times is not None:
        return replace(record, times=tuple(time - elapsed for time in record.times), start=None)
    used = elapsed / spacing(model, name)
    if abs(used - round(used)) > SAME_TIME * max(used, 1):
        cause = f"the earlier run ends between two values of {name}"
        raise InputError("", cause, f"End it at a multiple of {spacing(model, name):g}.")
    if record.order == "cycle":
        return replace(record, values=tuple(np.roll(record.values, -round(used)).tolist()))
    if round(used) >= len(record.values):
        raise InputError("", f"the earlier run used all of the record {name}", "Lengthen it.")
    return replace(record, values=record.values[round(used) :])


def _to_come(model: Model, action: Action, elapsed: float) -> Action | None:
    """One that fell at the very end of the earlier run has happened."""
    passed = elapsed * (1 + SAME_TIME)
    if action.every is None:
        times = [constant(model, time) for time in action.at]
        left = tuple(number(time - elapsed) for time in times if time > passed)
        return replace(action, at=left) if left else None
    every = constant(model, action.every)
    start = constant(model, action.start or action.every)
    if every > 0 and start <= passed:
        start += every * (math.floor((passed - start) / every) + 1)
    until = math.inf if action.until is None else constant(model, action.until)
    if start > until * (1 + SAME_TIME):
        return None
    end = None if action.until is None else number(max(until, start) - elapsed)
    return replace(action, start=number(start - elapsed), until=end)
