"""What an engine of random runs is asked to watch, and what it hands back."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from instar.arrays import Floats, Mask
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


class Runs(NamedTuple):
    """A block of replicates. Each array has the replicate on its last axis."""

    values: Floats
    """By output time and series. The first series is the total."""
    extinct_at: Floats
    least: Floats
    """The lowest total. In a sampled run it is scaled up from the sample."""
    unknown_from: Floats
    """The first time at which the run may be extinct unseen: it was stopped before then, or its
    sample fell to the threshold."""

    @classmethod
    def blank(cls, times: int, series: int, width: int) -> Runs:
        extinct_at, least, unknown_from = np.full((3, width), np.inf)
        return cls(np.full((times, series, width), np.inf), extinct_at, least, unknown_from)


class Engine(Protocol):
    """A block's random numbers depend only on the seed and on its `index`."""

    width: int
    """The replicates in a full block."""
    notices: list[Notice]

    def run(self, index: int, width: int) -> Runs: ...
