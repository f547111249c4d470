"""In a decline, r is that of the slowest part, whatever kind of stage it is."""

import json

import numpy as np
import pytest
from helpers import close, codes, continuous, message, values
from scipy.optimize import brentq

from instar import analyze

ON_A_MESH = {"unused": {"mortality": 9, "state": {"q": [0, 1]}, "diffusion": {"q": 0.1}}}
"""A stage that nobody enters, which makes every stage be cut into cells."""
METHODS = pytest.mark.parametrize("extra", [{}, ON_A_MESH], ids=["paths", "cells"])
SLOW_ON_CELLS = pytest.mark.parametrize(
    "extra", [{}, pytest.param(ON_A_MESH, marks=pytest.mark.long)], ids=["paths", "cells"]
)


def ageing(mortality):
    return {"state": {"a": [0, np.inf]}, "growth": {"a": 1}, "mortality": mortality}


def sized(mortality, **words):
    return {"state": {"z": [0, 1]}, "mortality": mortality, **words}


def with_old(old, extra, size=0.5, **words):
    """The adults alone decline at the rate 0.4."""
    arrival = {name: 0 if name == "a" else size for name in old.get("state", {})}
    adult = {"mortality": 0.5, "becomes": {"old": {"rate": 0.5, **arrival}}}
    stages = {"adult": adult | {"produces": {"adult": 0.6}}, "old": old, **extra}
    return analyze(continuous(stages, **words), rtol=1e-3)


@METHODS
@pytest.mark.parametrize(
    "old",
    [
        {"mortality": 0.06},
        {"duration": "exponential(mean=20)", "mortality": 0.01},
        {"duration": "gamma(mean=20, sd=20)", "mortality": 0.01},
        {"development": 0, "mortality": 0.06},
        ageing(0.06),
        sized(0.06),
        sized(0.06, diffusion={"z": 0.1}),
    ],
)
def test_equal_spellings_of_a_slow_stage(old, extra):
    result = with_old(old, extra)
    assert result.r == close(-0.06, 1e-9)
    assert values(result.stable_distribution)[:2] == close([0, 1])
    assert values(result.reproductive_value)[:2] == close([0.5 / (0.4 - 0.06), 1])
    assert result.generation_time.parent_age is None
    assert "survival in old" in message(result, "slow_tail")
    assert "r = -0.4." in message(result, "slow_tail")


@SLOW_ON_CELLS
@pytest.mark.parametrize(
    ("old", "rate"),
    [
        ({"duration": "gamma(mean=20, sd=10)", "mortality": 0.01}, -0.21),
        ({"duration": "gamma(mean=20, sd=40)", "mortality": 0.01}, -0.0225),
        ({"duration": "lognormal(2, 0.5)", "mortality": 0.01}, -0.01),
        ({"duration": "lognormal(2, 0.5)"}, 0),
        (ageing("0.1 * a / (1 + a)"), -0.1),
        (ageing("3 / (1 + a)"), 0),
    ],
)
def test_a_decline_that_is_not_simply_exponential_has_no_reproductive_value(old, rate, extra):
    result = with_old(old, extra)
    assert result.r == close(rate, 1e-7)
    assert result.stable_distribution["old"] == close(1)
    assert (result.reproductive_value, result.generation_time.replacement) == (None, None)
    assert ("more slowly than any exponential" in message(result, "slow_tail")) == (rate == 0)


@METHODS
@pytest.mark.parametrize(
    "old",
    [
        {"duration": 200},
        {"duration": "uniform(10, 300)"},
        {"duration": "normal(10, 2)"},
        ageing("0.01 * a"),
        sized(0.01, growth={"z": 0.005}),
    ],
)
def test_a_stage_that_everyone_must_leave_has_no_tail(old, extra):
    result = with_old(old, extra)
    assert result.r == close(-0.4, 1e-9)
    assert "slow_tail" not in codes(result)


@METHODS
@pytest.mark.parametrize(
    ("old", "size", "rate"),
    [
        (sized("0.02 + 0.1 * z", growth={"z": "0.3 * (0.7 - z)"}), 0.1, -0.09),
        (sized("0.3 - 0.2 * z", growth={"z": "0.3 * (1 - z)"}), 0.1, -0.1),
        # The safest sizes are never reached.
        (sized("0.01 + 0.2 * z"), 0.5, -0.11),
        (sized("0.01 + 0.2 * z"), "uniform(0.5, 1)", -0.11),
        (sized("0.01 + 0.2 * z"), "normal(0.5, 0.01)", -0.01),
    ],
)
def test_the_tail_of_a_size_is_the_loss_where_it_ends_up(old, size, rate, extra):
    assert with_old(old, extra, size).r == close(rate, 1e-3)


