"""A Jacobian that is applied to vectors without being formed.

Rates usually feel the population through a few sums, such as a total or a variable. Then

    J = A - I + effects' duals

where A is the life cycle with those sums held still. Each row of `duals` measures a disturbance of
the sums, and the same row of `effects` is what that does to the next census.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from instar.arrays import Floats, Mask
from instar.model.entries import Entries
from instar.numerics.linear.blocks import Blocks, Operator

BALANCING_STEPS = 5
KEPT = 0.1
"""Each step keeps this much of the last, so that no class comes to nothing."""


@dataclass(frozen=True, eq=False)
class LargeJacobian:
    life: Operator
    effects: Floats
    duals: Floats
    sizes: Floats
    """By class: disturbances of these sizes are comparable."""
    by_differences: Callable[[Floats], Floats] | None = None
    """The product, where rates feel more than a few sums. `life` then only guides the solver."""

    def __len__(self) -> int:
        return self.life.size

    def __matmul__(self, vector: Floats) -> Floats:
        if self.by_differences:
            return self.by_differences(vector)
        return self.life @ vector - vector + (self.duals @ vector) @ self.effects

    def dense(self) -> Floats:
        if self.by_differences:
            return np.array([self @ column for column in np.eye(len(self))]).T
        return self.life.dense() - np.eye(len(self)) + self.effects.T @ self.duals

    def turnover(self, state: Floats) -> Floats:
        """By class: the size of the terms that cancel in the change of this state."""
        return np.abs(state)

    def balanced_sizes(self) -> Floats:
        """Sizes in which the leading roots are well conditioned, although huge individuals that
        hardly occur may have huge litters. Each is the root of a class's rough share over its rough
        reproductive value."""
        if self.by_differences:  # their error is small only beside `sizes`
            return self.sizes
        life = self.life
        if isinstance(life, Entries):
            life = replace(life, values=np.abs(life.values))
        effects, duals = np.abs(self.effects), np.abs(self.duals)
        shares, values = self.sizes, 1 / self.sizes
        for _ in range(BALANCING_STEPS):
            later = life @ shares + (duals @ shares) @ effects
            earlier = life.left(values) + (effects @ values) @ duals
            growth = (values @ later) / (values @ shares) or 1
            shares = KEPT * shares + later / growth
            values = KEPT * values + earlier / growth
        return np.sqrt(shares / values)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self @ self.sizes).all())


Jacobian = Floats | LargeJacobian


def among(life: Operator, classes: Mask) -> Operator:
    """The rows and columns of these classes, which make up whole stages."""
    if isinstance(life, Entries):
        return life.block(np.flatnonzero(classes))
    position = np.cumsum(classes) - 1
    blocks = []
    for block in life.blocks:
        kept = classes[block.columns[:, 0]] & classes[block.starts]
        if block.rates[kept].any():
            columns = position[block.columns[kept]]
            starts = position[block.starts[kept]]
            blocks.append(block._replace(columns=columns, rates=block.rates[kept], starts=starts))
    return Blocks(int(classes.sum()), blocks)
