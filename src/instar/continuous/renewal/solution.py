"""The growth rate, stable structure and mean lifetimes that follow from one renewal network.

With w and v the right and left eigenvectors of K(r), w is the stable flow of entries and v the
worth of an entrant. K(0), split into moves and births, is an absorbing chain that gives R0.
"""

from __future__ import annotations

import contextlib
from functools import cached_property

import numpy as np

from instar.arrays import Floats, Mask, accumulate
from instar.continuous.renewal import growth_rate
from instar.continuous.renewal.decline import Decline
from instar.continuous.renewal.networks.network import Gradient, Kernel, Network, Path
from instar.errors import Undefined
from instar.numerics.linear.absorbing import AbsorbingChain
from instar.numerics.linear.graph import Graph
from instar.numerics.linear.spectrum import Spectrum
from instar.numerics.tolerances import TINY

_LEAST_GROWTH = 1e-11
"""A smaller r may be the rounding of 0."""
_NO_GROWTH = 1e-8
"""At a smaller r immortals pile up, and there is no stable structure."""
_NO_BREEDING = 1e-18
"""A smaller rate adds next to nothing even over the longest path that is followed."""
_FROM_ROOT = 1e-6
"""If the spectral radius of K(r) is this far above 1, some cells decay more slowly than r."""
_BY_SURVIVAL = "growth is set by survival alone, in stages whose offspring never return"
_TOO_COARSE = "the decline is too fast for the finest mesh to follow"


