"""The spells of conditions in runs that take steps, from every step's stages and definitions."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from instar.arrays import Floats, Ints
from instar.discrete.stepping.trajectory import census_times
from instar.discrete.stochastic.mesh_replicates import MeshReplicates
from instar.discrete.stochastic.replicates import ClassReplicates
from instar.evaluation import native
from instar.evaluation.calling import Rates, call_rates, kernel
from instar.expressions.trees import leaf
from instar.numerics.runs import Runs
from instar.numerics.spells import SERIES, Conditions, Watched, finished, note_in_run

_VALUES_PER_BLOCK = 2e7


@kernel
def _note_steps(
    spells: NDArray[Any],
    changes: Ints,
    times: Floats,
    slots: Ints,
    tests: Rates,
    values: Floats,
    truths: Floats,
) -> None:
    """`values` are by step, series and replicate. `truths` is room for one step's conditions."""
    for step in range(len(times)):
        call_rates(tests, len(spells), times, values[step], truths)
        for r in range(len(spells)):
            for k in range(len(truths)):
                change = note_in_run(spells[r, k], times[step], truths[k, r], values[step, 0, r])
                changes[slots[step], k] += change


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
        names = [*model.stages, *model.variables, *engine.stepper.defines]
        columns = (leaf("total_of_run"), *(leaf(SERIES, name) for name in names))
        self._code = native.compiled(conditions.tests, (), columns, for_many=True)
        self._tests = Rates(self._code.address, self._code.constants({}))
        self.notices = engine.notices
        self.width = engine.width
        if isinstance(engine, MeshReplicates):
            per_replicate = (shown[-1] + 1) * len(columns)
            self.width = int(np.clip(_VALUES_PER_BLOCK // per_replicate, 1, engine.width))

    def run(self, index: int, width: int) -> Runs:
        return self.watch(index, width).runs

    def watch(self, index: int, width: int) -> Watched:
        spells = self._conditions.blank(width)
        changes = np.zeros((len(self._shown), len(self._conditions.tests)), dtype=np.intp)
        truths = np.zeros((len(self._conditions.tests), width))

        def observe(first: int, values: Floats) -> None:
            steps = first + np.arange(len(values))
            times = census_times(steps.tolist(), self._step)
            slots = self._shown.searchsorted(steps)
            _note_steps(spells, changes, times, slots, self._tests, values, truths)

        if isinstance(self._engine, ClassReplicates):
            runs = self._engine.run(index, width, observe)
        else:
            runs = self._engine.run(index, width)
            observe(0, runs.values)
            runs = runs._replace(values=runs.values[self._shown, :1])
        end = census_times([self._shown[-1]], self._step)[0]
        return finished(Watched(runs, spells, changes), end, self._step)
