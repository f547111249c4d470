"""Tables of observations: named columns, one record to a row."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, listing, located, suggest
from instar.io.files import read_bytes
from instar.io.tables import cells
from instar.io.tables.sheets import (
    Row,
    Sheet,
    aligned_header,
    check_width,
    frame_sheet,
    is_total,
    read_sheets,
)

HEADER_ROWS = 30
"""How far down a sheet the headings may be."""


@dataclass(frozen=True)
class DataTable:
    sheet: Sheet
    names: list[str]
    rows: list[Row]
    footer: tuple[int, ...] = ()
    """The lines at the end that were taken for totals or notes."""

    @classmethod
    def of(cls, data: Any, **reading: Any) -> DataTable:
        """From a path, a DataFrame or a mapping of columns."""
        if isinstance(data, str | os.PathLike):
            with located(str(data), ", "):
                return cls.from_file(Path(data), **reading)
        sheet = frame_sheet(data)
        if len(sheet.rows) < 2:
            raise InputError("", "the table is empty", "Add the rows.")
        return cls(sheet, [cells.label(cell) for cell in sheet.rows[0].cells], sheet.rows[1:])

    @classmethod
    def from_file(cls, path: Path, **reading: Any) -> DataTable:
        sheets = read_sheets(read_bytes(path), **reading)
        filled = [one for one in sheets if any(map(_has_numbers, one.rows))] or sheets
        if len(filled) > 1:
            cause = f"several sheets hold numbers: {listing(one.name for one in filled)}"
            raise InputError("", cause, "Choose one with --sheet, or save it on its own.")
        return cls.from_sheet(filled[0])

    @classmethod
    def from_sheet(cls, sheet: Sheet) -> DataTable:
        """Titles above the headings, repeats of the headings and notes at the foot are skipped."""
        top = _find_header(sheet.rows)
        header = sheet.rows[top]
        rows = sheet.rows[top + 1 :]
        while rows and _is_footer(rows[-1], len(header.filled())):
            rows = rows[:-1]
        footer = tuple(row.line for row in sheet.rows[top + 1 + len(rows) :])
        rows = [row for row in rows if row.cells != header.cells]
        if not rows:
            raise InputError(f"line {header.line}", "no data follow the headings", "Add the rows.")
        header = aligned_header(header, rows)
        check_width(header, rows)
        return cls(sheet, [cells.label(cell) for cell in header.cells], rows, footer)

    def find(self, name: str) -> int | None:
        """The column's position, going by case and spaces only where they tell two apart."""
        for key in (str, _loosely):
            found = [i for i, own in enumerate(self.names) if key(own) == key(name)]
            if len(found) > 1:
                raise InputError(f"column {name}", "there are two of that name", "Rename one.")
            if found:
                return found[0]
        return None

    def position(self, name: str) -> int:
        position = self.find(name)
        if position is None:
            remedy = suggest(name, filter(None, self.names), "columns")
            raise InputError("", f"there is no column {name!r}", remedy)
        return position

    def numbers(self, name: str) -> Floats:
        """A column of numbers, with NaN for its gaps."""
        position = self.position(name)
        numbers = np.full(len(self.rows), np.nan)
        for k, row in enumerate(self.rows):
            if not cells.is_gap(row.at(position)):
                numbers[k] = self.sheet.number(row, position)
        return numbers


def parameter_columns(table: DataTable, parameters: Collection[str]) -> dict[str, Floats]:
    """The columns that are headed by a parameter, or by an element such as "p[2]"."""
    return {
        name: table.numbers(name) for name in table.names if name.partition("[")[0] in parameters
    }


def _loosely(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _has_numbers(row: Row) -> bool:
    return any(map(cells.is_number, row.cells))


def _find_header(rows: list[Row]) -> int:
    """The position of the widest of the first rows of words."""
    widths: dict[int, int] = {}
    for position, row in enumerate(rows[:HEADER_ROWS]):
        if not _has_numbers(row):
            widths[position] = len(row.filled())
        elif widths:
            break
    if not widths:
        raise InputError("", "the columns have no names", "Add a row of headings.")
    widest = max(widths.values())
    candidates = [position for position, width in widths.items() if width == widest]
    # Titles are as wide as the heading of a single column, and come before it.
    return candidates[-1] if widest == 1 else candidates[0]


def _is_footer(row: Row, width: int) -> bool:
    first, *rest = row.filled()
    if not cells.is_text(first):
        return False
    is_note = not rest and (width > 1 or " " in str(first))
    return is_note or is_total(first)
