"""The random effects of one rate over the levels of one group, such as (1 + z | year)."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from instar.arrays import Floats, Mask
from instar.errors import InputError
from instar.estimation.census.records import as_name
from instar.estimation.census.regression.formula import RandomTerm
from instar.estimation.census.regression.glm import Covariate, terms_of

FEWEST_LEVELS = 3
MOST_EFFECTS = 400
"""The fit's matrices are dense, so its work grows as the cube of this."""
NO_SPREAD = 1e-3
"""A smaller theta is an estimate of 0."""
START_SPREAD = 0.5
"""In units of the linear predictor."""


class Group:
    """A block whose columns go level by level. Theta is the triangle of a Cholesky factor."""

    def __init__(self, rate: str, term: RandomTerm, covariate: Covariate) -> None:
        self.columns = term.columns
        self.name = "_".join(term.columns)
        self._is_correlated = term.is_correlated
        terms, self._values = terms_of(rate, term.formula, covariate)
        if any(term.category for term in terms):
            raise InputError("", "a category cannot be a random slope", "Write (1|a:b) instead.")
        self.factors = [term.factors for term in terms]
        self.inputs = [as_name("_".join([rate, *own, "by", self.name])) for own in self.factors]
        codes = pd.DataFrame({name: covariate(name, True).to_numpy() for name in term.columns})
        self.is_known = codes.notna().all(axis=1).to_numpy() & np.isfinite(self._values).all(axis=1)
        self.levels = sorted(set(map(tuple, codes.dropna().to_numpy())))
        if len(self.levels) * len(terms) > MOST_EFFECTS:
            raise InputError(
                "",
                f"{self.name} has {len(self.levels):,} levels, and at most {MOST_EFFECTS} random "
                "effects can be fitted",
                "Leave it out. The bootstrap allows for repeated measures of individuals.",
            )
        positions = {level: k for k, level in enumerate(self.levels)}
        self.basis: Floats = np.eye(len(self.levels) * len(terms))
        self.level_of_row = np.array([positions.get(tuple(row), -1) for row in codes.to_numpy()])
        size = len(terms)
        self._entries = np.tril_indices(size) if term.is_correlated else np.diag_indices(size)
        self.starts: list[Floats] = [START_SPREAD * np.eye(size)[self._entries]]
        # The sign of theta does not matter, and a bound at 0 would trap the search.
        self.bounds = [(-np.inf, np.inf)] * len(self.starts[0])

    def full_design(self) -> Floats:
        is_level = self.level_of_row[:, None] == np.arange(len(self.levels))
        design = (is_level[:, :, None] * self._values[:, None, :]).reshape(len(is_level), -1)
        return np.where(self.is_known[:, None], design, np.nan)

    def use_rows(self, rows: Mask, unit: float) -> None:
        """Scale theta to the rows that are fitted."""
        self.count = len(np.unique(self.level_of_row[rows]))
        if self.count < FEWEST_LEVELS:
            raise InputError(
                "",
                f"a random effect needs {FEWEST_LEVELS} levels, and {self.name} has {self.count}",
                f"Write C({self.columns[-1]}) instead.",
            )
        values = self._values[rows]
        if np.linalg.matrix_rank(values) < values.shape[1]:
            raise InputError("", "the data cannot tell its random terms apart", "Drop one.")
        moments = values.T @ values / len(values)
        if not self._is_correlated:
            moments = np.diag(np.diag(moments))
        self._scale = unit * np.linalg.inv(np.linalg.cholesky(moments)).T

    def root(self, theta: Floats) -> Floats:
        """Times its transpose, the covariance of one level's effects."""
        triangle = np.zeros_like(self._scale)
        triangle[self._entries] = theta
        return self._scale @ triangle

    def constant_inputs(self, theta: Floats) -> list[str]:
        """Those whose variance is estimated at 0."""
        spreads = np.linalg.norm(self.root(theta), axis=1) / np.linalg.norm(self._scale, axis=1)
        return list(itertools.compress(self.inputs, spreads < NO_SPREAD))

    def factor(self, theta: Floats) -> Floats:
        return np.kron(np.eye(len(self.levels)), self.root(theta))
