"""The time lived in each age class, L(x), from the best column that a life table has.

    nLx                    as given
    Tx, or ex = Tx / lx    L = T(x) - T(x + n)
    ax                     L = n l(x + n) + a d
    death rate m           L = d / m
    none of them           L = n (l(x) + l(x + n)) / 2

An open last class has the constant death rate l / T, so that it holds all of T.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, listing
from instar.io.life_tables.columns import Columns
from instar.io.life_tables.headings import SURVIVAL
from instar.io.life_tables.survival import AGREEMENT, times_of_dying

EXPECTANCY_RTOL = 0.01
"""How far the life expectancy may be from the table's own before a warning."""
FEW_DEATHS = 0.02
"""A share of a class so small that it hardly matters when in the class they die."""
FEW_LEFT = 0.02
"""If no more than this share reach the end of a table, what becomes of them hardly matters."""


class PersonYears(NamedTuple):
    lived: Floats
    """By row, per newborn. For an open class, only that of its first step."""
    staying: float
    """The chance of staying in the last class for another step."""


def person_years(
    table: Columns, chances: Floats, widths: Floats, notices: list[Notice]
) -> PersonYears:
    """`chances` are of surviving each row that anyone reaches. The last is NaN if not given."""
    rows = len(chances)
    widths = widths[:rows]
    alive = np.cumprod(np.append(1, chances[:-1]))
    columns = _per_newborn(table, rows)
    remaining = _remaining_life(table, columns, alive[-1], chances, widths, notices)
    staying = float(np.nan_to_num(chances[-1]))
    if remaining is not None:
        staying = float(np.exp(-widths[-1] / remaining))
    leaving = alive * np.append(chances[:-1], staying)

    lived = _lived(table, columns, alive, leaving, widths, notices)
    if remaining is not None:
        lived[-1] = alive[-1] * remaining * (1 - staying)
    total = lived[:-1].sum() + (lived[-1] / (1 - staying) if staying < 1 else np.inf)
    _compare_expectancy(table, columns, total, notices)
    return PersonYears(lived, staying)


def _per_newborn(table: Columns, rows: int) -> dict[str, Floats]:
    """The columns, with the years lived divided by the size of the cohort."""
    columns = {kind: column.values[:rows] for kind, column in table.found.items()}
    assert table.ages is not None
    radixes = [columns[kind][0] for kind in ("lx", "count") if kind in columns]
    if "years lived" in columns and rows > 1:
        # The cohort is a power of ten, or one of the columns; whichever fits the first class.
        first = columns["years lived"][0] / (table.ages[1] - table.ages[0])
        fitting = [radix for radix in radixes if first <= radix < 10 * first]
        radixes = fitting or [10 ** np.ceil(np.log10(first))]
    for kind in ("years lived", "years left"):
        if kind in columns:
            columns[kind] = columns[kind] / (radixes[0] if radixes else np.nan)
    return columns


def _remaining_life(
    table: Columns,
    columns: dict[str, Floats],
    alive: float,
    chances: Floats,
    widths: Floats,
    notices: list[Notice],
) -> float | None:
    """Life expectancy in the last row, if that is an open class and the table gives or needs it."""
    if len(chances) < len(table.rows):
        return None
    last = {kind: float(values[-1]) for kind, values in columns.items() if values[-1] > 0}
    lived = last.get("years lived", np.nan) / alive
    figures = [last.get("years left", np.nan) / alive, last.get("expectancy", np.nan)]
    # Published tables close with q = 1, whether or not they write a + after the age.
    is_final = table.is_open or chances[-1] == 0
    has_own_chance = chances[-1] > 0 and bool({"px", "qx"} & set(columns))
    if (is_final and not has_own_chance) or lived > widths[-1]:
        figures += [lived, last.get("years of dying", np.nan), 1 / last.get("death rate", np.nan)]
    remaining = next((figure for figure in figures if figure > 0), None)
    if remaining is not None:
        return remaining if table.is_open or remaining > widths[-1] or chances[-1] > 0 else None
    if not table.is_human:
        return None
    assert table.ages is not None
    if chances[-1] > 0:
        if alive > FEW_LEFT and not table.is_open:
            message = (
                f"The table stops at {table.ages[-1]:g} with {alive:.0%} alive. Life expectancy is "
                "too long, for their death rate is taken to rise no further."
            )
            notices.append(Notice("last_class", message))
        return None
    if is_final and (remaining := _extrapolated(chances, widths)) is not None:
        message = (
            f"The table does not say how long the {alive:.1%} who reach {table.ages[-1]:g} live. "
            f"A Gompertz curve through the last two classes gives {remaining:.3g} more."
        )
        notices.append(Notice("last_class" if alive > FEW_LEFT else "open_class", message))
    return remaining


