"""The search for the parameters that make a model's run most like the observations.

It minimises the sum of squared deviance residuals by SciPy's bounded trust-region least squares,
with a Jacobian from finite differences. A cycling model has many local optima, in which the run
has slipped by whole cycles. So there are several starts, and most of them fit an early stretch of
the data first and then longer ones, which keeps the cycles in phase.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from instar.arrays import Floats
from instar.backends import affordable_rtol, series_at
from instar.errors import InputError, InstarError
from instar.estimation.series.likelihoods import Likelihood
from instar.estimation.series.observations import Observations
from instar.estimation.series.unknowns import Unknowns
from instar.progress import progress


class Effort(NamedTuple):
    """When a descent stops: at this relative gain in the sum of squares, or after so many steps."""

    tolerance: float
    steps: int


ROUGH = Effort(tolerance=1e-3, steps=15)
POLISH = Effort(tolerance=1e-9, steps=60)

STRETCHES = (1 / 8, 1 / 4, 1 / 2, 1)
"""The shares of the observations that are fitted in turn."""
OBSERVATIONS_PER_UNKNOWN = 3
"""The shortest stretch has at least so many."""
SPREAD_ROUNDS = 3
"""How often the parameters and the errors' spread are fitted in turn."""
LARGEST_RESIDUAL = 1e100
"""Larger ones count as an overflow, well before the sum of their squares would be one."""

# These are distances between positions, and so mostly logs of ratios.
START_SCATTER = 0.6
"""Further starts lie within a factor of about 2 of the given values."""
START_MARGIN = 1e-6
"""They are kept strictly inside the bounds."""
FIRST_STEP = 0.2
LONGEST_DESCENT = 7
"""A factor of about 1,000. Further from sensible values, a single run can take very long."""


class Calibration:
    """The residuals as a function of the position (see `Unknowns`), and the search over it.

    Where a method takes a `horizon`, only the observations up to that time count.
    """

    def __init__(
        self, data: Observations, unknowns: Unknowns, family: str, rtol: float | None
    ) -> None:
        self.data = data
        self.unknowns = unknowns
        self.likelihood = Likelihood(family, data)
        self.rtol = rtol or affordable_rtol(data.model)
        # A step near the root of the run's error balances that error against truncation.
        self._difference_step = float(np.clip(self.rtol**0.5 / 3, 1e-6, 1e-2))

    def predicted(self, position: Floats, horizon: float = np.inf) -> Floats:
        """For each observation. Beyond the horizon it is the observation itself."""
        data = self.data
        early = data.times <= horizon
        model = self.unknowns.model_at(position)
        table = series_at(model, list(data.series.values()), data.times[early], self.rtol)
        predicted = data.values.copy()
        predicted[early] = table[data.which[early], np.arange(early.sum())]
        return predicted

    def residuals(self, position: Floats, horizon: float = np.inf) -> Floats:
        """NaN where the model is not valid."""
        try:
            with np.errstate(all="ignore"):
                residuals = self.likelihood.residuals(self.predicted(position, horizon))
        except InstarError:
            return np.full(len(self.data.values), np.nan)
        return np.where(np.abs(residuals) < LARGEST_RESIDUAL, residuals, np.nan)

    def jacobian(self, position: Floats, horizon: float = np.inf, central: bool = False) -> Floats:
        """Of the residuals. A side that is out of bounds or not valid gives way to the other."""
        here = self.residuals(position, horizon)
        columns = []
        for k in range(len(position)):
            slopes = []
            for step in (self._difference_step, -self._difference_step):
                moved = position.copy()
                moved[k] += step
                if not self.unknowns.low[k] <= moved[k] <= self.unknowns.high[k]:
                    continue
                slope = (self.residuals(moved, horizon) - here) / step
                if np.isfinite(slope).all():
                    slopes.append(slope)
                    if not central:
                        break
            columns.append(np.mean(slopes, axis=0) if slopes else np.zeros(len(here)))
        return np.column_stack(columns)

    def _descend(self, position: Floats, horizons: list[float], effort: Effort) -> Floats | None:
        """Go to a local optimum for each horizon in turn. None if the model is not valid."""
        for horizon in horizons:
            residuals = self.residuals(position, horizon)
            if not np.isfinite(residuals).all():
                return None
            if residuals.any():
                position = position + self._best_move(position, horizon, effort)
        return position

    def _best_move(self, position: Floats, horizon: float, effort: Effort) -> Floats:
        low = np.maximum(self.unknowns.low, position - LONGEST_DESCENT)
        high = np.minimum(self.unknowns.high, position + LONGEST_DESCENT)
        return least_squares(
            lambda move: self.residuals(position + move, horizon),
            x0=np.zeros(len(position)),
            jac=lambda move: self.jacobian(position + move, horizon),
            bounds=(low - position, high - position),
            x_scale=FIRST_STEP,
            ftol=effort.tolerance,
            xtol=max(effort.tolerance, self.rtol) / 10,
            gtol=1e-15,  # in effect never: the gradient's size depends on the data's units
            max_nfev=effort.steps,
        ).x

    def _horizons(self) -> list[float]:
        times = np.sort(self.data.times)
        fewest = OBSERVATIONS_PER_UNKNOWN * len(self.unknowns.start)
        counts = [max(int(share * len(times)), fewest) for share in STRETCHES]
        return sorted({times[min(count, len(times) - 1)] for count in counts})

    def _starts(self, count: int) -> list[tuple[Floats, list[float]]]:
        """Positions to start from, each with the horizons to go through."""
        unknowns = self.unknowns
        horizons = self._horizons()
        starts = [(unknowns.start, horizons), (unknowns.start, horizons[-1:])]
        points = qmc.Halton(len(unknowns.start), seed=0).random(count)
        for k, shift in enumerate(points * (2 * START_SCATTER) - START_SCATTER):
            position = np.clip(
                unknowns.start + shift, unknowns.low + START_MARGIN, unknowns.high - START_MARGIN
            )
            # The shortest stretch can mislead, so every other start does without it.
            skips_shortest = k % 2 == 1 and len(horizons) > 1
            starts.append((position, horizons[1:] if skips_shortest else horizons))
        return starts[:count]

    def search(self, starts: int) -> tuple[Floats, list[float]]:
        """The best position, and the log likelihood that each start reached."""
        self.predicted(self.unknowns.start)  # so that a fault in the given model is reported
        optima = []
        log_likelihoods = []
        with progress("Fitting", starts) as advance:
            for k, (position, horizons) in enumerate(self._starts(starts)):
                optimum = self._descend(position, horizons, ROUGH)
                if optimum is not None:
                    optima.append(optimum)
                    log_likelihoods.append(self.likelihood.log_likelihood(self.predicted(optimum)))
                advance(k)
        if not optima:
            raise InputError(
                "estimate",
                "from every start the model overflows or is not valid",
                "Give better starting values with --set.",
            )
        best = optima[log_likelihoods.index(max(log_likelihoods))]
        return self._polish(best), log_likelihoods

    def _polish(self, position: Floats) -> Floats:
        """Converge fully, and leave the likelihood with its best spread."""
        likelihood = self.likelihood
        for _ in range(SPREAD_ROUNDS if likelihood.spreads_estimated else 1):
            likelihood.spread = likelihood.best_spread(self.predicted(position))
            polished = self._descend(position, [np.inf], POLISH)
            assert polished is not None, "a descent only ever ends where the model is valid"
            position = polished
        likelihood.spread = likelihood.best_spread(self.predicted(position))
        return position
