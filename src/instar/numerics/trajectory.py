"""What every method of simulation hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from instar import limits
from instar.arrays import Floats
from instar.errors import InputError, Notice

EARLY_TIMES = 200
"""How often the first half of a run is looked at, to find the range of its plot."""


class StateCourse(NamedTuple):
    """A stage's distribution: its traits' values, and an array over time and those traits."""

    axes: dict[str, Floats]
    values: Floats
    time: Floats | None = None
    """If these are not all the output times."""
    paths: Floats | None = None
    """The first trait of some cohorts, by time and cohort."""


class Profile(NamedTuple):
    """A stage's density at one moment, with an axis for each trait."""

    axes: dict[str, Floats]
    density: Floats


class SecondHalf(NamedTuple):
    """The part of a run that is searched for cycles, finely and evenly spaced."""

    times: Floats
    series: dict[str, Floats]
    earlier: dict[str, Floats]
    """Some values from the first half, which help to set the scale of a plot."""
    is_discrete: bool
    """Whether the times are censuses, with nothing between them."""
    rtol: float = 0.0
    again: Callable[[], SecondHalf] | None = None
    """The same at another accuracy, if there is a solver whose steps could leave a ripple."""

    @classmethod
    def of(cls, times: Floats, series: dict[str, Floats], start: int, is_discrete: bool) -> Self:
        """From a whole run, whose second half begins at the index `start`."""
        late = {name: values[start:] for name, values in series.items()}
        earlier = {name: values[:start] for name, values in series.items()}
        return cls(times[start:], late, earlier, is_discrete)


@dataclass
class Trajectory:
    time: Floats
    series: dict[str, Floats]
    late: Callable[[], SecondHalf]
    """It is the same whatever output was asked for."""
    states: Callable[[], dict[str, StateCourse]] = dict
    notices: list[Notice] = field(default_factory=list)
    errors: Callable[[], dict[str, Floats]] | None = None
    """The estimated absolute error of each value."""
    method: str = "projection"
    rtol: float | None = None
    work: float = 0.0
    """About what it took in continuous time, in the unit of a `Budget`."""


def times_for_cycles(until: float, intervals: int) -> Floats:
    """`EARLY_TIMES` times in the first half of a run, and then this many intervals."""
    early = np.linspace(0, until / 2, EARLY_TIMES, endpoint=False)
    return np.append(early, np.linspace(until / 2, until, intervals + 1))


def check_output_size(times: float, series: int) -> None:
    if times * series > limits.OUTPUT_VALUES:
        cause = f"{times:,.0f} times of {series:,} series are over {limits.OUTPUT_VALUES:,} values"
        raise InputError("every", cause, "Use a larger --every, or a shorter run.")
