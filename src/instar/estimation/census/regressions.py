"""One vital rate as a regression: fitted by statsmodels, and refitted in bulk for a bootstrap."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from instar.arrays import Floats
from instar.errors import InputError, located
from instar.estimation.census.records import as_name
from instar.evaluation.evaluate import Program
from instar.expressions.trees import find
from instar.model import fields
from instar.model.regression import INVERSE_LINKS, factor_text

LINKS = {"binomial": "logit", "poisson": "log", "gaussian": "identity", "gamma": "log"}


class Term(NamedTuple):
    name: str
    factors: list[str]
    category: str | None
    """A covariate with a coefficient for each of its levels."""
    levels: range


Covariate = Callable[[str, bool], pd.Series]
"""The values of a name; as the numbers of its levels if it is a category."""


def terms_of(rate: str, formula: str, covariate: Covariate) -> tuple[list[Term], Floats]:
    """With the design matrix. Factors are read as Instar's expressions, so no code is run."""
    import patsy

    try:
        parsed = patsy.ModelDesc.from_formula(formula.rpartition("~")[2]).rhs_termlist
    except patsy.PatsyError as error:
        raise InputError("", error.message, "Write it as in z + I(z**2) + C(year).") from None
    terms, columns = list[Term](), list[Any]()
    for item in sorted(parsed, key=lambda item: len(item.factors)):
        codes = [factor.code for factor in item.factors]
        groups = [
            code[2:-1] for code in codes if code.startswith("C(") and code[2:-1].isidentifier()
        ]
        factors = [
            factor_text(code)
            for code in codes
            if code[2:-1] not in groups or not code.startswith("C(")
        ]
        if len(groups) > 1:
            raise InputError("", "a term crosses two categories", "Combine them in one column.")
        root = fields.expression(" * ".join(f"({factor})" for factor in factors) or "1")
        program = Program(
            [root], {name: covariate(name.value, False).to_numpy() for name in find([root], "name")}
        )
        if program.needs:
            raise InputError(
                "",
                f"{':'.join(codes)} is not a function of the columns",
                "Use arithmetic, log, exp or sqrt.",
            )
        values = program({})[0] + np.zeros(len(covariate("z", False)))
        levels = range(1)
        if groups:
            codes_by_row = covariate(groups[0], True).to_numpy()
            levels = range(
                any(term.factors == factors for term in terms), int(np.nanmax(codes_by_row)) + 1
            )
            columns += [
                np.where(np.isnan(codes_by_row), np.nan, values * (codes_by_row == level))
                for level in levels
            ]
        else:
            columns.append(values)
        label = as_name("_".join([rate, *factors, *groups])) if codes else f"{rate}_intercept"
        terms.append(
            Term(
                label + "_" * sum(term.name == label for term in terms),
                factors,
                groups[0] if groups else None,
                levels,
            )
        )
    if not terms:
        raise InputError("", "it has no terms", "For a constant write 1.")
    return terms, np.column_stack(columns)


