"""Traits that are carried from the end of one stage into the next, as from juvenile to adult.

If everyone enters a stage in one state and grows without chance, all who finish it are alike. So
the next stage too is entered in one state, which is known once the first has been followed.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from instar.arrays import Floats
from instar.continuous.renewal.networks.life_path import LifePath, follow
from instar.continuous.renewal.networks.network import Entrance, Path
from instar.errors import InputError
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import find
from instar.lifecycle.fates import Life, Lives, Route


def carrying_routes(life: Life) -> list[Route]:
    return [route for route in life.routes if find(route.arrival, "trait")]


def carries_only_at_end(life: Life) -> bool:
    """And so at one age, for those who entered alike."""
    routes = carrying_routes(life)
    return not routes or (life.drawn_duration is None and all(own.at_end for own in routes))


class Ways:
    """The way through life from each entrance. Those that are `kept`, by node, are not followed
    again."""

    def __init__(
        self,
        lives: Lives,
        nodes: Mapping[Entrance, int],
        known: Known,
        fineness: int,
        far: bool,
        kept: Mapping[int, Path],
    ) -> None:
        self._lives = lives
        self._nodes = nodes
        self._known = known
        self._fineness = fineness
        self._far = far
        self._found = {own: kept[node].way for own, node in nodes.items() if node in kept}
        self._begun: set[Entrance] = set()

    def of(self, entrance: Entrance) -> LifePath:
        if entrance not in self._found:
            self._begun.add(entrance)
            life = self._lives[entrance[0]]
            start = self._start(entrance)
            self._found[entrance] = follow(life, start, self._known, self._fineness, self._far)
        return self._found[entrance]

    def _start(self, entrance: Entrance) -> Floats:
        stage, arrival = entrance
        known = self._known
        if carried := find(arrival, "trait"):
            origins = (
                life for life in self._lives.values() for own in life.traits if own.leaf in carried
            )
            before = self._only_way_through(next(origins).name)
            if before.course.exits:
                states, _ = before.course.at(np.array([before.course.last_age]))
                known = before.known_at(states[:, 0])
            else:  # as for any stage that nobody reaches
                arrival = tuple(trait.low for trait in self._lives[stage].traits)
        return np.array(Program(arrival, known)({}), dtype=float)

    def _only_way_through(self, stage: str) -> LifePath:
        first, *others = (own for own in self._nodes if own[0] == stage)
        is_circular = first in self._begun and first not in self._found
        if others or is_circular:
            cause = (
                "it passes on traits but is not entered in one fixed state, so this question needs "
                "a mesh, and the model has too many traits for one"
            )
            remedy = "Let its founders and all arrivals start alike, or use simulate."
            raise InputError(f"stages.{stage}", cause, remedy)
        return self.of(first)