def _extrapolated(chances: Floats, widths: Floats) -> float | None:
    """For a hazard m exp(b t), life expectancy is exp(m / b) E1(m / b) / b."""
    if len(chances) < 3 or not 0 < chances[-2] < chances[-3] < 1:
        return None
    from scipy.special import exp1  # slow to import, and seldom needed

    earlier, later = -np.log(chances[-3:-1]) / widths[-3:-1]
    slope = np.log(later / earlier) / widths[-2]
    ratio = later * widths[-2] / -np.expm1(-slope * widths[-2])
    with np.errstate(all="ignore"):
        remaining = float(np.exp(ratio) * exp1(ratio) / slope)
    return remaining if 0 < remaining < np.inf else 1 / float(later)


def _lived(
    table: Columns,
    columns: dict[str, Floats],
    alive: Floats,
    leaving: Floats,
    widths: Floats,
    notices: list[Notice],
) -> Floats:
    deaths = alive - leaving
    # Beside rounded survivors, d / m says nothing of a class in which few die.
    is_sole_source = set(columns) & set(SURVIVAL) == {"death rate"}
    is_telling = is_sole_source | (deaths > FEW_DEATHS * alive)
    formulas = {
        "years lived": lambda given: given,
        "years left": lambda total: -np.diff(total, append=np.nan),
        "years of dying": lambda times: widths * leaving + times_of_dying(times, widths) * deaths,
        "expectancy": lambda expectancy: -np.diff(expectancy * alive, append=np.nan),
        "death rate": lambda rates: np.where(is_telling, deaths / rates, np.nan),
    }
    lived = np.full(len(alive), np.nan)
    used = []
    for kind, formula in formulas.items():
        if kind not in columns:
            continue
        with np.errstate(all="ignore"):
            own = formula(columns[kind])
        # The last few survivors' time may have been rounded to 0.
        is_new = np.isnan(lived) & np.isfinite(own) & ((own > 0) | (alive > AGREEMENT))
        excess = np.maximum(own / widths - alive, leaving - own / widths)
        # d / m is left unchecked: it magnifies the rounding of a small rate.
        is_wrong = (is_new & (excess > AGREEMENT))[:-1]
        if kind != "death rate" and is_wrong.any():
            cause = "it does not fit the survivors at the start and end of its class"
            raise InputError(table.place(kind, is_wrong.argmax()), cause, "Correct or remove it.")
        if is_new[:-1].any():
            used.append(table.found[kind].heading)
        lived[is_new] = own[is_new]
    source = f"comes from {listing(used)}" if used else "is that of deaths spread evenly over it"
    notices.append(Notice("years_lived", f"The time lived in each class {source}."))
    lived = np.where(np.isnan(lived), widths * (alive + leaving) / 2, lived)
    # Rounded figures can stray past what is possible, and give a survival above 1.
    return np.clip(lived, widths * leaving, widths * alive)


def _compare_expectancy(
    table: Columns, columns: dict[str, Floats], total: float, notices: list[Notice]
) -> None:
    for kind in ("expectancy", "years left"):
        if kind in columns and abs(columns[kind][0] - total) > EXPECTANCY_RTOL * total:
            message = (
                f"{table.found[kind].heading} gives a life expectancy of {columns[kind][0]:.4g}, "
                f"but the other columns give {total:.4g}, which is used."
            )
            notices.append(Notice("columns_disagree", message))
