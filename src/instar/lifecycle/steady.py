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
from instar.lifecycle.interpret import all_roots
from instar.model.environment import is_random
from instar.model.model import Model, scope_of

MIX = leaf("mix")
"""0 in one of the two mixtures in which vanishing density is approached, and 1 in the other."""


def steady(model: Model, roots: Sequence[Expr], at: float | None) -> list[Expr]:
    """Bound expressions without lags or inputs, which leaves `time` as the only outside leaf."""

    def averaged(node: Expr) -> bool:
        return node.op == "input" and (at is None or is_random(model.inputs[node.value]))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if averaged(node):
            return inputs.mean(model, node.value)
        if node.op == "index" and averaged(node.args[1]):
            return inputs.mean_element(model, node.args[1].value, args[0])
        if node.op == "input":
            return Expr("python", [TIME], _Course(model, node.value))
        if node.op == "lag" and find(args[:1], *POPULATION):
            # In a growing population the past is not in the same proportion as the present.
            earlier = {crowd: crowd * (MIX / 2 + 1) for crowd in find(args[:1], *POPULATION)}
            args[0] = substitute(args[0], earlier)
        if node.op == "lag" and at is not None:
            return substitute(args[0], {TIME: call("max", TIME - args[1] * model.step, 0)})
        return args[0] if node.op == "lag" else Expr(node.op, args, node.value)

    results = fold(roots, visit)
    return [results[root] for root in roots]


class _Course:
    """A record as a function of time."""

    def __init__(self, model: Model, name: str) -> None:
        self.model, self.__name__ = model, name

    def __call__(self, time: float) -> float:
        return float(inputs.course(self.model, self.__name__, np.array([time]))[0])


def roughly(model: Model, roots: Sequence[Expr]) -> list[Expr]:
    """For sizing a mesh: at the start, with inputs at their means and hardly anyone present."""
    held = [
        substitute(root, initial_variables(model, scope_of(model).bind))
        for root in steady(model, roots, 0)
    ]
    small = dict.fromkeys([*find(held, *POPULATION), TIME, MIX], number(1e-6))
    return [substitute(root, small) for root in held]


def late_time(roots: Sequence[Expr], sample: Callable[[float], Floats]) -> float:
    """A time at which the rates, as `sample` gives them, have their limit."""
    # At t = inf a periodic function is NaN, which spreads to any rate that depends on it.
    far, at_infinity = sample(1e30), sample(math.inf)
    periodic = any(find([n], "time") for n in find(roots, "sin", "cos", "tan", "mod", "python"))
    if agree(far, at_infinity):
        return 1e30
    if periodic:
        # Forcing that dies away, such as exp(-t) * sin(t), cannot be told apart at infinity.
        times = np.concatenate([1e9 + np.arange(740), 1e9 + np.sqrt(np.arange(2, 60))])
        settles = all(agree(far, sample(time)) for time in times)
    else:
        settles = agree(far, sample(1e60))
    if not settles:
        remedy = "Choose a moment with --at T, or the growth over a period with --cycle T."
        raise InputError("t", "the rates keep changing with time", remedy)
    return 1e30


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
        time = late_time(roots, lambda t: sample(t, 1e-6, 0))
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
    previous = sample(1e-3, 0)
    for density in 10.0 ** -np.concatenate([np.arange(4, 30), np.arange(30, 150, 10)]):
        current = sample(density, 0)
        if np.isfinite(current).all() and np.allclose(current, previous, rtol=3e-7, atol=1e-12):
            if np.allclose(current, sample(density, 1), rtol=1e-6, atol=1e-11):
                return float(density)
            raise Undefined(
                "at vanishing density the rates depend on the proportions of the stages, now or "
                "earlier, so there "
                "is no single low-density growth rate; use simulate"
            )
        previous = current
    raise Undefined("a rate has no finite limit as density vanishes; use simulate")


def initial_variables(model: Model, bind: Callable[[Expr], Expr]) -> dict[Expr, Expr]:
    return {leaf("variable", name): bind(item.initial) for name, item in model.variables.items()}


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


def low_density_assumptions(model: Model, roots: Sequence[Expr], crowded: bool) -> list[Notice]:
    notices = []
    if crowded:
        message = "The model is density dependent: these results hold at vanishing density."
        notices.append(Notice("low_density", message))
    if names := [node.value for node in find(roots, "variable")]:
        message = f"Variables are held at their initial values ({listing(names)})."
        notices.append(Notice("variables_fixed", message))
    return notices


def _outside(model: Model) -> tuple[list[Expr], list[Expr]]:
    """The nodes that read an input, and the largest that vary with time and nothing else."""
    roots = all_roots(model)
    reads = [
        n for n in walk(roots) if n.op == "input" or (n.op == "index" and n.args[1].op == "input")
    ]
    mixed = (*(op for op in CHANGING if op != "time"), "trait", "own", "draw", "new")
    kinds: dict[Expr, int] = fold(
        roots, lambda n, args: max([n is TIME, 2 * (n.op in mixed), *args])
    )
    parts = [*roots, *(arg for node, kind in kinds.items() if kind == 2 for arg in node.args)]
    return reads, [node for node in dict.fromkeys(parts) if kinds[node] == 1]


def held_values(model: Model, at: float | None) -> dict[Expr, Value]:
    """The parameters, the inputs at their means, and the time, late or as given."""
    check_distributions(model)
    reads, timed = scope_of(model).remember(_outside, model)
    known = parameter_values(model)
    time = _late(timed, known) if at is None else at
    known[TIME] = np.float64(time)
    return known | dict(zip(reads, Program(steady(model, reads, at), known)({}), strict=True))


def _late(timed: Sequence[Expr], known: dict[Expr, Value]) -> float:
    if not find(timed, "time"):
        return 0.0
    program = Program(timed, known)
    return late_time(timed, lambda t: np.hstack(program({TIME: np.float64(t)})))
