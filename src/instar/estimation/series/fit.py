"""The `fit` command: estimates, their Wald intervals, and checks of the residuals.

The covariance of the estimates is (J'J)^-1, where J is the Jacobian of the deviance residuals at
the optimum. Directions in which J is singular are combinations that the data do not determine.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import stats

from instar.analysis.command import command
from instar.analysis.ranges import Ranges, named
from instar.analysis.result import Result, Table, columns_to_table, quantity
from instar.arrays import Floats
from instar.errors import InputError, Notice, listing
from instar.estimation.series.calibration import Calibration
from instar.estimation.series.likelihoods import FAMILIES
from instar.estimation.series.observations import observations
from instar.estimation.series.unknowns import Unknowns
from instar.io.files import PathLike, write_text
from instar.io.load import load_plain
from instar.io.model_file import to_toml
from instar.io.options import ModelLike, TableLike
from instar.io.tables.data_table import DataTable
from instar.lifecycle.groups.expansion import as_given
from instar.model import fields
from instar.model.environment import read_start
from instar.model.from_matrices import Counts
from instar.model.model import Model
from instar.numerics.tolerances import TINY
from instar.records import Record

NO_EFFECT = 1e-6
"""A parameter has none if its column of the Jacobian is this small beside the largest."""
FLAT = 1e-4
"""With the Jacobian's columns of length 1, the likelihood is flat below this singular value."""
SHARE_IN_FLAT = 0.02
"""A parameter is not determined if it has more than this weight in a flat direction."""
AT_BOUND = 1e-3
"""An estimate is at a bound if its position is this near."""
EXACT_FIT = 1e-4
"""Misfits under this share of the largest observation are numerical, and so are their patterns."""


class Fit(Result):
    """Parameters by maximum likelihood. `model` is the model with them."""

    _command = "fit"

    def __init__(self, given: Model, search: Calibration, options: Mapping[str, Any]) -> None:
        super().__init__([given], options)
        self._search = search
        self._names = options["estimate"]
        self._position, self._reached = search.search(options["starts"])
        self.model = as_given(search.unknowns.model_at(self._position))
        self._predicted = search.predicted(self._position)
        self._residuals = search.likelihood.residuals(self._predicted)
        self._degrees_of_freedom = len(search.data.values) - len(self._names)
        self._covariance, self._unidentifiable = self._invert_information()
        self._notices += search.data.notices
        self._check_estimates()
        self._check_residuals()

    def _invert_information(self) -> tuple[Floats, list[list[str]]]:
        """The position's covariance, and the groups of parameters that are not determined."""
        search = self._search
        jacobian = search.jacobian(self._position, central=True)
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths = np.where(lengths > NO_EFFECT * lengths.max(), lengths, np.inf)
        _, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
        is_flat = singular < max(FLAT, 3 * search.rtol)  # or lost in the run's own error
        groups = [
            [self._names[k] for k in np.flatnonzero(np.abs(direction) > SHARE_IN_FLAT)]
            for direction in directions[is_flat]
        ]
        root = directions[~is_flat] / singular[~is_flat, None] / lengths
        covariance = root.T @ root
        if search.likelihood.family in ("normal", "lognormal"):
            # Maximum likelihood divides the sum of squares by n, which is biased.
            covariance *= len(jacobian) / self._degrees_of_freedom
        return covariance, groups

    def _check_estimates(self) -> None:
        for group in self._unidentifiable:
            what = f"tell {listing(group)} apart" if len(group) > 1 else f"determine {group[0]}"
            message = f"The data cannot {what}, so no interval is given."
            self._notices.append(Notice("unidentifiable", message))
        unknowns = self._search.unknowns
        room = np.minimum(self._position - unknowns.low, unknowns.high - self._position)
        if names := [self._names[k] for k in np.flatnonzero(room < AT_BOUND)]:
            message = (
                f"The estimate of {listing(names)} is at a bound, so its interval is unreliable."
            )
            self._notices.append(Notice("at_bound", message))

    def _check_residuals(self) -> None:
        data = self._search.data
        residuals = self._residuals[np.lexsort((data.times, data.which))]
        deviance = residuals @ residuals

        # Independent residuals have an autocorrelation of 0, with a standard error of 1 / sqrt(n).
        autocorrelation = residuals[1:] @ residuals[:-1] / (deviance + TINY)
        misfit = np.abs(self._predicted - data.values).max()
        is_inexact = misfit > EXACT_FIT * np.abs(data.values).max()
        if is_inexact and autocorrelation > 3 / np.sqrt(len(residuals)):
            message = (
                f"Successive residuals are correlated ({autocorrelation:.2f}): the model misses a "
                "pattern, and the intervals are too narrow."
            )
            self._notices.append(Notice("autocorrelation", message))

        # Poisson counts have a dispersion of 1, with the standard error of a chi-squared.
        dispersion = deviance / self._degrees_of_freedom
        standard_error = np.sqrt(2 / self._degrees_of_freedom)
        if self._search.likelihood.family == "poisson" and dispersion > 1 + 4 * standard_error:
            message = (
                f"The counts vary {dispersion:.3g} times as much as Poisson errors allow, so the "
                "intervals are too narrow. Try negative-binomial."
            )
            self._notices.append(Notice("overdispersed", message))

    @quantity
    def estimates(self) -> dict[str, Record]:
        """Each one's `value`, `standard_error` and 95% `interval`, from the likelihood's
        curvature."""
        unknowns = self._search.unknowns

        def values_at(position: Floats) -> Floats:
            return unknowns.values(np.clip(position, unknowns.low, unknowns.high))

        # Student's t allows for an estimated spread. Poisson errors have none.
        is_poisson = self._search.likelihood.family == "poisson"
        quantile = stats.t.ppf(0.975, np.inf if is_poisson else self._degrees_of_freedom)
        errors = np.sqrt(np.diag(self._covariance))
        values = values_at(self._position)
        lows = values_at(self._position - quantile * errors)
        highs = values_at(self._position + quantile * errors)
        standard_errors = errors * unknowns.slopes(values)

        estimates = {}
        for k, name in enumerate(self._names):
            estimates[name] = Record(
                value=float(values[k]),
                standard_error=float(standard_errors[k]),
                interval=[float(lows[k]), float(highs[k])],
            )
            if any(name in group for group in self._unidentifiable):
                for key in ("interval", "standard_error"):
                    estimates[name][key] = None
                    self._reasons[f"estimates.{name}.{key}"] = "the data do not determine it"
        return estimates

    @quantity
    def unidentifiable(self) -> list[list[str]]:
        """Groups of parameters that the data cannot tell apart."""
        return self._unidentifiable

    @quantity
    def correlation(self) -> Floats:
        errors = np.sqrt(np.diag(self._covariance))
        return self._covariance / np.outer(errors, errors)

    @quantity
    def log_likelihood(self) -> float:
        return self._search.likelihood.log_likelihood(self._predicted)

    @quantity
    def aic(self) -> float:
        likelihood = self._search.likelihood
        estimated = len(self._names) + likelihood.spreads_estimated
        return 2 * (estimated - likelihood.log_likelihood(self._predicted))

    @quantity
    def optima(self) -> list[float]:
        """The log likelihood that each start reached, before the best was polished."""
        return sorted(self._reached, reverse=True)

    @quantity
    def series(self) -> dict[str, Record]:
        """By `time`: `observed`, `fitted` and standardised `residuals`; and the share of the
        variance that is `explained`."""
        data = self._search.data
        series = {}
        for k, label in enumerate(data.series):
            rows = np.flatnonzero(data.which == k)
            if not len(rows):
                continue
            rows = rows[np.argsort(data.times[rows])]
            observed = data.values[rows]
            fitted = self._predicted[rows]
            explained = None
            if observed.var():
                explained = float(1 - np.mean((observed - fitted) ** 2) / observed.var())
            series[label] = Record(
                time=data.times[rows],
                observed=observed,
                fitted=fitted,
                residuals=self._residuals[rows],
                explained=explained,
            )
        return series

    def _tables(self) -> dict[str, Table]:
        rows = [
            [name, estimate.value, estimate.standard_error, *(estimate.interval or [None, None])]
            for name, estimate in (self.estimates or {}).items()
        ]
        data = self._search.data
        labels = np.array(list(data.series))[data.which].tolist()
        residuals = {
            "series": labels,
            "time": data.times,
            "observed": data.values,
            "fitted": self._predicted,
            "residual": self._residuals,
        }
        return {
            "Estimates": [["parameter", "value", "standard error", "2.5%", "97.5%"], *rows],
            "Residuals": columns_to_table(residuals),
        }

    def save(self, path: PathLike, plot: str | None = None) -> None:
        """A toml file is the fitted model; the other endings hold the result."""
        if Path(path).suffix.lower() == ".toml":
            write_text(path, to_toml(self.model))
        else:
            super().save(path, plot)


