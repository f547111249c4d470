"""A non-negative operator made of blocks that are applied without ever being formed.

With two traits that change independently, a block's entries are rate(j) P(a | j) Q(b | j) for the
origin j and the target cell (a, b). Only P and Q are stored, which takes far less room.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints, Mask, accumulate
from instar.model.entries import Entries

MANY_GROUPS = 16
"""With more, one scatter is quicker than a loop over them."""
NEGLIGIBLE_SHARE = 1e-30
"""Smaller shares, from the far tails of a distribution, are left out of explicit entries."""


def is_sparse(factor: Any) -> bool:
    """Whether it is one of SciPy's sparse arrays, which this finds out without importing SciPy."""
    return hasattr(factor, "nnz")


class Block(NamedTuple):
    """The flows out of several groups of classes, such as ages, that all land in the same way."""

    columns: Ints
    """By group, the classes of origin."""
    rates: Floats
    """By group and origin."""
    starts: Ints
    """By group, the first of the consecutive classes (cells) on which its flows land."""
    factors: tuple[Any, ...]
    """For each trait, the shares by node and origin; with one column if the origin makes no
    difference. There are none if the flows land on a single class."""
    alike: int = 1
    """The first of two factors is the same for runs of this many origins. That is so if the first
    trait does not depend on the second, and it saves a power of the number of nodes."""
    period: int = 1
    """If above 1, the second of two factors repeats after this many origins. That is so if the
    second trait does not depend on the first, as when it never changes, and it saves as much."""
    kept: int | None = None
    """Which of two traits stays on its node, if one does."""
    origin_shape: tuple[int, int] | None = None
    """If the second trait depends on the new value of the first: the nodes of the origin's two
    traits. The second factor then has four axes: its node, the first trait's new node, and those
    two, of which either has the length 1 if it makes no difference."""

    @property
    def cells(self) -> int:
        return math.prod(factor.shape[0] for factor in self.factors)

    @property
    def is_pooled(self) -> bool:
        """Whether all origins land alike."""
        return all(factor.shape[1] == 1 for factor in self.factors)

    @property
    def is_onward(self) -> Mask:
        """By group: whether its flows lead to later classes, as in ageing."""
        return self.starts > self.columns[:, -1]

    def of_groups(self, kept: Mask) -> Block:
        return self._replace(
            columns=self.columns[kept], rates=self.rates[kept], starts=self.starts[kept]
        )

    def land(self, flows: Floats) -> Floats:
        """From flows by group and origin to arrivals by group and cell."""
        if self.is_pooled:
            flows = flows.sum(axis=1, keepdims=True)
        if not self.factors:
            return flows
        if len(self.factors) == 1:
            return (self.factors[0] @ flows.T).T
        if self.origin_shape:
            return np.array([self._land_dependent(row) for row in flows])
        if self.alike > 1:
            by_run, within = self._by_runs()
            sums = within @ flows.T.reshape(len(within), self.alike, -1)
            return (by_run @ sums.transpose(2, 0, 1)).reshape(len(flows), -1)
        if self.period > 1:
            across, by_place = self._by_periods()
            sums = np.einsum("arp,grp->gap", across, flows.reshape(len(flows), -1, self.period))
            return (sums @ by_place.T).reshape(len(flows), -1)
        first, second = self.factors
        if is_sparse(first):
            return np.array([(first.multiply(row) @ second.T).ravel() for row in flows])
        if is_sparse(second):
            return np.array([(second.multiply(row) @ first.T).T.ravel() for row in flows])
        return np.array([((first * row) @ second.T).ravel() for row in flows])

    def gather(self, values: Floats) -> Floats:
        """From values by group and cell to their means by group and origin."""
        if not self.factors:
            return values
        if len(self.factors) == 1:
            return (self.factors[0].T @ values.T).T
        if self.origin_shape:
            return np.array([self._gather_dependent(row) for row in values])
        if self.alike > 1:
            by_run, within = self._by_runs()
            means = by_run.T @ values.reshape(len(values), len(by_run), -1)
            return (means.swapaxes(0, 1) @ within).swapaxes(0, 1).reshape(len(values), -1)
        if self.period > 1:
            across, by_place = self._by_periods()
            means = values.reshape(len(values), len(across), -1) @ by_place
            return np.einsum("arp,gap->grp", across, means).reshape(len(values), -1)
        first, second = self.factors
        tables = values.reshape(len(values), first.shape[0], -1)
        if is_sparse(first):
            return np.array([np.einsum("ob,bo->o", first.T @ own, second) for own in tables])
        return np.array([np.einsum("oa,ao->o", second.T @ own.T, first) for own in tables])

    def _first_by_traits(self) -> Floats:
        """The first factor, by node and the origin's two traits."""
        return self.factors[0].reshape(-1, *self.origin_shape or ())

    def _land_dependent(self, flows: Floats) -> Floats:
        first, second = self._first_by_traits(), self.factors[1]
        idle = tuple(axis for axis in (1, 2) if second.shape[axis + 1] == 1)
        midway = (first * flows.reshape(first.shape[1:])).sum(axis=idle, keepdims=True)
        return np.einsum("baij,aij->ab", second, midway).ravel()

    def _gather_dependent(self, values: Floats) -> Floats:
        first, second = self._first_by_traits(), self.factors[1]
        midway = np.einsum("baij,ab->aij", second, values.reshape(len(first), -1))
        return (first * midway).sum(axis=0).ravel()

    def _by_runs(self) -> tuple[Floats, Floats]:
        """The first factor by node and run, and the second by run, node and origin in the run."""
        first, second = self.factors
        within = second.reshape(len(second), -1, self.alike).swapaxes(0, 1)
        return np.ascontiguousarray(first[:, :: self.alike]), within

    def _by_periods(self) -> tuple[Floats, Floats]:
        """The first factor by node, period and place in it, and the second by node and place."""
        first, second = self.factors
        across = first.reshape(len(first), -1, self.period)
        return across, np.ascontiguousarray(second[:, : self.period])

    def groups(self) -> Iterable[tuple[Ints, Floats, int]]:
        """Each group's columns, rates and start."""
        return zip(self.columns, self.rates, self.starts.tolist(), strict=True)

    def _shares(self) -> Any:
        """By cell and origin."""
        shares: Any = self.factors[0] if self.factors else np.ones((1, 1))
        if self.origin_shape:
            shares = self._first_by_traits()[:, None] * self.factors[1].swapaxes(0, 1)
            shares = shares.reshape(self.cells, -1)
        elif len(self.factors) == 2:
            first, second = (own.toarray() if is_sparse(own) else own for own in self.factors)
            shares = (first[:, None] * second[None]).reshape(self.cells, -1)
        if not self.is_pooled:
            return shares
        column = shares.toarray() if is_sparse(shares) else shares
        return np.broadcast_to(column, (self.cells, self.rates.shape[1]))

    def entries(self) -> Iterable[tuple[Ints, Ints, Floats]]:
        """Each group's rows, columns and values."""
        cells, origins, values = self._listed_shares()
        for columns, rates, start in self.groups():
            yield start + cells.astype(np.intp), columns[origins], values * rates[origins]

    def _listed_shares(self) -> tuple[Ints, Ints, Floats]:
        """The cell, origin and value of each that is not negligible."""
        if self.kept is not None:
            factors = [own.toarray() if is_sparse(own) else own for own in self.factors]
            moving = factors[1 - self.kept]
            nodes, origins = np.nonzero(moving > NEGLIGIBLE_SHARE)
            staying = factors[self.kept].argmax(axis=0)[origins]
            first, second = (nodes, staying) if self.kept else (staying, nodes)
            return first * len(factors[1]) + second, origins, moving[nodes, origins]
        shares = self._shares()
        if is_sparse(shares):
            table = shares.tocoo()
            return table.row, table.col, table.data
        cells, origins = np.nonzero(shares > NEGLIGIBLE_SHARE)
        return cells, origins, shares[cells, origins]

    def work(self) -> int:
        """About how many entries it would have."""
        if len(self.factors) == 1 and is_sparse(self.factors[0]) and not self.is_pooled:
            return len(self.starts) * self.factors[0].nnz
        return len(self.starts) * self.cells * self.rates.shape[1]


