"""One vital rate as a generalised linear model.

statsmodels makes the fit that is reported. A bootstrap needs thousands more, so `refit` does them
all at once by Fisher scoring, starting from that fit:

    b <- b + (X' W X)^-1 X' w (y - mean)

where w has the rows' weights and W is w times the variance. (For the gamma family with a log link,
W is w and the residuals are divided by the mean.) See McCullagh and Nelder (1989), Generalized
Linear Models, chapter 2.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from instar.arrays import Floats
from instar.errors import InputError, Notice, located
from instar.estimation.census.records import as_name
from instar.estimation.census.regression.families import FAMILIES
from instar.estimation.census.regression.formula import in_patsy_words
from instar.evaluation.evaluate import Program
from instar.expressions.trees import find
from instar.model import fields
from instar.model.regression import INVERSE_LINKS, factor_text
from instar.numerics.tolerances import TINY

LINKS = {"binomial": "logit", "poisson": "log", "gaussian": "identity", "gamma": "log"}
FIT_TOLERANCE = 1e-12
SCORING_STEPS = 30
SCORING_TOLERANCE = 1e-8
"""Scoring has converged when no row's linear predictor moves by more than this."""
SEPARATION_TOLERANCE = 1e-7
"""A smaller gain in the linear program is within its solver's own tolerance."""
_INSTEAD_OF = {
    "scale": "Write the covariate itself: fits here need no scaling.",
    "offset": "There are no offsets. Write it as a term, whose coefficient is then estimated.",
    "te": "There are no tensor products. Write an interaction, as in ns(z, 3) * ns(rain, 3).",
}
"""Remedies for functions that R's formulas have."""


class Term(NamedTuple):
    name: str
    factors: list[str]
    category: str | None
    """A covariate with a coefficient for each of its levels."""
    levels: range
    """The levels that have a coefficient. A term with no category has just one."""


Covariate = Callable[[str, bool], pd.Series]
"""The values of a name; as the numbers of its levels if it is a category."""


def terms_of(rate: str, formula: str, covariate: Covariate) -> tuple[list[Term], Floats]:
    """A formula's terms, and its design matrix."""
    terms: list[Term] = []
    columns: list[Floats] = []
    for codes in _parse(formula):
        categories = [code[2:-1] for code in codes if _is_category(code)]
        factors = [factor_text(code) for code in codes if not _is_category(code)]
        if len(categories) > 1:
            raise InputError("", "a term crosses two categories", "Combine them in one column.")
        values = product_of(factors, covariate, ":".join(codes))
        name = as_name("_".join([rate, *factors, *categories])) if codes else f"{rate}_intercept"
        name += "_" * sum(term.name == name for term in terms)
        if not categories:
            terms.append(Term(name, factors, None, range(1)))
            columns.append(values)
            continue
        level_of_row = covariate(categories[0], True).to_numpy()
        # An earlier term with the same factors stands for the first level (treatment contrasts).
        first = 1 if any(term.factors == factors for term in terms) else 0
        levels = range(first, int(np.nanmax(level_of_row)) + 1)
        terms.append(Term(name, factors, categories[0], levels))
        values = np.where(np.isnan(level_of_row), np.nan, values)
        columns += [values * (level_of_row == level) for level in levels]
    if not terms:
        raise InputError("", "it has no terms", "For a constant write 1.")
    return terms, np.column_stack(columns)


def _parse(formula: str) -> list[list[str]]:
    """The text of each factor of each term, with main effects before interactions."""
    import patsy

    right_side = in_patsy_words(formula.rpartition("~")[2])
    try:
        terms = patsy.ModelDesc.from_formula(right_side).rhs_termlist
    except patsy.PatsyError as error:
        raise InputError("", error.message, "Write it as in z + I(z**2) + C(year).") from None
    return sorted(([factor.code for factor in term.factors] for term in terms), key=len)


def _is_category(code: str) -> bool:
    return code.startswith("C(") and code[2:-1].isidentifier()


def product_of(factors: list[str], covariate: Covariate, written: str) -> Floats:
    """By row. Factors are read as Instar's expressions, and not by patsy, so no code is run."""
    product = fields.expression(" * ".join(f"({factor})" for factor in factors) or "1")
    columns = {name: covariate(name.value, False).to_numpy() for name in find([product], "name")}
    program = Program([product], columns)
    if program.needs:
        remedy = _INSTEAD_OF.get(written.partition("(")[0], "Use arithmetic, log, exp or sqrt.")
        raise InputError("", f"{written} is not a function of the columns", remedy)
    return program({})[0] + np.zeros(len(covariate("z", False)))


