"""The compiled step for a block of replicates, as expected numbers or as whole individuals.

Each individual meets one fate: an event, a move, or death. The numbers in a class that meet each
are multinomial, and are drawn as a series of binomials among those who are left. Litters are then
drawn for all of a class's parents together.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from instar.arrays import Floats, Ints
from instar.evaluation.calling import Rates, call_rates, inlined, inner, kernel
from instar.numerics.runs import Runs, Watch
from instar.numerics.sampling import Draw, binomial, offspring, poisson
from instar.numerics.watching import note_emptiness, note_total

NOWHERE = -1
"""The origin of immigrants, and the target of a litter that is then shared out."""
ALL_WELL = -1
_TINY = 1e-280
"""Expected numbers below this are held there, so that underflow is not taken for extinction."""
_ROUNDOFF = 1e-9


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
    held_at: Floats
    """The total that is reported for a replicate whose numbers have left the range, or 0."""
    past: Floats
    lags: Ints
    variables: int
    defines: int
    step: float
    whole: bool


@inlined
def _rate(fates: FateTable, block: Block, index: int, replicate: int) -> float:
    return block.rates_now[index, replicate] if index >= 0 else fates.numbers[index]


@inner
def _count_flow(
    fates: FateTable, block: Block, origin: int, outcome: Any, replicate: int, number: float
) -> None:
    if outcome.is_entry:
        block.entries[fates.stage_of[outcome.target], replicate] += number
    if outcome.draw == Draw.MOVE:
        block.deaths[fates.stage_of[origin], replicate] -= number


@inner
def _find_parents(fates: FateTable, block: Block, group: Any) -> None:
    """The expected number who meet an event, or 1 for immigration."""
    for r in range(len(block.parents)):
        if group.origin == NOWHERE:
            block.parents[r] = 1.0
        else:
            members = block.columns[group.origin, r]
            block.parents[r] = members * _rate(fates, block, group.chance, r) if members else 0.0


@inner
def _move_expected(fates: FateTable, block: Block) -> None:
    width = block.columns.shape[1]
    for group in fates.groups:
        if group.is_event or group.origin == NOWHERE:
            _find_parents(fates, block, group)
            parents = block.parents
        else:
            parents = block.columns[group.origin]
        for k in range(group.start, group.stop):
            outcome = fates.outcomes[k]
            if outcome.target == NOWHERE:
                continue
            into = block.following[outcome.target]
            if outcome.amount < 0:
                amount = fates.numbers[outcome.amount]
                for r in range(width):
                    into[r] += amount * parents[r]
            else:
                amounts = block.rates_now[outcome.amount]
                for r in range(width):  # an empty class adds nothing, even at an infinite rate
                    into[r] += amounts[r] * parents[r] if parents[r] != 0 else 0.0
            if len(block.entries):
                for r in range(width):
                    if parents[r] != 0:
                        number = _rate(fates, block, outcome.amount, r) * parents[r]
                        _count_flow(fates, block, group.origin, outcome, r, number)


@inlined
def _some_of(stream: Any, count: float, chance: float, room: float) -> float:
    """The next part of a multinomial draw, when the chances not yet used add up to `room`."""
    return binomial(stream, count, chance / room if room > chance else 1.0 * (chance > 0))


@inner
def _move_whole(fates: FateTable, block: Block, stream: Any) -> None:
    counts_flows = len(block.entries) > 0
    for r in range(block.columns.shape[1]):
        origin = NOWHERE - 1
        undecided = room = 0.0
        # Poisson litters into one class are drawn as one, which saves most of the sampling.
        pooled_into = NOWHERE
        pooled = 0.0
        for group in fates.groups:
            parents = block.columns[group.origin, r] if group.origin != NOWHERE else 1.0
            if parents == 0:
                continue
            if group.origin != origin:
                origin = group.origin
                undecided, room = parents, 1.0
            movers, movers_room = undecided, room
            if group.is_event:
                chance = _rate(fates, block, group.chance, r)
                parents = _some_of(stream, undecided, chance, room)
                undecided -= parents
                room -= chance
                movers, movers_room = parents, 1.0
                if parents == 0:
                    continue
            litter = litter_room = 0.0
            for k in range(group.start, group.stop):
                outcome = fates.outcomes[k]
                amount = _rate(fates, block, outcome.amount, r)
                may_pool = outcome.draw == Draw.POISSON and not counts_flows
                if may_pool and (pooled_into == NOWHERE or pooled_into == outcome.target):
                    pooled_into = outcome.target
                    pooled += parents * amount
                    continue
                if outcome.draw == Draw.MOVE:
                    number = _some_of(stream, movers, amount, movers_room)
                    movers -= number
                    movers_room -= amount
                elif outcome.draw == Draw.PART:
                    share = _rate(fates, block, outcome.share, r)
                    number = _some_of(stream, litter, share, litter_room)
                    litter -= number
                    litter_room -= share
                else:
                    dispersion = _rate(fates, block, outcome.dispersion, r)
                    number = offspring(stream, outcome.draw, parents, amount, dispersion)
                if outcome.target == NOWHERE:
                    litter, litter_room = number, 1.0
                    continue
                block.following[outcome.target, r] += number
                if counts_flows:
                    _count_flow(fates, block, origin, outcome, r, number)
        if pooled_into != NOWHERE:
            block.following[pooled_into, r] += poisson(stream, pooled)


@inner
def _leave_range(fates: FateTable, block: Block, watch: Watch, runs: Runs, r: int) -> None:
    """Hold a replicate's total. Its numbers go on as a sample, or are cleared."""
    total = block.totals[r]
    kept = 0.0
    if total < _TINY:
        block.held_at[r] = block.held_at[r] or _TINY
    elif watch.sample > 0 and total < math.inf:
        block.held_at[r] = math.inf
        kept = watch.sample / total
    else:
        block.held_at[r] = math.inf
        runs.unknown_from[r] = min(runs.unknown_from[r], block.clock[0] + block.step)
    for i in range(len(fates.stage_of)):
        number = kept * block.columns[i, r] if kept else 0.0
        block.columns[i, r] = np.floor(number) if block.whole else number


