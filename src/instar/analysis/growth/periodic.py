"""`analyze --cycle`: growth when the rates repeat with a known period."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.growth.result import Analysis
from instar.analysis.growth.target import Dial, parameter_dial
from instar.analysis.result import quantity
from instar.arrays import Floats
from instar.discrete.kernels.mesh_choice import has_state, steady_rates
from instar.discrete.projection.matrix import SteadyRates
from instar.errors import InputError, Notice, Undefined
from instar.lifecycle.rarity import when_rare
from instar.model.entries import Entries
from instar.model.environment import is_random
from instar.model.model import Model
from instar.numerics.linear.spectrum import NO_LOOP, Spectrum, require_dense
from instar.records import Record

_MOST_PHASES = 5_000
_SEASONAL = "the rates change within the cycle; choose a moment with --at T"


class PeriodicAnalysis(Analysis):
    """`lambda` and `r` are averages over the cycle, and the structure is that at its start."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._period, self._start = options["cycle"], options.get("at", 0.0)
        self._estimate: float | None = None
        message = f"Growth is averaged over a cycle of {self._period:g}, at vanishing density."
        self._notices.append(Notice("cycle", message))
        for key in Analysis.__annotations__:
            if not hasattr(type(self), key):
                vars(self)[key], self._reasons[key] = None, _SEASONAL
        self.r  # noqa: B018  (a cycle that does not fit is reported now)

    def _keys(self) -> list[str]:
        return list(dict.fromkeys([*Analysis.__annotations__, *super()._keys()]))

    @cached_property
    def _phases(self) -> list[SteadyRates]:
        model, steps = self._model, self._period / self._model.step
        if model.time != "discrete":
            raise Undefined("it is worked out for discrete time")
        if abs(steps - round(steps)) > 1e-9 * steps or steps > _MOST_PHASES:
            raise InputError(
                "cycle", f"it is {steps:g} steps", f"Give a whole number, up to {_MOST_PHASES:,}."
            )
        mesh = self._options.get("mesh") or (300 if has_state(model) else None)
        phases = [
            steady_rates(model, self._start + k * model.step, mesh) for k in range(round(steps))
        ]
        require_dense(phases[0].layout.size, "a periodic product")
        for k in {0, 1 % len(phases), len(phases) // 2, len(phases) - 1}:
            again = SteadyRates(
                model, self._start + k * model.step + self._period
            ).projection.matrix.dense()
            if not np.allclose(again, phases[k].projection.matrix.dense(), rtol=1e-8, atol=1e-12):
                raise self._not_periodic()
        self._notices += [notice for notice in phases[0].notices if notice.code != "fixed_time"]
        return phases

    def _not_periodic(self) -> InputError:
        return InputError(
            "cycle", f"the rates do not repeat after {self._period:g}", "Give their period."
        )

    @cached_property
    def _product(self) -> tuple[Spectrum, float]:
        """The spectrum of the product, and the log of the factor that was taken out of it."""
        product: Floats = np.eye(self._phases[0].layout.size)
        scale = 0.0
        for phase in self._phases:
            product = phase.projection.matrix.dense() @ product
            size = float(product.max()) or 1.0
            product, scale = product / size, scale + math.log(size)
        return Spectrum(Entries.from_dense(product)), scale

    @cached_property
    def _simulated(self) -> tuple[float, dict[str, float]]:
        """In continuous time: run the rare population, cycle after cycle, until its growth
        settles."""
        from instar.continuous.trajectory import integrate
        from instar.lifecycle.rarity import Rare

        if any(map(is_random, self._model.inputs.values())):
            raise InputError(
                "cycle", "the model has random inputs", "Use viability for its stochastic growth."
            )
        rare = Rare(self._model, 0)
        for time in self._period * np.linspace(0.01234, 0.98765, 41):
            if not np.allclose(
                rare.sample(time),
                rare.sample(time + self._period),
                rtol=1e-7,
                atol=1e-12,
                equal_nan=True,
            ):
                raise self._not_periodic()
        model, rtol = when_rare(self._model), self._options.get("rtol")
        for cycles in (4, 8, 16, 32, 64, 128, 256):
            run = integrate(model, self._period * np.arange(cycles + 1.0), rtol, None)
            counts = np.array([run.series[name] for name in model.stages])
            totals = counts.sum(axis=0)
            if not totals[-1] > 0:
                raise Undefined(
                    "the population dies out altogether; give it an initial population that breeds"
                )
            growth = np.diff(np.log(np.maximum(totals, 1e-300)))
            assert run.errors is not None
            noise = sum(run.errors()[name][-1] for name in model.stages) / totals[-1] / cycles * 2
            unsettled = float(np.ptp(growth[-max(cycles // 4, 2) :]))
            self._estimate = (unsettled + noise) / self._period
            if unsettled <= max(noise, run.rtol or 0) or abs(math.log(totals[-1])) > 250:
                break
        if unsettled > 1e-2:
            raise Undefined(
                "growth per cycle does not settle, as when generations take several cycles"
            )
        return float(growth[-1]), dict(
            zip(model.stages, (counts[:, -1] / totals[-1]).tolist(), strict=True)
        )

    def _errors(self) -> dict[str, Any]:
        if self._estimate is None or self.lambda_ is None:
            return {}
        per_cycle = self._estimate * self._period * (self.cycle_growth or 0)
        return {
            "r": self._estimate,
            "lambda": self._estimate * self.lambda_,
            "cycle_growth": per_cycle,
        }

    @quantity
    def r(self) -> float:
        """The mean growth rate per time unit."""
        if self._model.time != "discrete":
            return self._simulated[0] / self._period
        spectrum, scale = self._product
        if spectrum.root == 0:
            raise Undefined(NO_LOOP)
        return (math.log(spectrum.root) + scale) / self._period

    @quantity
    def lambda_(self) -> float:
        """The geometric mean growth per step, or per time unit."""
        return float(np.exp(self._needs("r") * self._model.step))

    @quantity
    def cycle_growth(self) -> float:
        """The growth factor over one whole cycle."""
        return float(np.exp(self._needs("r") * self._period))

    @quantity
    def stable_distribution(self) -> dict[str, float]:
        """At the start of a cycle."""
        if self._model.time != "discrete":
            return self._simulated[1]
        layout = self._phases[0].layout
        return layout.by_stage(layout.totals(self._product[0].right))

    @quantity
    def phases(self) -> list[Record]:
        """For each step of the cycle: its `matrix`, the `stable_distribution` and
        `reproductive_value` over classes, and the `sensitivity` and `elasticity` of `cycle_growth`
        to its entries."""
        matrices = [phase.projection.matrix.dense() for phase in self._phases]
        rights, lefts = [self._product[0].right], [self._product[0].left]
        for forward, backward in zip(matrices, matrices[::-1], strict=True):
            rights.append((ahead := forward @ rights[-1]) / ahead.sum())
            lefts.insert(0, (behind := lefts[0] @ backward) / behind.sum())
        found = []
        for k, matrix in enumerate(matrices):
            relative = np.outer(lefts[k + 1], rights[k]) / (lefts[k + 1] @ matrix @ rights[k])
            found.append(Record(
                time=self._start + k * self._model.step, matrix=matrix,
                stable_distribution=rights[k],
                reproductive_value=lefts[k] / (lefts[k] @ rights[k]),
                sensitivity=relative * self._needs("cycle_growth"), elasticity=relative * matrix,
            ))  # fmt: skip
        return found

    def _dial(self, key: str) -> Dial:
        options = {**self._options, "target": None}
        return parameter_dial(
            self._model, key, lambda model: PeriodicAnalysis(model, options)._needs("lambda_")
        )
