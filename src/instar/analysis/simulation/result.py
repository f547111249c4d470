"""The result of `simulate`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.analysis.result import Result, Table, columns_to_table, quantity
from instar.arrays import Floats
from instar.errors import ComputationError, Notice, Undefined
from instar.model.model import Model
from instar.numerics.cycles.description import Cycle, describe, find_cycle
from instar.numerics.tolerances import TINY
from instar.numerics.trajectory import SecondHalf, StateCourse, Trajectory
from instar.records import ByName, Record

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


_NOT_RANDOM = "nothing in this run is random"


class Simulation(Result):
    """A population's course through time. With chance in it, `series` holds the means."""

    _command = "simulate"
    _plain_keys = ("time", "series", "method")
    _before_pickling = ("cycles", "error", "_states")

    def __init__(self, model: Model, options: Mapping[str, Any], run: Trajectory) -> None:
        super().__init__([model], options)
        self._run = run
        self._notices += run.notices
        self.time = run.time
        """The times of the output, in time units."""
        self.method = run.method
        """The method that was used."""
        self.series = ByName(run.series)
        """The values of each stage, variable and population-level definition."""
        for name, values in run.series.items():
            if not np.isfinite(values).all():
                first = run.time[np.argmin(np.isfinite(values))]
                self._reasons[f"series.{name}"] = f"it is infinite or not a number at t = {first:g}"

    def __getstate__(self) -> dict[str, Any]:
        """Without the functions of the run that call its solver."""
        run = replace(self._run, late=_nothing_late, states=dict, errors=None)
        return super().__getstate__() | {"_run": run}

    @quantity
    def cycles(self) -> dict[str, Record | None]:
        """Each series's `min` and `max` over the `window` of the run's second half, and whether it
        has `settled`. If it visibly oscillates about its trend there, it has a `kind` (lasting,
        fading, growing or irregular) and usually a `period`. Neither depends on `every`."""
        found: dict[str, Record | None] = {}
        late = self._run.late()
        for name, values in late.series.items():
            if not np.isfinite(values).all():
                found[name] = None
                self._reasons[f"cycles.{name}"] = "the series is not finite"
                continue
            cycle = self._cycle(late, name)
            found[name] = describe(late, name, cycle)
            if cycle.reason:
                self._reasons[f"cycles.{name}.period"] = cycle.reason
                if cycle.kind is None:
                    self._reasons[f"cycles.{name}.kind"] = cycle.reason
        return found

    def _cycle(self, late: SecondHalf, name: str) -> Cycle:
        return find_cycle(late, name)

    @quantity
    def replicates(self) -> int:
        """The number of random runs."""
        raise Undefined(_NOT_RANDOM)

    @quantity
    def standard_error(self) -> dict[str, Floats]:
        """Of each mean in `series`."""
        raise Undefined(_NOT_RANDOM)

    @quantity
    def quantiles(self) -> Record:
        """At the `levels`, by time: of the `total`, and of each of the `series`."""
        raise Undefined(_NOT_RANDOM)

    @cached_property
    def _states(self) -> dict[str, StateCourse]:
        return self._run.states()

    @cached_property
    def _late_notices(self) -> list[Notice]:
        """Whether the accuracy was reached, which takes a second run to find."""
        wanted = self._run.rtol
        for name, error in self.error.get("series", {}).items():
            size = np.nanmax(np.abs(self.series[name]), initial=0)
            if wanted and error > 2 * wanted * size + TINY and size > 0:
                message = (
                    f"The error of {name} is about {error / size:.1g} of its largest value, not "
                    f"{wanted:g}. "
                    "A smaller rtol or a shorter run may help; chaotic dynamics magnify any error."
                )
                return [Notice("accuracy", message)]
        return []

    def _errors(self) -> dict[str, Any]:
        """For each series, the largest error at any output time."""
        if self._run.errors is None:
            return {}
        try:
            with np.errstate(all="ignore"):
                errors = self._run.errors()
        except ComputationError as failure:
            message = f"The error is unknown, as the run to measure it failed: {failure}"
            self._notices.append(Notice("accuracy", message))
            return {}
        return {"series": {name: float(np.nanmax(e, initial=0)) for name, e in errors.items()}}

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


def _nothing_late() -> SecondHalf:
    return SecondHalf(np.empty(0), {}, {}, is_discrete=False)
