"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from instar.errors import InputError, brief

Cell = str | float
"""Text, or a number that a spreadsheet or DataFrame already knew to be one."""

UNCALCULATED = "a formula that was never calculated"
"""Stands in a workbook's cell that has no value."""
_FAILED = re.compile(rf"#[A-Z/0_\u00a1\u00bf]+[!?]|Err:\d{{3}}|#{{3,}}|{UNCALCULATED}")
"""What a spreadsheet shows for a formula that failed, or for a number too wide for its column."""
_MISSING = frozenset({"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "?", "nd"})
_DASHES = frozenset({"-", "--", "\u2013", "\u2014", ".", "\u00b7"})
_LOOK_ALIKES = {0x2212: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
"""The typeset minus sign, and the full-width forms of ASCII."""
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019_])\d{3}(\1\d{3})*([.,]\d+)?")
"""Thousands set apart by something that cannot be a decimal mark, as in 1 234,5."""
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FRACTION = re.compile(r"(\d{1,15}) ?/ ?([1-9]\d{0,15})")
_THOUSANDS_MARK = {".": ",", ",": "."}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?"
    )
    for mark, group in _THOUSANDS_MARK.items()
}
"""A number, for each decimal mark."""


def tidy(text: str) -> str:
    """Trim a cell, and undo the quoting that keeps spreadsheets from interpreting it."""
    text = " ".join(text.replace("\u200b", "").split())
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1].strip()
    return text[1:] if re.match(r"'[-=+@\d]", text) else text


def is_blank(cell: Cell) -> bool:
    return cell == "" or cell in _DASHES


def is_missing(cell: Cell) -> bool:
    return cell.lower() in _MISSING if isinstance(cell, str) else math.isnan(cell)


def is_failed(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_FAILED.fullmatch(cell))


def failure(cell: Cell, place: str = "") -> InputError:
    if cell == UNCALCULATED:
        remedy = "Open the workbook in a spreadsheet, recalculate it and save it."
        return InputError(place, f"it holds {UNCALCULATED}", remedy)
    return InputError(place, f"{brief(cell)} is a spreadsheet's error", "Correct the cell.")


def is_gap(cell: Cell) -> bool:
    return is_blank(cell) or is_missing(cell)


def is_number(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return not math.isnan(cell)
    return _read(cell, ".") is not None or _read(cell, ",") is not None


def is_text(cell: Cell) -> bool:
    return not (is_number(cell) or is_gap(cell) or is_failed(cell))


def label(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def shape(cell: Cell) -> str:
    """The same for the tags A7 and B12, and for any two dates."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", label(cell)))


def decimal_mark(cells: Iterable[Cell], default: str | None) -> str | None:
    """The mark that the unmistakable numbers use; None if they leave it open."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            readable = [mark for mark in ".," if _read(cell, mark) is not None]
            if len(readable) == 1:
                marks.add(readable[0])
    if not marks:
        return default
    return marks.pop() if len(marks) == 1 else None


def to_number(cell: Cell, mark: str | None) -> float:
    """A cell's value. `mark` settles whether 1,234 is about one or about a thousand."""
    if not isinstance(cell, str):
        return cell
    if _AMBIGUOUS.fullmatch(cell.rstrip("% ")) and mark is None:
        cause = f"{cell} may have a decimal mark or a thousands separator"
        raise InputError("", cause, "Say which with --decimal point or --decimal comma.")
    for candidate in (mark or ".", ".", ","):
        if (value := _read(cell, candidate)) is not None:
            if math.isinf(value):
                break
            return value
    if is_failed(cell):
        raise failure(cell)
    raise InputError("", f"{brief(cell)} is not a number", "Correct the cell.")


def _read(text: str, mark: str) -> float | None:
    text = text.translate(_LOOK_ALIKES).lower()
    scale = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").rstrip()
    if fraction := _FRACTION.fullmatch(text):
        return int(fraction[1]) / int(fraction[2]) / scale
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "").replace(",", ".")
        return float(text) / scale if grouped[3] is None or mark in grouped[3] else None
    if not _SPELLINGS[mark].fullmatch(text):
        return None
    return float(text.replace(_THOUSANDS_MARK[mark], "").replace(",", ".")) / scale
