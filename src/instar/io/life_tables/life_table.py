"""From the columns of a life table to a model."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, located
from instar.io.life_tables.births import BirthColumn
from instar.io.life_tables.columns import Columns, find_header, read_columns, refuse_look_alikes
from instar.io.life_tables.headings import EXPECTED_HEADINGS
from instar.io.life_tables.survival import SurvivalColumns
from instar.io.tables.sheets import Sheet, frame_sheet
from instar.model import fields
from instar.model.model import Model
from instar.model.schedule import CENSUSES, Schedule, at_census, leslie

MOST_ROWS_SIDEWAYS = 50
"""A shorter sheet may be a life table with the ages running across."""


def from_life_table(frame: Any, *, census: str | None = None, **labels: Any) -> Model:
    """A Leslie model, one stage per age class, from a DataFrame or a dict of columns.

    `fx` is offspring counted at the next census. Birth rates, `mx` or `bx`, are turned into that
    for the `census` "pre", "post" or "flow". `labels` are `name`, `source` and `time_unit`.
    """
    fields.table(labels, ("name", "source", "time_unit", "step"))
    model = read_life_table(frame_sheet(frame), census, **labels)
    if model is None:
        raise InputError("columns", "they are not those of a life table", EXPECTED_HEADINGS)
    return model


def read_life_table(sheet: Sheet, census: str | None, **labels: Any) -> Model | None:
    """The model, or None if the sheet has no life table's headings."""
    header = find_header(sheet)
    if header is None:
        refuse_look_alikes(sheet)
        if len(sheet.rows) < MOST_ROWS_SIDEWAYS:
            sheet = sheet.transposed()
            header = find_header(sheet)
    if header is None:
        return None
    if census is not None:
        with located("census"):
            fields.one_of(*CENSUSES)(census)
    table = read_columns(sheet, header)
    notices: list[Notice] = []
    survival = SurvivalColumns(table, notices)
    births = BirthColumn(table, census, survival.is_stepwise, notices)
    schedule = _schedule(table, survival, births, notices)
    if births.counts_births:
        schedule, census_notices = at_census(schedule, census)
        notices += census_notices
    elif census is not None:
        message = (
            "--census is not used: fx already counts offspring at the next census. If the column "
            "holds birth rates, name it mx."
        )
        notices.append(Notice("census", message))
    return leslie(schedule, notices, **{"time_unit": table.unit} | labels)


def _schedule(
    table: Columns, survival: SurvivalColumns, births: BirthColumn, notices: list[Notice]
) -> Schedule:
    ages = table.ages
    if ages is None:
        first = 0 if births.counts_births else 1
        ages = np.arange(len(table.rows)) + float(first)
        message = f"The table has no ages; its rows are taken as {first}, {first + 1}, ..."
        notices.append(Notice("ages_assumed", message))
    intervals = np.diff(ages)
    width = float(f"{intervals[-1]:.10g}") if len(intervals) else 1.0  # less the rounding error

    chances = survival.to_next_row(np.append(intervals, width), births.counts_births)
    if chances[-1] == 0 or not np.any(chances == 0):
        chances[-1] = _last_survival(table, births.kind, ages[-1], float(chances[-1]), notices)
    # Rows that nobody reaches are dropped, unless they breed in a table of chances.
    all_die = chances == 0
    kept = int(all_die.argmax()) + 1 if all_die.any() else len(ages)
    offspring = births.per_class(ages, width, kept)
    if survival.is_stepwise and np.any(offspring[kept:] > 0):
        kept = len(ages)

    starts = _class_starts(ages[:kept], width, offspring[:kept], notices)
    _check_widths(table, ages, starts, width)
    by_class = np.multiply.reduceat(np.nan_to_num(chances[:kept]), starts)
    return Schedule(ages[starts], width, by_class, offspring[starts], survival.to_first_row())


def _last_survival(
    table: Columns, birth_column: str | None, age: float, given: float, notices: list[Notice]
) -> float:
    """The chance of staying in the last class. `given` is NaN if the table does not say."""
    if given > 0:
        if not table.is_open:
            message = (
                f"Survival at the last age is {given:g}, so its survivors stay in an open class, "
                f"{age:g} and over. Write 0 if they all die."
            )
            notices.append(Notice("open_class", message))
        return given
    if table.is_open:
        breeds = birth_column and table.found[birth_column].values[-1] > 0
        if breeds and np.isnan(given):
            raise InputError(
                f"line {table.rows[-1].line}",
                f"the open class {age:g}+ breeds, and its survival is not given",
                "Add a column px, with a value in the last row.",
            )
        message = f"The open class {age:g}+ has no survival, so it lasts one step."
        notices.append(Notice("open_class", message))
    return 0.0


def _class_starts(ages: Floats, width: float, births: Floats, notices: list[Notice]) -> list[int]:
    """The rows that start a class. An abridged table's ages 0 and 1-4 join to make one."""
    starts = list(range(len(ages)))
    if len(ages) > 3 and ages[0] == 0 and np.isclose(ages[2], width) and not births[:2].any():
        del starts[1]
        message = f"The first two rows are joined into one class {width:g} wide."
        notices.append(Notice("classes_joined", message))
    return starts


def _check_widths(table: Columns, ages: Floats, starts: list[int], width: float) -> None:
    for earlier, later in itertools.pairwise(starts):
        if not np.isclose(ages[later] - ages[earlier], width, rtol=1e-6) or width <= 0:
            raise InputError(
                f"line {table.rows[later].line}",
                f"age {ages[later]:g} follows age {ages[earlier]:g}, but the last two are "
                f"{width:g} apart",
                "Give one row to each age class, all of the same width.",
            )
