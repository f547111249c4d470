"""Changes with time that do not repeat, such as a warming climate, taken to their end.

However late they come, the long run lies after them. A run cannot wait for every one, so once its
early events are over it sets the clock of the trends to infinity. Seasons keep the true time.
"""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats
from instar.errors import Notice, Undefined
from instar.evaluation.derivative import derivatives
from instar.evaluation.evaluate import Program, parameter_values
from instar.expressions.trees import TIME, Expr, call, find, fold, leaf, substitute, walk
from instar.expressions.vocabulary import COMPARISONS
from instar.lifecycle.interpret import all_roots, life_cycle, reinterpreted
from instar.lifecycle.long_run import steady, time_scales
from instar.model.model import Model

_CLOCK = leaf("clock")
_SEASONAL = ("sin", "cos", "tan", "mod", "python")
"""A Python function may well be seasonal, so it keeps the true time too."""
_CANCELLED = 1e-12


def notices(model: Model) -> list[Notice]:
    message = "Long-run growth is for the rates as they are once their trends in time are over."
    return [Notice("late_time", message)] if _has_trend(model) else []


def _has_trend(model: Model) -> bool:
    roots = list(all_roots(model))
    return bool(find(roots, "time")) and any(
        _CLOCK in walk([_with_clock(model, root)]) for root in roots
    )


def after_trends(model: Model) -> Model:
    """`Undefined` if a rate has no limit."""
    cycle = life_cycle(model)
    if not _has_trend(model) or any(map(_stores_time, cycle.variables.values())):
        return model
    cycle = cycle.rewritten(lambda root: _with_clock(model, root))
    rates = [rate for life in cycle.lives.values() for rate in life.rates()]
    _require_limit(model, [*rates, *cycle.variables.values()])
    is_early = call("le", TIME, time_scales.last_change(model) + time_scales.lifetime(model))
    clock = call("if", is_early, TIME, steady.LATE)
    return reinterpreted(model, cycle.rewritten(lambda root: substitute(root, {_CLOCK: clock})))


def _with_clock(model: Model, root: Expr) -> Expr:
    """With the clock of the trends wherever time does not repeat."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node is TIME:
            return _CLOCK
        if not args or node.op in _SEASONAL or _is_time_of_year(model, node):
            return node
        return Expr(node.op, args, node.value)

    return fold([root], visit)[root]


def _is_time_of_year(model: Model, node: Expr) -> bool:
    """Such as t - floor(t), in which the time and its rounding keep pace."""
    if node.op not in ("add", "sub", *COMPARISONS) or not find([node], *time_scales.ROUNDINGS):
        return False
    speeds = derivatives([time_scales.without_rounding(side) for side in node.args], TIME)
    program = Program(speeds, parameter_values(model))
    if program.needs:
        return False
    left, right = program({})
    net = left + right if node.op == "add" else left - right
    return bool(np.all(np.abs(net) < _CANCELLED * np.abs(left)))


def _stores_time(rule: Expr) -> bool:
    """As a variable does that keeps the date of the last fire. Its time is no trend."""

    def visit(node: Expr, args: list[bool]) -> bool:
        if node.op == "if":
            return any(args[1:])
        return node is TIME or (node.op in ("add", "sub", "mul", "max") and any(args))

    return fold([rule], visit)[rule]


def _arguments(root: Expr) -> list[Expr]:
    """Of a distribution, or of any among which it chooses. Anything else is its own."""
    return [part for arg in root.args for part in _arguments(arg)] if root.op == "draw" else [root]


def _require_limit(model: Model, roots: list[Expr]) -> None:
    parts = [part for root in roots for part in _arguments(root)]
    timed = [part for part in parts if _CLOCK in walk([part])]
    program = Program(steady.roughly(model, timed), steady.across_traits(model))
    probes = dict.fromkeys(program.needs, steady.PROBES)

    def sample(time: float) -> Floats:
        values = program(probes | {_CLOCK: np.float64(time)})
        return np.hstack([np.zeros(0), *map(np.ravel, values)])

    late = sample(steady.LATE)
    if np.isinf(late).any() or not steady.agree(late, sample(steady.LATER)):
        raise Undefined("a rate goes on changing with time, and has no limit")