@command
def fit(
    model: ModelLike,
    data: TableLike,
    estimate: str | Sequence[str],
    *,
    errors: Literal["normal", "lognormal", "poisson", "negative-binomial"] = "normal",
    observe: Mapping[str, str] | None = None,
    bounds: Ranges = (),
    start: float | str | None = None,
    starts: int = 8,
    rtol: float | None = None,
    set: Mapping[str, Any] | None = None,
    initial: Counts | None = None,
    sheet: str | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    encoding: str | None = None,
) -> Fit:
    """Estimate parameters of a deterministic model from series of counts, starting from its values.

    estimate: parameters, and "initial.X" for the starting number of a stage or variable.
    errors: "normal", "lognormal", "poisson" or "negative-binomial".
    observe: {column: expression}, where the headings are not the model's own series.
    bounds: "a=0:1" or {"a": (0, 1)}. Otherwise a parameter that starts positive stays so.
    start: the time or date in the data that is the model's t = 0.
    starts: the number of searches.
    sheet, decimal, encoding: for reading the data.
    """
    model = load_plain(model, set=set, initial=initial)
    if isinstance(estimate, str):
        estimate = estimate.split(",")
    names = list(dict.fromkeys(name.strip() for name in estimate))
    options: dict[str, Any] = fields.read_keys(
        {
            "errors": errors,
            "observe": observe or {},
            "start": start,
            "starts": starts,
            "rtol": rtol,
        },
        {
            "errors": fields.one_of(*FAMILIES),
            "observe": fields.table,
            "start": read_start,
            "starts": fields.counting,
            "rtol": fields.accuracy,
        },
    )
    options |= {"estimate": names, "bounds": named(bounds, "bounds")}
    table = DataTable.of(data, sheet=sheet, decimal=decimal, encoding=encoding)
    seen = observations(model, table, options["observe"], options.get("start"))
    if not 0 < len(names) < len(seen.values) - 1:
        raise InputError(
            "estimate",
            f"{len(seen.values)} observations cannot give {len(names)} parameters",
            "Name at least one, and fewer than that.",
        )
    unknowns = Unknowns(seen.model, names, options["bounds"])
    return Fit(model, Calibration(seen, unknowns, errors, rtol), options)
