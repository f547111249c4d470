"""Working out a structured model's sums and rates over weighted points, as its plan lays down."""

from __future__ import annotations

from typing import NamedTuple

from instar.arrays import Floats, Ints
from instar.continuous.points.field_plan import (
    ADDRESS,
    ASKER,
    COUNT,
    FIRST,
    KIND,
    OWN,
    PAIR,
    SET,
    SLOT,
    START,
    WEIGHT,
    WIDTH,
    Calls,
)  # fmt: skip
from instar.evaluation.calling import Rates, call_rates, inner, summing

LOSS, SPEED, LEAST, EXIT, SPREAD, ENTRIES = 0, 1, 3, 4, 6, 8
"""The rows of a stage's rates."""


class Field(NamedTuple):
    calls: Calls
    points: Floats
    """By set, row and point. The second half of the sets are those who leave each stage's end."""
    used: Ints
    shared: Floats
    out: Floats
    whole: Floats
    """The rates of the whole population, in one column."""


@summing
def weighted_sum(weights: Floats, values: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += weights[i] * values[i] if weights[i] != 0 else 0.0
    return total


@inner
def run_code(field: Field, code: Ints) -> None:
    rates = Rates(code[ADDRESS], field.calls.constants[code[START] :])
    call_rates(rates, field.used[code[SET]], field.shared, field.points[code[SET]], field.out)


@inner
def run_whole(field: Field, which: int) -> None:
    code = field.calls.whole[which]
    call_rates(
        Rates(code[ADDRESS], field.calls.constants[code[START] :]),
        1,
        field.shared,
        field.whole,
        field.whole,
    )


@inner
def _pair_sums(field: Field, code: Ints) -> None:
    """A point stands for a spread of individuals, so in a comparison with itself it counts half."""
    askers, others = field.points[code[ASKER]], field.points[code[SET]]
    for i in range(field.used[code[ASKER]]):
        total = 0.0
        for side in (-1e-7, 1e-7):
            for trait in range(2):
                field.shared[OWN + trait] = askers[FIRST + trait, i] + side * askers[WIDTH, i]
            run_code(field, code)
            total += weighted_sum(others[WEIGHT], field.out[0], field.used[code[SET]])
        askers[code[SLOT], i] = total / 2


@inner
def take_sums(field: Field) -> int:
    """Fill in every total, and then the rates of the whole population. Gives the work done."""
    work = 0
    for code in field.calls.sums:
        count = field.used[code[SET]]
        work += count * (field.used[code[ASKER]] // 4 + 1 if code[KIND] == PAIR else 1)
        if code[KIND] == PAIR:
            _pair_sums(field, code)
            continue
        run_code(field, code)
        for k in range(code[COUNT]):
            field.shared[code[SLOT] + k] = weighted_sum(
                field.points[code[SET], WEIGHT], field.out[k], count
            )
    run_whole(field, 0)
    return work


@inner
def worst_point(field: Field, stage: int) -> int:
    """After a stage's rates: an occupied point at which one is negative, or -1."""
    weights, least = field.points[stage, WEIGHT], field.out[LEAST]
    for i in range(field.used[stage]):
        if least[i] < -1e-9 and weights[i] > 0:
            return i
    return -1
