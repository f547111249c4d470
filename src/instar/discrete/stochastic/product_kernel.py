"""The compiled product of random matrices with a vector, along many sequences at once."""

from __future__ import annotations

from typing import NamedTuple

from instar.arrays import Floats, Ints
from instar.evaluation.calling import inner, kernel


class Pattern(NamedTuple):
    """What all the matrices share."""

    rows: Ints
    columns: Ints
    rate_of: Ints
    """These three are by entry."""
    part_of: Ints
    worth: Floats
    """By class: its part, and its weight in the total of that part."""


@inner
def _add_product(target: Floats, first: Floats, second: Floats) -> None:
    for k in range(len(target)):
        target[k] += first[k] * second[k]


@kernel
def multiply(
    pattern: Pattern, rates: Floats, vectors: Floats, following: Floats, factors: Floats
) -> None:
    """Advance the `vectors`, by class and sequence, through the `rates`, by rate, step and
    sequence. Each part is scaled back to a total of 1, by what is left in `factors`, by step, part
    and sequence. `factors` and the scratch array `following` must start as 0."""
    classes, width = vectors.shape
    for step in range(len(factors)):
        for entry in range(len(pattern.rows)):
            rate = rates[pattern.rate_of[entry], step]
            _add_product(following[pattern.rows[entry]], rate, vectors[pattern.columns[entry]])
        for i in range(classes):
            total = factors[step, pattern.part_of[i]]
            worth = pattern.worth[i]
            for k in range(width):
                total[k] += worth * following[i, k]
        for i in range(classes):
            total = factors[step, pattern.part_of[i]]
            for k in range(width):
                vectors[i, k] = following[i, k] / (total[k] if total[k] > 0 else 1.0)
                following[i, k] = 0.0
