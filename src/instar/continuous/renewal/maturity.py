"""The chance of maturing, and the mean and variance of the age at which that happens.

An individual matures on first reaching a state where its plain rate of births is above 0, or in its
first event with births. Clones count only if there are no sexual births. The network is cut off at
maturity. With c_k the chance of maturing during a visit and Q_k the moves without doing so, each
weighted by the k-th power of the time since entry, the moments m_k of the age at maturity obey

    m_k = c_k + sum over j from 0 to k of binomial(k, j) m_(k-j) Q_j.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from instar.arrays import Floats
from instar.continuous.renewal.lifetimes import converged, with_variance
from instar.continuous.renewal.networks.life_path import LifePath
from instar.continuous.renewal.networks.network import Network
from instar.continuous.renewal.solution import Renewal
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, times
from instar.lifecycle import onset
from instar.lifecycle.fates import Fate, Kind, Life, Route, Trigger
from instar.model.entries import Entries
from instar.numerics.linear.absorbing import AbsorbingChain

_ONSET_ERROR = 1e-13
"""The share of itself to which the age of the first fertility is found."""


def maturity(rung: Renewal) -> Floats:
    """A newborn's chance of maturing, and for those who do the mean and variance of their age.
    What does not exist is NaN."""
    moments = converged(_moments, rung)
    chance = moments[0]
    return np.append(chance, with_variance(moments[1:] / chance))


def _moments(rung: Renewal) -> Floats:
    immature = Immature(rung.network)
    network = immature.network
    kernels = [network.kernel(0, power) for power in range(3)]
    moments: list[Floats] = []
    for k, kernel in enumerate(kernels):
        reward = kernel.births.column_sums() + immature.onset_chance * immature.onset_age**k
        for j in range(1, k + 1):
            reward += math.comb(k, j) * kernels[j].moves.left(moments[k - j])
        moments.append(immature.chain.accrued(reward))
    return np.array([rung.at_birth(moment) for moment in moments])


class Immature:
    """Life until maturity. The only births of its `network` are first breeding events. The others
    who mature do so `onset_age` after entering a node, which happens with `onset_chance`, at the
    plain birth rate `onset_rate`. A rate counts only if it is above `least`."""

    def __init__(self, whole: Network, least: float = 0) -> None:
        self._least = least
        self._kind = Kind.BIRTH
        if not whole.per_visit(self.all_births).any():
            self._kind = Kind.CLONE
        self.onset_chance = np.zeros(whole.size)
        self.onset_age = np.zeros(whole.size)
        self.onset_rate = np.zeros(whole.size)
        self.network = self._with_paths_cut(self._with_cells_cut(whole))
        moves, births, self.time = self.network.kernel(0)
        self.chain = AbsorbingChain(moves, births, None, whole.stages_of, False)

    def _with_cells_cut(self, network: Network) -> Network:
        fertility = np.zeros(network.size)
        events = np.zeros(network.size)
        for cells in network.cells:
            life = cells.life
            plain, events[cells.nodes] = cells.values(self.plain_births(life), self._events(life))
            fertility[cells.nodes] = np.where(cells.is_instant, 0, plain)
        is_fertile = fertility > self._least
        self.onset_rate[:] = fertility
        self.onset_chance[is_fertile] = 1
        moves = network.jumps + network.entrances.rates(network.cells, self._quiet_moves)
        waiting = np.flatnonzero(~is_fertile)
        return replace(
            network,
            loss=np.where(is_fertile, np.inf, network.loss),
            moves=moves.columns_scaled(~is_fertile * 1.0),
            births=Entries.collect(network.size, waiting, waiting, events[waiting]),
        )

    def _with_paths_cut(self, network: Network) -> Network:
        paths = {}
        for node, (way, _) in network.paths.items():
            life = way.life
            age = _onset(way, self.plain_births(life) - self._least)
            if age is not None:
                states, log_staying = way.at(np.array([age]))
                self.onset_chance[node] = np.exp(log_staying[0])
                self.onset_age[node] = age
                self.onset_rate[node] = way.values(self.plain_births(life), states)[0]
                way = way.until(age)
            events = [
                Route.of(fate.births[0]._replace(amount=ONE), fate.rate * self._breeds(fate))
                for fate in life.fates
                if fate.births and not fate.parent_goes_on
            ]
            paths[node] = network.entrances.path(way, [*self._quiet_moves(life), *events])
        return replace(network, paths=paths)

    def litter(self, fate: Fate) -> Expr:
        litters = [birth.amount for birth in fate.births if birth.kind is self._kind]
        return onset.without_underflow(add_up(litters))

    def _breeds(self, fate: Fate) -> Expr:
        """1 where the fate has births, even if a litter may turn out empty, and otherwise 0."""
        litter = self.litter(fate)
        return ZERO if litter is ZERO else call("gt", litter, 0)

    def all_births(self, life: Life) -> Expr:
        return add_up(times(fate.rate, self.litter(fate)) for fate in life.fates)

    def plain_births(self, life: Life) -> Expr:
        plain = [fate for fate in life.fates if fate.parent_goes_on]
        rates = [times(fate.rate, self.litter(fate)) for fate in plain]
        return onset.without_underflow(add_up(rates))

    def _events(self, life: Life) -> Expr:
        """The rate of those that have births."""
        events = [fate for fate in life.fates if not fate.parent_goes_on]
        return add_up(times(fate.rate, self._breeds(fate)) for fate in events)

    def _quiet_moves(self, life: Life) -> list[Route]:
        """Those that are made without breeding."""
        return [
            Route.of(move, fate.rate * (ONE - self._breeds(fate)), fate.trigger is Trigger.ENDING)
            for fate in life.fates
            for move in fate.moves
        ]


def _onset(way: LifePath, fertility: Expr) -> float | None:
    """The first time since entry at which the rate is above 0, by bisection."""

    def rate_at(age: float) -> float:
        states, _ = way.course.at(np.array([age]))
        return float(way.values(fertility, states)[0])

    fertile = np.flatnonzero(way.values(fertility, way.lived.states) > 0)
    if not len(fertile):
        return None
    if fertile[0] == 0:
        return 0.0
    before, after = way.lived.ages[fertile[0] - 1 : fertile[0] + 1]
    while after - before > _ONSET_ERROR * after:
        middle = (before + after) / 2
        if rate_at(middle) > 0:
            after = middle
        else:
            before = middle
    # A little late, so that those whose duration ends at that very age have surely left.
    return float(after * (1 + _ONSET_ERROR))
