"""The `fit` command."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from instar.analysis.ranges import Ranges, named
from instar.analysis.result import Result, Table, columns_to_table, quantity
from instar.arrays import Floats
from instar.errors import InputError, Notice, listing
from instar.estimation.series.calibration import Calibration, read_bounds, with_free_starts
from instar.estimation.series.likelihoods import FAMILIES
from instar.estimation.series.observations import observations
from instar.io.files import PathLike, write_text
from instar.io.load import load
from instar.io.model_file import to_toml
from instar.io.tables.data_table import DataTable
from instar.model import fields
from instar.model.model import Model
from instar.records import Record


class Fit(Result):
    """Parameters by maximum likelihood. `model` is the model with them."""

    _command = "fit"

    def __init__(self, given: Model, search: Calibration, options: Mapping[str, Any]) -> None:
        super().__init__([given], options)
        self._search, self._names, data = search, options["estimate"], search.data
        self._position, self._reached = search.search(options["starts"])
        self.model, self._predicted = (
            search.model_at(self._position),
            search.predicted(self._position),
        )
        self._residuals = search.likelihood.residuals(self._predicted)
        self._freedom = len(data.values) - len(self._names)
        self._notices += data.notices
        self._covariance, self._tangled = self._information(
            search.jacobian(self._position, central=True)
        )
        self._check()

    def _information(self, jacobian: Floats) -> tuple[Floats, list[list[str]]]:
        sizes = np.linalg.norm(jacobian, axis=0)
        sizes = np.where(sizes > 1e-6 * sizes.max(), sizes, np.inf)
        _, singular, directions = np.linalg.svd(jacobian / sizes, full_matrices=False)
        flat = singular < max(1e-4, 3 * self._search._rtol)
        groups = [
            [name for name, weight in zip(self._names, row, strict=True) if abs(weight) > 0.02]
            for row in directions[flat]
        ]
        spread = directions[~flat] / singular[~flat, None] / sizes
        unbiased = (
            len(jacobian) / self._freedom if self._search.likelihood.family in FAMILIES[:2] else 1
        )
        return spread.T @ spread * unbiased, groups

    def _check(self) -> None:
        search, data = self._search, self._search.data
        for group in self._tangled:
            what = f"tell {listing(group)} apart" if len(group) > 1 else f"determine {group[0]}"
            self._notices.append(
                Notice("unidentifiable", f"The data cannot {what}, so no interval is given.")
            )
        if edge := [
            n
            for n, gap in zip(
                self._names,
                np.minimum(self._position - search.low, search.high - self._position),
                strict=True,
            )
            if gap < 1e-3
        ]:
            self._notices.append(
                Notice(
                    "at_bound",
                    f"The estimate of {listing(edge)} is at a bound, so its interval is "
                    "unreliable.",
                )
            )
        ordered = self._residuals[np.lexsort((data.times, data.which))]
        lagged = ordered[1:] @ ordered[:-1] / (ordered @ ordered + 1e-300)
        if (
            lagged > 3 / np.sqrt(len(ordered))
            and np.abs(self._predicted - data.values).max() > 1e-4 * np.abs(data.values).max()
        ):
            self._notices.append(
                Notice(
                    "autocorrelation",
                    f"Successive residuals are correlated ({lagged:.2f}): the model misses a "
                    "pattern, and the intervals are too narrow.",
                )
            )
        if search.likelihood.family == "poisson" and (
            ratio := ordered @ ordered / self._freedom
        ) > 1 + 4 * np.sqrt(2 / self._freedom):
            self._notices.append(
                Notice(
                    "overdispersed",
                    f"The counts vary {ratio:.3g} times as much as Poisson errors allow, so the "
                    "intervals are too narrow. Try negative-binomial.",
                )
            )

    @quantity
    def estimates(self) -> dict[str, Record]:
        """Each one's `value`, `standard_error` and 95% `interval`, from the likelihood's
        curvature."""
        search, errors = self._search, np.sqrt(np.diag(self._covariance))
        reach = errors * stats.t.ppf(
            0.975, np.inf if search.likelihood.family == "poisson" else self._freedom
        )
        values, *ends = (
            search.values(np.clip(self._position + side * reach, search.low, search.high))
            for side in (0, -1, 1)
        )
        slopes = np.where(search.logged, values, search._scale)
        found = {}
        for k, name in enumerate(self._names):
            found[name] = Record(
                value=float(values[k]),
                standard_error=float(errors[k] * slopes[k]),
                interval=[float(end[k]) for end in ends],
            )
            if any(name in group for group in self._tangled):
                found[name].update(standard_error=None, interval=None)
                self._reasons |= {
                    f"estimates.{name}.{key}": "the data do not determine it"
                    for key in ("interval", "standard_error")
                }
        return found

    @quantity
    def unidentifiable(self) -> list[list[str]]:
        """Groups of parameters that the data cannot tell apart."""
        return self._tangled

    @quantity
    def correlation(self) -> Floats:
        errors = np.sqrt(np.diag(self._covariance))
        return self._covariance / np.outer(errors, errors)

    @quantity
    def log_likelihood(self) -> float:
        return self._search.likelihood.log_likelihood(self._predicted)

    @quantity
    def aic(self) -> float:
        return 2 * (
            len(self._names)
            + self._search.likelihood.estimated
            - self._search.likelihood.log_likelihood(self._predicted)
        )

    @quantity
    def optima(self) -> list[float]:
        """The log likelihood that each start reached, before the best was polished."""
        return sorted(self._reached, reverse=True)

    @quantity
    def series(self) -> dict[str, Record]:
        """By `time`: `observed`, `fitted` and standardised `residuals`; and the share of the
        variance that is `explained`."""
        data, found = self._search.data, {}
        for k, label in enumerate(data.series):
            own = np.flatnonzero(data.which == k)
            if len(own := own[np.argsort(data.times[own])]):
                seen, fitted = data.values[own], self._predicted[own]
                explained = (
                    float(1 - np.mean((seen - fitted) ** 2) / seen.var()) if seen.var() else None
                )
                found[label] = Record(
                    time=data.times[own],
                    observed=seen,
                    fitted=fitted,
                    residuals=self._residuals[own],
                    explained=explained,
                )
        return found

    def _tables(self) -> dict[str, Table]:
        rows = [
            [name, e.value, e.standard_error, *(e.interval or [None, None])]
            for name, e in (self.estimates or {}).items()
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


def fit(
    model: Any,
    data: Any,
    estimate: str | Sequence[str],
    *,
    errors: str = "normal",
    observe: Mapping[str, str] | None = None,
    bounds: Ranges = (),
    start: float | None = None,
    starts: int = 8,
    rtol: float | None = None,
    set: Mapping[str, Any] | None = None,
    initial: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Fit:
    """Estimate parameters of a deterministic model from series of counts, starting from its values.

    estimate: parameters, and "initial.X" for the starting number of a stage or variable.
    errors: "normal", "lognormal", "poisson" or "negative-binomial".
    observe: {column: expression}, where the headings are not the model's own series.
    bounds: "a=0:1" or {"a": (0, 1)}. Otherwise a parameter that starts positive stays so.
    start: the time in the data that is the model's t = 0.
    starts: the number of searches.
    sheet, decimal, encoding: for reading the data.
    """
    model = load(model, set=set, initial=initial)
    names = [
        *dict.fromkeys(
            name.strip()
            for name in (estimate.split(",") if isinstance(estimate, str) else estimate)
        )
    ]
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
            "start": fields.real,
            "starts": fields.counting,
            "rtol": fields.accuracy,
        },
    ) | {"estimate": names, "bounds": named(bounds, "bounds")}
    seen = observations(
        model,
        DataTable.of(data, sheet=sheet, decimal=decimal, encoding=encoding),
        options["observe"],
        start,
    )
    if not 0 < len(names) < len(seen.values) - 1:
        raise InputError(
            "estimate",
            f"{len(seen.values)} observations cannot give {len(names)} parameters",
            "Name at least one, and fewer than that.",
        )
    free, keys = with_free_starts(seen.model, names)
    return Fit(
        model,
        Calibration(seen, free, keys, read_bounds(names, options["bounds"]), errors, rtol),
        options,
    )
