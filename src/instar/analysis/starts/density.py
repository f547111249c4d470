"""A tabulated density as a function of the traits, with a given total."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from instar.arrays import Floats
from instar.environment.laws import gauss_panels
from instar.evaluation.user_functions import OverArrays
from instar.numerics.trajectory import Profile

_LOG_OF_NONE = -700.0
_GAUSS_POINTS = 4
_PAIRED = 1e-4
"""As a share of the usual gap between knots."""


class Density(OverArrays):
    """In discrete time it is a cubic spline, since a kernel's mesh converges quickly only for what
    is smooth. In continuous time, where it may jump, its log is linear between the knots, which is
    exact for constant mortality.

    To the engines it is a user's function. As a formula, each knot would be a threshold to them.
    """

    def __init__(
        self,
        profile: Profile,
        ranges: Sequence[tuple[float, float]],
        is_discrete: bool,
        total: float,
    ) -> None:
        self._is_smooth = is_discrete
        values = np.maximum(profile.density, 0).reshape([len(own) for own in profile.axes.values()])
        self._knots = []
        for axis, points in enumerate(profile.axes.values()):
            knots, kept = np.unique(points, return_index=True)
            self._knots.append(knots)
            values = values.take(kept, axis)
        values = values / values.max()
        with np.errstate(divide="ignore"):
            self._table = values if is_discrete else np.maximum(np.log(values), _LOG_OF_NONE)
        self._spans = [_span(knots, *ends) for knots, ends in zip(self._knots, ranges, strict=True)]
        are_whole = [is_discrete and trait == "age" for trait in profile.axes]
        for axis in np.flatnonzero(are_whole).tolist():
            self._spans[axis] = self._knots[axis][0], self._knots[axis][-1]
        self._scale = total / self._unscaled_total(are_whole)

    def __call__(self, *traits: Any) -> Floats:
        """Points come on grids, so it is worked out at the distinct values of each trait."""
        points = np.broadcast_arrays(*traits)
        distinct, places = zip(
            *(np.unique(own, return_inverse=True) for own in points), strict=True
        )
        found = self._on_grid(distinct)[tuple(own.ravel() for own in places)]
        return self._scale * found.reshape(points[0].shape)

    def _on_grid(self, axes: Sequence[Floats]) -> Floats:
        values = self._table
        is_inside = np.ones((), dtype=bool)
        for axis, (points, knots) in enumerate(zip(axes, self._knots, strict=True)):
            low, high = self._spans[axis]
            is_inside = np.multiply.outer(is_inside, (points >= low) & (points <= high))
            if len(knots) == 1:
                values = values.repeat(len(points), axis)
                continue
            degree = 3 if self._is_smooth and _suit_a_cubic(knots) else 1
            values = make_interp_spline(knots, values, degree, axis=axis)(
                np.clip(points, low, high)
            )
        # An end that is extrapolated from a neighbour with nobody in it could be of any height.
        found = np.maximum(values, 0) if self._is_smooth else np.exp(np.minimum(values, 1))
        return found * is_inside

    def _unscaled_total(self, are_whole: Sequence[bool]) -> float:
        rules = [
            (knots, np.ones(len(knots)))
            if is_whole
            else gauss_panels(np.union1d(knots, span), _GAUSS_POINTS)
            for knots, span, is_whole in zip(self._knots, self._spans, are_whole, strict=True)
        ]
        found = self._on_grid([nodes.ravel() for nodes, _ in rules])
        for _, weights in reversed(rules):
            found = found @ weights.ravel()
        return float(found)


def _suit_a_cubic(knots: Floats) -> bool:
    """A mesh has a pair of nodes at each jump, about which a cubic would swing wildly."""
    gaps = np.diff(knots)
    return len(knots) > 3 and bool(gaps.min() > _PAIRED * np.median(gaps))


def _span(knots: Floats, low: float, high: float) -> tuple[float, float]:
    """It reaches an end of the range if it comes within an interval of it."""
    if len(knots) == 1:
        return low, high
    first, second, *_ = knots
    *_, last_but_one, last = knots
    return (
        low if first - low <= second - first else first,
        high if high - last <= last - last_but_one else last,
    )
