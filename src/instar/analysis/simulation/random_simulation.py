"""`simulate` with chance: means over replicates, with their spread."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.analysis.result import quantity
from instar.analysis.simulation.ensemble import LEVELS, Ensemble, ceiling_of
from instar.analysis.simulation.result import Simulation
from instar.environment.weather import new_seed
from instar.errors import Undefined
from instar.model.model import Model
from instar.numerics.runs import Watch
from instar.numerics.trajectory import Trajectory
from instar.records import Record

if TYPE_CHECKING:
    import xarray as xr


class RandomSimulation(Simulation):
    """`series` holds the means over the replicates, and `cycles` describes them at the output
    times."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        options = {"seed": new_seed(), "replicates": 1, "individuals": False, **options}
        ceiling = ceiling_of(model, options)
        self._ensemble = run = Ensemble(
            model, options, Watch(np.ones(len(model.stages), dtype=bool), 0.0, ceiling, True)
        )
        series, half = self._by_name(run.mean), len(run.time) // 2
        late = run.time[half:], {name: values[half:] for name, values in series.items()}
        method = options.get("method") or (
            "individuals" if options["individuals"] else "random environment"
        )
        super().__init__(
            model,
            options,
            Trajectory(run.time, series, lambda: late, notices=run.notices, method=method),
        )
        self._seed = options["seed"]

    def _by_name(self, values: Any) -> dict[str, Any]:
        return {name: values[..., 1 + k] for k, name in enumerate(self._ensemble.names)}

    @quantity
    def replicates(self) -> int:
        return int(self._ensemble.count)

    @quantity
    def standard_error(self) -> dict[str, Any]:
        """Of each mean."""
        if self._ensemble.count < 2:
            raise Undefined("there is one replicate")
        return self._by_name(self._ensemble.standard_error)

    @quantity
    def quantiles(self) -> Record:
        """At the `levels`, by time: of the `total`, and of each of the `series`."""
        found = self._ensemble.quantiles()
        return Record(levels=list(LEVELS), total=found[..., 0], series=self._by_name(found))

    def to_xarray(self) -> xr.Dataset:
        """Every replicate if there are under two million values, and otherwise the quantiles."""
        import xarray as xr

        kept = self._ensemble.kept
        axis, values = (
            ("level", self._ensemble.quantiles())
            if kept is None
            else ("replicate", kept.transpose(2, 0, 1))
        )
        coordinates = {
            "time": self.time,
            axis: list(LEVELS) if kept is None else np.arange(len(values)),
        }
        return xr.Dataset(
            {name: ((axis, "time"), own) for name, own in self._by_name(values).items()},
            coordinates,
        )
