"""What every method of simulation hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from instar import limits
from instar.arrays import Floats
from instar.errors import InputError, Notice


class StateCourse(NamedTuple):
    """A stage's distribution: its traits' values, and an array over time and those traits."""

    axes: dict[str, Floats]
    values: Floats
    time: Floats | None = None
    """If these are not all the output times."""
    paths: Floats | None = None
    """The first trait of some cohorts, by time and cohort."""


@dataclass
class Trajectory:
    time: Floats
    series: dict[str, Floats]
    late: Callable[[], tuple[Floats, dict[str, Floats]]]
    """The second half of the run, finely and evenly spaced whatever output was asked for."""
    states: Callable[[], dict[str, StateCourse]] = dict
    notices: list[Notice] = field(default_factory=list)
    errors: Callable[[], dict[str, Floats]] | None = None
    """The estimated absolute error of each value."""
    method: str = "projection"
    rtol: float | None = None


def check_output_size(times: float, series: int) -> None:
    if times * series > limits.OUTPUT_VALUES:
        cause = f"{times:,.0f} times of {series:,} series are over {limits.OUTPUT_VALUES:,} values"
        raise InputError("every", cause, "Use a larger --every, or a shorter run.")
