"""The one place that asks what kind of model this is.

Questions and estimators get their runs, random engines, dynamics, equations and checks from here,
or look up a table of their own by `Kind`. Engines are imported only when chosen, so that a small
job starts quickly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from instar import limits
from instar.arrays import Floats
from instar.discrete.projection.matrix import SteadyRates
from instar.discrete.projection.transitions import transitions_of
from instar.errors import InputError, Notice, Undefined, Unsettled, unused_option
from instar.expressions.trees import find
from instar.lifecycle.actions import check_constant_actions
from instar.lifecycle.interpret import all_roots, has_state, life_cycle
from instar.lifecycle.long_run.actions.period import lasting
from instar.lifecycle.long_run.rarity import PROPORTIONS, rare_in_average_year, rarity
from instar.lifecycle.many_traits import has_many_traits
from instar.lifecycle.validity import check_constant_rates
from instar.model.environment import is_random
from instar.model.matrix import MatrixStages
from instar.model.model import Model
from instar.numerics import effort

if TYPE_CHECKING:
    from collections.abc import Mapping

    from instar.continuous.periodic import PeriodicRun
    from instar.continuous.pulsed import PulsedProduct
    from instar.discrete.demography.periodic import PeriodicProduct
    from instar.lifecycle.long_run.actions.period import Period
    from instar.numerics.continuation.dynamics import Dynamics
    from instar.numerics.log_growth import Measured, Schedule
    from instar.numerics.runs import Engine, Watch
    from instar.numerics.spells import Conditions
    from instar.numerics.trajectory import Trajectory
    from instar.records import Record

DEFAULT_RTOL = 1e-6
CYCLE_MIDPOINTS = 300
"""The mesh of a kernel with one trait over a cycle."""
_REPLICATES_FOR_SURFACES = 4
_FEWEST_COMPILED_STEPS = 300
"""A fit makes hundreds of runs. With this many steps in each, they repay compiling the rates."""
Groups = Sequence[Sequence[str]]
INDIVIDUAL_METHODS = ("exact", "leap")


class Kind(Enum):
    MATRIX = "discrete time, with stages and ages"
    KERNEL = "discrete time, with a continuous state: an integral projection model"
    CONTINUOUS = "continuous time"


def kind_of(model: Model) -> Kind:
    if model.time == "continuous":
        return Kind.CONTINUOUS
    return Kind.KERNEL if has_state(model) else Kind.MATRIX


# What a model has


def is_discrete(model: Model) -> bool:
    return kind_of(model) is not Kind.CONTINUOUS


def census_step(model: Model) -> float | None:
    """The time between censuses. Continuous time has none."""
    return None if kind_of(model) is Kind.CONTINUOUS else model.step


def has_mesh(model: Model) -> bool:
    """Whether its long run is found on a mesh, over a state, an age or a lag."""
    kind = kind_of(model)
    if kind is not Kind.CONTINUOUS:
        return kind is Kind.KERNEL
    lives = life_cycle(model).lives.values()
    return any(life.traits for life in lives) or bool(find(all_roots(model), "lag"))


def is_table(model: Model) -> bool:
    """Whether it was given as a matrix of numbers."""
    return isinstance(model.stages, MatrixStages)


def lacks_start(model: Model) -> bool:
    """Whether it is a matrix of numbers that came without an initial population."""
    return isinstance(model.stages, MatrixStages) and model.stages.initial is None


def is_split(model: Model) -> bool:
    """Whether survival and reproduction are apart."""
    return kind_of(model) is Kind.CONTINUOUS or transitions_of(model).is_split


def require_kernel(model: Model, option: str, remedy: str) -> None:
    if kind_of(model) is not Kind.KERNEL:
        raise InputError(option, "it is for stages with a state in discrete time", remedy)


def check_mesh(model: Model, mesh: Any) -> None:
    if mesh is not None:
        require_kernel(model, "mesh", "Use rtol.")


def refuse_actions(model: Model, what: str) -> None:
    if model.actions:
        raise InputError("actions", f"{what} cannot take them", "Write them as rates.")


# Equations and checks


def equations(model: Model) -> list[str]:
    from instar.lifecycle import continuous_equations, discrete_equations

    if kind_of(model) is Kind.CONTINUOUS:
        return [line.text for line in continuous_equations.equations(model)]
    return discrete_equations.equations(model)


def latex_equations(model: Model) -> list[str]:
    from instar.lifecycle import continuous_equations

    if kind_of(model) is not Kind.CONTINUOUS:
        raise Undefined("they are given in continuous time")
    return [line.latex for line in continuous_equations.equations(model)]


def check_rates(model: Model) -> list[Notice]:
    """Refuse impossible rates, and say what looks wrong."""
    check_constant_actions(model)
    if kind_of(model) is not Kind.CONTINUOUS:
        from instar.discrete.checks import check_steps

        return check_steps(model)
    check_constant_rates(model)
    return []


# The long run


def matrix_rates(model: Model, at: float | None = None) -> SteadyRates:
    """The rates of a matrix model. Any other kind has no matrix, and `Undefined` says why."""
    _require_one_step(model)
    kind = kind_of(model)
    if kind is Kind.CONTINUOUS or not model.stages:
        raise Undefined("only stages in discrete time make a matrix")
    if kind is Kind.KERNEL:
        raise Undefined("a kernel becomes a matrix only with convert --classes")
    return SteadyRates(model, at)


def steady_rates(model: Model, at: float | None, midpoints: Any) -> SteadyRates:
    """The rates of a matrix, or of a kernel on a fixed mesh."""
    from instar.discrete.kernels import mesh_choice

    if kind_of(model) is Kind.CONTINUOUS:
        raise Undefined("only stages in discrete time make a matrix")
    _require_one_step(model)
    return mesh_choice.steady_rates(model, at, midpoints)


def has_period_of_actions(model: Model, in_seasons: bool = False) -> bool:
    """Whether a rare population meets actions that cannot be taken as a part of each step."""
    if not model.actions:
        return False
    found = rarity(model) if in_seasons else rare_in_average_year(model)
    return bool(life_cycle(found.model).actions)


def _require_one_step(model: Model) -> None:
    if has_period_of_actions(model):
        cause = "a single matrix can take only shares that are removed at every census"
        raise InputError("actions", cause, "Use analyze, for the growth over their period.")


def periodic_growth(
    model: Model, period: float, start: float, rtol: float | None, mesh: Any
) -> PeriodicProduct | PeriodicRun:
    from instar.lifecycle.long_run.held import in_average_seasons

    if kind_of(model) is Kind.CONTINUOUS:
        from instar.continuous.periodic import PeriodicRun

        if any(map(is_random, model.inputs.values())):
            remedy = "Use viability for its stochastic growth."
            raise InputError("cycle", "the model has random inputs", remedy)
        return PeriodicRun(in_average_seasons(model), period, rtol)
    from instar.discrete.demography.periodic import PeriodicProduct, with_variables_in_season
    from instar.lifecycle.long_run.time_scales import longest_lag

    if not rarity(model).is_linear:
        raise Unsettled(PROPORTIONS)
    rare = with_variables_in_season(in_average_seasons(model), period)
    has_two_traits = any(len(life.state) > 1 for life in life_cycle(model).lives.values())
    midpoints = mesh or (None if has_two_traits else CYCLE_MIDPOINTS)
    # A lag finds a whole cycle behind it only once the run is under way.
    lead = period * math.ceil(longest_lag(rare) / period)
    return PeriodicProduct(
        model, period, start, lambda time: steady_rates(rare, time + lead, midpoints)
    )


def growth_with_actions(
    rare: Model, period: Period, rtol: float | None, mesh: Any
) -> PeriodicProduct | PeriodicRun | PulsedProduct:
    if kind_of(rare) is not Kind.CONTINUOUS:
        from instar.discrete.demography.acted import product_with_actions

        return product_with_actions(rare, period, rtol or DEFAULT_RTOL, mesh)
    from instar.continuous.pulsed import PulsedProduct, has_constant_matrices

    if has_constant_matrices(rare, period):
        return PulsedProduct(rare, period)
    from instar.continuous.periodic import PeriodicRun

    return PeriodicRun(rare, period.length, rtol, period.origin)


def dynamics_of(model: Model, at: float | None = None, mesh: Any = None) -> Dynamics:
    """The model as one finite system, for equilibria and their stability."""
    if not life_cycle(model).actions:
        return _between_actions(model, at, mesh)
    from instar.numerics.continuation.period_map import PeriodMap

    if repeats_only_in_runs(model):
        cause = "with ages, sizes or lags in continuous time, only equilibrium takes them"
        raise InputError("actions", cause, "Use sweep with equilibrium.")
    between = _between_actions(lasting(model), at, mesh)
    return PeriodMap(between) if life_cycle(between.model).actions else between


def repeats_only_in_runs(model: Model) -> bool:
    """Whether actions leave jumps in a density or in the past, which no elements resolve."""
    is_continuous = kind_of(model) is Kind.CONTINUOUS
    return is_continuous and bool(life_cycle(lasting(model)).actions) and has_mesh(model)


def settles_only_in_runs(model: Model) -> bool:
    """Whether no elements can hold its steady or repeating state, but a run can find it."""
    is_continuous = kind_of(model) is Kind.CONTINUOUS
    return repeats_only_in_runs(model) or (is_continuous and has_many_traits(model))


def _between_actions(model: Model, at: float | None, mesh: Any) -> Dynamics:
    if kind_of(model) is Kind.CONTINUOUS:
        from instar.continuous.galerkin.dynamics import ContinuousDynamics

        return ContinuousDynamics(model, at)
    from instar.discrete.stepping.dynamics import DiscreteDynamics

    return DiscreteDynamics(model, at, mesh)


def customary_root(model: Model, root: complex) -> complex:
    """An eigenvalue of the dynamics' change as it is reported: a multiplier in discrete time."""
    return root if kind_of(model) is Kind.CONTINUOUS else root + 1


