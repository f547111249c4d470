"""The period and range of a series, judged from the second half of a run."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats
from instar.errors import Undefined
from instar.records import Record

STEADY = 1e-9
"""A series whose range is below this share of its size is steady."""
SETTLED = 0.01
"""A cycle has settled if its range repeats to within this share of its amplitude."""
_SHORT_ORBIT = 32


def describe_cycle(
    times: Floats, values: Floats, discrete: bool, steady: float = STEADY
) -> tuple[Record, str | None]:
    """The record for evenly spaced values, and the reason if it has no period."""
    low = float(values.min())
    high = float(values.max())
    record = Record(
        period=None, min=low, max=high, window=[float(times[0]), float(times[-1])], settled=False
    )
    size = max(abs(low), abs(high))
    if high - low <= steady * size or size < 1e-300:
        return Record(record | {"settled": len(values) > 1}), "the series is steady"
    values = values / size
    try:
        period = _period(values, discrete)
    except Undefined as reason:
        return Record(record | {"settled": high - low <= 1e-6 * size}), str(reason)
    half = len(values) // 2
    drift = max(abs(pick(values[:half]) - pick(values[half:])) for pick in (np.min, np.max))
    settled = bool(drift <= SETTLED * np.ptp(values))
    return Record(
        record | {"period": float(period * (times[1] - times[0])), "settled": settled}
    ), None


def _period(values: Floats, discrete: bool) -> float:
    """In samples. Peaks are never counted, so a double peak is one cycle."""
    if len(values) < 6:
        raise Undefined("the run is too short to show a cycle")
    if discrete and (orbit := _exact_orbit(values)):
        return orbit
    wave = _without_trend(values)
    mismatch = _mismatch(wave)
    if discrete and (orbit := _exact_orbit(wave)):
        return orbit
    inner = mismatch[1:-1]
    dips = np.flatnonzero((inner <= mismatch[:-2]) & (inner < mismatch[2:])) + 1
    dips = dips[np.maximum.accumulate(mismatch)[dips] > 1]
    lags, depths = np.array([_vertex(mismatch, dip) for dip in dips.tolist()]).reshape(-1, 2).T
    if not len(dips) or depths.min() > 0.5:
        raise Undefined("the series does not repeat within the second half of the run")
    period = lags[np.argmax(depths <= depths.min() + 0.25)]
    # A later repeat gives the same period more precisely. Doubling keeps count of the cycles.
    count = 2
    while True:
        near = np.flatnonzero(np.abs(lags - count * period) < period / 4)
        if not len(near) or depths[near].min() > 1:
            return float(period)
        period = lags[near[depths[near].argmin()]] / count
        count *= 2


def _exact_orbit(values: Floats) -> int | None:
    """A short orbit that repeats exactly, such as a four-year cycle."""
    for lag in range(2, min(_SHORT_ORBIT, len(values) // 2) + 1):
        if np.abs(values[lag:] - values[:-lag]).max() <= 1e-6 * np.ptp(values):
            turns = np.count_nonzero(np.diff(np.sign(np.diff(values[: lag + 2]))) < 0)
            return lag if turns <= 1 or lag & (lag - 1) == 0 else None
    return None


def _without_trend(values: Floats) -> Floats:
    """Waves in a growing or declining population show against its exponential trend."""
    position = np.linspace(-1, 1, len(values))
    positive = values > 0
    quarter = max(len(values) // 4, 1)
    first = values[:quarter].max()
    last = values[-quarter:].max()
    if (
        values.min() >= 0
        and positive.sum() > 2
        and not 2 / 3 < (last + 1e-300) / (first + 1e-300) < 1.5
    ):
        slope = np.polyfit(position[positive], np.log(values[positive]), 1)[0]
        values = values * np.exp(np.clip(-slope * position, -300, 300))
        values = values / values.max()
    wave = values - np.polyval(np.polyfit(position, values, 1), position)
    if np.ptp(wave) <= 1e-7 * np.abs(values).max():
        raise Undefined("the series grows or declines without cycling")
    return wave if abs(np.ptp(wave) / np.ptp(values) - 1) > 0.25 else values - values.mean()


def _mismatch(wave: Floats) -> Floats:
    """One minus the correlation of the series with itself, by lag."""
    size = len(wave)
    spectrum = np.fft.rfft(wave, 2 * size)
    lags = np.arange(min(int(size * 0.55) + 2, size - 1))
    products = np.fft.irfft(spectrum * spectrum.conj())[lags]
    head, tail = (np.cumsum(part**2)[size - 1 - lags] for part in (wave, wave[::-1]))
    return 1 - products / np.sqrt(np.maximum(head * tail, 1e-300))


def _vertex(curve: Floats, at: int) -> tuple[float, float]:
    """The lowest point of the parabola through a dip and its neighbours."""
    before, here, after = curve[at - 1 : at + 2]
    shift = (before - after) / (2 * (before - 2 * here + after))
    return at + shift, max(here - (before - after) * shift / 4, 0)
