"""`bifurcate` with thresholds, supplies, ratios and continua."""

from pathlib import Path

import numpy as np
import pytest
from helpers import close, codes, continuous, message

import instar
from instar import ComputationError, Model, bifurcate

pytestmark = pytest.mark.long

FILES = Path(__file__).parents[1] / "files" / "equilibria"


def with_parameter(name, old, new, tmp_path):
    """One of the awkward models, with p in the place of a number."""
    text = (FILES / f"{name}.toml").read_text(encoding="utf-8")
    assert old in text
    path = tmp_path / "model.toml"
    path.write_text(text.replace(old, new) + "\n[parameters]\np = 1\n", encoding="utf-8")
    return instar.load(path)


def points(result):
    return [(point.kind, point.value, point.changes_stability) for point in result.points]


def fullest(result):
    branch = max(result.branches, key=lambda one: len(one.present))
    return branch, np.array(branch.value)


def logistic(births):
    stage = {"produces": {"N": births}, "mortality": "0.5 + 0.01 * N", "initial": 1}
    return continuous({"N": stage}, parameters={"p": 1})


def test_a_branch_that_meets_a_ceiling_slides_along_it():
    result = bifurcate(logistic("p if N < 20 else 0.2"), "p=0.3:1", points=8)
    assert points(result) == [("invasion", close(0.5), True), ("border", close(0.7), False)]
    free, held = (branch for branch in result.branches if branch.present)
    assert (free.sliding, held.sliding) == (False, True)
    assert free["values"]["N"] == close(100 * np.array(free.value) - 50, abs=1e-5)
    assert held["values"]["N"] == close([20] * len(held.value), 1e-5)
    assert 0.7 < held.value[0] < 0.8 and held.value[-1] == 1
    assert all(free.stable + held.stable)
    assert codes(result) == ["sliding"]


def test_a_branch_between_two_thresholds_lies_at_no_value_that_is_searched():
    result = bifurcate(logistic("p if N > 20 and N < 25 else 0.1"), "p=0.3:2", points=20)
    assert points(result) == [("border", close(0.7), True), ("border", close(0.75), False)]


def test_a_corner_written_as_a_condition_is_one_point():
    result = bifurcate(logistic("p + (0.02 * N if N < 20 else 0.4)"), "p=0.1:1", points=10)
    assert points(result) == [("border", close(0.3), True), ("invasion", close(0.5), True)]
    assert not any(branch.sliding for branch in result.branches)


@pytest.mark.parametrize(
    ("old", "new", "vary", "border"),
    [('"2 if', '"p if', "p=0.3:3", 0.7), ("> 20", "> p", "p=10:200", 150)],
)
def test_a_threshold_in_fertility(old, new, vary, border, tmp_path):
    result = bifurcate(with_parameter("threshold_hidden", old, new, tmp_path), vary, points=10)
    assert points(result) == [("border", close(border), True)]
    assert abs(result.points[0].value - border) <= result.error.points[0]
    assert all(all(branch.stable) for branch in result.branches)
    assert codes(result) == []


@pytest.mark.parametrize("factor", ["p", "max(p - 0.1, 0)"])
def test_a_condition_whose_factor_is_zero_makes_no_border(factor):
    result = bifurcate(logistic(f"1.5 - {factor} * (N > 40)"), "p=0:1", points=10)
    assert points(result) == [("border", close(0.6 if factor == "p" else 0.7), False)]
    assert sum(branch.present == ["N"] and not branch.sliding for branch in result.branches) == 1


def test_a_supply_that_runs_out(tmp_path):
    model = with_parameter("steady_supply", "1 - food", "max(p, 0) - food", tmp_path)
    result = bifurcate(model, "p=-1:2")
    branch, supply = fullest(result)
    assert branch["values"]["eater"] == close(2 * supply)
    assert result.points == []
    assert "dwindles" in message(result, "branch_cut")


def test_a_mutant_that_vanishes_with_the_mutation_rate_cuts_no_branch():
    deaths = "1 + (wild + mutant) / 100"
    stages = {
        "wild": {"produces": {"wild": "2 * (1 - u)", "mutant": "2 * u"}, "mortality": deaths},
        "mutant": {"produces": {"mutant": 1.5}, "mortality": deaths},
    }
    result = bifurcate(continuous(stages, parameters={"u": 0.1}), "u=0:0.4", points=10)
    branch, share = fullest(result)
    assert branch["values"]["mutant"] == close(400 * share * (1 - 2 * share), 1e-5)
    assert points(result) == [("invasion", close(0.25), True)]
    assert codes(result) == []


def test_open_recruitment(tmp_path):
    model = with_parameter("open_barnacles", "2 * max", "p * max", tmp_path)
    branch, supply = fullest(bifurcate(model, "p=0.5:60", points=10))
    assert branch["values"]["barnacle"] == close(2 * supply / (1 + 0.4 * supply), 1e-4)


def test_a_rate_that_is_a_ratio_to_the_invader():
    result = bifurcate(FILES / "missed_coexistence.toml", "attack=0.0005:0.03", points=10)
    [point] = result.points
    assert point.kind == "invasion"
    assert abs(point.value - 1 / 500) <= result.error.points[0] < 1e-5
    assert fullest(result)[0].present == ["host", "wasp"]


def test_only_the_edges_of_a_continuum_are_followed():
    stages = {name: {"produces": {name: "p"}, "mortality": "1 + A + B"} for name in "AB"}
    result = bifurcate(continuous(stages, parameters={"p": 2}), "p=0.5:3", points=8)
    assert points(result) == [("invasion", close(1), True)] * 2
    assert sorted(branch.present for branch in result.branches) == [[], ["A"], ["B"]]
    assert codes(result) == ["not_isolated"]


def test_the_threshold_of_an_epidemic(tmp_path):
    result = bifurcate(with_parameter("epidemic_end", "2 * I", "p * I", tmp_path), "p=0.5:3")
    assert points(result) == [("invasion", close(1), True)]
    assert codes(result) == ["not_isolated"]


def test_a_continuum_with_no_edge_is_refused_as_one():
    variables = {
        "x": {"initial": 1, "change": "p - x - y"},
        "y": {"initial": 2, "change": "(1 + x ** 2) * (p - x - y)"},
    }
    with pytest.raises(ComputationError, match="continuum"):
        bifurcate(Model(time="continuous", variables=variables, parameters={"p": 1}), "p=1:2")


def test_an_island_of_equilibria_at_the_models_own_value():
    variables = {"x": {"initial": 5, "change": "1 - (p - 2) ** 2 - (x - 5) ** 2"}}
    model = Model(time="continuous", variables=variables, parameters={"p": 2})
    result = bifurcate(model, "p=0:10", points=10)
    assert points(result) == [("fold", close(1), True), ("fold", close(3), True)]
