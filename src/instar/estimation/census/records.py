"""A census sheet as columns with roles, and an account of the rows that are left out."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from instar.arrays import Floats, Ints
from instar.errors import InputError, Notice, listing, located
from instar.estimation.census.sheet import wide
from instar.estimation.census.sheet.roles import EVENT_ROLES, read_roles
from instar.expressions.vocabulary import RESERVED
from instar.io.tables import cells
from instar.io.tables.data_table import DataTable
from instar.records import Record

_LABEL_ROLES = ("id", "plot", "stage", "fate")
_YES_OR_NO_ROLES = ("survival", "flowering", "dead", "dormant", "missing", "censored")
DEAD = ("dead", "died", "death", "†")
_WORDS_FOR_A_SIZE = dict.fromkeys(DEAD, "dead") | {
    "dormant": "dormant",
    "missing": "missing",
    "lost": "missing",
}
"""What may stand in place of a size, and the role that each marks."""
_WORDS_FOR_NO_SIZE_YET = dict.fromkeys(("new", "recruit", "seedling"), "recruit")
"""The same for the first size of a paired sheet."""
_GAP_CODES = (-9999, -999, -99, 999, 9999)
_NON_NEGATIVE_ROLES = (
    "seeds",
    "offspring",
    "total_offspring",
    "count",
    "alive",
    "deaths",
    "age",
    "age_at_death",
)
_YES = ("yes", "y", "true", "t", "x", "alive")
_NO = ("no", "n", "false", "f", "dead")
_ALIVE = ("alive", "live", "survived", "a", "l")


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


def is_dead(labels: pd.Series) -> pd.Series:
    dead = labels.map(lambda label: isinstance(label, str) and label.casefold() in DEAD)
    return dead.astype(bool)


def any_positive(frame: pd.DataFrame, *roles: str) -> pd.Series:
    """For each row, whether it has a positive value in any of these roles."""
    return (frame[[role for role in roles if role in frame]] > 0).any(axis=1)


class Records:
    """`frame` has a column for each role that has been read, and is indexed by line."""

    def __init__(
        self, table: DataTable, columns: Mapping[str, str], where: Mapping[str, Any]
    ) -> None:
        self.given = dict(columns)
        self._as_written = table
        self.table, self.columns, self.blocks, self.step = read_roles(table, columns)
        # A wide sheet's line makes a row for each census, and each needs a label of its own.
        self._stride = max(row.line for row in table.rows) + 1 + max(table.footer, default=0)
        self.lines = [
            row.line + k // len(table.rows) * self._stride for k, row in enumerate(self.table.rows)
        ]
        self.time_unit = ""
        self.other_columns_read: list[str] = []  # such as the month beside the year
        self._year_choice: tuple[pd.Series, str] | None = None
        self.frame = pd.DataFrame(index=self.lines)
        self.is_long = False  # whether the rows were paired from one census to the next
        self.left_out: list[Record] = []
        self.notices: list[Notice] = list(table.assumed)
        for lines, reason in table.aside:
            self.note(lines, reason)
        for name, wanted in where.items():
            self._keep_where(name, wanted)

    def _keep_where(self, name: str, wanted: Any) -> None:
        if not isinstance(wanted, list | tuple):
            wanted = str(wanted).split(",")
        allowed = {cells.label(value) for value in wanted}
        matches = pd.Series(texts(self.table, name), self.lines).isin(allowed)
        reason = f"{name} is not {listing(sorted(allowed))}"
        is_year = self.table.names[self.table.position(name)] == self.columns.get("year")
        if is_year and matches.any():
            # The year after still has to show the fates and the recruits.
            self._year_choice = matches, reason
        else:
            self.drop(~matches[self.frame.index], reason)

    def chosen_years(self, among: pd.Series | bool = True) -> Floats:
        """Those that `where` asks for, until the others have been dropped."""
        if self._year_choice is None:
            return np.zeros(0)
        return np.unique(self.frame["year"][self._year_choice[0][self.frame.index] & among])

    def keep_chosen_years(self, is_kept: pd.Series | None = None) -> None:
        if self._year_choice is not None:
            matches, reason = self._year_choice
            self._year_choice = None
            self.drop(~(matches[self.frame.index] if is_kept is None else is_kept), reason)

    def place_lasting_events(self) -> None:
        """In a wide sheet, a fate or a birth under no year can belong only to a sole interval."""
        for role in EVENT_ROLES:
            name = self.columns.get(role)
            if not self.blocks or name is None or name in self.blocks.headings:
                continue
            if role not in self.frame:
                continue
            if len(self.blocks.times) > 2:
                remedy = f"Put the year in its heading, or leave it out with --column {role}=."
                raise InputError(f"column {name}", "it belongs to no one census", remedy)
            census = self.blocks.times[1 if role in ("survival", "dead") else 0]
            self.frame[role] = self.frame[role].where(self.frame["year"] == census)

    def heading(self, role: str) -> str:
        """As the sheet has it."""
        name = self.columns[role]
        if self.blocks and name in self.blocks.headings:
            return listing(self.blocks.headings[name].values())
        return {wide.TIME: "in the headings", wide.ROW: "one to a row"}.get(name, name)

    def note_unused_columns(self, mentioned: str) -> None:
        """Name those that play no part. `mentioned` is the text of the options that use some."""
        used = {name for role, name in self.columns.items() if role in self.frame}
        used |= {wide.ROW, "", *self.other_columns_read, *re.findall(r"\w+", mentioned)}
        unused = [name for name in self.table.names if name not in used]
        if known := [name for name in unused if name in self.columns.values()]:
            message = f"These columns play no part in this model: {listing(known)}."
            self.notices.append(Notice("unused_columns", message))
        if others := [name for name in unused if name not in known]:
            message = f"No role is given to {listing(others)}. --column ROLE=HEADING gives one."
            self.notices.append(Notice("other_columns", message))

    def take(self, *roles: str) -> None:
        """Read the columns with these roles, where there are any."""
        for role in roles:
            if role not in self.columns:
                continue
            name = self.columns[role]
            if role in _LABEL_ROLES:
                self.frame[role] = pd.Series(texts(self.table, name), self.lines, dtype=object)
            elif role in ("size", "size_next"):
                self._take_sizes_and_words(role)
                self._blank_gap_codes(role)
            else:
                values = self._fates(role) if role in ("survival", "dead") else self.numbers(name)
                if role == "flowering":
                    values = self._from_counts_of_flowers(values)
                # A word in place of a size may have marked some rows already.
                self.frame[role] = values.fillna(self.frame[role]) if role in self.frame else values
                if role in ("seeds", "offspring"):
                    self._blank_gap_codes(role)
                self._check_values(role)

    def _fates(self, role: str) -> pd.Series:
        """The word dead is a no under survival, and a yes under dead."""
        name = self.columns[role]
        words = pd.Series(texts(self.table, name), self.lines, dtype=object).str.casefold()
        lived = words.map(dict.fromkeys(_ALIVE, 1.0) | dict.fromkeys((*DEAD, "d"), 0.0))
        if lived.count() == words.count():
            return (lived if role == "survival" else 1 - lived).astype(float)
        if role == "survival" and (words == "x").any():
            raise InputError(f"column {name}", "x could mean alive or dead", "Write 1 or 0.")
        return self.numbers(name)

    def _from_counts_of_flowers(self, values: pd.Series) -> pd.Series:
        # With no 0 they could be codes, such as 1 for yes and 2 for no.
        if not (values == 0).any() or (values % 1 > 0).any():
            return values
        if values.max() > 1:
            message = f"Under {self.heading('flowering')}, any number above 0 is read as yes."
            self.notices.append(Notice("codes", message))
        return values.clip(upper=1)

    def _blank_gap_codes(self, role: str) -> None:
        """A run of nines is a gap if it lies further from the other values than they spread."""
        values = self.frame[role]
        others = values[~values.isin(_GAP_CODES)]
        spread = others.max() - others.min()
        is_far = ~values.between(others.min() - spread, others.max() + spread)
        for code in _GAP_CODES:
            is_code = (values == code) & is_far
            # One large value alone may be true.
            if is_code.sum() > (1 if code > 0 else 0):
                message = f"Under {self.heading(role)}, {code} is read as a blank."
                self.notices.append(Notice("codes", message))
                self.frame[role] = self.frame[role].mask(is_code)

    def _take_sizes_and_words(self, role: str) -> None:
        name = self.columns[role]
        is_start = role == "size" and "size_next" in self.columns
        words = pd.Series(texts(self.table, name), self.lines, dtype=object)
        marks = words.str.casefold().map(_WORDS_FOR_NO_SIZE_YET if is_start else _WORDS_FOR_A_SIZE)
        if marks.isna().all():
            self.frame[role] = self.numbers(name)
            return
        for marked in marks.dropna().unique():
            is_marked = marks[self.frame.index] == marked
            if marked in self.frame:
                is_marked |= self.frame[marked] > 0
            self.frame[marked] = is_marked.astype(float)
        position = self.table.position(name)
        is_number = words.notna() & marks.isna()
        with located(name, ", "):
            sizes = [
                self.table.sheet.number(row, position) if wanted else np.nan
                for row, wanted in zip(self.table.rows, is_number, strict=True)
            ]
        self.frame[role] = pd.Series(sizes, self.lines)

    def _check_values(self, role: str) -> None:
        values = self.frame[role].dropna()

        def refuse(is_wrong: pd.Series, cause: str, remedy: str) -> None:
            if is_wrong.any():
                place = f"column {self.columns[role]}, line {self.line(values.index[is_wrong][0])}"
                raise InputError(place, cause, remedy)

        if role in _YES_OR_NO_ROLES:
            refuse(~values.isin([0, 1]), "it is neither 0 nor 1", "Write 0 or 1, or no or yes.")
        if role in _NON_NEGATIVE_ROLES:
            refuse(values < 0, "it is negative", "Leave a missing value blank.")

    def numbers(self, name: str) -> pd.Series:
        """A column by line. Yes and no are 1 and 0."""
        words = [text and text.casefold() for text in texts(self.table, name)]
        if set(words) <= {*_YES, *_NO, None}:
            answers = [np.nan if word is None else float(word in _YES) for word in words]
            return pd.Series(answers, self.lines, dtype=float)
        if self.blocks:
            # An error should name the cell where the user will find it.
            for heading in self.blocks.headings.get(name, {}).values():
                with located(heading, ", "):
                    self._as_written.numbers(heading)
        with located(name, ", "):
            return pd.Series(self.table.numbers(name), self.lines)

    def is_year(self, name: str) -> bool:
        """Whether a name in a formula is that of the census's time."""
        return "year" in self.frame and name in ("year", self.columns.get("year"))

    def line(self, row: Any) -> int:
        """The sheet's line for a label in the index of `frame`."""
        return int(row) % self._stride

    def note(self, lines: Any, reason: str) -> None:
        """Record that these lines are wholly or partly left out."""
        if len(lines):
            distinct = list(dict.fromkeys(map(self.line, lines)))
            self.left_out.append(Record(reason=reason, rows=len(set(lines)), lines=distinct))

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
        keys = [key for key in ("plot", "id", "copy") if key in self.frame]
        if "id" not in keys or self.frame["id"].isna().any():
            return np.arange(len(self.frame))
        return self.frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
