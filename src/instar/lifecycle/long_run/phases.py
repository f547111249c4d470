"""The spells of unchanging rates that come before the long run, such as a pulse of founders."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from instar.errors import Undefined
from instar.evaluation import thresholds
from instar.evaluation.evaluate import Program, parameter_values
from instar.expressions.trees import TIME, Expr, find, number, substitute, walk
from instar.lifecycle.interpret import all_roots, life_cycle, reinterpreted
from instar.model.model import Model

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_LATEST = 10_000
"""In steps or time units: changes are looked for up to here."""
_MOST_PHASES = 40


class Phase(NamedTuple):
    length: float
    model: Model


def early_phases(model: Model) -> list[Phase]:
    """Those that end. It is `Undefined` if time does more than switch rates on and off."""
    roots = all_roots(model)
    if not find(roots, "time"):
        return []
    switches = [node for node in find(roots, *_COMPARISONS) if TIME in walk([node])]
    program = Program(switches, parameter_values(model))
    if TIME in walk(roots, opaque=_COMPARISONS) or set(program.needs) != {TIME}:
        raise Undefined(
            "rates change gradually with time, so see simulate for where the start leads"
        )
    latest = _LATEST * model.step
    at_latest, ever_after = (program({TIME: np.float64(time)}) for time in (latest, 1e30))
    is_over = np.array_equal(at_latest, ever_after)
    if model.time == "discrete":
        times = np.arange(_LATEST + 1) * model.step
        ends = times[1:][np.diff(np.array(program({TIME: times}), float)).any(axis=0)].tolist()
    else:
        ends = sorted(thresholds.jumps(switches, TIME, 0, latest, parameter_values(model)))
    if len(ends) > _MOST_PHASES or not is_over:
        raise Undefined("rates go on changing for long, so see simulate for where the start leads")
    return [
        Phase(end - start, at_time(model, start if model.time == "discrete" else (start + end) / 2))
        for start, end in itertools.pairwise([0, *ends])
        if end > start
    ]


def at_time(model: Model, time: float) -> Model:
    def fixed(root: Expr) -> Expr:
        return substitute(root, {TIME: number(time)})

    return reinterpreted(model, life_cycle(model).rewritten(fixed))
