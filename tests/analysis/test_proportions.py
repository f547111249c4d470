"""Rates that depend on proportions even when rare: the non-linear eigenproblem."""

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete
from scipy.optimize import brentq

from instar import analyze, simulate, viability

HARMONIC = "2 * male / (male + female)"
MATINGS = {
    "minimum": "min(1, male / female)",
    "harem": "min(1, 40 * male / female)",
    "harmonic": HARMONIC,
    "condition": "1 if male > 0.2 * female else 0.5",
    "lagged": "min(1, lag(male, 2) / female)",
}
SIZE = {"z": "normal(0, 1)"}
KINDS = ["matrix", "plain", *(pytest.param(k, marks=pytest.mark.long) for k in ("kernel", "delay"))]
LAGGED = pytest.param("lagged", marks=pytest.mark.long)


def two_sexes(kind, mating, crowding="", **start):
    """Males die sooner than females."""
    births = f"fertility * ({mating}){crowding}"
    words = {"parameters": {"fertility": 0.4, "male_loss": 0.5}, "define": {"crowding": 1}}
    female = {"produces": {"female": births, "male": births}, "initial": start.get("female", 60)}
    male = {"initial": start.get("male", 60)}
    if kind in ("plain", "delay"):
        female["mortality"], male["mortality"] = 0.2, "male_loss"
        stages = {"female": female, "male": male}
        if kind == "delay":
            female["produces"] = {"egg": f"2 * {births}"}
            stages["egg"] = {"duration": 1.5, "next": {"female": 0.5, "male": 0.5}}
        return continuous(stages, **words)
    female["becomes"], male["becomes"] = {"female": 0.8}, {"male": "1 - male_loss"}
    if kind == "kernel":
        female["state"] = {"z": [-7, 9]}
        female["initial"] = {"count": female["initial"], **SIZE}
        female["becomes"] = {"female": {"rate": "logistic(1.4 + z)", "z": "normal(z / 2 + 0.3, 1)"}}
        female["produces"]["female"] = {"rate": births, **SIZE}
    return discrete({"female": female, "male": male}, **words)


def late_slope(model, until=120):
    series = simulate(model, until, every=until / 4).series
    total = sum(series[name] for name in model.stages)
    return np.log(total[-1] / total[-2]) / (until / 4)


@pytest.mark.parametrize("mating", ["minimum", "harem", "harmonic", "condition", LAGGED])
@pytest.mark.parametrize("kind", KINDS)
def test_growth_is_that_of_a_long_run(kind, mating):
    expected = late_slope(two_sexes(kind, MATINGS[mating]), until=400)
    crowded = two_sexes(kind, MATINGS[mating], crowding=" / (1 + female / 100)")
    assert analyze(crowded).r == close(expected, abs=2e-5)
    risk = viability(crowded, until=1, replicates=1, individuals=False)
    assert risk.stochastic_growth_rate == close(expected, abs=2e-5)


def test_the_scarcer_sex_sets_growth_and_has_all_the_value():
    result = analyze(two_sexes("matrix", MATINGS["minimum"]))
    assert result.lambda_ == close(0.9)  # m' = 0.5 m + 0.4 m
    assert result.stable_distribution.male == close(0.2)
    assert dict(result.reproductive_value) == close({"female": 0, "male": 5}, abs=1e-6)
    assert result.parameters.fertility.sensitivity == close(1)
    assert result.parameters.male_loss.sensitivity == close(-1)
    assert result.elasticity.sum() == close(1)
    assert result.life_expectancy == close(3.5)
    assert result.transients is None
    assert "depends_on_start" not in codes(result)


@pytest.mark.parametrize("kind", KINDS)
def test_sensitivities_let_the_proportions_respond(kind):
    model = two_sexes(kind, HARMONIC)
    below, above = (late_slope(model.with_parameters(male_loss=x)) for x in (0.49, 0.51))
    result = analyze(model)
    factor = result.lambda_ if model.time == "discrete" else 1
    assert result.parameters.male_loss.sensitivity == close(factor * (above - below) / 0.02, 2e-3)


def test_harmonic_mating_in_closed_form():
    # With b births of each sex for one individual in all, f = b / (r + 0.2) and m = b / (r + 0.5).
    expected = brentq(lambda r: 0.8 / (2 * r + 0.7) - 1, -0.2, 1)
    assert analyze(two_sexes("plain", HARMONIC)).r == close(expected)


def test_at_a_corner_there_is_growth_but_no_slope():
    result = analyze(two_sexes("matrix", MATINGS["minimum"]).with_parameters(male_loss=0.2))
    assert result.lambda_ == close(1.2)
    assert result.parameters.fertility.sensitivity == close(1)
    assert "corner" in result.undefined["parameters.male_loss.sensitivity"]
    assert "corner" in result.undefined["reproductive_value"]


@pytest.mark.parametrize(("males", "growth"), [(60, 1.2), (1, 0.8)])
def test_growth_that_depends_on_the_start_says_so(males, growth):
    result = analyze(two_sexes("matrix", "male > 0.2 * female", male=males))
    assert result.lambda_ == close(growth)
    assert "depends_on_start" in codes(result)


@pytest.mark.long
def test_proportions_that_cycle_give_the_mean_growth():
    a = {"produces": {"a": "3 if a < b else 0.25"}, "initial": 2}
    b = {"produces": {"b": "0.5 if a < b else 1.5"}, "initial": 1}
    result = analyze(discrete({"a": a, "b": b}))
    assert result.r == close(np.log(0.75) / 2, abs=1e-6)
    assert "proportions_cycle" in codes(result)
    assert result.stable_distribution is None


@pytest.mark.long
def test_proportions_that_slide_along_a_jump():
    a = {"produces": {"a": "3 if a < b else 0"}, "mortality": 1, "initial": 2}
    b = {"produces": {"b": 0.3}, "initial": 1}
    assert analyze(continuous({"a": a, "b": b})).r == close(0.3, abs=1e-4)


@pytest.mark.parametrize("kind", ["matrix", pytest.param("plain", marks=pytest.mark.long)])
@pytest.mark.parametrize("mating", ["minimum", "harem", "harmonic", LAGGED])
def test_an_invader_is_rare_in_the_same_sense(kind, mating):
    alone = two_sexes(kind, MATINGS[mating])
    words = two_sexes(kind, MATINGS[mating], crowding=" * crowding").to_dict()
    words["define"]["crowding"] = "50 / (rival + female)"
    words["stages"]["rival"] = {"immigration": 25, "initial": 1}
    words["stages"]["rival"] |= (
        {"mortality": 0.5} if kind == "plain" else {"becomes": {"rival": 0.5}}
    )
    result = analyze(type(alone)(**words), invader="female,male")
    assert result.r == close(analyze(alone).r, abs=1e-7)
    slopes = [own.parameters.male_loss.sensitivity for own in (result, analyze(alone))]
    assert slopes[0] == close(slopes[1], abs=1e-4)


@pytest.mark.long
def test_seasons_and_proportions_together():
    model = two_sexes("matrix", "min(1, male / female) * (1.5 if t % 2 else 0.25)")
    assert analyze(model, cycle=2).r == close(np.log(1.1 * 0.6) / 2)  # males limit throughout
