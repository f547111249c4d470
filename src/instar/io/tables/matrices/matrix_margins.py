"""The totals and other figures that people write around a matrix."""

from __future__ import annotations

import re

import numpy as np

from instar.arrays import Floats
from instar.io.tables.cells import Cell
from instar.io.tables.layout.body import is_remark_label, is_summary_label
from instar.io.tables.sheets import SUM_RTOL, Row, is_total

_DERIVED = re.compile(
    r"(?i)(lambda|\u03bb|growth rate|dead|deaths?|died|mortality|survival|survivorship)\W*"
)
_SMALLEST_WITH_MARGINS = 3
_MARGIN_RTOL = 0.02
"""Loose enough for rounded figures, since every row and every column has to agree."""
_MARGIN_ROUNDING = 0.005
_UNLIKE = 0.5


def without_totals(header: Row | None, body: list[Row]) -> list[Row]:
    """A label such as Max, N or dead is a stage's if it is a heading, or the matrix needs it."""
    while len(body) > 1 and _is_no_stage(label := body[-1].filled()[0]):
        is_stage = label in header.cells if header else len(body) <= body[0].count_numbers()
        if is_stage and not is_total(label):
            break
        if header and len(body) <= _stage_count(header) and not is_total(label):
            break
        body = body[:-1]
    return body


def _is_no_stage(label: Cell) -> bool:
    return is_summary_label(label) or is_remark_label(label) or bool(_DERIVED.fullmatch(str(label)))


def _stage_count(header: Row) -> int:
    """The least that the headings allow, since the first may be over the names."""
    return sum(cell != "" and not is_summary_label(cell) for cell in header.cells[1:])


def without_sums(values: Floats) -> Floats:
    """Drop an extra, unlabelled row or column that adds up the others."""

    def last_row_is_sum(table: Floats) -> bool:
        has_extra_row = len(table) == table.shape[1] + 1
        return has_extra_row and np.allclose(table[-1], table[:-1].sum(axis=0), rtol=SUM_RTOL)

    if last_row_is_sum(values):
        return values[:-1]
    return values[:, :-1] if last_row_is_sum(values.T) else values


def margin_position(values: Floats) -> int | None:
    """Of a row and a column that both sum up the others, and so leave the table square."""
    if len(values) < _SMALLEST_WITH_MARGINS or not np.isfinite(values).all():
        return None
    if _ends_with_margins(values):
        return len(values) - 1
    return 0 if _ends_with_margins(values[::-1, ::-1]) else None


def _ends_with_margins(values: Floats) -> bool:
    inner = values[:-1, :-1]
    total = inner.sum()
    margins = np.append(values[-1, :-1], values[:-1, -1])
    sums = np.append(inner.sum(axis=0), inner.sum(axis=1))
    corner = values[-1, -1]
    rounding = _MARGIN_ROUNDING * min(total, 1)

    def agree(divisor: int) -> bool:
        # The corner may be left blank, but then a sparse matrix could agree by chance.
        is_blank = corner == 0 and np.count_nonzero(inner) > len(inner)
        fits_corner = is_blank or np.isclose(corner, total / divisor**2, rtol=_MARGIN_RTOL)
        return bool(fits_corner and np.allclose(margins, sums / divisor, _MARGIN_RTOL, rounding))

    # Among rows or columns that are much alike, each is near the mean of the others.
    are_unlike = min(np.ptp(own) for own in np.split(sums, 2)) > _UNLIKE * sums.mean()
    return bool(np.count_nonzero(inner) > 1 and (agree(1) or (are_unlike and agree(len(inner)))))
