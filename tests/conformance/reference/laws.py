"""The distributions of the model file, as SciPy's, and the litters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats


@dataclass
class Choice:
    values: Any
    weights: Any

    def __post_init__(self):
        self.weights = np.asarray(self.weights) / np.sum(self.weights)

    def mean(self):
        return self.values @ self.weights

    def sf(self, x):
        pairs = zip(self.values, self.weights, strict=True)
        return sum(weight * (value > x) for value, weight in pairs)

    def ppf(self, chance):
        order = np.argsort(self.values)
        return self.values[order][np.searchsorted(np.cumsum(self.weights[order]), chance)]

    def rvs(self, size, random_state):
        return random_state.choice(self.values, size, p=self.weights)


@dataclass
class OwnDensity:
    """pdf(): `height` is a function of the new trait, and is not yet scaled."""

    height: Any


def gamma(*, mean=None, sd=None, shape=None, scale=None, rate=None):
    if mean is not None:
        return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    return stats.gamma(shape, scale=1 / rate if scale is None else scale)


def beta(*, mean=None, sd=None, a=None, b=None):
    if mean is None:
        return stats.beta(a, b)
    size = mean * (1 - mean) / sd**2 - 1
    return stats.beta(mean * size, (1 - mean) * size)


def shifted_and_scaled(law, change):
    """After `change`, which must be linear and increasing."""
    shapes = law.args[: law.dist.numargs]
    place = dict(zip(("loc", "scale"), law.args[len(shapes) :], strict=False)) | law.kwds
    location, scale = place.get("loc", 0), place.get("scale", 1)
    return law.dist(*shapes, change(location), change(location + scale) - change(location))


def truncated_normal(law, low, high):
    mean, sd = law.args
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


BY_NAME = {
    "normal": lambda mean, sd: stats.norm(mean, sd),
    "lognormal": lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "exponential": lambda *, mean: stats.expon(scale=mean),
    "student_t": lambda location, scale, df: stats.t(df, location, scale),
    "skew_normal": lambda location, scale, shape: stats.skewnorm(shape, location, scale),
    "choice": Choice,
    "gamma": gamma,
    "beta": beta,
    "truncated": truncated_normal,
}


def is_law(value):
    return isinstance(value, OwnDensity) or hasattr(value, "rvs")


def as_law(value):
    return value if is_law(value) else Choice(np.array([value]), [1])


def litter_generating_function(litter, mean, s):
    """E[s ** size]. An exact litter with a fraction is rounded up or down at random."""
    if litter == "poisson":
        return np.exp(mean * (s - 1))
    if litter in ("bernoulli", "exact"):
        whole = np.floor(mean)
        return s ** whole.astype(int) * (1 + (mean - whole) * (s - 1))
    dispersion = litter["dispersion"]
    return (1 - mean * (s - 1) / dispersion) ** -dispersion


def draw_litters(litter, mean, random):
    if litter == "poisson":
        return random.poisson(mean)
    if litter in ("bernoulli", "exact"):
        return np.floor(mean + random.random(mean.shape)).astype(int)
    dispersion = litter["dispersion"]
    return random.negative_binomial(dispersion, dispersion / (dispersion + mean))
