"""Matrices, periodic growth, and the system whose equilibria are sought."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from instar.backends.kinds import DEFAULT_RTOL, Kind, has_mesh, kind_of
from instar.discrete.projection.matrix import SteadyRates
from instar.errors import InputError, Undefined, Unsettled
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run.actions.period import lasting
from instar.lifecycle.long_run.rarity import PROPORTIONS, rare_in_average_year, rarity
from instar.lifecycle.many_traits import has_many_traits
from instar.model.environment import is_random
from instar.model.model import Model

if TYPE_CHECKING:
    from instar.continuous.periodic import PeriodicRun
    from instar.continuous.pulsed import PulsedProduct
    from instar.discrete.demography.periodic import PeriodicProduct
    from instar.lifecycle.long_run.actions.period import Period
    from instar.numerics.continuation.dynamics import Dynamics

CYCLE_MIDPOINTS = 300
"""The mesh of a kernel with one trait over a cycle."""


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
