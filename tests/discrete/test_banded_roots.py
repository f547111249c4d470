"""The growth rate of a kernel with small moves, against all the eigenvalues of its matrix."""

import numpy as np
import pytest
from helpers import close, discrete

from instar import analyze
from instar.numerics.linear.operators import Inverse, KernelSpectrum


@pytest.fixture(scope="module")
def kernel():
    growing = {"rate": "0.97", "z": "normal(z + 0.2 * (1 - z / 35), 0.25)"}
    births = {"rate": "0.01 * z", "z": "normal(3, 0.5)"}
    stage = {"state": {"z": [0, 40]}, "becomes": {"n": growing}, "produces": {"n": births}}
    return analyze(discrete({"n": stage}), mesh=600)._growth


def radius(operator):
    return np.abs(np.linalg.eigvals(operator.dense())).max()


@pytest.mark.long
def test_bounds_hold_the_root_and_save_factorisations(kernel, monkeypatch):
    root = radius(kernel.matrix)
    low, high = Inverse(kernel.matrix, 1.2 * root).root_bounds()
    assert 0.5 * root < low < root < high < 1.01 * root
    made = []
    make = Inverse.__init__
    monkeypatch.setattr(Inverse, "__init__", lambda *a, **k: made.append(make(*a, **k)))
    assert KernelSpectrum(kernel.matrix).root == close(root, 1e-11)
    assert 0 < len(made) <= 4


@pytest.mark.long
def test_a_similar_kernel_s_root_comes_from_the_same_inverse(kernel):
    other = kernel.matrix.columns_scaled(1 + 1e-3 * np.linspace(0, 1, kernel.matrix.size))
    assert kernel.root_of_similar(other) == close(radius(other), 1e-12)