# Runs without chance


def run(
    model: Model,
    until: float,
    every: float | None = None,
    rtol: float | None = None,
    method: str | None = None,
    mesh: Any = None,
) -> Trajectory:
    if method in INDIVIDUAL_METHODS:
        raise InputError("method", f"{method} is for whole individuals", "Add --individuals.")
    if kind_of(model) is Kind.CONTINUOUS:
        from instar.continuous.trajectory import integrate, output_times

        return integrate(model, output_times(model, until, every), rtol, method)
    from instar.discrete.stepping.trajectory import project

    if method is not None:
        raise InputError("method", "these are methods for continuous time", "Leave it out.")
    return project(model, until, every, rtol or DEFAULT_RTOL, mesh)


def run_at(model: Model, times: Floats, rtol: float) -> Trajectory:
    """In continuous time, with output at these times, of which the first is 0."""
    from instar.continuous.trajectory import integrate

    return integrate(model, times, rtol, None)


def series_at(model: Model, names: Sequence[str], times: Floats, rtol: float) -> Floats:
    """A run with a row for each named series, and a column for each of the times."""
    if kind_of(model) is Kind.CONTINUOUS:
        from instar.continuous.trajectory import integrate

        # The run must start at 0, whether or not that time is wanted.
        distinct, places = np.unique(np.append(times, 0), return_inverse=True)
        series = integrate(model, distinct, rtol, None).series
        places = places[:-1]
    elif _is_worth_compiling(model, times.max() / model.step):
        from instar.discrete.stochastic.replicates import expected_series

        steps, places = np.unique(np.round(times / model.step).astype(int), return_inverse=True)
        series = expected_series(model, steps.tolist())
    else:
        series = run(model, float(times.max()), rtol=rtol).series
        places = np.round(times / model.step).astype(int)
    return np.array([series[name][places] for name in names])


