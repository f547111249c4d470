"""Choosing the method for a structured model, and the scales from which its runs start."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.points.founders import check_densities, furthest_start
from instar.continuous.transport import releases
from instar.continuous.transport.plan import TransportPlan
from instar.continuous.transport.solver import Method
from instar.environment import laws
from instar.errors import InputError
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.thresholds import between_jumps, thresholds
from instar.expressions.trees import ONE, ZERO, Expr, find
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle import choices
from instar.lifecycle.actions import Instant, instants
from instar.lifecycle.choices import stage_of
from instar.lifecycle.fates import Life, LifeCycle, Lives, Route
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.many_traits import USE_INDIVIDUALS, has_many_traits, refuse_mesh
from instar.lifecycle.validity import check_constant_rates, trait_range
from instar.model.model import Model, scope_of

_STEPS_PER_RUN = 32
_STEPS_PER_STAGE = 12
"""The coarsest run has at least these, in all and in the time that it takes to cross a stage."""
_LEAST_INTERVAL = 1e-5
"""As a share of the run, however brief a stage may be."""
_LEAST_SPAN = 0.25
"""At least this share of a range counts for that time, however early its last jump."""
_SPARE_REACH = 1.1
_LEAST_REACH = 1e-9
_MANY_PASSING = 0.01
"""If this share of arrivals pass straight through, a grid's first-order error in them outweighs its
other errors."""
_SPEED_SAMPLES = 33
_SPEED_SPAN = 1e3
"""How far along an endless trait its speed is sampled."""


class Problem(NamedTuple):
    model: Model
    plan: TransportPlan
    """Its stages are the model's, but for the branches of any choice() duration."""
    known: Known
    method: Method
    interval: float
    """The longest step, at the coarsest resolution."""
    reach: list[float]
    """By stage of the plan: how far an endless trait can get."""
    last_jumps: list[float]
    """By stage: the last fixed place along the first trait at which a rate jumps, or the stage
    is left for the next; if there is any."""
    stops: Floats
    """Times on which a step must land."""
    knows_pace: bool
    """Whether the model says how soon a stage can be crossed. If not, `interval` is a guess."""
    instants: list[Instant]
    founded: list[Life]
    """The stages of the plan, with those whom actions release among their founders."""

    @property
    def series(self) -> list[str]:
        """For each series of the plan, the series of the model that it adds to."""
        lives = self.plan.lives
        return [*map(stage_of, lives), *self.plan.series[len(lives) :]]

    @property
    def blurs_founders(self) -> bool:
        """A grid's limiter moves a spike by some part of a cell, which is an error of order 1."""
        return self.method is Method.GRID and any(map(_starts_as_spike, self.founded))

    def jumping(self, stage: int) -> list[Expr]:
        """The expressions on whose jumps a stage's cells, or its founders' cohorts, must end."""
        life = self.founded[stage]
        roots = [*self.plan.read_along(stage), *releases.at_release_points(self.plan, stage)]
        arrivals = [route.arrival for route in _routes_into(life, self.plan.lives)]
        arrivals += [founders.arrival for founders in life.founders]
        if isinstance(life, choices.Branch) and any(age.op == "draw" for age, *_ in arrivals):
            return [*roots, life.share]
        return roots


def problem_of(model: Model, known: Known, until: float, method: str | None) -> Problem:
    check_constant_rates(model)
    counts, durations = choices.listed_durations(life_cycle(model).lives, known)
    known = {**known, **durations}
    cycle = choices.split(life_cycle(model), counts)
    founded = releases.with_releases_as_founders(cycle)
    due = instants(model, until)
    flowing = releases.with_frequent_releases_as_flows(cycle, founded, due, known)
    reason = needs_grid(founded) or releases.why_actions_need_grid(model, cycle)
    chosen = _method(flowing, known, method, reason)
    lives = list(founded.values())
    if chosen is Method.GRID:
        for life in lives:
            _check_fits_grid(cycle, life, known)
    for life in lives:
        check_densities(life)
    reach = [_reach(life, known, until) for life in lives]

    plans = scope_of(model).remember(_plans, model)
    key = (chosen is Method.GRID, *counts.items())
    if key not in plans:
        plans[key] = TransportPlan(model, cycle, on_grid=chosen is Method.GRID)
    stops = between_jumps(plans[key].roots, until, known)
    plan = plans[key]
    may_change = not method and not has_many_traits(model)
    if may_change and any(gate.drawn for gate in plan.gates) and not all(plan.takes_pulses):
        return problem_of(model, known, until, "grid")  # which can pass any flow of leavers on
    last_jumps = [
        _last_jump(life, plan.read_along(stage), known, reach[stage])
        if chosen is Method.EBT
        else -math.inf
        for stage, life in enumerate(lives)
    ]
    crossing = min(map(_crossing_time, lives, last_jumps, [known] * len(lives)))
    # Each instant closes the cohorts. With a longer interval, finer runs would only repeat coarser.
    interval = min(until / max(_STEPS_PER_RUN, len(due)), crossing / _STEPS_PER_STAGE)
    interval = max(interval, until * _LEAST_INTERVAL) or 1.0
    knows_pace = math.isfinite(crossing)
    return Problem(
        model, plan, known, chosen, interval, reach, last_jumps, stops, knows_pace, due, lives
    )


