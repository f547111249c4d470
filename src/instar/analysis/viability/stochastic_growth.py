"""The long-run growth of a rare population in a varying environment, by the method that fits."""

from __future__ import annotations

import contextlib
import functools
import math
from typing import TYPE_CHECKING, Protocol

import numpy as np

from instar import backends
from instar.analysis.growth.analyze import analysis_of
from instar.analysis.growth.result import Analysis
from instar.analysis.long_run.growth import RunGrowth, fastest, withholding
from instar.analysis.long_run.runs import Variant, lengthened, settling_for
from instar.analysis.long_run.slopes import slope_by
from instar.backends import Kind
from instar.errors import InstarError, Notice, Undefined
from instar.expressions.trees import find
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run import reach, time_scales, trends
from instar.lifecycle.long_run.actions.effect import check_effects
from instar.lifecycle.long_run.actions.folding import after_actions
from instar.lifecycle.long_run.actions.period import SETS_A_TIME, sets_a_time, with_actions
from instar.lifecycle.long_run.rarity import (
    action_notices,
    deciding_rates,
    guard_notices,
    is_linear,
    rarity,
)
from instar.model.model import Model
from instar.numerics.log_growth import LogGrowth, Measured, Schedule
from instar.records import Record

if TYPE_CHECKING:
    from instar.discrete.stochastic.matrix_products import MatrixProducts

_FROM_OWN_START = (
    "The stochastic growth rate depends on the proportions of the stages. It is for the model's "
    "own start, to which analyze adds a trace of every stage."
)
_ROUGH = 1e-2
_MOST_MIXING = 20
"""In generations. A structure that converges more slowly is nearly periodic, and harmless."""


class StochasticGrowth(Protocol):
    """Rates, and their derivatives, are per time unit."""

    @property
    def estimate(self) -> tuple[float, float]:
        """With its error."""

    def by_parameter(self, name: str) -> Record: ...

    def small_noise(self) -> float: ...

    def surfaces(self) -> Record: ...


def stochastic_growth(model: Model, seed: int) -> StochasticGrowth:
    with withholding():
        rare = rarity(model).model
        if not model.actions:
            return _of_rare(rare, rarity(model).is_linear, seed)
        check_effects(rare)
        rare = after_actions(reach.with_releases(rare), holds_weather=False)
        for_runs = backends.for_rare_runs(rare)
        growth = _of_rare(for_runs, rarity(for_runs).is_linear, seed)
        return _WithActions(growth, model, has_matrix=not life_cycle(rare).actions)


def _of_rare(rare: Model, is_linear: bool, seed: int) -> StochasticGrowth:
    if not is_linear:
        return RunGrowth(rare, False, seed, time_scales.lifetime(rare))
    return _LINEAR[backends.kind_of(rare)](rare, seed)


def assumptions(model: Model) -> list[Notice]:
    """What the growth rate rests on, unlike the risk."""
    notices = trends.notices(model)
    with contextlib.suppress(InstarError, Undefined):
        notices += action_notices(model)
    if is_linear(model):
        return notices
    notices.append(
        Notice("low_density", "The stochastic growth rate is that at vanishing density.")
    )
    with contextlib.suppress(InstarError, Undefined):  # it is then withheld, with the reason
        notices += guard_notices(model)
        if not rarity(model).is_linear:
            notices.append(Notice("proportions", _FROM_OWN_START))
    return notices


def _of_matrix(rare: Model, seed: int) -> StochasticGrowth:
    return _MatrixGrowth(trends.after_trends(rare), seed, _pace(rare))


def _of_any(rare: Model, seed: int) -> StochasticGrowth:
    if _is_steady(rare):
        return _SteadyGrowth(analysis_of(rare, {}), rare.step)
    return RunGrowth(rare, True, seed, _pace(rare))


_LINEAR = {Kind.MATRIX: _of_matrix, Kind.KERNEL: _of_any, Kind.CONTINUOUS: _of_any}


def _pace(rare: Model) -> float:
    """A generation, or longer if the structure is slow to converge."""
    pace = time_scales.lifetime(rare)
    with contextlib.suppress(InstarError, Undefined):
        steady = analysis_of(with_actions(rare, ()), {"at": 0.0, "rtol": _ROUGH})
        pace = max(pace, steady._needs("generation_time")["parent_age"] or 0)
        if (steady.damping_ratio or 1) > 1:
            mixing = rare.step / math.log(steady.damping_ratio or math.inf)
            pace = max(pace, min(mixing, _MOST_MIXING * pace))
    return pace


