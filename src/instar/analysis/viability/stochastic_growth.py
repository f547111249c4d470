"""The long-run growth of a rare population in a varying environment, by the method that fits."""

from __future__ import annotations

import contextlib
import math
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from instar import backends
from instar.analysis.growth.analyze import analysis_of
from instar.analysis.growth.result import Analysis
from instar.analysis.long_run.growth import RunGrowth, fastest, withholding
from instar.analysis.long_run.runs import Variant, lengthened, schedule_for, slope_by
from instar.backends import Kind
from instar.errors import InstarError, Undefined
from instar.expressions.trees import find
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run import reach, time_scales
from instar.lifecycle.long_run.rarity import deciding_rates, rarity
from instar.model.model import Model
from instar.numerics.log_growth import LogGrowth, Measured, Schedule
from instar.records import Record

if TYPE_CHECKING:
    from instar.discrete.stochastic.matrix_products import MatrixProducts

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
        rare, is_linear, _ = rarity(model)
        if not is_linear:
            return RunGrowth(rare, False, seed, time_scales.lifetime(rare))
        return _LINEAR[backends.kind_of(model)](rare, seed)


def _of_matrix(rare: Model, seed: int) -> StochasticGrowth:
    return _MatrixGrowth(rare, seed, _pace(rare))


def _of_any(rare: Model, seed: int) -> StochasticGrowth:
    if _is_steady(rare):
        return _SteadyGrowth(analysis_of(rare, {}), rare.step)
    return RunGrowth(rare, True, seed, _pace(rare))


_LINEAR = {Kind.MATRIX: _of_matrix, Kind.KERNEL: _of_any, Kind.CONTINUOUS: _of_any}


def _pace(rare: Model) -> float:
    """A generation, or longer if the structure is slow to converge."""
    pace = time_scales.lifetime(rare)
    with contextlib.suppress(InstarError, Undefined):
        steady = analysis_of(rare, {"at": 0.0, "rtol": _ROUGH})
        pace = max(pace, steady._needs("generation_time")["parent_age"] or 0)
        if (steady.damping_ratio or 1) > 1:
            mixing = rare.step / math.log(steady.damping_ratio or math.inf)
            pace = max(pace, min(mixing, _MOST_MIXING * pace))
    return pace


def _is_steady(rare: Model) -> bool:
    """Whether nothing changes, and the start reaches every stage."""
    if find(deciding_rates(life_cycle(rare)), *CHANGING):
        return False
    return not reach.unreached(rare)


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

    def _products(self, model: Model, schedule: Schedule) -> MatrixProducts:
        from instar.discrete.stochastic.matrix_products import MatrixProducts

        return MatrixProducts(model, schedule, self._seed)

    @cached_property
    def _found(self) -> tuple[MatrixProducts, int, LogGrowth]:
        """The products, the fastest part, and its growth."""
        model = self._model
        latest: list[MatrixProducts] = []

        def measure(schedule: Schedule) -> Measured:
            latest[:] = [self._products(model, schedule)]
            return Measured(latest[0].growth, {})

        with withholding():
            _, found = lengthened(
                model,
                schedule_for(model, self._pace),
                measure,
                lambda found: fastest(found.growth)[1],
                self._pace,
            )
        return latest[0], *fastest(found.growth)

    @property
    def estimate(self) -> tuple[float, float]:
        _, _, growth = self._found
        return float(growth.rate), float(growth.error)

    def by_parameter(self, name: str) -> Record:
        products, _, _ = self._found

        def growth(variants: list[Variant]) -> LogGrowth:
            models = map(self._model.with_parameters, variants)
            found = [fastest(self._products(own, products.schedule).growth)[1] for own in models]
            return LogGrowth(np.stack([own.by_quarter for own in found], axis=1))

        return slope_by(self._model, name, growth)

    def small_noise(self) -> float:
        products, part, _ = self._found
        return products.small_noise(part)

    def surfaces(self) -> Record:
        products, part, _ = self._found
        return products.surfaces(part)
