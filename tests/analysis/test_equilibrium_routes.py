"""Equilibria that only one route of the search finds, and what is known before the run is made."""

import numpy as np
import pytest
from helpers import close, continuous, discrete
from scipy.optimize import brentq

import instar
from instar.numerics.continuation.search import exponential
from instar.numerics.continuation.search.routes import Search


def one_stage(births, deaths, initial, **words):
    stage = {"produces": {"n": births}, "mortality": deaths, "initial": initial}
    return continuous({"n": stage}, **words)


def listed(result):
    """Each equilibrium as (n, stable, reached), in the order in which they are reported."""
    states = [result.to_dict(), *result.others]
    return [(one["values"]["n"], one["stable"], one["reached"]) for one in states]


def test_a_saddle_far_below_the_start_needs_no_state_without_the_consumer():
    # With food at 1 / n, births equal deaths where n / (n ** 2 + 1e-6) = 1 / 4.
    food = {"initial": 1, "change": "1 - food * n"}
    model = one_stage("food * n ** 2 / (n ** 2 + 1e-6)", 0.25, 1, variables={"food": food})
    low, high = sorted(np.roots([1, -4, 1e-6]))
    found = listed(instar.equilibrium(model))
    assert found == [(close(high), True, True), (close(low, rel=1e-6), False, False)]


def test_a_narrow_window_in_which_every_condition_is_false():
    model = one_stage("0.1 if n <= 9000 or n >= 9010 else 1", "n / 9005 * 0.5 + 0.5", 1)
    assert listed(instar.equilibrium(model)) == [(close(9005), True, False), (0, True, True)]


@pytest.mark.parametrize(
    ("gain", "is_first"),
    [("0", True), ("1e-6 * n", True), ("0.02 / (1 + n / 10)", False)],
    ids=["above extinction", "below a saddle", "above a stable state"],
)
def test_a_decline_stops_at_a_narrow_hump_that_only_the_run_meets(gain, is_first):
    growth = f"0.99 + {gain} + 0.02 * exp(-((n - 100) / 2) ** 2)"
    result = instar.equilibrium(discrete({"n": {"produces": {"n": growth}, "initial": 1000}}))
    end = brentq(lambda n: eval(growth, {"n": n, "exp": np.exp}) - 1, 100, 110)
    assert listed(result).index((close(end), True, True)) == (0 if is_first else 1)


def test_a_crash_from_a_huge_start_stops_above_an_allee_threshold():
    result = instar.equilibrium(one_stage("n / (n + 16)", "0.4 + n / 160", 1e7))
    assert listed(result)[0] == (close(64), True, True)


def test_the_end_of_a_run_on_a_continuum_comes_before_a_stable_state():
    # Nothing changes between 2 and 5.
    change = "max(0, n - 5) * (10 - n) + max(0, 2 - n)"
    model = instar.Model(time="continuous", variables={"n": {"initial": 3, "change": change}})
    result = instar.equilibrium(model)
    assert result.kind == "continuum"
    assert listed(result)[:2] == [(close(3), None, True), (close(10), True, False)]


@pytest.mark.parametrize(("eggs", "stable"), [(2, True), (8.5, False)])
def test_the_first_equilibrium_does_not_wait_for_the_run(monkeypatch, eggs, stable):
    with monkeypatch.context() as patch:
        patch.delattr(Search, "_run")
        result = instar.equilibrium(instar.example("blowfly").with_parameters(q=eggs))
        assert result.values["adult"] == close(600 * np.log(eggs * 0.91 / 0.27))
        assert result.stable is stable
    assert result.reached is stable


def test_a_step_of_the_run_is_of_order_four():
    def miss(length):
        """For the logistic equation from 0.2."""
        move, _ = exponential.step(
            lambda moves: (0.2 + moves) * (0.8 - moves), np.array([0.16]), np.array([[0.6]]), length
        )
        return 0.2 + move[0] - 1 / (1 + 4 * np.exp(-length))

    assert np.log2(miss(0.04) / miss(0.02)) == close(5, abs=0.1)
