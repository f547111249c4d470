"""Shifted, scaled and truncated distributions, with the methods of SciPy's frozen ones.

Each also has a `moment_below`: the mean of (mean - X) over X <= x, times the chance of that. It
gives the mean after truncation, and the integral of the distribution function, in closed form. For
the Pearson families it is the density times a quadratic (Stein's identity).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from instar.arrays import Floats
from instar.evaluation.operations import Value

NO_SPREAD = 1e-100
"""Stands for a scale of 0 among others that are not, as in z * gamma(...) at z = 0."""
_SCORES = np.linspace(-8, 8, 161)
"""Normal scores, over which the trapezoid rule integrates a quantile function."""


class Affine:
    """offset + factor * X. The factor may have either sign."""

    def __init__(self, base: Any, offset: Value, factor: Value) -> None:
        self.base = base
        self.offset = offset
        self.factor = np.where(factor == 0, NO_SPREAD, factor)[()]

    def standard(self, x: Value) -> Floats:
        return (x - self.offset) / self.factor

    def _by_sign(self, upright: Any, mirrored: Any, argument: Value) -> Floats:
        if np.all(self.factor > 0):
            return upright(argument)
        if np.all(self.factor < 0):
            return mirrored(argument)
        return np.where(self.factor > 0, upright(argument), mirrored(argument))

    def pdf(self, x: Value) -> Floats:
        return self.base.pdf(self.standard(x)) / np.abs(self.factor)

    def logpdf(self, x: Value) -> Floats:
        return self.base.logpdf(self.standard(x)) - np.log(np.abs(self.factor))

    def cdf(self, x: Value) -> Floats:
        return self._by_sign(self.base.cdf, self.base.sf, self.standard(x))

    def sf(self, x: Value) -> Floats:
        return self._by_sign(self.base.sf, self.base.cdf, self.standard(x))

    def logsf(self, x: Value) -> Floats:
        return self._by_sign(self.base.logsf, self.base.logcdf, self.standard(x))

    def ppf(self, share: Value) -> Floats:
        return self.offset + self.factor * self._by_sign(self.base.ppf, self.base.isf, share)

    def isf(self, share: Value) -> Floats:
        return self.offset + self.factor * self._by_sign(self.base.isf, self.base.ppf, share)

    def support(self) -> tuple[Value, Value]:
        ends = [self.offset + self.factor * end for end in self.base.support()]
        return np.minimum(*ends), np.maximum(*ends)

    def mean(self) -> Value:
        return self.offset + self.factor * self.base.mean()

    def var(self) -> Value:
        return self.factor**2 * self.base.var()

    def std(self) -> Value:
        return np.sqrt(self.var())

    def moment_below(self, x: Value) -> Floats:
        return np.abs(self.factor) * moment_below(self.base, self.standard(x))


class Truncated:
    """X, given that it lies from `low` to `high`. Chances are taken from the nearer tail and kept
    as logs, so that bounds far out in a tail lose no digits."""

    def __init__(self, base: Any, low: Value, high: Value) -> None:
        self.base = base
        self.low = low
        self.high = high
        self._median = base.ppf(0.5)
        self._at_low = self._log_tails(low)
        self._at_high = self._log_tails(high)
        self.log_chance = self._log_between(low, self._at_low, self._at_high)
        """Of lying between the bounds."""

    def _log_tails(self, x: Value) -> tuple[Floats, Floats]:
        """Of the chances below and above x, before truncation."""
        with np.errstate(divide="ignore"):
            return np.log(self.base.cdf(x)), np.log(self.base.sf(x))

    def _from_log_tails(self, below: Floats, above: Floats) -> Floats:
        return np.where(below < above, self.base.ppf(np.exp(below)), self.base.isf(np.exp(above)))

    def _log_between(self, start: Value, at_start: Any, at_stop: Any) -> Floats:
        is_upper = start > self._median
        larger = np.where(is_upper, at_start[1], at_stop[0])
        smaller = np.where(is_upper, at_stop[1], at_start[0])
        with np.errstate(all="ignore"):
            found = larger + np.log(-np.expm1(smaller - larger))
        return np.where(smaller >= larger, -np.inf, found)[()]

    def _inside(self, x: Value) -> Floats:
        return np.clip(x, self.low, self.high)

    def logpdf(self, x: Value) -> Floats:
        is_outside = (x < self.low) | (x > self.high)
        return np.where(is_outside, -np.inf, self.base.logpdf(x) - self.log_chance)[()]

    def pdf(self, x: Value) -> Floats:
        return np.exp(self.logpdf(x))

    def cdf(self, x: Value) -> Floats:
        at_x = self._log_tails(self._inside(x))
        return np.exp(self._log_between(self.low, self._at_low, at_x) - self.log_chance)

    def logsf(self, x: Value) -> Floats:
        x = self._inside(x)
        return self._log_between(x, self._log_tails(x), self._at_high) - self.log_chance

    def sf(self, x: Value) -> Floats:
        return np.exp(self.logsf(x))

    def ppf(self, share: Value) -> Floats:
        return self._quantile(share, 1 - share)

    def isf(self, share: Value) -> Floats:
        return self._quantile(1 - share, share)

    def _quantile(self, share_below: Value, share_above: Value) -> Floats:
        with np.errstate(divide="ignore"):
            below = np.logaddexp(self._at_low[0], np.log(share_below) + self.log_chance)
            above = np.logaddexp(self._at_high[1], np.log(share_above) + self.log_chance)
        return self._inside(self._from_log_tails(below, above))

    def support(self) -> tuple[Value, Value]:
        low, high = self.base.support()
        return np.maximum(low, self.low), np.minimum(high, self.high)

    def _moment_of_base(self, x: Value) -> Floats:
        """Over the chance of lying between the bounds."""
        return moment_below(self.base, x) / np.exp(self.log_chance)

    @cached_property
    def _rise(self) -> Value:
        """Of the mean, by truncation."""
        return self._moment_of_base(self.low) - self._moment_of_base(self.high)

    def mean(self) -> Value:
        return self.base.mean() + self._rise

    def var(self) -> Value:
        mean = self.mean()
        tails = special.ndtr(_SCORES).reshape(-1, *[1] * np.ndim(mean))
        weights = stats.norm.pdf(_SCORES)
        return weights @ (self._quantile(tails, tails[::-1]) - mean) ** 2 / weights.sum()

    def std(self) -> Value:
        return np.sqrt(self.var())

    def moment_below(self, x: Value) -> Floats:
        gained = self._moment_of_base(self._inside(x)) - self._moment_of_base(self.low)
        return self._rise * self.cdf(x) + gained


class TruncatedNormal(Truncated):
    """Its tails have logs even where their chances round to 0."""

    def __init__(self, mean: Value, sd: Value, low: Value, high: Value) -> None:
        self._mean = mean
        self._sd = np.where(sd == 0, NO_SPREAD, sd)[()]
        super().__init__(stats.norm(mean, self._sd), low, high)

    def _log_tails(self, x: Value) -> tuple[Floats, Floats]:
        score = (x - self._mean) / self._sd
        return special.log_ndtr(score), special.log_ndtr(-score)

    def _from_log_tails(self, below: Floats, above: Floats) -> Floats:
        score = special.ndtri_exp(np.minimum(below, above))
        return self._mean + self._sd * np.where(below < above, score, -score)

    def _moment_of_base(self, x: Value) -> Floats:
        score = (x - self._mean) / self._sd
        return self._sd * np.exp(-(score**2) / 2 - self.log_chance) / np.sqrt(2 * np.pi)


def moment_below(law: Any, x: Value) -> Floats:
    """For a derived distribution, or one that `laws.law_from` has frozen."""
    if isinstance(law, Affine | Truncated):
        return law.moment_below(x)
    is_finite = np.isfinite(x)
    return np.where(is_finite, _moment_of_family(law, np.where(is_finite, x, 0)), 0)[()]


def _moment_of_family(law: Any, x: Floats) -> Floats:
    match law.dist.name:
        case "gamma" | "expon":
            shape = law.args[0] if law.args else 1
            return law.var() * stats.gamma.pdf(x, shape + 1, scale=law.kwds["scale"])
        case "beta":
            return law.var() * stats.beta.pdf(x, law.args[0] + 1, law.args[1] + 1)
        case "lognorm":
            (sdlog,) = law.args
            return law.mean() * (law.cdf(x) - law.cdf(x * np.exp(-(sdlog**2))))
        case "t":
            df, location, scale = law.args
            return (df * scale**2 + (x - location) ** 2) / (df - 1) * law.pdf(x)
    shape, location, scale = law.args  # only the skew normal is left
    normal = special.ndtr((x - location) / scale * np.sqrt(1 + shape**2))
    return scale**2 * law.pdf(x) + (law.mean() - location) * (law.cdf(x) - normal)
