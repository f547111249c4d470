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
    TOTAL,
    Row,
    Sheet,
    aligned_header,
    check_width,
    frame_sheet,
    read_sheets,
)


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
        """The header is the widest row of words near the top, and titles are passed over."""

        def width(row: Row) -> int:
            return sum(cell != "" for cell in row.cells)

        worded = [i for i, row in enumerate(sheet.rows[:30]) if not _has_numbers(row)]
        first = next(
            (
                i
                for i, row in enumerate(sheet.rows)
                if _has_numbers(row) and worded and i > worded[0]
            ),
            30,
        )
        candidates = [i for i in worded if i < first]
        if not candidates:
            raise InputError("", "the columns have no names", "Add a row of headings.")
        widest = max(width(sheet.rows[i]) for i in candidates)
        wide = [i for i in candidates if width(sheet.rows[i]) == widest]
        top = wide[-1] if widest == 1 else wide[0]
        header, rows = sheet.rows[top], sheet.rows[top + 1 :]
        while rows and _is_footer(rows[-1], widest):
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
        return np.array([
            np.nan if _is_gap(row.at(position)) else self.sheet.number(row, position)
            for row in self.rows
        ])  # fmt: skip


def parameter_columns(table: DataTable, parameters: Collection[str]) -> dict[str, Floats]:
    """The columns that are headed by a parameter, or by an element such as "p[2]"."""
    return {
        name: table.numbers(name) for name in table.names if name.partition("[")[0] in parameters
    }


def _loosely(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _is_gap(cell: cells.Cell) -> bool:
    return cells.is_blank(cell) or cells.is_missing(cell)


def _has_numbers(row: Row) -> bool:
    return any(map(cells.is_number, row.cells))


def _is_footer(row: Row, width: int) -> bool:
    filled = [cell for cell in row.cells if cell != ""]
    if not cells.is_text(filled[0]):
        return False
    return (len(str(filled[0])) > 2 and bool(TOTAL.fullmatch(str(filled[0])))) or (
        len(filled) == 1 and (width > 1 or " " in str(filled[0]))
    )
