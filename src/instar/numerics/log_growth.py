"""A long-run growth rate from the logarithms of a run, with an error that covers bias.

After a burn-in, log numbers are smoothed about five marks, a quarter of the span apart. A quarter
is a whole number of any seasons, so those cancel exactly. The smoothing has a bump-shaped weight,
which takes out cycles of unknown period faster than any power of its length (as in the weighted
Birkhoff average). The rate is the slope from the first mark to the last, and what is left of the
start shows as a difference between the quarters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.numerics.drift import Sampled

MARKS = 5
_SAMPLES = 257
"""About each mark, in continuous time."""
_DELAYED_START, _DELAYED_SPAN = 2.5, 1.5
"""A delayed run is measured from this multiple of the old end, for this multiple of the span."""
_BIAS_PER_DRIFT = 1.5
"""Enough for a transient that fades only as a power of time."""
_CHANCE_DRIFT = 2.5
"""A drift within this many of its standard errors is put down to chance."""


class Schedule(NamedTuple):
    """Lengths of time. `step` is None in continuous time."""

    burn_in: float
    quarter: float
    smoothing: float
    period: float
    """Of the seasons, or 0."""
    step: float | None

    @property
    def until(self) -> float:
        return self.burn_in + 4 * self.quarter + self.smoothing

    def whole_seasons(self, length: float) -> float:
        return _whole(length, self.period)

    def scaled(self, factor: float) -> Schedule:
        """So many times as long, in whole periods and steps."""
        quarter = self.whole_seasons(self.quarter * factor)
        lengths = (self.burn_in * factor, quarter, self.smoothing * factor)
        burn_in, quarter, smoothing = (_whole(length, self.step) for length in lengths)
        return self._replace(burn_in=burn_in, quarter=quarter, smoothing=smoothing)

    def delayed(self, longest: float) -> Schedule | None:
        """With a far longer burn-in, or None if there is no room for one."""
        later = self.scaled(_DELAYED_SPAN)
        burn_in = min(_DELAYED_START * self.until, longest - (later.until - later.burn_in))
        if burn_in < self.until:
            return None
        return later._replace(burn_in=_whole(burn_in, self.step))

    def samples(self) -> tuple[Floats, Floats]:
        """The times, by mark and sample, and the samples' weights."""
        count = round(self.smoothing / self.step) + 1 if self.step else _SAMPLES
        marks = self.burn_in + self.quarter * np.arange(MARKS)
        across = (np.arange(count) + 0.5) / count
        weights = np.exp(-1 / (across * (1 - across)))
        return marks[:, None] + np.linspace(0, self.smoothing, count), weights / weights.sum()

    def growth(self, logs: Floats) -> LogGrowth:
        """From the logarithms by mark, sample, anything else, and replicate."""
        _, weights = self.samples()
        with np.errstate(invalid="ignore"):
            marks = np.tensordot(weights, np.nan_to_num(logs, nan=0, posinf=0, neginf=0), (0, 1))
            rates = np.diff(marks, axis=0) / self.quarter
        rates = np.where(np.isfinite(logs).all(axis=(0, 1)), rates, np.nan)
        dies = np.isfinite(logs[0]).any(axis=0) & (logs[-1] == -np.inf).all(axis=0)
        return LogGrowth(np.where(dies, -np.inf, rates))


def _whole(length: float, unit: float | None) -> float:
    return max(math.ceil(length / unit - 1e-9), 1) * unit if unit else length


class LogGrowth(NamedTuple):
    """Rates by quarter, anything else, and replicate. Minus infinity is a population that died out,
    and NaN is one that could not be measured. Differences keep the pairing of the replicates."""

    by_quarter: Floats

    def pick(self, *position: int | slice) -> LogGrowth:
        return LogGrowth(self.by_quarter[(slice(None), *position)])

    def combined(self, weights: Floats) -> LogGrowth:
        """A weighted sum along the last axis before the replicates."""
        used = np.flatnonzero(weights)
        with np.errstate(invalid="ignore"):
            return LogGrowth(
                np.einsum("...gr,g->...r", self.by_quarter[..., used, :], weights[used])
            )

    @property
    def rate(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return self.by_quarter.mean(axis=(0, -1))

    @property
    def sampling_error(self) -> Floats:
        return _standard_error(self.by_quarter.mean(axis=0))

    @property
    def bias(self) -> Floats:
        """An estimate of its size. One run without chance may be chaotic, so then any difference
        between the quarters counts."""
        with np.errstate(invalid="ignore"):
            if self.by_quarter.shape[-1] == 1:
                return _BIAS_PER_DRIFT * np.ptp(self.by_quarter[..., 0], axis=0)
            drift = self.by_quarter[-1] - self.by_quarter[0]
            clear = np.abs(drift.mean(axis=-1)) - _CHANCE_DRIFT * _standard_error(drift)
            return _BIAS_PER_DRIFT * np.maximum(clear, 0)

    @property
    def error(self) -> Floats:
        return np.hypot(self.sampling_error, self.bias)


def _standard_error(values: Floats) -> Floats:
    count = values.shape[-1]
    if count == 1:
        return np.zeros(values.shape[:-1])
    with np.errstate(invalid="ignore"):
        return values.std(axis=-1, ddof=1) / math.sqrt(count)


class Measured(NamedTuple):
    """What an engine finds for some variants of a model, each with the same groups of stages."""

    growth: LogGrowth
    """By variant and group."""
    means: Mapping[str, Floats]
    """By stage or variable outside the groups, and by variant: its mean after the burn-in."""
    background: Mapping[str, Sampled]
    """The residents and variables that the groups feel."""
    numerical_error: float = 0.0
    """Of a rate, from the mesh or the time step."""
    work: float = 0.0
    """Of all its runs in continuous time, in the unit of a `Budget`."""
