"""Which series of a model a column holds, by its one or two headings and its unit."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from instar.errors import InputError
from instar.io.tables.data_table import DataTable

_COUNTING = re.compile(
    r"(counts?|numbers?|no|n|abundances?|individuals|indiv|inds?|observed|values?|population"
    r"|census|of|in)"
)
"""Words that leave a count a count. Beside any other, such as SE or kg, it may be anything."""
_SCALES = {
    r"hundreds|[x\u00d7] ?100|100s": 1e2,
    r"thousands?|[x\u00d7] ?1[, ]?000|1,?000s|'000s?|[x\u00d7]? ?10(\^3|\u00b3)": 1e3,
    r"millions?|[x\u00d7]? ?10(\^6|\u2076)": 1e6,
}
_LOGARITHM = re.compile(r"(?i)\b(log(2|10)?|ln)\b")


class Meaning(NamedTuple):
    expression: str
    """In the model's terms, or "" if the column is none of its series."""
    scale: float = 1.0
    """What a figure of 1 stands for."""
    is_plain: bool = True
    """Whether the heading is just the series' name."""


def meaning_of(
    table: DataTable, name: str, series: Mapping[str, str], measured: Collection[str]
) -> Meaning:
    """`series` has the expression for each name that a column may have. Those that are
    `measured` are not counts, and so may have any unit."""
    heading = table.with_unit(name)
    scale, rest = _without_scale(heading.casefold())
    if name.startswith(("total(", "entries(", "deaths(")):
        return Meaning(name, scale if heading != name else 1.0)
    if expression := _named(name, series):
        if heading == name:
            return Meaning(expression)
        if _LOGARITHM.search(heading.removeprefix(name)):
            remedy = "Give the numbers themselves, with --errors lognormal."
            raise InputError(f"column {name}", "it holds logarithms", remedy)
        return Meaning(expression, scale)
    bare, bracket, _ = name.partition(" (")
    has_unit = bracket and bare in table.aliases.get(name, ()) and not _LOGARITHM.search(name)
    if has_unit and "%" not in name and _named(bare, series) in measured:
        return Meaning(_named(bare, series), scale, is_plain=False)
    words = re.findall(r"\w+|[%\u2030/+]", rest)
    # In "adult (n)" the n is a unit, even if the model has a stage of that name too.
    telling = [word for word in words if not _COUNTING.fullmatch(word)] or words
    found = {_named(word, series) for word in telling}
    if all(map(_COUNTING.fullmatch, words)):
        found.discard("")
    return Meaning(found.pop(), scale, is_plain=False) if len(found) == 1 else Meaning("")


def _named(name: str, series: Mapping[str, str]) -> str:
    """Going by case only where it tells two series apart."""
    folded = {own.casefold(): expression for own, expression in series.items()}
    loose = name.casefold()
    return series.get(name) or folded.get(loose) or folded.get(loose.removesuffix("s"), "")


def _without_scale(heading: str) -> tuple[float, str]:
    for words, scale in _SCALES.items():
        rest, count = re.subn(rf"(?<!\w)({words})(?![\w,]| 0)", " ", heading)
        if count and not re.search(r"\bper\b|/", heading):
            return scale, rest
    return 1.0, heading
