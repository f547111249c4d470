"""Rates in an unchanging environment, which is what long-run questions are about."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from instar.arrays import Floats
from instar.environment import inputs
from instar.errors import InputError, Notice, Undefined, listing
from instar.evaluation.evaluate import Program, check_distributions, parameter_values
from instar.evaluation.operations import Value
from instar.expressions.trees import TIME, Expr, call, find, fold, leaf, number, substitute, walk
from instar.expressions.vocabulary import CHANGING, POPULATION
from instar.lifecycle.interpret import all_roots, life_cycle
from instar.model.environment import is_random
from instar.model.model import Model, scope_of

MIX = leaf("mix")
"""0 in one of the two mixtures in which vanishing density is approached, and 1 in the other."""


_LATE, _LATER = 1e30, 1e60
"""Times that stand for infinity."""
_FAINT = 1e-6
"""A density that is low, but at which no rate is 0 / 0."""
_FALLING_DENSITIES = 10.0 ** -np.concatenate([np.arange(3, 30), np.arange(30, 150, 10)])


def steady(model: Model, roots: Sequence[Expr], at: float | None) -> list[Expr]:
    """Bound expressions without lags or inputs, which leaves `time` as the only outside leaf."""

    def is_averaged(node: Expr) -> bool:
        return node.op == "input" and (at is None or is_random(model.inputs[node.value]))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if is_averaged(node):
            return inputs.mean(model, node.value)
        if node.op == "index" and is_averaged(node.args[1]):
            return inputs.mean_element(model, node.args[1].value, args[0])
        if node.op == "input":
            return Expr("python", [TIME], _Course(model, node.value))
        if node.op == "lag":
            return _earlier(args[0], None if at is None else args[1] * model.step)
        return Expr(node.op, args, node.value)

    results = fold(roots, visit)
    return [results[root] for root in roots]


def _earlier(value: Expr, delay: Expr | None) -> Expr:
    # In a growing population the past is not in the same proportion as the present.
    changes = {reading: reading * (MIX / 2 + 1) for reading in find([value], *POPULATION)}
    value = substitute(value, changes)
    return value if delay is None else substitute(value, {TIME: call("max", TIME - delay, 0)})


def held(model: Model, roots: Sequence[Expr], at: float | None) -> list[Expr]:
    """The same, with the variables at their initial values."""
    bind = scope_of(model).bind
    variables = {leaf("variable", name): bind(own.initial) for name, own in model.variables.items()}
    found = steady(model, roots, at)
    return [substitute(root, variables) for root in found] if variables else found


class _Course:
    """A record as a function of time."""

    def __init__(self, model: Model, name: str) -> None:
        self.model, self.__name__ = model, name

    def __call__(self, time: float) -> float:
        return float(inputs.course(self.model, self.__name__, np.array([time]))[0])


def roughly(model: Model, roots: Sequence[Expr]) -> list[Expr]:
    """For sizing a mesh: at the start, with inputs at their means and hardly anyone present."""
    found = held(model, roots, 0)
    small = dict.fromkeys([*find(found, *POPULATION), TIME, MIX], number(_FAINT))
    return [substitute(root, small) for root in found]


def late_time(roots: Sequence[Expr], sample: Callable[[float], Floats]) -> float:
    """A time at which the rates, as `sample` gives them, have their limit."""
    # At t = inf a periodic function is NaN, which spreads to any rate that depends on it.
    far, at_infinity = sample(_LATE), sample(math.inf)
    periodic = any(find([n], "time") for n in find(roots, "sin", "cos", "tan", "mod", "python"))
    if agree(far, at_infinity):
        return _LATE
    if periodic:
        # Forcing that dies away, such as exp(-t) * sin(t), cannot be told apart at infinity.
        # So look at two years of days, and at times that are in step with no period.
        times = 1e9 + np.concatenate([np.arange(740), np.sqrt(np.arange(2, 60))])
        settles = all(agree(far, sample(time)) for time in times)
    else:
        settles = agree(far, sample(_LATER))
    if not settles:
        remedy = "Choose a moment with --at T, or the growth over a period with --cycle T."
        raise InputError("t", "the rates keep changing with time", remedy)
    return _LATE


@functools.lru_cache(maxsize=256)
def uses_time(roots: tuple[Expr, ...]) -> bool:
    return bool(find(roots, "time"))


def limit_point(
    roots: Sequence[Expr],
    sample: Callable[[float, float, int], Floats],
    at: float | None,
    crowded: bool,
) -> tuple[float, float]:
    """The time and the density at which to take rates. `sample` is of (time, density, mix)."""
    time = at or 0.0
    if at is None and uses_time(tuple(roots)):
        time = late_time(roots, lambda t: sample(t, _FAINT, 0))
    if not crowded or _is_continuous_at_zero(lambda density: sample(time, density, 1)):
        return time, 0.0
    if not np.isfinite(sample(time, 1.0, 0)).all():
        return time, 0.0  # a fault of the rates themselves, which is reported from there
    return time, vanishing_density(lambda density, mix: sample(time, density, mix))


def agree(a: Floats, b: Floats, tolerance: float = 1e-10) -> bool:
    return bool(np.allclose(a, b, rtol=tolerance, atol=1e-25, equal_nan=True))


def _is_continuous_at_zero(sample: Callable[[float], Floats]) -> bool:
    empty = sample(0.0)
    with np.errstate(all="ignore"):
        near = np.abs(empty - sample(1e-150)) <= 1e-10 * np.abs(empty) + 1e-12
    return bool(near.all() and np.isfinite(empty).all())


def vanishing_density(sample: Callable[[float, int], Floats]) -> float:
    """The density at which rates that are like 0/0 at zero have all but reached their limit.

    `sample(density, mix)` gives all rates with the stages in one of two different proportions.
    """
    # Go down only until the rates settle: further on, cancellation would spoil them.
    previous = sample(_FALLING_DENSITIES[0], 0)
    for density in _FALLING_DENSITIES[1:]:
        current = sample(density, 0)
        if np.isfinite(current).all() and np.allclose(current, previous, rtol=3e-7, atol=1e-12):
            if np.allclose(current, sample(density, 1), rtol=1e-6, atol=1e-11):
                return float(density)
            raise Undefined(
                "at vanishing density the rates depend on the proportions of the stages, now or "
                "earlier, so there is no single low-density growth rate; use simulate"
            )
        previous = current
    raise Undefined("a rate has no finite limit as density vanishes; use simulate")


def assumptions(model: Model, roots: Sequence[Expr], at: float | None) -> list[Notice]:
    """What was held fixed to give these rates a long run."""
    notices = []
    if names := [node.value for node in find(roots, "input")]:
        averaged = [name for name in names if at is None or is_random(model.inputs[name])]
        if averaged:
            message = (
                f"Inputs are held at their means ({listing(averaged)}). Growth in a varying "
                "environment differs, and is usually lower."
            )
            notices.append(Notice("mean_inputs", message))
    if at is not None:
        notices.append(Notice("fixed_time", f"Rates are held at their values for t = {at:g}."))
    elif find(roots, "time"):
        notices.append(
            Notice("late_time", "Rates that change with time are taken as t -> infinity.")
        )
    return notices


def low_density_assumptions(model: Model, roots: Sequence[Expr], at: float | None) -> list[Notice]:
    """The same, and what was left out to make the population rare."""
    notices = []
    if find(roots, *POPULATION):
        message = "The model is density dependent: these results hold at vanishing density."
        notices.append(Notice("low_density", message))
    if names := [node.value for node in find(roots, "variable")]:
        message = f"Variables are held at their initial values ({listing(names)})."
        notices.append(Notice("variables_fixed", message))
    notices += assumptions(model, roots, at)
    if any(life.immigrants for life in life_cycle(model).lives.values()):
        notices.append(Notice("no_immigration", "Immigration is left out."))
    return notices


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
    forcing = scope_of(model).remember(_forcing, model)
    if not forcing:
        return 0.0
    program = Program(forcing, known)
    return late_time(forcing, lambda t: np.hstack(program({TIME: np.float64(t)})))
