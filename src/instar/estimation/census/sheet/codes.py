"""Numbers that stand for no measurement: -999 for a gap, and 0 for the dead or the unborn.

A 0 can be a true size or stage, so it is read as a code only where the sheet would otherwise
contradict itself or have no deaths.
"""

from __future__ import annotations

import pandas as pd

from instar.errors import Notice
from instar.estimation.census.records import DEAD, Records, any_positive, is_dead

FEWEST_CODES = 5
"""With fewer, a population in which nobody dies is as likely as a code."""
ABSENCE_CODES = (0, -1, -9)


def read_paired_codes(records: Records, state: str) -> None:
    if state == "size":
        _read_paired_sizes(records)
    else:
        _read_fates(records)


def _absence_code(sizes: pd.Series) -> float | None:
    """The lowest value, if it is a usual code and every other size is above 0."""
    lowest = sizes.min()
    others = sizes[sizes > lowest]
    return lowest if lowest in ABSENCE_CODES and len(others) and others.min() > 0 else None


def _read_as(records: Records, role: str, is_code: pd.Series, meaning: str) -> None:
    """Make the coded cells blank, and say what they were taken for."""
    frame = records.frame
    code = frame[role][is_code].iloc[0]
    written = code if isinstance(code, str) else f"{code:g}"
    message = f"Under {records.heading(role)}, {written} is read as {meaning}."
    records.notices.append(Notice("codes", message))
    frame[role] = frame[role].mask(is_code)


def _read_paired_sizes(records: Records) -> None:
    frame = records.frame
    code = _absence_code(pd.concat([frame["size"], frame["size_next"]]))
    if code is None:
        return
    ends = frame["size_next"] == code
    if "survival" in frame:
        ends &= frame["survival"] == 0
        means_death = ends.any()
    else:
        means_death = ends.sum() >= FEWEST_CODES and frame["size_next"].notna().all()

    starts = frame["size"] == code
    has_no_fate = "survival" in frame and frame["survival"][starts].isna().all()
    # Of those who truly had this size, some would have died or stayed as small.
    all_grew = (frame["size_next"][starts] > code).all()
    has_bred = any_positive(frame, "flowering", "seeds", "offspring")[starts].any()
    may_be_new = starts.any() and all_grew and not has_bred and frame["size"].notna().all()
    if means_death:
        _read_as(records, "size_next", ends, "a death")
    if may_be_new and (has_no_fate or means_death):
        _read_as(records, "size", starts, "not yet present, which makes a recruit")


def _read_fates(records: Records) -> None:
    frame = records.frame
    is_zero = frame["fate"] == "0"
    if is_zero.any() and not (frame["stage"] == "0").any():
        _read_as(records, "fate", is_zero, "a death")
        frame["fate"] = frame["fate"].mask(is_zero, DEAD[0])

    if "survival" in frame:
        died = (frame["survival"] == 0) & frame["stage"].notna()
        if stale := (died & frame["fate"].notna() & ~is_dead(frame["fate"])).sum():
            message = f"{stale} are marked as dead, so the stage given as their fate is not used."
            records.notices.append(Notice("codes", message))
        frame["fate"] = frame["fate"].mask(died, DEAD[0])
    elif not is_dead(frame["fate"]).any():
        is_blank = frame["stage"].notna() & frame["fate"].isna() & ~is_still_open(frame, "fate")
        if is_blank.sum() >= FEWEST_CODES:
            message = (
                f"No death is recorded, so the {is_blank.sum()} with no fate count as dead. "
                "Write dead for a death."
            )
            records.notices.append(Notice("blank_is_dead", message))
            frame["fate"] = frame["fate"].mask(is_blank, DEAD[0])


def is_still_open(frame: pd.DataFrame, next_state: str) -> pd.Series:
    """The rows of a paired sheet's last year, if nothing is written yet of what followed it."""
    if "year" not in frame or frame["year"].nunique() < 2:
        return pd.Series(False, frame.index)
    is_last = frame["year"] == frame["year"].max()
    outcomes = frame.loc[is_last, [role for role in (next_state, "survival") if role in frame]]
    return is_last & bool(outcomes.isna().all(axis=None))


def read_long_codes(records: Records, state: str) -> None:
    """A code means absence if histories end in it, and none ends in any other way."""
    frame = records.frame
    code = "0" if state == "stage" else _absence_code(frame[state])
    is_code = frame[state] == code
    if is_code.sum() < FEWEST_CODES:
        return
    plots = frame["plot"].fillna("") if "plot" in frame else pd.Series("", frame.index)
    rows = frame.assign(who=records.individuals(), plot=plots, is_code=is_code)
    rows = rows.dropna(subset=[state, "year"]).sort_values("year")
    rows["is_final"] = rows["year"] == rows.groupby("plot")["year"].transform("max")
    rows["was_present"] = (~rows["is_code"]).groupby(rows["who"]).transform("any")
    ends = rows.groupby("who").tail(1)
    ends_in_code = ends["is_code"] & ends["was_present"]
    ends_otherwise = ~ends_in_code & (~ends["is_final"] | is_dead(ends[state]))
    if ends_in_code.sum() >= FEWEST_CODES and not ends_otherwise.any():
        _read_as(records, state, is_code, "absent")
