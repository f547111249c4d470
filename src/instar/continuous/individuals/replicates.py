"""Runs of whole individuals in continuous time: setting them up, and saying why one failed."""

from __future__ import annotations

from typing import Any, NamedTuple, NoReturn

import numpy as np

from instar.arrays import Floats
from instar.continuous.individuals import timetable
from instar.continuous.individuals.founders import Density, check_founders
from instar.continuous.individuals.kernel import records
from instar.continuous.individuals.kernel.arrivals import MOST_HELD, MOST_MEMBERS
from instar.continuous.individuals.kernel.loop import LEAST_STEP, simulate_run
from instar.continuous.individuals.kernel.records import Holding, Plan, Population, Records, Status
from instar.continuous.individuals.landmarks import time_breaks
from instar.continuous.individuals.needs import Needs
from instar.continuous.individuals.plan import DENSITY_CELLS, Tables
from instar.continuous.individuals.weather import Courses, series_count
from instar.environment import inputs
from instar.environment.weather import kernel_stream
from instar.errors import ComputationError, InputError, Notice
from instar.evaluation.evaluate import Known, Program, check_distributions, parameter_values
from instar.lifecycle.actions import check_constant_actions
from instar.lifecycle.durations import duration_law
from instar.lifecycle.validity import check_constant_rates, refuse_broken
from instar.model.model import Model
from instar.numerics.runs import Runs, Watch
from instar.numerics.spells import NO_CONDITIONS, Conditions, Watched, finished
from instar.progress import announce_compiling

_FIRST_STEP = 1e-6
"""Of the run's length. Steps double from there, so it hardly matters."""
_EARLY = 1e-3
"""Up to this share of the run, the least step is that of this time."""
_MORE_ROOM = 8
"""A run that fills a buffer is made again, with the same random numbers and this much more room."""
_STOPPED = Notice(
    "too_many_individuals",
    f"Exact events follow up to {MOST_HELD:,} individuals, and {MOST_MEMBERS:,} in a stage whose "
    "rates depend on their traits. Runs that grew past that were stopped.",
)
_PAUSES_AT_ONCE = 15
_PAUSES_BY_THE_END = 1_000
"""The kernel pauses after a fixed amount of work, about a tenth of a second's. A run for a risk may
use the first number at any time, and earns the second evenly as it goes. So one that would take
hours is stopped within seconds."""
_TOO_SLOW = Notice(
    "too_much_work",
    "Runs that were on course to take minutes each, event by event, were stopped. "
    "--method exact follows them however long it takes.",
)
_FEWEST_TO_REFUSE = 3
"""If this many of the first runs are too slow, and most of them, more are not worth making."""


class Room(NamedTuple):
    """For the individuals of a queue, for those of another stage, and for the points of a lag.
    Memory that is never written costs nothing, so they start large."""

    queues: int = 100_000
    members: int = 5_000
    past: int = 1 << 15

    def beyond(self, status: int) -> Room | None:
        """More of what was lacking, if anything was."""
        match status:
            case Status.QUEUES_FULL:
                return self._replace(queues=min(self.queues * _MORE_ROOM, MOST_HELD))
            case Status.MEMBERS_FULL:
                return self._replace(members=min(self.members * _MORE_ROOM, MOST_MEMBERS))
            case Status.PAST_FULL:
                return self._replace(past=self.past * _MORE_ROOM)
        return None


