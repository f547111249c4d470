"""Observed series, matched to what a model predicts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.backends import census_step
from instar.errors import InputError, Notice, listing, located
from instar.estimation.census.records import texts
from instar.estimation.series.headings import meaning_of
from instar.io.model_time import at_censuses, model_times
from instar.io.records import shared_start
from instar.io.tables.data_table import DataTable
from instar.io.tables.timing.times import find_times
from instar.lifecycle.groups.expansion import as_given, expanded
from instar.lifecycle.groups.families import families_of
from instar.model import fields
from instar.model.environment import is_random, read_start
from instar.model.model import Model, rebuilt, scope_of
from instar.model.scope import as_parsed

CENSUS_TOLERANCE = 1e-6
"""How far from a census, in steps, a time may be and still count as that census."""


class Observations(NamedTuple):
    """`times`, `which` and `values` have an element for each observed number."""

    model: Model
    """With a definition for whatever is observed and is not one of its series."""
    series: dict[str, str]
    """By label, the model's series."""
    times: Floats
    which: Ints
    """The position in `series`."""
    values: Floats
    notices: list[Notice]


class Column(NamedTuple):
    expression: str
    """What was observed, in the model's terms."""
    values: Floats
    """By row of the data, with NaN for gaps."""


def observed_times(
    model: Model, table: DataTable, start: float | str | None
) -> tuple[Floats, tuple[str, ...], list[Notice]]:
    """The model's t for each row, the headings that gave it, and what was assumed."""
    times = find_times(table, model.time_unit)
    if times.is_calendar and (of_records := shared_start(model.inputs.values())) is not None:
        if start is not None and read_start(start) != of_records:
            cause = f"the model's records make {of_records} its t = 0"
            raise InputError("start", cause, "Leave it out, or change start in the model file.")
        start = of_records
    t, notices = model_times(times, model, start)
    if times.are_dates and census_step(model):
        t, moved = at_censuses(t, model.step)
        notices += moved
    return t, times.columns, [*table.notices, *notices]


def observations(
    model: Model, table: DataTable, observe: Mapping[str, str], start: float | str | None
) -> Observations:
    """The numbers in a table that the model can predict. `start` is the time of its t = 0."""
    if any(map(is_random, model.inputs.values())):
        raise InputError("inputs", "fit is for deterministic models", "Give the inputs as records.")
    times, clock, notices = observed_times(model, table, start)

    if all(table.find(name) is not None for name in ("low", "high", "count")):
        columns = _size_classes(model, table)
        used = _own_names(table, ("stage", "low", "high", "count"))
        notices += table.unused([*clock, *used])
    elif observe:
        columns = {name: Column(text, table.numbers(name)) for name, text in observe.items()}
        notices += table.unused([*clock, *_own_names(table, observe)])
    else:
        columns = _series_columns(model, table, clock, notices)
        notices += table.unused([*clock, *columns], "are not series of the model")
    if not columns:
        raise InputError(
            "data",
            "no column is a series of the model",
            f"Head one as {listing([*families_of(model).stages, *model.variables])} or total, or "
            "use --observe COLUMN=EXPRESSION.",
        )

    values = np.array([column.values for column in columns.values()])
    is_gap = ~np.isfinite(values).any(axis=0) | np.isnan(times)
    if is_gap.any():
        message = f"{is_gap.sum()} rows have no time or no observation, and are left out."
        notices.append(Notice("left_out", message))
    which, rows = np.nonzero(np.isfinite(values) & np.isfinite(times))
    _check_times(model, times[rows], [table.rows[row].line for row in rows])
    model, series = _with_series(model, columns)
    return Observations(model, series, times[rows], which, values[which, rows], notices)


def _check_times(model: Model, times: Floats, lines: list[int]) -> None:
    steps = times / model.step
    wrong = steps < 0
    if census_step(model):
        wrong |= np.abs(steps - steps.round()) > CENSUS_TOLERANCE
    if wrong.any():
        raise InputError(
            f"line {lines[wrong.argmax()]}",
            "its time is before 0, or between two censuses of the model",
            "Say which time is the model's 0 with --start.",
        )


def _series_names(model: Model) -> list[str]:
    return [*model.stages, *model.variables, *scope_of(model).population_defines()]


def _with_series(model: Model, columns: Mapping[str, Column]) -> tuple[Model, dict[str, str]]:
    """The model with a series for every column, and by label the name of that series."""
    known = _series_names(model)
    series = {}
    added = {}
    for k, (label, column) in enumerate(columns.items()):
        if column.expression in known:
            series[label] = column.expression
        else:
            series[label] = f"observed_{k}"
            added[series[label]] = column.expression
    if added:
        with located("observe"):
            given = as_given(model)
            written = fields.each(added, fields.expression)
            define = {name: families_of(model).as_written(own) for name, own in written.items()}
            model = expanded(rebuilt(given, define={**given.define, **define}))
            if set(added) - set(scope_of(model).population_defines()):
                raise InputError(
                    "", "it depends on an individual's state", "Sum it with total(stage, ...)."
                )
    return model, series


def _own_names(table: DataTable, headings: Iterable[str]) -> list[str]:
    """As the table spells those that it has."""
    return [table.names[at] for at in map(table.find, headings) if at is not None]


def _series_columns(
    model: Model, table: DataTable, clock: tuple[str, ...], notices: list[Notice]
) -> dict[str, Column]:
    """The columns whose headings name a series."""
    names = _series_names(model)
    stages = families_of(model).stages
    series = {"total": " + ".join(stages)}
    series |= {as_parsed(name): name for name in names} | {name: name for name in names}
    measured = set(names) - {*stages, *model.stages}
    meanings = {
        name: meaning_of(table, name, series, measured) for name in table.names if name not in clock
    }
    # Beside a column "adult", one called "adult count" is something else.
    taken = {meaning.expression for meaning in meanings.values() if meaning.is_plain}
    columns = {}
    for name, (expression, scale, is_plain) in meanings.items():
        if not expression or (expression in taken and not is_plain):
            continue
        columns[name] = Column(expression, table.numbers(name) * scale)
        if not is_plain or scale != 1:
            unit = f", in units of {scale:,.0f}" if scale != 1 else ""
            notices.append(Notice("column_meaning", f"{name} is read as {expression}{unit}."))
    return columns


def _size_classes(model: Model, table: DataTable) -> dict[str, Column]:
    """A column for each class, from rows that hold a time, the limits of a class and its count."""
    traits = {
        name: next(iter(stage.state or ["age"]))
        for name, stage in as_given(model).stages.items()
        if stage.state or stage.ages
    }
    if table.find("stage") is not None:
        stages = texts(table, "stage")
    else:
        only_stage = next(iter(traits)) if len(traits) == 1 else None
        stages = [only_stage] * len(table.rows)
    lows = table.numbers("low").tolist()
    highs = table.numbers("high").tolist()
    counts = table.numbers("count")

    columns: dict[str, Column] = {}
    for k, (stage, low, high) in enumerate(zip(stages, lows, highs, strict=True)):
        if stage not in traits or not low < high:
            raise InputError(
                f"line {table.rows[k].line}",
                "it names no stage with a size or age, or its limits are not in order",
                "Give the columns time, stage, low, high and count.",
            )
        label = f"{stage} {low:g} to {high:g}"
        if label not in columns:
            expression = f"total({stage}, {low!r} <= {traits[stage]} < {high!r})"
            columns[label] = Column(expression, np.full(len(table.rows), np.nan))
        columns[label].values[k] = counts[k]
    return columns
