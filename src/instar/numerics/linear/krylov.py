"""The leading eigenvalue of a positive operator that is known only by what it does to a vector.

Arnoldi's method builds an orthonormal basis Q of x, A x, A^2 x, ..., in which A is a small
Hessenberg matrix H = Q' A Q. The leading eigenvector y of H gives the estimate Q y, from which the
method restarts. See Saad, Numerical Methods for Large Eigenvalue Problems, chapter 6. For the
smooth kernels met here it is done in a dozen products, sooner than ARPACK could be set up.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from instar.arrays import Floats
from instar.errors import ComputationError, Undefined

Apply = Callable[[Floats], Floats]

BASIS_SIZE = 24
EARLY_CHECK = 12
"""Convergence is also tested with a basis of this size, which is usually enough."""
MOST_RESTARTS = 400
RESIDUAL_TOLERANCE = 1e-13
ROUNDING = 1e-15
POLISHING_STEPS = 60
POWER_ROUNDS = 12
PLAIN_ROUNDS = 7
MOST_TO_SQUARE = 128
"""After the plain rounds, the power of a matrix up to this size is squared for each round."""
POWER_TOLERANCE = 1e-12


def leading(apply: Apply, start: Floats) -> tuple[float, Floats]:
    """The eigenvalue with the greatest real part, and its vector, which sums to 1."""
    basis = np.empty((BASIS_SIZE + 1, len(start)))
    hessenberg = np.zeros((BASIS_SIZE + 1, BASIS_SIZE))
    vector = start
    for _ in range(MOST_RESTARTS):
        basis[0] = vector / np.linalg.norm(vector)
        for k in range(BASIS_SIZE):
            size = k + 1
            image = apply(basis[k])
            length = _length(image)
            hessenberg[:size, k] = 0
            for _ in range(2):  # Gram-Schmidt twice, since once loses orthogonality
                overlap = basis[:size] @ image
                image = image - overlap @ basis[:size]
                hessenberg[:size, k] += overlap
            remainder = hessenberg[size, k] = _length(image)
            is_exhausted = remainder <= ROUNDING * length
            if is_exhausted or size in (EARLY_CHECK, BASIS_SIZE):
                roots, vectors = np.linalg.eig(hessenberg[:size, :size])
                best = roots.real.argmax()
                root = float(roots[best].real)
                vector = vectors[:, best].real @ basis[:size]
                residual = remainder * abs(vectors[k, best])
                if is_exhausted or residual <= RESIDUAL_TOLERANCE * abs(root):
                    return _polished(apply, root, np.maximum(vector * np.sign(vector.sum()), 0))
            basis[size] = image / remainder
    raise ComputationError(
        "the model", "its growth rate does not converge", "Check for stages that hardly mix."
    )


def leading_if_found(apply: Apply, start: Floats) -> tuple[float, Floats]:
    """The same for a side figure, which is withheld if it does not converge."""
    try:
        return leading(apply, start)
    except ComputationError:
        raise Undefined("its eigenvector does not converge, as some states hardly mix") from None


def _length(vector: Floats) -> float:
    """Scaled first, since the squares of very large or small elements are out of range."""
    largest = np.abs(vector).max() or 1
    scaled = vector / largest
    return float(largest * np.sqrt(scaled @ scaled))


def _polished(apply: Apply, root: float, vector: Floats) -> tuple[float, Floats]:
    """Arnoldi's vector is right only relative to its largest part, and a few huge individuals can
    have most of the offspring. Damped power steps put the small parts right."""
    vector = vector / (vector.sum() or 1)
    if not root > 0:
        return root, vector
    for _ in range(POLISHING_STEPS):
        image = np.maximum(apply(vector), 0)
        earlier = root
        root = float(image.sum())
        if root == 0:
            break
        vector = 0.8 * image / root + 0.2 * vector  # the damping lets a periodic operator settle
        if abs(root - earlier) <= ROUNDING * root:
            break
    return root, vector


def by_powers(matrix: Floats) -> tuple[float, Floats] | None:
    """The same by the power method, for a small dense matrix. None unless it mixes quickly."""
    with np.errstate(all="ignore"):
        square = matrix @ matrix
        power = square @ square
        vector = power.sum(axis=1)
        earlier = 0.0
        for done in range(POWER_ROUNDS):
            if done >= PLAIN_ROUNDS and len(matrix) <= MOST_TO_SQUARE:
                power = power / power.max()
                power = power @ power
            vector = power @ (power @ (power @ (vector / vector.sum())))
            image = matrix @ vector
            root = image.sum() / vector.sum()
            has_settled = abs(root - earlier) <= POWER_TOLERANCE * root
            # The slower the mixing, the larger the error that a residual stands for.
            allowed = POWER_TOLERANCE if done < PLAIN_ROUNDS else RESIDUAL_TOLERANCE
            if has_settled and np.abs(image - root * vector).sum() <= allowed * image.sum():
                return float(root), image / image.sum()
            earlier = root
    return None


class Leading:
    """The part of `Spectrum` that next-generation operators need."""

    def __init__(self, apply: Apply, apply_left: Apply, size: int) -> None:
        self._apply_left = apply_left
        self._size = size
        root, self._right = leading_if_found(apply, np.ones(size))
        self.root = max(root, 0)

    @property
    def right(self) -> Floats:
        if self.root == 0:
            raise Undefined("no line of descent goes on")
        return self._right

    @cached_property
    def left(self) -> Floats:
        vector = leading_if_found(self._apply_left, np.ones(self._size))[1]
        return vector / (vector @ self.right)