class EventReplicates:
    width = 64

    def __init__(
        self,
        model: Model,
        times: Floats,
        watch: Watch,
        seed: int,
        options: dict[str, Any],
        conditions: Conditions = NO_CONDITIONS,
    ) -> None:
        check_distributions(model)
        check_constant_rates(model)
        check_constant_actions(model)
        self._watch = watch
        self._conditions = conditions
        self._unwatched = conditions.blank(1)[0]
        self._seed = seed
        self._limits_work = not watch.series and options.get("method") is None
        self._series = series_count(model, watch)
        known = parameter_values(model) | inputs.tables(model, times[-1])
        self._needs = needs = Needs(model, known, watch.series, conditions.tests)
        self._courses = Courses(model, times[-1], seed)
        for life in needs.lives.values():
            check_founders(life, known)
            if life.drawn_duration:
                duration_law(life, known)
        self._densities = {
            name: Density(life, known) for name, life in needs.lives.items() if life.densities
        }
        self._tables = Tables(model, needs)
        self.notices = list(dict.fromkeys(needs.readings.notices))
        until = float(times[-1])
        roots = [*needs.rates, *needs.tests]
        breaks = time_breaks(model, roots, self._courses.delays, until, known)
        if needs.has_drifting_tests:
            looks, notice = timetable.looks(until)
            breaks = np.union1d(breaks, looks)
            self.notices.append(notice)
        # The total alone stops at no output but the last.
        schedule = timetable.schedule(model, until, times if watch.series else times[-1:])
        self._plan = self._tables.plan._replace(times=times, breaks=breaks, schedule=schedule)
        announce_compiling(simulate_run, "the simulation of events")

    def run(self, index: int, width: int) -> Runs:
        return self.watch(index, width).runs

    def watch(self, index: int, width: int) -> Watched:
        stream = kernel_stream(self._seed, index)
        runs = Runs.blank(len(self._plan.times), self._series, width)
        room = Room()
        population = self._population(room)
        spells = self._conditions.blank(width)
        changes = np.zeros_like(population.changes)
        plan = None
        too_slow = 0
        for replicate, weather in enumerate(self._courses.tables(index, width)):
            known = {**self._needs.readings.known, **weather}
            if weather or plan is None:
                plan = self._with_constants(known)
            start = stream.bit_generator.state
            while larger := room.beyond(self._one_run(plan, population, runs, replicate, stream)):
                room = larger
                population = self._population(room)
                stream.bit_generator.state = start
                runs.forget(replicate)
            self._check(population, known)
            spells[replicate] = population.spells
            changes += population.changes
            too_slow += population.state[0]["status"] == Status.TOO_SLOW
            if index == 0 and _is_hopeless(too_slow, replicate + 1, width):
                _refuse_as_too_slow(population)
        return finished(Watched(runs, spells, changes), self._plan.times[-1])

    def _with_constants(self, known: Known) -> Plan:
        constants = [code.constants(known) for code in self._tables.codes]
        codes = np.zeros(len(constants), records.CODE)
        codes["address"] = [code.address for code in self._tables.codes]
        codes["first_constant"] = np.cumsum([0, *map(len, constants[:-1])])
        return self._plan._replace(codes=codes, constants=np.concatenate(constants))

    def _population(self, room: Room) -> Population:
        tables = self._tables
        stages, holdings = len(tables.stages), tables.stages["holding"]
        members = room.members if Holding.MEMBERS in holdings else 1
        columns = max(len(tables.columns(name)) for name in self._needs.limits) + 1  # and DUE
        nodes = max(DENSITY_CELLS.values()) + 2
        return Population(
            state=np.zeros(1, records.STATE),
            stages=tables.stages.copy(),
            traits=tables.traits.copy(),
            variables=tables.variables.copy(),
            lags=tables.lags.copy(),
            past=np.zeros((len(tables.lags), room.past), records.POINT),
            queues=np.zeros((stages, room.queues if Holding.QUEUE in holdings else 1)),
            members=np.zeros((stages, columns, members)),
            rates=np.zeros((2, stages, tables.most_rates, members)),
            shared=np.zeros(len(tables.shared)),
            parent=np.zeros((columns, 1)),
            newcomer=np.zeros(tables.width),
            results=np.zeros((tables.most_rows, 1)),
            weights=np.zeros((1, members)),
            cells=np.zeros((nodes, nodes)),
            spells=self._unwatched.copy(),
            changes=np.zeros((len(self._plan.times), len(self._unwatched)), dtype=np.intp),
        )

    def _one_run(
        self,
        plan: Plan,
        population: Population,
        runs: Runs,
        replicate: int,
        stream: np.random.Generator,
    ) -> int:
        self._reset(population)
        placed = self._place_by_density(population, stream)
        state = population.state[0]
        pauses = 0
        while True:
            status = simulate_run(plan, population, placed, self._watch, runs, replicate, stream)
            if status != Status.RUNNING:
                return status
            for code in self._tables.codes:  # Ctrl-C may have met a user's function
                code.raise_failure()
            pauses += 1
            earned = _PAUSES_BY_THE_END * state["time"] / (plan.times[-1] or 1.0)
            if self._limits_work and pauses > _PAUSES_AT_ONCE + earned:
                runs.unknown_from[replicate] = state["time"]
                state["status"] = Status.TOO_SLOW
                return Status.TOO_SLOW

    def _reset(self, population: Population) -> None:
        tables, length = self._tables, self._plan.times[-1] or 1.0
        population.stages[:] = tables.stages
        population.traits[:] = tables.traits
        population.variables[:] = tables.variables
        population.lags[:] = tables.lags
        population.shared[:] = 0
        if len(self._unwatched):
            population.spells[:] = self._unwatched
            population.changes[:] = 0
        state = population.state
        state[:] = 0
        state["scale"] = 1
        state["step"] = state["diffusion_step"] = _FIRST_STEP * length
        state["least_step"] = LEAST_STEP * _EARLY * length

    def _place_by_density(self, population: Population, stream: np.random.Generator) -> Records:
        found = [np.zeros(0, records.FOUNDER)]
        for name, density in self._densities.items():
            stage = list(self._needs.lives).index(name)
            founders = density.draw(stage, self._needs.positions(name), stream)
            if self._needs.followed[name]:
                found.append(founders)
            else:
                population.stages["count"][stage] = len(founders)
        return np.concatenate(found) if self._densities else found[0]

    def _check(self, population: Population, known: Known) -> None:
        """Raise whatever went wrong in a run that is over."""
        for code in self._tables.codes:
            code.raise_failure()
        state = population.state[0]
        if state["status"] == Status.DONE:
            return
        when = f" at t = {state['time']:.6g}"
        match state["status"]:
            case Status.TOO_MANY if _STOPPED not in self.notices:
                self.notices.append(_STOPPED)
            case Status.TOO_SLOW if _TOO_SLOW not in self.notices:
                self.notices.append(_TOO_SLOW)
            case Status.BAD_RATE:
                self._refuse_rates(population, known, when)
            case Status.BAD_ARRIVAL:
                place = self._tables.outcome_places[state["at_fault"]]
                cause = "the state on arrival is not a number, or no distribution has its arguments"
                remedy = "Check it for every parent. Truncation must leave a chance of 1e-5."
                raise InputError(place + when, cause, remedy)
            case Status.BAD_ACTION:
                self._needs.effects[state["at_fault"]].check(state["bad_value"], state["time"])
            case Status.STALLED:
                remedy = "Look for an enormous rate, or a circle of stages that take no time."
                raise ComputationError("individuals" + when, "time has stopped moving", remedy)

    def _refuse_rates(self, population: Population, known: Known, when: str) -> NoReturn:
        index = int(population.state[0]["at_fault"])
        name = [*self._needs.lives, None][index]
        members = population.members[index, :, : population.stages["count"][index]]
        known = {
            **known,
            **dict(zip(self._tables.shared, population.shared, strict=True)),
            **dict(zip(self._tables.columns(name), members, strict=False)),
        }
        limits = self._needs.limits[name]
        refuse_broken(limits, Program([limit.value for limit in limits], known)({}), when)
        place = f"stages.{name}" if name else "individuals"
        raise InputError(place + when, "a rate is impossible", "max(0, ...) sets a floor.")


def _is_hopeless(too_slow: int, made: int, wanted: int) -> bool:
    """A job that is half done may as well be finished, and give its bounds."""
    return too_slow >= _FEWEST_TO_REFUSE and too_slow > made / 2 and made < wanted / 2


def _refuse_as_too_slow(population: Population) -> NoReturn:
    held = population.stages["count"][:-1].sum()  # the last stage is the outside
    cause = (
        "most runs would take minutes or more each, event by event: "
        f"one had {held:,} individuals at t = {population.state[0]['time']:.4g}"
    )
    remedy = "Use --method leap, --no-individuals or a shorter run; or --method exact to wait."
    raise ComputationError("individuals", cause, remedy)
