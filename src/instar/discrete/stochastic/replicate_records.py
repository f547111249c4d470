"""What the compiled step for a block of replicates works on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from instar.arrays import Floats, Ints
from instar.evaluation.calling import Rates, inlined, inner
from instar.numerics.sampling import Draw

ALL_WELL = -1
"""In place of the replicate in which a value is impossible."""
NOWHERE = -1
"""The origin of immigrants, and the target of a litter that is then shared out."""


def _record(*names: str) -> np.dtype[Any]:
    return np.dtype([(name, np.intp) for name in names])


GROUP = _record("origin", "is_event", "chance", "start", "stop")
"""One event of a class, or else all its other fates. Its outcomes are those from start to stop."""
OUTCOME = _record("target", "draw", "amount", "dispersion", "share", "is_entry")
"""`amount` is the mean for each parent, and `share` is that of a `Draw.PART` in its litter."""


class FateTable(NamedTuple):
    """A rate is given as a row of the block's `rates_now`, or if negative, as a place counted from
    the end of `numbers`."""

    groups: NDArray[Any]
    outcomes: NDArray[Any]
    numbers: Floats
    stage_of: Ints


class Lot(NamedTuple):
    """A multinomial draw that is under way."""

    left: Floats
    room: Floats
    """The sum of the chances not yet used."""


class Draws(NamedTuple):
    """Scratch for whole individuals, by replicate."""

    members: Lot
    movers: Lot
    """Those of the members who have met an event."""
    litter: Lot
    drawn: Floats
    pooled_mean: Floats
    pooled_parents: Floats

    @classmethod
    def blank(cls, width: int) -> Draws:
        members, movers, litter = (Lot(*np.zeros((2, width))) for _ in range(3))
        return cls(members, movers, litter, *np.zeros((3, width)))


class Block(NamedTuple):
    """Arrays with a column for each replicate."""

    rates: Rates
    after: Rates
    clock: Floats
    columns: Floats
    """What the rates read: classes, variables, inputs, lags, entries and deaths."""
    rates_now: Floats
    """The last row is the margin by which the rates are valid."""
    after_now: Floats
    """The variables' next values, the definitions, and what the lags follow."""
    following: Floats
    entries: Floats
    deaths: Floats
    """By stage. Both have no rows if nothing reads them."""
    totals: Floats
    parents: Floats
    draws: Draws
    held_at: Floats
    """The total that is reported for a replicate whose numbers have left the range, or 0."""
    past: Floats
    lags: Ints
    variables: int
    defines: int
    step: float
    whole: bool


@inlined
def rate_in(fates: FateTable, block: Block, index: int, replicate: int) -> float:
    return block.rates_now[index, replicate] if index >= 0 else fates.numbers[index]


@inner
def count_flow(
    fates: FateTable, block: Block, origin: int, outcome: Any, replicate: int, number: float
) -> None:
    if outcome.is_entry:
        block.entries[fates.stage_of[outcome.target], replicate] += number
    if outcome.draw == Draw.MOVE:
        block.deaths[fates.stage_of[origin], replicate] -= number


@inner
def copy_row(source: Floats, target: Floats) -> None:
    for r in range(len(source)):
        target[r] = source[r]


@inner
def fill_row(row: Floats, value: float) -> None:
    for r in range(len(row)):
        row[r] = value
