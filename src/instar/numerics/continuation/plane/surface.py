"""The surface of equilibria over two parameters.

A place on it is one vector: the state, and then the two parameters. Its coordinates are the total
of each unit, and then the parameters. Two coordinates, a chart, fix a place. They are usually the
parameters, but where the surface folds over the plane a total stands in for one of them.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import InstarError
from instar.numerics.continuation.dynamics import ABSENT, Dynamics
from instar.numerics.continuation.jacobians import scales
from instar.numerics.continuation.newton import Point, SteadyEquations
from instar.numerics.continuation.steady_state import SteadyState

Box = Mapping[str, tuple[float, float]]
"""The range of each of the two parameters."""
Chart = tuple[int, int]
"""The positions of two coordinates. The parameters are at -2 and -1."""
PARAMETERS = (-2, -1)

WEIGHT_OF_TOTALS = 0.15
"""A relative change in a total counts for this much less than a share of a parameter's range."""
MOST_JACOBIANS = 5


class Surface:
    """For the `present` units, on the mesh of `system`."""

    def __init__(self, system: Dynamics, present: Mask, box: Box) -> None:
        self.system = system
        self.present = present
        self.box = box
        self.low, self.high = np.transpose(list(box.values()))
        self.widths = self.high - self.low
        self._system_at = functools.lru_cache(8)(self._moved)

    def _moved(self, *values: float) -> Dynamics:
        changes = dict(zip(self.box, map(float, values), strict=True))
        return self.system.moved(self.system.model.with_parameters(changes))

    def coordinates(self, places: Floats) -> Floats:
        """Of places, or of moves between them."""
        return np.concatenate([self.system.totals(places[..., :-2]), places[..., -2:]], axis=-1)

    def weights(self, place: Floats, least_sizes: Floats) -> Floats:
        """They turn changes in the coordinates into lengths. `least_sizes` is by unit."""
        sizes = np.maximum(scales(self.system, place[:-2]), least_sizes)
        return np.append(WEIGHT_OF_TOTALS * self.present / sizes, 1 / self.widths)

    def state(self, place: Floats) -> SteadyState:
        return SteadyState(self._system_at(*place[-2:]), place[:-2], self.present)

    def solve(self, guess: Floats, chart: Chart) -> Floats | None:
        """The equilibrium that shares the chart's two coordinates with the guess."""
        unit = max(chart)
        free = -2 if -1 in chart else -1
        normal = None
        if unit >= 0:
            normal = np.zeros(len(self.present) + 1)
            normal[unit] = 1

        def system_at(value: float) -> Dynamics:
            values = guess[-2:].copy()
            values[free] = value
            return self._system_at(*values)

        equations = SteadyEquations(
            self.system, self.present, system_at=system_at, width=self.widths[free]
        )
        try:
            found = equations.solve(
                Point(guess[:-2], float(guess[free])), normal, jacobians=MOST_JACOBIANS
            )
        except InstarError:
            return None
        if found is None:
            return None
        place = np.append(found.state, guess[-2:])
        place[free] = found.value
        return place

    def finer(self, place: Floats) -> tuple[Surface, Floats] | None:
        """On the next mesh, if there is one, with a guess at this place on it."""
        refinement = self._system_at(*place[-2:]).finer(place[:-2])
        if refinement is None:
            return None
        system, state = refinement
        state = np.where(self.present[system.unit_of], state, ABSENT * system.even)
        return Surface(system, self.present, self.box), np.append(state, place[-2:])
