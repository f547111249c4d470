"""The rates that cohorts and grids need, in the rows where the compiled solver reads them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.acting import in_solver_terms
from instar.continuous.points.field_plan import FieldPlan, for_each_trait
from instar.errors import InputError
from instar.evaluation.calling import inlined
from instar.evaluation.evaluate import Known
from instar.expressions.trees import ZERO, Expr, add_up, call, find, fold, leaf, substitute
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle import flows
from instar.lifecycle.actions import effects_of
from instar.lifecycle.durations import oldest_age
from instar.lifecycle.fates import Life, LifeCycle, Route, Trait, Trigger
from instar.lifecycle.validity import immigration_limits, least_margin, limits_of
from instar.limits import MESH_TRAITS
from instar.model.model import Model
from instar.model.scope import interpolation

_RATES_PER_TRAIT = 2
_MOST_AGES = 1e6
"""In a table of the rate at which a drawn duration ends."""


class Rate(IntEnum):
    """The rows of a stage's rates. SPEED and EXIT are those of the first trait, and each further
    trait has the next two."""

    LOSS = 0
    MARGIN = 1
    """Negative, or not a number, where a rate is impossible."""
    SPEED = 2
    EXIT = 3
    """The speed at the end of the range that lies ahead."""
    SPREAD = SPEED + _RATES_PER_TRAIT * MESH_TRAITS
    """Diffusion, by trait. Only a grid has these rows and those after them."""
    ROUTES = SPREAD + MESH_TRAITS


@inlined
def speed_row(trait: int) -> int:
    return Rate.SPEED + _RATES_PER_TRAIT * trait


@inlined
def exit_row(trait: int) -> int:
    return Rate.EXIT + _RATES_PER_TRAIT * trait


class _Response(IntEnum):
    """How a rate depends on a flow."""

    NONE = 0
    LINEAR = 1
    OTHER = 2


class WholeRows(NamedTuple):
    """Where each part of the whole population's rates begins. The series come first."""

    changes: int
    """Of the variables."""
    inflows: int
    """Through each gate, or on a grid along each route."""
    margin: int
    lags: int
    """The present value of what each lag follows."""
    switches: int


Drawn = tuple[int, Expr] | None


class Gate(NamedTuple):
    """A state in which individuals enter a stage, and their flow."""

    stage: int
    inflow: Expr
    state: tuple[Expr, ...]
    drawn: Drawn
    """The position of a trait that is drawn, and so is 0 in `state`, and its distribution."""

    @property
    def is_carried(self) -> bool:
        """Whether the state is the mean of those who arrive, and so unknown while nobody does."""
        return bool(find(self.state, "ending"))


