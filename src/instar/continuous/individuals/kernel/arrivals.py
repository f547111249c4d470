"""Putting individuals into stages, with their drawn traits and durations, and taking them out."""

from __future__ import annotations

import math
from typing import Any

from instar.arrays import Floats
from instar.continuous.individuals.kernel.records import DUE, Family, Holding, Population, Status
from instar.evaluation.calling import inlined, inner
from instar.numerics.sampling import binomial

MOST_HELD = 20_000_000
"""A run with more individuals than this, in all its stages, is stopped."""
MOST_MEMBERS = 1_000_000
"""So is a run with more than this in a stage where each has rates of its own."""
MOST_TRIES = 10_000_000
"""At a value between the bounds. They fail once in e^100 draws if its chance is 1e-5."""


@inner
def draw(stream: Any, law: Any, results: Floats) -> float:
    """A truncated distribution is drawn by rejection. NaN means that none was found."""
    for _ in range(MOST_TRIES):
        value = _from_family(stream, law, results)
        value = results[law.offset_row, 0] + results[law.factor_row, 0] * value
        if not (value < results[law.least_row, 0] or value > results[law.most_row, 0]):
            return value
    return math.nan


@inlined
def _from_family(stream: Any, law: Any, results: Floats) -> float:
    """The plan makes the first argument NaN if no distribution has these arguments."""
    family = int(results[law.family_row, 0])
    first = results[law.first_row, 0]
    second = results[law.second_row, 0]
    third = results[law.third_row, 0]
    if family == Family.POINT or math.isnan(first):
        return first
    if family == Family.EXPONENTIAL:
        return first * exponential(stream)
    if family == Family.UNIFORM:
        return first + (second - first) * stream.random()
    if family == Family.GAMMA or family == Family.BETA:
        return _from_moments(stream, family, first, second)
    score = stream.standard_normal()
    if family == Family.STUDENT_T:
        score /= math.sqrt(2 * stream.standard_gamma(third / 2) / third)
    elif family == Family.SKEW_NORMAL:
        score = (score + third * abs(stream.standard_normal())) / math.sqrt(1 + third * third)
    value = first + second * score
    return math.exp(value) if family == Family.LOGNORMAL else value


@inlined
def _from_moments(stream: Any, family: int, mean: float, sd: float) -> float:
    if sd == 0:
        return mean
    if family == Family.GAMMA:
        return stream.standard_gamma((mean / sd) ** 2) * sd * sd / mean
    size = mean * (1 - mean) / (sd * sd) - 1
    part = stream.standard_gamma(mean * size)
    whole = part + stream.standard_gamma((1 - mean) * size)
    return part / whole if whole > 0 else 1.0 * (stream.random() < mean)  # both can underflow


@inlined
def exponential(stream: Any) -> float:
    return -math.log(1 - stream.random())


@inner
def duration_beyond(stream: Any, knots: Any, age: float) -> float:
    """A draw among the durations that reach this age, by inverting their cumulative hazard. If
    none does, the individual leaves at once."""
    k = 0
    while k < len(knots) and knots[k].age < age:
        k += 1
    if k == len(knots):
        return age
    hazard = knots[k].hazard + exponential(stream)
    if k > 0:
        share = (knots[k].age - age) / (knots[k].age - knots[k - 1].age)
        hazard -= share * (knots[k].hazard - knots[k - 1].hazard)
    while k < len(knots) and knots[k].hazard <= hazard:
        k += 1
    if k == len(knots):
        return knots[k - 1].age
    share = (knots[k].hazard - hazard) / (knots[k].hazard - knots[k - 1].hazard)
    return knots[k].age - share * (knots[k].age - knots[k - 1].age)


@inner
def sift(heap: Floats, size: int, slot: int, value: float) -> None:
    """Put a value into a heap's empty slot, and restore its order."""
    while slot > 0 and heap[(slot - 1) // 2] > value:
        heap[slot] = heap[(slot - 1) // 2]
        slot = (slot - 1) // 2
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        if child + 1 < size:
            child += heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[slot] = heap[child]
        slot = child
    heap[slot] = value


@inlined
def room_for(population: Population, index: int, number: float) -> int:
    """RUNNING if this many can enter a stage, and otherwise what is in the way."""
    stage = population.stages[index]
    needed = stage.count + number
    if stage.holding == Holding.COUNT:
        # Counts need no room. The census stops the run, unless they could overflow first.
        return Status.TOO_MANY.value if needed > MOST_HELD**2 else Status.RUNNING.value
    if needed > (MOST_MEMBERS if stage.holding == Holding.MEMBERS else MOST_HELD):
        return Status.TOO_MANY.value
    if stage.holding == Holding.QUEUE and needed > population.queues.shape[1]:
        return Status.QUEUES_FULL.value
    if stage.holding == Holding.MEMBERS and needed > population.members.shape[2]:
        return Status.MEMBERS_FULL.value
    return Status.RUNNING.value


@inlined
def add(population: Population, index: int, due: float) -> None:
    """The `newcomer`, for whom there is room. Traits outside their range go to its nearest end."""
    stage, slot = population.stages[index], population.stages[index].count
    stage.count += 1
    first = within_range(population.traits[index, 0], population.newcomer[0])
    if stage.holding == Holding.QUEUE:
        sift(population.queues[index], slot + 1, slot, stage.clock + (due - first))
    else:
        for position, value in enumerate(population.newcomer):
            trait = population.traits[index, position]
            population.members[index, position, slot] = within_range(trait, value)
        population.members[index, DUE, slot] = due


@inlined
def within_range(trait: Any, value: float) -> float:
    return min(max(value, trait.low), trait.high)


@inlined
def remove(population: Population, index: int, slot: int) -> None:
    """The stage's last individual takes the empty slot."""
    stage = population.stages[index]
    stage.count -= 1
    last = stage.count
    if stage.holding == Holding.MEMBERS:
        for column in range(population.members.shape[1]):
            population.members[index, column, slot] = population.members[index, column, last]
    elif stage.holding == Holding.QUEUE and slot < last:
        sift(population.queues[index], last, slot, population.queues[index, last])


@inner
def thin(population: Population, index: int, share: float, stream: Any) -> None:
    """Keep each individual of a stage with this chance."""
    stage, before = population.stages[index], population.stages[index].count
    if stage.holding == Holding.COUNT:
        stage.count = int(binomial(stream, float(before), share))
    elif stage.holding == Holding.MEMBERS:
        for slot in range(before - 1, -1, -1):
            if stream.random() >= share:
                remove(population, index, slot)
    else:
        heap = population.queues[index]
        stage.count = 0
        for slot in range(before):
            if stream.random() < share:
                stage.count += 1
                sift(heap, stage.count, stage.count - 1, heap[slot])
