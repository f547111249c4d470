"""How many long runs of a rare population each engine can afford, and how long."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_MOST_SPELLS = 100_000
"""Of weather, in all the replicates together."""
_FEWEST_REPLICATES = 8


class Effort(NamedTuple):
    """What the model's engine can afford. The lengths are those of a quarter of a run."""

    replicates: int
    generations: float
    spells: float
    """Of the weather, or steps."""
    most_steps: float
    """In a whole run. In continuous time they are the changes of the weather."""
    step: float = 0.0

    @property
    def is_slow(self) -> bool:
        return self.replicates <= _FEWEST_REPLICATES

    def replicates_for(self, spells: float) -> int:
        """In continuous time each is a run of its own, so long ones are fewer."""
        if self.step:
            return self.replicates
        return int(np.clip(_MOST_SPELLS / spells, _FEWEST_REPLICATES, self.replicates))


WITH_DELAYS = Effort(replicates=32, generations=10, spells=100, most_steps=20_000)
WITH_TRANSPORT = Effort(replicates=8, generations=4, spells=20, most_steps=1_000)
WITH_CHANGING_KERNEL = Effort(replicates=8, generations=5, spells=100, most_steps=3_000)
IN_STEPS = Effort(replicates=64, generations=10, spells=300, most_steps=30_000)
