"""From the times in a table to a model's t: its unit, and its zero."""

from __future__ import annotations

import re

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, brief, listing, located
from instar.io.tables.timing import dates
from instar.io.tables.timing.time_units import DAYS_IN, unit_of
from instar.io.tables.timing.times import ROUND_TOLERANCE, Times
from instar.model.model import Model

_COUNTED_UNIT = re.compile(r"(?:(\d+(?:\.\d+)?)[ -]?)?([^\W\d]+)")
"""A model's unit, such as "day" or "5 years"."""


def model_times(
    times: Times, model: Model, start: float | str | None
) -> tuple[Floats, list[Notice]]:
    """The model's t for each row. `start` is the table's time for t = 0. Without it a calendar
    starts at its earliest row, and other numbers at 0."""
    notices = list(times.notices)
    if start is not None:
        with located("start"):
            zero = _zero(times, start)
    elif times.is_calendar:
        zero = float(np.nanmin(times.values, initial=np.inf))
        notices.append(Notice("start", f"The model's t = 0 is taken to be {times.written(zero)}."))
    else:
        zero = 0.0
    return (times.values - zero) * scale(times, model, notices), notices


def scale(times: Times, model: Model, notices: list[Notice]) -> float:
    """How many of the model's units one of the table's is."""
    if times.unit is None:
        return 1.0
    heading = listing(times.columns)
    days = _days_in_unit(model)
    if days is None:
        if times.are_dates:
            cause = "it holds dates, and the model's unit of time has no known length"
            remedy = 'Write time_unit = "day", "week", "month" or "year" in the model file.'
            raise InputError(f"column {heading}", cause, remedy)
        message = f"The model's time_unit has no known length, so it is taken for a {times.unit}."
        notices.append(Notice("time_unit", message))
        return 1.0
    factor = DAYS_IN[times.unit] / days
    if factor != 1 and not times.are_dates:
        message = (
            f"{heading} is converted to the model's unit, {model.time_unit}: "
            f"1 {times.unit} is {factor:.6g}."
        )
        notices.append(Notice("time_unit", message))
    return factor


def at_censuses(t: Floats, step: float) -> tuple[Floats, list[Notice]]:
    """Dates that are near a census of a discrete model are moved to it, for no calendar's months
    or years are all of one length, and no visit is quite on time."""
    nearest = (t / step).round() * step
    shifts = np.abs(t - nearest) / step
    is_near = shifts <= ROUND_TOLERANCE
    moved = np.where(is_near, nearest, t)
    largest = shifts[is_near].max(initial=0)
    if np.isclose(largest, 0):
        return moved, []
    message = f"Dates are moved to the model's nearest census, by up to {largest:.2g} of a step."
    return moved, [Notice("dates_rounded", message)]


def _days_in_unit(model: Model) -> float | None:
    found = _COUNTED_UNIT.fullmatch(model.time_unit.strip())
    unit = found and unit_of(f"time {found[2]}")
    if not found or not unit:
        return None
    return float(found[1] or 1) * DAYS_IN[unit] or None


def _zero(times: Times, start: float | str) -> float:
    """`start` on the table's own scale. Beside dates, a year or month means its first day."""
    text = start.strip() if isinstance(start, str) else f"{start:.15g}"
    if times.are_dates:
        text = f"{text}-01-01" if re.fullmatch(r"\d{4}", text) else text
        text = f"{text}01" if re.fullmatch(r"\d{6}", text) else text
        try:
            return dates.read_dates({text: 0}).days[text]
        except InputError as error:
            raise InputError("", error.cause, "Write it as 2021-03-25.") from None
    if not isinstance(start, str):
        return start
    if not re.fullmatch(r"-?\d+(\.\d*)?", text):
        cause = f"{brief(text)} is not a number, as the times in {listing(times.columns)} are"
        raise InputError("", cause, "Give it in the form and unit of that column.")
    return float(text)
