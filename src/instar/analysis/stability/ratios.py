"""The return of absent stages whose rates depend on their proportions, however few they are.

No Jacobian describes that. A predator with a ratio-dependent response would grow among many prey,
for instance, and yet die out with them. So steady growth is sought from many proportions, with each
population alone and with all together, and the fastest stands for the leading root.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from instar.analysis.stability.rare_among import rare_among
from instar.expressions.trees import walk
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run.actions.effect import Effect
from instar.lifecycle.long_run.rarity import rarity
from instar.lifecycle.long_run.series import is_reading
from instar.model.model import Model
from instar.numerics.continuation.dynamics import ABSENT
from instar.numerics.continuation.proportions import RareSystem
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState

_ROUNDING = 1e-9


class Fastest(NamedTuple):
    root: float | None
    """None if the proportions never settle."""
    error: float
    is_complete: bool
    """Whether they settle from every start."""


def has_ratios(state: SteadyState) -> bool:
    absent = state.system.names_among(~state.present)
    return bool(absent) and depends_on_ratios(state.system.model, absent)


def depends_on_ratios(model: Model, absent: list[str]) -> bool:
    return not rarity(model, absent).is_linear or _acts_by_ratios(model, absent)


def _acts_by_ratios(model: Model, absent: list[str]) -> bool:
    if not life_cycle(model).actions:
        return False
    effect = Effect(list(model.stages), life_cycle(rarity(model).model).actions)
    roots = [own for name, own in effect.kept.items() if name in absent]
    roots += [own.amount for _, own in effect.births if own.target in absent]
    return sum(is_reading(node, absent) for node in walk(roots)) > 1


def fastest_return(best: SteadyState, previous: SteadyState) -> Fastest:
    """It is sought on the `previous` mesh, and found again on the `best`."""
    if life_cycle(best.system.model).actions:
        return Fastest(None, np.inf, is_complete=False)
    systems = list(_rare_systems(previous))
    outcomes = [(k, one) for k, rare in enumerate(systems) for one in rare.rough_outcomes()]
    settled = [(k, growth) for k, growth in outcomes if growth]
    if not settled:
        return Fastest(None, np.inf, is_complete=False)
    position, rough = max(settled, key=lambda pair: pair[1].root)
    is_complete = len(settled) == len(outcomes)
    if best is previous:
        return Fastest(rough.root, _ROUNDING, is_complete)
    finer = list(_rare_systems(best))[position]
    growth = finer.roughly_settled(finer.spread(systems[position].totals(rough.shares)), [])
    if growth is None:
        return Fastest(None, np.inf, is_complete=False)
    return Fastest(growth.root, abs(growth.root - rough.root) + _ROUNDING, is_complete)


def _rare_systems(state: SteadyState) -> Iterator[RareSystem]:
    own = state.system
    absent = own.names_among(~state.present)
    together = rare_among(state, rarity(own.model, absent).model, absent, is_linear=False)
    yield together
    system = together.system
    empty = together.state(ABSENT * together.even)
    for _, joined in Community(own).populations(state.present):
        names = own.names_among(joined & ~state.present)
        if names != absent:
            units = together.units & (system.is_lag | np.isin(system.names, names))
            yield RareSystem(system, empty, units, is_linear=False)
