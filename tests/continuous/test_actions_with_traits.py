"""Actions on cohorts and grids, against closed forms and the delay solver."""

import numpy as np
import pytest
from helpers import close, continuous
from scipy.integrate import quad
from scipy.stats import gamma, norm

import instar
from instar.errors import InputError

METHODS = ["ebt", pytest.param("grid", marks=pytest.mark.long)]
ALL_METHODS = [*METHODS, pytest.param("leslie", marks=pytest.mark.long)]
EGGS = {"egg": {"immigration": 10, "duration": 10, "next": "adult"}, "adult": {"mortality": 0}}
FISH = {"state": {"size": [0, 20]}, "growth": {"size": 1}, "mortality": 0}


def assert_covered(result, name, exact, within):
    """The stated error covers the true one, and is itself no more than this share."""
    error = result.error["series"][name]
    assert np.abs(result.series[name] - exact).max() <= error <= within * np.max(exact)


@pytest.mark.parametrize("method", [None, *ALL_METHODS[1:]])
def test_a_share_that_jumps_with_age(method):
    cull = {"at": 4.3, "remove": {"egg": "0.8 if age < 1.7 else 0.1"}}
    model = continuous(EGGS, actions={"cull": cull})
    result = instar.simulate(model, 20, every=4, method=method, rtol=1e-3)
    assert result.method == (method or "ebt")
    laid = np.clip(result.time - 10, 0, None)
    lost = 0.1 * np.clip(laid, 0, 2.6) + 0.8 * np.clip(laid - 2.6, 0, 1.7)
    assert_covered(result, "adult", 10 * (laid - lost), 3e-3)


