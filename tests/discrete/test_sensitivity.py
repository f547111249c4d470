"""Sensitivities, targets, transients and comparisons."""

import numpy as np
import pytest
from helpers import close, discrete

import instar
from instar import InputError, analyze, compare, from_matrix

MODEL = discrete(
    {
        "seed": {"duration": 2, "becomes": {"seed": "s"}, "next": "plant"},
        "plant": {
            "ages": [0, 2],
            "open_ended": True,
            "becomes": {"plant": "p[age] * (1 - flower)"},
            "events": {
                "flowering": {"rate": "flower", "produces": {"seed": "exp(b) / (1 + plant / k)"}}
            },
            "clones": {"plant": "c * rain * interp(age, [0, 2], [s, 1])"},
        },
    },
    define={"flower": "logistic(a + b * age / 3)"},
    inputs={"rain": "lognormal(0, s)"},
    parameters={"s": 0.6, "a": -1.5, "b": 2.0, "c": 0.1, "k": 50, "p": [0.5, 0.7, 0.8]},
)


def growth(matrix):
    return np.linalg.eigvals(matrix).real.max()


def test_two_stage():
    assert analyze("two_stage").parameters["fertility"].sensitivity == close(0.242535625)


@pytest.mark.parametrize("key", ["s", "a", "b", "c", "k", "p[0]", "p[2]"])
def test_parameter_derivatives_match_differences(key):
    result, name = analyze(MODEL), key[0]
    pick = (lambda array: array[int(key[2])]) if "[" in key else (lambda x: x)
    effect, value = result.parameters[name], pick(MODEL.parameters[name])
    below, above = (analyze(MODEL, set={key: value + h}) for h in (-1e-4, 1e-4))
    assert pick(effect.sensitivity) == close((above.lambda_ - below.lambda_) / 2e-4)
    assert pick(effect.R0_elasticity) == close((above.R0 - below.R0) / 2e-4 * value / result.R0)
    if "[" not in key:
        curvature = (above.lambda_ - 2 * result.lambda_ + below.lambda_) / 1e-8
        assert effect.second_derivative == close(curvature, 1e-4, 1e-6)


def test_a_parameter_at_zero_still_has_a_sensitivity():
    result, nudged = analyze(MODEL, set={"c": 0}), analyze(MODEL, set={"c": 1e-7})
    assert result.parameters["c"].R0_sensitivity == close((nudged.R0 - result.R0) / 1e-7, 1e-5)


@pytest.mark.parametrize(
    "words",
    [{"ages": [0, 4], "produces": {"n": "age >= m"}}, {"duration": "m", "produces": {"n": 1}},
     {"produces": {"n": "min(m, 2)"}}],
)  # fmt: skip
def test_no_sensitivity_at_a_jump_or_corner(words):
    result = analyze(discrete({"n": {"becomes": {"n": 0.5}, **words}}, parameters={"m": 2}))
    assert result.parameters["m"].sensitivity is None
    assert result.undefined["parameters.m.sensitivity"]


def test_second_derivatives_match_differences_of_sensitivities():
    result = analyze("thistle")
    rows, columns = (
        [result.classes.index(e[end]) for e in result.second_derivatives.entries]
        for end in ("to", "from")
    )
    for position, entry in enumerate(zip(rows, columns, strict=True)):
        change = np.zeros((4, 4))
        change[entry] = step = 1e-5 * result.matrix[entry]
        slope = (
            analyze(result.matrix + change).sensitivity
            - analyze(result.matrix - change).sensitivity
        ) / (2 * step)
        assert result.second_derivatives.matrix[position] == close(slope[rows, columns], 1e-5, 1e-8)


@pytest.mark.parametrize(
    ("vary", "value"),
    [
        ("fertility", 1),
        ("juvenile_survival", 0.25),
        ("adult->juvenile", 1),
        ("reproduction", 0.5),
        ("survival", 2 / 3),
    ],
)
def test_the_change_that_gives_a_target(vary, value):
    assert analyze("two_stage", target=1, vary=vary).target.value == close(value, 1e-10)


