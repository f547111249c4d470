"""The reference itself: against closed forms, and its two routes against each other."""

import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special, stats

from conformance import chance
from conformance.catalogue import CASES
from conformance.reference import answers
from conformance.reference.individuals import SHORT_STEP


def read(time, text):
    return {"time": time} | tomllib.loads(text)


def assert_equal(estimates, expected, tolerance=1e-5):
    for key, value in expected.items():
        assert estimates[key].value == pytest.approx(value, rel=tolerance, abs=1e-9), key


def test_it_does_not_import_instar():
    code = "import sys, conformance.reference.answers; sys.exit('instar' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], check=True)


def test_a_birth_and_death_process():
    table = read("continuous", "stages.a = { mortality = 0.5, produces.a = 1, initial = 1 }")
    # Life is exponential with mean 2, and offspring are geometric with mean 2.
    lives = {"r": 0.5, "R0": 2, "lifespan.variance": 4, "lifetime_offspring.variance": 6}
    assert_equal(answers.when_rare(table), lives)
    mean = np.exp(0.5 * 2)
    kendall = {"extinct": 0.5 * (mean - 1) / (mean - 0.5), "a": 3 * mean * (mean - 1)}
    assert_equal(answers.variances_and_extinction(table, 2), kendall)


def test_a_galton_watson_process():
    table = read("discrete", "stages.a = { produces.a = 3, initial = 1 }")
    root = optimize.brentq(lambda q: np.exp(3 * (q - 1)) - q, 0, 0.5)
    table["stages"]["b"] = {}
    extinct = answers.variances_and_extinction(table, 5)["extinct"].value
    assert extinct == pytest.approx(root, rel=1e-3)


@pytest.mark.parametrize(
    ("clock", "transform"),
    [
        ("duration = 1", lambda s: np.exp(-s)),
        ("development = 1.25", lambda s: np.exp(-0.8 * s)),
        ('duration = "gamma(shape=2.5, rate=2)"', lambda s: (1 + s / 2) ** -2.5),
        (
            'duration = "choice([0.5, 2], [1, 3])"',
            lambda s: (np.exp(-s / 2) + 3 * np.exp(-2 * s)) / 4,
        ),
        ('duration = "uniform(1, 2)"', lambda s: (np.exp(-s) - np.exp(-2 * s)) / s),
    ],
)
def test_growth_and_equilibrium_by_the_laplace_transform_of_a_duration(clock, transform):
    table = read(
        "continuous",
        f"""
        stages.young = {{ {clock}, mortality = 0.3, next = "adult" }}
        stages.adult = {{ mortality = 0.8, produces.young = "3 / (1 + adult)" }}
        """,
    )
    r = optimize.brentq(lambda r: 3 * transform(r + 0.3) / (r + 0.8) - 1, 0, 2)
    offspring = 3 * transform(0.3) / 0.8
    expected = {"r": r, "R0": offspring, "maturity.chance": transform(0.3)}
    assert_equal(answers.when_rare(table), expected)
    assert_equal(answers.equilibrium(table), {"adult": offspring - 1})


def test_a_delay_equation_by_the_method_of_steps():
    table = read(
        "continuous",
        """
        variables.x = { initial = 1, change = "-lag(x, 1)" }
        stages.a = { duration = 1, immigration = 1, mortality = 0.5 }
        """,
    )
    expected = {"x": [0.5, -0.5], "a": [2 * -np.expm1(-0.25), 2 * -np.expm1(-0.5)]}
    assert_equal(answers.series(table, ["x", "a"], [0.5, 2]), expected)


def test_diffusion_between_walls():
    table = read(
        "continuous",
        """
        define.wave = "total(a, cos(pi * z / 2))"
        stages.a = { state.z = [0, 2], diffusion.z = 0.2, initial.density = "1 + cos(pi * z / 2)" }
        """,
    )
    expected = {"a": [2], "wave": [np.exp(-0.2 * (np.pi / 2) ** 2)]}
    assert_equal(answers.series(table, ["a", "wave"], [1]), expected)


@pytest.mark.parametrize(
    ("eviction", "kept", "total_size"),
    [
        ("nearest", 1, stats.norm.pdf(0) * 0.25),
        ("truncate", 1, stats.norm.pdf(0) * 0.5),
        ("lose", special.ndtr(0), stats.norm.pdf(0) * 0.25),
    ],
)
def test_eviction_of_half_a_normal(eviction, kept, total_size):
    table = read(
        "discrete",
        f"""
        define.size = "total(a, z)"
        [stages.a]
        state.z = [0, 2]
        eviction = "{eviction}"
        becomes.a = {{ rate = 1, z = "normal(0, 0.25)" }}
        initial = {{ count = 1, z = 1 }}
        """,
    )
    assert_equal(answers.series(table, ["a", "size"], [1]), {"a": [kept], "size": [total_size]})


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        "discrete: next back to the same stage",
        "discrete: event that is survived",
        "discrete: event with a litter, dispersion",
        "discrete: ages carried between stages",
        "discrete: eviction, lose",
        "discrete: eviction, truncate",
        "discrete: duration and a trait",
        "discrete: two traits",
        "continuous: age in a choice of durations",
        "continuous: event with a litter, exact",
        "continuous: progress in development",
        "continuous: diffusion that depends on size",
        "continuous: fission",
        "continuous: carried trait",
    ],
)
def test_the_chain_agrees_with_the_naive_simulation(name):
    case = CASES[name]
    found = answers.individuals(case.table, case.series, case.times, 4000).series
    bias = SHORT_STEP if case.time == "continuous" else 0
    chance.same_means(case, 1, found, bias)
    chance.same_spread(case, 1, found, bias)