@pytest.mark.parametrize("method", METHODS)
def test_smooth_shares_of_two_actions_multiply(method):
    founders = {"count": 100, "size": "uniform(2, 6)"}
    actions = {
        "net": {"at": [0, 3], "remove": {"fish": "size / 10"}},
        "line": {"at": 3, "remove": {"fish": "exp(-size / 4)"}},
    }
    model = continuous(
        {"fish": FISH | {"initial": founders}},
        actions=actions,
        define={"mass": "total(fish, size)"},
    )
    result = instar.simulate(model, 3, every=3, method=method)

    def mass(size):
        later = size + 3
        return 25 * (1 - size / 10) * (1 - later / 10) * (1 - np.exp(-later / 4)) * later

    first = quad(lambda size: 25 * (1 - size / 10) * size, 2, 6)[0]
    assert_covered(result, "mass", [first, quad(mass, 2, 6)[0]], 3e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_share_may_jump_where_the_population_says(method):
    stages = {"fish": FISH | {"initial": {"count": 100, "size": "uniform(2, 6)"}}}
    actions = {
        "large": {"at": 1, "remove": {"fish": "size > total(fish, size) / fish + 0.3"}},
    }
    result = instar.simulate(continuous(stages, actions=actions), 1, every=1, method=method)
    assert_covered(result, "fish", [100, 57.5], 3e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_share_may_read_an_individuals_rank(method):
    stages = {"fish": FISH | {"initial": {"count": 100, "size": "normal(8, 2)"}}}
    cull = {"at": 1, "remove": {"fish": "(total(fish, size > self.size) / fish) ** 2"}}
    model = continuous(stages, actions={"cull": cull})
    result = instar.simulate(model, 1, every=1, method=method, rtol=1e-3)
    assert_covered(result, "fish", [100, 200 / 3], 3e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_release_in_a_distribution(method):
    stock = {"at": [1, 2.5], "add": {"fish": {"count": 50, "size": "normal(5, 1)"}}}
    stages = {"fish": FISH | {"mortality": 0.1}}
    model = continuous(stages, actions={"stock": stock}, define={"large": "total(fish, size > 8)"})
    result = instar.simulate(model, 6, every=1, method=method, rtol=1e-3)
    since = result.time - np.array([[1], [2.5]])
    large = 50 * np.exp(-0.1 * since) * (since >= 0) * norm(5 + since).sf(8)
    assert_covered(result, "large", large.sum(axis=0), 2e-3)


def test_a_release_in_a_state_that_changes():
    stock = {"every": 1, "add": {"fish": {"count": 2, "size": "t + fish"}}}
    define = {"mass": "total(fish, size)"}
    result = instar.simulate(
        continuous({"fish": FISH}, actions={"stock": stock}, define=define), 3, every=1
    )
    assert result.series["mass"] == close([0, 2, 12, 30])


def test_a_release_at_an_age_finishes_before_the_actions_of_that_time():
    stages = {"egg": {"duration": 5, "next": "adult"}, "adult": {"mortality": 0}}
    both = {"every": 1, "add": {"egg": {"count": 8, "age": 2}}, "remove": {"adult": 0.5}}
    result = instar.simulate(continuous(stages, actions={"both": both}), 12, every=1)
    assert result.series["adult"] == close(8 * (1 - 0.5 ** np.clip(np.arange(13) - 3, 0, None)))


@pytest.mark.parametrize(
    ("duration", "lasting"),
    [
        ("choice([2, 4, 6])", lambda age: np.mean(np.less.outer(age, [2, 4, 6]), axis=-1)),
        pytest.param("gamma(mean=4, sd=2)", gamma(4).sf, marks=pytest.mark.long),
    ],
)
def test_those_released_at_an_age_draw_a_duration_that_reaches_it(duration, lasting):
    stages = {"egg": {"duration": duration, "next": "adult"}, "adult": {"mortality": 0}}
    actions = {
        "release": {"at": 0, "add": {"egg": {"count": 90, "age": 3}}, "limit": {"egg": 60}},
        "cull": {"at": 2, "remove": {"egg": "age / 10"}},
    }
    result = instar.simulate(continuous(stages, actions=actions), 4, every=0.5, rtol=1e-3)
    eggs = 60 * lasting(result.time + 3) / lasting(3) * np.where(result.time < 2, 1, 0.5)
    assert_covered(result, "egg", eggs, 3e-3)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_lags_see_the_jump(method):
    stages = {"a": {"mortality": 0, "initial": 60}}
    actions = {
        "cull": {"at": [0, 2], "remove": {"a": 0.5}},
        "note": {"every": 1, "set": {"seen": "lag(a, 2)"}},
    }
    variables = {
        "sum": {"initial": 0, "change": "lag(a, 2.5)"},
        "seen": {"initial": 0, "change": 0},
    }
    model = continuous(stages, actions=actions, variables=variables)
    series = instar.simulate(model, 5, every=1, method=method).series
    assert series["sum"] == close([0, 60, 120, 165, 195, 217.5])
    assert series["seen"] == close([0, 60, 30, 30, 15, 15])


@pytest.mark.parametrize("method", ALL_METHODS)
def test_every_effect_agrees_with_the_delay_solver(method):
    stages = {
        "larva": {"duration": 3, "mortality": "0.1 + poison", "next": "adult"},
        "adult": {"mortality": 0.3, "produces": {"larva": "2 * exp(-adult / 200)"}, "initial": 50},
    }
    actions = {
        "spray": {
            "every": 2.3,
            "when": "larva > 150",
            "remove": {"larva": 0.6},
            "set": {"poison": 0.2},
        },
        "trap": {
            "every": 4,
            "take": {"larva, adult": 30},
            "add": {"adult": 20},
            "limit": {"adult": 70},
        },
    }
    variables = {"poison": {"initial": 0, "change": "-poison"}}
    model = continuous(stages, actions=actions, variables=variables)
    exact = instar.simulate(model, 16, every=1, rtol=1e-10).series
    rtol = 1e-4 if method == "ebt" else 2e-2
    result = instar.simulate(model, 16, every=1, method=method, rtol=rtol)
    for stage in stages:
        assert_covered(result, stage, exact[stage], rtol)


def test_a_share_matters_only_where_there_is_anyone():
    cull = {"every": 2, "remove": {"egg": "age / 5"}}
    model = continuous(EGGS, actions={"cull": cull})
    assert instar.simulate(model, 2).series["egg"][-1] == close(16, 1e-4)
    with pytest.raises(InputError, match=r"actions\.cull\.remove\.egg at t = 6"):
        instar.simulate(model, 7)


def test_a_share_that_reads_density_goes_to_the_grid():
    stages = {
        "fish": FISH | {"growth": {"size": 0}, "initial": {"count": 100, "size": "uniform(2, 6)"}}
    }
    cull = {"at": 1, "remove": {"fish": "density(fish) / 100"}}
    result = instar.simulate(continuous(stages, actions={"cull": cull}), 2, every=1)
    assert result.method == "grid"
    assert result.series["fish"] == close([100, 75, 75])


@pytest.mark.long
def test_the_error_holds_over_a_thousand_instants():
    cull = {"every": 0.02, "remove": {"egg": "0.0004 * age"}}
    result = instar.simulate(continuous(EGGS, actions={"cull": cull}), 20, every=10)

    def survival(first_age):
        return np.prod(1 - 0.0004 * (first_age + 0.02 * np.arange(500)))

    assert_covered(result, "adult", [0, 0, 100 * quad(survival, 0, 0.02)[0] / 0.02], 2e-4)


@pytest.mark.long
def test_frequent_releases_in_a_distribution_go_to_the_grid():
    stock = {"every": 0.05, "add": {"fish": {"count": 1, "size": "normal(5, 1)"}}}
    define = {"large": "total(fish, size > 8)"}
    model = continuous({"fish": FISH}, actions={"stock": stock}, define=define)
    result = instar.simulate(model, 6, every=6)
    assert result.method == "grid"
    assert_covered(result, "large", [0, norm(5 + 0.05 * np.arange(120)).sf(8).sum()], 2e-4)


@pytest.mark.long
def test_a_release_at_a_point_diffuses():
    stages = {"fish": {"state": {"x": [0, 10]}, "diffusion": {"x": 0.1}, "mortality": 0}}
    actions = {
        "stock": {"at": 1, "add": {"fish": {"count": 100, "x": 5}}},
        "net": {"at": 3, "remove": {"fish": "x > 5.5"}},
    }
    result = instar.simulate(continuous(stages, actions=actions), 4, every=2)
    assert_covered(result, "fish", [0, 100, 100 * norm(5, 0.4**0.5).cdf(5.5)], 2e-4)
