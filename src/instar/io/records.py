"""Inputs that come from a file, such as a rainfall record."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from instar.errors import InputError, listing, located
from instar.io.tables.data_table import DataTable
from instar.model import environment
from instar.model.environment import Record, RecordFile
from instar.model.model import Model, rebuilt


def with_records(model: Model, folder: Path) -> Model:
    """The model with its records read in, so that it no longer depends on their files."""
    if not any(isinstance(source, RecordFile) for source in model.inputs.values()):
        return model
    inputs = {}
    for name, source in model.inputs.items():
        if isinstance(source, RecordFile):
            with located(f"inputs.{name}: {source.file}", ", "):
                source = _read(source, name, folder)
        inputs[name] = environment.to_dict(source)
    return rebuilt(model, inputs=inputs)


def _read(source: RecordFile, name: str, folder: Path) -> Record:
    table = DataTable.from_file(folder / source.file)
    if source.rows is not None:
        first, last = source.rows
        if last > len(table.rows):
            cause = f"it has {len(table.rows)} rows of data, not {last}"
            raise InputError("", cause, "Count rows from 1, after the headings.")
        table = replace(table, rows=table.rows[first - 1 : last])
    others = [column for column in table.names if column and column != source.time]
    column = source.column or (others[0] if len(others) == 1 else name)
    if source.column is None and table.find(column) is None:
        raise InputError("", "it has several columns", f"Set column to one of {listing(others)}.")
    values = table.numbers(column)
    times = None if source.time is None else table.numbers(source.time)
    is_gap = np.isnan(values if times is None else values + times)
    if is_gap.any():
        line = table.rows[is_gap.argmax()].line
        raise InputError(f"line {line}", "a value is missing", "Fill it in, or set rows.")
    listed = None if times is None else tuple(times.tolist())
    return environment.checked_record(
        Record(tuple(values.tolist()), listed, source.order, source.every)
    )
