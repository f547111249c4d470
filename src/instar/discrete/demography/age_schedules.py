"""Survivorship and fertility by age, worked out from stages by following a cohort."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from instar.arrays import Floats
from instar.discrete.demography.lifetime import Lifetime
from instar.errors import Undefined
from instar.numerics.linear.spectrum import Spectrum
from instar.records import Record

TAIL = 1e-12
"""A cohort is followed until this share of its life and of its offspring is left."""
SHOWN = 1e-6
_MOST_AGES, _MOST_WORK = 200_000, 200_000_000


class Cohort:
    """A cohort of newborns. The first census interval is age 1."""

    def __init__(self, life: Lifetime) -> None:
        self.life, self.step = life, life.projection.step
        work = len(life.survival) // (50 if life.projection.is_mesh else 1) + life.layout.size
        self._most = min(_MOST_AGES, _MOST_WORK // work)

    def _follow(self, start: Floats, discount: float, measures: Floats, tails: int) -> Floats:
        """The measures at each age, until the last `tails` of them have all but vanished."""
        survival = self.life.survival.scaled(1 / discount)
        rows = [measures @ start]
        floor = TAIL * rows[0][-tails:]
        while len(rows) <= self._most:
            start = survival @ start
            row = measures @ start
            if np.all(row[-tails:] <= floor):
                return np.array(rows).T
            rows.append(row)
        raise Undefined(f"the cohort outlives the {self._most:,} ages that are followed")

    @cached_property
    def _course(self) -> Floats:
        """By age: survivors, their offspring, and the life and offspring that they have left."""
        life = self.life
        if life.newborn[life.immortal].any():
            raise Undefined(life.never_die)
        measures = [
            np.ones(life.layout.size),
            life.offspring_per_step,
            life.remaining,
            life.offspring,
        ]
        return self._follow(life.newborn, 1, np.array(measures), tails=2)

    def life_table(self) -> Record:
        alive, born, years_left, births_left = self._course
        rows = max(np.sum(alive >= SHOWN), np.sum(births_left > SHOWN * births_left[0]))
        columns = Record(
            age=self.step * np.arange(1, len(alive) + 1),
            survivorship=alive,
            survival=np.append(alive[1:], 0) / alive,
            fertility=born / alive,
            share_of_R0=born / (births_left[0] or 1),
            remaining_life=self.step * years_left / alive,
        )
        return Record({name: values[:rows] for name, values in columns.items()})

    def longevity(self) -> float:
        return self.step * float(np.sum(self._course[0] >= 0.01))

    def keyfitz_entropy(self) -> float:
        alive = self._course[0]
        return float(-alive @ np.log(alive) / alive.sum()) + 0.0

    def discrete_keyfitz_entropy(self) -> float:
        alive, _, years_left, _ = self._course
        return float(-np.diff(alive, append=0) @ (years_left / alive) / years_left[0])

    def euler_lotka_terms(self, growth: Spectrum) -> Floats:
        """lambda^-x l_x f_x, for newborns in the proportions of the stable population."""
        life = self.life
        births = life.births @ growth.right
        if not births.any() or not (worth := growth.left @ births) > 0:
            raise Undefined(
                "growth is set by survival alone, in stages whose offspring never return"
            )
        # What is still to come is bounded by the cohort's discounted reproductive value.
        measures = np.array([life.offspring_per_step / growth.root, growth.left / worth])
        return self._follow(births / births.sum(), growth.root, measures, tails=1)[0]


def demetrius_entropy(terms: Floats) -> float:
    shares = terms[terms > 0]
    return max(float(-shares @ np.log(shares)), 0.0)
