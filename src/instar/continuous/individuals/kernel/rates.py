"""Everyone's rates at one moment, and the totals and densities on which they depend."""

from __future__ import annotations

from typing import Any

from instar.arrays import Floats
from instar.continuous.individuals.kernel.past import lagged_value
from instar.continuous.individuals.kernel.records import (
    ASKER_SLOT,
    DIFFUSION_STEP_SLOT,
    MARGIN_ROW,
    NONE,
    TIME_SLOT,
    Holding,
    Plan,
    Population,
    Summing,
)
from instar.evaluation.calling import Rates, call_rates, inlined, inner
from instar.lifecycle.validity import ROUNDOFF


@inlined
def run_code(
    plan: Plan, code: int, count: int, shared: Floats, columns: Floats, out: Floats
) -> None:
    own = plan.codes[code]
    call_rates(
        Rates(own.address, plan.constants[own.first_constant :]), count, shared, columns, out
    )


@inlined
def distinct(stage: Any) -> int:
    """How many of the stage's individuals have rates of their own."""
    return stage.count if stage.holding == Holding.MEMBERS else min(stage.count, 1)


@inlined
def alike(population: Population, index: int) -> float:
    """For how many each of those stands. A sample gets only its share of the immigrants."""
    stage = population.stages[index]
    if index == len(population.stages) - 1:
        return 1 / population.state[0].scale
    return 1.0 if stage.holding == Holding.MEMBERS else float(stage.count)


@inlined
def _place(trait: Any, value: float) -> tuple[int, float]:
    """The histogram's node below a value, and the share that belongs to the node above."""
    if trait.cells == 0:
        return 0, 0.0
    position = min(max((value - trait.low) / trait.cell_width, 0.0), float(trait.cells))
    node = min(int(position), trait.cells - 1)
    return node, position - node


@inlined
def _width(trait: Any, node: int) -> float:
    """The part of the range that a node stands for."""
    if trait.cells == 0:
        return 1.0
    return trait.cell_width / 2 if node == 0 or node == trait.cells else trait.cell_width


@inner
def _take_density(own: Any, stages: Any, traits: Any, members: Floats, cells: Floats) -> None:
    """By linear binning: each individual is shared among the nearest nodes, and the density is
    interpolated from them, so it changes smoothly. Nobody counts towards its own density."""
    first, second = traits[own.stage, 0], traits[own.stage, 1]
    for row in range(first.cells + 2):
        for column in range(second.cells + 2):
            cells[row, column] = 0.0
    for i in range(stages[own.stage].count):
        row, down = _place(first, members[own.stage, 0, i])
        column, across = _place(second, members[own.stage, 1, i])
        cells[row, column] += (1 - down) * (1 - across)
        cells[row, column + 1] += (1 - down) * across
        cells[row + 1, column] += down * (1 - across)
        cells[row + 1, column + 1] += down * across
    for i in range(stages[own.asker].count):
        row, down = _place(first, members[own.asker, own.first_trait, i])
        column, across = _place(second, members[own.asker, own.second_trait, i])
        density = 0.0
        for j in range(2):
            for k in range(2):
                share = (down if j else 1 - down) * (across if k else 1 - across)
                others = cells[row + j, column + k] - (share if own.asker == own.stage else 0.0)
                volume = _width(first, row + j) * _width(second, column + k)
                density += share * max(others, 0.0) / volume
        members[own.asker, own.slot, i] = density


@inlined
def _total(plan: Plan, population: Population, own: Any) -> float:
    count, weights = population.stages[own.stage].count, population.weights
    run_code(plan, own.code, count, population.shared, population.members[own.stage], weights)
    total = 0.0
    for i in range(count):
        total += weights[0, i]
    return total


@inner
def take_sums(plan: Plan, population: Population, for_output: bool) -> None:
    """Those that the rates need, or else the rest."""
    members, shared = population.members, population.shared
    for own in plan.sums:
        if own.only_reported != for_output:
            continue
        if own.summing == Summing.TOTAL:
            shared[own.slot] = _total(plan, population, own)
        elif own.summing == Summing.DENSITY:
            _take_density(own, population.stages, population.traits, members, population.cells)
        else:
            for i in range(population.stages[own.asker].count):
                for trait in range(len(population.newcomer)):
                    shared[ASKER_SLOT + trait] = members[own.asker, trait, i]
                members[own.asker, own.slot, i] = _total(plan, population, own)


@inner
def evaluate(plan: Plan, population: Population, when: int, time: float) -> int:
    """Fill in the rates of NOW or of the TRIAL. Gives a stage with an impossible one, or NONE."""
    shared, stages = population.shared, population.stages
    shared[TIME_SLOT] = time
    shared[DIFFUSION_STEP_SLOT] = population.state[0].diffusion_step
    for stage in stages:
        shared[stage.count_slot] = stage.count
    for variable in population.variables:
        shared[variable.slot] = variable.value
    for k in range(len(population.lags)):
        shared[population.lags[k].slot] = lagged_value(population.lags[k], population.past[k], time)
    if len(plan.sums):
        take_sums(plan, population, False)

    at_fault = NONE
    for index in range(len(stages)):
        count, rates = distinct(stages[index]), population.rates[when, index]
        if count == 0:
            continue
        run_code(plan, stages[index].rates_code, count, shared, population.members[index], rates)
        impossible = 0
        for i in range(count):
            impossible += not rates[MARGIN_ROW, i] >= -ROUNDOFF
        if impossible and at_fault == NONE:
            at_fault = index
    return at_fault


@inlined
def stage_hazard(plan: Plan, population: Population, when: int, index: int) -> float:
    """The rate at which anything happens to anyone in a stage."""
    stage, total = population.stages[index], 0.0
    for fate in range(stage.first_fate, stage.end_fate):
        row = plan.fates[fate].rate_row
        for i in range(distinct(stage)):
            total += population.rates[when, index, row, i]
    return max(total, 0.0) * alike(population, index)
