"""Finding a square matrix, and its stage names, in a sheet."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, listing
from instar.io.tables import cells
from instar.io.tables.account import aside, aside_notices
from instar.io.tables.cells import Cell
from instar.io.tables.layout.body import REMARK, SUMMARY, is_summary_label
from instar.io.tables.layout.headings import is_units
from instar.io.tables.matrices.matrix_axes import rows_are_origin, without_banner
from instar.io.tables.matrices.matrix_margins import margin_position, without_sums, without_totals
from instar.io.tables.sheets import Row, Sheet, is_total, place
from instar.model.from_matrices import in_order

_ROLES = {
    "matrix": r"a|projection|full|whole",
    "survival": r"u|t|p|survival|survival growth|growth survival|transitions?",
    "reproduction": r"f|fec|fecundity|fertility|(sexual )?reproduction|births",
    "clones": r"c|clones?|clonal|(clonal|asexual|vegetative) reproduction",
}
_AUTOMATIC = re.compile(r"[VXA]\.?\d+|\[\d*,\d*\]|(col|column|unnamed:|var) ?\d+", re.IGNORECASE)
"""Names that R or pandas made up, such as V1 and [,1]."""
UNITS_ROWS = 10
"""How far down a row of units may be."""


_LIKENESS = 0.5


class Table(NamedTuple):
    """A matrix as it was found, with what had to be assumed."""

    values: Floats
    names: list[str] | None = None
    notices: tuple[Notice, ...] = ()
    rows_are_origin: bool = False
    """Whether its headings say so."""


def role_of(title: str) -> str | None:
    """The part of a projection matrix that a title such as "matU" or "F (births)" names."""
    words = re.sub(r"[\W_]+", " ", title.lower())
    words = re.sub(r"\bmat(rix)?(?=[aufc]\b)|\bmatrix\b", " ", words)
    words = " ".join(words.split())
    for role, pattern in _ROLES.items():
        if re.fullmatch(rf"(({pattern})( |$))+", words):
            return role
    return None


def titled_blocks(sheet: Sheet) -> list[Sheet]:
    """The sheet cut at headings such as U and F, if it has several; else the sheet itself."""
    starts = []
    for position, row in enumerate(sheet.rows):
        filled = row.filled()
        if isinstance(filled[0], str) and role_of(filled[0]) and all(map(cells.is_text, filled)):
            starts.append((position, filled[0]))
    if len({role_of(title) for _, title in starts}) < 2:
        return [sheet]
    stops = [position for position, _ in starts[1:]] + [len(sheet.rows)]
    blocks = [
        Sheet(title, sheet.rows[start:stop], sheet.mark)
        for (start, title), stop in zip(starts, stops, strict=True)
    ]
    titles = aside((row.line for row in sheet.rows[: starts[0][0]]), "it is a title")
    blocks[0] = replace(blocks[0], aside=(*sheet.aside, *titles), assumed=sheet.assumed)
    return blocks


def read_matrix(sheet: Sheet) -> Table:
    whole = _unwrapped(sheet)
    says_origin = rows_are_origin(whole.rows)
    units = [
        row.line
        for i, row in enumerate(whole.rows[1:UNITS_ROWS], 1)
        if row.at(0) == "" and is_units(row, whole.rows[i - 1], whole.rows[i + 1 :])
        if whole.rows[i - 1].count_numbers() == 0 and len(set(whole.rows[i - 1].filled())) > 1
    ]
    rows = without_banner([row for row in whole.rows if row.line not in units])
    header, found = _labels_first(*_find_rows(replace(whole, rows=rows)))
    body = without_totals(header, found)
    used = _used_columns(header, body)
    if header is None and _is_numbered(sheet, body, used):
        header, *body = body
    has_labels = _has_labels(body, used)
    first = 1 if has_labels else 0
    columns = used[first:]
    if len(columns) < len(body) and all(len(row.cells) == first + len(body) for row in body):
        columns = list(range(first, first + len(body)))  # some column is all blanks
    _check_rows(body, columns)
    values, notices = _values(sheet, body, columns)
    values = without_sums(values)
    size = len(values)
    if values.shape != (size, size):
        raise InputError(
            f"lines {body[0].line} to {body[-1].line}",
            f"there are {size} rows and {values.shape[1]} columns of numbers",
            "A matrix needs one row and one column per stage; a life table needs headings such as "
            "x, lx, mx.",
        )
    down = [cells.label(row.at(used[0])) for row in body[:size]] if has_labels else None
    across = _heading(header, columns, size)
    corner = cells.label(header.at(used[0])) if header and has_labels else ""
    if re.match(r"(?i)from\b.*\bto\b", corner):
        message = f"The corner cell says {corner!r}. If the rows are the origin, use --transpose."
        notices.append(Notice("transposed", message))

    top = (header or body[0]).line
    titles = (row for row in rows if row.line < top and row.filled() != [sheet.name])
    account = (
        *sheet.aside,
        *aside((row.line for row in titles), "it is a title"),
        *aside(units, "it gives units"),
        *aside((row.line for row in found if row.line > body[size - 1].line), SUMMARY),
        *aside((row.line for row in rows if row.line > found[-1].line), REMARK),
    )
    notices += [*sheet.assumed, *aside_notices(account)]
    notices += _unused_columns(header, body[:size], {*used[:first], *columns[:size]})
    return named_table(values, down, across, notices)._replace(rows_are_origin=says_origin)


def _unused_columns(header: Row | None, body: list[Row], used: set[int]) -> list[Notice]:
    others = {i for row in body for i in range(len(row.cells)) if i not in used and row.at(i) != ""}
    names = [cells.label(header.at(i) if header else "") or i + 1 for i in sorted(others)]
    message = f"These columns hold summaries or remarks, and are set aside: {listing(names)}."
    return [Notice("unused_columns", message)] if names else []


def _used_columns(header: Row | None, body: list[Row]) -> list[int]:
    """Those with entries or a heading, apart from totals and remarks."""
    used = {i for row in body for i, cell in enumerate(row.cells) if cell != ""}
    if header is None:
        return sorted(used)
    first = min(used)
    used |= {i for i, cell in enumerate(header.cells) if cell != "" and i > first}
    return [
        i
        for i in sorted(used)
        if i == first
        or not _is_aside(header.at(i), [row.at(i) for row in body], i > first + len(body))
    ]


def _unwrapped(sheet: Sheet) -> Sheet:
    """R prints a wide matrix as several blocks of columns, each with the row names again."""
    starts = [i for i, row in enumerate(sheet.rows) if all(map(cells.is_text, row.cells))]
    height = starts[1] if len(starts) > 1 and starts[0] == 0 else 0
    if height < 2 or len(sheet.rows) != height * len(starts):
        return sheet
    joined = [Row(1, [cell for header in sheet.rows[::height] for cell in header.cells])]
    for i in range(1, height):
        pieces = sheet.rows[i::height]
        name = pieces[0].at(0)
        if not cells.is_text(name) or any(piece.at(0) != name for piece in pieces):
            return sheet
        entries = [cell for piece in pieces for cell in piece.cells[1:]]
        joined.append(Row(pieces[0].line, [name, *entries]))
    return replace(sheet, rows=joined)


def _is_data(row: Row) -> bool:
    """It has numbers, and after its label no more words than that."""
    numbers = row.count_numbers()
    return numbers > 0 and numbers >= sum(map(cells.is_text, row.filled()[1:]))


def _find_rows(sheet: Sheet) -> tuple[Row | None, list[Row]]:
    """The header if it is in words, and the rows from the first to the last that hold numbers."""
    rows = sheet.rows
    data = [position for position, row in enumerate(rows) if _is_data(row)]
    if not data:
        raise InputError("", "there is no table of numbers", "Give a matrix or a life table.")
    first, last = data[0], data[-1]
    width = max(rows[position].count_numbers() for position in data)
    # Lines such as "Year, 2019" above the header are part of the title.
    for position in reversed(range(first + 1, last)):
        words = sum(map(cells.is_text, rows[position].cells))
        may_be_header = words >= max(width - 1, 2) and position not in data
        if may_be_header and all(rows[i].count_numbers() == 1 for i in data if i < position):
            first = position + 1
            break
    while first < last and _is_title(rows[first], rows[last]):
        first += 1
    fewest_headings = width if width <= 2 else width - 1
    if first == 0 or len(rows[first - 1].filled()) < fewest_headings:
        return None, rows[first : last + 1]
    header = rows[first - 1]
    # A stage whose row is all blank is known by its name.
    while last + 1 < len(rows) and rows[last + 1].filled()[0] in header.cells:
        last += 1
    return header, rows[first : last + 1]


def _is_title(row: Row, last: Row) -> bool:
    """Words and a year, say, above rows that are longer or have no names."""
    differs = len(row.cells) < len(last.cells) or cells.is_number(last.at(0))
    return differs and cells.is_text(row.at(0)) and row.count_numbers() == 1


def _labels_first(header: Row | None, body: list[Row]) -> tuple[Row | None, list[Row]]:
    """Move the stage names to the front, if they are in some other column."""
    words = [i for i in range(len(body[0].cells)) if all(cells.is_text(row.at(i)) for row in body)]
    if header is None or not words or not any(map(cells.is_number, body[0].cells[: words[0]])):
        return header, body
    side = words[0]
    if {row.at(side) for row in body}.isdisjoint(header.cells):
        return header, body

    def moved(row: Row) -> Row:
        return Row(row.line, [row.at(side), *row.cells[:side], *row.cells[side + 1 :]])

    return moved(header), list(map(moved, body))


def _is_aside(heading: Cell, column: list[Cell], is_spare: bool) -> bool:
    """A column of summaries or remarks. `is_spare` says that the matrix is square without it."""
    if not isinstance(heading, str):
        return False
    if is_spare and is_summary_label(heading):
        return True
    if is_total(heading) or re.fullmatch(r"(?i)notes?|comments?|remarks?|source", heading):
        return True
    return any(map(cells.is_text, column)) and not any(map(cells.is_number, column))


def _counts_up(items: list[Cell]) -> bool:
    labels = [cells.label(cell) for cell in items]
    return any(labels == [str(i + start) for i in range(len(labels))] for start in (0, 1))


def _is_numbered(sheet: Sheet, body: list[Row], used: list[int]) -> bool:
    """Whether the first row is a header of numbers, such as ages."""
    top = [body[0].at(i) for i in used]
    side = [row.at(used[0]) for row in body[1:]]
    repeats_side = len(side) > 1 and top[1:] == side and len(set(side)) == len(side)
    if repeats_side and not cells.is_number(top[0]):
        return "" not in side and (cells.is_text(top[0]) or _increasing(sheet, side))
    top = [cell for cell in top if cells.is_number(cell)]
    return len(top) == len(side) > 1 and _counts_up(top)


def _increasing(sheet: Sheet, items: list[Cell]) -> bool:
    if not all(map(cells.is_number, items)):
        return False
    return bool(np.all(np.diff([cells.to_number(cell, sheet.mark) for cell in items]) > 0))


def _has_labels(body: list[Row], used: list[int]) -> bool:
    """Whether the first column names the stages: in words, or as one column too many."""
    side = [row.at(used[0]) for row in body]
    if 2 * sum(map(cells.is_text, side)) > len(side):
        return True
    if len(used) != len(body) + 1 or len(set(side)) < len(side):
        return False
    return any(map(cells.is_text, side)) or all(cells.label(cell).isdecimal() for cell in side)


def _check_rows(body: list[Row], columns: list[int]) -> None:
    if not columns:
        raise InputError(f"line {body[0].line}", "there are no numbers", "Give a square matrix.")
    for row in body:
        if len(row.cells) <= columns[-1]:
            cause = f"it has {len(row.cells)} cells, and other lines have {columns[-1] + 1}"
            remedy = (
                "Write 0 for entries that are zero, and check the separators and decimal marks."
            )
            raise InputError(f"line {row.line}", cause, remedy)


def _values(sheet: Sheet, body: list[Row], columns: list[int]) -> tuple[Floats, list[Notice]]:
    """Blanks are zeros. So is NA, but only in a table that has no other way of writing zero."""
    known: dict[Cell, float] = {}  # each spelling is read once
    values = np.zeros((len(body), len(columns)))
    blanks, gaps = [], []
    for i, row in enumerate(body):
        for j, column in enumerate(columns):
            cell = row.cells[column]
            if cell in known:
                values[i, j] = known[cell]
            elif cells.is_blank(cell):
                blanks.append((row, column))
            elif cells.is_missing(cell):
                gaps.append((row, column))
            else:
                values[i, j] = known[cell] = sheet.number(row, column)
    if gaps and (blanks or 0 in known.values()):
        remedy = "Fill it in, with 0 if that transition never happens."
        raise InputError(
            place(*gaps[0]), "the entry is missing, unlike the zeros elsewhere", remedy
        )
    if not (empty := blanks or gaps):
        return values, []
    where = "; ".join(place(*cell) for cell in empty[:3]) + ("; ..." if len(empty) > 3 else "")
    return values, [Notice("blank_cells", f"{len(empty)} empty cell(s) were read as 0 ({where}).")]


def _heading(header: Row | None, columns: list[int], size: int) -> list[str] | None:
    if header is None:
        return None
    names = [cells.label(header.at(column)) for column in columns[:size]]
    if "" in names:  # R leaves out the corner cell, which shifts its header
        names = [cells.label(cell) for cell in header.cells if cell != ""]
    return names if len(names) == size else None


def _given_names(names: list[str] | None) -> list[str] | None:
    return None if names is None or all(map(_AUTOMATIC.fullmatch, names)) else names


def _comparable(names: list[str]) -> list[str]:
    """Without case, punctuation, "from" and "to", or the X that R puts before a digit."""
    return [re.sub(r"^(from|to)\b|^x(?=\d)|[\W_]", "", name.lower()) for name in names]


def _are_alike(row: str, column: str) -> bool:
    """As two spellings of a stage are, unlike margins such as v and w."""
    import difflib

    return difflib.SequenceMatcher(None, row, column).ratio() >= _LIKENESS


def named_table(
    values: Floats, down: list[str] | None, across: list[str] | None, notices: list[Notice]
) -> Table:
    """Reconcile the names down the side with those across the top."""
    if len(values) == values.shape[1] and (margin := margin_position(values)) is not None:
        kept = slice(1, None) if margin == 0 else slice(-1)
        values = values[kept, kept]
        down = down and down[kept]
        across = across and across[kept]
        which = "first" if margin == 0 else "last"
        message = f"The {which} row and column sum up the others, and are set aside."
        notices.append(Notice("unused_rows", message))
    down, across = _given_names(down), _given_names(across)
    if down and across and down != across:
        rows, columns = down, across
        if set(rows) != set(columns):
            rows, columns = _comparable(down), _comparable(across)
        if len(set(rows)) == len(rows) and set(rows) == set(columns):
            values = in_order(values, rows, columns, rows)
        elif _counts_up(list(down)):
            down = None
        elif not _counts_up(list(across)):
            if any(row != columns[k] and row in columns for k, row in enumerate(rows)):
                cause = f"the rows are {listing(down)}, but the columns are {listing(across)}"
                raise InputError("", cause, "Use the same stage names for both.")
            odd = [k for k, row in enumerate(rows) if row != columns[k]]
            if odd in ([0], [len(rows) - 1]) and not _are_alike(rows[odd[0]], columns[odd[0]]):
                cause = f"the row {down[odd[0]]} and the column {across[odd[0]]} are no one stage"
                raise InputError("", cause, "Remove them; or, if they are one, give them one name.")
            message = (
                f"The rows ({listing(down)}) and columns ({listing(across)}) have different "
                "names. They are taken to be the same stages in the same order."
            )
            notices.append(Notice("stage_names", message))
    if across and _counts_up(list(across)):
        across = None
    return Table(values, down or across, tuple(notices))