class Regression:
    """`rows` marks the rows of the data that are used; `design` and `response` have only those."""

    def __init__(
        self, rate: str, family: str, formula: str, response: Floats, covariate: Covariate
    ) -> None:
        self.rate = rate
        self.family = family
        self.link = LINKS[family]
        self.formula = formula.rpartition("~")[2].strip()
        with located(f"formula for {rate}"):
            self.terms, self._full_design = terms_of(rate, formula, covariate)
            self.rows = np.isfinite(response) & np.isfinite(self._full_design).all(axis=1)
            self.incomplete = np.isfinite(response) & ~self.rows
            self.design = self._full_design[self.rows]
            self.response = response[self.rows]
            self._check_is_estimable()
            self._fit()
        self.degrees_used: float = self.design.shape[1]

    def _check_is_estimable(self) -> None:
        count, size = self.design.shape
        if count < size + 2:
            raise InputError(
                "",
                f"{count} rows are too few for {size} coefficients",
                "Use fewer terms, or more data.",
            )
        if np.linalg.matrix_rank(self.design / (np.abs(self.design).max(axis=0) + TINY)) < size:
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

    def _fit(self) -> None:
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM

        if self.family == "gamma":
            family = families.Gamma(families.links.Log())
        else:
            family = getattr(families, self.family.title())()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = GLM(self.response, self.design, family).fit(tol=FIT_TOLERANCE)
            self.coefficients = result.params
            self.errors = result.bse
            self.aic = float(result.aic)
        if self.family in ("gaussian", "gamma"):
            self.aic += 2  # statsmodels does not count the dispersion as a parameter

    def _is_separated(self) -> bool:
        """Whether the likelihood rises for ever along some direction of the coefficients.

        A linear program looks for one that lowers no success's prediction, raises no failure's,
        and changes some. With counts, the predictions for the positive ones must stay put.
        """
        from scipy.optimize import linprog

        design = self.design / np.abs(self.design).max(axis=0)
        if self.family == "binomial" and design.shape[1] == 1 and np.ptp(design) == 0:
            return False  # a constant chance of 0 or 1 is a fair estimate
        is_success = self.response > 0
        signed = design * np.where(is_success, 1, -1)[:, None]
        fixed = design[is_success] if self.family == "poisson" else design[:0]
        found = linprog(
            c=-signed.sum(axis=0),
            A_ub=-signed,
            b_ub=np.zeros(len(signed)),
            A_eq=fixed,
            b_eq=np.zeros(len(fixed)),
            bounds=(-1, 1),
        )
        return bool(found.success and found.fun < -SEPARATION_TOLERANCE)

    def _inverse_link(self, linear: Floats) -> Floats:
        if self.link == "logit":
            return expit(linear)
        if self.link == "identity":
            return linear
        return np.exp(linear)

    def mean(self, coefficients: Floats) -> Floats:
        """For the rows that are used."""
        return self._inverse_link(coefficients @ self.design.T)

    def predicted(self, coefficients: Floats) -> Floats:
        """For every row of the data; NaN where a covariate is missing."""
        return self._inverse_link(coefficients @ self._full_design.T)

    def refit(self, weights: Floats, response: Floats | None = None) -> Floats:
        """The coefficients for each row of weights; NaN where scoring does not converge."""
        coefficients = np.tile(self.coefficients, (len(weights), 1))
        if self.family == "binomial" and np.ptp(self.response) == 0:
            return coefficients
        if response is None:
            response = self.response
        weights = weights[:, self.rows]
        count, size = self.design.shape
        # With each row's outer product laid flat, every X' W X comes from one matrix product.
        products = (self.design[:, :, None] * self.design[:, None, :]).reshape(count, -1)
        with np.errstate(all="ignore"):
            for _ in range(SCORING_STEPS):
                residuals, working_weights = self._scoring_terms(coefficients, response, weights)
                score = residuals @ self.design
                information = np.nan_to_num(working_weights @ products).reshape(-1, size, size)
                # One singular matrix would stop the whole batch, whereas NaN spoils only its own.
                is_regular = np.abs(np.linalg.det(information)) > 0
                information[~is_regular] = np.nan
                step = np.linalg.solve(information, score[:, :, None])[:, :, 0]
                coefficients += step
                is_moving = np.abs(step @ self.design.T).max(axis=1) > SCORING_TOLERANCE
                if not is_moving.any():
                    break
        return np.where(is_moving[:, None], np.nan, coefficients)

    def _scoring_terms(
        self, coefficients: Floats, response: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The weighted residuals, and the diagonal of W."""
        mean = self.mean(coefficients)
        residuals = weights * (response - mean)
        if self.family == "binomial":
            return residuals, weights * (mean * (1 - mean))
        if self.family == "poisson":
            return residuals, weights * mean
        if self.family == "gamma":
            return residuals / mean, weights
        return residuals, weights

    def named(self, coefficients: Floats) -> dict[str, Floats]:
        """By term. A category's first level has the coefficient 0 if another term stands for it."""
        named = {}
        start = 0
        for term in self.terms:
            own = coefficients[:, start : start + len(term.levels)]
            start += len(term.levels)
            if term.category:
                named[term.name] = np.pad(own, ((0, 0), (term.levels.start, 0)))
            else:
                named[term.name] = own[:, 0]
        return named

    def notices(self) -> list[Notice]:
        """Doubts about the fit."""
        return []

    def has_category(self, name: str) -> bool:
        return any(term.category == name for term in self.terms)

    def _products(self) -> list[str]:
        products = []
        for term in self.terms:
            coefficient = f"{term.name}[{term.category}_level]" if term.category else term.name
            products.append(" * ".join([coefficient, *(f"({f})" for f in term.factors)]))
        return products

    @property
    def text(self) -> str:
        """The rate as an expression of the model."""
        return INVERSE_LINKS[self.link].format(" + ".join(self._products()))

    def distribution(self, sd: str) -> str:
        """Of a size, as an expression of the model. Only a normal one needs `sd`."""
        return FAMILIES[self.family].distribution.format(rate=self.rate, sd=sd)

    @property
    def litter(self) -> dict[str, Any]:
        """The words that give births the variance of these counts."""
        dispersion = FAMILIES[self.family].dispersion.format(rate=self.rate)
        return {"litter": {"dispersion": dispersion}} if dispersion else {}
