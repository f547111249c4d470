"""Awkward models with known equilibria: thresholds, supplies, ratios and continua."""

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete, message
from scipy.optimize import brentq

import instar

long = pytest.mark.long


def one_stage(births, deaths, initial, **words):
    stage = {"produces": {"n": births}, "mortality": deaths, "initial": initial}
    return continuous({"n": stage}, **words)


def listed(result, name):
    """Each equilibrium as (value, stable, reached), smallest first."""
    states = [result.to_dict(), *result.others]
    return sorted((one["values"][name], one["stable"], one["reached"]) for one in states)


# Jumps


@pytest.mark.parametrize(("start", "persists"), [(19, False), (21, True)])
def test_the_start_decides_on_which_side_of_a_threshold_it_ends(start, persists):
    result = instar.equilibrium(one_stage("2 if n > 20 else 0.2", "0.5 + 0.01 * n", start))
    assert listed(result, "n") == [(0, True, not persists), (close(150), True, persists)]


def test_a_narrow_window_far_from_the_start_is_found():
    model = one_stage("1 if 9000 < n < 9010 else 0.1", "n / 9005 * 0.5 + 0.5", 1)
    assert listed(instar.equilibrium(model), "n") == [(0, True, True), (close(9005), True, False)]


def test_a_jump_in_discrete_time_has_equilibria_on_both_sides():
    births = "(3 if n > 150 else 1) / (1 + n / 100)"
    model = discrete({"n": {"becomes": {"n": 0.5}, "produces": {"n": births}, "initial": 10}})
    found = listed(instar.equilibrium(model), "n")
    assert found == [(0, False, False), (close(100), True, True), (close(500), True, False)]


def test_a_state_that_is_pushed_back_from_both_sides_slides():
    harvest = "0.9 * (n > limit)"
    model = one_stage(0.5, f"0.2 + {harvest}", 10, parameters={"limit": 100})
    result = instar.equilibrium(model)
    assert (result.kind, result.stable, result.reached) == ("sliding", True, True)
    assert abs(result.values["n"] - 100) <= result.error["values"]["n"] < 1e-4
    assert result.parameters["limit"].elasticity["n"] == close(1, rel=1e-4)
    assert result.leading_root is None
    assert "sliding" in codes(result)


def test_a_threshold_may_act_through_another_species():
    # The pest is sprayed while its damage is over 4, so it is held at 8.
    damage = {"initial": 0, "change": "n / 2 - damage"}
    model = one_stage(0.5, "0.1 + n / 40 + (damage > 4)", 1, variables={"damage": damage})
    result = instar.equilibrium(model)
    assert result.kind == "sliding"
    assert result.values == close({"n": 8, "damage": 4}, rel=1e-5)


def test_a_stock_that_runs_out_feeds_as_many_as_its_supply():
    food = {"initial": 5, "change": "2 - n * (food > 0)"}
    result = instar.equilibrium(one_stage("food > 0", 0.5, 1, variables={"food": food}))
    assert result.kind == "sliding"
    assert result.values == close({"n": 4, "food": 0}, rel=1e-5)


@pytest.mark.long
def test_rounding_is_a_jump():
    result = instar.equilibrium(one_stage(1, "0.3 * floor(n / 10)", 5))
    assert (result.kind, result.values["n"]) == ("sliding", close(40, rel=1e-5))


def test_a_threshold_that_repels_is_no_equilibrium():
    result = instar.equilibrium(one_stage("2 if n > 20 else 0.2", "0.5 + 0.01 * n", 50))
    assert [one["kind"] for one in (result.to_dict(), *result.others)] == ["isolated"] * 2


# Supplies and ratios


def test_a_supply_needs_no_equilibrium_without_its_consumer():
    food = {"initial": 1, "change": "1 - food * n"}
    result = instar.equilibrium(one_stage("food", 0.25, 1, variables={"food": food}))
    assert result.values == close({"n": 4, "food": 0.25})
    assert (result.stable, result.reached, result.others) == (True, True, [])


def test_hosts_that_die_only_of_the_infection():
    hosts = {"immigration": 3, "becomes": {"I": "0.02 * I"}, "initial": 10}
    result = instar.equilibrium(continuous({"S": hosts, "I": {"mortality": 0.5, "initial": 1}}))
    assert result.values == close({"S": 25, "I": 6})


