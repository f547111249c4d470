"""From the residuals of collocation to corrections of the counts, by Newton's method.

With the Runge-Kutta matrix A and the Jacobian J of the compartments, a correction solves

    (I - width * A (x) J) correction = residual.

Most steps keep only the triangular part of J: each compartment's own losses, and what it is fed.
Stiff steps take all of J, at the start of the step, and diagonalise A. That leaves one small
complex system for each eigenvalue of A, as in Hairer and Wanner (1996, section IV.8).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from instar.arrays import Floats, Ints
from instar.continuous.delay.compartments import NO_SOURCE
from instar.continuous.delay.polynomials import INTEGRAL, LAST, NODES
from instar.continuous.delay.slopes import evaluate
from instar.continuous.delay.workspace import System, Table, Unknown
from instar.evaluation.calling import inner

_MOST_COMPARTMENTS = 600
"""With more, the dense Jacobian is not used: factorising it grows as the cube of their number."""
_NUDGE = 1e-9
"""The relative change of a count from which a column of the Jacobian is estimated."""
_NUDGE_FROM_ZERO = 1e-12

_values, _vectors = np.linalg.eig(INTEGRAL[1:, 1:])
_kept = _values.imag >= 0  # each conjugate follows from its partner, which then counts twice
_EIGENVALUES = np.ascontiguousarray(_values[_kept])
_TO_EIGENBASIS = np.ascontiguousarray(np.linalg.inv(_vectors)[_kept])
_TO_NODES = np.ascontiguousarray(_vectors[:, _kept] * np.where(_EIGENVALUES.imag > 0, 2, 1))


class Newton(NamedTuple):
    jacobian: Floats
    """Empty if there are too many compartments."""
    factors: NDArray[Any]
    pivots: Ints
    vectors: NDArray[Any]
    """By eigenvalue: the LU factors of its system, their row exchanges, and its solution."""
    saved_inputs: Floats


def newton_arrays(system: System) -> Newton:
    size = len(system.compartments)
    if size > _MOST_COMPARTMENTS:
        size = 0
    count = len(_EIGENVALUES)
    return Newton(
        jacobian=np.empty((size, size)),
        factors=np.empty((count, size, size), dtype=complex),
        pivots=np.empty((count, size), dtype=np.intp),
        vectors=np.empty((count, size), dtype=complex),
        saved_inputs=np.empty_like(system.inputs),
    )


@inner
def _solve_at_nodes(matrix: Floats, vector: Floats) -> None:
    """Gaussian elimination in place, without pivoting, for every node but the first."""
    for k in range(1, NODES):
        matrix[k, k] = 1 / matrix[k, k]
        for i in range(k + 1, NODES):
            factor = matrix[i, k] * matrix[k, k]
            vector[i] -= factor * vector[k]
            for j in range(k + 1, NODES):
                matrix[i, j] -= factor * matrix[k, j]
    for i in range(LAST, 0, -1):
        for j in range(i + 1, NODES):
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] *= matrix[i, i]


@inner
def correct_for_losses(system: System, width: float) -> None:
    """Turn the counts' residuals into corrections, with the triangular part of the Jacobian."""
    matrix = system.scratch.matrix
    for index in range(len(system.compartments)):
        compartment = system.compartments[index]
        change = system.unknowns[index].change
        if compartment.source != NO_SOURCE:  # it comes earlier, so it has been corrected
            upstream = system.unknowns[compartment.source].change
            feeding = width * compartment.share * system.compartments[compartment.source].leaving
            for i in range(1, NODES):
                for j in range(1, NODES):
                    change[i] += feeding * INTEGRAL[i, j] * upstream[j]
        loss = system.rates[compartment.unit].loss
        for i in range(1, NODES):
            for j in range(1, NODES):
                matrix[i, j] = width * INTEGRAL[i, j] * (loss[j] + compartment.leaving)
            matrix[i, i] += 1
        _solve_at_nodes(matrix, change)


