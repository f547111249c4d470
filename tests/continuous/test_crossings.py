"""Without individuals, crossings and minima are those of the continuous solution."""

import numpy as np
import pytest
from helpers import close, codes, continuous
from scipy.optimize import brentq

from instar import simulate, viability
from instar.continuous.individuals import expected
from instar.continuous.individuals.crossings import Crossings, Samples


def risk(stages, words=None, /, **options):
    model = continuous(stages, **(words or {}))
    return viability(model, **{"individuals": False, "replicates": 3, "seed": 1} | options)


def voles(mortality="1 + sin(2 * pi * t)"):
    """They number 100 exp((cos(2 pi t) - 1) / (2 pi))."""
    return {"n": {"mortality": mortality, "produces": {"n": 1}, "initial": 100}}


YEARLY_LOW = 100 * np.exp(-1 / np.pi)


def first_fall(threshold):
    return np.arccos(1 + 2 * np.pi * np.log(threshold / 100)) / (2 * np.pi)


@pytest.mark.parametrize(("until", "every"), [(0.7, None), (200, None), (600, 600)])
@pytest.mark.parametrize("threshold", [80, YEARLY_LOW + 0.01])
def test_a_seasonal_dip_is_found(until, every, threshold):
    result = risk(voles(), until=until, every=every, threshold=threshold)
    assert result.extinction_probability == 1
    assert result.time_to_extinction.median == close(first_fall(threshold), 1e-4)
    assert result.expected_minimum_abundance == close(YEARLY_LOW, 1e-5)


@pytest.mark.parametrize("cells", range(7, 80, 6))
def test_a_grazing_dip_is_found_from_any_first_samples(cells):
    threshold = YEARLY_LOW + 0.001
    samples = Samples.between(np.zeros(0), 3.0, cells)
    for _ in range(10):
        counts = 100 * np.exp((np.cos(2 * np.pi * samples.times[None]) - 1) / (2 * np.pi))
        found = Crossings(samples, counts, np.array([True]), threshold, 1e-6)
        samples = samples.divided(found.parts())
    assert found.parts().max() == 1
    assert found.extinct_at == close(first_fall(threshold), abs=1e-4)
    assert found.least == close(YEARLY_LOW, 2e-6)


def test_a_dip_that_just_misses_is_no_extinction():
    assert risk(voles(), until=200, threshold=YEARLY_LOW - 0.01).extinction_probability == 0


def test_a_slow_decline_crosses_in_the_right_season_after_hundreds():
    def log_share(t):
        return (np.cos(2 * np.pi * t) - 1) / (2 * np.pi) - 0.001 * t

    threshold = 100 * np.exp(log_share(300.0 + 0.5) + 0.0005)
    result = risk(voles("1.001 + sin(2 * pi * t)"), until=400, threshold=threshold)
    crossing = brentq(lambda t: log_share(t) - np.log(threshold / 100), 300, 300.5)
    assert result.time_to_extinction.median == close(crossing, abs=1e-3)


def test_a_seasonal_dip_is_found_among_cohorts():
    stage = voles("1 + sin(2 * pi * t) + 0 * age")["n"] | {"duration": 10}
    result = risk({"n": stage}, until=6, every=1, threshold=80)
    assert result.time_to_extinction.median == close(first_fall(80), 3e-4)
    assert result.expected_minimum_abundance == close(YEARLY_LOW, 3e-4)


def test_a_brief_disaster_and_recovery_is_found():
    stage = {
        "mortality": "100 if 77.7 < t < 77.71 else 0",
        "produces": {"n": "100 if 77.71 < t < 77.72 else 0"},
        "initial": 100,
    }
    result = risk({"n": stage}, until=100, threshold=50)
    assert result.time_to_extinction.median == close(77.7 + np.log(2) / 100, 1e-7)
    assert result.expected_minimum_abundance == close(100 / np.e, 1e-5)


