"""Standard errors and bootstrap refits around a fit by Laplace's approximation."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from instar.arrays import Floats
from instar.estimation.census.regression.laplace import (
    DIFFERENCE,
    IMPOSSIBLE,
    LEVEL_ENOUGH,
    Data,
    Laplace,
    cholesky,
)

REFIT_TOLERANCE = 1e-4
"""In standard errors."""


class Refitter:
    """Varies the coefficients and the shapes that the model needs. The blocks' variances stay put.

    A vector of `values` has the standardised coefficients, and then those shapes.
    """

    def __init__(self, laplace: Laplace) -> None:
        self._laplace = laplace
        self._best = best = laplace.best
        self._width = len(best.standard)
        self._shapes = [shape for shape in laplace.family.shapes if shape.name]
        self._fitted = np.concatenate([best.standard, best.shapes[: len(self._shapes)]])
        bounds = [(-np.inf, np.inf)] * self._width + [shape.bounds for shape in self._shapes]
        self._low, self._high = np.transpose(bounds)
        gaps = np.minimum(self._fitted - self._low, self._high - self._fitted)
        self._is_inside = gaps > DIFFERENCE
        # The fit is at the peak of the marginal likelihood, where p still has a slight slope.
        # Taking that slope away centres the refits on the fit.
        self._tilt = self._is_inside * self._objective(self._fitted, laplace.data)[1]
        # Steps of about a standard error. Each shape keeps an axis of its own, for its bounds.
        self._steps = linalg.block_diag(
            np.linalg.inv(np.linalg.cholesky(best.curvature)).T,
            np.eye(len(self._shapes)) / np.sqrt(laplace.data.weights.sum()),
        )

    def _objective(self, values: Floats, data: Data) -> tuple[float, Floats]:
        """The penalised log-likelihood p, and its slopes."""
        laplace = self._laplace
        standard, varied = np.split(values, [self._width])
        shapes = varied if self._shapes else self._best.shapes
        coefficients = self._best.factor @ standard

        def total(shapes: Floats) -> float:
            return laplace.likelihood(coefficients, shapes, data).value.sum()

        rows = laplace.likelihood(coefficients, shapes, data)
        pull = laplace.prior @ standard
        shape_slopes = [
            (total(shapes + step) - total(shapes - step)) / (2 * DIFFERENCE)
            for step in DIFFERENCE * np.eye(len(varied))
        ]
        slopes = np.append(laplace.score(rows.slope) @ self._best.factor - pull, shape_slopes)
        return rows.value.sum() - standard @ pull / 2, slopes

    def _reported(self, values: Floats) -> Floats:
        standard, varied = np.split(values, [self._width])
        shapes = [shape.reported(value) for shape, value in zip(self._shapes, varied, strict=True)]
        return np.append(self._laplace.basis @ self._best.factor @ standard, shapes)

    def estimates(self) -> Floats:
        """The coefficients, and then the shapes as the model has them."""
        return self._reported(self._fitted)

    def errors(self) -> Floats:
        """From the observed information. A shape at its bound has none."""
        data = self._laplace.data
        size = len(self._fitted)
        steps = DIFFERENCE * np.eye(size)
        curvature = np.zeros((size, size))
        curvature[: self._width, : self._width] = self._best.curvature
        for k in range(self._width, size):
            below = self._objective(self._fitted - steps[k], data)[1]
            above = self._objective(self._fitted + steps[k], data)[1]
            curvature[k] = curvature[:, k] = (below - above) / (2 * DIFFERENCE)
        root = cholesky(curvature[np.ix_(self._is_inside, self._is_inside)])
        if root is None:
            return np.full_like(self.estimates(), np.nan)
        changes = [
            self._reported(self._fitted + step) - self._reported(self._fitted - step)
            for step in steps[self._is_inside]
        ]
        errors = np.linalg.norm(np.linalg.solve(root, changes), axis=0) / (2 * DIFFERENCE)
        is_at_bound = ~self._is_inside[self._width :]
        errors[len(self._laplace.basis) :][is_at_bound] = np.nan
        return errors

    def refit(self, data: Data) -> Floats:
        """Like `estimates`, for other weights or responses; NaN if the search fails."""

        def cost(moves: Floats) -> tuple[float, Floats]:
            change = self._steps @ moves
            value, slopes = self._objective(self._fitted + change, data)
            if not np.isfinite(value):
                return IMPOSSIBLE, np.zeros(len(moves))
            return self._tilt @ change - value, (self._tilt - slopes) @ self._steps

        lengths = np.diag(self._steps)
        low = (self._low - self._fitted) / lengths
        high = (self._high - self._fitted) / lengths
        found = optimize.minimize(
            cost,
            np.zeros(len(self._fitted)),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low, high),
            options={"ftol": 1e-13, "gtol": REFIT_TOLERANCE},
        )
        slopes = np.clip(found.x - found.jac, low, high) - found.x
        if found.fun >= IMPOSSIBLE or np.abs(slopes).max() > LEVEL_ENOUGH:
            return np.full_like(self.estimates(), np.nan)
        return self._reported(self._fitted + self._steps @ found.x)
