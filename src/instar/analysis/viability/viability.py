"""The `viability` command."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from instar.analysis import uncertainty as uncertain
from instar.analysis.comparison.compare import named
from instar.analysis.result import Result, Table, columns_to_table, quantity
from instar.analysis.simulation.ensemble import LEVELS, Ensemble, is_split
from instar.analysis.simulation.simulate import RANDOM_OPTIONS, simulate
from instar.analysis.viability.stochastic_growth import (
    SimulatedGrowth,
    is_linear,
    stochastic_growth,
)
from instar.arrays import Floats
from instar.discrete.kernels.mesh_choice import has_state
from instar.environment.weather import new_seed
from instar.errors import InputError, Notice, Undefined, located
from instar.io.load import load
from instar.io.options import Reading
from instar.model import fields
from instar.model.from_matrices import from_matrices
from instar.model.matrix import MatrixStages
from instar.model.model import Model, with_warnings
from instar.numerics.sampling import Watch
from instar.records import Record

if TYPE_CHECKING:
    import xarray as xr

_Z = 1.959963984540054


def wilson(successes: Any, count: int) -> Floats:
    """The 95% interval for a proportion. Unlike the usual one it is sound near 0 and 1."""
    centre, half = (
        successes + _Z**2 / 2,
        _Z * np.sqrt(successes * (1 - successes / count) + _Z**2 / 4),
    )
    return np.clip(np.round(np.array([centre - half, centre + half]) / (count + _Z**2), 15), 0, 1)


def ceiling_of(model: Model, individuals: bool, risk_only: bool) -> float:
    """Where single individuals are followed, a run that has grown this far is stopped."""
    if not individuals or (model.time == "discrete" and not has_state(model)):
        return 1e300
    if not (risk_only and is_linear(model)):
        return 2e5 if model.time == "discrete" else 2e7
    start = simulate(model, 0, individuals=True, seed=0).series
    return max(2e3, 30 * sum(float(start[name][0]) for name in model.stages))


def run_replicates(model: Model, options: Mapping[str, Any]) -> Ensemble:
    stages, whole = (
        options.get("stages") or list(model.stages),
        options.get("individuals", is_split(model)),
    )
    with located("stages"):
        fields.table(dict.fromkeys(stages), model.stages)
    threshold, followed = options["threshold"], whole and options.get("method") != "leap"
    ceiling = max(ceiling_of(model, followed, risk_only=True), 30 * threshold)
    watch = Watch(np.isin(list(model.stages), stages), float(threshold), float(ceiling), False)
    ensemble = Ensemble(model, {**options, "individuals": whole}, watch)
    if not whole and threshold == 0:
        message = (
            "Numbers are not whole, so they hardly ever reach 0. Give a --threshold, or split "
            "the matrix."
        )
        ensemble.notices.append(Notice("no_threshold", message))
    return ensemble


class Viability(Result):
    """The risk of extinction. With several scenarios, the keys outside `scenarios` are the
    first's."""

    _command = "viability"
    _plain_keys = ("time", "replicates", "individuals")

    def __init__(self, models: Mapping[str, Model], options: Mapping[str, Any]) -> None:
        super().__init__(models.values(), options)
        self._seed = options["seed"]
        self._runs = {name: run_replicates(model, options) for name, model in models.items()}
        self._run = next(iter(self._runs.values()))
        self.time, self.replicates = self._run.time, self._run.count
        self.individuals = options.get("individuals", is_split(self._model))
        self._notices += [notice for run in self._runs.values() for notice in run.notices]
        if not is_linear(self._model):
            self._notices.append(
                Notice("low_density", "The stochastic growth rate is that at vanishing density.")
            )
        local = {**options, "scheduler": None}
        self._intervals = options.get("uncertainty") and uncertain.intervals(
            self._model,
            options["uncertainty"],
            lambda model: _headline(run_replicates(model, local)),
            self._notices,
            options["scheduler"],
        )

    @cached_property
    def _growth(self) -> SimulatedGrowth:
        return stochastic_growth(self._model, self._options)

    @quantity
    def extinction_probability(self) -> float:
        """The chance that the total is ever at or below the threshold by the end."""
        return _headline(self._run)["extinction_probability"]

    @quantity
    def interval(self) -> list[float]:
        """Its 95% confidence interval, from the number of replicates alone."""
        return wilson(self._run.extinctions.sum(), self.replicates).tolist()

    @quantity
    def risk(self) -> Record:
        """The same by `time`: the `probability`, and its `lower` and `upper` limits."""
        return _risk(self._run)

    @quantity
    def time_to_extinction(self) -> Record:
        """The `median` over all runs, and the `mean` among those that die out by the end."""
        gone = np.cumsum(self._run.extinctions)

        def median() -> float:
            if 2 * gone[-1] < self.replicates:
                raise Undefined("most runs outlast the end")
            return float(self.time[np.argmax(2 * gone >= self.replicates)])

        def mean() -> float:
            if not gone[-1]:
                raise Undefined("no run dies out")
            return float(self._run.extinction_time / gone[-1])

        return self._record("time_to_extinction", median=median, mean=mean)

    @quantity
    def expected_minimum_abundance(self) -> float:
        """The mean, over runs, of the lowest total."""
        return _headline(self._run)["expected_minimum_abundance"]

    @quantity
    def abundance(self) -> Record:
        """The total by `time`: its `mean`, and its `quantiles` at the `levels`."""
        if self._run.stopped:
            self._reasons["abundance.mean"] = "it is empty from when the first run was stopped"
        return Record(
            mean=self._run.mean[:, 0], levels=list(LEVELS), quantiles=self._run.quantiles()[:, :, 0]
        )

    @quantity
    def stochastic_growth_rate(self) -> float:
        """The long-run mean of log growth per time unit, without the chance of individual fates."""
        return self._growth.estimate[0]

    @quantity
    def stochastic_growth_standard_error(self) -> float:
        return self._growth.estimate[1]

    @quantity
    def small_noise_growth_rate(self) -> float:
        """Tuljapurkar's approximation: log lambda of the mean matrix, less half its relative
        variance."""
        return self._growth.small_noise()

    @quantity
    def stochastic_sensitivities(self) -> Record:
        """The `sensitivity` and `elasticity` of log growth per step to the entries, over
        `classes`."""
        return self._growth.surfaces()

    @quantity
    def parameters(self) -> dict[str, Record | None]:
        """The `sensitivity` of log growth per step to each parameter, and its `elasticity`."""
        return {
            n: self._attempt(f"parameters.{n}", functools.partial(self._slope, n))
            for n in self._model.parameters
        }

    def _slope(self, parameter: str) -> Any:
        return self._growth.by_parameter(parameter)

    @quantity
    def scenarios(self) -> list[Record]:
        """Each one's risk, and its `difference` from the first with the interval of paired runs."""
        found = []
        for name, run in self._runs.items():
            record = Record(
                name=name,
                **_headline(run),
                interval=wilson(run.extinctions.sum(), run.count).tolist(),
                risk=_risk(run),
            )
            gap = record.extinction_probability - _headline(self._run)["extinction_probability"]
            if run._engine.width == self._run._engine.width:
                variance = (
                    int.from_bytes(run.fates) ^ int.from_bytes(self._run.fates)
                ).bit_count() / run.count - gap**2
            else:
                variance = sum(
                    p * (1 - p)
                    for p in (record.extinction_probability, record.extinction_probability - gap)
                )
            half = _Z * math.sqrt(max(variance, 0) / run.count)
            found.append(
                Record(
                    record
                    | {
                        "time": run.time,
                        "difference": gap,
                        "difference_interval": [gap - half, gap + half],
                    }
                )
            )
        return found

    @quantity
    def intervals(self) -> dict[str, Record]:
        """The `mean` and 95% `interval` of the main figures over the draws of uncertain
        parameters."""
        if not self._intervals:
            raise Undefined("no uncertainty was given")
        return self._intervals

    def _tables(self) -> dict[str, Table]:
        bands = {
            f"quantile {level:g}": row
            for level, row in zip(LEVELS, self._run.quantiles()[:, :, 0], strict=True)
        }
        others = {
            f"probability: {n}": _risk(run).probability
            for n, run in list(self._runs.items())[1:]
            if len(run.time) == len(self.time)
        }
        return {
            "risk": columns_to_table(
                {
                    "time": self.time,
                    **_risk(self._run),
                    "mean": self._run.mean[:, 0],
                    **bands,
                    **others,
                }
            )
        }

    def to_xarray(self) -> xr.Dataset:
        return self.to_pandas().to_xarray()


