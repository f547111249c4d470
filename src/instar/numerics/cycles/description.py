"""The range, period and kind of cycle of each series, judged from the second half of a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InstarError, Undefined
from instar.numerics.cycles.oscillation import Kind, find_oscillation
from instar.numerics.tolerances import TINY
from instar.numerics.trajectory import SecondHalf
from instar.records import Record

_STEADY = 1e-9
"""A series whose range is below this share of its size is steady, however exact the run."""
_NEARLY_STEADY = 1e-6
"""One that has no period has settled if its range is below this share of its size."""
_SETTLED = 0.01
"""A cycle has settled if its range repeats to within this share of its amplitude."""
_FEWEST_VALUES = 5
_ABOVE_RIPPLE = 0.1
"""No solver's ripple is this share of a series's largest value."""
_SAME_PERIOD = 0.15
"""Two runs agree on a period if they differ by less than this share."""
_MAJORITY = 0.8
"""The share of random runs that must agree."""


class Cycle(NamedTuple):
    kind: Kind | None = None
    period: float | None = None
    """In time units."""
    reason: str | None = None
    """Why there is no period."""


def describe(run: SecondHalf, name: str, cycle: Cycle) -> Record:
    """The record of one series, whose values are finite."""
    values = run.series[name]
    if _is_steady(values, run.rtol):
        settled = len(values) > 1
    elif cycle.period is None:
        settled = _is_steady(values, _NEARLY_STEADY)
    else:
        first, second = np.array_split(values, 2)
        drift = max(abs(first.min() - second.min()), abs(first.max() - second.max()))
        settled = bool(drift <= _SETTLED * np.ptp(values))
    return Record(
        period=cycle.period,
        kind=cycle.kind,
        min=float(values.min()),
        max=float(values.max()),
        window=[float(run.times[0]), float(run.times[-1])],
        settled=settled,
    )


def find_cycle(run: SecondHalf, name: str) -> Cycle:
    """In a run without chance. A small oscillation might be the solver's, so it counts only if a
    run at another accuracy has it too."""
    cycle = _cycle_in(run, name, is_random=False)
    if cycle.kind is None or run.again is None:
        return cycle
    values = run.series[name]
    largest = np.nanmax(np.abs(np.append(run.earlier[name], values)))
    # The trend is no evidence, so only what goes both up and down is measured.
    rise = np.max(values - np.minimum.accumulate(values))
    fall = np.max(np.maximum.accumulate(values) - values)
    if min(rise, fall) >= _ABOVE_RIPPLE * largest:
        return cycle
    try:
        other = _cycle_in(run.again(), name, is_random=False)
    except InstarError:
        return Cycle(reason="the oscillation is small, and the run to check it failed")
    if other.kind and _is_same_period(cycle.period, other.period):
        return cycle
    return Cycle(reason="the oscillation is within the numerical error")


def shared_cycle(runs: Sequence[SecondHalf], name: str) -> Cycle:
    """What most of these random runs agree on. Their mean would be no guide: cycles that drift out
    of step cancel in it, and its sampling error wanders like a cycle."""
    cycles = [_cycle_in(run, name, is_random=True) for run in runs]
    periods = [cycle.period for cycle in cycles if cycle.period]
    if not periods:
        return cycles[0]
    typical = float(np.median(periods))
    agreeing = [cycle for cycle in cycles if _is_same_period(cycle.period, typical)]
    if len(agreeing) < _MAJORITY * len(runs):
        return Cycle(reason="the random runs do not agree on a period")
    kinds = [cycle.kind for cycle in agreeing]
    commonest = max(kinds, key=kinds.count)
    return Cycle(commonest if kinds.count(commonest) > len(runs) / 2 else "irregular", typical)


def _cycle_in(run: SecondHalf, name: str, is_random: bool) -> Cycle:
    values = run.series[name]
    if not np.isfinite(values).all():
        return Cycle(reason="the series is not finite")
    if len(values) < _FEWEST_VALUES:
        return Cycle(reason="the run is too short to show a cycle")
    if _is_steady(values, run.rtol):
        return Cycle(reason="the series is steady")
    rtol = max(run.rtol, _STEADY)
    try:
        found = find_oscillation(values, run.earlier[name], rtol, run.is_discrete, is_random)
    except Undefined as reason:
        return Cycle(reason=str(reason))
    if found.period is None:
        return Cycle(found.kind, reason="the series does not repeat in the second half of the run")
    spacing = (run.times[-1] - run.times[0]) / (len(values) - 1)
    return Cycle(found.kind, float(found.period * spacing))


def _is_steady(values: Floats, rtol: float) -> bool:
    size = np.abs(values).max()
    return bool(np.ptp(values) <= max(rtol, _STEADY) * size or size < TINY)


def _is_same_period(first: float | None, second: float | None) -> bool:
    if first is None or second is None:
        return first is second
    return abs(first - second) <= _SAME_PERIOD * second
