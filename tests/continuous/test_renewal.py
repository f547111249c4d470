"""`analyze` in continuous time."""

import json

import numpy as np
import pytest
from helpers import close, continuous, values
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

import instar
from instar import InputError, analyze
from instar.analysis.growth.continuous import ContinuousAnalysis


def test_blowflies():
    result = analyze("blowfly")
    assert (result.r, result.R0, result.lambda_) == close(
        (0.182035289, 28.6481481, np.exp(0.182035289))
    )
    assert result.generation_time.cohort == close(15.6 + 1 / 0.27)
    assert result.generation_time.parent_age == close(15.6 + 1 / (0.27 + result.r))
    assert result.life_expectancy == close(0.09 * 15.6 / -np.log(0.91) + 0.91 / 0.27)
    assert np.dot(values(result.stable_distribution), values(result.reproductive_value)) == close(1)
    table = result.life_table
    exact = np.where(
        table.age < 15.6, 0.91 ** (table.age / 15.6), 0.91 * np.exp(-0.27 * (table.age - 15.6))
    )
    assert table.survivorship == close(exact, abs=2e-3)


def test_a_rare_population_grows_at_r_in_its_stable_proportions():
    rare = instar.example("blowfly").with_parameters(crowding=1e200)
    result, series = analyze(rare), instar.simulate(rare, 1500, every=1).to_pandas()
    assert np.log(series.adult[1500] / series.adult[1499]) == close(result.r)
    assert series.adult[1500] / series.loc[1500].sum() == close(result.stable_distribution["adult"])
    assert series.loc[1500].sum() == close(
        100 * result.reproductive_value["adult"] * np.exp(1500 * result.r), 1e-5
    )


def test_medfly():
    result = analyze("medfly")
    assert (result.r, result.R0, result.life_expectancy) == close(
        (0.41905662, 961.784803, 62.1530657)
    )
    assert values(result.generation_time) == close([16.3910803, 28.5804569, 13.1672605])

    def alive(age):
        return np.exp(-0.00095 / 0.0581 * np.expm1(0.0581 * age))

    assert result.life_table.survivorship == close(alive(result.life_table.age), abs=1e-9)
    state = result.by_state["fly"]
    weights = alive(state.a) * np.exp(-result.r * state.a)
    assert state.stable_distribution == close(
        weights / quad(lambda a: alive(a) * np.exp(-result.r * a), 0, 200)[0]
    )
    later = [
        quad(
            lambda a: 47 * np.exp(-0.04 * (a - 11) - result.r * a) * alive(a),
            max(x, 11),
            200,
            epsabs=0,
        )[0]
        for x in state.a
    ]
    assert state.reproductive_value / state.reproductive_value[0] == close(later / weights, 1e-6)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("blowfly", "tau"),
        ("blowfly", "q"),
        ("medfly", "maturity"),
        ("fish", "gape"),
        ("fission", "share"),
    ],
)
def test_sensitivities_match_differences(name, key):
    value, result = instar.example(name).parameters[key], analyze(name, rtol=1e-4)
    below, above = (
        analyze(name, set={key: value * factor}, rtol=1e-4) for factor in (0.9999, 1.0001)
    )
    assert result.parameters[key].sensitivity == close((above.r - below.r) / (2e-4 * value), 1e-4)
    assert result.parameters[key].R0_elasticity == close(
        (above.R0 - below.R0) / 2e-4 / result.R0, 1e-3, 1e-9
    )


def test_plain_stages_give_a_matrix_of_rates():
    result = analyze("blowfly_no_delay")
    roots, vectors = np.linalg.eig([[-1 / 15.6, 8.5], [0.91 / 15.6, -0.27]])
    assert (result.r, np.log(result.damping_ratio), result.elasticity.sum()) == close(
        (roots.max(), np.ptp(roots), 1)
    )
    assert values(result.stable_distribution) == close(
        vectors[:, roots.argmax()] / vectors[:, roots.argmax()].sum()
    )


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("gamma(mean=5, sd=7)", stats.gamma(25 / 49, scale=49 / 5)),
        ("lognormal(1.5, 0.3)", stats.lognorm(0.3, scale=np.exp(1.5))),
        ("uniform(2, 6)", stats.uniform(2, 4)),
    ],
)
def test_distributed_durations(text, law):
    model = continuous(
        {
            "young": {"duration": text, "mortality": 0.1, "next": "old"},
            "old": {"mortality": 0.5, "produces": {"young": 3}},
        }
    )
    rate = brentq(
        lambda r: 3 * law.expect(lambda a: np.exp(-(r + 0.1) * a)) / (r + 0.5) - 1, 0, 3, xtol=1e-13
    )
    assert analyze(model).r == close(rate)


