"""Actions in the delay solver, against closed forms and a plain integration between instants."""

import itertools
import math

import numpy as np
import pytest
from helpers import close, continuous
from scipy.integrate import solve_ivp
from scipy.stats import gamma

import instar
from instar.errors import InputError

EGGS = {"egg": {"immigration": 10, "duration": 10, "next": "adult"}, "adult": {"mortality": 0}}
STILL = {"a": {"mortality": 0, "initial": 60}, "b": {"mortality": 0, "initial": 40}}


def run(stages, actions, until, every=1, rtol=None, **words):
    model = continuous(stages, actions=actions, **words)
    result = instar.simulate(model, until, every=every, rtol=rtol)
    assert result.method == "delay"
    return result


def test_output_shows_the_state_just_after_from_the_start_to_the_end():
    spray = {"every": 1, "start": 0, "remove": {"aphid": 0.3}}
    result = run({"aphid": {"produces": {"aphid": 0.5}, "initial": 100}}, {"spray": spray}, 10, 0.5)
    time = result.time
    assert result.series["aphid"] == close(100 * np.exp(time / 2) * 0.7 ** (np.floor(time) + 1))


def test_a_run_of_no_length_shows_an_action_at_the_start():
    assert run(STILL, {"cull": {"at": 0, "take": {"a": 10}}}, 0).series["a"].tolist() == [50]


@pytest.mark.parametrize("every", [0.1, 1 / 3])
def test_times_that_differ_by_rounding_are_one(every):
    result = run(STILL, {"gift": {"every": every, "add": {"a": 1}}}, 30 * every, every)
    assert result.series["a"] == close(60 + np.arange(31))


@pytest.mark.parametrize("share", [0.5, 1])
@pytest.mark.parametrize("timing", [{"duration": 10}, {"development": 0.1}])
def test_a_removal_thins_everyone_in_a_delay(timing, share):
    stages = EGGS | {"egg": {"immigration": 10, "next": "adult", **timing}}
    result = run(stages, {"cull": {"at": 4, "remove": {"egg": share}}}, 20)
    time = result.time
    finished = 10 * np.clip(time - 10, 0, None) - share * 10 * np.clip(time - 10, 0, 4)
    assert result.series["adult"] == close(finished, abs=1e-7)
    assert result.series["egg"] == close(10 * time - share * 40 * (time >= 4) - finished, abs=1e-7)


@pytest.mark.parametrize(
    ("timing", "finished"),
    [
        ({"duration": 3}, lambda age: age >= 3),
        ({"development": 0.4}, lambda age: age >= 2.5),
        (
            {"duration": "choice([2, 5], [0.25, 0.75])"},
            lambda age: (age >= 2) / 4 + (age >= 5) * 0.75,
        ),
        ({"duration": "gamma(mean=4, sd=2)"}, gamma(4).cdf),
    ],
)
def test_a_release_finishes_as_its_duration_says(timing, finished):
    stages = {"egg": {"mortality": 0.1, "next": "adult", **timing}, "adult": {"mortality": 0.1}}
    result = run(stages, {"release": {"at": [0, 2], "add": {"egg": 50}}}, 12)
    ages = result.time - np.array([[0], [2]])
    alive = 50 * np.exp(-0.1 * ages) * (ages >= 0)
    assert result.series["adult"] == close((alive * finished(ages)).sum(axis=0), 1e-5)
    assert result.series["egg"] + result.series["adult"] == close(alive.sum(axis=0))


@pytest.mark.parametrize("timing", [{"duration": 0.3}, {"development": "1 / 0.3"}])
def test_those_who_finish_at_the_instant_do_so_first(timing):
    stages = {"egg": {"next": "adult", **timing}, "adult": {"mortality": 0}}
    both = {"every": 0.1, "add": {"egg": 8}, "remove": {"adult": 0.5}}
    adults = run(stages, {"both": both}, 5, 0.1).series["adult"]
    assert adults == close(8 * (1 - 0.5 ** np.clip(np.arange(51) - 3, 0, None)))


