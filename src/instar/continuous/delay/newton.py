"""Simplified Newton iteration for stiff steps, diagonalised as in Hairer and Wanner (1996,
IV.8)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from instar.arrays import Floats, Ints
from instar.continuous.delay.polynomials import INTEGRAL, NODES
from instar.evaluation.calling import inner

MOST_POOLS = 600
_values, _vectors = np.linalg.eig(INTEGRAL[1:, 1:])
_kept = _values.imag >= 0  # the conjugates follow from these
_ROOTS = np.ascontiguousarray(_values[_kept])
_INTO = np.ascontiguousarray(np.linalg.inv(_vectors)[_kept])
_BACK = np.ascontiguousarray(_vectors[:, _kept] * np.where(_ROOTS.imag > 0, 2, 1))


class Newton(NamedTuple):
    active: Ints
    jacobian: Floats
    factors: NDArray[Any]
    order: Ints
    vectors: NDArray[Any]
    saved: Floats


def newton_arrays(pools: int, inputs: int) -> Newton:
    size, count = pools if pools <= MOST_POOLS else 0, len(_ROOTS)
    return Newton(
        np.zeros(1, dtype=np.intp),
        np.empty((size, size)),
        np.empty((count, size, size), dtype=complex),
        np.empty((count, size), dtype=np.intp),
        np.empty((count, size), dtype=complex),
        np.empty((inputs, NODES)),
    )


@inner
def factorise(newton: Newton, width: float) -> None:
    size = len(newton.jacobian)
    for m in range(len(_ROOTS)):
        matrix = newton.factors[m]
        for i in range(size):
            for j in range(size):
                matrix[i, j] = (1.0 if i == j else 0.0) - width * _ROOTS[m] * newton.jacobian[i, j]
        for k in range(size):
            best, most = k, 0.0
            for i in range(k, size):
                weight = abs(matrix[i, k].real) + abs(matrix[i, k].imag)
                best, most = (i, weight) if weight > most else (best, most)
            newton.order[m, k] = best
            for j in range(k, size):
                matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
            matrix[k, k] = matrix[k, k].conjugate() * (
                1 / (matrix[k, k].real ** 2 + matrix[k, k].imag ** 2)
            )
            for i in range(k + 1, size):
                if matrix[i, k] != 0:
                    matrix[i, k] *= matrix[k, k]
                    for j in range(k + 1, size):
                        matrix[i, j] -= matrix[i, k] * matrix[k, j]


@inner
def newton_update(newton: Newton, changes: Floats) -> None:
    """Turn the pools' residuals into their Newton corrections."""
    size = len(newton.jacobian)
    for m in range(len(_ROOTS)):
        matrix, vector = newton.factors[m], newton.vectors[m]
        for i in range(size):
            vector[i] = 0
            for node in range(1, NODES):
                vector[i] += _INTO[m, node - 1] * changes[i, node]
        for k in range(size):
            vector[k], vector[newton.order[m, k]] = vector[newton.order[m, k]], vector[k]
            for i in range(k + 1, size):
                vector[i] -= matrix[i, k] * vector[k]
        for i in range(size - 1, -1, -1):
            for j in range(i + 1, size):
                vector[i] -= matrix[i, j] * vector[j]
            vector[i] *= matrix[i, i]
    for i in range(size):
        for node in range(1, NODES):
            changes[i, node] = 0.0
            for m in range(len(_ROOTS)):
                changes[i, node] += (_BACK[node - 1, m] * newton.vectors[m, i]).real


@inner
def fastest_rate(newton: Newton) -> float:
    most = 0.0
    for i in range(len(newton.jacobian)):
        most = max(most, abs(newton.jacobian[i, i]))
    return most
