"""Finding a life table in a sheet: its ages, and its columns by meaning."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple, SupportsIndex

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError
from instar.io.life_tables.ages import AGE, is_age, read_age
from instar.io.life_tables.headings import (
    BIRTHS,
    SURVIVAL,
    age_position,
    divisor,
    meaning,
    time_unit,
)
from instar.io.tables import cells
from instar.io.tables.sheets import SUM_RTOL, TOTAL, Row, Sheet, aligned_header, check_width, place

_STANDARD_EXTRAS = r"(?i)n?[deltk][_(]?x\)?|.*l[_(]?x.*[mbf][_(]?x.*|survival ratio.*"
"""Columns such as kx, which follow from the others."""
MOTHERS_AGES = (10, 60)
LAST_BIRTHS = 45
"""A human table that is made only for R0 may end with the class that starts here."""
HUMAN_AGE = 75
"""A table that goes from birth to this age or more, and not in days, may be of people."""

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
    classes: tuple[str, ...] = ()
    """The ages as they are written."""

    @property
    def is_human(self) -> bool:
        """By its length, or by the demographers' symbols; unless it breeds when no woman does."""
        if self.ages is None or self.unit not in (None, "year"):
            return False
        youngest, oldest = MOTHERS_AGES
        is_no_mother = (self.ages < youngest) | (self.ages > oldest)
        for kind in set(BIRTHS) & set(self.found):
            births = self.found[kind].values
            may_be_deaths = kind == "mx" and births[0] > 0
            if (births[is_no_mother] > 0).any() and not may_be_deaths:
                return False
        headings = (column.heading for column in self.found.values())
        has_symbols = any(re.match(r"(?i)[n15][lmq]x|asfr", heading) for heading in headings)
        return bool(self.ages[-1] >= (LAST_BIRTHS if has_symbols else HUMAN_AGE))

    def place(self, kind: str, row: SupportsIndex) -> str:
        return f"{place(self.rows[row], self.found[kind].position)} ({self.found[kind].heading})"


def _meanings(row: Row) -> set[str | None]:
    return {meaning(cell) for cell in row.cells[:_HEADER_COLUMNS]}


def find_header(sheet: Sheet) -> int | None:
    """The position of the row that names a life table's columns."""
    for position, row in enumerate(sheet.rows[:_HEADER_ROWS]):
        kinds = _meanings(row)
        has_survival = kinds & {*SURVIVAL, "years lived"}
        # A demographer's mx is a death rate.
        has_mx = any(re.match(r"(?i)m[_(]?x", str(cell)) for cell in row.cells[:_HEADER_COLUMNS])
        if (has_survival and kinds & {*BIRTHS, "age"}) or (has_mx and "age" in kinds):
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
        # An open class may have a sign of infinity for its n.
        if kind == "width" or (heading == "n" and cells.is_text(rows[-1].at(position))):
            found["width"] = Column(heading, _widths(sheet, rows, position), position)
            continue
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

    ages, opens = zip(*(read_age(sheet, row, age) for row in rows), strict=True)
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
        classes=tuple(cells.label(rows[i].at(age)) for i in order),
    )


def _above_the_rest(ages: tuple[float, ...], rows: list[Row], position: int) -> tuple[float, ...]:
    """After a row for age 4, ">4" is 5 and over."""
    if len(ages) > 2 and ages[-1] == ages[-2] and str(rows[-1].at(position)).startswith(">"):
        return (*ages[:-1], 2 * ages[-2] - ages[-3])
    return ages


def _check_last_width(rows: list[Row], position: int, sheet: Sheet) -> None:
    """The other classes' widths show in the starts; the last one's only in its label."""
    found = AGE.fullmatch(cells.label(rows[-1].at(position)))
    if found and found["end"] and len(rows) == 2:
        start, before = (read_age(sheet, row, position)[0] for row in rows[::-1])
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
    extras: dict[str, int] = {}
    for kind, positions in rivals.items():
        if kind == "age":
            positions[:] = [p for p in positions if p == age_position(header.cells)]
        if kind == "count" and len(positions) > 1:
            _tell_counts_apart(header, positions, extras)
        if len(positions) > 1:
            first, second = (header.cells[position] for position in positions[:2])
            cause = f"the columns {first!r} and {second!r} seem to hold the same thing"
            raise InputError(f"line {header.line}", cause, "Remove or rename one of them.")
    if "years lived" in rivals and not set(SURVIVAL) & set(rivals):
        # Without the demographers' n or their birth rates, Lx may be an ecologist's lx.
        is_plain = str(header.cells[rivals["years lived"][0]]).startswith("L")
        if is_plain and "birth rate" not in rivals:
            rivals["survival"] = rivals.pop("years lived")
    return {kind: positions[0] for kind, positions in rivals.items()} | extras


def _tell_counts_apart(header: Row, positions: list[int], extras: dict[str, int]) -> None:
    """Beside ax or nx, n is the width of the class."""
    by_heading = {str(header.cells[position]): position for position in positions}
    if "n" in by_heading:
        extras["width"] = by_heading["n"]
        positions.remove(by_heading["n"])


def _data_rows(rows: list[Row], header: Row, age: int | None, used: list[int]) -> list[Row]:
    """Without units under the header, and without the totals and remarks at the foot."""

    def is_data(row: Row) -> bool:
        first = row.filled()[0]
        if isinstance(first, str) and TOTAL.fullmatch(first):
            return False
        if age is not None and is_age(row.at(age)):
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


def _widths(sheet: Sheet, rows: list[Row], position: int) -> Floats:
    """NaN for an open class, which may have a word or a sign in place of its width."""
    widths = np.full(len(rows), np.nan)
    for k, row in enumerate(rows):
        if cells.is_number(row.at(position)):
            widths[k] = sheet.number(row, position)
    return widths


def _number(sheet: Sheet, row: Row, position: int) -> float:
    cell = row.at(position)
    if cells.is_gap(cell):
        return float("nan")
    value = sheet.number(row, position)
    if not 0 <= value < float("inf"):
        raise InputError(place(row, position), f"it is {value:g}", "Give a number, 0 or more.")
    return value