def _is_worth_compiling(model: Model, steps: float) -> bool:
    if kind_of(model) is not Kind.MATRIX or steps < _FEWEST_COMPILED_STEPS:
        return False
    return transitions_of(model).layout.size <= min(steps, limits.RANDOM_CLASSES)


def usual_rtol(model: Model) -> float | None:
    """That of a run by default, unless it is left to a method for structured stages."""
    if kind_of(model) is Kind.CONTINUOUS:
        from instar.continuous.trajectory import is_for_delays

        return DEFAULT_RTOL if is_for_delays(model) else None
    return DEFAULT_RTOL


def rough_rtol(model: Model) -> float:
    """Enough to see the range and the period of a long run."""
    return 1e-2 if has_state(model) else 1e-5


def affordable_rtol(model: Model) -> float:
    """As tight as the model's method can afford over hundreds of runs."""
    if kind_of(model) is not Kind.CONTINUOUS:
        return DEFAULT_RTOL
    return 1e-3 if has_state(model) else 1e-8


# Long runs of a rare population


def effort_of_runs(model: Model) -> effort.Effort:
    if kind_of(model) is Kind.CONTINUOUS:
        from instar.continuous.trajectory import is_for_delays

        return effort.WITH_DELAYS if is_for_delays(model) else effort.WITH_TRANSPORT
    from instar.discrete.stochastic.rare_runs import has_changing_kernel

    affordable = effort.WITH_CHANGING_KERNEL if has_changing_kernel(model) else effort.IN_STEPS
    return affordable._replace(step=model.step)


