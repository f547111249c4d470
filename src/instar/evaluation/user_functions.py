"""Calling and differentiating the Python functions that users supply."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from instar.errors import ComputationError
from instar.evaluation.operations import Value

RELATIVE_STEP = 1e-4
"""With a fourth-order formula, it leaves rounding as the larger error, at about 1e-12."""
SCALE_AT_ZERO = 1e-2


class OverArrays:
    """A function of Instar's own, which takes all individuals at once."""

    def __call__(self, *args: Any) -> Value:
        raise NotImplementedError


def guarded(function: Callable[..., Any]) -> Callable[..., float]:
    """The function, giving NaN for a fault of arithmetic and our own error for any other."""

    def one(*args: Any) -> float:
        try:
            return float(function(*args))
        except (ArithmeticError, ValueError):
            return float("nan")  # as in expressions: an error only where the value is needed
        except Exception as error:
            name = getattr(function, "__name__", repr(function))
            remedy = "It must take numbers and return one number."
            raise ComputationError(
                f"the function {name}", f"it raised {error!r}", remedy
            ) from error

    return one


def elementwise(function: Callable[..., Any], arrays: Collection[int]) -> Callable[..., Value]:
    """Call `function` with plain floats, once per individual; `arrays` are passed whole."""
    if isinstance(function, OverArrays):
        return function
    one = guarded(function)
    vectorised = np.vectorize(one, otypes=[float], excluded=set(arrays))
    return lambda *args: vectorised(*args)[()] if args else np.float64(one())


@dataclass(frozen=True)
class Slope:
    """The partial derivative of a function, by fourth-order central differences."""

    function: Callable[..., Any]
    position: int

    def __call__(self, *args: Any) -> float:
        x = args[self.position]
        step = RELATIVE_STEP * (abs(x) or SCALE_AT_ZERO)

        def rise(h: float) -> float:
            before, after = args[: self.position], args[self.position + 1 :]
            ends = [self.function(*before, x + sign * h, *after) for sign in (1, -1)]
            return float(ends[0] - ends[1])

        return (8 * rise(step) - rise(2 * step)) / (12 * step)
