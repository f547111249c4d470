"""The mean and variance of an individual's lifespan and of its lifetime offspring.

Each is a sum X of rewards, x from the present visit to a node and X' from all later ones, so

    E[X^2] = E[x^2] + 2 E[x X'] + E[X'^2].

The first two terms are a reward per visit, which the absorbing chain adds up like any other. This
is a Markov chain with rewards (van Daalen and Caswell 2017), with visits of random length.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from instar.arrays import Floats, Mask
from instar.continuous.renewal.networks.course import LAST_AGE
from instar.continuous.renewal.networks.network import Network, Path
from instar.continuous.renewal.solution import Renewal
from instar.expressions.trees import ZERO, Expr, add_up, times
from instar.lifecycle.fates import Fate, Life, Route, offspring_variance

HEAVY_TAIL = "it is infinite, or is set by the few individuals who reach extreme ages"
_OLDEST = LAST_AGE / 10
_MOST_FROM_OLDEST = 1e-7
"""A moment has not converged if more than this share of it comes from ages over `_OLDEST`."""
_ROUNDING = 1e-14
"""A variance under this share of the mean square is only the rounding of their difference."""


def lifespan(rung: Renewal) -> Floats:
    """Rows of means and variances. The first column is for a newborn, and the rest are on entering
    each stage. Whatever is infinite is NaN."""
    return with_variance(converged(_lifespan_moments, rung))


def offspring(rung: Renewal) -> Floats:
    """The same for the number of offspring, clones included."""
    return with_variance(converged(_offspring_moments, rung))


def converged(moments: Callable[[Renewal], Floats], rung: Renewal) -> Floats:
    """NaN for those that are still growing where the paths stop, as when survival falls off as a
    low power of age."""
    found = moments(rung)
    paths = rung.network.paths.values()
    if all(path.way.lived.ages.max(initial=0) <= _OLDEST for path in paths):
        return found
    from_oldest = np.abs(found - moments(rung.until(_OLDEST)))
    return np.where(from_oldest <= _MOST_FROM_OLDEST * found, found, np.nan)


def with_variance(moments: Floats) -> Floats:
    """From the mean and the mean square to the mean and the variance."""
    mean, mean_square = moments
    variance = mean_square - mean**2
    return np.array([mean, np.where(np.abs(variance) < _ROUNDING * mean_square, 0, variance)])


def _summed(rung: Renewal, mean: Floats, squares: Floats, is_infinite: Mask) -> Floats:
    """Rows of means and mean squares, from each node's mean and its reward to the square."""
    by_node = np.where(is_infinite, np.nan, [mean, rung.chain.accrued(squares)])
    return np.array([[rung.at_birth(moment), *rung.on_entry(moment)] for moment in by_node])


def _lifespan_moments(rung: Renewal) -> Floats:
    # Every moment of a visit is paired with the earlier ones, and so is all the life after it.
    by_age = rung.network.kernel(0, power=1)
    pairs = by_age.time + by_age.moves.left(rung.remaining)
    return _summed(rung, rung.remaining, 2 * pairs, rung.immortal)


def _offspring_moments(rung: Renewal) -> Floats:
    network = rung.network
    mean = rung.chain.offspring
    within_litters = network.per_visit(_rate_of_squared_litters)
    after_events = network.flows_per_visit(_moves_by_litter).left(mean)
    pairs = after_events + _after_plain_births(network, mean)
    return _summed(rung, mean, within_litters + 2 * pairs, rung.endless_births)


def _litter(fate: Fate) -> Expr:
    return add_up(birth.amount for birth in fate.births)


def _rate_of_squared_litters(life: Life) -> Expr:
    return add_up(
        fate.rate * (_litter(fate) ** 2 + offspring_variance(fate.births))
        for fate in life.fates
        if fate.births
    )


def _moves_by_litter(life: Life) -> list[Route]:
    """The moves that parents make in events, each counted once for every offspring."""
    return [
        Route.of(move, times(fate.rate, _litter(fate)))
        for fate in life.fates
        for move in fate.moves
        if fate.births
    ]


def _plain_births(life: Life) -> Expr:
    """The rate of those that leave the parent as it was."""
    return add_up(times(fate.rate, _litter(fate)) for fate in life.fates if fate.parent_goes_on)


def _after_plain_births(network: Network, mean: Floats) -> Floats:
    """Per visit, the expected pairs of a plain birth and any later offspring of its parent."""
    found = network.per_visit(_plain_births) * mean  # as it is where there is no memory
    for node, path in network.paths.items():
        found[node] = _pairs_along(path, mean)
    return found


def _pairs_along(path: Path, mean: Floats) -> float:
    """Each flow out of the path is paired with the plain births that came before it."""
    way = path.way
    rate = _plain_births(way.life)
    if rate is ZERO:
        return 0.0
    before_living = way.integrals(rate, way.lived.ages)
    before_ending = way.integrals(rate, way.ended.ages)
    pairs = 0.0
    for route, target, quadrature, rates in path.schedules:
        earlier = before_ending if route.at_end else before_living
        later = 1 if route.is_birth else mean[target]
        pairs += float(later * (rates * earlier) @ quadrature.weights())
    return pairs
