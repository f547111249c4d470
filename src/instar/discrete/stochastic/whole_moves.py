"""One step of whole individuals, for a block of replicates.

Each individual meets one fate: an event, a move, or death. The numbers in a class that meet each
are multinomial, and are drawn as a series of binomials among those who are left. Litters are then
drawn for all of a class's parents together.

Each outcome is drawn for all the replicates in one loop. The processor can then foresee its
branches, as it cannot in going through the classes of one replicate.
"""

from __future__ import annotations

from typing import Any

from instar.arrays import Floats
from instar.discrete.stochastic.replicate_records import (
    NOWHERE,
    Block,
    FateTable,
    Lot,
    copy_row,
    count_flow,
    fill_row,
    rate_in,
)
from instar.evaluation.calling import inner
from instar.numerics.sampling import Draw, binomial_of_any, exact_litters, offspring, poisson

_NO_OUTCOME = -1


@inner
def _has_anyone(numbers: Floats) -> bool:
    for number in numbers:  # noqa: SIM110  (Numba has no `any` for this)
        if number != 0:
            return True
    return False


@inner
def _begin(lot: Lot, numbers: Floats) -> None:
    copy_row(numbers, lot.left)
    fill_row(lot.room, 1.0)


@inner
def _take(fates: FateTable, block: Block, lot: Lot, rate: int, taken: Floats, stream: Any) -> None:
    """The next part of a multinomial draw, whose chance is this rate."""
    for r in range(len(taken)):
        chance = rate_in(fates, block, rate, r)
        room = lot.room[r]
        share = chance / room if room > chance else 1.0 * (chance > 0)
        taken[r] = binomial_of_any(stream, lot.left[r], share)
        lot.left[r] -= taken[r]
        lot.room[r] = room - chance


@inner
def _draw_litters(fates: FateTable, block: Block, outcome: Any, stream: Any) -> None:
    drawn = block.draws.drawn
    for r, parents in enumerate(block.parents):
        drawn[r] = 0.0
        if parents != 0:
            mean = rate_in(fates, block, outcome.amount, r)
            dispersion = rate_in(fates, block, outcome.dispersion, r)
            drawn[r] = offspring(stream, outcome.draw, parents, mean, dispersion)


@inner
def _draw_outcome(fates: FateTable, block: Block, group: Any, outcome: Any, stream: Any) -> None:
    draws = block.draws
    if outcome.draw == Draw.MOVE:
        movers = draws.movers if group.is_event else draws.members
        _take(fates, block, movers, outcome.amount, draws.drawn, stream)
    elif outcome.draw == Draw.PART:
        _take(fates, block, draws.litter, outcome.share, draws.drawn, stream)
    else:
        _draw_litters(fates, block, outcome, stream)
    if outcome.target == NOWHERE:
        _begin(draws.litter, draws.drawn)
        return
    _add(draws.drawn, block.following[outcome.target])
    if len(block.entries):
        for r, number in enumerate(draws.drawn):
            count_flow(fates, block, group.origin, outcome, r, number)


@inner
def _add(source: Floats, target: Floats) -> None:
    for r in range(len(source)):
        target[r] += source[r]


@inner
def _can_join(fates: FateTable, block: Block, pool: int, outcome: Any) -> bool:
    """Whether an outcome's litters can be drawn as one with those of the outcome `pool`, which
    saves most of the sampling. They must go to one class, and exact ones must have one size."""
    if len(block.entries) or outcome.target == NOWHERE:
        return False
    if pool == _NO_OUTCOME:
        return True
    other = fates.outcomes[pool]
    is_alike = outcome.draw == Draw.POISSON or outcome.amount == other.amount
    return bool(is_alike and outcome.target == other.target)


@inner
def _pool_means(fates: FateTable, block: Block, outcome: Any) -> None:
    pooled = block.draws.pooled_mean
    for r in range(len(pooled)):  # an empty class adds nothing, even at an infinite rate
        parents = block.parents[r]
        pooled[r] += parents * rate_in(fates, block, outcome.amount, r) if parents != 0 else 0.0


@inner
def _draw_poisson_pool(block: Block, outcome: Any, stream: Any) -> None:
    for r, mean in enumerate(block.draws.pooled_mean):
        block.following[outcome.target, r] += poisson(stream, mean)
    fill_row(block.draws.pooled_mean, 0.0)


@inner
def _draw_exact_pool(fates: FateTable, block: Block, outcome: Any, stream: Any) -> None:
    for r, parents in enumerate(block.draws.pooled_parents):
        if parents != 0:
            size = rate_in(fates, block, outcome.amount, r)
            block.following[outcome.target, r] += exact_litters(stream, parents, size)
    fill_row(block.draws.pooled_parents, 0.0)


@inner
def move_whole(fates: FateTable, block: Block, stream: Any) -> None:
    """Add to `following`, and to the flows."""
    draws = block.draws
    origin = NOWHERE
    poisson_pool = exact_pool = _NO_OUTCOME
    for group in fates.groups:
        if group.origin == NOWHERE:
            fill_row(block.parents, 1.0)
        elif _has_anyone(block.columns[group.origin]):
            copy_row(block.columns[group.origin], block.parents)
        else:
            continue
        if group.origin != origin:
            origin = group.origin
            _begin(draws.members, block.parents)
        if group.is_event:
            _take(fates, block, draws.members, group.chance, block.parents, stream)
            _begin(draws.movers, block.parents)
        for k in range(group.start, group.stop):
            outcome = fates.outcomes[k]
            if outcome.draw == Draw.POISSON and _can_join(fates, block, poisson_pool, outcome):
                poisson_pool = k
                _pool_means(fates, block, outcome)
            elif outcome.draw == Draw.EXACT and _can_join(fates, block, exact_pool, outcome):
                exact_pool = k
                _add(block.parents, draws.pooled_parents)
            else:
                _draw_outcome(fates, block, group, outcome, stream)
    if poisson_pool != _NO_OUTCOME:
        _draw_poisson_pool(block, fates.outcomes[poisson_pool], stream)
    if exact_pool != _NO_OUTCOME:
        _draw_exact_pool(fates, block, fates.outcomes[exact_pool], stream)
