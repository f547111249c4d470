"""The result of `viability`."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from instar.analysis import uncertainty as uncertain
from instar.analysis.result import Result, Table, columns_to_table, labelled_matrix, quantity
from instar.analysis.simulation.ensemble import LEVELS
from instar.analysis.viability.outcomes import ConditionFigures
from instar.analysis.viability.risk import Risk
from instar.analysis.viability.stochastic_growth import (
    StochasticGrowth,
    assumptions,
    stochastic_growth,
)
from instar.arrays import Floats
from instar.backends import is_split
from instar.errors import Notice, Undefined, located
from instar.model import fields
from instar.model.model import Model
from instar.records import Record

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Viability(Result):
    """The risk of extinction. With several scenarios, the keys outside `scenarios` are the
    first's."""

    _command = "viability"
    _plain_keys = ("time", "replicates", "individuals")

    def __init__(
        self, models: Mapping[str, Model], options: Mapping[str, Any], unstarted: Model
    ) -> None:
        """`unstarted` is the first model, before any state was written into it as its start."""
        super().__init__(models.values(), options)
        self._unstarted = unstarted
        self._seed = options["seed"]
        self._risks = {name: Risk(model, options) for name, model in models.items()}
        self._risk = next(iter(self._risks.values()))
        self._run = self._risk.runs
        self.time = self._run.time
        self.replicates: int = self._run.count
        self.individuals: bool = options.get("individuals", is_split(self._model))
        for name, risk in self._risks.items():
            self._notices += [self._of_scenario(name, notice) for notice in risk.notices]
        self._notices += assumptions(self._model)
        local = {**options, "scheduler": None}
        for risk in self._risks.values():
            risk._options["scheduler"] = None  # the runs are done, and a client cannot be pickled
        self._intervals = options.get("uncertainty") and uncertain.intervals(
            self._model,
            options["uncertainty"],
            lambda model: _headline(Risk(model, local)),
            self._notices,
            options["scheduler"],
        )

    def _of_scenario(self, name: str, notice: Notice) -> Notice:
        if len(self._risks) == 1 or notice.code not in ("failed_to_establish", "unknown_fates"):
            return notice
        return Notice(notice.code, f"Scenario {name}: {notice.message}")

    @cached_property
    def _growth(self) -> StochasticGrowth:
        return stochastic_growth(self._unstarted, self._options["seed"])

    @quantity
    def extinction_probability(self) -> float:
        """The chance that by the end the total has fallen to the threshold from above, or has
        never been above it."""
        return self._risk.probability()

    @quantity
    def failed_to_establish(self) -> float:
        """The part of that chance in which the total is never above the threshold."""
        return self._risk.failure()

    @quantity
    def bounds(self) -> list[float]:
        """The risk if none, and if all, of the runs that could not be followed died out."""
        return self._risk.bounds

    @quantity
    def interval(self) -> list[float]:
        """The 95% confidence interval, from the number of replicates and the `bounds`."""
        return self._risk.interval()

    @quantity
    def risk(self) -> Record:
        """By `time`: the `probability`, its `lower` and `upper` limits, and the share of runs that
        are `not_established` yet. One that never is counts from when nobody is left and nobody can
        come, or else at the end."""
        self._attempt("risk.probability", self._risk.require_known)
        return self._risk.course()

    @quantity
    def time_to_extinction(self) -> Record:
        """The `median` over all runs, and the `mean` among those that die out by the end. A run
        that fails to establish has died out only if nobody is left and nobody can come."""
        risk = self._risk
        return self._record("time_to_extinction", median=risk.median_time, mean=risk.mean_time)

    @quantity
    def expected_minimum_abundance(self) -> float:
        """The mean, over runs, of the lowest total from establishment on. A run that fails to
        establish gives its lowest of all."""
        return self._risk.expected_minimum()

    @quantity
    def abundance(self) -> Record:
        """The total by `time`: its `mean`, and its `quantiles` at the `levels`."""
        if self._run.outgrown:
            self._reasons["abundance.mean"] = (
                "it is empty from when the first run grew too large to follow"
            )
        return Record(
            mean=self._run.mean[:, 0], levels=list(LEVELS), quantiles=self._run.quantiles()[:, :, 0]
        )

    @quantity
    def outcomes(self) -> dict[str, Record]:
        """For each of the model's outcomes: the `chance` of a spell that is long enough by the end,
        the mean `time` at which the first begins, such `spells` per time unit, and the `share` of
        time in which the condition holds. Each has its standard error, as `chance_error`."""
        return self._outcomes_of(self._risk, "outcomes")

    def _outcomes_of(self, risk: Risk, key: str) -> dict[str, Record]:
        return {
            name: self._record(f"{key}.{name}", **ConditionFigures(risk.runs, k).as_outcome())
            for name, k in risk.watchlist.outcomes.items()
        }

    @quantity
    def occupancy(self) -> dict[str, dict[str, Floats]]:
        """By group, level and `time`: the share of runs in which the level has at least one
        individual of the stages that count."""
        return {
            group: {name: ConditionFigures(self._run, k).occupancy() for name, k in levels.items()}
            for group, levels in self._risk.watchlist.levels.items()
        }

    @quantity
    def local_risk(self) -> dict[str, dict[str, Record]]:
        """By group and level: the `extinction_probability`, that by the end it has been emptied or
        never occupied, with its `interval` and the part that has `failed_to_establish`."""

        def loss(key: str, position: int) -> Record:
            return self._record(key, **ConditionFigures(self._run, position).as_loss())

        return {
            group: {name: loss(f"local_risk.{group}.{name}", k) for name, k in levels.items()}
            for group, levels in self._risk.watchlist.levels.items()
        }

    @quantity
    def stochastic_growth_rate(self) -> float:
        """The long-run mean of log growth per time unit, without the chance of individual fates."""
        return self._growth.estimate[0]

    @quantity
    def stochastic_growth_standard_error(self) -> float:
        """From sampling, from what is left of the start, and from any mesh or time step."""
        return self._growth.estimate[1]

    @quantity
    def small_noise_growth_rate(self) -> float:
        """Tuljapurkar's approximation: log lambda of the mean matrix, less half its relative
        variance."""
        return self._growth.small_noise()

    @quantity
    def stochastic_sensitivities(self) -> Record:
        """The `sensitivity` and `elasticity` of that rate to the entries, over `classes`."""
        return self._growth.surfaces()

    @quantity
    def parameters(self) -> dict[str, Record | None]:
        """The `sensitivity` of that rate to each parameter, with its `error` and `elasticity`."""
        return {
            n: self._attempt(f"parameters.{n}", functools.partial(self._slope, n))
            for n in self._model.parameters
        }

    def _slope(self, parameter: str) -> Any:
        return self._growth.by_parameter(parameter)

    @quantity
    def scenarios(self) -> list[Record]:
        """Each one's risk, and its `difference` from the first with the interval of paired runs."""
        return [self._scenario(name, risk) for name, risk in self._risks.items()]

    def _scenario(self, name: str, risk: Risk) -> Record:
        def difference_interval() -> list[float]:
            gap, half = risk.difference_from(self._risk)
            return [gap - half, gap + half]

        return self._record(
            f"scenarios.{name}",
            name=lambda: name,
            extinction_probability=risk.probability,
            failed_to_establish=risk.failure,
            expected_minimum_abundance=risk.expected_minimum,
            bounds=lambda: risk.bounds,
            interval=risk.interval,
            risk=risk.course,
            time=lambda: risk.runs.time,
            difference=lambda: risk.difference_from(self._risk)[0],
            difference_interval=difference_interval,
            outcomes=lambda: self._outcomes_of(risk, f"scenarios.{name}.outcomes"),
        )

    @quantity
    def intervals(self) -> dict[str, Record]:
        """The `mean` and 95% `interval` of the main figures over the draws of uncertain
        parameters."""
        if not self._intervals:
            raise Undefined("no uncertainty was given")
        found = dict(self._intervals)
        unknown = found.pop("is_unknown")
        if unknown.mean > 0:  # to leave those draws out would leave out the booming populations
            raise Undefined(
                f"in {round(unknown.mean * unknown.draws)} of {unknown.draws} draws, runs grew too "
                "large to follow to the end"
            )
        return found

    def _tables(self) -> dict[str, Table]:
        bands = {
            f"quantile {level:g}": row
            for level, row in zip(LEVELS, self._run.quantiles()[:, :, 0], strict=True)
        }
        others = {
            f"probability: {name}": risk.course().probability
            for name, risk in list(self._risks.items())[1:]
            if len(risk.runs.time) == len(self.time)
        }
        course = dict(self._risk.course())
        waiting = {"not_established": course.pop("not_established")}
        main = {"time": self.time, **course, "mean": self._run.mean[:, 0]}
        occupied = {
            f"occupancy: {level}": shares
            for levels in self._needs("occupancy").values()
            for level, shares in levels.items()
        }
        return {"risk": columns_to_table(main | bands | others | waiting | occupied)}

    def to_pandas(self, matrix: Literal["sensitivity", "elasticity"] | None = None) -> pd.DataFrame:
        """The risk and abundance by time; or the named matrix of `stochastic_sensitivities`,
        labelled with its classes. Columns are the class of origin."""
        if matrix is None:
            return super().to_pandas()
        with located("to_pandas"):
            key = fields.one_of("sensitivity", "elasticity")(matrix)

        def surface() -> tuple[Floats, list[str]]:
            found = self._needs("stochastic_sensitivities")
            return found[key], found.classes

        return labelled_matrix(key, surface)

    def to_xarray(self) -> xr.Dataset:
        return self.to_pandas().to_xarray()


def _headline(risk: Risk) -> dict[str, float]:
    try:
        risk.require_known()
    except Undefined:
        return {"is_unknown": 1.0}
    return {
        "extinction_probability": risk.probability(),
        "expected_minimum_abundance": risk.expected_minimum(),
        "is_unknown": 0.0,
    }
