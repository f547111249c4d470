"""Random runs, against a hand-written Numba loop and vectorised NumPy."""

import numba
import numpy as np
from timing import DATA, best, report, skipped

import instar


@numba.njit
def by_hand(matrices, start, runs, years):
    gone, following = 0, np.empty(len(start))
    for _ in range(runs):
        vector, least = start.copy(), np.inf
        for _ in range(years):
            matrix = matrices[np.random.randint(len(matrices))]  # noqa: NPY002
            for i in range(len(start)):
                following[i] = 0.0
                for j in range(len(start)):
                    following[i] += matrix[i, j] * vector[j]
            vector, following = following, vector
            least = min(least, vector.sum())
        gone += least <= 100
    return gone / runs


def vectorised_droughts(runs):
    rng, numbers = np.random.default_rng(1), np.zeros((runs, 19), dtype=np.int64)
    numbers[:, 4], earlier = 16, rng.lognormal(4.3, 0.45, runs)
    for _ in range(100):
        rain, adults = rng.lognormal(4.3, 0.45, runs), numbers[:, 3:].sum(axis=1)
        foaling = 1 / (1 + np.exp(1.6 - 0.012 * rain - 0.006 * earlier + 0.02 * adults))
        survival = np.outer(np.where(rain < 40, 0.7, 1), [0.8] + [0.93] * 17)
        numbers, earlier = (
            np.column_stack(
                [rng.binomial(adults, foaling / 2), rng.binomial(numbers[:, :-1], survival)]
            ),
            rain,
        )
    return np.mean(numbers.sum(axis=1) == 0)


def main():
    drought = instar.example("drought")

    def droughts(threads=None):
        return instar.viability(
            drought, until=100, replicates=20_000, seed=1, threads=threads
        ).extinction_probability

    report(
        "droughts: vectorised NumPy / Instar",
        *best(lambda: vectorised_droughts(20_000), droughts, repeats=3),
        at_least=3,
    )
    report(
        "droughts: one thread / two",
        *best(lambda: droughts(1), lambda: droughts(2), repeats=5),
        at_least=1.7,
    )

    def city(method):
        return lambda: instar.simulate(
            "measles", 3650, every=7, individuals=True, method=method, seed=1, set={"city": 1e7}
        )

    report(
        "measles in a city of ten million: exact / leap",
        *best(city("exact"), city("leap"), repeats=1),
    )
    if not (DATA / "hudsonia").exists():
        return skipped("Hudsonia", "the files are absent")
    start, years = (
        np.array([4264.0, 3, 30, 16, 25, 5]),
        [instar.load(path) for path in sorted((DATA / "hudsonia").iterdir())],
    )
    model, matrices = (
        instar.from_matrices(years, initial=start),
        np.array([instar.analyze(year).matrix for year in years]),
    )
    times = best(
        lambda: (
            instar.viability(
                model, until=100, threshold=100, replicates=5000
            ).extinction_probability
        ),
        lambda: by_hand(matrices, start, 5000, 100),
        repeats=15,
    )
    return report("Hudsonia, 5,000 runs / hand-written Numba", *times, at_most=1)
