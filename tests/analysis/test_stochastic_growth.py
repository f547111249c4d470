"""The stochastic growth rate is the top Lyapunov exponent over what the start reaches."""

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete

from instar import analyze, viability

KINDS = [
    "matrix",
    "ages",
    "plain",
    *(pytest.param(kind, marks=pytest.mark.long) for kind in ("kernel", "delay", "sizes")),
]
LUCK = {"luck": "choice([1.5, 0.6])"}
MEAN_LOG_LUCK = np.log(0.9) / 2
SIZE = {"z": "normal(0, 1)"}


def patch(kind, name, growth, **words):
    """A stage that is multiplied by `growth` in each time unit, whatever its structure."""
    if kind in ("matrix", "ages"):
        ages = {"ages": [0, 3], "open_ended": True} if kind == "ages" else {}
        return {
            name: {"becomes": {name: f"0.2 * {growth}"}, "produces": {name: f"0.8 * {growth}"}}
            | ages
            | words
        }
    if kind == "kernel":
        grows = {"rate": f"0.2 * {growth}", "z": "normal(z / 2 + 1, 0.7)"}
        own = {"becomes": {name: grows}, "produces": {name: {"rate": f"0.8 * {growth}", **SIZE}}}
        return {name: {"state": {"z": [-6, 8]}} | own | words}
    own = {"mortality": f"2 - log({growth})", "produces": {name: 2}}
    if kind == "delay":
        own |= {"duration": 0.7, "next": name}
    if kind == "sizes":
        own |= {"state": {"z": [0, 2]}, "growth": {"z": "1.9 - z"}}
        own["produces"] = {name: {"rate": 2, "z": 0}}
    return {name: own | words}


def arriving(kind, key, amount):
    state = {"kernel": SIZE, "sizes": {"z": 0}}.get(kind)
    return {key: amount, **state} if state else amount


def model_of(kind, stages, **words):
    return (discrete if kind in ("matrix", "ages", "kernel") else continuous)(stages, **words)


def sending(kind, stages, origin, target, rate):
    stages[origin]["produces"][target] = arriving(kind, "rate", rate)
    return stages


def result_of(model, until=1, seed=1):
    return viability(model, until=until, replicates=1, individuals=False, seed=seed)


def is_near(result, expected):
    error = result.stochastic_growth_standard_error
    assert error < 0.02
    assert result.stochastic_growth_rate == close(expected, abs=4 * error + 1e-9)
    return True


@pytest.mark.parametrize("kind", KINDS)
def test_a_steady_refuge_outlasts_a_source_with_a_better_average_year(kind):
    stages = patch(kind, "source", "luck", initial=arriving(kind, "count", 1e6))
    stages |= patch(kind, "refuge", "0.97")
    model = model_of(kind, sending(kind, stages, "source", "refuge", 1e-6), inputs=LUCK)
    assert is_near(result_of(model), np.log(0.97))


@pytest.mark.parametrize("kind", KINDS)
def test_a_part_that_the_start_never_reaches_does_not_count(kind):
    stages = patch(kind, "sink", "luck", initial=arriving(kind, "count", 10))
    stages = sending(kind, stages | patch(kind, "source", "1.3"), "source", "sink", 0.1)
    stages = sending(kind, stages, "sink", "source", "back * luck")
    model = model_of(kind, stages, inputs=LUCK, parameters={"back": 0})
    assert is_near(result_of(model), MEAN_LOG_LUCK)


@pytest.mark.parametrize("kind", KINDS)
def test_a_late_release_reaches_its_part(kind):
    stages = patch(kind, "old", "0.8 * luck", initial=arriving(kind, "count", 10))
    release = arriving(kind, "rate", "5 if t >= 60 and t < 62 else 0")
    stages |= patch(kind, "new", "1.1 * luck", immigration=release)
    assert is_near(result_of(model_of(kind, stages, inputs=LUCK)), np.log(1.1) + MEAN_LOG_LUCK)


@pytest.mark.parametrize("kind", KINDS)
def test_the_horizon_makes_no_difference_and_sensitivities_have_the_rate_s_units(kind):
    step = {"step": 0.25} if kind in ("matrix", "ages", "kernel") else {}
    stages = patch(kind, "n", "(boost * luck / (1 + n))")
    stages["n"]["initial"] = arriving(kind, "count", 0.01)
    model = model_of(kind, stages, inputs=LUCK, parameters={"boost": 1.25}, **step)
    short, long = result_of(model), result_of(model, until=3)
    assert short.stochastic_growth_rate == long.stochastic_growth_rate
    assert short.parameters.boost.elasticity == close(1 / model.step, 1e-3)
    if step:
        assert short.stochastic_sensitivities.elasticity.sum() == close(4)


@pytest.mark.long
def test_a_kernel_s_sensitivities_are_those_of_its_parameters():
    grows = {"rate": "kept * luck * 0.5", "z": "normal(z / 2 + luck, 0.7)"}
    births = {"rate": "logistic(z - 1) * 2", **SIZE}
    stage = {
        "state": {"z": [-6, 8]},
        "becomes": {"n": grows},
        "produces": {"seed": "2 * logistic(z - 1)"},
    }
    stages = {"n": stage, "seed": {"becomes": {"n": births | {"rate": 0.6}}, "initial": 5}}
    result = result_of(discrete(stages, inputs=LUCK, parameters={"kept": 1}))
    within_plants = result.stochastic_sensitivities.elasticity[:-1, :-1].sum()
    assert within_plants == close(result.parameters.kept.elasticity, abs=0.015)


