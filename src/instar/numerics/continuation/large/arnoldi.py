"""The eigenvalues of greatest modulus, of a matrix M that is known by its products.

Arnoldi's method finds an invariant subspace Q, but says nothing of what it has not found. So a
random vector x is then multiplied N times by M with Q projected out. An eigenvalue m that was
missed would leave a length of at least |m|^N |y x|, for its unit left eigenvector y. As y x is a
standard normal number, the length that is left bounds |m|, but for a chance of about `UNLUCKY`.
Only the eigenvalues above that bound are given.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.numerics.linear.krylov import Apply

UNLUCKY = 1e-8
BASIS_SIZES = (20, 32, 48, 72, 110, 170, 260, 400, 600)
MOST_WORK = 2e9
"""The classes, times the square of the size of the basis."""
CHECKS_PER_VECTOR = 8
"""The check may take this many products for each one that the basis took."""
EXHAUSTED = 1e-13
ROUNDING = 1e-15
ACCURACY = 1e-9
"""Of each eigenvalue that is given, relative to the largest."""
CLUSTER = 1e-6
"""Moduli this close, relatively, are kept or left together."""
NEGLIGIBLE = 1e-6
"""Eigenvalues under this are not looked for."""
SETTLING_SIZE = 48
"""From this size on, fewer than the number wanted will do."""


def largest_eigenvalues(apply: Apply, size: int, wanted: int, down_to: float) -> Any | None:
    """Every eigenvalue outside some circle, or None. If it can be had, the circle is within
    `down_to` and leaves about so many `wanted` outside."""
    stream = np.random.default_rng(0)
    best = None
    for basis, hessenberg in _bases(apply, size, stream):
        values, next_modulus = _converged(hessenberg)
        moduli = np.abs(values)
        is_settling = len(basis) >= SETTLING_SIZE or next_modulus < NEGLIGIBLE
        if not len(values) and next_modulus >= NEGLIGIBLE:
            continue
        if len(values) < wanted and not is_settling:
            continue
        subspace = _invariant(hessenberg, (moduli.min(initial=np.inf) + next_modulus) / 2) @ basis
        if len(subspace) != len(values):
            continue
        # The bound nears the next modulus only slowly, so aim well above that.
        clear = moduli[moduli > 1.5 * next_modulus][:wanted]
        aim = min(clear.min(initial=moduli.max(initial=NEGLIGIBLE)), down_to)
        bound = _bound_on_rest(apply, subspace, aim, CHECKS_PER_VECTOR * len(basis), stream)
        if (moduli > bound).any():
            best = values[moduli > bound]
            if bound < down_to:
                break
        elif bound < NEGLIGIBLE:
            return np.zeros(1, dtype=complex)
    return best


def ritz_values(apply: Apply, size: int, basis_size: int) -> tuple[Any, Floats]:
    """From one basis of about this size, the largest first, with their errors. Nothing is proved
    of the eigenvalues that they lack."""
    last = None
    for basis, last in _bases(apply, size, np.random.default_rng(0)):  # noqa: B007
        if len(basis) >= basis_size:
            break
    if last is None:
        raise np.linalg.LinAlgError("the products are not finite")
    return _with_errors(last)


def _bases(apply: Apply, size: int, stream: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
    """Ever larger orthonormal bases, in rows, each with its Hessenberg matrix of one more row."""
    most = int(min(BASIS_SIZES[-1], (MOST_WORK / size) ** 0.5, size - 1))
    basis = np.empty((most + 1, size))
    hessenberg = np.zeros((most + 1, most))
    start = stream.normal(size=size)
    basis[0] = start / np.linalg.norm(start)
    for count in range(1, most + 1):
        image = apply(basis[count - 1])
        whole = np.linalg.norm(image)
        if not np.isfinite(whole):
            return
        image, hessenberg[:count, count - 1] = _orthogonal(image, basis[:count])
        if (remainder := np.linalg.norm(image)) > EXHAUSTED * whole:
            hessenberg[count, count - 1] = remainder
        else:  # only a fresh start can find the second of two equal eigenvalues
            image, _ = _orthogonal(stream.normal(size=size), basis[:count])
        basis[count] = image / np.linalg.norm(image)
        if count in BASIS_SIZES or count == most:
            yield basis[:count], hessenberg[: count + 1, :count]


def _orthogonal(vector: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """What is left of the vector, and its overlaps. Once would lose orthogonality."""
    first = basis @ vector
    vector = vector - first @ basis
    second = basis @ vector
    return vector - second @ basis, first + second


def _with_errors(hessenberg: Floats) -> tuple[Any, Floats]:
    """The Ritz values, the largest first."""
    from scipy.linalg import eig

    values, left, right = eig(hessenberg[:-1], left=True)
    order = np.argsort(-np.abs(values))
    # A small residual is not enough: that of a long chain of ages is small far from any root.
    residuals = np.abs(hessenberg[-1, -1] * right[-1]) + ROUNDING * np.abs(hessenberg).max()
    alignments = np.abs((left.conj() * right).sum(axis=0))
    return values[order], (residuals / alignments)[order]


def _converged(hessenberg: Floats) -> tuple[Any, float]:
    """The leading Ritz values as far as they are accurate, and the modulus of the next."""
    values, errors = _with_errors(hessenberg)
    moduli = np.append(np.abs(values), 0)
    is_accurate = errors <= ACCURACY * moduli[0]
    count = int(np.append(is_accurate & (moduli[:-1] > NEGLIGIBLE), False).argmin())
    while count and moduli[count] > (1 - CLUSTER) * moduli[count - 1]:
        count -= 1
    return values[:count], float(moduli[count])


def _invariant(hessenberg: Floats, radius: float) -> Floats:
    """Orthonormal rows that span the eigenvectors outside this radius; none if that fails."""
    from scipy.linalg import schur

    try:
        _, vectors, count = schur(hessenberg[:-1], sort=lambda x, y: np.hypot(x, y) > radius)
    except np.linalg.LinAlgError:
        return hessenberg[:0]
    return vectors[:, :count].T


def _bound_on_rest(
    apply: Apply, subspace: Floats, aim: float, most_steps: int, stream: np.random.Generator
) -> float:
    """On the moduli of the eigenvalues that the subspace lacks. It stops once under `aim`."""
    vector: Floats = stream.normal(size=subspace.shape[1:])
    vector -= (subspace @ vector) @ subspace
    log_length = -np.log(UNLUCKY)
    bound = np.inf
    for steps in range(1, most_steps + 1):
        vector = apply(vector)
        vector -= (subspace @ vector) @ subspace
        length = np.linalg.norm(vector)
        if length == 0:
            return 0.0
        vector /= length
        log_length += np.log(length)
        bound = min(bound, float(np.exp(log_length / steps)))
        if bound < (1 - CLUSTER) * aim:
            break
    return bound
