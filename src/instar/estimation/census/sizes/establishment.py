"""Recruits for each seed that the regressions predict.

The recruits of a plot in a year are Poisson, with the mean establishment times seeds. For a
constant, or a value for each level of a category, the estimate is a ratio of sums. Any other
formula is a log-linear regression with the seeds as its exposure.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from instar.arrays import Floats, Ints, Mask
from instar.errors import InputError, Notice
from instar.estimation.census.records import Records
from instar.estimation.census.regression.fitting import is_ordinary
from instar.estimation.census.regression.glm import Covariate, Regression
from instar.estimation.census.regression.mixed import MixedRegression

RATE = "establishment"
_PLACE = f"formula for {RATE}"


class Establishment:
    def __init__(self, records: Records, formula: str, covariate: Covariate, seeds: Floats) -> None:
        """`seeds` are those predicted for each row."""
        self.formula = formula
        self._frame = records.frame
        self._is_parent = records.frame["size"].notna().to_numpy()
        self.regression: Regression | None = None
        self._category = None
        if formula == "1":
            self._group = np.zeros(len(self._frame), dtype=int)
        elif category := re.fullmatch(r"C\((\w+)\)", formula):
            self._category = category[1]
            self._group = self._groups(covariate(category[1], True))
        else:
            self._group = self._groups(self._plots_and_years())
            self.regression = self._regression(covariate, seeds)
        if ungrouped := (~self._is_parent & (self._group < 0)).sum():
            raise InputError(
                _PLACE,
                f"{ungrouped} recruits belong to no year or level that has parents",
                "Give each recruit the year of the census before it appeared, or use "
                "--formula establishment=1.",
            )
        if self._category and len(set(self._group[~self._is_parent])) <= self._group.max():
            message = (
                f"Some levels of {self._category} have no recruits, so establishment is 0 there. "
                "If none were looked for, use --formula establishment=1."
            )
            records.notices.append(Notice("no_recruits", message))

    def _plots_and_years(self) -> pd.Series:
        keys = [key for key in ("year", "plot") if key in self._frame]
        keys = [key for key in keys if self._frame[key][~self._is_parent].notna().any()]
        if not keys:
            cause = "the recruits have no year or plot, so there is only one number to fit"
            raise InputError(_PLACE, cause, "Give them one, or leave the formula out.")
        return self._frame.groupby(keys).ngroup()

    def _groups(self, codes: pd.Series) -> Ints:
        """By row; -1 where there is no group, or none with parents."""
        groups = codes.fillna(-1).to_numpy(dtype=int)
        return np.where(np.isin(groups, groups[self._is_parent]), groups, -1)

    def _regression(self, covariate: Covariate, seeds: Floats) -> Regression:
        """Each parent has its group's ratio as its response, and will have its seeds as its weight.
        An ordinary first fit, without the weights, only gives the starting values."""
        ratio = self._ratios(np.ones((1, len(seeds))), seeds[None])[0, self._group]
        response = np.where(self._is_parent & (self._group >= 0), ratio, np.nan)
        if is_ordinary("poisson", self.formula):
            fit = Regression(RATE, "poisson", self.formula, response, covariate)
        else:
            weights = np.nan_to_num(seeds)
            fit = MixedRegression(RATE, "poisson", self.formula, response, covariate, weights)
        if (pd.DataFrame(fit.design).groupby(self._group[fit.rows]).nunique() > 1).any(axis=None):
            raise InputError(
                _PLACE,
                "a term differs among the parents of one plot and year, whose recruits are pooled",
                "Use only what they share, such as C(year) or the year's rainfall.",
            )
        return fit

    def _sums(self, values: Floats, rows: Mask) -> Floats:
        """By resample and group."""
        rows = rows & (self._group >= 0)
        groups = self._group[rows]
        count = self._group.max() + 1
        return np.array([np.bincount(groups, own[rows], count) for own in values])

    def _ratios(self, weights: Floats, seeds: Floats) -> Floats:
        """Parents whose seeds cannot be predicted count as average ones of their group."""
        total = self._sums(weights * np.nan_to_num(seeds), self._is_parent)
        predicted = self._sums(weights * np.isfinite(seeds), self._is_parent)
        parents = self._sums(weights, self._is_parent)
        with np.errstate(all="ignore"):
            return self._sums(weights, ~self._is_parent) / total * predicted / parents

    def parameters(self, weights: Floats, seeds: Floats) -> dict[str, Floats]:
        """Both arguments are by resample and row."""
        ratios = self._ratios(weights, seeds)
        if self.regression:
            return self.regression.named(
                self._coefficients(self.regression, weights, seeds, ratios)
            )
        return {f"{RATE}_{self._category}": ratios} if self._category else {RATE: ratios[:, 0]}

    def _coefficients(
        self, fit: Regression, weights: Floats, seeds: Floats, ratios: Floats
    ) -> Floats:
        response = np.nan_to_num(ratios[:, self._group[fit.rows]])
        return fit.refit(weights * np.nan_to_num(seeds), response)

    def predicted(self, seeds: Floats) -> Floats:
        """By row, from the data as they are."""
        weights = np.ones((1, len(seeds)))
        ratios = self._ratios(weights, seeds[None])
        if self.regression:
            return self.regression.predicted(
                self._coefficients(self.regression, weights, seeds[None], ratios)
            )[0]
        return np.where(self._group >= 0, ratios[0, self._group], np.nan)

    @property
    def definition(self) -> dict[str, Any]:
        """Nothing if it is a constant, and so a parameter."""
        if self.regression:
            return {RATE: self.regression.text}
        if self._category:
            return {RATE: f"{RATE}_{self._category}[{self._category}_level]"}
        return {}
