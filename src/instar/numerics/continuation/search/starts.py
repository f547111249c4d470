"""Routes that begin with everyone at some ordinary abundance.

They need no equilibrium without a population, and never look at a rate where it is absent.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from instar.arrays import Mask
from instar.numerics.continuation.curves import Curve
from instar.numerics.continuation.dynamics import NO_CHANGE
from instar.numerics.continuation.founders import founders_among
from instar.numerics.continuation.newton import Point
from instar.numerics.continuation.steady_search import JACOBIANS_FOR_ROUGH_GUESS, Community
from instar.numerics.continuation.steady_state import SteadyState

_LEVELS = (1.0, 1e3, 1e-3)
"""Multiples of its typical size, at which a population is first held."""
_MOST_HELD = 8
_FEW_CLASSES = 100
"""With more than this each guess costs more, and fewer are made."""
_GUESSES, _GUESSES_WITH_MANY_CLASSES = 8, 2
_FOR_MUTUALISTS = 3
"""So many times more guesses are made, where several populations have turned up nowhere."""


def from_held_populations(community: Community, found: list[SteadyState]) -> Iterator[SteadyState]:
    """For each population alone, and for all together, where they have no equilibrium yet."""
    populations = community.populations(community.base)
    together = [(core, community.everyone) for core, _ in populations if len(populations) > 1]
    for core, present in [*populations, *together][:_MOST_HELD]:
        if not any(np.array_equal(present, state.present) for state in found):
            yield from _held(community, core, present)
    if (drained := _drained(community)).any():
        yield from _held(community, drained, community.base)


def _drained(community: Community) -> Mask:
    """Variables that lose even when they are empty, as under a fixed quota."""
    system = community.system
    empty = community.state(community.nobody, system.typical)
    is_drained = system.totals(system.change(empty[None]))[0] < -NO_CHANGE
    return is_drained & community.base & ~system.is_stage & ~system.is_lag


def _held(community: Community, core: Mask, present: Mask) -> Iterator[SteadyState]:
    """Hold the core by an extra loss, and follow that up and down in abundance to its zeros."""
    system = community.system
    others = present & ~core
    surroundings = SteadyState(system, community.state(others, system.typical), others)
    founders = founders_among(surroundings, core, present)
    if founders is None:
        return
    curve = Curve(system, present, removed=core, width=founders.growth_scale)
    classes = core[system.unit_of]
    structure = founders.state[classes] / founders.state[classes].sum()
    for level in _LEVELS:
        abundance = level * system.typical[core].sum()
        guess = surroundings.state.copy()
        guess[classes] = abundance * structure
        upwards = np.append(core / abundance, 0)
        start = Point(guess, founders.growth)
        first = curve.solve(start, upwards, tolerance=1e-7, jacobians=JACOBIANS_FOR_ROUGH_GUESS)
        if first and not community.has_negative_stage(first.state):
            for way in (upwards, -upwards):
                yield from community.zeros(curve, community.sweep(curve, first, core, way))
            return


def from_spread_guesses(community: Community, found: list[SteadyState]) -> Iterator[SteadyState]:
    """Newton's method from ever more scattered abundances. A fixed seed makes them repeat."""
    system, everyone = community.system, community.everyone
    cores = [population.core for population in community.populations(community.base)]
    missing = [core for core in cores if not any((core & one.present).any() for one in found)]
    guesses = _GUESSES if len(system.even) < _FEW_CLASSES else _GUESSES_WITH_MANY_CLASSES
    if len(missing) > 1:
        guesses *= _FOR_MUTUALISTS
    stream = np.random.default_rng(0)
    for log_spread in np.linspace(0, 6, guesses):
        factors = np.ones(len(everyone))
        for group in cores or [everyone]:
            factors[group] = np.exp(log_spread * stream.normal() + log_spread / 2)
        guess = community.state(everyone, system.typical * factors)
        yield from community.solved(everyone, guess, JACOBIANS_FOR_ROUGH_GUESS)
