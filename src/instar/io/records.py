"""Inputs that come from a file, such as a rainfall record."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from instar.errors import InputError, Notice, listing, located
from instar.io.model_time import model_times, scale
from instar.io.tables.account import from_source
from instar.io.tables.data_table import DataTable
from instar.io.tables.timing.times import (
    EARLIEST_CALENDAR_YEAR,
    ROUND_TOLERANCE,
    Times,
    find_times,
    read_times,
)
from instar.model import environment
from instar.model.environment import Input, Record, RecordFile
from instar.model.model import Model, rebuilt, with_warnings


def with_records(model: Model, folder: Path) -> Model:
    """The model with its records read in, so that it no longer depends on their files."""
    files = {
        name: source for name, source in model.inputs.items() if isinstance(source, RecordFile)
    }
    if not files:
        return model
    tables = {}
    times = {}
    for name, source in files.items():
        with located(f"inputs.{name}: {source.file}", ", "):
            tables[name] = _table(source, folder)
            if source.time is not None:
                times[name] = read_times(tables[name], source.time)

    start = shared_start(model.inputs.values())
    notices = _file_notices(files, tables, times, model)
    if start is None and (start := _first_shared_time(times.values())) is not None:
        notices.append(Notice("start", f"The model's t = 0 is taken to be {start}."))
    inputs = dict(model.inputs)
    for name, source in files.items():
        with located(f"inputs.{name}: {source.file}", ", "):
            if name in times and times[name].is_calendar:
                source = replace(source, start=start)
            records = [
                _record(own, name, tables[name], times.get(name), model, notices)
                for own in _by_level(source, name, tables[name], model)
            ]
            values = tuple(own.values for own in records)
            inputs[name] = (
                replace(records[0], values=values, by=source.by) if source.by else records[0]
            )
    words = {name: environment.to_dict(source) for name, source in inputs.items()}
    return with_warnings(rebuilt(model, inputs=words), *notices)


def _file_notices(
    files: dict[str, RecordFile],
    tables: dict[str, DataTable],
    times: dict[str, Times],
    model: Model,
) -> list[Notice]:
    """Once for each file, what none of its inputs uses."""
    used: dict[str, list[str]] = {source.file: [] for source in files.values()}
    for name, source in files.items():
        with located(f"inputs.{name}: {source.file}", ", "):
            table = tables[name]
            for own in _by_level(source, name, table, model):
                column = _column(own, name, table, times.get(name))
                used[source.file].append(table.names[table.position(column)])
        # Where the rows are taken in turn, the file's times are still checked against that.
        with contextlib.suppress(InputError):
            used[source.file] += (times.get(name) or find_times(table, model.time_unit)).columns
    by_file = {source.file: tables[name] for name, source in files.items()}
    return [
        notice
        for file, table in by_file.items()
        for notice in from_source(file, [*table.notices, *table.unused(used[file])])
    ]


def shared_start(inputs: Iterable[Input]) -> float | str | None:
    """The date or year that the records say is t = 0. A model has only one."""
    records = [source for source in inputs if isinstance(source, Record | RecordFile)]
    starts = {source.start for source in records if _is_on_calendar(source.start)}
    if len(starts) > 1:
        cause = f"the records differ in their start: {listing(sorted(map(str, starts)))}"
        raise InputError("inputs", cause, "Give the same start, or give it only once.")
    return starts.pop() if starts else None


def _is_on_calendar(start: float | str | None) -> bool:
    return isinstance(start, str) or (start is not None and start > EARLIEST_CALENDAR_YEAR)


def _first_shared_time(times: Iterable[Times]) -> str | None:
    """The first date or year that every record on a calendar has reached."""
    on_calendar = [own for own in times if own.is_calendar and not np.isnan(own.values).all()]
    # Dates in ISO form sort as text does.
    return max((own.written(float(np.nanmin(own.values))) for own in on_calendar), default=None)


def _table(source: RecordFile, folder: Path) -> DataTable:
    table = DataTable.from_file(folder / source.file)
    if source.rows is None:
        return table
    first, last = source.rows
    if last > len(table.rows):
        cause = f"it has {len(table.rows)} rows of data, not {last}"
        raise InputError("", cause, "Count rows from 1, after the headings.")
    return replace(table, rows=table.rows[first - 1 : last])


def _by_level(source: RecordFile, name: str, table: DataTable, model: Model) -> list[RecordFile]:
    """A level's column is headed as rain_north, or just north. `column` stands in for rain."""
    if not source.by:
        return [source]
    found = []
    for levels in itertools.product(*(model.groups[group] for group in source.by)):
        heading = "_".join([source.column or name, *levels])
        if source.column is None and table.find(heading) is None:
            heading = "_".join(levels)
        found.append(replace(source, column=heading, by=()))
    return found


def _column(source: RecordFile, name: str, table: DataTable, times: Times | None) -> str:
    clock = () if times is None else times.columns
    others = [column for column in table.names if column and column not in clock]
    column = source.column or (others[0] if len(others) == 1 else name)
    if source.column is None and table.find(column) is None:
        raise InputError("", "it has several columns", f"Set column to one of {listing(others)}.")
    return column


def _record(
    source: RecordFile,
    name: str,
    table: DataTable,
    times: Times | None,
    model: Model,
    notices: list[Notice],
) -> Record:
    column = _column(source, name, table, times)
    values = table.numbers(column)
    is_gap = np.isnan(values if times is None else values + times.values)
    if is_gap.any():
        line = table.rows[is_gap.argmax()].line
        raise InputError(f"line {line}", "a value is missing", "Fill it in, or set rows.")
    record = Record(tuple(values.tolist()), None, source.order, source.every, source.start)
    if times is None:
        if source.start is not None:
            raise InputError("start", "the record has no times", "Set time to their heading.")
        notices += _ignored_times(source, column, table, model)
        return record
    is_late = np.diff(times.values) <= 0
    if is_late.any():
        row = is_late.argmax() + 1
        earlier, later = map(times.written, times.values[row - 1 : row + 1])
        place = f"line {table.rows[row].line}"
        raise InputError(place, f"{later} follows {earlier}", "Sort them by time.")
    t, time_notices = model_times(times, model, source.start)
    notices += time_notices
    return environment.checked_record(replace(record, times=tuple(t.tolist())))


def _ignored_times(source: RecordFile, column: str, table: DataTable, model: Model) -> list[Notice]:
    """If the rows are taken in turn, though the file's own times are not spaced like that."""
    if source.order == "resample":
        return []
    try:
        times = find_times(table, model.time_unit)
        intervals = np.diff(times.values) * scale(times, model, [])
    except InputError:
        return []
    spacing = source.every or model.step
    if times.unit is None or not model.time_unit:
        spacing = abs(intervals[0]) if len(intervals) else 0  # only evenness can be judged
    is_off = np.abs(intervals - spacing) > ROUND_TOLERANCE * spacing
    if column in times.columns or not is_off.any():
        return []
    message = (
        f"The rows of {source.file} are taken in turn, at even intervals, but its times say "
        f"otherwise at line {table.rows[is_off.argmax() + 1].line}. To go by them, set "
        f'time = "{times.columns[0]}".'
    )
    return [Notice("unused_columns", message)]
