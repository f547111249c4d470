"""Entering a stage late in a drawn duration, by every method."""

import numpy as np
import pytest
from helpers import close, continuous

from instar import InputError, analyze, simulate

ENGINES = {
    "default": {},
    "exact": {"individuals": True, "method": "exact", "seed": 1},
    "leap": {"individuals": True, "method": "leap", "step": 0.02, "seed": 1},
}
TWO_PHASES = "gamma(shape=2, rate=1)"  # the share that lasts to age a is (1 + a) exp(-a)


@pytest.mark.parametrize("engine", ENGINES)
def test_founders_far_in_the_tail_live_on(engine):
    model = continuous({"a": {"duration": TWO_PHASES, "initial": {"count": 1e5, "age": 25}}})
    found = simulate(model, 1, every=1, **ENGINES[engine]).series["a"]
    assert found == close([1e5, 1e5 * np.exp(-1) * 27 / 26], rel=0.02)


def test_offspring_born_far_in_the_tail_live_on():
    stage = {"duration": TWO_PHASES, "produces": {"a": {"rate": 1, "age": 25}}}
    offspring = analyze(continuous({"a": stage})).R0
    assert offspring == close(27 / 26, rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("duration", "age", "place"),
    [
        ("choice([1, 3])", 4, "stages.a.initial"),
        ("uniform(1, 3)", 4, "stages.a.initial"),
        ("choice([1, 3], [1.5, w])", 0, "stages.a.duration"),
    ],
)
def test_an_impossible_duration_or_age_is_refused(engine, duration, age, place):
    stage = {"duration": duration, "initial": {"count": 10, "age": age}}
    with pytest.raises(InputError, match=place):
        simulate(continuous({"a": stage}, parameters={"w": -0.5}), 1, **ENGINES[engine])
