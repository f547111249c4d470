"""The order statistics of a stream of positive numbers, in bounded memory."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats

_MOST_DISTINCT = 100_000
_BITS = 14
"""Beyond that many distinct values they are rounded to this many bits, or within 1 in 16,000."""


class Tally:
    """How often each value has come."""

    def __init__(self) -> None:
        self.count = 0
        self.total = 0.0
        self._values = np.zeros(0)
        self._counts = np.zeros(0)
        self._waiting: list[Floats] = []
        self._merged = 0

    def add(self, values: Floats) -> None:
        if not len(values):
            return
        self.count += len(values)
        self.total += float(values.sum())
        self._waiting.append(values)
        if self.count - self._merged > _MOST_DISTINCT:
            self._merge()

    def _merge(self) -> None:
        values = np.concatenate([self._values, *self._waiting])
        counts = np.append(self._counts, np.ones(self.count - self._merged))
        self._values, places = np.unique(values, return_inverse=True)
        if len(self._values) > _MOST_DISTINCT:
            fraction, exponent = np.frexp(values)
            rounded = np.ldexp(np.round(np.ldexp(fraction, _BITS)), exponent - _BITS)
            self._values, places = np.unique(rounded, return_inverse=True)
        self._counts = np.bincount(places, counts).astype(float)
        self._waiting = []
        self._merged = self.count

    def ranked(self, rank: int) -> float:
        """The smallest value has the rank 1."""
        self._merge()
        return float(self._values[np.cumsum(self._counts).searchsorted(rank)])

    def up_to(self, value: float) -> int:
        """How many are no larger than this."""
        self._merge()
        return int(self._counts[self._values <= value].sum())
