"""The time of each row of a table: a number with its unit, a date, or a season such as 2018/19.

`read_times` reads a named column, and `find_times` finds it too. `rounds.py` groups the dates of
a census into its visits.
"""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, brief, listing, located
from instar.io.tables import cells
from instar.io.tables.data_table import DataTable
from instar.io.tables.timing import dates
from instar.io.tables.timing.time_units import DAYS_IN, days_elapsed, multiple_of, unit_of, words_of

EARLIEST_CALENDAR_YEAR = 1000
"""Years that are all later than this are of the calendar, not times since a start."""
SPREADSHEET_DAYS = (10_000, 80_000)
"""Under the heading date, numbers in this range are a spreadsheet's days, from 1927 to 2119."""
ROUND_TOLERANCE = 0.25
"""By what share of the interval a census may be early or late, and still count as on time."""

_SPREADSHEET_EPOCH = dates.day_number(1899, 12, 30)
_TIME_WORDS = frozenset({"time", "t", "zeit", "temps", "tiempo"})
_DATE_WORDS = frozenset({"date", "dates", "datetime", "timestamp", "datum", "fecha"})
_SEASON = re.compile(r"(?:[^\W\d]+ )?(\d{4}|\d{2}) ?[-/_\u2013] ?(\d{2}|\d{4})")
_COMPACT_MONTH = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[012])")
_COMPACT_DAY = re.compile(rf"{_COMPACT_MONTH.pattern}(0[1-9]|[12]\d|3[01])")
_CALENDAR_PARTS = {
    "year": ("year", "yr", "yyyy"),
    "month": ("month", "mon", "mo"),
    "day": ("day", "dd", "dy", "day of month"),
    "day of year": ("doy", "yday", "jday", "day of year", "julian day"),
    "week": ("week", "wk", "week of year"),
    "hour": ("hour", "hr"),
    "minute": ("minute",),
}
_LAST = {"month": 12, "week": 53, "day": 31, "day of year": 366}


@dataclass(frozen=True)
class Times:
    values: Floats
    """By row, with NaN for gaps. Dates are days since 1970, and a season is its first year."""
    unit: str | None
    """A key of `DAYS_IN`, or None if the table does not say."""
    columns: tuple[str, ...]
    """The headings that it was read from."""
    are_dates: bool = False
    notices: tuple[Notice, ...] = ()

    @property
    def is_calendar(self) -> bool:
        """Whether its zero is that of a calendar, and so not the start of anything observed."""
        are_late = np.nanmin(self.values, initial=np.inf) > EARLIEST_CALENDAR_YEAR
        return self.are_dates or (self.unit == "year" and bool(are_late))

    def written(self, value: float) -> str:
        return dates.written(value) if self.are_dates else f"{value:g}"


def find_times(table: DataTable, unit: str = "") -> Times:
    """The times of a table, from the column whose heading says so. `unit` is the model's."""
    unit = unit.removesuffix("s")

    def headed(*names: str) -> list[str]:
        positions = [table.find(name) for name in names if name]
        return [table.names[position] for position in positions if position is not None]

    elapsed = [name for name in table.names if _TIME_WORDS & set(words_of(name)[:1])]
    elapsed = headed("time", "t") + [name for name in elapsed if unit_of(name)]
    dated = [name for name in table.names if _DATE_WORDS & set(words_of(name))]
    if dated and elapsed and any(":" in text for text in _texts(table, elapsed[0])):
        pairs = zip(_texts(table, dated[0]), _texts(table, elapsed[0]), strict=True)
        moments = [f"{day} {clock}" if day and clock else "" for day, clock in pairs]
        return _dates(table, moments, (dated[0], elapsed[0]))
    if len(dated) > 1 and not elapsed:
        raise InputError("data", f"several columns hold dates: {listing(dated)}", "Head one time.")
    with_unit = [name for name in table.names if len(words_of(name)) <= 3 and unit_of(name)]
    with_unit.sort(key=lambda name: len(words_of(name)))
    candidates = [
        *elapsed,
        *dated,
        *headed(unit, unit and f"{unit}s", "day", "week", "month", "year"),
        *headed("step", "census", "season"),
        *(name for name in with_unit if "age" not in words_of(name)),
    ]
    if not candidates:
        raise InputError("data", f"no column is the time ({listing(table.names)})", "Head it time.")
    times = read_times(table, candidates[0])
    if times.are_dates and len(times.columns) == 1:
        for name in headed("day", "days", "week", "weeks"):
            if (counted := _count_beside(times, table, name)) is not None:
                return counted
    return times


