"""How long a step of diffusion may be, as an expression that is worked out with the rates.

It looks to both sides of each individual before any noise is drawn, since rejecting a step
afterwards would bias the path.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from instar.expressions.trees import ZERO, Expr, add_up, call, leaf, substitute, walk
from instar.lifecycle.fates import Trait

STEP = leaf("diffusion step")

# What the distance diffused in one step may do to an individual's rates:
_MOST_EVENTS = 1e-3
"""The change in its expected number of events in a step."""
_MOST_STRETCH = 5e-3
"""The change in its growth in a step, as a share of that distance."""
_MOST_STRIDES = 0.05
"""The change in the growth of its other trait in a step, as a share of that trait's stride."""
_MOST_CHANGE = 0.2
"""The relative change in the coefficient of diffusion, down to the finest distance."""
_FINEST = 1e-3
"""As a share of the trait's range, or else of its value. Without it, steps stall at a jump."""
_STRIDES_PER_STEP = 3
"""The distance itself is at most this many strides."""


def roughness(traits: Sequence[Trait], strides: Sequence[Expr], rates: Sequence[Expr]) -> Expr:
    """For one individual: above 1 if diffusing for a STEP would change its rates too much."""
    return add_up(
        _roughness_along(trait, traits, strides, rates)
        for trait in traits
        if trait.diffusion is not ZERO
    )


def _roughness_along(
    trait: Trait, traits: Sequence[Trait], strides: Sequence[Expr], rates: Sequence[Expr]
) -> Expr:
    distance = call("sqrt", trait.diffusion * STEP * 2)
    sides = [
        call("min", trait.leaf + distance, trait.high),
        call("max", trait.leaf - distance, trait.low),
    ]

    def change(rate: Expr) -> Expr:
        if trait.leaf not in walk([rate]):
            return ZERO
        return add_up(call("abs", substitute(rate, {trait.leaf: side}) - rate) for side in sides)

    found = STEP * add_up(map(change, rates)) / _MOST_EVENTS
    for other, stride in zip(traits, strides, strict=True):
        if other is trait:
            found += STEP * change(trait.growth) / (distance * _MOST_STRETCH)
            found += distance / (stride * _STRIDES_PER_STEP)
        else:
            found += STEP * change(other.growth) / (stride * _MOST_STRIDES)
    if change(trait.diffusion) is not ZERO:
        is_bounded = math.isfinite(trait.high.value - trait.low.value)
        extent = trait.high - trait.low if is_bounded else call("abs", trait.leaf)
        unevenness = change(trait.diffusion) / (trait.diffusion * _MOST_CHANGE)
        found += call("least", unevenness, distance / (extent * _FINEST))
    return call("if", call("gt", trait.diffusion, 0), found, 0)
