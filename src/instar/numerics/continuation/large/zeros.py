"""The zeros nearest the origin of a real polynomial p, whose degree n is in the thousands.

The zeros inside a circle are counted by the turns that p makes round it (the argument principle).
Bisection finds the circle at which the count next rises. A few Fourier transforms then give Taylor
series all round it, in t = n log z, on which Newton's method finds every zero of a thin ring at
once. They are accepted only if their number agrees with the count. So it does no harm if thousands
have almost the same modulus, as they do where all breed at one age.

Lengths here are in t, and only the upper half of each circle is looked at.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from instar.numerics.continuation.large.characteristic import Characteristic, Coefficients

TAYLOR_TERMS = 21
REACH = 1.6
"""So many terms are exact to rounding within this distance."""
BRACKET = 0.25
AHEAD = 0.3
"""A ring is centred this far past the circle at which the count rose."""
EDGES = np.linspace(0.5, 1, 6)
"""A ring ends at whichever of these is furthest from a zero."""
STARTS = np.array([-0.6 + 0.1j, 0.1j, 0.6 + 0.1j])
NEWTON_ROUNDS = 50
CONVERGED = 1e-9
SAME_ZERO = 1e-5
LARGEST_TURN = 2.0
"""In radians. An arc over which p turns further is halved."""
MOST_HALVINGS = 30
NOISE = 1e-8
"""The rounding error that is tolerated, as a share of p's usual size on the circle."""
FURTHEST = 14.0
"""The log of the largest radius."""
MOST_RINGS = 40
RINGS_FOR_MORE = 4
"""Past the radius that must be reached, only so many rings are spent on the number wanted."""


def smallest_zeros(polynomial: Characteristic, wanted: int, up_to: float) -> Any | None:
    """Every zero inside some circle, or None. If it can be had, the circle is past the radius
    `up_to` and holds about so many `wanted`. They are empty if there is no zero at all."""
    found = np.zeros(0, dtype=complex)
    edge = -np.inf
    spare_rings = RINGS_FOR_MORE
    for _ in range(MOST_RINGS):
        rise = _next_rise(polynomial, len(found), edge)
        if rise is None:
            return found
        ring = _Ring.at(polynomial, rise + AHEAD)
        if ring is None:
            break
        zeros = ring.zeros()
        outer = max(EDGES, key=lambda own: np.abs(zeros.real - own).min(initial=1))
        zeros = zeros[(zeros.real < outer) & (zeros.real + ring.level > edge)] + ring.level
        if ring.count(outer) != len(found) + len(zeros):
            break
        found = np.append(found, np.exp(zeros / polynomial.degree))
        edge = ring.level + outer
        if len(found) and np.abs(found).max() > up_to:
            spare_rings -= 1
            if len(found) >= wanted or not spare_rings:
                break
    return found if len(found) else None


def _next_rise(polynomial: Characteristic, known: int, edge: float) -> float | None:
    """The level just past which there are more zeros than the `known` inside the `edge`."""

    def has_more(level: float) -> bool:
        coefficients = polynomial.on_circle(level / polynomial.degree)
        if coefficients is None:
            return True
        values = _round_circle(coefficients.values, 8 * polynomial.degree)
        return round(np.angle(values[1:] / values[:-1]).sum() / np.pi) > known

    furthest = FURTHEST * polynomial.degree
    low, stride = edge, 1.0
    if not np.isfinite(edge):
        low = 0.0
        while has_more(low) and low > -furthest:
            low = 2 * low - 1
    while not has_more(low + stride):
        low += stride
        stride *= 2
        if low > furthest:
            return None
    while stride > BRACKET:
        stride /= 2
        if not has_more(low + stride):
            low += stride
    return low + stride


