"""Boundaries in two parameters, against closed forms."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import close, codes, continuous, discrete, message
from scipy.optimize import brentq

from instar import Model, bifurcate

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def few_slices(monkeypatch):
    """Searching the slices takes most of the time, and three give a seed for every curve here."""
    monkeypatch.setattr("instar.analysis.stability.bifurcation._SLICES", 3)


def plane(model, *ranges):
    return bifurcate(model, list(ranges), points=20, attractors=0)


def equations(**changes):
    variables = {name: {"initial": 5, "change": change} for name, change in changes.items()}
    return Model(time="continuous", parameters={"a": 1, "b": 1}, variables=variables)


def along(result, kind, position=0):
    """The curve, its two parameters, and their errors."""
    k = [k for k, curve in enumerate(result.curves) if curve.kind == kind][position]
    curve = result.curves[k]
    return curve, np.array(curve.value), np.array(curve.second), result.error.curves[k]


def assert_within(found, exact, error, most=1e-5):
    """The stated error covers the true one, and is not idly large."""
    assert (np.abs(np.subtract(found, exact)) <= error).all()
    assert np.max(error) < most


def test_the_delayed_ricker_model():
    """The multipliers solve z^2 - (1 - r (1 - w)) z + r w = 0."""
    births = "exp(r * (1 - (1 - w) * N - w * lag(N, 1)))"
    model = discrete({"N": {"produces": {"N": births}}}, parameters={"r": 1, "w": 0.5})
    result = plane(model, "r=0.5:5", "w=0:1")
    assert sorted(curve.kind for curve in result.curves) == ["flip", "neimark-sacker"]
    assert codes(result) == []

    flip, r, w, error = along(result, "flip")
    assert_within(w, (1 - 2 / r) / 2, error.second)
    assert [r[0], r[-1]] == close([2, 5])
    assert flip.period == close([2] * len(r))
    assert flip.changes_stability == list(r * w < 1)

    circling, r, w, error = along(result, "neimark-sacker")
    assert_within(r, 1 / w, error.value)
    assert circling.period == close(2 * np.pi / np.arccos(1 - r / 2), 1e-4)
    # It starts inside the box, where the pair of multipliers meets at -1.
    assert circling.ends == ["real roots", "edge"]
    assert [w[0], w[-1]] == close([0.25, 1], 1e-3)

    assert "real roots" in str(result)
    assert list(result.to_pandas().columns[:3]) == ["kind", "r", "w"]
    assert len(result.plot().axes) == 3
    plt.close("all")
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_hutchinsons_equation():
    stage = {"produces": {"N": "r"}, "mortality": "r * lag(N, tau)", "initial": 1}
    result = plane(continuous({"N": stage}, parameters={"r": 1, "tau": 1}), "r=0.5:2", "tau=1:2")
    assert len(result.curves) == 1
    curve, r, tau, error = along(result, "hopf")
    assert [tau[0], tau[-1]] == [1, 2]
    assert_within(r, np.pi / 2 / tau, error.value)
    assert_within(curve.period, 4 * tau, error.period)


def test_blowflies():
    """Roots solve z + m + b exp(-z tau) = 0, where b = m (log(0.91 q / m) - 1)."""
    result = plane("blowfly", "q=0.1:10", "adult_mortality=0.1:0.5")
    assert [curve.kind for curve in result.curves] == ["invasion", "hopf", "hopf"]
    _, q, m, error = along(result, "invasion")
    assert_within(q, m / 0.91, error.value)
    for turns in (0, 1):
        curve, q, m, error = along(result, "hopf", turns)
        bracket = np.pi * (2 * turns + np.array([0.5, 1]))
        angles = [
            brentq(lambda x, m=one: x * np.cos(x) + 15.6 * m * np.sin(x), *bracket) for one in m
        ]
        frequency = np.array(angles) / 15.6
        exact = m / 0.91 * np.exp(1 + np.hypot(frequency, m) / m)
        slope = np.abs(np.gradient(q, m))
        assert_within(q, exact, error.value + slope * error.second, most=1e-4)
        assert curve.period == close(2 * np.pi / frequency)
        assert set(curve.changes_stability) == {turns == 0}


def test_rosenzweig_and_macarthur():
    stages = {
        "prey": {"produces": {"prey": 1}, "mortality": "prey / K + predator / (1 + prey)"},
        "predator": {"produces": {"predator": "prey / (1 + prey)"}, "mortality": "m"},
    }
    result = plane(continuous(stages, parameters={"K": 1, "m": 0.3}), "K=0.2:8", "m=0.2:0.7")
    curve, capacity, m, error = along(result, "invasion")
    assert (curve.present, curve.invader) == (["prey"], ["predator"])
    assert_within(capacity, m / (1 - m), error.value)
    curve, capacity, m, error = along(result, "hopf")
    assert_within(capacity, (1 + m) / (1 - m), error.value)
    assert curve["values"]["prey"] == close(m / (1 - m))
    assert curve.period == close(2 * np.pi * np.sqrt((1 + m) / (m * (1 - m))))


def test_one_curve_of_folds_passes_through_a_cusp():
    result = plane(equations(x="a + b * (x - 5) - (x - 5) ** 3"), "a=-1:1", "b=-0.5:1.5")
    assert len(result.curves) == 1
    curve, a, b, error = along(result, "fold")
    x = np.array(curve["values"]["x"]) - 5
    assert_within(a, -2 * np.sign(x) * (b / 3) ** 1.5, np.add(error.value, error.second))
    assert np.abs(x) == close(np.sqrt(b / 3), abs=1e-5)
    assert sorted([a[0], a[-1]]) == close([-(0.5**0.5), 0.5**0.5])
    assert b.min() < 0.01


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        # This has no equilibrium at the model's own values, or on any side of the box.
        ("fold", {"x": "1 - a ** 2 - b ** 2 - (x - 5) ** 2"}),
        (
            "hopf",
            {
                "x": "(1 - a ** 2 - b ** 2) * (x - 5) - 2 * (y - 5)",
                "y": "(1 - a ** 2 - b ** 2) * (y - 5) + 2 * (x - 5)",
            },
        ),
    ],
)
def test_a_closed_curve_is_followed_once_round(kind, changes):
    result = plane(equations(**changes), "a=-1.5:1.5", "b=-1.7:1.5")
    assert len(result.curves) == 1
    curve, a, b, error = along(result, kind)
    assert curve.ends == ["closed", "closed"]
    assert_within(np.hypot(a, b), 1, np.hypot(error.value, error.second))
    turned = np.unwrap(np.arctan2(b, a))
    assert abs(turned[-1] - turned[0]) == close(2 * np.pi)
    assert kind in str(result)
    result.plot()
    plt.close("all")


def test_a_hopf_curve_ends_on_a_fold_at_a_bogdanov_takens_point():
    model = equations(x="y - 3", y="a + b * (x - 5) + (x - 5) ** 2 - (x - 5) * (y - 3)")
    result = plane(model, "a=-0.5:0.5", "b=-1:0.7")
    curve, a, b, _ = along(result, "hopf")
    assert a == close(0 * a, abs=1e-7)
    assert (curve.ends[1], b[-1]) == ("real roots", close(0, abs=1e-2))
    curve, a, b, error = along(result, "fold")
    assert_within(a, b**2 / 4, np.add(error.value, error.second))
    assert [b[0], b[-1]] == [-1, 0.7]


def test_a_fold_ends_where_the_allee_effect_does():
    stage = {"produces": {"N": "b + N"}, "mortality": "1 + (1 - c) * N + N ** 2", "initial": 1}
    model = continuous({"N": stage}, parameters={"b": 1, "c": 0.5})
    curve, b, c, error = along(plane(model, "b=0.1:1.5", "c=-0.5:1"), "fold")
    assert_within(b, 1 - c**2 / 4, np.add(error.value, error.second), most=1e-4)
    assert curve.ends == ["extinction", "edge"]
    assert c[0] == close(0, abs=1e-2)


def test_a_curve_between_two_slices_is_found_from_the_sides():
    stage = {"produces": {"N": "exp((1 - N) * (b + a / 50))"}}
    result = plane(discrete({"N": stage}, parameters={"a": 0, "b": 1}), "a=0:1", "b=1.1:3.1")
    assert result.boundaries == []
    _, a, b, error = along(result, "flip")
    assert_within(b, 2 - a / 50, error.second)
    assert sorted([a[0], a[-1]]) == close([0, 1])


def test_a_curve_stops_at_a_threshold():
    stage = {"produces": {"N": "exp(r * (1 - N / K)) if N < 10 else 0.5 * exp(-N)"}}
    result = plane(discrete({"N": stage}, parameters={"r": 1, "K": 5}), "r=1:3", "K=2:15")
    curve, r, capacity, _ = along(result, "flip")
    assert r == close([2] * len(r))
    assert (curve.ends, capacity[-1]) == (["edge", "threshold"], close(10, 1e-3))
    assert "border" in message(result, "branch_cut")
