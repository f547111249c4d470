import numpy as np
import pytest
from scipy.integrate import solve_ivp

from instar.continuous.renewal.networks.dense_output import DenseOutput


def test_the_values_between_steps_are_scipys():
    own = solve_ivp(
        lambda _, y: [y[1], -y[0]], (0, 10), [0, 1], "LSODA", dense_output=True, rtol=1e-6
    ).sol
    ours = DenseOutput(own.ts, own.interpolants)
    ages = np.random.default_rng(0).uniform(0, 10, 500)
    assert ours(ages) == pytest.approx(own(ages), abs=1e-13)
    assert ours(10.0) == pytest.approx(own(10.0), abs=1e-13)
