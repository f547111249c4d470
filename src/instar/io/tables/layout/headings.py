"""The headings of a table: where they are, and what one or two rows of them say of each column."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from typing import NamedTuple

from instar.errors import InputError
from instar.io.tables import cells
from instar.io.tables.cells import Cell
from instar.io.tables.sheets import Row

HEADER_ROWS = 30
"""How far down a sheet the headings may be."""
SAMPLE_ROWS = 200
"""Enough to tell what a column holds."""

_YEAR = re.compile(r"(1[6-9]|2[01])\d\d([/-](\d\d){1,2})?")
_TIME_OR_SCALE = (
    r"(hour|hr|day|week|wk|month|year|yr)s?|[dhy]|mo|%|\u2030|per ?cent|per year"
    r"|per [\d, ]+[^\W\d]*|per (thousand|mille)|[x\u00d7] ?1[0, ]+0"
)
"""The units that change what a number means to a model."""
_PHYSICAL = (
    r"[\u00b5\u03bcumcdk]?[mgl](\^?[23\u00b2\u00b3])?|ha|in|ft|lbs?|oz|(\u00b0|deg(rees?)? ?)[cf]?"
    r"|(milli|centi|kilo)?(met(er|re)|gram)s?"
)
_MEASURE = (
    rf"{_PHYSICAL}|n|no\.?|#|counts?|numbers?|ind(ividuals|iv|s)?\.?|0/1|1/0|y/n|yes/no|proportion"
    r"|units?|yyyy|[dmy]{2,4}([-/.][dmy]{2,4}){2}"
)
_ONE_UNIT = rf"(?:{_TIME_OR_SCALE}|{_MEASURE})"
_UNIT = re.compile(rf"(?i)(log )?{_ONE_UNIT}( ?(/|per) ?\w+)*")
_BRACKETED = re.compile(r"(.*?) ?[(\[]([^()\[\]]+)[)\]]")


class Heading(NamedTuple):
    name: str
    aliases: tuple[str, ...] = ()
    """Other ways to read it: without its unit, or with or without the heading above it."""


class Header(NamedTuple):
    start: int
    stop: int
    """The positions of its first row, and of the row after its last."""
    headings: list[Heading]
    is_units: bool = False
    """Whether its last row holds units."""


def find_header(rows: list[Row]) -> int:
    """The position of the widest of the first rows of words."""
    sample = rows[:SAMPLE_ROWS]
    widths: dict[int, int] = {}
    for position, row in enumerate(rows[:HEADER_ROWS]):
        width = len(row.filled())
        widest = max(widths.values(), default=0)
        if not row.count_numbers():
            if widest > 1 and width >= widest and _recurs(row, sample[position + 2 :]):
                break  # data in words
            widths[position] = width
        elif width > widest and _heads_years(row):
            widths[position] = width
        elif widths and not _is_preamble(row, sample[position + 1 : HEADER_ROWS]):
            break
    if not widths:
        raise InputError("", "the columns have no names", "Add a row of headings.")
    widest = max(widths.values())
    candidates = [position for position, width in widths.items() if width == widest]
    if widest == 1 and len(candidates) > 1 and _is_plainly_a_unit(rows[candidates[-1]]):
        candidates.pop()
    # Titles are as wide as the heading of a single column, and come before it.
    return candidates[-1] if widest == 1 else candidates[0]


def _is_plainly_a_unit(row: Row) -> bool:
    """Unlike n, m or day, which may head a column."""
    text = cells.label(row.filled()[0])
    return len(text) > 1 and bool(re.fullmatch(rf"(?i)[(\[].*[)\]]|({_PHYSICAL})(/\w+)*", text))


def _has_a_date(row: Row, body: list[Row]) -> bool:
    """Like those below it. That makes it a record, whatever words stand for its numbers."""
    return any(
        cells.is_text(cell)
        and cells.shape(cell).count("9") > 1
        and cells.shape(cell) == cells.shape(body[0].at(i))
        for i, cell in enumerate(row.cells)
    )


def _recurs(row: Row, later: list[Row]) -> bool:
    return any(
        own == other != ""
        for below in later
        if below.cells != row.cells
        for own, other in zip(row.cells, below.cells, strict=False)
    )


def _is_preamble(row: Row, later: list[Row]) -> bool:
    """A line such as "Year, 2019", or a row of years, between a title and wider headings."""
    width = len(row.filled())
    if not (_heads_years(row) or (width == 2 and cells.is_text(row.filled()[0]))):
        return False
    for below in later:
        if len(below.filled()) > width:
            return not below.count_numbers() or _heads_years(below)
    return False


def _heads_years(row: Row) -> bool:
    """Whether its numbers are several years in order, as over a column for each census."""
    numbers = [cells.label(cell) for cell in row.cells if cells.is_number(cell)]
    return len(set(numbers)) > 1 and all(map(_YEAR.fullmatch, numbers)) and _in_cycles(numbers)


def _in_cycles(years: list[str]) -> bool:
    """In order, perhaps starting again for each thing that was measured."""
    return all(a <= b or b == years[0] for a, b in itertools.pairwise(years))


def read_header(rows: list[Row], top: int) -> Header:
    """The headings at `top`, with a row of groups above, or of subheadings or units below."""
    start = top
    stop = top + 1
    main = rows[top]
    headings = [_plain(cells.label(cell)) for cell in main.cells]
    if top > 0 and _groups(rows[top - 1], main):
        start -= 1
        headings = _joined(rows[start], main, keeps_lower=True)
    elif stop < len(rows) and _subheads(main, rows[stop], rows[stop + 1 : stop + SAMPLE_ROWS]):
        headings = _joined(main, rows[stop], keeps_lower=False)
        stop += 1
    if stop < len(rows) and is_units(rows[stop], main, rows[stop + 1 : stop + SAMPLE_ROWS]):
        headings = [with_unit(own, rows[stop].at(i)) for i, own in enumerate(headings)]
        return Header(start, stop + 1, headings, is_units=True)
    if stop + 1 < len(rows) and len(headings) > 1 and all(map(cells.is_blank, rows[stop].cells)):
        return Header(start, stop + 1, headings, is_units=True)  # dashes, for having no unit
    return Header(start, stop, headings)


def _plain(name: str) -> Heading:
    found = _BRACKETED.fullmatch(name)
    return Heading(name, (found[1],) if found and _UNIT.fullmatch(found[2]) else ())


def _unit(cell: Cell) -> str:
    return cells.label(cell).strip("()[] ")


def with_unit(heading: Heading, cell: Cell) -> Heading:
    """A unit of time or a scale joins the name, where the readers of those look for it."""
    unit = _unit(cell)
    if not heading.name or cells.is_blank(cell) or unit.casefold() == heading.name.casefold():
        return heading
    both = f"{heading.name} ({unit})"
    if re.fullmatch(_TIME_OR_SCALE, unit, re.IGNORECASE):
        return Heading(both, (heading.name, *heading.aliases))
    return Heading(heading.name, (both, *heading.aliases))


def _own_cells(row: Row, above: Row) -> dict[int, Cell]:
    """By column, but for blanks and for cells that are merged with the one above."""
    return {i: c for i, c in enumerate(row.cells) if not cells.is_blank(c) and c != above.at(i)}


def _holds_numbers(column: int, body: list[Row]) -> bool:
    filled = [row.at(column) for row in body if not cells.is_gap(row.at(column))]
    return 2 * sum(map(cells.is_number, filled)) > len(filled)


def is_units(row: Row, above: Row, body: list[Row]) -> bool:
    own = {i: cell for i, cell in _own_cells(row, above).items() if not cells.is_missing(cell)}
    if not own or not body or _has_a_date(row, body):
        return False
    if any(cell == "date" and "date" not in str(above.at(i)).lower() for i, cell in own.items()):
        return False  # these are the headings, and those above are their groups
    if _recurs(Row(0, [own.get(i, "") for i in range(max(own) + 1)]), body):
        return False
    is_unit = {
        i: bool(_UNIT.fullmatch(_unit(cell)) or re.fullmatch(r"[(\[].*[)\]]", str(cell)))
        for i, cell in own.items()
    }
    if any(cells.is_number(cell) and not is_unit[i] for i, cell in own.items()):
        return False
    groups = [above.at(i) for i in own]
    tells_apart = len(set(groups)) < len(groups) == len(set(own.values()))
    if tells_apart and not all(is_unit.values()):
        return False
    over_numbers = [is_unit[i] for i in own if _holds_numbers(i, body)]
    return all(is_unit.values()) or 2 * sum(over_numbers) > len(over_numbers)


def _subheads(main: Row, row: Row, body: list[Row]) -> bool:
    """Whether the row below has words over columns of numbers, or tells like headings apart."""
    own = _own_cells(row, main)
    if not own or not body or _has_a_date(row, body) or is_units(row, main, body):
        return False
    names = [main.at(i) for i in own]
    needs_more = "" in names or len(set(names)) < len(names)
    if row.count_numbers():
        return needs_more and _heads_years(row)
    if len(own) == 1 and not needs_more and row.at(0) != "":
        return False  # a remark
    numeric = [i for i, cell in own.items() if cells.is_text(cell) and _holds_numbers(i, body)]
    if needs_more:
        return bool(numeric) or (len(own) > 1 and not _recurs(row, body))
    # A record with words such as "lost" for its numbers has its labels in common with others.
    is_repeated = len(numeric) > 1 and len({own[i] for i in numeric}) == 1
    return bool(numeric) and not is_repeated and not _recurs(row, body)


def _groups(row: Row, main: Row) -> bool:
    """Whether the row above has headings that span columns, or that the main row leaves out."""
    own = _own_cells(row, main)
    if not own or len(row.cells) > len(main.cells):
        return False
    names = Counter(main.filled())
    is_title = row.at(0) != "" and (len(own) == 1 or str(row.at(0)).endswith(":"))
    if is_title or (len(own) == 2 and set(own) == {0, 1} and max(names.values()) == 1):
        return main.at(0) == "" and row.at(0) != "" and len(row.filled()) > 1
    return True


def _joined(upper: Row, lower: Row, keeps_lower: bool) -> list[Heading]:
    """An upper heading spans the blanks to its right. With `keeps_lower`, a lower one that is
    enough to tell its column apart is the name."""
    counts = Counter(lower.filled())
    headings = []
    group = ""
    for i in range(max(len(upper.cells), len(lower.cells))):
        above = cells.label(upper.at(i))
        below = "" if cells.is_blank(lower.at(i)) else cells.label(lower.at(i))
        if not below or below == above:
            headings.append(_plain(above))
            group = ""
            continue
        group = above or group
        if not group:
            headings.append(_plain(below))
            continue
        both = (f"{group} {below}", f"{below} {group}")
        if keeps_lower and counts[lower.at(i)] == 1 and not cells.is_number(below):
            headings.append(Heading(below, (*_plain(below).aliases, *both)))
        elif cells.is_number(group):
            headings.append(Heading(both[1], (both[0],)))
        else:
            alone = (group, below) if counts[lower.at(i)] == 1 else ()
            headings.append(Heading(both[0], (both[1], *alone)))
    return headings


def aligned_names(header: list[Heading], rows: list[Row]) -> list[Heading]:
    """With a blank heading for the row names, if each row has one cell too many."""
    if not all(len(row.cells) == len(header) + 1 for row in rows):
        return header
    if all(row.cells[-1] == "" for row in rows):
        return header
    side = [cells.label(row.at(0)) for row in rows]
    if side == [str(i) for i in range(1, len(rows) + 1)]:
        return [Heading(""), *header]
    if len(set(side)) == len(side) > 1 and all(row.cells[-1] != "" for row in rows):
        raise InputError(
            f"line {rows[0].line}",
            f"it has more cells than the {len(header)} headings, as has every row",
            "Add a heading for the row names or the last column, or check the decimal marks.",
        )
    return header
