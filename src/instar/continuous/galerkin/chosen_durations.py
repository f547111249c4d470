"""The age axis of a stage whose duration is one of a few values.

Individuals draw their duration on entry, so each value has elements of its own, from age 0 to that
value, and entrants are shared among them. The equations then stay smooth as one value passes
another, or as a weight goes to 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from instar.arrays import Floats
from instar.continuous.galerkin.elements import WIDEST_SCORE, Elements, arrivals_at_points
from instar.environment import laws

_SAMPLES_PER_ORDER = 4
"""Gauss points between two durations, for a distribution of ages on entry."""


class ChosenDurations:
    """It answers as `Elements` does, with the nodes of each of its `branches` in turn."""

    tail = 0.0

    def __init__(self, law: laws.Points, branches: Sequence[Elements]) -> None:
        self._durations = np.array(law.values, dtype=float)
        self._chances = np.array(law.weights, dtype=float)
        self._branches = branches
        self.order = branches[0].order
        self._starts = np.cumsum([len(branch.points) for branch in branches])[:-1]
        self.points = np.concatenate([branch.points for branch in branches])
        self.weights = np.concatenate([branch.weights for branch in branches])

    def _shares_at(self, ages: Floats) -> Floats:
        """Whoever enters at an age draws among the durations that reach it."""
        ages = np.minimum(ages, self._durations[self._chances > 0].max())
        chances = self._chances * (self._durations >= ages[..., None])
        chances /= chances.sum(axis=-1, keepdims=True)
        shares = [
            chances[..., k, None] * branch.shares_at(ages)
            for k, branch in enumerate(self._branches)
        ]
        return np.concatenate(shares, axis=-1)

    def arrivals(self, law: Any, shrinks_out: bool) -> Floats:
        """By origin, if the distribution varies with it, and node."""
        if isinstance(law, laws.Points):
            return arrivals_at_points(law, self._shares_at)
        from scipy.special import ndtr, ndtri

        # The shares jump at each duration, so the rule over normal scores is cut there.
        ages = np.concatenate([[-np.inf, 0], np.unique(self._durations), [np.inf]])
        cuts = np.clip(ndtri(law.cdf(ages[:, None])), -WIDEST_SCORE, WIDEST_SCORE)
        nodes, gauss_weights = legendre.leggauss(_SAMPLES_PER_ORDER * self.order)
        found = np.zeros((cuts.shape[1], len(self.points)))
        for low, half_width in zip(cuts, np.diff(cuts, axis=0) / 2, strict=False):
            scores = low + half_width * (nodes[:, None] + 1)
            weights = half_width * gauss_weights[:, None] * np.exp(-(scores**2) / 2)
            found += np.einsum("so,son->on", weights, self._shares_at(law.ppf(ndtr(scores))))
        return found / found.sum(axis=1, keepdims=True)

    def densities(self, points: Floats) -> Floats:
        return np.hstack([branch.densities(points) for branch in self._branches])

    def interpolation(self, coarse: Any) -> Floats:
        from scipy.linalg import block_diag

        pairs = zip(self._branches, coarse._branches, strict=True)
        return block_diag(*(fine.interpolation(own) for fine, own in pairs))

    def transport(self, numbers: Floats, growth: Any) -> tuple[Floats, Floats]:
        """Age grows at the rate 1, whatever else does."""
        by_branch = zip(self._branches, np.split(numbers, self._starts, axis=-1), strict=True)
        changes, endings = zip(*(one.transport(own, 1) for one, own in by_branch), strict=True)
        return np.concatenate(changes, axis=-1), np.concatenate(endings, axis=-1)
