"""`analyze --cycle`: growth when the rates repeat with a known period."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn, Protocol

import numpy as np

from instar import backends
from instar.analysis.growth.result import Analysis
from instar.analysis.growth.target import Adjustable, adjustable_parameter
from instar.analysis.long_run.growth import RunGrowth
from instar.analysis.result import quantity
from instar.errors import Notice, Undefined, Unsettled
from instar.lifecycle.long_run import time_scales
from instar.lifecycle.long_run.held import in_average_seasons
from instar.lifecycle.long_run.rarity import action_notices, rarity
from instar.model.model import Model
from instar.records import Record


class Cycle(Protocol):
    """One way of finding the growth over a cycle."""

    is_for_any_start: bool
    notices: list[Notice]

    @property
    def error(self) -> float | None:
        """Of the growth rate."""

    def growth_rate(self) -> float: ...

    def stable_distribution(self) -> dict[str, float]: ...

    def classes(self) -> list[str]: ...

    def phases(self, cycle_growth: float) -> list[Record]: ...


class _Averaged:
    """Growth over many cycles, where no one cycle shows it."""

    is_for_any_start = False

    def __init__(self, rare: Model, reason: str) -> None:
        rare = backends.for_rare_runs(rare)
        pace = time_scales.lifetime(rare)
        self._growth = RunGrowth(rare, rarity(rare).is_linear, seed=0, pace=pace)
        self._reason = reason
        self.notices = [Notice("long_run", f"Growth is averaged over many cycles: {reason}.")]

    @property
    def error(self) -> float:
        return self._growth.estimate[1]

    def growth_rate(self) -> float:
        return self._growth.estimate[0]

    def _withhold(self, cycle_growth: float = 0) -> NoReturn:
        raise Undefined(self._reason)

    stable_distribution = classes = phases = _withhold


class PeriodicAnalysis(Analysis):
    """`lambda` and `r` are averages over the cycle, and the structure is that at its start."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._notices += [self._cycle_notice(), *action_notices(model)]
        with contextlib.suppress(Undefined):  # but a cycle that does not fit is reported now
            self._notices += self._cycle.notices
            if self._cycle.is_for_any_start:
                self._notices += self._unreached_notices()

    @property
    def _period(self) -> float:
        return float(self._options["cycle"])

    def _cycle_notice(self) -> Notice:
        message = f"Growth is averaged over a cycle of {self._period:g}, at vanishing density."
        return Notice("cycle", message)

    def _solved(self) -> Cycle:
        options = self._options
        start = options.get("at", 0.0)
        return backends.periodic_growth(
            self._model, self._period, start, options.get("rtol"), options.get("mesh")
        )

    def _in_long_runs(self) -> Model:
        return in_average_seasons(self._model)

    @cached_property
    def _outcome(self) -> Cycle | str:
        """Or why there is none, which is also costly to find."""
        try:
            try:
                with np.errstate(all="ignore"):
                    return self._solved()
            except Unsettled as reason:
                return _Averaged(self._in_long_runs(), str(reason))
        except Undefined as reason:
            return str(reason)

    @property
    def _is_averaged(self) -> bool:
        return isinstance(self._outcome, _Averaged)

    @property
    def _cycle(self) -> Cycle:
        if isinstance(self._outcome, str):
            raise Undefined(self._outcome)
        return self._outcome

    def _why_missing(self, usual: str) -> str:
        return "it is not worked out over a cycle; choose a moment with --at T in place of --cycle"

    def _errors(self) -> dict[str, Any]:
        if self.lambda_ is None or (error := self._cycle.error) is None:
            return {}
        return {
            "r": error,
            "lambda": error * self.lambda_,
            "cycle_growth": error * self._period * (self.cycle_growth or 0),
        }

    @quantity
    def r(self) -> float:
        """The mean growth rate per time unit."""
        return self._cycle.growth_rate()

    @quantity
    def lambda_(self) -> float:
        """The geometric mean growth per step, or per time unit."""
        return float(np.exp(self._needs("r") * self._model.step))

    @quantity
    def cycle_growth(self) -> float:
        return float(np.exp(self._needs("r") * self._period))

    @quantity
    def stable_distribution(self) -> dict[str, float]:
        """At the start of a cycle."""
        return self._cycle.stable_distribution()

    @quantity
    def classes(self) -> list[str]:
        """The rows and columns of the matrices in `phases`."""
        return self._cycle.classes()

    @quantity
    def phases(self) -> list[Record]:
        """For each step of the cycle: its `matrix`, the `stable_distribution` and
        `reproductive_value` over classes, and the `sensitivity` and `elasticity` of `cycle_growth`
        to its entries."""
        return self._cycle.phases(self._needs("cycle_growth"))

    def _adjustable(self, key: str) -> Adjustable:
        def growth(model: Model) -> float:
            return type(self)(model, {**self._options, "target": None})._needs("lambda_")

        return adjustable_parameter(self._model, key, growth)
