"""One step of the exponential Rosenbrock method of order 4, with an estimate of its error.

The linear part of the equations is solved exactly. So the fast ripples of a mesh cost nothing, a
slowly damped oscillation takes few steps, and no long step can make an unstable state look stable.
SciPy's solvers have none of these. It is exprb43 of Hochbruck, Ostermann and Schweitzer (2009),
except that the second stage does not use the first. That keeps the order, and lets one call work
out the rates at both.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from instar.arrays import Floats

ORDER = 4


def step(
    slope: Callable[[Floats], Floats], rates: Floats, matrix: Floats, length: float
) -> tuple[Floats, Floats]:
    """The move and its error. `slope` gives the rates after each of some moves; before any, they
    are `rates`, and their Jacobian is `matrix`."""
    half_step, [halfway] = _phi_sums(length / 2 * matrix, [[length / 2 * rates]])
    stages = np.array([halfway, halfway + half_step @ halfway])
    middle, end = slope(stages) - rates - stages @ matrix.T
    none = np.zeros_like(rates)
    third = length * np.array([rates, none, 16 * middle - 2 * end])
    fourth = length * np.array([none, none, none, 12 * end - 48 * middle])
    _, [rough, error] = _phi_sums(length * matrix, [list(third), list(fourth)])
    return rough + error, error


def _phi_sums(matrix: Floats, chains: list[list[Floats]]) -> tuple[Floats, Floats]:
    """The exponential of the matrix, and for each chain v1, v2, ... the sum of phi_k(matrix) vk.
    They are blocks of the exponential with the chains as a border (Al-Mohy and Higham 2011)."""
    from scipy.linalg import expm

    size = len(matrix)
    bordered = np.zeros((size + sum(map(len, chains)),) * 2)
    bordered[:size, :size] = matrix
    ends = size + np.cumsum([len(chain) for chain in chains])
    for chain, end in zip(chains, ends, strict=True):
        own = slice(end - len(chain), end)
        bordered[:size, own] = np.array(chain[::-1]).T
        bordered[own, own] = np.eye(len(chain), k=1)
    whole = expm(bordered) if np.isfinite(bordered).all() else np.full_like(bordered, np.nan)
    return whole[:size, :size], whole[:size, ends - 1].T
