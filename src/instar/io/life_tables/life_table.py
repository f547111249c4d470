"""From the columns of a life table to a model."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, listing, located
from instar.io.life_tables.columns import Columns, find_header, read_columns, refuse_look_alikes
from instar.io.life_tables.headings import BIRTHS, SURVIVAL
from instar.io.tables.sheets import Sheet, frame_sheet
from instar.model import fields
from instar.model.model import Model
from instar.model.schedule import CENSUSES, Schedule, at_census, leslie

_HEADINGS = "A life table has x with fx and px, or x with mx and one of lx, px, qx and nx."


def from_life_table(frame: Any, *, census: str | None = None, **labels: Any) -> Model:
    """A Leslie model, one stage per age class, from a DataFrame or a dict of columns.

    `fx` is offspring counted at the next census. Birth rates, `mx` or `bx`, are turned into that
    for the `census` "pre", "post" or "flow". `labels` are `name`, `source` and `time_unit`.
    """
    fields.table(labels, ("name", "source", "time_unit", "step"))
    model = read_life_table(frame_sheet(frame), census, **labels)
    if model is None:
        raise InputError("columns", "they are not those of a life table", _HEADINGS)
    return model


def read_life_table(sheet: Sheet, census: str | None, **labels: Any) -> Model | None:
    """The model, or None if the sheet has no life table's headings."""
    header = find_header(sheet)
    if header is None:
        refuse_look_alikes(sheet)
        sheet = sheet.transposed() if len(sheet.rows) < 50 else sheet
        header = find_header(sheet)
    if header is None:
        return None
    if census is not None:
        with located("census"):
            fields.one_of(*CENSUSES)(census)
    table = read_columns(sheet, header)
    reading = _Reading(table, census)
    schedule = reading.schedule()
    if reading.counts_births:
        schedule, notices = at_census(schedule, census)
        reading.notices += notices
    elif census is not None:
        reading.note("census", "--census is not used: fx already counts offspring at the next "
                     "census. If the column holds birth rates, name it mx.")  # fmt: skip
    return leslie(schedule, reading.notices, **{"time_unit": table.unit} | labels)


