"""Growth when rates repeat: the rare population is run, cycle after cycle, until it settles."""

from __future__ import annotations

import math

import numpy as np

from instar.continuous.trajectory import integrate
from instar.errors import InputError, Notice, Undefined
from instar.lifecycle.rarity import Rare, when_rare
from instar.model.environment import is_random
from instar.model.model import Model
from instar.records import Record

RUN_LENGTHS = (4, 8, 16, 32, 64, 128, 256)
"""In cycles."""
PROBES = np.linspace(0.01234, 0.98765, 41)
"""Where in a cycle the rates are compared with the next. They avoid the round times of jumps."""
LARGEST_LOG = 250
"""A longer run would leave the range of floating point."""
UNSETTLED = 1e-2
"""Growth is withheld if its log still varies by more than this from cycle to cycle."""
NO_MATRICES = "a cycle in continuous time has no steps, and so no matrices"


class PeriodicRun:
    """`error` is that of the growth rate."""

    def __init__(self, model: Model, period: float, rtol: float | None) -> None:
        _check_period(model, period)
        rare = when_rare(model)
        for cycles in RUN_LENGTHS:
            run = integrate(rare, period * np.arange(cycles + 1.0), rtol, None)
            counts = np.array([run.series[name] for name in rare.stages])
            totals = counts.sum(axis=0)
            if not totals[-1] > 0:
                raise Undefined(
                    "the population dies out altogether; give it an initial population that breeds"
                )
            growth = np.diff(np.log(np.maximum(totals, 1e-300)))
            assert run.errors is not None
            errors = run.errors()
            noise = sum(errors[name][-1] for name in rare.stages) / totals[-1] / cycles * 2
            spread = float(np.ptp(growth[-max(cycles // 4, 2) :]))
            if spread <= max(noise, run.rtol or 0) or abs(math.log(totals[-1])) > LARGEST_LOG:
                break
        if spread > UNSETTLED:
            raise Undefined(
                "growth per cycle does not settle, as when generations take several cycles"
            )
        self.error = (spread + noise) / period
        self.notices: list[Notice] = []
        self._rate = float(growth[-1]) / period
        self._shares = dict(zip(rare.stages, (counts[:, -1] / totals[-1]).tolist(), strict=True))

    def growth_rate(self) -> float:
        """Per time unit."""
        return self._rate

    def stable_distribution(self) -> dict[str, float]:
        """At the start of a cycle."""
        return self._shares

    def classes(self) -> list[str]:
        raise Undefined(NO_MATRICES)

    def phases(self, cycle_growth: float) -> list[Record]:
        raise Undefined(NO_MATRICES)


def _check_period(model: Model, period: float) -> None:
    if any(map(is_random, model.inputs.values())):
        remedy = "Use viability for its stochastic growth."
        raise InputError("cycle", "the model has random inputs", remedy)
    rare = Rare(model, 0)
    for time in period * PROBES:
        now = rare.sample(time)
        later = rare.sample(time + period)
        if not np.allclose(now, later, rtol=1e-7, atol=1e-12, equal_nan=True):
            cause = f"the rates do not repeat after {period:g}"
            raise InputError("cycle", cause, "Give their period.")
