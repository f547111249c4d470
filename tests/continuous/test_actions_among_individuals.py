"""Actions and shared litters in exact events, against closed forms."""

import numpy as np
import pytest
from helpers import close, continuous

from instar import InputError, simulate, viability

RUNS = 600
SIGMAS = 4
STILL = {"mortality": 0}


def runs(model, until, every=1, count=RUNS):
    found = simulate(model, until, every=every, individuals=True, replicates=count, seed=1)
    return found.to_xarray()


def assert_moments(values, mean, variance):
    values = np.asarray(values)
    for own, expected in ((values, mean), ((values - mean) ** 2, variance)):
        assert own.mean() == pytest.approx(expected, abs=SIGMAS * own.std() / np.sqrt(len(own)))


@pytest.mark.long
@pytest.mark.parametrize("life", [STILL, {"duration": 9}, {"duration": 9, "mortality": "age > 8"}])
def test_a_share_is_removed_binomially(life):
    actions = {"spray": {"every": 1, "remove": {"pest": 0.3}}}
    found = runs(continuous({"pest": life | {"initial": 20}}, actions=actions), 2)
    assert_moments(found.pest[:, -1], 20 * 0.49, 20 * 0.49 * 0.51)


def test_a_share_may_read_a_trait():
    fish = {"duration": 9, "initial": [{"count": 4, "age": 0}, {"count": 3, "age": 5}]}
    model = continuous({"fish": fish}, actions={"net": {"at": 1, "remove": {"fish": "age > 3"}}})
    assert runs(model, 2, count=2).fish.values.tolist() == [[7, 4, 4]] * 2


def test_a_pooled_quota_is_hypergeometric():
    stages = {"young": {"duration": 9, "initial": 6}, "old": STILL | {"initial": 4}}
    found = runs(continuous(stages, actions={"hunt": {"at": 1, "take": {"young, old": 5}}}), 1)
    assert np.all(found.young[:, 1] + found.old[:, 1] == 5)
    assert_moments(found.old[:, 1], 2, 5 * 0.4 * 0.6 * 5 / 9)


def test_effects_come_in_order_from_the_state_just_before():
    actions = {
        "restock": {"every": 0.1, "add": {"deer": "deer"}, "limit": {"deer": 30.5}},
        "cull": {"every": 0.1, "when": "deer > 10", "take": {"deer": 20}, "set": {"seen": "deer"}},
    }
    variables = {"seen": {"initial": 0, "change": 0}}
    model = continuous({"deer": STILL | {"initial": 9}}, actions=actions, variables=variables)
    found = runs(model, 0.4, 0.1, count=2)
    assert found.deer[0].values.tolist() == [9, 18, 18, 18, 18]
    assert found.seen[0].values.tolist() == [0, 0, 18, 18, 18]
    model = continuous({"deer": STILL | {"initial": 9}}, actions={"a": actions["restock"]})
    assert runs(model, 0.4, 0.1, count=2).deer[0].values.tolist() == [9, 18, 30, 30, 30]


@pytest.mark.long
def test_a_release_between_the_sexes_keeps_its_number():
    actions = {"release": {"at": 0, "add": {"bird": {"count": 5, "sex": [0.5, 0.5]}}}}
    groups = {"sex": ["female", "male"]}
    found = runs(continuous({"bird": STILL | {"by": ["sex"]}}, actions=actions, groups=groups), 1)
    assert np.all(found.bird == 5)
    assert_moments(found.bird_male[:, 0], 2.5, 0.25)


@pytest.mark.long
def test_a_release_may_be_part_way_through_a_drawn_duration():
    actions = {"release": {"at": 1, "add": {"egg": {"count": 1, "age": 2}}}}
    found = runs(continuous({"egg": {"duration": "uniform(0, 4)"}}, actions=actions), 2)
    assert_moments(found.egg[:, 2], 0.5, 0.25)


@pytest.mark.long
@pytest.mark.parametrize("individuals", [True, False])
def test_an_empty_population_waits_for_its_release(individuals):
    actions = {"release": {"at": 3, "add": {"bird": 2}}, "cull": {"at": 5, "take": {"bird": 9}}}
    model = continuous({"bird": STILL}, actions=actions, outcomes={"none": "bird < 1"})
    found = viability(model, until=6, every=1, replicates=3, seed=1, individuals=individuals)
    assert found.risk.probability.tolist() == [0, 0, 0, 0, 0, 1, 1]
    assert found.outcomes.none.share == close(4 / 6)


@pytest.mark.long
def test_a_release_that_may_be_nobody_keeps_a_run_open():
    model = continuous({"bird": STILL}, actions={"release": {"at": 3, "add": {"bird": 0.5}}})
    risk = viability(model, until=4, every=1, seed=1).risk.probability
    assert risk == pytest.approx([0, 0, 0, 0.5, 0.5], abs=0.06)


def test_an_impossible_value_is_refused_with_its_time():
    actions = {"cull": {"every": 1, "remove": {"deer": "t / 2 - 0.4"}}}
    with pytest.raises(InputError, match=r"actions.cull.remove.deer at t = 3.*1\.1"):
        runs(continuous({"deer": STILL | {"initial": 900}}, actions=actions), 4, count=1)


def test_a_litter_is_drawn_once_and_then_shared():
    def hatched(shares):
        brood = {"rate": 4, "litter": "exact", "sex": shares}
        hen = {"initial": 1, "events": {"lay": {"rate": 50, "produces": {"chick": brood}}}}
        stages = {"hen": hen, "chick": STILL | {"by": ["sex"]}}
        return runs(continuous(stages, groups={"sex": ["female", "male"]}), 1).isel(time=-1)

    whole = hatched([0.25, 0.75])
    assert np.all(whole.chick == 4)
    assert_moments(whole.chick_female, 1, 0.75)
    assert_moments(hatched([0.25, 0.25]).chick, 2, 1)
