"""Solving the delay equations of a model whose stages are uniform.

This is the Python side: it compiles the rates, lays out the records, calls the compiled loop until
that is done, and says what went wrong if it fails. If the rates push the state onto a threshold
from both sides, the run starts again with that jump made a steep ramp, along which the state slides
(a regularised form of Filippov's solution).
"""

from __future__ import annotations

from collections import deque
from functools import cached_property
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.continuous.acting import Actor, all_expressions, on_instants
from instar.continuous.delay import history, workspace
from instar.continuous.delay.balance import Balance
from instar.continuous.delay.collocation import LOOSEST_TOLERANCE
from instar.continuous.delay.compartments import Layout
from instar.continuous.delay.marching import Status, march
from instar.continuous.delay.newton import newton_arrays
from instar.continuous.delay.pulses import UniformPopulation
from instar.continuous.delay.smoothing import orders_gained
from instar.continuous.delay.workspace import TIME_ROW, Output, Run, Scratch, System, record
from instar.continuous.failures import blow_up, stuck
from instar.errors import ComputationError, InstarError, Notice
from instar.evaluation import native, switches
from instar.evaluation.calling import Rates
from instar.evaluation.derivative import magnitudes
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.thresholds import shortest_curved_spell
from instar.expressions.trees import TIME, Expr, find, leaf, walk
from instar.lifecycle.actions import instants
from instar.lifecycle.validity import least_margin
from instar.model.model import Model, scope_of
from instar.progress import announce_compiling, progress

_RAMP = 1e-7
"""The relative width of the ramp that stands for a jump, where the state slides along it."""
_RINGING_RAMP = 2
"""The same in tolerances, where it rings about the threshold. The ramp must take in the swings."""
_WIDEST_RAMP = 1e-3
_MOST_RAMPS = 20
_MOST_COHORTS = 1_250_000
"""In the history at once. With room for as many again, they take over half a gigabyte."""
_FIRST_STEP = 1e-3
"""As a share of the run."""
_FEWEST_STEPS = 10
_RUNAWAY = 1e50
"""If anything is this large, a rate that is no number is a result of blowing up, not its cause."""
_TOO_FAST = 1e9
"""A relative rate times the time."""


class Solution(NamedTuple):
    series: dict[str, Floats]
    notices: list[Notice]
    steps: int
    evaluations: int
    """Of the rates, at all the nodes of a step. It measures the work."""
    segments: int
    """The most history that was held at once."""


class Equations:
    """A balance compiled. Copies of a model with other parameter values share it."""

    def __init__(
        self, balance: Balance, ramps: frozenset[Expr] = frozenset(), width: float = _RAMP
    ) -> None:
        """`ramps` are the conditions that change gradually instead of switching."""
        self.width = width
        self._orders: dict[tuple[frozenset[int], ...], Ints] = {}
        self.balance = balance
        self.ramps = ramps
        shown = [*balance.defines.values(), *all_expressions(balance.effects)]
        self.shows_flows = bool(find(shown, "exit"))
        # The order of the inputs and outputs is that of the records in workspace.py.
        states = [leaf(op, name) for name in balance.names for op in ("count", "exit", "size")]
        self.inputs = (TIME, *states)

        rates = [*balance.inflow, *balance.loss, *balance.speed]
        rates, _ = switches.in_basic_terms(rates, self.inputs)
        self.timed = [rate for rate in rates if TIME in walk([rate])]
        self.switched = switches.switched(switches.softened(rates, ramps, width), self.inputs)

        modes = tuple(leaf("mode", k) for k in range(len(self.switched.modes)))
        self.rates = native.compiled(self._outputs(), modes, self.inputs)
        if modes:
            self.modes = native.compiled(tuple(self.switched.modes), (), self.inputs)
        else:  # there is nothing to choose, so any function will do
            self.modes = self.rates

    def _outputs(self) -> tuple[Expr, ...]:
        names = self.balance.names
        rates = self.switched.roots
        guards = self.switched.guards
        exit_sizes = {leaf("exit", name): leaf("size", name) for name in names}
        values = [*rates, *guards]
        size = dict(zip(values, magnitudes(values, exit_sizes), strict=True))

        outputs = [least_margin(self.balance.limits)]
        for unit in range(len(names)):
            inflow, loss, speed = rates[unit :: len(names)]
            outputs += [inflow, loss, speed, size[inflow], size[loss], size[speed]]
        for guard in guards:
            outputs += [guard, size[guard]]
        return tuple(outputs)

    def orders_gained(self, layout: Layout) -> Ints:
        queued = frozenset(own.unit for own in layout.delays)
        phased = frozenset(own.unit for own in layout.compartments)
        if not queued:
            return np.zeros((0, 0), dtype=np.intp)
        if (queued, phased) not in self._orders:
            found = orders_gained(self.balance.names, self.switched, queued, phased)
            self._orders[queued, phased] = found
        return self._orders[queued, phased]

    def with_ramp(self, guard: int, width: float) -> Equations | None:
        """With the condition that this guard watches made gradual, if it can be."""
        condition = self.switched.modes[self.switched.owners[guard]]
        if not switches.is_ordering(condition) or len(self.ramps) > _MOST_RAMPS:
            return None
        return Equations(self.balance, self.ramps | {condition}, max(width, self.width))


