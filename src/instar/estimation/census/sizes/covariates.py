"""The columns that formulas name, and what stands for each in the model."""

from __future__ import annotations

from typing import Any

import pandas as pd

from instar.arrays import Floats
from instar.errors import InputError
from instar.estimation.census.records import Records, texts
from instar.io.tables import cells

SAME_RANKS = 0.999
"""A covariate with this rank correlation to the size is the size again, apart from rounding."""


class Covariates:
    def __init__(self, records: Records, parent_size: Floats) -> None:
        self._records = records
        self._parent_size = parent_size
        self._established = records.frame["size"].notna().to_numpy()
        self.levels: dict[str, list[Any]] = {}  # of the covariates that are categories
        self.held: dict[str, float] = {}  # the means of the others

    def of_individuals(self, name: str, is_category: bool) -> pd.Series:
        """The values of a name in a formula. Its levels or its mean are kept for the model."""
        if name == "z":
            return self._records.frame["size"]
        if name == self._records.columns["size"]:
            raise InputError("", f"{name} is the size", "In a formula call it z.")
        return self._category(name) if is_category else self.measurement(name)

    def of_parents(self, name: str, is_category: bool) -> pd.Series:
        """For the size of recruits, z is the size of the parent."""
        if name == "z":
            return pd.Series(self._parent_size)
        if name == self._records.columns.get("parent_size"):
            raise InputError("", f"{name} is the parent's size", "In this formula call it z.")
        return self.of_individuals(name, is_category)

    def _category(self, name: str) -> pd.Series:
        records = self._records
        if records.is_year(name):
            values = records.frame["year"]
        else:
            values = pd.Series(texts(records.table, name), records.lines)[records.frame.index]
        self.levels[name] = sorted(values[self._established].dropna().unique().tolist())
        return values.map({level: k for k, level in enumerate(self.levels[name])}).astype(float)

    def measurement(self, name: str) -> pd.Series:
        records = self._records
        position = records.table.position(name)
        if not any(cells.is_number(row.at(position)) for row in records.table.rows):
            raise InputError(
                "", f"the column {name} holds no numbers", f"For categories write C({name})."
            )
        if name in ("age", "year") and name in records.frame:
            values = records.frame[name]
        else:
            values = records.numbers(name)[records.frame.index]
        if name != "age" and values.corr(records.frame["size"], method="spearman") > SAME_RANKS:
            # Held at its mean, it would make the rate the same at every size.
            raise InputError(
                "",
                f"{name} is the size, {records.columns['size']}, on another scale",
                f"Write it in terms of z, or make it the size with --column size={name}.",
            )
        self.held[name] = float(values[self._established].mean())
        return values
