"""What is reported of a regression, and the scatter about it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import chdtrc

from instar.arrays import Floats
from instar.errors import Notice
from instar.estimation.census.order import PATTERN_LEVEL
from instar.estimation.census.regression.glm import Regression
from instar.estimation.census.sizes.exposure import ExposedGrowth
from instar.numerics.tolerances import TINY
from instar.records import Record

LARGE_DISPERSION = 1.5
"""Counts with less than this many times a Poisson's variance are near enough to it."""


def summary(chosen: Regression, tried: list[Regression]) -> Record:
    def by_name(values: Floats) -> dict[str, Any]:
        return {name: own[0].tolist() for name, own in chosen.named(values[None]).items()}

    return Record(
        formula=chosen.formula,
        family=chosen.family,
        rows=len(chosen.response),
        coefficients=by_name(chosen.coefficients),
        standard_errors=by_name(chosen.errors),
        # AICs can be compared only between fits to the same rows.
        aic={fit.formula: fit.aic for fit in tried if np.array_equal(fit.rows, chosen.rows)},
    )


def overdispersion(seeds: Regression) -> list[Notice]:
    """By Pearson's statistic."""
    if seeds.family != "poisson":
        return []
    mean = seeds.mean(seeds.coefficients)
    statistic = ((seeds.response - mean) ** 2 / mean).sum()
    degrees_of_freedom = len(mean) - seeds.degrees_used
    ratio = statistic / degrees_of_freedom
    if ratio < LARGE_DISPERSION or chdtrc(degrees_of_freedom, statistic) > PATTERN_LEVEL:
        return []
    message = (
        f"Seeds have {ratio:.2g} times the variance of the model's Poisson, so variances and "
        "risks are understated. Use --family seeds=negative-binomial, or a column for flowering."
    )
    return [Notice("overdispersed", message)]


def squared_residuals(fit: Regression, coefficients: Floats, weights: Floats) -> Floats:
    """Squared residuals, scaled so that their mean is unbiased. They are never quite 0, which a
    gamma regression could not take."""
    count = weights[:, fit.rows].sum(axis=1, keepdims=True)
    degrees_of_freedom = count - fit.degrees_used
    squares = (fit.response - fit.mean(coefficients)) ** 2
    if isinstance(fit, ExposedGrowth):
        squares *= fit.exposure
    return squares * count / degrees_of_freedom + TINY


def residual_sd(fit: Regression, coefficients: Floats, weights: Floats) -> Floats:
    used = weights[:, fit.rows]
    return np.sqrt(
        (used * squared_residuals(fit, coefficients, weights)).sum(axis=1) / used.sum(axis=1)
    )
