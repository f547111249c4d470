"""The result of `sweep`."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.analysis.result import Result, Table, columns_to_table, quantity
from instar.errors import InputError, Notice, Undefined
from instar.model.model import Model
from instar.records import ByName, Record

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Sweep(Result):
    """One analysis at many values of the parameters."""

    _command = "sweep"
    _plain_keys = ("points", "results", "failures")

    def __init__(
        self,
        model: Model,
        options: Mapping[str, Any],
        points: Mapping[str, Any],
        found: list[dict[str, Any]],
        axes: Mapping[str, list[float]],
    ) -> None:
        super().__init__([model], options)
        self._axes = axes
        self._seed = options["seed"]
        self.points = ByName(points)
        """By parameter, its value at each point."""
        names = dict.fromkeys(name for one in found for name in one.get("values", ()))
        self.results = ByName(
            {name: [one.get("values", {}).get(name) for one in found] for name in names}
        )
        """By measure, its value at each point."""
        self.failures = [
            Record(point=k, message=one["failure"])
            for k, one in enumerate(found)
            if "failure" in one
        ]
        if len(self.failures) == len(found):
            raise InputError(
                "sweep",
                f"every point failed; the first with: {self.failures[0].message.rstrip('.')}",
                "Check the ranges and the options.",
            )
        explained = {name for one in found for name in one.get("undefined", ())}
        for name, values in self.results.items():
            if name not in explained and all(value is None for value in values):
                self._note_unused({f"measure {name}": "no point has a value of that name"})
        if self.failures:
            self._notices.append(
                Notice(
                    "failed_points",
                    f"{len(self.failures)} of {len(found)} points failed. The first: "
                    f"{self.failures[0].message}",
                )
            )
        self._collect_notices([one for one in found if "failure" not in one], len(found))

    def _collect_notices(self, outcomes: list[dict[str, Any]], count: int) -> None:
        by_code: dict[str, list[str]] = {}
        for one in outcomes:
            messages = {notice["code"]: notice["message"] for notice in one["warnings"]}
            for code, message in messages.items():
                by_code.setdefault(code, []).append(message)
            for key, reason in one["undefined"].items():
                self._reasons[f"results.{key}"] = f"at some points {reason}"
        for code, texts in by_code.items():
            self._notices.append(Notice(code, f"At {len(texts)} of {count} points: {texts[0]}"))

    def _numeric(self) -> dict[str, Any]:
        return {
            name: np.array(values, dtype=float)
            for name, values in self.results.items()
            if not any(isinstance(x, str) for x in values)
        }

    @quantity
    def sobol(self) -> dict[str, Record | None]:
        """For each result, the `first_order` and `total_order` index of each parameter."""
        if self._options["design"] != "sobol":
            raise Undefined("it needs the design sobol")
        if len(self.points) == 1:
            raise Undefined("there is one parameter, which explains all the variance")
        return {
            name: self._attempt(f"sobol.{name}", functools.partial(self._indices, values))
            for name, values in self._numeric().items()
        }

    def _indices(self, values: Any) -> Record:
        from scipy.stats import sobol_indices

        if not np.isfinite(values).all() or not np.ptp(values):
            raise Undefined("the result is constant, or missing at some points")
        blocks = values.reshape(len(self.points) + 2, 1, -1)
        found = sobol_indices(
            func={"f_A": blocks[0], "f_B": blocks[1], "f_AB": blocks[2:]}, n=blocks.shape[2]
        )
        return Record(
            {
                key: dict(zip(self.points, np.ravel(getattr(found, key)).tolist(), strict=True))
                for key in ("first_order", "total_order")
            }
        )

    def _details(self) -> Record:
        return Record(axes=self._axes, numeric=self._numeric())

    def _tables(self) -> dict[str, Table]:
        columns = dict(self.points)
        for name, values in self.results.items():
            columns[f"result.{name}" if name in self.points else name] = values
        if failed := {one.point: one.message for one in self.failures}:
            count = len(next(iter(self.points.values())))
            columns["failure"] = [failed.get(k) for k in range(count)]
        return {"Sweep": columns_to_table(columns)}

    def to_pandas(self) -> pd.DataFrame:
        """A row for each point."""
        return super().to_pandas().reset_index()

    def to_xarray(self) -> xr.Dataset:
        """A grid has a dimension for each parameter, and the other designs one for the points."""
        frame = self.to_pandas()
        return (
            frame.set_index(list(self._axes)) if self._axes else frame.rename_axis("point")
        ).to_xarray()
