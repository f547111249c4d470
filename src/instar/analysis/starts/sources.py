"""The state at an equilibrium, in the stable distribution, and at the end of a run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from instar import backends
from instar.analysis.starts.founding import Cohorts, State, started_at
from instar.arrays import Floats
from instar.errors import InputError, Undefined
from instar.evaluation.evaluate import constant, parameter_values
from instar.expressions.trees import find
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.many_traits import refuse_mesh
from instar.model import rules
from instar.model.environment import is_random
from instar.model.model import Model, rebuilt, scope_of
from instar.model.scope import as_parsed
from instar.numerics.trajectory import Profile

if TYPE_CHECKING:
    from instar.analysis.growth.result import Analysis
    from instar.analysis.simulation.result import Simulation
    from instar.analysis.stability.equilibrium import Equilibrium

_MOST_NEGATIVE = 1e-4
"""The share of a density that may lie below 0, as polynomials near a jump do."""
_PAST_POINTS = 200
_PAST_SCALES = 33


def at_equilibrium(steady: Equilibrium) -> State:
    model = steady.context.model
    values = {name: value for name, value in (steady.values or {}).items() if value is not None}
    within = {}
    for name, profile in steady._profiles().items():
        if values[name] > 0:
            _require_positive(name, profile)
            within[name] = profile
    # Before t = 0 a lag reads the initial value anyway, unless it is of a flow in discrete time.
    lagged = lags_of(model) if backends.is_discrete(model) else {}
    past = {name: np.full(2, values[name]) for name in lagged if name in values}
    return State(values, within, np.array([-1.0, 0.0]), past)


def _require_positive(stage: str, profile: Profile) -> None:
    if -np.minimum(profile.density, 0).sum() > _MOST_NEGATIVE * profile.density.sum():
        cause = f"the distribution within {stage} is too sharp to be tabulated"
        raise InputError("", cause, "Run the model until it settles, and start from that run.")


def in_stable_distribution(growth: Analysis, total: float) -> State:
    model = growth.context.model
    try:
        shares = growth._needs("stable_distribution")
        structured = [name for name, life in life_cycle(model).lives.items() if life.traits]
        curves = growth._needs("by_state") if structured else {}
    except Undefined as reason:
        raise InputError("", f"there is no stable distribution: {reason}", "Give counts.") from None
    values = {name: total * shares[name] for name in model.stages}
    within = {name: _from_curves(model, name, curves[name]) for name in structured if values[name]}
    state = State(values, within)
    lags = lags_of(model)
    if not lags:
        return state
    longest = max(lags.values())
    count = round(longest / model.step) + 1 if backends.is_discrete(model) else _PAST_SCALES
    times = np.linspace(-longest, 0, max(count, 2))
    rows = []
    for factor in np.exp(growth._needs("r") * times):
        smaller = replace(state, values={name: factor * value for name, value in values.items()})
        rows.append(values_at_start(started_at(model, smaller)))
    return replace(state, past_times=times, past={n: np.array([r[n] for r in rows]) for n in lags})


def values_at_start(model: Model) -> dict[str, float]:
    """Before any action, and with random inputs at one of their values."""
    from instar.environment.inputs import mean
    from instar.evaluation.evaluate import evaluate

    known = parameter_values(model)
    inputs = dict(model.inputs)
    for name in filter(lambda name: is_random(inputs[name]), model.inputs):
        inputs[name] = {"values": [float(evaluate(mean(model, name), known))], "order": "cycle"}  # type: ignore[assignment]
    run = backends.run(rebuilt(model, inputs=inputs, actions={}), 0)
    return {name: float(values[0]) for name, values in run.series.items()}


def _from_curves(model: Model, stage: str, curves: Mapping[str, Any]) -> Profile | Cohorts:
    """`by_state` is a table over a mesh, or in continuous time may follow paths through life."""
    traits = {trait.name: curves[trait.name] for trait in life_cycle(model).lives[stage].traits}
    density = curves["stable_distribution"]
    if density is None or not np.isfinite(density).all():
        cause = f"the stable population of {stage} has no density"
        raise InputError("", cause, "Run the model for a while, and start from that run.")
    if backends.is_discrete(model):
        return Profile(traits, density)
    from instar.continuous.renewal.profiles import POINTS_ON_PATH

    first = next(iter(traits.values()))
    follows_paths = density.ndim == 1 and len(first) % POINTS_ON_PATH == 0
    is_one_curve = len(traits) == 1 and np.all(np.diff(first) > 0) and len(first) == POINTS_ON_PATH
    if is_one_curve or not follows_paths:
        return Profile(traits, density)

    def middles(values: Floats) -> Floats:
        paths = values.reshape(-1, POINTS_ON_PATH)
        return (paths[:, 1:] + paths[:, :-1]).ravel() / 2

    widths = np.abs(np.diff(first.reshape(-1, POINTS_ON_PATH))).ravel()
    return Cohorts({name: middles(own) for name, own in traits.items()}, middles(density) * widths)


def at_end_of(run: Simulation, model: Model) -> State:
    """For `model`, which may differ from the run's own in anything but its stages and traits."""
    values = {name: float(series[-1]) for name, series in run.series.items()}
    lags = lags_of(model)
    for name in (*model.stages, *lags):
        if not np.isfinite(values.get(name, np.nan)):
            raise InputError("", f"the earlier run does not end with a number for {name}")
    _require_alike(model, run.context.model)
    lives = [life for life in life_cycle(model).lives.values() if life.traits and values[life.name]]
    remedy = "Make one longer run, with parameters that depend on t."
    refuse_mesh(lives, "starting from a run", remedy, backends.is_discrete(model))
    state = State(values, _within_stages(run, [life.name for life in lives]) if lives else {})
    if not lags or len(run.time) < 2:
        return state
    times, series = _recent_past(run, lags)
    return replace(state, past_times=times - run.time[-1], past=series)