@dataclass(frozen=True, eq=False)
class Blocks:
    """It has as much of the interface of `Entries` as the analyses need."""

    size: int
    blocks: Sequence[Block] = ()

    def __len__(self) -> int:
        """The work of one product, in multiplications."""
        return sum(block.work() for block in self.blocks if block.rates.any())

    def __add__(self, other: Blocks) -> Blocks:
        return Blocks(self.size, (*self.blocks, *other.blocks))

    def __matmul__(self, vector: Floats) -> Floats:
        found = np.zeros(self.size)
        for block in self.blocks:
            arrivals = block.land(block.rates * vector[block.columns])
            if len(arrivals) > MANY_GROUPS:
                targets = block.starts[:, None] + np.arange(block.cells)
                found += accumulate(targets.ravel(), arrivals.ravel(), self.size)
                continue
            for start, row in zip(block.starts.tolist(), arrivals, strict=True):
                found[start : start + len(row)] += row
        return found

    def left(self, vector: Floats) -> Floats:
        found = np.zeros(self.size)
        for block in self.blocks:
            targets = block.starts[:, None] + np.arange(block.cells)
            found[block.columns] += block.rates * block.gather(vector[targets])
        return found

    def column_sums(self) -> Floats:
        return self.left(np.ones(self.size))

    def row_sums(self) -> Floats:
        return self @ np.ones(self.size)

    def scaled(self, factor: float) -> Blocks:
        return Blocks(
            self.size, [block._replace(rates=block.rates * factor) for block in self.blocks]
        )

    def columns_scaled(self, factors: Floats) -> Blocks:
        return Blocks(
            self.size,
            [block._replace(rates=block.rates * factors[block.columns]) for block in self.blocks],
        )

    def entries(self) -> Entries:
        pieces = [piece for block in self.blocks for piece in block.entries()]
        return Entries.collect(self.size, *map(np.concatenate, zip(*pieces, strict=True)))

    def dense(self) -> Floats:
        matrix = np.zeros((self.size, self.size))
        for block in self.blocks:
            if len(block.factors) == 1 and isinstance(block.factors[0], np.ndarray):
                for columns, rates, start in block.groups():
                    targets = slice(start, start + block.cells)
                    origins = slice(columns[0], columns[-1] + 1)
                    matrix[targets, origins] += block.factors[0] * rates
            else:
                for rows, columns, values in block.entries():
                    np.add.at(matrix, (rows, columns), values)
        return matrix


Operator = Entries | Blocks
