"""How one step's offspring vary, and who breeds for the first time, from the fates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.discrete.projection.matrix import SteadyRates
from instar.expressions.trees import add_up
from instar.lifecycle.fates import Fate, Kind, Life, Outcome, Trigger
from instar.model.entries import Entries


class _Brood(NamedTuple):
    """By class of a stage: a fate's chance, and the offspring that it leaves when it is met."""

    chance: Floats
    mean: Floats
    variance: Floats


def litter_moments(rates: SteadyRates) -> tuple[Floats, Any]:
    """The variance of one step's offspring, and their covariance with the parent's next class."""
    transitions, projection, layout = rates.transitions, rates.projection, rates.layout
    if transitions.given_parts is not None:  # Poisson litters
        return projection.births.column_sums(), Entries.collect(layout.size)
    variance, from_events = np.zeros((2, layout.size))
    moves, joint = [], []
    for life, fate in _fates(rates):
        brood, span = _brood(rates, life, fate), layout.span(life.name)
        if fate.trigger is Trigger.EACH_STEP:
            variance[span] += brood.variance
            continue
        from_events[span] += brood.chance * brood.mean
        variance[span] += brood.chance * (brood.variance + brood.mean**2)
        own = [term for term in transitions.terms if term.fate is fate and term.part is Kind.MOVE]
        moves += own
        joint += [rate * brood.mean for rate in rates.evaluate([term.rate for term in own], None)]
    together = transitions.matrix(moves, joint, rates.evaluate)
    return variance - from_events**2, together + projection.survival.columns_scaled(-from_events)


def _fates(rates: SteadyRates) -> Iterator[tuple[Life, Fate]]:
    for life in rates.transitions.lives.values():
        yield from ((life, fate) for fate in life.fates if fate.births)


def _brood(rates: SteadyRates, life: Life, fate: Fate) -> _Brood:
    mean, variance = np.zeros((2, rates.layout.size_of(life.name)))
    for birth in fate.births:
        litter, spread = rates.evaluate([birth.amount, birth.litter_variance], None)
        kept = _share_kept(rates, life, birth)
        mean += kept * litter
        variance += kept**2 * spread + kept * (1 - kept) * litter
    return _Brood(rates.evaluate([fate.rate], None)[0], mean, variance)


def _share_kept(rates: SteadyRates, life: Life, birth: Outcome) -> Any:
    """Offspring who are lost by eviction thin the litter."""
    transitions = rates.transitions
    if transitions.lives[birth.target].eviction != "lose":
        return 1.0
    terms = [term for term in transitions.terms if term.outcome is birth]
    shares = rates.evaluate([term.share for term in terms], None)
    landed = transitions.matrix(terms, shares, rates.evaluate).column_sums()
    return landed[rates.layout.span(life.name)]


def before_breeding(rates: SteadyRates) -> tuple[Floats, Any]:
    """The chance of breeding in each class, and survival without breeding. Births that come with
    an event count only when it happens; any others make the whole class mature."""
    transitions, projection, layout = rates.transitions, rates.projection, rates.layout
    kind = Kind.BIRTH if projection.parts[Kind.BIRTH] else Kind.CLONE
    if transitions.given_parts is not None:
        breeds = projection.parts[kind].column_sums() > 0
        return breeds * 1.0, projection.survival.columns_scaled(~breeds * 1.0)

    chance = np.zeros(layout.size)
    always = np.zeros(layout.size, dtype=bool)
    fertile_in: dict[str, Any] = {}
    for life, fate in _fates(rates):
        litters = [birth.amount for birth in fate.births if birth.kind is kind]
        rate, litter = rates.evaluate([fate.rate, add_up(litters)], None)
        if fate.trigger is Trigger.EACH_STEP:
            always[layout.span(life.name)] |= litter > 0
        else:
            fertile_in[fate.place] = litter > 0
            chance[layout.span(life.name)] += rate * (litter > 0)
    moves = [term for term in transitions.terms if term.part is Kind.MOVE]
    barren = [
        np.where(fertile_in.get(term.fate.place, False), 0.0, np.maximum(rate, 0))
        for term, rate in zip(
            moves, rates.evaluate([term.rate for term in moves], None), strict=True
        )
    ]
    quiet = transitions.matrix(moves, barren, rates.evaluate)
    return np.where(always, 1, chance), quiet.columns_scaled(~always * 1.0)