@inner
def _census(fates: FateTable, block: Block, watch: Watch, runs: Runs) -> None:
    """Add up the totals, and note establishments and extinctions."""
    totals, time = block.totals, block.clock[0]
    for r in range(len(totals)):
        totals[r] = 0.0
    for i in range(len(fates.stage_of)):
        if watch.counted[fates.stage_of[i]]:
            numbers = block.columns[i]
            for r in range(len(totals)):
                totals[r] += numbers[r]
    for r in range(len(totals)):
        if not totals[r] <= watch.ceiling or 0 < totals[r] < _TINY:
            _leave_range(fates, block, watch, runs, r)
        elif block.held_at[r] == _TINY and totals[r] > 0:  # immigrants have come
            block.held_at[r] = 0.0
        if block.held_at[r] != 0:
            if block.held_at[r] == math.inf and totals[r] <= watch.threshold:
                runs.unknown_from[r] = min(runs.unknown_from[r], time)
            totals[r] = block.held_at[r]
        note_total(runs, r, time, totals[r], watch.threshold)


@inner
def _is_empty(fates: FateTable, block: Block, r: int) -> bool:
    """Whether a replicate has nobody, and no chance of an immigrant in this step."""
    if block.held_at[r] != 0:
        return False
    for i in range(len(fates.stage_of)):
        if block.columns[i, r] != 0:
            return False
    for group in fates.groups:
        if group.origin == NOWHERE:
            for k in range(group.start, group.stop):
                if _rate(fates, block, fates.outcomes[k].amount, r) != 0:
                    return False
    return True


@inner
def _note_empty_runs(fates: FateTable, block: Block, runs: Runs) -> None:
    for r in range(len(block.totals)):
        if runs.established_at[r] == math.inf:
            note_emptiness(runs, r, block.clock[0], _is_empty(fates, block, r))


@inner
def _write(fates: FateTable, block: Block, watch: Watch, values: Floats) -> None:
    _copy(block.totals, values[0])
    if not watch.series:
        return
    classes, stages = len(fates.stage_of), len(watch.counted)
    for r in range(len(block.totals)):
        for k in range(stages):
            values[1 + k, r] = block.held_at[r]
        for i in range(classes):
            values[1 + fates.stage_of[i], r] += block.columns[i, r]
        for k in range(block.variables):
            values[1 + stages + k, r] = block.columns[classes + k, r]
        for k in range(block.variables, block.variables + block.defines):
            values[1 + stages + k, r] = block.after_now[k, r] + block.held_at[r]


@inner
def _copy(source: Floats, target: Floats) -> None:
    for r in range(len(source)):
        target[r] = source[r]


@inner
def _clear(rows: Floats) -> None:
    for row in rows:
        for r in range(len(row)):
            row[r] = 0.0


@inner
def _move(fates: FateTable, block: Block, stream: Any) -> None:
    """Fill `following`, and the flows. Everyone counts as dead until they have moved."""
    _clear(block.following)
    if len(block.entries):
        _clear(block.entries)
        _clear(block.deaths)
        for i in range(len(fates.stage_of)):
            for r in range(len(block.totals)):
                block.deaths[fates.stage_of[i], r] += block.columns[i, r]
    if block.whole:
        _move_whole(fates, block, stream)
    else:
        _move_expected(fates, block)


@kernel
def run_stretch(
    fates: FateTable,
    block: Block,
    watch: Watch,
    runs: Runs,
    weather: Floats,
    slots: Ints,
    first: int,
    stream: Any,
) -> int:
    """A step for each of the `slots`, which say where in the output it goes, or are -1. Gives
    ALL_WELL, or the replicate in which a rate is impossible; the clock then has the time."""
    columns, width = block.columns, len(block.totals)
    classes = len(fates.stage_of)
    first_input = classes + block.variables
    first_lag = first_input + len(weather)
    depth = block.past.shape[1]
    for offset in range(len(slots)):
        step = first + offset
        block.clock[0] = step * block.step
        for k in range(len(weather)):
            _copy(weather[k, offset], columns[first_input + k])
        if step > 0:
            for k in range(len(block.lags)):
                then = max(step - block.lags[k], 0)
                _copy(block.past[k, then % depth], columns[first_lag + k])
        _census(fates, block, watch, runs)

        call_rates(block.rates, width, block.clock, columns, block.rates_now)
        if slots[offset] != len(runs.values) - 1:  # the last census leads nowhere
            for r in range(width):
                if not block.rates_now[-1, r] >= -_ROUNDOFF:
                    return r
        _note_empty_runs(fates, block, runs)
        _move(fates, block, stream)
        if len(block.after_now):
            call_rates(block.after, width, block.clock, columns, block.after_now)
        if slots[offset] >= 0:
            _write(fates, block, watch, runs.values[slots[offset]])

        for k in range(len(block.lags)):
            _copy(block.after_now[block.variables + block.defines + k], block.past[k, step % depth])
        for k in range(block.variables):
            _copy(block.after_now[k], columns[classes + k])
        for i in range(classes):
            _copy(block.following[i], columns[i])
    return ALL_WELL
