"""What an engine of random runs is asked to watch, and what it hands back."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from instar.arrays import Floats, Ints, Mask
from instar.errors import Notice

SAMPLE_SLACK = 3.0
"""A sample that has grown to this many times its size is thinned again."""


class Watch(NamedTuple):
    """What counts as extinction, and what to do with a run that grows too large to follow."""

    counted: Mask
    """By stage: whether it is part of the total."""
    threshold: float
    ceiling: float
    """Once the total passes this, the run's values are infinite. It is stopped or sampled."""
    series: bool
    """Whether every series is wanted, or just the total."""
    sample: float = 0.0
    """If above 0, individuals do not affect each other, and a run past the ceiling goes on with a
    random sample of about this total. While the sample is above the threshold, so is the whole."""
    between_outputs: bool = False
    """Whether a continuous solution is to be searched for its crossings and its lowest total.
    Engines that take steps or events see those at no cost, and always note them."""


class Runs(NamedTuple):
    """A block of replicates. Each array has the replicate on its last axis. A time is infinite if
    it never comes."""

    values: Floats
    """By output time and series. The first series is the total."""
    established_at: Floats
    """The first time at which the total is above the threshold."""
    extinct_at: Floats
    """The first time after that at which it is not."""
    empty_from: Floats
    """For a run that is never established: the time from which no stage holds anyone, and no
    immigrant can arrive."""
    least: Floats
    """The lowest total from establishment on, or in the whole of a run that is never established.
    In a sampled run it is scaled up from the sample."""
    unknown_from: Floats
    """The first time at which the run may be extinct unseen: it was stopped before then, or its
    sample fell to the threshold."""

    @classmethod
    def blank(cls, times: int, series: int, width: int) -> Runs:
        by_replicate = np.full((len(cls._fields) - 1, width), np.inf)
        return cls(np.full((times, series, width), np.inf), *by_replicate)

    def repeated(self, width: int) -> Runs:
        """A block of copies of a single run."""
        return Runs(*(np.repeat(part, width, axis=-1) for part in self))

    def forget(self, replicate: int) -> None:
        """Before a run is made again."""
        for part in self:
            part[..., replicate] = np.inf

    def note(self, which: int | Ints, time: float, total: Floats, threshold: float) -> None:
        """Take in the totals of some replicates. Times must come in order."""
        was_established = np.isfinite(self.established_at[which])
        is_above = total > threshold
        establishes = is_above & ~was_established
        falls = was_established & ~is_above & np.isinf(self.extinct_at[which])
        self.established_at[which] = np.where(establishes, time, self.established_at[which])
        self.extinct_at[which] = np.where(falls, time, self.extinct_at[which])
        self.least[which] = np.where(establishes, total, np.minimum(self.least[which], total))

    def note_emptiness(self, which: int | Ints, time: float, is_empty: Mask) -> None:
        since = np.minimum(self.empty_from[which], time)
        self.empty_from[which] = np.where(is_empty, since, np.inf)


class Engine(Protocol):
    """A block's random numbers depend only on the seed and on its `index`."""

    width: int
    """The replicates in a full block."""
    notices: list[Notice]

    def run(self, index: int, width: int) -> Runs: ...
