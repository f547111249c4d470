"""Growth rates, eigenvectors and the structure of life cycles."""

import json
import tracemalloc

import mpmath
import numpy as np
import pytest
import scipy.sparse
from helpers import close, codes, discrete, message, split_matrices, values
from hypothesis import given
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components

import instar
from instar import InputError, analyze, from_matrix


def test_leslie():
    result = analyze("leslie")
    assert (result.lambda_, result.damping_ratio) == close((1.039673195, 1.499202399))
    assert values(result.stable_distribution) == close([0.778281649, 0.149716594, 0.072001757])
    assert result.R0 is None
    assert "--reproduction first-row" in result.undefined["R0"]


def test_thistle():
    result = analyze("thistle")
    assert result.lambda_ == close(2.362229492)
    assert values(result.reproductive_value) == close(
        [0.288691477, 3.528462432, 56.36318989, 154.3677382]
    )
    assert result.elasticity[[0, 1, 1], [1, 0, 1]] == close([0.17344239, 0.234566949, 0.280078217])


@pytest.mark.parametrize(
    ("name", "growth", "net", "period"),
    [
        ("dandelion", 1.148331477, 1.2, 1),
        ("dandelion_after_breeding", 1.148331477, 1.2, 1),
        ("squirrel", 1.027952832, 1.109041101, 1),
        ("salmon", 1.106681920, 1.5, 4),
        ("two_stage", 1.280776406, 2, 1),
    ],
)
def test_growth_per_step_and_per_generation(name, growth, net, period):
    result = analyze(name)
    assert (result.lambda_, result.R0, result.imprimitivity) == close((growth, net, period))
    assert result.euler_lotka.sum == close(1, 1e-10)
    assert result.life_table.share_of_R0.sum() == close(1)
    assert result.lambda_**result.doubling_time == close(2)


def test_generation_times():
    assert values(analyze("two_stage").generation_time) == close([2.800974226, 3, 2.640388203])
    times = analyze("squirrel").generation_time
    assert (times.replacement, times["parent_age"]) == close((3.754024766, 3.714379590))
    stationary = analyze("two_stage", set={"fertility": 1})
    assert values(stationary.generation_time) == close([3, 3, 3])


def test_times_are_in_time_units():
    result = analyze(instar.Model(**instar.example("two_stage").to_dict() | {"step": 5}))
    assert (result.lambda_, result.r) == close((1.280776406, np.log(1.280776406) / 5))
    assert (result.generation_time.cohort, result.life_expectancy) == close((15, 10))


@pytest.mark.parametrize(
    ("model", "growth", "period"),
    [("leslie_waves", 1.032280115, 3), ([[0, 4], [0.5, 0]], 2**0.5, 2)],
)
def test_periodic_life_cycles_never_converge(model, growth, period):
    result = analyze(model)
    assert (result.lambda_, result.imprimitivity, result.damping_ratio) == close(
        (growth, period, 1)
    )
    assert "never converges" in message(result, "periodic")
    assert (result.transients.time_to_converge, result.transients.inertia) == (None, None)


def test_a_reducible_life_cycle_depends_on_the_start():
    result = analyze([[0.5, 0], [0.1, 0.3]])
    assert "depends on the start" in message(result, "reducible")
    first, second = result.limits_by_start
    assert (first.lambda_, *values(first.stable_distribution)) == close((0.5, 2 / 3, 1 / 3))
    assert (second.lambda_, *values(second.stable_distribution)) == close((0.3, 0, 1))


def test_repeated_and_zero_growth_rates_withhold_what_does_not_exist():
    separate, chained, nilpotent = map(
        analyze, ([[1, 0], [0, 1]], [[1, 0], [1, 1]], [[0, 0], [1, 0]])
    )
    assert (separate.lambda_, separate.stable_distribution) == (1, None)
    assert (values(chained.stable_distribution), chained.sensitivity) == ([0, 1], None)
    assert "repeated" in chained.undefined["reproductive_value"]
    assert (nilpotent.lambda_, nilpotent.r, nilpotent.irreducible) == (0, None, False)


def test_survival_above_one_is_named():
    with pytest.raises(InputError, match="stage young: the chances of survival add up to 1.2"):
        analyze(
            from_matrix(
                survival=[[0.6, 0], [0.6, 0.5]],
                reproduction=[[0, 1], [0, 0]],
                stages=["young", "old"],
            )
        )
    rounded = analyze(from_matrix(survival=[[0.5, 0], [0.501, 0.5]], reproduction=[[0, 1], [0, 0]]))
    assert "stage_1" in message(rounded, "survival_above_one")


def test_a_duration_is_not_a_chance_of_leaving():
    adult = {"becomes": {"adult": 0.8}, "produces": {"juvenile": 1.2}}
    timed = {"duration": 3, "becomes": {"juvenile": 0.5}, "next": "adult"}
    aged = {"ages": [0, 2], "becomes": {"juvenile": "0.5 * (age < 2)", "adult": "0.5 * (age == 2)"}}
    for juvenile in (timed, aged):
        result = analyze(discrete({"juvenile": juvenile, "adult": adult}))
        assert result.lambda_ == close(0.96627, 1e-5)
        assert result.by_state["juvenile"].stable_distribution.sum() == close(
            result.stable_distribution["juvenile"]
        )
        assert np.dot(
            values(result.stable_distribution), values(result.reproductive_value)
        ) == close(1)


