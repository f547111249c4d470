"""`equilibrium` by a run: with actions, the state that repeats over their common period; and with
more traits than a mesh covers, the steady state."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from instar import backends
from instar.analysis.result import Result, quantity
from instar.analysis.stability.equilibrium import Equilibrium
from instar.analysis.stability.shared import held_notices, none_found, why_start_is_unknown
from instar.arrays import Floats
from instar.errors import ComputationError, Notice, Undefined
from instar.expressions.trees import TIME, Expr, number, substitute
from instar.lifecycle.interpret import life_cycle, reinterpreted
from instar.lifecycle.long_run import reach, steady, time_scales
from instar.lifecycle.long_run.actions.period import period_of, repeating
from instar.lifecycle.long_run.categories import in_average_year
from instar.lifecycle.many_traits import has_many_traits
from instar.model.model import Model
from instar.records import Record

_FIRST_LIFETIMES = 16
_FEWEST_PERIODS = 32
_LENGTHENINGS = (1, 4, 16, 64)
_NOISE = 3
"""In the solver's tolerances: a series that varies less has stopped."""
_SHRINKING = 0.7
"""A series converges if it moves under this share of what it did a quarter of the run before."""
_GONE = 1e-9
"""A series that falls to this share of its peak is on its way to 0."""
_BY_A_RUN = "with actions and with ages, sizes or lags, the state is found only by a run"
_BY_COHORTS = "with more than two traits, the state is found only by a run"
_LOOKS_PER_LIFETIME = 4
"""Without actions, so that a cycle of one generation cannot pass for a steady state."""


def equilibrium_of(model: Model, options: Mapping[str, Any]) -> Equilibrium:
    if backends.settles_only_in_runs(model):
        return EquilibriumByRun(model, options)
    return Equilibrium(model, options)


class EquilibriumByRun(Equilibrium):
    """The state on which a run from the model's start settles, looked at once in each period."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        Result.__init__(self, [model], options)
        self._notices += held_notices(model, options.get("at"))
        if has_many_traits(model):
            message = (
                "With more than two traits, this is where a run from the model's start settles. "
                "Other equilibria, stable or not, are not looked for."
            )
            self._notices.append(Notice("search_cut", message))
        self._limits, self._limit_errors = _settled(_held(model, options.get("at")), options)
        self._present = [name for name in (*model.stages, *model.variables) if self._limits[name]]

    @quantity
    def values(self) -> dict[str, float]:
        return self._limits

    @quantity
    def reached(self) -> bool:
        if reason := why_start_is_unknown(self._model):
            raise Undefined(reason)
        return True

    def _withhold(self) -> NoReturn:
        raise Undefined(_BY_COHORTS if has_many_traits(self._model) else _BY_A_RUN)

    stable = quantity(_withhold)
    leading_root = quantity(_withhold)
    period = quantity(_withhold)
    roots = quantity(_withhold)
    kind = quantity(_withhold)
    others = quantity(_withhold)
    parameters = quantity(_withhold)

    def _errors(self) -> dict[str, Any]:
        return {"values": self._limit_errors}

    def _details(self) -> Record:
        return Record(present=self._present, is_by_run=True)


def _held(model: Model, at: float | None) -> Model:
    """With its inputs held still, and with time held too if a moment is given."""
    steady.held_values(model, at)  # which refuses rates that keep changing
    model = reach.with_releases(repeating(in_average_year(model)))

    def fixed(root: Expr) -> Expr:
        (root,) = steady.steady(model, [root], at, keeps_past=True)
        return root if at is None else substitute(root, {TIME: number(at)})

    return reinterpreted(model, life_cycle(model).rewritten(fixed))


def _settled(model: Model, options: Mapping[str, Any]) -> tuple[dict[str, float], dict[str, float]]:
    """The limit of each series, and its error."""
    has_actions = bool(life_cycle(model).actions)
    if has_actions:
        length, origin, _ = period_of(model)
    else:
        length = time_scales.lifetime(model) / _LOOKS_PER_LIFETIME
        origin = 0.0
    origin += time_scales.lead_for(model, length)
    accuracy = min(options.get("rtol", math.inf), backends.affordable_rtol(model))
    wanted = max(options.get("rtol", backends.DEFAULT_RTOL), _NOISE * accuracy)
    fewest = max(
        _FEWEST_PERIODS, math.ceil(_FIRST_LIFETIMES * time_scales.lifetime(model) / length)
    )
    tries = len(_LENGTHENINGS)
    if not backends.has_quick_runs(model):
        tries = 2 if has_actions else 3  # actions multiply the cohorts
    for factor in _LENGTHENINGS[:tries]:
        times = np.union1d([0.0], origin + length * np.arange(factor * fewest + 1))
        try:
            run = backends.run_at(model, times, accuracy)
        except ComputationError as error:
            raise none_found(f"a run fails for {error.place}, as if it grew without end") from None
        names = [*model.stages, *model.variables]
        if not all(np.isfinite(run.series[name]).all() for name in names):
            break
        ends = {name: _limit(series, accuracy) for name, series in run.series.items()}
        if all(ends[name][1] <= _allowed(run.series[name], wanted) for name in names):
            assert run.errors is not None
            of_run = run.errors()
            values = {name: value for name, (value, _) in ends.items()}
            return values, {name: own + float(of_run[name][-1]) for name, (_, own) in ends.items()}
    outcome = f"repeat with the period {length:g}" if has_actions else "settle"
    raise none_found(f"a run to t = {times[-1]:g} does not {outcome}")


def _allowed(series: Floats, rtol: float) -> float:
    return float(max(rtol * abs(series[-1]), _GONE * np.abs(series).max()))


def _limit(series: Floats, accuracy: float) -> tuple[float, float]:
    """With how far it may have yet to go, from the ranges in the last two quarters."""
    quarter = len(series) // 4
    earlier = np.ptp(series[-2 * quarter - 1 : -quarter])
    late = float(np.ptp(series[-quarter - 1 :]))
    last = float(series[-1])
    if late <= _NOISE * accuracy * abs(last):
        return last, late
    if not late <= _SHRINKING * earlier:
        return last, math.inf
    if abs(last) <= _GONE * np.abs(series).max():
        return 0.0, abs(last)
    shrinking = float(late / earlier)
    return last, 2 * late * shrinking / (1 - shrinking)