@pytest.mark.long
def test_degenerate_life_cycles():
    assert analyze(continuous({"n": {"mortality": 0.3}})).r == close(-0.3)
    assert analyze(continuous({"n": {"duration": 3}})).r is None
    immortal = analyze(continuous({"n": {"produces": {"n": 0.2}}}))
    assert (immortal.r, immortal.R0, immortal.life_expectancy) == (close(0.2), None, None)
    stationary = analyze("blowfly", set={"q": 0.27 / 0.91})
    assert values(stationary.generation_time) == close([15.6 + 1 / 0.27] * 3)
    assert analyze("blowfly", target=1, vary="q").target.value == close(0.296703297)


def fission_by_events():
    document = instar.example("fission").to_dict()
    cell = document["stages"]["cell"]
    cell |= {
        "mortality": 0.1,
        "events": {
            "split": {"rate": "divide", "produces": {"cell": {"rate": 2, "m": "share * m"}}}
        },
    }
    del cell["produces"]
    return instar.Model(**document)


@pytest.mark.long
def test_fission():
    assert (analyze("fission").r, analyze(fission_by_events()).r) == close((0.6, 0.6))


def test_the_generator_agrees_with_the_life_history_within_its_error():
    exact = analyze("von_bertalanffy")
    document = instar.example("von_bertalanffy").to_dict()
    document["stages"]["fish"]["diffusion"] = {"length": 1e-14}
    meshed = analyze(instar.Model(**document))
    for key in ("r", "R0", "life_expectancy"):
        assert abs(getattr(meshed, key) - getattr(exact, key)) <= meshed.error[key] + 1e-10 < 1e-4
    assert meshed.life_table.survivorship == close(np.exp(-0.4 * meshed.life_table.age), abs=1e-5)


def test_growth_under_periodic_forcing():
    model = continuous(
        {"n": {"produces": {"n": "1 + sin(2 * pi * t / 5) ** 2 / (1 + n)"}, "mortality": 1.2}}
    )
    with pytest.raises(InputError, match="--cycle"):
        analyze(model)
    with pytest.raises(InputError, match="do not repeat"):
        analyze(model, cycle=4)
    result = analyze(model, cycle=5)
    assert (result.r, result.cycle_growth, result.R0) == (close(0.3), close(np.exp(1.5)), None)
    assert analyze("blowfly", cycle=30).r == close(0.182035289, 1e-5)


def test_a_periodic_product():
    seasons = np.array([[[0, 2], [0.5, 0.5]], [[0.1, 0], [0.7, 0.9]], [[0.5, 1], [0, 0.8]]])

    def growth(matrices):
        return np.linalg.eigvals(matrices[2] @ matrices[1] @ matrices[0]).real.max()

    result = analyze(instar.from_matrices(seasons, order="cycle"), cycle=3)
    assert (result.cycle_growth, result.lambda_**3) == close((growth(seasons),) * 2)
    nudged = seasons.copy()
    nudged[1, 0, 1] += 1e-7
    assert result.phases[1].sensitivity[0, 1] == close(
        (growth(nudged) - growth(seasons)) / 1e-7, 1e-5
    )
    assert json.loads(result.to_json())["R0"] is None


INERT = {"state": {"z": [0, 1]}, "diffusion": {"z": 0.1}}
"""A trait that nothing reads, which calls for the discretised generator."""
METHODS = ["paths", "cells"]


def agrees(result, key, expected, within):
    """The value is right to within its stated error, which is itself within this share."""
    value, error = result, result.error
    for part in key.split("."):
        value = getattr(value, part)
        error = error[part]
    assert abs(value - expected) <= error + 1e-9 * max(expected, 1), key
    assert error <= within * max(expected, 1), key