def _round_circle(coefficients: Any, least_points: int) -> Any:
    """Values at equal steps of the angle from 0 to pi, with at least so many in a full turn."""
    from scipy.fft import next_fast_len, rfft

    return rfft(coefficients, 2 * next_fast_len(least_points // 2, real=True)).conj()


class _Ring:
    """Taylor series about points all round the circle whose log radius is `level` / n."""

    def __init__(self, coefficients: Coefficients, level: float) -> None:
        self.level = level
        self._noise = coefficients.noise
        self._degree = degree = len(coefficients.values) - 1
        shares = np.arange(degree + 1) / degree
        terms = [coefficients.values]
        for order in range(1, TAYLOR_TERMS):
            terms.append(terms[-1] * shares / order)
        self._series = _round_circle(np.array(terms), 5 * degree)
        self._spacing = math.pi * degree / (self._series.shape[1] - 1)

    @classmethod
    def at(cls, polynomial: Characteristic, level: float) -> _Ring | None:
        coefficients = polynomial.on_circle(level / polynomial.degree)
        if coefficients is None:
            return None
        ring = cls(coefficients, level)
        return ring if ring._noise < NOISE * np.median(np.abs(ring._series[0])) else None

    def _evaluate(self, places: Any) -> tuple[Any, Any]:
        """The values and the slopes, each from the nearest series."""
        nearest = np.rint(places.imag / self._spacing).clip(0, self._series.shape[1] - 1)
        offsets = places - 1j * self._spacing * nearest
        columns = nearest.astype(np.intp)
        values = np.zeros(len(places), dtype=complex)
        slopes = np.zeros(len(places), dtype=complex)
        for row in self._series[::-1]:
            slopes = slopes * offsets + values
            values = values * offsets + row[columns]
        return values, slopes

    def _folded(self, places: Any) -> Any:
        """Into the upper half of the circle."""
        half_turn = math.pi * self._degree
        return places.real + 1j * (half_turn - np.abs(half_turn - np.abs(places.imag)))

    def zeros(self) -> Any:
        """Those within reach, on both halves, each as often as it is repeated."""
        is_near = np.abs(self._series[0]) < 2 * REACH * np.abs(self._series[1:3]).sum(axis=0)
        places = self._folded(
            (1j * self._spacing * np.flatnonzero(is_near)[:, None] + STARTS).ravel()
        )
        ends = []
        for _ in range(NEWTON_ROUNDS):
            values, slopes = self._evaluate(places)
            steps = values / slopes
            places = self._folded(places - steps)
            is_done = (np.abs(steps) < CONVERGED) | (np.abs(values) < self._noise)
            is_within = (np.abs(places.real) < REACH - BRACKET) & (np.abs(steps) < 2 * REACH)
            ends.append(places[is_done & is_within])
            places = places[~is_done & is_within]
            if not len(places):
                break
        return self._with_repeats(_distinct(np.concatenate(ends)))

    def _with_repeats(self, zeros: Any) -> Any:
        # Beside a zero that is repeated m times, p' / p is m over the distance.
        values, slopes = self._evaluate(zeros + 2 * SAME_ZERO)
        repeats = np.nan_to_num(np.rint((2 * SAME_ZERO * slopes / values).real))
        zeros = np.repeat(zeros, repeats.clip(0, TAYLOR_TERMS).astype(np.intp))
        half_turn = math.pi * self._degree
        is_real = np.minimum(zeros.imag, half_turn - zeros.imag) < SAME_ZERO
        real = zeros.real + 1j * half_turn * np.rint(zeros.imag / half_turn)
        return np.concatenate([real[is_real], zeros[~is_real], zeros[~is_real].conj()])

    def count(self, offset: float) -> int | None:
        """Of the zeros inside the circle this far out. None if one is too near it to tell."""
        places = offset + 0.5j * self._spacing * np.arange(2 * self._series.shape[1] - 1)
        values, slopes = self._evaluate(places)
        for _ in range(MOST_HALVINGS):
            if not np.abs(values).min() > self._noise:
                return None
            turns = np.angle(values[1:] / values[:-1])
            # Two zeros beside an arc would turn p full circle, which only the slopes show.
            speeds = np.abs(slopes / values)
            reaches = np.maximum(speeds[1:], speeds[:-1]) * np.diff(places.imag)
            [long] = np.nonzero(np.maximum(np.abs(turns), reaches) > LARGEST_TURN)
            if not len(long):
                return round(turns.sum() / np.pi)
            middles = (places[long] + places[long + 1]) / 2
            more_values, more_slopes = self._evaluate(middles)
            places = np.insert(places, long + 1, middles)
            values = np.insert(values, long + 1, more_values)
            slopes = np.insert(slopes, long + 1, more_slopes)
        return None


def _distinct(places: Any) -> Any:
    places = places[np.argsort(places.imag)]
    rows = np.cumsum(np.diff(places.imag, prepend=-np.inf) > SAME_ZERO)
    places = places[np.lexsort((places.real, rows))]
    return places[np.abs(np.diff(places, prepend=np.inf)) > SAME_ZERO]
