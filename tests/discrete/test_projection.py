"""Deterministic runs in discrete time."""

import numpy as np
import pytest
from helpers import close, codes, discrete, split_matrices
from hypothesis import given

import instar
from instar import InputError, simulate


def test_blowflies():
    result = simulate("blowfly_leslie", 600, every=50)
    assert result.to_pandas().adult[[50, 100]].tolist() == close([3779.085310, 320.5676060])
    assert result.cycles["adult"].period == close(37.2, abs=0.2)
    assert result.to_xarray().juvenile_by_state.sum("juvenile_age").values == close(
        result.series["juvenile"]
    )


def test_nobody_is_updated_in_place():
    result = simulate([[0, 0, 0], [1, 0, 0], [0, 1, 0]], 1, initial=[10, 0, 0])
    assert result.to_pandas().iloc[1].tolist() == [0, 10, 0]


@given(split_matrices())
def test_a_linear_run_is_a_matrix_power(parts):
    model = instar.from_matrix(
        survival=parts[0], reproduction=parts[1], initial=np.arange(len(parts[0]))
    )
    expected = np.linalg.matrix_power(sum(parts), 7) @ np.arange(len(parts[0]))
    for version in (model, instar.Model(**model.to_dict())):
        assert simulate(version, 7).to_pandas().iloc[-1].to_numpy() == close(expected, 1e-12)


def test_variables_lags_and_flows_use_the_census_at_the_start_of_the_step():
    model = discrete(
        {
            "n": {
                "becomes": {"n": 0.5},
                "produces": {"n": "food / (1 + lag(n, 2))"},
                "immigration": "t < 1",
                "initial": 4,
            }
        },
        variables={"food": {"initial": 3, "update": "0.9 * food + deaths(n)"}},
        define={"new": "entries(n)", "before": "lag(new, 1)"},
        step=0.5,
    )
    n, food, new = [4.0], [3.0], []
    for step in range(11):
        new.append(n[-1] * food[-1] / (1 + n[max(step - 2, 0)]) + (step < 2))
        food.append(0.9 * food[-1] + 0.5 * n[-1])
        n.append(0.5 * n[-1] + new[-1])
    series = simulate(model, 5).series
    for name, expected in {
        "n": n[:-1],
        "food": food[:-1],
        "new": new,
        "before": [0, *new[:-1]],
    }.items():
        assert series[name] == close(expected, 1e-13)


def test_competition_by_age():
    stage = {
        "ages": [0, 2],
        "becomes": {"n": "1 / (1 + total(n, age > self.age) + density(n))"},
        "initial": {"density": "age + 1"},
    }
    assert simulate(discrete({"n": stage}), 1).to_xarray().n_by_state[1].values == close(
        [0, 1 / 7, 2 / 6]
    )


def test_an_empty_stage_contributes_nothing():
    result = simulate(discrete({"n": {"produces": {"n": "n ** -0.5"}}}), 3)
    assert (result.series["n"].tolist(), codes(result)) == ([0] * 4, ["empty"])


def test_extremes_end_normally():
    assert simulate([[1.0]], 2, initial=[3e9]).series["stage_1"][-1] == 3e9
    result = simulate([[1e10]], 50)
    assert "overflow" in codes(result)
    assert result.to_dict()["series"]["stage_1"][-1] is None


def test_a_rate_that_turns_negative_is_refused_with_its_time():
    with pytest.raises(InputError, match=r"produces.n at t = 1: the rate is -1"):
        simulate(discrete({"n": {"produces": {"n": "3 - n"}, "immigration": 2, "initial": 1}}), 5)


def test_limits_are_refused_at_once():
    with pytest.raises(InputError, match="steps"):
        simulate("leslie", 1e12)
    with pytest.raises(InputError, match="whole number of steps"):
        simulate("leslie", 10, every=1.5)
