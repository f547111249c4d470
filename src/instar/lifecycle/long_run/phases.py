"""The changes with time that come before the long run, such as a pulse of founders."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from instar.errors import Undefined
from instar.evaluation import thresholds
from instar.evaluation.evaluate import Program, parameter_values
from instar.expressions.trees import ONE, TIME, Expr, find, fold, leaf, number, substitute, walk
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.interpret import all_roots, life_cycle, reinterpreted
from instar.model.model import Model, rebuilt

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_LATEST = 10_000
"""In steps or time units: changes are looked for up to here."""
_MOST_PHASES = 40
_CLOCK = "elapsed_time_"
_EARLIEST, _SAMPLES = 1e-4, 40_000
"""Gradual changes are sampled in continuous time at steps of 0.05%, from this time on."""
_OVER = 1e-12
"""A gradual change is over when this share of it is left."""
_TOO_LONG = "rates go on changing for long, so see simulate for where the start leads"


class Phase(NamedTuple):
    length: float
    model: Model
    """With the rates of its middle; or of its end, if they change gradually."""
    is_gradual: bool = False


def early_phases(model: Model) -> list[Phase]:
    """Those that end. It is `Undefined` if rates go on changing, as they do with seasons."""
    roots = all_roots(model)
    if not find(roots, "time"):
        return []
    switches = [node for node in find(roots, *_COMPARISONS) if TIME in walk([node])]
    program = Program(switches, parameter_values(model))
    if TIME in walk(roots, opaque=_COMPARISONS) or set(program.needs) != {TIME}:
        return _gradual_phases(model)
    latest = _LATEST * model.step
    at_latest, ever_after = (program({TIME: np.float64(time)}) for time in (latest, 1e30))
    is_over = np.array_equal(at_latest, ever_after)
    if model.time == "discrete":
        times = np.arange(_LATEST + 1) * model.step
        ends = times[1:][np.diff(np.array(program({TIME: times}), float)).any(axis=0)].tolist()
    else:
        ends = sorted(thresholds.jumps(switches, TIME, 0, latest, parameter_values(model)))
    if len(ends) > _MOST_PHASES or not is_over:
        raise Undefined(_TOO_LONG)
    return [
        Phase(end - start, at_time(model, start if model.time == "discrete" else (start + end) / 2))
        for start, end in itertools.pairwise([0, *ends])
        if end > start
    ]


def _gradual_phases(model: Model) -> list[Phase]:
    """Each ends where some function of time turns, so that no step of a run can pass a pulse."""
    if model.time == "discrete":
        times = np.arange(_LATEST + 1) * model.step
    else:
        times = np.append(0, np.geomspace(_EARLIEST, _LATEST, _SAMPLES))
    program = Program(_functions_of_time(model), parameter_values(model))
    with np.errstate(all="ignore"):
        courses = np.array(program({TIME: np.append(times, 1e30)}), float)
    left = courses[:, :-1] - courses[:, -1:]
    is_changing = np.abs(left) > _OVER * np.abs(left).max(axis=1, keepdims=True)
    if not np.isfinite(left).all() or is_changing[:, -1].any():
        raise Undefined(_TOO_LONG)
    ends = {float(times[np.flatnonzero(is_changing.any(axis=0)).max(initial=0) + 1])}
    for moves in np.diff(left * is_changing):
        moving = np.flatnonzero(moves)
        ends.update(times[moving[1:][np.diff(np.sign(moves[moving])) != 0]].tolist())
    if len(ends) > _MOST_PHASES:
        raise Undefined(_TOO_LONG)
    spans = itertools.pairwise([0, *sorted(ends)])
    return [Phase(end - start, at_time(model, end), is_gradual=True) for start, end in spans]


def _functions_of_time(model: Model) -> list[Expr]:
    """The largest parts of the rates that read time, and nothing but time and parameters."""
    roots = all_roots(model)
    others = (*(op for op in CHANGING if op != "time"), "trait", "own", "new", "draw")
    is_mixed = fold(roots, lambda node, args: node.op in others or any(args))
    parts = [*roots, *(arg for node in walk(roots) if is_mixed[node] for arg in node.args)]
    return [part for part in dict.fromkeys(parts) if not is_mixed[part] and TIME in walk([part])]


def with_clock(model: Model) -> Model:
    """With a last variable in the place of time, so that the equations do not depend on time."""
    clock = leaf("variable", _CLOCK)
    word, rule = ("update", clock + model.step) if model.time == "discrete" else ("change", ONE)
    variables = {name: vars(own) for name, own in model.variables.items()}
    clocked = rebuilt(model, variables=variables | {_CLOCK: {word: 0}})
    cycle = life_cycle(model).rewritten(lambda root: substitute(root, {TIME: clock}))
    return reinterpreted(clocked, cycle._replace(variables={**cycle.variables, _CLOCK: rule}))


def at_time(model: Model, time: float) -> Model:
    def fixed(root: Expr) -> Expr:
        return substitute(root, {TIME: number(time)})

    return reinterpreted(model, life_cycle(model).rewritten(fixed))
