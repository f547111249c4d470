"""Inputs that are categories: where inputs are held still, the rates are averaged over them."""

import numpy as np
import pytest
from helpers import close, continuous, discrete, message

from instar import analyze, equilibrium

FIRE = "choice([0, 1], [0.9, 0.1])"
CHAIN = {"values": [0, 1], "transitions": [[0.95, 0.45], [0.05, 0.55]]}


def growth(rate, **inputs):
    return analyze(discrete({"n": {"produces": {"n": rate}}}, inputs=inputs))


@pytest.mark.parametrize("fire", [FIRE, CHAIN])
def test_a_switch_is_averaged_over_its_positions(fire):
    result = growth("0.2 if fire else 1.5", fire=fire)
    assert result.lambda_ == close(1.37)
    assert "categories of fire" in message(result, "mean_inputs")


def test_other_inputs_stay_at_their_means():
    record = {"values": [0, 2], "order": "resample"}
    result = growth(
        "(1 + fire) * exp(rain) * heat ** 2", fire=FIRE, rain="normal(0, 1)", heat=record
    )
    assert result.lambda_ == close(1.1)


@pytest.mark.parametrize(
    ("fire", "twice"),
    [
        (FIRE, 0.01),
        (CHAIN, 0.055),
        ({"distribution": FIRE, "autocorrelation": 0.5}, 0.01 + 0.5 * 0.09),
    ],
)
def test_this_year_and_the_last_have_their_joint_chance(fire, twice):
    assert growth("1 + fire * lag(fire, 1)", fire=fire).lambda_ == close(1 + twice, abs=2e-3)


def test_correlated_categories_have_their_joint_chance():
    flood = {"distribution": "choice([0, 1])", "correlation": {"fire": -0.2}}
    both = 0.05 - 0.2 * 0.3 * 0.5
    assert growth("1 + fire * flood", fire=FIRE, flood=flood).lambda_ == close(1 + both, abs=2e-3)


def test_a_chance_and_its_litter_are_averaged_together():
    event = {"rate": "0.9 if fire else 0.1", "produces": {"n": "20 if fire else 2"}}
    result = analyze(discrete({"n": {"events": {"seed": event}}}, inputs={"fire": FIRE}))
    assert result.lambda_ == close(0.1 * 18 + 0.9 * 0.2)
    assert result.lifetime_offspring.variance == close(0.09 * 420 + 0.09 * 6 - 1.98**2)


def test_a_kernel_is_the_mixture_of_its_versions():
    births = {"rate": "exp(z) * (2 if fire else 1)", "z": "normal(-2 * fire, 0.5)"}
    stage = {"state": {"z": [-6, 4]}, "produces": {"n": births}}
    result = analyze(discrete({"n": stage}, inputs={"fire": FIRE}))
    assert result.lambda_ == close(np.exp(0.125) * (0.9 + 0.2 * np.exp(-2)))


def test_the_chances_are_parameters_like_any_other():
    stage = {"produces": {"n": "0.2 if fire else 1.5"}}
    model = discrete(
        {"n": stage}, inputs={"fire": "choice([0, 1], [1 - p, p])"}, parameters={"p": 0.1}
    )
    assert analyze(model).parameters.p.sensitivity == close(-1.3)


def test_continuous_time_and_equilibria():
    stage = {"mortality": "(5 if fire else 1) + n", "produces": {"n": "food"}}
    food = {"initial": 3, "change": "(0 if fire else 4) - food"}
    model = continuous({"n": stage}, inputs={"fire": FIRE}, variables={"food": food})
    assert analyze(model).r == close(3 - 1.4)
    assert equilibrium(model).values.n == close(3.6 - 1.4)
