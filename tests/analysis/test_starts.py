"""Starts at an equilibrium, in the stable distribution, and where an earlier run ended."""

import numpy as np
import pytest
from helpers import close, continuous, discrete

import instar

LONG = pytest.mark.long


def lagged_moths(**words):
    eggs = "3 * (1 + 0.2 * sin(t)) * weather / (1 + lag(adult, 2) / 40)"
    stages = {
        "larva": {"duration": 3, "becomes": {"larva": 0.8}, "next": "adult", "initial": 30},
        "adult": {"becomes": {"adult": 0.3}, "produces": {"larva": eggs}},
    }
    inputs = {"weather": {"values": [1, 0.5, 1.4], "order": "cycle"}}
    return discrete(stages, inputs=inputs, **words)


@pytest.mark.parametrize(
    ("name", "changes", "until", "rel"),
    [
        ("blowfly", {"q": 2}, 40, 1e-5),
        ("blowfly_leslie", {"q": 2}, 30, 1e-9),
        pytest.param("platte_thistle", {}, 5, 1e-4, marks=LONG),
        pytest.param("egg_eaters", {}, 5, 1e-3, marks=LONG),
    ],
)
def test_a_start_at_equilibrium_stays_there(name, changes, until, rel):
    steady = instar.equilibrium(name, set=changes)
    run = instar.simulate(name, until, set=changes, initial="equilibrium")
    for stage in instar.example(name).stages:
        assert run.series[stage] == close(np.full(len(run.time), steady.values[stage]), rel=rel)


@LONG
def test_a_gamma_duration_and_a_variable_start_at_equilibrium():
    young = {
        "duration": "gamma(shape=3, rate=1)",
        "mortality": 0.1,
        "immigration": 5,
        "next": "old",
    }
    food = {"change": "old - food"}
    model = continuous({"young": young, "old": {"mortality": 0.5}}, variables={"food": food})
    run = instar.simulate(model, 6, initial=instar.equilibrium(model))
    old = np.full(len(run.time), 5 / 1.1**3 / 0.5)
    assert run.series["old"] == close(old, rel=2e-4)
    assert run.series["food"] == close(old, rel=2e-4)


@pytest.mark.parametrize(
    ("name", "until", "rel"),
    [
        ("thistle", 5, 1e-9),
        ("squirrel", 5, 1e-9),
        pytest.param("seed_bank", 4, 1e-4, marks=LONG),
        pytest.param("thistle_by_age", 4, 1e-3, marks=LONG),
        pytest.param("medfly", 10, 1e-3, marks=LONG),
        pytest.param("diffusion", 5, 1e-3, marks=LONG),
        pytest.param("fission", 1, 1e-3, marks=LONG),
    ],
)
def test_a_stable_start_grows_evenly(name, until, rel):
    model = instar.example(name)
    growth = instar.analyze(model)
    run = instar.simulate(model, until, initial="stable")
    for stage in model.stages:
        series = run.series[stage]
        assert series == close(series[0] * np.exp(growth.r * run.time), rel=rel)


def test_a_stable_start_has_a_growing_past():
    model = discrete({"n": {"produces": {"n": 2}, "initial": 8}}, define={"old": "lag(n, 2)"})
    assert instar.simulate(model, 3, initial="stable").series["old"] == close([2, 4, 8, 16])


def test_runs_that_are_continued_make_one_run(run, tmp_path):
    model = lagged_moths()
    whole = instar.simulate(model, 20)
    first = instar.simulate(model, 7)
    instar.simulate(model, 4, initial=first).save(tmp_path / "second.json")
    third = instar.simulate(model, 9, initial=tmp_path / "second.json")
    assert third.series["adult"] == close(whole.series["adult"][11:], rel=1e-9)
    assert third.provenance["model"] == model.to_dict()


@pytest.mark.long
def test_a_delay_model_is_continued():
    whole = instar.simulate("blowfly", 150, every=1)
    later = instar.simulate("blowfly", 50, every=1, initial=instar.simulate("blowfly", 100))
    gap = np.abs(later.series["adult"] - whole.series["adult"][100:]).max()
    assert gap < 1e-3 * whole.series["adult"].max()


def test_the_values_of_an_equilibrium_are_not_a_whole_state():
    values = instar.equilibrium("blowfly", set={"q": 2}).values
    with pytest.warns(instar.InstarWarning, match="Counts say nothing of the ages"):
        instar.simulate("blowfly", 1, initial=values)


def test_counts_by_level_and_variables():
    model = discrete(
        {"n": {"by": "patch", "initial": 3}},
        groups={"patch": ["hill", "dale"]},
        variables={"food": {"by": "patch", "initial": 1, "update": 0}},
    )
    series = instar.simulate(model, 0, initial={"n_dale": 5, "food_hill": 7}).series
    assert [series[name][0] for name in ("n_hill", "n_dale", "food_hill", "food_dale")] == [
        0,
        5,
        7,
        1,
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("analyze", "two_stage", "--initial", "stable"), "Only simulate and viability"),
        (("simulate", "two_stage", "--until", 1, "--initial", "no.json"), "there is no file"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused(arguments, message, run):
    status, _, err = run(*arguments)
    assert status == 2
    assert message in err


def test_each_point_of_a_sweep_starts_at_its_own_equilibrium():
    found = instar.sweep(
        "ricker", "capacity=50,80", analysis="simulate", options={"until": 1}, initial="equilibrium"
    )
    assert found.results["series.adult"] == close([50, 80])


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("thistle", "small->medium"),
        ("two_stage", "adult->juvenile"),
        ("two_stage", "juvenile->juvenile"),
        ("two_stage", "survival"),
        ("squirrel", "reproduction"),
        ("wild_ass", "female[6]->female[7]"),
    ],
)
def test_a_sweep_varies_an_entry_as_target_does(name, key):
    wanted = 1.001 * instar.analyze(name).lambda_
    value = instar.analyze(name, target=wanted, vary=key).target["value"]
    assert instar.sweep(name, {key: [value]}).results["lambda"] == close([wanted], rel=1e-8)