def test_rates_that_are_zero_over_zero_when_nobody_is_there():
    share = "/ (prey + hunter)"
    prey = {"produces": {"prey": 1}, "mortality": f"prey / 100 + 1.2 * hunter {share}"}
    hunter = {"produces": {"hunter": f"prey {share}"}, "mortality": 0.5}
    stages = {"prey": prey | {"initial": 60}, "hunter": hunter | {"initial": 10}}
    assert instar.equilibrium(continuous(stages)).values == close({"prey": 40, "hunter": 40})


def test_a_rate_that_is_infinite_without_food():
    prey = {"produces": {"prey": 1}, "mortality": "prey / 100 + 0.05 * hunter", "initial": 50}
    hunter = {"produces": {"hunter": 0.3}, "mortality": "hunter / prey", "initial": 1}
    result = instar.equilibrium(continuous({"prey": prey, "hunter": hunter}))
    assert result.values == close({"prey": 40, "hunter": 12})


def test_partners_that_cannot_live_apart():
    def partner(name, other):
        births = f"{other} / (16 + {other})"
        return {"produces": {name: births}, "mortality": f"0.4 + {name} / 160", "initial": 1}

    result = instar.equilibrium(continuous({"a": partner("a", "b"), "b": partner("b", "a")}))
    assert listed(result, "a") == [
        (0, True, True),
        (close(16), False, False),
        (close(64), True, False),
    ]


# Continua


def final_size(r0, susceptible=999, everyone=1000):
    return brentq(lambda s: np.log(s / susceptible) + r0 * (everyone - s) / everyone, 1e-9, 998.99)


def epidemic(**infected):
    stages = {"S": {"becomes": {"I": "r0 * I / 1000"}, "initial": 999}, "R": {"mortality": 0}}
    return continuous(stages | {"I": infected | {"initial": 1}}, parameters={"r0": 2})


@pytest.mark.parametrize(
    "infected",
    [
        {"becomes": {"R": 1}},
        {"mortality": 1},
        pytest.param({"duration": "gamma(shape=3, rate=3)", "next": "R"}, marks=long),
    ],
)
@pytest.mark.long
def test_an_epidemic_ends_at_its_final_size(infected):
    result = instar.equilibrium(epidemic(**infected))
    assert (result.kind, result.reached, result.stable) == ("continuum", True, None)
    assert abs(result.values["S"] - final_size(2)) <= result.error["values"]["S"] < 0.02
    assert result.values["I"] == 0
    assert "start reaches" in message(result, "not_isolated")


@long
def test_the_end_of_an_epidemic_has_sensitivities():
    slope = (final_size(2.0001) - final_size(1.9999)) / 2e-4
    result = instar.equilibrium(epidemic(becomes={"R": 1}))
    assert result.parameters["r0"].sensitivity["S"] == close(slope, rel=1e-3)


def test_equal_competitors_keep_their_proportions():
    def rival(name, initial):
        return {"produces": {name: "1.5 / (1 + (a + b) / 200)"}, "initial": initial}

    result = instar.equilibrium(discrete({"a": rival("a", 1), "b": rival("b", 3)}))
    assert result.kind == "continuum"
    assert result.values == close({"a": 25, "b": 75})


# The headline, and messages


def test_with_none_stable_the_headline_is_no_saddle():
    # The prey cycle by themselves. With the rival they have only a saddle.
    def ricker(name, other, r):
        return {"produces": {name: f"exp({r} * (1 - {name} - 2 * {other}))"}, "initial": 0.5}

    result = instar.equilibrium(discrete({"a": ricker("a", "b", 2.3), "b": ricker("b", "a", 2.2)}))
    assert sorted(result.values.values()) == close([0, 1])
    assert [close(1 / 3)] * 2 in [list(one["values"].values()) for one in result.others]


def test_an_early_release_decides_where_the_start_leads():
    stage = {"produces": {"n": "n / (n + 16)"}, "mortality": "0.4 + n / 160", "initial": 1}
    model = continuous({"n": stage | {"immigration": "30 * (t < 2)"}})
    assert listed(instar.equilibrium(model), "n")[-1] == (close(64), True, True)


def test_where_nothing_is_found_the_message_says_what_a_run_did():
    model = continuous({"n": {"produces": {"n": 1}, "mortality": 0.5, "immigration": 1}})
    with pytest.raises(instar.ComputationError, match="n had grown to"):
        instar.equilibrium(model)


