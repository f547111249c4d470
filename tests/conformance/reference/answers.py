"""The reference's answers, extrapolated to a mesh and a step of zero (Richardson).

Each answer is a dict of `Estimate`s. The error is what dropping the coarsest chain would change.
"""

import copy
import json
from functools import lru_cache, wraps
from typing import Any, NamedTuple

import numpy as np

from conformance.reference import branching, projection
from conformance.reference.chain import Chain, ChainCensus
from conformance.reference.demography import Demography
from conformance.reference.equilibria import leading_root, settle
from conformance.reference.individuals import Simulation
from conformance.reference.inputs import in_average_year


class Estimate(NamedTuple):
    value: Any
    error: Any


def remembered(function):
    """Several engines are asked the same question, so keep the latest answers."""

    @lru_cache(maxsize=4)
    def from_text(text, **options):
        return function(*json.loads(text), **options)

    @wraps(function)
    def remembering(*arguments, **options):
        return from_text(json.dumps(arguments), **options)

    return remembering


def chains(table, coarse=False):
    """Ever finer chains, each with the small quantity in whose powers its error runs.

    Coarse chains are good to about 0.1%, which is enough to judge a sample.
    Steps divide 1/8 and cells come in eights, so that durations and thresholds fall on the mesh.
    """
    stages = table["stages"].values()
    traits = max(len(stage.get("state", {})) for stage in stages)
    if table["time"] == "discrete":
        counts = {0: [0], 1: [32, 48, 64], 2: [8, 16, 24]}[traits]
        return [(1 / max(cells, 1) ** 2, Chain(table, cells)) for cells in counts]
    if any("diffusion" in stage for stage in stages):
        # Central differences are of second order, and stable only if the step is too.
        return [(1 / cells**2, Chain(table, cells, 4 / cells**2)) for cells in (16, 24, 32)]
    counts = (16, 24, 32) if coarse else (32, 48, 64, 96)
    return [(1 / cells, Chain(table, cells, 1 / cells)) for cells in counts]


def at_zero(sizes, values):
    """The polynomial through the points, at 0."""
    weights = [np.prod([y / (y - x) for y in sizes if y != x]) for x in sizes]
    return sum(weight * np.asarray(value) for weight, value in zip(weights, values, strict=True))


def extrapolate(levels, question):
    sizes = [size for size, _ in levels]
    results = [question(level) for _, level in levels]
    estimates = {}
    for key in results[0]:
        values = [result[key] for result in results]
        best = at_zero(sizes, values)
        second_best = at_zero(sizes[1:], values[1:]) if len(sizes) > 1 else best
        estimates[key] = Estimate(best, abs(best - second_best))
    return estimates


@remembered
def when_rare(table):
    def question(chain):
        demography = Demography(projection.when_rare(chain))
        return demography.growth() | demography.lives() | demography.maturity()

    return extrapolate(chains(in_average_year(table)), question)


@remembered
def series(table, names, times, coarse=False):
    def question(chain):
        return {name: x[:, 0] for name, x in projection.series(chain, names, times).items()}

    return extrapolate(chains(table, coarse), question)


@remembered
def series_in_random_weather(table, names, times, replicates):
    """Arrays of times by replicates. Every chain meets the same weather."""
    levels = chains(table, coarse=True)[:2]
    estimates = extrapolate(levels, lambda x: projection.series(x, names, times, replicates))
    return {name: estimate.value for name, estimate in estimates.items()}


@remembered
def variances_and_extinction(table, until, coarse=False):
    return extrapolate(chains(table, coarse), lambda chain: branching.chance(chain, until))


@remembered
def individuals(table, names, times, replicates):
    return Simulation(table, replicates, seed=0).run(names, times)


@remembered
def settled(table):
    return [(size, settle(chain)) for size, chain in chains(in_average_year(table))]


def equilibrium(table):
    names = [*table["stages"], *table.get("variables", {})]
    return extrapolate(settled(table), lambda x: {name: np.sum(x.value(name)) for name in names})


def root(table):
    levels = chains(in_average_year(table), coarse=True)
    return extrapolate(levels, lambda chain: {"root": leading_root(settle(chain))})["root"]


@remembered
def periodic_growth(table, period, stages=("young", "adult")):
    levels = chains(table, coarse=True)
    return extrapolate(levels, lambda chain: projection.periodic_growth(chain, period, stages))["r"]


def invasion(table, changes):
    """The growth of a rare mutant with other parameters, in the resident's totals and variables."""

    def question(resident):
        mutant = copy.copy(resident.chain)
        mutant.model = copy.copy(resident.model)
        mutant.model.parameters = resident.model.parameters | changes
        moment = resident.time, resident.values, resident.weather
        census = ChainCensus(mutant, resident.numbers, *moment, [])
        census.earlier = resident.earlier
        census.entries = resident.entries
        census.deaths = resident.deaths
        return Demography(census).growth()

    return extrapolate(settled(table), question)


def outline(table, names, times):
    """The series on one very coarse chain: rough, but equal for models that mean the same."""
    chain = Chain(table, cells=8, step=1 / 16)
    return projection.series(chain, names, times)
