"""Whole individuals who do not affect each other, by generating functions.

G(class) is E[product of s over all descendants at the end]. One step earlier it is the mean, over
the fates, of the product of G over those who are there after the step.
"""

import numpy as np

from conformance.reference import laws, projection

# log E[exp(x * X)] at these x gives the cumulants of X by Cauchy's formula, to order radius ** 4.
RADIUS = 0.002
CIRCLE = RADIUS * np.array([1, 1j, -1, -1j])


def mean_and_variance(on_circle):
    coefficients = np.fft.fft(np.log(on_circle)).real / len(CIRCLE)
    return coefficients[1] / RADIUS, 2 * coefficients[2] / RADIUS**2


def of_litters(litters, later):
    product = 1.0
    for litter in litters:
        each = 1 + litter.where.T @ (later[litter.target] - 1)
        product = product * laws.litter_generating_function(litter.litter, litter.amount, each)
    return product


def of_individual(prospects, later):
    mean = 1.0
    for fate in prospects.fates:
        itself = 1 + sum(x.amount * (x.where.T @ (later[x.target] - 1)) for x in fate.moves)
        mean = mean + fate.chance * (itself * of_litters(fate.births, later) - 1)
    return mean * of_litters(prospects.births, later)


def of_population(history, s):
    """E[product of s[stage] ** number in that stage] at the last census."""
    meshes = history[0].chain.meshes
    later = {name: np.ones((mesh.size, 1)) * s[name] for name, mesh in meshes.items()}
    product = 1.0
    for census in reversed(history[:-1]):
        for name in meshes:
            product = product * of_litters(census.immigrants(name), later)
        later = {
            name: of_individual(census.prospects(name), later) * np.ones_like(later[name])
            for name in meshes
        }
    for name in meshes:
        product = product * of_litters(history[0].founders(name), later)
    return product[0]


def chance(chain, until):
    """The chance that nobody is there at the end, and the variance of each stage's number."""
    names = list(chain.meshes)
    # All at once: a column with s = 0, then the circle for each stage in turn.
    turns = np.exp(np.kron(np.eye(len(names)), CIRCLE))
    s = dict(zip(names, np.pad(turns, [(0, 0), (1, 0)]), strict=True))
    values = of_population(projection.censuses(chain, until), s)
    result = {"extinct": values[0].real}
    for name, on_circle in zip(names, values[1:].reshape(len(names), -1), strict=True):
        result[name] = mean_and_variance(on_circle)[1]
    return result
