"""Growth when rates repeat: the rare population is run, cycle after cycle, until it settles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous.pulsed import NO_MATRICES
from instar.continuous.trajectory import integrate, is_for_delays
from instar.environment import inputs
from instar.errors import InputError, Notice, Undefined, Unsettled
from instar.evaluation.evaluate import Program, check_distributions, parameter_values
from instar.expressions.trees import TIME
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run import steady
from instar.lifecycle.long_run.rarity import deciding_rates
from instar.lifecycle.long_run.reach import founded, without_unreached
from instar.lifecycle.long_run.time_scales import lead_for
from instar.model.model import Model
from instar.numerics.tolerances import SLOW_CONVERGENCE, TINY
from instar.records import Record

RUN_LENGTHS = (4, 8, 16, 32, 64, 128, 256)
"""In cycles."""
PROBES = np.linspace(0.01234, 0.98765, 41)
"""Where in a cycle the rates are compared with the next. They avoid the round times of jumps."""
LARGEST_LOG = 250
"""A longer run would leave the range of floating point."""
UNSETTLED = 1e-2
"""Growth must be averaged if its log still varies by more than this from cycle to cycle."""
FAR_OFF = 1e-3
"""A larger error in the log of growth is warned of."""
RESOLVED = 0.1
"""A run with a larger error in the log of growth says nothing of how soon growth settles."""
LIKE_CHANGES = 0.1
"""Two changes in growth are the same if they differ by less than this share."""


class _LastCycles(NamedTuple):
    growth: Floats
    """The log of the growth in each."""
    shares: Floats
    total: float
    """Both at the end."""
    noise: float
    """The solver's error in `growth`."""
    rtol: float

    @property
    def spread(self) -> float:
        return float(np.ptp(self.growth))

    @property
    def is_settled(self) -> bool:
        return self.spread <= max(self.noise, self.rtol)


