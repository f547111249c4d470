"""Units of time, as headings and cells name them."""

from __future__ import annotations

import re

from instar.io.tables import cells

DAYS_IN = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "fortnight": 14.0,
    "month": 365.25 / 12,
    "year": 365.25,
    "decade": 3652.5,
}
# German, French and Spanish only in the plural: Jahr may be one part of a date, and Tag a tag.
_OTHER_NAMES = {
    "second": "s sec secs sekunden secondes segundos",
    "minute": "min mins minuten minutos",
    "hour": "h hr hrs stunden heures horas",
    "day": "d doy yday jday tage tagen jours d\u00edas dias",
    "week": "wk wks wochen semaines semanas",
    "month": "mo mon mos monate monaten meses",
    "year": "y yr yrs yyyy jahre jahren ann\u00e9es a\u00f1os",
}
_UNITS = {
    word: unit
    for unit in DAYS_IN
    for word in (unit, f"{unit}s", *_OTHER_NAMES.get(unit, "").split())
}
_OF_YEAR = re.compile(r"\b(of (the )?(year|month))\b")
_MULTIPLE = re.compile(r"[(\[][x\u00d7]? ?(\d+(?:\.\d+)?)[ -]?([^\W\d]+)[)\]]")
_AMOUNT = re.compile(r"(\d+(?:[.,]\d+)?) ?([^\W\d]+)")
_DURATION = re.compile(r"(?:(\d+) days?,? |PT)?(\d+)[:H](\d\d?)[:M](\d\d?(?:\.\d+)?)S?")
"""As a spreadsheet, pandas or an ods file writes it."""


def words_of(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold().replace("_", " ")
    return re.findall(r"[^\W\d]+", _OF_YEAR.sub("", spaced))


def unit_of(text: str) -> str | None:
    """The unit that a heading or a model names, as in "Weeks", "time (d)" or "age_yr"."""
    words = words_of(text)
    named = [word for word in words if word in _UNITS]
    # A lone letter is more often a variable than a unit, and "degree days" are not days.
    if words in (["s"], ["y"]) or {"degree", "per"} & set(words):
        return None
    units = {_UNITS[word] for word in named}
    return units.pop() if len(units) == 1 else None


def multiple_of(heading: str) -> float:
    """The 10 of "time (10 days)". In "day (24 h)" or "week (1 wk)" the bracket only explains."""
    found = _MULTIPLE.search(heading)
    if not found or found[2].casefold() not in _UNITS or unit_of(heading[: found.start()]):
        return 1.0
    return float(found[1])


def days_elapsed(texts: set[str], mark: str | None) -> dict[str, float] | None:
    """By text, if all are lengths of time, such as "36 h" or "36:00:00"."""
    days = {}
    for text in texts:
        if (amount := _AMOUNT.fullmatch(text)) and amount[2].casefold() in _UNITS:
            days[text] = cells.to_number(amount[1], mark) * DAYS_IN[_UNITS[amount[2].casefold()]]
        elif duration := _DURATION.fullmatch(text):
            parts = zip(duration.groups("0"), ("day", "hour", "minute", "second"), strict=True)
            days[text] = sum(float(number) * DAYS_IN[unit] for number, unit in parts)
        else:
            return None
    # Readings of a clock do not say which day they are on.
    may_be_clock = all(map(_DURATION.fullmatch, texts)) and max(days.values(), default=0) < 1
    return None if may_be_clock else days
