"""The values of inputs: their means, and the course of those that involve no chance."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats
from instar.environment import laws
from instar.errors import InputError
from instar.evaluation.evaluate import evaluate, parameter_values
from instar.expressions.trees import TIME, Expr, add_up, call, leaf, number
from instar.model.environment import Chain, Drawn, Record, is_random
from instar.model.model import Model, scope_of
from instar.model.scope import interpolation

TIME_ROUNDING = 1e-9
"""A time that misses a step or the end of a record by this share is taken to be on it."""
JUST_BEFORE = 1e-6
"""As a share of a step. A run needs no value for the step that starts at its very end."""


def is_category(model: Model, name: str) -> bool:
    """Whether an input picks among a few values, and so may never take its mean."""
    source = model.inputs[name]
    if isinstance(source, Drawn):
        return scope_of(model).bind(source.distribution).value[0] == "choice"
    return isinstance(source, Chain)


def mean(model: Model, name: str) -> Expr:
    """An input's long-run mean, as a bound expression."""
    source = model.inputs[name]
    if isinstance(source, Drawn):
        return laws.mean(scope_of(model).bind(source.distribution))
    if isinstance(source, Chain):
        return number(float(stationary(source, name) @ source.values))
    assert isinstance(source, Record)
    if source.times is None:
        return number(float(np.mean(source.values)))
    times, values = closed_table(source)
    return number(np.trapezoid(values, times) / (times[-1] - times[0]))


def mean_element(model: Model, name: str, array: Expr) -> Expr:
    """The mean of array[input], for an input that picks among alternatives."""
    source = model.inputs[name]
    if isinstance(source, Drawn):
        drawn = scope_of(model).bind(source.distribution)
        if drawn.value[0] != "choice":
            cause = "it is used as a position in an array"
            raise InputError(f"inputs.{name}", cause, "Draw it with choice([0, 1, ...]).")
        count = len(evaluate(drawn.args[0], parameter_values(model)))
        picked = [call("index", array, call("index", drawn.args[0], i)) for i in range(count)]
        return call("average", Expr("list", picked), *drawn.args[1:])
    assert isinstance(source, Chain | Record)
    if isinstance(source, Chain):
        positions, weights = np.array(source.values), stationary(source, name)
    else:
        positions, counts = np.unique(source.values, return_counts=True)
        weights = counts / counts.sum()
    return add_up(call("index", array, i) * w for i, w in zip(positions, weights, strict=True))


def stationary(chain: Chain, name: str) -> Floats:
    """The long-run share of time that a Markov chain spends in each state."""
    size = len(chain.values)
    matrix = np.array(chain.transitions)
    # (P - I) shares = 0, and the shares add up to 1.
    system = np.vstack([matrix / matrix.sum(axis=0) - np.eye(size), np.ones(size)])
    shares, _, rank, _ = np.linalg.lstsq(system, np.eye(size + 1)[-1], rcond=1e-12)
    if rank < size:
        remedy = "Let its states lead to one another."
        raise InputError(f"inputs.{name}", "the chain has no single long-run behaviour", remedy)
    return np.maximum(shares, 0) / np.maximum(shares, 0).sum()


def spacing(model: Model, name: str) -> float:
    """The time between an input's new values."""
    return model.step if model.time == "discrete" else model.inputs[name].every or 1.0


def course(model: Model, name: str, times: Floats) -> Floats:
    """A record's values at these times; NaN where the record does not reach."""
    record = model.inputs[name]
    assert isinstance(record, Record)
    values = np.array(record.values)
    if record.times is None:
        position = np.floor(times / spacing(model, name) + TIME_ROUNDING).astype(np.intp)
        if record.order == "cycle":
            return values[position % len(values)]
        return np.append(values, np.nan)[np.minimum(position, len(values))]
    knots, values = closed_table(record)
    if record.order == "cycle":
        times = knots[0] + (times - knots[0]) % (knots[-1] - knots[0])
    slack = TIME_ROUNDING * (knots[-1] - knots[0])
    inside = (times >= knots[0] - slack) & (times <= knots[-1] + slack)
    return np.where(inside, np.interp(times, knots, values), np.nan)


def closed_table(record: Record) -> tuple[Floats, Floats]:
    """A record's times and values. One that cycles gets back to its first value one (last)
    interval after its end, unless it ends on that value."""
    knots, values = np.array(record.times), np.array(record.values)
    if record.order == "cycle" and values[-1] != values[0]:
        return np.append(knots, 2 * knots[-1] - knots[-2]), np.append(values, values[0])
    return knots, values


def require_cover(name: str, values: Floats, times: Floats) -> None:
    gaps = times[np.isnan(values)]
    if len(gaps):
        remedy = 'Keep within the record, lengthen it, or give it order = "cycle".'
        raise InputError(f"inputs.{name}", f"the record has no value for t = {gaps[0]:g}", remedy)


def is_lagged_draw(model: Model, node: Expr) -> bool:
    return (
        node.op == "lag"
        and node.args[0].op == "input"
        and is_random(model.inputs[node.args[0].value])
    )


def as_function_of_time(model: Model, node: Expr) -> Expr:
    """An input, or a lagged draw, in terms of `time` and of arrays. A random input's array starts
    with its `lead`: the draws from before t = 0."""
    if node.op == "lag":
        name = node.args[0].value
        time = TIME - node.args[1]
    else:
        name = node.value
        time = TIME
    source = model.inputs[name]
    values = leaf("array", (name, "values"))
    if not isinstance(source, Record) or source.times is None:
        position = call("floor", time / spacing(model, name))
        if is_random(source):
            position += leaf("parameter", (name, "lead"))
        if isinstance(source, Record) and source.order == "cycle":
            position = call("mod", position, len(source.values))
        return call("index", values, position)
    knots, _ = closed_table(source)
    if source.order == "cycle":
        time = call("mod", TIME - knots[0], knots[-1] - knots[0]) + knots[0]
    return interpolation(time, leaf("array", (name, "times")), values)


def tables(model: Model, until: float) -> dict[Expr, Floats]:
    """The arrays of the records, once they are known to cover a run."""
    found = {}
    for name, source in model.inputs.items():
        if is_random(source):
            continue
        assert isinstance(source, Record)
        ends = np.array([0, max(until - JUST_BEFORE * spacing(model, name), 0)])
        require_cover(name, course(model, name, ends), ends)
        if source.times is None:
            found[leaf("array", (name, "values"))] = np.append(source.values, source.values[-1])
        else:
            knots, values = closed_table(source)
            found[leaf("array", (name, "times"))] = knots
            found[leaf("array", (name, "values"))] = values
    return found
