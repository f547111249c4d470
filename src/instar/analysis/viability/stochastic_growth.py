"""The long-run growth of a rare population in a varying environment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.simulation.ensemble import Ensemble
from instar.discrete.kernels.mesh_choice import has_state
from instar.discrete.stochastic.matrix_products import NOBODY_LEFT, MatrixProducts
from instar.errors import InputError, Undefined
from instar.lifecycle.rarity import is_linear, when_rare
from instar.model import rules
from instar.model.model import Model, scope_of
from instar.numerics.runs import Watch
from instar.records import Record


def stochastic_growth(model: Model, options: Mapping[str, Any]) -> SimulatedGrowth:
    rare = (
        model
        if is_linear(model)
        and not any(s.immigration for s in rules.written_stages(scope_of(model)).values())
        else when_rare(model)
    )
    by_matrices = model.time == "discrete" and not has_state(model)
    return (MatrixGrowth if by_matrices else SimulatedGrowth)(rare, options)


class SimulatedGrowth:
    """For any kind of model: the slope of log numbers over the later three quarters of 64 runs."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        self.model, self._options = model, options

    @cached_property
    def estimate(self) -> tuple[float, float]:
        """Per time unit, with its standard error."""
        model = self.model
        quarter = (
            max(round(self._options["until"] / 4 / model.step), 1) * model.step
            if model.time == "discrete"
            else self._options["until"] / 4
        )
        options = {
            "until": 4 * quarter,
            "every": quarter,
            "individuals": False,
            "replicates": 64,
            "seed": self._options["seed"],
            "rtol": 1e-3,
        }
        try:
            kept = Ensemble(
                model, options, Watch(np.ones(len(model.stages), dtype=bool), 0.0, 1e300, False)
            ).kept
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
        step = 0.01 * (abs(value) or 1e-2)
        try:
            below, above = (
                type(self)(self.model.with_parameters({name: value + d}), self._options).estimate[0]
                for d in (-step, step)
            )
        except InputError:
            raise Undefined("the model is not valid at nearby values") from None
        slope = (above - below) / (2 * step) * self.model.step
        return Record(sensitivity=slope, elasticity=slope * value)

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
