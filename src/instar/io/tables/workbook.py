"""The cells of an Excel or OpenDocument workbook."""

from __future__ import annotations

import io
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook, SheetVisibleEnum

from instar import limits
from instar.errors import InputError, brief

_CELL = re.compile(
    rb'<(?:\w+:)?c ([^>]*?)\br="([A-Z]{1,3})(\d{1,7})"([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.DOTALL
)
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")
_REMEDY = "Copy the table into a new workbook, or save it as CSV."
Failures = dict[tuple[int, int], str]
"""By row and column, the text to show for a formula that has no value."""


def read_workbook(data: bytes) -> dict[str, list[list[Any]]]:
    """The rows of each visible sheet."""
    tables = {}
    try:
        failures = _inspect(data) if data.startswith(b"PK") else {}
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for about in book.sheets_metadata:
            if about.visible == SheetVisibleEnum.Visible:
                rows = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
                tables[about.name] = _with_failures(rows, failures.get(about.name, {}))
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # the reader's panics are not Exceptions
        cause = f"the workbook cannot be read ({brief(str(error), 100)})"
        raise InputError("", cause, "Save it again as xlsx or CSV, without a password.") from None
    return tables


def _with_failures(rows: list[list[Any]], failures: Failures) -> list[list[Any]]:
    for (i, j), text in failures.items():
        rows += [[] for _ in range(i + 1 - len(rows))]
        rows[i] += [""] * (j + 1 - len(rows[i]))
        rows[i][j] = text
    return rows


def _inspect(data: bytes) -> dict[str, Failures]:
    """Refuse a small file that unpacks into a huge one, and find the formulas that failed or were
    never calculated. The reader shows those as empty cells, which in a matrix would mean zero."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
            raise InputError("", f"it unpacks to over {limits.FILE_BYTES // 10**6} MB", _REMEDY)
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        paths = {link.get("Id"): link.get("Target", "").removeprefix("/xl/") for link in links}
        found = {}
        workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        for sheet in workbook.iterfind(".//{*}sheet"):
            link = next(value for key, value in sheet.items() if key.endswith("}id"))
            found[sheet.get("name", "")] = _failures(archive.read(f"xl/{paths[link]}"))
        return found


def _failures(sheet: bytes) -> Failures:
    found = {}
    height = width = 0
    for cell in _CELL.finditer(sheet):
        before, letters, digits, after, content = cell.groups()
        attributes = before + after
        row = int(digits)
        column = _column_number(letters)
        height, width = max(height, row), max(width, column)
        if height * width > limits.TABLE_CELLS:
            raise InputError("", f"a sheet spans over {limits.TABLE_CELLS:,} cells", _REMEDY)
        value = _VALUE.search(content)
        is_error = b't="e"' in attributes
        has_formula = b"f>" in content
        is_text = b't="str"' in attributes  # which may rightly be empty
        if value and is_error:
            found[row - 1, column - 1] = value[1].decode(errors="replace")
        elif not value and has_formula and not is_text:
            found[row - 1, column - 1] = "a formula that was never calculated"
    return found


def _column_number(letters: bytes) -> int:
    """A is 1, Z is 26 and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number
