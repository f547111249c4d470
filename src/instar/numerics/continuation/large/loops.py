"""A matrix that is mostly ageing, as M = S + U V.

S only leads to later classes. U V is the rest, in a few *loops*: births, staying, and feedbacks.
The terms V S^j U say how much of what enters each loop comes back to each, j + 1 steps later.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from instar.arrays import Floats
from instar.model.entries import Entries
from instar.numerics.continuation.large.jacobian import LargeJacobian
from instar.numerics.linear.blocks import Blocks, Operator
from instar.numerics.tolerances import TINY

MOST_LOOPS = 16
MOST_ENTRIES_PER_CLASS = 200
"""In a power of S. With more, the classes are no chain of ages."""
FEWEST_AGES = 40
"""With fewer on a mesh, Arnoldi's method is quicker."""
VANISHED = 1e-140
"""Smaller terms are dropped, since their products would be slow denormal numbers."""
LARGEST_DISCOUNT = 200
"""The log of a factor that leaves such terms negligible."""


class Loops:
    """`entering` has the columns of U, and `leaving` the rows of V."""

    def __init__(self, ageing: Operator, entering: Floats, leaving: Floats) -> None:
        self.count = len(entering)
        self._ageing = ageing
        self._entering = entering
        self._leaving = leaving
        self._steps = ageing.size if isinstance(ageing, Entries) else _ages(ageing) + 1
        """Everyone has left S by then."""
        self.degree = min(ageing.size, self.count * self._steps)
        """M has no more eigenvalues than this that are not zero."""

    def terms(self, radius: float) -> Floats | None:
        """For each j, V S^j U times radius^(j + 1)."""
        if isinstance(self._ageing, Entries):
            return self._by_leaps(self._ageing, radius)
        cohorts = radius * self._entering
        terms: list[Floats] = []
        while len(terms) < self._steps and cohorts.any():
            terms.append(self._leaving @ cohorts.T)
            cohorts = _flushed(radius * np.array([self._ageing @ own for own in cohorts]))
        return np.array(terms)

    def growth(self) -> float | None:
        """The leading multiplier, if no term is negative: the discount at which a generation just
        replaces itself. None if it is so far from 1 that dropped terms might matter."""
        from scipy.optimize import brentq

        terms = self.terms(1.0) if self.count else None
        if terms is None or not np.isfinite(terms).all():
            return None
        ages = np.arange(1, len(terms) + 1)

        def log_replacement(rate: float) -> float:
            generation = np.tensordot(np.exp(-rate * ages), terms, 1)
            return math.log(np.abs(np.linalg.eigvals(generation)).max() + TINY)

        widest = LARGEST_DISCOUNT / self._steps
        if not log_replacement(-widest) > 0 > log_replacement(widest):
            return None
        return math.exp(brentq(log_replacement, -widest, widest, xtol=1e-16))

    def _by_leaps(self, entries: Entries, radius: float) -> Floats | None:
        """With j = a B + b they are (V S^(a B)) (S^b U). A power of a chain is as sparse as the
        chain, so they take few sparse products."""
        from scipy.sparse import csr_array

        places = entries.rows, entries.columns
        ageing = csr_array((radius * entries.values, places), shape=(entries.size,) * 2)
        doublings = round(math.log2(self._steps) / 2)
        leap = ageing.T
        for _ in range(doublings):
            leap = leap @ leap
            if leap.nnz > MOST_ENTRIES_PER_CLASS * entries.size:
                return None
        near = [radius * self._entering.T]
        for _ in range(2**doublings - 1):
            near.append(_flushed(ageing @ near[-1]))
        far = [self._leaving.T]
        while far[-1].any() and len(far) * len(near) < self._steps:
            far.append(_flushed(leap @ far[-1]))
        count = self.count
        products = (np.hstack(far).T @ np.hstack(near)).reshape(len(far), count, -1, count)
        return products.swapaxes(1, 2).reshape(-1, count, count)[: self._steps]


def loops_of(jacobian: LargeJacobian) -> Loops | None:
    """Of the step from one census to the next. None if it does not have this form."""
    life = jacobian.life
    if jacobian.by_differences:
        return None
    ageing: Operator
    if isinstance(life, Entries):
        ageing = life.select(life.rows > life.columns)
        returns = _returns_by_class(life)
    else:
        ageing = _onward(life)
        if _ages(ageing) < FEWEST_AGES or not _returns_are_pooled(life):
            return None
        returns = _returns_by_block(life)
    # A feedback's units are arbitrary, and must not decide what counts as vanished.
    sizes = np.abs(jacobian.effects).max(axis=1, keepdims=True)
    entering, leaving = list(jacobian.effects / sizes), list(jacobian.duals * sizes)
    for column, row in returns:
        entering.append(column)
        leaving.append(row)
        if len(entering) > MOST_LOOPS:
            break
    if len(entering) > MOST_LOOPS:
        return None
    return Loops(ageing, np.array(entering), np.array(leaving))


def _returns_by_class(life: Entries) -> Iterator[tuple[Floats, Floats]]:
    back = life.select(life.rows <= life.columns)
    for target in np.unique(back.rows):
        entering = (np.arange(life.size) == target).astype(float)
        yield entering, back.left(entering)


def _onward(life: Blocks) -> Blocks:
    blocks = [block.of_groups(block.is_onward) for block in life.blocks]
    return Blocks(life.size, [block for block in blocks if len(block.starts)])


def _ages(ageing: Blocks) -> int:
    """The groups of classes that can be left for a later one."""
    return len({first for block in ageing.blocks for first in block.columns[:, 0].tolist()})


def _returns_are_pooled(life: Blocks) -> bool:
    return all(own.is_pooled or not own.rates[~own.is_onward].any() for own in life.blocks)


def _returns_by_block(life: Blocks) -> Iterator[tuple[Floats, Floats]]:
    for block in life.blocks:
        returns = ~block.is_onward & block.rates.any(axis=1)
        for start in np.unique(block.starts[returns]):
            own = block.of_groups(returns & (block.starts == start))
            entering, leaving = np.zeros((2, life.size))
            entering[start : start + own.cells] = own.land(np.ones((1, 1)))[0]
            leaving[own.columns] = own.rates
            yield entering, leaving


def _flushed(values: Floats) -> Floats:
    values[np.abs(values) < VANISHED] = 0
    return values
