"""Outcomes, `extinct_when` and the risk of each level, against closed forms."""

import numpy as np
import pytest
from helpers import close, continuous, discrete

from instar import InputError, Model, example, sweep, viability

SIGMAS = 4
PAIR = {name: {"becomes": {name: 0.9}, "initial": 1} for name in ("female", "male")}
SWITCH = {
    "active": {"becomes": {"dormant": "rate_out"}, "initial": 1},
    "dormant": {"becomes": {"active": 1}},
}


def assert_near(outcome, key, expected):
    assert outcome[key] == pytest.approx(expected, abs=SIGMAS * outcome[f"{key}_error"])


def switch(lasting):
    outcomes = {"rest": {"when": "active == 0", "lasting": lasting}}
    return continuous(SWITCH, parameters={"rate_out": 1}, outcomes=outcomes)


def test_spells_of_a_switch_in_exact_events():
    until, lasting = 6, 1.5
    rest = viability(switch(lasting), until=until, replicates=3000, seed=1).outcomes.rest
    # Spells begin at the rate (1 + exp(-2t)) / 2, and count only if they begin in time.
    begun = (until - lasting) / 2 + (1 - np.exp(-2 * (until - lasting))) / 4
    assert_near(rest, "spells", begun * np.exp(-lasting) / until)
    assert_near(rest, "share", 0.5 - (1 - np.exp(-2 * until)) / (4 * until))


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"method": "leap", "step": 0.005}])
def test_the_first_spell_comes_at_an_exponential_time(options):
    rest = viability(switch(0), until=1, replicates=2000, seed=1, **options).outcomes.rest
    chance = 1 - np.exp(-1)
    assert_near(rest, "chance", chance)
    assert_near(rest, "time", 1 - np.exp(-1) / chance)
    variance = 1 - np.exp(-1) / chance**2
    assert rest.time_error == close(np.sqrt(variance / (2000 * chance)), 0.07)


@pytest.mark.parametrize(("until", "count"), [(20, 2), (21, 3), (22, 3)])
def test_a_spell_at_the_end_counts_once_it_is_long_enough(until, count):
    outcomes = {"low": {"when": "t % 7 >= 5 or (t > 0 and t % 7 == 0)", "lasting": 3}}
    low = viability(discrete(PAIR, outcomes=outcomes), until=until, replicates=3).outcomes.low
    assert low.spells == close(count / until)
    assert (low.chance, low.time) == (1, 5)
    assert low.share == close((until - 13) / until)


@pytest.mark.long
@pytest.mark.parametrize("individuals", [True, False])
def test_a_condition_that_changes_between_events(individuals):
    model = continuous(
        {"adult": {"mortality": 0.01, "initial": 3}},
        variables={"food": {"initial": 0, "change": "cos(t)"}},
        outcomes={"plenty": {"when": "food > 0.5", "lasting": 2}},
    )
    found = viability(model, until=4 * np.pi, replicates=2, individuals=individuals, seed=1)
    plenty = found.outcomes.plenty
    expected = [np.pi / 6, 2 / (4 * np.pi), 1 / 3]
    tolerance = 3e-3 if individuals else 1e-5
    assert [plenty.time, plenty.spells, plenty.share] == close(expected, tolerance)


def sized():
    size = {"becomes": {"plant": {"rate": 0.8, "z": "normal(z, 0.1)"}}, "state": {"z": [0, 4]}}
    return {"plant": size | {"initial": {"count": 3, "z": 2}}}


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "stages", "options"),
    [
        (discrete, {"plant": {"becomes": {"plant": 0.8}, "initial": 3}}, {}),
        (discrete, sized(), {}),
        (continuous, {"plant": {"mortality": 0.3, "initial": 3}}, {}),
        (continuous, {"plant": {"mortality": 0.3, "initial": 3}}, {"method": "leap"}),
        (continuous, {"plant": {"duration": 2, "immigration": "1 * (t < 1)"}}, {}),
        (discrete, {"plant": {"becomes": {"plant": 0.5}, "immigration": "2 * (t < 1)"}}, {}),
    ],
)
def test_a_condition_on_the_total_is_the_threshold(make, stages, options):
    options = {"until": 6, "replicates": 70, "seed": 1, **options}
    plain = viability(make(stages), threshold=1, **options)
    model = make(stages, outcomes={"few": "plant <= 1"})
    found = viability(model, extinct_when="plant <= 1", **options)
    assert plain.extinction_probability > 0
    assert found.risk.probability == close(plain.risk.probability)
    assert found.time_to_extinction == close(plain.time_to_extinction)
    assert found.expected_minimum_abundance == close(plain.expected_minimum_abundance)
    sparse = viability(model, every=3, **options)
    assert sparse.outcomes.few.share == close(found.outcomes.few.share)


