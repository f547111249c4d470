"""The `simulate` command."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from instar.analysis.cycles import describe_cycle
from instar.analysis.result import Record, Result, Table, columns_to_table, quantity
from instar.discrete.trajectory import project
from instar.errors import InputError
from instar.io.load import load
from instar.io.options import Reading
from instar.model import fields
from instar.model.model import Model
from instar.rates.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Simulation(Result):
    """A population's course through time."""

    _command = "simulate"
    _plain_keys = ("time", "series")

    def __init__(self, model: Model, options: Mapping[str, Any], run: Trajectory) -> None:
        super().__init__([model], options)
        self._run = run
        self._notices += run.notices
        self.time = run.time
        """The times of the output, in time units."""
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
        for name, values in self._run.late_series.items():
            key, reason = f"cycles.{name}", "the series is not finite"
            found[name] = None
            if np.isfinite(values).all():
                discrete = self._model.time == "discrete"
                found[name], cause = describe_cycle(self._run.late_time, values, discrete)
                key, reason = f"{key}.period", cause or ""
            if reason:
                self._reasons[key] = reason
        return found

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
        for name, (axes, values) in self._run.states.items():
            coordinates |= {f"{name}_{trait}": points for trait, points in axes.items()}
            data[f"{name}_by_state"] = (("time", *(f"{name}_{trait}" for trait in axes)), values)
        return xr.Dataset(data, coordinates)


def simulate(
    model: Any,
    until: float,
    *,
    every: float | None = None,
    rtol: float | None = None,
    **reading: Unpack[Reading],
) -> Simulation:
    """Run a model from its initial state to the time `until`, with output `every` time units.

    rtol: the relative accuracy wanted, where there is a mesh or a time step to choose.

    >>> simulate("two_stage", until=2).series["juvenile"].tolist()
    [0.0, 20.0, 10.0]
    """
    model = load(model, **reading)
    given = {"until": until, "every": every, "rtol": rtol}
    options = fields.read_keys(
        given, {"until": fields.real, "every": fields.positive, "rtol": fields.positive}
    )
    if options.get("until", -1) < 0:
        raise InputError("until", "it must be a time, 0 or later", "Give one, as in --until 100.")
    if model.time != "discrete":
        raise InputError("time", "this version runs only discrete models", "Use check to read it.")
    return Simulation(model, options, project(model, options["until"], options.get("every")))