def _headline(run: Ensemble) -> dict[str, float]:
    return {
        "extinction_probability": float(run.extinctions.sum() / run.count),
        "expected_minimum_abundance": float(run.least / run.count),
    }


def _risk(run: Ensemble) -> Record:
    gone = np.cumsum(run.extinctions)
    lower, upper = wilson(gone, run.count)
    return Record(probability=gone / run.count, lower=lower, upper=upper)


def viability(
    *models: Any,
    until: float,
    threshold: float = 0,
    stages: str | Sequence[str] | None = None,
    replicates: int = 1000,
    seed: int | None = None,
    every: float | None = None,
    individuals: bool | None = None,
    method: str | None = None,
    step: float | None = None,
    scenario: Mapping[str, Mapping[str, Any]] | None = None,
    environments: str | None = None,
    weights: Sequence[float] | None = None,
    transitions: Any = None,
    uncertainty: Any = None,
    draws: int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Viability:
    """The risk that the total of `stages` (by default all) falls to `threshold` by the time
    `until`.

    Several model files are scenarios, run on the same weather. Several matrices are environments,
    one of which is drawn at each step.
    individuals: whether to count whole individuals; by default, wherever births are apart.
    method, step: for individuals in continuous time, "exact" or "leap", and the length of a leap.
    scenario: {name: {parameter: value}}, further scenarios of the first model.
    environments: "resample" (with `weights` or Markov `transitions`), "cycle", or "scenarios" to
        treat matrices as scenarios.
    uncertainty, draws: {parameter: distribution} or a table of draws, and how many to use.
    """
    given = {"until": until, "threshold": threshold, "replicates": replicates, "seed": seed,
    "every": every,
             "individuals": individuals, "method": method, "step": step, "threads": threads,
             "draws": draws}  # fmt: skip
    readers = {
        "until": fields.positive,
        "threshold": fields.real,
        "every": fields.positive,
        "method": fields.one_of("exact", "leap"),
        "draws": fields.counting,
    }
    options = {"seed": new_seed()} | fields.read_keys(given, readers | RANDOM_OPTIONS)
    options["stages"] = (
        [name.strip() for name in stages.split(",")] if isinstance(stages, str) else stages
    )
    loaded = _scenarios(
        models[0] if len(models) == 1 and isinstance(models[0], tuple) else models,
        environments,
        weights,
        transitions,
        reading,
    )
    first = next(iter(loaded.values()))
    loaded |= {name: first.with_parameters(changes) for name, changes in (scenario or {}).items()}
    if uncertainty is not None:
        options["uncertainty"] = uncertain.parameter_draws(
            first, uncertainty, draws or 100, options["seed"]
        )
    return Viability(loaded, options | {"scheduler": scheduler})


def _scenarios(
    sources: Sequence[Any],
    environments: str | None,
    weights: Any,
    transitions: Any,
    reading: Reading,
) -> dict[str, Model]:
    loaded = [load(source, **reading) for source in sources]
    if not loaded or not all(model.stages for model in loaded):
        raise InputError("viability", "it needs a model with stages", "Give one.")
    with located("environments"):
        order = fields.one_of("resample", "cycle", "scenarios")(environments or "resample")
    matrices = len(loaded) > 1 and all(isinstance(model.stages, MatrixStages) for model in loaded)
    if order == "scenarios" or not (
        matrices or environments or weights is not None or transitions is not None
    ):
        return named(loaded)
    first = loaded[0]
    unstarted = isinstance(first.stages, MatrixStages) and first.stages.initial is None
    model = from_matrices(loaded, weights=weights, transitions=transitions, order=order,
    step=first.step, time_unit=first.time_unit,
                          initial=[1] * len(first.stages) if unstarted else None)  # fmt: skip
    notices = [
        Notice(
            "environments",
            f"The {len(loaded)} matrices are environments, of which one applies at each step.",
        )
    ]
    notices += [
        Notice(
            "initial", "The runs start with one individual in each stage. Choose with --initial."
        )
    ] * unstarted
    return {"matrices": with_warnings(model, *notices)}
