"""The cells of an Excel or OpenDocument workbook.

The reader shows a formula that failed, and all but the first of some merged cells, as empty, which
in a matrix would mean zero. `workbook_xml.py` and `workbook_binary.py` find those cells.
"""

from __future__ import annotations

import io
import zipfile
from typing import Any, NamedTuple

from python_calamine import CalamineWorkbook, SheetVisibleEnum

from instar import limits
from instar.errors import InputError, brief
from instar.io.tables.workbooks import workbook_binary, workbook_xml
from instar.io.tables.workbooks.workbook_xml import SMALLER_WORKBOOK, Marks, Span


class Worksheet(NamedTuple):
    name: str
    rows: list[list[Any]]
    merged_lines: list[int]
    """Those in which the value of a merged cell was repeated."""


def read_workbook(data: bytes) -> tuple[list[Worksheet], list[str]]:
    """The visible sheets, and the names of the hidden ones."""
    sheets = []
    hidden = []
    try:
        marks = _inspect(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for position, about in enumerate(book.sheets_metadata):
            if about.visible != SheetVisibleEnum.Visible:
                hidden.append(about.name)
                continue
            rows = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
            for (i, j), text in marks[position].failures.items():
                _put(rows, i, j, text)
            merged = [line for span in marks[position].merged for line in _spread(rows, span)]
            sheets.append(Worksheet(about.name, rows, merged))
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # the reader's panics are not Exceptions
        cause = f"the workbook cannot be read ({brief(str(error), 100)})"
        raise InputError("", cause, "Save it again as xlsx or CSV, without a password.") from None
    return sheets, hidden


def _inspect(data: bytes) -> list[Marks]:
    """For each sheet in order. A small file that unpacks into a huge one is refused."""
    if not data.startswith(b"PK"):
        return workbook_binary.inspect_xls(data)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
            cause = f"it unpacks to over {limits.FILE_BYTES // 10**6} MB"
            raise InputError("", cause, SMALLER_WORKBOOK)
        if "xl/workbook.xml" in archive.namelist():
            return workbook_xml.inspect_xlsx(archive)
        if "xl/workbook.bin" in archive.namelist():
            return workbook_binary.inspect_xlsb(archive)
        return workbook_xml.inspect_ods(archive)


def _put(rows: list[list[Any]], i: int, j: int, value: Any) -> None:
    rows += [[] for _ in range(i + 1 - len(rows))]
    rows[i] += [""] * (j + 1 - len(rows[i]))
    rows[i][j] = value


def _spread(rows: list[list[Any]], span: Span) -> range:
    """Give a merged cell's value to all that it covers, and return their lines."""
    first_row = rows[span.top] if span.top < len(rows) else []
    value = first_row[span.left] if span.left < len(first_row) else ""
    is_alone = sum(cell != "" for cell in first_row) == 1
    is_title = isinstance(value, str) and is_alone and span.right > span.left
    if value == "" or is_title:
        return range(0)
    bottom = min(span.bottom, len(rows) - 1)
    right = min(span.right, max(map(len, rows[span.top : bottom + 1])) - 1)
    for i in range(span.top, bottom + 1):
        for j in range(span.left, right + 1):
            _put(rows, i, j, value)
    return range(span.top + 1, bottom + 2)
