"""The labels of age classes."""

from __future__ import annotations

import re

from instar.errors import InputError, brief, located
from instar.io.tables import cells
from instar.io.tables.cells import Cell
from instar.io.tables.sheets import Row, Sheet, place

_UNIT = r"(?: ?(?:years?|yrs?|y|days?|d|weeks?|months?|ans?|a\u00f1os?|jahre?)(?: old)?)?"
_PREFIX = r"(?:age[ _]?|y_?)?"
AGE = re.compile(
    rf"{_PREFIX}(?P<over>>=?|\u2265|ge)? ?\[?(?P<start>\d+(?:[.,]\d+)?)"
    r"(?: ?(?:-|\u2013|\u2014|to|, ) ?(?P<end>\d+(?:[.,]\d+)?)[)\]]?|-)?"
    rf"{_UNIT}(?P<plus> ?(?:\+|_?plus|(?:and|or|&) (?:over|older|more|above|up)"
    rf"|[yo] m\u00e1s|(?:et|ou) plus|und (?:\u00e4lter|mehr)))?{_UNIT}",
    re.IGNORECASE,
)
"""An age class, such as 5, 5-9, [5, 10), >5, "5 years and over" or Eurostat's Y_GE85."""
UNDER = re.compile(rf"{_PREFIX}(?:<|&lt;|lt|under|less than) ?\d+{_UNIT}", re.IGNORECASE)
"""A first class, such as "<1 year"."""


def is_age(cell: Cell) -> bool:
    text = cells.label(cell)
    return bool(AGE.fullmatch(text) or UNDER.fullmatch(text))


def stated_span(label: str) -> float | None:
    """From the first age of a label such as 15-19 to its last."""
    found = AGE.fullmatch(label)
    if not found or not found["end"]:
        return None
    start, end = (float(found[part].replace(",", ".")) for part in ("start", "end"))
    return end - start


def read_age(sheet: Sheet, row: Row, position: int) -> tuple[float, bool]:
    """Where a class starts, and whether it is open."""
    cell = row.at(position)
    text = cells.label(cell)
    if UNDER.fullmatch(text):
        return 0.0, False
    with located(place(row, position)):
        if cells.is_number(cell):
            start = cells.to_number(cell, sheet.mark)
            if not 0 <= start < float("inf"):
                raise InputError("", f"it is {start:g}", "Give a number, 0 or more.")
            return start, False
        found = AGE.fullmatch(text)
        if found is None:
            raise InputError("", f"{brief(cell)} is not an age", "Write it as 5, 5-9 or 5+.")
        return cells.to_number(found["start"], sheet.mark), bool(found["over"] or found["plus"])
