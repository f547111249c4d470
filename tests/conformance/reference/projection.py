"""Expected numbers, step by step."""

import itertools

import numpy as np

from conformance.reference import inputs
from conformance.reference.census import first_variables
from conformance.reference.chain import ChainCensus

FAR_FUTURE = 1e9
MOST_CYCLES = 200


def nobody(chain):
    return {name: np.zeros((mesh.size, 1)) for name, mesh in chain.meshes.items()}


def run(chain, weather):
    """Yield the census at every step, for ever."""
    variables = first_variables(chain.model)
    numbers = nobody(chain)
    empty = ChainCensus(chain, nobody(chain), 0.0, variables, weather, [])
    for name in numbers:
        for group in empty.founders(name):
            numbers[name] = numbers[name] + group.where @ group.amount

    past = []
    while True:
        time = round(len(past) * chain.step, 12)
        census = ChainCensus(chain, numbers, time, variables, weather, past)
        yield census
        numbers = next_numbers(census)
        variables = census.next_variables()


def next_numbers(census):
    numbers = nobody(census.chain)
    for name, present in census.numbers.items():
        prospects = census.prospects(name)
        for mean, flow in prospects.mean_moves() + prospects.mean_births():
            numbers[flow.target] = numbers[flow.target] + flow.where @ (mean * present)
        for flow in census.immigrants(name):
            numbers[name] = numbers[name] + flow.where @ flow.amount
    return numbers


def censuses(chain, until, replicates=1):
    steps = run(chain, inputs.Weather(chain.model, until, replicates))
    return [next(steps) for _ in range(round(until / chain.step) + 1)]


def series(chain, names, times, replicates=1):
    """For each name, an array of times by replicates."""
    history = censuses(chain, times[-1], replicates)
    wanted = [history[round(time / chain.step)] for time in times]
    return {
        name: np.array([np.broadcast_to(census.value(name), replicates) for census in wanted])
        for name in names
    }


def when_rare(chain):
    """Nobody is there, variables are as they start, and inputs are at their means."""
    variables = first_variables(chain.model)
    return ChainCensus(chain, nobody(chain), FAR_FUTURE, variables, inputs.calm(chain.model), [])


def periodic_growth(chain, period, stages):
    """Stages that feel no crowding are run until every cycle multiplies them by one factor."""
    steps = round(period / chain.step)
    weather = inputs.Weather(chain.model, MOST_CYCLES * period)
    logarithms = []
    for census in itertools.islice(run(chain, weather), 0, MOST_CYCLES * steps, steps):
        logarithms.append(np.log(sum(census.numbers[name].sum() for name in stages)))
        growth = np.diff(logarithms[-4:])
        if len(growth) == 3 and np.ptp(growth) < 1e-6:
            return {"r": growth[-1] / period}
    raise AssertionError("the reference does not settle")