@pytest.mark.parametrize("kept", [{}, {"duration": 5}])
def test_effects_read_the_state_just_before_and_come_in_order(kept):
    actions = {
        "first": {"at": 1, "limit": {"a, b": 50}, "set": {"v": "a + b"}, "remove": {"a": 0.5}},
        "second": {"at": 1, "add": {"b": "a / 2 + v"}, "take": {"a, b": 11}, "remove": {"a": 0.5}},
    }
    stages = {name: stage | kept for name, stage in STILL.items()}
    series = run(stages, actions, 2, variables={"v": {"initial": 26, "change": 0}}).series
    # Removal leaves 15 and 40, the take 12 and 32, and the release 12 and 88.
    assert [series[name][-1] for name in "abv"] == close([6, 44, 100])


def test_a_condition_stops_a_quota_exactly_at_its_threshold():
    cull = {"every": 1, "when": "a > 30", "take": {"a": 10, "b": 25}}
    series = run(STILL, {"cull": cull}, 5).series
    assert series["a"].tolist() == [60, 50, 40, 30, 30, 30]
    assert series["b"].tolist() == [40, 15, 0, 0, 0, 0]


def test_lags_see_the_jump_and_actions_read_lags():
    actions = {
        "cull": {"at": [0, 2], "remove": {"a": 0.5}},
        "note": {"every": 1, "set": {"seen": "lag(a, 1.5)"}},
    }
    variables = {"sum": {"initial": 0, "change": "lag(a, 3)"}, "seen": {"initial": 0, "change": 0}}
    series = run(STILL, actions, 7, variables=variables, define={"then": "lag(a, 3)"}).series
    assert series["then"] == close([60, 60, 60, 30, 30, 15, 15, 15])
    assert series["sum"] == close([0, 60, 120, 180, 210, 240, 255, 270])
    assert series["seen"] == close([0, 60, 30, 30, 15, 15, 15, 15])


def test_actions_read_flows_and_are_not_among_them():
    actions = {"note": {"at": 12, "add": {"adult": "2 * entries(adult)"}}}
    series = run(EGGS, actions, 13, define={"flow": "entries(adult)"}).series
    assert series["adult"][-2:] == close([40, 50])
    assert series["flow"][-2:] == close([10, 10])


def test_an_input_that_changes_at_the_instant_has_its_new_value():
    inputs = {"dose": {"values": [1, 2, 4, 8, 16, 32], "every": 0.1}}
    result = run(STILL, {"gift": {"at": 0.3, "add": {"a": "dose"}}}, 0.5, 0.1, inputs=inputs)
    assert result.series["a"][-1] == close(68)


def test_a_ceiling_on_the_threshold_of_a_rate_is_no_chatter():
    stages = {"a": {"immigration": "2 if a > 100 else 1", "mortality": 0, "initial": 100}}
    result = run(stages, {"cap": {"every": 1, "limit": {"a": 100}}}, 250.5, 0.5)
    assert result.series["a"][-2:] == close([100, 101])
    assert not result.warnings


def test_an_impossible_share_is_refused_with_its_time():
    with pytest.raises(InputError, match=r"actions\.cull\.remove\.a at t = 3"):
        run(STILL, {"cull": {"every": 1, "remove": {"a": "t / 2.5"}}}, 5)


def blowflies(**words):
    stages = {
        "larva": {"duration": 15.6, "mortality": 0.01, "next": "adult"},
        "adult": {
            "mortality": 0.27,
            "produces": {"larva": "8 * exp(-adult / 600)"},
            "initial": 100,
        },
    }
    spray = {"every": 7, "remove": {"larva": 0.3, "adult": 0.6}}
    return continuous(stages, actions={"spray": spray}, **words)


