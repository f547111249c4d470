"""The distribution of a response, given its linear predictor eta and a few shape parameters.

Each family gives every row's log-likelihood, with its slope and its curvature (the negative second
derivative) in eta. Shapes are searched for on scales that put the simpler family at a bound, such
as 1 / df for Student's t.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, log_ndtr

from instar.arrays import Floats

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
NEGLIGIBLE = 1e-4
"""Stands for 0 at a bound. Nearer to it, differences of log-gamma functions lose their digits."""
MOST_SKEW = 30.0
"""With this shape a skew normal distribution is all but half a normal one."""


class Likelihood(NamedTuple):
    value: Floats
    slope: Floats
    curvature: Floats


class Shape(NamedTuple):
    name: str
    """Of the model's parameter, after the rate's own. Empty if the model does not need it."""
    bounds: tuple[float, float]
    start: Callable[[Floats], float]
    """From the residuals of the ordinary fit."""
    reported: Callable[[Floats], Floats]
    at_limit: str = ""
    """What it says of the data if the estimate reaches the upper bound, or its negative."""


class Family(NamedTuple):
    ordinary: str
    """The family of the generalised linear model that gives the link and the starting values."""
    likelihood: Callable[..., Likelihood]
    """Of the response, eta and each shape."""
    shapes: tuple[Shape, ...] = ()
    distribution: str = "normal({rate}, {sd})"
    """For sizes, in the words of a model."""
    dispersion: str = ""
    """For counts, that of the negative binomial litter with the same mean and variance."""


def _binomial(y: Floats, eta: Floats) -> Likelihood:
    chance = expit(eta)
    return Likelihood(y * eta - np.logaddexp(0, eta), y - chance, chance * (1 - chance))


def _poisson(y: Floats, eta: Floats) -> Likelihood:
    mean = np.exp(eta)
    return Likelihood(y * eta - mean - gammaln(y + 1), y - mean, mean)


def _negative_binomial(y: Floats, eta: Floats, inverse_dispersion: float) -> Likelihood:
    k = 1 / inverse_dispersion
    mean = np.exp(eta)
    ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    value = ways + y * (eta - np.log(k)) - (y + k) * np.log1p(mean / k)
    return Likelihood(value, k * (y - mean) / (k + mean), k * mean * (y + k) / (k + mean) ** 2)


def _zero_inflated(
    counts: Callable[..., Likelihood], y: Floats, eta: Floats, zero_share: float, *shapes: float
) -> Likelihood:
    own = counts(y, eta, *shapes)
    as_count = np.log1p(-zero_share) + own.value
    value = np.where(y == 0, np.logaddexp(np.log(zero_share), as_count), as_count)
    is_count = np.exp(as_count - value)  # the chance that the row is no extra zero
    curvature = is_count * (own.curvature - (1 - is_count) * own.slope**2)
    return Likelihood(value, is_count * own.slope, curvature)


def _gaussian(y: Floats, eta: Floats, log_sd: float) -> Likelihood:
    sd = np.exp(log_sd)
    x = (y - eta) / sd
    return Likelihood(-(x**2) / 2 - log_sd - LOG_ROOT_TWO_PI, x / sd, np.full(len(y), sd**-2))


def _gamma(y: Floats, eta: Floats, log_shape: float) -> Likelihood:
    shape = np.exp(log_shape)
    x = shape * y * np.exp(-eta)
    return Likelihood(shape * np.log(x) - x - np.log(y) - gammaln(shape), x - shape, x)


def _student_t(y: Floats, eta: Floats, log_scale: float, inverse_df: float) -> Likelihood:
    df = 1 / inverse_df
    scale = np.exp(log_scale)
    x = (y - eta) / scale
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * np.pi) / 2 - log_scale
    weight = (df + 1) / (df + x**2)
    return Likelihood(
        constant - (df + 1) / 2 * np.log1p(x**2 / df),
        weight * x / scale,
        weight * (df - x**2) / (df + x**2) / scale**2,
    )


def _skew_normal(y: Floats, eta: Floats, log_scale: float, shape: float) -> Likelihood:
    """Here eta is the mean and not the location, so that a rate means the same in each family."""
    scale = np.exp(log_scale)
    x = (y - eta) / scale + shape * np.sqrt(2 / np.pi / (1 + shape**2))
    log_tail = log_ndtr(shape * x)
    mills_ratio = np.exp(-((shape * x) ** 2) / 2 - LOG_ROOT_TWO_PI - log_tail)
    return Likelihood(
        np.log(2) - log_scale - LOG_ROOT_TWO_PI - x**2 / 2 + log_tail,
        (x - shape * mills_ratio) / scale,
        (1 + shape**2 * mills_ratio * (shape * x + mills_ratio)) / scale**2,
    )


def _log_spread(residuals: Floats) -> float:
    return float(np.log(residuals.std()))


def _side_of_skew(residuals: Floats) -> float:
    """The likelihood is always level at the shape 0, so the search must start to one side."""
    return float(np.copysign(2, np.mean(residuals**3)))


_TOO_HEAVY = "The tails are heavier than this family allows. Look for errors of measurement."
_TOO_SKEWED = "The sizes are more skewed than this family allows, or too few. Try their logarithms."
_FREE = (-np.inf, np.inf)
_SCALE = Shape("scale", _FREE, _log_spread, np.exp)
_DF = Shape("df", (NEGLIGIBLE, 0.5), lambda _: 0.1, np.reciprocal, _TOO_HEAVY)
_SKEW = Shape("shape", (-MOST_SKEW, MOST_SKEW), _side_of_skew, np.positive, _TOO_SKEWED)
_DISPERSION = Shape("dispersion", (NEGLIGIBLE, 1 / NEGLIGIBLE), lambda _: 0.5, np.reciprocal)
_ZERO_SHARE = Shape("zero_share", (NEGLIGIBLE, 1 - NEGLIGIBLE), lambda _: 0.2, np.positive)

FAMILIES = {
    "binomial": Family("binomial", _binomial),
    "gamma": Family("gamma", _gamma, (Shape("", _FREE, lambda _: 0.0, np.exp),)),
    "gaussian": Family("gaussian", _gaussian, (_SCALE._replace(name=""),)),
    "student-t": Family(
        "gaussian",
        _student_t,
        (_SCALE, _DF),
        distribution="student_t({rate}, {rate}_scale, {rate}_df)",
    ),
    "skew-normal": Family(
        "gaussian",
        _skew_normal,
        (_SCALE, _SKEW),
        distribution="skew_normal({rate} - {rate}_scale * {rate}_shape"
        " * sqrt(2 / pi / (1 + {rate}_shape ** 2)), {rate}_scale, {rate}_shape)",
    ),
    "poisson": Family("poisson", _poisson),
    "negative-binomial": Family(
        "poisson", _negative_binomial, (_DISPERSION,), dispersion="{rate}_dispersion"
    ),
    "zero-inflated-poisson": Family(
        "poisson",
        functools.partial(_zero_inflated, _poisson),
        (_ZERO_SHARE,),
        dispersion="1 / {rate}_zero_share - 1",
    ),
    "zero-inflated-negative-binomial": Family(
        "poisson",
        functools.partial(_zero_inflated, _negative_binomial),
        (_ZERO_SHARE, _DISPERSION),
        dispersion="(1 - {rate}_zero_share) / ({rate}_zero_share + 1 / {rate}_dispersion)",
    ),
}