def test_a_target_that_needs_survival_above_one_is_withheld():
    for vary in ("adult_survival", "adult->adult"):
        assert "no valid value" in analyze("two_stage", target=1.62, vary=vary).undefined["target"]
        assert analyze("two_stage", target=1.618, vary=vary).target.value == close(
            1.618 - 1 / 1.618
        )
    with pytest.raises(InputError, match="Did you mean 'fertility'"):
        analyze("two_stage", target=1, vary="fertilty")


def test_teasel(data):
    result = analyze(data / "teasel.csv")
    assert (result.lambda_, result.damping_ratio) == close((2.3340059, 1.315314869))
    assert list(result.transients.reactivity.values()) == close([152.9164943, 0.004284479])
    assert list(result.transients.inertia.values()) == close([74.44531659, 0.002827216])


@pytest.mark.parametrize("name", ["leslie", "leslie_waves", "thistle", "squirrel"])
def test_transients_match_matrix_powers(name):
    size = len(instar.example(name).stages)
    start = np.arange(size) / np.arange(size).sum()
    result = analyze(name, initial=start)
    scaled, found = result.matrix / result.lambda_, result.transients
    totals = np.array([np.linalg.matrix_power(scaled, t).sum(axis=0) for t in range(300)])
    assert (found.amplification.bound, found.attenuation.bound) == close(
        (totals.max(), totals.min())
    )
    assert found.amplification.initial == close((totals @ start).max())
    assert totals[int(found.amplification.time_of_bound)].max() == close(totals.max())
    if found.inertia:
        assert found.inertia.initial == close(totals[-1] @ start)


def test_momentum_matches_a_projection_at_replacement():
    result = analyze("two_stage")
    start = list(result.stable_distribution.values())
    run = instar.simulate("two_stage", 200, set={"fertility": 1}, initial=start)
    assert result.transients.momentum == close(run.to_pandas().iloc[-1].sum())
    assert result.damping_ratio**result.transients.time_to_converge == close(100)


A, B, C = np.array([[[0, 2], [0.5, 0.5]], [[0, 3], [0.3, 0.5]], [[0, 1], [0.4, 0.8]]])


def contributions(result):
    return {tuple(item.terms): item.contribution for item in result.effects[0].contributions}


def test_fixed_classical_comparison():
    expected = (B - A) * analyze((A + B) / 2).sensitivity
    assert contributions(compare(A, B)) == close(
        {("stage_1->stage_2",): expected[1, 0], ("stage_2->stage_1",): expected[0, 1]}
    )


def test_fixed_exact_comparison():
    births, survival = (
        growth([[0, 3], [0.5, 0.5]]) - growth(A),
        growth([[0, 2], [0.3, 0.5]]) - growth(A),
    )
    assert contributions(compare(A, B, method="exact")) == close({
        ("stage_2->stage_1",): births,
        ("stage_1->stage_2",): survival,
        ("stage_1->stage_2", "stage_2->stage_1"): growth(B) - growth(A) - births - survival,
    })  # fmt: skip


def test_random_comparisons_add_up_to_the_variance():
    variance = np.var([growth(matrix) for matrix in (A, B, C)])
    assert sum(contributions(compare(A, B, C, design="random", method="exact")).values()) == close(
        variance
    )
    near = [A + 1e-4 * (matrix - A) for matrix in (A, B, C)]
    approximate = sum(contributions(compare(*near, design="random")).values())
    assert approximate == close(np.var([growth(matrix) for matrix in near]), 1e-3, 0)


def test_models_that_differ_in_parameters_are_compared_by_them():
    result = compare(MODEL, MODEL.with_parameters({"p[1]": 0.701, "s": 0.599}))
    assert set(contributions(result)) == {("s",), ("p[1]",)}
    assert result.effects[0].residual == close(0, abs=1e-9)


def test_stages_are_matched_by_name():
    first, second = from_matrix(A, stages=["j", "a"]), from_matrix(A[::-1, ::-1], stages=["a", "j"])
    assert contributions(compare(first, second)) == {}
    with pytest.raises(InputError, match="its stages are"):
        compare(first, "thistle")
