"""The joint distribution of a model's random inputs.

Correlations come from a Gaussian copula, which leaves each input's own distribution F, and so its
mean and bounds, exactly as written. Behind each input is a latent standard normal z:

    input(t) = F^-1(Phi(z(t)))
    z(t) = memory * z(t - 1) + shock @ noise(t)

The latent correlations are solved for, so that the inputs themselves have the ones asked for. This
is known as NORTA, "normal to anything".
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from instar.arrays import Floats, Ints
from instar.environment import inputs, laws
from instar.errors import InputError, located
from instar.evaluation.evaluate import Known, evaluate, parameter_values
from instar.expressions import distributions
from instar.expressions.trees import ONE, Expr
from instar.model.environment import Chain, Drawn, Record, is_random
from instar.model.model import Model, scope_of

Margin = Callable[[Floats], Floats]
"""From a latent normal to an input."""

QUANTILE_GRID = np.linspace(-8, 8, 16_001)
"""Latent values at which quantiles are tabulated, since SciPy's are slow."""
QUADRATURE_GRID = np.linspace(-6, 6, 401)
_HERMITE_GRID = np.linspace(-8, 8, 401)
_HERMITE_TERMS = 12
_LEFT_OUT = 1e-8
"""The share of an input's variance that its series may miss."""
CORRELATION_TOLERANCE = 1e-6
SAME_CORRELATION = 1e-3
"""How well the quadrature agrees with itself when a pair is taken the other way round."""
_FEWEST_FOR_FACTORS = 16
"""With fewer linked inputs, a product with the whole matrix is as quick."""
_SAME_WEIGHT = 1e-12


class CommonFactor(NamedTuple):
    """Inputs whose shock is `own` times their noise, plus `shared` times the sum of all theirs."""

    rows: slice
    own: float
    shared: float


