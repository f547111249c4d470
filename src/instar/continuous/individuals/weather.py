"""The courses of random inputs in continuous time."""

from __future__ import annotations

import math

import numpy as np

from instar.environment import inputs
from instar.environment.climate import Climate
from instar.environment.weather import Weather
from instar.errors import InputError
from instar.evaluation.evaluate import Known, evaluate, parameter_values
from instar.expressions.trees import find, leaf
from instar.lifecycle.interpret import all_roots
from instar.model.environment import is_random
from instar.model.model import Model, scope_of
from instar.numerics.runs import Watch

_MOST_DRAWS = 5e7
"""For one input and one block of runs."""
_SPARE_DRAWS = 4
"""Beyond the run and its longest lag, since both are rounded up and a solver may look ahead."""


class Courses:
    """The values of the random inputs, from before the longest lag to the end of a run."""

    def __init__(self, model: Model, until: float, seed: int) -> None:
        self._climate = Climate(model)
        self._seed = seed
        if len({inputs.spacing(model, name) for name in self._climate.linked}) > 1:
            cause = "correlated inputs must change together"
            raise InputError("inputs", cause, "Give them the same every.")
        known = parameter_values(model)
        self.delays = [float(evaluate(lag.args[1], known)) for lag in find(all_roots(model), "lag")]
        lead = max(self.delays, default=0.0)
        self._count = 0
        self._leads = {}
        for name, source in model.inputs.items():
            if is_random(source):
                spacing = inputs.spacing(model, name)
                self._count = max(self._count, math.ceil((until + lead) / spacing) + _SPARE_DRAWS)
                self._leads[leaf("parameter", (name, "lead"))] = math.ceil(lead / spacing) + 1.0

    def tables(self, index: int, width: int) -> list[Known]:
        """For each run of a block."""
        if self._count * width > _MOST_DRAWS:
            cause = f"they change {self._count:,} times in a run"
            raise InputError("inputs", cause, "Use a larger every.")
        drawn = Weather(self._climate, self._seed, index, width).draw(self._count)
        leads = {node: np.float64(lead) for node, lead in self._leads.items()}
        return [
            leads | {leaf("array", (name, "values")): own[:, run] for name, own in drawn.items()}
            for run in range(width)
        ]


def series_count(model: Model, watch: Watch) -> int:
    """With the total."""
    if not watch.series:
        return 1
    return 1 + len(model.stages) + len(model.variables) + len(scope_of(model).population_defines())
