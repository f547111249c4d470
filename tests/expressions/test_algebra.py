"""Expressions in distributions, against SciPy's own shifted, scaled and truncated ones."""

import numpy as np
import pytest
from helpers import close, discrete
from scipy import integrate, stats

from instar import InputError, Model, analyze
from instar.environment import laws
from instar.environment.derived import moment_below
from instar.evaluation.evaluate import evaluate, parameter_values
from instar.expressions.printing import to_text
from instar.expressions.syntax import parse
from instar.model.model import scope_of

NAMES = {
    "parameters": {"up": 2, "down": -2, "sizes": [1, 2, 4]},
    "define": {"step": "gamma(shape=2, scale=0.5)", "noise": "normal(0, 1)", "twice": "2 * noise"},
}
MODEL = discrete({"a": {}}, **NAMES)
SHARES = np.array([1e-4, 0.1, 0.5, 0.8, 0.999])


def bound(text):
    return scope_of(MODEL).bind(parse(text))


def law(text):
    return laws.law(bound(text), parameter_values(MODEL))


def arriving(text, **words):
    stage = {"state": {"z": [0, 5]}, "becomes": {"a": {"rate": 0.5, "z": text}}}
    return discrete({"a": stage}, **NAMES, **words)


SAME = {
    "1 + down * normal(3, 0.5)": stats.norm(-5, 1),
    "normal(1, 3) - normal(2, 4)": stats.norm(-1, 5),
    "1 - uniform(0, 4) / up": stats.uniform(-1, 2),
    "down * uniform(1, 2)": stats.uniform(-4, 2),
    "down * skew_normal(1, 2, 3)": stats.skewnorm(-3, -2, 4),
    "3 * student_t(1, 2, 5) - 1": stats.t(5, 2, 6),
    "exp(1 + twice)": stats.lognorm(2, scale=np.e),
    "log(lognormal(1, 2))": stats.norm(1, 2),
    "3 * (1 + up * step)": stats.gamma(2, 3, 3),
    "1 + down * beta(a=2, b=0.5)": stats.beta(0.5, 2, -1, 2),
    "noise if up < 0 else (1 + step if down else 0)": stats.gamma(2, 1, 0.5),
    "truncated(noise, -1, up)": stats.truncnorm(-1, 2),
    "truncated(noise, low=50)": stats.truncnorm(50, np.inf),
    "truncated(truncated(noise, -1, 3), -2, 2)": stats.truncnorm(-1, 2),
    "1 + down * truncated(noise, high=0.5)": stats.truncnorm(-0.5, np.inf, 1, 2),
    "truncated(1 + exponential(mean=2), 3, 7)": stats.truncexpon(2, 3, 2),
    "truncated(uniform(0, 4), 1, 9)": stats.uniform(1, 3),
}


@pytest.mark.parametrize("text", SAME)
def test_it_is_the_distribution_that_it_reads_as(text):
    found, expected = law(text), SAME[text]
    points = expected.ppf(SHARES)
    assert found.ppf(SHARES) == close(points)
    assert found.isf(1 - SHARES) == close(points)
    assert found.cdf(points) == close(SHARES)
    assert np.exp(found.logsf(points)) == close(1 - SHARES)
    assert found.pdf(points) == close(expected.pdf(points))
    assert found.support() == close(expected.support())
    assert found.std() == close(expected.std(), 1e-5)
    assert evaluate(laws.mean(bound(text)), parameter_values(MODEL)) == close(expected.mean())


@pytest.mark.parametrize("text", SAME)
def test_the_reduced_form_prints_as_words_that_mean_the_same(text):
    printed = to_text(scope_of(MODEL).reduced(parse(text)))
    assert law(printed).ppf(SHARES) == close(law(text).ppf(SHARES))


@pytest.mark.parametrize(
    "inner",
    [
        "noise",
        "step",
        "2 - step",
        "exponential(mean=1)",
        "2 * beta(a=2, b=3)",
        "lognormal(0, 0.5)",
        "student_t(1, 2, 3)",
        "skew_normal(0.2, 2, 3)",
    ],
)
def test_truncated_moments_against_quadrature(inner):
    whole, cut = law(inner), law(f"truncated({inner}, 0.5, 1.5)")
    points = np.linspace(0.5, 1.5, 201)
    density = whole.pdf(points) / (whole.cdf(1.5) - whole.cdf(0.5))
    mean = integrate.simpson(points * density, x=points)
    assert cut.mean() == close(mean)
    below = integrate.simpson(((mean - points) * density)[:101], x=points[:101])
    assert moment_below(cut, 1.0) == close(below)


@pytest.mark.parametrize(
    ("text", "chances"),
    [
        ("1 + choice(sizes) ^ 2", {2: 1 / 3, 5: 1 / 3, 17: 1 / 3}),
        ("max(2, choice(sizes, [1, 1, 2]))", {2: 0.5, 4: 0.5}),
        ("truncated(choice(sizes, [1, 1, 3]), 1.5, 9)", {2: 0.25, 4: 0.75}),
        ("choice(sizes) if up < 0 else choice([7, 8], [1, 3])", {7: 0.25, 8: 0.75}),
        ("choice(sizes) if up < 0 else 9", {9: 1}),
        ("3 + 0 * step", {3: 1}),
    ],
)
def test_a_few_values(text, chances):
    found = {}
    for value, weight in zip(*law(text), strict=True):
        found[value] = found.get(value, 0) + weight
    assert {value: chance for value, chance in found.items() if chance} == close(chances)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("max(0, noise)", "truncated"),
        ("clip(noise, 0, 1)", "piles chance"),
        ("step + noise", "cannot join two"),
        ("normal(0, 1) * normal(1, 1)", "cannot join two"),
        ("noise + twice", "noise is used twice"),
        ("step ^ 2", "no known distribution"),
        ("1 / step", "no known distribution"),
        ("1 if noise > 0 else 2", "no known distribution"),
        ("normal(step, 1)", "inside normal"),
        ("total(a, noise)", "inside total"),
        ("z + pdf(exp(-new.z))", "Put that in the density"),
        ("truncated(z, 0, 1)", "use clip"),
        ("truncated(noise, 0)", "two bounds"),
        ("truncated(noise, lower=0)", "low=, high="),
        ("truncated(noise, 0, sizes)", "is an array"),
        ("truncated(noise, 2, 1)", "low < high"),
        ("truncated(step, -2, -1)", "no chance between"),
        ("down * normal(0, -1)", "sd >= 0"),
        ("normal(0, 1) + normal(0, -1)", "sd >= 0"),
        ("normal(0, -1) if z > 2 else step", "sd >= 0"),
    ],
)
def test_the_rest_is_refused(text, words):
    with pytest.raises(InputError, match=words) as refusal:
        analyze(arriving(text)).to_dict()
    assert "stages.a.becomes.a.z" in str(refusal.value)


def test_a_rate_is_still_no_place_for_one():
    with pytest.raises(InputError, match=r"through \[inputs\]"):
        discrete({"a": {"becomes": {"a": "0.5 + 0.1 * normal(0, 1)"}}})


def test_truncated_is_not_a_reserved_name():
    model = Model(
        time="discrete",
        stages={"a": {"becomes": {"a": "truncated(0.1, 0.2, 0.3)"}}},
        functions={"truncated": lambda *parts: sum(parts)},
    )
    assert evaluate(scope_of(model).bind(model.stages["a"].becomes["a"].rate), {}) == close(0.6)
    assert discrete({"truncated": {"becomes": {"truncated": "1 / (1 + truncated)"}}})
