"""Thousands of classes, against closed forms and long runs."""

import numpy as np
import pytest
from helpers import close, continuous, discrete
from scipy.optimize import brentq

from instar import InputError, Model, analyze, bifurcate, equilibrium, evolve, simulate

pytestmark = pytest.mark.long

AGES, MATURITY, SURVIVAL = 3000, 600, 0.999
SURVIVORSHIP = SURVIVAL ** np.arange(AGES)
IS_MATURE = np.arange(AGES) >= MATURITY


def by_age(births, survival=SURVIVAL, ages=AGES, name="N", **more):
    return {"ages": [0, ages - 1], "becomes": {name: survival}, "produces": {name: births}} | more


def long_lived(b=0.01):
    stage = by_age(f"b * (age >= {MATURITY}) * exp(-N / 1000)", initial=100)
    return discrete({"N": stage}, parameters={"b": b})


def lotka(multiplier, b):
    """Zero at each multiplier of `long_lived` at its equilibrium."""
    offspring = SURVIVORSHIP @ IS_MATURE
    crowding = np.log(b * offspring) / SURVIVORSHIP.sum()
    discounted = SURVIVORSHIP * multiplier ** -(np.arange(AGES) + 1.0)
    return discounted @ (IS_MATURE / offspring - crowding) - 1


def two_traits(name, survival, births, second="0.5 * y + 0.2 * x"):
    """With constant survival, a cohort's traits stay normal."""
    newborn = {"x": "normal(0, 0.3)", "y": "normal(0, 0.3)"}
    growth = {"x": "normal(0.4 + 0.6 * x, 0.25)", "y": f"normal({second}, 0.25)"}
    return {
        "state": {"x": [-3, 4], "y": [-3, 4]},
        "becomes": {name: {"rate": survival, **growth}},
        "produces": {name: {"rate": births, **newborn}},
        "initial": {"count": 100, **newborn},
    }


def fertility_by_age(slope=0.5, ages=400):
    """The mean of exp(slope * (x + y)) in a cohort of `two_traits`."""
    step = np.array([[0.6, 0], [0.2, 0.5]])
    mean, covariance = np.zeros(2), 0.09 * np.eye(2)
    found = []
    for _ in range(ages):
        found.append(np.exp(slope * mean.sum() + slope**2 * covariance.sum() / 2))
        mean = step @ mean + [0.4, 0]
        covariance = step @ covariance @ step.T + 0.0625 * np.eye(2)
    return np.array(found)


def fish(b=1.0):
    stage = two_traits("N", "s", "b * exp(0.5 * (x + y) - N / 1000)")
    return discrete({"N": stage}, parameters={"b": b, "s": 0.6})


def fish_multipliers(b):
    """From the renewal equation. Times 1 - 0.6 / multiplier, its terms soon become negligible."""
    survivorship = 0.6 ** np.arange(400)
    births = survivorship * fertility_by_age()
    crowding = np.log(b * births.sum()) / survivorship.sum()
    renewal = [1, *(crowding * survivorship - births / births.sum())]
    roots = np.roots(np.convolve(renewal, [1, -0.6])[:35])
    return roots[np.argsort(-np.abs(roots))]


def test_thousands_of_ages_obey_euler_and_lotka():
    result = equilibrium(long_lived())
    assert result.values["N"] == close(1000 * np.log(0.01 * SURVIVORSHIP @ IS_MATURE), 1e-10)
    assert result.parameters["b"].sensitivity["N"] == close(1000 / 0.01)
    assert result.stable
    assert len(result.roots) > 3
    for root in result.roots:
        assert abs(lotka(complex(*root), 0.01)) < 1e-7
    growth = brentq(
        lambda m: 0.01 * (SURVIVORSHIP * m ** -np.arange(1.0, AGES + 1)) @ IS_MATURE - 1, 1, 2
    )
    assert result.others[0].leading_root == close([growth, 0], 1e-10)


