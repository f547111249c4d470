"""Long-run growth where the surroundings take their time, and sensitivities that do not exist."""

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete

from instar import analyze, evolve, viability

long = pytest.mark.long
WEATHER = {"x": "normal(0, 1)"}


def annual(log_growth, **words):
    stage = {"produces": {"n": f"exp({log_growth} + 0.1 * x)"}, "initial": 100}
    return discrete({"n": stage}, inputs=WEATHER, **words)


def risk(model):
    return viability(model, until=2, replicates=4, seed=1, individuals=False, threshold=1)


def assert_growth(model, expected):
    result = risk(model)
    error = result.stochastic_growth_standard_error
    assert abs(result.stochastic_growth_rate - expected) < 4 * error + 1e-4 < 0.005
    return result


@pytest.mark.parametrize(
    "log_growth",
    [
        "0.1 - 0.2 * logistic((t - 2050) / 10)",
        *(
            pytest.param(text, marks=long)
            for text in (
                "(0.1 if t < 2e5 else -0.1)",
                "(0.1 if 15 + 0.002 * t + x < 25 else -0.1)",
                "0.1 - 0.2 * t / (t + 1e5) + sin(2 * pi * t / 12)",
                "-0.2 * (t // 365 > 50) + (0.4 if t - 4 * floor(t / 4) < 1 else 0)",
            )
        ),
    ],
)
def test_growth_is_that_after_the_last_trend(log_growth):
    assert "late_time" in codes(assert_growth(annual(log_growth), -0.1))


def test_a_late_change_in_continuous_time():
    stage = {"produces": {"n": 0.3}, "mortality": "0.2 if t < 3e4 else 0.4", "initial": 1}
    assert_growth(continuous({"n": stage}), -0.1)


def test_a_trend_without_end_withholds_growth():
    result = risk(annual("0.1 + 1e-7 * t"))
    assert result.stochastic_growth_rate is None
    assert "no limit" in result.undefined["stochastic_growth_rate"]


@long
@pytest.mark.parametrize(
    ("log_growth", "weed"),
    [
        ("0.1 - 0.2 * w", {"initial": 1e-4, "update": "w + 0.002 * w * (1 - w)"}),
        ("0.1 - 0.2 * w", {"initial": 1e-6, "update": "w * exp(0.004 * (1 - w) + 0.001 * x)"}),
        ("(0.1 if w < 0.9 else -0.1)", {"initial": 0, "update": "0.999 * w + 0.001"}),
    ],
)
def test_a_slow_variable_is_waited_for(log_growth, weed):
    assert_growth(annual(log_growth, variables={"w": weed}), -0.1)


@long
def test_a_variable_that_never_arrives_withholds_growth():
    silt = {"w": {"initial": 1, "update": "w + 1"}}
    result = risk(discrete({"n": {"produces": {"n": "1.1 if w < 1e6 else 0.9"}}}, variables=silt))
    assert "w had not stopped changing" in result.undefined["stochastic_growth_rate"]


def test_a_tally_that_no_rate_feels_is_not_waited_for():
    stages = {
        "n": {"produces": {"n": "exp(1 - n)"}, "initial": 1},
        "rival": {"produces": {"rival": "exp(1.1 - n + 0.1 * x)"}},
    }
    model = discrete(stages, inputs=WEATHER, variables={"catch": {"update": "catch + n"}})
    assert analyze(model, invader="rival").r == close(0.1, abs=0.002)


@long
def test_a_slow_resident_is_waited_for():
    stages = {
        "n": {"produces": {"n": "exp(0.002 * (1 - n / 1e6))"}, "initial": 1},
        "rival": {"produces": {"rival": "exp(0.1 - 0.2 * n / 1e6 + 0.1 * x)"}},
    }
    assert analyze(discrete(stages, inputs=WEATHER), invader="rival").r == close(-0.1, abs=0.002)


def mean_square_of_ricker(r):
    course = [0.3]
    for _ in range(20_000):
        course.append(course[-1] * np.exp(r * (1 - course[-1])))
    return np.mean(np.square(course[-2:]))


@pytest.mark.parametrize(("r", "start"), [(2.3, 100), pytest.param(2.005, 100.0001, marks=long)])
@pytest.mark.long
def test_residents_leave_an_unstable_start(r, start):
    stages = {
        "n": {"produces": {"n": f"exp({r} * (1 - n / 100))"}, "initial": start},
        "rival": {"produces": {"rival": "exp(1.1 - (n / 100) ^ 2)"}},
    }
    found = analyze(discrete(stages), invader="rival").r
    assert found == close(1.1 - mean_square_of_ricker(r), abs=1e-4)


@long
def test_no_false_strategy_comes_of_starting_at_capacity():
    births = "exp(2.3 * (1 - n / 100) + (a - 1) * ((n / 100) ^ 2 - 1) - (a - 1) ^ 2)"

    def strategies(start):
        model = discrete({"n": {"produces": {"n": births}, "initial": start}}, parameters={"a": 1})
        return [own.value for own in evolve(model, "a=0.9:1.3").strategies]

    assert strategies(100) == close(strategies(10), abs=2e-3)


def test_a_conserved_sum_of_hosts_is_not_nudged():
    hosts = {"becomes": {"I": "0.003 * (1 + 0.5 * sin(2 * pi * t)) * I"}, "initial": 1000}
    model = continuous({"S": hosts, "I": {"becomes": {"S": 1}}})
    assert analyze(model, invader="I").r == close(2, rel=1e-5)


@long
@pytest.mark.parametrize(("beta", "start"), [(1e-3, 10), (1e-2, 1e5)])
def test_a_fast_disease_of_a_slow_host(beta, start):
    infection = f"{beta} * (1 + 0.2 * sin(2 * pi * t)) * I"
    hosts = {"produces": {"S": 0.6}, "mortality": "0.1 + 0.5 * S / 1e5", "initial": start}
    model = continuous({"S": hosts | {"becomes": {"I": infection}}, "I": {"mortality": 50}})
    result = analyze(model, invader="I")
    assert abs(result.r - (beta * 1e5 - 50)) <= result.error["r"] < 1e-3


@pytest.mark.long
def test_a_corner_has_no_sensitivity_and_a_curve_has_its_error():
    births = "b * min(1, m / f)"
    stages = {
        "f": {"becomes": {"f": "s"}, "produces": {"f": births, "m": births}, "initial": 10},
        "m": {"becomes": {"m": 0.7}, "initial": 10},
    }
    result = risk(discrete(stages, parameters={"b": 0.4, "s": 0.7}))
    assert result.parameters["s"] is None
    assert abs(result.parameters["b"].sensitivity - 1 / 1.1) < result.parameters["b"].error < 1e-4
    assert "proportions" in codes(result)


@long
def test_a_smooth_peak_keeps_its_sensitivity_and_a_period_has_none():
    model = annual("-(a - 1) ^ 2 + (t % period == 0)", parameters={"a": 1, "period": 5})
    result = risk(model)
    assert result.parameters["a"].sensitivity == close(0, abs=1e-6)
    assert "length of a season" in result.undefined["parameters.period"]
