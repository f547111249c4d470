"""`analyze` with actions that repeat: growth over their common period."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar import backends
from instar.analysis.growth.periodic import Cycle, PeriodicAnalysis
from instar.analysis.result import quantity
from instar.errors import InstarError, Notice, Undefined
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run import rarity, time_scales, trends
from instar.lifecycle.long_run.actions.effect import check_effects
from instar.lifecycle.long_run.actions.period import period_of, repeating
from instar.lifecycle.long_run.held import held_still, in_average_seasons
from instar.model import environment
from instar.model.model import Model
from instar.records import Record

_NUDGE, _NUDGE_FOR_RUNS = 1e-5, 1e-2
"""The relative change in a parameter. A run's own error needs a larger one."""
_SMOOTH_BEND = 30
"""The slopes on the two sides of a value may differ by this many nudges, relative to their size."""
_SAME_PERIOD = 0.1
"""A period that changes by more with a nudge is another common multiple."""
_MOST_ELEMENTS = 50
_STATIONARY = 1e-13


class _Repeating:
    """A model's `rare` population, and the `period` in which its actions and seasons repeat."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        self._options = options
        at, cycle = options.get("at"), options.get("cycle")
        # With a cycle, `at` says where that begins.
        self.held_at = at if cycle is None else None
        self.averages_records = at is None and cycle is None and _reads_record_that_ends(model)
        if self.held_at is not None:
            rare = held_still(model, at)
        elif cycle is None:
            rare = _in_the_end(in_average_seasons(model, self.averages_records))
        else:
            rare = in_average_seasons(model)
        if not life_cycle(rare).actions:
            raise Undefined("no action bears on a rare population")
        check_effects(rare)
        self.rare = repeating(rare)
        if cycle is None:
            self.period = period_of(self.rare, time_scales.seasons(self.rare))
        else:
            origin = (at or 0.0) if backends.is_discrete(model) else 0.0
            self.period = period_of(self.rare, [cycle], origin)

    def solved(self) -> Cycle:
        rtol, mesh = self._options.get("rtol"), self._options.get("mesh")
        return backends.growth_with_actions(self.rare, self.period, rtol, mesh)


def _reads_record_that_ends(model: Model) -> bool:
    sources = (model.inputs[name] for name in time_scales.inputs_read(model))
    return any(
        isinstance(own, environment.Record)
        and own.order != "cycle"
        and not environment.is_random(own)
        for own in sources
    )


def _in_the_end(rare: Model) -> Model:
    """Once any trends are over. Rates without a limit are refused later, as they do not repeat."""
    try:
        return trends.after_trends(rare)
    except Undefined:
        return rare


class RepeatingAnalysis(PeriodicAnalysis):
    """The structure is that just after the earliest action, or at the start of a `cycle`."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        self._slope_errors: dict[str, Any] = {}
        super().__init__(model, options)
        self._notices += self._assumptions()
        if options.get("newborn") is not None:
            self._note_unused({"newborn": "lifetimes are not worked out over a cycle"})

    def _assumptions(self) -> list[Notice]:
        model, repeats = self._model, self._repeating
        if repeats.held_at is not None:
            return rarity.assumptions(model, repeats.held_at)
        # Time and variables run on. So do records, as they do if a moment is given.
        assumed = rarity.assumptions(model, None if repeats.averages_records else 0.0)
        not_held = ("variables_fixed", "late_time", "fixed_time")
        return [own for own in assumed if own.code not in not_held] + trends.notices(model)

    @cached_property
    def _repeating(self) -> _Repeating:
        return _Repeating(self._model, self._options)

    @property
    def _period(self) -> float:
        return self._repeating.period.length

    def _cycle_notice(self) -> Notice:
        length, origin, _ = self._repeating.period
        message = (
            f"Growth is averaged over a cycle of {length:g}, in which the actions repeat, at "
            f"vanishing density. The structure is that just after t = {origin or length:g} in it."
        )
        return Notice("cycle", message)

    def _in_long_runs(self) -> Model:
        return self._repeating.rare

    def _solved(self) -> Cycle:
        return self._repeating.solved()

    def _why_missing(self, usual: str) -> str:
        return "it is not worked out over a period of actions"

    def _errors(self) -> dict[str, Any]:
        errors = super()._errors()
        if errors and self.parameters:
            errors["parameters"] = self._slope_errors
        return errors

    @quantity
    def parameters(self) -> dict[str, Record]:
        """By parameter: the sensitivity and elasticity of lambda, or in continuous time of r."""
        self._needs("r")
        if self._model.parameters and not self._has_cheap_slopes:
            raise Undefined("each would take two more long runs; compare two values with --set")
        return {name: self._parameter(name) for name in self._model.parameters}

    @property
    def _has_cheap_slopes(self) -> bool:
        if self._is_averaged:
            return False
        return backends.has_quick_runs(self._repeating.rare)

    def _parameter(self, name: str) -> Record:
        given = self._model.parameters[name]
        value = np.array(given) if isinstance(given, tuple) else given
        key = f"parameters.{name}"
        slope = self._attempt(f"{key}.sensitivity", lambda: self._sensitivity(name))

        def elasticity() -> Any:
            if slope is None:
                raise Undefined(self._reasons[f"{key}.sensitivity"])
            size = self._needs("lambda_" if backends.is_discrete(self._model) else "r")
            if abs(size) <= _STATIONARY:
                raise Undefined("r is 0")
            return slope * value / size

        def withheld() -> None:
            raise Undefined(self._why_missing(""))

        rest = self._record(
            key, elasticity=elasticity, R0_sensitivity=withheld, R0_elasticity=withheld
        )
        return Record(value=value, sensitivity=slope, **rest)

    def _sensitivity(self, name: str) -> Any:
        value = self._model.parameters[name]
        if np.size(value) > _MOST_ELEMENTS:
            raise Undefined(f"it is only worked out for arrays of up to {_MOST_ELEMENTS}")
        if isinstance(value, tuple):
            found = np.array([self._slope(f"{name}[{k}]", own) for k, own in enumerate(value)]).T
        else:
            found = np.array(self._slope(name, value))
        if backends.is_discrete(self._model):
            found *= self._needs("lambda_") * self._model.step
        slope, error = found if isinstance(value, tuple) else found.tolist()
        self._slope_errors[name] = {"sensitivity": error}
        return slope

    def _slope(self, key: str, value: float) -> tuple[float, float]:
        """Of r, with its error. It is one-sided at the edge of the valid values."""
        # The error of a mesh is much the same at nearby values. That of a run is not.
        noise = 0.0 if backends.is_discrete(self._model) else self._cycle.error or 0.0
        nudge = _NUDGE_FOR_RUNS if noise else _NUDGE
        scale = abs(value) or 1e-2
        step = nudge * scale
        rates = {0: self._needs("r")}
        for side in (1, -1, 2, -2):
            if len(rates) < 3 and (rate := self._rate_at(key, value + side * step)) is not None:
                rates[side] = rate
        if len(rates) < 3:
            raise Undefined("the model is not valid at nearby values, or has another period")
        changes = [rate - rates[0] for rate in rates.values()]
        half_bend, slope, _ = np.polyfit(list(rates), changes, 2) / step
        usual = abs(slope) + (abs(rates[0]) + 1 / self._period) / scale
        if abs(2 * half_bend) > _SMOOTH_BEND * nudge * usual + 4 * noise / step:
            raise Undefined("growth has a corner or a jump at this value")
        return float(slope), float(2 * nudge * abs(half_bend) + 2 * noise / step)

    def _rate_at(self, key: str, value: float) -> float | None:
        try:
            other = _Repeating(self._model.with_parameters({key: value}), self._options)
            if not math.isclose(other.period.length, self._period, rel_tol=_SAME_PERIOD):
                return None
            return other.solved().growth_rate()
        except (InstarError, Undefined):
            return None
