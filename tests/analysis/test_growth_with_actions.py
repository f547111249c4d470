"""Growth when rare under actions that repeat, against products of matrices and closed forms."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import instar
from instar import InputError, Model
from instar.analysis.viability.stochastic_growth import stochastic_growth

A = np.array([[0.2, 1.5], [0.5, 0.8]])
STAGES = {
    "young": {"becomes": {"young": 0.2, "adult": 0.5}},
    "adult": {"becomes": {"adult": 0.8}, "produces": {"young": 1.5}, "initial": 10},
}


def deer(stages=STAGES, h=0.3, inputs=None, **actions):
    return Model(
        time="discrete", parameters={"h": h}, stages=stages, inputs=inputs, actions=actions
    )


def root(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def shares(matrix):
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, values.real.argmax()].real
    return vector / vector.sum()


def left_out(result):
    return " ".join(own.message for own in result.warnings if own.code == "actions_left_out")


def test_a_removal_at_every_census_is_an_ordinary_matrix():
    result = instar.analyze(deer(cull={"every": 1, "remove": {"adult": "h"}}), target=1, vary="h")
    expected = np.diag([1, 0.7]) @ A
    assert result.matrix == pytest.approx(expected)
    survival = expected * [[1, 0], [1, 1]]
    births = (expected - survival) @ np.linalg.inv(np.eye(2) - survival)
    assert pytest.approx(root(births)) == result.R0
    slope = (root(np.diag([1, 0.7 - 1e-6]) @ A) - root(np.diag([1, 0.7 + 1e-6]) @ A)) / 2e-6
    assert result.parameters["h"].sensitivity == pytest.approx(slope, rel=1e-6)
    assert root(np.diag([1, 1 - result.target.value]) @ A) == pytest.approx(1)


def test_a_removal_by_age_reads_the_age_on_arrival():
    fish = {"ages": [0, 2], "becomes": {"fish": 0.6}, "produces": {"fish": "age"}}
    model = deer({"fish": fish}, net={"every": 1, "remove": {"fish": "0.2 * age"}})
    leslie = np.array([[0, 1, 2], [0.6, 0, 0], [0, 0.6, 0]])
    assert instar.analyze(model).matrix == pytest.approx(np.diag([1, 0.8, 0.6]) @ leslie)


def test_actions_are_taken_over_their_common_period_and_in_their_order():
    model = deer(
        cull={"every": 2, "remove": {"adult": "h"}, "take": {"adult": "0.1 * adult"}},
        stock={"every": 3, "add": {"young": "2 * adult"}},
    )
    cull, stock = np.diag([1, 0.6]), np.array([[1, 2], [0, 1]])
    both = np.array([[1, 2], [0, 0.6]])  # each is worked out from the state before
    product = both @ A @ A @ cull @ A @ stock @ A @ cull @ A @ A
    result = instar.analyze(model)
    assert result.cycle_growth == pytest.approx(root(product))
    assert result.lambda_ == pytest.approx(root(product) ** (1 / 6))
    assert list(result.stable_distribution.values()) == pytest.approx(shares(product))
    above, below = (instar.analyze(model.with_parameters(h=h)).lambda_ for h in (0.301, 0.299))
    assert result.parameters["h"].sensitivity == pytest.approx((above - below) / 0.002, rel=1e-5)
    assert "a cycle of 6," in result.warnings[0].message


def test_the_structure_is_that_just_after_the_action():
    result = instar.analyze(deer(cull={"every": 3, "start": 100, "remove": {"adult": "h"}}))
    product = np.diag([1, 0.7]) @ A @ A @ A
    assert list(result.stable_distribution.values()) == pytest.approx(shares(product))


def test_actions_combine_with_seasons():
    stage = {"becomes": {"adult": "0.9 if t % 2 == 0 else 0.4"}, "produces": {"adult": 0.5}}
    model = deer({"adult": stage}, cull={"every": 3, "remove": {"adult": "h if t % 2 else 0.1"}})
    expected = (1.4 * 0.9) ** 3 * 0.7 * 0.9
    assert instar.analyze(model).cycle_growth == pytest.approx(expected)
    assert instar.analyze(model, cycle=2).cycle_growth == pytest.approx(expected)
    assert instar.analyze(model, at=1).cycle_growth == pytest.approx(0.9**3 * 0.7)


@pytest.mark.parametrize(
    ("births", "order", "growth", "code"),
    [
        ("rain", {}, 1.1**2, "mean_inputs"),
        ("rain", {"order": "cycle"}, math.sqrt(0.9**3 * 1.7), None),
        ("0.2 + exp(-t / 50)", {}, 1, "late_time"),
    ],
)
def test_only_seasons_go_on_changing(births, order, growth, code):
    stages = {"adult": {"becomes": {"adult": 0.8}, "produces": {"adult": births}}}
    inputs = {"rain": {"values": [0.1, 0.1, 0.1, 0.9], **order}}
    result = instar.analyze(deer(stages, 0.3, inputs, cull={"every": 2, "remove": {"adult": "h"}}))
    assert result.lambda_**2 == pytest.approx(0.7 * growth)
    assert {notice.code for notice in result.warnings} - {"cycle"} == {code} - {None}


def test_a_variable_that_is_set_follows_its_cycle():
    model = Model(
        time="discrete",
        variables={"poison": {"initial": 0, "update": "poison / 2"}},
        stages={"pest": {"becomes": {"pest": "1 - poison"}, "produces": {"pest": 1}}},
        actions={"spray": {"every": 3, "set": {"poison": 0.8}}},
    )
    assert instar.analyze(model).cycle_growth == pytest.approx(1.2 * 1.6 * 1.8)


@pytest.mark.parametrize(
    "action",
    [
        {"every": 1, "take": {"adult": 3}},
        {"every": 2, "add": {"adult": 3}},
        {"every": 1, "limit": {"young, adult": 50}},
        {"at": [1, 2], "remove": {"adult": "h"}},
        {"every": 1, "until": 9, "remove": {"adult": "h"}},
        {"every": 1, "when": "adult > 50", "remove": {"adult": "h"}},
    ],
)
def test_what_a_rare_population_does_not_feel_is_left_out_by_name(action):
    result = instar.analyze(deer(other=action))
    assert result.lambda_ == pytest.approx(root(A))
    assert "actions.other" in left_out(result)


def test_a_quota_keeps_its_proportional_part():
    for number, is_partial in (("min(5, h * adult)", False), ("5 + h * adult", True)):
        result = instar.analyze(deer(hunt={"every": 1, "take": {"adult": number}}))
        assert result.lambda_ == pytest.approx(root(np.diag([1, 0.7]) @ A))
        assert bool(left_out(result)) == is_partial


def test_a_parameter_can_decide_the_period():
    model = deer(h=1, cull={"every": "h", "remove": {"adult": 0.3}})
    for every in (1, 2, 1):
        result = instar.analyze(model.with_parameters(h=every))
        product = np.diag([1, 0.7]) @ np.linalg.matrix_power(A, every)
        assert result.lambda_ == pytest.approx(root(product) ** (1 / every))
        assert result.parameters["h"].sensitivity is None


@pytest.mark.long
def test_an_action_on_proportions_is_averaged_over_a_run():
    state = np.ones(2)
    for _ in range(200):
        state = A @ (state / state.sum())
        state[1] -= 0.1 * state[0]
    model = deer(hunt={"every": 1, "take": {"adult": "0.1 * young"}})
    assert instar.analyze(model).lambda_ == pytest.approx(state.sum(), rel=1e-6)


@pytest.mark.long
def test_a_harvest_by_size_agrees_with_an_independent_kernel():
    plant = {
        "state": {"z": [-6, 10]},
        "becomes": {"plant": {"rate": 0.8, "z": "normal(1 + 0.6 * z, 0.7)"}},
        "produces": {"plant": {"rate": "0.4 * logistic(z)", "z": "normal(0, 0.7)"}},
    }
    model = deer({"plant": plant}, cut={"every": 1, "remove": {"plant": "h * (z > 2)"}})
    nodes, weights = np.polynomial.legendre.leggauss(80)
    z, weights = np.r_[4 * nodes - 2, 4 * nodes + 6], np.tile(4 * weights, 2)
    kernel = 0.8 * norm.pdf(z[:, None], 1 + 0.6 * z, 0.7)
    kernel += 0.4 * norm.pdf(z[:, None], 0, 0.7) / (1 + np.exp(-z))
    expected = root((weights * (1 - 0.3 * (z > 2)))[:, None] * kernel)
    result = instar.analyze(model)
    assert result.lambda_ == pytest.approx(expected, rel=1e-6)
    assert result.error["lambda"] < 1e-5


def test_a_pulse_of_births_in_continuous_time():
    model = Model(
        time="continuous",
        parameters={"b": 5},
        stages={"egg": {"mortality": 1, "becomes": {"adult": 2}}, "adult": {"mortality": 0.7}},
        actions={"spawn": {"every": 2, "start": 0.5, "add": {"egg": "b * adult"}}},
    )

    def product(b):
        return np.array([[1, b], [0, 1]]) @ expm(2 * np.array([[-3, 0], [2, -0.7]]))

    result = instar.analyze(model, target=1, vary="b")
    assert result.r == pytest.approx(math.log(root(product(5))) / 2)
    assert list(result.stable_distribution.values()) == pytest.approx(shares(product(5)))
    slope = math.log(root(product(5.0001)) / root(product(4.9999))) / 4e-4
    assert result.parameters["b"].sensitivity == pytest.approx(slope, rel=1e-6)
    assert root(product(result.target.value)) == pytest.approx(1)


def test_a_pulse_of_births_into_a_delay():
    """Eggs meet one spray, and have been adults for 0.7 when they first breed."""
    model = Model(
        time="continuous",
        stages={
            "egg": {"duration": 1.3, "mortality": 0.2, "next": {"adult": 1}},
            "adult": {"mortality": 0.5, "initial": 5},
        },
        actions={
            "spawn": {"every": 2, "add": {"egg": "3 * adult"}},
            "spray": {"every": 1, "start": 0.5, "remove": {"egg": 0.4}},
        },
    )
    result = instar.analyze(model)
    assert result.cycle_growth == pytest.approx(math.exp(-1) + 3 * 0.6 * math.exp(-0.26 - 0.35))
    assert result.stable_distribution == pytest.approx({"egg": 0.75, "adult": 0.25})


@pytest.mark.long
def test_stochastic_growth_with_catastrophes_in_continuous_time():
    flood = {"every": 1, "when": "floods", "remove": {"aphid": 0.5}}
    inputs = {"floods": "choice([0, 1], [0.7, 0.3])"}
    model = Model(**aphids().to_dict(), inputs=inputs, actions={"flood": flood})
    rate, error = stochastic_growth(model, 1).estimate
    assert error < 0.005
    assert rate == pytest.approx(0.5 + 0.3 * math.log(0.5), abs=3 * error)


def test_a_target_is_not_sought_where_the_matrix_would_miss_an_action():
    model = deer(h=0, cull={"every": 2, "when": "h > 0.1", "remove": {"adult": 0.9}})
    grows = {"becomes": {"adult": "0.8 - h"}, "produces": {"young": 1.5}}
    model = Model(**model.to_dict() | {"stages": STAGES | {"adult": grows}})
    assert instar.analyze(model, target=1.2, vary="h").target is None


def aphids(**actions):
    stages = {"aphid": {"produces": {"aphid": 0.5}, "initial": 100}}
    return Model(time="continuous", parameters={"T": 2}, stages=stages, actions=actions)


def test_growth_responds_to_the_interval_between_sprays():
    result = instar.analyze(aphids(spray={"every": "T", "remove": {"aphid": 0.3}}))
    assert result.r == pytest.approx(0.5 + math.log(0.7) / 2)
    assert result.parameters["T"].sensitivity == pytest.approx(-math.log(0.7) / 4)


def test_what_has_no_answer_is_refused():
    spray = {"every": 1, "remove": {"aphid": 0.3}}
    with pytest.raises(InputError, match="no common multiple"):
        instar.analyze(aphids(spray=spray, other=spray | {"every": "pi"}))
    with pytest.raises(InputError, match=r"actions\.cull\.remove\.adult"):
        instar.analyze(deer(h=1.2, cull={"every": 2, "remove": {"adult": "h"}}))
    with pytest.raises(InputError, match="between censuses"):
        instar.analyze(deer(cull={"every": 1, "start": 0.5, "remove": {"adult": "h"}}))
    with pytest.raises(InputError, match="actions"):
        instar.analyze(deer(cull={"every": 2, "remove": {"adult": "h"}}), merge="young,adult")


def test_a_comparison_sees_the_removal():
    models = [deer(h=h, cull={"every": 1, "remove": {"adult": "h"}}) for h in (0.1, 0.4)]
    difference = root(np.diag([1, 0.6]) @ A) - root(np.diag([1, 0.9]) @ A)
    for by in ("entries", "parameters"):
        found = instar.compare(*models, by=by, method="exact").to_dict()
        assert np.diff(list(found["lambda"].values())) == pytest.approx(difference)


def test_a_catastrophe_in_the_average_year():
    fire = {"every": 1, "when": "burns", "remove": {"adult": "h"}}
    model = deer(inputs={"burns": "choice([0, 1], [0.75, 0.25])"}, fire=fire)
    assert instar.analyze(model).lambda_ == pytest.approx(root(np.diag([1, 1 - 0.3 / 4]) @ A))


@pytest.mark.long
def test_stochastic_growth_with_catastrophes_that_share_the_weather_of_the_rates():
    """A fire takes only the young, and the year after it has none born."""
    stages = {
        "young": {"becomes": {"adult": 1}},
        "adult": {"becomes": {"adult": 0.5}, "produces": {"young": "2 - 2 * burns"}, "initial": 9},
    }
    inputs = {"burns": "choice([0, 1], [0.7, 0.3])"}
    fire = {"every": 1, "when": "burns", "remove": {"young": 0.9}}
    seeding = {"every": 2, "add": {"young": "h * adult"}}
    rate, error = stochastic_growth(deer(stages, 0.3, inputs, a=fire, b=seeding), 1).estimate
    young, adult, logs = 1.0, 1.0, []
    for t, burns in enumerate((np.random.default_rng(0).random(200_000) < 0.3).tolist()):
        young = young * (1 - 0.9 * burns) + 0.3 * adult * (t % 2 == 0)
        young, adult = (2 - 2 * burns) * adult, young + 0.5 * adult
        logs.append(math.log(young + adult))
        young, adult = young / (young + adult), adult / (young + adult)
    assert error < 0.003
    assert rate == pytest.approx(np.mean(logs), abs=0.005)
