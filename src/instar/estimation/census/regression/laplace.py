"""Regression with normally distributed coefficients, by Laplace's approximation.

Random effects and penalised splines are one thing: a block of coefficients L(theta) v, where v is
standard normal. For given theta and shapes, Newton's method finds the mode of

    p = log-likelihood - v'v / 2

and the marginal log-likelihood is p - log det(H) / 2, where H is the curvature of p in whatever is
integrated out. That is v alone for maximum likelihood, as in lme4's glmer (Bates, Maechler, Bolker
and Walker 2015), and the fixed effects too for REML, as in its lmer and in mgcv (Wood 2011).
statsmodels has neither for other families than the normal.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, optimize, sparse

from instar.arrays import Floats
from instar.errors import InputError
from instar.estimation.census.regression.families import Family, Likelihood

NEWTON_STEPS = 100
HALVINGS = 40
NEWTON_TOLERANCE = 1e-11
"""On twice the gain in log-likelihood that a step promises."""
ROUNDING = 1e-14
"""As a share of the log-likelihood, which is huge for large counts. No smaller gain shows."""
DIFFERENCE = 1e-5
"""The step of numerical derivatives. It is below the gap between any shape's bound and 0."""
LEVEL_ENOUGH = 0.05
"""A search has failed if a step of one standard error would still gain this log-likelihood."""
SPARSE_FROM = 60
"""So many columns are mostly levels of groups, which are 0 in most rows."""
IMPOSSIBLE = 1e100
"""Stands for an infinite cost, from which a line search could not retreat."""


class Block(Protocol):
    """Columns of the design whose coefficients are `basis @ factor(theta) @ v`."""

    basis: Floats
    starts: list[Floats]
    bounds: list[tuple[float, float]]

    def factor(self, theta: Floats) -> Floats: ...


class Data(NamedTuple):
    design: Floats
    """The fixed effects' columns, and then each block's."""
    response: Floats
    weights: Floats
    offset: Floats


class Point(NamedTuple):
    """The fixed effects and v, in `standard`, give the coefficients `factor @ standard`.

    Those are of the working columns, which are the design times `Laplace.basis`.
    """

    thetas: list[Floats]
    shapes: Floats
    factor: Floats
    standard: Floats
    penalised: float
    curvature: Floats