def _plans(_: Model) -> dict[object, TransportPlan]:
    """Where the plans are kept that a model's copies share."""
    return {}


def _method(lives: Lives, known: Known, asked: str | None, reason: str | None) -> Method:
    """`reason` is why cohorts cannot follow the model, if they cannot."""
    name = asked or ("grid" if reason or _prefers_grid(lives, known) else "ebt")
    if reason:
        refuse_mesh(lives.values(), f"{reason}; so a run without chance", USE_INDIVIDUALS)
    if name == "grid":
        refuse_mesh(lives.values(), "the method grid", "Use ebt.")
    if not lives or (reason and name != "grid"):
        cause = f"{name} does not apply: {reason or 'there are no stages'}"
        raise InputError("method", cause, "Leave the choice to Instar.")
    for life in lives.values():
        for trait in life.traits:
            if name == "leslie" and trait.growth is not ONE:
                word = "development" if trait.is_clock else f"growth.{trait.name}"
                cause = f"leslie is for ages, and stages.{life.name}.{word} is not 1"
                raise InputError("method", cause, "Use ebt or grid.")
    return Method[name.upper()]


def _routes_into(target: Life, lives: list[Life]) -> list[Route]:
    routes = [route for life in lives for route in (*life.routes, *life.immigration)]
    return [route for route in routes if route.target == target.name]


def needs_grid(lives: Lives) -> str | None:
    """Why cohorts cannot follow this model, if they cannot."""
    for life in lives.values():
        if any(trait.diffusion is not ZERO for trait in life.traits):
            return f"{stage_of(life)} has diffusion"
        arrivals = {route.arrival for route in _routes_into(life, list(lives.values()))}
        gates = len(arrivals) + any(find(arrival, "draw") for arrival in arrivals)  # at least
        for node in find(life.rates(), "density"):
            crowded = lives[node.value[0]]
            if crowded is not life or gates > 1 or len(life.traits) > 1:
                return f"the cohorts of {stage_of(crowded)} may overlap, so they have no density"
        leave_alike = _leave_alike(life, gates)
        for route in (*life.routes, *life.immigration):
            if not _fits_gates(route, lives[route.target]):
                return f"{route.place} arrives in a distribution that varies, or is of two traits"
            if find(route.arrival, "trait") and not (route.at_end and leave_alike):
                return f"{route.place} arrives in a state that depends on the individual"
    return None


def _fits_gates(route: Route, target: Life) -> bool:
    """Whether at most one trait is drawn, from a distribution that is always the same."""
    drawn = [value for value in route.arrival if find([value], "draw")]
    if not drawn:
        return True
    if isinstance(target, choices.Branch) and drawn[0] is route.arrival[0]:
        return False  # which durations they may have depends on the age drawn
    return len(drawn) == 1 and drawn[0].op == "draw" and not find(drawn, "trait", *CHANGING)


def _prefers_grid(lives: Lives, known: Known) -> bool:
    """Arrivals in a continuous distribution need cohorts for each state and each time. Cells are
    fewer if stages have one trait, but they blur founders who all start alike, and hold up those
    who should pass straight through a stage."""
    routes = [route for life in lives.values() for route in (*life.routes, *life.immigration)]
    draws = [draw for route in routes for draw in find(route.arrival, "draw")]
    if all(draw.value[0] == "choice" for draw in draws):
        return False
    if any(len(life.traits) > 1 or _finishes_at_once(life) for life in lives.values()):
        return False
    if any(map(_starts_as_spike, lives.values())):
        return False
    drawn = [route for route in routes if find(route.arrival, "draw")]
    return all(_share_passing(own, lives[own.target], known) < _MANY_PASSING for own in drawn)


