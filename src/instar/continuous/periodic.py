"""Growth when rates repeat: the rare population is run, cycle after cycle, until it settles."""

from __future__ import annotations

import math

import numpy as np

from instar.arrays import Floats
from instar.continuous.trajectory import integrate
from instar.errors import InputError, Notice, Undefined, Unsettled
from instar.evaluation.evaluate import Program
from instar.expressions.trees import TIME
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run import steady
from instar.lifecycle.long_run.held import in_average_seasons
from instar.lifecycle.long_run.rarity import deciding_rates
from instar.lifecycle.long_run.reach import founded, without_unreached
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
"""Growth must be averaged if its log still varies by more than this from cycle to cycle."""
NO_MATRICES = "a cycle in continuous time has no steps, and so no matrices"


class PeriodicRun:
    """`error` is that of the growth rate."""

    is_for_any_start = False

    def __init__(self, model: Model, period: float, rtol: float | None) -> None:
        if any(map(is_random, model.inputs.values())):
            remedy = "Use viability for its stochastic growth."
            raise InputError("cycle", "the model has random inputs", remedy)
        rare = founded(in_average_seasons(model), list(model.stages))
        _check_period(rare, period)
        rare = without_unreached(rare)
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
            raise Unsettled("growth differs from cycle to cycle")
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


def _check_period(rare: Model, period: float) -> None:
    rates = steady.held(rare, deciding_rates(life_cycle(rare)), 0)
    program = Program(rates, steady.across_traits(rare))

    def sample(time: float) -> Floats:
        given = dict.fromkeys(program.needs, steady.PROBES) | {TIME: np.float64(time)}
        return np.hstack([np.ravel(value) for value in program(given)])

    for time in period * PROBES:
        if not np.allclose(sample(time), sample(time + period), 1e-7, 1e-12, equal_nan=True):
            cause = f"the rates do not repeat after {period:g}"
            raise InputError("cycle", cause, "Give their period.")
