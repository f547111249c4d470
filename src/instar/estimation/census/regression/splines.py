"""Splines as sums of truncated cubes, which a model file can hold as ordinary expressions.

    s(z, k=10)    mgcv's s(z, bs="cr"): natural, with a penalty on the integral of f'' squared
    cr(z, df=4)   the same without the penalty, as in patsy
    ns(z, df=3)   R's natural spline, which is straight beyond the data
    bs(z, df=5)   R's cubic B-spline
    poly(z, 2)    a polynomial

The curves are those of R, though the bases and so the coefficients are not. The natural basis is
that of Hastie, Tibshirani and Friedman (2009), The Elements of Statistical Learning, section 5.2.1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError

SIZE_KEYWORDS = {"s": "k", "cr": "df", "ns": "df", "bs": "df", "poly": "degree"}
LEAST_SIZES = {"s": 3, "cr": 3, "ns": 1, "bs": 3, "poly": 1}
DEFAULT_KNOTS = 10
MOST_SIZE = 20
"""Truncated cubes with more knots are too nearly alike to be told apart."""
KNOT_DIGITS = 6
"""Knots are rounded to this many digits of their range, to be readable."""
LOG_WIGGLE_BOUNDS = (-10.0, 12.0)
"""From a straight line to no penalty at all."""


class Basis(NamedTuple):
    curves: list[str]
    """The expressions beside the constant and the straight line."""
    knots: Floats


def basis(kind: str, variable: str, size: int, values: Floats) -> Basis:
    """For the `values` that the expression `variable` has in the data."""
    distinct = np.unique(values)
    if not LEAST_SIZES[kind] <= size <= MOST_SIZE:
        cause = f"the {SIZE_KEYWORDS[kind]} of {kind}() is {size}"
        raise InputError("", cause, f"Give {LEAST_SIZES[kind]} to {MOST_SIZE}.")
    knot_count = {"ns": size + 1, "bs": size - 1, "poly": 2}.get(kind, size)
    too_few = InputError(
        "",
        f"{variable} has too few different values for {kind}() of size {size}",
        f"Give a smaller {SIZE_KEYWORDS[kind]}.",
    )
    if len(distinct) < knot_count:
        raise too_few
    knots = np.quantile(distinct if kind in ("s", "cr") else values, np.linspace(0, 1, knot_count))
    knots = knots.round(KNOT_DIGITS - int(np.ceil(np.log10(np.ptp(knots)))))
    if (np.diff(knots) <= 0).any():
        raise too_few
    if kind in ("bs", "poly"):
        degree = size if kind == "poly" else 3
        powers = [f"{_beyond(variable, knots.mean(), 'g')} ** {n}" for n in range(2, degree + 1)]
        return Basis(powers + [_cube(variable, knot) for knot in knots[1:-1]], knots)
    last_two = [_cube(variable, knot) for knot in knots[-2:]]
    curves = [
        f"{_cube(variable, knot)} - {share + 1!r} * {last_two[0]} + {share!r} * {last_two[1]}"
        for knot, share in zip(knots[:-2], _shares(knots).tolist(), strict=True)
    ]
    return Basis(curves, knots)


def _beyond(variable: str, point: float, form: str = "") -> str:
    return f"({variable} {'-' if point >= 0 else '+'} {abs(float(point)):{form}})"


def _cube(variable: str, knot: float) -> str:
    return f"max({_beyond(variable, knot)[1:-1]}, 0) ** 3"


def _shares(knots: Floats) -> Floats:
    """The multiple of the last cube that makes each curve straight beyond the last knot."""
    return (knots[-2] - knots[:-2]) / (knots[-1] - knots[-2])


class Smooth:
    """The penalised curves of s(), as a block whose theta is the log of their wiggliness."""

    def __init__(self, knots: Floats, unit: float) -> None:
        self.starts = [np.array([0.0]), np.array([3.0])]
        self.bounds = [LOG_WIGGLE_BOUNDS]
        # Each curve's second derivative is 0 at the ends, and straight from knot to knot.
        bends = 6 * np.maximum(knots[1:-1, None] - knots[:-2], 0)
        widths = np.diff(knots)
        beside = np.diag(widths[1:-1] / 6, 1)
        overlaps = np.diag((widths[:-1] + widths[1:]) / 3) + beside + beside.T
        root_of_penalty = np.linalg.cholesky(overlaps).T @ bends
        self._factor = unit * np.ptp(knots) ** -1.5 * np.linalg.inv(root_of_penalty)

    def factor(self, theta: Floats) -> Floats:
        return np.exp(theta[0]) * self._factor
