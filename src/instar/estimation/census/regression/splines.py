"""Splines as sums of truncated cubes, which a model file can hold as ordinary expressions.

    s(z, k=10)      mgcv's thin-plate spline, with a penalty on the integral of f'' squared
    s(z, bs="cr")   its cubic regression spline: natural, with k knots and the same penalty
    cr(z, df=4)     that without the penalty, as in patsy
    ns(z, df=3)     R's natural spline, which is straight beyond the data
    bs(z, df=5)     R's cubic B-spline
    poly(z, 2)      a polynomial

The curves are those of R, though the bases and so the coefficients are not. The natural basis is
that of Hastie, Tibshirani and Friedman (2009), The Elements of Statistical Learning, section 5.2.1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError
from instar.estimation.census.regression import thin_plate

SIZE_KEYWORDS = {"s": "k", "cr": "df", "ns": "df", "bs": "df", "poly": "degree"}
LEAST_SIZES = {"tp": 3, "s": 3, "cr": 3, "ns": 1, "bs": 3, "poly": 1}
DEFAULT_SIZES = {"s": 10, "cr": 10, "ns": 1, "bs": 3, "poly": 1}
MOST_SIZE = 20
"""Truncated cubes with more knots are too nearly alike to be told apart."""
KNOT_DIGITS = 6
"""Knots are rounded to this many digits of their range, to be readable."""
POINTS_BETWEEN_KNOTS = 6
MARGIN = 0.1
"""A model's sizes go beyond the data by this share, so the curves must agree there too."""
LOG_WIGGLE_BOUNDS = (-10.0, 12.0)
"""From a straight line to no penalty at all."""


class SplineCall(NamedTuple):
    written: str
    kind: str
    """The function's name; but "tp" for a thin-plate s(), and "cr" for an unpenalised one."""
    variable: str
    size: int
    inner_knots: tuple[float, ...]
    """If the call gives them."""

    @property
    def is_penalised(self) -> bool:
        return self.kind in ("s", "tp")


class Basis(NamedTuple):
    curves: list[str]
    """The expressions beside the constant and the straight line."""
    wiggles: Floats | None = None
    """With a penalty, combinations of the curves whose coefficients' squares add up to it."""


def _knots(call: SplineCall, values: Floats) -> Floats:
    kind, size = call.kind, call.size
    keyword = SIZE_KEYWORDS.get(kind, "k")
    if not LEAST_SIZES[kind] <= size <= MOST_SIZE:
        cause = f"the {keyword} of {call.written} is {size}"
        raise InputError("", cause, f"Give {LEAST_SIZES[kind]} to {MOST_SIZE}.")
    distinct = np.unique(values)
    count = {"ns": size + 1, "bs": size - 1, "poly": 2}.get(kind, size)
    cause = f"{call.variable} has too few different values for {call.written}"
    too_few = InputError("", cause, f"Give a {keyword} below {size}.")
    if len(distinct) < count:
        raise too_few
    if call.inner_knots:
        knots = np.array([distinct[0], *call.inner_knots, distinct[-1]])
        if (np.diff(knots) <= 0).any():
            remedy = f"Give different ones between {distinct[0]:g} and {distinct[-1]:g}."
            raise InputError("", f"the knots of {call.written} are not inside the data", remedy)
    elif kind == "tp":
        knots = thin_plate.knots(distinct, size)
    else:
        knots = np.quantile(distinct if kind in ("s", "cr") else values, np.linspace(0, 1, count))
    knots = np.unique(knots.round(KNOT_DIGITS - int(np.ceil(np.log10(np.ptp(knots))))))
    if len(knots) < count:
        raise too_few
    return knots


def basis(call: SplineCall, variable: str, values: Floats) -> Basis:
    """For the `values` that the expression `variable` has in the data."""
    kind = call.kind
    knots = _knots(call, values)
    if kind in ("bs", "poly"):
        degree = call.size if kind == "poly" else 3
        powers = [f"{_beyond(variable, knots.mean(), 'g')} ** {n}" for n in range(2, degree + 1)]
        return Basis(powers + [_cube(variable, knot) for knot in knots[1:-1]])
    last_two = [_cube(variable, knot) for knot in knots[-2:]]
    curves = [
        f"{_cube(variable, knot)} - {share + 1!r} * {last_two[0]} + {share!r} * {last_two[1]}"
        for knot, share in zip(knots[:-2], _shares(knots).tolist(), strict=True)
    ]
    if not call.is_penalised:
        return Basis(curves)
    # On a range of 1, so that the penalty does not depend on the unit of size.
    width = np.ptp(knots)
    places = (knots - knots[0]) / width
    if kind == "tp":
        wiggles = _thin_plate_wiggles(places, (np.unique(values) - knots[0]) / width, call.size)
    else:
        wiggles = _cubic_wiggles(places)
    return Basis(curves, wiggles / width**3)


def _beyond(variable: str, point: float, form: str = "") -> str:
    return f"({variable} {'-' if point >= 0 else '+'} {abs(float(point)):{form}})"


def _cube(variable: str, knot: float) -> str:
    return f"max({_beyond(variable, knot)[1:-1]}, 0) ** 3"


def _shares(knots: Floats) -> Floats:
    """The multiple of the last cube that makes each curve straight beyond the last knot."""
    return (knots[-2] - knots[:-2]) / (knots[-1] - knots[-2])


def _cubic_wiggles(knots: Floats) -> Floats:
    # Each curve's second derivative is 0 at the ends, and straight from knot to knot.
    bends = 6 * np.maximum(knots[1:-1, None] - knots[:-2], 0)
    widths = np.diff(knots)
    beside = np.diag(widths[1:-1] / 6, 1)
    overlaps = np.diag((widths[:-1] + widths[1:]) / 3) + beside + beside.T
    return np.linalg.inv(np.linalg.cholesky(overlaps).T @ bends)


def _thin_plate_wiggles(knots: Floats, distinct: Floats, size: int) -> Floats:
    """The natural splines nearest to the thin-plate curves, by least squares."""
    edges = np.concatenate([[-MARGIN], knots, [1 + MARGIN]])
    points = np.linspace(edges[:-1], edges[1:], POINTS_BETWEEN_KNOTS).ravel()
    cubes = np.maximum(points[:, None] - knots, 0) ** 3
    shares = _shares(knots)
    curves = cubes[:, :-2] - (shares + 1) * cubes[:, [-2]] + shares * cubes[:, [-1]]
    design = np.column_stack([np.ones(len(points)), points, curves])
    # The straight part is left to the unpenalised terms.
    return np.linalg.lstsq(design, thin_plate.curves(distinct, size, points), rcond=None)[0][2:]


class Smooth:
    """The penalised curves of s(), as a block whose theta is the log of their wiggliness."""

    def __init__(self, wiggles: Floats, unit: float) -> None:
        self.starts = [np.array([0.0]), np.array([3.0])]
        self.bounds = [LOG_WIGGLE_BOUNDS]
        self.basis = unit * wiggles

    def factor(self, theta: Floats) -> Floats:
        return np.exp(theta[0]) * np.eye(self.basis.shape[1])
