"""Founders who are given as a density, and those who enter a drawn duration at some age.

Founders who are counted need nothing here: they arrive like any litter.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.continuous.individuals.kernel.arrivals import MOST_HELD
from instar.continuous.individuals.kernel.records import FOUNDER, KNOT, Records
from instar.continuous.points.founders import check_densities, furthest_start, in_cells
from instar.environment import laws
from instar.errors import InputError
from instar.evaluation.evaluate import Known, evaluate
from instar.evaluation.thresholds import edges_through, thresholds
from instar.lifecycle import durations
from instar.lifecycle.fates import Life
from instar.lifecycle.validity import trait_range

_CELLS = {1: 4096, 2: 256}
"""By the number of traits: the cells along each, within which a density is taken to be even."""
_NEGLIGIBLE_TAIL = 1e-9
_CERTAIN = 700.0
"""A cumulative hazard whose survivors are at the limit of floating point."""
_HAZARDS = np.concatenate(
    [[0], np.geomspace(1e-9, 1e-3, 100), np.geomspace(1.01e-3, _CERTAIN, 1000)]
)
"""The knots of a continuous duration. Between them its hazard is taken to be constant."""


def check_founders(life: Life, known: Known) -> None:
    place = f"stages.{life.name}.initial"
    for founders in life.founders:
        if not 0 <= evaluate(founders.progress, known) <= 1:
            raise InputError(place, "they start outside the stage", "Keep progress from 0 to 1.")
        for position, value in enumerate(founders.arrival):
            low, high = trait_range(life, position, known)
            if value.op != "draw" and not low <= evaluate(value, known) <= high:
                cause = f"{life.traits[position].name} is outside [{low:g}, {high:g}]"
                raise InputError(place, cause, "Widen the range.")


def cumulative_hazard(law: Any) -> Records:
    """Of a drawn duration, at knots. That of a choice() is a staircase."""
    if isinstance(law, laws.Points):
        values = np.array(law.values, dtype=float)
        values = np.unique(values[np.array(law.weights) > 0])
        lasting = np.maximum(durations.lasting_beyond(law, values), np.exp(-_CERTAIN))
        ages = np.repeat(values, 2)
        hazards = np.append(0, np.repeat(-np.log(lasting), 2)[:-1])
    else:
        ages = law.isf(np.exp(-_HAZARDS))
        hazards = _HAZARDS
    knots = np.zeros(np.isfinite(ages).sum(), KNOT)
    knots["age"] = ages[np.isfinite(ages)]
    knots["hazard"] = hazards[np.isfinite(ages)]
    return knots


class Density:
    """The founders that a stage's densities give, in cells."""

    def __init__(self, life: Life, known: Known) -> None:
        check_densities(life)
        self._life = life
        self._known = known
        self._law = life.drawn_duration and durations.duration_law(life, known)
        self._edges = tuple(self._edges_along(position) for position in range(len(life.traits)))
        self._cumulative = np.cumsum(in_cells(replace(life, founders=()), self._edges, known))
        self.total = float(self._cumulative[-1])
        if self.total > MOST_HELD:
            cause = f"the density gives {self.total:.3g} individuals, too many to follow one by one"
            raise InputError(f"stages.{life.name}.initial", cause, "Leave out --individuals.")

    def _edges_along(self, position: int) -> Floats:
        life, known = self._life, self._known
        low, high = trait_range(life, position, known)
        if self._law and position == 0:
            high = durations.longest(self._law, _NEGLIGIBLE_TAIL)
        elif np.isinf(high):
            high = low + furthest_start(replace(life, founders=()), position, known)
        jumps = thresholds(life.densities, life.traits[position].leaf, low, high, known)
        return edges_through(low, max(high, np.nextafter(low, 1)), jumps, _CELLS[len(life.traits)])

    def draw(self, stage: int, followed: list[int], stream: np.random.Generator) -> Records:
        """Their total, rounded at random, with the traits at the positions that are `followed`."""
        count = int(self.total + stream.random())
        cells = self._cumulative.searchsorted(self.total * stream.random(count), "right")
        corners = np.unravel_index(cells, [len(edges) - 1 for edges in self._edges])
        found = np.zeros(count, FOUNDER)
        found["stage"] = stage
        for field, position in zip(("first", "second"), followed, strict=False):
            edges, corner = self._edges[position], corners[position]
            found[field] = stream.uniform(edges[corner], edges[corner + 1])
        found["due"] = self._durations(found["first"], stream)
        return found

    def _durations(self, ages: Floats, stream: np.random.Generator) -> Floats | float:
        if not self._life.traits[0].is_clock:
            return np.inf
        if not self._law:
            return trait_range(self._life, 0, self._known)[1]
        tails = durations.lasting_beyond(self._law, ages) * (1 - stream.random(len(ages)))
        if not isinstance(self._law, laws.Points):
            return self._law.isf(tails)
        values = np.unique(self._law.values)
        beyond = durations.lasting_beyond(self._law, values)
        return values[(beyond >= tails[:, None]).sum(axis=1).clip(max=len(values) - 1)]
