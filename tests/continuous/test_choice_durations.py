"""A choice() of durations beside ages and sizes, by cohorts and on a grid."""

import numpy as np
import pytest
from continuous.test_structured import runs
from helpers import close, continuous
from scipy.integrate import quad

from instar import InputError, simulate

CHOICE = "choice([2.5, 1], [3, 1])"
WEIGHTS = {1: 0.25, 2.5: 0.75}
RTOL = {"ebt": 1e-4, "grid": 1e-3, "leslie": 5e-3}
METHODS = pytest.mark.parametrize("method", RTOL)


def lasting(age):
    return sum(weight for duration, weight in WEIGHTS.items() if duration >= age)


def integral(function, low, high):
    return quad(function, low, high, points=[1, 2.5])[0]


def series(young, until, method, rtol=None, **words):
    model = continuous({"young": {"duration": CHOICE, "next": "old"} | young, "old": {}}, **words)
    return simulate(model, until, every=until / 4, method=method, rtol=rtol or RTOL[method]).series


@METHODS
def test_counts_and_flows_agree_with_the_delay_solver(method):
    model = continuous(
        {
            "young": {"duration": CHOICE, "mortality": "0.05 * young", "next": {"old": 0.8}},
            "old": {"mortality": 0.3, "produces": {"young": 1.1}, "initial": 2},
        },
        variables={
            "born": {"initial": 0, "change": "entries(young)"},
            "died": {"initial": 0, "change": "deaths(young)"},
        },
    )
    expected = simulate(model, 6, every=1.5, method="delay").series
    ((found, _),) = runs(model, 6, method, [{"ebt": 3, "grid": 2, "leslie": 6}[method]])
    assert list(found) == list(expected)
    for name, values in expected.items():
        assert found[name] == close(values, 2 * RTOL[method])


def errors_by_level(method):
    """With mortality that rises with age; and each run's step."""
    young = {"duration": CHOICE, "mortality": "0.4 * age", "immigration": 1}
    model = continuous({"young": young}, define={"ages": "total(young, age)"})
    exact = integral(lambda age: age * lasting(age) * np.exp(-0.2 * age**2), 0, 2.5)
    found = list(runs(model, 5, method, range(4)))
    errors = [abs(own["ages"][-1] - exact) for own, _ in found]
    return np.array(errors), np.array([run.settings.interval for _, run in found])


@pytest.mark.parametrize(("method", "order"), [("ebt", 2.8), ("grid", 1.9)])
def test_rates_that_vary_with_age_converge_at_the_usual_order(method, order):
    errors, steps = errors_by_level(method)
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] > order


def test_leslie_is_within_one_cohort():
    errors, steps = errors_by_level("leslie")
    assert np.all(errors < steps)


@pytest.mark.parametrize("method", ["ebt", "grid"])
def test_a_size_is_carried_out_of_each_duration(method):
    young = {"duration": CHOICE, "state": {"z": [0, 4]}, "growth": {"z": 1}, "next": "old"}
    young["immigration"] = {"rate": 1, "z": 0.5}
    model = continuous(
        {"young": young, "old": {"state": {"z": [0, 4]}}}, define={"mass": "total(old, z)"}
    )
    ((found, _),) = runs(model, 5, method, [1])
    expected = sum(weight * (5 - time) * (0.5 + time) for time, weight in WEIGHTS.items())
    assert found["mass"][-1] == close(expected, {"ebt": 1e-6, "grid": 0.03}[method])


@pytest.mark.parametrize(("method", "rtol"), [("ebt", 1e-4), ("grid", 1e-2), ("leslie", 1e-2)])
@pytest.mark.parametrize("age", [0.4, 1.3])
def test_entrants_draw_among_the_durations_that_reach_their_age(method, rtol, age):
    found = series({"immigration": {"rate": 1, "age": age}}, 4, method, rtol)
    expected = integral(lasting, age, 2.5) / lasting(age)
    assert (found["young"][-1], found["old"][-1]) == close((expected, 4 - expected), rtol)


@pytest.mark.parametrize(
    ("ages", "mean"),
    [
        ("uniform(0.5, 2)", lambda function: integral(function, 0.5, 2) / 1.5),
        ("choice([0.99, 1.01])", lambda function: (function(0.99) + function(1.01)) / 2),
    ],
)
def test_entrants_at_a_drawn_age(ages, mean):
    young = {"immigration": {"rate": 1, "age": ages}}
    found = series(young, 4, "grid", 1e-2, define={"entering": "entries(young)"})
    expected = mean(lambda age: integral(lasting, age, 2.5) / lasting(age))
    assert found["young"][-1] == close(expected, 1e-2)
    assert found["young"][-1] + found["old"][-1] == close(4)
    assert found["entering"] == close(np.ones(5))


