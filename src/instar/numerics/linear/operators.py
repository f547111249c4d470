"""The spectrum and the resolvent of an operator, by whichever method suits its form."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import Undefined
from instar.model.entries import Entries
from instar.numerics.linear.blocks import Blocks, Operator
from instar.numerics.linear.krylov import Apply, by_powers, leading
from instar.numerics.linear.resolvent import Resolvent
from instar.numerics.linear.spectrum import NEGLIGIBLE_ROOT, NO_LOOP, Spectrum

_DENSE = 500


def _is_banded(operator: Blocks) -> bool:
    """A sparse block means small moves, which mix slowly but factorise cheaply."""
    sparse = any(
        hasattr(f, "nnz") and f.shape[1] > 1 for block in operator.blocks for f in block.factors
    )
    return (
        sparse and all(len(block.factors) < 2 for block in operator.blocks) and len(operator) < 2e7
    )


def _with_hubs(operator: Blocks) -> Entries:
    """As entries, except that each pooled block passes through one more class of its own."""
    size, pieces = operator.size, list[Any]()
    for block in operator.blocks:
        if not block.is_pooled or block.cells == 1:
            pieces += block.entries()
            continue
        shares = block.land(np.ones((1, 1)))[0]
        for columns, rates, start in zip(block.columns, block.rates, block.starts, strict=True):
            pieces += [
                (np.full(len(rates), size), columns, rates),
                (start + np.arange(block.cells), np.full(block.cells, size), shares),
            ]
            size += 1
    return Entries.collect(size, *map(np.concatenate, zip(*pieces, strict=True)))


class Inverse:
    """The inverse of shift * I - A, for a shift above the spectral radius if `exists`."""

    def __init__(self, operator: Blocks, shift: float) -> None:
        self._operator, self._shift = operator, shift
        self._direct: Any = None
        self.exists = True
        if _is_banded(operator):
            entries = _with_hubs(operator.scaled(1 / shift))
            self._direct, self._extra = Resolvent(entries, 1), entries.size - operator.size
            self.exists = bool(np.all(self._direct.pivots > 1e-10))
        elif operator.size <= 3 * _DENSE:
            self._dense = np.linalg.inv(
                shift * (1 + 1e-15) * np.eye(operator.size) - operator.dense()
            )
            self.exists = bool(
                0 < self._dense.sum(axis=0).min() <= self._dense.sum(axis=0).max() < 1e10 / shift
            )

    def solve(self, vector: Floats) -> Floats:
        if vector.ndim > 1:
            return np.column_stack([self.solve(column) for column in vector.T])
        if self._direct is not None:
            return self._direct.solve(np.pad(vector, (0, self._extra)))[: len(vector)] / self._shift
        return (
            self._dense @ vector
            if hasattr(self, "_dense")
            else self._iterated(self._operator.__matmul__, vector)
        )

    def solve_left(self, vector: Floats) -> Floats:
        if self._direct is not None:
            return (
                self._direct.solve_left(np.pad(vector, (0, self._extra)))[: len(vector)]
                / self._shift
            )
        return (
            vector @ self._dense
            if hasattr(self, "_dense")
            else self._iterated(self._operator.left, vector)
        )

    def _iterated(self, apply: Callable[[Floats], Floats], vector: Floats) -> Floats:
        from scipy.sparse.linalg import LinearOperator, gmres

        system = LinearOperator(
            (len(vector),) * 2, lambda x: self._shift * x - apply(x), dtype=float
        )
        found, failed = gmres(system, vector, rtol=1e-12, atol=0, restart=80, maxiter=10)
        if failed or np.abs(found).max() > 1e10 * np.abs(vector).max():
            raise Undefined("some individuals never die")
        return found


class KernelSpectrum:
    """`Spectrum` for an operator on a mesh. Its graph says nothing, since tails reach
    everywhere."""

    def __init__(self, operator: Blocks) -> None:
        self.matrix, size = operator, operator.size
        self._apply: Apply = operator.__matmul__
        self._apply_left: Apply = operator.left
        quick = None
        if size <= _DENSE:
            dense = operator.dense()
            self._apply, self._apply_left = dense.__matmul__, dense.T.__matmul__
            quick = by_powers(dense) if size < 250 else None
        self._inverse = self._near_inverse() if not quick and _is_banded(operator) else None
        root, self._right = quick or self._leading(
            self._inverse.solve if self._inverse else self._apply
        )
        self.root = float(self._apply(self._right).sum()) if self._inverse else max(root, 0)

    def _leading(self, apply: Apply) -> tuple[float, Floats]:
        return leading(apply, np.ones(self.matrix.size))

    def _near_inverse(self) -> Inverse | None:
        """For a shift just above the root, found by bisection."""
        low, high = 0.0, 1.001 * self.matrix.column_sums().max()
        best = Inverse(self.matrix, high) if high > 0 else None
        while high - low > 2e-3 * high > 1e-200:
            shift = (low + high) / 2 if high < 4 or low > 0 else np.sqrt(high)
            trial = Inverse(self.matrix, shift)
            low, high, best = (low, shift, trial) if trial.exists else (shift, high, best)
        return best

    @cached_property
    def period(self) -> int:
        """That of the groups of classes, such as ages, between which the blocks move
        individuals."""
        arrows = [(start, columns[0]) for block in self.matrix.blocks
                  for start, columns,
                  rates in zip(block.starts, block.columns, block.rates,
                  strict=True) if rates.any()]  # fmt: skip
        groups, places = np.unique(arrows, return_inverse=True)
        rows, columns = places.reshape(-1, 2).T
        masses = np.add.reduceat(self.right, groups)
        present = (masses[rows] > 1e-14) & (masses[columns] > 1e-14)
        return Spectrum(
            Entries.collect(len(groups), rows[present], columns[present], np.ones(present.sum()))
        ).period

    @property
    def right(self) -> Floats:
        if self.root == 0:
            raise Undefined(NO_LOOP)
        return self._right

    @cached_property
    def left(self) -> Floats:
        vector = self._leading(self._inverse.solve_left if self._inverse else self._apply_left)[1]
        if vector @ self.right < 1e-300:
            raise Undefined("lambda is a repeated eigenvalue")
        return vector / (vector @ self.right)

    @cached_property
    def subdominant(self) -> float:
        if self.matrix.size <= 3 * _DENSE:
            roots = np.linalg.eigvals(self.matrix.dense())
        else:
            from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

            operator = LinearOperator((self.matrix.size,) * 2, self._apply, dtype=float)
            try:
                roots = eigs(
                    operator,
                    3,
                    v0=self.right + 1 / self.matrix.size,
                    ncv=40,
                    tol=1e-8,
                    maxiter=30,
                    return_eigenvectors=False,
                )
            except ArpackNoConvergence:
                raise Undefined(
                    "the second eigenvalue is too close to the first to be found"
                ) from None
        second = float(np.sort(np.abs(roots))[-2])
        return min(second, self.root) if second > NEGLIGIBLE_ROOT * self.root else 0.0


Growth = Spectrum | KernelSpectrum


def spectrum_of(operator: Operator) -> Growth:
    return Spectrum(operator) if isinstance(operator, Entries) else KernelSpectrum(operator)
