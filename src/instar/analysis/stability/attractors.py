"""Where a run ends up when no equilibrium is stable, found within a budget of work.

At each value of the parameter a short run is made at finer and finer resolutions, until two agree
on the range of every series. The same is then done for a run of full length, which is the one that
is published. If the work runs out first the value is left out: a short run may show only a
transient, and a coarse one can have a cycle that the model does not.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from instar import backends
from instar.errors import InstarError, Notice
from instar.lifecycle.interpret import life_cycle
from instar.model.model import Model
from instar.numerics.budget import Budget, OutOfWork
from instar.numerics.continuation.lyapunov import MOST_CHANGES_PER_STEP, lyapunov
from instar.numerics.continuation.steady_state import SteadyState
from instar.numerics.cycles.description import describe, find_cycle
from instar.numerics.tolerances import TINY
from instar.numerics.trajectory import SecondHalf
from instar.progress import progress
from instar.records import Record

USUAL_WORK = 8e8
"""For all the values together: about four seconds' worth."""
_WORK_PER_CENSUS = 6_000
_WORK_PER_ENTRY = 1
"""Of a matrix or a kernel, at each census."""

# The length of a run: in periods of the equilibrium's leading root, and in censuses.
_SHORT_PERIODS = 12
_LEAST_PERIODS = 40
_MOST_PERIODS = 300
_SHORT_STEPS = 100
_LEAST_STEPS = 1000
_E_FOLDINGS = 20
"""A full run is long enough for a disturbance to grow by e this many times."""

_CHAOTIC = 0.01
"""A larger Lyapunov exponent per step is more than the error of a run."""
_AGREEMENT = 0.03
"""Two resolutions agree if they differ by under this share of each range, or of a period."""
_NEGLIGIBLE_RANGE = 1e-2
"""A series's range counts as at least this share of the largest value that it ever has."""
_FINEST_SEEN = 1e-5
"""A series that varies by under this share of itself is steady, where runs are not exact."""
_FIRST_MIDPOINTS = {1: 50, 2: 16}
"""For a kernel, by its number of traits."""
_MOST_LEVELS = 8
_MOST_FAILURES = 3
"""A coarse run may fail where the model does not."""
_WORK_GROWTH = 3
"""A level is expected to take this many times the work of the last."""


class Attractor:
    """The runs at one `value` of the parameter, where `state` is an unstable equilibrium.

    `record` is None until they are done. `failure` says why they cannot be, whatever the budget.
    """

    def __init__(self, value: float, model: Model, state: SteadyState, mesh: Any) -> None:
        self.value = value
        self.record: Record | None = None
        self.failure = ""
        self._model = model
        self._state = state
        self._mesh = mesh
        self._step = backends.census_step(model)
        self._is_exact = bool(self._step) and (mesh is not None or not backends.has_mesh(model))
        rate = state.system.frequency(state.inner_roots[0]) or state.inner_growth
        self._period = 2 * math.pi / float(rate)
        self._change_work = _census_work(len(state.state) ** 2)
        self._lengths = self._short_and_full()
        self._level = 0
        self._failures = 0
        self._coarser: SecondHalf | None = None
        self._expected_work = 0.0

    def _short_and_full(self) -> list[float]:
        short = _SHORT_PERIODS * self._period
        full = max(_LEAST_PERIODS * self._period, _E_FOLDINGS / self._state.inner_growth)
        full = min(full, _MOST_PERIODS * self._period)
        if step := self._step:
            short = max(math.ceil(short / step), _SHORT_STEPS) * step
            full = max(math.ceil(full / step), _LEAST_STEPS) * step
        return [full] if self._is_exact else [short, full]

    def improve(self, budget: Budget) -> None:
        """Make runs for as long as they are wanted, and the next is expected to be affordable."""
        while self._lengths and not self.failure:
            if budget.left <= self._expected_work:
                return
            try:
                self._next_run(budget)
            except OutOfWork as stop:
                self._expected_work = stop.needed
                return
            except InstarError as error:
                self._coarser = None
                self._level += 1
                self._failures += 1
                if self._is_exact or self._failures == _MOST_FAILURES:
                    self.failure = str(error)
            if self._lengths and self._level >= _MOST_LEVELS:
                self.failure = self.failure or "runs at different resolutions do not agree."

    def _next_run(self, budget: Budget) -> None:
        until = self._lengths[0]
        before = budget.left
        run = self._run(until, budget)
        work = before - budget.left
        coarser = run if self._is_exact else self._coarser
        if coarser is None or _difference(run, coarser) > _AGREEMENT:
            self._coarser = run
            self._level += 1
            self._expected_work = _WORK_GROWTH * work
            return
        self._lengths.pop(0)
        if self._lengths:
            # The full run starts with the two resolutions that have agreed.
            self._coarser = None
            self._level = max(self._level - 1, 0)
            self._expected_work = work / _WORK_GROWTH * self._lengths[0] / until
            return
        self.record = self._described(run, coarser, until)
        if self._step:
            exponent = lyapunov(self._state.system, self._state.state, round(until / self._step))
            budget.spend(exponent.changes * self._change_work)
            self.record["lyapunov"] = exponent.value
            if (exponent.value or 0) * self._step > _CHAOTIC:
                self.record["settled"] = dict.fromkeys(self.record["settled"], False)

    def _run(self, until: float, budget: Budget) -> SecondHalf:
        if not self._step:
            from instar.continuous.rough_runs import rough_run

            return rough_run(self._model, until, self._period, self._level, budget)
        mesh, entries = self._kernel_mesh()
        work = until / self._step * _census_work(entries)
        budget.require(work + until / self._step * MOST_CHANGES_PER_STEP * self._change_work)
        budget.spend(work)
        return backends.run(self._model, until, until, mesh=mesh).late()

    def _kernel_mesh(self) -> tuple[Any, int]:
        """The midpoints at this level, if there is a choice, and about how many entries the
        matrix then has."""
        if self._is_exact:
            return self._mesh, len(self._state.state) ** 2
        traits = max(len(life.state) for life in life_cycle(self._model).lives.values())
        midpoints = round(_FIRST_MIDPOINTS[traits] * 2 ** (self._level / traits))
        return midpoints, len(self._model.stages) * midpoints ** (traits + 1)

    def _described(self, run: SecondHalf, coarser: SecondHalf, until: float) -> Record:
        found = Record(value=self.value, min={}, max={}, period={}, settled={})
        error = _difference(run, coarser)
        if not self._is_exact:
            run = run._replace(rtol=_FINEST_SEEN, again=lambda: coarser)
        for name in _finite(run):
            cycle = describe(run, name, find_cycle(run, name))
            for key in ("min", "max", "period", "settled"):
                found[key][name] = cycle[key]
            if cycle.period and not self._is_exact:
                other = find_cycle(coarser, name).period or math.inf
                shift = abs(other / cycle.period - 1)
                if shift > _AGREEMENT:
                    found.period[name] = None
                else:
                    error = max(error, shift)
        found.update(until=until, relative_error=error)
        return found


