"""Keeping cohorts few: dropping those that no longer count, and merging neighbours."""

from __future__ import annotations

import math
from typing import NamedTuple

from instar.arrays import Floats
from instar.continuous.transport.cohorts import Cohort, Train, mean_row, reach_row
from instar.evaluation.calling import inner
from instar.numerics.tolerances import TINY

NEVER_MERGED = -1.0
"""As the extent up to which cohorts are merged."""
_NEGLIGIBLE = 1e-15
"""A cohort is dropped below this share both of its stage and of its own first number."""
_SPARSE = 1e-4
"""Below this share of survivors a cohort may be wider, as the fourth root of the shortfall."""
_MOST_WIDENING = 8.0
_NEARLY_GONE = 1e-10
"""Below this share of survivors, cohorts are merged whatever their densities."""
_UNLIKE_WIDTH = 1e-4
"""Cohorts of unlike density merge only within this share of the usual extent, so that a front in
the density stays sharp."""
_NONE = -1


class Extents(NamedTuple):
    """How wide a merged cohort may be. All are by stage."""

    usual: Floats
    before_jumps: Floats
    """Both by trait. The second is for cohorts that have yet to pass a jump in their fates."""
    last_jump: Floats
    """Along the first trait."""


@inner
def _may_merge(values: Floats, first: int, second: int, alive: float, extents: Floats) -> bool:
    """Whether two cohorts are narrow enough together, given the share of them that is `alive`."""
    widening = 1.0
    if alive < _SPARSE:
        widening = min(math.sqrt(math.sqrt(_SPARSE / alive)), _MOST_WIDENING)
    widest = 0.0
    first_reach = 0.0
    second_reach = 0.0
    for trait in range(len(extents)):
        gap = abs(values[mean_row(trait), first] - values[mean_row(trait), second])
        mine = abs(values[reach_row(trait), first])
        theirs = abs(values[reach_row(trait), second])
        widest = max(widest, (gap + mine + theirs) / (widening * extents[trait] + TINY))
        first_reach += mine
        second_reach += theirs
    # The two densities, both times the product of the reaches, either of which may be 0.
    mine = values[Cohort.NUMBER, first] * second_reach
    theirs = values[Cohort.NUMBER, second] * first_reach
    are_alike = mine < 2 * theirs and theirs < 2 * mine
    return not widest > (1.0 if are_alike or alive < _NEARLY_GONE else _UNLIKE_WIDTH)


@inner
def _is_clear_of(values: Floats, first: int, second: int, jump: float) -> bool:
    """Whether two cohorts would lie wholly past a jump along the first trait, once merged. To keep
    their variance they may then reach further back than either does, by under half their span."""
    low = math.inf
    high = -math.inf
    for cohort in (first, second):
        reach = abs(values[Cohort.REACH, cohort])
        low = min(low, values[Cohort.MEAN, cohort] - reach)
        high = max(high, values[Cohort.MEAN, cohort] + reach)
    return low - (high - low) / 2 > jump


@inner
def _merge(values: Floats, into: int, other: int, traits: int) -> None:
    """Keeping the number, the mean and the variance, which is a third of the reach squared."""
    a = values[Cohort.NUMBER, into]
    b = values[Cohort.NUMBER, other]
    size = a + b
    values[Cohort.NUMBER, into] = size
    for trait in range(traits):
        gap = values[mean_row(trait), into] - values[mean_row(trait), other]
        mine = values[reach_row(trait), into]
        theirs = values[reach_row(trait), other]
        squared = (a * mine**2 + b * theirs**2) / size + 3 * (a / size) * (b / size) * gap**2
        values[mean_row(trait), into] -= gap * b / size
        values[reach_row(trait), into] = math.copysign(math.sqrt(squared), mine + theirs + gap)


@inner
def _elder(train: Train, stage: int, source: int, kept: int) -> int:
    """The last of the `kept` cohorts from this source. Founders of a group lie together."""
    if source >= 0:
        return int(train.youngest[stage, source])
    gates = train.gates[stage]
    return kept - 1 if kept > gates and train.notes[stage, kept - 1].source == source else _NONE


@inner
def thin(train: Train, stage: int, values: Floats, extents: Extents) -> None:
    """Drop the cohorts that no longer count, and merge those that have drawn together."""
    notes = train.notes[stage]
    gates = train.gates[stage]
    total = 0.0
    for i in range(train.counts[stage]):
        total += values[Cohort.NUMBER, i]
    for gate in range(gates):
        train.youngest[stage, gate] = _NONE
    kept = gates
    for i in range(gates, train.counts[stage]):
        note = notes[i]
        if values[Cohort.NUMBER, i] <= _NEGLIGIBLE * min(total, note.first_number):
            continue
        elder = _elder(train, stage, note.source, kept)
        if extents.usual[stage, 0] != NEVER_MERGED and elder != _NONE:
            is_past = _is_clear_of(values, elder, i, extents.last_jump[stage])
            widest = extents.usual[stage] if is_past else extents.before_jumps[stage]
            size = values[Cohort.NUMBER, elder] + values[Cohort.NUMBER, i]
            first_number = notes[elder].first_number + note.first_number
            if _may_merge(values, elder, i, max(size / first_number, size / total), widest):
                _merge(values, elder, i, train.traits)
                notes[elder].first_number = first_number
                continue
        for row in range(len(values)):
            values[row, kept] = values[row, i]
        for trait in range(train.traits):
            train.exit_speeds[stage, trait, kept] = train.exit_speeds[stage, trait, i]
        notes[kept] = note
        if note.source >= 0:
            train.youngest[stage, note.source] = kept
        kept += 1
    train.counts[stage] = kept
