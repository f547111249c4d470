"""SciPy's skew normal distribution, with its thin tail worked out for many points at once.

SciPy integrates that tail point by point, which takes most of the time of making a kernel.
"""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr, owens_t, roots_laguerre

from instar.arrays import Floats
from instar.evaluation.operations import Value

THIN_TAIL = 1e-6
"""Below this chance the closed form, which is a difference, has lost too many digits."""
_NODES, _WEIGHTS = roots_laguerre(30)


def _log_normal_density(x: Floats) -> Floats:
    return -(x**2 + np.log(2 * np.pi)) / 2


def skew_normal_cdf(x: Floats, a: Value) -> Floats:
    """With the location 0, the scale 1 and the shape `a`."""
    x, a = np.broadcast_arrays(np.atleast_1d(x), a)
    chance = np.clip(ndtr(x) - 2 * owens_t(x, a), 0, 1)
    is_thin = (chance < THIN_TAIL) & (a > 0) & (x < 0)
    if not is_thin.any():
        return chance
    x, a = x[is_thin, None], a[is_thin, None]
    # The density falls off nearly exponentially, at this rate, which suits Gauss-Laguerre.
    rate = a * np.exp(_log_normal_density(a * x) - log_ndtr(a * x)) - x
    below = x - _NODES / rate
    log_density = np.log(2) + _log_normal_density(below) + log_ndtr(a * below)
    chance[is_thin] = np.exp(log_density + _NODES) / rate @ _WEIGHTS
    return chance


class _SkewNormal(type(stats.skewnorm)):  # type: ignore[misc]
    def _cdf(self, x: Floats, a: Floats) -> Floats:
        return skew_normal_cdf(x, a)

    def _ppf(self, x: Floats, a: Floats) -> Floats:
        """A kernel asks for the same standard quantile at every size, so each is found once."""
        pairs, positions = np.unique(x + 1j * a, return_inverse=True)
        return super()._ppf(pairs.real, pairs.imag)[positions]

    def _isf(self, x: Floats, a: Floats) -> Floats:
        return -self._ppf(x, -a)


skew_normal = _SkewNormal(name="skewnorm")
