"""Tables out, as CSV or xlsx, with users' text kept as text."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from instar.errors import InputError
from instar.io.files import PathLike, replacing, write_text
from instar.io.tables import cells

Rows = Iterable[Sequence[Any]]
LONGEST_SHEET_NAME = 31
"""Excel's limit."""


def write_tables(destination: PathLike, tables: Mapping[str, Rows]) -> None:
    """A sheet for each table; in a text file they follow one another, under their titles."""
    ending = Path(destination).suffix.lower()
    if ending == ".xlsx":
        _write_workbook(destination, tables)
    else:
        write_text(destination, to_delimited(tables, "," if ending == ".csv" else "\t"))


def to_delimited(tables: Mapping[str, Rows], delimiter: str = ",") -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    for position, (title, rows) in enumerate(tables.items()):
        if position > 0:
            writer.writerow([])
        if len(tables) > 1:
            writer.writerow([title])
        writer.writerows([_harmless(value) for value in row] for row in rows)
    return text.getvalue()


def _is_gap(value: Any) -> bool:
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def _harmless(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    may_be_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    if may_be_formula and not cells.is_number(value):
        return f"'{value}"
    return "" if _is_gap(value) else value


def _write_workbook(destination: PathLike, tables: Mapping[str, Rows]) -> None:
    import xlsxwriter

    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with replacing(destination) as scratch, xlsxwriter.Workbook(scratch, options) as book:
        for title, rows in tables.items():
            sheet = book.add_worksheet(title[:LONGEST_SHEET_NAME])
            for i, row in enumerate(rows):
                for j, value in enumerate(row):
                    write = sheet.write_string if isinstance(value, str) else sheet.write
                    if not _is_gap(value) and write(i, j, value) == -1:
                        raise InputError(
                            str(destination), "the table is too large for Excel", "Use .csv."
                        )
            sheet.autofit()
