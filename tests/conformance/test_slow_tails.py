"""In a decline, `analyze` gives the slope that a long `simulate` ends with."""

import numpy as np
import pytest
from helpers import close, continuous

from instar import analyze, simulate

pytestmark = pytest.mark.long

AGE = {"state": {"a": [0, np.inf]}, "growth": {"a": 1}}
SIZE = {"state": {"a": [0, 1]}, "growth": {"a": "0.3 * (0.7 - a)"}}
TAILS = {
    "exponential": {"duration": "exponential(mean=20)", "mortality": 0.01},
    "gamma": {"duration": "gamma(mean=40, sd=sqrt(800))", "mortality": 0.01},
    "fixed": {"duration": 20, "mortality": 0.01},
    "falling": AGE | {"mortality": "0.03 + exp(-a)"},
    "saturating": AGE | {"mortality": "0.03 * (1 - exp(-a))"},
    "limiting size": SIZE | {"mortality": "0.01 + 0.03 * a"},
}


@pytest.mark.parametrize("name", TAILS)
def test_r_is_the_slope_of_a_long_run(name):
    old = TAILS[name]
    arrival = dict.fromkeys(old.get("state", ()), 0)
    adult = {"mortality": 0.5, "becomes": {"old": {"rate": 0.5, **arrival}}, "initial": 100}
    model = continuous({"adult": adult | {"produces": {"adult": 0.9}}, "old": old})
    totals = simulate(model, 300, every=10).to_pandas().sum(axis=1)
    # A gamma duration of shape 2 puts a factor of about t + 10 before the exponential.
    factor = np.log(310 / 300) / 10 if name == "gamma" else 0
    assert np.log(totals[300] / totals[290]) / 10 - factor == close(analyze(model).r, 5e-3)
