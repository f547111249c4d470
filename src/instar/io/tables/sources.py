"""The sheets in a file of any kind. All readers of table files start here."""

from __future__ import annotations

import re
from dataclasses import replace

from instar.errors import InputError, Notice, located, suggest
from instar.io.files import decode
from instar.io.tables.account import lines_named, unused_sheets
from instar.io.tables.sheets import Sheet, grid_sheet, text_sheet
from instar.model import fields

_R_SIGNATURE = (
    rb"\x1f\x8b|BZh\d1|\xfd7zXZ|\x28\xb5\x2f\xfd|RD[XAB][23]\r?\n"
    rb"|[XB]\n[\0\2\3]\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}"
)


def is_workbook(data: bytes) -> bool:
    """By the signature of a zip archive (xlsx and ods) or of an old xls file."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def is_r_data(data: bytes) -> bool:
    """By the signature of R's format, or of the compression that R puts around it."""
    return bool(re.match(_R_SIGNATURE, data))


def is_binary(data: bytes) -> bool:
    return is_workbook(data) or is_r_data(data)


def read_sheets(
    data: bytes, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> list[Sheet]:
    """The sheets of a file that hold anything, or the one asked for."""
    with located("decimal"):
        marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
        mark = decimal and marks[fields.one_of(*marks)(decimal)]
    if is_r_data(data):
        from instar.io.databases.r_tables import read_workspace

        return read_workspace(data).sheets(sheet)
    found = _workbook(data) if is_workbook(data) else [text_sheet(decode(data, encoding))]
    if sheet is not None:
        names = [one.name for one in found]
        if sheet not in names:
            remedy = (
                suggest(sheet, names, "sheets") if any(names) else "Only workbooks have sheets."
            )
            raise InputError("sheet", f"there is none called {sheet!r}", remedy)
        found = [found[names.index(sheet)]]
    found = [replace(one, mark=mark or one.mark) for one in found if one.rows]
    if not found:
        raise InputError("", "the file is empty", "Check that the table was saved.")
    return found


def _workbook(data: bytes) -> list[Sheet]:
    from instar.io.tables.workbooks.workbook import read_workbook

    worksheets, hidden = read_workbook(data)
    sheets = []
    for name, table, merged_lines in worksheets:
        sheet = grid_sheet(name, table).noting(*unused_sheets(hidden, "hidden sheets"))
        if merged_lines:
            message = f"A merged cell counts for each that it covers ({lines_named(merged_lines)})."
            sheet = sheet.noting(Notice("layout", message))
        sheets.append(sheet)
    return sheets
