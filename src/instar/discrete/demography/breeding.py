"""How one step's offspring vary, and who breeds for the first time, from the fates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.discrete.demography.lifetime import Lifetime
from instar.discrete.projection.matrix import SteadyRates
from instar.expressions.trees import ONE, Expr, add_up
from instar.lifecycle import onset
from instar.lifecycle.fates import Fate, Kind, Life, Outcome, Trigger, litters_among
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
    for life in transitions.lives.values():
        # The parts of one litter are fates of their own, so they are taken together.
        births = [own for fate in life.triggered_by(Trigger.EACH_STEP) for own in fate.births]
        variance[layout.span(life.name)] += _brood(rates, life, ONE, births).variance
    for life, fate in _fates(rates):
        if fate.trigger is Trigger.EACH_STEP:
            continue
        brood, span = _brood(rates, life, fate.rate, fate.births), layout.span(life.name)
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


def _brood(rates: SteadyRates, life: Life, chance: Expr, births: list[Outcome]) -> _Brood:
    mean, variance = np.zeros((2, rates.layout.size_of(life.name)))
    for parts in litters_among(births):
        drawn = parts[0].litter_drawn
        litter, spread = rates.evaluate([drawn.amount, drawn.litter_variance], None)
        shares = rates.evaluate([part.share if part.is_part else ONE for part in parts], None)
        kept = sum(
            share * _share_kept(rates, life, part)
            for part, share in zip(parts, shares, strict=True)
        )
        mean += kept * litter
        variance += kept**2 * spread + kept * (1 - kept) * litter
    return _Brood(rates.evaluate([chance], None)[0], mean, variance)


def _share_kept(rates: SteadyRates, life: Life, birth: Outcome) -> Any:
    """Offspring who are lost by eviction thin the litter."""
    transitions = rates.transitions
    if transitions.lives[birth.target].eviction != "lose":
        return 1.0
    terms = [term for term in transitions.terms if term.outcome is birth]
    shares = rates.evaluate([term.share for term in terms], None)
    landed = transitions.matrix(terms, shares, rates.evaluate).column_sums()
    return landed[rates.layout.span(life.name)]


def _kind_that_counts(rates: SteadyRates) -> Kind:
    return Kind.BIRTH if rates.projection.parts[Kind.BIRTH] else Kind.CLONE


def _litter(fates: list[Fate], kind: Kind) -> Expr:
    births = [birth for fate in fates for birth in fate.births if birth.kind is kind]
    return onset.without_underflow(add_up(birth.amount for birth in births))


def before_breeding(rates: SteadyRates) -> tuple[Floats, Any]:
    """The chance of breeding in each class, and survival without breeding. Births that come with
    an event count only when it happens; any others make the whole class mature."""
    transitions, projection, layout = rates.transitions, rates.projection, rates.layout
    kind = _kind_that_counts(rates)
    if transitions.given_parts is not None:
        breeds = projection.parts[kind].column_sums() > 0
        return breeds * 1.0, projection.survival.columns_scaled(~breeds * 1.0)

    chance = np.zeros(layout.size)
    always = np.zeros(layout.size, dtype=bool)
    fertile_in: dict[str, Any] = {}
    for life, fate in _fates(rates):
        rate, litter = rates.evaluate([fate.rate, _litter([fate], kind)], None)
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


class _Source(NamedTuple):
    """One of a stage's events with births, or all its other births together."""

    stage: str
    is_event: bool
    chance: Expr
    litter: Expr


def _sources(rates: SteadyRates) -> Iterator[_Source]:
    kind = _kind_that_counts(rates)
    for life in rates.transitions.lives.values():
        yield _Source(life.name, False, ONE, _litter(life.triggered_by(Trigger.EACH_STEP), kind))
        for fate in life.triggered_by(Trigger.CHANCE):
            if fate.births:
                yield _Source(life.name, True, fate.rate, _litter([fate], kind))


def check_onset(rates: SteadyRates, life: Lifetime, breeding: Floats, quiet: Any) -> None:
    """Raise `Undefined` if fertility fades in. The last two arguments are from
    `before_breeding`."""
    sources = list(_sources(rates))
    curves = [source for source in sources if onset.is_curve(source.litter)]
    if not curves:
        return
    lived = life.presence()
    waited = life.visits_until_breeding(breeding, quiet)

    def litters(source: _Source, visits: Floats) -> tuple[Floats, Floats]:
        """By class of the stage, their size and number."""
        chance, litter = rates.evaluate([source.chance, source.litter], None)
        own = visits[rates.layout.span(source.stage)]
        return litter + np.zeros(len(own)), own * chance

    in_events = [litters(source, lived) for source in sources if source.is_event]
    typical_litter = onset.typical((size, size * number) for size, number in in_events)
    typical_rate = onset.typical([(life.offspring_per_step, life.offspring_per_step * lived)])
    faint = dict.fromkeys((source.stage for source in curves), 0.0)
    for source in curves:
        typical = typical_litter if source.is_event else typical_rate
        sizes, numbers = litters(source, waited)
        faint[source.stage] += onset.faint_litters(
            source.litter, sizes, numbers, typical, source.is_event
        )
    onset.refuse_if_faint(faint, float(waited @ breeding))