@pytest.mark.parametrize("kind", KINDS)
def test_a_variable_follows_the_weather(kind):
    stages = patch(kind, "n", "soil", initial=arriving(kind, "count", 1))
    soil = {"initial": 0.3, "update": "luck * exp(-n)"}
    expected = MEAN_LOG_LUCK
    if kind not in ("matrix", "ages", "kernel"):  # where it is the logarithm that lags behind
        stages = patch(kind, "n", "exp(soil)", initial=arriving(kind, "count", 1))
        soil = {"initial": -1, "change": "log(luck) - soil - n"}
    assert is_near(
        result_of(model_of(kind, stages, inputs=LUCK, variables={"soil": soil})), expected
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_variable_follows_the_season(kind):
    stages = patch(kind, "n", "exp(warmth)", initial=arriving(kind, "count", 1))
    pull = "0.25 * (0.1 + sin(2 * pi * t / 6) - warmth - n)"
    is_discrete = kind in ("matrix", "ages", "kernel")
    rule = {"update": f"warmth + {pull}"} if is_discrete else {"change": pull}
    model = model_of(kind, stages, variables={"warmth": {"initial": -1, **rule}})
    result = analyze(model, cycle=6)
    assert result.r == close(0.1, abs=1e-4)
    assert "variables_fixed" not in codes(result)
    assert is_near(result_of(model), 0.1)


def test_a_variable_with_a_cycle_of_its_own_is_averaged_over():
    stage = {"produces": {"n": "(2 if flag else 0.75) * (1.5 if t % 3 else 1)"}}
    model = discrete({"n": stage}, variables={"flag": {"initial": 0, "update": "1 - flag"}})
    assert analyze(model, cycle=3).r == close(np.log(1.5) / 2 + 2 * np.log(1.5) / 3)


def test_lines_of_descent_that_never_meet_do_not_add_up():
    young = {"becomes": {"adult": "0.5 * luck if odd else 0.5"}, "initial": 1}
    stages = {"young": young, "adult": {"produces": {"young": 2}, "initial": 1}}
    inputs = {"luck": "lognormal(-2, 0.3)", "odd": "choice([0, 1])"}
    assert is_near(result_of(discrete(stages, inputs=inputs)), -0.5)


def test_a_part_that_some_weather_wipes_out_leaves_the_rest():
    stages = patch("matrix", "annual", "(3 * good)", initial=10) | patch("matrix", "bank", "0.9")
    stages = sending("matrix", stages, "annual", "bank", 0.1)
    model = discrete(stages, inputs={"good": "choice([0, 1], [1, 99])"})
    assert is_near(result_of(model), np.log(0.9))
    alone = result_of(
        discrete(patch("matrix", "annual", "(3 * good)"), inputs=model.to_dict()["inputs"])
    )
    assert "nobody left" in alone.undefined["stochastic_growth_rate"]


@pytest.mark.parametrize("kind", [pytest.param("matrix", marks=pytest.mark.long), "plain"])
def test_the_error_covers_a_start_that_is_never_quite_forgotten(kind):
    stages = patch(kind, "n", "(1.1 + 3 * w ** 0.8)", initial=arriving(kind, "count", 1))
    rule = {"change": "-w ** 2"} if kind == "plain" else {"update": "w / (1 + w)"}  # 1 / (10 + t)
    result = result_of(model_of(kind, stages, variables={"w": {"initial": 0.1, **rule}}))
    gap = abs(result.stochastic_growth_rate - np.log(1.1))
    assert 1e-5 < gap < result.stochastic_growth_standard_error < 0.05


@pytest.mark.long
@pytest.mark.parametrize("kind", ["matrix", "kernel", "delay"])
def test_the_error_is_the_spread_among_seeds(kind):
    stages = patch(kind, "n", "exp(luck)", initial=arriving(kind, "count", 1))
    luck = {"distribution": "uniform(-0.4, 0.5)", "autocorrelation": 0.6}
    results = [result_of(model_of(kind, stages, inputs={"luck": luck}), seed=k) for k in range(16)]
    scores = [
        (x.stochastic_growth_rate - 0.05) / x.stochastic_growth_standard_error for x in results
    ]
    assert 0.55 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize("kind", ["matrix", "kernel", "plain"])
@pytest.mark.parametrize("growth", ["max(1e-3, 1 - 5 / n) * (n > 1)", "(1 + 5 / n)", "(1 + rain)"])
def test_a_growth_rate_that_cannot_be_had_leaves_the_risk(kind, growth):
    stages = patch(kind, "n", growth, initial=arriving(kind, "count", 50))
    result = result_of(
        model_of(kind, stages, inputs={"rain": {"values": [0.1, 0.2, 0.1]}})
    ).to_dict()
    assert result["extinction_probability"] == 0
    assert result["stochastic_growth_rate"] is None
    assert result["undefined"]["stochastic_growth_rate"]