def blowflies_by_steps(until):
    """The adults at each whole time, by the method of steps."""
    sprays = np.arange(7, until + 1, 7)
    ends = np.unique(np.round(np.add.outer([0, *sprays], 15.6 * np.arange(8)), 9))
    ends = [*ends[ends < until], until]
    pieces = []

    def adults_at(time):
        return pieces[min(np.searchsorted(ends, time, "right"), len(pieces)) - 1](time)[0]

    start = 100.0
    for low, high in itertools.pairwise(ends):
        middle = (low + high) / 2 - 15.6
        passed = np.sum((sprays > middle) & (sprays <= low))
        survival = math.exp(-0.156) * 0.7**passed
        earlier = pieces[np.searchsorted(ends, middle) - 1] if middle > 0 else lambda _: [0]

        def slope(time, adults, earlier=earlier, survival=survival):
            parents = earlier(time - 15.6)[0]
            return survival * 8 * parents * math.exp(-parents / 600) - 0.27 * adults

        piece = solve_ivp(
            slope, (low, high), [start], "DOP853", dense_output=True, rtol=1e-12, atol=1e-12
        )
        pieces.append(piece.sol)
        start = piece.y[0, -1] * (0.4 if high in sprays else 1)
    return np.array([adults_at(time) for time in range(until + 1)])


def test_the_error_covers_the_gap_to_the_method_of_steps():
    exact = blowflies_by_steps(60)
    for rtol in (1e-3, 1e-8):
        result = instar.simulate(blowflies(), 60, every=1, rtol=rtol)
        gap = np.abs(result.series["adult"] - exact)
        assert gap.max() <= min(result.error["series"]["adult"], 3 * rtol * exact.max())


def test_the_course_depends_on_neither_every_nor_until():
    short = instar.simulate(blowflies(), 70, every=35, rtol=1e-9).series
    long = instar.simulate(blowflies(), 200, every=0.25, rtol=1e-9).series
    assert short["adult"] == close(long["adult"][[0, 140, 280]], 1e-7)


def test_a_thousand_removals_within_one_delay():
    stages = EGGS | {"egg": {"immigration": 10, "duration": 1000, "next": "adult"}}
    result = run(stages, {"cull": {"every": 1, "remove": {"egg": 0.001}}}, 1200, 100)
    assert result.series["adult"][-1] == close(2000 * 0.999**1000)


def test_a_fit_finds_the_share_that_a_spray_kills():
    stages = {"aphid": {"produces": {"aphid": 0.5}, "initial": 100}}
    spray = {"every": 1, "remove": {"aphid": "kill"}}
    model = continuous(stages, actions={"spray": spray}, parameters={"kill": 0.2})
    time = np.arange(1, 9) * 0.75
    counts = 100 * np.exp(time / 2) * 0.7 ** np.floor(time) * (1 + 1e-4 * (-1) ** np.arange(8))
    found = instar.fit(model, {"time": time, "aphid": counts}, "kill", starts=1)
    assert found.estimates["kill"].value == close(0.3, 1e-3)


def test_expected_numbers_in_random_weather_are_thinned_alike():
    def final(**words):
        stages = {"a": {"mortality": "rain", "initial": 100}}
        model = continuous(stages, inputs={"rain": "uniform(0, 0.2)"}, **words)
        return instar.simulate(model, 5, replicates=3, seed=1).series["a"][-1]

    assert final(actions={"cull": {"every": 2.5, "remove": {"a": 0.5}}}) == close(final() / 4)


def risk(stages, actions, until):
    model = continuous(stages, actions=actions)
    return instar.viability(model, until=until, threshold=2, individuals=False, replicates=2)


def test_a_dip_between_two_close_actions_is_seen():
    actions = {"cull": {"at": 3.3, "take": {"a": 59}}, "mend": {"at": 3.3001, "add": {"a": 59}}}
    assert risk({"a": STILL["a"]}, actions, 50).time_to_extinction.mean == close(3.3)


def test_an_empty_start_has_not_died_out_before_its_release():
    def times(release):
        actions = {"found": {"at": 9, "add": {"a": release}}}
        return risk({"a": {"mortality": 0}}, actions, 5).to_dict().get("time_to_extinction") or {}

    assert times(0).get("mean") == 0
    assert times(10).get("mean") is None


def test_phases_fill_again_after_a_total_removal():
    stages = EGGS | {"egg": {"immigration": 10, "duration": "gamma(mean=4, sd=1)", "next": "adult"}}
    result = run(stages, {"clear": {"every": 7, "remove": {"egg": 1, "adult": 1}}}, 30)
    since = result.time % 7
    finished = since * gamma(16, scale=0.25).cdf(since) - 4 * gamma(17, scale=0.25).cdf(since)
    assert result.series["adult"] == close(10 * finished, abs=1e-6)
