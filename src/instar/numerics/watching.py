"""The rule for establishment and extinction, for the compiled engines of random runs."""

from __future__ import annotations

import math

from instar.evaluation.calling import inlined
from instar.numerics.runs import Runs


@inlined
def note_total(runs: Runs, replicate: int, time: float, total: float, threshold: float) -> None:
    """`Runs.note` for one replicate."""
    runs.least[replicate] = min(runs.least[replicate], total)
    if runs.established_at[replicate] < math.inf:
        if total <= threshold:
            runs.extinct_at[replicate] = min(runs.extinct_at[replicate], time)
    elif total > threshold:
        runs.established_at[replicate] = time
        runs.least[replicate] = total


@inlined
def note_emptiness(runs: Runs, replicate: int, time: float, is_empty: bool) -> None:
    """`Runs.note_emptiness` for one replicate."""
    runs.empty_from[replicate] = min(runs.empty_from[replicate], time) if is_empty else math.inf