def test_a_pair_is_lost_with_either_sex():
    found = viability(
        discrete(PAIR), until=5, extinct_when="female == 0 or male == 0", replicates=5000, seed=1
    )
    assert found.risk.probability == pytest.approx(1 - 0.81 ** np.arange(6), abs=0.03)
    assert "female == 0 or male == 0" in str(found)


@pytest.mark.parametrize("make", [discrete, continuous])
def test_each_patch_has_its_own_risk(make):
    fate = {"becomes": {"adult": "s[patch]"}}
    if make is continuous:
        fate = {"mortality": "-log(s[patch])"}
    model = make(
        {"adult": {"by": ["patch"], "initial": 2, **fate}},
        groups={"patch": ["north", "south"]},
        parameters={"s": [0.9, 0.6]},
    )
    found = viability(
        model, until=4, every=1, stages="adult", extinct_when="adult[south] == 0", seed=1
    )
    for level, survival in (("north", 0.9), ("south", 0.6)):
        empty = (1 - survival ** np.arange(5)) ** 2
        assert found.occupancy.patch[level] == pytest.approx(1 - empty, abs=0.06)
        risk = found.local_risk.patch[level].extinction_probability
        assert risk == close(1 - found.occupancy.patch[level][-1])
    assert found.extinction_probability == risk
    assert "Risk by patch" in str(found)


def test_runs_that_are_not_followed_withhold_the_outcome():
    model = discrete({"a": {"produces": {"a": 1e100}, "initial": 1}}, outcomes={"gone": "a == 0"})
    found = viability(model, until=6, replicates=5, seed=1)
    assert (found.outcomes.gone.chance, found.outcomes.gone.share) == (None, None)
    assert "too large" in found.undefined["outcomes.gone.spells"]


@pytest.mark.long
def test_a_sweep_tabulates_spells():
    options = {"until": 100, "replicates": 60}
    key = "outcomes.rest.spells"
    found = sweep(
        switch(0), "rate_out=1,3", analysis="viability", options=options, measure=key, seed=1
    )
    assert found.results[key] == close([1 / 2, 3 / 4], 0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"extinct_when": "femle == 0"}, "extinct_when.*femle"),
        ({"extinct_when": "male == 0", "threshold": 2}, "replaces the threshold"),
        ({"extinct_when": "male / female < 0.1"}, "extinct_when at t = .*not a number"),
    ],
)
def test_bad_conditions_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        viability(discrete(PAIR), until=30, replicates=20, seed=1, **options)


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "leap"])
def test_an_outcome_leaves_the_runs_as_they_were(method):
    watched = example("measles").with_parameters(city=5e4)
    plain = Model(**watched.to_dict() | {"outcomes": {}})
    options = {"until": 400, "replicates": 8, "seed": 1, "method": method, "stages": "infectious"}
    first, second = (viability(model, **options) for model in (watched, plain))
    assert first.abundance.mean.tolist() == second.abundance.mean.tolist()
    assert first.outcomes.fade_out.share > 0


def test_spells_carry_over_between_stretches_of_steps():
    model = discrete(PAIR, outcomes={"late": {"when": "t % 500 >= 400 or t % 500 < 50"}})
    late = viability(model, until=1100, replicates=2, seed=1).outcomes.late
    assert [late.spells, late.share] == close([3 / 1100, 350 / 1100])
