"""Calendar dates as people write them. A date is held as days since the start of 1970."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from instar.errors import InputError, Notice, brief

EPOCH = datetime.datetime(1970, 1, 1)
CENTURY_PIVOT = 50
"""Years of two digits are in the 1900s from here on, and in the 2000s before."""

_DAY = datetime.timedelta(days=1)
_MONTH_NAMES = (
    "january januar janvier janv enero ene janeiro januari gennaio gen",
    "february februar fevrier fevr fev febrero fevereiro februari febbraio",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril avr abril abr aprile",
    "may mai mayo maio mei maggio mag",
    "june juni juin junio junho giugno giu",
    "july juli juillet juil julio julho luglio lug",
    "august aout agosto ago augustus",
    "september sept septembre septiembre setembro settembre set",
    "october oktober okt octobre octubre outubro out ottobre ott",
    "november novembre noviembre novembro",
    "december dezember dez decembre diciembre dic dezembro dicembre",
)
_MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in (names[:3], *names.split())
}
_ROMAN_MONTHS = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
"""As on specimen labels: 5.iii.2021."""
_CLOCK = re.compile(
    r"[t ,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(:(?P<second>\d\d(\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(z|utc|gmt|(?P<sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b")
_STATED_ORDERS = {
    "ymd": r"\b(y+\W?m+\W?d+)\b",
    "dmy": r"\b(d+\W?m+\W?y+|day\W?first)\b",
    "mdy": r"\b(m+\W?d+\W?y+|month\W?first)\b",
}


class Dates(NamedTuple):
    days: dict[str, float]
    """By the date as it is written."""
    notices: list[Notice]


def month_number(text: str) -> int | None:
    """The month of that name, in English or a language of western Europe."""
    return _MONTHS.get(_plain(text).rstrip("."))


def full_year(digits: str) -> str:
    if len(digits) != 2:
        return digits
    return ("19" if int(digits) >= CENTURY_PIVOT else "20") + digits


def day_number(year: int, month: int, day: int) -> float:
    """Raises ValueError if the calendar has no such day."""
    return (datetime.datetime(year, month, day) - EPOCH) / _DAY


def moment(days: float) -> datetime.datetime:
    return EPOCH + datetime.timedelta(seconds=round(days * _DAY.total_seconds()))


def written(days: float) -> str:
    """In ISO form, with the time of day unless it is midnight."""
    return moment(days).isoformat(" ", "minutes").removesuffix(" 00:00")


def stated_order(heading: str) -> str | None:
    """The order that a heading such as "date (dd/mm/yyyy)" gives."""
    words = heading.casefold().replace("_", " ")
    return next((order for order, form in _STATED_ORDERS.items() if re.search(form, words)), None)


def read_dates(lines: Mapping[str, int], order: str | None = None) -> Dates:
    """The dates of a column, given with the first line of each.

    Day and month keep one order throughout, so a single 25/03/2021 settles every 01/03/2021.
    """
    orders = [order] if order else ["dmy", "mdy"]
    readings = [{text: _read(text, one) for text in lines} for one in orders]
    possible = [
        {text: day for text, day in reading.items() if day is not None} for reading in readings
    ]
    complete = [reading for reading in possible if len(reading) == len(lines)]
    if not complete:
        nearest = max(possible, key=len)
        text = next(text for text in lines if text not in nearest)
        cause = f"{brief(text)} is not a date, or not in the form of the others"
        raise InputError(f"line {lines[text]}", cause, "Write dates as 2021-03-25.")
    days, other = complete[0], complete[-1]
    for text, line in lines.items():
        if days[text] != other[text]:
            raise InputError(
                f"line {line}",
                f"{text} may be {written(days[text])} or {written(other[text])}",
                "Head the column date (dmy) or date (mdy), or write dates as 2021-03-25.",
            )
    short = next((text for text in lines if not re.search(r"\d{4}", text)), None)
    if short is None:
        return Dates(days, [])
    message = f"Years have two digits: {short} is taken to be {written(days[short])}."
    return Dates(days, [Notice("two_digit_years", message)])


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _read(text: str, order: str) -> float | None:
    text = _FILLER.sub(" ", _WEEKDAY.sub("", _plain(text)))
    clock = _CLOCK.search(text)
    try:
        if clock is None:
            return day_number(*_year_month_day(text, order))
        return day_number(*_year_month_day(text[: clock.start()], order)) + _share_of_day(clock)
    except (ValueError, OverflowError):
        return None


def _year_month_day(text: str, order: str) -> tuple[int, int, int]:
    """`order` decides only what a long year or a month's name leaves open."""
    parts = re.findall(r"\d+|[a-z]+", text)
    if re.fullmatch(r"\d{4}-\d{3}", text):  # ISO's year and day of the year
        date = datetime.datetime.strptime(text, "%Y-%j")
        if date.year != int(parts[0]):
            raise ValueError(text)
        return date.year, date.month, date.day
    if len(parts) == 3 and parts[1] in _ROMAN_MONTHS:
        parts[1] = _MONTH_NAMES[_ROMAN_MONTHS.index(parts[1])][:3]
    if len(parts) == 1 and len(parts[0]) == len("yyyymmdd"):
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) == 2 and any(re.fullmatch(r"\d{4}", part) for part in parts):
        month, year = parts[::-1] if re.fullmatch(r"\d{4}", parts[0]) else parts
        parts = [year, month, "1"]
    if len(parts) != 3:
        raise ValueError(text)
    if re.fullmatch(r"\d{4}", parts[0]):
        order = "ymd"
    elif parts[0] in _MONTHS:
        order = "mdy"
    elif parts[1] in _MONTHS and order != "ymd":
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    year = full_year(year)
    if len(year) != 4:
        raise ValueError(text)
    return int(year), _MONTHS.get(month) or int(month), int(day)


def _share_of_day(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if hour > 24 or int(clock["minute"]) > 59:
        raise ValueError(clock[0])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    since_midnight = datetime.timedelta(
        hours=hour, minutes=int(clock["minute"]), seconds=float(clock["second"] or 0)
    )
    zone = datetime.timedelta(
        hours=int(clock["zone_hours"] or 0), minutes=int(clock["zone_minutes"] or 0)
    )
    return (since_midnight + zone if clock["sign"] == "-" else since_midnight - zone) / _DAY
