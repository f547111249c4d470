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
from instar.errors import InputError, Notice, listing, located, suggest
from instar.estimation.census import wide
from instar.expressions.vocabulary import RESERVED
from instar.io.tables import cells
from instar.io.tables.data_table import DataTable
from instar.records import Record

HEADINGS = {
    "id": "id plant individual tag ind animal tree genet plant_id tree_id individual_id",
    "plot": "plot site quadrat subplot",
    "year": "year census yr time date census_date season",
    "year_next": "year_next next_year year2 date_next next_date date2 time_next census_next",
    "interval": "interval interval_years interval_months interval_days census_interval dt",
    "stage": "stage class state from",
    "fate": "fate stage_next next_stage stage2 to",
    "size": "log_size ln_size size z log_volume ln_vol volume height diameter dbh",
    "size_next": "log_size_next ln_size_next size_next next_size z_next z1 size2",
    "survival": "survival survived surv",
    "dead": "dead died",
    "dormant": "dormant",
    "missing": "missing lost",
    "recruit": "recruit seedling",
    "flowering": "flowering repro flowered reproduced fcode",
    "seeds": "seeds seed intact_seed fruits flower_n flowers eggs",
    "offspring": "offspring recruits mx",
    "parent": "parent mother dam parent_id mother_id",
    "parent_size": "log_parent_size parent_log_size parent_size mother_size maternal_size",
    "offspring_size": "log_offspring_size offspring_log_size offspring_size",
    "age_at_death": "age_at_death death_age lifespan longevity",
    "age": "age x",
    "alive": "alive nx survivors",
    "deaths": "deaths dx",
    "count": "count n freq frequency",
}
"""For each role, the headings that are taken to have it."""
_LABEL_ROLES = ("id", "plot", "stage", "fate")
_YES_OR_NO_ROLES = ("survival", "flowering", "dead", "dormant", "missing")
_EVENT_ROLES = ("survival", "dead", "flowering", "seeds", "offspring")
DEAD = ("dead", "died", "death")
_WORDS_FOR_A_SIZE = dict.fromkeys(DEAD, "dead") | {
    "dormant": "dormant",
    "missing": "missing",
    "lost": "missing",
}
"""What may stand in place of a size in a long or wide sheet, and the role that each marks."""
MOST_NUMBERED_STAGES = 12
"""A column headed only by years holds sizes if it has more different numbers than this."""
_NON_NEGATIVE_ROLES = ("seeds", "offspring", "count", "alive", "deaths", "age", "age_at_death")
_YES = ("yes", "y", "true", "t", "alive")
_NO = ("no", "n", "false", "f", "dead")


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
    for role, headings in HEADINGS.items():
        if role in given or role in columns:
            continue
        positions = [table.find(heading) for heading in headings.split()]
        present = [table.names[position] for position in positions if position is not None]
        if unclaimed := [name for name in present if name not in columns.values()]:
            columns[role] = unclaimed[0]
    if "size" in columns and "size_next" not in given:
        position = table.find(f"{columns['size']}_next")
        if position is not None:
            columns["size_next"] = table.names[position]
    return columns


def _stack_if_wide(
    table: DataTable, given: Mapping[str, str]
) -> tuple[DataTable, dict[str, str], wide.Blocks | None]:
    """The table to read and its roles. A sheet is wide if the state has a column for each year."""
    blocks = wide.find_blocks(table)
    if blocks:
        long = wide.stacked(table, blocks)
        if all(long.find(name) is not None for name in given.values() if name):
            columns = _assign_roles(long, {"year": wide.TIME, **given})
            if wide.BARE in blocks.headings and not {"size", "stage"} & set(columns):
                is_size = wide.holds_sizes(long, wide.BARE, MOST_NUMBERED_STAGES)
                columns["size" if is_size else "stage"] = wide.BARE
            states = [role for role in ("size", "stage") if role in columns]
            changing = [role for role in states if len(blocks.headings.get(columns[role], ())) > 1]
            if changing:
                unused = {*states, "size_next", "fate"} - {*changing}
                columns = {role: name for role, name in columns.items() if role not in unused}
                return long, {"id": wide.ROW} | columns, blocks
    return table, _assign_roles(table, given), None


class Records:
    """`frame` has a column for each role that has been read, and is indexed by line."""

    def __init__(
        self, table: DataTable, columns: Mapping[str, str], where: Mapping[str, Any]
    ) -> None:
        self.given = dict(columns)
        self._as_written = table
        self.table, self.columns, self.blocks = _stack_if_wide(table, columns)
        # A wide sheet's line makes a row for each census, and each needs a label of its own.
        self._stride = max(row.line for row in table.rows) + 1 + max(table.footer, default=0)
        self.lines = [
            row.line + k // len(table.rows) * self._stride for k, row in enumerate(self.table.rows)
        ]
        self.time_unit = ""
        self._year_choice: tuple[pd.Series, str] | None = None
        self.frame = pd.DataFrame(index=self.lines)
        self.step = 1.0  # the time between censuses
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

    def chosen_years(self) -> Floats:
        """Those that `where` asks for, until the others have been dropped."""
        if self._year_choice is None:
            return np.zeros(0)
        return np.unique(self.frame["year"][self._year_choice[0][self.frame.index].to_numpy()])

    def keep_chosen_years(self, is_kept: pd.Series | None = None) -> None:
        if self._year_choice is not None:
            matches, reason = self._year_choice
            self._year_choice = None
            self.drop(~(matches[self.frame.index] if is_kept is None else is_kept), reason)

    def place_lasting_events(self) -> None:
        """In a wide sheet, a fate or a birth under no year can belong only to a sole interval."""
        for role in _EVENT_ROLES:
            name = self.columns.get(role)
            if not self.blocks or name is None or name in self.blocks.headings:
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
        used |= {wide.ROW, "", *re.findall(r"\w+", mentioned)}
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
            elif role == "size" and "size_next" not in self.columns:
                self._take_sizes_and_words(name)
            else:
                values = self.numbers(name)
                # A word in place of a size may have marked some rows already.
                self.frame[role] = values.fillna(self.frame[role]) if role in self.frame else values
                self._check_values(role)

    def _take_sizes_and_words(self, name: str) -> None:
        words = pd.Series(texts(self.table, name), self.lines, dtype=object)
        marks = words.str.casefold().map(_WORDS_FOR_A_SIZE)
        if marks.isna().all():
            self.frame["size"] = self.numbers(name)
            return
        for role in marks.dropna().unique():
            self.frame[role] = (marks == role).astype(float)
        position = self.table.position(name)
        is_number = words.notna() & marks.isna()
        with located(name, ", "):
            sizes = [
                self.table.sheet.number(row, position) if wanted else np.nan
                for row, wanted in zip(self.table.rows, is_number, strict=True)
            ]
        self.frame["size"] = pd.Series(sizes, self.lines)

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
