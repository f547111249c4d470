"""A metapopulation with dispersal and shared weather, against hand-written NumPy."""

import numpy as np
from scipy import sparse
from timing import best, report

import instar

RUNS = 1000
YEARS = 100
BETWEEN = 0.5
SPREAD = 0.3
THRESHOLD = 100
FOUNDERS = 200
"""In each patch. It is above the equilibrium, so that the least total rests on the weather."""


def ring(count):
    """Most stay, and the rest go to the two nearest patches on each side."""
    shares = {0: 0.7, 1: 0.1, -1: 0.1, 2: 0.04, -2: 0.04}
    return sum(share * np.roll(np.eye(count), shift, axis=0) for shift, share in shares.items())


def capacities(count):
    return np.linspace(30, 90, count)


def metapopulation(count):
    births = "1.2 * weather[patch] / (1 + adult[patch] / capacity[patch])"
    stages = {
        "young": {"becomes": {"yearling": 0.5}},
        "yearling": {"becomes": {"subadult": {"rate": 0.7, "patch": "dispersal"}}},
        "subadult": {"becomes": {"adult": 0.8}},
        "adult": {"becomes": {"adult": 0.8}, "produces": {"young": births}, "initial": FOUNDERS},
    }
    weather = {"distribution": f"lognormal(0, {SPREAD})", "by": "patch", "between": BETWEEN}
    return instar.Model(
        time="discrete",
        groups={"patch": [f"p{k}" for k in range(count)]},
        parameters={"dispersal": ring(count), "capacity": capacities(count)},
        inputs={"weather": weather},
        stages={name: {"by": "patch", **stage} for name, stage in stages.items()},
    )


def births_by_hand(rng, adult):
    """The expected number. One common factor gives lognormal weather its correlation."""
    latent = np.log1p(BETWEEN * np.expm1(SPREAD**2)) / SPREAD**2
    common = np.sqrt(latent) * rng.standard_normal(RUNS)
    weather = np.exp(SPREAD * (common + np.sqrt(1 - latent) * rng.standard_normal(adult.shape)))
    return 1.2 * weather * adult / (1 + adult / capacities(len(adult))[:, None])


def expected_by_hand(count):
    """The mean of each run's least total."""
    rng = np.random.default_rng(1)
    moves = sparse.csr_array(0.7 * ring(count))
    young, yearling, subadult = np.zeros((3, count, RUNS))
    adult = np.full((count, RUNS), float(FOUNDERS))
    least = adult.sum(axis=0)
    for _ in range(YEARS):
        born = births_by_hand(rng, adult)
        adult = 0.8 * (adult + subadult)
        young, yearling, subadult = born, 0.5 * young, moves @ yearling
        least = np.minimum(least, (young + yearling + subadult + adult).sum(axis=0))
    return least.mean()


def whole_by_hand(count):
    rng = np.random.default_rng(1)
    shifts = [0, 1, -1, 2, -2]
    chances = 0.7 * ring(count)[shifts, 0]
    young, yearling, subadult = np.zeros((3, count, RUNS), dtype=np.int64)
    adult = np.full((count, RUNS), FOUNDERS)
    least = adult.sum(axis=0)
    for _ in range(YEARS):
        born = rng.poisson(births_by_hand(rng, adult))
        adult = rng.binomial(adult + subadult, 0.8)
        fates = rng.multinomial(yearling, [*chances, 1 - chances.sum()])
        subadult = sum(np.roll(fates[..., k], shift, axis=0) for k, shift in enumerate(shifts))
        young, yearling = born, rng.binomial(young, 0.5)
        least = np.minimum(least, (young + yearling + subadult + adult).sum(axis=0))
    return least.mean()


def with_instar(model, individuals, years=YEARS):
    options = {"replicates": RUNS, "threshold": THRESHOLD, "seed": 1}
    result = instar.viability(model, until=years, individuals=individuals, **options)
    return result.expected_minimum_abundance


def main():
    small = metapopulation(200)
    large = metapopulation(800)
    (loading,) = best(lambda: instar.load(metapopulation(200)), repeats=3)
    report("200 patches: loading / one second", loading, 1, at_most=1)
    report(
        "200 patches, expected numbers: NumPy / Instar",
        *best(lambda: expected_by_hand(200), lambda: with_instar(small, False), repeats=3),
        at_least=1,
    )
    report(
        "200 patches, whole individuals: NumPy / Instar",
        *best(lambda: whole_by_hand(200), lambda: with_instar(small, True), repeats=1),
        at_least=1,
    )
    report(
        "800 patches / 200, with four times the links",
        *best(lambda: with_instar(large, False), lambda: with_instar(small, False), repeats=1),
        at_most=5,
    )


if __name__ == "__main__":
    main()