class Renewal:
    """`newborn` has the share of each stage in which life starts, and `guess` is near r."""

    def __init__(
        self, network: Network, newborn: Floats | None, guess: float | None = None
    ) -> None:
        self.network = network
        self.undiscounted = network.kernel(0)
        self._newborn = newborn
        self._guess = guess

    def until(self, age: float) -> Renewal:
        """With every path cut off at this time since entry."""
        return Renewal(self.network.until(age), self._newborn)

    @cached_property
    def _rate_of_growth(self) -> float:
        """This is r if that is above 0, and otherwise 0."""
        network = self.network
        nodes = np.arange(network.size)
        if not network.meshes:
            moves, births, _ = self.undiscounted
            is_replaced = Spectrum(moves + births).root >= 1
            return growth_rate.by_bracketing(network, nodes) if is_replaced else 0.0
        is_expected = self._guess is not None and self._guess > _NO_GROWTH
        if not is_expected and growth_rate.is_above_r(network, _LEAST_GROWTH):
            return 0.0
        return max(growth_rate.by_inverse_iteration(network, nodes, self._guess), 0)

    @cached_property
    def decline(self) -> Decline | None:
        """None if the population grows."""
        return None if self._rate_of_growth > _LEAST_GROWTH else Decline(self.network, self._guess)

    @cached_property
    def r(self) -> float:
        if not self.decline:
            return self._rate_of_growth
        is_rounding = abs(self.decline.r) < _LEAST_GROWTH and self.network.meshes
        return 0.0 if is_rounding else self.decline.r

    @property
    def tail(self) -> Decline | None:
        """The decline, if its rate is set by those who linger to ever greater ages."""
        if self.network.endless.any() and self.r <= _NO_GROWTH:
            raise Undefined(self.why_infinite)
        return self.decline if self.decline and len(self.decline.lingering) else None

    @cached_property
    def _occupied(self) -> Network:
        """Without the cells that nobody reaches, if they would outlast the population."""
        if not self.decline:
            return self.network
        is_slow = self.network.loss + self.r <= _FROM_ROOT * abs(self.r)
        return self.network.emptied(is_slow & ~self.decline.reached)

    @property
    def is_too_coarse(self) -> bool:
        """Whether individuals take so long to pass some cell that they outlast the population."""
        if not self.decline or self.decline.lasting.all() or self.tail:
            return False
        loss = self._occupied.loss[self.network.memoryless]
        is_slow = loss + self.r < -_FROM_ROOT * abs(self.r)
        return bool(is_slow.any()) or self._spectrum.root > 1 + _FROM_ROOT

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self._discounted.moves + self._discounted.births, expected=1)

    @cached_property
    def growth(self) -> Spectrum:
        if self.tail:
            stages = self.network.stages_of(self.tail.lingering)
            raise Undefined(f"the decline is set by the few who linger longest in {stages}")
        if self.is_too_coarse:
            raise Undefined(_TOO_COARSE)
        return self._spectrum

    @property
    def slowest(self) -> Mask:
        """The nodes that set r."""
        if self.network.endless.any() and self.r <= _NO_GROWTH:
            return self.network.endless
        if self.tail:
            return np.isin(np.arange(self.network.size), self.tail.lingering)
        return self.growth.in_dominant

    @property
    def depends_on_start(self) -> bool:
        """Whether some starts never lead to the part that sets r, or several parts tie."""
        if self.tail:
            return not self.tail.graph.leading_to(self.slowest).all()
        growth = self.growth
        return len(growth.dominant) > 1 or not growth.graph.leading_to(growth.in_dominant).all()

    @cached_property
    def _discounted(self) -> Kernel:
        return self._occupied.kernel(self.r)

    @cached_property
    def worth(self) -> Floats:
        """The total reproductive value held in each node, in the units of `growth`'s vectors."""
        by_age = self._occupied.kernel(self.r, power=1)
        return (by_age.moves + by_age.births).left(self.growth.left) * self.growth.right

    @cached_property
    def numbers(self) -> Floats:
        """Of the stable population in each node, in the same units."""
        if self.tail:
            return self.tail.numbers()
        return self._discounted.time * self.growth.right

    def stable_distribution(self) -> Floats:
        return self.network.by_stage(self.numbers) / self.numbers.sum()

    @cached_property
    def entry_value(self) -> Floats:
        """The reproductive value of an entrant to each node."""
        if self.tail:
            return self.tail.entry_values() * self.numbers.sum()
        return self.growth.left * self.numbers.sum() / self.worth.sum()

    def reproductive_value(self) -> Floats:
        shares = self.stable_distribution()
        worth = self.slowest * 1.0 if self.tail else self.worth  # nobody else has any
        means = self.network.by_stage(worth) / worth.sum() / shares
        return np.where(shares > TINY, means, self.entry_value[self.network.first_nodes])

    def parent_age(self) -> float:
        renewal = self.growth.left @ (self._discounted.births @ self.growth.right)
        if renewal == 0:
            raise Undefined(_BY_SURVIVAL)
        return float(self.worth.sum() / renewal)

    @cached_property
    def chain(self) -> AbsorbingChain:
        """One individual's life, with a step for each visit to a node."""
        network = self.network
        moves, births, _ = self.undiscounted
        start = None
        if self._newborn is not None:
            start = accumulate(network.first_nodes, self._newborn, network.size)
        return AbsorbingChain(moves, births, start, network.stages_of, bool(network.meshes))

    @property
    def why_infinite(self) -> str:
        endless = np.flatnonzero(self.network.endless)
        if not len(endless):
            return self.chain.never_die
        return f"some individuals in {self.network.stages_of(endless)} never die"

    @cached_property
    def immortal(self) -> Mask:
        """The nodes from which some individuals never die."""
        return self.chain.immortal | self._leading_to(self.network.endless)

    @cached_property
    def _endless_breeders(self) -> Mask:
        found = self.network.endless.copy()
        for node in np.flatnonzero(found).tolist():
            found[node] = _keeps_breeding(self.network.paths[node])
        return found

    @cached_property
    def endless_births(self) -> Mask:
        """The nodes that lead to an immortal which keeps breeding."""
        return self.chain.endless_births | self._leading_to(self._endless_breeders)

    def _leading_to(self, nodes: Mask) -> Mask:
        return Graph(self.undiscounted.moves).leading_to(nodes)

    def net_reproductive_rate(self) -> float:
        if self._endless_breeders.any():
            raise Undefined(f"{self.why_infinite}, and they keep breeding")
        return self.chain.net_reproductive_rate

    @cached_property
    def remaining(self) -> Floats:
        """Life expectancy on entering each node. It has no meaning for those that are immortal."""
        return self.chain.accrued(self.undiscounted.time)

    @cached_property
    def _arrivals(self) -> Floats:
        """How often a newborn enters a stage at each node. A stage that it never enters is taken
        to start at its first."""
        network = self.network
        found = np.zeros(network.size)
        with contextlib.suppress(Undefined):
            moves = self.undiscounted.moves
            crossing = moves.select(network.stage_of[moves.rows] != network.stage_of[moves.columns])
            found = self.chain.newborn + crossing @ self.chain.visits(self.chain.newborn)
        found[network.first_nodes[network.by_stage(found) == 0]] = 1
        return found

    def on_entry(self, values: Floats) -> Floats:
        """By stage, the mean over the nodes at which a newborn would enter it."""
        weighted = np.where(self._arrivals > 0, self._arrivals * values, 0)
        return self.network.by_stage(weighted) / self.network.by_stage(self._arrivals)

    def at_birth(self, values: Floats) -> float:
        """The mean over the nodes in which life starts."""
        start = self.chain.newborn
        return float(start[start > 0] @ values[start > 0])

    def remaining_life(self) -> Floats:
        """On entering each stage; NaN where it is infinite."""
        return self.on_entry(np.where(self.immortal, np.nan, self.remaining))

    def life_expectancy(self) -> float:
        if self.at_birth(self.immortal * 1.0) > 0:
            raise Undefined(self.why_infinite)
        return self.at_birth(self.remaining)

    def cohort_time(self) -> float:
        """The mean age of a cohort at its births."""
        self.net_reproductive_rate()
        chain = self.chain
        total = chain.offspring @ chain.newborn
        if total == 0:
            raise Undefined("a newborn never reproduces")
        by_age = self.network.kernel(0, power=1)
        waited = by_age.births.column_sums() + by_age.moves.left(chain.offspring)
        return float(waited @ chain.visits(chain.newborn) / total)

    def gradient_of_r(self) -> Gradient | None:
        """None if r is set by a tail, which has no eigenvectors."""
        if self.tail:
            return None
        values = self.growth.left / self.worth.sum()
        return Gradient(self.r, values, values, self.growth.right)

    def gradient_of_net_rate(self) -> Gradient:
        self.net_reproductive_rate()
        return Gradient(0, *self.chain.gradient())

    def change_in_r(self, other: Network) -> float:
        """To first order, for a network that differs slightly."""
        if self.tail:
            return Decline(other, self.r).r - self.r
        kernel = other.kernel(self.r)
        entries = self.growth.right
        gap = kernel.moves @ entries + kernel.births @ entries - self.growth.matrix @ entries
        return float(self.growth.left @ gap / self.worth.sum())

    def change_in_net_rate(self, other: Network) -> float:
        """The same for R0."""
        self.net_reproductive_rate()
        by_births, by_moves, visits = self.chain.gradient()
        kernel = other.kernel(0)
        births = kernel.births @ visits - self.undiscounted.births @ visits
        moves = kernel.moves @ visits - self.undiscounted.moves @ visits
        return float(by_births @ births + by_moves @ moves)


def _keeps_breeding(path: Path) -> bool:
    """Whether any flow goes on over the last tenfold stretch of an endless path."""
    ages = path.way.lived.ages
    is_late = ages > ages.max(initial=0) / 10
    flows = [schedule.rates for schedule in path.schedules if not schedule.route.at_end]
    return any(rates[is_late].max() > _NO_BREEDING for rates in flows)
