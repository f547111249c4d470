"""The compiled step for a block of replicates, as expected numbers or as whole individuals."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from instar.arrays import Floats, Ints
from instar.discrete.stochastic.replicate_plan import (
    BEGIN,
    CHANCE,
    DISPERSION,
    IS_NEW,
    KIND,
    ORIGIN,
    RATE,
    STOP,
    TARGET,
    Fates,
)
from instar.evaluation.calling import Rates, call_rates, inlined, inner, kernel
from instar.numerics.sampling import MOVE, POISSON, Outcome, Watch, binomial, offspring, poisson

_IS_REST = 4
TINY = 1e-280


class Block(NamedTuple):
    """Arrays with a column per replicate. `columns` holds classes, variables, inputs, lags and
    flows."""

    rates: Rates
    after: Rates
    clock: Floats
    columns: Floats
    out: Floats
    later: Floats
    following: Floats
    flows: Floats
    totals: Floats
    parents: Floats
    frozen: Floats
    """The total of a replicate that has been stopped, or 0."""
    past: Floats
    lags: Ints
    variables: int
    defines: int
    step: float
    whole: bool


@inlined
def _rate(fates: Fates, block: Block, index: int, replicate: int) -> float:
    return block.out[index, replicate] if index >= 0 else fates.numbers[index]


@inner
def _count_flow(
    fates: Fates, block: Block, origin: int, outcome: int, replicate: int, number: float
) -> None:
    if fates.outcomes[outcome, IS_NEW]:
        block.flows[fates.stage_of[fates.outcomes[outcome, TARGET]], replicate] += number
    if fates.outcomes[outcome, KIND] == MOVE:
        block.flows[len(block.flows) // 2 + fates.stage_of[origin], replicate] -= number


@inner
def _expected(fates: Fates, block: Block) -> None:
    width, parents = block.columns.shape[1], block.parents
    for group in fates.groups:
        origin, source = group[ORIGIN], block.columns[max(group[ORIGIN], 0)]
        if origin < 0 or not group[_IS_REST]:
            for r in range(width):
                parents[r] = (
                    1.0
                    if origin < 0
                    else source[r] * _rate(fates, block, group[CHANCE], r)
                    if source[r]
                    else 0.0
                )
            source = parents
        for k in range(group[BEGIN], group[STOP]):
            into, index = block.following[fates.outcomes[k, TARGET]], fates.outcomes[k, RATE]
            if index < 0:
                for r in range(width):
                    into[r] += fates.numbers[index] * source[r]
            else:
                rates = block.out[index]
                for r in range(width):
                    into[r] += rates[r] * source[r] if source[r] != 0 else 0.0
            for r in range(width if len(block.flows) else 0):
                _count_flow(
                    fates,
                    block,
                    origin,
                    k,
                    r,
                    _rate(fates, block, index, r) * source[r] if source[r] else 0.0,
                )


@inner
def _whole(fates: Fates, block: Block, stream: Any) -> None:
    """Each individual meets one fate: an event, a move, or death. A multinomial draw is a series of
    binomial ones, among those who are left. Poisson litters into one class are drawn as one."""
    groups, outcomes, pools = fates.groups, fates.outcomes, len(block.flows) == 0
    for r in range(block.columns.shape[1]):
        previous, left, room, target, expected = -2, 0.0, 1.0, -1, 0.0
        for g in range(len(groups)):
            origin = groups[g, ORIGIN]
            parents = block.columns[origin, r] if origin >= 0 else 1.0
            if parents == 0:
                continue
            if origin != previous:
                previous, left, room = origin, parents, 1.0
            movers, share = left, room
            if not groups[g, _IS_REST]:
                chance = _rate(fates, block, groups[g, CHANCE], r)
                parents = movers = binomial(stream, left, chance / room)
                left, room, share = left - parents, room - chance, 1.0
            for k in range(groups[g, BEGIN], groups[g, STOP] if parents > 0 else 0):
                rate = _rate(fates, block, outcomes[k, RATE], r)
                if (
                    outcomes[k, KIND] == POISSON
                    and pools
                    and (target < 0 or target == outcomes[k, TARGET])
                ):
                    target, expected = outcomes[k, TARGET], expected + parents * rate
                    continue
                if outcomes[k, KIND] == MOVE:
                    number = binomial(
                        stream, movers, rate / share if share > rate else 1.0 * (rate > 0)
                    )
                    movers, share = movers - number, share - rate
                else:
                    number = offspring(
                        stream,
                        outcomes[k, KIND],
                        parents,
                        rate,
                        _rate(fates, block, outcomes[k, DISPERSION], r),
                    )
                block.following[outcomes[k, TARGET], r] += number
                if len(block.flows):
                    _count_flow(fates, block, origin, k, r, number)
        if target >= 0:
            block.following[target, r] += poisson(stream, expected)


@inner
def _census(fates: Fates, block: Block, watch: Watch, result: Outcome, time: float) -> None:
    """Note extinctions, and stop the replicates whose numbers are leaving the range of floats."""
    totals, width = block.totals, block.columns.shape[1]
    for r in range(width):
        totals[r] = 0.0
    for i in range(len(fates.stage_of)):
        numbers = block.columns[i]
        for r in range(width if watch.counted[fates.stage_of[i]] else 0):
            totals[r] += numbers[r]
    for r in range(width):
        if block.frozen[r] == 0 and (not totals[r] <= watch.ceiling or 0 < totals[r] < TINY):
            block.frozen[r] = TINY if totals[r] < TINY else math.inf
        if block.frozen[r] != 0:
            totals[r] = block.frozen[r]
            for i in range(len(fates.stage_of)):
                block.columns[i, r] = 0.0
        result.least[r] = min(result.least[r], totals[r])
        if totals[r] <= watch.threshold:
            result.extinct_at[r] = min(result.extinct_at[r], time)


@inner
def _write(fates: Fates, block: Block, watch: Watch, values: Floats) -> None:
    classes, stages = len(fates.stage_of), len(watch.counted)
    for r in range(block.columns.shape[1]):
        values[0, r] = block.totals[r]
    for r in range(block.columns.shape[1] if watch.series else 0):
        for k in range(stages):
            values[1 + k, r] = block.frozen[r]
        for i in range(classes):
            values[1 + fates.stage_of[i], r] += block.columns[i, r]
        for k in range(block.variables):
            values[1 + stages + k, r] = block.columns[classes + k, r]
        for k in range(block.defines):
            values[1 + stages + block.variables + k, r] = (
                block.later[block.variables + k, r] + block.frozen[r]
            )


@inner
def _copy(source: Floats, target: Floats) -> None:
    for r in range(len(source)):
        target[r] = source[r]


@inner
def _fill(rows: Floats, value: float) -> None:
    for row in rows:
        for r in range(len(row)):
            row[r] = value


@kernel
def run_stretch(
    fates: Fates,
    block: Block,
    watch: Watch,
    result: Outcome,
    weather: Floats,
    slots: Ints,
    first: int,
    stream: Any,
) -> int:
    """A step for each row of `weather`. `slots` says where in the output each goes, or -1. Gives
    -1, or the replicate in which a rate is impossible; the clock then has the time."""
    columns, classes, width = block.columns, len(fates.stage_of), block.columns.shape[1]
    lag_row, depth = classes + block.variables + len(weather), block.past.shape[1]
    for offset in range(len(slots)):
        step = first + offset
        block.clock[0] = step * block.step
        for k in range(len(weather)):
            _copy(weather[k, offset], columns[classes + block.variables + k])
        for k in range(len(block.lags)):
            if step >= block.lags[k]:
                _copy(block.past[k, (step - block.lags[k]) % depth], columns[lag_row + k])
        _census(fates, block, watch, result, block.clock[0])
        call_rates(block.rates, width, block.clock, columns, block.out)
        for r in range(width if slots[offset] != len(result.values) - 1 else 0):
            if not block.out[-1, r] >= -1e-9:
                return r
        _fill(block.following, 0.0)
        _fill(block.flows, 0.0)
        for i in range(classes if len(block.flows) else 0):
            for r in range(width):
                block.flows[len(block.flows) // 2 + fates.stage_of[i], r] += columns[i, r]
        if block.whole:
            _whole(fates, block, stream)
        else:
            _expected(fates, block)
        for k in range(len(block.flows)):
            _copy(block.flows[k], columns[lag_row + len(block.lags) + k])
        if len(block.later):
            call_rates(block.after, width, block.clock, columns, block.later)
        if slots[offset] >= 0:
            _write(fates, block, watch, result.values[slots[offset]])
        for k in range(len(block.lags)):
            _copy(block.later[block.variables + block.defines + k], block.past[k, step % depth])
        for k in range(block.variables):
            _copy(block.later[k], columns[classes + k])
        for i in range(classes):
            _copy(block.following[i], columns[i])
    return -1
