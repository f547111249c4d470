"""A share of the runs: its interval, and whether runs of unknown fate could change it."""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.arrays import Floats, Mask

Z_95 = 1.959963984540054


def wilson(successes: Any, count: int) -> Floats:
    """The 95% interval for a proportion. Unlike the usual one it is sound near 0 and 1."""
    centre = successes + Z_95**2 / 2
    half = Z_95 * np.sqrt(successes * (1 - successes / count) + Z_95**2 / 4)
    limits = np.array([centre - half, centre + half]) / (count + Z_95**2)
    return np.clip(np.round(limits, 15), 0, 1)


def are_few(unknown: Any, gone: Any, count: int) -> Mask:
    """Whether the unknown fates are too few to matter, being within a quarter of the standard
    error, or a thousandth of the runs."""
    error = np.sqrt(gone * (1 - gone / count))
    return unknown <= np.maximum(error / 4, count / 1000)
