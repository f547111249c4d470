"""An integral projection model from the sizes of individuals at two censuses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from instar.analysis.result import Table
from instar.arrays import Floats
from instar.errors import InputError, Notice, listing, suggest
from instar.estimation.census.estimator import Estimator
from instar.estimation.census.records import Records, texts
from instar.estimation.census.regressions import Regression
from instar.io.tables import cells
from instar.records import Record

RATES = {
    "survival": "binomial",
    "growth": "gaussian",
    "growth_variance": "gamma",
    "flowering": "binomial",
    "seeds": "poisson",
    "recruit_size": "gaussian",
}
_CANDIDATES = ("1", "z", "z + I(z**2)")


class SizeEstimator(Estimator):
    kind = "sizes"

    def __init__(self, records: Records, formulas: Mapping[str, str], select: bool) -> None:
        for rate in (rate for rate in formulas if rate not in RATES):
            raise InputError(
                "formulas", f"there is no rate {rate!r}", suggest(rate, RATES, "rates")
            )
        self.records, self._formulas, self._select = records, formulas, select
        records.drop(
            records.frame[["size", "size_next"]].isna().all(axis=1),
            "there is no size at either census",
        )
        signs = (
            records.frame[
                [key for key in ("flowering", "seeds", "offspring") if key in records.frame]
            ]
            > 0
        )
        unmeasured = signs.any(axis=1) | (
            records.frame["survival"].notna() if "survival" in records.frame else False
        )
        records.drop(
            records.frame["size"].isna() & unmeasured,
            "it has no size, yet its survival or breeding is recorded, so it is no recruit",
        )
        frame = records.frame
        self.counts, self.size = np.ones(len(frame)), frame["size"].to_numpy()
        self._old, following = np.isfinite(self.size), frame["size_next"].to_numpy()
        if "survival" not in frame:
            records.notices.append(
                Notice(
                    "deaths",
                    "There is no column for survival, so whoever has no next size counts as dead.",
                )
            )
        alive = np.where(self._old, frame.get("survival", np.isfinite(following) * 1.0), np.nan)
        if len(risen := frame.index[(alive == 0) & np.isfinite(following)]):
            raise InputError(
                f"line {risen[0]}", "it died, yet has a next size", "Correct one of the two."
            )
        alive = np.where(self._old & np.isfinite(following), 1, alive)
        records.note(frame.index[self._old & np.isnan(alive)], "survival: it is not recorded")
        records.note(
            frame.index[(alive == 1) & np.isnan(following)],
            "growth: it lived, but has no next size",
        )
        flowering = np.where(self._old, frame.get("flowering", np.nan), np.nan)
        seeds = np.where(
            self._old & (flowering != 0), frame.get("offspring", frame.get("seeds", np.nan)), np.nan
        )
        if "flowering" in frame:
            records.note(
                frame.index[self._old & np.isnan(flowering)], "flowering: it is not recorded"
            )
        if np.isfinite(seeds).any():
            records.note(
                frame.index[self._old & (flowering != 0) & np.isnan(seeds)],
                "seeds: they are not recorded",
            )
        self._is_fatal = (flowering == 1).sum() >= 5 and not (alive[flowering == 1] == 1).any()
        self.levels: dict[str, list[Any]] = {}
        self._held: dict[str, float] = {}
        self.regressions: dict[str, Regression] = {}
        self.fits: dict[str, Record] = {}
        self._add("survival", np.where(self._is_fatal & (flowering == 1), np.nan, alive))
        self._add("growth", np.where(self._old, following, np.nan))
        if "growth_variance" in formulas or select:
            squares, growth = np.full(len(frame), np.nan), self.regressions["growth"]
            squares[growth.rows] = self._squares(
                growth, growth.coefficients[None], self.counts[None]
            )[0]
            self._add("growth_variance", squares, "1")
        for rate, response in (
            ("flowering", flowering),
            ("seeds", seeds),
            ("recruit_size", np.where(self._old, np.nan, following)),
        ):
            if np.isfinite(response).any() or rate in formulas:
                self._add(rate, response, "1" if rate == "recruit_size" else "z")
        self._check()

    def _check(self) -> None:
        if "recruit_size" not in self.regressions:
            self.records.notices.append(
                Notice(
                    "no_births",
                    "The model has no births: it needs recruits, which are rows with a next "
                    "size only.",
                )
            )
        dying = " Flowering is fatal." * bool(self._is_fatal)
        self.order = (
            "Individuals reproduce by their size at the census, then survive, then grow; "
            f"recruits are counted at the next.{dying}"
        )
        if held := [name for name in self._held if name != "age"]:
            self.records.notices.append(
                Notice(
                    "covariates",
                    f"These covariates are parameters, at their means: {listing(held)}.",
                )
            )

    def _covariate(self, name: str, is_category: bool) -> pd.Series:
        records, frame = self.records, self.records.frame
        if name == "z":
            return frame["size"]
        if name == records.columns["size"]:
            raise InputError("", f"{name} is the size", "In a formula call it z.")
        if is_category:
            values = (
                frame[name]
                if name == "year" and name in frame
                else pd.Series(texts(records.table, name), records.lines)[frame.index]
            )
            self.levels[name] = sorted(values[self._old].dropna().unique().tolist())
            return values.map({level: k for k, level in enumerate(self.levels[name])}).astype(float)
        if not any(
            cells.is_number(row.at(records.table.position(name))) for row in records.table.rows
        ):
            raise InputError(
                "", f"the column {name} holds no numbers", f"For categories write C({name})."
            )
        values = (
            frame[name]
            if name in ("age", "year") and name in frame
            else records.numbers(name)[frame.index]
        )
        self._held[name] = float(values[self._old].mean())
        return values

    def _add(self, rate: str, response: Floats, usual: str = "z") -> None:
        given = self._formulas.get(rate)
        tried = {}
        for formula in dict.fromkeys(
            [given or usual, *(_CANDIDATES if rate != "recruit_size" else ())]
        ):
            try:
                tried[formula] = Regression(rate, RATES[rate], formula, response, self._covariate)
            except InputError:
                if formula == given or (formula == usual and not self._select):
                    raise
        if not tried:
            raise InputError(rate, "there are too few rows for any formula", "Add data.")
        chosen = (
            min(tried.values(), key=lambda fit: fit.aic)
            if self._select and not given
            else tried[given or usual]
        )
        self.regressions[rate] = chosen
        self.records.note(
            self.records.frame.index[chosen.incomplete], f"{rate}: a covariate is missing"
        )
        self.fits[rate] = Record(
            formula=chosen.formula,
            family=chosen.family,
            rows=len(chosen.response),
            coefficients={
                name: values[0].tolist()
                for name, values in chosen.named(chosen.coefficients[None]).items()
            },
            standard_errors={
                name: values[0].tolist()
                for name, values in chosen.named(chosen.errors[None]).items()
            },
            aic={
                fit.formula: fit.aic
                for fit in tried.values()
                if np.array_equal(fit.rows, chosen.rows)
            },
        )

    @staticmethod
    def _squares(fit: Regression, coefficients: Floats, weights: Floats) -> Floats:
        """Squared residuals, scaled so that their mean is unbiased."""
        count = weights[:, fit.rows].sum(axis=1, keepdims=True)
        return (fit.response - fit.mean(coefficients)) ** 2 * count / (
            count - coefficients.shape[1]
        ) + 1e-300

    def parameters(self, weights: Floats) -> dict[str, Floats]:
        fits, found, fitted = self.regressions, dict[str, Floats](), dict[str, Floats]()
        with np.errstate(all="ignore"):
            for rate, fit in fits.items():
                squares = (
                    self._squares(fits["growth"], fitted["growth"], weights)[
                        :, fit.rows[fits["growth"].rows]
                    ]
                    if rate == "growth_variance"
                    else None
                )
                fitted[rate] = fit.refit(weights, squares)
                found |= fit.named(fitted[rate])
                if fit.family == "gaussian" and f"{rate}_variance" not in fits:
                    own = weights[:, fit.rows]
                    found[f"{rate}_sd"] = np.sqrt(
                        (own * self._squares(fit, fitted[rate], weights)).sum(axis=1)
                        / own.sum(axis=1)
                    )
            if "recruit_size" in fits and not self._counts_offspring:
                output = weights * self._old
                for rate in {"flowering", "seeds"} & set(fits):
                    output = output * fits[rate].predicted(fitted[rate])
                found["establishment"] = (
                    (weights @ ~self._old)
                    / np.nansum(output, axis=1)
                    * (weights @ self._old)
                    / (weights * self._old * np.isfinite(output)).sum(axis=1)
                )
        return found

    @property
    def _counts_offspring(self) -> bool:
        return "offspring" in self.records.frame and "seeds" in self.regressions

    def words(self) -> dict[str, Any]:
        fits, frame, held = self.regressions, self.records.frame, dict(self._held)
        sizes = frame[["size", "size_next"]].to_numpy()
        margin = 0.1 * (np.nanmax(sizes) - np.nanmin(sizes))
        define = {rate: fit.text for rate, fit in fits.items()}
        spread = "sqrt(growth_variance)" if "growth_variance" in fits else "growth_sd"
        stage: dict[str, Any] = {
            "state": {
                "z": [
                    float(f"{end:.4g}")
                    for end in (np.nanmin(sizes) - margin, np.nanmax(sizes) + margin)
                ]
            },
            "becomes": {
                "individual": {
                    "rate": "(1 - flowering) * " * bool(self._is_fatal) + "survival",
                    "z": f"normal(growth, {spread})",
                }
            },
        }
        first = self.size[
            self._old & (frame["year"] == frame["year"].min() if "year" in frame else True)
        ]
        stage["initial"] = {
            "count": len(first),
            "z": f"normal({first.mean():.4g}, {max(first.std(), margin / 10):.4g})",
        }
        if "recruit_size" in fits:
            rate = " * ".join(
                [name for name in ("flowering", "seeds") if name in fits]
                + ["establishment"] * (not self._counts_offspring)
            )
            stage["produces"] = {
                "individual": {"rate": rate, "z": "normal(recruit_size, recruit_size_sd)"}
            }
        if held.pop("age", None) is not None:
            ages = self._covariate("age", False)[self._old]
            stage |= {"ages": [int(ages.min()), int(ages.max())], "open_ended": True}
        inputs = {
            f"{name}_level": f"choice({list(range(len(levels)))})"
            for name, levels in self.levels.items()
        }
        for name, levels in self.levels.items():
            message = (
                f"At each step one level of {name} is drawn for everyone, from "
                f"{listing(map(str, levels))}. That suits years, not lasting groups."
            )
            self.records.notices.append(Notice("levels", message))
        return {
            "parameters": held,
            "inputs": inputs,
            "define": define,
            "stages": {"individual": stage},
        }

    def table(self) -> Table:
        rows = [
            [rate, formula, fit.rows, aic, formula == fit.formula]
            for rate, fit in self.fits.items()
            for formula, aic in fit.aic.items()
        ]
        return [["rate", "formula", "rows", "AIC", "used"], *rows]
