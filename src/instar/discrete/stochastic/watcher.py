"""The spells of conditions in runs that take steps, from every step's stages and definitions."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats
from instar.discrete.stepping.trajectory import census_times
from instar.discrete.stochastic.mesh_replicates import MeshReplicates
from instar.discrete.stochastic.replicates import ClassReplicates
from instar.numerics.runs import Runs
from instar.numerics.spells import Conditions, Watched, finished, note_stretch

_VALUES_PER_BLOCK = 2e7


class StepWatcher:
    """An engine of classes shows its steps a stretch at a time. One on a mesh is to give every
    series at every step, so a long run has few replicates in a block."""

    def __init__(
        self, engine: ClassReplicates | MeshReplicates, shown: list[int], conditions: Conditions
    ) -> None:
        model = engine.stepper.model
        self._engine = engine
        self._shown = np.array(shown)
        self._conditions = conditions
        self._step = model.step
        self._names = [*model.stages, *model.variables, *engine.stepper.defines]
        self.notices = engine.notices
        self.width = engine.width
        if isinstance(engine, MeshReplicates):
            per_replicate = (shown[-1] + 1) * (1 + len(self._names))
            self.width = int(np.clip(_VALUES_PER_BLOCK // per_replicate, 1, engine.width))

    def run(self, index: int, width: int) -> Runs:
        return self.watch(index, width).runs

    def watch(self, index: int, width: int) -> Watched:
        spells = self._conditions.blank(width)
        changes = np.zeros((len(self._shown), len(self._conditions.tests)), dtype=np.intp)

        def observe(first: int, values: Floats) -> None:
            steps = first + np.arange(len(values))
            totals = np.ascontiguousarray(values[:, 0])
            series = dict(zip(self._names, values.transpose(1, 0, 2)[1:], strict=True))
            truths = self._conditions.truths(series, totals.shape)
            times = census_times(steps.tolist(), self._step)
            note_stretch(spells, changes, times, self._shown.searchsorted(steps), truths, totals)

        if isinstance(self._engine, ClassReplicates):
            runs = self._engine.run(index, width, observe)
        else:
            runs = self._engine.run(index, width)
            observe(0, runs.values)
            runs = runs._replace(values=runs.values[self._shown, :1])
        end = census_times([self._shown[-1]], self._step)[0]
        return finished(Watched(runs, spells, changes), end, self._step)
