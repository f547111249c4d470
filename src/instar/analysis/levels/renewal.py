"""The user's own stages in the analysis of continuous time."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from instar.analysis.levels.entering import Entrants
from instar.analysis.levels.tables import summed, with_means
from instar.arrays import Floats
from instar.continuous.renewal.solution import Renewal
from instar.lifecycle.groups.families import Families


class PooledRenewal(Renewal):
    """Its means on entry go on, after those of the levels, with one for each family."""

    def __init__(self, rung: Renewal, families: Families) -> None:
        vars(self).update(vars(rung))  # with whatever it has worked out
        self._families = families

    def until(self, age: float) -> Renewal:
        return PooledRenewal(super().until(age), self._families)

    @cached_property
    def _entrants(self) -> Entrants:
        return Entrants(self._families, self.chain, self.network.stages, self.network.stage_of)

    def on_entry(self, values: Floats) -> Floats:
        return np.append(super().on_entry(values), self._entrants.means(values))


def pooled(rung: Renewal, families: Families) -> Renewal:
    return PooledRenewal(rung, families) if families.members else rung


def pooled_structure(rung: Renewal, families: Families, key: str) -> Floats:
    """The stable_distribution or reproductive_value as it is shown, to find its error."""
    names = rung.network.stages
    shares = dict(zip(names, rung.stable_distribution(), strict=True))
    if key == "stable_distribution":
        return np.array(list(summed(families, shares).values()))
    values = dict(zip(names, rung.reproductive_value(), strict=True))
    return np.array(list(with_means(families, values, shares).values()))