def test_actions_go_on_from_the_state_that_repeats_and_from_an_earlier_run():
    deer = {"produces": {"deer": "3 / (1 + deer / 50)"}, "initial": 20}
    actions = {
        "cull": {"every": 3, "take": {"deer": 30}},
        "fire": {"at": [7], "remove": {"deer": 0.5}},
    }
    model = discrete({"deer": deer}, actions=actions)
    series = instar.simulate(model, 6, initial="equilibrium").series["deer"]
    assert series[3:] == close(series[:4])
    assert series[1] > series[0]
    whole = instar.simulate(model, 12).series["deer"]
    for split in (3, 4, 7):
        later = instar.simulate(model, 12 - split, initial=instar.simulate(model, split))
        assert later.series["deer"] == close(whole[split:])


def test_a_risk_from_equilibrium_with_patches(run):
    """Ten in each patch, of whom a tenth survive a step. Immigrants keep that up."""
    stage = {"by": "patch", "becomes": {"n": 0.1}, "immigration": 9}
    model = discrete({"n": stage}, groups={"patch": ["hill", "dale"]})
    risk = instar.viability(model, until=3, initial="equilibrium", individuals=False, seed=1)
    assert risk.expected_minimum_abundance == close(20)
    assert risk.provenance["options"]["initial"] == "equilibrium"
    status, out, _ = run("viability", "squirrel", "--until", 2, "--initial", "stable")
    assert status == 0
    assert out


def test_a_cohort_inside_a_stage_is_continued():
    egg = {"duration": 4, "mortality": 0.1, "next": "adult", "initial": 100}
    model = continuous({"egg": egg, "adult": {}})
    series = instar.simulate(model, 4, initial=instar.simulate(model, 2)).series
    assert series["egg"][0] == close(100 * np.exp(-0.2))
    assert series["adult"][-1] == close(100 * np.exp(-0.4), rel=2e-3)


def test_an_action_at_zero_has_happened_in_the_state_that_repeats():
    actions = {"cull": {"every": 1, "start": 0, "remove": {"a": 0.3}}}
    model = discrete({"a": {"produces": {"a": "2 / (1 + a / 100)"}}}, actions=actions)
    assert instar.simulate(model, 2, initial="equilibrium").series["a"] == close([40] * 3)


def test_a_factor_on_births_scales_a_shared_litter_and_keeps_the_groups():
    litter = {"rate": 0.9, "litter": "bernoulli", "sex": [0.5, 0.5]}
    stage = {"by": "sex", "produces": {"a": litter}, "initial": {"count": 1, "sex": "hen"}}
    model = discrete({"a": stage}, groups={"sex": ["hen", "cock"]})
    options = {"until": 1, "extinct_when": "a[hen] + a[cock] == 0", "replicates": 4000}
    risks = instar.sweep(model, "reproduction=0.5,1", analysis="viability", options=options, seed=1)
    assert risks.results["extinction_probability"] == close([0.55, 0.1], abs=0.025)
    with pytest.raises(instar.InputError, match="a part of a litter"):
        instar.sweep(model, "a_hen->a_hen=0.45")


def test_a_misspelt_measure_is_named():
    found = instar.sweep("two_stage", "fertility=1,2", measure="r,stable_distribution.adlt")
    assert any("stable_distribution.adlt" in notice.message for notice in found.warnings)


def test_ages_go_on_into_a_longer_stage_and_are_not_lost_from_a_shorter():
    larva = {"duration": "length", "becomes": {"larva": 1}, "immigration": 1}
    model = discrete({"larva": larva}, parameters={"length": 3})
    first = instar.simulate(model, 5)
    longer = instar.simulate(model, 2, initial=first, set={"length": 4})
    assert longer.series["larva"] == close([3, 4, 4])
    with pytest.raises(instar.InputError, match="larva would start with 2 in place of 3"):
        instar.simulate(model, 2, initial=first, set={"length": 2})


@LONG
def test_a_kernel_with_jumps_is_continued():
    plant = {
        "state": {"z": [0, 6]},
        "becomes": {"plant": {"rate": "0.5 + 0.4 * (z > 2)", "z": "normal(1 + 0.6 * z, 0.4)"}},
        "produces": {"plant": {"rate": 0.4, "z": "uniform(1, 3)"}},
        "initial": {"count": 100, "z": "normal(2, 0.5)"},
    }
    model = discrete({"plant": plant})
    later = instar.simulate(model, 2, initial=instar.simulate(model, 2), rtol=1e-4)
    assert later.series["plant"] == close(instar.simulate(model, 4).series["plant"][2:], rel=1e-3)
