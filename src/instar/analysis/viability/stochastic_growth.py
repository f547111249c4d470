"""The long-run growth of a rare population in a varying environment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar import backends
from instar.analysis.growth.analyze import analysis_of
from instar.analysis.simulation.ensemble import Ensemble
from instar.backends import Kind
from instar.discrete.stochastic.matrix_products import NOBODY_LEFT, MatrixProducts
from instar.environment import inputs
from instar.errors import InputError, Undefined
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.rarity import is_linear, when_rare
from instar.model.environment import is_random
from instar.model.model import Model
from instar.numerics.runs import Watch
from instar.numerics.tolerances import HUGE, TINY
from instar.records import Record

_RUNS = 64
_RTOL = 1e-3
"""Far below the sampling error."""
_GENERATIONS = 20
"""The least length of a run, of which the first quarter is left out."""
_MOST_LOG_GROWTH = 300
"""No run is lengthened to where its numbers would leave the range of floats."""
_ROUGH = 1e-2
_NUDGE = 0.01
"""The relative change in a parameter, for its sensitivity."""


def stochastic_growth(model: Model, options: Mapping[str, Any]) -> SimulatedGrowth:
    has_immigrants = any(life.immigrants for life in life_cycle(model).lives.values())
    rare = model if is_linear(model) and not has_immigrants else when_rare(model)
    return _METHODS[backends.kind_of(model)](rare, options)


class SimulatedGrowth:
    """For any model: the slope of log numbers over the later three quarters of some runs."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        self.model = model
        self._options = options

    @cached_property
    def _length(self) -> float:
        """Of each run: `until`, but long enough for the start to be forgotten."""
        until = self._options["until"]
        try:
            steady = analysis_of(self.model, {"at": 0.0, "rtol": _ROUGH})
            times = steady.generation_time
            generation = (times and times["parent_age"]) or steady.life_expectancy
        except (InputError, Undefined):
            return until
        spacings = [inputs.spacing(self.model, name) for name in self.model.inputs]
        needed = _GENERATIONS * max(generation or 0, *spacings, 0)
        return max(until, min(needed, _MOST_LOG_GROWTH / (abs(steady.r or 0) + TINY)))

    @cached_property
    def estimate(self) -> tuple[float, float]:
        """Per time unit, with its standard error."""
        model = self.model
        quarter = self._length / 4
        if step := backends.census_step(model):
            quarter = max(round(quarter / step), 1) * step
        options = {
            "until": 4 * quarter,
            "every": quarter,
            "individuals": False,
            "replicates": _RUNS if any(map(is_random, model.inputs.values())) else 2,
            "seed": self._options["seed"],
            "rtol": _RTOL,
        }
        everyone = np.ones(len(model.stages), dtype=bool)
        watch = Watch(everyone, threshold=0.0, ceiling=HUGE, series=False)
        try:
            kept = Ensemble(model, options, watch).kept
        except InputError as error:
            raise Undefined(f"at vanishing density, {error.place}: {error.cause}") from None
        assert kept is not None
        slopes = np.log(kept[4, 0] / kept[1, 0]) / (3 * quarter)
        if not np.isfinite(slopes).all():
            raise Undefined(NOBODY_LEFT)
        return float(slopes.mean()), float(slopes.std(ddof=1) / math.sqrt(len(slopes)))

    def by_parameter(self, name: str) -> Record:
        """By differences on the same weather."""
        value = self.model.parameters[name]
        if isinstance(value, tuple):
            raise Undefined("it is only worked out for single numbers")
        self.estimate  # noqa: B018  (undefined if there is no rate, and sets the length of a run)
        step = _NUDGE * (abs(value) or 1e-2)
        try:
            below, above = (self._with(name, value + d).estimate[0] for d in (-step, step))
        except InputError:
            raise Undefined("the model is not valid at nearby values") from None
        slope = (above - below) / (2 * step) * self.model.step
        return Record(sensitivity=slope, elasticity=slope * value)

    def _with(self, name: str, value: float) -> SimulatedGrowth:
        other = type(self)(self.model.with_parameters({name: value}), self._options)
        if "_length" in vars(self):  # the same weather needs runs of the same length
            other._length = self._length
        return other

    def small_noise(self) -> float:
        raise Undefined("it is worked out for matrices")

    def surfaces(self) -> Record:
        raise Undefined("they are worked out for matrices; see parameters")


class MatrixGrowth(SimulatedGrowth):
    """For matrices: from their products."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        self._products = MatrixProducts(model, options["seed"])

    @cached_property
    def estimate(self) -> tuple[float, float]:
        return self._products.estimate

    def small_noise(self) -> float:
        return self._products.small_noise()

    def surfaces(self) -> Record:
        return self._products.surfaces()


_METHODS = {
    Kind.MATRIX: MatrixGrowth,
    Kind.KERNEL: SimulatedGrowth,
    Kind.CONTINUOUS: SimulatedGrowth,
}
