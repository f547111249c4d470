"""From the columns of a life table to a model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, listing, located, unused_option
from instar.io.life_tables.births import BirthColumn
from instar.io.life_tables.choice import Choice
from instar.io.life_tables.columns import Columns, find_header, read_columns, refuse_look_alikes
from instar.io.life_tables.fertility import of_daughters, with_fertility
from instar.io.life_tables.headings import BIRTHS, EXPECTED_HEADINGS, PERSON_YEARS, age_position
from instar.io.life_tables.layouts import has_layout, one_table
from instar.io.life_tables.notation import resolved
from instar.io.life_tables.person_years import FEW_LEFT, person_years
from instar.io.life_tables.survival import SurvivalColumns
from instar.io.tables.layout.accounted import notices_for, sideways_notices, without_summaries
from instar.io.tables.sheets import Sheet, frame_sheet
from instar.model import fields
from instar.model.model import Model
from instar.model.schedule import CENSUSES, Schedule, at_census, birth_flow, leslie

Where: TypeAlias = Mapping[str, Any] | Sequence[str]
MOST_ROWS_SIDEWAYS = 50
"""A shorter sheet may be a life table with the ages running across."""


class Request(NamedTuple):
    """How a life table is to be read."""

    census: str | None = None
    where: Where | None = None
    daughters: float | None = None
    fertility: tuple[str, Sheet] | None = None
    """The name and contents of a second table, with the births."""


def from_life_table(
    frame: Any,
    *,
    census: str | None = None,
    where: Where | None = None,
    fertility: Any = None,
    daughters: float | None = None,
    **labels: Any,
) -> Model:
    """A Leslie model, one stage per age class, from a DataFrame or a dict of columns.

    `fx` is offspring counted at the next census. Birth rates, `mx` or `bx`, are turned into that
    for the `census` "pre", "post" or "flow". `where` chooses among several tables, as in
    {"year": 2020}. `fertility` is a second table with the birth rates, and `daughters` the share of
    births that are female. `labels` are `name`, `source` and `time_unit`.
    """
    fields.table(labels, ("name", "source", "time_unit", "step"))
    second = None if fertility is None else ("fertility", frame_sheet(fertility))
    model = read_life_table(frame_sheet(frame), Request(census, where, daughters, second), **labels)
    if model is None:
        raise InputError("columns", "they are not those of a life table", EXPECTED_HEADINGS)
    return model


def is_life_table(sheet: Sheet) -> bool:
    return find_header(sheet) is not None or has_layout(sheet)


def read_life_table(sheet: Sheet, request: Request, **labels: Any) -> Model | None:
    """The model, or None if the sheet has no life table's headings."""
    notices: list[Notice] = []
    table = _chosen_table(sheet, request, notices)
    if table is None:
        return None
    census = request.census
    if census is not None:
        with located("census"):
            fields.one_of(*CENSUSES)(census)
    survival = SurvivalColumns(table, notices)
    births = BirthColumn(table, census, survival.is_stepwise, notices)
    are_rates = _are_rates(table, births)
    breeds_at_once = births.kind is not None and table.found[births.kind].values[0] > 0
    is_flow = census == "flow" or (census is None and (are_rates or breeds_at_once))
    if births.kind is None:
        if is_flow and table.ages is not None:
            message = "The table is read as a steady flow of births, so life expectancy is its ex."
            notices.append(Notice("birth_flow", message))
            schedule = birth_flow(_schedule(table, survival, births, True, notices))
        else:
            schedule = _schedule(table, survival, births, False, notices)
            if census is not None:
                notices.append(unused_option("census", "the table has no births"))
    elif births.counts_births:
        is_flow = is_flow and table.ages is not None and table.ages[0] == 0
        schedule = _schedule(table, survival, births, is_flow, notices)
        schedule, census_notices = at_census(schedule, census, are_rates)
        notices += census_notices
    else:
        schedule = _schedule(table, survival, births, False, notices)
        if census is not None:
            message = (
                "--census is not used: fx already counts offspring at the next census. If the "
                "column holds birth rates, name it mx."
            )
            notices.append(Notice("census", message))
    return leslie(schedule, notices, **{"time_unit": table.unit} | labels)


