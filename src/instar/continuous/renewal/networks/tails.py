"""How survival in a stage falls off at great ages.

If the chance of staying is S(a) = L(a) e^(-k a), where L changes more slowly than any exponential,
no population that has entered the stage declines faster than at the rate k. That is the limit of
the loss, plus that of the hazard of a drawn duration:

    duration                       limit of the hazard    L(a)
    exponential                    1 / mean               constant
    gamma                          1 / scale              a power of a
    lognormal, student_t           0                      falls to 0
    normal, skew_normal, bounded   infinite
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from instar.arrays import Floats

LARGEST = 1e60
"""No tail is followed past so high a rate, so that products of rates stay finite."""
_UNDERFLOWING = -600
"""Below this log of a chance, SciPy's gamma distribution is about to give 0."""
_FRACTION_TERMS = 30
_SETTLED = 1e-9
"""A loss that changes by under this share as the age doubles has reached its limit."""
_SLOWING = 0.95
"""Changes that shrink by at least this factor as the age doubles lead to a limit."""
_RISING = 0.01
"""A loss that gains this share as the age doubles, and is not slowing, has no limit."""
_VANISHING = 1e-3
"""A limit under this share of the last loss is 0, but for the error of extrapolating."""


def final_hazard(law: Any) -> float:
    """The limit of a continuous distribution's hazard."""
    from instar.environment.derived import Affine, Truncated

    if isinstance(law, Affine | Truncated):
        if law.support()[1] < math.inf:
            return math.inf
        return final_hazard(law.base) / (float(law.factor) if isinstance(law, Affine) else 1)
    family = law.dist.name
    if family in ("expon", "gamma"):
        return float(law.mean() / law.var())
    return 0.0 if family in ("lognorm", "t") else math.inf


def log_lasting(law: Any, ages: Floats) -> Floats:
    """The log of the chance that a duration is longer than each age, however small that is."""
    from instar.environment.derived import Affine, Truncated

    if isinstance(law, Affine | Truncated):
        if law.support()[1] < math.inf:
            return law.logsf(ages)
        if isinstance(law, Affine):
            return log_lasting(law.base, law.standard(ages))
        return np.minimum(log_lasting(law.base, ages) - law.log_chance, 0)
    found = np.array(law.logsf(ages))
    is_far = found < _UNDERFLOWING
    if law.dist.name == "gamma" and is_far.any():
        rate = final_hazard(law)
        shape = law.mean() * rate
        x = rate * ages[is_far]
        # Legendre's continued fraction for the incomplete gamma function, from the inside out.
        fraction = x.copy()
        for n in range(_FRACTION_TERMS, 0, -1):
            fraction = x + 2 * n - 1 - shape - n * (n - shape) / fraction
        found[is_far] = shape * np.log(x) - x - math.lgamma(shape) - np.log(fraction)
    return found


def final_loss(early: float, middle: float, late: float) -> float:
    """The limit of a loss, from its means over three stretches of age that each double the last."""
    change = late - middle
    if abs(change) <= _SETTLED * late:
        return late
    ratio = change / (middle - early) if middle != early else math.inf
    if 0 < ratio < _SLOWING:  # Aitken's extrapolation, which is exact for a power of the age
        limit = late + change * ratio / (1 - ratio)
        return limit if limit > _VANISHING * late else 0.0
    return math.inf if change > _RISING * late and early < middle else late
