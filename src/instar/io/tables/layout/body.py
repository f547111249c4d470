"""Telling the records of a table from its summaries and remarks."""

from __future__ import annotations

import re
from collections import Counter
from functools import cache, cached_property

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError
from instar.io.tables import cells
from instar.io.tables.account import Aside, aside
from instar.io.tables.cells import Cell
from instar.io.tables.layout.headings import SAMPLE_ROWS
from instar.io.tables.layout.sums import is_plainly_a_total, summaries_among_keys
from instar.io.tables.sheets import SUM_RTOL, TOTAL, Row, Sheet, is_total

SUMMARY = "it sums up other rows"
REMARK = "it is a remark"

_STATISTIC = (
    r"(sub-?)?totals?|sums?|means?|averages?|avg|medians?|variance|overall|std|stdev|stddev"
    r"|(standard|st|std)\.? ?(dev(iation)?|err(or)?)|minimum|maximum"
    r"|mittel(wert)?|durchschnitt|moyenne|promedio|m[e\u00e9]dia|gemiddelde|[e\u00e9]cart.type"
)
_SHORT_STATISTIC = r"s\.? ?[de]|sem|cv|var|min|max|n|count|range|all|(95 ?% ?)?ci|q[13]|iqr"
"""Also the names of plots, stages and animals."""
_PLAIN_SUMMARY = re.compile(rf"(?i)({_STATISTIC})\W*(\(.*\))?")
_ANY_SUMMARY = re.compile(
    rf"(?i)(\S+ ){{0,2}}({_STATISTIC})\b.{{0,30}}|({_SHORT_STATISTIC})\W*(\(.*\))?"
)
_REMARK = re.compile(r"(?i)(notes?|sources?|remarks?|comments?|nb|key|legend) ?:|[#*\u2020]+ |// ")
_PROSE_WORDS = 3
_FEWEST_SUMMED = 2


def split_body(
    sheet: Sheet, rows: list[Row], keeps_labels: bool = False
) -> tuple[list[Row], tuple[Aside, ...]]:
    """The records among the rows under the headings, and an account of the others."""
    body = _Body(sheet, rows, keeps_labels)
    reasons = body.reasons()
    account = tuple(
        entry
        for reason in (SUMMARY, REMARK)
        for entry in aside((rows[i].line for i in reasons if reasons[i] == reason), reason)
    )
    return [row for i, row in enumerate(rows) if i not in reasons], account


def is_summary_label(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_ANY_SUMMARY.fullmatch(cell) or TOTAL.fullmatch(cell))


def is_remark_label(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_REMARK.match(cell))


def _first(row: Row) -> int:
    return next(i for i, cell in enumerate(row.cells) if cell != "")


