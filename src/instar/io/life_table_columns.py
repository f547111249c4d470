"""Finding a life table in a sheet: its ages, and its columns by meaning."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple, SupportsIndex

import numpy as np

from instar.errors import InputError, brief, located
from instar.io import cells
from instar.io.life_table_headings import BIRTHS, SURVIVAL, meaning, time_unit
from instar.io.sheets import TOTAL, Row, Sheet, aligned_header, check_width, place
from instar.model.entries import Floats

_AGE = re.compile(
    r"(?:age[ _]?)?(?P<over>>=?|\u2265)? ?\[?(?P<start>\d+(?:[.,]\d+)?)"
    r"(?: ?(?:-|\u2013|\u2014|to|, ) ?\d+(?:[.,]\d+)?[)\]]?)?"
    r"(?: ?(?:years?|yrs?|y|days?|d|weeks?|months?))?"
    r"(?P<plus> ?(?:\+|_?plus|(?:and|or|&) (?:over|older|more|above|up)))?",
    re.IGNORECASE,
)


class Column(NamedTuple):
    """A column's numbers, with NaN for its gaps."""

    heading: str
    values: Floats
    position: int


@dataclass(frozen=True)
class Columns:
    rows: list[Row]
    ages: Floats | None
    is_open: bool
    unit: str | None
    found: dict[str, Column]
    unused: list[str]

    def place(self, kind: str, row: SupportsIndex) -> str:
        return f"{place(self.rows[row], self.found[kind].position)} ({self.found[kind].heading})"


def find_header(sheet: Sheet) -> int | None:
    """The position of the row that names a life table's columns."""
    for position, row in enumerate(sheet.rows[:50]):
        kinds = {meaning(cell) for cell in row.cells[:100]}
        if kinds & set(SURVIVAL) and (kinds & set(BIRTHS) or "age" in kinds):
            names = set(row.cells) - {""}
            # A matrix may have stages called S, M and L; it repeats them down its side.
            if sum(other.at(0) in names for other in sheet.rows[position + 1 :]) < 2:
                return position
    return None


def read_columns(sheet: Sheet, header_position: int) -> Columns:
    header, rows = sheet.rows[header_position], sheet.rows[header_position + 1 :]
    header = aligned_header(header, rows)
    positions = _positions(header)
    age = positions.pop("age", None)
    rows = _data_rows(rows, header, age, list(positions.values()))
    found = {}
    for kind, position in positions.items():
        heading = str(header.cells[position])
        values = np.array([_number(sheet, row, position) for row in rows])
        written = any(str(row.at(position)).endswith("%") for row in rows)
        if re.search(r"(?i)%|percent", heading) and not written:
            values /= 100
        if not np.isnan(values).all():
            found[kind] = Column(heading, values, position)
    unused = [
        str(cell)
        for i, cell in enumerate(header.cells)
        if cell
        and not meaning(cell)
        and not re.fullmatch(r"(?i)n?[deltk][_(]?x\)?", str(cell))
        and any(cells.is_number(row.at(i)) for row in rows)
    ]
    if age is None:
        return Columns(rows, None, False, None, found, unused)
    ages, opens = zip(*(_age(sheet, row, age) for row in rows), strict=True)
    order = np.argsort(ages, kind="stable")
    if any(opens[i] for i in order[:-1]):
        row = rows[next(i for i in order if opens[i])]
        raise InputError(place(row, age), "only the last class can be open", "Remove the +.")
    found = {kind: column._replace(values=column.values[order]) for kind, column in found.items()}
    unit = time_unit(str(header.cells[age]))
    return Columns(
        [rows[i] for i in order], np.array(ages)[order], opens[order[-1]], unit, found, unused
    )


def _positions(header: Row) -> dict[str, int]:
    rivals: dict[str, list[int]] = {}
    for position, cell in enumerate(header.cells):
        if kind := meaning(cell):
            rivals.setdefault(kind, []).append(position)
    for kind, positions in rivals.items():
        if kind == "lx":  # beside lx, Lx is the years lived
            small = [p for p in positions if not re.match(r"n?L[_(]?x", str(header.cells[p]))]
            positions[:] = small or positions
        if kind == "age":
            plain = [
                p for p in positions if re.match(r"(?i)x\b|age(?! ?class)", str(header.cells[p]))
            ]
            positions[:] = (plain or positions)[:1]
        if len(positions) > 1:
            first, second = (header.cells[position] for position in positions[:2])
            cause = f"the columns {first!r} and {second!r} seem to hold the same thing"
            raise InputError(f"line {header.line}", cause, "Remove or rename one of them.")
    return {kind: positions[0] for kind, positions in rivals.items()}


def _data_rows(rows: list[Row], header: Row, age: int | None, used: list[int]) -> list[Row]:
    """Without units under the header, and without the totals and remarks at the foot."""

    def is_data(row: Row) -> bool:
        first = next(cell for cell in row.cells if cell != "")
        if isinstance(first, str) and TOTAL.fullmatch(first):
            return False
        if age is not None and _AGE.fullmatch(cells.label(row.at(age))):
            return True
        numbers = [cells.is_number(row.at(position)) for position in used]
        return all(numbers) or (any(numbers) and (age is None or not cells.is_blank(row.at(age))))

    kept = [position for position, row in enumerate(rows) if is_data(row)]
    if not kept:
        raise InputError(f"line {header.line}", "no numbers follow the headings", "Add the rows.")
    rows = [row for row in rows[kept[0] : kept[-1] + 1] if row.cells != header.cells]
    if age is not None and len(rows) > 2 and rows[-1].at(age) == "" and _adds_up(rows, used):
        rows = rows[:-1]
    check_width(header, rows)
    return rows


def _adds_up(rows: list[Row], used: list[int]) -> bool:
    for position in used:
        column = [row.at(position) for row in rows]
        *parts, total = (cells.to_number(c, ".") if cells.is_number(c) else 0 for c in column)
        if not np.isclose(sum(parts), total, rtol=5e-3):
            return False
    return True


def _number(sheet: Sheet, row: Row, position: int) -> float:
    cell = row.at(position)
    if cells.is_blank(cell) or cells.is_missing(cell):
        return float("nan")
    value = sheet.number(row, position)
    if not 0 <= value < float("inf"):
        raise InputError(place(row, position), f"it is {value:g}", "Give a number, 0 or more.")
    return value


def _age(sheet: Sheet, row: Row, position: int) -> tuple[float, bool]:
    """Where a class starts, and whether it is open."""
    cell = row.at(position)
    if cells.is_number(cell):
        return _number(sheet, row, position), False
    found = _AGE.fullmatch(cells.label(cell))
    with located(place(row, position)):
        if cells.label(cell).replace(" ", "") == "<1":
            return 0.0, False
        if found is None:
            raise InputError("", f"{brief(cell)} is not an age", "Write it as 5, 5-9 or 5+.")
        start = cells.to_number(found["start"], sheet.mark)
    return start, bool(found["over"] or found["plus"])
