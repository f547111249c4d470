"""Any text table, workbook or DataFrame as rows of cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from instar import limits
from instar.errors import InputError, Notice, located
from instar.io.tables import cells, comments
from instar.io.tables.account import Aside, aside, aside_notices, lines_named
from instar.io.tables.cells import Cell
from instar.model import fields

TOTAL = re.compile(
    r"((grand|column|row|col) ?)?"
    r"(totals?|totaal|totale|sums?|summe|somme|suma|gesamt|\u03a3|\u2211)\b.*"
    r"|(r ?_?[0o\u2080]?|net reproductive rate)\W*",
    re.IGNORECASE,
)
"""The label of a row or column that sums up the others."""
SUM_RTOL = 5e-3
"""How nearly a printed total matches the sum of the rounded figures above it."""

_SPACES = r"\s+"
_WIDE_SPACES = r"\s{2,}"
_SAMPLE_CHARACTERS = 20_000
"""How much of a file is used to tell its delimiter."""
_RUN_TOGETHER = r"\d[;,\t| ]+[\d.]|^[\d.]+[,;]|[,;][\d.]+$"
_RULED_OR_EMPTY = r":?[-=+_]{3,}:?|```\w*|"


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def count_numbers(self) -> int:
        """A formula that failed stands for a number, so that its row is not taken for words."""
        return sum(cells.is_number(cell) or cells.is_failed(cell) for cell in self.cells)


@dataclass(frozen=True)
class Sheet:
    """The rows of a table that are not empty, and its decimal mark if that is clear."""

    name: str
    rows: list[Row]
    mark: str | None = "."
    aside: tuple[Aside, ...] = ()
    """The lines of the file that are not among the rows."""
    assumed: tuple[Notice, ...] = ()
    """What else the user should know of how the file was read."""

    @property
    def notices(self) -> list[Notice]:
        return [*self.assumed, *aside_notices(self.aside)]

    def noting(self, *notices: Notice) -> Sheet:
        return replace(self, assumed=(*self.assumed, *notices))

    def number(self, row: Row, column: int) -> float:
        with located(place(row, column)):
            return cells.to_number(row.at(column), self.mark)

    def transposed(self) -> Sheet:
        width = max((len(row.cells) for row in self.rows), default=0)
        columns = (Row(i + 1, [row.at(i) for row in self.rows]) for i in range(width))
        return replace(self, rows=_filled(columns))


def place(row: Row, column: int) -> str:
    return f"line {row.line}, column {column + 1}"


def is_total(cell: Cell) -> bool:
    """For a table in which a label as short as R or R0 could be a stage or a name."""
    return isinstance(cell, str) and len(cell) > 2 and bool(TOTAL.fullmatch(cell))


def aligned_header(header: Row, rows: list[Row]) -> Row:
    """R numbers its rows and gives that column no heading, which shifts the rest."""
    width = len(header.cells) + 1
    numbered = all(len(r.cells) == width and r.at(0) == str(i) for i, r in enumerate(rows, 1))
    shifted = numbered and any(row.cells[-1] != "" for row in rows)
    return Row(header.line, ["", *header.cells]) if shifted else header


def check_width(header: Row, rows: list[Row]) -> None:
    for row in rows:
        if any(map(cells.is_number, row.cells[len(header.cells) :])):
            cause = f"it has more cells than the {len(header.cells)} headings"
            raise InputError(f"line {row.line}", cause, "Check the separators and decimal marks.")


def text_sheet(text: str) -> Sheet:
    declared = re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE)  # as Excel allows
    if declared:
        text = text[declared.end() - 1 :]  # keeping the line, so that the others keep their numbers
    whole = text
    text, marked, trailing = comments.without_comments(text)
    # With a tag such as #15 on every row, the headings alone cannot show the delimiter.
    has_rows = "\n" in text.strip()
    delimiter = declared[1] if declared else _guess_delimiter(text if has_rows else whole)
    separators = text.count(delimiter if len(delimiter) == 1 else " ")
    if separators + text.count("\n") > limits.TABLE_CELLS:
        remedy = "Give a large matrix to from_matrix as a sparse matrix."
        raise InputError("", f"the table has over {limits.TABLE_CELLS:,} cells", remedy)
    # Semicolons are used where the decimal mark is often a comma, so assume nothing with them.
    default_mark = None if delimiter == ";" else "."
    rows = _with_corner(_filled(_split(text, delimiter)), text)
    _refuse_swallowed_rows(rows, text, delimiter)
    if not marked and not trailing:
        return _sheet("", rows, default_mark)

    def split(line: str) -> list[Cell]:
        return next((row.cells for row in _split(line, delimiter)), None) or [""]

    by_line = dict(rows)
    by_line = comments.commented_header(marked, by_line, split) | by_line
    tagged = comments.tagged_rows(marked, by_line, split)
    by_line |= tagged
    sheet = _sheet("", (Row(line, by_line[line]) for line in sorted(by_line)), default_mark)
    account = aside(set(marked) - set(by_line), "it is a comment")
    sheet = replace(sheet, aside=account)
    if trailing:
        message = f"The comment after the numbers is not read on {lines_named(trailing)}."
        sheet = sheet.noting(Notice("unused_rows", message))
    if tagged:
        message = (
            f"The # on {lines_named(tagged)} is read as part of a tag. To make a line a comment, "
            "put a space after the #."
        )
        sheet = sheet.noting(Notice("layout", message))
    return sheet


def _with_corner(rows: list[Row], text: str) -> list[Row]:
    """R gives its row names no heading, which shifts the rest. They show in being quoted like the
    headings, or in print by the headings' indent."""
    if len(rows) < 2 or rows[0].count_numbers() == len(rows[0].cells):
        return rows
    header, *body = rows
    if any(len(row.cells) != len(header.cells) + 1 for row in body):
        return rows
    lines = text.split("\n", body[0].line)
    above = lines[header.line - 1]
    below = lines[body[0].line - 1]
    is_quoted = above.startswith('"') and below.startswith('"')
    first_cell = re.match(r"\s*\S*", below)
    is_indented = first_cell and above[: first_cell.end()].isspace()
    are_distinct = len({row.cells[0] for row in body}) == len(body)
    if (is_quoted or is_indented) and are_distinct and any(row.cells[-1] != "" for row in body):
        return [Row(header.line, ["", *header.cells]), *body]
    return rows