class _Body:
    def __init__(self, sheet: Sheet, rows: list[Row], keeps_labels: bool) -> None:
        self.sheet = sheet
        self.keeps_labels = keeps_labels
        self.rows = rows
        labels = {cell for row in rows for cell in row.cells if isinstance(cell, str)}
        self.labels = {cell for cell in labels if is_summary_label(cell)}
        self.width = max((len(row.filled()) for row in rows[:SAMPLE_ROWS]), default=0)
        # A plot called SE raises the same questions of its column on every row.
        self.column = cache(self._column)
        self.has_words = cache(self._has_words)
        self.has_only_numbers = cache(self._has_only_numbers)

    @cached_property
    def typical(self) -> list[Row]:
        """A sample of the rows that are records beyond doubt."""
        return [
            row
            for row in self.rows[:SAMPLE_ROWS]
            if len(row.filled()) >= min(self.width, 2)
            and row.filled()[0] not in self.labels
            and not _REMARK.match(str(row.filled()[0]))
        ]

    def reasons(self) -> dict[int, str]:
        """By position, why a row is no record."""
        reasons = dict.fromkeys(summaries_among_keys(self.sheet, self.rows, 0), SUMMARY)
        foot = self._foot()
        block = 0  # where the rows start that a subtotal would cover
        for position, row in enumerate(self.rows):
            if self._is_remark(row, at_foot=position >= foot):
                reasons[position] = REMARK
            elif any(
                self._is_out_of_place(row, label) for label in self.labels.intersection(row.cells)
            ):
                reasons[position] = SUMMARY
            elif not self.labels.isdisjoint(row.cells) or position == foot - 1:
                if self._is_summary(position, foot, block, reasons):
                    reasons[position] = SUMMARY
            elif reasons.get(position - 1) == SUMMARY:
                block = position
        kept = [position for position in range(len(self.rows)) if position not in reasons]
        # A scenario that combines the others is their sum.
        may_be_total = bool(kept) and not self.keeps_labels
        if may_be_total and is_plainly_a_total(
            self.sheet, [self.rows[position] for position in kept]
        ):
            reasons[kept[-1]] = SUMMARY
        return reasons

    def _is_out_of_place(self, row: Row, label: Cell) -> bool:
        """Whether a label such as Mean stands in a column that otherwise has only numbers."""
        is_clear = len(str(label)) > 1  # N may mean no, or new
        return is_clear and self.has_only_numbers(row.cells.index(label))

    def _has_only_numbers(self, column: int) -> bool:
        """Apart from a few labels."""
        filled = self.column(column)
        others = [cell for cell in filled if cell not in self.labels]
        return len(others) > len(filled) / 2 and all(map(cells.is_number, others))

    def _foot(self) -> int:
        """Where the closing run of rows starts that are labelled like summaries or remarks."""
        foot = len(self.rows)
        while foot > 0:
            row = self.rows[foot - 1]
            if row.filled()[0] not in self.labels and not self._is_remark(row, at_foot=True):
                break
            foot -= 1
        return foot

    def _column(self, column: int) -> list[Cell]:
        return [row.at(column) for row in self.typical if not cells.is_gap(row.at(column))]

    def _has_words(self, column: int) -> bool:
        """Unlike a column of numbers, dates or age classes."""
        return any(re.match(r"[^\W\d]|#", cells.label(cell)) for cell in self.column(column))

    def _is_remark(self, row: Row, at_foot: bool) -> bool:
        first, *rest = row.filled()
        if not isinstance(first, str) or (rest and not (at_foot or _REMARK.match(first))):
            return False
        if not cells.is_text(first) or not re.search(r"[^\W\d]", first):
            return False
        column = self.column(_first(row))
        is_like_others = re.search(r"\d", first) and cells.shape(first) in map(cells.shape, column)
        if first in column or is_like_others:
            return False
        if _REMARK.match(first):
            return True
        is_prose = len(first.split()) >= _PROSE_WORDS
        if rest:  # a sentence that its commas have cut up
            return is_prose and not row.count_numbers() and not self.has_words(_first(row))
        if self.width == 1:
            return at_foot and " " in first
        # A name among names may stand alone, as a scenario does that changes nothing.
        return (is_prose and not self.keeps_labels) or not self.has_words(_first(row))

    def _is_summary(self, position: int, foot: int, block: int, reasons: dict[int, str]) -> bool:
        row = self.rows[position]
        column = _first(row)
        label = row.cells[column]
        if label in self.labels:
            if self._is_a_category(label, column):
                return False
            if self.typical and not self.has_words(column):
                return True
            # Among other words, it may be the name of a stage, a site or an animal.
            is_plain = is_total(label) or _PLAIN_SUMMARY.fullmatch(str(label))
            if position >= foot and is_plain and not self._is_common(label, foot):
                return True
            if any(map(cells.is_text, row.cells[column + 1 :])) and not is_plain:
                return False
            if position >= foot and reasons.get(position - 1) == SUMMARY:
                return True
            if row.count_numbers() and self._lacks_a_label(row):
                return True
        elif not any(map(is_total, row.cells)):
            is_bare = not any(map(cells.is_text, row.cells)) and self.labels.isdisjoint(row.cells)
            lacks_key = column > 0 and all(other.at(0) != "" for other in self.rows[:position])
            if not (is_bare and lacks_key and position > _FEWEST_SUMMED):
                return False
        return any(self._sums_up(position, start, reasons) for start in {0, block})

    def _is_a_category(self, label: Cell, column: int) -> bool:
        """Whether a short label such as SE heads many rows, as the name of a plot would."""
        is_short = not (is_total(label) or _PLAIN_SUMMARY.fullmatch(str(label)))
        return is_short and self.counts[column, label] > len(self.rows) / 4 + 1

    @cached_property
    def counts(self) -> Counter[tuple[int, Cell]]:
        """Of the rows that start with each cell, by its column."""
        return Counter((_first(row), row.cells[_first(row)]) for row in self.rows)

    def _is_common(self, label: Cell, foot: int) -> bool:
        """Whether the label also heads rows above that are as full as any record."""
        above = (row for row in self.rows[:foot] if row.filled()[0] == label)
        return any(not self._lacks_a_label(row) for row in above)

    def _lacks_a_label(self, row: Row) -> bool:
        """Whether it is blank where every record has words."""
        return any(row.at(i) == "" for i in self.label_columns)

    @cached_property
    def label_columns(self) -> list[int]:
        width = max((len(row.cells) for row in self.typical), default=0)
        return [i for i in range(width) if all(cells.is_text(row.at(i)) for row in self.typical)]

    def _sums_up(self, position: int, start: int, reasons: dict[int, str]) -> bool:
        """Whether its numbers are one statistic of the records from `start` down to it."""
        if position - start > SAMPLE_ROWS and position < len(self.rows) - SAMPLE_ROWS:
            return False  # a grand total is near the foot, and a subtotal near its rows
        row = self.rows[position]
        records = [self.rows[i] for i in range(start, position) if i not in reasons]
        label = next((i for i, cell in enumerate(row.cells) if cell in self.labels), -1)
        matches = []
        for column in range(label + 1, len(row.cells)):
            if cells.is_number(row.cells[column]):
                values = self._numbers([*records, row], column)
                if len(values) <= _FEWEST_SUMMED:
                    return False
                statistics = _statistics(values[:-1], is_named=label >= 0)
                matches.append(np.isclose(statistics, values[-1], rtol=SUM_RTOL, atol=0))
        return bool(matches) and bool(np.all(matches, axis=0).any())

    def _numbers(self, rows: list[Row], column: int) -> Floats:
        filled = [row for row in rows if cells.is_number(row.at(column))]
        try:
            return np.array([self.sheet.number(row, column) for row in filled])
        except InputError:  # whoever uses the column will say so
            return np.array([])


