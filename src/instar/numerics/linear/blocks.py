"""A non-negative operator made of blocks that are applied without ever being formed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.model.entries import Entries


class Block(NamedTuple):
    """Each row of `columns` is a group of classes, whose flows land on the classes from `starts`
    on.

    They land by `factors`: none for a single class, and otherwise for each trait a matrix of nodes
    by origins (or by one column, if the origin makes no difference).
    """

    columns: Ints
    rates: Floats
    starts: Ints
    factors: tuple[Any, ...]

    @property
    def cells(self) -> int:
        return math.prod(factor.shape[0] for factor in self.factors)

    @property
    def is_pooled(self) -> bool:
        return all(factor.shape[1] == 1 for factor in self.factors)

    def land(self, flows: Floats) -> Floats:
        """From flows by group and origin to arrivals by group and cell."""
        flows = flows.sum(axis=1, keepdims=True) if self.is_pooled else flows
        if len(self.factors) < 2:
            return (self.factors[0] @ flows.T).T if self.factors else flows
        first, second = self.factors
        return np.array([((first * row) @ second.T).ravel() for row in flows])

    def gather(self, values: Floats) -> Floats:
        """From values by group and cell to their means by group and origin."""
        if len(self.factors) < 2:
            return (self.factors[0].T @ values.T).T if self.factors else values
        first, second = self.factors
        return np.array(
            [((row.reshape(len(first), -1) @ second) * first).sum(axis=0) for row in values]
        )

    def entries(self) -> Iterable[tuple[Ints, Ints, Floats]]:
        shares = self.factors[0] if self.factors else np.ones((1, 1))
        if len(self.factors) == 2:
            shares = (shares[:, None] * self.factors[1][None]).reshape(self.cells, -1)
        if self.is_pooled:
            shares = np.broadcast_to(
                shares.toarray() if hasattr(shares, "toarray") else shares,
                (self.cells, self.rates.shape[1]),
            )
        if hasattr(shares, "tocoo"):
            rows, origins, values = (table := shares.tocoo()).row, table.col, table.data
        else:
            rows, origins = np.nonzero(shares > 1e-30)
            values = shares[rows, origins]
        for columns, rates, start in zip(self.columns, self.rates, self.starts, strict=True):
            yield start + rows, columns[origins], values * rates[origins]

    def work(self) -> int:
        """About how many entries it would have."""
        sparse = len(self.factors) == 1 and hasattr(self.factors[0], "nnz") and not self.is_pooled
        return len(self.starts) * (
            self.factors[0].nnz if sparse else self.cells * self.rates.shape[1]
        )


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
            for start, row in zip(
                block.starts.tolist(), block.land(block.rates * vector[block.columns]), strict=True
            ):
                found[start : start + len(row)] += row
        return found

    def left(self, vector: Floats) -> Floats:
        found = np.zeros(self.size)
        for block in self.blocks:
            found[block.columns] += block.rates * block.gather(
                vector[block.starts[:, None] + np.arange(block.cells)]
            )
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
                for columns, rates, start in zip(
                    block.columns, block.rates, block.starts.tolist(), strict=True
                ):
                    matrix[start : start + block.cells, columns[0] : columns[-1] + 1] += (
                        block.factors[0] * rates
                    )
            else:
                for rows, columns, values in block.entries():
                    np.add.at(matrix, (rows, columns), values)
        return matrix


Operator = Entries | Blocks