def in_cells(stages, method):
    """The same life cycle, with a stage that nobody enters if it is to be cut into cells."""
    unused = {"unused": {"mortality": 9, **INERT}} if method == "cells" else {}
    return continuous(stages | unused)


class Quick(ContinuousAnalysis):
    """With the errors of only those keys that were asked for."""

    @property
    def error(self):
        return self._nested(self._estimates)


def quick(model, *keys, **options):
    result = Quick(model, {"rtol": 1e-4, **options})
    for key in keys or ("r", "lifespan", "lifetime_offspring", "maturity"):
        getattr(result, key)
    return result


def test_exponential_lives_leave_geometric_offspring():
    result = analyze(continuous({"adult": {"mortality": 0.5, "produces": {"adult": 1}}}))
    assert (result.lifespan.mean, result.lifespan.variance) == close((2, 4), 1e-12)
    assert result.lifetime_offspring.mean_by_stage == close({"adult": 2}, 1e-12)
    assert result.lifetime_offspring.variance_by_stage == close({"adult": 6}, 1e-12)
    assert values(result.maturity) == [1, 0, 0]
    assert abs(result.longevity - 2 * np.log(100)) <= result.error["longevity"] < 0.01
    assert json.loads(result.to_json())["error"]["lifespan"]["variance"] < 1e-9


def points(*pairs):
    return lambda f: sum(weight * f(value) for value, weight in pairs)


DURATIONS = [
    (3, None, points((3, 1))),
    ("gamma(mean=3, sd=0)", None, points((3, 1))),
    ("gamma(mean=3, sd=1)", None, stats.gamma(9, scale=1 / 3).expect),
    ("choice([4, 1, 0, 4], [1, 2, 1, 1])", None, points((0, 0.2), (1, 0.4), (4, 0.4))),
    ("choice([2, 9], [1, 0])", None, points((2, 1))),
    ("choice([0, 0])", None, points((0, 1))),
    # Whoever enters at an age draws among the durations that reach it.
    ("choice([1, 2, 4])", 1.5, points((0.5, 0.5), (2.5, 0.5))),
    ("choice([1, 2, 4])", 2, points((0, 0.5), (2, 0.5))),
    ("choice([1, 2, 4])", 2.001, points((1.999, 1))),
    (3, 0.001, points((2.999, 1))),
    ("uniform(1, 4)", 2, stats.uniform(0, 2).expect),
    # An arrival beyond the range is put at its end.
    ("choice([1, 2, 4])", 7, points((0, 1))),
    ("uniform(1, 4)", 7, points((0, 1))),
    (3, 7, points((0, 1))),
    (3, -1, points((3, 1))),
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("duration", "age", "expect"), DURATIONS)
def test_a_juvenile_period_of_any_duration(duration, age, expect, method):
    newborn = {"rate": 2} | ({} if age is None else {"age": age})
    stages = {
        "young": {"duration": duration, "mortality": 0.1, "next": "adult"},
        "adult": {"mortality": 0.5, "produces": {"young": newborn}},
    }
    result = quick(in_cells(stages, method))
    chance, ages, squares = (expect(lambda d, k=k: d**k * np.exp(-0.1 * d)) for k in range(3))
    as_young = (1 - chance) / 0.1
    lifespan = as_young + 2 * chance
    lifespan_squared = 2 * (as_young - ages) / 0.1 + 4 * ages + 8 * chance
    rate = brentq(lambda r: 2 * expect(lambda d: np.exp(-(r + 0.1) * d)) - r - 0.5, 0, 2)
    expected = {
        "r": rate,
        "lifespan.mean": lifespan,
        "lifespan.variance": lifespan_squared - lifespan**2,
        "lifetime_offspring.mean": 4 * chance,
        "lifetime_offspring.variance": 36 * chance - (4 * chance) ** 2,
        "maturity.chance": chance,
        "maturity.age": ages / chance,
        "maturity.age_variance": squares / chance - (ages / chance) ** 2,
    }
    for key, value in expected.items():
        agrees(result, key, value, within=1e-7 if method == "paths" else 1e-2)
    assert result.lifespan.variance_by_stage["adult"] == close(4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("litter", "mean", "variance"),
    [("poisson", 2.5, 2.5), ("exact", 2.5, 0.25), ("bernoulli", 0.3, 0.21)],
)
def test_an_event_ties_the_litter_to_the_parents_fate(litter, mean, variance, method):
    spawn = {
        "rate": 0.6,
        "produces": {"fish": {"rate": mean, "litter": litter}},
        "becomes": {"fish": 0.5},
    }
    result = quick(in_cells({"fish": {"mortality": 0.4, "events": {"spawn": spawn}}}, method))
    # A first event has the chance 0.6, and each further one 0.3.
    events = 0.6 / 0.7
    spread = 0.6 * 1.3 / 0.7**2 - events**2
    assert result.lifetime_offspring.variance == close(events * variance + spread * mean**2)
    assert values(result.maturity) == close([0.6, 1, 1])


