"""The equilibrium with the population present, found one generation at a time."""

import numpy as np

from conformance.reference import inputs
from conformance.reference.census import first_variables
from conformance.reference.chain import ChainCensus
from conformance.reference.demography import Demography
from conformance.reference.projection import FAR_FUTURE

MOST_GENERATIONS = 1000
SETTLED = 1e-9  # the change in a generation, among a few individuals in all


def steady_census(chain, state):
    """`state` holds the numbers in every class, then the variables. The past was the same."""
    ends = np.cumsum([mesh.size for mesh in chain.meshes.values()])
    *numbers, variables = np.split(state[:, None], ends)
    census = ChainCensus(
        chain,
        dict(zip(chain.meshes, numbers, strict=True)),
        FAR_FUTURE,
        dict(zip(chain.model.variables, variables, strict=True)),
        inputs.calm(chain.model),
        [],
    )
    census.earlier = lambda name, delay: census.value(name)
    return census


def next_generation(chain, state):
    """Those who would be there if the present births and rates had always held."""
    census = steady_census(chain, state)
    demography = Demography(census)
    arrivals = demography.births @ state[: demography.size]
    for name, part in demography.slices.items():
        for flow in census.immigrants(name):
            arrivals[part] += (flow.where @ flow.amount)[:, 0]
    # Half of a time unit's change, so that a variable does not overshoot.
    variables = [
        census.values[name] + (value - census.values[name]) / chain.exposure / 2
        for name, value in census.next_variables().items()
    ]
    return np.hstack([demography.lifetime.solve(arrivals), *variables])


def settle(chain):
    numbers = [np.full(mesh.size, 3 / mesh.size) for mesh in chain.meshes.values()]
    state = np.hstack([*numbers, *first_variables(chain.model).values()])
    for _ in range(MOST_GENERATIONS):
        before = state
        state = next_generation(chain, before)
        if abs(state - before).sum() < SETTLED:
            return steady_census(chain, state)
    raise AssertionError("the reference does not settle")
