"""For readers that find their own row of headings, as those of life tables do."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection
from dataclasses import replace

from instar.errors import Notice, listing
from instar.io.tables import cells
from instar.io.tables.account import aside, aside_notices
from instar.io.tables.cells import Cell
from instar.io.tables.layout.body import REMARK, SUMMARY, is_summary_label
from instar.io.tables.layout.headings import SAMPLE_ROWS, Heading, is_units, with_unit
from instar.io.tables.layout.sums import summaries_among_keys
from instar.io.tables.sheets import Row, Sheet

_ESTIMATE = re.compile(r"(?i)mean|average|median|estimate|est\.?|value")
_SPREAD = re.compile(r"(?i)s\.? ?[de]\.?|sem|cv|var(iance)?|(95 ?% ?)?ci|lower|upper|n")


def without_summaries(sheet: Sheet, top: int, age: int | None) -> Sheet:
    """The sheet without its summaries, and with a row of units taken into the headings at `top`.
    `age` is the position of the ages."""
    header, *rows = sheet.rows[top:]
    account = sheet.aside
    if rows and _names_statistics(rows[0]):
        account += aside([rows[0].line], "it tells estimates from their errors")
        header = _over_estimates(header, rows.pop(0))
    if rows and is_units(rows[0], header, rows[1:SAMPLE_ROWS]):
        units = rows.pop(0)
        headings = (Heading(cells.label(cell)) for cell in header.cells)
        header = Row(header.line, [with_unit(h, units.at(i)).name for i, h in enumerate(headings)])
        account += aside([units.line], "it gives units")
    # A label that starts most rows, such as Total for both sexes, is no summary's.
    summaries = {row.line for row in rows if is_summary_label(row.filled()[0])}
    if 2 * len(summaries) <= len(rows) + 1:
        if age is not None:
            # The rates of a last class called adult may well be the mean of the others.
            totals = summaries_among_keys(sheet, rows, age, with_means=False)
            summaries |= {rows[i].line for i in totals}
            summaries |= _closing_figures(rows, summaries, age)
        rows = [row for row in rows if row.line not in summaries]
        account += aside(summaries, SUMMARY)
    return replace(sheet, rows=[*sheet.rows[:top], header, *rows], aside=account)


def _names_statistics(row: Row) -> bool:
    words = [cells.label(cell) for cell in row.filled()]
    has_both = any(map(_ESTIMATE.fullmatch, words)) and any(map(_SPREAD.fullmatch, words))
    return has_both and not row.count_numbers()


def _over_estimates(header: Row, statistics: Row) -> Row:
    """A heading that spans a mean and its error belongs to the mean, whichever comes first."""
    headings: list[Cell] = []
    group = ""
    for i in range(max(len(header.cells), len(statistics.cells))):
        below = cells.label(statistics.at(i))
        group = cells.label(header.at(i)) or (group if below else "")
        is_estimate = not below or below == group or _ESTIMATE.fullmatch(below)
        is_spanned = header.at(i) in ("", *header.cells[:i])
        if is_estimate or not (is_spanned or _SPREAD.fullmatch(below)):
            headings.append(group)
        else:
            headings.append(f"error of {group} ({below})")
    return Row(header.line, headings)


def _closing_figures(rows: list[Row], summaries: set[int], age: int) -> set[int]:
    """The lines that follow a summary at the foot with a name and one figure, as T follows R0."""
    closing = list(itertools.dropwhile(lambda row: row.line not in summaries, rows))
    others = [row for row in closing if row.line not in summaries]
    are_figures = all(
        row.count_numbers() <= 1 and not re.search(r"\d", cells.label(row.at(age)))
        for row in others
    )
    return {row.line for row in others if row.count_numbers()} if are_figures else set()


def sideways_notices(sheet: Sheet, header: Row, used: Collection[Row]) -> list[Notice]:
    """The account of a sheet whose ages run across. `header` and `used` are its columns."""
    columns = {column.line - 1 for column in used}
    side = header.line - 1
    with_figures = [r for r in sheet.rows if any(cells.is_number(r.at(i)) for i in columns)]
    lines = {row.line for row in with_figures}
    # Ages such as 0-4 are not numbers.
    lines |= {row.line for row in sheet.rows if all(row.at(i) != "" for i in columns)}
    left = [row.line for row in sheet.rows if row.line not in lines]
    account = (
        *sheet.aside,
        *aside((line for line in left if line < min(lines)), "it is a title"),
        *aside((line for line in left if line > min(lines)), REMARK),
        *aside((row.line for row in with_figures if row.at(side) == ""), "it has no heading"),
    )
    notices = [*sheet.assumed, *aside_notices(account)]
    rows = [row for row in sheet.rows if row.line in lines]
    filled = {i for row in rows for i, cell in enumerate(row.cells) if cell != ""}
    if others := sorted(filled - columns - {side}):
        names = listing(cells.label(rows[0].at(i)) or i + 1 for i in others)
        message = f"These columns are no age classes, and are set aside: {names}."
        notices.append(Notice("unused_columns", message))
    return notices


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
