"""The compiled actions for a block of replicates, as expected numbers or as whole individuals.

Those who are left of a pool after a quota or a ceiling are a multivariate hypergeometric sample of
it, which is drawn class by class.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.discrete.stepping.acting import LEAST_LEFT
from instar.discrete.stochastic.action_plan import Acts
from instar.discrete.stochastic.replicate_records import ALL_WELL, Block
from instar.evaluation.calling import call_rates, inner
from instar.lifecycle.actions import Word
from instar.lifecycle.arrivals import WHOLE_SLACK
from instar.numerics.sampling import binomial

_FEW = 64
"""Up to this many are quicker to draw one by one."""
_HUGE = 1e15
"""Floats hold no larger whole numbers exactly, so from here a draw is approximate."""


@inner
def hypergeometric(stream: Any, marked: float, total: float, drawn: float) -> float:
    """The number of marked individuals among those drawn, without replacement, from the total.

    A binomial thinning picks a random subset of about the right size. If it is too large the rest
    are drawn from within it, and otherwise from outside it. Either way the draw stays exact."""
    if total > _HUGE:
        fewer = min(drawn, total - drawn)
        hits = min(binomial(stream, fewer, marked / total), marked)
        return hits if fewer == drawn else marked - hits
    found = 0.0
    while min(drawn, total - drawn, marked, total - marked) > _FEW:
        hits = binomial(stream, marked, drawn / total)
        picked = hits + binomial(stream, total - marked, drawn / total)
        if picked > drawn:
            marked = hits
            total = picked
        else:
            found += hits
            marked -= hits
            total -= picked
            drawn -= picked
    # The law is the same if the marked and the drawn change places.
    if min(marked, total - marked) < min(drawn, total - drawn):
        return found + _one_by_one(stream, drawn, total, marked)
    return found + _one_by_one(stream, marked, total, drawn)


@inner
def _one_by_one(stream: Any, marked: float, total: float, drawn: float) -> float:
    """By picking those who are drawn, or those who are not if they are fewer."""
    fewer = min(drawn, total - drawn)
    hits = 0.0  # added to without a branch, which the processor could not foresee
    for gone in range(int(fewer)):
        hits += stream.random() * (total - gone) < marked - hits
    return hits if fewer == drawn else marked - hits


@inner
def _pooled(acts: Acts, block: Block, effect: Any, r: int) -> float:
    total = 0.0
    for k in range(effect.start, effect.stop):
        total += block.columns[acts.members[k].column, r]
    return total


@inner
def _is_possible(acts: Acts, block: Block, effect: Any, r: int) -> bool:
    if effect.word == Word.REMOVE:
        for k in range(effect.start, effect.stop):
            member = acts.members[k]
            share = acts.values_now[member.share, r]
            if not effect.least <= share <= effect.most and block.columns[member.column, r] != 0:
                return False
        return True
    if effect.least <= acts.values_now[effect.value, r] <= effect.most:
        return True
    return bool(effect.word == Word.TAKE and _pooled(acts, block, effect, r) == 0)


@inner
def _remove(acts: Acts, block: Block, effect: Any, stream: Any) -> None:
    for k in range(effect.start, effect.stop):
        numbers = block.columns[acts.members[k].column]
        shares = acts.values_now[acts.members[k].share]
        for r in range(len(numbers)):
            if numbers[r] == 0:
                continue
            if block.whole:
                numbers[r] -= binomial(stream, numbers[r], shares[r])
            else:
                numbers[r] *= min(max(1 - shares[r], 0.0), 1.0)


@inner
def _left_after(block: Block, word: int, number: float, total: float, stream: Any) -> float:
    """How many of the total a quota or a ceiling leaves."""
    if word == Word.LIMIT:
        return max(np.floor(number + WHOLE_SLACK) if block.whole else number, 0.0)
    left = total - (np.floor(number + stream.random()) if block.whole else number)
    return left if left > LEAST_LEFT * total else 0.0


@inner
def _thin(acts: Acts, block: Block, effect: Any, stream: Any) -> None:
    for r, number in enumerate(acts.values_now[effect.value]):
        total = _pooled(acts, block, effect, r)
        left = _left_after(block, effect.word, number, total, stream)
        if left >= total:
            continue
        for k in range(effect.start, effect.stop):
            column = acts.members[k].column
            members = block.columns[column, r]
            if not block.whole:
                block.columns[column, r] = members * (left / total)
            elif members != 0:
                block.columns[column, r] = hypergeometric(stream, members, total, left)
                total = max(total - members, 1.0)
                left -= block.columns[column, r]


@inner
def _release(acts: Acts, block: Block, effect: Any, stream: Any) -> None:
    """The ages on arrival are multinomial."""
    for r, given in enumerate(acts.values_now[effect.value]):
        number = max(given, 0.0)
        if block.whole:
            fraction = acts.fraction[r] if effect.joins_last else stream.random()
            acts.fraction[r] = (number + fraction) % 1
            number = np.floor(number + fraction)
        room = 1.0
        for k in range(effect.start, effect.stop):
            member = acts.members[k]
            share = acts.values_now[member.share, r]
            if block.whole:
                arriving = binomial(stream, number, share / room if room > share else 1.0)
                number -= arriving
                room -= share
                block.columns[member.column, r] += arriving
            elif number != 0:
                block.columns[member.column, r] += number * share


@inner
def _set(acts: Acts, block: Block, effect: Any) -> None:
    variable = block.columns[acts.members[effect.start].column]
    for r in range(len(variable)):
        if acts.values_now[effect.when, r] != 0:
            variable[r] = acts.values_now[effect.value, r]


@inner
def is_any_due(acts: Acts, step: int) -> bool:
    for is_due in acts.due[step]:  # noqa: SIM110  (Numba has no `any` for this)
        if is_due:
            return True
    return False


@inner
def act(acts: Acts, block: Block, step: int, stream: Any) -> int:
    """Gives ALL_WELL; or a replicate in which a value is impossible, with nothing yet done."""
    width = len(block.totals)
    call_rates(acts.values, width, block.clock, block.columns, acts.values_now)
    for effect in acts.effects:
        if acts.due[step, effect.action]:
            for r in range(width):
                if not _is_possible(acts, block, effect, r):
                    acts.has_failed[0] = True
                    return r
    for effect in acts.effects:
        if not acts.due[step, effect.action]:
            continue
        if effect.word == Word.REMOVE:
            _remove(acts, block, effect, stream)
        elif effect.word == Word.ADD:
            _release(acts, block, effect, stream)
        elif effect.word == Word.SET:
            _set(acts, block, effect)
        else:
            _thin(acts, block, effect, stream)
    return ALL_WELL