def test_the_leading_root_where_all_breed_at_one_age():
    """All its multipliers are within 0.1% of the unit circle."""
    ages = 900
    stage = by_age(f"20 * (age == {ages - 1}) / (1 + N / 1000)", ages=ages, initial=1)
    result = equilibrium(discrete({"N": stage}))
    survivorship = SURVIVAL ** np.arange(ages)
    offspring = 20 * survivorship[-1]
    assert result.values["N"] == close(1000 * (offspring - 1), 1e-10)
    renewal = -(1 - 1 / offspring) * survivorship / survivorship.sum()
    renewal[-1] += 1
    roots = np.roots([1, *-renewal])
    leading = complex(*result.leading_root)
    assert np.abs(roots - leading).min() < 1e-10
    assert abs(leading) == close(np.abs(roots).max(), 1e-9)
    assert result.stable == (abs(leading) < 1)
    assert result.others[0].leading_root == close([offspring ** (1 / ages), 0], 1e-10)


def test_a_long_lag():
    stage = {"becomes": {"N": 0.99}, "produces": {"N": "0.1 * exp(-lag(N, 2000) / 100)"}}
    result = equilibrium(discrete({"N": stage}))
    assert result.values["N"] == close(100 * np.log(10), 1e-10)
    root = complex(*result.leading_root)
    assert root - 1 == close(-0.01 * np.log(10) * root**-2000)
    assert result.stable is False
    assert 4000 < result.period < 8000  # the slowest oscillation, of two to four lags


@pytest.mark.parametrize("mesh", [None, 100])
def test_two_traits(mesh):
    result = equilibrium(fish(), mesh=mesh)
    ages = np.arange(400)
    births = 0.6**ages * fertility_by_age()
    exact = 1000 * np.log(births.sum())
    assert result.values["N"] == close(exact, 1e-8)
    assert mesh or abs(result.values["N"] - exact) <= result.error["values"]["N"] < 1e-6 * exact
    leading = fish_multipliers(1.0)[0]
    assert result.leading_root == close([leading.real, abs(leading.imag)])
    assert result.stable
    assert result.parameters["s"].sensitivity["N"] == close(
        1000 * (ages @ births) / 0.6 / births.sum()
    )


def test_an_invader_with_two_traits():
    stages = {
        "N": two_traits("N", 0.6, "exp(0.5 * (x + y) - (N + M) / 1000)"),
        "M": two_traits("M", 0.7, "b * exp(0.3 * (x + y) - (N + M) / 1000)"),
    }
    result = analyze(discrete(stages, parameters={"b": 1.2}), invader="M")
    ages = np.arange(400)
    births = 1.2 * 0.7**ages * fertility_by_age(0.3) / (0.6**ages @ fertility_by_age())
    growth = brentq(lambda m: births @ m ** -(ages + 1.0) - 1, 0.8, 2)
    assert close([births.sum(), growth], 1e-8) == [result.R0, result.lambda_]
    generation = (ages + 1) * births @ growth ** -(ages + 1.0)
    assert result.parameters["b"].elasticity == close(1 / generation)


def test_an_infection_of_thousands_of_ages():
    """Its births are a feedback, as they come from the hosts."""
    stages = {
        "S": {
            "immigration": 10,
            "becomes": {"S": "0.9 * exp(-I / 1e4)", "I": "0.9 * (1 - exp(-I / 1e4))"},
        },
        "I": {"ages": [0, 1999], "becomes": {"I": 0.995}},
    }
    model = discrete(stages)
    duration = (0.995 ** np.arange(2000)).sum()
    assert close(0.009 * duration, 1e-7) == analyze(model, invader="I").R0

    def excess(ill):
        escape = np.exp(-ill / 1e4)
        return 0.9 * (1 - escape) * 10 / (1 - 0.9 * escape) * duration - ill

    result = equilibrium(model)
    assert result.values["I"] == close(brentq(excess, 1, 1e5), 1e-9)
    growth = brentq(lambda m: 0.009 / m * ((0.995 / m) ** np.arange(2000)).sum() - 1, 1, 2)
    assert result.others[0].leading_root == close([growth, 0], 1e-8)


