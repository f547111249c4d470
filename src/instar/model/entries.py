"""A square sparse matrix that needs only NumPy, since importing SciPy triples start-up time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints, Mask, accumulate


@dataclass(frozen=True, eq=False)
class Entries:
    """The non-zero entries of a matrix, sorted by column and then row. Columns are the origin."""

    size: int
    rows: Ints
    columns: Ints
    values: Floats

    @classmethod
    def collect(cls, size: int, rows: Any = (), columns: Any = (), values: Any = ()) -> Entries:
        """Add up repeated entries and drop zeros."""
        keys = np.asarray(columns, dtype=np.intp) * size + np.asarray(rows, dtype=np.intp)
        unique, position = np.unique(keys, return_inverse=True)
        sums = accumulate(position, np.asarray(values, dtype=float), len(unique))
        kept = sums != 0
        return cls(size, unique[kept] % size, unique[kept] // size, sums[kept])

    @classmethod
    def from_dense(cls, matrix: Floats) -> Entries:
        columns, rows = np.nonzero(matrix.T)
        return cls(len(matrix), rows, columns, matrix[rows, columns])

    @classmethod
    def add_up(cls, size: int, parts: Iterable[Entries]) -> Entries:
        filled = [part for part in parts if len(part)]
        if len(filled) == 1:
            return filled[0]
        arrays = zip(*((part.rows, part.columns, part.values) for part in filled), strict=True)
        return cls.collect(size, *map(np.concatenate, arrays))

    def __post_init__(self) -> None:
        for array in (self.rows, self.columns, self.values):
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.values)

    def __add__(self, other: Entries) -> Entries:
        return Entries.add_up(self.size, (self, other))

    def __matmul__(self, vector: Floats) -> Floats:
        return accumulate(self.rows, self.values * vector[self.columns], self.size)

    def left(self, vector: Floats) -> Floats:
        """The row vector times the matrix."""
        return accumulate(self.columns, self.values * vector[self.rows], self.size)

    def column_sums(self) -> Floats:
        return accumulate(self.columns, self.values, self.size)

    def row_sums(self) -> Floats:
        return accumulate(self.rows, self.values, self.size)

    def scaled(self, factor: float | Floats) -> Entries:
        values = self.values * factor
        return Entries(self.size, self.rows, self.columns, values).select(values != 0)

    def columns_scaled(self, factors: Floats) -> Entries:
        return self.scaled(factors[self.columns])

    def select(self, kept: Mask) -> Entries:
        return Entries(self.size, self.rows[kept], self.columns[kept], self.values[kept])

    def transposed(self) -> Entries:
        return Entries.collect(self.size, self.columns, self.rows, self.values)

    def block(self, members: Ints) -> Entries:
        """The rows and columns at these increasing positions."""
        if len(members) == self.size:
            return self
        position = np.full(self.size, -1)
        position[members] = np.arange(len(members))
        rows, columns = position[self.rows], position[self.columns]
        kept = (rows >= 0) & (columns >= 0)
        return Entries(len(members), rows[kept], columns[kept], self.values[kept])

    def dense(self) -> Floats:
        matrix = np.zeros((self.size, self.size))
        matrix[self.rows, self.columns] = self.values
        return matrix
