"""Skew normal and Student's t kernels of one shape, whose location and scale vary with size.

In a random environment a kernel is made afresh at each step of each run. Freezing a SciPy
distribution, checking its arguments and solving for its quantiles would take most of that time.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, poch, stdtr

from instar.arrays import Floats
from instar.environment.skew_normal import skew_normal, skew_normal_cdf
from instar.evaluation.operations import Value

FARTHEST = 17.0
"""In standard deviations. Products of smaller normal tails would be slow denormal numbers."""


class Shifted(NamedTuple):
    """The part of a frozen distribution's interface that kernels use."""

    dist: Any
    shape: float
    location: Value
    scale: Value

    def pdf(self, x: Value) -> Floats:
        x = self._standard(x)
        if self._is_skewed:
            bell = np.exp(np.minimum(x * x, FARTHEST**2) / -2)
            tilt = ndtr(np.maximum(self.shape * x, -FARTHEST))
            return bell * tilt * (np.sqrt(2 / np.pi) / self.scale)
        df = self.shape
        peak = poch(df / 2, 0.5) / np.sqrt(df * np.pi) / self.scale
        return peak * np.exp(-(df + 1) / 2 * np.log1p(x * x / df))

    def cdf(self, x: Value) -> Floats:
        return self._below(self._standard(x), self.shape)

    def sf(self, x: Value) -> Floats:
        return self._below(-self._standard(x), self._mirrored_shape)

    def ppf(self, share: Value) -> Floats:
        return self.location + self.scale * self._quantile(share, self.shape)

    def isf(self, share: Value) -> Floats:
        return self.location - self.scale * self._quantile(share, self._mirrored_shape)

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def _is_skewed(self) -> bool:
        return self.dist.name == skew_normal.name

    @property
    def _mirrored_shape(self) -> float:
        return -self.shape if self._is_skewed else self.shape

    def _standard(self, x: Value) -> Floats:
        return (x - self.location) / self.scale

    def _below(self, x: Floats, shape: float) -> Floats:
        if self._is_skewed:
            return skew_normal_cdf(x, shape).reshape(np.shape(x))
        return stdtr(shape, x)

    def _quantile(self, share: Value, shape: float) -> Floats:
        if np.ndim(share):
            return self.dist.ppf(share, shape)
        return _remembered_quantile(self.dist, float(share), shape)


@functools.lru_cache(maxsize=256)
def _remembered_quantile(dist: Any, share: float, shape: float) -> Floats:
    return dist.ppf(share, shape)


def shifted(family: str, given: Mapping[str, Value]) -> Shifted | None:
    """None unless the shape is one finite number, and the scale is positive."""
    dist, shape = (stats.t, given["df"]) if family == "student_t" else (skew_normal, given["shape"])
    if np.ndim(shape) or not np.isfinite(shape) or not np.all(given["scale"] > 0):
        return None
    return Shifted(dist, float(shape), given["location"], given["scale"])
