"""Many random runs of any model, summarised as they finish.

Replicates come in blocks whose size and random numbers depend only on the model, the options and
the seed. Summaries take the blocks in order, so any number of threads gives the same result.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Generator, Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from instar.analysis.result import LOCAL_OPTIONS
from instar.analysis.simulation.spell_totals import SpellTotals, as_extinction
from instar.arrays import Floats, Ints
from instar.backends import follows_individuals, random_engine
from instar.discrete.stepping.stepper import OVERFLOW
from instar.errors import Notice
from instar.model.model import Model, scope_of
from instar.numerics.runs import Engine, Watch
from instar.numerics.spells import NO_CONDITIONS, Conditions, Watched, Watcher
from instar.numerics.tally import Tally
from instar.numerics.workers import in_order
from instar.progress import progress

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_KEPT = 2_000_000
"""Up to this many values are all kept. Beyond it, quantiles come from histograms."""
_BINS = 512
_BLOCKS_PER_TASK = 4
_MOST_INDIVIDUALS = 2e7
_EARLIER = 1 - 1e-9
"""A moment that is past an output time only by rounding belongs to it."""


def ceiling_of(model: Model, options: Mapping[str, Any]) -> float:
    """The total at which a run is stopped."""
    return _MOST_INDIVIDUALS if follows_individuals(model, options) else OVERFLOW


class _Block(NamedTuple):
    """Some replicates, summarised by time and series."""

    watched: Watched
    sums: Floats
    """Of the gaps from the first replicate, and of their squares."""
    histogram: Ints | int


class _Bins(NamedTuple):
    """By time and series. They are even in arcsinh(value / scale)."""

    low: Floats
    width: Floats
    scale: Floats


class Ensemble:
    """Means, spreads and quantiles by output time and series; and the record of extinctions. The
    first series is the total of the stages that count. `extinction` is the position of any
    of the `conditions` that takes the place of the threshold."""

    def __init__(
        self,
        model: Model,
        options: Mapping[str, Any],
        watch: Watch,
        conditions: Conditions = NO_CONDITIONS,
        extinction: int | None = None,
    ) -> None:
        self.count = options["replicates"]
        self.watch = watch
        # The engine is not kept: it holds compiled code, which cannot be pickled.
        engine, self.time, self.notices = random_engine(model, options, watch, conditions)
        self._conditions = conditions
        self._extinction = extinction
        self.spells = SpellTotals(self.time, len(conditions.tests))
        self.names: list[str] = []
        if watch.series:
            self.names = [*model.stages, *model.variables, *scope_of(model).population_defines()]
        self._blocks = range(math.ceil(self.count / engine.width))
        self.kept: Floats | None = None
        self.establishments = np.zeros(len(self.time), dtype=np.int64)
        self.losses = np.zeros(len(self.time), dtype=np.int64)
        """By time: the runs that die out, and at the end also those that are still to establish."""
        self.unknown = np.zeros(len(self.time), dtype=np.int64)
        """By time: the runs whose fate is unknown from then on."""
        self.extinction_times = Tally()
        self.unknown_times = Tally()
        self.failed = 0
        """The runs that are followed to the end, and never get above the threshold."""
        self.outgrown = 0
        """The runs that grew too large to follow in full."""
        self.least = 0.0
        self.block_width = engine.width
        self.fates = bytearray()
        """Whether each replicate was lost, as packed bits."""
        # Closing it stops the threads, if the gathering is interrupted.
        with contextlib.closing(self._later_blocks(engine, model, options)) as later:
            self._gather(engine, later)

    def _later_blocks(
        self, engine: Engine, model: Model, options: Mapping[str, Any]
    ) -> Generator[_Block, None, None]:
        """Those after the first."""
        indices = self._blocks[1:]
        if options.get("scheduler") is None:

            def block(index: int) -> _Block:
                return self._summarise(_run_block(engine, index, self.count))

            yield from in_order(block, indices, options.get("threads"))
            return
        portable = {key: value for key, value in options.items() if key not in LOCAL_OPTIONS}
        work = functools.partial(_run_on_worker, model, portable, self.watch, self._conditions)
        tasks = [
            indices[k : k + _BLOCKS_PER_TASK] for k in range(0, len(indices), _BLOCKS_PER_TASK)
        ]
        for outcomes, notices in in_order(work, tasks, None, options["scheduler"]):
            self.notices += notices
            yield from map(self._summarise, outcomes)

    def _gather(self, engine: Engine, later: Iterator[_Block]) -> None:
        first = _run_block(engine, 0, self.count)
        self._centre = np.nan_to_num(first.runs.values[:, :, 0], posinf=0, neginf=0)
        self._sums = np.zeros((2, *self._centre.shape))
        keeps_all = self._centre.size * self.count <= _MOST_KEPT or len(self._blocks) == 1
        self._bins = None if keeps_all else _bins_around(first.runs.values)
        self._histogram: Any = 0
        kept = []
        with progress("Running replicates", len(self._blocks)) as advance:
            for done, block in enumerate(itertools.chain([self._summarise(first)], later)):
                self._sums += block.sums
                self._histogram += block.histogram
                self._tally(block.watched)
                if keeps_all:
                    kept.append(block.watched.runs.values)
                advance(done)
        self.kept = np.concatenate(kept, axis=2) if keeps_all else None
        self.notices += engine.notices
        if self.outgrown:
            message = f"{self.outgrown:,} runs grew too large to count, so later means are empty."
            self.notices.append(Notice("overflow", message))

    def _tally(self, block: Watched) -> None:
        if self._conditions.tests:
            self.spells.add(block)
        runs = block.runs if self._extinction is None else as_extinction(block, self._extinction)
        end = self.time[-1]
        is_unknown = np.isinf(runs.extinct_at) & (runs.unknown_from * _EARLIER <= end)
        has_failed = np.isinf(runs.established_at) & ~is_unknown
        # A run that fails has died out only once nobody is left and nobody can come.
        died_at = np.where(has_failed, runs.empty_from, runs.extinct_at)
        lost_at = np.where(has_failed, np.minimum(died_at, end), died_at)
        self.establishments += self._by_time(runs.established_at)
        self.losses += self._by_time(lost_at)
        self.unknown += self._by_time(runs.unknown_from[is_unknown])
        self.extinction_times.add(died_at[np.isfinite(died_at)])
        self.unknown_times.add(runs.unknown_from[is_unknown])
        self.failed += int(has_failed.sum())
        self.least += runs.least.sum()
        self.outgrown += int(np.isinf(runs.values[-1, 0]).sum())
        self.fates += np.packbits(np.isfinite(lost_at)).tobytes()

    def _by_time(self, moments: Floats) -> Ints:
        """How many fall in the interval up to each output time."""
        slots = self.time.searchsorted(moments * _EARLIER)
        return np.bincount(slots, minlength=len(self.time) + 1)[:-1]

    def _summarise(self, block: Watched) -> _Block:
        runs = block.runs
        with np.errstate(all="ignore"):
            gaps = runs.values - self._centre[:, :, None]
            sums = np.array([gaps.sum(axis=2), np.einsum("tsr,tsr->ts", gaps, gaps)])
            if self._bins is None:
                return _Block(block, sums, 0)
            low, width, scale = self._bins
            places = np.nan_to_num((np.arcsinh(runs.values / scale) - low) / width)
            bins = np.clip(places, 0, _BINS - 1).astype(np.intp)
        # Each time and series has its own stretch of one long histogram.
        bins += _BINS * np.arange(self._centre.size).reshape(*self._centre.shape, 1)
        return _Block(block, sums, np.bincount(bins.ravel(), minlength=_BINS * self._centre.size))

    @property
    def mean(self) -> Floats:
        return self._centre + self._sums[0] / self.count

    @property
    def standard_error(self) -> Floats:
        with np.errstate(all="ignore"):
            return np.sqrt(
                np.maximum(self._sums[1] - self._sums[0] ** 2 / self.count, 0)
                / (self.count * (self.count - 1.0))
            )

    def quantiles(self) -> Floats:
        """By level, time and series."""
        if self.kept is not None:
            return np.quantile(self.kept, LEVELS, axis=2, method="inverted_cdf")
        assert self._bins is not None
        below = np.cumsum(self._histogram.reshape(*self._centre.shape, _BINS), axis=2)
        low, width, scale = (part[:, :, 0] for part in self._bins)
        places = np.array([(below < level * self.count).sum(axis=2) for level in LEVELS])
        return np.where(places < _BINS - 1, scale * np.sinh(low + (places + 0.5) * width), np.inf)


def _bins_around(values: Floats) -> _Bins:
    """Bins on a scale that is logarithmic away from 0, with room on both sides of these values."""
    finite = np.where(np.isfinite(values), values, 0)
    scale = np.where(finite != 0, np.abs(finite), np.inf).min(axis=2, keepdims=True)
    scale = np.where(np.isfinite(scale), scale, 1.0)
    low = np.arcsinh(finite.min(axis=2, keepdims=True) / scale)
    high = np.arcsinh(finite.max(axis=2, keepdims=True) / scale)
    # A small block shows little of the range, so it gets more room.
    margin = 1e-9 if values.shape[2] > 100 else 3
    width = (1.5 * (high - low) + margin) / (_BINS - 1)
    bins_below = np.where(low == 0, 0, _BINS // 6) + 0.5
    return _Bins(low - width * bins_below, width, scale)


def _run_block(engine: Engine, index: int, count: int) -> Watched:
    width = min(engine.width, count - index * engine.width)
    if hasattr(engine, "watch"):
        return cast(Watcher, engine).watch(index, width)
    runs = engine.run(index, width)
    return Watched(runs, NO_CONDITIONS.blank(width), np.zeros((len(runs.values), 0), np.intp))


def _run_on_worker(
    model: Model, options: Mapping[str, Any], watch: Watch, conditions: Conditions, indices: range
) -> tuple[list[Watched], list[Notice]]:
    """A worker of a cluster makes its own engine."""
    engine = random_engine(model, options, watch, conditions).engine
    return [_run_block(engine, index, options["replicates"]) for index in indices], engine.notices
