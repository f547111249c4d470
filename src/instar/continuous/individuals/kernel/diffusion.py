"""Diffusion along a trait, and leaving its range.

The density obeys n_t = -(g n)_z + (D n)_zz, so an individual moves by dz = g dt + sqrt(2 D) dW. The
ends reflect, but where growth points outwards the flux g n leaves. Reflection pushes the path back
by a length L whose mean is D n per time unit, so leaving with hazard g / D per unit of L gives that
flux. L is drawn from the furthest point of the Brownian bridge across the step, which is exact
while g and D are constant. Where they or the rates vary, the error is of order 1 in the step.
"""

from __future__ import annotations

import math
from typing import Any

from instar.continuous.individuals.kernel.arrivals import exponential
from instar.continuous.individuals.kernel.records import NONE, NOW, Population
from instar.evaluation.calling import inlined, inner

_OUT_OF_REACH = 5
"""Standard deviations beyond which an end cannot be reached in a step."""
_MOST_LATENESS = 2e-3
"""Leavers go at the end of a step, so it is at most this share of the time to cross the range."""
_SMOOTH, _GROWTH = 0.3, 1.5
"""Below this roughness, the step grows by this factor."""


@inner
def shortens_diffusion_step(population: Population) -> bool:
    """Adapt the step to the mean roughness in each stage. If it shrinks, look again."""
    state, worst = population.state[0], -1.0
    for index in range(len(population.stages)):
        stage = population.stages[index]
        if stage.roughness_row != NONE and stage.count:
            total = 0.0
            for i in range(stage.count):
                total += population.rates[NOW, index, stage.roughness_row, i]
            worst = math.inf if math.isnan(total) else max(worst, total / stage.count)
    if worst > 1 and state.diffusion_step > state.least_step:
        state.diffusion_step /= 2
        return True
    if 0 <= worst < _SMOOTH and state.diffusion_step < state.time:
        state.diffusion_step *= _GROWTH
    return False


@inlined
def _step_near_end(trait: Any, gap: float, outward: float, diffusion: float, step: float) -> float:
    """The longest step for an individual this far from an end."""
    if not outward > 0 or gap > outward * step + _OUT_OF_REACH * math.sqrt(2 * diffusion * step):
        return step
    extent = trait.high - trait.low
    if extent == math.inf:
        extent = trait.scale + diffusion / outward
    return min(step, _MOST_LATENESS * extent / outward)


@inner
def longest_diffusion_step(population: Population) -> float:
    longest = math.inf
    for index in range(len(population.stages)):
        stage, rates = population.stages[index], population.rates[NOW, index]
        if stage.roughness_row == NONE or stage.count == 0:
            continue
        longest = min(longest, population.state[0].diffusion_step)
        for position in range(stage.traits):
            trait = population.traits[index, position]
            if trait.diffusion_row == NONE:
                continue
            for i in range(stage.count):
                value, diffusion = (
                    population.members[index, position, i],
                    rates[trait.diffusion_row, i],
                )
                up, down = rates[trait.high_exit_row, i], -rates[trait.low_exit_row, i]
                longest = _step_near_end(trait, trait.high - value, up, diffusion, longest)
                longest = _step_near_end(trait, value - trait.low, down, diffusion, longest)
    return longest


@inlined
def _push(gap: float, move: float, variance: float, stream: Any) -> float:
    """How far a path is pushed back by an end at this distance, if it would freely move this far
    towards it."""
    if min(gap, gap - move) > _OUT_OF_REACH * math.sqrt(variance):
        return 0.0
    furthest = (move + math.sqrt(move * move + 2 * variance * exponential(stream))) / 2
    return max(furthest - gap, 0.0)


@inlined
def diffused(
    trait: Any, rates: Any, i: int, value: float, growth: float, span: float, stream: Any
) -> tuple[float, bool]:
    """An individual's value after a step in which it grows this much, and whether it has left."""
    diffusion = rates[trait.diffusion_row, i]
    variance = 2 * diffusion * span
    move = growth + math.sqrt(variance) * stream.standard_normal()
    down = _push(trait.high - value, move, variance, stream)
    up = _push(value - trait.low, -move, variance, stream)
    if down > 0 and down * rates[trait.high_exit_row, i] > diffusion * exponential(stream):
        return trait.high, True
    if up > 0 and up * -rates[trait.low_exit_row, i] > diffusion * exponential(stream):
        return trait.low, True
    return value + move - down + up, False
