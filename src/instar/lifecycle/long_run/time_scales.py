"""How long a model takes to show its long run: its generations, seasons and last change."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from instar.arrays import Floats
from instar.environment import inputs
from instar.evaluation.derivative import derivatives
from instar.evaluation.evaluate import Known, Program, constant, parameter_values
from instar.evaluation.thresholds import jumps
from instar.expressions.trees import TIME, Expr, add_up, find, fold, number, substitute, times, walk
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle import durations
from instar.lifecycle.fates import Life, Trigger
from instar.lifecycle.interpret import all_roots, life_cycle
from instar.lifecycle.long_run import steady
from instar.lifecycle.long_run.actions.period import timings
from instar.lifecycle.validity import trait_range
from instar.model.environment import Chain, Drawn, Record, is_random
from instar.model.model import Model

_REPEATING = ("sin", "cos", "tan", "mod", "floor")
ROUNDINGS = ("floor", "ceil", "round", "floordiv")
_MOST_SEASONS = 12
"""Periods are taken to have a common one if it is up to this many of the longest."""
_LATEST_CHANGE = 1e4
"""In steps or time units: conditions on time are looked at up to here."""
_LONGEST_MEMORY = 1e3
_MOST_BIRTHS = 30


def lifetime(model: Model) -> float:
    """Roughly how long it takes to pass through all the stages, with any lags."""
    known = steady.across_traits(model)
    stays = [_stay(model, life, known) for life in life_cycle(model).lives.values()]
    total = sum(stay for stay in stays if math.isfinite(stay)) * model.step + longest_lag(model)
    return total or model.step


def longest_lag(model: Model) -> float:
    """In time units."""
    lengths = [node.args[1] for node in find(all_roots(model), "lag")]
    return float(max(Program(lengths, parameter_values(model))({}), default=0)) * model.step


def _stay(model: Model, life: Life, known: Known) -> float:
    """In steps or time units, at the rates of the start."""
    lives = life_cycle(model).lives.values()
    founders = Program([own.amount for one in lives for own in one.founders], known)({})
    start = number(float(np.mean(founders)) if np.any(founders) else 1)

    def typical(root: Expr) -> float:
        root = substitute(root, dict.fromkeys(find([root], *POPULATION), start))
        program = Program(steady.roughly(model, [root]), known)
        values: Floats = np.abs(np.ravel(program(dict.fromkeys(program.needs, steady.PROBES))[0]))
        return float(np.median(np.nan_to_num(values)))

    if model.time == "discrete":
        fates = life.triggered_by(Trigger.CHANCE)
        staying = (times(f.rate, o.amount) for f in fates for o in f.moves if o.target == life.name)
        leaving = 1 - typical(add_up(staying))
    else:
        leaving = typical(life.loss)
    # Where deaths come from crowding alone, births tell how fast the stage will turn over.
    births = typical(add_up(route.rate for route in life.routes if route.is_birth))
    leaving = max(leaving, births / _MOST_BIRTHS if find([life.loss], *POPULATION) else 0)
    ends = [1 / leaving if leaving > 0 else math.inf]
    if life.drawn_duration:
        ends.append(durations.mean_duration(durations.duration_law(life, known)))
    for position, trait in enumerate(life.traits):
        low, high = trait_range(life, position, known)
        if speed := typical(trait.growth):
            ends.append((high - low + (model.time == "discrete")) / speed)
    return min(ends)


def season(model: Model) -> float:
    """The time after which all that repeats does so, or failing that the longest period; or 0."""
    periods = all_periods(model)
    if not periods:
        return 0.0
    longest = max(periods)
    if model.time == "discrete":
        periods.append(model.step)
    shares = [Fraction(longest / period).limit_denominator(_MOST_SEASONS) for period in periods]
    count = math.lcm(*(share.denominator for share in shares))
    return longest * count if count <= _MOST_SEASONS else longest


def all_periods(model: Model) -> list[float]:
    return [*seasons(model), *(timing.every for timing in timings(model))]


def seasons(model: Model) -> list[float]:
    """The periods of the rates themselves."""
    return [*_periods_of_time(model), *_periods_of_records(model)]


def lead_for(model: Model, period: float) -> float:
    """Whole periods, after which the last change is over and each lag has a past."""
    return period * math.ceil((last_change(model) + longest_lag(model)) / period)


def _periods_of_time(model: Model) -> list[float]:
    known, found = parameter_values(model), []
    for node in find(all_roots(model), *_REPEATING):
        if TIME not in walk([node]):
            continue
        length = node.args[1] if node.op == "mod" else 1.0 if node.op == "floor" else 2 * math.pi
        (speed,) = derivatives([without_rounding(node.args[0])], TIME)
        program = Program([(speed / length) ** -1], known)
        if not program.needs and np.isfinite(period := abs(float(program({})[0]))):
            found.append(period)
    return found


def without_rounding(root: Expr) -> Expr:
    """A year's number, t // 365, grows as t / 365 does."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ROUNDINGS:
            return args[0] / args[1] if node.op == "floordiv" else args[0]
        return Expr(node.op, args, node.value) if args else node

    return fold([root], visit)[root]


def _periods_of_records(model: Model) -> list[float]:
    found = []
    for name in inputs_read(model):
        record = model.inputs[name]
        if isinstance(record, Record) and record.order == "cycle":
            if record.times is None:
                found.append(len(record.values) * inputs.spacing(model, name))
            else:
                found.append(float(np.ptp(inputs.closed_table(record)[0])))
    return found


def inputs_read(model: Model) -> list[str]:
    return [node.value for node in find(all_roots(model), "input")]


def has_weather(model: Model) -> bool:
    """Whether any rate reads a random input."""
    return any(is_random(model.inputs[name]) for name in inputs_read(model))


def weather_memory(model: Model) -> float:
    """The time over which the random inputs forget their values; 0 without any."""
    found = [0.0]
    for name in inputs_read(model):
        source, kept = model.inputs[name], 0.0
        if isinstance(source, Chain) and len(source.values) > 1:
            kept = float(np.sort(np.linalg.eigvals(source.transitions).real)[-2])
        elif isinstance(source, Drawn) and source.autocorrelation:
            kept = constant(model, source.autocorrelation)
        if is_random(source):
            periods = 1 / max(1 - max(kept, 0), 1 / _LONGEST_MEMORY)
            found.append(periods * inputs.spacing(model, name))
    return max(found)


def shortest_spell(model: Model) -> float:
    """The time between new values of the inputs; without any, a lifetime."""
    spacings = [inputs.spacing(model, name) for name in inputs_read(model)]
    return min(spacings, default=0) or lifetime(model)


def last_change(model: Model) -> float:
    """When the last condition on time that does not repeat changes; or 0."""
    conditions = [
        node
        for node in find(all_roots(model), "lt", "le", "gt", "ge", "locate", "min", "max")
        if TIME in walk([node]) and not find([node], *_REPEATING, "floordiv")
    ]
    if not conditions:
        return 0.0
    found = jumps(conditions, TIME, 0, _LATEST_CHANGE * model.step, parameter_values(model))
    return max(found, default=0.0)