@pytest.mark.parametrize("method", METHODS)
def test_offspring_are_poisson_given_the_age_at_death(method):
    fly = {"duration": 6, "mortality": 0.2, "produces": {"fly": "max(0, age - 2)"}}
    result = quick(in_cells({"fly": fly}, method))

    def moment(power):
        early = quad(lambda a: ((a - 2) ** 2 / 2) ** power * 0.2 * np.exp(-0.2 * a), 2, 6)[0]
        return early + 8**power * np.exp(-1.2)

    agrees(result, "lifetime_offspring.variance", moment(1) + moment(2) - moment(1) ** 2, 1e-3)
    agrees(result, "maturity.chance", np.exp(-0.4), 1e-3)
    agrees(result, "maturity.age", 2, 1e-3)
    agrees(result, "maturity.age_variance", 0, 1e-3)


def test_maturity_by_diffusion_is_a_first_passage():
    births = {"cell": {"rate": "2 * (z > 1)", "z": 0}}
    cell = {"state": {"z": [0, 2]}, "diffusion": {"z": 0.5}, "mortality": 0.5, "produces": births}
    result = quick(continuous({"cell": cell}))
    # The time to reach 1 has the Laplace transform 1 / cosh(sqrt(2 s)), here at s = 0.5.
    agrees(result, "maturity.chance", 1 / np.cosh(1), 1e-3)
    agrees(result, "maturity.age", np.tanh(1), 1e-3)
    agrees(result, "maturity.age_variance", np.tanh(1) - 1 / np.cosh(1) ** 2, 1e-3)
    assert abs(result.longevity - 2 * np.log(100)) < 1e-4


def test_several_kinds_of_newborn_add_the_variance_among_them():
    births = {"brief": 0.25, "lasting": 0.75}
    model = continuous(
        {
            "brief": {"mortality": 1, "produces": births},
            "lasting": {"duration": 4, "produces": births},
        }
    )
    result = analyze(model)
    assert result.lifespan.variance == close(0.25 * 2 + 0.75 * 16 - 3.25**2)
    assert result.lifetime_offspring.variance == close(3.25 + result.lifespan.variance)
    assert analyze(model, newborn="lasting").lifespan.variance == close(0, abs=1e-9)


def test_clones_make_an_individual_mature_only_if_nothing_else_does():
    young = {"duration": 2, "next": "old", "clones": {"young": 1}}
    sexual = analyze(continuous({"young": young, "old": {"duration": 1, "produces": {"young": 1}}}))
    clonal = analyze(continuous({"young": young, "old": {"duration": 1}}))
    assert (sexual.maturity.age, clonal.maturity.age) == close((2, 0))
    assert sexual.lifetime_offspring.variance == close(3)


def simulated_lives(sizes, rng):
    """The plants of the next test, exactly: candidate events come at rate 4, and are thinned."""
    age, offspring = np.zeros((2, len(sizes)))
    matured = np.full(len(sizes), np.nan)
    alive = np.ones(len(sizes), dtype=bool)
    while alive.any():
        to_end = (3 - sizes) / 0.5
        wait = np.minimum(rng.exponential(1 / 4, len(sizes)), to_end) * alive
        crosses = np.isnan(matured) & (sizes + 0.5 * wait > 2)
        matured[crosses] = (age + (2 - sizes) / 0.5)[crosses]
        age += wait
        sizes = sizes + 0.5 * wait
        alive &= wait < to_end
        draw = rng.uniform(0, 4, len(sizes))
        flowers = alive & (draw < 0.3 * sizes)
        matured[flowers & np.isnan(matured)] = age[flowers & np.isnan(matured)]
        offspring += flowers * rng.poisson(sizes) + alive * (sizes > 2) * (abs(draw - 2) < 0.75)
        sizes = np.where(flowers, 0.5, sizes)
        alive &= (draw < 3.8) & ~(flowers & (rng.random(len(sizes)) > 0.7))
    return age, offspring, matured[~np.isnan(matured)]


