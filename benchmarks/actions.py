"""Random runs under a quota and a ceiling against vectorised NumPy, and sprays against SciPy."""

import numpy as np
from scipy.integrate import solve_ivp
from timing import best, report

import instar

RUNS, YEARS = 10_000, 100
HERD = instar.Model(
    time="discrete",
    stages={
        "calf": {"becomes": {"yearling": 0.6}},
        "yearling": {"becomes": {"adult": 0.8}},
        "adult": {"becomes": {"adult": 0.88}, "produces": {"calf": 0.5}, "initial": 150},
    },
    actions={
        "hunt": {"every": 1, "take": {"yearling, adult": 10}},
        "range": {"every": 1, "limit": {"calf, yearling, adult": 300}},
    },
)
SPRAYS = 1_000
APHIDS = instar.Model(
    time="continuous",
    stages={"aphid": {"produces": {"aphid": 0.5}, "mortality": "aphid / 1000", "initial": 100}},
    actions={"spray": {"every": 1, "remove": {"aphid": 0.3}}},
)


def restarted():
    aphids = 100.0
    for _ in range(SPRAYS):
        piece = solve_ivp(lambda _, n: n * (0.5 - n / 1000), (0, 1), [aphids], rtol=1e-6)
        aphids = 0.7 * piece.y[0, -1]
    return aphids


def sprayed():
    return instar.simulate(APHIDS, SPRAYS).series["aphid"][-1]


def vectorised():
    rng = np.random.default_rng(1)
    calves, yearlings = np.zeros((2, RUNS), dtype=np.int64)
    adults = np.full(RUNS, 150)
    least = adults
    for _ in range(YEARS):
        born = rng.poisson(0.5 * adults)
        adults = rng.binomial(adults, 0.88) + rng.binomial(yearlings, 0.8)
        yearlings = rng.binomial(calves, 0.6)
        spared = np.maximum(yearlings + adults - 10, 0)
        yearlings = rng.hypergeometric(yearlings, adults, spared)
        adults = spared - yearlings
        kept = np.minimum(born + spared, 300)
        calves = rng.hypergeometric(born, spared, kept)
        yearlings = rng.hypergeometric(yearlings, adults, kept - calves)
        adults = kept - calves - yearlings
        least = np.minimum(least, kept)
    return least.mean()


def compiled():
    risk = instar.viability(HERD, until=YEARS, replicates=RUNS, seed=1, threads=1)
    return risk.expected_minimum_abundance


def main():
    times = best(vectorised, compiled, repeats=3)
    report("a quota and a ceiling: vectorised NumPy / Instar", *times, at_least=1)
    times = best(restarted, sprayed, repeats=3)
    report("1,000 sprays: solve_ivp restarted at each / Instar", *times, at_least=1)
