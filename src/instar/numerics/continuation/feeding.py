"""Which units feed which, and so which can be present together, from probes of the rates."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.numerics.continuation.dynamics import ABSENT, NO_CHANGE, Dynamics

MANY_UNITS = 20
"""With more, a chain of stages is not probed afresh from each of its links."""
PROBE_LEVELS = np.array([1e-4, 1e-2, 0.7, 1e2, 1e5])
"""Multiples of the typical sizes, at which to see which units feed which."""


class Population(NamedTuple):
    """One that could be let into a community."""

    core: Mask
    """The units that renew each other."""
    joined: Mask
    """All the units that would then be present."""


class Feeding:
    """Which units bring which others with them. The `barred` ones never appear."""

    def __init__(self, system: Dynamics, barred: Mask | None = None) -> None:
        self.system = system
        self.nobody = np.zeros(len(system.names), dtype=bool)
        self._allowed = ~self.nobody if barred is None else ~barred
        self._fed: dict[bytes, Mask] = {}

    def state(self, present: Mask, totals: Floats) -> Floats:
        return self.system.spread(np.where(present, totals, ABSENT))

    def _with_fed(self, present: Mask) -> Mask:
        """These units, and those that they feed directly."""
        key = present.tobytes()
        if key not in self._fed:
            states = self.state(present, PROBE_LEVELS[:, None] * self.system.typical)
            self._fed[key] = present | self.fed_at(states)
        return self._fed[key]

    def fed_at(self, states: Floats) -> Mask:
        """The units that gain in any of these states."""
        system = self.system
        changes = np.nan_to_num(system.change(states), posinf=0, neginf=0)
        # A stage must gain: a loss that is infinite at zero would take from an empty one.
        gains, moves = system.totals(changes), system.totals(np.abs(changes))
        return (np.where(system.is_stage, gains, moves) > NO_CHANGE).any(axis=0) & self._allowed

    def closure(self, present: Mask) -> Mask:
        """These units, and all that they give rise to."""
        while not np.array_equal(self._with_fed(present), present):
            present = self._with_fed(present)
            if len(present) > MANY_UNITS:
                present = present | self._descendants[present].any(axis=0)
        return present

    @functools.cached_property
    def _descendants(self) -> Mask:
        """By unit, those that it leads to by steps in which one unit alone feeds another."""
        from scipy.sparse.csgraph import shortest_path

        feeds = np.array([self._with_fed(unit) for unit in np.eye(len(self.nobody), dtype=bool)])
        return np.isfinite(shortest_path(feeds, unweighted=True))

    @property
    def base(self) -> Mask:
        """What is there whatever else is: supplies and immigrants."""
        return self.closure(self.nobody)

    @property
    def everyone(self) -> Mask:
        return self._allowed

    def joined_by(self, present: Mask, unit: np.intp) -> Mask:
        return self.closure(present | (np.arange(len(present)) == unit))

    def populations(self, present: Mask) -> list[Population]:
        """Those that could be let in. Units that bring the same others are one population."""
        found: dict[bytes, Population] = {}
        for unit in np.flatnonzero(~present & self._allowed):
            joined = self.joined_by(present, unit)
            population = found.setdefault(joined.tobytes(), Population(self.nobody.copy(), joined))
            population.core[unit] = True
        return [one for one in found.values() if (one.core & ~self.system.is_lag).any()]