@pytest.mark.parametrize(("seedling", "low", "high"), [(0.2, 0.2, 0.2), ("uniform(0, 1)", 0, 1)])
def test_lifetimes_match_simulated_individuals(seedling, low, high):
    flower = {
        "rate": "0.3 * z",
        "produces": {"plant": {"rate": "z", "z": seedling}},
        "becomes": {"plant": {"rate": 0.7, "z": 0.5}},
    }
    plant = {
        "state": {"z": [0, 3]},
        "growth": {"z": 0.5},
        "mortality": 0.2,
        "produces": {"plant": {"rate": "1.5 * (z > 2)", "z": seedling}},
        "events": {"flower": flower},
    }
    result = quick(continuous({"plant": plant}))
    rng = np.random.default_rng(1)
    count = 30_000
    lifespans, offspring, ages = simulated_lives(rng.uniform(low, high, count), rng)
    for sample, (mean, variance) in [
        (lifespans, values(result.lifespan)[:2]),
        (offspring, values(result.lifetime_offspring)[:2]),
        (ages, values(result.maturity)[1:]),
    ]:
        squares = (sample - sample.mean()) ** 2
        assert abs(sample.mean() - mean) < 4 * stats.sem(sample)
        assert abs(squares.mean() - variance) < 4 * stats.sem(squares)
    assert result.maturity.chance == close(len(ages) / count, abs=0.01)


def test_infinite_moments_are_withheld():
    stages = {
        "young": {"mortality": 1, "becomes": {"old": 1}, "produces": {"young": 2}},
        "old": {},
    }
    sterile = analyze(continuous(stages))
    assert "never die" in sterile.undefined["lifespan"]
    assert sterile.lifetime_offspring.variance == close(2)
    stages["old"] = {"produces": {"young": 1}}
    fertile = analyze(continuous(stages))
    assert (fertile.lifetime_offspring, fertile.maturity.chance) == (None, 1)
    barren = analyze(continuous({"n": {"mortality": 1}}))
    assert values(barren.maturity) == [0, None, None]
    assert barren.undefined["maturity.age"] == "a newborn never matures"


@pytest.mark.parametrize(("power", "variance"), [(2, None), (4, 2 / 9)])
def test_a_heavy_tail_of_survival_has_no_variance(power, variance):
    stage = {"state": {"a": [0, np.inf]}, "growth": {"a": 1}, "mortality": f"{power} / (1 + a)"}
    result = analyze(continuous({"n": stage}))
    assert result.lifespan.mean == close(1 / (power - 1))
    assert result.lifespan.variance == (variance and close(variance))


def test_a_choice_of_durations_beside_a_trait():
    young = {
        "duration": "choice([3, 1])",
        "state": {"z": [0, 1]},
        "growth": {"z": "0.5 * (1 - z)"},
        "next": {"adult": "z"},
    }
    adult = {"mortality": 0.5, "produces": {"young": {"rate": 2, "z": "uniform(0, 0.5)"}}}
    result = quick(continuous({"young": young, "adult": adult}), "R0", rtol=1e-2)
    agrees(result, "R0", 4 * np.mean(1 - 0.75 * np.exp([-0.5, -1.5])), 1e-2)


def test_a_birth_size_at_the_end_of_its_range_has_a_sensitivity_from_inside():
    births = {"n": {"rate": 2, "z": "size"}}
    stage = {"state": {"z": [1, 3]}, "growth": {"z": 1}, "produces": births}
    result = analyze(continuous({"n": stage}, parameters={"size": 1}))
    assert result.parameters["size"].R0_sensitivity == close(-2)