def _is_steady(rare: Model) -> bool:
    """Whether nothing changes, and the start reaches every stage."""
    cycle = life_cycle(rare)
    if cycle.actions:
        return backends.has_exact_period(rare) and not reach.unreached(rare)
    if find(deciding_rates(cycle), *CHANGING):
        return False
    return not reach.unreached(rare)


class _WithActions:
    """Some side figures have no meaning with actions."""

    def __init__(self, growth: StochasticGrowth, model: Model, has_matrix: bool) -> None:
        self._growth = growth
        self._model = model
        self._has_matrix = has_matrix

    @property
    def estimate(self) -> tuple[float, float]:
        return self._growth.estimate

    def by_parameter(self, name: str) -> Record:
        if sets_a_time(self._model, name):
            raise Undefined(SETS_A_TIME)
        return self._growth.by_parameter(name)

    def small_noise(self) -> float:
        self._require_matrix()
        return self._growth.small_noise()

    def surfaces(self) -> Record:
        self._require_matrix()
        return self._growth.surfaces()

    def _require_matrix(self) -> None:
        if not self._has_matrix:
            raise Undefined("the actions are no part of the projection matrix; see parameters")


class _SteadyGrowth:
    """In an unchanging environment it is r."""

    def __init__(self, analysis: Analysis, step: float) -> None:
        self._analysis = analysis
        self._step = step

    @property
    def estimate(self) -> tuple[float, float]:
        return self._analysis._needs("r"), self._analysis.error.get("r", 0.0)

    @property
    def _to_rate(self) -> float:
        """From a derivative of lambda, where `analyze` gives that, to one of r."""
        if not backends.is_discrete(self._analysis._model):
            return 1.0
        return 1 / (self._analysis._needs("lambda_") * self._step)

    def by_parameter(self, name: str) -> Record:
        analysis = self._analysis
        found = analysis._needs("parameters")[name]
        if found.sensitivity is None:
            raise Undefined(analysis._reasons[f"parameters.{name}.sensitivity"])
        slope = found.sensitivity * self._to_rate
        errors = analysis.error.get("parameters", {}).get(name, {})
        error = np.max(errors.get("sensitivity", 0.0)) * self._to_rate
        return Record(sensitivity=slope, elasticity=slope * found["value"], error=float(error))

    def small_noise(self) -> float:
        raise Undefined("it is worked out for matrices")

    def surfaces(self) -> Record:
        needs = self._analysis._needs
        slopes = needs("sensitivity") * self._to_rate
        return Record(
            classes=needs("classes"), sensitivity=slopes, elasticity=slopes * needs("matrix")
        )


class _MatrixGrowth:
    """From products of matrices, whose parts are known class by class."""

    def __init__(self, rare: Model, seed: int, pace: float) -> None:
        self._model = rare
        self._seed = seed
        self._pace = pace
        self._variants: dict[Model, LogGrowth] = {}

    def _products(self, model: Model, schedule: Schedule, fewer: bool = False) -> MatrixProducts:
        from instar.discrete.stochastic.matrix_products import MatrixProducts

        return MatrixProducts(model, schedule, self._seed, fewer)

    @functools.cached_property
    def _found(self) -> tuple[MatrixProducts, Measured]:
        @functools.lru_cache(maxsize=1)
        def made(model: Model, schedule: Schedule) -> MatrixProducts:
            return self._products(model, schedule)

        def measure(model: Model, schedule: Schedule) -> Measured:
            products = made(model, schedule)
            return Measured(products.growth, {}, products.background)

        settling = settling_for(self._model, self._pace)
        with withholding():
            found = lengthened(settling, measure, lambda own: fastest(own.growth)[1], self._pace)
        return made(settling.model, settling.schedule), found

    @property
    def estimate(self) -> tuple[float, float]:
        _, found = self._found
        _, growth = fastest(found.growth)
        return float(growth.rate), float(np.hypot(growth.error, found.numerical_error))

    def by_parameter(self, name: str) -> Record:
        products, _ = self._found

        def growth(variants: list[Variant]) -> LogGrowth:
            models = map(products.model.with_parameters, variants)
            found = [self._of_variant(own, products.schedule) for own in models]
            return LogGrowth(np.stack([own.by_quarter for own in found], axis=1))

        return slope_by(self._model, name, growth)

    def _of_variant(self, model: Model, schedule: Schedule) -> LogGrowth:
        """They are kept, since all the parameters share the model itself."""
        if model not in self._variants:
            self._variants[model] = fastest(self._products(model, schedule, fewer=True).growth)[1]
        return self._variants[model]

    def small_noise(self) -> float:
        products, found = self._found
        part, _ = fastest(found.growth)
        return products.small_noise(part)

    def surfaces(self) -> Record:
        products, found = self._found
        part, _ = fastest(found.growth)
        return products.surfaces(part)