@inner
def estimate_jacobian(system: System, newton: Newton) -> None:
    """By differences at the start of the step, with the queues held still.

    The rates are worked out at all nodes together, so each node but the first tries one column.
    """
    inputs = system.inputs
    size = len(system.compartments)
    for row in range(len(inputs)):
        for node in range(NODES):
            newton.saved_inputs[row, node] = inputs[row, node]

    for first in range(0, size, LAST):
        stop = min(first + LAST, size)
        for row in range(len(inputs)):
            for node in range(NODES):
                inputs[row, node] = newton.saved_inputs[row, 0]
        for column in range(first, stop):
            node = column - first + 1
            compartment = system.compartments[column]
            state = system.states[compartment.unit]
            values = system.unknowns[column].values
            nudge = _NUDGE * abs(state.count[0]) + _NUDGE * abs(values[0])
            if nudge == 0:
                nudge = _NUDGE_FROM_ZERO
            values[node] += nudge
            state.count[node] += nudge
            if compartment.is_last:
                state.exit[node] += nudge * compartment.leaving
        evaluate(system)
        for column in range(first, stop):
            node = column - first + 1
            values = system.unknowns[column].values
            nudge = values[node] - values[0]  # as it was after rounding
            values[node] = values[0]
            for row in range(size):
                slopes = system.unknowns[row].slopes
                derivative = (slopes[node] - slopes[0]) / nudge
                newton.jacobian[row, column] = derivative if math.isfinite(derivative) else 0.0

    for row in range(len(inputs)):
        for node in range(NODES):
            inputs[row, node] = newton.saved_inputs[row, node]


@inner
def factorise(newton: Newton, width: float) -> None:
    """LU factors of I - width * eigenvalue * J, with partial pivoting and an inverted diagonal."""
    size = len(newton.jacobian)
    for m in range(len(_EIGENVALUES)):
        matrix = newton.factors[m]
        for i in range(size):
            for j in range(size):
                identity = 1.0 if i == j else 0.0
                matrix[i, j] = identity - width * _EIGENVALUES[m] * newton.jacobian[i, j]
        for k in range(size):
            pivot = k
            largest = 0.0
            for i in range(k, size):
                magnitude = abs(matrix[i, k].real) + abs(matrix[i, k].imag)
                if magnitude > largest:
                    pivot = i
                    largest = magnitude
            newton.pivots[m, k] = pivot
            for j in range(k, size):
                matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
            # Numba's complex division raises an error at 0, where we want the iteration to fail.
            diagonal = matrix[k, k]
            matrix[k, k] = diagonal.conjugate() * (1 / (diagonal.real**2 + diagonal.imag**2))
            for i in range(k + 1, size):
                if matrix[i, k] != 0:
                    matrix[i, k] *= matrix[k, k]
                    for j in range(k + 1, size):
                        matrix[i, j] -= matrix[i, k] * matrix[k, j]


@inner
def correct_in_full(newton: Newton, unknowns: Table[Unknown]) -> None:
    """Turn the counts' residuals into corrections, with the factors of the whole Jacobian."""
    size = len(newton.jacobian)
    for m in range(len(_EIGENVALUES)):
        matrix = newton.factors[m]
        vector = newton.vectors[m]
        for i in range(size):
            vector[i] = 0
            for node in range(1, NODES):
                vector[i] += _TO_EIGENBASIS[m, node - 1] * unknowns[i].change[node]
        for k in range(size):
            pivot = newton.pivots[m, k]
            vector[k], vector[pivot] = vector[pivot], vector[k]
            for i in range(k + 1, size):
                vector[i] -= matrix[i, k] * vector[k]
        for i in range(size - 1, -1, -1):
            for j in range(i + 1, size):
                vector[i] -= matrix[i, j] * vector[j]
            vector[i] *= matrix[i, i]
    for i in range(size):
        for node in range(1, NODES):
            total = 0.0
            for m in range(len(_EIGENVALUES)):
                total += (_TO_NODES[node - 1, m] * newton.vectors[m, i]).real
            unknowns[i].change[node] = total


@inner
def fastest_rate(newton: Newton) -> float:
    """The largest entry on the Jacobian's diagonal, as a measure of stiffness."""
    most = 0.0
    for i in range(len(newton.jacobian)):
        most = max(most, abs(newton.jacobian[i, i]))
    return most
