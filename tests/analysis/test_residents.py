"""An invader meets the residents where they are really found."""

import math

import pytest
from helpers import close, codes, continuous
from scipy.optimize import brentq

import instar


def rival_of(births, deaths, initial):
    """The rival's growth rate is 1 - n / 500."""
    stages = {
        "n": {"produces": {"n": births}, "mortality": deaths, "initial": initial},
        "rival": {"produces": {"rival": 1}, "mortality": "n / 500"},
    }
    return instar.analyze(continuous(stages), invader="rival")


def test_residents_that_slide_along_a_threshold_are_invaded_there():
    result = rival_of(0.5, "0.2 + 0.9 * (n > 100)", 10)
    assert abs(result.r - 0.8) <= result.error["r"] < 1e-6


def test_the_equilibrium_that_the_start_reaches_is_the_one_invaded():
    level = brentq(lambda n: n / 1000 + 2 * math.exp(-(((n - 137) / 10) ** 2)) - 1, 100, 137)
    result = rival_of(1, "n / 1000 + 2 * exp(-((n - 137) / 10)^2)", 100)
    assert result.r == close(1 - level / 500)
    assert "several_residents" in codes(result)


@pytest.mark.parametrize(("start", "is_doubted"), [(5, True), (50, False)])
def test_residents_that_start_below_an_allee_threshold_get_a_warning(start, is_doubted):
    result = rival_of("n / (10 + n)", "0.5 + n / 1000", start)
    assert ("several_residents" in codes(result)) == is_doubted


def test_an_early_release_of_hosts_counts_in_r0():
    hosts = {"immigration": "100 * exp(-(t - 10)^2)", "becomes": {"I": "0.003 * I"}, "initial": 200}
    result = instar.analyze(continuous({"S": hosts, "I": {"becomes": {"S": 1}}}), invader="I")
    exact = 0.003 * (200 + 100 * math.sqrt(math.pi))
    assert abs(result.R0 - exact) <= result.error["R0"] < 1e-5


@pytest.mark.parametrize("top", ["inf", pytest.param(40, marks=pytest.mark.long)])
def test_a_size_at_maturity_that_moves_with_crowding(top):
    """Lifetime offspring are 4 F exp(-(size at maturity - 1) / 2 F), and food F is 2 / (1 + n)."""

    def consumer(name, maturity):
        births = {name: {"rate": f"2 * F * (x > {maturity})", "x": 1}}
        return {
            "state": {"x": [1, top]},
            "growth": {"x": "F"},
            "mortality": 0.5,
            "produces": births,
        }

    def offspring(maturity, n):
        return 8 / (1 + n) * math.exp(-(maturity - 1) * (1 + n) / 4)

    level = brentq(lambda n: offspring(2 + 0.2 * n, n) - 1, 1, 3, xtol=1e-13)
    stages = {"n": consumer("n", "2 + 0.2 * n"), "rival": consumer("rival", 2.4)}
    model = continuous(stages, variables={"F": {"initial": 1, "change": "2 - F - F * n"}})
    result = instar.analyze(model, invader="rival")
    assert result.resident["n"] == close(level, 1e-7)
    assert close(offspring(2.4, level), 1e-7) == result.R0
