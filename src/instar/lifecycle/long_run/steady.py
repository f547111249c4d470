"""Rates in an unchanging environment, which is what long-run questions are about."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from instar.arrays import Floats
from instar.environment import inputs
from instar.environment.inputs import is_category
from instar.errors import InputError, Notice, listing
from instar.evaluation.evaluate import Known, Program, check_distributions, parameter_values
from instar.evaluation.operations import Value
from instar.expressions.trees import TIME, Expr, call, find, fold, leaf, number, substitute, walk
from instar.expressions.vocabulary import CHANGING, POPULATION
from instar.lifecycle.interpret import all_roots, life_cycle
from instar.lifecycle.validity import trait_range
from instar.model.environment import is_random
from instar.model.model import Model, scope_of

LATE, LATER = 1e30, 1e60
"""Times that stand for infinity."""
PROBES = np.linspace(0.03, 0.97, 9)
"""The shares of a range at which rates are looked at."""
_FURTHEST_PROBE = 1e3
_FAINT = 1e-6
"""A density that is low, but at which no rate is 0 / 0."""


def steady(
    model: Model, roots: Sequence[Expr], at: float | None, keeps_past: bool = False
) -> list[Expr]:
    """Bound expressions without lags or inputs, which leaves `time` as the only outside leaf. If it
    `keeps_past`, the lags of the population and of variables stay."""

    def is_averaged(node: Expr) -> bool:
        return node.op == "input" and (at is None or is_random(model.inputs[node.value]))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if is_averaged(node):
            return inputs.mean(model, node.value)
        if node.op == "index" and is_averaged(node.args[1]):
            return inputs.mean_element(model, node.args[1].value, args[0])
        if node.op == "input":
            return Expr("python", [TIME], _Course(model, node.value))
        if node.op == "lag" and not (keeps_past and find(args[:1], *POPULATION, "variable")):
            return _earlier(args[0], None if at is None else args[1] * model.step)
        return Expr(node.op, args, node.value)

    results = fold(roots, visit)
    return [results[root] for root in roots]


def _earlier(value: Expr, delay: Expr | None) -> Expr:
    return value if delay is None else substitute(value, {TIME: call("max", TIME - delay, 0)})


def held(
    model: Model, roots: Sequence[Expr], at: float | None, keeps_past: bool = False
) -> list[Expr]:
    """The same, with the variables at their initial values."""
    bind = scope_of(model).bind
    variables = {leaf("variable", name): bind(own.initial) for name, own in model.variables.items()}
    roots = [substitute(root, variables) for root in roots] if variables else roots
    return steady(model, roots, at, keeps_past)


class _Course:
    """A record as a function of time."""

    def __init__(self, model: Model, name: str) -> None:
        self.model, self.__name__ = model, name

    def __call__(self, time: float) -> float:
        return float(inputs.course(self.model, self.__name__, np.array([time]))[0])


def roughly(model: Model, roots: Sequence[Expr]) -> list[Expr]:
    """For sizing a mesh: at the start, with inputs at their means and hardly anyone present."""
    found = held(model, roots, 0)
    small = dict.fromkeys([*find(found, *POPULATION), TIME], number(_FAINT))
    return [substitute(root, small) for root in found]


def late_time(roots: Sequence[Expr], sample: Callable[[float], Floats]) -> float:
    """A time at which the rates, as `sample` gives them, have their limit."""
    # At t = inf a periodic function is NaN, which spreads to any rate that depends on it.
    far, at_infinity = sample(LATE), sample(math.inf)
    periodic = any(find([n], "time") for n in find(roots, "sin", "cos", "tan", "mod", "python"))
    if agree(far, at_infinity):
        return LATE
    if periodic:
        # Forcing that dies away, such as exp(-t) * sin(t), cannot be told apart at infinity.
        # So look at two years of days, and at times that are in step with no period.
        times = 1e9 + np.concatenate([np.arange(740), np.sqrt(np.arange(2, 60))])
        settles = all(agree(far, sample(time)) for time in times)
    else:
        settles = agree(far, sample(LATER))
    if not settles:
        remedy = "Choose a moment with --at T, or the growth over a period with --cycle T."
        raise InputError("t", "the rates keep changing with time", remedy)
    return LATE


def time_of(roots: Sequence[Expr], known: Known, at: float | None) -> float:
    """When to take these held rates: `at`, or late enough for them to have their limit."""
    if at is not None or not _uses_time(tuple(roots)):
        return at or 0.0
    program = Program(roots, known)

    def sample(time: float) -> Floats:
        return np.hstack([np.ravel(value) for value in program({TIME: np.float64(time)})])

    return late_time(roots, sample)


@functools.lru_cache(maxsize=256)
def _uses_time(roots: tuple[Expr, ...]) -> bool:
    return bool(find(roots, "time"))


def agree(a: Floats, b: Floats, tolerance: float = 1e-10) -> bool:
    return bool(np.allclose(a, b, rtol=tolerance, atol=1e-25, equal_nan=True))


def assumptions(model: Model, roots: Sequence[Expr], at: float | None) -> list[Notice]:
    """What was held fixed to give these rates a long run."""
    notices = []
    if names := [node.value for node in find(roots, "input")]:
        averaged = [name for name in names if at is None or is_random(model.inputs[name])]
        categories = [name for name in averaged if is_category(model, name)]
        others = [name for name in averaged if name not in categories]
        held = [f"Inputs are held at their means ({listing(others)})."] if others else []
        if categories:
            held.append(f"Rates are averaged over the categories of {listing(categories)}.")
        if held:
            held.append("Growth in a varying environment differs, and is usually lower.")
            notices.append(Notice("mean_inputs", " ".join(held)))
    if at is not None:
        notices.append(Notice("fixed_time", f"Rates are held at their values for t = {at:g}."))
    elif find(roots, "time"):
        notices.append(
            Notice("late_time", "Rates that change with time are taken as t -> infinity.")
        )
    return notices


def across_traits(model: Model) -> dict[Expr, Value]:
    """The parameters, and a few values of every trait."""
    known = parameter_values(model)
    for life in life_cycle(model).lives.values():
        for position, trait in enumerate(life.traits):
            low, high = trait_range(life, position, known)
            values = low + min(high - low, _FURTHEST_PROBE) * PROBES
            if trait.is_clock and model.time == "discrete":
                values = np.rint(values)
                known[leaf("trait", (life.name, "progress"))] = values / (high + 1)
            known[trait.leaf] = values
    return known


def held_values(model: Model, at: float | None) -> dict[Expr, Value]:
    """The parameters, the inputs at their means, and the time, late or as given."""
    check_distributions(model)
    known = parameter_values(model)
    known[TIME] = np.float64(_late(model, known) if at is None else at)
    readings = scope_of(model).remember(_input_readings, model)
    means = Program(steady(model, readings, at), known)({})
    return known | dict(zip(readings, means, strict=True))


def _input_readings(model: Model) -> list[Expr]:
    """The inputs, and the array elements that one picks."""
    nodes = walk(all_roots(model))
    return [n for n in nodes if n.op == "input" or (n.op == "index" and n.args[1].op == "input")]


def _forcing(model: Model) -> list[Expr]:
    """The largest parts of the expressions that vary with time and with nothing else."""
    roots = all_roots(model)
    others = {*CHANGING, "trait", "own", "draw", "new"} - {"time"}
    timed: dict[Expr, bool] = fold(roots, lambda node, args: node is TIME or any(args))
    mixed: dict[Expr, bool] = fold(roots, lambda node, args: node.op in others or any(args))
    parts = [*roots, *(arg for node in mixed if mixed[node] for arg in node.args)]
    return [node for node in dict.fromkeys(parts) if timed[node] and not mixed[node]]


def _late(model: Model, known: dict[Expr, Value]) -> float:
    return time_of(scope_of(model).remember(_forcing, model), known, None)
