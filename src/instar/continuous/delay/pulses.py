"""Changing the state of the delay solver, while it has stopped for actions.

A removal thins a delay by scaling its past inflow, so the survivors finish when they would have. A
release waits in the queue's record, and `breaks.resume` makes it a cohort that finishes together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from instar.continuous.delay.history import History
from instar.continuous.delay.workspace import FLOOR, System
from instar.evaluation.evaluate import Known
from instar.lifecycle.actions import Effect
from instar.lifecycle.fates import Outcome

_IN_COHORT = ("inflow", "inflow_size", "survivors", "tail", "entrants")
_IN_QUEUE = ("recent", "released", "exits", "peak_inflow", "peak_exit")
"""The fields that are in proportion to the number in a queue."""


class UniformPopulation:
    """An `acting.Population` in compartments and queues."""

    def __init__(self, names: Sequence[str], system: System, past: Callable[[], History]) -> None:
        """`past` gives the history, which is replaced whenever it fills."""
        self._units = {name: unit for unit, name in enumerate(names)}
        self._past = past
        self._counts = np.asarray(system.states)["count"][:, 0]
        unknowns = np.asarray(system.unknowns)
        self._values = unknowns["values"][:, 0]
        self._floors = unknowns["floor"]
        compartments = np.asarray(system.compartments)
        self._entries = compartments["entry"]
        self._compartments = _rows_by_name(names, compartments["unit"].tolist())
        queues = np.asarray(system.queues)
        self._queues = _rows_by_name(names, queues["unit"].tolist())
        self._of_queue = {key: queues[key] for key in (*_IN_QUEUE, "entry", "front_segment")}

    def renew_floors(self) -> None:
        """Before the actions. Whatever they bring to 0 must be able to rise from there."""
        np.maximum(self._floors, FLOOR * np.minimum(np.abs(self._values), 1), out=self._floors)

    def number_in(self, stage: str) -> float:
        return float(self._counts[self._units[stage]])

    def rescale(self, stage: str, before: float, after: float) -> None:
        unit = self._units[stage]
        self._counts[unit] = self._counts[unit] / before * after
        own = self._compartments[stage]
        self._values[own] = self._values[own] / before * after
        queues = self._queues[stage]
        if queues.start == queues.stop:
            return
        for key in _IN_QUEUE:
            self._of_queue[key][queues] *= after / before
        # The front may step back by one segment to meet a pulse.
        oldest = max(self._of_queue["front_segment"][queues].min() - 1, 0)
        past = self._past()
        cohorts = np.asarray(past.cohorts)[oldest : past.present.segment, queues]
        for key in _IN_COHORT:
            cohorts[key] *= after / before

    def remove_by_traits(self, stage: str, removals: Sequence[Effect], given: Known) -> None:
        raise AssertionError("why_not_uniform sends a share that reads traits to another method")

    def release(self, outcome: Outcome, number: float, given: Known) -> None:
        self._counts[self._units[outcome.target]] += number
        own = self._compartments[outcome.target]
        self._values[own] += number * self._entries[own]
        queues = self._queues[outcome.target]
        self._of_queue["released"][queues] += number * self._of_queue["entry"][queues]

    def assign(self, variable: str, value: float) -> None:
        self._values[self._compartments[variable]] = value


def _rows_by_name(names: Sequence[str], units: list[int]) -> dict[str, slice]:
    """The rows of a table that belong to each unit. They lie together, in the units' order."""
    ends = np.searchsorted(units, np.arange(len(names) + 1)).tolist()
    return {name: slice(ends[unit], ends[unit + 1]) for unit, name in enumerate(names)}
