"""Many random runs of any model, summarised as they finish.

Replicates come in blocks whose size and random numbers depend only on the model, the options and
the seed. Summaries take the blocks in order, so any number of threads gives the same result.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from instar.analysis.result import LOCAL_OPTIONS
from instar.arrays import Floats, Ints
from instar.backends import engine_of, follows_individuals
from instar.discrete.stepping.stepper import OVERFLOW
from instar.errors import Notice
from instar.model.model import Model, scope_of
from instar.numerics.runs import Engine, Runs, Watch
from instar.numerics.workers import in_order
from instar.progress import progress

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_BINS, _KEPT = 512, 2_000_000
_MOST_INDIVIDUALS = 2e7


def ceiling_of(model: Model, options: Mapping[str, Any]) -> float:
    """The total at which a run is stopped."""
    return _MOST_INDIVIDUALS if follows_individuals(model, options) else OVERFLOW


class Ensemble:
    """Means, spreads and quantiles by output time and series; and the record of extinctions. The
    first series is the total of the stages that count."""

    def __init__(self, model: Model, options: Mapping[str, Any], watch: Watch) -> None:
        self.count, self.watch = options["replicates"], watch
        self._engine, self.time, self.notices = engine_of(model, options, watch)
        self.names = (
            [*model.stages, *model.variables, *scope_of(model).population_defines()]
            if watch.series
            else []
        )
        self._blocks = range(-(-self.count // self._engine.width))
        self.kept: Floats | None = None
        self.extinctions = np.zeros(len(self.time), dtype=np.int64)
        self.unknown = np.zeros(len(self.time), dtype=np.int64)
        """By time, like `extinctions`: the runs whose fate is unknown from then on."""
        self.outgrown = 0
        """The runs that grew too large to follow in full."""
        self.extinction_time = self.least = 0.0
        self.block_width = self._engine.width
        self.fates = bytearray()
        """Whether each replicate died out, as packed bits."""
        self._gather(self._later(model, options))

    def _later(
        self, model: Model, options: Mapping[str, Any]
    ) -> Iterator[tuple[Runs, Floats, Any]]:
        """The blocks after the first."""
        blocks = self._blocks[1:]
        if options.get("scheduler") is None:
            yield from in_order(
                lambda index: self._digest(_block(self._engine, index, self.count)),
                blocks,
                options.get("threads"),
            )
            return
        plain = {key: value for key, value in options.items() if key not in LOCAL_OPTIONS}
        chunks = [blocks[k : k + 4] for k in range(0, len(blocks), 4)]
        for outcomes, notices in in_order(
            functools.partial(_far_away, model, plain, self.watch),
            chunks,
            None,
            options["scheduler"],
        ):
            self.notices += notices
            yield from map(self._digest, outcomes)

    def _gather(self, later: Iterator[tuple[Runs, Floats, Any]]) -> None:
        first = _block(self._engine, 0, self.count)
        self._centre = np.nan_to_num(first.values[:, :, 0], posinf=0, neginf=0)
        self._sums = np.zeros((2, *self._centre.shape))
        keeps = self._centre.size * self.count <= _KEPT or len(self._blocks) == 1
        self._range = None if keeps else self._bounds(first.values)
        self._counts: Any = 0
        kept = []
        with progress("Running replicates", len(self._blocks)) as advance:
            for done, (outcome, sums, counts) in enumerate(
                itertools.chain([self._digest(first)], later)
            ):
                self._sums, self._counts = self._sums + sums, self._counts + counts
                self._tally(outcome)
                kept += [outcome.values] * keeps
                advance(done)
        self.kept = np.concatenate(kept, axis=2) if keeps else None
        self.notices += self._engine.notices
        if self.outgrown:
            message = f"{self.outgrown:,} runs grew too large to count, so later means are empty."
            self.notices.append(Notice("overflow", message))

    def _tally(self, runs: Runs) -> None:
        is_extinct = np.isfinite(runs.extinct_at)
        self.extinctions += self._by_time(runs.extinct_at)
        self.unknown += self._by_time(runs.unknown_from[~is_extinct])
        self.extinction_time += runs.extinct_at[is_extinct].sum()
        self.least += runs.least.sum()
        self.outgrown += int(np.isinf(runs.values[-1, 0]).sum())
        self.fates += np.packbits(is_extinct).tobytes()

    def _by_time(self, moments: Floats) -> Ints:
        """How many fall in the interval up to each output time."""
        slots = self.time.searchsorted(moments * (1 - 1e-9))
        return np.bincount(slots, minlength=len(self.time) + 1)[:-1]

    def _digest(self, outcome: Runs) -> tuple[Runs, Floats, Any]:
        with np.errstate(all="ignore"):
            gaps = outcome.values - self._centre[:, :, None]
            sums = np.array([gaps.sum(axis=2), np.einsum("tsr,tsr->ts", gaps, gaps)])
            if self._range is None:
                return outcome, sums, 0
            low, size, scale = self._range
            bins = np.clip(
                np.nan_to_num((np.arcsinh(outcome.values / scale) - low) / size), 0, _BINS - 1
            ).astype(np.intp)
        bins += _BINS * np.arange(self._centre.size).reshape(*self._centre.shape, 1)
        return outcome, sums, np.bincount(bins.ravel(), minlength=_BINS * self._centre.size)

    def _bounds(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Bins that are even on a scale that is logarithmic away from 0, around the first block."""
        finite = np.where(np.isfinite(values), values, 0)
        scale = np.where(finite != 0, np.abs(finite), np.inf).min(axis=2, keepdims=True)
        scale = np.where(np.isfinite(scale), scale, 1.0)
        low, high = (
            np.arcsinh(end / scale)
            for end in (finite.min(axis=2, keepdims=True), finite.max(axis=2, keepdims=True))
        )
        size = (1.5 * (high - low) + (1e-9 if values.shape[2] > 100 else 3)) / (_BINS - 1)
        return low - size * (np.where(low == 0, 0, _BINS // 6) + 0.5), size, scale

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
        assert self._range is not None
        below = np.cumsum(self._counts.reshape(*self._centre.shape, _BINS), axis=2)
        low, size, scale = (part[:, :, 0] for part in self._range)
        places = np.array([(below < level * self.count).sum(axis=2) for level in LEVELS])
        return np.where(places < _BINS - 1, scale * np.sinh(low + (places + 0.5) * size), np.inf)


def _block(engine: Engine, index: int, count: int) -> Runs:
    return engine.run(index, min(engine.width, count - index * engine.width))


def _far_away(
    model: Model, options: Mapping[str, Any], watch: Watch, blocks: range
) -> tuple[list[Runs], list[Notice]]:
    engine = engine_of(model, options, watch)[0]
    return [_block(engine, index, options["replicates"]) for index in blocks], engine.notices
