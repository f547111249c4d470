"""Finding a life table in a sheet: its ages, and its columns by meaning."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple, SupportsIndex

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, brief, located
from instar.io.life_tables.headings import BIRTHS, SURVIVAL, divisor, meaning, time_unit
from instar.io.tables import cells
from instar.io.tables.sheets import SUM_RTOL, TOTAL, Row, Sheet, aligned_header, check_width, place

_AGE = re.compile(
    r"(?:age[ _]?)?(?P<over>>=?|\u2265)? ?\[?(?P<start>\d+(?:[.,]\d+)?)"
    r"(?: ?(?:-|\u2013|\u2014|to|, ) ?(?P<end>\d+(?:[.,]\d+)?)[)\]]?)?"
    r"(?: ?(?:years?|yrs?|y|days?|d|weeks?|months?))?"
    r"(?P<plus> ?(?:\+|_?plus|(?:and|or|&) (?:over|older|more|above|up)))?",
    re.IGNORECASE,
)
"""An age class, such as 5, 5-9, [5, 10), >5 or "5 years and over"."""
_STANDARD_EXTRAS = r"(?i)n?[deltk][_(]?x\)?"
"""Columns such as dx and ex, which follow from the others."""

# How far into a sheet to look for headings.
_HEADER_ROWS = 50
_LOOK_ALIKE_ROWS = 10
_HEADER_COLUMNS = 100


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
    """Whether the last class is written as open, such as 5+."""
    unit: str | None
    found: dict[str, Column]
    """By meaning."""
    unused: list[str]
    """The headings of other columns of numbers."""

    def place(self, kind: str, row: SupportsIndex) -> str:
        return f"{place(self.rows[row], self.found[kind].position)} ({self.found[kind].heading})"


def _meanings(row: Row) -> set[str | None]:
    return {meaning(cell) for cell in row.cells[:_HEADER_COLUMNS]}


def find_header(sheet: Sheet) -> int | None:
    """The position of the row that names a life table's columns."""
    for position, row in enumerate(sheet.rows[:_HEADER_ROWS]):
        kinds = _meanings(row)
        if kinds & {*SURVIVAL, "years lived"} and (kinds & set(BIRTHS) or "age" in kinds):
            names = set(row.cells) - {""}
            # A matrix may have stages called S, M and L; it repeats them down its side.
            if sum(other.at(0) in names for other in sheet.rows[position + 1 :]) < 2:
                return position
    return None


def refuse_look_alikes(sheet: Sheet) -> None:
    """A square table is not always a matrix."""
    for row in sheet.rows[:_LOOK_ALIKE_ROWS]:
        down_the_side = (other.at(0) for other in sheet.rows if other is not row)
        if any(cells.is_text(name) and name in row.cells for name in down_the_side):
            continue  # these are a matrix's stage names
        kinds = _meanings(row)
        words = {str(cell).lower() for cell in row.cells}
        if "age" in kinds and kinds & set(BIRTHS):
            raise InputError(
                f"line {row.line}",
                "this life table has no known column of survival",
                "Add lx, px, qx or nx.",
            )
        if {"from", "to"} <= words:
            raise InputError(
                f"line {row.line}",
                "this is a list of transitions",
                "Lay it out as a square matrix.",
            )


def read_columns(sheet: Sheet, header_position: int) -> Columns:
    rows = sheet.rows[header_position + 1 :]
    header = aligned_header(sheet.rows[header_position], rows)
    positions = _positions(header)
    age = positions.pop("age", None)
    rows = _data_rows(rows, header, age, list(positions.values()))
    found = {}
    for kind, position in positions.items():
        heading = str(header.cells[position])
        values = np.array([_number(sheet, row, position) for row in rows])
        if not any(str(row.at(position)).endswith("%") for row in rows):  # already divided
            values /= divisor(heading)
        if not np.isnan(values).all():
            found[kind] = Column(heading, values, position)
    unused = [
        str(cell)
        for i, cell in enumerate(header.cells)
        if cell
        and not meaning(cell)
        and not re.fullmatch(_STANDARD_EXTRAS, str(cell))
        and any(cells.is_number(row.at(i)) for row in rows)
    ]
    if age is None:
        return Columns(rows, ages=None, is_open=False, unit=None, found=found, unused=unused)

    ages, opens = zip(*(_age(sheet, row, age) for row in rows), strict=True)
    ages = _above_the_rest(ages, rows, age)
    order = np.argsort(ages, kind="stable")
    _check_last_width([rows[i] for i in order[-2:]], age, sheet)
    if any(opens[i] for i in order[:-1]):
        row = rows[next(i for i in order if opens[i])]
        raise InputError(place(row, age), "only the last class can be open", "Remove the +.")
    return Columns(
        rows=[rows[i] for i in order],
        ages=np.array(ages)[order],
        is_open=opens[order[-1]],
        unit=time_unit(str(header.cells[age])),
        found={kind: own._replace(values=own.values[order]) for kind, own in found.items()},
        unused=unused,
    )


def _above_the_rest(ages: tuple[float, ...], rows: list[Row], position: int) -> tuple[float, ...]:
    """After a row for age 4, ">4" is 5 and over."""
    if len(ages) > 2 and ages[-1] == ages[-2] and str(rows[-1].at(position)).startswith(">"):
        return (*ages[:-1], 2 * ages[-2] - ages[-3])
    return ages


def _check_last_width(rows: list[Row], position: int, sheet: Sheet) -> None:
    """The other classes' widths show in the starts; the last one's only in its label."""
    found = _AGE.fullmatch(cells.label(rows[-1].at(position)))
    if found and found["end"] and len(rows) == 2:
        start, before = (_age(sheet, row, position)[0] for row in rows[::-1])
        span = cells.to_number(found["end"], sheet.mark) - start
        # A class 5 wide may be written 5-10 or 5-9.
        if not any(np.isclose(span + extra, start - before) for extra in (0, 1)):
            raise InputError(
                place(rows[-1], position),
                "the last class has a width of its own",
                "Give a row to each age, or write it as open, with +.",
            )


def _positions(header: Row) -> dict[str, int]:
    """The one column with each meaning."""
    rivals: dict[str, list[int]] = {}
    for position, cell in enumerate(header.cells):
        if kind := meaning(cell):
            rivals.setdefault(kind, []).append(position)
    for kind, positions in rivals.items():
        if kind == "age":  # a table may number its classes as well as give their ages
            plain = [
                p for p in positions if re.match(r"(?i)x\b|age(?! ?class)", str(header.cells[p]))
            ]
            positions[:] = (plain or positions)[:1]
        if len(positions) > 1:
            first, second = (header.cells[position] for position in positions[:2])
            cause = f"the columns {first!r} and {second!r} seem to hold the same thing"
            raise InputError(f"line {header.line}", cause, "Remove or rename one of them.")
    if "years lived" in rivals and not set(SURVIVAL) & set(rivals):
        rivals["survival"] = rivals["years lived"]
    rivals.pop("years lived", None)
    return {kind: positions[0] for kind, positions in rivals.items()}


def _data_rows(rows: list[Row], header: Row, age: int | None, used: list[int]) -> list[Row]:
    """Without units under the header, and without the totals and remarks at the foot."""

    def is_data(row: Row) -> bool:
        first = row.filled()[0]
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
        if not np.isclose(sum(parts), total, rtol=SUM_RTOL):
            return False
    return True


def _number(sheet: Sheet, row: Row, position: int) -> float:
    cell = row.at(position)
    if cells.is_gap(cell):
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
