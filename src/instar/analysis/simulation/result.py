"""The result of `simulate`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.analysis.result import Result, Table, columns_to_table, quantity
from instar.errors import Notice
from instar.model.model import Model
from instar.numerics.cycles import STEADY, describe_cycle
from instar.numerics.trajectory import StateCourse, Trajectory
from instar.records import Record

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Simulation(Result):
    """A population's course through time."""

    _command = "simulate"
    _plain_keys = ("time", "series", "method")

    def __init__(self, model: Model, options: Mapping[str, Any], run: Trajectory) -> None:
        super().__init__([model], options)
        self._run = run
        self._notices += run.notices
        self.time = run.time
        """The times of the output, in time units."""
        self.method = run.method
        self.series = run.series
        """The values of each stage, variable and population-level definition."""
        for name, values in run.series.items():
            if not np.isfinite(values).all():
                first = run.time[np.argmin(np.isfinite(values))]
                self._reasons[f"series.{name}"] = f"it is infinite or not a number at t = {first:g}"

    @quantity
    def cycles(self) -> dict[str, Record | None]:
        """Each series's `period`, `min` and `max` over the `window` of the run's second half, and
        whether it has `settled`. They do not depend on the spacing of the output."""
        found: dict[str, Record | None] = {}
        times, series = self._run.late()
        for name, values in series.items():
            key, reason = f"cycles.{name}", "the series is not finite"
            found[name] = None
            if np.isfinite(values).all():
                discrete = self._model.time == "discrete"
                found[name], cause = describe_cycle(
                    times, values, discrete, max(self._run.rtol or 0, STEADY)
                )
                key, reason = f"{key}.period", cause or ""
            if reason:
                self._reasons[key] = reason
        return found

    @cached_property
    def _states(self) -> dict[str, StateCourse]:
        return self._run.states()

    @property
    def warnings(self) -> list[Notice]:
        """What was assumed or looks wrong, including accuracy that was not reached."""
        found, wanted = super().warnings, self._run.rtol
        for name, error in self.error.get("series", {}).items():
            size = np.nanmax(np.abs(self.series[name]), initial=0)
            if wanted and error > 2 * wanted * size + 1e-300 and size > 0:
                message = (
                    f"The error of {name} is about {error / size:.1g} of its largest value, not "
                    f"{wanted:g}. "
                    "A smaller rtol or a shorter run may help; chaotic dynamics magnify any error."
                )
                return [*found, Notice("accuracy", message)]
        return found

    def _errors(self) -> dict[str, Any]:
        """For each series, the largest error at any output time."""
        if self._run.errors is None:
            return {}
        with np.errstate(all="ignore"):
            return {
                "series": {
                    name: float(np.nanmax(e, initial=0)) for name, e in self._run.errors().items()
                }
            }

    def _details(self) -> Record:
        return Record(states=self._states)

    def _tables(self) -> dict[str, Table]:
        label = "t" if "time" in self.series else "time"
        return {"series": columns_to_table({label: self.time, **self.series})}

    def to_pandas(self) -> pd.DataFrame:
        """The series as columns, indexed by time."""
        import pandas as pd

        return pd.DataFrame(self.series, index=pd.Index(self.time, name="time"))

    def to_xarray(self) -> xr.Dataset:
        """The series over time, and for a stage with an age or state `NAME_by_state` as well."""
        import xarray as xr

        data: dict[str, Any] = {name: ("time", values) for name, values in self.series.items()}
        coordinates = {"time": self.time}
        for name, (axes, values, times, _) in self._states.items():
            clock = "time" if times is None else "snapshot"
            coordinates |= {} if times is None else {clock: times}
            coordinates |= {f"{name}_{trait}": points for trait, points in axes.items()}
            data[f"{name}_by_state"] = ((clock, *(f"{name}_{trait}" for trait in axes)), values)
        return xr.Dataset(data, coordinates)