def _census_work(entries: int) -> float:
    return _WORK_PER_CENSUS + _WORK_PER_ENTRY * entries


def _finite(run: SecondHalf) -> list[str]:
    return [name for name, values in run.series.items() if np.isfinite(values).all()]


def _difference(run: SecondHalf, other: SecondHalf) -> float:
    """The largest in the least or the greatest value of a series, as a share of its range."""
    if _finite(run) != _finite(other):
        return math.inf
    largest = 0.0
    for name in _finite(run):
        ours = run.series[name]
        theirs = other.series[name]
        peak = np.nanmax(np.abs(np.append(run.earlier[name], ours)))
        scale = max(np.ptp(ours), _NEGLIGIBLE_RANGE * peak) + TINY
        shift = max(abs(ours.min() - theirs.min()), abs(ours.max() - theirs.max()))
        largest = max(largest, float(shift / scale))
    return largest


def share_out(attractors: list[Attractor], work: float) -> None:
    """First each has an equal share of half the work, so that a costly one starves no cheap one.
    Then each in turn may have all that is left."""
    left = work
    shares = (work / 2 / max(len(attractors), 1), work)
    turns = [(one, most) for most in shares for one in _spread_out(attractors)]
    with progress("Finding attractors", len(turns)) as advance:
        for done, (attractor, most) in enumerate(turns):
            allowed = min(most, left)
            budget = Budget(allowed)
            attractor.improve(budget)
            left -= allowed - budget.left
            advance(done)


def _spread_out(attractors: list[Attractor]) -> list[Attractor]:
    """In an order of which any first few cover the range: by each position's binary digits, read
    backwards."""
    order = sorted(range(len(attractors)), key=lambda k: f"{k:08b}"[::-1])
    return [attractors[k] for k in order]


def shortfalls(attractors: list[Attractor], key: str) -> Iterator[Notice]:
    """What was left out, and why."""
    for one in attractors:
        if one.failure:
            yield Notice("no_attractor", f"At {key} = {one.value:g}: {one.failure}")
    if unfinished := [one for one in attractors if not one.failure and not one.record]:
        values = ", ".join(f"{one.value:.4g}" for one in unfinished)
        yield Notice(
            "attractor_cut",
            f"The budget of work ran out, so the attractor is left out at {key} = {values}. "
            "Raise --attractors, or use simulate.",
        )
