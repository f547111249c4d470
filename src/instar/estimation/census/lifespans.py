"""A life table from ages at death, or from the counts of a cohort."""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.analysis.result import Table, columns_to_table
from instar.arrays import Floats
from instar.errors import InputError, Notice
from instar.estimation.census.estimator import Estimator
from instar.estimation.census.records import Records


class LifespanEstimator(Estimator):
    kind = "life table"
    order = (
        "The census follows the births: individuals survive a step, and then breed at their "
        "new age."
    )

    def __init__(self, records: Records) -> None:
        self.records, key = records, "age_at_death" if "age_at_death" in records.frame else "age"
        amount = next(
            (role for role in ("alive", "deaths", "count") if role in records.frame), None
        )
        records.drop(
            records.frame[[key, *filter(None, [amount])]].isna().any(axis=1),
            "the age or the number is missing",
        )
        frame = records.frame = records.frame.sort_values(key)
        ages, self._step = frame[key].to_numpy(), 1.0
        self.counts = frame[amount].to_numpy() if amount else np.ones(len(frame))
        if key == "age":
            self._step = float(ages[1] - ages[0]) if len(ages) > 1 else 1.0
            if ages[0] != 0 or not self._step or not np.allclose(np.diff(ages), self._step):
                raise InputError(
                    f"column {records.columns[key]}",
                    "the ages are not evenly spaced from 0",
                    "Give one row for each age.",
                )
        if amount == "alive":
            if (rises := np.diff(self.counts) > 0).any():
                raise InputError(
                    f"line {frame.index[1:][rises][0]}",
                    "more are alive than at the age before",
                    "Follow one cohort.",
                )
            if self.counts[-1]:
                records.notices.append(
                    Notice(
                        "censored",
                        f"The {self.counts[-1]:g} still alive at the last age are taken to die "
                        "before the next.",
                    )
                )
            self.counts = -np.diff(self.counts, append=0)
        self._class = np.floor(ages / self._step + 1e-9)
        if not self.counts.any() or self._class.max() > 5000:
            raise InputError(
                "data",
                "there is nobody, or there are over 5,000 ages",
                "Give ages in a larger unit.",
            )
        self._ages = np.arange(self._class[self.counts > 0].max() + 1)
        self._births = np.zeros(len(self._ages) + 1)
        if key == "age" and "offspring" in frame:
            self._births[:-1] = frame["offspring"].fillna(0).to_numpy()[: len(self._ages)]
            records.note(
                frame.index[frame["offspring"].isna()],
                "its offspring are missing, and count as none",
            )
            if self._births[0]:
                raise InputError(
                    f"line {frame.index[0]}",
                    "newborns cannot breed at once",
                    "Give offspring per individual alive at each age, 0 at age 0.",
                )
        else:
            records.notices.append(
                Notice(
                    "no_births",
                    "The model has no births; a table by age may have a column of offspring per "
                    "individual.",
                )
            )

    def _alive(self, weights: Floats) -> Floats:
        return weights @ (self._class[:, None] >= np.append(self._ages, len(self._ages)))

    def parameters(self, weights: Floats) -> dict[str, Floats]:
        alive = self._alive(weights)
        return {"survival": alive[:, 1:] / np.maximum(alive[:, :-1], 1e-300)}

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
        columns = {
            "x": self._ages * self._step,
            "nx": alive[:-1],
            "lx": alive[:-1] / alive[0],
            "qx": 1 - alive[1:] / alive[:-1],
        }
        return columns_to_table(columns | ({"mx": self._births[:-1]} if self._births.any() else {}))
