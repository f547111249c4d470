"""The risk of extinction from random runs.

A run is established once its total is above the threshold, and extinct when it next is not. One
that never gets above it has failed to establish, and counts as lost too.

A run that is stopped has an unknown fate, so the risk lies between two bounds. Where individuals do
not affect each other, a large run is not stopped but goes on as a random sample of itself: if the
sample stays above the threshold then so does the whole, and only a sample that falls to it leaves
the fate unknown. If too many do, all the runs are made again with a larger sample.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from instar.analysis.simulation.ensemble import Ensemble, ceiling_of
from instar.analysis.simulation.simulate import simulate
from instar.analysis.viability.conditions import Watchlist, stages_named
from instar.analysis.viability.proportions import Z_95, are_few, wilson
from instar.arrays import Mask
from instar.backends import follows_individuals, is_discrete, is_split, way_to_follow_any_number
from instar.errors import InputError, Notice, Undefined
from instar.lifecycle.long_run.rarity import is_linear
from instar.lifecycle.long_run.reach import bearing_on
from instar.model.model import Model
from instar.numerics.runs import SAMPLE_SLACK, Watch
from instar.records import Record

_FIRST_SAMPLE = 100.0
_LEAST_CEILING = 2e3
_GROWTH_SHOWN = 30
"""A run is followed in full until it is this many times its start."""
_SAMPLING_BUDGET = 3e6
"""A larger sample is tried only if the runs that last would hold no more individuals than this."""
_LARGEST_SAMPLE = 1e6
_COUNTED_CEILING, _COUNTED_SAMPLE = 1e250, 1e100
"""Counts cost nothing to follow, and are sampled only to keep them within the range of floats."""
_ROUNDING = 1e-12
"""A total that is above the threshold by only this share is on it, as 100 * 0.1 is on 10."""
_TIME_DIGITS = 12
"""So that the third step of 0.1 ends at 0.3."""


class Risk:
    """The runs of one scenario."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        stages = stages_named(model, options.get("stages") or list(model.stages))
        self.watchlist = Watchlist(model, stages, options.get("extinct_when"))
        self._model = model
        self._options = {"individuals": is_split(model), **options}
        self._fix_leap()
        threshold = options["threshold"] * (1 + _ROUNDING)
        if self.watchlist.extinction is not None:
            threshold = math.inf  # an engine notes the emptiness of runs that are not established
        self.runs = self._run(np.isin(list(model.stages), stages), threshold)
        self._refuse_undefined()
        self.notices = [*self.runs.notices, *self._doubts()]

    def _fix_leap(self) -> None:
        """Take the leap that the default output would have, so that a sparser output is the same
        runs seen less often."""
        model, options = self._model, self._options
        is_leaping = options.get("method") == "leap" and not is_discrete(model)
        if not is_leaping or options.get("step") or not options.get("every"):
            return
        from instar.continuous.trajectory import output_times
        from instar.lifecycle.steps import leaping

        usual_every = float(output_times(model, options["until"], None)[1])
        try:
            usual = leaping(model, options["until"], usual_every, is_chosen=False, step=None)
        except InputError:  # an input may fit only the leap that this output gives
            return
        options["step"] = min(usual.model.step, options["every"], options["until"])

    def _run(self, counted: Mask, threshold: float) -> Ensemble:
        watchlist, options = self.watchlist, self._options
        model = watchlist.model
        runs_of = functools.partial(
            Ensemble, conditions=watchlist.conditions, extinction=watchlist.extinction
        )
        ceiling = ceiling_of(model, options)
        watch = Watch(counted, threshold, ceiling, series=False, between_outputs=True)
        if watchlist.reads_any_stage or not is_linear(model):
            return runs_of(model, options, watch)
        model = bearing_on(model, list(itertools.compress(model.stages, counted)))
        if not follows_individuals(model, options):
            return runs_of(
                model, options, watch._replace(ceiling=_COUNTED_CEILING, sample=_COUNTED_SAMPLE)
            )
        start = simulate(model, 0, individuals=True, seed=0).series
        least_ceiling = max(_LEAST_CEILING, _GROWTH_SHOWN * sum(start[n][0] for n in model.stages))
        sample = max(_FIRST_SAMPLE, 10.0 * options["threshold"])
        while True:
            ceiling = float(max(least_ceiling, SAMPLE_SLACK * sample))
            runs = runs_of(model, options, watch._replace(ceiling=ceiling, sample=sample))
            sample *= 10
            lasting = runs.outgrown - runs.unknown.sum()
            is_affordable = sample <= _LARGEST_SAMPLE and sample * lasting <= _SAMPLING_BUDGET
            is_too_slow = any(notice.code == "too_much_work" for notice in runs.notices)
            if _is_settled(runs)[-1] or is_too_slow or not is_affordable:
                return runs

    def _refuse_undefined(self) -> None:
        for place, time in zip(self.watchlist.places, self.runs.spells.undefined_at, strict=True):
            if math.isfinite(time):
                remedy = 'Look for 0/0, and guard it, as in "adult == 0 or male / adult < 0.2".'
                raise InputError(f"{place} at t = {time:g}", "it is not a number", remedy)

    def _doubts(self) -> list[Notice]:
        found = []
        condition = self._options.get("extinct_when")
        if not (self._options["individuals"] or self._options["threshold"] or condition):
            message = (
                "Numbers are not whole, so they hardly ever reach 0. Give a --threshold, or split "
                "the matrix."
            )
            found.append(Notice("no_threshold", message))
        if self.runs.unknown.any():
            found.append(
                Notice("unknown_fates", f"The risk lies within bounds: {self._why_unknown}.")
            )
        if self.runs.failed:
            failure = f"the total never gets above {self._options['threshold']:g}"
            if condition:
                failure = f"{condition} holds throughout"
            message = (
                f"In {self.runs.failed:,} of {self.runs.count:,} runs {failure}. They have failed "
                "to establish, and count as extinct."
            )
            found.append(Notice("failed_to_establish", message))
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
        gone = self.runs.losses.sum()
        return [float(n / self.runs.count) for n in (gone, gone + self.runs.unknown.sum())]

    def require_known(self) -> None:
        if not _is_settled(self.runs)[-1]:
            raise Undefined(self._why_unknown)

    def probability(self) -> float:
        self.require_known()
        return self.bounds[0]

    def failure(self) -> float:
        if self._stopped_unestablished:
            self.require_known()
        return self.runs.failed / self.runs.count

    @property
    def _stopped_unestablished(self) -> bool:
        """Whether any run was stopped before it could establish."""
        return bool(self.runs.establishments.sum() + self.runs.failed < self.runs.count)

    def expected_minimum(self) -> float:
        self.require_known()
        return float(self.runs.least / self.runs.count)

    def interval(self) -> list[float]:
        course = self.course()
        return [float(course.lower[-1]), float(course.upper[-1])]

    def course(self) -> Record:
        """By time. The limits take in the runs of unknown fate."""
        runs = self.runs
        gone = np.cumsum(runs.losses)
        is_settled = _is_settled(runs)
        waiting = (runs.count - np.cumsum(runs.establishments)) / runs.count
        if self._stopped_unestablished:
            waiting[~is_settled] = np.nan
        return Record(
            probability=np.where(is_settled, gone / runs.count, np.nan),
            lower=wilson(gone, runs.count)[0],
            upper=wilson(gone + np.cumsum(runs.unknown), runs.count)[1],
            not_established=waiting,
        )

    def median_time(self) -> float:
        """The first time by which half of all runs have died out."""
        runs = self.runs
        half = math.ceil(runs.count / 2)
        if runs.extinction_times.count < half:
            self.require_known()
            raise Undefined(self._with_waiting("most runs outlast the end"))
        median = runs.extinction_times.ranked(half)
        unknown = runs.unknown_times.up_to(median)
        if not are_few(unknown, runs.extinction_times.up_to(median), runs.count):
            raise Undefined(self._why_unknown)
        return float(f"{median:.{_TIME_DIGITS}g}")

    def mean_time(self) -> float:
        self.require_known()
        times = self.runs.extinction_times
        if not times.count:
            raise Undefined(self._with_waiting("no run dies out"))
        return times.total / times.count

    def _with_waiting(self, reason: str) -> str:
        waiting = self.runs.losses.sum() - self.runs.extinction_times.count
        if not waiting:
            return reason
        return f"{reason}; {waiting:,} have failed to establish, but have no time of extinction"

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
    """By time."""
    return are_few(np.cumsum(runs.unknown), np.cumsum(runs.losses), runs.count)