def _chosen_table(sheet: Sheet, request: Request, notices: list[Notice]) -> Columns | None:
    """The columns of the one table that is wanted, with its births as daughters."""
    choice = Choice(request.where)
    whole = sheet
    sheet, sex = one_table(sheet, choice)
    header = find_header(sheet)
    is_upright = header is not None
    if not is_upright:
        refuse_look_alikes(sheet)
        if len(sheet.rows) < MOST_ROWS_SIDEWAYS:
            sheet = sheet.transposed()
            header = find_header(sheet)
    if header is None:
        return None
    sheet = without_summaries(sheet, header, age_position(sheet.rows[header].cells))
    table = resolved(read_columns(sheet, header), notices)
    if is_upright:
        notices += notices_for(sheet, header, table.rows, whole)
    else:
        notices += sideways_notices(whole, sheet.rows[header], table.rows)
    if request.fertility is not None:
        name, second = request.fertility
        with located(f"with {name}", ", "):
            table = with_fertility(table, second, choice, notices)
    choice.require_applied()
    if table.unused:
        what = "columns" if is_upright else "rows"
        message = f"These {what} have no known meaning, and are not used: {listing(table.unused)}."
        notices.append(Notice("unused_columns", message))

    has_births = bool(set(BIRTHS) & set(table.found))
    daughters = request.daughters
    if daughters is not None:
        with located("daughters"):
            if fields.positive(daughters) > 1:
                raise fields.expected("a share of the births, at most 1", daughters)
        if not has_births:
            notices.append(unused_option("daughters", "the table has no births"))
    if has_births and sex not in (None, "female"):
        whose = "males" if sex == "male" else "both sexes"
        message = f"The survival is that of {whose}, though birth rates are usually of mothers."
        notices.append(Notice("daughters", message))
    return of_daughters(table, daughters, request.fertility is not None, notices)


def _are_rates(table: Columns, births: BirthColumn) -> bool:
    """Whether births and deaths go on all the time, and not in a yearly pulse."""
    if {"birth rate", "death rate", "years of dying"} & set(table.found):
        return True
    if births.kind is None:
        return table.is_human or bool(set(PERSON_YEARS) & set(table.found))
    return table.is_human and "years lived" in table.found


def _schedule(
    table: Columns,
    survival: SurvivalColumns,
    births: BirthColumn,
    is_flow: bool,
    notices: list[Notice],
) -> Schedule:
    ages = table.ages
    if ages is None:
        first = 0 if births.counts_births else 1
        ages = np.arange(len(table.rows)) + float(first)
        message = f"The table has no ages; its rows are taken as {first}, {first + 1}, ..."
        notices.append(Notice("ages_assumed", message))
    intervals = np.diff(ages)
    width = float(f"{intervals[-1]:.10g}") if len(intervals) else 1.0  # less the rounding error
    widths = np.append(intervals, width)

    chances = survival.to_next_row(widths, births.counts_births or is_flow)
    # Rows that nobody reaches are dropped, unless they breed in a table of chances.
    all_die = chances == 0
    kept = int(all_die.argmax()) + 1 if all_die.any() else len(ages)
    offspring = births.per_class(ages, width, kept)
    if survival.is_stepwise and np.any(offspring[kept:] > 0) and not is_flow:
        kept = len(ages)
    starts = _class_starts(ages[:kept], width, offspring[:kept], notices)
    _check_widths(table, ages, starts, width)

    presence = None
    if is_flow:
        lived, staying = person_years(table, chances[:kept], widths, notices)
        entering = np.cumprod(np.append(1, chances[: kept - 1]))
        presence = np.add.reduceat(lived, starts) / (width * entering[starts])
        if staying > 0:
            chances[-1] = staying
    elif unused := [table.found[kind].heading for kind in PERSON_YEARS if kind in table.found]:
        message = f"Only birth flow (--census flow) uses the years lived in {listing(unused)}."
        notices.append(Notice("years_lived", message))
    is_reached = kept == len(ages)
    if is_reached and (chances[-1] == 0 or not np.any(chances == 0)):
        chances[-1] = _last_survival(table, births.kind, ages[-1], float(chances[-1]), notices)
    if table.is_human and is_reached and chances[-1] > 0 and offspring[-1] > 0 and is_flow:
        cause = f"those aged {ages[-1]:g} and over would go on giving birth for the rest of life"
        raise InputError(f"line {table.rows[-1].line}", cause, "Add an older class with no births.")
    if table.is_human and is_reached and chances[-1] == 0:
        _note_early_end(ages[-1] + width, float(np.prod(chances[:-1])), notices)
    by_class = np.multiply.reduceat(np.nan_to_num(chances[:kept]), starts)
    infants = survival.to_first_row()
    return Schedule(ages[starts], width, by_class, offspring[starts], infants, presence)


def _note_early_end(end: float, alive: float, notices: list[Notice]) -> None:
    if alive > FEW_LEFT:
        message = (
            f"{alive:.0%} reach the last row, and life expectancy counts nothing after {end:g}."
        )
        notices.append(Notice("last_class", message))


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
    joined = int(np.isclose(ages, width).argmax())
    is_abridged = 1 < joined < len(ages) - 1 and ages[0] == 0
    if is_abridged and not births[:joined].any():
        del starts[1:joined]
        message = f"The first {joined} rows are joined into one class {width:g} wide."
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
