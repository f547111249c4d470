"""The `build` command: choose the estimator that suits a sheet, and bootstrap it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from instar.analysis.command import Scheduler, command
from instar.analysis.growth.analyze import analyze
from instar.analysis.result import Result, Table, columns_to_table, flattened, quantity
from instar.analysis.uncertainty import intervals
from instar.arrays import Floats
from instar.environment.weather import generator, new_seed
from instar.errors import InputError, Notice, Undefined, listing, located
from instar.estimation.census.estimator import Estimator
from instar.estimation.census.lifespans import LifespanEstimator
from instar.estimation.census.order import read_order
from instar.estimation.census.records import Records
from instar.estimation.census.sheet.layout import read_transitions
from instar.estimation.census.sheet.roles import NEXT_STATE
from instar.estimation.census.sheet.totals import read_totals
from instar.estimation.census.sizes.estimator import SizeEstimator
from instar.estimation.census.stages.estimator import StageEstimator
from instar.io.files import PathLike, write_text
from instar.io.model_file import to_toml
from instar.io.options import TableLike
from instar.io.tables.data_table import DataTable
from instar.io.tables.write_tables import write_tables
from instar.model import fields
from instar.model.model import Model
from instar.records import Record, as_records

SIZE_OPTIONS = ("formulas", "families", "select")
STAGE_OPTIONS = ("yearly", "prior", "newborn", "parents")
MOST_RESAMPLES = 100_000
WEIGHTS_PER_BATCH = 2_000_000
"""Resamples times rows, which bounds the bootstrap's memory."""
BOOTSTRAP_RTOL = 1e-4
"""Far below the sampling error, and quicker than the default."""


class Build(Result):
    """A model estimated from records. `model` is the model itself.

    `check` compares each census, projected one step, with the next.
    """

    _command = "build"
    _plain_keys = ("kind", "columns", "order", "left_out", "fits", "check", "eviction", "toml")

    def __init__(self, estimator: Estimator, name: str, options: Mapping[str, Any]) -> None:
        records = estimator.records
        words: dict[str, Any] = {"step": records.step} | estimator.words()
        if records.time_unit:
            words["time_unit"] = records.time_unit
        words["parameters"] = words.get("parameters", {}) | estimator.estimates()
        self.model = Model(time="discrete", name=name, source=estimator.order, **words)
        super().__init__([self.model], options)
        self._estimator = estimator
        self.kind = estimator.kind
        self.order = estimator.order
        self.fits = as_records(estimator.fits)
        self.columns = Record(
            (role, records.heading(role)) for role in records.columns if role in records.frame
        )
        self.left_out = records.left_out
        self.toml = to_toml(self.model)
        records.note_unused_columns(f"{options['formulas']} {list(options['where'])}")
        self._notices += records.notices
        self._notices += [
            Notice(
                "left_out",
                f"{item.rows:,} rows, from line {min(item.lines)}, are wholly or partly left "
                f"out: {item.reason}.",
            )
            for item in self.left_out
        ]
        self._check()
        self._drawn: dict[str, list[float]] = {}
        if count := options.get("bootstrap"):
            self._seed = options.get("seed", new_seed())
            self._bootstrap(count)

    def _check(self) -> None:
        with np.errstate(all="ignore"):
            check = self._estimator.check(self.model)
        self.check = check.records()
        self.eviction = check.eviction
        # They come first, since they matter more than any other.
        self._notices[:0] = check.notices(self._estimator.remedy_for_years)

    def _bootstrap(self, count: int) -> None:
        columns = _resample(self._estimator, count, generator(self._seed or 0, 0, "bootstrap"))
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

        keys = ["life_expectancy"] if self.lambda_ is None else ["lambda_", "R0", "life_expectancy"]

        def measure(model: Model) -> dict[str, Any]:
            result = analyze(model, rtol=BOOTSTRAP_RTOL)
            return dict(flattened({key.rstrip("_"): getattr(result, key) for key in keys}))

        return intervals(
            self.model, self._drawn, measure, self._notices, self._options["scheduler"]
        )

    def _details(self) -> Record:
        return Record(
            rows=len(set(map(self._estimator.records.line, self._estimator.records.lines))),
            curves=self._estimator.curves(),
        )

    def _tables(self) -> dict[str, Table]:
        tables = {self.kind: self._estimator.table()}
        if self._drawn:
            tables["draws"] = columns_to_table(self._drawn)
        return tables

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


