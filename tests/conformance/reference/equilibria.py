"""The equilibrium with the population present, found one generation at a time, and its roots."""

import numpy as np

from conformance.reference import inputs
from conformance.reference.census import first_variables
from conformance.reference.chain import ChainCensus
from conformance.reference.demography import Demography
from conformance.reference.projection import FAR_FUTURE, next_numbers

MOST_GENERATIONS = 1000
NUDGE = 1e-6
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
    census.state = state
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


def one_step(steady, memories, state):
    """The map of a state that ends with the recent values of each of the `memories`, newest first.

    Columns are separate populations.
    """
    chain = steady.chain
    sizes = [mesh.size for mesh in chain.meshes.values()] + [len(chain.model.variables)]
    pieces = np.split(state, np.cumsum([*sizes, *memories.values()])[:-1])
    numbers = dict(zip(chain.meshes, pieces, strict=False))
    variables = dict(zip(chain.model.variables, pieces[len(sizes) - 1], strict=True))
    pasts = dict(zip(memories, pieces[len(sizes) :], strict=True))
    census = ChainCensus(chain, numbers, FAR_FUTURE, variables, steady.weather, [])
    census.earlier = lambda *lag: pasts[lag][-1]
    row = np.zeros((1, state.shape[1]))
    following = [own + np.zeros_like(numbers[name]) for name, own in next_numbers(census).items()]
    following += [value + row for value in census.next_variables().values()]
    for (name, _), past in pasts.items():
        following += [census.value(name) + row, past[:-1]]
    return np.vstack(following)


def arrivals_vary(model):
    flows = [flow for stage in model.stages.values() for flow in stage.births]
    return any(model.changes_with_time(x) for flow in flows for x in flow.arrival.values())


def leading_root(steady):
    """From the Jacobian of one step: a multiplier, or in continuous time a rate."""
    chain, memories = steady.chain, {}

    def remembering(name, delay):
        memories[name, float(delay)] = round(delay / chain.exposure)
        return steady.value(name)

    probe = steady_census(chain, steady.state)
    probe.earlier = remembering
    next_numbers(probe), probe.next_variables()
    pasts = [np.full(steps, np.sum(steady.value(name))) for (name, _), steps in memories.items()]
    state = np.hstack([steady.state, *pasts])[:, None]
    nudges = NUDGE * np.eye(len(state))
    # Where the state on arrival depends on the population, `Mesh` places one population at a time.
    batches = np.split(nudges, len(state) if arrivals_vary(chain.model) else 1, axis=1)
    changes = [
        one_step(steady, memories, state + batch) - one_step(steady, memories, state - batch)
        for batch in batches
    ]
    multipliers = np.linalg.eigvals(np.hstack(changes) / (2 * NUDGE))
    largest = complex(multipliers[abs(multipliers).argmax()])
    root = np.log(largest) / chain.step if chain.model.continuous else largest
    return np.array([root.real, abs(root.imag)])
