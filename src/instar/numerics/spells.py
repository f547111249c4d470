"""Spells in which a condition holds, as every engine of random runs records them.

An engine says, in order of time, whether each condition holds from that moment on. A run keeps one
record for each condition, so memory does not grow with its length.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from instar.arrays import Floats, Ints
from instar.evaluation.calling import inlined, kernel
from instar.evaluation.evaluate import Program
from instar.expressions.trees import Expr
from instar.numerics.runs import Engine, Runs

SERIES = "series"
"""The leaves of a test, each with the name of a stage or of a definition."""
_SAME_TIME = 1e-9
"""A spell that is too short by this share of the time so far is so only by rounding."""
_NEVER = ("since", "first", "clear_at", "fell_at", "least", "unknown_from", "undefined_at")
SPELLS = np.dtype([(name, float) for name in ("lasting", "count", "held", *_NEVER)])
"""The present spell has gone on `since` a time. `count` spells have reached the length `lasting`,
from the one that began at `first`. All spells together have `held` for a time.

For a condition that stands for extinction, `clear_at` is the first time that it does not hold,
`fell_at` the first after that at which it does, and `least` the lowest total from `clear_at` on.

Nothing is recorded from `unknown_from`. At `undefined_at` the condition was first not a number."""


class Conditions(NamedTuple):
    tests: tuple[Expr, ...] = ()
    lastings: tuple[float, ...] = ()

    def blank(self, width: int) -> NDArray[Any]:
        """By replicate and condition."""
        spells = np.zeros((width, len(self.tests)), SPELLS)
        spells["lasting"] = self.lastings
        for name in _NEVER:
            spells[name] = np.inf
        return spells

    def truths(self, series: dict[str, Floats], shape: tuple[int, ...]) -> Floats:
        """By condition, and then as the series are."""
        program = Program(self.tests, {})
        found = program({node: series[node.value] for node in program.needs})
        return np.array([np.broadcast_to(own, shape) for own in found], dtype=float)


NO_CONDITIONS = Conditions()


class Watched(NamedTuple):
    """A block of replicates, with the spells of its conditions."""

    runs: Runs
    spells: NDArray[Any]
    changes: Ints
    """By output time and condition: how many more runs it holds in than at the output before."""


class Watcher(Engine, Protocol):
    def watch(self, index: int, width: int) -> Watched: ...


@inlined
def note_condition(spell: Any, time: float, truth: float, total: float) -> int:
    """Gives 1 if a spell begins, -1 if one ends, and otherwise 0."""
    if time >= spell.unknown_from:
        return 0
    if math.isnan(truth):
        spell.undefined_at = min(spell.undefined_at, time)
        return 0
    holds = truth != 0
    spell.least = min(spell.least, total)
    if not holds and spell.clear_at == math.inf:
        spell.clear_at = time
        spell.least = total
    if holds == (spell.since < math.inf):
        return 0
    if holds:
        spell.since = time
        if spell.clear_at < math.inf:
            spell.fell_at = min(spell.fell_at, time)
        return 1
    spell.held += time - spell.since
    if time - spell.since >= spell.lasting - _SAME_TIME * time:
        spell.count += 1
        spell.first = min(spell.first, spell.since)
    spell.since = math.inf
    return -1


@inlined
def note_in_run(spell: Any, time: float, truth: float, total: float) -> int:
    """The same. A run whose total is infinite is no longer followed in full."""
    if total == math.inf:
        spell.unknown_from = min(spell.unknown_from, time)
    return note_condition(spell, time, truth, total)


@kernel
def note_stretch(
    spells: NDArray[Any], changes: Ints, times: Floats, slots: Ints, truths: Floats, totals: Floats
) -> None:
    """`truths` are by condition, time and replicate, and `slots` has the output that is next at
    each time."""
    for k in range(len(truths)):
        for moment in range(len(times)):
            for r in range(len(spells)):
                truth = truths[k, moment, r]
                change = note_in_run(spells[r, k], times[moment], truth, totals[moment, r])
                changes[slots[moment], k] += change


def finished(block: Watched, end: float, step: float = 0.0) -> Watched:
    """A spell that the end cuts off counts if it is already long enough. For that, the last census
    stands for a `step`, as every other does."""
    spells = block.spells
    spells["unknown_from"] = np.minimum(spells["unknown_from"], block.runs.unknown_from[:, None])
    is_open = np.isfinite(spells["since"])
    since = np.where(is_open, spells["since"], end)
    seen_until = np.minimum(spells["unknown_from"], end + step)
    counts = is_open & (seen_until - since >= spells["lasting"] - _SAME_TIME * seen_until)
    spells["count"] += counts
    spells["first"] = np.where(counts, np.minimum(spells["first"], since), spells["first"])
    spells["held"] += np.maximum(np.minimum(seen_until, end) - since, 0)
    return block
