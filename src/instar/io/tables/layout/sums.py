"""Rows that sum up others, known by their figures, so that their labels may be in any language."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice
from instar.io.tables import cells
from instar.io.tables.cells import Cell
from instar.io.tables.layout.headings import SAMPLE_ROWS
from instar.io.tables.sheets import SUM_RTOL, Row, Sheet
from instar.io.tables.timing import dates

_FEWEST_SUMMED = 3
_BEYOND_CHANCE = 6
"""So many figures hardly ever add up to another by accident."""
_EXACT_RTOL = 1e-6
_KEY_START = re.compile(r"[<>\u2264\u2265\[]? ?\d")
"""How a date, a season or an age class starts."""


class Figures(NamedTuple):
    """One column of a row that may be a summary, and of the records that it would cover."""

    own: float
    rounding: float
    """Half a unit of its last decimal. A whole number is taken to be exact."""
    records: Floats

    def equals(self, statistic: float, rtol: float) -> bool:
        return bool(abs(statistic - self.own) <= max(self.rounding, rtol * abs(self.own)))

    def is_sum(self, rtol: float) -> bool:
        return self.equals(self.records.sum(), rtol)

    def is_mean(self, rtol: float) -> bool:
        return self.equals(self.records.mean(), rtol)


def summaries_among_keys(
    sheet: Sheet, rows: list[Row], column: int, *, with_means: bool = True
) -> set[int]:
    """The positions of summaries that have words where the records have years, dates or ages.

    One holds the sums or means of all the records, or the sums of the run just above it. Other
    rows of words that follow it, such as a standard deviation, belong to it.
    """
    worded = [i for i, row in enumerate(rows) if _is_wording(row.at(column))]
    if not 0 < len(worded) <= min(SAMPLE_ROWS, len(rows) / 2):
        return set()
    records = [row for row in rows if not _is_wording(row.at(column))]
    found: set[int] = set()
    for before, position in zip([-1, *worded], worded, strict=False):
        row = rows[position]
        if _shares_words(row, records):
            continue
        run = _figures(sheet, row, rows[before + 1 : position], column + 1)
        is_subtotal = _count_summed(run) >= _FEWEST_SUMMED and all(f.is_sum(SUM_RTOL) for f in run)
        is_outside = row.line < records[0].line or row.line > records[-1].line
        whole = _figures(sheet, row, records, column + 1) if is_outside else []
        is_overall = _vary(whole) and all(
            f.is_sum(SUM_RTOL) or (with_means and f.is_mean(SUM_RTOL)) for f in whole
        )
        if is_subtotal or is_overall or (is_outside and position - 1 in found):
            found.add(position)
    return found


def is_plainly_a_total(sheet: Sheet, rows: list[Row]) -> bool:
    """Whether the last row adds up too many figures for chance, though it looks like a record."""
    figures = _last_figures(sheet, rows)
    if _count_summed(figures) < _BEYOND_CHANCE or not all(f.is_sum(_EXACT_RTOL) for f in figures):
        return False
    if cells.is_text(rows[-1].at(0)):
        return True
    # Counts in proportion to the times add up whenever the times do.
    shares = {round(float(f.records[-1] / f.own), 3) for f in figures if f.own}
    return len(shares) > 1


def doubts(sheet: Sheet, rows: list[Row]) -> list[Notice]:
    """Of a last record that may be a summary, where neither its label nor its figures prove it."""
    last = rows[-1]
    figures = _last_figures(sheet, rows)
    is_enough = _count_summed(figures) >= _FEWEST_SUMMED and _vary(figures)
    is_worded = _is_wording(last.at(0))
    if is_enough and all(f.is_sum(_EXACT_RTOL) for f in figures):
        reason = "it is the sum of the rows above"
    elif is_enough and is_worded and all(f.is_mean(_EXACT_RTOL) for f in figures):
        reason = "it is the mean of the rows above"
    elif is_worded and len(rows) > _FEWEST_SUMMED and all(_is_time(r.at(0)) for r in rows[:-1]):
        reason = f"it has {last.at(0)!r} where the others have a date"
    else:
        return []
    message = f"Line {last.line} is read as data, though {reason}. If it is a summary, remove it."
    return [Notice("layout", message)]


def _is_wording(cell: Cell) -> bool:
    """Unlike a number, a date, an age class or a month."""
    if _KEY_START.match(str(cell)) or not cells.is_text(cell):
        return False
    return dates.month_number(re.split(r"[ \d/-]", str(cell))[0]) is None


def _shares_words(row: Row, records: list[Row]) -> bool:
    """As a record does whose stage is adult, where other stages are numbers."""
    words = {cell for cell in row.cells if cells.is_text(cell)}
    return any(not words.isdisjoint(record.cells) for record in records)


def _is_time(cell: Cell) -> bool:
    is_year = re.fullmatch(r"(19|20)\d\d", cells.label(cell))
    return bool(is_year) or (cells.is_text(cell) and not _is_wording(cell))


def _last_figures(sheet: Sheet, rows: list[Row]) -> list[Figures]:
    """Empty if its labels show it to be a record: a tag, a date, or one that others have."""
    *records, last = rows
    has_key = any(
        re.search(r"\d", str(cell)) or not _is_wording(cell)
        for cell in last.cells
        if cells.is_text(cell)
    )
    if has_key or _shares_words(last, records):
        return []
    return _figures(sheet, last, records, 0)


def _figures(sheet: Sheet, row: Row, records: list[Row], first: int) -> list[Figures]:
    """For each number of the row from column `first` on; or none, if one is no sum or mean."""
    found = []
    for column in range(first, len(row.cells)):
        if not cells.is_number(row.at(column)):
            continue
        filled = [record for record in records if cells.is_number(record.at(column))]
        if len(filled) < _FEWEST_SUMMED:
            return []
        try:
            own = cells.to_number(row.at(column), sheet.mark)
            values = np.array([cells.to_number(r.at(column), sheet.mark) for r in filled])
        except InputError:  # whoever uses the column will say so
            return []
        decimals = re.search(r"\.(\d+)$", cells.label(own))
        rounding = 0.5 * 10.0 ** -len(decimals[1]) if decimals else 0.0
        figures = Figures(own, rounding, values)
        if not (figures.is_sum(SUM_RTOL) or figures.is_mean(SUM_RTOL)):
            return []
        found.append(figures)
    return found


def _count_summed(figures: list[Figures]) -> int:
    return sum(int(np.count_nonzero(column.records)) for column in figures)


def _vary(figures: list[Figures]) -> bool:
    """Any record is the mean of others that are all like it."""
    return any(np.ptp(column.records) > 0 for column in figures)