@pytest.mark.parametrize(
    "young",
    [
        {"duration": 7.001, "initial": 100},
        {"state": {"z": [0, 7.001]}, "growth": {"z": 1}, "initial": {"count": 100, "z": 0}},
    ],
)
def test_a_brief_gap_between_two_cohorts_is_found(young):
    stages = {"young": young | {"next": "adult"}, "adult": {"duration": 7, "initial": 100}}
    result = risk(stages, until=13, threshold=5, stages="adult")
    assert result.time_to_extinction.median == close(7, 1e-6)
    assert result.expected_minimum_abundance == close(0, abs=1e-6)


def test_a_minimum_at_a_delayed_corner_is_found():
    stages = {
        "young": {"duration": 2.345, "next": "adult"},
        "adult": {"mortality": 0.3, "produces": {"young": 2}, "initial": 100},
    }
    result = risk(stages, until=150, stages="adult", threshold=1)
    assert result.expected_minimum_abundance == close(100 * np.exp(-0.3 * 2.345), 1e-5)


def test_the_minimum_starts_from_the_threshold_or_from_after_a_jump():
    rising = risk({"n": {"immigration": 1}}, until=9, threshold=4)
    assert rising.expected_minimum_abundance == close(4)
    stages = {"young": {"duration": 2, "next": "adult", "initial": 50}, "adult": {"mortality": 0.1}}
    jumping = risk(stages, until=9, threshold=4, stages="adult")
    assert jumping.expected_minimum_abundance == close(50 * np.exp(-0.7))


def test_each_course_of_random_weather_has_its_own_crossing():
    """The logarithm is straight between changes of weather, so those times tell the whole run."""
    stages = {"n": {"mortality": "w", "produces": {"n": 1}, "initial": 100}}
    words = {"inputs": {"w": {"distribution": "uniform(0, 2)", "every": 0.37}}}
    until = 0.37 * 80
    runs = simulate(continuous(stages, **words), until, every=0.37, replicates=16, seed=1)
    logs = np.log(runs.to_xarray()["n"].transpose("replicate", "time").values / 40)
    crossings = [
        0.37 * (k - own[k] / (own[k] - own[k - 1])) for own in logs if (k := np.argmax(own <= 0))
    ]
    result = risk(stages, words, until=until, every=until, threshold=40, replicates=16)
    assert result.extinction_probability == len(crossings) / 16
    assert result.time_to_extinction.mean == close(np.mean(crossings), 1e-4)
    assert result.expected_minimum_abundance == close(np.mean(40 * np.exp(logs.min(axis=1))), 1e-4)


def test_a_failure_is_dated_by_the_end_of_the_last_cohort():
    result = risk({"n": {"duration": 3.21, "initial": 5}}, until=20, threshold=10)
    assert (result.failed_to_establish, result.time_to_extinction.median) == (1, 3.21)


def test_the_error_of_the_solver_establishes_nothing():
    young = {"duration": "gamma(mean=3, sd=1)", "next": "adult", "initial": 10}
    maturing = risk({"young": young, "adult": {"mortality": 0.5}}, until=12, stages="adult")
    assert maturing.extinction_probability == 0
    logistic = {"mortality": "n / 50", "produces": {"n": 1}, "initial": 10}
    assert risk({"n": logistic}, until=200, threshold=50).failed_to_establish == 1


def test_underflow_is_not_extinction():
    assert risk({"n": {"mortality": 1, "initial": 1}}, until=2000).extinction_probability == 0


def test_overflow_leaves_the_fate_unknown_and_the_early_risk_standing():
    result = risk({"n": {"produces": {"n": 1}, "initial": 9}}, until=2000, threshold=1)
    assert (result.extinction_probability, result.bounds) == (None, [0, 1])
    assert result.risk.probability[result.time == 300] == 0


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(expected, "_MOST_SEARCHES", 1)
    assert "accuracy" in codes(risk({"n": {"duration": 3.21, "initial": 5}}, until=20, threshold=1))


def test_one_run_stands_for_all_if_nothing_is_random(monkeypatch):
    def solutions(replicates):
        calls = []
        with monkeypatch.context() as patch:
            solve = expected.integrate
            patch.setattr(expected, "integrate", lambda *args: calls.append(1) or solve(*args))
            risk(voles(), until=3, threshold=80, replicates=replicates)
        return len(calls)

    assert solutions(500) == solutions(1)
