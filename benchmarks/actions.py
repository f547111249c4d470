"""Random runs under a quota and a ceiling, against vectorised NumPy."""

import numpy as np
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