class Laplace:
    """`best` is the fit. `unit` is a notable change in the linear predictor."""

    def __init__(
        self, data: Data, family: Family, blocks: Sequence[Block], start: Floats, unit: float
    ) -> None:
        self.data = data
        self.family = family
        self.blocks = blocks
        self.fixed = len(start)
        # Orthonormal columns keep the searches well scaled, whatever the covariates' units.
        shares = np.sqrt(data.weights / data.weights.sum())[:, None]
        triangle = np.linalg.qr(data.design[:, : self.fixed] * shares, mode="r")
        self.basis = linalg.block_diag(unit * np.linalg.inv(triangle), *(b.basis for b in blocks))
        # A spline's own columns are nearly alike, so X' W X would lose the digits that slopes need.
        working = data.design @ self.basis
        width = working.shape[1]
        self._design = sparse.csr_array(working) if width >= SPARSE_FROM else working
        self.prior = np.diag(np.arange(width) >= self.fixed).astype(float)
        self._ordinary = np.pad(triangle @ start / unit, (0, width - self.fixed))
        self._latest = self._ordinary

    def fit(self, shapes: Floats, restricted: bool) -> None:
        """From these starting shapes, by REML if `restricted`."""
        bounds = [bound for block in self.blocks for bound in block.bounds]
        bounds += [shape.bounds for shape in self.family.shapes]

        def cost(values: Floats) -> float:
            return -self.marginal(self.mode(*self._split(values)), restricted)

        # A spline's likelihood is level where it is a straight line, and may have two peaks.
        tries = max((len(block.starts) for block in self.blocks), default=1)
        starts = [
            np.concatenate([*(b.starts[k % len(b.starts)] for b in self.blocks), shapes])
            for k in range(tries)
        ]
        peaks = []
        for start in starts:
            with contextlib.suppress(InputError):  # another start may still converge
                peaks.append(self._minimum(cost, start, bounds))
        if not peaks:
            raise _no_convergence()
        values = min(peaks, key=cost)
        self.best = self.mode(*self._split(values))
        if self.blocks and not restricted:
            self._fit_fixed_effects(values, bounds)
        if self.marginal(self.best, restricted=True) <= -IMPOSSIBLE:
            raise _no_convergence()

    def _fit_fixed_effects(self, values: Floats, bounds: list[tuple[float, float]]) -> None:
        """The determinant depends on them too, so the best ones are not quite at the mode."""

        def point(both: Floats) -> Point:
            return self.mode(*self._split(both[self.fixed :]), held=both[: self.fixed])

        both = self._minimum(
            lambda both: -self.marginal(point(both), restricted=False),
            np.concatenate([self.best.standard[: self.fixed], values]),
            [(-np.inf, np.inf)] * self.fixed + bounds,
        )
        self.best = point(both)

    def _minimum(
        self, cost: Callable[[Floats], float], start: Floats, bounds: list[tuple[float, float]]
    ) -> Floats:
        if not bounds:
            return start
        # The search's first step has the length 1, which should be about a standard error.
        stretch = np.sqrt(len(self.data.response))
        low, high = np.transpose(bounds) * stretch

        def with_slopes(stretched: Floats) -> tuple[float, Floats]:
            values = stretched / stretch
            steps = DIFFERENCE * np.eye(len(values))
            rises = np.array([cost(values + step) - cost(values - step) for step in steps])
            return cost(values), rises / (2 * DIFFERENCE * stretch)

        found = optimize.minimize(
            with_slopes,
            start * stretch,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low, high),
            options={"ftol": 1e-13, "gtol": 1e-5, "maxiter": 300, "maxcor": 30},
        )
        slopes = np.clip(found.x - found.jac, low, high) - found.x
        if found.fun >= IMPOSSIBLE or np.abs(slopes).max() > LEVEL_ENOUGH:
            raise _no_convergence()
        return found.x / stretch

    def _split(self, values: Floats) -> tuple[list[Floats], Floats]:
        ends = np.cumsum([len(block.bounds) for block in self.blocks], dtype=int)
        *thetas, shapes = np.split(values, ends)
        return thetas, shapes

    def likelihood(self, coefficients: Floats, shapes: Floats, data: Data) -> Likelihood:
        """By row, times the row's weight."""
        eta = self._design @ coefficients + data.offset
        parts = self.family.likelihood(data.response, eta, *shapes)
        return Likelihood(*(data.weights * part for part in parts))

    def information(self, curvatures: Floats) -> Floats:
        """X' W X, where W has the rows' curvatures."""
        product = self._design.T @ (self._design * curvatures[:, None])
        return product if isinstance(product, np.ndarray) else product.toarray()

    def score(self, slopes: Floats) -> Floats:
        return slopes @ self._design

    def mode(self, thetas: list[Floats], shapes: Floats, held: Floats | None = None) -> Point:
        """The peak of p; over v alone if the fixed effects are `held`."""
        factors = [block.factor(theta) for block, theta in zip(self.blocks, thetas, strict=True)]
        factor = linalg.block_diag(np.eye(self.fixed), *factors)
        free = slice(0 if held is None else self.fixed, None)
        starts = np.array([self._latest, self._ordinary])
        if held is not None:
            starts[:, : self.fixed] = held

        def evaluate(standard: Floats) -> tuple[float, Likelihood]:
            rows = self.likelihood(factor @ standard, shapes, self.data)
            return rows.value.sum() - standard @ self.prior @ standard / 2, rows

        def curvature_of(curvatures: Floats) -> Floats:
            return factor.T @ self.information(curvatures) @ factor + self.prior

        # The latest mode is usually near. After a leap in theta, its v can overflow the mean.
        standard = starts[0]
        value, rows = evaluate(standard)
        if not value >= (afresh := evaluate(starts[1]))[0]:
            standard = starts[1]
            value, rows = afresh
        curvature = curvature_of(rows.curvature)
        for _ in range(NEWTON_STEPS):
            slopes = (self.score(rows.slope) @ factor - self.prior @ standard)[free]
            root = cholesky(curvature[free, free])
            if root is None:  # outliers and extra zeros can curve the wrong way
                root = cholesky(curvature_of(np.abs(rows.curvature))[free, free])
            if root is None:
                break
            step = np.zeros(len(standard))
            step[free] = linalg.cho_solve((root, True), slopes, check_finite=False)
            is_last = step[free] @ slopes < max(NEWTON_TOLERANCE, ROUNDING * abs(value))
            for _ in range(HALVINGS):
                reached, rows = evaluate(standard + step)
                if reached >= value - DIFFERENCE**2 * abs(value):  # rounding may hide a gain
                    break
                step /= 2
            standard = standard + step
            value = reached
            curvature = curvature_of(rows.curvature)
            if is_last:
                self._latest = standard
                return Point(thetas, shapes, factor, standard, value, curvature)
        return Point(thetas, shapes, factor, standard, -IMPOSSIBLE, curvature)

    def marginal(self, point: Point, restricted: bool) -> float:
        """The log-likelihood with v integrated out, and the fixed effects too if `restricted`."""
        integrated = slice(0 if restricted else self.fixed, None)
        root = cholesky(point.curvature[integrated, integrated])
        if root is None:
            return -IMPOSSIBLE
        return float(point.penalised - np.log(np.diag(root)).sum())


def _no_convergence() -> InputError:
    return InputError("", "its fit does not converge", "Use fewer terms, or more data.")


def cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, if the matrix is positive definite."""
    if not np.isfinite(matrix).all():
        return None
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