def _share_passing(route: Route, target: Life, known: Known) -> float:
    """Of those who draw a stage's only trait, the share beyond an end by which it is left."""
    law = laws.law(route.arrival[0], known)
    if isinstance(law, laws.Points):
        return 0.0
    trait = target.traits[0]
    low, high = trait_range(target, 0, known)
    growth = Program([trait.growth], {**known, trait.leaf: np.array([low, high])})
    if growth.needs:  # then a way on to another stage is the only sign
        return float(law.sf(high)) * any(own.at_end for own in target.routes)
    at_low, at_high = np.broadcast_to(growth({})[0], 2)
    return float(law.cdf(low) * (at_low < 0) + law.sf(high) * (at_high > 0))


def _finishes_at_once(life: Life) -> bool:
    is_timed = bool(life.traits) and life.traits[0].is_clock and life.drawn_duration is None
    return is_timed and any(not find(own.arrival, "draw") for own in life.founders)


def _starts_as_spike(life: Life) -> bool:
    """Whether founders have one value of a trait that grows, and that no diffusion spreads."""
    return any(
        trait.growth not in (ZERO, ONE) and trait.diffusion is ZERO and not find([start], "draw")
        for founders in life.founders
        for trait, start in zip(life.traits, founders.arrival, strict=True)
    )


def _leave_alike(life: Life, gates: int) -> bool:
    """Whether all who reach the stage's end at one time have the same state. They must if they are
    to pass it on, since they are pooled at their mean."""
    if life.drawn_duration is not None:
        return False
    if len(life.traits) < 2:
        return True
    # Founders who differ only on the clock leave at different times.
    clocks = len(life.traits) - len(life.state)
    starts = {founders.arrival[clocks:] for founders in life.founders}
    is_drawn = any(find(start, "draw") for start in starts)
    return gates < 2 and len(starts) < 2 and not is_drawn and not life.densities


def _check_fits_grid(cycle: LifeCycle, life: Life, known: Known) -> None:
    place = f"stages.{stage_of(life)}"
    for position, trait in enumerate(life.traits):
        low, high = meshes.finite_range(life, position, known, math.inf)
        if math.isinf(high) and trait.growth is not ONE:
            cause = "on a grid only an age may be endless"
            raise InputError(f"{place}.state", cause, "Give a finite range.")
        if math.isinf(high):
            releases.check_releases_fit(cycle, life, position)
        if trait.is_clock and high == low:
            cause = "a grid cannot follow a duration of 0"
            raise InputError(f"{place}.duration", cause, "Send those individuals straight on.")


def _reach(life: Life, known: Known, until: float) -> float:
    furthest = 0.0
    for position in range(len(life.traits)):
        _, high = meshes.finite_range(life, position, known, math.inf)
        if math.isinf(high):
            travel = (top_speed(life, position, known) or 1) * until
            furthest = max(furthest, furthest_start(life, position, known) + travel)
    return furthest * _SPARE_REACH + _LEAST_REACH


def _last_jump(life: Life, roots: list[Expr], known: Known, reach: float) -> float:
    if not life.traits:
        return -math.inf
    low, high = meshes.finite_range(life, 0, known, reach)
    leads_on = life.traits[0].is_clock or any(route.at_end for route in life.routes)
    if leads_on and life.drawn_duration is None:  # then most members reach the end
        return high
    return max(thresholds(roots, life.traits[0].leaf, low, high, known), default=-math.inf)


def _crossing_time(life: Life, last_jump: float, known: Known) -> float:
    """The least time in which the range of one of the stage's traits could be crossed. Cohorts must
    be narrowest up to the last jump, so the range is taken to end there."""
    least = math.inf
    for position in range(len(life.traits)):
        low, high = meshes.finite_range(life, position, known, math.inf)
        span = high - low
        if position == 0 and last_jump > low:
            span = max(last_jump - low, _LEAST_SPAN * span)
        if speed := top_speed(life, position, known):
            least = min(least, span / speed)
    return least


def top_speed(life: Life, position: int, known: Known) -> float:
    """Over the range, if it depends on nothing but the traits; else 0."""
    growth = life.traits[position].growth
    if find([growth], "total"):
        return 0.0
    samples = {}
    for axis, trait in enumerate(life.traits):
        low, high = trait_range(life, axis, known)
        samples[trait.leaf] = np.linspace(low, min(high, low + _SPEED_SPAN), _SPEED_SAMPLES)
    program = Program([growth], {**known, **samples})
    if program.needs:
        return 0.0
    speeds = np.abs(program({})[0])
    return float(np.max(np.where(np.isfinite(speeds), speeds, 0)))