def test_an_invader_meets_a_resident_that_needs_its_supply():
    def eater(name, death):
        return {"produces": {name: "food"}, "mortality": death, "initial": 1}

    food = {"initial": 1, "change": "1 - food * (old + rival)"}
    model = continuous(
        {"old": eater("old", 0.5), "rival": eater("rival", 0.3)}, variables={"food": food}
    )
    assert instar.analyze(model, invader="rival").r == close(0.2)


@pytest.mark.parametrize(("births", "root"), [(0.45, -0.05), (0.6, 0.1)])
def test_extinction_with_ratios_is_judged_by_what_can_grow_together(births, root):
    # Among many prey the hunter would grow at 0.4, but it cannot outlast them.
    share = "/ (prey + hunter)"
    prey = {"produces": {"prey": births}, "mortality": f"0.5 + prey / 100 + 0.2 * hunter {share}"}
    hunter = {"produces": {"hunter": f"0.6 * prey {share}"}, "mortality": 0.2, "initial": 3}
    result = instar.equilibrium(continuous({"prey": prey | {"initial": 9}, "hunter": hunter}))
    [empty] = [one for one in (result.to_dict(), *result.others) if not one["values"]["prey"]]
    assert empty["leading_root"] == close([root, 0], abs=1e-7)
    assert (empty["stable"], empty["reached"]) == (root < 0, True)


def variables(time, **rules):
    key = "change" if time == "continuous" else "update"
    given = {name: {"initial": start, key: rule} for name, (start, rule) in rules.items()}
    return instar.Model(time=time, variables=given)


@pytest.mark.parametrize(
    ("early", "expected"),
    [({"immigration": "100 * (t < 5)"}, [500, 1000]), ({"mortality": "t < 1"}, [1000 / np.e, 0])],
)
def test_a_sum_that_changes_early_is_not_held_at_its_start(early, expected):
    hosts = {"becomes": {"I": "0.002 * I"}, "initial": 990} | early
    infected = {"becomes": {"S": 1}, "initial": 10, "mortality": early.get("mortality", 0)}
    result = instar.equilibrium(continuous({"S": hosts, "I": infected}))
    assert list(result.values.values()) == close(expected, rel=1e-5)
    assert result.reached


@long
def test_a_second_wave_follows_a_long_lockdown():
    hosts = {"becomes": {"I": "(0.5 if 2 < t < 60 else 3) * I"}, "initial": 0.999}
    model = continuous({"S": hosts, "I": {"becomes": {"R": 1}, "initial": 0.001}, "R": {}})
    assert instar.equilibrium(model).values["S"] == close(0.078717, rel=1e-4)  # SciPy, in log I


def test_a_population_comes_back_from_a_deep_cull():
    result = instar.equilibrium(one_stage(1, "n + 5 * (1 < t < 20)", 1))
    assert listed(result, "n") == [(0, False, False), (close(1), True, True)]


@long
def test_a_variable_does_not_dip_through_zero():
    rules = {"S": (1, "4e-5 * (1 - S) - 2 * S * I"), "I": (1e-6, "2 * S * I - 0.2 * I")}
    result = instar.equilibrium(variables("continuous", **rules))
    assert "grown" not in str(result.undefined)
    assert result.reached is not False


@pytest.mark.parametrize("start", [900, 400])
def test_a_harvest_at_the_maximum_yield_has_no_verdict(start):
    model = variables("continuous", x=(start, "0.4 * x * (1 - x / 1000) - 100"))
    result = instar.equilibrium(model)
    assert (result.values["x"], result.stable) == (close(500), None)


@pytest.mark.parametrize(
    ("time", "rule", "stable"),
    [
        ("discrete", "1 - (0.2 if x > 1 else 2.5) * (x - 1)", None),
        ("continuous", "1 - x - 4 * max(0, x - 1)", True),
    ],
)
def test_a_corner_has_no_roots(time, rule, stable):
    result = instar.equilibrium(variables(time, x=(1.1, rule)))
    assert (result.values["x"], result.stable, result.leading_root) == (close(1), stable, None)


def test_a_multiplier_of_zero_has_no_period():
    assert instar.equilibrium(variables("discrete", x=(1, "min(3 * x, 100)"))).period is None


@pytest.mark.parametrize("supply", ["a", "max(a - 1, 0)"])
@pytest.mark.long
def test_a_branch_ends_where_what_it_lacks_has_a_supply(supply):
    model = continuous({"n": {"immigration": supply, "mortality": 0.5}}, parameters={"a": 1.5})
    for branch in instar.bifurcate(model, "a=0:2", attractors=0).branches:
        wanted = 2 * np.maximum(np.array(branch["value"]) - (supply != "a"), 0)
        assert list(branch["values"]["n"]) == close(list(wanted), abs=1e-6)