def has_exact_period(rare: Model) -> bool:
    """Whether growth under its actions, in continuous time, is found without a run."""
    from instar.continuous.pulsed import has_constant_matrices
    from instar.lifecycle.long_run.actions.period import period_of, repeating

    try:
        return has_constant_matrices(rare, period_of(repeating(rare)))
    except InputError:  # the periods have no common multiple
        return False


def has_quick_runs(model: Model) -> bool:
    """Whether a few dozen more runs over some cycles can be afforded."""
    if kind_of(model) is not Kind.CONTINUOUS or not has_mesh(model):
        return True
    from instar.continuous.trajectory import is_for_delays

    return is_for_delays(model)


def for_rare_runs(rare: Model) -> Model:
    """In discrete time those take no actions, so any become a part of the step."""
    if kind_of(rare) is Kind.CONTINUOUS:
        return rare
    from instar.lifecycle.long_run.actions.folding import before_actions

    return before_actions(rare)


def rare_runs(
    models: Sequence[Model], groups: Groups, schedule: Schedule, seed: int, width: int, mesh: Any
) -> Measured:
    """The growth of each rare group in each of the models, which differ only in parameters."""
    if kind_of(models[0]) is Kind.CONTINUOUS:
        from instar.continuous import rare_runs as in_time

        return in_time.measure(models, groups, schedule, seed, width)
    assert not life_cycle(models[0]).actions, "see for_rare_runs"
    from instar.discrete.stochastic import rare_runs as in_steps

    return in_steps.measure(models, groups, schedule, seed, width, mesh)


def stochastic_surfaces(
    model: Model, part: Sequence[str], schedule: Schedule, seed: int, width: int
) -> Record:
    if kind_of(model) is Kind.CONTINUOUS:
        raise Undefined("they are worked out in discrete time; see parameters")
    from instar.discrete.stochastic.rare_runs import surfaces

    return surfaces(model, part, schedule, seed, min(width, _REPLICATES_FOR_SURFACES))


# Random runs


class RandomEngine(NamedTuple):
    engine: Engine
    times: Floats
    """Of the output."""
    notices: list[Notice]