def _equations_of(model: Model) -> Equations:
    return Equations(Balance(model))


def solve_delays(
    model: Model, known: Known, times: Floats, tolerance: float, longest: float = np.inf
) -> Solution:
    """The series at these times. `tolerance` is the relative error allowed in each step, and
    `longest` is a limit on their width."""
    equations = scope_of(model).remember(_equations_of, model)
    if equations.timed:  # a step must not stride over a brief spell, such as a pulse of immigrants
        longest = min(longest, shortest_curved_spell(equations.timed, float(times[-1]), known))
    notices: list[Notice] = []
    while True:
        run = _new_run(times, tolerance, longest)
        run.shows_flows = equations.shows_flows
        solver = _Solver(model, equations, known, times, run)
        status = solver.solve()
        if status == Status.DONE:
            return Solution(
                solver.series(), notices, int(run.steps), int(run.evaluations), solver.most_segments
            )
        widths = {
            Status.CHATTER: _RAMP,
            Status.RINGING: _RINGING_RAMP * min(tolerance, _WIDEST_RAMP),
        }
        gentler = (
            equations.with_ramp(run.guard_at_fault, widths[status]) if status in widths else None
        )
        if gentler is None:
            raise solver.failure(status)
        equations = gentler
        message = (
            f"From t = {run.time:.6g} the rates push the state onto a threshold from both sides. "
            f"It slides along it, with the jump made a ramp of relative width {equations.width:g}."
        )
        notices.append(Notice("sliding", message))


def _new_run(times: Floats, tolerance: float, longest: float) -> Run:
    until = float(times[-1]) or 1.0  # a run of no length still takes a step, to report its start
    return record(
        Run,
        until=until,
        tolerance=tolerance,
        longest=min(longest, until / _FEWEST_STEPS),
        next_width=longest if longest < np.inf else _FIRST_STEP * until,
    )


def _new_system(equations: Equations, layout: Layout, known: Known) -> System:
    balance = equations.balance
    units = len(balance.names)
    rates = Rates(equations.rates.address, equations.rates.constants(known))
    modes = rates
    if equations.switched.modes:
        modes = Rates(equations.modes.address, equations.modes.constants(known))
    return System(
        compiled_rates=rates,
        compiled_modes=modes,
        modes=np.zeros(len(equations.switched.modes)),
        **workspace.rate_arrays(units, len(equations.switched.guards)),
        is_signed=np.arange(units) >= len(balance.lives),
        compartments=workspace.compartment_table(layout),
        queues=workspace.queue_table(layout, balance.is_counted),
        unknowns=workspace.unknown_table(layout),
        orders_gained=equations.orders_gained(layout),
        scratch=record(Scratch),
    )


