"""The state that repeats under actions, against closed forms and plain runs."""

import math

import numpy as np
import pytest

import instar
from instar import InputError, Model


def beverton_holt(variables=None, **actions):
    """n' = 2 n / (1 + n / 100)."""
    fish = {"produces": {"fish": "2 / (1 + fish / 100)"}, "initial": 80}
    return Model(
        time="discrete",
        parameters={"q": 10},
        stages={"fish": fish},
        variables=variables,
        actions=actions,
    )


def logistic(**actions):
    fish = {"produces": {"fish": 0.8}, "mortality": "0.8 * fish / 100", "initial": 20}
    return Model(time="continuous", parameters={"h": 0.3}, stages={"fish": fish}, actions=actions)


def test_a_quota_gives_two_states_and_makes_extinction_stable():
    result = instar.equilibrium(beverton_holt(catch={"every": 1, "take": {"fish": "q"}}))
    low, high = sorted(np.roots([1, -90, 1000]))
    assert result.values["fish"] == pytest.approx(high)
    assert result.leading_root == pytest.approx([2 / (1 + high / 100) ** 2, 0])
    assert result.stable
    assert result.reached
    others = sorted((own["values"]["fish"], own.stable) for own in result.others)
    assert others == [(0, True), (pytest.approx(low), False)]
    slope = -(high + 100) / (2 * high - 90)
    assert result.parameters["q"].sensitivity["fish"] == pytest.approx(slope, rel=1e-6)


@pytest.mark.long
def test_the_two_states_meet_at_the_maximum_sustainable_yield():
    model = beverton_holt(catch={"every": 1, "take": {"fish": "q"}})
    [fold] = instar.bifurcate(model, "q=5:25", points=10).points
    assert fold.kind == "fold"
    assert fold.value == pytest.approx(100 * (math.sqrt(2) - 1) ** 2)


def test_a_harvest_every_third_step_with_a_tally_of_the_catch():
    """Three steps make n' = 8 n / (1 + 7 n / 100)."""
    catch = {"every": 3, "start": 1, "remove": {"fish": 0.5}, "set": {"sold": "sold + fish / 2"}}
    result = instar.equilibrium(beverton_holt({"sold": {"update": "sold"}}, catch=catch))
    assert result.values == {"fish": pytest.approx(300 / 7), "sold": None}
    assert result.leading_root == pytest.approx([0.25, 0])


def test_a_ceiling_holds_a_population_that_would_grow_for_ever():
    stages = {
        "young": {"becomes": {"adult": 0.5}},
        "adult": {"becomes": {"adult": 0.8}, "produces": {"young": 1.5}, "initial": 10},
    }
    actions = {"cap": {"every": 1, "limit": {"adult": 40}}}
    result = instar.equilibrium(Model(time="discrete", stages=stages, actions=actions))
    assert result.values == pytest.approx({"young": 60, "adult": 40})
    assert result.stable


def test_actions_that_end_are_left_out_and_hide_where_the_start_leads():
    result = instar.equilibrium(beverton_holt(spill={"at": 5, "remove": {"fish": 1}}))
    assert result.values["fish"] == pytest.approx(100)
    assert result.reached is None
    assert "actions_left_out" in [notice.code for notice in result.warnings]


@pytest.mark.long
def test_a_pulsed_logistic_harvest():
    result = instar.equilibrium(logistic(catch={"every": 2, "remove": {"fish": "h"}}))
    growth = math.exp(1.6)
    assert result.values["fish"] == pytest.approx(100 * (0.7 * growth - 1) / (growth - 1), rel=1e-9)
    assert result.leading_root == pytest.approx([1 / (0.7 * growth), 0])
    slope = -100 * growth / (growth - 1)
    assert result.parameters["h"].sensitivity["fish"] == pytest.approx(slope, rel=1e-6)
    assert 0 < result.error["values"]["fish"] < 1e-6
    [extinct] = result.others
    assert extinct.leading_root == pytest.approx([0.7 * growth, 0])
    assert "multiplier" in str(result)


@pytest.mark.long
def test_a_pulsed_harvest_is_too_much_at_a_known_share():
    model = logistic(catch={"every": 2, "remove": {"fish": "h"}})
    [point] = instar.bifurcate(model, "h=0.5:0.9", points=5).points
    assert point.value == pytest.approx(1 - math.exp(-1.6), rel=1e-6)


@pytest.mark.long
def test_pulse_vaccination_keeps_a_disease_out():
    stages = {
        "S": {"immigration": 10, "mortality": 0.1, "becomes": {"I": "0.02 * I"}, "initial": 100},
        "I": {"mortality": 1.1, "initial": 1},
    }
    actions = {"vaccinate": {"every": 4, "remove": {"S": 0.5}}}
    model = Model(time="continuous", stages=stages, actions=actions)
    result = instar.equilibrium(model)
    left = math.exp(-0.4)
    susceptible = 50 * (1 - left) / (1 - left / 2)
    mean = 100 + (susceptible - 100) * (1 - left) / 0.4
    assert result.values == pytest.approx({"S": susceptible, "I": 0})
    assert result.stable
    multipliers = [left / 2, math.exp(4 * (0.02 * mean - 1.1))]
    assert [real for real, _ in result.roots] == pytest.approx(multipliers, rel=1e-5)
    assert instar.analyze(model, invader="I").r == pytest.approx(0.02 * mean - 1.1)


def test_a_delay_is_followed_by_a_run():
    """Eggs come at 10 a day and take a day. Each day half of them are destroyed, once."""
    stages = {
        "egg": {"immigration": 10, "duration": 1, "next": {"adult": 1}},
        "adult": {"mortality": "adult / 50"},
    }
    model = Model(
        time="continuous", stages=stages, actions={"oil": {"every": 1, "remove": {"egg": 0.5}}}
    )
    result = instar.equilibrium(model)
    assert result.values == pytest.approx({"egg": 5, "adult": math.sqrt(250)}, rel=1e-6)
    assert result.stable is None
    assert "by a run" in str(result)
    with pytest.raises(InputError, match="only equilibrium"):
        instar.bifurcate(Model(**model.to_dict(), parameters={"k": 1}), "k=1:2")


def test_an_invader_meets_each_phase_of_the_residents():
    fish = {"produces": {"fish": "2 / (1 + fish / 100)"}, "initial": 80}
    rival = {"produces": {"rival": "b / (1 + (fish + rival) / 100)"}}
    catch = {"every": 2, "remove": {"fish": 0.5, "rival": 0.2}}
    stages = {"fish": fish, "rival": rival}
    model = Model(time="discrete", parameters={"b": 1.7}, stages=stages, actions={"catch": catch})
    result = instar.analyze(model, invader="rival")
    expected = math.sqrt(0.8 * 1.7**2 / (4 / 3 * 1.5))  # the fish are 100 / 3, and then 50
    assert result.lambda_ == pytest.approx(expected)
    assert result.invades
    assert result.parameters["b"].sensitivity == pytest.approx(expected / 1.7, rel=1e-4)
    assert "can invade" in str(result)
    stocked = model.to_dict() | {"actions": {"stock": {"every": 2, "add": {"rival": 1}}}}
    with pytest.raises(InputError, match="being rare"):
        instar.analyze(Model(**stocked), invader="rival")


def test_evolution_is_refused_by_name():
    model = beverton_holt(catch={"every": 1, "take": {"fish": "q"}})
    with pytest.raises(InputError, match="actions"):
        instar.evolve(model, "q=1:2")
