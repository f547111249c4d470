"""The `build` command."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from instar.analysis.growth.analyze import analyze
from instar.analysis.result import Result, Table, columns_to_table, flattened, quantity
from instar.analysis.uncertainty import intervals
from instar.environment.weather import generator, new_seed
from instar.errors import InputError, Notice, Undefined, listing
from instar.estimation.census.estimator import Estimator
from instar.estimation.census.lifespans import LifespanEstimator
from instar.estimation.census.pairing import pair_censuses
from instar.estimation.census.records import Records
from instar.estimation.census.sizes import SizeEstimator
from instar.estimation.census.stages import StageEstimator
from instar.io.files import PathLike, write_text
from instar.io.model_file import to_toml
from instar.io.tables.data_table import DataTable
from instar.io.tables.write_tables import write_tables
from instar.model import fields
from instar.model.model import Model
from instar.records import Record

_MEASURED = ("lambda_", "R0", "life_expectancy")


class Build(Result):
    """A model estimated from records. `model` is the model itself."""

    _command = "build"
    _plain_keys = ("kind", "columns", "order", "left_out", "fits", "toml")

    def __init__(self, estimator: Estimator, name: str, options: Mapping[str, Any]) -> None:
        words, records = estimator.words(), estimator.records
        words["parameters"] = words.get("parameters", {}) | estimator.estimates()
        self.model = Model(
            time="discrete", name=name, source=estimator.order, **{"step": records.step} | words
        )
        super().__init__([self.model], options)
        self._estimator, self.kind, self.order, self.fits = (
            estimator,
            estimator.kind,
            estimator.order,
            estimator.fits,
        )
        self.columns = {
            role: heading for role, heading in records.columns.items() if role in records.frame
        }
        self.left_out, self.toml = records.left_out, to_toml(self.model)
        self._notices += records.notices
        self._notices += [
            Notice(
                "left_out",
                f"{item.rows:,} rows, from line {min(item.lines)}, are wholly or partly left "
                f"out: {item.reason}.",
            )
            for item in self.left_out
        ]
        self._drawn: dict[str, list[float]] = {}
        if count := options.get("bootstrap"):
            self._seed = options.get("seed", new_seed())
            self._bootstrap(count)

    def _bootstrap(self, count: int) -> None:
        estimator, stream = self._estimator, generator(self._seed or 0, 0, "bootstrap")
        batch = max(1, 2_000_000 // len(estimator.counts))
        parts = [
            estimator.parameters(estimator.resampled(stream, min(batch, count - done)))
            for done in range(0, count, batch)
        ]
        columns: dict[str, Any] = {}
        for name in parts[0]:
            values = np.concatenate([part[name] for part in parts])
            columns |= (
                {name: values}
                if values.ndim == 1
                else {f"{name}[{k}]": column for k, column in enumerate(values.T)}
            )
        valid = np.isfinite(list(columns.values())).all(axis=0)
        if valid.sum() < count / 2:
            raise InputError(
                "bootstrap",
                "most resamples have too few rows for the regressions",
                "Use fewer terms.",
            )
        if not valid.all():
            self._notices.append(
                Notice(
                    "invalid_draws",
                    f"{count - valid.sum()} of {count} resamples could not be fitted, and are "
                    "left out.",
                )
            )
        self._drawn = {name: values[valid].tolist() for name, values in columns.items()}

    @quantity
    def parameters(self) -> dict[str, Any]:
        return dict(self.model.parameters)

    @quantity
    def table(self) -> dict[str, list[Any]]:
        """By column: the counts of fates, the life table, or the comparison of formulas."""
        return {
            column[0]: list(column[1:]) for column in zip(*self._estimator.table(), strict=True)
        }

    @quantity
    def lambda_(self) -> float | None:
        if any(notice.code == "no_births" for notice in self._notices):
            raise Undefined("the model has no births")
        result = analyze(self.model)
        self._notices += result.warnings
        return result.lambda_

    @quantity
    def draws(self) -> dict[str, list[float]]:
        """The bootstrap's parameters, which `analyze` and `viability` take as `uncertainty`."""
        if not self._drawn:
            raise Undefined("no bootstrap was asked for")
        return self._drawn

    @quantity
    def intervals(self) -> dict[str, Record]:
        """The bootstrap's `mean` and 95% percentile `interval` for the main results."""
        if not self._drawn:
            raise Undefined("no bootstrap was asked for")

        keys = _MEASURED[2 * (self.lambda_ is None) :]

        def measure(model: Model) -> dict[str, Any]:
            result = analyze(model, rtol=1e-4)
            return dict(flattened({key.rstrip("_"): getattr(result, key) for key in keys}))

        return intervals(
            self.model, self._drawn, measure, self._notices, self._options["scheduler"]
        )

    def _tables(self) -> dict[str, Table]:
        return {self.kind: self._estimator.table()} | (
            {"draws": columns_to_table(self._drawn)} if self._drawn else {}
        )

    def save(self, path: PathLike, plot: str | None = None) -> None:
        """A toml file is the model; the other endings hold the result."""
        if Path(path).suffix.lower() == ".toml":
            write_text(path, self.toml)
        else:
            super().save(path, plot)

    def save_draws(self, path: PathLike) -> None:
        if not self._drawn:
            raise InputError("draws", "there are none", "Ask for them with --bootstrap N.")
        write_tables(path, {"draws": columns_to_table(self._drawn)})


