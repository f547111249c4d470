"""Linear systems with a large Jacobian J, an extra loss, and a border of a few rows and columns:

    [ J - diag(loss)   columns ] [x]
    [ rows             corner  ] [y]  =  b

The method is the generalised conjugate residual (Eisenstat, Elman and Schultz 1983). It has the
iterates of GMRES, but unlike SciPy's it keeps its directions from one right-hand side to the next,
so later systems cost a few products. A broad kernel needs no preconditioner. Ageing and slow
growth would take a product for every step of a life, so they are inverted exactly. In continuous
time the whole Jacobian is, and the iteration is left with the border.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.model.entries import Entries
from instar.numerics.continuation.large.flow import FlowJacobian
from instar.numerics.continuation.large.jacobian import LargeJacobian
from instar.numerics.linear.blocks import Block, Blocks, Operator
from instar.numerics.linear.krylov import Apply
from instar.numerics.linear.operators import is_banded, with_hubs
from instar.numerics.linear.resolvent import Resolvent

RESIDUAL = 1e-9
"""As a share of the right-hand side."""
MOST_DIRECTIONS = 400
MOST_STORED = 2e7
"""Numbers, in all the directions."""
DEPENDENT = 1e-13
"""A direction adds nothing if only this share of its image is new."""
STALLED = 1e-3
"""A step that takes less than this share of the residual has all but stalled."""

OFF_SINGULAR = 1e-5
"""At an equilibrium the life cycle has the root 1, so it is inverted a little way from that."""
OFF_SINGULAR_FLOW = 1e-3
"""The same in continuous time, as a share of the pace of a life."""
LEAST_DIAGONAL = 1e-3
FEW_RETURNS = 12
"""Each class that is entered from a later one costs a product, unless it is inverted as well."""
FEW_AGES = 6


class Border(NamedTuple):
    columns: Floats
    rows: Floats
    corner: Floats

    @classmethod
    def none(cls, size: int) -> Border:
        return cls(np.zeros((size, 0)), np.zeros((0, size)), np.zeros((0, 0)))


class Solver:
    """It raises NumPy's `LinAlgError` for a system that it cannot solve."""

    def __init__(self, jacobian: LargeJacobian, loss: Floats | float, border: Border) -> None:
        self._jacobian = jacobian
        self._loss = loss
        self._border = border
        self._count = len(jacobian)
        self._diagonal: Floats | float = 1.0
        if isinstance(jacobian, FlowJacobian):
            shift = loss + OFF_SINGULAR_FLOW * jacobian.pace
            self._rough = _Preconditioners(right=jacobian.inverse(shift))
        else:
            diagonal = np.maximum(1 + OFF_SINGULAR + loss, LEAST_DIAGONAL) + np.zeros(self._count)
            self._diagonal = diagonal
            self._rough = _preconditioners(jacobian.life.columns_scaled(1 / diagonal))

        # Scale the border's unknowns, and then its equations, to be like the classes'.
        sizes = jacobian.sizes
        lengths = [np.linalg.norm(self._rough.left(own) / sizes) for own in border.columns.T]
        self._extra_sizes = np.array([1 / (length or 1) for length in lengths])
        rows = np.hstack([border.rows * sizes, border.corner * self._extra_sizes])
        self._row_sizes = np.append(sizes, np.linalg.norm(rows, axis=1))

        size = len(self._row_sizes)
        room = int(min(MOST_DIRECTIONS, MOST_STORED / size))
        self._directions = np.empty((room, size))
        self._images = np.empty((room, size))
        """Of the directions. They are orthonormal."""
        self._used = 0

    def _weighed(self, own: Floats, extra: Floats) -> Floats:
        """A right-hand side, in the terms in which its length is judged."""
        return np.concatenate([self._rough.left(own), extra]) / self._row_sizes

    def _image(self, direction: Floats) -> Floats:
        own, extra = direction[: self._count], direction[self._count :]
        columns, rows, corner = self._border
        top = self._jacobian @ own - self._loss * own + columns @ extra
        return self._weighed(top, rows @ own + corner @ extra)

    def _direction(self, residual: Floats) -> Floats:
        own, extra = residual[: self._count], residual[self._count :]
        moved = -self._rough.right(own * self._jacobian.sizes) / self._diagonal
        return np.concatenate([moved, extra * self._extra_sizes])

    def __call__(self, right: Floats, tolerance: float = RESIDUAL) -> Floats:
        residual = self._weighed(right[: self._count], right[self._count :])
        goal = tolerance * np.linalg.norm(residual)
        weights = self._images[: self._used] @ residual
        solution = weights @ self._directions[: self._used]
        residual = residual - weights @ self._images[: self._used]
        source: Floats = residual
        for _ in range(MOST_DIRECTIONS):
            length = np.linalg.norm(residual)
            if length <= goal:
                return solution
            if not np.isfinite(length):
                break
            direction, image = self._extended(source)
            weight = image @ residual
            solution = solution + weight * direction
            residual = residual - weight * image
            # A residual that has not moved would give the same direction again.
            source = image if abs(weight) < STALLED * length else residual
        raise np.linalg.LinAlgError("the iteration does not converge")

    def _extended(self, source: Floats) -> tuple[Floats, Floats]:
        """One more direction, and its image."""
        if self._used == len(self._images):
            self._used = 0
        direction = self._direction(source)
        image = self._image(direction)
        whole = np.linalg.norm(image)
        for _ in range(2):  # Gram-Schmidt twice, since once loses orthogonality
            overlap = self._images[: self._used] @ image
            image = image - overlap @ self._images[: self._used]
            direction = direction - overlap @ self._directions[: self._used]
        length = np.linalg.norm(image)
        if not length > DEPENDENT * whole:
            raise np.linalg.LinAlgError("the system is singular")
        self._directions[self._used] = direction / length
        self._images[self._used] = image / length
        self._used += 1
        return direction / length, image / length