def _require_alike(model: Model, earlier: Model) -> None:
    def traits(own: Model, stage: str) -> list[str]:
        life = life_cycle(own).lives.get(stage)
        return [trait.name for trait in life.traits] if life else []

    if backends.census_step(model) != backends.census_step(earlier):
        raise InputError("", "the earlier run counts time in another way", "Keep them alike.")
    for name in model.stages:
        if traits(model, name) != traits(earlier, name):
            raise InputError("", f"{name} has other traits in the earlier run", "Keep them alike.")


def _within_stages(run: Simulation, stages: list[str]) -> dict[str, Any]:
    if run.replicates is not None:
        cause = f"a random run does not keep the ages and traits within {stages[0]}"
        raise InputError("", cause, "Start from a run without chance.")
    if run.method != "delay":
        return _last_profiles(run.context.details().states, stages)
    end = float(run.time[-1])  # the solver for delays keeps no distributions
    again = backends.run(run.context.model, end, end or None, method="ebt")
    return _last_profiles(again.states(), stages)


def _recent_past(run: Simulation, lags: Mapping[str, float]) -> tuple[Floats, dict[str, Floats]]:
    """Whatever the run's own output was, unless it was random."""
    earlier = run.context.model
    end = float(run.time[-1])
    start = max(end - max(lags.values()), 0)
    if run.replicates is not None:
        recent = slice(max(int(run.time.searchsorted(start)) - 1, 0), None)
        return run.time[recent], {name: run.series[name][recent] for name in lags}
    step = backends.census_step(earlier)
    times = np.linspace(start, end, round((end - start) / step) + 1 if step else _PAST_POINTS)
    rtol = run.context.options.get("rtol") or backends.affordable_rtol(earlier)
    return times, dict(zip(lags, backends.series_at(earlier, list(lags), times, rtol), strict=True))


def _last_profiles(states: Mapping[str, Any], stages: list[str]) -> dict[str, Any]:
    if not states.keys() >= set(stages):
        raise InputError(
            "", "the earlier run is too long to keep its ages and traits", "Give it a larger every."
        )
    return {name: Profile(states[name].axes, states[name].values[-1]) for name in stages}


def lags_of(model: Model) -> dict[str, float]:
    """The longest lag of each stage, variable and definition that has one, in time units."""
    written = [*model.define.values(), *(use.expression for use in rules.uses(scope_of(model)))]
    names = {as_parsed(name): name for name in (*model.stages, *model.variables)}
    names |= {as_parsed(name): name for name in life_cycle(model).defines}
    found: dict[str, float] = {}
    for node in find(written, "lag"):
        if name := names.get(node.args[0].value):
            found[name] = max(found.get(name, 0), constant(model, node.args[1]) * model.step)
    return {name: length for name, length in found.items() if length > 0}
