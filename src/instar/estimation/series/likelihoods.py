"""Errors of observation, as residuals whose squares sum to the deviance."""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import gammaln, xlogy

from instar.arrays import Floats
from instar.errors import InputError
from instar.estimation.series.observations import Observations

FAMILIES = ("normal", "lognormal", "poisson", "negative-binomial")


class Likelihood:
    """`spread` is, for each series, a standard deviation or a negative binomial's dispersion."""

    def __init__(self, family: str, data: Observations) -> None:
        self.family, self._seen, self._which = family, data.values, data.which
        if family != "normal" and (
            data.values.min() < 0 or (family == "lognormal" and data.values.min() == 0)
        ):
            raise InputError(
                "errors",
                f"{family} errors cannot give the value {data.values.min():g}",
                "Choose other errors.",
            )
        count = len(data.series)
        if count > 1 and np.bincount(data.which).min() < 8 and family != "normal":
            self._which, count = np.zeros_like(data.which), 1  # too few to give each its own
        self._groups = [self._which == k for k in range(count) if (self._which == k).any()]
        self.spread = np.full(len(data.values), 5.0 if family == "negative-binomial" else 1.0)
        for group in self._groups if family == "normal" else ():
            self.spread[group] = np.sqrt(np.mean(self._seen[group] ** 2)) or 1
        self.estimated = len(self._groups) * (family != "poisson")
        self._least = 1e-9 * self.spread.copy()

    def _positive(self, predicted: Floats) -> Floats:
        return np.maximum(predicted, 1e-12 * self._seen.max() + 1e-300)

    def residuals(self, predicted: Floats) -> Floats:
        seen, mean, size = self._seen, self._positive(predicted), self.spread
        if self.family in ("normal", "lognormal"):
            return (
                seen - predicted if self.family == "normal" else np.log(seen / mean)
            ) / self.spread
        rest = (
            seen - mean
            if self.family == "poisson"
            else (seen + size) * np.log1p((seen - mean) / (mean + size))
        )
        return np.sign(seen - mean) * np.sqrt(2 * np.maximum(xlogy(seen, seen / mean) - rest, 0))

    def _logs(self, predicted: Floats, spread: Floats | float) -> Floats:
        seen, mean = self._seen, self._positive(predicted)
        if self.family == "normal":
            return stats.norm.logpdf(seen, predicted, spread)
        if self.family == "lognormal":
            return stats.lognorm.logpdf(seen, spread, scale=mean)
        if self.family == "poisson":
            return xlogy(seen, mean) - mean - gammaln(seen + 1)
        return (
            gammaln(seen + spread)
            - gammaln(spread)
            - gammaln(seen + 1)
            - spread * np.log1p(mean / spread)
            + xlogy(seen, mean / (mean + spread))
        )

    def best_spread(self, predicted: Floats) -> Floats:
        spread = self.spread.copy()
        for group in self._groups if self.estimated else ():
            if self.family == "negative-binomial":
                found = minimize_scalar(
                    lambda k, own=group: -self._logs(predicted, np.exp(k))[own].sum(),
                    bounds=(-5, 14),
                )
                spread[group] = np.exp(found.x)
            else:
                spread[group] *= np.sqrt(np.mean(self.residuals(predicted)[group] ** 2))
        return np.maximum(spread, self._least)

    def log_likelihood(self, predicted: Floats) -> float:
        """At the best spread."""
        return float(self._logs(predicted, self.best_spread(predicted)).sum())
