"""`analyze` in discrete time: stable structure, sensitivities and transients.

Growth rates and lifetimes come from `life_history.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.growth import target
from instar.analysis.growth.life_history import DiscreteLifeHistory
from instar.analysis.result import quantity
from instar.arrays import Floats
from instar.discrete.demography import sensitivity, structure, transients
from instar.discrete.projection.matrix import SteadyRates
from instar.discrete.stepping.stepper import initial_vector
from instar.errors import Undefined
from instar.lifecycle.groups.expansion import as_given
from instar.model.model import Model
from instar.numerics.linear.operators import spectrum_of
from instar.numerics.linear.spectrum import require_dense
from instar.numerics.tolerances import TINY
from instar.records import Record


class DiscreteAnalysis(DiscreteLifeHistory):
    """The analysis of a projection matrix. Times are in time units."""

    @cached_property
    def _deviation(self) -> Floats:
        return sensitivity.deviation(self._growth)

    @quantity
    def irreducible(self) -> bool:
        return self._growth.irreducible

    @quantity
    def primitive(self) -> bool:
        return self._growth.irreducible and self._growth.period == 1

    @quantity
    def imprimitivity(self) -> int:
        return self._growth.period

    @quantity
    def damping_ratio(self) -> float:
        if self._growth.subdominant == 0:
            raise Undefined(
                "there is no other eigenvalue above 0, so convergence is exact within a few steps"
            )
        return self._growth.root / self._growth.subdominant

    @quantity
    def stable_distribution(self) -> dict[str, float]:
        return self._layout.by_stage(self._layout.totals(self._growth.right))

    @quantity
    def reproductive_value(self) -> dict[str, float]:
        """An individual's worth to the future population, where the average is 1. Within a stage
        it is averaged over the stable distribution."""
        layout = self._layout
        left = self._growth.left
        shares = layout.totals(self._growth.right)
        means = layout.totals(left * self._growth.right) / shares
        return layout.by_stage(
            np.where((shares > TINY) & (layout.sizes > 1), means, left[layout.starts])
        )

    @quantity
    def by_state(self) -> dict[str, Record]:
        """The stable distribution and reproductive value over age and traits. The first is a
        density, whose sum with the `weights` is the stage's share."""
        return {name: self._curves(name) for name in self._layout.names if self._layout.axes(name)}

    def _curves(self, name: str) -> Record:
        layout = self._layout
        axes = layout.axes(name)
        span = layout.span(name)
        shape = [len(points) for points in axes.values()]
        curves = self._record(
            f"by_state.{name}",
            stable_distribution=lambda: layout.densities(name, self._growth.right[span]),
            reproductive_value=lambda: self._growth.left[span].reshape(shape),
        )
        return Record(axes | curves | {"weights": layout.volumes(name).reshape(shape)})

    @quantity
    def limits_by_start(self) -> list[Record]:
        return structure.limits_by_start(self._growth, self._layout)

    @quantity
    def classes(self) -> list[str]:
        require_dense(self._layout.size, "a full matrix")
        return self._layout.labels()

    @quantity
    def matrix(self) -> Floats:
        """The projection matrix. Columns are the class of origin."""
        self._needs("classes")
        return self._rates.projection.matrix.dense()

    @quantity
    def sensitivity(self) -> Floats:
        """d lambda / d a_ij = v_i w_j, also for entries that are 0."""
        self._needs("classes")
        return np.outer(self._growth.left, self._growth.right)

    @quantity
    def elasticity(self) -> Floats:
        """d log lambda / d log a_ij. The entries add up to 1."""
        return self._needs("sensitivity") * self._needs("matrix") / self._growth.root

    @quantity
    def second_derivatives(self) -> Record:
        return sensitivity.second_derivatives(
            self._growth, lambda: self._deviation, self._layout.label
        )

    @quantity
    def parameters(self) -> dict[str, Record]:
        """By parameter: the sensitivity and elasticity of lambda and of R0, and lambda's second
        derivative. An array has a sensitivity for each element."""
        return {name: self._parameter(name) for name in self._model.parameters}

    def _effect(self, name: str) -> Any:
        return sensitivity.ParameterEffect(self._rates, name)

    def _parameter(self, name: str) -> Record:
        effect = self._effect(name)

        def of_growth() -> Any:
            return effect.slope(sensitivity.growth_gradient(self._growth))

        def of_generation() -> Any:
            return effect.slope(sensitivity.net_reproduction_gradient(self._life))

        return self._record(
            f"parameters.{name}",
            value=lambda: effect.value,
            sensitivity=of_growth,
            elasticity=lambda: of_growth() * effect.value / self._growth.root,
            R0_sensitivity=of_generation,
            R0_elasticity=lambda: of_generation() * effect.value / self._needs("R0"),
            second_derivative=lambda: effect.curvature(self._growth, lambda: self._deviation),
        )

    @quantity
    def transients(self) -> Record:
        initial = initial_vector(self._rates.transitions)
        course = transients.Transients(self._growth, initial if initial.any() else None, self._step)
        return self._record(
            "transients",
            reactivity=course.reactivity,
            amplification=lambda: self._extreme("amplification", lambda: course.extreme(1)),
            attenuation=lambda: self._extreme("attenuation", lambda: course.extreme(-1)),
            inertia=course.inertia,
            momentum=lambda: transients.momentum(self._life, self._growth.right),
            time_to_converge=lambda: self._step * transients.time_to_converge(self._growth),
        )

    def _extreme(self, name: str, compute: Callable[[], Record]) -> Record:
        found = compute()
        for key in (key for key, value in found.items() if value is None):
            self._reasons[f"transients.{name}.{key}"] = (
                "the extreme is approached only in the long run"
            )
        return found

    def _adjustable(self, key: str) -> target.Adjustable:
        name = key.partition("[")[0]
        if name not in self._model.parameters and name not in as_given(self._model).parameters:
            return target.adjustable_entries(self._rates, key)
        return target.adjustable_parameter(self._model, key, self._growth_of)

    def _growth_of(self, model: Model) -> float:
        rates = SteadyRates(model, self._options.get("at"))
        growth = spectrum_of(rates.projection.matrix).root
        if any(notice.code == "survival_above_one" for notice in rates.notices):
            raise Undefined("survival is above 1")
        return growth