class TransportPlan(FieldPlan):
    """For cohorts, arrivals are pooled into `gates`. On a grid each route is followed by itself."""

    def __init__(self, model: Model, cycle: LifeCycle, on_grid: bool) -> None:
        lives = {name: _with_endings(life) for name, life in cycle.lives.items()}
        most_traits = max(len(life.traits) for life in lives.values())
        traits = MESH_TRAITS if on_grid else max(most_traits, 1)
        super().__init__(model, cycle._replace(lives=lives), traits)
        self.inflow_rows = 1 + traits
        """Among the whole population's rates, a way in has its flow and then its state."""
        self.gates = [] if on_grid else [gate for life in self.lives for gate in self._gates(life)]
        by_set = [self.flat(_rates_within(life, traits, on_grid)) for life in self.lives]
        for life in self.lives:
            onward = [route.rate for route in life.routes if route.at_end]
            by_set.append(self.flat(onward) if on_grid else [])

        series = self.series_values()
        changes = list(cycle.variables.values())
        inflows = self._route_rows() if on_grid else self._gate_rows()
        limits = [limit for life in self.lives for limit in immigration_limits(life)]
        state = series[: len(lives) + len(changes)]
        watched = [*state, *(limit.value for limit in limits)]
        margin = least_margin(limits) * _is_number(watched)
        whole = self.flat([*series, *changes, *inflows, margin])
        self.effects = in_solver_terms(model, effects_of(model, cycle.actions), self.flat)
        first_lag = len(whole)
        for lag in self.lags:  # the list grows as nested lags are met
            whole += self.flat([lag.args[0]])
        self.rows = WholeRows(
            changes=len(series),
            inflows=len(series) + len(changes),
            margin=first_lag - 1,
            lags=first_lag,
            switches=len(whole),
        )
        self.compile(by_set, whole)
        self.uses_density = bool(find(self.roots, "density"))
        self._driven = [*changes, *(gate.inflow for gate in self.gates)]

    def read_along(self, stage: int) -> list[Expr]:
        """The rates that read a stage's traits, and the shares that actions remove from it."""
        name = self.lives[stage].name
        shares = [effect.value for effect in self.effects if name in effect.stages]
        return [*self.by_stage[stage], *shares]

    @cached_property
    def takes_pulses(self) -> list[bool]:
        """By stage: whether cohorts can follow those who finish it all at once. Their flow is then
        infinite, so it may enter only inflows and the variables' changes, and only linearly."""
        driven = self.flat(self._driven)
        losses = [life.loss for life in self.lives]
        own = self.flat([*losses, *(trait.growth for life in self.lives for trait in life.traits)])
        return [
            self._response(own, leavers) is _Response.NONE
            and self._response(driven, leavers) is not _Response.OTHER
            for leavers in map(self.leavers_of, range(len(self.lives)))
        ]

    @cached_property
    def adds_leavers_up(self) -> bool:
        """Whether inflows and variables are linear in every flow of leavers. A correction to a flow
        is sent as a pulse, so otherwise there is none, and the method is only of first order."""
        driven = self.flat(self._driven)
        sets = map(self.leavers_of, range(len(self.lives)))
        return all(
            self._response(driven, leavers, lags=False) is not _Response.OTHER for leavers in sets
        )

    @cached_property
    def sums_between_steps(self) -> bool:
        """Whether finding jumps, following gates or passing on leavers reads any sum."""
        states = self.flat([value for gate in self.gates for value in gate.state])
        return self.uses_endings or bool(find([*self.guards, *states], "sum", "pair", "density"))

    @cached_property
    def needs_spread(self) -> bool:
        """Whether anything reads a density, or a flow of leavers other than by adding it up.
        Neither has a finite value if cohorts are points. Nor would an action catch the right
        part of a point, and its error could be the same at several resolutions."""
        if self.effects:
            return True
        reported = self.flat(self.series_values())
        sets = map(self.leavers_of, range(len(self.lives)))
        is_reported = any(self._response(reported, leavers) for leavers in sets)
        return self.uses_density or is_reported or not all(self.takes_pulses)

    def _response(self, roots: Sequence[Expr], leavers: int, lags: bool = True) -> _Response:
        """The strongest among flat rates, to the flow of a set of leavers."""

        def visit(node: Expr, args: list[_Response]) -> _Response:
            if node.op in ("sum", "pair"):
                points, weight = node.value
                inner = self._response([weight], leavers, lags)
                if points != leavers:
                    return inner
                return _Response.OTHER if inner else _Response.LINEAR
            if node.op == "lagged" and lags:  # a pulse is not kept in a lag's past
                sources = self.flat([lag.args[0] for lag in self.lags])
                reads = self._response([sources[node.value]], leavers, lags=False)
                nested = find([sources[node.value]], "lagged")
                is_read = reads or (nested and self._response(sources, leavers, lags=False))
                return _Response.OTHER if is_read else _Response.NONE
            return _response_of(node.op, args)

        found = fold(roots, visit)
        return max((found[root] for root in roots), default=_Response.NONE)

    def _gates(self, target: Life) -> list[Gate]:
        # A stage without traits keeps all its members at its one gate, even if nobody enters.
        inflows: dict[tuple[Expr, ...], Expr] = {} if target.traits else {(): ZERO}
        for route in target.immigration:
            inflows[route.arrival] = inflows.get(route.arrival, ZERO) + route.rate
        for life in self.lives:
            for route in life.routes:
                if route.target == target.name:
                    state = _mean_arrival(life, route, target)
                    flow = flows.summed(life.name, route.rate, route.at_end)
                    inflows[state] = inflows.get(state, ZERO) + flow
        gates = []
        for state, inflow in inflows.items():
            drawn = next((pair for pair in enumerate(state) if pair[1].op == "draw"), None)
            certain = tuple(ZERO if value.op == "draw" else value for value in state)
            gates.append(Gate(self.index[target.name], inflow, certain, drawn))
        return gates

    def _gate_rows(self) -> list[Expr]:
        return [
            row
            for gate in self.gates
            for row in (gate.inflow, *for_each_trait(gate.state, self.traits))
        ]

    def _route_rows(self) -> list[Expr]:
        """For each route, its flow if it is immigration, and its state if that changes."""
        rows = []
        for life in self.lives:
            for route in life.routes:
                rows += [ZERO, *_changing_arrival(route)]
            for route in life.immigration:
                rows += [route.rate, *_changing_arrival(route)]
        return rows


