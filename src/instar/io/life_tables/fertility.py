"""Birth rates as demographers publish them: in a file of their own, per 1000, and of both sexes."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, listing
from instar.io.life_tables.ages import UNDER, is_age, stated_span
from instar.io.life_tables.choice import Choice
from instar.io.life_tables.columns import Column, Columns, read_columns
from instar.io.life_tables.headings import BIRTHS, divisor, meaning
from instar.io.life_tables.layouts import HEADER_ROWS, one_table
from instar.io.tables import cells
from instar.io.tables.layout.accounted import notices_for
from instar.io.tables.sheets import Row, Sheet

USUAL_DAUGHTERS = 0.488
"""Of human births, with 105 boys to 100 girls."""
MOST_CHILDREN = 12
"""No human population has had a higher total fertility rate."""

_OF_DAUGHTERS = re.compile(r"(?i)daughter|girl|female (births|offspring)")
_FEWEST_CLASSES_ACROSS = 4


def with_fertility(table: Columns, sheet: Sheet, choice: Choice, notices: list[Notice]) -> Columns:
    """The life table with the birth rates of another sheet, whose classes need not be its own."""
    for kind in BIRTHS:
        if kind in table.found:
            cause = f"the life table has births of its own, in {table.found[kind].heading}"
            raise InputError("", cause, "Remove that column, or leave out this file.")
    rates = _read(sheet, choice, notices)
    kinds = [kind for kind in BIRTHS if kind in rates.found]
    if len(kinds) != 1 or rates.ages is None or len(rates.ages) < 2 or table.ages is None:
        remedy = "Give it ages and one column ASFR, with two or more rows."
        raise InputError("", "it is not one table of fertility by age", remedy)
    if rates.unit and table.unit and rates.unit != table.unit:
        cause = f"its ages are in {rates.unit}s, and the life table's in {table.unit}s"
        raise InputError("", cause, "Use one unit.")
    [kind] = kinds
    column = rates.found[kind]
    if np.isnan(column.values).any():
        place = rates.place(kind, np.isnan(column.values).argmax())
        raise InputError(place, "it is missing", "Fill it in, with 0 if there are no births.")
    if rates.unused:
        message = f"These columns beside the fertility are not used: {listing(rates.unused)}."
        notices.append(Notice("unused_columns", message))

    edges = _edges(rates, table.is_human)
    per_time = column.values / np.diff(edges) if kind == "mx" else column.values
    if kind == "mx" and not (np.diff(edges) == 1).all():
        message = f"{column.heading} is read as births over each whole class; if not, name it ASFR."
        notices.append(Notice("column_meaning", message))
    is_endless = rates.is_open and not table.is_human
    own = _in_classes(table, edges, per_time, is_endless, notices)
    return replace(table, found=table.found | {"birth rate": column._replace(values=own)})


def of_daughters(
    table: Columns, daughters: float | None, is_separate: bool, notices: list[Notice]
) -> Columns:
    """The table with its births as daughters per mother, since the model follows one sex."""
    found = dict(table.found)
    for kind in set(BIRTHS) & set(found):
        column = found[kind]
        if kind == "birth rate" and table.is_human:
            column = _per_woman(table, column, notices)
            if daughters is None and not _OF_DAUGHTERS.search(column.heading):
                _note_both_sexes(column.heading, is_separate, notices)
        found[kind] = column._replace(values=column.values * (daughters or 1))
    return replace(table, found=found)


def _note_both_sexes(heading: str, is_separate: bool, notices: list[Notice]) -> None:
    advice = f"If it counts sons too, as published rates do, give --daughters {USUAL_DAUGHTERS}"
    if is_separate:
        cause = f"{heading} may count all children or only daughters, which halves R0"
        raise InputError("daughters", cause, f"{advice}; otherwise --daughters 1.")
    notices.append(Notice("daughters", f"{heading} is taken to count only daughters. {advice}."))


def _per_woman(table: Columns, column: Column, notices: list[Notice]) -> Column:
    """The UN and most offices give rates per 1000, and say so only in a title."""
    assert table.ages is not None
    children = float(np.nansum(column.values[:-1] * np.diff(table.ages)))
    is_for_women = re.search(r"(?i)asfr|fertility", column.heading) and table.unit in (None, "year")
    if children <= MOST_CHILDREN or not is_for_women or divisor(column.heading) != 1:
        return column
    if not 0.5 < children / 1000 <= MOST_CHILDREN:
        cause = f"it adds up to {children:.4g} children for each woman"
        remedy = "Put the scale in the heading, as in 'ASFR per 100', or name it 'birth rate'."
        raise InputError(f"the column {column.heading!r}", cause, remedy)
    message = (
        f"{column.heading} is read as births per 1000 women, which makes {children / 1000:.3g} in "
        "a whole life. If it is for each, name it 'birth rate'."
    )
    notices.append(Notice("column_meaning", message))
    return column._replace(values=column.values / 1000)


def _read(whole: Sheet, choice: Choice, notices: list[Notice]) -> Columns:
    sheet, _ = one_table(_ages_down(whole), choice, measure="ASFR")
    kinds = set(map(meaning, sheet.rows[0].cells))
    if "age" not in kinds or not kinds & set(BIRTHS):
        remedy = "Head the columns age and ASFR."
        raise InputError("", "beside a life table it should hold fertility by age", remedy)
    rates = read_columns(sheet, 0)
    for notice in notices_for(sheet, 0, rates.rows, whole):
        notices.append(replace(notice, message=f"In the table of fertility: {notice.message}"))
    return rates


def _ages_down(sheet: Sheet) -> Sheet:
    """The UN's workbooks have a row for each country and year, and a column for each age."""
    for position, header in enumerate(sheet.rows[:HEADER_ROWS]):
        if "age" in {meaning(cell) for cell in header.cells if cells.label(cell).lower() != "year"}:
            break
        ages = [i for i, cell in enumerate(header.cells) if is_age(cell)]
        others = [i for i in range(len(header.cells)) if i not in ages]
        if len(ages) >= _FEWEST_CLASSES_ACROSS and not any(
            cells.is_number(header.at(i)) for i in others
        ):
            rows = [
                Row(row.line, [*map(row.at, others), header.at(i), row.at(i)])
                for row in sheet.rows[position + 1 :]
                for i in ages
                if row.at(i) != ""
            ]
            top = Row(header.line, [*map(header.at, others), "age", "ASFR"])
            return replace(sheet, rows=[top, *rows])
    return sheet


