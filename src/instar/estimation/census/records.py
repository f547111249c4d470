"""A census sheet as columns with roles, and an account of the rows that are left out."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from instar.arrays import Ints
from instar.errors import InputError, Notice, listing, located, suggest
from instar.expressions.vocabulary import RESERVED
from instar.io.tables import cells
from instar.io.tables.data_table import DataTable
from instar.records import Record

HEADINGS = {
    "id": "id plant individual tag ind animal tree",
    "plot": "plot site quadrat",
    "year": "year census yr time",
    "stage": "stage class state from",
    "fate": "fate stage_next next_stage stage2 to",
    "size": "log_size size z",
    "size_next": "log_size_next size_next next_size z_next z1 size2",
    "survival": "survival survived surv",
    "flowering": "flowering repro flowered reproduced",
    "seeds": "seeds fruits flower_n flowers eggs",
    "offspring": "offspring recruits mx",
    "age_at_death": "age_at_death death_age lifespan longevity",
    "age": "age x",
    "alive": "alive nx survivors",
    "deaths": "deaths dx",
    "count": "count n freq frequency",
}
"""For each role, the headings that are taken to have it."""
_LABEL_ROLES = ("id", "plot", "stage", "fate")
_YES_OR_NO_ROLES = ("survival", "flowering")
_NON_NEGATIVE_ROLES = ("seeds", "offspring", "count", "alive", "deaths", "age", "age_at_death")
_YES = ("yes", "y", "true", "t", "alive")
_NO = ("no", "n", "false", "f", "dead")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def texts(table: DataTable, name: str) -> list[str | None]:
    """A column of labels, with None for its gaps."""
    position = table.position(name)
    found = (row.at(position) for row in table.rows)
    return [
        None if cells.is_gap(cell) else unicodedata.normalize("NFC", cells.label(cell))
        for cell in found
    ]


def as_name(label: str, prefix: str = "stage") -> str:
    """A label as a name that a model may use."""
    name = re.sub(r"[\W_]+", "_", label).strip("_")
    is_legal = name.isidentifier() and name not in RESERVED and not keyword.iskeyword(name)
    return name if is_legal else f"{prefix}_{name}"


def any_positive(frame: pd.DataFrame, *roles: str) -> pd.Series:
    """For each row, whether it has a positive value in any of these roles."""
    return (frame[[role for role in roles if role in frame]] > 0).any(axis=1)


def _assign_roles(table: DataTable, given: Mapping[str, str]) -> dict[str, str]:
    """The heading of each role. A role that is given as "" is left without a column."""
    for role in given:
        if role not in HEADINGS:
            remedy = suggest(role, HEADINGS, "roles")
            raise InputError("columns", f"there is no role {role!r}", remedy)
    columns = {role: table.names[table.position(name)] for role, name in given.items() if name}
    if "size" in columns and "size_next" not in given:
        position = table.find(f"{columns['size']}_next")
        if position is not None:
            columns["size_next"] = table.names[position]
    for role, headings in HEADINGS.items():
        if role in given or role in columns:
            continue
        positions = [table.find(heading) for heading in headings.split()]
        present = [table.names[position] for position in positions if position is not None]
        if unclaimed := [name for name in present if name not in columns.values()]:
            columns[role] = unclaimed[0]
    return columns


class Records:
    """`frame` has a column for each role that has been read, and is indexed by line."""

    def __init__(
        self, table: DataTable, columns: Mapping[str, str], where: Mapping[str, Any]
    ) -> None:
        self.table = table
        self.columns = _assign_roles(table, columns)
        self.lines = [row.line for row in table.rows]
        self.frame = pd.DataFrame(index=self.lines)
        self.step = 1.0  # the time between censuses
        self.is_long = False  # whether the rows were paired from one census to the next
        self.left_out: list[Record] = []
        self.notices: list[Notice] = []
        self.note(table.footer, "it looks like a total or a note")
        for name, wanted in where.items():
            self._keep_where(name, wanted)

    def _keep_where(self, name: str, wanted: Any) -> None:
        if not isinstance(wanted, list | tuple):
            wanted = str(wanted).split(",")
        allowed = {cells.label(value) for value in wanted}
        matches = pd.Series(texts(self.table, name), self.lines).isin(allowed)
        self.drop(~matches[self.frame.index], f"{name} is not {listing(sorted(allowed))}")

    def take(self, *roles: str) -> None:
        """Read the columns with these roles, where there are any."""
        for role in roles:
            if role not in self.columns:
                continue
            name = self.columns[role]
            if role in _LABEL_ROLES:
                self.frame[role] = pd.Series(texts(self.table, name), self.lines, dtype=object)
            else:
                self.frame[role] = self.numbers(name)
                self._check_values(role)

    def _check_values(self, role: str) -> None:
        values = self.frame[role].dropna()

        def refuse(is_wrong: pd.Series, cause: str, remedy: str) -> None:
            if is_wrong.any():
                place = f"column {self.columns[role]}, line {values.index[is_wrong][0]}"
                raise InputError(place, cause, remedy)

        if role in _YES_OR_NO_ROLES:
            refuse(~values.isin([0, 1]), "it is neither 0 nor 1", "Write 0 or 1, or no or yes.")
        if role in _NON_NEGATIVE_ROLES:
            refuse(values < 0, "it is negative", "Leave a missing value blank.")

    def numbers(self, name: str) -> pd.Series:
        """A column by line. Yes and no are 1 and 0, and a date in the year's column is its year."""
        words = [text and text.casefold() for text in texts(self.table, name)]
        if set(words) <= {*_YES, *_NO, None}:
            answers = [np.nan if word is None else float(word in _YES) for word in words]
            return pd.Series(answers, self.lines, dtype=float)
        if name == self.columns.get("year") and all(_DATE.match(word) for word in words if word):
            return pd.Series([float(word[:4]) if word else np.nan for word in words], self.lines)
        with located(name, ", "):
            return pd.Series(self.table.numbers(name), self.lines)

    def is_year(self, name: str) -> bool:
        """Whether a name in a formula is that of the census's time."""
        return "year" in self.frame and name in ("year", self.columns.get("year"))

    def line(self, row: Any) -> int:
        """The sheet's line for a label in the index of `frame`."""
        return int(row)

    def note(self, lines: Any, reason: str) -> None:
        """Record that these lines are wholly or partly left out."""
        if len(lines):
            self.left_out.append(
                Record(reason=reason, rows=len(lines), lines=[int(line) for line in lines])
            )

    def drop(self, is_dropped: Any, reason: str) -> None:
        """Remove rows from `frame`, and record why."""
        is_dropped = np.asarray(is_dropped)
        self.note(self.frame.index[is_dropped], reason)
        self.frame = self.frame[~is_dropped].copy()
        if not len(self.frame):
            raise InputError(
                "data",
                f"no row is left once those are set aside where {reason}",
                "Check the columns.",
            )

    def individuals(self) -> Ints:
        """For each row, the number of its individual."""
        keys = [key for key in ("plot", "id") if key in self.frame]
        if "id" not in keys or self.frame["id"].isna().any():
            return np.arange(len(self.frame))
        return self.frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
