"""The solution between the steps of LSODA, at many ages at once.

SciPy's `OdeSolution` gives the same values, but loops over the steps in Python.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats


class DenseOutput:
    """Each of the `steps` is what the solver's `dense_output` gave: a polynomial in the distance
    from the step's end (a Nordsieck array). The `ages` are the steps' edges."""

    def __init__(self, ages: Sequence[float], steps: Sequence[Any]) -> None:
        self._inner_edges = np.array(ages[1:-1])
        self._ends = np.array([step.t for step in steps])
        self._scales = np.array([step.h for step in steps])
        terms = max(step.yh.shape[1] for step in steps)
        self._coefficients = np.zeros((terms, len(steps[0].yh), len(steps)))
        """By power, unknown and step."""
        for position, step in enumerate(steps):
            self._coefficients[: step.yh.shape[1], :, position] = step.yh.T

    def __call__(self, ages: Any) -> Floats:
        """A row for each unknown."""
        step = self._inner_edges.searchsorted(ages)
        distance = (ages - self._ends[step]) / self._scales[step]
        values = self._coefficients[-1][:, step]
        for coefficients in self._coefficients[-2::-1]:
            values = values * distance + coefficients[:, step]
        return values
