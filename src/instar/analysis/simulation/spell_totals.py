"""The spells of many runs, added up a block at a time."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats
from instar.numerics.runs import Runs
from instar.numerics.spells import Watched


class Moments:
    """By condition: the mean of a figure over the runs that have it, by Chan's pairwise update."""

    def __init__(self, conditions: int) -> None:
        self.count = np.zeros(conditions)
        self.mean = np.zeros(conditions)
        self._squares = np.zeros(conditions)

    def add(self, values: Floats) -> None:
        """By replicate and condition. An infinite value is none."""
        is_given = np.isfinite(values)
        count = is_given.sum(axis=0)
        mean = np.where(is_given, values, 0).sum(axis=0) / np.maximum(count, 1)
        share = count / np.maximum(self.count + count, 1)
        self._squares += (np.where(is_given, values - mean, 0) ** 2).sum(axis=0)
        self._squares += (mean - self.mean) ** 2 * self.count * share
        self.mean += (mean - self.mean) * share
        self.count += count

    def standard_error(self, condition: int) -> float:
        count = self.count[condition]
        return float(np.sqrt(self._squares[condition] / (count * (count - 1))))


class SpellTotals:
    """Each array has the condition on its last axis."""

    def __init__(self, times: Floats, conditions: int) -> None:
        self._times = times
        self.first = Moments(conditions)
        self.count = Moments(conditions)
        self.held = Moments(conditions)
        self.changes = np.zeros((len(times), conditions), dtype=np.int64)
        self.unknown = np.zeros((len(times), conditions), dtype=np.int64)
        """By time: the runs that are not seen from then on."""
        self.undecided = np.zeros(conditions, dtype=np.int64)
        """Those of them that had no spell that counts."""
        self.lost = np.zeros(conditions, dtype=np.int64)
        """The runs in which it comes to hold after a time without, or holds throughout."""
        self.never_clear = np.zeros(conditions, dtype=np.int64)
        self.maybe_lost = np.zeros(conditions, dtype=np.int64)
        self.undefined_at = np.full(conditions, np.inf)

    def add(self, block: Watched) -> None:
        spells = block.spells
        is_unknown = spells["unknown_from"] <= self._times[-1]
        self.first.add(spells["first"])
        self.count.add(np.where(is_unknown, np.inf, spells["count"]))
        self.held.add(np.where(is_unknown, np.inf, spells["held"]))
        self.changes += block.changes
        slots = self._times.searchsorted(spells["unknown_from"][is_unknown])
        np.add.at(self.unknown, (slots, np.nonzero(is_unknown)[1]), 1)
        self.undecided += (is_unknown & np.isinf(spells["first"])).sum(axis=0)
        has_fallen = np.isfinite(spells["fell_at"])
        is_never_clear = np.isinf(spells["clear_at"]) & ~is_unknown
        self.lost += (has_fallen | is_never_clear).sum(axis=0)
        self.never_clear += is_never_clear.sum(axis=0)
        self.maybe_lost += (is_unknown & ~has_fallen).sum(axis=0)
        self.undefined_at = np.minimum(self.undefined_at, spells["undefined_at"].min(axis=0))


def as_extinction(block: Watched, condition: int) -> Runs:
    """The runs, with this condition in place of the threshold."""
    own = block.spells[:, condition]
    return block.runs._replace(
        established_at=own["clear_at"],
        extinct_at=own["fell_at"],
        least=own["least"],
        unknown_from=own["unknown_from"],
    )
