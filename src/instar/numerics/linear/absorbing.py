"""One individual's life as an absorbing Markov chain with rewards.

With U the chances of passing from class to class and F the offspring, N = (I - U)^-1 counts the
visits to each class. A reward w that is paid at every visit adds up to w N over a life, and F N is
the next-generation matrix (Caswell 2001, Matrix Population Models, chapter 5).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from instar.arrays import Floats, Ints, Mask
from instar.errors import Undefined
from instar.model.entries import Entries
from instar.numerics.linear.blocks import Operator
from instar.numerics.linear.graph import Graph
from instar.numerics.linear.krylov import Leading
from instar.numerics.linear.operators import Inverse
from instar.numerics.linear.resolvent import Resolvent
from instar.numerics.linear.spectrum import Spectrum, closed_loops

_MOST_VALUES = 20_000_000
"""The visits of every kind of newborn are held at once if they are no more numbers than this."""
_FEW_KINDS = 12
"""On a mesh, iteration is quicker than following more kinds of newborn than this one by one."""


class AbsorbingChain:
    """Expectations over the rest of a life, in steps.

    `newborn` overrides where life starts, `name_of` names some classes for a message, and `is_mesh`
    says whether the classes are cells, so that there are many alike.
    """

    def __init__(
        self,
        survival: Operator,
        births: Operator,
        newborn: Floats | None,
        name_of: Callable[[Ints], str],
        is_mesh: bool,
    ) -> None:
        self.survival = survival
        self.births = births
        self.size = survival.size
        self._newborn = newborn
        self._name_of = name_of
        self._is_mesh = is_mesh
        self._trapped = np.zeros(self.size, dtype=bool)
        """The classes in which nobody dies, and which nobody leaves."""
        self.immortal = self._trapped
        """The classes from which some individuals never die."""
        if isinstance(self.survival, Entries):
            self._graph = Graph(self.survival)
            self._trapped = closed_loops(self._graph)
            self.immortal = self._graph.leading_to(self._trapped)
        self._passing = np.flatnonzero(~self._trapped)
        self.offspring_per_step = self.births.column_sums()
        self.birth_classes = np.flatnonzero(self.births.row_sums())

    @property
    def never_die(self) -> str:
        names = self._name_of(np.flatnonzero(self._trapped))
        return f"nothing is lost from {names}, so some individuals never die"

    @cached_property
    def _fundamental(self) -> Resolvent | Inverse:
        return self._summing(self.survival)

    def _summing(self, survival: Operator) -> Resolvent | Inverse:
        """The inverse of I - U over the classes in which individuals die."""
        if isinstance(survival, Entries):
            return Resolvent(survival.block(self._passing), 1)
        if not (inverse := Inverse(survival, 1)).exists:
            raise Undefined("some individuals never die")
        return inverse

    def visits(self, start: Floats) -> Floats:
        """The expected censuses in each class, leaving out those where nobody dies."""
        found = np.zeros(start.shape)
        found[self._passing] = self._fundamental.solve(start[self._passing])
        return found

    def presence(self) -> Floats:
        """A newborn's visits, where a class in which nobody dies counts as one."""
        return self.visits(self.newborn) + self._trapped

    def accrued(self, reward: Floats) -> Floats:
        """From each class on, the expected sum of a reward that is paid at every census."""
        found = np.zeros(len(reward))
        found[self._passing] = self._fundamental.solve_left(reward[self._passing])
        return found

    @cached_property
    def remaining(self) -> Floats:
        return self.accrued(np.ones(self.size))

    @cached_property
    def lifespan_variance(self) -> Floats:
        return np.maximum(self.accrued(2 * self.remaining - 1) - self.remaining**2, 0)

    @cached_property
    def endless_births(self) -> Mask:
        """The classes that lead to an immortal which keeps breeding."""
        if not self._trapped.any():
            return self._trapped
        breeding = self._graph.leading_to(self.offspring_per_step > 0)
        return self._graph.leading_to(self._trapped & breeding)

    @cached_property
    def offspring(self) -> Floats:
        return self.accrued(self.offspring_per_step)

    def offspring_variance(self, variance: Floats, covariance: Operator) -> Floats:
        """From the variance of one step's offspring and their covariance with the parent's fate."""
        now = self.offspring_per_step
        mean = self.offspring
        cross = now * self.survival.left(mean) + covariance.left(mean)
        return np.maximum(self.accrued(variance + now**2 + 2 * cross) - mean**2, 0)

    def of_newborn(self, mean: Floats, variance: Floats, infinite: Mask) -> tuple[float, float]:
        """The mean and variance for a newborn, which includes the variance among its kinds."""
        start = self.newborn
        if start[infinite].any():
            raise Undefined(self.never_die)
        centre = float(start @ mean)
        return centre, float(start @ (variance + (mean - centre) ** 2))

    @cached_property
    def generations(self) -> Spectrum | Leading:
        """The next-generation matrix, over the classes into which offspring are born."""
        kinds = self.birth_classes
        if self.endless_births[kinds].any():
            raise Undefined(f"{self.never_die}, and they keep breeding")
        if len(kinds) > (_FEW_KINDS if self._is_mesh else _MOST_VALUES // self.size):
            return Leading(
                lambda mix: (self.births @ self.visits(self.spread(mix)))[kinds],
                lambda worth: self.accrued(self.births.left(self.spread(worth)))[kinds],
                len(kinds),
            )
        starts = np.zeros((self.size, len(kinds)))
        starts[kinds, np.arange(len(kinds))] = 1
        columns = [(self.births @ visits)[kinds] for visits in self.visits(starts).T]
        return Spectrum(Entries.from_dense(np.column_stack(columns)))

    @property
    def net_reproductive_rate(self) -> float:
        return self.generations.root if len(self.birth_classes) else 0.0

    def spread(self, over_kinds: Floats) -> Floats:
        vector = np.zeros(self.size)
        vector[self.birth_classes] = over_kinds
        return vector

    @cached_property
    def newborn(self) -> Floats:
        """Where life starts: the next-generation eigenvector, or without births the first class."""
        if self._newborn is not None:
            return self._newborn
        if len(self.birth_classes) == 0 and self._is_mesh:
            raise Undefined("nothing reproduces, so a newborn's state is unknown; use --newborn")
        if len(self.birth_classes) == 0:
            return np.eye(1, self.size)[0]
        if len(self.birth_classes) == 1:
            return self.spread(np.ones(1))
        try:
            return self.spread(self.generations.right)
        except Undefined as reason:
            raise Undefined(
                f"there are several kinds of newborn, in no settled proportion ({reason}); "
                "choose one with --newborn"
            ) from None

    def mean_age_of_births(self) -> float:
        """For a cohort, counting the first census interval as age 1."""
        if self.newborn[self.endless_births].any():
            raise Undefined(f"{self.never_die}, and they keep breeding")
        total = self.offspring @ self.newborn
        if total == 0:
            raise Undefined("a newborn never reproduces")
        return float(self.offspring @ self.visits(self.newborn) / total)

    def _waiting(self, chance: Floats, quiet: Operator) -> tuple[Ints, Resolvent | Inverse]:
        """The classes that can lead to breeding, and the inverse of I - `quiet` over them."""
        if not isinstance(quiet, Entries):
            return self._passing, self._summing(quiet)
        graph = Graph(quiet)
        young = np.flatnonzero(graph.leading_to(chance > 0))
        if closed_loops(graph)[young].any():
            raise Undefined(self.never_die)
        return young, Resolvent(quiet.block(young), 1)

    def visits_until_breeding(self, chance: Floats, quiet: Operator) -> Floats:
        """A newborn's expected censuses in each class, up to the one at which it first breeds."""
        young, waiting = self._waiting(chance, quiet)
        found = np.zeros(self.size)
        found[young] = waiting.solve(self.newborn[young])
        return found

    def maturity(self, chance: Floats, quiet: Operator) -> tuple[float, float, float]:
        """The chance of ever breeding, and the mean and variance of the age at which that first
        happens, from each class's chance of breeding and its survival without doing so."""
        young, waiting = self._waiting(chance, quiet)
        # At age k, these are the chance of breeding, E[k] and E[k (k + 1) / 2].
        moments = [chance[young]]
        for _ in range(3):
            moments.append(waiting.solve_left(moments[-1]))
        ever, ages, triangle = (float(moment @ self.newborn[young]) for moment in moments[1:])
        if ever == 0:
            return 0.0, np.nan, np.nan
        return ever, ages / ever, max((2 * triangle - ages) / ever - (ages / ever) ** 2, 0)

    def gradient(self) -> tuple[Floats, Floats, Floats]:
        """Vectors (a, b, c) for which dR0 = a . (dF c) + b . (dU c)."""
        if self.net_reproductive_rate == 0:
            raise Undefined("R0 is 0")
        if self.endless_births.any():
            raise Undefined(self.never_die)
        generations = self.generations
        future = self.accrued(self.births.left(self.spread(generations.left)))
        return future / generations.root, future, self.visits(self.spread(generations.right))
