"""Survival and growth over intervals that are r steps long, as rates for one step.

    chance of surviving = s(z)^r        next size = normal(z + r (m(z) - z), sqrt(r) sd)

The first is the logistic-exposure model. The second is weighted least squares on the increment for
each step. Both hold the size at its starting value, so they are of first order in its change.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import xlogy

from instar.arrays import Floats
from instar.errors import InputError
from instar.estimation.census.regression.fitting import is_ordinary
from instar.estimation.census.regression.glm import Covariate, Regression

EXPOSED_RATES = ("survival", "survival_after_flowering", "growth")


def fit_exposed(
    rate: str,
    family: str,
    formula: str,
    response: Floats,
    covariate: Covariate,
    frame: pd.DataFrame,
) -> Regression:
    if not is_ordinary(family, formula):
        raise InputError(
            f"formula for {rate}",
            "unequal intervals cannot be combined with random effects, splines or other families",
            "Use plain terms, or choose censuses that are evenly spaced with --where.",
        )
    exposure = frame["exposure"].to_numpy()
    if rate != "growth":
        return ExposedSurvival(rate, family, formula, response, covariate, exposure)
    size = frame["size"].to_numpy()
    after_one_step = size + (response - size) / exposure
    return ExposedGrowth(rate, family, formula, after_one_step, covariate, exposure)


class Exposed(Regression):
    def __init__(
        self,
        rate: str,
        family: str,
        formula: str,
        response: Floats,
        covariate: Covariate,
        exposure: Floats,
    ) -> None:
        # The fit that ignores the exposure gives the starting values.
        super().__init__(rate, family, formula, response, covariate)
        self.exposure = exposure[self.rows]
        self.coefficients = self.refit(np.ones((1, len(response))))[0]
        if not np.isfinite(self.coefficients).all():
            raise InputError(f"formula for {rate}", "its fit does not converge", "Use fewer terms.")
        self._assess()

    def _assess(self) -> None:
        """Set `errors` and `aic`."""
        raise NotImplementedError

    def _errors(self) -> Floats:
        _, weights = self._scoring_terms(self.coefficients, self.response, np.ones(1))
        return np.sqrt(np.diag(np.linalg.pinv(self.design.T * weights @ self.design)))


class ExposedSurvival(Exposed):
    def _scoring_terms(
        self, coefficients: Floats, response: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        per_step = self.mean(coefficients)
        chance = per_step**self.exposure
        slope = self.exposure * (1 - per_step)  # of log(chance), in the linear predictor
        pull = weights * slope / (1 - chance)
        return pull * (response - chance), pull * slope * chance

    def _assess(self) -> None:
        chance = self.mean(self.coefficients) ** self.exposure
        terms = xlogy(self.response, chance) + xlogy(1 - self.response, 1 - chance)
        self.errors = self._errors()
        self.aic = float(2 * len(self.coefficients) - 2 * terms.sum())


class ExposedGrowth(Exposed):
    def _scoring_terms(
        self, coefficients: Floats, response: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        return super()._scoring_terms(coefficients, response, weights * self.exposure)

    def _assess(self) -> None:
        count, size = self.design.shape
        squares = self.exposure @ (self.response - self.mean(self.coefficients)) ** 2
        deviance = count * (np.log(2 * np.pi * squares / count) + 1) + np.log(self.exposure).sum()
        self.errors = self._errors() * np.sqrt(squares / (count - size))
        self.aic = float(deviance + 2 * (size + 1))
