"""An integral projection model from the sizes of individuals at two censuses.

Each vital rate is a regression on the size z, and the kernel is

    K(z', z) = survival(z) growth(z' | z) + flowering(z) seeds(z) establishment recruit_size(z')

with normal distributions for growth and for the size of recruits. That is for one order of events:
`events.py` finds the order, and `establishment.py` gives the recruits for each seed. See Ellner,
Childs and Rees (2016), Data-driven Modelling of Structured Populations, chapter 2.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from instar.analysis.result import Table
from instar.arrays import Floats
from instar.errors import InputError, Notice, listing, suggest
from instar.estimation.census.check.comparisons import Check
from instar.estimation.census.check.sizes import SizeCheck, Step, value_of
from instar.estimation.census.establishment import Establishment
from instar.estimation.census.estimator import Estimator
from instar.estimation.census.events import AFTER_FLOWERING, Events
from instar.estimation.census.exposure import EXPOSED_RATES, ExposedGrowth, fit_exposed
from instar.estimation.census.formulas import right_side, size_range
from instar.estimation.census.order import Order
from instar.estimation.census.records import Records, any_positive, texts
from instar.estimation.census.regression.fitting import chosen_families, fit_regression
from instar.estimation.census.regression.glm import Regression
from instar.estimation.census.regression.inputs import group_inputs
from instar.estimation.census.regression.parents import read_births
from instar.io.tables import cells
from instar.model.model import Model
from instar.numerics.tolerances import TINY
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
LEAST_INITIAL_SD = 0.01
"""As a share of the range of sizes."""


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
        _drop_unusable_rows(records)
        self.records = records
        self.counts = np.ones(len(records.frame))
        self.size = records.frame["size"].to_numpy()
        self.regressions: dict[str, Regression] = {}
        self.fits: dict[str, Record] = {}
        self.levels: dict[str, list[Any]] = {}  # of the covariates that are categories
        self._held: dict[str, float] = {}  # the means of the other covariates
        self._formulas = {
            rate: right_side(rate, formula, records.columns) for rate, formula in formulas.items()
        }
        self._select = select
        self._families = chosen_families(RATES, families, formulas)
        self._established = np.isfinite(self.size)  # the other rows are recruits

        self.events = Events(records, order, AFTER_FLOWERING in formulas)
        self._births = read_births(records)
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
            squares[growth.rows] = _squares(growth, growth.coefficients[None], self.counts[None])[0]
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
        if held := [name for name in self._held if name != "age"]:
            message = f"These covariates are parameters, at their means: {listing(held)}."
            self.records.notices.append(Notice("covariates", message))

    def _covariate(self, name: str, is_category: bool) -> pd.Series:
        """The values of a name in a formula. Its levels or its mean are kept for the model."""
        if name == "z":
            return self.records.frame["size"]
        if name == self.records.columns["size"]:
            raise InputError("", f"{name} is the size", "In a formula call it z.")
        return self._category(name) if is_category else self._measurement(name)

    def _parents_covariate(self, name: str, is_category: bool) -> pd.Series:
        """For the size of recruits, z is the size of the parent."""
        if name == "z":
            return pd.Series(self._births.parent_size)
        if name == self.records.columns.get("parent_size"):
            raise InputError("", f"{name} is the parent's size", "In this formula call it z.")
        return self._covariate(name, is_category)

    def _category(self, name: str) -> pd.Series:
        records = self.records
        if records.is_year(name):
            values = records.frame["year"]
        else:
            values = pd.Series(texts(records.table, name), records.lines)[records.frame.index]
        self.levels[name] = sorted(values[self._established].dropna().unique().tolist())
        return values.map({level: k for k, level in enumerate(self.levels[name])}).astype(float)

    def _measurement(self, name: str) -> pd.Series:
        records = self.records
        position = records.table.position(name)
        if not any(cells.is_number(row.at(position)) for row in records.table.rows):
            raise InputError(
                "", f"the column {name} holds no numbers", f"For categories write C({name})."
            )
        if name in ("age", "year") and name in records.frame:
            values = records.frame[name]
        else:
            values = records.numbers(name)[records.frame.index]
        self._held[name] = float(values[self._established].mean())
        return values

    def _fit(self, rate: str, response: Floats) -> None:
        """Fit a rate's formula, and the candidates too, so that their AICs can be compared."""
        given = self._formulas.get(rate)
        has_size = rate != "recruit_size" or self._births.has_parents
        if not has_size and given and re.search(r"\bz\b", given):
            cause = "z is the size of the parent, which no recruit has"
            raise InputError(f"formula for {rate}", cause, "Add a column parent_size or parent.")
        preferred = given or ("z" if has_size and rate != "growth_variance" else "1")
        # So few may die or live after flowering that only a constant can be fitted.
        is_selected = (self._select or rate == AFTER_FLOWERING) and not given
        formulas = [preferred]
        if has_size:
            formulas += [formula for formula in CANDIDATE_FORMULAS if formula != preferred]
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
        self.fits[rate] = _summary(chosen, list(tried.values()))
        lines = self.records.frame.index
        self.records.note(
            lines[chosen.incomplete],
            f"{rate}: a covariate is missing, so it counts as an average one",
        )

    def _regression(self, rate: str, formula: str, response: Floats) -> Regression:
        covariate = self._parents_covariate if rate == "recruit_size" else self._covariate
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
                    squares = _squares(growth, coefficients["growth"], weights)
                    response = squares[:, fit.rows[growth.rows]]
                coefficients[rate] = fit.refit(weights, response)
                parameters |= fit.named(coefficients[rate])
                if fit.family == "gaussian" and f"{rate}_variance" not in self.regressions:
                    parameters[f"{rate}_sd"] = _residual_sd(fit, coefficients[rate], weights)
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
            year = next((name for name in self.levels if self.records.is_year(name)), None)
            formula = f"C({year})" if year else "1"
            if year and not any(fit.has_category(year) for fit in self.regressions.values()):
                formula = f"(1|{year})"
            if year and self.records.frame["year"][~self._established].isna().all():
                message = "The recruits have no year, so establishment is the same in all years."
                self.records.notices.append(Notice("constant_establishment", message))
                formula = "1"
        return Establishment(self.records, formula, self._covariate, self._fitted_seeds)

    @property
    def _counts_offspring(self) -> bool:
        """Whether the "seeds" are established offspring already."""
        return "offspring" in self.records.frame and "seeds" in self.regressions

    def words(self) -> dict[str, Any]:
        inputs: dict[str, Any] = {}
        parameters = {name: mean for name, mean in self._held.items() if name != "age"}
        for group in self.random_effects:
            parameters |= group.parameters()
            inputs |= group.inputs()
            self.records.notices.append(group.notice())
        for name, levels in self.levels.items():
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
            "stages": {"individual": self._stage()},
        }

    def _is_category(self, name: str) -> bool:
        """Whether a rate has a coefficient for each level, and not only random effects."""
        if self._establishment and self._establishment.formula == f"C({name})":
            return True
        return any(fit.has_category(name) for fit in self._all_regressions)

    def _stage(self) -> dict[str, Any]:
        sizes = self.records.frame[["size", "size_next"]].to_numpy()
        low, high = size_range(sizes.ravel(), (fit.text for fit in self.regressions.values()))
        stage: dict[str, Any] = {
            "state": {"z": [low, high]},
            **self._flows(),
            "initial": self._first_census(least_sd=LEAST_INITIAL_SD * (high - low)),
        }
        if "age" in self._held:
            ages = self._measurement("age")[self._established]
            stage["ages"] = [int(ages.min()), int(ages.max())]
            stage["open_ended"] = True
        return stage

    def _flows(self) -> dict[str, Any]:
        spread = "sqrt(growth_variance)" if "growth_variance" in self.regressions else "growth_sd"
        births = None
        if "recruit_size" in self.regressions:
            factors = ["seeds"] if "seeds" in self.regressions else []
            if self._establishment:
                factors.append("establishment")
            size = self.regressions["recruit_size"].distribution("recruit_size_sd")
            births = {"rate": " * ".join(factors), "z": size}
            if "seeds" in self.regressions:
                births |= self.regressions["seeds"].litter
        return self.events.flows(self.regressions["growth"].distribution(spread), births)

    def _first_census(self, least_sd: float) -> dict[str, Any]:
        frame = self.records.frame
        present = self._established
        if "year" in frame:
            present = present & (frame["year"] == frame["year"].min())
        sizes = self.size[present]
        sd = max(sizes.std(), least_sd)
        return {"count": len(sizes), "z": f"normal({sizes.mean():.4g}, {sd:.4g})"}

    def check(self, model: Model) -> Check:
        frame = self.records.frame
        values: dict[str, Any] = {**model.parameters, "z": self.size, "pi": np.pi}
        for rate, fit in self.regressions.items():
            values[rate] = fit.predicted(fit.coefficients)
        if self._births.has_parents and not self.levels:
            # Its rows are those of the recruits, whereas the projection starts from the parents.
            values["recruit_size"] = value_of(self.regressions["recruit_size"].text, values)
        if self._establishment:
            values["establishment"] = self._establishment.predicted(self._fitted_seeds)
        offspring = None
        if self._counts_offspring and "recruit_size" in self.regressions:
            offspring = self.events.offspring
        step = Step(self._stage(), values, self._exposure)
        return SizeCheck(step, frame, self.events.alive, offspring).run()

    def curves(self) -> dict[str, Record]:
        return {
            rate: Record(
                size=(self._births.parent_size if rate == "recruit_size" else self.size)[fit.rows],
                observed=fit.response,
                fitted=fit.mean(fit.coefficients),
                has_covariates=bool(self.levels or self._held),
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


def _drop_unusable_rows(records: Records) -> None:
    no_sizes = records.frame[["size", "size_next"]].isna().all(axis=1)
    records.drop(no_sizes, "there is no size at either census")
    frame = records.frame
    was_present = any_positive(frame, "flowering", "seeds", "offspring")
    if "survival" in frame:
        was_present |= frame["survival"].notna()
    records.drop(
        frame["size"].isna() & was_present,
        "it has no size, yet its survival or breeding is recorded, so it is no recruit",
    )


def _summary(chosen: Regression, tried: list[Regression]) -> Record:
    def by_name(values: Floats) -> dict[str, Any]:
        return {name: own[0].tolist() for name, own in chosen.named(values[None]).items()}

    return Record(
        formula=chosen.formula,
        family=chosen.family,
        rows=len(chosen.response),
        coefficients=by_name(chosen.coefficients),
        standard_errors=by_name(chosen.errors),
        # AICs can be compared only between fits to the same rows.
        aic={fit.formula: fit.aic for fit in tried if np.array_equal(fit.rows, chosen.rows)},
    )


def _squares(fit: Regression, coefficients: Floats, weights: Floats) -> Floats:
    """Squared residuals, scaled so that their mean is unbiased. They are never quite 0, which a
    gamma regression could not take."""
    count = weights[:, fit.rows].sum(axis=1, keepdims=True)
    degrees_of_freedom = count - fit.degrees_used
    squares = (fit.response - fit.mean(coefficients)) ** 2
    if isinstance(fit, ExposedGrowth):
        squares *= fit.exposure
    return squares * count / degrees_of_freedom + TINY


def _residual_sd(fit: Regression, coefficients: Floats, weights: Floats) -> Floats:
    used = weights[:, fit.rows]
    return np.sqrt((used * _squares(fit, coefficients, weights)).sum(axis=1) / used.sum(axis=1))