def _resample(estimator: Estimator, count: int, stream: np.random.Generator) -> dict[str, Floats]:
    """The value in each resample of every parameter, or of every element of one that is a list."""
    per_batch = max(1, WEIGHTS_PER_BATCH // len(estimator.counts))
    batches = [
        estimator.parameters(estimator.resampled(stream, min(per_batch, count - done)))
        for done in range(0, count, per_batch)
    ]
    draws = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    for group in estimator.random_effects:
        group.widen(draws, stream)
    columns = {}
    for name, values in draws.items():
        if values.ndim == 1:
            columns[name] = values
        else:
            columns |= {f"{name}[{k}]": column for k, column in enumerate(values.T)}
    return columns


def _estimator(records: Records, options: Mapping[str, Any]) -> Estimator:
    """Tell the kind of census from the roles of its columns, and read those that it needs."""
    roles = set(records.columns)
    by_size = "size" in roles and ("size" in options["columns"] or "stage" not in roles)
    state = "size" if by_size else "stage"
    is_paired = {state, NEXT_STATE[state]} <= roles
    is_long = {"id", "year", state} <= roles
    if not (is_paired or is_long):
        return _life_table_estimator(records, options)

    _refuse_options(options, STAGE_OPTIONS if by_size else SIZE_OPTIONS)
    with located("order"):
        order = read_order(options["order"]) if options.get("order") else None
    read_transitions(records, state, is_paired)
    if by_size:
        families = options.get("families", {})
        return SizeEstimator(records, options["formulas"], options["select"], order, families)
    return StageEstimator(
        records,
        options["yearly"],
        options["prior"],
        options.get("newborn"),
        options["parents"],
        order,
    )


def _life_table_estimator(records: Records, options: Mapping[str, Any]) -> Estimator:
    roles = set(records.columns)
    is_cohort = "age" in roles and ("alive" in roles or "deaths" in roles)
    if not (is_cohort or "age_at_death" in roles):
        raise InputError(
            "data",
            f"its columns ({listing(records.table.names)}) fit no kind of census",
            "It needs stage and fate; size and size_next; id, year and stage or size; "
            "a size or stage for each year; "
            "age_at_death; or age with alive or deaths. Name columns as in --column size=height, "
            "which also stands for height2001, height2002 and so on.",
        )
    _refuse_options(options, (*SIZE_OPTIONS, *STAGE_OPTIONS, "order"))
    records.keep_chosen_years()
    records.take("age_at_death", "age", "alive", "deaths", "count", "offspring")
    if "age_at_death" in roles:
        records.take("plot", "censored", "dead", "survival")
    else:
        read_totals(records, "alive", ["age"])
    return LifespanEstimator(records)


def _refuse_options(options: Mapping[str, Any], keys: Sequence[str]) -> None:
    for key in keys:
        if options.get(key):
            raise InputError(key, "it does not apply to this kind of census", "Leave it out.")


@command
def build(
    data: TableLike,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    order: str | None = None,
    yearly: bool = False,
    prior: float = 0,
    newborn: str | None = None,
    parents: str | Sequence[str] = (),
    formulas: Mapping[str, str] | None = None,
    families: Mapping[str, str] | None = None,
    select: bool = False,
    bootstrap: int | None = None,
    seed: int | None = None,
    scheduler: Scheduler | None = None,
    sheet: str | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    encoding: str | None = None,
) -> Build:
    """A matrix model, an integral projection model or a life table from a census sheet.

    columns: {role: heading}, where the headings do not show the roles.
    where: {heading: value or values}, the rows to use.
    order: the events between censuses, as in "survive,reproduce,grow", if not as the blanks show.
    yearly, prior, newborn, parents: for stages. A matrix for each year; the weight of a prior, in
        individuals; the stage of offspring; the stages that share the recruits equally.
    formulas, select: for sizes. {rate: formula in z}; whether AIC chooses the others.
    families: for sizes. {rate: family}, such as negative-binomial seeds or student-t growth.
    bootstrap, seed: the number of resamples of individuals.
    """
    options: dict[str, Any] = fields.read_keys(
        {
            "columns": columns or {},
            "where": where or {},
            "order": order,
            "yearly": yearly,
            "prior": prior,
            "newborn": newborn,
            "formulas": formulas or {},
            "families": families or {},
            "select": select,
            "bootstrap": bootstrap,
            "seed": seed,
        },
        {
            "columns": lambda value: dict(fields.each(value, fields.text)),
            "where": fields.table,
            "order": fields.text,
            "yearly": fields.flag,
            "prior": lambda value: value and fields.positive(value),
            "newborn": fields.text,
            "formulas": lambda value: dict(fields.each(value, fields.text)),
            "families": lambda value: dict(fields.each(value, fields.text)),
            "select": fields.flag,
            "bootstrap": fields.counting,
            "seed": fields.whole,
        },
    )
    if isinstance(parents, str):
        parents = [name.strip() for name in parents.split(",")]
    if options.get("bootstrap", 0) > MOST_RESAMPLES:
        raise InputError(
            "bootstrap", f"it is over {MOST_RESAMPLES:,}", "A thousand is usually enough."
        )
    table = DataTable.of(data, sheet=sheet, decimal=decimal, encoding=encoding)
    records = Records(table, options["columns"], options["where"])
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    name = path.stem if path else ""
    options["parents"] = list(parents)
    options["data"] = path.name if path else None
    options["scheduler"] = scheduler
    return Build(_estimator(records, options), name, options)