@METHODS
def test_a_tail_feeds_the_next_stage_at_its_final_hazard(extra):
    old = {"duration": "gamma(mean=m, sd=10)", "mortality": 0.01, "next": "last"}
    result = with_old(old, {"last": {"mortality": 0.5}} | extra, parameters={"m": 20})
    shares = result.stable_distribution
    assert shares["last"] / shares["old"] == close(0.2 / (0.5 - 0.21))
    assert result.parameters["m"].sensitivity == close(-1 / 10**2, 1e-5)


@METHODS
def test_a_root_close_to_the_tail_of_its_loop(extra):
    stage = ageing(0.5) | {"produces": {"n": {"rate": 0.005, "a": 0}}}
    assert analyze(continuous({"n": stage} | extra)).r == close(-0.495, 1e-9)


@SLOW_ON_CELLS
def test_a_loop_through_a_long_tail(extra):
    def rate(young):
        adult = {"mortality": 0.5, "produces": {"young": 0.1}}
        stages = {"young": young | {"next": "adult"}, "adult": adult}
        return analyze(continuous(stages | extra), rtol=1e-2).r

    root = brentq(lambda r: 0.1 / (r + 0.5) * (1 + 80 * r) ** -0.25 - 1, -0.012499, 0, xtol=1e-15)
    assert rate({"duration": "gamma(mean=20, sd=40)"}) == close(root, 1e-2 if extra else 1e-8)
    # Here the Euler-Lotka integral is under 1 for as long as it exists.
    assert rate({"duration": "lognormal(1, 0.5)", "mortality": 0.05}) == close(-0.05)


@METHODS
def test_life_after_breeding_within_one_stage(extra):
    stage = ageing(0.1) | {"produces": {"n": {"rate": "0.1 * (a < 3)", "a": 0}}}
    result = analyze(continuous({"n": stage} | extra), rtol=1e-3)
    root = brentq(lambda r: 0.1 * -np.expm1(-3 * (r + 0.1)) / (r + 0.1) - 1, -2, -0.2)
    assert result.r == close(-0.1)
    assert float(message(result, "slow_tail").split("= ")[-1][:-1]) == close(root, 5e-3)


@pytest.mark.parametrize(
    ("stage", "rate"),
    [
        ({"duration": "gamma(mean=4, sd=2)"}, -1),
        (ageing("exp(a)"), None),
        (sized(0.1, growth={"z": 1}), None),
    ],
)
@pytest.mark.parametrize("age", [0, "uniform(0, 1)"])
def test_a_life_cycle_without_a_loop(stage, rate, age):
    arrival = dict.fromkeys(stage.get("state", ["age"]), age)
    first = {"duration": 1, "next": {"n": {"rate": 1, **arrival}}}
    assert analyze(continuous({"first": first, "n": stage}), rtol=1e-2).r == (rate and close(rate))


def test_founders_who_outlast_everyone_else():
    stage = sized("0.1 + z", produces={"n": {"rate": 0.2, "z": 0.9}})
    founded = stage | {"initial": {"count": 5, "z": 0.1}}
    assert [analyze(continuous({"n": own})).r for own in (stage, founded)] == close([-0.8, -0.2])


def test_immortals_of_endless_age_grow_on_a_mesh():
    stage = ageing(0) | {"produces": {"n": {"rate": "a > 1", "a": "uniform(0, 1e-9)"}}}
    result = analyze(continuous({"n": stage}), rtol=1e-4)
    assert result.r == close(brentq(lambda r: np.exp(-r) - r, 0, 1), 1e-4)
    assert result.life_expectancy is None


@pytest.mark.parametrize(
    ("stage", "rate"),
    [
        ({}, 0),
        (sized(0, diffusion={"z": 0.1}), 0),
        ({"mortality": 1, "produces": {"n": 1e200}}, 1e200),
        ({"mortality": 1e200, "produces": {"n": 1}}, -1e200),
        ({"mortality": 1e-200, "produces": {"n": 2e-200}}, 1e-200),
    ],
)
def test_odd_models_keep_their_growth_rate(stage, rate):
    assert json.loads(analyze(continuous({"n": stage})).to_json())["r"] == close(rate, abs=0)
