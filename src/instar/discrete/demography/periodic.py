"""Growth over a cycle of steps, from the product of their projection matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from instar import limits
from instar.arrays import Floats
from instar.discrete.projection.matrix import SteadyRates
from instar.discrete.stepping.variables import with_own_dynamics
from instar.environment import inputs
from instar.errors import InputError, Undefined, Unsettled
from instar.expressions.trees import TIME, Expr, call, find, leaf, number, substitute
from instar.lifecycle.interpret import life_cycle, reinterpreted
from instar.lifecycle.long_run.rarity import deciding_rates
from instar.model.entries import Entries
from instar.model.model import Model
from instar.numerics.linear.krylov import Leading
from instar.numerics.linear.spectrum import NO_LOOP, Spectrum, require_dense
from instar.records import Record

MOST_PHASES = 5_000
_STEPS_TO_SETTLE = (200, 2_000, 20_000)
_REPEATS = 1e-10


class PeriodicProduct:
    """The matrices of one cycle that begins at `start`. `rates_at` gives those of any time."""

    is_for_any_start = True
    error: float | None = None
    """Of the growth rate, if it was compared with that on a coarser mesh."""

    def __init__(
        self,
        model: Model,
        period: float,
        start: float,
        rates_at: Callable[[float], SteadyRates],
        matrix_at: Callable[[float], Any] | None = None,
    ) -> None:
        """`matrix_at` is for a step that does more than its rates say."""
        steps = period / model.step
        if abs(steps - round(steps)) > 1e-9 * steps or steps > MOST_PHASES:
            remedy = f"Give a whole number, up to {MOST_PHASES:,}."
            raise InputError("cycle", f"it is {steps:g} steps", remedy)
        self._period = period
        self._times = [start + k * model.step for k in range(round(steps))]
        first = rates_at(start)
        first.projection  # noqa: B018  (it gives its notices as it is worked out)
        matrix_at = matrix_at or (
            lambda time: (first if time == start else rates_at(time)).projection.matrix
        )
        self._matrices = [matrix_at(time) for time in self._times]
        self._layout = first.layout
        self._check_period(matrix_at)
        self.notices = [
            notice
            for notice in first.notices
            if notice.code not in ("fixed_time", "variables_fixed")
        ]

    def _check_period(self, matrix_at: Callable[[float], Any]) -> None:
        count = len(self._matrices)
        probe = np.random.default_rng(0).uniform(1, 2, self._layout.size)
        for k in {0, 1 % count, count // 2, count - 1}:
            matrix = self._matrices[k]
            again = matrix_at(self._times[k] + self._period)
            if not np.allclose(again @ probe, matrix @ probe, rtol=1e-8, atol=1e-12):
                cause = f"the rates do not repeat after {self._period:g}"
                raise InputError("cycle", cause, "Give their period.")

    @cached_property
    def _product(self) -> tuple[Spectrum | Leading, float]:
        """The spectrum of the product, and the log of the factor that was taken out of it."""
        if self._layout.size > limits.DENSE_CLASSES:
            return self._product_by_krylov()
        product: Floats = np.eye(self._layout.size)
        log_scale = 0.0
        for matrix in self._matrices:
            product = matrix.dense() @ product
            largest = float(product.max()) or 1.0
            product /= largest
            log_scale += math.log(largest)
        return Spectrum(Entries.from_dense(product)), log_scale

    def _product_by_krylov(self) -> tuple[Leading, float]:
        """The product is never formed. Each matrix is scaled by its growth in one trial cycle."""
        matrices = []
        log_scale = 0.0
        trial = np.full(self._layout.size, 1 / self._layout.size)
        for matrix in self._matrices:
            trial = matrix @ trial
            factor = float(trial.sum()) or 1.0
            trial /= factor
            log_scale += math.log(factor)
            matrices.append((matrix, factor))

        def forwards(vector: Floats) -> Floats:
            for matrix, factor in matrices:
                vector = matrix @ vector / factor
            return vector

        def backwards(vector: Floats) -> Floats:
            for matrix, factor in reversed(matrices):
                vector = matrix.left(vector) / factor
            return vector

        return Leading(forwards, backwards, self._layout.size), log_scale

    def growth_rate(self) -> float:
        """Per time unit."""
        spectrum, log_scale = self._product
        if spectrum.root == 0:
            raise Undefined(NO_LOOP)
        return (math.log(spectrum.root) + log_scale) / self._period

    def stable_distribution(self) -> dict[str, float]:
        """At the start of a cycle."""
        spectrum, _ = self._product
        return self._layout.by_stage(self._layout.totals(spectrum.right))

    def classes(self) -> list[str]:
        require_dense(self._layout.size, "a full matrix")
        return self._layout.labels()

    def phases(self, cycle_growth: float) -> list[Record]:
        """Each step's matrix, its two eigenvectors, and the sensitivities of `cycle_growth`."""
        require_dense(self._layout.size, "a full matrix")
        spectrum, _ = self._product
        matrices = [matrix.dense() for matrix in self._matrices]
        rights = [spectrum.right]
        for matrix in matrices:
            ahead = matrix @ rights[-1]
            rights.append(ahead / ahead.sum())
        lefts = [spectrum.left]
        for matrix in reversed(matrices):
            behind = lefts[0] @ matrix
            lefts.insert(0, behind / behind.sum())
        found = []
        for k, matrix in enumerate(matrices):
            relative = np.outer(lefts[k + 1], rights[k]) / (lefts[k + 1] @ matrix @ rights[k])
            found.append(
                Record(
                    time=self._times[k],
                    matrix=matrix,
                    stable_distribution=rights[k],
                    reproductive_value=lefts[k] / (lefts[k] @ rights[k]),
                    sensitivity=relative * cycle_growth,
                    elasticity=relative * matrix,
                )
            )
        return found


def with_variables_in_season(rare: Model, period: float) -> Model:
    """Each variable is replaced by its values through the cycle on which it settles."""
    cycle, count = life_cycle(rare), round(period / rare.step)
    if not find(deciding_rates(cycle), "variable") or not 0 < count <= MOST_PHASES:
        return rare
    names = [leaf("variable", name) for name in cycle.variables]
    for steps in _STEPS_TO_SETTLE:
        times = np.arange(count * max(steps // count, 3))[:, None] * rare.step
        read = find(cycle.variables.values(), "input")
        outside = {node: inputs.course(rare, node.value, times) for node in read}
        courses = with_own_dynamics(rare, [], outside | {TIME: times})
        values = np.array([courses[name].reshape(-1, count) for name in names])
        late = values[:, values.shape[1] // 2 :]
        if np.all(np.ptp(late, axis=1) <= _REPEATS * np.abs(values).max(axis=(1, 2))[:, None]):
            break
    else:
        raise Unsettled("the variables do not repeat with the cycle")
    phase = call("mod", call("round", TIME / rare.step), count)
    tables = [call("index", Expr("list", map(number, own)), phase) for own in values[:, -1]]
    seasonal = dict(zip(names, tables, strict=True))
    return reinterpreted(rare, cycle.rewritten(lambda root: substitute(root, seasonal)))
