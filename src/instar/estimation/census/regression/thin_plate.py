"""The thin-plate regression spline of one covariate, which is mgcv's default.

With a knot at every distinct value x_i, a smoothing spline is a line plus

    f(x) = sum of d_i |x - x_i|^3 / 12,    where sum d_i = sum d_i x_i = 0

and its penalty is d' E d, with E_ij = |x_i - x_j|^3 / 12. The regression spline confines d to the k
leading eigenvectors of E (Wood 2003, Thin plate regression splines). A model file cannot hold a
knot for every individual, so `splines.py` redraws the curves on a few `knots`.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigsh

from instar.arrays import Floats

MOST_VALUES = 2000
"""As in mgcv, which picks so many at random. Here they are evenly spaced in rank."""
KNOTS_PER_CURVE = 2
FEWEST_KNOTS = 17
END_WEIGHT = 1.5
"""The third derivative changes fastest at the ends, which also set the slope beyond the data."""
GAP_POWER = 0.75
"""The curves' wavelength goes as the density of values to the power -1/4, and so do the knots."""


def knots(distinct: Floats, size: int) -> Floats:
    """Those of the sorted values on which a natural spline follows the curves closely."""
    count = max(KNOTS_PER_CURVE * size, FEWEST_KNOTS)
    if len(distinct) <= count:
        return distinct
    phases = np.append(0, np.cumsum(np.diff(distinct) ** GAP_POWER))
    # The longest stretch is halved each time, so that no knot is wasted in a gap of the data.
    chosen = [0, len(distinct) - 1]
    while len(chosen) < count:
        lengths = np.diff(phases[chosen]) * (np.diff(chosen) > 1)
        lengths[[0, -1]] *= END_WEIGHT
        stretch = int(lengths.argmax())
        first, last = chosen[stretch : stretch + 2]
        distances = np.abs(phases[first + 1 : last] - (phases[first] + phases[last]) / 2)
        chosen.insert(stretch + 1, first + 1 + int(distances.argmin()))
    return distinct[chosen]


def curves(distinct: Floats, size: int, points: Floats) -> Floats:
    """By point and curve. The penalty of a combination is the sum of its coefficients' squares."""
    ranks = np.linspace(0, len(distinct) - 1, min(len(distinct), MOST_VALUES))
    values = distinct[ranks.round().astype(int)]
    energy = _radial(values, values)
    if size < len(values):
        # A fixed start makes the result repeatable. It has a part along every eigenvector.
        start = np.random.default_rng(0).normal(size=len(values))
        leading = eigsh(energy, size, v0=start)[1]
    else:
        leading = np.eye(size)
    line = np.vstack([np.ones(len(values)), values])
    allowed = leading @ linalg.null_space(line @ leading)
    root = np.linalg.cholesky(allowed.T @ energy @ allowed)
    return _radial(points, values) @ np.linalg.solve(root, allowed.T).T


def _radial(points: Floats, values: Floats) -> Floats:
    return np.abs(points[:, None] - values) ** 3 / 12
