"""The spectrum and the resolvent of an operator, by whichever method suits its form.

form                    linear systems     growth rate
explicit entries        `Resolvent`        `Spectrum`
a banded kernel         sparse LU          Arnoldi, on the inverse for a shift near the root
a small kernel          a dense inverse    the power method, or else Arnoldi
one with a kept trait   sparse LU          Arnoldi
a large kernel          GMRES              Arnoldi
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints
from instar.errors import Undefined
from instar.model.entries import Entries
from instar.numerics.linear.blocks import Blocks, Operator, is_sparse
from instar.numerics.linear.krylov import ROUNDING, Apply, by_powers, leading, leading_if_found
from instar.numerics.linear.resolvent import Resolvent, elimination_order
from instar.numerics.linear.spectrum import NEGLIGIBLE_ROOT, NO_LOOP, Spectrum
from instar.numerics.tolerances import TINY

# The most classes for which each method is the quickest.
POWER_METHOD_BELOW = 250
DENSE_PRODUCTS = 500
DENSE_ALGEBRA = 1500
MOST_BANDED_ENTRIES = 2e7
MOST_KEPT_ENTRIES = 2e6

SMALLEST_PIVOT = 1e-10
LARGEST_INVERSE = 1e10
"""Beyond either, the shift is taken to be an eigenvalue."""
SHIFT_TOLERANCE = 2e-3
"""A shift within this share of the root separates it well enough from the other eigenvalues."""
BOUNDING_STEPS = 25
"""These solutions cost less than one factorisation."""
MOST_CORRECTIONS = 30
EMPTY_GROUP = 1e-14
"""As a share of the stable population."""


def is_banded(operator: Blocks) -> bool:
    """A sparse block means small moves, which mix slowly but factorise cheaply."""
    if any(len(block.factors) > 1 for block in operator.blocks):
        return False
    factors = [factor for block in operator.blocks for factor in block.factors]
    has_small_moves = any(is_sparse(factor) and factor.shape[1] > 1 for factor in factors)
    return has_small_moves and len(operator) < MOST_BANDED_ENTRIES


def falls_apart(operator: Blocks) -> bool:
    """Whether it is a small kernel for each value of a trait that is kept, and little else. Then it
    factorises with little fill."""
    entries = 0
    for block in operator.blocks:
        if block.kept is not None:
            entries += block.work() // block.factors[block.kept].shape[0]
        elif not block.is_pooled:
            entries += block.work()
    return entries < MOST_KEPT_ENTRIES and any(own.kept is not None for own in operator.blocks)


def with_hubs(operator: Blocks) -> Entries:
    """As entries, except that each pooled block passes through one more class of its own. That
    takes a row and a column, where the block itself would be dense."""
    size = operator.size
    pieces: list[Any] = []
    for block in operator.blocks:
        if not block.is_pooled or block.cells == 1:
            pieces += block.entries()
            continue
        shares = block.land(np.ones((1, 1)))[0]
        for columns, rates, start in block.groups():
            hub = size
            size += 1
            pieces.append((np.full(len(rates), hub), columns, rates))
            pieces.append((start + np.arange(block.cells), np.full(block.cells, hub), shares))
    return Entries.collect(size, *map(np.concatenate, zip(*pieces, strict=True)))


class Inverse:
    """The inverse of shift * I - A, for a shift above the spectral radius if `exists`. One `like`
    it, for another shift, saves listing and ordering the entries again."""

    def __init__(self, operator: Blocks, shift: float, like: Inverse | None = None) -> None:
        self._operator = operator
        self._shift = shift
        self._banded: Resolvent | None = None
        self._dense: Floats | None = None
        self.exists = True  # GMRES finds out only when it is used
        if is_banded(operator) or falls_apart(operator):
            self._entries: Entries = like._entries if like else with_hubs(operator)
            self._order: Ints = like._order if like else elimination_order(self._entries)
            self._hubs = self._entries.size - operator.size
            # Passing through a hub takes no step, so the shift does not apply there.
            factors = np.append(np.full(operator.size, 1 / shift), np.ones(self._hubs))
            self._banded = Resolvent(self._entries.columns_scaled(factors), 1, self._order)
            self.exists = bool(np.all(self._banded.pivots > SMALLEST_PIVOT))
        elif operator.size <= DENSE_ALGEBRA:
            diagonal = shift * (1 + 1e-15) * np.eye(operator.size)  # never exactly singular
            self._dense = np.linalg.inv(diagonal - operator.dense())
            sums = self._dense.sum(axis=0)
            self.exists = bool(sums.min() > 0 and sums.max() < LARGEST_INVERSE / shift)

    def solve(self, vector: Floats) -> Floats:
        if vector.ndim > 1:
            return np.column_stack([self.solve(column) for column in vector.T])
        if self._banded is not None:
            return self._through_hubs(self._banded.solve, vector)
        if self._dense is not None:
            return self._dense @ vector
        return self._by_gmres(self._operator.__matmul__, vector)

    def solve_left(self, vector: Floats) -> Floats:
        if self._banded is not None:
            return self._through_hubs(self._banded.solve_left, vector)
        if self._dense is not None:
            return vector @ self._dense
        return self._by_gmres(self._operator.left, vector)

    def root_bounds(self) -> tuple[float, float]:
        """Of the spectral radius. That of the inverse lies between the least and the greatest
        factor by which it stretches the parts of any positive vector (Collatz and Wielandt)."""
        image: Floats = np.ones(self._operator.size)
        with np.errstate(all="ignore"):
            for _ in range(BOUNDING_STEPS):
                vector = np.maximum(image / image.max(), TINY)
                image = self.solve_left(vector)
            factors = image / vector
        if not np.all(np.isfinite(factors) & (factors > 0)):
            return 0.0, self._shift
        return self._shift - 1 / factors.min(), self._shift - 1 / factors.max()

    def _through_hubs(self, solve: Apply, vector: Floats) -> Floats:
        return solve(np.pad(vector, (0, self._hubs)))[: len(vector)] / self._shift

    def _by_gmres(self, apply: Apply, vector: Floats) -> Floats:
        from scipy.sparse.linalg import LinearOperator, gmres

        shape = (len(vector), len(vector))
        system = LinearOperator(shape, lambda x: self._shift * x - apply(x), dtype=float)
        found, failed = gmres(system, vector, rtol=1e-12, atol=0, restart=80, maxiter=10)
        if failed or np.abs(found).max() > LARGEST_INVERSE * np.abs(vector).max():
            raise Undefined("some individuals never die")
        return found


class KernelSpectrum:
    """`Spectrum` for an operator on a mesh, whose graph says nothing: tails reach everywhere."""

    def __init__(self, operator: Blocks) -> None:
        self.matrix = operator
        self._apply: Apply = operator.__matmul__
        self._apply_left: Apply = operator.left
        self._inverse: Inverse | None = None
        found = None
        if operator.size <= DENSE_PRODUCTS:
            dense = operator.dense()
            self._apply = dense.__matmul__
            self._apply_left = dense.T.__matmul__
            if operator.size < POWER_METHOD_BELOW:
                found = by_powers(dense)
        if found is None and is_banded(operator):
            self._inverse = self._near_inverse()
        if self._inverse:
            # The inverse has the same eigenvectors, and its eigenvalues are much further apart.
            _, self._right = self._leading(self._inverse.solve)
            self.root = float(self._apply(self._right).sum())
        else:
            root, self._right = found or self._leading(self._apply)
            self.root = max(root, 0)

    def _leading(self, apply: Apply) -> tuple[float, Floats]:
        return leading(apply, np.ones(self.matrix.size))

    def _near_inverse(self) -> Inverse | None:
        """For a shift just above the root. Each inverse narrows the bounds on the root, which
        saves most steps of a bisection."""
        low = 0.0
        high = 1.001 * self.matrix.column_sums().max()  # the root is at most the largest sum
        if not high > 0:
            return None
        best = trial = Inverse(self.matrix, high)
        while high - low > SHIFT_TOLERANCE * high > 1e-200:  # a root of 0 must end it too
            least, most = trial.root_bounds() if trial.exists else (low, high)
            low = max(low, least)
            if high - low <= SHIFT_TOLERANCE * high:
                break
            # Large litters make the first bound far too high, and square roots bring it down fast.
            shift = np.sqrt(high) if low == 0 and high >= 4 else (low + high) / 2
            if low < (above_root := most + SHIFT_TOLERANCE / 4 * high) < shift:
                shift = above_root
            trial = Inverse(self.matrix, shift, like=best)
            if trial.exists:
                high = shift
                best = trial
            else:
                low = shift
        return best

    def root_of_similar(self, other: Operator) -> float | None:
        """Of an operator that hardly differs, by corrections with our own inverse (Neumaier's
        residual inverse iteration). None if there is no inverse, or they do not converge."""
        if self._inverse is None:
            return None
        vector = self.right
        root = np.inf
        for _ in range(MOST_CORRECTIONS):
            image = other @ vector
            earlier = root
            root = float(self.left @ image / (self.left @ vector))
            if abs(root - earlier) <= ROUNDING * root:
                return root
            vector = vector + self._inverse.solve(image - root * vector)
        return None

    @cached_property
    def period(self) -> int:
        """That of the groups of classes, such as ages, between which the blocks move
        individuals."""
        # A group is known by its first class.
        arrows = [
            (start, columns[0])
            for block in self.matrix.blocks
            for columns, rates, start in block.groups()
            if rates.any()
        ]
        groups, places = np.unique(arrows, return_inverse=True)
        targets, origins = places.reshape(-1, 2).T
        is_occupied = np.add.reduceat(self.right, groups) > EMPTY_GROUP
        used = is_occupied[targets] & is_occupied[origins]
        graph = Entries.collect(len(groups), targets[used], origins[used], np.ones(used.sum()))
        return Spectrum(graph).period

    @property
    def right(self) -> Floats:
        if self.root == 0:
            raise Undefined(NO_LOOP)
        return self._right

    @cached_property
    def left(self) -> Floats:
        apply = self._inverse.solve_left if self._inverse else self._apply_left
        _, vector = leading_if_found(apply, np.ones(self.matrix.size))
        if vector @ self.right < TINY:
            raise Undefined("lambda is a repeated eigenvalue")
        return vector / (vector @ self.right)

    @cached_property
    def subdominant(self) -> float:
        """The modulus of the second eigenvalue."""
        if self.matrix.size <= DENSE_ALGEBRA:
            roots = np.linalg.eigvals(self.matrix.dense())
        else:
            roots = self._largest_roots()
        second = float(np.sort(np.abs(roots))[-2])
        return min(second, self.root) if second > NEGLIGIBLE_ROOT * self.root else 0.0

    def _largest_roots(self) -> Any:
        """Three, by ARPACK, since the second may be one of a complex pair."""
        from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

        size = self.matrix.size
        operator = LinearOperator((size, size), self._apply, dtype=float)
        start = self.right + 1 / size
        try:
            return eigs(
                operator, k=3, v0=start, ncv=40, tol=1e-8, maxiter=30, return_eigenvectors=False
            )
        except ArpackNoConvergence:
            raise Undefined("the second eigenvalue is too close to the first to be found") from None


Growth = Spectrum | KernelSpectrum


def spectrum_of(operator: Operator) -> Growth:
    return Spectrum(operator) if isinstance(operator, Entries) else KernelSpectrum(operator)


def similar_root(growth: Growth, operator: Operator) -> float:
    """The spectral radius of an operator that hardly differs from that of `growth`."""
    found = growth.root_of_similar(operator) if isinstance(growth, KernelSpectrum) else None
    return spectrum_of(operator).root if found is None else found
