"""One individual's life under a projection matrix: how long it lasts and what it leaves."""

from __future__ import annotations

from instar.arrays import Floats, Ints
from instar.discrete.projection.matrix import Projection
from instar.errors import listing
from instar.numerics.linear.absorbing import AbsorbingChain


class Lifetime(AbsorbingChain):
    """The chain whose steps are those of the projection. `newborn` overrides where life starts."""

    def __init__(self, projection: Projection, newborn: Floats | None = None) -> None:
        self.projection = projection
        self.layout = projection.layout
        super().__init__(
            projection.survival, projection.births, newborn, self._stages_in, projection.is_mesh
        )

    def _stages_in(self, classes: Ints) -> str:
        return listing(self.layout.stages_in(classes))
