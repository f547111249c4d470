"""`simulate` with chance: means over replicates, with their spread."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.analysis.result import quantity
from instar.analysis.simulation.ensemble import LEVELS, Ensemble, ceiling_of
from instar.analysis.simulation.result import Simulation
from instar.arrays import Floats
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
        everyone = np.ones(len(model.stages), dtype=bool)
        watch = Watch(everyone, threshold=0.0, ceiling=ceiling_of(model, options), series=True)
        self._ensemble = runs = Ensemble(model, options, watch)
        series = self._by_name(runs.mean)
        half = len(runs.time) // 2
        late = runs.time[half:], {name: values[half:] for name, values in series.items()}
        usual = "individuals" if options["individuals"] else "random environment"
        method = options.get("method") or usual
        means = Trajectory(runs.time, series, lambda: late, notices=runs.notices, method=method)
        super().__init__(model, options, means)
        self._seed = options["seed"]

    def _by_name(self, values: Any) -> dict[str, Any]:
        return {name: values[..., 1 + k] for k, name in enumerate(self._ensemble.names)}

    @quantity
    def replicates(self) -> int:
        return int(self._ensemble.count)

    @quantity
    def standard_error(self) -> dict[str, Floats]:
        if self._ensemble.count < 2:
            raise Undefined("there is one replicate")
        return self._by_name(self._ensemble.standard_error)

    @quantity
    def quantiles(self) -> Record:
        found = self._ensemble.quantiles()
        return Record(levels=list(LEVELS), total=found[..., 0], series=self._by_name(found))

    def to_xarray(self) -> xr.Dataset:
        """Every replicate if there are under two million values, and otherwise the quantiles."""
        import xarray as xr

        kept = self._ensemble.kept
        if kept is None:
            axis = "level"
            values = self._ensemble.quantiles()
            labels = np.array(LEVELS)
        else:
            axis = "replicate"
            values = kept.transpose(2, 0, 1)
            labels = np.arange(len(values))
        data = {name: ((axis, "time"), own) for name, own in self._by_name(values).items()}
        return xr.Dataset(data, {"time": self.time, axis: labels})
