"""Tables of observations: named columns, one record to a row."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, listing, located, suggest
from instar.io.files import read_bytes
from instar.io.tables import cells
from instar.io.tables.account import Aside, aside, aside_notices, lines_named, unused_sheets
from instar.io.tables.layout.body import filled_down, split_body
from instar.io.tables.layout.headings import (
    Header,
    Heading,
    aligned_names,
    find_header,
    read_header,
)
from instar.io.tables.layout.sums import doubts
from instar.io.tables.sheets import Row, Sheet, check_width, frame_sheet, place
from instar.io.tables.sources import read_sheets

_GAP_CODES = frozenset(
    spelling
    for code in (-99.9, -99.99, -999.0, -999.9, -9999.0, -99999.0)
    for spelling in (code, f"{code}", f"{code:g}", f"{code:.2f}")
)
"""What weather services and loggers write where they have no reading."""


@dataclass(frozen=True)
class DataTable:
    """Each line of the file is a heading, or is in `rows` or `aside`. Whoever reads a table passes
    its `notices` on to the user."""

    sheet: Sheet
    names: list[str]
    rows: list[Row]
    aside: tuple[Aside, ...] = ()
    assumed: tuple[Notice, ...] = ()
    """What else the user should know of how the table was read."""
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By name, the other headings that a column answers to, such as "size" for "size (cm)"."""

    @classmethod
    def of(cls, data: Any, *, keeps_labels: bool = False, **reading: Any) -> DataTable:
        """From a path, a DataFrame or a mapping of columns. If it `keeps_labels`, a row with
        nothing but a label is a record, however long the label is."""
        if isinstance(data, str | os.PathLike):
            with located(str(data), ", "):
                return cls.from_file(Path(data).expanduser(), keeps_labels=keeps_labels, **reading)
        sheet = frame_sheet(data)
        if len(sheet.rows) < 2:
            raise InputError("", "the table is empty", "Add the rows.")
        return cls.from_sheet(sheet, top=0, keeps_labels=keeps_labels)

    @classmethod
    def from_file(cls, path: Path, *, keeps_labels: bool = False, **reading: Any) -> DataTable:
        sheets = read_sheets(read_bytes(path), **reading)
        filled = [one for one in sheets if any(map(Row.count_numbers, one.rows))] or sheets
        if len(filled) > 1:
            cause = f"several sheets hold numbers: {listing(one.name for one in filled)}"
            raise InputError("", cause, "Choose one with --sheet, or save it on its own.")
        others = [one.name for one in sheets if one is not filled[0]]
        return cls.from_sheet(filled[0].noting(*unused_sheets(others)), keeps_labels=keeps_labels)

    @classmethod
    def from_sheet(
        cls, sheet: Sheet, top: int | None = None, keeps_labels: bool = False
    ) -> DataTable:
        """`top` is the position of the row of headings, if that is known."""
        header = read_header(sheet.rows, find_header(sheet.rows) if top is None else top)
        heading_rows = sheet.rows[header.start : header.stop]
        repeated = [row.cells for row in heading_rows]
        below = sheet.rows[header.stop :]
        body = [row for row in below if row.cells not in repeated]
        rows, account = split_body(sheet, body, keeps_labels)
        if not rows:
            line = heading_rows[0].line
            raise InputError(f"line {line}", "no data follow the headings", "Add the rows.")
        account += aside((row.line for row in sheet.rows[: header.start]), "it is a title")
        account += aside((r.line for r in below if r.cells in repeated), "it repeats the headings")
        if header.is_units:
            account += aside([heading_rows[-1].line], "it gives units")

        headings = aligned_names(header.headings, rows)
        names = [heading.name for heading in headings]
        check_width(Row(heading_rows[0].line, list(names)), rows)
        assumed = [*sheet.assumed, *_two_row_notices(header, heading_rows)]
        assumed += _unheaded_notices(headings, rows)
        assumed += doubts(sheet, rows)
        assumed += _gap_code_notices(rows)
        first = next((i for i, name in enumerate(names) if name), 0)
        if filled := filled_down(rows, first):
            rows = filled
            message = f"Each blank under {names[first]!r} is read as the label above it."
            assumed.append(Notice("layout", message))
        aliases = {heading.name: heading.aliases for heading in headings}
        return cls(sheet, names, rows, (*sheet.aside, *account), tuple(assumed), aliases)

    @property
    def notices(self) -> list[Notice]:
        return [*self.assumed, *aside_notices(self.aside)]

    @property
    def footer(self) -> tuple[int, ...]:
        """The lines among or after the rows that are set aside."""
        lines = (line for entry in self.aside for line in entry.lines)
        return tuple(sorted(line for line in lines if line > self.rows[0].line))

    def find(self, name: str) -> int | None:
        """The column's position, going by case and spaces only where they tell two apart."""
        for key in (str, _loosely):
            found = [i for i, own in enumerate(self.names) if key(own) == key(name)]
            if len(found) > 1:
                raise InputError(f"column {name}", "there are two of that name", "Rename one.")
            if found:
                return found[0]
        found = [
            i
            for i, own in enumerate(self.names)
            if _loosely(name) in map(_loosely, self.aliases.get(own, ()))
        ]
        return found[0] if len(found) == 1 else None

    def with_unit(self, name: str) -> str:
        """A column's name, with the unit in brackets if a row of units gives one."""
        spellings = self.aliases.get(name, ())
        return next((own for own in spellings if own.startswith(f"{name} (")), name)

    def unused(self, used: Collection[str], reason: str = "") -> list[Notice]:
        """A notice of the other columns. The `reason` is worded as in "are not parameters"."""
        others = [name for name in self.names if name and name not in used]
        because = f"{reason}, and " if reason else ""
        message = f"These columns {because}are not used: {listing(others)}."
        return [Notice("unused_columns", message)] if others else []

    def position(self, name: str) -> int:
        """Of a column that is to be used, which therefore may hold no formula that failed."""
        position = self.find(name)
        if position is None:
            remedy = suggest(name, filter(None, self.names), "columns")
            raise InputError("", f"there is no column {name!r}", remedy)
        for row in self.rows:
            if cells.is_failed(row.at(position)):
                raise cells.failure(row.at(position), place(row, position))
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


def _two_row_notices(header: Header, heading_rows: list[Row]) -> list[Notice]:
    lines = [row.line for row in (heading_rows[:-1] if header.is_units else heading_rows)]
    if len(lines) < 2:
        return []
    names = listing(heading.name for heading in header.headings if heading.name)
    return [Notice("layout", f"The headings are read from {lines_named(lines)}: {names}.")]


def _gap_code_notices(rows: list[Row]) -> list[Notice]:
    lines = [row.line for row in rows if not _GAP_CODES.isdisjoint(row.cells)]
    message = (
        f"A figure such as -999 is read as a number ({lines_named(lines)}). If it stands for a "
        "gap, write NA."
    )
    return [Notice("layout", message)] if lines else []


def _unheaded_notices(headings: list[Heading], rows: list[Row]) -> list[Notice]:
    width = max(len(row.cells) for row in rows)
    unheaded = [i for i in range(width) if i >= len(headings) or not headings[i].name]
    filled = [i + 1 for i in unheaded if any(row.at(i) != "" for row in rows)]
    if filled == [1]:
        message = "Column 1 has no heading, so it is taken for row names and set aside."
    else:
        message = f"These columns have no heading, and are set aside: {listing(filled)}."
    return [Notice("unused_columns", message)] if filled else []