def _refuse_swallowed_rows(rows: list[Row], text: str, delimiter: str) -> None:
    """A stray quotation mark, such as a ditto, joins the lines after it into one cell."""
    if len(delimiter) > 1 or '"' not in text:
        return
    lines = text.split("\n")
    for before, row in itertools.pairwise(rows):
        if row.line - before.line < 2 or len(before.cells) < 2:
            continue
        spanned = [line for line in lines[before.line : row.line] if line.strip(f" {delimiter}")]
        is_open = spanned and spanned[0].count('"') % 2
        are_rows = all(line.count(delimiter) >= len(before.cells) - 1 for line in spanned)
        if len(spanned) > 1 and is_open and are_rows:
            cause = f"a quotation mark joins it to the lines down to {row.line}"
            raise InputError(f"line {before.line + 1}", cause, "Remove the mark, or close it.")


def _guess_delimiter(text: str) -> str:
    sample = text
    if len(text) > _SAMPLE_CHARACTERS:
        sample = text[:_SAMPLE_CHARACTERS].rpartition("\n")[0] or text
    candidates = [mark for mark in "\t;,|" if mark in text] + [_WIDE_SPACES, _SPACES]
    return max(candidates, key=lambda delimiter: _fit(sample, delimiter))


def frame_sheet(frame: Any) -> Sheet:
    """A DataFrame, or a mapping of columns. An index of names counts as a column."""
    if hasattr(frame, "reset_index"):
        frame = frame.reset_index() if any(frame.index.names) else frame
        columns = [(name, frame.iloc[:, i].tolist()) for i, name in enumerate(frame.columns)]
        if len(frame) and isinstance(frame.index[-1], str):
            columns.insert(0, ("", frame.index.tolist()))
    elif isinstance(frame, Mapping):
        columns = [(name, list(fields.sequence(values))) for name, values in frame.items()]
    else:
        raise fields.expected("a DataFrame, or a dict of columns", frame)
    if len({len(values) for _, values in columns}) != 1:
        raise InputError("", "the columns differ in length", "Give each a value for every row.")
    table = zip(*([_frame_heading(name), *values] for name, values in columns), strict=True)
    return grid_sheet("", table)


def _frame_heading(name: object) -> str:
    """The levels of a MultiIndex are joined, without those that pandas made up for blanks."""
    if not isinstance(name, tuple):
        return str(name)
    return " ".join(str(part) for part in name if not str(part).startswith("Unnamed:")).strip()


def _sheet(name: str, rows: Iterable[Row], default: str | None) -> Sheet:
    kept = _filled(rows)
    texts = {cell for row in kept for cell in row.cells if isinstance(cell, str)}
    if any("," in text and cells.is_number(text) for text in texts):
        default = None
    return Sheet(name, kept, cells.decimal_mark(texts, default))


def _filled(rows: Iterable[Row]) -> list[Row]:
    """Without the rows that are empty, or are only ruled lines."""
    rule = re.compile(_RULED_OR_EMPTY)
    return [
        row for row in rows if not all(isinstance(c, str) and rule.fullmatch(c) for c in row.cells)
    ]


def _split(text: str, delimiter: str) -> list[Row]:
    if len(delimiter) > 1:
        word = r'"[^"]*"|\S+' if delimiter == _SPACES else r"\S+(?: \S+)*"
        lines = (re.findall(word, line) for line in text.split("\n"))
        return [Row(i, [cells.tidy(cell) for cell in line]) for i, line in enumerate(lines, 1)]
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != " ")
    try:
        return [Row(reader.line_num, [cells.tidy(cell) for cell in line]) for line in reader]
    except csv.Error as error:
        remedy = "Look for a quotation mark that is never closed."
        raise InputError(
            f"line {reader.line_num}", f"it cannot be split ({error})", remedy
        ) from None


def _fit(text: str, delimiter: str) -> int:
    """How well a delimiter separates numbers: clean ones count for it, run-together ones
    against."""
    score = 0
    for row in _split(text, delimiter):
        # An age class such as 1-4 or 85+ is no word.
        words = (cell for cell in row.cells[1:] if not re.fullmatch(r"[-+\d]+", str(cell)))
        is_prose = delimiter == _SPACES and any(map(cells.is_text, words))
        if len(row.cells) > 1 and not is_prose:
            score += row.count_numbers()
        for cell in row.cells:
            if not cells.is_number(cell) and re.search(_RUN_TOGETHER, str(cell)):
                score -= 1
    return score


def _cell(value: Any) -> Cell:
    if fields.is_number(value):
        return float(value)
    return "" if value is None else cells.tidy(str(value))


def grid_sheet(name: str, table: Iterable[Iterable[Any]]) -> Sheet:
    """From values that already have their types, as in a workbook."""
    return _sheet(name, _rows(table), ".")


def _rows(table: Iterable[Iterable[Any]]) -> list[Row]:
    return [Row(line, list(map(_cell, row))) for line, row in enumerate(table, 1)]
