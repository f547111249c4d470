"""The leading roots of a Jacobian of either form. None is given without all that lead it."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import Undefined
from instar.numerics.continuation.large.arnoldi import largest_eigenvalues
from instar.numerics.continuation.large.characteristic import Characteristic
from instar.numerics.continuation.large.flow import FlowJacobian, rightmost_roots
from instar.numerics.continuation.large.jacobian import Jacobian, LargeJacobian
from instar.numerics.continuation.large.loops import loops_of
from instar.numerics.continuation.large.solving import Border, Solver
from instar.numerics.continuation.large.zeros import smallest_zeros
from instar.numerics.linear.blocks import Operator
from instar.numerics.linear.operators import spectrum_of

WANTED = 12
MOST_FOR_ALL_ROOTS = 2_000
"""If the quick methods prove nothing, a matrix of up to this size is formed after all."""
STABLE = 1 - 1e-7
"""A multiplier under this is neither unstable nor neutral."""
REAL_ROOT = 1e-9
"""A root is real if its imaginary part is within this share of its size."""
VECTOR_RESIDUAL = 1e-12
SLOPE_RESIDUAL = 1e-3
LARGEST_CORRECTION = 1e-7
NO_DERIVATIVE = "the rates have no derivative at this equilibrium"


def is_finite(jacobian: Jacobian) -> bool:
    if isinstance(jacobian, LargeJacobian):
        return jacobian.is_finite
    return bool(np.isfinite(jacobian).all())


def perron(roots: Any) -> int:
    """The position of the largest real root. It leads where numbers stay positive, and any complex
    root ahead of it comes from the mesh."""
    is_real = np.abs(roots.imag) <= REAL_ROOT * np.abs(roots)
    return int(np.where(is_real, roots.real, -np.inf).argmax())


def roots_of(jacobian: Jacobian, wanted: int = WANTED, all_unstable: bool = False) -> Any:
    """All the roots of a matrix. Of a large Jacobian, all that grow faster than some rate."""
    if not is_finite(jacobian):
        raise Undefined(NO_DERIVATIVE)
    if not isinstance(jacobian, LargeJacobian):
        return np.linalg.eigvals(jacobian).astype(complex)
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        if (roots := _leading(jacobian, wanted, all_unstable)) is not None:
            return roots
    if len(jacobian) > MOST_FOR_ALL_ROOTS:
        raise Undefined("too many roots grow at nearly the same rate to tell which one leads")
    return roots_of(jacobian.dense())


def _leading(jacobian: LargeJacobian, wanted: int, all_unstable: bool) -> Any | None:
    down_to = STABLE if all_unstable else np.inf
    if isinstance(jacobian, FlowJacobian):
        return rightmost_roots(jacobian, wanted, (down_to - 1) * jacobian.pace)
    multipliers = _multipliers(jacobian, wanted, down_to)
    return None if multipliers is None else multipliers - 1


def _multipliers(jacobian: LargeJacobian, wanted: int, down_to: float) -> Any | None:
    if loops := loops_of(jacobian):
        zeros = smallest_zeros(Characteristic(loops), wanted, 1 / down_to) if loops.count else []
        if zeros is not None:
            return 1 / np.array(zeros) if len(zeros) else np.zeros(1, dtype=complex)
    sizes = jacobian.balanced_sizes()

    def step(vector: Floats) -> Floats:
        return vector + jacobian @ (vector * sizes) / sizes

    return largest_eigenvalues(step, len(jacobian), wanted, down_to)


def leading_multiplier(life: Operator) -> float:
    """Of a large life cycle alone, which has no negative entry."""
    none = np.zeros((0, life.size))
    loops = loops_of(LargeJacobian(life, none, none, np.ones(life.size)))
    return (loops and loops.growth()) or spectrum_of(life).root


def perron_root(jacobian: Jacobian) -> float:
    roots = roots_of(jacobian, wanted=1)
    root = roots[perron(roots)]
    is_positive = isinstance(jacobian, FlowJacobian) or root.real >= -1  # as a multiplier
    is_steady = is_positive and abs(root.imag) <= REAL_ROOT * abs(root)
    if isinstance(jacobian, LargeJacobian) and not is_steady:
        raise Undefined("numbers do not grow steadily when rare")
    return float(root.real)


def perron_pair(jacobian: Jacobian) -> tuple[float, Floats, float]:
    """The largest real root; its vector, at any scale; and the size of a typical root."""
    if not isinstance(jacobian, LargeJacobian):
        roots, vectors = np.linalg.eig(jacobian)
        leading = perron(roots)
        return float(roots[leading].real), vectors[:, leading].real, float(np.median(np.abs(roots)))
    root = perron_root(jacobian)
    # In discrete time most multipliers are near 0, so most roots are near -1.
    typical = jacobian.pace if isinstance(jacobian, FlowJacobian) else 1.0
    # (J - root) x + source = 0 holds with no source at an exact root, and x is then its vector.
    size = len(jacobian)
    border = Border(jacobian.sizes[:, None], np.ones((1, size)), np.zeros((1, 1)))
    try:
        with np.errstate(all="ignore"):
            solve = Solver(jacobian, root, border)
            found = solve(np.append(np.zeros(size), 1), VECTOR_RESIDUAL)
    except np.linalg.LinAlgError:
        raise Undefined("the stable structure of a rare population does not converge") from None
    # One Newton step on the source gives the last digits, unless the root is repeated.
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        slopes = solve(np.append(found[:-1], 0), SLOPE_RESIDUAL)
        if abs(correction := found[-1] / slopes[-1]) < LARGEST_CORRECTION * abs(typical + root):
            root -= float(correction)
    return root, found[:-1], typical
