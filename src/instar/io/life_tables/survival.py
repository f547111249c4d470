"""The chance of surviving each age class, from whichever columns a life table has.

    survivorship lx, or a head count    px = l(x + 1) / l(x)
    chance of dying qx                  px = 1 - qx
    death rate m                        px = exp(-m n), in a class n wide
    death rate m, with ax               qx = n m / (1 + (n - a) m)

Where there are several, they must agree.
"""

from __future__ import annotations

import re

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice
from instar.io.life_tables.columns import Column, Columns
from instar.io.life_tables.headings import EXPECTED_HEADINGS, SURVIVAL

AGREEMENT = 0.02
"""How far the survivorships from two columns may differ, since published figures are rounded."""
UNITS_PER_YEAR = {"month": 12, "week": 365.25 / 7, "day": 365.25}

# Which column to trust most. Births (mx) go with survivorship, and fertilities (fx) with chances.
CUMULATIVE_FIRST = ("count", "lx", "px", "qx", "death rate")
STEPWISE_FIRST = ("px", "qx", "count", "lx", "death rate")


class SurvivalColumns:
    """`kinds` says how each column is read. What had to be assumed is added to `notices`."""

    def __init__(self, table: Columns, notices: list[Notice]) -> None:
        self._table = table
        self._notices = notices
        self.kinds = {kind: kind for kind in table.found if kind in SURVIVAL}
        if not self.kinds:
            raise InputError("", "the table has no figures for survival", EXPECTED_HEADINGS)
        if "survival" in self.kinds:
            self.kinds["survival"] = self._kind_from_values(table.found["survival"])

    @property
    def is_stepwise(self) -> bool:
        """Whether the table gives survival only from each age to the next, and not from birth."""
        return not {"lx", "count"} & set(self.kinds.values())

    def _kind_from_values(self, column: Column) -> str:
        heading = column.heading
        known = column.values[~np.isnan(column.values)]
        # Demographers' Lx is years lived. Ecologists' is survivorship, from 1, 100 or 1,000.
        starts_round = known[0] > 0 and np.log10(known[0]) % 1 == 0
        if heading.startswith("nL") or (heading.startswith("L") and not starts_round):
            raise InputError(
                f"the column {heading!r}",
                "it seems to hold the years lived in each class, not the survivors at its start",
                "Add lx; or, if this is survivorship, name it lx.",
            )
        if known[0] < 1 or np.any(np.diff(known) > 0):
            kind = "px"
            meaning = "the chance of surviving to the next age; if it is from birth, name it lx"
        elif known[0] == 1:
            kind = "lx"
            meaning = "survivorship from birth; if it is to the next age, name it px"
        else:
            kind = "count"
            meaning = "the number still alive"
        message = f"The column {heading!r} is read as {meaning}."
        self._notices.append(Notice("column_meaning", message))
        return kind

    def to_next_row(self, widths: Floats, counts_births: bool) -> Floats:
        """Survival from each row to the next. The last is NaN unless some column gives it."""
        table = self._table
        columns = self._by_preference(widths, counts_births)
        chances = {column: self._chances(column, widths) for column in columns}
        best, *others = columns
        heading = table.found[best].heading
        survival = chances[best]
        for column in others:
            differs = np.abs(_survivorship(survival) - _survivorship(chances[column])) > AGREEMENT
            if differs.any():
                cause = f"it disagrees with the column {heading!r}"
                raise InputError(table.place(column, differs.argmax()), cause, "Keep only one.")
        if self.kinds[best] == "death rate" and "years of dying" not in table.found:
            message = (
                f"{heading!r} is read as a rate, so survival is exp(-rate * width). If it is a "
                "chance of dying, name it qx."
            )
            self._notices.append(Notice("column_meaning", message))
        self._compare_deaths(survival, heading)
        survival[-1] = next((own[-1] for own in chances.values() if not np.isnan(own[-1])), np.nan)

        is_needed = np.cumsum(survival[:-1] == 0) == 0  # until everyone has died
        gaps = np.flatnonzero(np.isnan(survival[:-1]) & is_needed)
        if len(gaps):
            # A ratio of survivors can lack either of its two rows.
            row = gaps[0] if np.isnan(table.found[best].values[gaps[0]]) else gaps[0] + 1
            raise InputError(table.place(best, row), "it is missing", "Fill it in.")
        return survival

    def _compare_deaths(self, survival: Floats, heading: str) -> None:
        """dx may be on any scale."""
        column = self._table.found.get("deaths")
        if column is None or not column.values[:-1].sum() > 0:
            return
        given = column.values[:-1]
        implied = -np.diff(_survivorship(survival))
        if (np.abs(given * implied.sum() / given.sum() - implied) > AGREEMENT).any():
            message = f"The deaths in {column.heading} do not follow from {heading}, which is used."
            self._notices.append(Notice("columns_disagree", message))

    def to_first_row(self) -> float | None:
        """Survival from birth to the first row, if a survivorship starts below 1."""
        for column, kind in self.kinds.items():
            if kind == "lx":
                first = float(self._table.found[column].values[0])
                return first if 0 < first < 1 else None
        return None

    def _by_preference(self, widths: Floats, counts_births: bool) -> list[str]:
        order = CUMULATIVE_FIRST if counts_births else STEPWISE_FIRST
        columns = sorted(self.kinds, key=lambda column: order.index(self.kinds[column]))
        others = [column for column in columns if column != "count"]
        if others and "count" in columns and not self._counts_agree_with(others[0], widths):
            found = self._table.found
            message = (
                f"{found['count'].heading} is not used: as a head count it disagrees with "
                f"{found[others[0]].heading}."
            )
            self._notices.append(Notice("unused_columns", message))
            return others
        return columns

    def _counts_agree_with(self, other: str, widths: Floats) -> bool:
        counts = self._table.found["count"].values
        with np.errstate(all="ignore"):
            gap = np.abs(counts / counts[0] - _survivorship(self._chances(other, widths)))
        return bool(np.all(gap <= AGREEMENT) and np.all(np.diff(counts) <= 0))

    def _chances(self, column: str, widths: Floats) -> Floats:
        kind = self.kinds[column]
        values = self._table.found[column].values
        if kind == "death rate":
            return self._from_rates(values, widths)
        if kind in ("lx", "count"):
            return self._from_survivors(column)
        if (values > 1).any():
            row = (values > 1).argmax()
            remedy = "A chance lies between 0 and 1. Put % in the heading for percentages."
            raise InputError(self._table.place(column, row), f"it is {values[row]:g}", remedy)
        chances = values.copy() if kind == "px" else 1 - values
        if re.search(r"(?i)annual|yearly", self._table.found[column].heading):
            years = widths / UNITS_PER_YEAR.get(self._table.unit or "", 1)
            return chances**years
        return chances

    def _from_rates(self, rates: Floats, widths: Floats) -> Floats:
        chances = np.exp(-rates * widths)
        if "years of dying" not in self._table.found:
            return chances
        times = times_of_dying(self._table.found["years of dying"].values, widths)
        exact = 1 - widths * rates / (1 + (widths - times) * rates)
        # In an open class ax is the whole remaining life.
        exact[-1] = np.nan
        return np.where(exact > 0, exact, chances)

    def _from_survivors(self, column: str) -> Floats:
        place = self._table.place
        survivors = self._table.found[column].values
        rises = np.diff(survivors) > 0
        if rises.any():
            row = rises.argmax()
            cause = f"the survivors rise from {survivors[row]:g} to {survivors[row + 1]:g}"
            remedy = "A cohort can only shrink. If these are chances per age, name the column px."
            raise InputError(place(column, row + 1), cause, remedy)
        if survivors[0] == 0:
            raise InputError(place(column, 0), "nobody is alive", "Start from 1, or a count.")
        with np.errstate(all="ignore"):
            return np.append(survivors[1:] / survivors[:-1], np.nan)


def times_of_dying(given: Floats, widths: Floats) -> Floats:
    """ax in units of time. Chiang's is a share of the class, and so near 1/2 however wide it is."""
    is_wide = widths[:-1] > 2
    are_shares = is_wide.any() and bool((given[:-1][is_wide] < 1).all())
    return given * widths if are_shares else given


def _survivorship(chances: Floats) -> Floats:
    return np.cumprod(np.append(1, chances[:-1]))
