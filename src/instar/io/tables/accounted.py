"""For readers that find their own row of headings, as those of life tables do."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from instar.errors import Notice
from instar.io.tables import cells
from instar.io.tables.account import aside, aside_notices
from instar.io.tables.body import REMARK, SUMMARY, is_summary_label
from instar.io.tables.headings import SAMPLE_ROWS, Heading, is_units, with_unit
from instar.io.tables.sheets import Row, Sheet


def without_summaries(sheet: Sheet, top: int) -> Sheet:
    """The sheet without its summaries, and with a row of units taken into the headings at `top`."""
    header, *rows = sheet.rows[top:]
    account = sheet.aside
    if rows and is_units(rows[0], header, rows[1:SAMPLE_ROWS]):
        units = rows.pop(0)
        headings = (Heading(cells.label(cell)) for cell in header.cells)
        header = Row(header.line, [with_unit(h, units.at(i)).name for i, h in enumerate(headings)])
        account += aside([units.line], "it gives units")
    # A label that starts most rows, such as Total for both sexes, is no summary's.
    summaries = {row.line for row in rows if is_summary_label(row.filled()[0])}
    if 2 * len(summaries) <= len(rows) + 1:
        rows = [row for row in rows if row.line not in summaries]
        account += aside(summaries, SUMMARY)
    return replace(sheet, rows=[*sheet.rows[:top], header, *rows], aside=account)


def notices_for(sheet: Sheet, top: int, used: Collection[Row], whole: Sheet) -> list[Notice]:
    """The account of a sheet of which these rows were used. `whole` still has the titles."""
    header, *rows = sheet.rows[top:]
    lines = {row.line for row in used}
    left = [row for row in rows if row.line not in lines]
    account = (
        *sheet.aside,
        *aside((row.line for row in whole.rows if row.line < header.line), "it is a title"),
        *aside((row.line for row in left if row.count_numbers() < 2), REMARK),
        *aside((row.line for row in left if row.count_numbers() > 1), "it has no age class"),
    )
    return [*sheet.assumed, *aside_notices(account)]
