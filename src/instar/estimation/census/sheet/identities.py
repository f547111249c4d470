"""Ids that do not tell individuals apart as they should."""

from __future__ import annotations

import pandas as pd

from instar.errors import Notice, listing
from instar.estimation.census.records import Records, texts

PLACES = ("site", "population", "block", "transect", "plot", "quadrat", "subplot")
"""Headings within which ids may start afresh."""


def nest_plots(records: Records) -> None:
    """Where ids repeat within a census, a plot is each combination of the columns of places."""
    if "id" not in records.frame or "year" not in records.columns or "plot" in records.given:
        return
    table = records.table
    frame = records.frame

    def column(name: str) -> pd.Series:
        return pd.Series(texts(table, name), records.lines, dtype=object)[frame.index].fillna("")

    seen = frame.filter(["plot", "id"]).assign(when=column(records.columns["year"]))
    found = [position for name in PLACES if (position := table.find(name)) is not None]
    names = [table.names[position] for position in found]
    if not names or not seen.dropna(subset="id").duplicated().any():
        return
    places = pd.concat(map(column, names), axis=1).agg("/".join, axis=1)
    if seen.assign(plot=places).dropna(subset="id").duplicated().any():
        return
    frame["plot"] = places
    records.other_columns_read += names
    message = f"Ids are taken to be unique within each {listing(names)}."
    records.notices.append(Notice("plots", message))


def warn_of_repeats(records: Records, state: str) -> None:
    """In a paired sheet. Rows with a count may share an id, as that of a plot or a brood."""
    frame = records.frame
    if "id" not in frame or "year" not in frame or "count" in frame:
        return
    # A recruit may bear the year in which it is first a parent.
    parents = frame.dropna(subset=["id", "year", state])
    repeated = parents.index[parents.filter(["plot", "id", "year"]).duplicated()]
    if len(repeated):
        message = (
            f"{len(repeated)} rows, from line {records.line(repeated[0])}, repeat an id in one "
            "year, and count as other individuals. Remove any copies, or name the plot's column."
        )
        records.notices.append(Notice("ids", message))


def warn_of_respellings(records: Records) -> None:
    """In a long sheet, where P7 and p07 would make a death and a recruit."""
    rows = records.frame.dropna(subset=["id", "year"])
    plain = rows["id"].str.casefold().str.replace(r"(?<!\d)0+(?=\d)|\s", "", regex=True)
    alike = rows.groupby([plain, *(rows[key] for key in ("plot",) if key in rows)], dropna=False)
    never_meet = alike["year"].nunique() == alike.size()
    spellings = alike["id"].unique()[(alike["id"].nunique() > 1) & never_meet]
    if len(spellings):
        message = (
            f"{len(spellings)} ids have several spellings, such as {listing(spellings.iloc[0])}, "
            "and each counts as another individual. Spell each one way."
        )
        records.notices.append(Notice("ids", message))
