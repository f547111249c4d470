"""`simulate` with chance: means over replicates, with their spread."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.analysis.result import quantity
from instar.analysis.simulation.ensemble import LEVELS, Ensemble, ceiling_of
from instar.analysis.simulation.result import Simulation
from instar.arrays import Floats
from instar.backends import is_discrete
from instar.environment.weather import new_seed
from instar.errors import InstarError, Undefined
from instar.model.model import Model
from instar.numerics.cycles.description import Cycle, shared_cycle
from instar.numerics.runs import Watch
from instar.numerics.trajectory import SecondHalf, Trajectory
from instar.records import Record

if TYPE_CHECKING:
    import xarray as xr

_RUNS_SEARCHED = 5
_INTERVALS_SEARCHED = 4000
"""Cycles are sought in this many runs, each seen this often if time is continuous."""


class RandomSimulation(Simulation):
    """`series` holds the means over the replicates. In `cycles` the ranges are those of the means
    at the output times, and the periods are those of single runs."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        options = {"seed": new_seed(), "replicates": 1, "individuals": False, **options}
        everyone = np.ones(len(model.stages), dtype=bool)
        watch = Watch(everyone, threshold=0.0, ceiling=ceiling_of(model, options), series=True)
        self._ensemble = runs = Ensemble(model, options, watch)
        series = self._by_name(runs.mean)
        late = SecondHalf.of(runs.time, series, len(runs.time) // 2, is_discrete(model))
        usual = "individuals" if options["individuals"] else "random environment"
        method = options.get("method") or usual
        means = Trajectory(runs.time, series, lambda: late, notices=runs.notices, method=method)
        super().__init__(model, options, means)
        self._seed = options["seed"]

    def _by_name(self, values: Any) -> dict[str, Any]:
        return {name: values[..., 1 + k] for k, name in enumerate(self._ensemble.names)}

    def _cycle(self, late: SecondHalf, name: str) -> Cycle:
        if isinstance(self._single_runs, str):
            return Cycle(reason=self._single_runs)
        return shared_cycle(self._single_runs, name)

    @cached_property
    def _single_runs(self) -> list[SecondHalf] | str:
        """A few runs from the same seed, or why there are none. They have output times of their
        own, since a cycle that is seen too seldom seems to have a longer period."""
        in_steps = is_discrete(self._model)
        options: dict[str, Any] = self._options | {"scheduler": None, "every": None}
        options["replicates"] = min(self._ensemble.count, _RUNS_SEARCHED)
        if not in_steps and options.get("method") != "leap":  # a leap must divide the spacing
            options["every"] = options["until"] / _INTERVALS_SEARCHED or None
        runs = self._ensemble
        if any(options[key] != self._options.get(key) for key in ("every", "replicates")):
            try:
                runs = Ensemble(self._model, options, runs.watch)
            except InstarError as error:
                return f"single runs could not be followed closely ({error})"
        if runs.kept is None:
            return "single runs are too long to keep"
        return [
            SecondHalf.of(runs.time, self._by_name(values), len(runs.time) // 2, in_steps)
            for values in runs.kept.transpose(2, 0, 1)
        ]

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
