"""The leading eigenvalue of a positive operator that is known only by what it does to a vector."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from instar.arrays import Floats
from instar.errors import ComputationError, Undefined

Apply = Callable[[Floats], Floats]
_KRYLOV = 24


def leading(apply: Apply, start: Floats, tolerance: float = 1e-13) -> tuple[float, Floats]:
    """The eigenvalue with the greatest real part, and its vector, which sums to 1.

    Arnoldi's method, restarted from its best vector. For the smooth kernels met here it is done in
    a dozen products, where setting up ARPACK would take longer than that.
    """
    basis, small = np.empty((_KRYLOV + 1, len(start))), np.zeros((_KRYLOV + 1, _KRYLOV))
    for _ in range(400):
        basis[0] = start / np.linalg.norm(start)
        for k in range(_KRYLOV):
            image = apply(basis[k])
            size, small[: k + 1, k] = np.sqrt(image @ image), 0
            for _ in range(2):
                overlap = basis[: k + 1] @ image
                image = image - overlap @ basis[: k + 1]
                small[: k + 1, k] += overlap
            small[k + 1, k] = rest = np.sqrt(image @ image)
            exhausted = rest <= 1e-15 * size
            if exhausted or k in (11, _KRYLOV - 1):
                roots, vectors = np.linalg.eig(small[: k + 1, : k + 1])
                best = roots.real.argmax()
                root, start = float(roots[best].real), vectors[:, best].real @ basis[: k + 1]
                if exhausted or rest * abs(vectors[k, best]) <= tolerance * abs(root):
                    return _polished(apply, root, np.maximum(start * np.sign(start.sum()), 0))
            basis[k + 1] = image / rest
    raise ComputationError(
        "the model", "its growth rate does not converge", "Check for stages that hardly mix."
    )


def _polished(apply: Apply, root: float, vector: Floats) -> tuple[float, Floats]:
    """Arnoldi's vector is right only relative to its largest part, and a few huge individuals can
    have most of the offspring. Damped power steps put the small parts right."""
    vector = vector / (vector.sum() or 1)
    for _ in range(60 if root > 0 else 0):
        image = np.maximum(apply(vector), 0)
        earlier, root = root, float(image.sum())
        if root == 0:
            break
        vector = 0.8 * image / root + 0.2 * vector
        if abs(root - earlier) <= 1e-15 * root:
            break
    return root, vector


def by_powers(matrix: Floats) -> tuple[float, Floats] | None:
    """The same for a small dense matrix, if it mixes quickly."""
    with np.errstate(all="ignore"):
        power = matrix @ matrix
        power = power @ power
        vector, earlier = power.sum(axis=1), 0.0
        for _ in range(8):
            vector = power @ (power @ (power @ (vector / vector.sum())))
            image = matrix @ vector
            root = image.sum() / vector.sum()
            if (
                abs(root - earlier) <= 1e-12 * root
                and np.abs(image - root * vector).sum() <= 1e-12 * image.sum()
            ):
                return float(root), image / image.sum()
            earlier = root
    return None


class Leading:
    """The part of `Spectrum` that next-generation operators need."""

    def __init__(self, apply: Apply, apply_left: Apply, size: int) -> None:
        self._apply_left, self._size = apply_left, size
        self.root, self._right = leading(apply, np.ones(size))
        self.root = max(self.root, 0)

    @property
    def right(self) -> Floats:
        if self.root == 0:
            raise Undefined("no line of descent goes on")
        return self._right

    @cached_property
    def left(self) -> Floats:
        vector = leading(self._apply_left, np.ones(self._size))[1]
        return vector / (vector @ self.right)
