"""What every method of simulation hands back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from instar import limits
from instar.errors import InputError, Notice
from instar.model.entries import Floats


class StateCourse(NamedTuple):
    """A stage's distribution: its traits' values, and an array over time and those traits."""

    axes: dict[str, Floats]
    values: Floats


@dataclass
class Trajectory:
    time: Floats
    series: dict[str, Floats]
    late_time: Floats
    late_series: dict[str, Floats]
    """The second half of the run, finely and evenly spaced whatever output was asked for."""
    states: dict[str, StateCourse] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)


def check_output_size(times: float, series: int) -> None:
    if times * series > limits.OUTPUT_VALUES:
        cause = f"{times:,.0f} times of {series:,} series are over {limits.OUTPUT_VALUES:,} values"
        raise InputError("every", cause, "Use a larger --every, or a shorter run.")