def _edges(rates: Columns, is_human: bool) -> Floats:
    """The limits of the classes. "Under 20" and "45+" are as wide as their neighbours."""
    assert rates.ages is not None
    edges = np.append(rates.ages, 2 * rates.ages[-1] - rates.ages[-2])
    is_repeated = np.diff(edges) <= 0
    if is_repeated.any():
        row = int(is_repeated.argmax()) + 1
        cause = f"age {edges[row]:g} comes twice"
        raise InputError(f"line {rates.rows[row].line}", cause, "Give one row to each class.")
    if is_human and UNDER.fullmatch(rates.classes[0]):
        edges[0] = max(0, 2 * edges[1] - edges[2])
    widths = np.diff(edges)
    for row, (label, width) in enumerate(zip(rates.classes, widths, strict=True)):
        span = stated_span(label)
        # A class 5 wide may be written 15-20 or 15-19.
        fitting = [widths.min()] if span is None else [span, span + 1]
        if not np.isclose(fitting, width).any() and (span is not None or cells.is_number(label)):
            cause = f"the class {label} does not end at {edges[row + 1]:g}"
            raise InputError(f"line {rates.rows[row].line}", cause, "Is a row missing?")
    return edges


def _in_classes(
    table: Columns, edges: Floats, rates: Floats, is_endless: bool, notices: list[Notice]
) -> Floats:
    """The mean rate over each class of the life table, which keeps the total fertility."""
    assert table.ages is not None
    own_edges = np.append(table.ages, 2 * table.ages[-1] - table.ages[-2])
    last_birth = edges[1:][rates > 0].max(initial=0)
    # The rate of an open class would go on for ever.
    closed_until = own_edges[-2] if table.is_open else own_edges[-1]
    if last_birth > closed_until and not (is_endless and edges[-2] <= own_edges[-2]):
        cause = f"births go on to age {last_birth:g}, past the life table's closed classes"
        raise InputError("", cause, "Extend the life table.")
    if not np.isin(edges, own_edges).all() or len(rates) != np.ptp(
        np.searchsorted(own_edges, edges)
    ):
        message = "Birth rates are taken as even within each of their classes, and regrouped."
        notices.append(Notice("classes_joined", message))
    if is_endless:
        edges = np.append(edges[:-1], max(edges[-1], own_edges[-1]))
    born_by = np.append(0, np.cumsum(rates * np.diff(edges)))
    return np.diff(np.interp(own_edges, edges, born_by)) / np.diff(own_edges)
