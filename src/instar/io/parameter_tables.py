"""Parameters that come from a table file, with its rows and columns matched to a group's levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from instar.errors import InputError, Notice, listing, located
from instar.io.tables import cells
from instar.io.tables.account import from_source
from instar.io.tables.data_table import DataTable
from instar.model import fields
from instar.model.parameters import levels_among

_ORIGIN_HEADINGS = ("from", "origin", "source")


def with_tables_read(
    document: Mapping[str, Any], folder: Path
) -> tuple[Mapping[str, Any], list[Notice]]:
    """A model file's contents, with numbers in place of each parameter's `file`."""
    parameters = document.get("parameters")
    if not isinstance(parameters, Mapping):
        return document, []
    read = {}
    notices: list[Notice] = []
    for name, value in parameters.items():
        if not (isinstance(value, Mapping) and "file" in value):
            continue
        with located("groups"):
            groups = fields.each(document.get("groups", {}), fields.names)
        with located(f"parameters.{name}"):
            words = fields.read_keys(value, {"file": fields.text, "column": fields.text})
        with located(f"parameters.{name}: {words['file']}", ", "):
            table = DataTable.from_file(folder / words["file"], keeps_labels=True)
            read[name], own = _values(table, words.get("column"), groups)
        notices += from_source(words["file"], [*table.notices, *own])
    return {**document, "parameters": {**parameters, **read}}, notices


def _values(
    table: DataTable, column: str | None, groups: Mapping[str, Sequence[str]]
) -> tuple[list[Any], list[Notice]]:
    """The first column names the rows. The others are levels too, or else one is picked."""
    labels = [cells.label(row.at(0)) for row in table.rows]
    rows = [labels.index(level) for level in levels_among(labels, groups, "rows")]
    headings = [name for name in table.names[1:] if name]
    is_matrix = column is None and len(headings) != 1
    if not is_matrix:
        headings = [column or headings[0]]
    else:
        headings = list(levels_among(headings, groups, "columns"))
    values = np.column_stack([table.numbers(heading) for heading in headings])
    for row, _ in np.argwhere(np.isnan(values)):
        raise InputError(f"line {table.rows[row].line}", "a value is missing", "Fill it in.")
    notices = []
    if is_matrix and table.names[0].lower().startswith(_ORIGIN_HEADINGS):
        message = (
            f"The rows ({listing(labels, 3)}) are headed {table.names[0]!r}, but in a matrix of "
            "shares the columns are the origin. If the rows are, transpose the table."
        )
        notices.append(Notice("transposed", message))
    return (values[rows] if is_matrix else values[rows, 0]).tolist(), notices
