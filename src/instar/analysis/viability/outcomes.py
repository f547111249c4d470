"""The figures of outcomes, and of the levels of groups, from the spells of all the runs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from instar.analysis.simulation.ensemble import Ensemble
from instar.analysis.simulation.spell_totals import Moments
from instar.analysis.viability.proportions import are_few, wilson
from instar.arrays import Floats
from instar.errors import Undefined

Parts = dict[str, Callable[[], Any]]
"""By key, what gives its value or says why there is none."""


class ConditionFigures:
    """Of one of the conditions that the runs watched."""

    def __init__(self, runs: Ensemble, position: int) -> None:
        self._totals = runs.spells
        self._position = position
        self._count = runs.count
        self._until = float(runs.time[-1])

    def as_outcome(self) -> Parts:
        totals = self._totals
        happened = int(totals.first.count[self._position])
        undecided = int(totals.undecided[self._position])
        parts: Parts = {
            "chance": functools.partial(self._share, happened, undecided),
            "chance_error": functools.partial(self._share_error, happened, undecided),
            "chance_interval": functools.partial(self._interval, happened, undecided),
        }

        def time() -> float:
            self._require_few(undecided, happened)
            if not happened:
                raise Undefined("it happens in no run")
            return float(totals.first.mean[self._position])

        parts |= self._with_error("time", time, totals.first, 1.0)
        for key, moments in (("spells", totals.count), ("share", totals.held)):
            mean = functools.partial(self._per_time, moments)
            parts |= self._with_error(key, mean, moments, self._until)
        return parts

    def as_loss(self) -> Parts:
        """For the condition that a level is empty."""
        totals = self._totals
        lost = int(totals.lost[self._position])
        unknown = int(totals.maybe_lost[self._position])
        failed = int(totals.never_clear[self._position])
        return {
            "extinction_probability": functools.partial(self._share, lost, unknown),
            "interval": functools.partial(self._interval, lost, unknown),
            "failed_to_establish": functools.partial(self._share, failed, unknown),
        }

    def occupancy(self) -> Floats:
        """By time, the share of runs in which that condition does not hold."""
        empty = np.cumsum(self._totals.changes[:, self._position])
        unknown = np.cumsum(self._totals.unknown[:, self._position])
        return np.where(are_few(unknown, empty, self._count), 1 - empty / self._count, np.nan)

    def _require_few(self, unknown: int, found: int) -> None:
        if not are_few(unknown, found, self._count):
            raise Undefined(f"{unknown:,} runs grew too large to follow in full to the end")

    def _share(self, found: int, unknown: int) -> float:
        self._require_few(unknown, found)
        return found / self._count

    def _share_error(self, found: int, unknown: int) -> float:
        share = self._share(found, unknown)
        return float(np.sqrt(share * (1 - share) / self._count))

    def _interval(self, found: int, unknown: int) -> list[float]:
        low, high = wilson(found, self._count)[0], wilson(found + unknown, self._count)[1]
        return [float(low), float(high)]

    def _per_time(self, moments: Moments) -> float:
        self._require_few(int(self._totals.unknown[:, self._position].sum()), 0)
        if not self._until:
            raise Undefined("the run ends before its first step")
        return float(moments.mean[self._position]) / self._until

    def _with_error(
        self, key: str, mean: Callable[[], float], moments: Moments, divisor: float
    ) -> Parts:
        def error() -> float:
            mean()  # the error is withheld with it
            if moments.count[self._position] < 2:
                raise Undefined("it needs two runs that have the figure")
            return moments.standard_error(self._position) / divisor

        return {key: mean, f"{key}_error": error}
