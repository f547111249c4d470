"""A second trait that never changes splits a kernel into one for each of its values."""

import numpy as np
import pytest
from helpers import close, discrete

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