def test_evolution_with_two_traits_maximises_r0():
    stage = two_traits("N", "s", "4 * (1 - s ** 2) ** 2 * exp(0.5 * (x + y) - N / 1000)")
    (best,) = evolve(discrete({"N": stage}, parameters={"s": 0.5}), "s=0.2:0.8").strategies
    ages, fertility = np.arange(400), fertility_by_age()

    def slope(s):
        return ages * s**ages @ fertility / (s**ages @ fertility) - 4 * s**2 / (1 - s**2)

    assert (best.value, best.kind) == (close(brentq(slope, 0.2, 0.8), 1e-5), "continuously stable")


def test_evolution_with_thousands_of_ages():
    stage = by_age(f"b * (age >= {MATURITY}) * exp(-N / 1000)", "exp(-b / 20)", initial=100)
    (best,) = evolve(discrete({"N": stage}, parameters={"b": 0.01}), "b=0.005:0.03").strategies
    ages = np.arange(MATURITY, AGES)

    def slope(b):
        return 1 / b - np.average(ages, weights=np.exp(-b * ages / 20)) / 20

    assert best.value == close(brentq(slope, 0.005, 0.03), 1e-5)


def test_bifurcations_with_two_traits():
    """On the mesh that is followed, the flip lies in the step before its true one."""
    invasion, loss = bifurcate(fish(), "b=0.1:40", points=12).points
    assert invasion.value == close(1 / (0.6 ** np.arange(400) @ fertility_by_age()))
    assert loss.value == close(brentq(lambda b: abs(fish_multipliers(b)[0]) - 1, 1, 40))


def test_a_cycle_starts_among_thousands_of_ages():
    stage = by_age(
        f"b * (age >= {MATURITY}) * exp(-total(N, age >= {MATURITY}) / 1000)", initial=100
    )
    [point] = bifurcate(
        discrete({"N": stage}, parameters={"b": 0.1}), "b=0.02:0.4", points=8
    ).points
    assert point.kind == "neimark-sacker"
    births = SURVIVORSHIP * IS_MATURE
    turns = np.exp(-2j * np.pi / point.period * np.arange(1, AGES + 1))
    assert (1 - np.log(point.value * births.sum())) * (births @ turns) / births.sum() == close(
        1, 1e-5
    )


@pytest.mark.parametrize("open_ended", [False, True])
def test_age_by_size_against_a_long_run(open_ended):
    newborn = {"z": "normal(0, 0.5)"}
    stage = {
        "ages": [0, 59],
        "open_ended": open_ended,
        "state": {"z": [-3, 5]},
        "becomes": {
            "N": {
                "rate": "0.97 * logistic(3 + z)",
                "z": "normal(0.8 * z + 0.3 / (1 + N / 5000), 0.3)",
            }
        },
        "produces": {"N": {"rate": "0.3 * (age >= 10) * exp(0.5 * z - N / 1000)", **newborn}},
        "initial": {"count": 10, **newborn},
    }
    model = discrete({"N": stage})
    result = equilibrium(model)
    run = np.array(simulate(model, 600).series["N"])
    assert result.values["N"] == close(run[-1], 1e-7)
    assert result.stable
    # What is left of the start dies away as fast as the leading root says.
    early, late = (np.abs(run[t : t + 100] - run[-1]).max() for t in (100, 250))
    assert (late / early) ** (1 / 150) == close(np.hypot(*result.leading_root), 0.01)


def test_crowding_within_each_of_thousands_of_ages():
    stage = by_age(
        f"0.02 * (age >= {MATURITY})", f"{SURVIVAL} / (1 + density(N) / 1000)", initial=1
    )

    def cohort(newborn):
        return SURVIVORSHIP / (1 / newborn + (1 - SURVIVORSHIP) / (1 - SURVIVAL) / 1000)

    newborn = brentq(lambda n: 0.02 * cohort(n) @ IS_MATURE - n, 1e-3, 1e3)
    result = equilibrium(discrete({"N": stage}))
    assert result.values["N"] == close(cohort(newborn).sum(), 1e-9)
    slopes = (cohort(newborn) / newborn) ** 2 / SURVIVORSHIP
    growth = brentq(
        lambda m: 0.02 * (slopes * m ** -np.arange(1.0, AGES + 1)) @ IS_MATURE - 1, 0.99, 1
    )
    assert result.leading_root == close([growth, 0], 1e-9)