def _count_beside(dated: Times, table: DataTable, heading: str) -> Times | None:
    """A count of days or weeks that keeps step with the dates. It also says which day is 0."""
    try:
        values = table.numbers(heading)
    except InputError:
        return None
    unit = unit_of(heading) or "day"
    if np.ptp(values * DAYS_IN[unit] - dated.values) != 0:
        return None
    return Times(values, unit, (heading, *dated.columns))


def read_times(table: DataTable, name: str, *, whole_date: bool = True) -> Times:
    """The times in a column. If it is one of year, month and day, the others are read with it,
    unless `whole_date` is false."""
    heading = table.names[table.position(name)]
    if whole_date and (parts := _calendar_columns(table, heading)):
        return _from_parts(table, parts)
    full_heading = table.with_unit(heading)
    texts = _texts(table, heading)
    filled = set(texts) - {""}
    is_dated = bool(_DATE_WORDS & set(words_of(heading)) or dates.stated_order(full_heading))
    # 2011-12 may be a December, which the heading then has to say.
    may_be_months = (is_dated or unit_of(heading) == "month") and all(
        re.fullmatch(r"\d{4}.(0\d|1[012])", text) for text in filled
    )
    # 01/02 is a season only under a heading that suggests one.
    is_short = any(not re.search(r"\d{4}", text) for text in filled)
    may_be_days = is_short and not {"year", "season", "winter"} & set(words_of(heading))
    if filled and all(map(_is_season, filled)) and not (may_be_months or may_be_days):
        years = [_first_year(text) if text else np.nan for text in texts]
        return Times(np.array(years), "year", (heading,))
    if (days := days_elapsed(filled, table.sheet.mark)) is not None:
        return Times(np.array([days.get(text, np.nan) for text in texts]), "day", (heading,))
    if filled and all(re.fullmatch(r"\d\d?/\d\d?", text) for text in filled):
        _refuse_days_without_years(heading, is_dated)
    if any(map(_is_written_date, filled)):
        return _dates(table, texts, (heading,))
    if is_dated and filled and all(re.fullmatch(r"\d{8}", text) for text in filled):
        return _dates(table, texts, (heading,))
    # As numbers, these would leap at the end of each month or year.
    if filled and all(map(_COMPACT_DAY.fullmatch, filled)):
        return _dates(table, texts, (heading,))
    is_monthly = is_dated or unit_of(heading) == "month"
    if filled and is_monthly and all(map(_COMPACT_MONTH.fullmatch, filled)):
        return _dates(table, [text and f"{text}01" for text in texts], (heading,))
    with located(f"column {heading}", ", "):
        values = table.numbers(heading)
    if is_dated:
        return _numbers_as_dates(values, heading)
    return _with_unit(values, heading, full_heading)


def _refuse_days_without_years(heading: str, is_dated: bool) -> None:
    """25/3 would pass for a fraction, as 1/12 rightly does under "years"."""
    if is_dated or unit_of(heading) == "day":
        cause = "it has days and months, but no year"
        raise InputError(f"column {heading}", cause, "Write dates as 2021-03-25.")


def _with_unit(values: Floats, heading: str, full_heading: str) -> Times:
    """`full_heading` has what a row of units says."""
    unit = unit_of(full_heading) or unit_of(heading)
    notices = []
    if unit is None and full_heading != heading:
        message = f"{full_heading} has no known unit of time, so it is taken to be the model's."
        notices.append(Notice("layout", message))
    multiple = multiple_of(full_heading)
    if multiple != 1:
        message = f"Each 1 under {full_heading} is read as {multiple:g} {unit}s."
        notices.append(Notice("time_unit", message))
    return Times(values * multiple, unit, (heading,), notices=tuple(notices))


def _texts(table: DataTable, heading: str) -> list[str]:
    """A column as text, with "" for its gaps."""
    position = table.position(heading)
    found = (row.at(position) for row in table.rows)
    return ["" if cells.is_gap(cell) or cell == "NaT" else cells.label(cell) for cell in found]


def _whole_texts(table: DataTable, heading: str) -> list[str]:
    """pandas writes 2021.0 in a column that has gaps."""
    return [re.sub(r"[.,]0+$", "", text) for text in _texts(table, heading)]


def _is_season(text: str) -> bool:
    season = _SEASON.fullmatch(text)
    return season is not None and f"{_first_year(text) + 1:.0f}".endswith(season[2])


def _first_year(season: str) -> float:
    return float(dates.full_year(re.findall(r"\d+", season)[0]))


