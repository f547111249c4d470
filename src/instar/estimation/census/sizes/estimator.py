"""An integral projection model from the sizes of individuals at two censuses.

Each vital rate is a regression on the size z, and the kernel is

    K(z', z) = survival(z) growth(z' | z) + flowering(z) seeds(z) establishment recruit_size(z')

with normal or lognormal distributions for growth and for the size of recruits. That is for one
order of events: `events.py` finds the order, and `establishment.py` gives the recruits for each
seed. See Ellner, Childs and Rees (2016), Data-driven Modelling of Structured Populations, ch. 2.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from instar.analysis.result import Table
from instar.arrays import Floats
from instar.errors import InputError, Notice, listing, suggest
from instar.estimation.census.check.comparisons import Check
from instar.estimation.census.check.sizes import SizeCheck, Step, value_of
from instar.estimation.census.estimator import Estimator
from instar.estimation.census.order import Order
from instar.estimation.census.records import Records
from instar.estimation.census.regression.fitting import chosen_families, fit_regression
from instar.estimation.census.regression.glm import Regression
from instar.estimation.census.regression.inputs import group_inputs
from instar.estimation.census.regression.parents import read_births
from instar.estimation.census.sizes.covariates import Covariates
from instar.estimation.census.sizes.establishment import Establishment
from instar.estimation.census.sizes.events import AFTER_FLOWERING, Events
from instar.estimation.census.sizes.exposure import EXPOSED_RATES, fit_exposed
from instar.estimation.census.sizes.fits import (
    overdispersion,
    residual_sd,
    squared_residuals,
    summary,
)
from instar.estimation.census.sizes.formulas import is_logged, right_side
from instar.estimation.census.sizes.rows import drop_unusable_rows
from instar.estimation.census.sizes.stage import Rates, size_stage
from instar.model.model import Model
from instar.records import Record

RATES = {
    "survival": "binomial",
    "growth": "gaussian",
    "growth_variance": "gamma",
    "flowering": "binomial",
    AFTER_FLOWERING: "binomial",
    "seeds": "poisson",
    "recruit_size": "gaussian",
}
"""The family of each regression."""
CANDIDATE_FORMULAS = ("1", "z", "z + I(z**2)")
LOG_CANDIDATE_FORMULAS = ("1", "log(z)", "log(z) + I(log(z)**2)")


class SizeEstimator(Estimator):
    kind = "sizes"
    remedy_for_years = "add C(year) or (1|year) to the formulas"

    def __init__(
        self,
        records: Records,
        formulas: Mapping[str, str],
        select: bool,
        order: Order | None,
        families: Mapping[str, str],
    ) -> None:
        for rate in formulas:
            if rate not in (*RATES, "establishment"):
                remedy = suggest(rate, (*RATES, "establishment"), "rates")
                raise InputError("formulas", f"there is no rate {rate!r}", remedy)
        drop_unusable_rows(records)
        self.records = records
        self.counts = np.ones(len(records.frame))
        self.size = records.frame["size"].to_numpy()
        self.regressions: dict[str, Regression] = {}
        self.fits: dict[str, Record] = {}
        self._formulas = {
            rate: right_side(rate, formula, records.columns) for rate, formula in formulas.items()
        }
        self._logged = {
            rate for rate in formulas if is_logged(rate, formulas[rate], records.columns)
        }
        self._select = select
        self._families = chosen_families(RATES, families, formulas)
        self._established = np.isfinite(self.size)  # the other rows are recruits

        self.events = Events(records, order, AFTER_FLOWERING in formulas)
        self._births = read_births(records)
        self._covariates = Covariates(records, self._births.parent_size)
        self._exposure = np.broadcast_to(records.frame.get("exposure", 1.0), len(self.size))
        if "exposure" in records.frame and (self.events.is_fatal or "offspring" in records.frame):
            raise InputError(
                "data",
                "the intervals differ, and fatal flowering or counts of offspring cannot be scaled",
                "Choose censuses that are evenly spaced, using --where.",
            )
        self._fit_rates()
        self._establishment = self._fit_establishment()
        self.random_effects = group_inputs(self._all_regressions, records)
        for fit in self._all_regressions:
            records.notices.extend(fit.notices())
        self._describe()

    @property
    def _all_regressions(self) -> list[Regression]:
        fits = [*self.regressions.values(), self._establishment and self._establishment.regression]
        return [fit for fit in fits if fit]

    def _of_established(self, values: Any) -> Floats:
        return np.where(self._established, values, np.nan)

    def _fit_rates(self) -> None:
        responses = self.events.responses
        next_size = self.records.frame["size_next"].to_numpy()
        self._fit("survival", responses["survival"])
        self._fit("growth", self._of_established(next_size))
        if "growth_variance" in self._formulas or (
            self._select and self._families["growth"] == "gaussian"
        ):
            growth = self.regressions["growth"]
            squares = np.full(len(next_size), np.nan)
            squares[growth.rows] = squared_residuals(
                growth, growth.coefficients[None], self.counts[None]
            )[0]
            self._fit("growth_variance", squares)
        optional = {
            "flowering": responses["flowering"],
            AFTER_FLOWERING: responses.get(AFTER_FLOWERING, np.full(len(next_size), np.nan)),
            "seeds": responses["seeds"],
            "recruit_size": self._births.size,
        }
        for rate, response in optional.items():
            is_asked_for = rate in self._formulas or self._families[rate] != RATES[rate]
            if np.isfinite(response).any() or is_asked_for:
                self._fit(rate, response)

    def _describe(self) -> None:
        self.order = self.events.description
        if "recruit_size" not in self.regressions:
            message = (
                "The model has no births: it needs recruits, which are rows with a next size only."
            )
            self.records.notices.append(Notice("no_births", message))
        elif "seeds" in self.regressions:
            self.records.notices += overdispersion(self.regressions["seeds"])
        if held := [name for name in self._covariates.held if name != "age"]:
            message = f"These covariates are parameters, at their means: {listing(held)}."
            self.records.notices.append(Notice("covariates", message))

    def _fit(self, rate: str, response: Floats) -> None:
        """Fit a rate's formula, and the candidates too, so that their AICs can be compared."""
        given = self._formulas.get(rate)
        candidates = CANDIDATE_FORMULAS
        if rate in self._logged:
            response = self._logarithm(rate, response)
            candidates = LOG_CANDIDATE_FORMULAS
        has_size = rate != "recruit_size" or self._births.has_parents
        if not has_size and given and re.search(r"\bz\b", given):
            cause = "z is the size of the parent, which no recruit has"
            raise InputError(f"formula for {rate}", cause, "Add a column parent_size or parent.")
        preferred = given or ("z" if has_size and rate != "growth_variance" else "1")
        # So few may die or live after flowering that only a constant can be fitted.
        is_selected = (self._select or rate == AFTER_FLOWERING) and not given
        formulas = [preferred]
        if has_size:
            formulas += [formula for formula in candidates if formula != preferred]
        tried = {}
        for formula in formulas:
            try:
                tried[formula] = self._regression(rate, formula, response)
            except InputError:
                if formula == preferred and not is_selected:
                    raise
        if not tried:
            raise InputError(rate, "there are too few rows for any formula", "Add data.")
        chosen = min(tried.values(), key=lambda fit: fit.aic) if is_selected else tried[preferred]
        self.regressions[rate] = chosen
        self.fits[rate] = summary(chosen, list(tried.values()))
        lines = self.records.frame.index
        self.records.note(
            lines[chosen.incomplete],
            f"{rate}: a covariate is missing, so it counts as an average one",
        )

    def _logarithm(self, rate: str, sizes: Floats) -> Floats:
        is_exposed = "exposure" in self.records.frame and rate in EXPOSED_RATES
        if (sizes <= 0).any():
            cause = "a next size of 0 or less has no logarithm"
            raise InputError(f"formula for {rate}", cause, "Correct it, or leave out the log.")
        if is_exposed or self._families[rate] != "gaussian":
            raise InputError(
                f"formula for {rate}",
                "a log on the left needs equal intervals and the normal family",
                "Add the columns log_size and log_size_next to the sheet instead.",
            )
        return np.log(sizes)

    def _regression(self, rate: str, formula: str, response: Floats) -> Regression:
        covariate = (
            self._covariates.of_parents
            if rate == "recruit_size"
            else self._covariates.of_individuals
        )
        arguments = rate, self._families[rate], formula, response, covariate
        if "exposure" in self.records.frame and rate in EXPOSED_RATES:
            return fit_exposed(*arguments, self.records.frame)
        return fit_regression(*arguments)

    def parameters(self, weights: Floats) -> dict[str, Floats]:
        parameters: dict[str, Floats] = {}
        coefficients: dict[str, Floats] = {}
        with np.errstate(all="ignore"):
            for rate, fit in self.regressions.items():
                response = None
                if rate == "growth_variance":
                    # Each resample has its own growth curve, and so its own residuals.
                    growth = self.regressions["growth"]
                    squares = squared_residuals(growth, coefficients["growth"], weights)
                    response = squares[:, fit.rows[growth.rows]]
                coefficients[rate] = fit.refit(weights, response)
                parameters |= fit.named(coefficients[rate])
                if fit.family == "gaussian" and f"{rate}_variance" not in self.regressions:
                    parameters[f"{rate}_sd"] = residual_sd(fit, coefficients[rate], weights)
            if self._establishment:
                seeds = self._seeds(coefficients)
                parameters |= self._establishment.parameters(weights, seeds)
        return parameters

    def _seeds(self, coefficients: Mapping[str, Floats]) -> Floats:
        """The mean seeds of each row over its interval, by resample."""
        seeds = np.tile(self._exposure, (len(coefficients["survival"]), 1))
        for rate in self.events.seed_rates:
            seeds = seeds * self.regressions[rate].predicted(coefficients[rate])
        return seeds

    @property
    def _fitted_seeds(self) -> Floats:
        return self._seeds(
            {rate: fit.coefficients[None] for rate, fit in self.regressions.items()}
        )[0]

    def _fit_establishment(self) -> Establishment | None:
        formula = self._formulas.get("establishment")
        if "recruit_size" not in self.regressions or self._counts_offspring:
            if formula:
                cause = "there are no recruits, or each parent's offspring are counted already"
                raise InputError("formula for establishment", cause, "Leave it out.")
            return None
        if not formula:
            year = next(
                (name for name in self._covariates.levels if self.records.is_year(name)), None
            )
            formula = f"C({year})" if year else "1"
            if year and not any(fit.has_category(year) for fit in self.regressions.values()):
                formula = f"(1|{year})"
            if year and self.records.frame["year"][~self._established].isna().all():
                message = "The recruits have no year, so establishment is the same in all years."
                self.records.notices.append(Notice("constant_establishment", message))
                formula = "1"
        return Establishment(
            self.records, formula, self._covariates.of_individuals, self._fitted_seeds
        )

    @property
    def _counts_offspring(self) -> bool:
        """Whether the "seeds" are established offspring already."""
        return "offspring" in self.records.frame and "seeds" in self.regressions

    def words(self) -> dict[str, Any]:
        inputs: dict[str, Any] = {}
        parameters = {name: mean for name, mean in self._covariates.held.items() if name != "age"}
        for group in self.random_effects:
            parameters |= group.parameters()
            inputs |= group.inputs()
            self.records.notices.append(group.notice())
        for name, levels in self._covariates.levels.items():
            if not self._is_category(name):
                continue
            inputs[f"{name}_level"] = f"choice({list(range(len(levels)))})"
            message = (
                f"At each step one level of {name} is drawn for everyone, from "
                f"{listing(levels)}. That suits years, not lasting groups."
            )
            self.records.notices.append(Notice("levels", message))
        return {
            "parameters": parameters,
            "inputs": inputs,
            "define": {rate: fit.text for rate, fit in self.regressions.items()}
            | (self._establishment.definition if self._establishment else {}),
            "stages": {"individual": self._stage},
        }

    def _is_category(self, name: str) -> bool:
        """Whether a rate has a coefficient for each level, and not only random effects."""
        if self._establishment and self._establishment.formula == f"C({name})":
            return True
        return any(fit.has_category(name) for fit in self._all_regressions)

    @property
    def _stage(self) -> dict[str, Any]:
        rates = Rates(self.regressions, self._logged, self._establishment is not None)
        stage = size_stage(self.records.frame, rates, self.events)
        if "age" in self._covariates.held:
            ages = self._covariates.measurement("age")[self._established]
            stage["ages"] = [int(ages.min()), int(ages.max())]
            stage["open_ended"] = True
        return stage

    def check(self, model: Model) -> Check:
        frame = self.records.frame
        values: dict[str, Any] = {**model.parameters, "z": self.size, "pi": np.pi}
        for rate, fit in self.regressions.items():
            values[rate] = fit.predicted(fit.coefficients)
        if self._births.has_parents and not self._covariates.levels:
            # Its rows are those of the recruits, whereas the projection starts from the parents.
            values["recruit_size"] = value_of(self.regressions["recruit_size"].text, values)
        if self._establishment:
            values["establishment"] = self._establishment.predicted(self._fitted_seeds)
        offspring = None
        if self._counts_offspring and "recruit_size" in self.regressions:
            offspring = self.events.offspring
        step = Step(self._stage, values, self._exposure)
        return SizeCheck(step, frame, self.events.alive, offspring).run()

    def curves(self) -> dict[str, Record]:
        """A rate that is fitted to logarithms is shown on that scale."""
        return {
            rate: Record(
                size=(self._births.parent_size if rate == "recruit_size" else self.size)[fit.rows],
                observed=fit.response,
                fitted=fit.mean(fit.coefficients),
                has_covariates=bool(self._covariates.levels or self._covariates.held),
            )
            for rate, fit in self.regressions.items()
        }

    def table(self) -> Table:
        rows = [
            [rate, formula, fit.rows, aic, formula == fit.formula]
            for rate, fit in self.fits.items()
            for formula, aic in fit.aic.items()
        ]
        return [["rate", "formula", "rows", "AIC", "used"], *rows]
