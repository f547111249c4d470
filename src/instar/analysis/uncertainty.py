"""Uncertain parameters: distributions, or a table of bootstrap or posterior draws."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from instar.analysis.growth.result import Analysis
from instar.analysis.result import flattened
from instar.environment import laws
from instar.environment.weather import generator, new_seed
from instar.errors import InputError, InstarError, Notice, Undefined, located
from instar.evaluation.evaluate import parameter_values
from instar.io.tables.data_table import DataTable, parameter_columns
from instar.model import fields
from instar.model.model import Model, scope_of, split_element
from instar.numerics.workers import in_order
from instar.progress import progress
from instar.records import Record

DRAWS = 200
_DRAWS_PER_TASK = 10
_MEASURED = ("lambda_", "r", "R0", "generation_time", "life_expectancy", "stable_distribution")


def parameter_draws(
    model: Model, uncertainty: Any, count: int | None, seed: int, notices: list[Notice]
) -> dict[str, list[float]]:
    """From {name: distribution}, {name: draws}, a DataFrame or a table's path. What a table sets
    aside is added to `notices`."""
    with located("uncertainty"):
        if isinstance(uncertainty, Mapping) and all(
            isinstance(value, str) for value in uncertainty.values()
        ):
            found = {
                name: _drawn(model, name, text, count or DRAWS, seed)
                for name, text in uncertainty.items()
            }
        else:
            table = DataTable.of(uncertainty)
            notices += table.notices
            columns = parameter_columns(table, model.parameters)
            notices += table.unused(columns, "are not parameters")
            found = {name: values[:count].tolist() for name, values in columns.items()}
        if not found:
            raise InputError(
                "", "it names none of the model's parameters", "Name its columns after them."
            )
        for name in found:
            split_element(model, name)
    return found


def _drawn(model: Model, name: str, text: str, count: int, seed: int) -> list[float]:
    """Stratified, so that few draws cover the distribution."""
    stream = generator(seed, 0, f"parameter {name}")
    shares = (stream.permutation(count) + stream.random(count)) / count
    with located(name):
        law = laws.law(scope_of(model).bind(fields.expression(text)), parameter_values(model))
        if isinstance(law, laws.Points):
            return np.array(law.values)[np.cumsum(law.weights)[:-1].searchsorted(shares)].tolist()
        if np.isnan(values := law.ppf(shares)).any():
            raise InputError("", "no distribution has these arguments", "Check them.")
    return values.tolist()


def intervals(
    model: Model,
    draws: Mapping[str, list[float]],
    measure: Callable[[Model], Mapping[str, Any]],
    notices: list[Notice],
    scheduler: Any = None,
) -> dict[str, Record]:
    """For each figure that `measure` gives: its mean, and the 95% interval over the draws."""
    rows = [dict(zip(draws, row, strict=True)) for row in zip(*draws.values(), strict=True)]
    count = len(rows)
    tasks = [rows[k : k + _DRAWS_PER_TASK] for k in range(0, count, _DRAWS_PER_TASK)]
    work = functools.partial(_measured, model, measure)
    outcomes: list[Mapping[str, Any] | str] = []
    with progress("Drawing parameters", count) as advance:
        for found in in_order(work, tasks, 1, scheduler):
            outcomes += found
            advance(len(outcomes))
    failures = []
    results: dict[str, list[float]] = {}
    for outcome in outcomes:
        if isinstance(outcome, str):
            failures.append(outcome)
            continue
        for key, value in outcome.items():
            values = results.setdefault(key, [])
            if value is not None:
                values.append(value)
    if len(failures) > count / 2:
        raise InputError(
            "uncertainty",
            f"most draws give no valid model ({failures[0]})",
            "Narrow the distributions.",
        )
    if failures:
        notices.append(
            Notice(
                "invalid_draws",
                f"{len(failures)} of {count} draws give no valid model and are left out. The "
                f"first: {failures[0]}",
            )
        )
    return {
        key: Record(
            mean=float(np.mean(values)),
            interval=np.quantile(values, [0.025, 0.975]).tolist(),
            draws=len(values),
        )
        for key, values in results.items()
        if values
    }


def _measured(
    model: Model, measure: Callable[[Model], Mapping[str, Any]], rows: list[dict[str, float]]
) -> list[Mapping[str, Any] | str]:
    """For each draw its figures, or why it has none."""
    found: list[Mapping[str, Any] | str] = []
    for row in rows:
        try:
            found.append(measure(model.with_parameters(row)))
        except (InstarError, Undefined) as error:
            found.append(str(error))
    return found


def add_intervals(
    result: Analysis,
    repeat: Callable[[Model], Analysis],
    uncertainty: Any,
    draws: int | None = None,
    seed: int | None = None,
    scheduler: Any = None,
) -> None:
    result._seed = new_seed() if seed is None else seed
    drawn = parameter_draws(result._model, uncertainty, draws, result._seed, result._notices)

    def measure(model: Model) -> dict[str, Any]:
        other = repeat(model)
        return dict(flattened({key.rstrip("_"): getattr(other, key) for key in _MEASURED}))

    result._options["uncertainty"] = drawn
    found = intervals(result._model, drawn, measure, result._notices, scheduler)
    vars(result)["intervals"] = Record(found)
