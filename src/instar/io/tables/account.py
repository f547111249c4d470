"""The account of a table: what was set aside or filled in, and why."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from instar.errors import Notice, listing


class Aside(NamedTuple):
    """Lines that are not read as data. The reason is worded for one of them: "it is a title"."""

    lines: tuple[int, ...]
    reason: str


def aside(lines: Iterable[int], reason: str) -> tuple[Aside, ...]:
    """One entry for an account, or none if there are no lines."""
    ordered = tuple(sorted(lines))
    return (Aside(ordered, reason),) if ordered else ()


def lines_named(lines: Iterable[int]) -> str:
    """As in "line 4" or "lines 1-3, 9"."""
    ordered = sorted(set(lines))
    runs: list[list[int]] = []
    for line in ordered:
        if runs and runs[-1][-1] == line - 1:
            runs[-1].append(line)
        else:
            runs.append([line])
    spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs)
    return f"{'line' if len(ordered) == 1 else 'lines'} {listing(spans)}"


def aside_notices(account: Iterable[Aside]) -> list[Notice]:
    """One notice for the whole account, in the order of the file."""
    parts = [f"{lines_named(entry.lines)} ({entry.reason})" for entry in sorted(account)]
    return [Notice("unused_rows", f"Set aside: {'; '.join(parts)}.")] if parts else []


def unused_sheets(names: Iterable[str], what: str = "sheets") -> tuple[Notice, ...]:
    unused = list(names)
    message = f"These {what} are not used: {listing(unused)}."
    return (Notice("unused_sheets", message),) if unused else ()


def from_source(name: str, notices: Iterable[Notice]) -> list[Notice]:
    """The notices with the name of their file or sheet, for where several are read."""
    return [Notice(notice.code, f"{name}: {notice.message}") for notice in notices]
