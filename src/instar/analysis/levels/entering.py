"""Means on entering a stage that has levels.

They are over the levels and states in which a newborn, sooner or later, enters it from another
stage or by birth. A move between its own levels is no entry.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from instar.arrays import Floats, Ints
from instar.errors import Undefined
from instar.lifecycle.groups.families import Families
from instar.numerics.linear.absorbing import AbsorbingChain


class Entrants:
    """`stage_of` has the position in `stages` of each of the chain's classes, which are sorted."""

    def __init__(
        self, families: Families, chain: AbsorbingChain, stages: Sequence[str], stage_of: Ints
    ) -> None:
        self.names = list(families.members)
        self._shares = []
        for name in self.names:
            inside = np.isin(stages, families.members[name])[stage_of]
            entering: Floats = np.zeros(len(inside))
            with contextlib.suppress(Undefined):
                elsewhere = chain.visits(chain.newborn) * ~inside
                entering = inside * (chain.newborn + chain.survival @ elsewhere)
            if not entering.sum() > 0:  # a stage that is never entered starts evenly in its levels
                is_first = np.diff(stage_of, prepend=-1) > 0
                entering = (inside & is_first) * 1.0
            self._shares.append(entering / entering.sum())

    def means(self, by_class: Floats) -> Floats:
        """For each of the `names`. Classes that nobody enters may have any value."""
        return np.array([own[own > 0] @ by_class[own > 0] for own in self._shares])

    def variances(self, mean: Floats, variance: Floats) -> Floats:
        """Within the classes, and among them."""
        centres = self.means(mean)
        return np.array(
            [self.means(variance + (mean - centre) ** 2)[k] for k, centre in enumerate(centres)]
        )
