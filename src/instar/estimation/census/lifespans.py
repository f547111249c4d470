"""A cohort life table from ages at death, or from the numbers alive or dying at each age.

With n(x) the number that reach age x, survival over the next step is n(x + 1) / n(x). Those last
seen alive at age x are left out of that divisor (the Kaplan-Meier estimate).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.analysis.result import Table, columns_to_table
from instar.arrays import Floats, Mask
from instar.errors import InputError, Notice
from instar.estimation.census.check.ages import Cohort, check_ages
from instar.estimation.census.check.comparisons import Check
from instar.estimation.census.estimator import Estimator
from instar.estimation.census.records import Records, any_positive
from instar.model.model import Model
from instar.numerics.tolerances import TINY

MOST_AGES = 5000
AGE_ROUNDING = 1e-9
"""In steps. It keeps an age such as 0.3 / 0.1 from falling into the class before."""


class LifespanEstimator(Estimator):
    kind = "life table"
    order = (
        "The census follows the births: individuals survive a step, and then breed at their "
        "new age."
    )

    def __init__(self, records: Records) -> None:
        self.records = records
        age_role = "age_at_death" if "age_at_death" in records.frame else "age"
        count_roles = [role for role in ("alive", "deaths", "count") if role in records.frame]
        needed = records.frame[[age_role, *count_roles[:1]]]
        records.drop(needed.isna().any(axis=1), "the age or the number is missing")
        frame = records.frame = records.frame.sort_values(age_role)
        ages = frame[age_role].to_numpy()
        self._step = self._age_interval(ages) if age_role == "age" else 1.0

        # A row's count is the number who died in its age class.
        if "alive" in frame:
            self.counts = self._deaths(frame["alive"].to_numpy())
        elif count_roles:
            self.counts = frame[count_roles[0]].to_numpy()
        else:
            self.counts = np.ones(len(frame))
        self._class_of_row = np.floor(ages / self._step + AGE_ROUNDING)
        if not self.counts.any() or self._class_of_row.max() > MOST_AGES:
            raise InputError(
                "data",
                f"there is nobody, or there are over {MOST_AGES:,} ages",
                "Give ages in a larger unit.",
            )
        self._ages = np.arange(self._class_of_row[self.counts > 0].max() + 1)
        self._is_censored = self._read_censoring()

        self._births = np.zeros(len(self._ages) + 1)
        if age_role == "age" and "offspring" in frame:
            self._births[:-1] = self._offspring()[: len(self._ages)]
        else:
            message = (
                "The model has no births; a table by age may have a column of offspring per "
                "individual."
            )
            records.notices.append(Notice("no_births", message))

    def _read_censoring(self) -> Mask:
        frame = self.records.frame
        is_censored = any_positive(frame, "censored", "survival").to_numpy()
        if "dead" in frame:
            is_censored = is_censored | (frame["dead"] == 0).to_numpy()
        if oldest := self.counts[is_censored & (self._class_of_row == self._ages[-1])].sum():
            message = (
                f"The {oldest:g} still alive at the last age are taken to die before the next."
            )
            self.records.notices.append(Notice("censored", message))
        return is_censored

    def _age_interval(self, ages: Floats) -> float:
        step = float(ages[1] - ages[0]) if len(ages) > 1 else 1.0
        if ages[0] != 0 or not step or not np.allclose(np.diff(ages), step):
            raise InputError(
                f"column {self.records.columns['age']}",
                "the ages are not evenly spaced from 0",
                "Give one row for each age.",
            )
        return step

    def _deaths(self, alive: Floats) -> Floats:
        rises = np.diff(alive) > 0
        if rises.any():
            raise InputError(
                f"line {self.records.frame.index[1:][rises][0]}",
                "more are alive than at the age before",
                "Follow one cohort.",
            )
        if alive[-1]:
            message = (
                f"The {alive[-1]:g} still alive at the last age are taken to die before the next."
            )
            self.records.notices.append(Notice("censored", message))
        return -np.diff(alive, append=0)

    def _offspring(self) -> Floats:
        column = self.records.frame["offspring"]
        self.records.note(
            column.index[column.isna()], "its offspring are missing, and count as none"
        )
        offspring = column.fillna(0).to_numpy()
        if offspring[0]:
            raise InputError(
                f"line {column.index[0]}",
                "newborns cannot breed at once",
                "Give offspring per individual alive at each age, 0 at age 0.",
            )
        return offspring

    def _alive(self, weights: Floats) -> Floats:
        """The number that reach each age class, and the one after the last."""
        return weights @ (self._class_of_row[:, None] >= np.arange(len(self._ages) + 1))

    def _cohort(self, weights: Floats) -> Cohort:
        deaths = (weights * ~self._is_censored) @ (self._class_of_row[:, None] == self._ages)
        return Cohort(self._alive(weights)[..., 1:] + deaths, deaths)

    def _survival(self, weights: Floats) -> Floats:
        return self._alive(weights)[..., 1:] / np.maximum(self._cohort(weights).at_risk, TINY)

    def parameters(self, weights: Floats) -> dict[str, Floats]:
        return {"survival": self._survival(weights)}

    def check(self, model: Model) -> Check:
        frame = self.records.frame
        everyone = self._cohort(self.counts)
        if "alive" in frame and "deaths" in frame:
            # The model rests on the numbers alive, so the deaths are a second witness.
            written = frame["deaths"].to_numpy()[: len(self._ages)]
            is_compared = np.isfinite(written) & (everyone.deaths < everyone.at_risk)
            everyone = everyone._replace(deaths=np.where(is_compared, written, everyone.deaths))
        names = frame["plot"].dropna().unique() if "plot" in frame else []
        plots = {
            name: self._cohort(self.counts * (frame["plot"] == name).to_numpy())
            for name in sorted(names)
        }
        survival = np.array(model.parameters["survival"])
        return check_ages(survival, self._ages * self._step, everyone, plots)

    def words(self) -> dict[str, Any]:
        stage = {
            "ages": [0, len(self._ages) - 1],
            "becomes": {"individual": "survival[age]"},
            "initial": float(self.counts.sum()),
        }
        if not self._births.any():
            return {"step": self._step, "stages": {"individual": stage}}
        stage["produces"] = {"individual": "survival[age] * offspring[age + 1]"}
        return {
            "step": self._step,
            "parameters": {"offspring": self._births.tolist()},
            "stages": {"individual": stage},
        }

    def table(self) -> Table:
        alive = self._alive(self.counts)
        survival = self._survival(self.counts)
        columns = {
            "x": self._ages * self._step,
            "nx": alive[:-1],
            "lx": np.cumprod([1, *survival[:-1]]),
            "qx": 1 - survival,
        }
        if self._births.any():
            columns["mx"] = self._births[:-1]
        return columns_to_table(columns)
