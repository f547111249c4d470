"""The kinds of array that Instar passes around."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]


def accumulate(positions: Ints, amounts: Floats, size: int) -> Floats:
    """The sum of the amounts at each position."""
    return np.bincount(positions, amounts, size).astype(float, copy=False)