def test_an_allee_threshold_among_thousands_of_ages():
    stage = by_age(f"0.02 * (age >= {MATURITY}) * N / (N + 500) * exp(-N / 3000)")
    result = equilibrium(discrete({"N": stage}))

    def excess(n):
        return 0.02 * SURVIVORSHIP @ IS_MATURE * n / (n + 500) * np.exp(-n / 3000) - 1

    threshold, extinct = result.others
    assert result.values["N"] == close(brentq(excess, 1000, 1e5), 1e-9)
    assert threshold["values"]["N"] == close(brentq(excess, 1, 1000), 1e-9)
    assert [result.stable, threshold.stable, extinct.stable] == [True, False, True]
    assert extinct.leading_root == [0, 0]  # nobody breeds, so a disturbance ends within one life


def test_a_conserved_sum_with_a_long_duration():
    stages = {
        "S": {"becomes": {"S": "exp(-I / 1e5)", "I": "1 - exp(-I / 1e5)"}, "initial": 990},
        "I": {"duration": 2000, "becomes": {"I": 1}, "next": "S", "initial": 10},
    }
    result = equilibrium(discrete(stages))
    ill = brentq(lambda i: 2000 * (1000 - i) * -np.expm1(-i / 1e5) - i, 1, 1000)
    assert result.values == close({"S": 1000 - ill, "I": ill}, 1e-9)
    assert result.stable
    root, escape = complex(*result.leading_root), np.exp(-ill / 1e5)
    slope = (1000 - ill) * escape / 1e5 - (1 - escape)
    assert slope * (root ** -np.arange(1, 2001)).sum() == close(1)


def test_a_power_law_has_no_root_at_extinction():
    [extinct] = equilibrium("platte_thistle").others
    assert (extinct.stable, extinct.leading_root) == (False, None)


def test_competition_that_reads_self_with_two_traits():
    # Nothing depends on the second trait, so a model without it has the same totals and roots.
    survival = "0.7 * exp(-total(N, logistic(3 * (x - self.x))) / 1000)"
    both = two_traits("N", survival, "0.5 * exp(0.3 * x)")
    one = {
        "state": {"x": [-3, 4]},
        "becomes": {"N": {"rate": survival, "x": both["becomes"]["N"]["x"]}},
        "produces": {"N": {"rate": "0.5 * exp(0.3 * x)", "x": "normal(0, 0.3)"}},
    }
    found, expected = (equilibrium(discrete({"N": stage})) for stage in (both, one))
    assert len(found._best.state) > 1500
    assert found.values == close(expected.values)
    assert found.leading_root == close(expected.leading_root)


def test_a_mesh_with_too_many_pairs_that_compete_is_refused():
    stage = two_traits("N", "0.7 * exp(-total(N, x + y > self.x + self.y) / 1000)", 0.5)
    with pytest.raises(InputError, match="24,010,000 pairs"):
        equilibrium(discrete({"N": stage}), mesh=70)


def by_size(mortality, traits="z"):
    ranges = {trait: [0, 1] for trait in traits}
    return {"state": ranges, "growth": dict.fromkeys(traits, 1), "mortality": mortality}


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (discrete({"N": by_age("1 / (1 + N)", ages=60_000)}), "60,000 classes"),
        (discrete({"N": by_age("1 / (1 + total(N, age > self.age))")}), "that read self"),
        (Model(time="discrete", stages={f"s{k}": {} for k in range(1501)}), "1,501 stages"),
        (continuous({"n": by_size("floor(10 * z) + floor(10 * y)", "zy")}), "3,600 classes in one"),
        (continuous({"n": by_size("floor(130 * z) + density(n)")}), "1,560 classes that read"),
    ],
)
def test_what_is_still_too_large_is_refused(model, words):
    with pytest.raises(InputError, match=words):
        equilibrium(model)
