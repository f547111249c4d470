"""What the words "from" and "to" around a matrix say of which way it runs."""

from __future__ import annotations

import re

from instar.io.tables import cells
from instar.io.tables.sheets import Row

_FROM = re.compile(r"(?i)from([ _:].*)?|(stage|state|class) (at|in) (time |year )?t")
_TO = re.compile(r"(?i)to([ _:].*)?|fate|(stage|state|class) (at|in) (time |year )?t ?\+ ?1")


def rows_are_origin(rows: list[Row]) -> bool:
    """Whether the side says "from" and the top says "to", as banners or in each name."""
    body = [i for i, row in enumerate(rows) if row.count_numbers() > 1]
    if not body:
        return False
    side = {str(cell) for i in body for cell in rows[i].cells[:2] if cells.is_text(cell)}
    top = {str(cell) for row in rows[: body[0]] for cell in row.cells[1:]}
    corner = {str(row.at(0)) for row in rows[: body[0]]}
    says_from = any(map(_FROM.fullmatch, side | corner))
    return says_from and any(map(_TO.fullmatch, top)) and not any(map(_TO.fullmatch, side))


def without_banner(rows: list[Row]) -> list[Row]:
    """Without a column that has one label, such as "To", beside all the names of the stages."""
    body = [row for row in rows if row.count_numbers() > 1]
    if len(body) < 2 or not all(cells.is_text(row.at(1)) for row in body):
        return rows
    if len({row.at(0) for row in body} - {""}) != 1:
        return rows
    shortened = (Row(row.line, row.cells[1:]) for row in rows)
    return [new if new.filled() else old for old, new in zip(rows, shortened, strict=True)]
