"""The compiled step for a block of replicates, as expected numbers or as whole individuals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints
from instar.discrete.stochastic.action_kernel import act, is_any_due
from instar.discrete.stochastic.action_plan import Acts
from instar.discrete.stochastic.replicate_records import (
    ALL_WELL,
    NOWHERE,
    Block,
    FateTable,
    copy_row,
    count_flow,
    fill_row,
    rate_in,
)
from instar.discrete.stochastic.whole_moves import move_whole
from instar.evaluation.calling import call_rates, inner, kernel
from instar.numerics.runs import Runs, Watch
from instar.numerics.watching import note_emptiness, note_total

_TINY = 1e-280
"""Expected numbers below this are held there, so that underflow is not taken for extinction."""
_ROUNDOFF = 1e-9


@inner
def _find_parents(fates: FateTable, block: Block, group: Any) -> None:
    """The expected number who meet an event, or 1 for immigration."""
    for r in range(len(block.parents)):
        if group.origin == NOWHERE:
            block.parents[r] = 1.0
        else:
            members = block.columns[group.origin, r]
            block.parents[r] = members * rate_in(fates, block, group.chance, r) if members else 0.0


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
                        number = rate_in(fates, block, outcome.amount, r) * parents[r]
                        count_flow(fates, block, group.origin, outcome, r, number)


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
                if rate_in(fates, block, fates.outcomes[k].amount, r) != 0:
                    return False
    return True


@inner
def _note_empty_runs(fates: FateTable, block: Block, runs: Runs) -> None:
    for r in range(len(block.totals)):
        if runs.established_at[r] == math.inf:
            note_emptiness(runs, r, block.clock[0], _is_empty(fates, block, r))


@inner
def _write(fates: FateTable, block: Block, watch: Watch, values: Floats) -> None:
    copy_row(block.totals, values[0])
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
def _clear(rows: Floats) -> None:
    for row in rows:
        fill_row(row, 0.0)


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
        move_whole(fates, block, stream)
    else:
        _move_expected(fates, block)


@inner
def _restart_lags(block: Block, first_lag: int) -> None:
    """After actions at t = 0. A lag may follow those before it, and nothing has flowed yet."""
    for k in range(len(block.lags)):
        call_rates(block.after, len(block.totals), block.clock, block.columns, block.after_now)
        copy_row(block.after_now[block.variables + block.defines + k], block.columns[first_lag + k])


@inner
def _hand_on(block: Block, step: int) -> None:
    """Make the step's results the next census, and add to what the lags remember."""
    classes, depth = len(block.following), block.past.shape[1]
    for k in range(len(block.lags)):
        copy_row(block.after_now[block.variables + block.defines + k], block.past[k, step % depth])
    for k in range(block.variables):
        copy_row(block.after_now[k], block.columns[classes + k])
    for i in range(classes):
        copy_row(block.following[i], block.columns[i])


@kernel
def run_stretch(
    fates: FateTable,
    acts: Acts,
    block: Block,
    watch: Watch,
    runs: Runs,
    weather: Floats,
    slots: Ints,
    first: int,
    stream: Any,
) -> int:
    """A step for each of the `slots`, which say where in the output it goes, or are -1. Gives
    ALL_WELL, or the replicate in which a value is impossible; the clock then has the time."""
    columns, width = block.columns, len(block.totals)
    classes = len(fates.stage_of)
    first_input = classes + block.variables
    first_lag = first_input + len(weather)
    depth = block.past.shape[1]
    for offset in range(len(slots)):
        step = first + offset
        block.clock[0] = step * block.step
        for k in range(len(weather)):
            copy_row(weather[k, offset], columns[first_input + k])
        if step > 0:
            for k in range(len(block.lags)):
                then = max(step - block.lags[k], 0)
                copy_row(block.past[k, then % depth], columns[first_lag + k])
        if is_any_due(acts, step):
            failed = act(acts, block, step, stream)
            if failed != ALL_WELL:
                return failed
            if step == 0:
                _restart_lags(block, first_lag)
        _census(fates, block, watch, runs)

        call_rates(block.rates, width, block.clock, columns, block.rates_now)
        if slots[offset] != len(runs.values) - 1:  # the last census leads nowhere
            for r in range(width):
                if not block.rates_now[-1, r] >= -_ROUNDOFF:
                    return r
        if block.clock[0] >= acts.open_until:
            _note_empty_runs(fates, block, runs)
        _move(fates, block, stream)
        if len(block.after_now):
            call_rates(block.after, width, block.clock, columns, block.after_now)
        if slots[offset] >= 0:
            _write(fates, block, watch, runs.values[slots[offset]])
        _hand_on(block, step)
    return ALL_WELL
