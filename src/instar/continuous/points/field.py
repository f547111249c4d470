"""The compiled code that works out a model's sums and rates over weighted points.

With n stages there are 2n sets of points. Set s holds the members of stage s, weighted by their
numbers. Set n + s holds those who are leaving it, weighted by their flow.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from instar.arrays import Floats, Ints
from instar.evaluation.calling import Rates, call_rates, inner, summing

Records = NDArray[Any]
NO_ASKER = -1
_NUDGE = 1e-7
"""A share of a point's width: enough to break a tie, and too little to change a smooth rate."""


class Row(IntEnum):
    """The rows of a set of points."""

    WEIGHT = 0
    DENSITY = 1
    WIDTH = 2
    """The stretch of a trait that the point stands for."""
    FIRST = 3
    """The first trait. After the last come the totals that depend on `self`."""


class Shared(IntEnum):
    """The places of the values that are the same at all points."""

    TIME = 0
    VARIABLES = 1
    """After the variables come the lags, the totals and the modes. Last are the traits of `self`,
    while a total is taken for one point."""


def record_type(**fields: type) -> np.dtype[Any]:
    """For records whose fields are read by name, in Python and in compiled code alike."""
    return np.dtype((np.record, list(fields.items())), align=True)


CALL = record_type(address=int, constants=int, points=int, outputs=int, slot=int, asker=int)
"""A compiled function: where its constants start, the set that it reads, and how many rows it
writes. Sums and modes are kept from `slot` on: among the shared values, or in a row of the stage
`asker` if they depend on `self`."""


class Calls(NamedTuple):
    sums: Records
    """In an order in which each needs only those before it."""
    rates: Records
    """By set."""
    guards: Records
    """By stage: quantities that change sign where a rate jumps along a trait."""
    whole: Any
    """The rates of the whole population, and then the switches: they stay at or above 0 for as
    long as the modes hold."""
    modes: Any
    """The outcome of each condition that is the same for all individuals."""
    constants: Floats


class Field(NamedTuple):
    calls: Calls
    traits: int
    """Every point has room for this many. Those that its stage lacks are 0."""
    points: Floats
    """By set, `Row` and point."""
    used: Ints
    """By set: how many points it has."""
    shared: Floats
    out: Floats
    """What the last `run_code` gave, by row and point."""
    whole: Floats
    """What the last `run_whole` gave, in one column."""


@summing
def weighted_sum(weights: Floats, values: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        # An empty point adds nothing, even at an infinite rate.
        total += weights[i] * values[i] if weights[i] != 0 else 0.0
    return total


@inner
def run_code(field: Field, code: Any) -> None:
    rates = Rates(code.address, field.calls.constants[code.constants :])
    call_rates(rates, field.used[code.points], field.shared, field.points[code.points], field.out)


@inner
def run_whole(field: Field, code: Any) -> None:
    rates = Rates(code.address, field.calls.constants[code.constants :])
    call_rates(rates, 1, field.shared, field.whole, field.whole)


@inner
def _pair_sums(field: Field, code: Any) -> None:
    """A total that depends on `self`, for each point of the stage that asks. A point stands for a
    spread of individuals, so in a comparison with itself it counts half."""
    askers = field.points[code.asker]
    weights = field.points[code.points, Row.WEIGHT]
    own = len(field.shared) - field.traits
    for i in range(field.used[code.asker]):
        total = 0.0
        for side in (-_NUDGE, _NUDGE):
            nudge = side * askers[Row.WIDTH, i]
            for trait in range(field.traits):
                field.shared[own + trait] = askers[Row.FIRST + trait, i] + nudge
            run_code(field, code)
            total += weighted_sum(weights, field.out[0], field.used[code.points])
        askers[code.slot, i] = total / 2


@inner
def take_sums(field: Field) -> int:
    """Fill in every total, and then the rates of the whole population. Gives the work done, in
    evaluations at a point."""
    work = 0
    for code in field.calls.sums:
        count = field.used[code.points]
        work += count
        if code.asker != NO_ASKER:
            _pair_sums(field, code)
            work += count * (field.used[code.asker] // 4)  # a pair costs about a quarter as much
            continue
        run_code(field, code)
        weights = field.points[code.points, Row.WEIGHT]
        for k in range(code.outputs):
            field.shared[code.slot + k] = weighted_sum(weights, field.out[k], count)
    run_whole(field, field.calls.whole)
    return work
