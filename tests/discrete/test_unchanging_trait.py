"""A second trait that never changes splits a kernel into one for each of its values."""

import numpy as np
import pytest
from helpers import close, discrete
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import norm

import instar

RANGES = {"z": [-2, 6], "q": [-3, 3]}


@pytest.mark.parametrize("order", ["zq", "qz"])
def test_growth_and_reproductive_value_agree_with_a_dense_kernel(order):
    lives = {
        "rate": "logistic(-0.5 + 0.3 * z + 0.5 * q)",
        "z": "normal(0.8 + 0.5 * z + 0.1 * q, 1)",
    }
    births = {"rate": "exp(-2 + 0.5 * z)", "z": "normal(1, 1)", "q": "normal(0, 0.7)"}
    stage = {"becomes": {"p": lives | {"q": "q"}}, "produces": {"p": births}}
    model = discrete({"p": stage | {"state": {name: RANGES[name] for name in order}}})
    result = instar.analyze(model, mesh=12)
    matrix = np.asarray(result.matrix)
    roots, left = np.linalg.eig(matrix.T)
    assert result.lambda_ == close(roots.real.max())
    worth = np.abs(left[:, roots.real.argmax()])
    sensitivity = np.asarray(result.sensitivity)
    assert sensitivity[:, 70] / sensitivity[:, 70].sum() == close(worth / worth.sum(), rel=1e-5)


def draws(function, low=-6, high=6, points=()):
    """The mean over a standard normal q."""
    return quad(lambda q: function(q) * norm.pdf(q), low, high, points=points or None)[0]


def sized(order, survival, growth, births, stage="p"):
    """Size affects nothing, so that each q is a model of one stage."""
    ranges = {"z": [-4, 4], "q": [-6, 6]}
    return {
        "state": {name: ranges[name] for name in order},
        "becomes": {stage: {"rate": survival, "z": f"normal({growth}, 1)", "q": "q"}},
        "produces": {"p": {"rate": births, "z": "normal(0, 1)", "q": "normal(0, 1)"}},
    }


@pytest.mark.parametrize("order", ["zq", "qz"])
@pytest.mark.parametrize("growth", ["0.5 * z", "0.5 * z + 0.1 * q"])
def test_a_kept_trait_is_summed_to_the_accuracy_of_gauss_nodes(order, growth):
    result = instar.analyze(discrete({"p": sized(order, "0.8 * logistic(q)", growth, 0.6)}))

    def renewal(rate):
        return draws(lambda q: 0.6 / (rate - 0.8 * expit(q)))

    assert result.lambda_ == close(brentq(lambda rate: renewal(rate) - 1, 0.9, 2), rel=1e-7)
    assert close(renewal(1), rel=1e-7) == result.R0
    assert result.life_expectancy == close(renewal(1) / 0.6, rel=1e-7)


def test_a_trait_keeps_its_nodes_from_a_stage_with_one_trait_to_one_with_two():
    young = {
        "state": {"q": [-6, 6]},
        "becomes": {"adult": {"rate": "0.7 if q > 0.3 else 0.2", "z": "normal(0, 1)", "q": "q"}},
    }
    adult = sized("zq", "0.8 * logistic(q)", "0.5 * z + 0.1 * q", 2, "adult")
    del adult["produces"]["p"]["z"]
    result = instar.analyze(discrete({"p": young, "adult": adult}))
    exact = draws(lambda q: (0.7 if q > 0.3 else 0.2) * 2 / (1 - 0.8 * expit(q)), points=[0.3])
    assert close(exact, rel=1e-7) == result.R0


def test_a_run_sorts_the_founders_by_their_kept_trait():
    stage = sized("zq", "0.8 * logistic(q)", "0.5 * z + 0.1 * q", 0)
    stage["initial"] = {"count": 1, "z": "normal(0, 1)", "q": "normal(0, 1)"}
    left = instar.simulate(discrete({"p": stage}), 5).series["p"][-1]
    assert left == close(draws(lambda q: (0.8 * expit(q)) ** 5), rel=1e-7)


def test_the_safest_value_sets_a_decline_even_at_a_corner():
    stage = sized("zq", "0.9 - 0.1 * abs(q - 0.37)", "0.5 * z", 1e-6)
    assert instar.analyze(discrete({"p": stage})).lambda_ == close(0.9, rel=1e-8)