def _late_growth(counts: Floats) -> Floats:
    """Its log, in each of the last quarter of the cycles. `counts` are by stage and cycle."""
    growth = np.diff(np.log(np.maximum(counts.sum(axis=0), TINY)))
    return growth[-max(len(growth) // 4, 2) :]


def _last_shares(counts: Floats) -> Floats:
    return np.asarray(counts[:, -1] / max(counts[:, -1].sum(), TINY))


def _by_delays(rare: Model, times: Floats, rtol: float | None) -> _LastCycles:
    run = integrate(rare, times, rtol, None)
    counts = np.array([run.series[name] for name in rare.stages])
    total = counts[:, -1].sum()
    noise = 0.0
    if total > 0:
        assert run.errors is not None
        errors = run.errors()
        noise = sum(errors[name][-1] for name in rare.stages) / total / (len(times) - 1) * 2
    return _LastCycles(_late_growth(counts), _last_shares(counts), total, noise, run.rtol or 0)


def _by_refinement(rare: Model, times: Floats, rtol: float | None) -> _LastCycles:
    """It is growth and the shares that are refined, since the error of the numbers themselves adds
    up from cycle to cycle. A run that is too short to settle is given up as soon as that shows.
    Once half a run shows the same change with resolution as the whole, finer runs stop half-way."""
    from instar.continuous.transport.ladder import FEWEST_RUNS, USUAL_RTOL, Ladder
    from instar.continuous.transport.problem import problem_of
    from instar.continuous.transport.refinement import TROUGH

    check_distributions(rare)
    known = {**parameter_values(rare), **inputs.tables(rare, times[-1])}
    problem = problem_of(rare, known, float(times[-1]), None)
    rtol = rtol or USUAL_RTOL[problem.method]
    ladder = Ladder(problem, times, rtol)
    stages = len(rare.stages)
    half = len(times) // 2 + 1
    growths: list[Floats] = []
    shares: list[Floats] = []
    mismatch = 0.0
    for run in ladder:
        counts = [result[:stages] for result in ladder.results]
        coarse, fine = (own[:, :half] for own in counts[-2:])
        growth_change = _late_growth(fine)[-1] - _late_growth(coarse)[-1]
        share_change = _last_shares(fine) - _last_shares(coarse)
        is_whole = ladder.outputs == len(times)
        if is_whole:
            growths = [_late_growth(own) for own in counts]
            shares = [_last_shares(own) for own in counts]
            total = counts[-1][:, -1].sum()
        else:
            growths = [*growths, growths[-1] + growth_change][-len(counts) :]
            shares = [*shares, shares[-1] + share_change][-len(counts) :]
        growth = ladder.limit(run, growths, np.ones_like(growths[-1]))
        scale = np.maximum(shares[-1], TROUGH)
        share = ladder.limit(run, shares, scale)
        noise = float(growth.errors.max()) + mismatch
        end = _LastCycles(growth.values, np.maximum(share.values, 0), total, noise, rtol)
        if len(counts) < FEWEST_RUNS:
            continue
        if max(noise, share.relative_error(scale) + mismatch) <= rtol:
            break
        if not is_whole or noise > RESOLVED:
            continue
        spread = np.ptp(growths[-1])
        can_be_longer = len(times) <= RUN_LENGTHS[-1] and abs(np.log(total + TINY)) < LARGEST_LOG
        if can_be_longer and spread > rtol + np.ptp(growths[-1] - growths[-2]):
            return end._replace(growth=growths[-1], noise=0.0)
        gap = max(
            abs(growths[-1][-1] - growths[-2][-1] - growth_change),
            np.max(np.abs(shares[-1] - shares[-2] - share_change) / scale),
        )
        if spread <= rtol and gap <= min(rtol / 2, LIKE_CHANGES * abs(growth_change)):
            ladder.outputs = half
            mismatch = float(gap)
    if ladder.failure:
        raise ladder.failure
    return end


class PeriodicRun:
    """`error` is that of the growth rate."""

    is_for_any_start = False

    def __init__(self, rare: Model, period: float, rtol: float | None, origin: float = 0) -> None:
        """Cycles begin at the `origin`, just after any actions."""
        rare = founded(rare, list(rare.stages))
        if life_cycle(rare).actions:
            origin += lead_for(rare, period)
        _check_period(rare, period, origin)
        rare = without_unreached(rare)
        run_cycles = _by_delays if is_for_delays(rare) else _by_refinement
        for cycles in RUN_LENGTHS:
            times = np.union1d([0.0], origin + period * np.arange(cycles + 1.0))
            end = run_cycles(rare, times, rtol)
            if not end.total > 0:
                raise Undefined(
                    "the population dies out altogether; give it an initial population that breeds"
                )
            if end.is_settled or abs(math.log(end.total)) > LARGEST_LOG:
                break
        if end.spread > UNSETTLED:
            raise Unsettled("growth differs from cycle to cycle")
        # Growth that has not settled may have further to go than it has lately come.
        drift = end.spread * (1 if end.is_settled else SLOW_CONVERGENCE)
        self.error = (drift + end.noise) / period
        self.notices: list[Notice] = []
        if drift + end.noise > FAR_OFF:
            message = f"Growth over a cycle has a relative error of {drift + end.noise:.1g}."
            self.notices.append(Notice("accuracy", message))
        self._rate = float(end.growth[-1]) / period
        self._shares = dict(zip(rare.stages, end.shares.tolist(), strict=True))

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


def _check_period(rare: Model, period: float, origin: float) -> None:
    rates = steady.held(rare, deciding_rates(life_cycle(rare)), 0)
    program = Program(rates, steady.across_traits(rare))

    def sample(time: float) -> Floats:
        given = dict.fromkeys(program.needs, steady.PROBES) | {TIME: np.float64(time)}
        return np.hstack([np.ravel(value) for value in program(given)])

    for time in origin + period * PROBES:
        if not np.allclose(sample(time), sample(time + period), 1e-7, 1e-12, equal_nan=True):
            cause = f"the rates do not repeat after {period:g}"
            raise InputError("cycle", cause, "Give their period.")