class Climate:
    """The `linked` inputs are those with any correlation. `memory`, `shock` and `start` are in
    their order, and `start` turns independent normals into the first z."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.drawn = {
            name: source for name, source in model.inputs.items() if isinstance(source, Drawn)
        }
        self.points: dict[str, tuple[Floats, Floats]] = {}
        """The values and chances of the inputs that have only a few values."""
        self.margins: dict[str, Margin] = {}
        self._laws: dict[str, Expr] = {}
        known = parameter_values(model)
        for name, drawn in self.drawn.items():
            bound = scope_of(model).bind(drawn.distribution)
            node = laws.chosen(bound, functools.partial(evaluate, known=known))
            if node.op != "draw":
                node = distributions.choice([node], [ONE])
            given = {
                key: evaluate(value, known) for key, value in distributions.arguments(node).items()
            }
            self._laws[name] = node
            with located(f"inputs.{name}"):
                self.margins[name] = self._margin(name, node.value[0], given)
        for name, source in model.inputs.items():
            if isinstance(source, Chain):
                self.points[name] = np.array(source.values), inputs.stationary(source, name)
            elif isinstance(source, Record) and is_random(source):
                count = len(source.values)
                self.points[name] = np.array(source.values), np.full(count, 1 / count)

        partners = {partner for drawn in self.drawn.values() for partner in drawn.correlation}
        self.linked = [
            name
            for name, drawn in self.drawn.items()
            if drawn.autocorrelation or drawn.correlation or name in partners
        ]
        self.memory, correlations = self._latent_correlations(known)
        self.start = _square_root(correlations)
        # The shocks make up what the memory does not carry over, so that z is stationary.
        self.shock = _square_root(correlations * (1 - np.outer(self.memory, self.memory)))
        self.common_factors = _common_factors(self.shock)

    @property
    def has_memory(self) -> bool:
        """Whether one step's inputs say anything about the next's."""
        if self.memory.any():
            return True
        sources = self.model.inputs.values()
        return any(isinstance(source, Chain) or not is_random(source) for source in sources)

    def joint_chance(self, names: Sequence[str], ago: Ints, picks: Sequence[int]) -> float:
        """That inputs with a few values took the picked ones, each so many periods ago."""
        chance = 1.0
        for name in dict.fromkeys(names):
            if name not in self.linked:
                own = [(k, p) for n, k, p in zip(names, ago, picks, strict=True) if n == name]
                chance *= self._chance_of_path(name, sorted(own, reverse=True))
        linked = [k for k, name in enumerate(names) if name in self.linked]
        if not linked:
            return chance
        from scipy.special import ndtri
        from scipy.stats import multivariate_normal

        which = np.array([self.linked.index(names[k]) for k in linked])
        later_by = ago[linked][None, :] - ago[linked][:, None]
        decay = self.memory[which][:, None] ** np.maximum(later_by, 0)
        covariance = (self.start @ self.start)[np.ix_(which, which)] * decay * decay.T
        below = [np.cumsum([0, *self.points[names[k]][1]])[picks[k] :][:2] for k in linked]
        low, high = ndtri(np.clip(below, 0, 1)).T
        law = multivariate_normal(cov=covariance, allow_singular=True, seed=0)
        return chance * float(law.cdf(high, lower_limit=low))

    def _chance_of_path(self, name: str, path: Sequence[tuple[int, int]]) -> float:
        """Each point is a number of periods ago, and a pick. The earliest comes first."""
        source, shares = self.model.inputs[name], self.points[name][1]
        steps = np.array(source.transitions) if isinstance(source, Chain) else None
        if steps is None:
            steps = np.outer(shares, np.ones(len(shares)))
        chance = shares[path[0][1]]
        for (earlier, before), (later, after) in itertools.pairwise(path):
            chance *= np.linalg.matrix_power(steps, earlier - later)[after, before]
        return float(chance)

    def _margin(self, name: str, family: str, given: dict[str, Any]) -> Margin:
        is_plain = given.keys().isdisjoint(distributions.CHANGES)
        if family == "normal" and is_plain:
            return lambda z: given["mean"] + given["sd"] * z
        if family == "lognormal" and is_plain:
            return lambda z: np.exp(given["meanlog"] + given["sdlog"] * z)
        from scipy.special import ndtri

        law = laws.law_from(family, given)
        if isinstance(law, laws.Points):
            values, weights = self.points[name] = np.array(law.values), np.array(law.weights)
            cuts = ndtri(np.minimum(np.cumsum(weights)[:-1], 1))
            return lambda z: values[cuts.searchsorted(z)]
        key = tuple((name, float(value)) for name, value in given.items())
        return functools.partial(_interpolated, _quantiles(family, key))

    def _latent_correlations(self, known: Known) -> tuple[Floats, Floats]:
        """Of each z with its own last value, and with the others."""
        memory = np.zeros(len(self.linked))
        correlations = np.eye(len(self.linked))
        position = {name: i for i, name in enumerate(self.linked)}
        solved: dict[tuple[Expr, Expr, Expr], float] = {}

        def latent_of(first: str, second: str, wanted: Expr) -> float:
            """Once for all the pairs that are alike, as those among patches are."""
            key = (self._laws[first], self._laws[second], wanted)
            if key not in solved:
                value = float(evaluate(scope_of(self.model).bind(wanted), known))
                if not np.isfinite(value):
                    cause = f"its correlation with {second} is {value}"
                    raise InputError(f"inputs.{first}", cause, "Check the parameters that it uses.")
                solved[key] = self._latent(first, second, value)
            return solved[key]

        for i, name in enumerate(self.linked):
            drawn = self.drawn[name]
            if drawn.autocorrelation:
                memory[i] = latent_of(name, name, drawn.autocorrelation)
            for partner, wanted in drawn.correlation.items():
                j = position[partner]
                latent = latent_of(name, partner, wanted)
                if correlations[i, j] and abs(correlations[i, j] - latent) > SAME_CORRELATION:
                    raise InputError(
                        f"inputs.{name}",
                        f"{partner} gives their correlation another value",
                        "Give it once.",
                    )
                correlations[i, j] = correlations[j, i] = latent
        return memory, correlations

    def _latent(self, first: str, second: str, wanted: float) -> float:
        """The correlation of the normals that gives the inputs themselves the one wanted."""
        from scipy.optimize import brentq

        margins = self.margins[first], self.margins[second]
        if wanted == 0 or any(np.ptp(margin(QUADRATURE_GRID)) == 0 for margin in margins):
            return 0.0

        first_series, second_series = map(_hermite_series, margins)

        def excess(latent: float) -> float:
            if first_series is None or second_series is None:
                return _correlation(*margins, latent) - wanted
            powers = latent ** np.arange(1, _HERMITE_TERMS + 1)
            return float(first_series * second_series @ powers) - wanted  # Mehler's formula

        least, most = excess(-1), excess(1)
        if least > CORRELATION_TOLERANCE or most < -CORRELATION_TOLERANCE:
            remedy = f"These distributions allow {least + wanted:.3g} to {most + wanted:.3g}."
            raise InputError(
                f"inputs.{first}", f"its correlation with {second} cannot be {wanted:g}", remedy
            )
        if least >= 0:
            return -1.0
        if most <= 0:
            return 1.0
        return float(brentq(excess, -1, 1, xtol=1e-7))


@functools.lru_cache(maxsize=64)
def _quantiles(family: str, given: tuple[tuple[str, float], ...]) -> Floats:
    """Each tail is taken from its own end, where its chances keep their digits."""
    from scipy.special import ndtr

    law: Any = laws.law_from(family, dict(given))
    lower = law.ppf(ndtr(QUANTILE_GRID[QUANTILE_GRID < 0]))
    return np.append(lower, law.isf(ndtr(-QUANTILE_GRID[len(lower) :])))


def _interpolated(quantiles: Floats, latent: Floats) -> Floats:
    """The grid is even, so that no search is needed."""
    cells = len(QUANTILE_GRID) - 1
    place = np.clip((latent - QUANTILE_GRID[0]) * (cells / np.ptp(QUANTILE_GRID)), 0, cells)
    cell = np.minimum(place.astype(np.intp), cells - 1)
    below = quantiles[cell]
    return below + (place - cell) * (quantiles[cell + 1] - below)


@functools.cache
def _hermite_basis() -> tuple[Floats, Floats]:
    """The weights of the quadrature, and the orthonormal polynomials from degree 1."""
    weights = np.exp(-(_HERMITE_GRID**2) / 2)
    norms = np.cumprod(np.sqrt(np.arange(1, _HERMITE_TERMS + 1)))
    return weights / weights.sum(), hermevander(_HERMITE_GRID, _HERMITE_TERMS)[:, 1:] / norms


def _hermite_series(margin: Margin) -> Floats | None:
    """Of the standardised input. None if it is too rough for a short series, as a count is."""
    weights, basis = _hermite_basis()
    values = margin(_HERMITE_GRID)
    values = values - weights @ values
    series = (weights * values) @ basis / np.sqrt(weights @ values**2)
    return series if abs(series @ series - 1) < _LEFT_OUT else None


def _correlation(first: Margin, second: Margin, latent: float) -> float:
    """Of two inputs whose normals have this correlation, by quadrature on a square grid."""
    z = QUADRATURE_GRID
    density = np.exp(-(z**2) / 2)
    x = first(np.repeat(z, len(z)))
    y = second((latent * z[:, None] + np.sqrt(1 - latent**2) * z).ravel())
    covariance = np.cov(x, y, aweights=np.outer(density, density).ravel())
    variances = covariance[0, 0] * covariance[1, 1] + 1e-300  # never quite 0
    return float(covariance[0, 1] / np.sqrt(variances))


def _common_factors(shock: Floats) -> list[CommonFactor] | None:
    """If the matrix is made of blocks with one correlation each, as a single `between` makes it.
    The work for a step then grows with the number of inputs, and not with its square."""
    if len(shock) < _FEWEST_FOR_FACTORS:
        return None
    factors = []
    start = 0
    while start < len(shock):
        stop = 1 + max(start, *np.flatnonzero(np.abs(shock[start]) > _SAME_WEIGHT).tolist(), 0)
        shared = shock[start, stop - 1] if stop > start + 1 else 0.0
        factor = CommonFactor(slice(start, stop), shock[start, start] - shared, shared)
        expected = np.zeros_like(shock[factor.rows])
        expected[:, factor.rows] = shared + factor.own * np.eye(stop - start)
        if np.abs(shock[factor.rows] - expected).max() > _SAME_WEIGHT:
            return None
        factors.append(factor)
        start = stop
    return factors


def _square_root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    if values.min(initial=0) < -CORRELATION_TOLERANCE:
        raise InputError(
            "inputs", "their correlations cannot all hold at once", "Weaken some of them."
        )
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
