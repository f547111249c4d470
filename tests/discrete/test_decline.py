"""A slow stage sets lambda in a decline, but only in the states that someone reaches."""

import json

import pytest
from helpers import close, codes, discrete, message

from instar import analyze, simulate


def with_old(old, **arrival):
    """The adults alone have a lambda of 0.5."""
    becomes = {"adult": 0.3, "old": {"rate": 0.3, **arrival}}
    adult = {"becomes": becomes, "produces": {"adult": 0.2}, "initial": 100}
    return discrete({"adult": adult, "old": old})


def sized(survival, next_size):
    return {"state": {"z": [0, 1]}, "becomes": {"old": {"rate": survival, "z": next_size}}}


@pytest.mark.parametrize(
    "model",
    [
        with_old({"becomes": {"old": 0.9}}),
        with_old({"ages": [0, 0], "open_ended": True, "becomes": {"old": 0.9}}),
        with_old(sized(0.9, "normal(0.5, 0.1)"), z=0.5),
        with_old(sized(0.9, "z"), z="normal(0.5, 0.1)"),
    ],
)
def test_equal_spellings_of_a_slow_stage(model):
    result = analyze(model)
    assert result.lambda_ == close(0.9)
    assert result.reproductive_value == close({"adult": 0.3 / 0.4, "old": 1})
    assert "survival in old" in message(result, "slow_tail")
    assert "lambda = 0.5." in message(result, "slow_tail")


@pytest.mark.parametrize("old", [{"becomes": {"old": 0.4}}, sized(0.4, "normal(0.5, 0.1)")])
def test_a_fast_stage_earns_no_warning(old):
    result = analyze(with_old(old, **dict.fromkeys(old.get("state", ()), 0.5)))
    assert result.lambda_ == close(0.5)
    assert "slow_tail" not in codes(result)


@pytest.mark.parametrize(
    ("old", "size", "growth"),
    [
        (sized("0.6 + 0.3 * z", "z"), 0.4, 0.72),
        (sized("0.9 - 0.3 * z", "0.3 + 0.5 * z"), 0.1, 0.72),
        (sized("0.9 - 0.3 * z", "min(1.05 * z, 1)"), 0.5, 0.6),
    ],
)
def test_states_that_nobody_reaches_do_not_set_lambda(old, size, growth):
    model = with_old(old, z=size)
    totals = simulate(model, 150, rtol=1e-2).to_pandas().old
    assert analyze(model).lambda_ == close(growth, 1e-5)
    assert totals[150] / totals[149] == close(growth, 1e-3)


@pytest.mark.parametrize(
    ("size", "growth"), [("uniform(0, 0.5)", 0.75), ("normal(0.3, 0.01)", 0.9)]
)
def test_the_safest_kind_sets_lambda_if_a_trait_stays_put(size, growth):
    result = analyze(with_old(sized("0.6 + 0.3 * z", "z"), z=size))
    assert (result.lambda_, result.reproductive_value) == (close(growth), None)


@pytest.mark.parametrize(("survival", "births"), [(0, 0), (1, 0.5), (0.5, 1e200), (0.7, 0)])
def test_odd_kernels_keep_their_growth_rate(survival, births):
    young = {"old": {"rate": births, "z": "normal(0.5, 0.1)"}}
    result = analyze(discrete({"old": sized(survival, "normal(0.5, 0.1)") | {"produces": young}}))
    assert json.loads(result.to_json())["lambda"] == close(survival + births)