def _unchanged(vector: Floats) -> Floats:
    return vector


class _Preconditioners(NamedTuple):
    """Ageing is inverted on the left, so that an error in a few newborns is judged by all that
    they will become. A whole life cycle is nearly singular, and would hide other errors."""

    left: Apply = _unchanged
    right: Apply = _unchanged


def _preconditioners(life: Operator) -> _Preconditioners:
    """Rough inverses of I - life."""
    if isinstance(life, Blocks):
        if is_banded(life):
            return _Preconditioners(right=_factorised(with_hubs(life), life.size))
        return _Preconditioners(left=_through_ages(life))
    if len(np.unique(life.rows[life.rows < life.columns])) > FEW_RETURNS:
        return _Preconditioners(right=_factorised(life, life.size))
    # Staying in a class is one more return, unless many classes have it.
    stays = np.count_nonzero(life.rows == life.columns) > FEW_RETURNS
    onward = life.select(life.rows >= life.columns if stays else life.rows > life.columns)
    return _Preconditioners(left=_factorised(onward, life.size, is_triangular=True))


def _factorised(life: Entries, size: int, is_triangular: bool = False) -> Apply:
    """Classes past `size` are only there to keep the entries few."""
    resolvent = Resolvent(life, 1.0, np.arange(life.size) if is_triangular else None)
    if not (np.isfinite(resolvent.pivots).all() and resolvent.pivots.all()):
        raise np.linalg.LinAlgError("the life cycle is singular")
    padding = np.zeros(life.size - size)
    return lambda vector: resolvent.solve(np.append(vector, padding))[:size]


def _through_ages(life: Blocks) -> Apply:
    """By forward substitution, with only the flows that lead to later classes."""
    onward: list[tuple[slice, Floats, slice, Apply]] = []
    for block in life.blocks:
        is_onward = block.is_onward
        land = _landing(block)
        firsts, starts = block.columns[is_onward, 0].tolist(), block.starts[is_onward].tolist()
        width, cells = block.columns.shape[1], block.cells
        for first, rates, start in zip(firsts, block.rates[is_onward], starts, strict=True):
            onward.append((slice(first, first + width), rates, slice(start, start + cells), land))
    if len(onward) <= FEW_AGES:
        return _unchanged
    onward.sort(key=lambda flow: flow[0].start)

    def solve(vector: Floats) -> Floats:
        found = vector.copy()
        for origins, rates, targets, land in onward:
            found[targets] += land(rates * found[origins])
        return found

    return solve


def _landing(block: Block) -> Apply:
    """For the flows of one group."""
    if len(block.factors) == 1 and not block.is_pooled:
        return block.factors[0].dot
    return lambda flows: block.land(flows[None])[0]
