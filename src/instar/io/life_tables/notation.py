"""Symbols that demographers and ecologists use for different things. The figures tell which.

symbol  ecologists             demographers
mx      births                 the central death rate
ax      a head count           the years lived in a class by those who die in it
n       a head count           the width of the class
Sx      survival               L(x + n) / L(x)
fx      offspring next census  births a year
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice
from instar.io.life_tables.columns import Column, Columns
from instar.io.life_tables.headings import BIRTHS, PERSON_YEARS, SURVIVAL

WIDEST_HUMAN_CLASS = 5
RATE_AGREEMENT = 0.1
"""How far mx is, at most and as a rule, from the hazard that survival implies."""
RATIO_AGREEMENT = 0.005
"""How far Sx may be from the ratio of two rounded Lx."""
FEW_LIVED = 0.01
"""Where Lx is under this share of its largest, rounding may spoil a ratio."""


def resolved(table: Columns, notices: list[Notice]) -> Columns:
    """The table with each of these columns under its true meaning."""
    if table.ages is None or len(table.ages) < 2:
        return table
    found = dict(table.found)
    widths = np.diff(table.ages)
    is_open = table.is_open

    def rename(old: str, new: str, meaning: str) -> None:
        column = found.pop(old)
        found.setdefault(new, column)
        notices.append(Notice("column_meaning", f"{column.heading} is read as {meaning}."))

    for kind in set(BIRTHS) & set(found):
        if re.search(r"(?i)(\bx|\u00d7) ?1[0, ]+0", heading := found[kind].heading):
            message = (
                f"The figures under {heading} are divided by that number. If they are to be "
                "multiplied by it, write them out in full."
            )
            notices.append(Notice("layout", message))
    if "width" in found:
        is_open |= _check_widths(table, found.pop("width"), widths)
    has_n = "count" in found and found["count"].heading == "n"
    if has_n and np.array_equal(found["count"].values[:-1], widths) and len(found) > 1:
        del found["count"]
    if "mx" in found and _is_death_rate(table, found["mx"], widths):
        rename("mx", "death rate", "the death rate; if it is births, name it bx")
    has_other_survival = bool(set(found) & set(SURVIVAL) - {"count"})
    if "count" in found and has_other_survival and _is_time_of_dying(found["count"], widths):
        rename("count", "years of dying", "the time lived in a class by those who die in it")
    if "survival" in found and "years lived" in found and _is_survival_ratio(found):
        notices += _check_survival_ratios(table, found.pop("survival"), widths)
    if table.is_human:
        _refuse_doubtful_rates(found, widths)
    has_symbols = bool({*PERSON_YEARS, "death rate"} & set(found))
    for kind in sorted({"fx", "fecundity"} & set(found)):
        is_rate = has_symbols or "rate" in found[kind].heading.lower()
        if table.is_human and is_rate and "birth rate" not in found:
            rename(kind, "birth rate", "births a year; if it is over the whole class, name it bx")
    if "years lived" in found and not set(found) & set(SURVIVAL):
        found["lx"] = _survivors_between(found["years lived"], widths, is_open)
        message = f"There is no lx, so it is interpolated from {found['lx'].heading}."
        notices.append(Notice("column_meaning", message))
    if "mx" in found and not set(found) & set(SURVIVAL):
        remedy = "Add lx, px, qx or nx; or, if mx is the death rate, name it nMx."
        raise InputError("", "this life table has no known column of survival", remedy)
    return replace(table, found=found, is_open=is_open)


def _check_widths(table: Columns, column: Column, widths: Floats) -> bool:
    """Whether the last class is open, which the UN shows by a width of -1."""
    differs = ~np.isclose(column.values[:-1], widths) & ~np.isnan(column.values[:-1])
    if differs.any():
        cause = f"the next age is {widths[differs.argmax()]:g} later"
        raise InputError(table.place("width", differs.argmax()), cause, "Is a row missing?")
    return not column.values[-1] > 0


def _is_death_rate(table: Columns, column: Column, widths: Floats) -> bool:
    """Deaths start at age 0, and births do not."""
    found = table.found
    rates = column.values[:-1]
    if not re.match(r"(?i)m", column.heading) or not rates[0] > 0:
        return False
    with np.errstate(all="ignore"):
        if "qx" in found:
            chances = 1 - found["qx"].values[:-1]
        elif "px" in found:
            chances = found["px"].values[:-1]
        elif "lx" in found:
            chances = found["lx"].values[1:] / found["lx"].values[:-1]
        else:
            has_counts = "count" in found and not _is_time_of_dying(found["count"], widths)
            has_survival = has_counts or "survival" in found or "death rate" in found
            return not has_survival and (table.is_human or "birth rate" in found)
        errors = np.abs(rates * widths / -np.log(chances) - 1)[(chances > 0) & (chances < 1)]
    return len(errors) > 1 and bool(np.nanmedian(errors) < RATE_AGREEMENT)


def _refuse_doubtful_rates(found: dict[str, Column], widths: Floats) -> None:
    """In a human table, where newborns neither breed nor die at a rate above 1."""
    rates = found.get("death rate")
    births = found.get("mx")
    if births is not None and births.values[0] > 0 and "years lived" in found:
        remedy = "If it is a death rate, put its scale in the heading, as in 'mx per 1000'."
        raise InputError(f"the column {births.heading!r}", "newborns have births", remedy)
    if rates is not None and (rates.values[:-1] > 1).mean() > 0.5:
        remedy = "Put the scale in the heading, as in 'nMx per 1000'."
        raise InputError(f"the column {rates.heading!r}", "most death rates are above 1", remedy)
    is_mx = births is not None and births.heading.startswith("m")
    if births is not None and is_mx and "years lived" in found and widths[-1] != 1:
        cause = "beside the years lived it may be births a year, or over the whole class"
        raise InputError(f"the column {births.heading!r}", cause, "Name it ASFR, or bx.")


def _is_time_of_dying(column: Column, widths: Floats) -> bool:
    times = column.values[:-1]
    is_ax = re.match(r"(?i)n?a", column.heading)
    # Counts as shares of a cohort start at 1.
    starts_well = times[0] < 1 or 1 < times[0] < widths[0] <= WIDEST_HUMAN_CLASS
    return bool(is_ax and starts_well and not (times > widths).any())


def _is_survival_ratio(found: dict[str, Column]) -> bool:
    """Beside Lx and other survival it follows from them, and would seem to disagree with px."""
    return bool({"lx", "qx"} & set(found)) and bool(
        re.search(r"\bS[_(]?x", found["survival"].heading)
    )


def _check_survival_ratios(table: Columns, ratios: Column, widths: Floats) -> list[Notice]:
    """Publishers put L(x + n) / L(x) on the row of x or of x + n, and some mean px by Sx. Each
    has its own rule for the first and last classes, which are therefore not compared."""
    lived = table.found["years lived"]
    rows = np.arange(1, len(widths) - 1)
    is_even = (widths[rows - 1] == widths[rows]) & (widths[rows] == widths[rows + 1])
    rows = rows[is_even & (lived.values[rows + 1] > FEW_LIVED * np.nanmax(lived.values))]
    with np.errstate(all="ignore"):
        onward = lived.values[1:] / lived.values[:-1]
        readings = [onward[rows], onward[rows - 1]]
        if "lx" in table.found:
            alive = table.found["lx"].values
            readings += [alive[rows + 1] / alive[rows], alive[rows] / alive[0], alive[rows]]
        if "qx" in table.found:
            readings.append(1 - table.found["qx"].values[rows])
    misfits = (np.abs(ratios.values[rows] - own) > RATIO_AGREEMENT for own in readings)
    is_wrong = min(misfits, key=np.count_nonzero)
    if not is_wrong.any():
        return []
    message = (
        f"{ratios.heading} does not follow from {lived.heading} on line "
        f"{table.rows[rows[is_wrong.argmax()]].line}. Survival is taken from {lived.heading}."
    )
    return [Notice("columns_disagree", message)]


def _survivors_between(lived: Column, widths: Floats, is_open: bool) -> Column:
    """Those alive at the start of each class, from the mean numbers alive on either side of it."""
    alive = lived.values / np.append(widths, widths[-1])
    if is_open and len(alive) > 2:
        alive[-1] = alive[-2] ** 2 / alive[-3]
    radix = 10 ** np.ceil(np.log10(alive[0]))
    return lived._replace(values=np.append(radix, (alive[:-1] + alive[1:]) / 2))