@METHODS
@pytest.mark.parametrize(
    "founders", [{"density": "age < 2"}, {"count": 2, "age": "uniform(0, 2)"}], ids=str
)
def test_founders_of_many_ages(method, founders):
    found = series({"initial": founders}, 0.8, method)
    expected = quad(lambda age: lasting(age + 0.8) / lasting(age), 0, 2, points=[0.2, 1, 1.7])[0]
    assert found["young"][[0, -1]] == close([2, expected], 2 * RTOL[method])


@pytest.mark.parametrize(
    ("start", "left"),
    [
        ({"age": 0.5}, [1, 0.75, 0.75, 0.75, 0]),
        ({"age": 1.2}, [1, 1, 1, 0, 0]),
        ({"age": "choice([0.5, 1.2])"}, [1, 0.875, 0.875, 0.375, 0]),
        ({"progress": 0.6}, [1, 0.75, 0, 0, 0]),
    ],
)
def test_founders_part_way(start, left):
    found = series({"initial": {"count": 1} | start}, 2.4, "ebt")
    assert found["young"] == close(left, abs=1e-9)
    assert found["young"] + found["old"] == close(np.ones(5))


@METHODS
def test_density_is_that_of_the_whole_stage(method):
    young = {"duration": CHOICE, "mortality": "0.5 * density(young)", "immigration": 1}
    ((found, _),) = runs(continuous({"young": young}), 4, method, [3])
    # Along a cohort 1 / density grows by 0.5 a time unit, and by 1 / 0.75 when a quarter leave.
    expected = 2 * np.log(1.5) + 2 * np.log((2 + 0.5 * 1.5) / 2)
    assert found["young"][-1] == close(expected, 2 * RTOL[method])


@METHODS
def test_a_total_with_self_sees_the_whole_stage(method):
    pairs = {"pairs": "total(young, total(young, age > self.age))"}
    model = continuous({"young": {"duration": CHOICE, "immigration": 1}}, define=pairs)
    ((found, _),) = runs(model, 4, method, [1])
    assert found["pairs"][-1] == close(found["young"][-1] ** 2 / 2, 2 * RTOL[method])


@pytest.mark.parametrize("method", ["ebt", "grid"])
def test_the_distribution_is_that_of_the_whole_stage(method):
    model = continuous({"young": {"duration": CHOICE, "immigration": 1}})
    result = simulate(model, 4, every=4, method=method, rtol=1e-2)
    density = result.to_xarray().young_by_state[-1]
    assert density.sel(young_age=[0.5, 2], method="nearest").values == close([1, 0.75], 0.01)


@METHODS
def test_a_spread_of_zero_is_a_fixed_duration(method):
    def old(duration, spread):
        young = {"duration": duration, "mortality": "0.2 * age", "immigration": 1}
        return series(young, 4, method, parameters={"spread": spread})["old"]

    assert old("gamma(mean=1.7, sd=spread)", 0) == close(old(1.7, 0), 1e-12)
    assert old("choice([1.7, 9, 1.7], [1, spread, 1])", 0) == close(old(1.7, 0), 1e-12)


def test_parameters_may_change_the_number_of_durations():
    young = {"duration": "choice([1, other])", "mortality": "0 * age", "immigration": 1}
    model = continuous({"young": young}, parameters={"other": 1})
    for other in (1, 3, 0.5):
        found = simulate(model, 4, every=4, method="ebt", set={"other": other}).series
        assert found["young"][-1] == close((1 + other) / 2, 1e-4)


@pytest.mark.parametrize(
    ("young", "method", "message"),
    [
        ({"initial": {"count": 1, "age": 3}}, "ebt", r"young.initial: age is outside \[0, 2.5\]"),
        ({"duration": "choice([0, 1])"}, "grid", "young.duration: .* a duration of 0"),
        ({"duration": "choice([-1, 1])"}, "ebt", "young.duration: it can be negative"),
        (
            {"initial": {"count": 1, "progress": 0.5}, "mortality": "density(young)"},
            "grid",
            "young.initial.progress",
        ),
    ],
)
def test_refusals(young, method, message):
    with pytest.raises(InputError, match=message):
        series(young, 1, method)
