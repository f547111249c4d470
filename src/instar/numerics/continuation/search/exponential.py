"""One step of the exponential Rosenbrock method of order 4, with an estimate of its error.

The linear part of the equations is solved exactly. So the fast ripples of a mesh cost nothing, a
slowly damped oscillation takes few steps, and no long step can make an unstable state look stable.
SciPy's solvers have none of these. It is exprb43 of Hochbruck, Ostermann and Schweitzer (2009).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from instar.arrays import Floats

ORDER = 4


def step(
    slope: Callable[[Floats], Floats], rates: Floats, matrix: Floats, length: float
) -> tuple[Floats, Floats]:
    """The move and its error. `slope` gives the rates after a move; before any, they are `rates`,
    and their Jacobian is `matrix`."""

    def bend(move: Floats) -> Floats:
        return slope(move) - rates - matrix @ move

    [halfway] = _phi_sums(length / 2 * matrix, [[length / 2 * rates]])
    middle = bend(halfway)
    [whole] = _phi_sums(length * matrix, [[length * (rates + middle)]])
    end = bend(whole)
    none = np.zeros_like(rates)
    third = length * np.array([rates, none, 16 * middle - 2 * end])
    fourth = length * np.array([none, none, none, 12 * end - 48 * middle])
    rough, error = _phi_sums(length * matrix, [list(third), list(fourth)])
    return rough + error, error


def _phi_sums(matrix: Floats, chains: list[list[Floats]]) -> list[Floats]:
    """For each chain v1, v2, ..., the sum of phi_k(matrix) vk. They are columns of the exponential
    of the matrix with the chains as a border (Al-Mohy and Higham 2011)."""
    from scipy.linalg import expm

    size = len(matrix)
    bordered = np.zeros((size + sum(map(len, chains)),) * 2)
    bordered[:size, :size] = matrix
    ends = size + np.cumsum([len(chain) for chain in chains])
    for chain, end in zip(chains, ends, strict=True):
        own = slice(end - len(chain), end)
        bordered[:size, own] = np.array(chain[::-1]).T
        bordered[own, own] = np.eye(len(chain), k=1)
    if not np.isfinite(bordered).all():
        return [np.full(size, np.nan) for _ in chains]
    return list(expm(bordered)[:size, ends - 1].T)
