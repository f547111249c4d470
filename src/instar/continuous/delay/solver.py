"""Solving the delay equations of a model whose stages are uniform."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous.delay import history as h
from instar.continuous.delay import marching
from instar.continuous.delay.balance import Balance, blow_up
from instar.continuous.delay.collocation import System, Work
from instar.continuous.delay.compartments import LAG, Plumbing
from instar.continuous.delay.history import History
from instar.continuous.delay.marching import Run, march
from instar.continuous.delay.newton import newton_arrays
from instar.continuous.delay.polynomials import NODES
from instar.errors import ComputationError, InstarError, Notice
from instar.evaluation import native, switches
from instar.evaluation.calling import Rates
from instar.evaluation.derivative import magnitudes
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.thresholds import shortest_spell
from instar.expressions.trees import ONE, TIME, Expr, leaf, walk
from instar.lifecycle.validity import least_margin
from instar.model.model import Model, scope_of
from instar.progress import announce_compiling, progress

_RAMP = 1e-7
_MOST_SEGMENTS = 5_000_000


class Solution(NamedTuple):
    series: dict[str, Floats]
    notices: list[Notice]
    steps: int = 0
    segments: int = 0
    """The most history that was held at once."""


class Equations:
    """A balance compiled. Copies of a model with other parameter values share it."""

    def __init__(self, balance: Balance, soft: frozenset[Expr] = frozenset()) -> None:
        self.balance, self.soft = balance, soft
        counts, exits, sizes = (
            [leaf(op, n) for n in balance.names] for op in ("count", "exit", "size")
        )
        self.inputs = (TIME, *counts, *exits, *sizes)
        roots, _ = switches.in_basic_terms(
            [*balance.inflow, *balance.loss, *balance.speed], self.inputs
        )
        held = switches.switched(switches.softened(roots, soft, _RAMP), self.inputs)
        least = least_margin(balance.limits)
        rows = [*held.roots, least, *held.guards]
        rows += magnitudes(rows, dict(zip(exits, sizes, strict=True)) | {least: ONE})
        modes = tuple(leaf("mode", k) for k in range(len(held.modes)))
        self.rates = native.compiled(tuple(rows), modes, self.inputs)
        self.choose_modes = (
            native.compiled(tuple(held.modes), (), self.inputs) if modes else self.rates
        )
        self.held, self.rows = held, len(rows)
        self.timed = [root for root in roots if TIME in walk([root])]


def _compiled(model: Model) -> Equations:
    return Equations(Balance(model))


def solve_delays(
    model: Model, known: Known, times: Floats, tolerance: float, longest: float = np.inf
) -> Solution:
    """The series at these times. `tolerance` is the relative error allowed in each step."""
    equations, notices = scope_of(model).remember(_compiled, model), list[Notice]()
    if equations.timed:
        longest = min(longest, shortest_spell(equations.timed, float(times[-1]), known))
    while True:
        solver = _Solver(model, equations, known, times, tolerance, longest)
        if (status := solver.run()) == marching.DONE:
            return Solution(
                solver.series(), notices, int(solver.state[marching.STEPS]), solver.most_held
            )
        held = equations.held
        condition = (
            held.modes[held.owners[int(solver.state[marching.CULPRIT])]]
            if status == marching.CHATTER
            else None
        )
        if condition is None or not switches.is_ordering(condition) or len(equations.soft) > 20:
            raise solver.failure(status)
        message = (
            f"From t = {solver.state[marching.TIME]:.6g} the rates push the state onto a "
            "threshold from "
            "both sides. It slides along it, with the jump made a ramp of relative width "
            f"{_RAMP:g}."
        )
        notices.append(Notice("sliding", message))
        equations = Equations(equations.balance, equations.soft | {condition})


class _Solver:
    def __init__(self, model: Model, equations: Equations, known: Known, times: Floats,
                 tolerance: float, longest: float) -> None:  # fmt: skip
        self.model, self.equations, self.known = model, equations, known
        balance = equations.balance
        plumbing = Plumbing(model, balance, known, min(tolerance, 1e-3))
        units, pools, queues = len(balance.names), len(plumbing.start), len(plumbing.queues.unit)
        rates = Rates(equations.rates.address, equations.rates.constants(known))
        modes = (
            Rates(equations.choose_modes.address, equations.choose_modes.constants(known))
            if equations.held.modes
            else rates
        )
        signed = np.arange(units) >= len(model.stages)
        self.system = System(
            rates,
            modes,
            np.zeros(len(equations.held.modes)),
            plumbing.pools,
            plumbing.queues,
            signed,
        )
        sizes = (
            pools + 3 * queues,
            pools + 2 * queues,
            len(equations.inputs),
            equations.rows,
            queues,
        )
        values, slopes, inputs, outputs, exits = (np.zeros((rows, NODES)) for rows in sizes)
        values[:pools, 0] = plumbing.start
        scale = max([*map(abs, plumbing.start), *(n for _, _, n in plumbing.founders), 0]) or 1.0
        floors = np.where(values[:, 0] == 0, 1e-24 * min(scale, 1.0), 0.0)
        self.work = Work(values, slopes, inputs, outputs, exits, floors, np.zeros((NODES, NODES)))
        self.newton = newton_arrays(pools, len(inputs))
        self.past, self.most_held = _first_history(plumbing), 0
        self.state, until = np.zeros(9), float(times[-1]) or 1.0
        self.state[marching.WIDTH] = longest if longest < np.inf else 1e-3 * until
        self.task = Run(
            self.state,
            times,
            np.zeros((2 * units, len(times))),
            until,
            float(tolerance),
            float(min(longest, until / 10)),
        )

    def run(self) -> int:
        announce_compiling(march, "the solver for delay equations")
        with progress("Simulating", self.task.until) as advance:
            while True:
                status = march(self.system, self.past, self.work, self.newton, self.task)
                self.equations.rates.raise_failure()
                self.equations.choose_modes.raise_failure()
                if status == marching.FULL:
                    self._make_room()
                elif status != marching.PAUSED:
                    return int(status)
                advance(self.state[marching.TIME])

    def _make_room(self) -> None:
        """Forget the segments that everyone has left, and grow if that is not enough."""
        past, now = self.past, int(self.past.present[0])
        gone = max(int(past.places[:, h.AT].min(initial=now)) - 1, 0)
        self.most_held = max(self.most_held, kept := now + 1 - gone)
        if kept * max(len(past.places), 1) > _MOST_SEGMENTS / 4:
            cause = f"a delay spans over {kept:,} steps"
            raise ComputationError(
                f"t = {self.state[marching.TIME]:.6g}", cause, "Use a larger rtol."
            )
        fresh = _empty_history(max(len(past.segments), 2 * kept), len(past.places))
        for old, new in zip(past[:3], fresh[:3], strict=True):
            new[:kept] = old[gone : now + 1]
        fresh.places[:], fresh.amounts[:] = past.places - gone, past.amounts
        fresh.places[:, h.PIVOT], fresh.present[0] = -1, now - gone
        self.past = fresh

    def _given(self, columns: Floats) -> dict[Expr, Floats]:
        return dict(zip(self.equations.inputs, columns, strict=False))

    def series(self) -> dict[str, Floats]:
        balance, results = self.equations.balance, self.task.results
        stages = len(self.model.stages)
        np.maximum(results[:stages], 0, out=results[:stages])
        series = dict(zip([*self.model.stages, *self.model.variables], results, strict=False))
        if balance.defines:
            given = {
                TIME: self.task.times,
                **dict(zip(self.equations.inputs[1:], results, strict=False)),
            }
            values = Program(balance.defines.values(), self.known)(given)
            series |= {
                name: v + np.zeros(len(self.task.times))
                for name, v in zip(balance.defines, values, strict=True)
            }
        return series

    def failure(self, status: int) -> InstarError:
        balance, time = self.equations.balance, self.state[marching.TIME]
        column = self.work.inputs[:, 0]
        found = Program([limit.value for limit in balance.limits], self.known)(self._given(column))
        calm = np.abs(column).max() < 1e50
        for limit, rate in zip(balance.limits, found, strict=True):
            out_of_range = (
                status == marching.BAD_RATE and np.isfinite(rate) and not limit.holds(rate)
            )
            if out_of_range or (calm and np.isnan(rate)):
                return limit.refusal(float(rate), f" at t = {column[0]:.6g}")
        if status == marching.CHATTER:
            return ComputationError(
                f"t = {time:.6g}",
                "a rounded quantity keeps jumping back and forth",
                "Smooth the rate.",
            )
        units = np.concatenate([self.system.pools.unit, *[self.system.queues.unit] * 3])
        unit = units[int(self.state[marching.CULPRIT])]
        return blow_up(self.model, balance.names[unit], time)


def _empty_history(capacity: int, queues: int) -> History:
    return History(
        np.empty((capacity, queues, 3, NODES)),
        np.zeros((capacity, queues, 4)),
        np.zeros((capacity, 3)),
        np.zeros((queues, 3), dtype=np.intp),
        np.zeros((queues, 2)),
        np.zeros(1, dtype=np.intp),
    )


def _first_history(plumbing: Plumbing) -> History:
    """Segment 0 is all time before the start. The founders follow, the most advanced first."""
    founders, queues = sorted(plumbing.founders, reverse=True), plumbing.queues
    now = len(founders) + 1
    past = _empty_history(now + 1024, len(queues.unit))
    past.powers[: now + 1], past.present[0] = 0, now
    past.segments[:now, h.END], past.segments[0, h.WIDTH] = 1, 1
    past.places[:, h.MARK], past.places[:, h.PIVOT] = 1, -1
    for segment, (share, queue, number) in enumerate(founders, 1):
        past.totals[segment, :, h.CLOCK] = -share * queues.span * (queues.kind != LAG)
        past.totals[segment, queue, h.MASS] = number
    return past
