"""The size of recruits beside that of their parents, which is the z of `recruit_size`.

A recruit's row may give its `parent_size`, or its `parent` by id. Or a parent's own row gives an
`offspring_size`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from instar.arrays import Floats
from instar.errors import InputError
from instar.estimation.census.records import Records, texts

MOST_OUTSIDE = 0.25
"""If more of the related sizes lie far outside the census's own, they are on another scale."""


class Births(NamedTuple):
    """By row, with NaN where there is none."""

    size: Floats
    parent_size: Floats

    @property
    def has_parents(self) -> bool:
        return bool(np.isfinite(self.size + self.parent_size).any())


def read_births(records: Records) -> Births:
    frame = records.frame
    is_recruit = frame["size"].isna().to_numpy()
    if "offspring_size" in records.columns:
        if not is_recruit.any() and "offspring" not in frame:
            raise InputError(
                f"column {records.columns['offspring_size']}",
                "nothing says how many offspring there are",
                "Name the column that counts them, as in --column offspring=lambs.",
            )
        return Births(_sizes(records, "offspring_size"), frame["size"].to_numpy())
    parent_size = np.full(len(frame), np.nan)
    if "parent_size" in records.columns:
        parent_size = _sizes(records, "parent_size")
    elif "parent" in records.columns and "id" in frame:
        parent_size = _sizes_by_id(records)
    return Births(np.where(is_recruit, frame["size_next"], np.nan), parent_size)


def _sizes(records: Records, role: str) -> Floats:
    heading, size_heading = records.columns[role], records.columns["size"]
    values = records.numbers(heading)[records.frame.index].to_numpy()
    known = values[np.isfinite(values)]
    census = records.frame[["size", "size_next"]].to_numpy()
    low, high = np.nanmin(census), np.nanmax(census)
    is_outside = np.abs(known - (low + high) / 2) > high - low
    lacks_log = "log" in size_heading.casefold() and "log" not in heading.casefold()
    if lacks_log or is_outside.sum() > MOST_OUTSIDE * len(known):
        raise InputError(
            f"column {heading}",
            f"it does not seem to be on the scale of {size_heading}",
            f"Put both on one scale, with log in both headings or neither; or --column {role}=.",
        )
    records.frame[role] = values
    return values


def _sizes_by_id(records: Records) -> Floats:
    """The parent's size at the census before the recruit appeared."""
    frame = records.frame
    parents = pd.Series(texts(records.table, records.columns["parent"]), records.lines)
    frame["parent"] = parents[frame.index].to_numpy()
    is_recruit = frame["size"].isna()
    keys = [
        key for key in ("plot", "year") if key in frame and frame[key][is_recruit].notna().any()
    ]
    # An id that fits two rows does not say which is the parent.
    candidates = frame[~is_recruit & frame["id"].notna()].drop_duplicates([*keys, "id"], keep=False)
    wanted = frame[keys].assign(id=frame["parent"].astype(object))
    return wanted.merge(candidates, how="left", on=[*keys, "id"])["size"].to_numpy()
