"""The risk of extinction from random runs, when some runs grow too large to follow.

A run that is stopped has an unknown fate, so the risk lies between two bounds. Where individuals do
not affect each other, a large run is not stopped but goes on as a random sample of itself: if the
sample stays above the threshold then so does the whole, and only a sample that falls to it leaves
the fate unknown. If too many do, all the runs are made again with a larger sample.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from instar.analysis.simulation.ensemble import Ensemble, ceiling_of
from instar.analysis.simulation.simulate import simulate
from instar.arrays import Floats, Mask
from instar.backends import follows_individuals, is_split, way_to_follow_any_number
from instar.errors import Notice, Undefined, located
from instar.lifecycle.rarity import is_linear
from instar.lifecycle.reach import bearing_on
from instar.model import fields
from instar.model.model import Model
from instar.numerics.runs import SAMPLE_SLACK, Watch
from instar.records import Record

Z_95 = 1.959963984540054
_FIRST_SAMPLE = 100.0
_LEAST_CEILING = 2e3
_GROWTH_SHOWN = 30
"""A run is followed in full until it is this many times its start."""
_SAMPLING_BUDGET = 3e6
"""A larger sample is tried only if the runs that last would hold no more individuals than this."""
_LARGEST_SAMPLE = 1e6
_COUNTED_CEILING, _COUNTED_SAMPLE = 1e250, 1e100
"""Counts cost nothing to follow, and are sampled only to keep them within the range of floats."""


def wilson(successes: Any, count: int) -> Floats:
    """The 95% interval for a proportion. Unlike the usual one it is sound near 0 and 1."""
    centre = successes + Z_95**2 / 2
    half = Z_95 * np.sqrt(successes * (1 - successes / count) + Z_95**2 / 4)
    limits = np.array([centre - half, centre + half]) / (count + Z_95**2)
    return np.clip(np.round(limits, 15), 0, 1)


class Risk:
    """The runs of one scenario."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        stages = options.get("stages") or list(model.stages)
        with located("stages"):
            fields.table(dict.fromkeys(stages), model.stages)
        self._model = model
        self._options = {"individuals": is_split(model), **options}
        self.runs = self._run(np.isin(list(model.stages), stages), float(options["threshold"]))
        self.notices = [*self.runs.notices, *self._doubts()]

    def _run(self, counted: Mask, threshold: float) -> Ensemble:
        model, options = self._model, self._options
        watch = Watch(counted, threshold, ceiling_of(model, options), series=False)
        if not is_linear(model):
            return Ensemble(model, options, watch)
        model = bearing_on(model, list(itertools.compress(model.stages, counted)))
        if not follows_individuals(model, options):
            return Ensemble(
                model, options, watch._replace(ceiling=_COUNTED_CEILING, sample=_COUNTED_SAMPLE)
            )
        start = simulate(model, 0, individuals=True, seed=0).series
        least_ceiling = max(_LEAST_CEILING, _GROWTH_SHOWN * sum(start[n][0] for n in model.stages))
        sample = max(_FIRST_SAMPLE, 10 * threshold)
        while True:
            ceiling = float(max(least_ceiling, SAMPLE_SLACK * sample))
            runs = Ensemble(model, options, watch._replace(ceiling=ceiling, sample=sample))
            sample *= 10
            lasting = runs.outgrown - runs.unknown.sum()
            is_affordable = sample <= _LARGEST_SAMPLE and sample * lasting <= _SAMPLING_BUDGET
            if _is_settled(runs)[-1] or not is_affordable:
                return runs

    def _doubts(self) -> list[Notice]:
        found = []
        if not self._options["individuals"] and self._options["threshold"] == 0:
            message = (
                "Numbers are not whole, so they hardly ever reach 0. Give a --threshold, or split "
                "the matrix."
            )
            found.append(Notice("no_threshold", message))
        if self.runs.unknown.any():
            found.append(
                Notice("unknown_fates", f"The risk lies within bounds: {self._why_unknown}.")
            )
        return found

    @property
    def _why_unknown(self) -> str:
        low, high = self.bounds
        advice = ""
        if follows_individuals(self._model, self._options):
            advice = f"; {way_to_follow_any_number(self._model)} follows any number"
        return (
            f"{self.runs.unknown.sum():,} runs grew too large to follow to the end, so it is "
            f"between {low:.4g} and {high:.4g}{advice}"
        )

    @property
    def bounds(self) -> list[float]:
        """If none of the runs of unknown fate died out, and if all did."""
        gone = self.runs.extinctions.sum()
        return [float(n / self.runs.count) for n in (gone, gone + self.runs.unknown.sum())]

    def require_known(self, index: int = -1) -> None:
        if not _is_settled(self.runs)[index]:
            raise Undefined(self._why_unknown)

    def probability(self) -> float:
        self.require_known()
        return self.bounds[0]

    def expected_minimum(self) -> float:
        self.require_known()
        return float(self.runs.least / self.runs.count)

    def interval(self) -> list[float]:
        course = self.course()
        return [float(course.lower[-1]), float(course.upper[-1])]

    def course(self) -> Record:
        """By time. The limits take in the runs of unknown fate."""
        runs = self.runs
        gone = np.cumsum(runs.extinctions)
        return Record(
            probability=np.where(_is_settled(runs), gone / runs.count, np.nan),
            lower=wilson(gone, runs.count)[0],
            upper=wilson(gone + np.cumsum(runs.unknown), runs.count)[1],
        )

    def median_time(self) -> float:
        reached = 2 * np.cumsum(self.runs.extinctions) >= self.runs.count
        if not reached[-1]:
            self.require_known()
            raise Undefined("most runs outlast the end")
        self.require_known(int(reached.argmax()))
        return float(self.runs.time[reached.argmax()])

    def mean_time(self) -> float:
        self.require_known()
        if not self.runs.extinctions.any():
            raise Undefined("no run dies out")
        return float(self.runs.extinction_time / self.runs.extinctions.sum())

    def difference_from(self, first: Risk) -> tuple[float, float]:
        """With the half-width of its 95% interval. Runs on the same weather are paired."""
        ours, theirs, count = self.probability(), first.probability(), self.runs.count
        if self.runs.block_width == first.runs.block_width:
            discordant = int.from_bytes(self.runs.fates) ^ int.from_bytes(first.runs.fates)
            variance = discordant.bit_count() / count - (ours - theirs) ** 2
        else:
            variance = ours * (1 - ours) + theirs * (1 - theirs)
        return ours - theirs, Z_95 * math.sqrt(max(variance, 0) / count)


def _is_settled(runs: Ensemble) -> Mask:
    """By time: whether the unknown fates are too few to matter, being within a quarter of the
    standard error, or a thousandth of the runs."""
    gone = np.cumsum(runs.extinctions)
    error = np.sqrt(gone * (1 - gone / runs.count))
    return np.cumsum(runs.unknown) <= np.maximum(error / 4, runs.count / 1000)