class _Solver:
    """One run from t = 0."""

    def __init__(
        self, model: Model, equations: Equations, known: Known, times: Floats, run: Run
    ) -> None:
        self.model = model
        self.equations = equations
        self.known = known
        self.run = run
        layout = Layout(model, equations.balance, known, min(run.tolerance, LOOSEST_TOLERANCE))
        self.system = _new_system(equations, layout, known)
        self.newton = newton_arrays(self.system)
        self.past = history.first_history(self.system.queues, layout.founders)
        shape = (len(equations.balance.names), len(times))
        exits = np.zeros(shape if equations.balance.defines else (0, len(times)))
        due = instants(model, float(times[-1])) if equations.balance.effects else []
        self.output = Output(on_instants(times, due), np.zeros(shape), exits)
        self.most_segments = 0
        self._due = deque(due)
        self._actor = Actor(equations.balance.effects, known)

    def solve(self) -> Status:
        announce_compiling(march, "the solver for delay equations")
        with progress("Simulating", float(self.run.until)) as advance:
            while True:
                self.run.next_action = self._due[0].time if self._due else np.inf
                status = march(self.system, self.past, self.newton, self.run, self.output)
                self.equations.rates.raise_failure()
                self.equations.modes.raise_failure()
                if status == Status.HISTORY_FULL:
                    self._make_room()
                elif status == Status.AT_ACTION:
                    self._act()
                elif status != Status.PAUSED:
                    return status
                advance(self.run.time)

    @cached_property
    def _population(self) -> UniformPopulation:
        return UniformPopulation(self.equations.balance.names, self.system, lambda: self.past)

    def _act(self) -> None:
        state = dict(zip(self.equations.inputs, self.system.inputs[:, 0], strict=True))
        self._population.renew_floors()
        self.run.has_acted = self._actor.act(self._due.popleft(), state, self._population)

    def _make_room(self) -> None:
        """Forget the segments that everyone has left, and grow if that is not enough."""
        queues = self.system.queues
        kept = history.segments_in_use(self.past, queues)
        if kept * len(queues) > _MOST_COHORTS:
            cause = f"a delay spans over {kept:,} steps"
            raise ComputationError(f"t = {self.run.time:.6g}", cause, "Use a larger rtol.")
        self.most_segments = max(self.most_segments, kept)
        self.past = history.with_room(self.past, queues, kept)

    def series(self) -> dict[str, Floats]:
        balance = self.equations.balance
        times, counts, exits = self.output
        stages = counts[: len(balance.lives)]
        np.maximum(stages, 0, out=stages)
        shown = [*self.model.stages, *self.model.variables]
        series = dict(zip(shown, counts[: len(shown)], strict=True))
        if balance.defines:
            given = {TIME: times}
            for unit, name in enumerate(balance.names):
                given[leaf("count", name)] = counts[unit]
                given[leaf("exit", name)] = exits[unit]
            values = Program(balance.defines.values(), self.known)(given)
            for name, value in zip(balance.defines, values, strict=True):
                series[name] = value + np.zeros(len(times))  # a constant comes as one number
        return series

    def failure(self, status: Status) -> InstarError:
        """Blame a rate if one is out of range, or else the unit that could not be followed."""
        balance = self.equations.balance
        name = balance.names[self.run.unit_at_fault]
        if status == Status.BAD_PULSE:
            return _pulse_refusal(self.model, name, self.run.time)
        inputs = self.system.inputs[:, self.run.node_at_fault]
        given = dict(zip(self.equations.inputs, inputs, strict=True))
        rates = Program([limit.value for limit in balance.limits], self.known)(given)
        is_calm = np.abs(inputs).max() < _RUNAWAY
        for limit, rate in zip(balance.limits, rates, strict=True):
            is_out_of_range = np.isfinite(rate) and not limit.holds(rate)
            if (status == Status.BAD_RATE and is_out_of_range) or (is_calm and np.isnan(rate)):
                return limit.refusal(float(rate), f" at t = {inputs[TIME_ROW]:.6g}")
        if status in (Status.CHATTER, Status.RINGING):
            cause = "a rounded quantity keeps jumping back and forth"
            return ComputationError(f"t = {self.run.time:.6g}", cause, "Smooth the rate.")
        if self._has_run_away():
            return blow_up(self.model, name, self.run.time)
        return stuck(self.model, name, self.run.time)

    def _has_run_away(self) -> bool:
        """Whether a number is huge, or changes too fast for any step, or is no number."""
        rates = np.asarray(self.system.rates)
        counts = np.abs(np.asarray(self.system.states)["count"])
        with np.errstate(all="ignore"):
            speeds = np.abs([rates["inflow"] / (counts + 1), rates["loss"], rates["speed"]])
            return not (counts.max() < _RUNAWAY and speeds.max() * self.run.time < _TOO_FAST)


def _pulse_refusal(model: Model, name: str, time: float) -> ComputationError:
    place = "lag()"
    if name in model.stages:
        place = f"stages.{name}"
    elif name in model.variables:
        place = f"variables.{name}"
    cause = (
        "individuals finish a stage all at once, so a rate that reads entries() or deaths() is "
        "infinite"
    )
    remedy = "Cap the rate with min(), or spread them out, as a gamma duration does."
    return ComputationError(f"{place} at t = {time:.6g}", cause, remedy)
