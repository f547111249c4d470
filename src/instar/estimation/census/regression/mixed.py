"""A vital rate with random effects, splines, or a family that has a shape.

The ordinary regression on the unpenalised terms comes first. It makes the checks, and gives the
starting values. A vector of coefficients then has those of the terms, each level's random effects,
and last the shapes. As in R, normal responses and penalised splines are fitted by REML, and the
rest by maximum likelihood.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from instar.arrays import Floats, Mask
from instar.errors import InputError, Notice, listing, located
from instar.estimation.census.records import as_name
from instar.estimation.census.regression import splines
from instar.estimation.census.regression.families import FAMILIES
from instar.estimation.census.regression.formula import (
    spline_calls,
    split_random,
    summands,
)
from instar.estimation.census.regression.glm import Covariate, Regression, Term, product_of
from instar.estimation.census.regression.groups import Group
from instar.estimation.census.regression.laplace import Block, Data, Laplace
from instar.estimation.census.regression.resampling import Refitter
from instar.model.regression import factor_text


class Curve(NamedTuple):
    """One column of a spline."""

    text: str
    values: Floats


class MixedRegression(Regression):
    """Its `mean` and `predicted` are for each row's own levels."""

    def __init__(
        self,
        rate: str,
        family: str,
        formula: str,
        response: Floats,
        covariate: Covariate,
        weights: Floats | None = None,
    ) -> None:
        self._kind = FAMILIES[family]
        self._curves: dict[str, Curve] = {}
        self._smooths: list[tuple[list[str], Floats]] = []  # the curves and wiggles of each s()
        formula = formula.rpartition("~")[2].strip()
        with located(f"formula for {rate}"):
            fixed, random = split_random(formula)
            self.groups = [Group(rate, term, covariate) for term in random]
            is_usable = np.isfinite(response)
            for group in self.groups:
                is_usable &= group.is_known
            for call in spline_calls(fixed):
                fixed = self._expand(fixed, call, is_usable, covariate)

        def with_curves(name: str, is_category: bool) -> pd.Series:
            if name in self._curves:
                return pd.Series(self._curves[name].values)
            return covariate(name, is_category)

        usable = np.where(is_usable, response, np.nan)
        super().__init__(rate, self._kind.ordinary, fixed, usable, with_curves)
        self.formula = formula
        self.incomplete = np.isfinite(response) & ~self.rows
        with located(f"formula for {rate}"), np.errstate(all="ignore"):
            self._check_can_vary()
            self._fit_in_full(np.ones(len(response)) if weights is None else weights)
        self.family = family

    def _expand(
        self, formula: str, call: splines.SplineCall, rows: Mask, covariate: Covariate
    ) -> str:
        """The formula with the spline's unpenalised columns in its place."""
        variable = factor_text(call.variable)
        values = product_of([variable], covariate, call.written)
        basis = splines.basis(call, variable, values[rows & np.isfinite(values)])
        names = [f"{as_name(variable)}_{call.kind}{k + 1}" for k in range(len(basis.curves))]
        if self._curves.keys() & names:
            raise InputError("", f"it has a spline of {variable} in two sizes", "Keep one.")
        for name, text in zip(names, basis.curves, strict=True):
            self._curves[name] = Curve(text, product_of([text], covariate, call.written))
        if basis.wiggles is None:
            return formula.replace(call.written, f"({' + '.join([call.variable, *names])})")
        others = [summand for summand in summands(formula) if summand != call.written]
        if call in spline_calls(" + ".join(others)):
            cause = f"{call.written} can only be added to the other terms"
            raise InputError("", cause, "In an interaction use ns(z, df=3).")
        self._smooths.append((names, basis.wiggles))
        return " + ".join([call.variable, *others])

    def _check_can_vary(self) -> None:
        if np.ptp(self.response) == 0:
            raise InputError("", "its outcomes are all alike", "Use the formula 1.")
        inputs = [name for group in self.groups for name in group.inputs]
        if len(set(inputs)) < len(inputs):
            raise InputError("", "it has one random effect twice", "Write (z|year) or (z||year).")
        for group in self.groups:
            for term in self.terms:
                if (term.category,) == group.columns and term.factors in group.factors:
                    cause = f"{group.name} is both a fixed and a random effect"
                    raise InputError("", cause, "Keep one.")

    def _fit_in_full(self, weights: Floats) -> None:
        residuals = self.response - super().mean(self.coefficients)
        unit = float(residuals.std()) if self.family == "gaussian" else 1.0
        blocks = self._add_blocks(unit)
        data = Data(self.design, self.response, weights[self.rows], np.zeros(len(residuals)))
        self.laplace = Laplace(data, self._kind, blocks, self.coefficients, unit)
        is_normal = self._kind is FAMILIES["gaussian"]
        self.laplace.fit(
            np.array([shape.start(residuals) for shape in self._kind.shapes]),
            restricted=is_normal or bool(self._smooths),
        )
        self._refitter = Refitter(self.laplace)
        self.coefficients = self._refitter.estimates()
        self.errors = self._refitter.errors()
        self._count_parameters()

    def _add_blocks(self, unit: float) -> list[Block]:
        """Add the penalised columns to the terms and the design."""
        blocks: list[Block] = []
        columns = [self._full_design]
        for names, wiggles in self._smooths:
            blocks.append(splines.Smooth(wiggles, unit))
            columns += [self._curves[name].values for name in names]
            self.terms += [Term(f"{self.rate}_{name}", [name], None, range(1)) for name in names]
        texts = {name: curve.text for name, curve in self._curves.items()}
        self.terms = [
            term._replace(factors=[texts.get(factor, factor) for factor in term.factors])
            for term in self.terms
        ]
        for group in self.groups:
            group.use_rows(self.rows, unit)
            blocks.append(group)
            columns.append(group.full_design())
        self._full_design = np.column_stack(columns)
        self.design = self._full_design[self.rows]
        return blocks

    def _count_parameters(self) -> None:
        """A spline counts by its effective degrees of freedom, and random effects are integrated
        out and count by their variances."""
        best = self.laplace.best
        freedoms = 1 - np.diag(np.linalg.solve(best.curvature, self.laplace.prior))
        self.degrees_used = float(freedoms.sum())
        width = len(best.standard) - sum(len(group.basis) for group in self.groups)
        wiggles = best.standard[self.laplace.fixed : width]
        determinant = np.linalg.slogdet(best.curvature[width:, width:]).logabsdet
        log_likelihood = best.penalised + wiggles @ wiggles / 2 - determinant / 2
        variances = sum(len(group.bounds) for group in self.groups)
        count = freedoms[:width].sum() + variances + len(best.shapes)
        self.aic = float(2 * (count - log_likelihood))

    def notices(self) -> list[Notice]:
        best = self.laplace.best
        messages = [
            f"{self.rate}_{shape.name} is at its limit. {shape.at_limit}"
            for shape, value in zip(self._kind.shapes, best.shapes, strict=True)
            if shape.at_limit and np.isclose(abs(value), shape.bounds[1])
        ]
        thetas = best.thetas[len(self._smooths) :]
        for group, theta in zip(self.groups, thetas, strict=True):
            if constant := group.constant_inputs(theta):
                messages.append(
                    f"The variance of {listing(constant)} is estimated at 0 (a singular fit), "
                    f"which {group.count} levels cannot establish. --bootstrap allows for more."
                )
        return [Notice("doubtful_fit", message) for message in messages]

    def _shapes(self, coefficients: Floats) -> dict[str, Floats]:
        names = [shape.name for shape in self._kind.shapes if shape.name]
        values = np.moveaxis(coefficients[..., self.design.shape[1] :], -1, 0)
        return dict(zip(names, values, strict=True))

    def _share_counted(self, coefficients: Floats) -> Floats:
        """The share of rows that are no extra zeros."""
        return 1 - np.expand_dims(self._shapes(coefficients).get("zero_share", 0), -1)

    def mean(self, coefficients: Floats) -> Floats:
        linear = coefficients[..., : self.design.shape[1]]
        return super().mean(linear) * self._share_counted(coefficients)

    def predicted(self, coefficients: Floats) -> Floats:
        linear = coefficients[..., : self.design.shape[1]]
        return super().predicted(linear) * self._share_counted(coefficients)

    def refit(self, weights: Floats, response: Floats | None = None) -> Floats:
        weights = weights[:, self.rows]
        responses = np.broadcast_to(self.response if response is None else response, weights.shape)
        with np.errstate(all="ignore"):
            return np.array(
                [
                    self._refitter.refit(self.laplace.data._replace(weights=own, response=values))
                    for own, values in zip(weights, responses, strict=True)
                ]
            )

    def named(self, coefficients: Floats) -> dict[str, Floats]:
        shapes = self._shapes(coefficients)
        return super().named(coefficients) | {f"{self.rate}_{k}": v for k, v in shapes.items()}

    def _products(self) -> list[str]:
        return super()._products() + [
            " * ".join([name, *(f"({factor})" for factor in factors)])
            for group in self.groups
            for name, factors in zip(group.inputs, group.factors, strict=True)
        ]

    @property
    def text(self) -> str:
        if "zero_share" in self._shapes(self.coefficients):
            return f"(1 - {self.rate}_zero_share) * {super().text}"
        return super().text