class Regression:
    def __init__(
        self, rate: str, family: str, formula: str, response: Floats, covariate: Covariate
    ) -> None:
        self.rate, self.family, self.formula = rate, family, formula.rpartition("~")[2].strip()
        with located(f"formula for {rate}"):
            self.terms, design = terms_of(rate, formula, covariate)
            self.rows = np.isfinite(response) & np.isfinite(design).all(axis=1)
            self.incomplete = np.isfinite(response) & ~self.rows
            self._all_rows = design
            self.design, self.response = design[self.rows], response[self.rows]
            self._fit()

    def _fit(self) -> None:
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM

        count, size = self.design.shape
        if count < size + 2:
            raise InputError(
                "",
                f"{count} rows are too few for {size} coefficients",
                "Use fewer terms, or more data.",
            )
        if np.linalg.matrix_rank(self.design / (np.abs(self.design).max(axis=0) + 1e-300)) < size:
            raise InputError(
                "", "the data cannot tell its terms apart", "Drop a term, or a level with no rows."
            )
        if self.family in ("binomial", "poisson") and self._is_separated():
            raise InputError(
                "",
                "the outcomes are perfectly separated (all alike, or alike on each side of a "
                "size or within a level), so the best coefficients are infinite",
                "Use fewer terms, such as 1, or pool more data. The next size of the dead must "
                "be blank.",
            )
        family = (
            families.Gamma(families.links.Log())
            if self.family == "gamma"
            else getattr(families, self.family.title())()
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = GLM(self.response, self.design, family).fit(tol=1e-12)
            self.coefficients, self.errors = result.params, result.bse
            self.aic = float(result.aic + 2 * (self.family in ("gaussian", "gamma")))

    def _is_separated(self) -> bool:
        """Whether the likelihood rises for ever in some direction."""
        from scipy.optimize import linprog

        design, success = self.design / np.abs(self.design).max(axis=0), self.response > 0
        if self.family == "binomial" and design.shape[1] == 1 and np.ptp(design) == 0:
            return False  # a constant chance of 0 or 1 is a fair estimate
        signed = design * np.where(success, 1, -1)[:, None]
        fixed = design[success] if self.family == "poisson" else design[:0]
        found = linprog(
            -signed.sum(axis=0),
            -signed,
            np.zeros(len(signed)),
            fixed,
            np.zeros(len(fixed)),
            (-1, 1),
        )
        return bool(found.success and found.fun < -1e-7)

    def predicted(self, coefficients: Floats) -> Floats:
        """For every row of the data; NaN where a covariate is missing."""
        return self.mean(coefficients, self._all_rows)

    def mean(self, coefficients: Floats, design: Floats | None = None) -> Floats:
        linear = coefficients @ (self.design if design is None else design).T
        return (
            expit(linear)
            if self.family == "binomial"
            else linear
            if self.family == "gaussian"
            else np.exp(linear)
        )

    def refit(self, weights: Floats, response: Floats | None = None) -> Floats:
        """Fisher scoring for every row of weights at once. NaN where it does not converge."""
        weights, size = weights[:, self.rows], len(self.coefficients)
        found, response = (
            np.tile(self.coefficients, (len(weights), 1)),
            self.response if response is None else response,
        )
        if self.family == "binomial" and np.ptp(self.response) == 0:
            return found
        products = (self.design[:, :, None] * self.design[:, None, :]).reshape(len(self.design), -1)
        with np.errstate(all="ignore"):
            for _ in range(30):
                mean = self.mean(found)
                spread = {"binomial": mean * (1 - mean), "poisson": mean}.get(self.family, 1.0)
                score = (
                    weights * (response - mean) / (mean if self.family == "gamma" else 1)
                ) @ self.design
                information = np.nan_to_num((weights * spread) @ products).reshape(-1, size, size)
                information[~(np.abs(np.linalg.det(information)) > 0)] = np.nan * np.eye(size)
                found += (step := np.linalg.solve(information, score[:, :, None])[:, :, 0])
                if not (moving := np.abs(step @ self.design.T).max(axis=1) > 1e-8).any():
                    break
        return np.where(moving[:, None], np.nan, found)

    def named(self, coefficients: Floats) -> dict[str, Floats]:
        """A category's first level has the coefficient 0 if another term stands for it."""
        pieces = np.split(
            coefficients, np.cumsum([len(term.levels) for term in self.terms])[:-1], axis=1
        )
        return {
            term.name: np.pad(piece, ((0, 0), (term.levels.start, 0)))
            if term.category
            else piece[:, 0]
            for term, piece in zip(self.terms, pieces, strict=True)
        }

    @property
    def text(self) -> str:
        parts = (
            " * ".join(
                [
                    term.name + f"[{term.category}_level]" * bool(term.category),
                    *(f"({f})" for f in term.factors),
                ]
            )
            for term in self.terms
        )
        return INVERSE_LINKS[LINKS[self.family]].format(" + ".join(parts))