class _Reading:
    """The decisions about what a table's columns mean, each with its warning or refusal."""

    def __init__(self, table: Columns, census: str | None) -> None:
        self.table, self.census = table, census
        self.notices: list[Notice] = []
        self.size = len(table.rows)
        self.kinds = {kind: kind for kind in table.found if kind in SURVIVAL}
        if not self.kinds:
            raise InputError("", "the table has no figures for survival", _HEADINGS)
        if "survival" in self.kinds:
            self.kinds["survival"] = self._kind_of_survival()
        self.birth_column, self.counts_births = self._choose_births()
        self.ages = table.ages if table.ages is not None else self._assumed_ages()

    def note(self, code: str, message: str) -> None:
        self.notices.append(Notice(code, message))

    def _kind_of_survival(self) -> str:
        heading, values, _ = self.table.found["survival"]
        known = values[~np.isnan(values)]
        if re.match(r"n?L", heading) and not (
            heading[0] == "L" and np.log10(known[0] or 2) % 1 == 0
        ):
            cause = "it seems to hold the years lived in each class, not the survivors at its start"
            raise InputError(
                f"the column {heading!r}", cause, "Add lx; or, if this is survivorship, name it lx."
            )
        if known[0] < 1 or np.any(np.diff(known) > 0):
            kind, meaning = (
                "px",
                "the chance of surviving to the next age; if it is from birth, name it lx",
            )
        elif known[0] == 1:
            kind, meaning = "lx", "survivorship from birth; if it is to the next age, name it px"
        else:
            kind, meaning = "count", "the number still alive"
        self.note("column_meaning", f"The column {heading!r} is read as {meaning}.")
        return kind

    def _choose_births(self) -> tuple[str | None, bool]:
        """The column of births, and whether it counts them at birth rather than at a census."""
        found = self.table.found
        present = [kind for kind in BIRTHS if kind in found]
        if not present:
            if self.table.unused:
                cause = (
                    f"no column is known to be births; not used are {listing(self.table.unused)}"
                )
                raise InputError("", cause, "Name the births mx or fx, or remove those columns.")
            self.note("no_births", "The table has no column of births (fx, mx or bx).")
            return None, False
        if present == ["fx", "mx"] and (self.census or self._fx_is_total()):
            return "mx", True
        if len(present) > 1:
            cause = (
                f"several columns could be the births: {listing(found[k].heading for k in present)}"
            )
            raise InputError("", cause, "Keep one; or give --census to use mx rather than fx.")
        self._refuse_misnamed(present[0])
        if present != ["fecundity"]:
            return present[0], present != ["fx"]
        heading = found["fecundity"].heading
        from_zero = self.table.ages is not None and self.table.ages[0] == 0
        stepwise = self._is_stepwise()
        if stepwise and from_zero and self.census is None:
            raise InputError(
                f"the column {heading!r}",
                "it may count births (mx) or offspring alive at the next census (fx), which give "
                "different growth rates",
                "For births give --census pre, post or flow; otherwise name the column fx.",
            )
        as_births = self.census is not None or not stepwise
        meaning, other = ("births", "fx") if as_births else ("offspring at the next census", "mx")
        self.note(
            "column_meaning",
            f"The column {heading!r} is read as {meaning}; if not, name it {other}.",
        )
        return "fecundity", as_births

    def _refuse_misnamed(self, kind: str) -> None:
        found = self.table.found
        heading, values, _ = found[kind]
        place = f"the column {heading!r}"
        if "count" in found and re.fullmatch(
            r"F[_(]?x\)?|(?i:births|offspring|eggs|seeds|young)", heading
        ):
            cause = (
                "beside head counts it may be the total for the cohort, or the number for each "
                "individual"
            )
            raise InputError(place, cause, "Give the number for each individual, and name it mx.")
        if kind == "mx" and "qx" in found and self.size > 2:
            chance = found["qx"].values[:-1]
            if np.all(chance > 0) and np.allclose(
                values[:-1] / (1 + values[:-1] / 2), chance, rtol=0.1
            ):
                raise InputError(
                    place,
                    "it matches qx, so it is a death rate, not births",
                    "Remove it; name births bx.",
                )
        if (
            kind == "fx"
            and not self._is_stepwise()
            and not {"px", "qx"} & set(found)
            and not self.census
        ):
            self.note(
                "column_meaning",
                f"{heading} is read as offspring alive at the next census. If it is births, name "
                "it mx.",
            )

    def _fx_is_total(self) -> bool:
        """Some textbooks use Fx for all the offspring of a cohort."""
        found = self.table.found
        if "count" not in found:
            return False
        total, each, alive = (np.nan_to_num(found[kind].values) for kind in ("fx", "mx", "count"))
        return bool(np.allclose(total, each * alive, rtol=0.05, atol=1))

    def _assumed_ages(self) -> Floats:
        first = 0 if self.counts_births else 1
        self.note(
            "ages_assumed",
            f"The table has no ages; its rows are taken as {first}, {first + 1}, ...",
        )
        return np.arange(self.size) + float(first)

    def schedule(self) -> Schedule:
        gaps = np.diff(self.ages)
        width = float(f"{gaps[-1]:.10g}") if len(gaps) else 1.0
        survival, infants = self._survival(np.append(gaps, width))
        size = int(np.argmax(survival == 0)) + 1 if np.any(survival == 0) else self.size
        births = self._births(width, size)
        if np.any(births[size:] > 0) and self._is_stepwise():
            size = self.size
        survival, births, ages = np.nan_to_num(survival[:size]), births[:size], self.ages[:size]
        starts = self._class_starts(ages, width, births)
        return Schedule(
            ages[starts], width, np.multiply.reduceat(survival, starts), births[starts], infants
        )

    def _is_stepwise(self) -> bool:
        return not {"lx", "count"} & set(self.kinds.values())

    def _class_starts(self, ages: Floats, width: float, births: Floats) -> list[int]:
        """The rows that start a class. An abridged table's ages 0 and 1-4 join to make one."""
        starts = list(range(len(ages)))
        if len(ages) > 3 and ages[0] == 0 and np.isclose(ages[2], width) and not births[:2].any():
            del starts[1]
            self.note(
                "classes_joined", f"The first two rows are joined into one class {width:g} wide."
            )
        for earlier, later in itertools.pairwise(starts):
            if not np.isclose(ages[later] - ages[earlier], width, rtol=1e-6) or width <= 0:
                cause = (
                    f"age {ages[later]:g} follows age {ages[earlier]:g}, but the last two are "
                    f"{width:g} apart"
                )
                remedy = "Give one row to each age class, all of the same width."
                raise InputError(f"line {self.table.rows[later].line}", cause, remedy)
        return starts

    def _births(self, width: float, size: int) -> Floats:
        if self.birth_column is None:
            return np.zeros(self.size)
        heading, values, _ = self.table.found[self.birth_column]
        gaps = np.flatnonzero(np.isnan(values[:size]))
        breeding = np.flatnonzero(values > 0)
        for gap in gaps:
            inside = len(breeding) and breeding[0] < gap < breeding[-1]
            if inside or (len(breeding) and gap > breeding[0] and np.any(values == 0)):
                remedy = "Fill it in, with 0 if there are no births at this age."
                raise InputError(self.table.place(self.birth_column, gap), "it is missing", remedy)
        if len(gaps):
            ages = listing(f"{age:g}" for age in self.ages[gaps])
            self.note("blank_cells", f"{heading} is empty at age {ages}, and was read as 0.")
        per_unit = self.birth_column == "birth rate"
        if width != 1 and self.counts_births:
            span = "per unit of time" if per_unit else f"over the whole class, {width:g} wide"
            other = "mx" if per_unit else "'birth rate'"
            self.note(
                "column_meaning", f"{heading} is read as births {span}; if not, name it {other}."
            )
        return np.nan_to_num(values) * (width if per_unit else 1)

    def _survival(self, widths: Floats) -> tuple[Floats, float | None]:
        """Survival to the next row, and from birth to the first row if that is known."""
        order = ["count", "lx", "px", "qx", "death rate"]
        if not self.counts_births:
            order = ["px", "qx", "count", "lx", "death rate"]
        columns = sorted(self.kinds, key=lambda column: order.index(self.kinds[column]))
        others = [column for column in columns if column != "count"]
        if others and "count" in columns and not self._counts_fit(others[0], widths):
            columns = others  # in a human life table, ax and n are not head counts
        curves = {column: self._chances(column, widths) for column in columns}
        best, *rest = columns
        for column in rest:
            apart = np.abs(_survivorship(curves[best]) - _survivorship(curves[column])) > 0.02
            if apart.any():
                cause = f"it disagrees with the column {self.table.found[best].heading!r}"
                raise InputError(
                    self.table.place(column, int(apart.argmax())), cause, "Keep only one."
                )
        survival = curves[best]
        if self.kinds[best] == "death rate":
            self.note("column_meaning",
            f"{self.table.found[best].heading!r} is read as a rate, so survival "
                      "is exp(-rate * width). If it is a chance of dying, name it qx.")  # fmt: skip
        survival[-1] = next((c[-1] for c in curves.values() if not np.isnan(c[-1])), np.nan)
        alive = np.cumsum(survival == 0) == 0
        for gap in np.flatnonzero(np.isnan(survival[:-1]) & alive[:-1])[:1]:
            row = gap + (not np.isnan(self.table.found[best].values[gap]))
            raise InputError(self.table.place(best, row), "it is missing", "Fill it in.")
        if alive[-1] or survival[-1] == 0:
            survival[-1] = self._last_survival(float(survival[-1]))
        first = [self.table.found[c].values[0] for c in columns if self.kinds[c] == "lx"]
        return survival, float(first[0]) if first and 0 < first[0] < 1 else None

    def _counts_fit(self, other: str, widths: Floats) -> bool:
        counts = self.table.found["count"].values
        with np.errstate(all="ignore"):
            gap = np.abs(counts / counts[0] - _survivorship(self._chances(other, widths)))
        return bool(np.all(gap <= 0.02) and np.all(np.diff(counts) <= 0))

    def _chances(self, column: str, widths: Floats) -> Floats:
        kind, values = self.kinds[column], self.table.found[column].values
        if kind == "death rate":
            return np.exp(-values * widths)
        if kind in ("px", "qx"):
            for row in np.flatnonzero(values > 1)[:1]:
                remedy = "A chance lies between 0 and 1. Put % in the heading for percentages."
                raise InputError(self.table.place(column, row), f"it is {values[row]:g}", remedy)
            return (values if kind == "px" else 1 - values) ** self._years(column, widths)
        for row in np.flatnonzero(np.diff(values) > 0)[:1]:
            cause = f"the survivors rise from {values[row]:g} to {values[row + 1]:g}"
            remedy = "A cohort can only shrink. If these are chances per age, name the column px."
            raise InputError(self.table.place(column, row + 1), cause, remedy)
        if values[0] == 0:
            raise InputError(
                self.table.place(column, 0), "nobody is alive", "Start from 1, or a count."
            )
        with np.errstate(all="ignore"):
            return np.append(values[1:] / values[:-1], np.nan)

    def _years(self, column: str, widths: Floats) -> Floats | float:
        """The years in each class, if the column says that it is annual; else 1."""
        if not re.search(r"(?i)annual|yearly", self.table.found[column].heading):
            return 1.0
        return widths / {"month": 12, "week": 365.25 / 7, "day": 365.25}.get(
            self.table.unit or "", 1
        )

    def _last_survival(self, given: float) -> float:
        age = f"{self.ages[-1]:g}"
        if given > 0:
            if not self.table.is_open:
                self.note("open_class",
                f"Survival at the last age is {given:g}, so its survivors stay "
                          f"in an open class, {age} and over. Write 0 if they "
                          "all die.")  # fmt: skip
            return given
        if self.table.is_open:
            breeds = self.birth_column and self.table.found[self.birth_column].values[-1] > 0
            if breeds and np.isnan(given):
                cause = f"the open class {age}+ breeds, and its survival is not given"
                remedy = "Add a column px, with a value in the last row."
                raise InputError(f"line {self.table.rows[-1].line}", cause, remedy)
            self.note("open_class", f"The open class {age}+ has no survival, so it lasts one step.")
        return 0.0


def _survivorship(chances: Floats) -> Floats:
    return np.cumprod(np.append(1, chances[:-1]))
