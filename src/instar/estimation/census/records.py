"""A census sheet as columns with roles, and an account of the rows that are left out."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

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
_TRUTH = {
    "yes": 1,
    "y": 1,
    "true": 1,
    "t": 1,
    "alive": 1,
    "no": 0,
    "n": 0,
    "false": 0,
    "f": 0,
    "dead": 0,
}


def texts(table: DataTable, name: str) -> list[str | None]:
    position = table.position(name)
    found = (row.at(position) for row in table.rows)
    return [
        None
        if cells.is_blank(cell) or cells.is_missing(cell)
        else unicodedata.normalize("NFC", cells.label(cell))
        for cell in found
    ]


def as_name(label: str, prefix: str = "stage") -> str:
    name = re.sub(r"[\W_]+", "_", label).strip("_")
    return (
        name
        if name.isidentifier() and name not in RESERVED and not keyword.iskeyword(name)
        else f"{prefix}_{name}"
    )


class Records:
    """`frame` has a column for each role that the sheet fills, and is indexed by line."""

    def __init__(
        self, table: DataTable, columns: Mapping[str, str], where: Mapping[str, Any]
    ) -> None:
        self.table, self.left_out, self.notices = table, list[Record](), list[Notice]()
        for role in (role for role in columns if role not in HEADINGS):
            raise InputError(
                "columns", f"there is no role {role!r}", suggest(role, HEADINGS, "roles")
            )
        self.columns = {
            role: table.names[table.position(name)] for role, name in columns.items() if name
        }
        if (
            "size" in self.columns
            and "size_next" not in columns
            and table.find(following := f"{self.columns['size']}_next") is not None
        ):
            self.columns["size_next"] = table.names[table.position(following)]
        for role in (role for role in HEADINGS if role not in columns and role not in self.columns):
            places = (table.find(heading) for heading in HEADINGS[role].split())
            if names := [
                table.names[i]
                for i in places
                if i is not None and table.names[i] not in self.columns.values()
            ]:
                self.columns[role] = names[0]
        self.step = 1.0
        self.note(table.footer, "it looks like a total or a note")
        self.lines = [row.line for row in table.rows]
        self.frame = pd.DataFrame(index=self.lines)
        for name, wanted in where.items():
            allowed = {
                cells.label(value)
                for value in (
                    wanted if isinstance(wanted, list | tuple) else str(wanted).split(",")
                )
            }
            self.drop(
                ~pd.Series(texts(table, name), self.lines).isin(allowed)[self.frame.index],
                f"{name} is not {listing(sorted(allowed))}",
            )

    def take(self, *roles: str) -> None:
        """Read the columns with these roles, where there are any."""
        for role in (role for role in roles if role in self.columns):
            name = self.columns[role]
            self.frame[role] = (
                pd.Series(texts(self.table, name), self.lines, dtype=object)
                if role in ("id", "plot", "stage", "fate")
                else self.numbers(name)
            )
            values = self.frame[role].dropna()
            if role in ("survival", "flowering") and not values.isin([0, 1]).all():
                raise InputError(
                    f"column {name}, line {values.index[~values.isin([0, 1])][0]}",
                    "it is neither 0 nor 1",
                    "Write 0 or 1, or no or yes.",
                )
            if (
                role in ("seeds", "offspring", "count", "alive", "deaths", "age", "age_at_death")
                and (values < 0).any()
            ):
                raise InputError(
                    f"column {name}, line {values.index[values < 0][0]}",
                    "it is negative",
                    "Leave a missing value blank.",
                )

    def numbers(self, name: str) -> pd.Series:
        words = [text and text.casefold() for text in texts(self.table, name)]
        if set(words) <= {*_TRUTH, None}:
            return pd.Series(
                [np.nan if word is None else _TRUTH[word] for word in words],
                self.lines,
                dtype=float,
            )
        if name == self.columns.get("year") and all(
            re.match(r"\d{4}-\d\d-\d\d", word) for word in words if word
        ):
            return pd.Series([float(word[:4]) if word else np.nan for word in words], self.lines)
        with located(name, ", "):
            return pd.Series(self.table.numbers(name), self.lines)

    def note(self, lines: Any, reason: str) -> None:
        if len(lines):
            self.left_out.append(
                Record(reason=reason, rows=len(lines), lines=[int(line) for line in lines])
            )

    def drop(self, rows: Any, reason: str) -> None:
        self.note(self.frame.index[np.asarray(rows)], reason)
        self.frame = self.frame[~np.asarray(rows)].copy()
        if not len(self.frame):
            raise InputError(
                "data",
                f"no row is left once those are set aside where {reason}",
                "Check the columns.",
            )

    def individuals(self) -> Any:
        """For each row, the number of its individual."""
        keys = [key for key in ("plot", "id") if key in self.frame]
        if "id" not in keys or self.frame["id"].isna().any():
            return np.arange(len(self.frame))
        return self.frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