def test_ages_carry_over_between_stages():
    young = {"ages": [0, 1], "becomes": {"young": "0.5 * (age == 0)", "old": "0.4 * (age == 1)"}}
    old = {
        "ages": [1, 3],
        "open_ended": True,
        "becomes": {"old": 0.9},
        "produces": {"young": {"rate": 2, "age": 1}},
    }
    result = analyze(discrete({"young": young, "old": old}))
    assert result.classes == ["young[0]", "young[1]", "old[1]", "old[2]", "old[3]"]
    expected = [
        [0, 0, 0, 0, 0],
        [0.5, 0, 2, 2, 2],
        [0, 0, 0, 0, 0],
        [0, 0.4, 0.9, 0, 0],
        [0, 0, 0, 0.9, 0.9],
    ]
    assert result.matrix.tolist() == expected
    with pytest.raises(InputError, match="at age 1: individuals arrive at an age"):
        analyze(discrete({"young": young, "old": old | {"ages": [3, 4]}}))


@pytest.mark.parametrize(
    ("rate", "growth"),
    [
        ("2 * exp(-n)", 2), ("2 * (1 - exp(-0.01 * n)) / (0.01 * n)", 2), ("2 * n / n", 2),
        ("2 if n > 0 else 0", 2), ("2 * n / (1 + n)", 0), ("2 / (1 + sqrt(n))", 2),
        ("n ** -0.3", None), ("8 * lag(n, 2) / n", 2),

        ("2 if t > 50 else 1", 2), ("2 * t / (1 + t)", 2), ("2 + exp(-t) * sin(t)", 2),
        ("2 + lag(n, 3)", 2),
    ],
)  # fmt: skip
def test_rates_are_taken_at_vanishing_density_and_late_time(rate, growth):
    result = analyze(discrete({"n": {"produces": {"n": rate}}}))
    assert result.lambda_ == (growth and close(growth))
    assert {"low_density", "late_time"} & set(codes(result))


@pytest.mark.parametrize(
    ("rate", "growth"), [("2 + sin(t)", 2 + np.sin(7)), ("2 + (t % 100 == 7)", 3), ("t", 7)]
)
def test_lasting_forcing_needs_a_time(rate, growth):
    model = discrete({"n": {"produces": {"n": rate}}})
    with pytest.raises(InputError, match="--at"):
        analyze(model)
    assert analyze(model, at=7).lambda_ == close(growth)


@given(split_matrices())
def test_any_life_cycle_agrees_with_dense_algebra(parts):
    survival, births = parts
    whole, result = survival + births, analyze(from_matrix(survival=survival, reproduction=births))
    assert result.lambda_ == close(max(abs(np.linalg.eigvals(whole))), 1e-7, 1e-9)
    assert (
        close(
            max(abs(np.linalg.eigvals(births @ np.linalg.inv(np.eye(len(whole)) - survival)))),
            1e-7,
            1e-7,
        )
        == result.R0
    )
    assert result.irreducible == (
        connected_components(whole, connection="strong")[0] == 1 and whole.any()
    )
    assert (result.lambda_ > 1) == (result.R0 > 1)
    if result.reproductive_value:
        right, left = (
            np.array(values(v)) for v in (result.stable_distribution, result.reproductive_value)
        )
        assert (*whole @ right, *left @ whole) == close(
            (*result.lambda_ * right, *result.lambda_ * left), 1e-9
        )
        assert (right.sum(), left @ right, result.elasticity.sum()) == close((1, 1, 1))
    document = json.loads(result.to_json())
    assert {key for key, value in document.items() if value is None} <= set(document["undefined"])


def test_long_non_normal_life_cycles_keep_small_components_accurate():
    size = 60
    matrix = np.diag(np.full(size - 1, 1e-3), -1)
    matrix[0, -2:] = 1e174, 1e177
    with mpmath.workdps(40):
        growth = float(mpmath.findroot(lambda x: x**-59 + x**-60 - 1, 1.01))
    result = analyze(matrix)
    assert result.lambda_ == close(growth, 1e-12)
    shares = np.array(values(result.stable_distribution))
    assert shares[1:] / shares[:-1] == close(np.full(size - 1, 1e-3 / growth), 1e-9, 0)


@pytest.mark.parametrize("size", [300, 100_000])
@pytest.mark.long
def test_a_huge_leslie_model_needs_little_memory(size):
    ages = np.arange(size)
    survival, births = 1 - 3 / size, np.where(ages > size / 3, 30 / size, 0)
    rate = brentq(
        lambda r: np.sum(births * survival**ages * np.exp(-r * (ages + 1))) - 1, 0, 1, xtol=1e-18
    )
    stage = {"ages": [0, size - 1], "becomes": {"n": survival}, "produces": {"n": "f[age]"}}
    matrix = scipy.sparse.diags_array(np.full(size - 1, survival), offsets=-1).tolil()
    matrix[0] = births
    tracemalloc.start()
    by_age, by_matrix = analyze(discrete({"n": stage}, parameters={"f": births})), analyze(matrix)
    state = by_age.by_state["n"]
    assert (by_age.r, by_matrix.r) == close((rate, rate), 1e-8, 0)
    assert state.stable_distribution / state.stable_distribution[0] == close(
        (survival / np.exp(rate)) ** ages
    )
    assert np.array(values(by_matrix.reproductive_value)) == close(state.reproductive_value)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6 + 2000 * size
    assert state.reproductive_value[-1] == close(
        births[-1] * state.reproductive_value[0] / np.exp(rate)
    )


def test_merging_keeps_lambda_and_says_that_r0_moves():
    model = from_matrix([[0, 0.5, 3], [0.4, 0.2, 0], [0, 0.3, 0.6]], reproduction="first-row")
    before, after = analyze(model), analyze(model, merge="old=2,3")
    assert (after.lambda_, before.R0, after.R0) == close((1.07989, 1.375, 1.26680), 1e-5)
    assert after.lambda_ == close(before.lambda_, 1e-13)
    assert "R0 moves from 1.375 to 1.2668" in message(after, "merged")
    assert list(after.stable_distribution) == ["stage_1", "old"]