def _response_of(operation: str, operands: list[_Response]) -> _Response:
    strongest = max(operands, default=_Response.NONE)
    match operation:
        case "add" | "sub" | "neg":
            keeps = True
        case "mul" | "times":
            keeps = not all(operands)
        case "div":
            keeps = not operands[1]
        case "if":
            keeps = not operands[0]
        case _:
            keeps = not strongest
    return strongest if keeps else _Response.OTHER


def _rates_within(life: Life, traits: int, on_grid: bool) -> list[Expr]:
    """In the order of `Rate`."""
    speeds = for_each_trait([trait.growth for trait in life.traits], traits)
    exits = for_each_trait([_exit_speed(trait) for trait in life.traits], traits)
    spreads = for_each_trait([trait.diffusion for trait in life.traits], traits)
    routes = [route.rate for route in life.routes if not route.at_end]
    margin = least_margin(limits_of(life)) * _is_number([life.loss, *speeds, *spreads, *routes])
    rows = [life.loss, margin, *(row for pair in zip(speeds, exits, strict=True) for row in pair)]
    return [*rows, *spreads, *routes] if on_grid else rows


def _is_number(values: Sequence[Expr]) -> Expr:
    """1, unless one of the values is not a number; then neither is this."""
    total = add_up(values)
    return call("eq", total, total)


def _exit_speed(trait: Trait) -> Expr:
    """At the end of the range that lies ahead; 0 if growth stalls or turns back before it. Unlike
    min(), "least" is not a condition that the solver must stop at."""
    at_low = substitute(trait.growth, {trait.leaf: trait.low})
    at_high = substitute(trait.growth, {trait.leaf: trait.high})
    is_growing = call("least", -trait.growth, 0)
    return call("if", is_growing, -call("least", -at_high, 0), call("least", at_low, 0))


def _mean_arrival(origin: Life, route: Route, target: Life) -> tuple[Expr, ...]:
    """A state that depends on the individual is averaged over the flow."""
    flow = flows.summed(origin.name, route.rate, route.at_end)
    state = []
    for value, trait in zip(route.arrival, target.traits, strict=True):
        if find([value], "trait"):
            carried = flows.summed(origin.name, route.rate * value, route.at_end)
            state.append(call("if", flow, carried / flow, trait.low))
        else:
            state.append(value)
    return tuple(state)


def _changing_arrival(route: Route) -> list[Expr]:
    if not find(route.arrival, *CHANGING):
        return for_each_trait([], MESH_TRAITS)
    if find(route.arrival, "draw", "trait"):
        cause = "on a grid, an arrival that changes during a run must be one value for all"
        remedy = "Let it depend on the parent or on the environment, not both."
        raise InputError(route.place, cause, remedy)
    return for_each_trait(route.arrival, MESH_TRAITS)


def _table_leaves(life: Life) -> tuple[Expr, Expr]:
    return leaf("array", (life.name, "ages")), leaf("array", (life.name, "endings"))


def _with_endings(life: Life) -> Life:
    """A drawn duration as one more way out, at the rate that `ending_tables` gives."""
    if life.drawn_duration is None:
        return life
    age = life.traits[0].leaf
    ages, rates = _table_leaves(life)
    is_old_enough = call("ge", age, call("index", ages, 0))
    ending = call("if", is_old_enough, interpolation(age, ages, rates), 0)
    (at_end,) = life.triggered_by(Trigger.ENDING)
    return replace(life, fates=(*life.fates, at_end._replace(trigger=Trigger.RATE, rate=ending)))


def ending_tables(life: Life, known: Known, interval: float) -> dict[Expr, Floats]:
    """The hazard of a drawn duration, averaged over a step and capped at what a step can follow.
    Whoever the cap holds back leaves at the end of the range."""
    law = meshes.duration_law(life, known)
    first = max(law.support()[0], 0)
    last = oldest_age(life, known, meshes.DURATION_TAIL)
    edges = np.linspace(first, last, int(min((last - first) / interval, _MOST_AGES)) + 3)
    hazards = np.minimum(meshes.ending_rates(life, edges, known), 1 / interval)
    ages, rates = _table_leaves(life)
    return {ages: np.append(first, meshes.centres(edges)), rates: np.append(hazards[0], hazards)}
