import numpy as np
import pytest
from helpers import close, codes, discrete, values

from instar import analyze, from_matrix

U = [[0.2, 0], [0.3, 0.8]]


def test_age_from_stage():
    result = analyze(from_matrix(survival=U, reproduction=[[0, 2], [0, 0]]))
    assert result.life_table.survivorship[:4] == close([1, 0.5, 0.34, 0.26])
    assert result.life_table.fertility[:3] == close([0, 2 * 0.3 / 0.5, 2 * 0.3 / 0.34])
    assert values(result.maturity) == close([0.375, 1 + 1 / 0.8, 0.2 / 0.64])


def test_variance_of_lifespan():
    result = analyze(from_matrix(survival=U))
    assert values(result.remaining_life) == close([3.125, 5])
    assert values(result.lifespan.variance_by_stage) == close([13.671875, 20])
    mixed = analyze(from_matrix(survival=U), newborn={"stage_1": 0.5, "stage_2": 0.5})
    assert mixed.lifespan.variance == close(17.714844)


def test_no_age_at_maturity_for_those_who_never_mature():
    result = analyze(from_matrix(survival=[[0, 0], [0, 0.5]], reproduction=[[0, 3], [0, 0]]))
    assert (result.maturity.chance, result.maturity.age, result.R0) == (0, None, 0)
    assert "never matures" in result.undefined["maturity.age"]


def test_constant_mortality():
    result = analyze(from_matrix(survival=[[0.9]], reproduction=[[0.2]]))
    assert (result.life_expectancy, result.longevity) == close((10, 44))
    assert (result.entropy.keyfitz_discrete, result.entropy.keyfitz) == close((1, -9 * np.log(0.9)))
    share = 0.9 / 1.1
    assert result.entropy.demetrius == close(
        -np.log(1 - share) - share * np.log(share) / (1 - share)
    )
    assert analyze("salmon").entropy.demetrius == close(0)


def test_immortals_withhold_only_what_is_infinite():
    survival = [[0, 0, 0], [0.5, 0.5, 0], [0.1, 0, 1]]
    barren = analyze(from_matrix(survival=survival, reproduction=[[0, 2, 0], [0, 0, 0], [0, 0, 0]]))
    assert (barren.R0, barren.life_expectancy) == (close(2), None)
    assert values(barren.remaining_life) == [None, 2, None]
    assert "stage_3" in barren.undefined["life_expectancy"]
    breeding = analyze(
        from_matrix(survival=survival, reproduction=[[0, 2, 1], [0, 0, 0], [0, 0, 0]])
    )
    assert (breeding.R0, "immortal" in codes(breeding)) == (None, True)
    assert breeding.lambda_ > 1


def test_kinds_of_newborn_are_weighted_by_the_next_generation_eigenvector():
    births, clones = np.array([[0.1, 2], [0, 0]]), np.array([[0, 0], [0, 0.3]])
    visits = np.linalg.inv(np.eye(2) - U)
    roots, vectors = np.linalg.eig((births + clones) @ visits)
    mix = vectors[:, roots.argmax()] / vectors[:, roots.argmax()].sum()
    result = analyze(from_matrix(survival=U, reproduction=births, clones=clones))
    assert (result.R0, result.life_expectancy) == close((roots.max(), (visits @ mix).sum()))
    assert result.euler_lotka.sum == close(1)


@pytest.mark.parametrize(
    ("litter", "variance"),
    [("poisson", 0.6), ("bernoulli", 0.24), ("exact", 0.24), ({"dispersion": 2}, 0.78)],
)
def test_variance_of_offspring_follows_the_litter(litter, variance):
    model = discrete(
        {"n": {"becomes": {"n": 0.5}, "produces": {"n": {"rate": 0.6, "litter": litter}}}}
    )
    assert analyze(model).lifetime_offspring.variance == close(2 * variance + 2 * 0.6**2)


def test_events_tie_offspring_to_the_parents_fate():
    event = {"rate": 0.3, "produces": {"n": 4}, "becomes": {"n": 0.25}}
    model = discrete(
        {"n": {"becomes": {"n": 0.5}, "produces": {"n": 0.2}, "events": {"flower": event}}}
    )
    rng, size = np.random.default_rng(1), 1_000_000
    offspring, alive = np.zeros(size), np.arange(size)
    while len(alive):
        fate = rng.random(len(alive))
        offspring[alive] += rng.poisson(0.2 + 4 * (fate < 0.3))
        alive = alive[(fate < 0.075) | (fate > 0.5)]
    found = analyze(model).lifetime_offspring
    assert (found.mean, found.variance) == close((offspring.mean(), offspring.var()), 0.01)