def random_engine(
    model: Model, options: Mapping[str, Any], watch: Watch, conditions: Conditions
) -> RandomEngine:
    """For the options `until`, `every`, `individuals`, `seed`, `method`, `step` and `mesh`. With
    any `conditions`, the engine is a `Watcher`."""
    method = options.get("method")
    is_continuous = kind_of(model) is Kind.CONTINUOUS
    if method and not (is_continuous and options["individuals"] == (method in INDIVIDUAL_METHODS)):
        remedy = "In continuous time, whole individuals take exact or leap."
        raise InputError("method", "it does not fit this run", remedy)
    if not is_continuous:
        return _in_steps(model, options, watch, conditions)

    from instar.continuous.individuals.expected import WeatherReplicates
    from instar.continuous.individuals.replicates import EventReplicates
    from instar.continuous.trajectory import output_times

    times = output_times(model, options["until"], options.get("every"))
    if method == "leap":
        return _in_leaps(model, times, options, watch, conditions)
    replicates = EventReplicates if options["individuals"] else WeatherReplicates
    engine = replicates(model, times, watch, options["seed"], dict(options), conditions)
    return RandomEngine(engine, times, [])


def _in_leaps(
    model: Model, times: Floats, options: Mapping[str, Any], watch: Watch, conditions: Conditions
) -> RandomEngine:
    from instar.lifecycle.steps import leaping

    every = float(times[1]) if len(times) > 1 else 1.0
    is_chosen = options.get("every") is not None
    leaps = leaping(model, options["until"], every, is_chosen, options.get("step"))
    found = _in_steps(leaps.model, {**options, "every": leaps.every}, watch, conditions)
    return found._replace(notices=[*leaps.notices, *found.notices])


def _in_steps(
    model: Model, options: Mapping[str, Any], watch: Watch, conditions: Conditions
) -> RandomEngine:
    from instar.discrete.kernels.mesh_choice import MeshChoice
    from instar.discrete.kernels.mesh_transitions import MeshTransitions
    from instar.discrete.stepping.stepper import Stepper
    from instar.discrete.stepping.trajectory import census_times, output_steps
    from instar.discrete.stochastic.mesh_replicates import (
        AgentReplicates,
        MeshReplicates,
        without_mesh,
    )
    from instar.discrete.stochastic.replicates import ClassReplicates
    from instar.discrete.stochastic.watcher import StepWatcher
    from instar.numerics.trajectory import check_output_size

    is_whole = options["individuals"]
    seed = options["seed"]
    _, shown, notices = output_steps(model, options["until"], options.get("every"))
    series = len(model.stages) + len(model.variables) + len(model.define)
    check_output_size(len(shown), 1 + series if watch.series else 1)
    if is_whole and not is_split(model):
        remedy = "Say which entries are births with --reproduction."
        raise InputError("individuals", "survival and reproduction are not apart", remedy)
    transitions = transitions_of(model)
    is_watched = bool(conditions.tests)
    engine: ClassReplicates | MeshReplicates
    if kind_of(model) is Kind.MATRIX:
        engine = ClassReplicates(Stepper(transitions), shown, watch, is_whole, seed, is_watched)
    else:
        if is_whole and has_many_traits(model):
            stepper = without_mesh(transitions)
            if options.get("mesh") is not None:
                notices = [*notices, unused_option("mesh", "these individuals need none")]
        else:
            choice = MeshChoice(transitions, options.get("mesh"), founded=True)
            stepper = Stepper(MeshTransitions(transitions, choice.meshes(0 if choice.fixed else 1)))
        seen = list(range(shown[-1] + 1)) if is_watched else shown
        watch = watch._replace(series=watch.series or is_watched)
        engine = (AgentReplicates if is_whole else MeshReplicates)(stepper, seen, watch, seed)
    watcher = StepWatcher(engine, shown, conditions) if is_watched else engine
    return RandomEngine(watcher, census_times(shown, model.step), notices)


def follows_individuals(model: Model, options: Mapping[str, Any]) -> bool:
    """Whether the work grows with the population, as it does not for counts."""
    if not options["individuals"] or options.get("method") == "leap":
        return False
    return kind_of(model) is not Kind.MATRIX


def way_to_follow_any_number(model: Model) -> str:
    """The flags that replace individuals, followed one by one, with counts."""
    if kind_of(model) is Kind.CONTINUOUS:
        return "in continuous time, --method leap"
    return "--no-individuals"