# Equilibria that lie close together


@pytest.mark.parametrize("gap", [0, 1e-4, 3e-3])
def test_equilibria_at_or_near_a_fold_are_found_far_from_the_start(gap):
    """The fixed points are 0 and 50 (1 +- gap)."""
    rule = f"100 * x^2 / ({2500 * (1 - gap**2)} + x^2)"
    model = instar.Model(time="discrete", variables={"x": {"initial": 0.37, "update": rule}})
    found = [value for value, *_ in listed(instar.equilibrium(model), "x")]
    assert found == pytest.approx(sorted({0, 50 * (1 - gap), 50 * (1 + gap)}), rel=1e-7)


def test_a_state_slides_on_the_nearer_of_two_close_thresholds():
    result = instar.equilibrium(one_stage("0.5 + (n > 1000) * (n < 1001)", 1, 1000.5))
    assert abs(result.values["n"] - 1001) <= result.error["values"]["n"] < 2e-3


# Early changes that are gradual


@pytest.mark.parametrize(
    ("pulse", "added"),
    [
        ("2 * exp(-t)", 2),
        ("exp(-((t - 60) / 0.5)^2)", 0.5 * np.pi**0.5),
        pytest.param("t * (t < 2)", 2, marks=long),
    ],
)
@pytest.mark.long
def test_a_gradual_pulse_into_a_conserved_sum_is_followed(pulse, added):
    variables = {
        "nutrient": {"initial": 1, "change": f"(0.2 - nutrient) * algae + {pulse}"},
        "algae": {"initial": 0.1, "change": "(nutrient - 0.2) * algae"},
    }
    result = instar.equilibrium(instar.Model(time="continuous", variables=variables))
    assert result.reached
    assert abs(result.values["algae"] - (0.9 + added)) <= result.error["values"]["algae"] < 2e-3


def test_a_dwindling_supply_in_steps_is_followed():
    stages = {
        "a": {"immigration": "64 * 0.5^t", "becomes": {"a": 0.5, "b": 0.5}, "initial": 2},
        "b": {"becomes": {"a": 0.5, "b": 0.5}},
    }
    assert instar.equilibrium(discrete(stages)).values == close({"a": 65, "b": 65}, 1e-7)


def test_a_change_that_is_never_over_leaves_the_end_of_the_run_unknown():
    result = instar.equilibrium(one_stage("1 + 1 / (1 + t)", "n", 3))
    assert (result.values["n"], result.reached) == (close(1), None)


def test_a_pulse_into_hosts_that_nothing_else_moves_is_kept():
    hosts = {"immigration": "100 * (t < 2)", "becomes": {"I": "0.003 * I"}, "initial": 200}
    result = instar.equilibrium(continuous({"S": hosts, "I": {"becomes": {"R": 1}}, "R": {}}))
    assert (result.values["S"], result.kind) == (close(400), "continuum")


# Barriers and signs


@pytest.mark.parametrize(
    ("barrier", "end"),
    [("2 * (n > 100) * (n < 105)", 100), ("2 * exp(-((n - 137) / 2)^2)", 135.168751)],
)
def test_a_run_does_not_step_over_a_narrow_barrier(barrier, end):
    result = instar.equilibrium(one_stage(1, f"n / 1000 + {barrier}", 10))
    assert [value for value, _, reached in listed(result, "n") if reached] == [close(end, 1e-7)]


@pytest.mark.parametrize("gap", [0.005, pytest.param(1e-4, marks=long)])
def test_the_error_covers_a_slide_between_overlapping_ramps(gap):
    deaths = f"0.2 + 0.2 * (n > 100) + 0.4 * (n > {100 + gap})"
    result = instar.equilibrium(one_stage(0.5, deaths, 10))
    assert abs(result.values["n"] - 100 - gap) <= result.error["values"]["n"] < 1e-3


@pytest.mark.parametrize(
    ("change", "start", "expected"),
    [("x - x^3", -2, [-1, 0, 1]), ("x * (1 - x / 100) - 16", 80, [20, 80])],
)
def test_a_variable_may_start_below_zero_or_be_drained(change, start, expected):
    model = instar.Model(time="continuous", variables={"x": {"initial": start, "change": change}})
    assert [value for value, *_ in listed(instar.equilibrium(model), "x")] == close(expected)