def _statistics(values: Floats, is_named: bool) -> list[float]:
    """Any record may equal an extreme, so only a row with a name is compared with those."""
    with np.errstate(all="ignore"):
        found = [values.sum(), values.mean()]
        if is_named:
            spread = values.std(ddof=1)
            error = spread / np.sqrt(len(values))
            found += [np.median(values), spread, spread**2, error, values.min(), values.max()]
            found.append(len(values))
    return found


def filled_down(rows: list[Row], column: int) -> list[Row] | None:
    """The rows with each label of a column repeated in the blanks under it, if that is how the
    table is laid out: every label once, over a run of blanks, as merged cells are saved in CSV."""
    side = [row.at(column) for row in rows]
    starts = [i for i, cell in enumerate(side) if cell != ""]
    labels = [side[i] for i in starts]
    if len(starts) < 2 or starts[0] != 0 or len(set(labels)) < len(labels):
        return None
    lengths = np.diff([*starts, len(rows)])
    are_years = all(re.fullmatch(r"(19|20)\d\d", cells.label(cell)) for cell in labels)
    if lengths.min() < 2 or not (are_years or all(map(cells.is_text, labels))):
        return None
    repeated = (label for label, length in zip(labels, lengths, strict=True) for _ in range(length))
    return [
        Row(row.line, [*(row.at(i) for i in range(column)), label, *row.cells[column + 1 :]])
        for row, label in zip(rows, repeated, strict=True)
    ]
