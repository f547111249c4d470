"""Errors of observation: their likelihood, and residuals whose squares sum to the deviance.

For an observation y with prediction m, the residual is

    normal             (y - m) / sd
    lognormal          log(y / m) / sd
    Poisson            sign(y - m) sqrt(2 [y log(y / m) - (y - m)])
    negative binomial  sign(y - m) sqrt(2 [y log(y / m) - (y + k) log((y + k) / (m + k))])

so for a fixed sd or dispersion k, least squares on them maximises the likelihood. See McCullagh
and Nelder (1989), Generalized Linear Models, chapter 2, on deviance residuals.
"""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import gammaln, xlogy

from instar.arrays import Floats, Mask
from instar.errors import InputError
from instar.estimation.series.observations import Observations
from instar.numerics.tolerances import TINY

FAMILIES = ("normal", "lognormal", "poisson", "negative-binomial")

FEWEST_FOR_OWN_SPREAD = 8
"""If a series has fewer observations, all share one spread. Normal errors are never pooled, since
their spread has the unit of its series."""
STARTING_DISPERSION = 5.0
LOG_DISPERSION_RANGE = (-5, 14)
"""From extreme clumping to as good as Poisson."""
SMALLEST_SPREAD = 1e-9
"""As a share of the starting spread. It keeps the likelihood of a perfect fit finite."""
SMALLEST_MEAN = 1e-12
"""As a share of the largest observation. It keeps the log of a predicted zero finite."""


class Likelihood:
    """One family of errors, for one set of observations."""

    def __init__(self, family: str, data: Observations) -> None:
        lowest = data.values.min()
        if (family != "normal" and lowest < 0) or (family == "lognormal" and lowest == 0):
            raise InputError(
                "errors",
                f"{family} errors cannot give the value {lowest:g}",
                "Choose other errors.",
            )
        self.family = family
        self._observed = data.values
        self._groups = _sharing_a_spread(family, data)
        self.spreads_estimated = 0 if family == "poisson" else len(self._groups)
        # By observation: a standard deviation, or the negative binomial's dispersion.
        self.spread = self._starting_spread()
        self._smallest_spread = SMALLEST_SPREAD * self.spread

    def _starting_spread(self) -> Floats:
        spread = np.ones(len(self._observed))
        if self.family == "negative-binomial":
            spread[:] = STARTING_DISPERSION
        elif self.family == "normal":
            for group in self._groups:
                spread[group] = _root_mean_square(self._observed[group]) or 1
        return spread

    def _positive(self, predicted: Floats) -> Floats:
        return np.maximum(predicted, SMALLEST_MEAN * self._observed.max() + TINY)

    def residuals(self, predicted: Floats) -> Floats:
        observed = self._observed
        if self.family == "normal":
            return (observed - predicted) / self.spread
        mean = self._positive(predicted)
        if self.family == "lognormal":
            return np.log(observed / mean) / self.spread
        if self.family == "poisson":
            excess = observed - mean
        else:
            excess = (observed + self.spread) * np.log1p((observed - mean) / (mean + self.spread))
        deviance = 2 * np.maximum(xlogy(observed, observed / mean) - excess, 0)
        return np.sign(observed - mean) * np.sqrt(deviance)

    def _log_densities(self, predicted: Floats, spread: Floats | float) -> Floats:
        observed = self._observed
        if self.family == "normal":
            return stats.norm.logpdf(observed, predicted, spread)
        mean = self._positive(predicted)
        if self.family == "lognormal":
            return stats.lognorm.logpdf(observed, spread, scale=mean)
        if self.family == "poisson":
            return xlogy(observed, mean) - mean - gammaln(observed + 1)
        return (
            gammaln(observed + spread)
            - gammaln(spread)
            - gammaln(observed + 1)
            - spread * np.log1p(mean / spread)
            + xlogy(observed, mean / (mean + spread))
        )

    def _best_dispersion(self, predicted: Floats, group: Mask) -> float:
        def misfit(log_dispersion: float) -> float:
            return -self._log_densities(predicted, np.exp(log_dispersion))[group].sum()

        return np.exp(minimize_scalar(misfit, bounds=LOG_DISPERSION_RANGE).x)

    def best_spread(self, predicted: Floats) -> Floats:
        """The spread that makes the observations most likely, given these predictions."""
        spread = self.spread.copy()
        for group in self._groups:
            if self.family == "negative-binomial":
                spread[group] = self._best_dispersion(predicted, group)
            elif self.family != "poisson":
                spread[group] *= _root_mean_square(self.residuals(predicted)[group])
        return np.maximum(spread, self._smallest_spread)

    def log_likelihood(self, predicted: Floats) -> float:
        """At the best spread."""
        return float(self._log_densities(predicted, self.best_spread(predicted)).sum())


def _sharing_a_spread(family: str, data: Observations) -> list[Mask]:
    """The observations in groups: one for each series, or one for all."""
    if family != "normal" and np.bincount(data.which).min() < FEWEST_FOR_OWN_SPREAD:
        return [np.ones(len(data.values), dtype=bool)]
    return [data.which == series for series in np.unique(data.which)]


def _root_mean_square(values: Floats) -> float:
    return np.sqrt(np.mean(values**2))