def _is_written_date(text: str) -> bool:
    """03/2021 would pass for a fraction."""
    if cells.is_number(text):
        return bool(re.fullmatch(r"\d{4}/\d+|\d+/\d{4}", text))
    return len(re.findall(r"\d+|[^\W\d]+", text)) > 1


def _dates(table: DataTable, texts: list[str], columns: tuple[str, ...]) -> Times:
    lines: dict[str, int] = {}
    for text, row in zip(texts, table.rows, strict=True):
        if text:
            lines.setdefault(text, row.line)
    with located(f"column {columns[0]}", ", "):
        found = dates.read_dates(lines, dates.stated_order(table.with_unit(columns[0])))
    values = np.array([found.days.get(text, np.nan) for text in texts])
    return Times(values, "day", columns, are_dates=True, notices=tuple(found.notices))


def _numbers_as_dates(values: Floats, heading: str) -> Times:
    """A spreadsheet's count of days, or years. Smaller numbers have only their heading's unit."""
    known = values[~np.isnan(values)]
    low, high = SPREADSHEET_DAYS
    if len(known) and low <= known.min() and known.max() <= high:
        days = values + _SPREADSHEET_EPOCH
        first = dates.written(known[0] + _SPREADSHEET_EPOCH)
        message = f"{heading} is read as a spreadsheet's dates: {known[0]:g} is {first}."
        return Times(days, "day", (heading,), True, (Notice("spreadsheet_dates", message),))
    if (known >= low).any():
        cause = f"{known.max():.15g} is not a date"
        raise InputError(f"column {heading}", cause, "Write dates as 2021-03-25.")
    are_years = (known > EARLIEST_CALENDAR_YEAR).all()
    return Times(values, "year" if are_years else unit_of(heading), (heading,))


def _calendar_columns(table: DataTable, heading: str) -> dict[str, str]:
    """By part, the columns that make a date together with this one; empty if there are none."""
    parts: dict[str, str] = {}
    for part, spellings in _CALENDAR_PARTS.items():
        for position in map(table.find, spellings):
            if position is not None:
                parts.setdefault(part, table.names[position])
    if heading not in parts.values():
        return {}
    if "year" not in parts:
        if {"month", "day"} <= set(parts) and not _counts_on(table, parts["day"], "day"):
            cause = "it has a month and a day, but no year"
            raise InputError(f"column {heading}", cause, "Add a column year.")
        return {}
    if "month" not in parts and "day" in parts:
        parts.setdefault("day of year", parts.pop("day"))
    for within_year in (("month", "day"), ("day of year",), ("month",), ("week",)):
        if all(part in parts for part in within_year):
            if len(within_year) == 1 and _counts_on(table, parts[within_year[0]], within_year[0]):
                return {}
            used = ("year", *within_year, "hour", "minute")
            return {part: parts[part] for part in used if part in parts}
    return {}


def _counts_on(table: DataTable, heading: str, part: str) -> bool:
    """Whether a column counts from the start of the study, and so leaves the calendar's range."""
    numbers = [int(text) for text in _whole_texts(table, heading) if text.isdecimal()]
    return not all(1 <= number <= _LAST[part] for number in numbers)


def _from_parts(table: DataTable, parts: dict[str, str]) -> Times:
    columns = {part: _whole_texts(table, heading) for part, heading in parts.items()}
    days = np.full(len(table.rows), np.nan)
    for k, row in enumerate(table.rows):
        texts = {part: column[k] for part, column in columns.items()}
        if not all(texts.values()):
            continue
        try:
            days[k] = _day_from_parts(texts)
        except (ValueError, OverflowError):
            cause = brief(", ".join(f"{parts[part]} {text}" for part, text in texts.items()), 80)
            remedy = "Correct it, with all four digits of the year, or give one column of times."
            raise InputError(f"line {row.line}", f"{cause} is not a date", remedy) from None
    return Times(days, "day", tuple(parts.values()), are_dates=True)


def _day_from_parts(texts: dict[str, str]) -> float:
    year = int(texts["year"])
    if year < EARLIEST_CALENDAR_YEAR:
        raise ValueError(year)
    if "month" in texts:
        month = dates.month_number(texts["month"]) or int(texts["month"])
        day = dates.day_number(year, month, int(texts.get("day", 1)))
    elif "week" in texts:
        monday = datetime.date.fromisocalendar(year, int(texts["week"]), 1)
        day = dates.day_number(monday.year, monday.month, monday.day)
    else:
        day = dates.day_number(year, 1, 1) + int(texts["day of year"]) - 1
        if dates.moment(day).year != year:
            raise ValueError(day)
    return day + sum(float(texts.get(unit, 0)) * DAYS_IN[unit] for unit in ("hour", "minute"))
