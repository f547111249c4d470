"""Wide sheets, with a column or a block of columns for each census, restacked in long form."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from instar.errors import InputError
from instar.io.tables import cells
from instar.io.tables.data_table import DataTable
from instar.io.tables.sheets import Row

TIME = "census year"
ROW = "sheet row"
BARE = "value"
"""The headings that restacking adds: the time, the individual, and a column of bare years."""
CENTURY_PIVOT = 50
"""Two-digit years that span more than this straddle the turn of a century."""
_YEAR = r"(?P<time>(?:1[89]|20)\d\d)(?:[-/_](?:\d\d){1,2})?"
_HEADINGS = (
    re.compile(rf"(?P<before>.*?)(?<!\d){_YEAR}(?P<after>\D*)"),
    re.compile(r"(?P<before>.*?)(?:[\W_](?:t|y|yr|year))?(?P<time>\d{1,2})(?P<after>\W*)", re.I),
    re.compile(r"(?P<before>)(?:t|y|yr|year)(?P<time>\d{1,2})(?P<after>[\W_].+)", re.I),
)
_NO_STEM = ("", "x", "y", "t", "yr", "year", "census")


class Blocks(NamedTuple):
    times: list[int]
    headings: dict[str, dict[int, str]]
    """By stem, such as Volume for Volume88, the heading at each time."""


def find_blocks(table: DataTable) -> Blocks | None:
    """The headings that differ only in a year or a census's number, if there are any."""
    parts = {name: found for name in table.names if (found := _split(name))}
    calendar = {time % 100: time for _, time in parts.values() if time >= 100}
    spellings: dict[str, str] = {}
    headings: dict[str, dict[int, str]] = {}
    for name, (stem, time) in parts.items():
        stem = spellings.setdefault(re.sub(r"[\W_]", "", stem.casefold()), stem)
        own = headings.setdefault(stem, {})
        if own.setdefault(time if time >= 100 else calendar.get(time, time), name) != name:
            raise InputError(f"column {name}", f"{stem} has two for that census", "Rename one.")
    times = {time for own in headings.values() if len(own) > 1 for time in own}
    if not times:
        return None
    full = with_centuries(times, bool(calendar))
    headings = {
        stem: {full[time]: name for time, name in own.items()}
        for stem, own in headings.items()
        if set(own) <= times
    }
    return Blocks(sorted(set(full.values())), headings)


def _split(heading: str) -> tuple[str, int] | None:
    # A unit is no part of the stem.
    heading = re.sub(r"\s*[(\[][^\W\d][\w/^ ]*[)\]]$", "", heading)
    heading = re.sub(r"(?<=\d)[_. ](?:[mc]?m[23]?|k?g)$", "", heading)
    # R puts an X before a heading that starts with a digit.
    heading = re.sub(r"^X(?=\d{4})", "", heading)
    for pattern in _HEADINGS:
        if found := pattern.fullmatch(heading):
            pieces = (found[side].strip(" _.-/:()[]") for side in ("before", "after"))
            stem = " ".join(filter(None, pieces))
            return BARE if stem.casefold() in _NO_STEM else stem, int(found["time"])
    return None


def with_centuries(times: Collection[int], has_calendar_years: bool) -> dict[int, int]:
    short = [time for time in times if time < 100]
    full = {time: time for time in times}
    if short and (has_calendar_years or max(short) - min(short) > CENTURY_PIVOT):
        full |= {time: time + (1900 if time >= CENTURY_PIVOT else 2000) for time in short}
    return full


def stacked(table: DataTable, blocks: Blocks) -> DataTable:
    """A row for each individual and census. It keeps the line that it came from."""
    in_blocks = {name for own in blocks.headings.values() for name in own.values()}
    lasting = [k for k, name in enumerate(table.names) if name not in in_blocks]
    rows = []
    for time in blocks.times:
        block = [
            table.position(own[time]) if time in own else None for own in blocks.headings.values()
        ]
        for number, row in enumerate(table.rows):
            changing = ["" if k is None else row.at(k) for k in block]
            own = [*map(row.at, lasting), *changing, float(time), float(number)]
            rows.append(Row(row.line, own))
    names = [*(table.names[k] for k in lasting), *blocks.headings, TIME, ROW]
    return replace(table, names=names, rows=rows)


def holds_sizes(table: DataTable, name: str, most_stages: int) -> bool:
    """Whether a column with no telling heading has measurements, and not the labels of stages."""
    position = table.position(name)
    return (
        len({row.at(position) for row in table.rows if cells.is_number(row.at(position))})
        > most_stages
    )
