"""The merged cells, and the formulas without a value, of xlsx and ods workbooks."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from instar import limits
from instar.errors import InputError
from instar.io.tables import cells

SMALLER_WORKBOOK = "Copy the table into a new workbook, or save it as CSV."
SOME_ERROR = "#ERROR!"
"""For an error that the file does not spell as Excel would."""
_ADDRESS = re.compile(r"([A-Z]{1,3})(\d{1,7})")


class Span(NamedTuple):
    """The first and last rows and columns of a merged cell, counting from 0."""

    top: int
    bottom: int
    left: int
    right: int


@dataclass
class Marks:
    failures: dict[tuple[int, int], str] = field(default_factory=dict)
    """By row and column, the text to show for a formula that has no value."""
    merged: list[Span] = field(default_factory=list)


def check_extent(height: int, width: int) -> None:
    if height * width > limits.TABLE_CELLS:
        raise InputError("", f"a sheet spans over {limits.TABLE_CELLS:,} cells", SMALLER_WORKBOOK)


def linked_paths(archive: ZipFile, workbook: str) -> dict[str | None, str]:
    """By the id of its link, the path of each part of an Excel workbook."""
    links = ElementTree.fromstring(archive.read(f"xl/_rels/{workbook}.rels"))
    return {link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/xl/") for link in links}


def inspect_xlsx(archive: ZipFile) -> list[Marks]:
    paths = linked_paths(archive, "workbook.xml")
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    # Libraries that cannot calculate store 0 for each formula, and ask the spreadsheet to do it.
    settings = workbook.find("{*}calcPr")
    is_pending = settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")
    links = (_plain_keys(sheet)["id"] for sheet in workbook.iterfind("{*}sheets/{*}sheet"))
    return [_xlsx_sheet(archive, paths[link], is_pending) for link in links]


def _xlsx_sheet(archive: ZipFile, path: str, is_pending: bool) -> Marks:
    marks = Marks()
    row = -1
    width = 0
    with archive.open(path) as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag.endswith("}mergeCell"):
                first, _, last = element.get("ref", "").partition(":")
                top, left = _position(first)
                bottom, right = _position(last or first)
                marks.merged.append(Span(top, bottom, left, right))
            elif element.tag.endswith("}row"):
                # A row or cell without an address follows the one before.
                row = int(element.get("r", row + 2)) - 1
                column = -1
                for cell in element:
                    column = _position(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                    if len(cell):
                        width = max(width, column + 1)
                        check_extent(row + 1, width)
                        if failure := _xlsx_failure(cell, is_pending):
                            marks.failures[row, column] = failure
                element.clear()
    return marks


def _xlsx_failure(cell: Element, is_pending: bool) -> str | None:
    parts = {part.tag.rpartition("}")[2]: part.text for part in cell}
    value = parts.get("v")
    if cell.get("t") == "e":
        return _error_text(value or "")
    is_text = cell.get("t") == "str"  # which may rightly be empty
    if "f" in parts and not is_text and (not value or (is_pending and value == "0")):
        return cells.UNCALCULATED
    return None


def _error_text(text: str) -> str:
    return text if cells.is_failed(text) or cells.is_missing(text) else SOME_ERROR


def _position(address: str) -> tuple[int, int]:
    """A1 is (0, 0), and AA3 is (2, 26)."""
    found = _ADDRESS.fullmatch(address)
    if found is None:
        raise ValueError(f"{address} is no cell's address")
    column = 0
    for letter in found[1]:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(found[2]) - 1, column - 1


def _plain_keys(element: Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def inspect_ods(archive: ZipFile) -> list[Marks]:
    content = ElementTree.fromstring(archive.read("content.xml"))
    return [_ods_sheet(table) for table in content.iterfind(".//{*}spreadsheet/{*}table")]


def _repeated(elements: list[Element], key: str) -> Iterator[tuple[Element, range]]:
    """Each element with the positions that it stands for."""
    start = 0
    for element in elements:
        stop = start + int(_plain_keys(element).get(key, 1))
        yield element, range(start, stop)
        start = stop


def _ods_sheet(table: Element) -> Marks:
    marks = Marks()
    width = 0
    for row, lines in _repeated(table.findall(".//{*}table-row"), "number-rows-repeated"):
        for cell, columns in _repeated(list(row), "number-columns-repeated"):
            keys = _plain_keys(cell)
            if "value-type" not in keys and "formula" not in keys:
                continue
            width = max(width, columns.stop)
            check_extent(lines.stop, width)
            down = int(keys.get("number-rows-spanned", 1)) - 1
            across = int(keys.get("number-columns-spanned", 1)) - 1
            failure = _ods_failure(cell)
            for i, j in itertools.product(lines, columns):
                if failure:
                    marks.failures[i, j] = failure
                if down or across:
                    marks.merged.append(Span(i, i + down, j, j + across))
    return marks


def _ods_failure(cell: Element) -> str | None:
    """An error is stored as empty text or as 0, and shows only in what the cell displays."""
    keys = _plain_keys(cell)
    paragraphs = cell.findall("{*}p")
    shown = "".join(text for paragraph in paragraphs for text in paragraph.itertext())
    types = [value for key, value in cell.items() if key.endswith("value-type")]
    if "error" in types or ("formula" in keys and (cells.is_failed(shown) or shown == "#N/A")):
        return _error_text(shown)
    if "formula" in keys and not paragraphs and "string" not in types:
        has_value = any(key.endswith("value") and keys[key] != "0" for key in keys)
        return None if has_value else cells.UNCALCULATED
    return None
