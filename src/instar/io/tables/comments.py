"""Telling comments from the headings and tags that also start with #."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

from instar.io.tables import cells
from instar.io.tables.cells import Cell

_MARKED = re.compile(r"[ \t]*(#|//)")
_AFTER_A_NUMBER = re.compile(r'((?:[^"#]*[,;\s])?[-+]?[\d.]+) +# +[^\d\s].*')
_ERROR_FIRST = re.compile(r"[ \t]*#(N/A|[A-Z/0]+[!?])")
"""Excel's errors, such as #N/A and #DIV/0!, are not comments."""
_IDENTIFIER = re.compile(r"(?i)(.*[\W_])?(id|tag|ring|band|individual|ind|plant|tree|animal)\b.*")
_HEADING = re.compile(r"[^\W\d][\w()\[\]%/.+-]*( [\w()\[\]%/.+-]+){0,2}")
_FAMILIAR = re.compile(r"(?i)x|age|year|day|time|n?[lpqmnfb]x")
"""Headings that show a square table to be no matrix."""
_WORD = re.compile(r"[\w()]+")
_SAMPLE_ROWS = 200

Split = Callable[[str], list[Cell]]


class Comments(NamedTuple):
    text: str
    """With the comments blanked, so that the other lines keep their numbers."""
    marked: dict[int, str]
    """By number, the lines that start with a comment mark."""
    trailing: list[int]
    """The lines that end with a comment."""


def without_comments(text: str) -> Comments:
    if "#" not in text and "//" not in text:
        return Comments(text, {}, [])
    lines = text.split("\n")
    marked = {}
    trailing = []
    in_quotes = False
    for i, line in enumerate(lines):
        if not in_quotes and _MARKED.match(line) and not _ERROR_FIRST.match(line):
            marked[i + 1] = line.strip(" ")
            lines[i] = ""
        elif not in_quotes and " # " in line and (found := _AFTER_A_NUMBER.fullmatch(line)):
            trailing.append(i + 1)
            lines[i] = found[1]
        elif line.count('"') % 2:
            # A quoted cell opens at the start of a cell; a mark elsewhere means inches.
            in_quotes = not in_quotes and bool(re.search(r'(^|[,;\t])"[^"]*$', line))
    return Comments("\n".join(lines), marked, trailing)


def commented_header(
    marked: dict[int, str], rows: dict[int, list[Cell]], split: Split
) -> dict[int, list[Cell]]:
    """The comment just above a table that has no other headings, as numpy.savetxt writes it."""
    if not rows:
        return {}
    top = min(rows)
    line = max((line for line in marked if line < top), default=None)
    if line is None:
        return {}
    first, *rest = list(rows.values())[:_SAMPLE_ROWS]
    as_written = split(marked[line])
    if as_written[0] == "#" and len(as_written) == len(first) and marked[line][1:2] in ",;\t":
        return {line: as_written}  # the heading of a column of row numbers
    names = split(marked[line].lstrip("\t#/ "))
    recurs = any(a == b != "" for row in rest for a, b in zip(first, row, strict=False))
    has_headings = not (recurs or any(map(cells.is_number, first)))
    if has_headings or len(names) != len(first):
        return {}
    is_familiar = any(_FAMILIAR.fullmatch(str(name)) for name in names)
    if len(rows) != len(first) or is_familiar:
        return {line: names} if all(_HEADING.fullmatch(str(name)) for name in names) else {}
    # A square table needs no headings, so the words above it may well be prose.
    is_list = len(names) > 2 and re.search("[,;\t]", marked[line])
    return {line: names} if is_list and all(_WORD.fullmatch(str(name)) for name in names) else {}


def tagged_rows(
    marked: dict[int, str], rows: dict[int, list[Cell]], split: Split
) -> dict[int, list[Cell]]:
    """The lines whose # is part of a tag, as in #15.

    They are as wide as the headings, and their column names individuals, or has other labels that
    are not numbers, or has nothing else. Elsewhere the # has struck out a row.
    """
    sample = list(rows.items())[:_SAMPLE_ROWS]
    if not sample:
        return {}
    widest = max(len(row) for _, row in sample)
    top, header = next(
        (line, row) for line, row in sample if len(row) >= max(widest - 1, 2) or len(row) == widest
    )
    others = [row[0] for line, row in sample if line > top and len(row) > 1]
    if not others or _IDENTIFIER.fullmatch(str(header[0])):
        tag = r"#\w[\w./-]*"
    elif all(re.match(r"[^\W\d]", str(cell)) for cell in others):
        tag = r"#\d[\w./-]*"
    else:
        return {}
    candidates = {line: split(text) for line, text in marked.items() if line > top}
    return {
        line: row
        for line, row in candidates.items()
        if re.fullmatch(tag, str(row[0])) and max(len(header) - 1, 2) <= len(row) <= widest + 1
    }
