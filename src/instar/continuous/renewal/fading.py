"""Whether fertility fades in, by the rule of `lifecycle.onset`, over the nodes of a network."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from instar.arrays import Floats
from instar.continuous.renewal.maturity import Immature
from instar.continuous.renewal.networks.network import Network, births_of
from instar.continuous.renewal.solution import Renewal
from instar.expressions.trees import Expr, times
from instar.lifecycle import onset
from instar.lifecycle.fates import Fate, Life, Lives
from instar.numerics.tolerances import TINY

_LONGEST_FADE = 1.25
"""Past a threshold, fertility must stop being faint within this many times the wait for it."""
_CLEAR_OFFSPRING = 100
"""A rate is never faint if it gives this many offspring in the time that breeding lasts."""


def check_onset(rung: Renewal, lives: Lives) -> None:
    """Raise `Undefined` if it does."""
    births = [route for life in lives.values() for route in births_of(life)]
    if not any(onset.is_curve(route.rate) for route in births):
        return
    cohort = _Breeders(rung, lives)
    faint = {
        name: cohort.faint_rates(life) + cohort.faint_litters(life) for name, life in lives.items()
    }
    onset.refuse_if_faint(faint, cohort.maturing)


class _Breeders:
    """Its methods give the chance that a newborn matures in a stage at a faint fertility."""

    def __init__(self, rung: Renewal, lives: Lives) -> None:
        self._rung = rung
        self._immature = immature = Immature(rung.network)
        self._waited = immature.chain.visits(rung.chain.newborn)
        per_visit = immature.chain.offspring_per_step + immature.onset_chance
        self.maturing = float(self._waited @ per_visit)
        lived = rung.chain.presence()
        rates: list[tuple[Floats, Floats]] = []
        litters: list[tuple[Floats, Floats]] = []
        for life in lives.values():
            births = onset.without_underflow(immature.all_births(life))
            rates += _sampled(rung.network, lived, life, births, births)
            for fate in _events_of(life):
                litter = immature.litter(fate)
                litters += _sampled(rung.network, lived, life, litter, times(fate.rate, litter))
        self._typical_rate = onset.typical(rates)
        self._typical_litter = onset.typical(litters)
        offspring = float(sum(born.sum() for _, born in rates))
        self._clear_share = _CLEAR_OFFSPRING * self.maturing / (offspring + TINY)

    def faint_rates(self, life: Life) -> float:
        immature = self._immature
        network = immature.network
        fertility = immature.plain_births(life)
        if not onset.is_curve(fertility):
            return 0.0
        is_own = network.stage_of == network.stages.index(life.name)
        onsets = immature.onset_chance * is_own
        maturing = self._waited * onsets
        # Those who were held back grew across the threshold, along a path or from cell to cell.
        held_back = float(maturing @ (immature.onset_age > 0))
        held_back += float(onsets @ (network.jumps @ (network.stays() * self._waited)))
        has_threshold = onset.has_threshold(fertility, held_back, maturing.sum())
        share = onset.FAINT_PAST_THRESHOLD if has_threshold else onset.FAINT_RATE
        least = min(share, self._clear_share) * self._typical_rate
        if has_threshold:  # a rate may well start from 0 there, so see how long it stays faint
            later = Immature(self._rung.network, least)
            longer = later.chain.visits(self._rung.chain.newborn) * later.time
            if longer[is_own].sum() <= _LONGEST_FADE * (self._waited * immature.time)[is_own].sum():
                return 0.0
        return float(maturing @ (immature.onset_rate < least))

    def faint_litters(self, life: Life) -> float:
        found = 0.0
        for fate in _events_of(life):
            litter = self._immature.litter(fate)
            if onset.is_curve(litter):
                samples = _sampled(self._immature.network, self._waited, life, litter, fate.rate)
                sizes, numbers = np.hstack([np.array(sample) for sample in samples])
                found += onset.faint_litters(litter, sizes, numbers, self._typical_litter, True)
        return found


def _events_of(life: Life) -> list[Fate]:
    return [fate for fate in life.fates if fate.births and not fate.parent_goes_on]


def _sampled(
    network: Network, visits: Floats, life: Life, value: Expr, rate: Expr
) -> Iterator[tuple[Floats, Floats]]:
    """A `value` across a stage, and how often something with this `rate` happens at each."""
    time = visits * network.stays()
    for cells in network.cells:
        if cells.life is life:
            values, rates = cells.values(value, rate)
            yield values, rates * time[cells.nodes]
    for node, (way, _) in network.paths.items():
        if way.life is life:
            states = way.lived.states
            rates = way.values(rate, states)
            yield way.values(value, states), visits[node] * rates * way.lived.weights()
