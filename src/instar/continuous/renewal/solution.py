"""The growth rate, stable structure and lifetimes that follow from one renewal network."""

from __future__ import annotations

import contextlib
import math
from functools import cached_property

import numpy as np

from instar.arrays import Floats, Mask, accumulate
from instar.continuous.renewal.network import Kernel, Network
from instar.errors import Undefined
from instar.model.entries import Entries
from instar.numerics.linear.absorbing import AbsorbingChain
from instar.numerics.linear.graph import Graph
from instar.numerics.linear.resolvent import Resolvent, elimination_order
from instar.numerics.linear.spectrum import NO_LOOP, Spectrum


class Renewal:
    """With K(s) the kernel discounted at the rate s, r is where its spectral radius is 1."""

    def __init__(
        self, network: Network, newborn: Floats | None, guess: float | None = None
    ) -> None:
        self.network, self._guess = network, guess
        self.now = network.kernel(0)
        self._newborn = None
        if newborn is not None:
            self._newborn = accumulate(network.first_nodes, newborn, len(network.loss))

    def by_stage(self, values: Floats) -> Floats:
        return accumulate(self.network.stage_of, values, len(self.network.stages))

    def _spectrum(self, rate: float, expected: float | None = None) -> Spectrum:
        kernel = self.network.kernel(rate)
        return Spectrum(kernel.moves + kernel.births, expected)

    @cached_property
    def r(self) -> float:
        from scipy.optimize import brentq

        def excess(rate: float) -> float:
            return math.log(self._spectrum(rate).root + 1e-300)

        network = self.network
        if network.meshes:
            return self._by_inverse_iteration()
        if not len(network.memoryless) and self._spectrum(0).root == 0:
            raise Undefined(NO_LOOP)
        least = -network.loss[network.memoryless].min(initial=math.inf)
        least = max(least, 1e-9) if self._endless.any() else least
        centre = max(self._guess or 0.0, least)
        step = 0.02 * abs(centre) or 1 / min(max(self.now.time.max(), 1e-6), 1e6)
        start = excess(centre)
        inner = outer = centre
        for _ in range(200):
            inner, outer = outer, max(outer + math.copysign(step, start), least)
            if start == 0 or (value := excess(outer)) * start <= 0:
                return (
                    centre
                    if start == 0
                    else float(brentq(excess, inner, outer, xtol=1e-15 * step, rtol=1e-14))
                )
            if outer == least and value < 0:
                return 0.0 if self._endless.any() else float(least)
            step *= 3
        raise Undefined("the growth rate is infinite")

    def _by_inverse_iteration(self) -> float:
        """For a generator Q: iterate with the inverse of (shift - Q), from shifts that come down to
        r. A shift is above r exactly when all its pivots are positive."""
        network, order = self.network, elimination_order(self.now.moves + self.now.births)
        low = -network.loss[network.memoryless].min()
        shift = high = (
            float(network.births.column_sums().max())
            + 1e-6 * network.loss[network.memoryless].max()
        )
        if self._guess is not None:
            shift = min(max(self._guess + 0.05 * abs(self._guess) + 1e-4 * (high - low), low), high)
        numbers, estimate = np.ones(len(network.loss)), math.inf
        for _ in range(200):
            kernel = network.kernel(shift)
            resolvent = Resolvent(kernel.moves + kernel.births, 1, order)
            if not np.all(resolvent.pivots > 0):
                low, shift = (
                    shift,
                    (shift + high) / 2
                    if high - shift < 20 * (shift - low)
                    else shift + 2 * (shift - low),
                )
            else:
                high = shift
                for _ in range(8):
                    numbers = kernel.time * resolvent.solve(numbers / numbers.sum())
                    earlier, estimate = estimate, shift - 1 / numbers.sum()
                if abs(estimate - earlier) <= 1e-14 * (abs(estimate) + shift - estimate):
                    return float(estimate)
                shift = max(estimate, low) + 0.05 * (high - max(estimate, low))
            if high - low <= 1e-13 * abs(high):
                break
        return high

    @cached_property
    def _endless(self) -> Mask:
        """Nodes whose path never ends, for some of those who take it."""
        found = np.zeros(len(self.network.loss), dtype=bool)
        found[[node for node, (path, _) in self.network.paths.items() if path.immortal]] = True
        return found

    @cached_property
    def growth(self) -> Spectrum:
        if self._endless.any() and self.r <= 1e-8:
            raise Undefined(self._never_die)
        return self._spectrum(self.r, 1)

    @property
    def _never_die(self) -> str:
        return (
            f"some individuals in {self.network.stages_of(np.flatnonzero(self._endless))} never die"
        )

    @cached_property
    def kernel(self) -> Kernel:
        return self.network.kernel(self.r)

    def _slope(self, rate: float) -> tuple[Entries, Entries]:
        """Minus the derivative of the moves and births, by fourth-order differences."""
        network = self.network
        longest = [
            1
            / (
                network.loss[network.memoryless].min(initial=math.inf)
                + rate
                + 1e-3 / self.now.time.max()
            )
        ]
        for path, _ in network.paths.values():
            logs = path.lived.log_weights - rate * path.lived.ages
            longest += [path.lived.ages[logs > logs.max() - 10].max()] if len(logs) else []
        step = 1e-3 / max(longest)
        terms = [
            (network.kernel(rate + k * step), w / (12 * step))
            for k, w in ((-2, -1), (-1, 8), (1, -8), (2, 1))
        ]
        size = len(network.loss)
        moves, births = (
            Entries.add_up(size, [getattr(k, part).scaled(w) for k, w in terms])
            for part in ("moves", "births")
        )
        return moves, births

    @cached_property
    def worth(self) -> Floats:
        """The total reproductive value held in each node, in the units of `growth`'s vectors."""
        moves, births = self._slope(self.r)
        return np.maximum((moves + births).left(self.growth.left), 0) * self.growth.right

    @cached_property
    def numbers(self) -> Floats:
        return self.kernel.time * self.growth.right

    def stable_distribution(self) -> Floats:
        return self.by_stage(self.numbers) / self.numbers.sum()

    @cached_property
    def entry_value(self) -> Floats:
        """The reproductive value of an entrant to each node."""
        return self.growth.left * self.numbers.sum() / self.worth.sum()

    def reproductive_value(self) -> Floats:
        shares = self.stable_distribution()
        means = self.by_stage(self.worth) / self.worth.sum() / shares
        return np.where(shares > 1e-300, means, self.entry_value[self.network.first_nodes])

    def parent_age(self) -> float:
        renewal = self.growth.left @ (self.kernel.births @ self.growth.right)
        if renewal == 0:
            raise Undefined(
                "growth is set by survival alone, in stages whose offspring never return"
            )
        return float(self.worth.sum() / renewal)

    @cached_property
    def life(self) -> AbsorbingChain:
        is_mesh = bool(self.network.meshes)
        return AbsorbingChain(
            self.now.moves, self.now.births, self._newborn, self.network.stages_of, is_mesh
        )

    def net_reproductive_rate(self) -> float:
        for path, schedules in self.network.paths.values():
            late = path.lived.ages > path.lived.ages.max(initial=0) / 10
            if path.immortal and any(
                not s.at_end and s.rates[late].max() > 1e-18 for s in schedules
            ):
                raise Undefined(f"{self._never_die}, and they keep breeding")
        return self.life.net_reproductive_rate

    @cached_property
    def _remaining(self) -> Floats:
        infinite = self.life.immortal | Graph(self.now.moves).leading_to(self._endless)
        return np.where(infinite, np.nan, self.life.accrued(self.now.time))

    @property
    def why_infinite(self) -> str:
        return self._never_die if self._endless.any() else self.life.never_die

    def remaining_life(self) -> Floats:
        """On entering each stage, in the states in which a newborn would; NaN where it is
        infinite."""
        arrivals: Floats = np.zeros(self.life.size)
        with contextlib.suppress(Undefined):
            moves = self.now.moves
            crossing = moves.select(
                self.network.stage_of[moves.rows] != self.network.stage_of[moves.columns]
            )
            arrivals = self.life.newborn + crossing @ self.life.visits(self.life.newborn)
        arrivals[self.network.first_nodes[self.by_stage(arrivals) == 0]] = 1
        return self.by_stage(np.where(arrivals > 0, arrivals * self._remaining, 0)) / self.by_stage(
            arrivals
        )

    def life_expectancy(self) -> float:
        start = self.life.newborn
        if np.isnan(self._remaining[start > 0]).any():
            raise Undefined(self.why_infinite)
        return float(start[start > 0] @ self._remaining[start > 0])

    def cohort_time(self) -> float:
        self.net_reproductive_rate()
        life = self.life
        if (total := life.offspring @ life.newborn) == 0:
            raise Undefined("a newborn never reproduces")
        moves, births = self._slope(0)
        return float(
            (births.column_sums() + moves.left(life.offspring)) @ life.visits(life.newborn) / total
        )

    def change_in_r(self, other: Network) -> float:
        """To first order, for a network that differs slightly."""
        kernel, growth = other.kernel(self.r), self.growth
        gap = (
            kernel.moves @ growth.right
            + kernel.births @ growth.right
            - growth.matrix @ growth.right
        )
        return float(growth.left @ gap / self.worth.sum())

    def change_in_net_rate(self, other: Network) -> float:
        self.net_reproductive_rate()
        kernel, (by_births, by_moves, visits) = other.kernel(0), self.life.gradient()
        births, moves = (
            getattr(kernel, k) @ visits - getattr(self.now, k) @ visits for k in ("births", "moves")
        )
        return float(by_births @ births + by_moves @ moves)
