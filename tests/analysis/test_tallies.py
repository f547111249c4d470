"""Stages and variables that only accumulate do not stop the rest from settling."""

import math
import pickle

import pytest
from helpers import close, codes, continuous, discrete

import instar


def disease(**words):
    """It settles at S = (0.4 + virulence) / transmission."""
    stages = {
        "S": {"immigration": 1, "mortality": 0.1, "becomes": {"I": "beta * I"}, "initial": 10},
        "I": {"mortality": 0.4, "becomes": {"Dead": "virulence"}, "initial": 1},
        "Dead": {},
    }
    words.setdefault("parameters", {"beta": 0.1, "virulence": 0.1})
    return continuous(stages, **words)


def test_an_endemic_disease_settles_while_its_dead_mount_up():
    result = instar.equilibrium(disease(define={"ever": "S + I + Dead", "alive": "S + I"}))
    expected = {"S": close(5), "I": close(1), "Dead": None, "ever": None, "alive": close(6)}
    assert result.values == expected
    assert (result.stable, result.reached) == (True, True)
    assert result.leading_root == close([-0.1, 0.2])
    assert "accumulates" in codes(result)
    assert "values.Dead" in result.undefined
    assert "6 individuals" in str(pickle.loads(pickle.dumps(result)))


def test_a_summed_harvest_in_steps_is_a_tally():
    fish = {"becomes": {"n": 0.5}, "produces": {"n": "1 / (1 + lag(n, 1) / 40)"}, "initial": 3}
    catch = {"initial": 0, "update": "catch + 0.2 * n"}
    result = instar.equilibrium(discrete({"n": fish}, variables={"catch": catch}))
    assert result.values == {"n": close(40), "catch": None}


def test_those_who_finish_a_duration_may_go_to_a_tally():
    stages = {"n": {"immigration": 3, "duration": 2, "next": {"done": 0.5}}, "done": {}}
    assert instar.equilibrium(continuous(stages)).values == {"n": close(6), "done": None}


def test_a_total_that_a_rate_reads_is_no_tally():
    stages = {"n": {"produces": {"n": 1}, "mortality": "waste", "initial": 1}}
    model = continuous(stages, variables={"waste": {"initial": 0, "change": "n"}})
    result = instar.equilibrium(model)
    assert result.values["waste"] == close(1 + 3**0.5, 1e-6)
    assert "accumulates" not in codes(result)


def test_a_tally_that_stops_growing_keeps_its_value():
    stages = {"n": {"becomes": {"a": 1, "b": 3}, "mortality": 1, "initial": 10}, "a": {}, "b": {}}
    assert instar.equilibrium(continuous(stages)).values == close({"n": 0, "a": 2, "b": 6}, 1e-6)


@pytest.mark.long
def test_a_branch_is_followed_although_the_models_own_value_has_no_disease():
    model = disease(parameters={"beta": 0.01, "virulence": 0.1})
    result = instar.bifurcate(model, "beta=0.01:0.2", attractors=0)
    assert [(point.kind, point.value) for point in result.points] == [("invasion", close(0.05))]
    assert ["S", "I"] in [branch.present for branch in result.branches]


@pytest.mark.long
def test_virulence_evolves_whoever_counts_the_dead():
    model = disease(parameters={"virulence": 0.3}, define={"beta": "sqrt(virulence)"})
    assert instar.evolve(model, "virulence=0.1:1").strategies[0].value == close(0.4, 1e-4)


def test_residents_with_a_tally_are_invaded():
    stages = {
        "n": {"produces": {"n": 1}, "mortality": "n / 10", "becomes": {"sold": 0.2}, "initial": 1},
        "sold": {},
        "rival": {"produces": {"rival": 1}, "mortality": "n / 10"},
    }
    assert instar.analyze(continuous(stages), invader="rival").r == close(0.2)


@pytest.mark.parametrize(
    ("harvest", "expected"),
    [("0.1 * (n > 100)", 400), ("0.004 * max(n - 100, 0)", 180), ("0.9 * (n > 100)", 100)],
)
def test_a_tally_may_be_fed_only_far_from_the_start(harvest, expected):
    fish = {
        "produces": {"n": 0.5},
        "mortality": "n / 1000",
        "becomes": {"H": harvest},
        "initial": 10,
    }
    result = instar.equilibrium(continuous({"n": fish, "H": {}}))
    assert result.values == {"n": close(expected, 1e-7), "H": None}
    assert "conserved" not in codes(result)


@pytest.mark.parametrize(
    "sinks",
    [
        {"X": {"mortality": "nothing"}},
        {"X": {"becomes": {"Y": 1}}, "Y": {"becomes": {"X": 1}}},
        {"X": {"duration": 2, "next": "Y"}, "Y": {}},
    ],
)
def test_any_stages_that_nobody_leaves_are_tallies(sinks):
    grower = {"produces": {"n": 1}, "becomes": {"X": "n / 100"}, "initial": 10}
    result = instar.equilibrium(continuous({"n": grower, **sinks}, parameters={"nothing": 0}))
    assert result.values == {"n": close(100), **dict.fromkeys(sinks)}


@pytest.mark.long
def test_a_tally_that_grows_only_where_no_run_ends_keeps_its_value():
    grower = {"produces": {"n": 1}, "mortality": "n / 100", "initial": 10}
    model = continuous({"n": grower}, variables={"lost": {"initial": 0, "change": "100 - n"}})
    assert instar.equilibrium(model).values["lost"] == close(100 * math.log(10), 1e-6)