def _estimator(records: Records, options: Mapping[str, Any]) -> Estimator:
    roles, chosen = set(records.columns), set(options["columns"])
    state = "size" if "size" in roles and ("size" in chosen or "stage" not in roles) else "stage"
    following = "size_next" if state == "size" else "fate"
    paired, long = {state, following} <= roles, {"id", "year", state} <= roles
    is_table = not (paired or long)
    if is_table and not (
        "age_at_death" in roles or ("age" in roles and roles & {"alive", "deaths"})
    ):
        remedy = (
            "It needs stage and fate; size and size_next; id, year and stage or size; "
            "age_at_death; or age with alive or deaths. Name columns as in --column size=height."
        )
        raise InputError(
            "data", f"its columns ({listing(records.table.names)}) fit no kind of census", remedy
        )
    own = (
        ()
        if is_table
        else ("formulas", "select")
        if state == "size"
        else ("yearly", "prior", "newborn", "parents")
    )
    for key in (
        key
        for key in ("formulas", "select", "yearly", "prior", "newborn", "parents")
        if options.get(key) and key not in own
    ):
        raise InputError(key, "it does not apply to this kind of census", "Leave it out.")
    if is_table:
        records.take("age_at_death", "age", "alive", "deaths", "count", "offspring")
        return LifespanEstimator(records)
    records.take(
        "id",
        "plot",
        "year",
        state,
        following,
        "seeds",
        "offspring",
        *["survival"] * (state == "size" or long),
        *(["flowering"] if state == "size" else ["count"] * paired),
    )
    if not paired:
        pair_censuses(records, state)
    if state == "size":
        return SizeEstimator(records, options["formulas"], options["select"])
    return StageEstimator(
        records, options["yearly"], options["prior"], options.get("newborn"), options["parents"]
    )


def build(
    data: Any,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    yearly: bool = False,
    prior: float = 0,
    newborn: str | None = None,
    parents: str | Sequence[str] = (),
    formulas: Mapping[str, str] | None = None,
    select: bool = False,
    bootstrap: int | None = None,
    seed: int | None = None,
    scheduler: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Build:
    """A matrix model, an integral projection model or a life table from a census sheet.

    columns: {role: heading}, where the headings do not show the roles.
    where: {heading: value or values}, the rows to use.
    yearly, prior, newborn, parents: for stages. A matrix for each year; the weight of a prior, in
        individuals; the stage of offspring; the stages that share the recruits equally.
    formulas, select: for sizes. {rate: formula in z}; whether AIC chooses the others.
    bootstrap, seed: the number of resamples of individuals.
    """
    options: dict[str, Any] = fields.read_keys(
        {
            "columns": columns or {},
            "where": where or {},
            "yearly": yearly,
            "prior": prior,
            "newborn": newborn,
            "formulas": formulas or {},
            "select": select,
            "bootstrap": bootstrap,
            "seed": seed,
        },
        {
            "columns": lambda value: dict(fields.each(value, fields.text)),
            "where": fields.table,
            "yearly": fields.flag,
            "prior": lambda value: value and fields.positive(value),
            "newborn": fields.text,
            "formulas": lambda value: dict(fields.each(value, fields.text)),
            "select": fields.flag,
            "bootstrap": fields.counting,
            "seed": fields.whole,
        },
    ) | {
        "parents": [name.strip() for name in parents.split(",")]
        if isinstance(parents, str)
        else list(parents)
    }
    if options.get("bootstrap", 0) > 100_000:
        raise InputError("bootstrap", "it is over 100,000", "A thousand is usually enough.")
    records = Records(
        DataTable.of(data, sheet=sheet, decimal=decimal, encoding=encoding),
        options["columns"],
        options["where"],
    )
    name = Path(data).stem if isinstance(data, str | os.PathLike) else ""
    return Build(
        _estimator(records, options),
        name,
        options | {"data": Path(data).name if name else None, "scheduler": scheduler},
    )
