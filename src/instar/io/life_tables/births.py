"""Which column of a life table holds the births, and what it counts.

Maternity (mx) counts births when they happen. Fertility (fx) counts the offspring that are alive at
the next census. They give different growth rates, and books use the names loosely.
"""

from __future__ import annotations

import re

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, listing
from instar.io.life_tables.columns import Columns
from instar.io.life_tables.headings import BIRTHS

MAY_BE_TOTAL = re.compile(r"F[_(]?x\)?|(?i:births|offspring|eggs|seeds|young)")
"""Headings that some books use for all the offspring of a cohort."""


class BirthColumn:
    """`kind` is the column's, or None if there is none. It `counts_births` if it is like mx.

    `is_stepwise` says that survival is given only from each age to the next. What had to be assumed
    is added to `notices`.
    """

    def __init__(
        self, table: Columns, census: str | None, is_stepwise: bool, notices: list[Notice]
    ) -> None:
        self._table = table
        self._census = census
        self._is_stepwise = is_stepwise
        self._notices = notices
        self.kind = self._choose()
        if self.kind == "fecundity":
            self.counts_births = self._fecundity_counts_births()
        else:
            self.counts_births = self.kind in ("mx", "birth rate")

    def _note_meaning(self, message: str) -> None:
        self._notices.append(Notice("column_meaning", message))

    def _choose(self) -> str | None:
        found = self._table.found
        present = [kind for kind in BIRTHS if kind in found]
        if not present:
            # Published tables have columns of codes and years.
            if (unused := self._table.unused) and not self._table.is_human:
                cause = f"no column is known to be births; not used are {listing(unused)}"
                raise InputError("", cause, "Name the births mx or fx, or remove those columns.")
            message = "The table has no column of births (fx, mx, bx or ASFR)."
            self._notices.append(Notice("no_births", message))
            return None
        if present == ["fx", "mx"] and (self._census or self._fx_is_cohort_total()):
            return "mx"
        if len(present) > 1:
            headings = listing(found[kind].heading for kind in present)
            raise InputError(
                "",
                f"several columns could be the births: {headings}",
                "Keep one; or give --census to use mx rather than fx.",
            )
        self._check_name(present[0])
        return present[0]

    def _fx_is_cohort_total(self) -> bool:
        """Whether Fx is mx times the number alive, to within the rounding of a printed table."""
        found = self._table.found
        if "count" not in found:
            return False
        total, each, alive = (np.nan_to_num(found[kind].values) for kind in ("fx", "mx", "count"))
        return bool(np.allclose(total, each * alive, rtol=0.05, atol=1))

    def _check_name(self, kind: str) -> None:
        found = self._table.found
        heading = found[kind].heading
        place = f"the column {heading!r}"
        if "count" in found and MAY_BE_TOTAL.fullmatch(heading):
            raise InputError(
                place,
                "beside head counts it may be the total for the cohort, or the number for each "
                "individual",
                "Give the number for each individual, and name it mx.",
            )
        has_chances = self._is_stepwise or "px" in found or "qx" in found
        if kind == "fx" and not has_chances and not self._census:
            self._note_meaning(
                f"{heading} is read as offspring alive at the next census. If it is births, name "
                "it mx."
            )

    def _fecundity_counts_births(self) -> bool:
        heading = self._table.found["fecundity"].heading
        if self._census is not None or not self._is_stepwise:
            self._note_meaning(f"The column {heading!r} is read as births; if not, name it fx.")
            return True
        if self._table.ages is not None and self._table.ages[0] == 0:
            raise InputError(
                f"the column {heading!r}",
                "it may count births (mx) or offspring alive at the next census (fx), which give "
                "different growth rates",
                "For births give --census pre, post or flow; otherwise name the column fx.",
            )
        self._note_meaning(
            f"The column {heading!r} is read as offspring at the next census; if not, name it mx."
        )
        return False

    def per_class(self, ages: Floats, width: float, rows_reached: int) -> Floats:
        """By row, the offspring of an individual over a class of the model's width."""
        if self.kind is None:
            return np.zeros(len(ages))
        self._check_gaps(self.kind, ages, rows_reached)
        heading, values, _ = self._table.found[self.kind]
        is_rate = self.kind == "birth rate"
        if width != 1 and self.counts_births:
            span = "per unit of time" if is_rate else f"over the whole class, {width:g} wide"
            other = "mx" if is_rate else "'birth rate'"
            self._note_meaning(f"{heading} is read as births {span}; if not, name it {other}.")
        return np.nan_to_num(values) * (width if is_rate else 1)

    def _check_gaps(self, kind: str, ages: Floats, rows_reached: int) -> None:
        """A gap means none before the first breeding age; and after the last, if the table never
        writes a zero."""
        heading, values, _ = self._table.found[kind]
        gaps = np.flatnonzero(np.isnan(values[:rows_reached]))
        breeding = np.flatnonzero(values > 0)
        writes_zeros = np.any(values == 0)
        for gap in gaps:
            if len(breeding) and gap > breeding[0] and (gap < breeding[-1] or writes_zeros):
                remedy = "Fill it in, with 0 if there are no births at this age."
                raise InputError(self._table.place(kind, gap), "it is missing", remedy)
        if len(gaps):
            empty_ages = listing(f"{age:g}" for age in ages[gaps])
            message = f"{heading} is empty at age {empty_ages}, and was read as 0."
            self._notices.append(Notice("blank_cells", message))
