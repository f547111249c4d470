"""An impossible rate is refused by every engine, at its place and in the same words."""

import pytest
from helpers import continuous, discrete

import instar
from instar import InputError, simulate

SOUND = {"discrete": {"becomes": {"a": 0.5}}, "continuous": {"mortality": 0.5}}


def spawning(**litter):
    return {"events": {"e": {"rate": 0.4, "produces": {"a": litter}}}}


def impossible(bad):
    """By name: a stage's words, and the message. `bad` is 1 when the rate is impossible."""
    return {
        "immigration": ({"immigration": f"1 - 6 * {bad}"}, "immigration.*the rate is -5"),
        "births": ({"produces": {"a": f"0.5 - {bad}"}}, "produces.a.*the rate is -0.5"),
        "bernoulli": (spawning(rate=f"1 + {bad}", litter="bernoulli"), "produces.a.*mean of 2"),
        "dispersion": (
            spawning(rate=1, litter={"dispersion": f"1 - {bad}"}),
            "litter.*dispersion is 0",
        ),
        "shares": (
            {"events": {"e": {"rate": 0.4, "becomes": {"a": 0.6, "b": f"0.6 * {bad}"}}}},
            "events.e.becomes.*add up to 1.2",
        ),
    }


def model_of(time, words, other=None):
    stages = {"a": SOUND[time] | words | {"initial": 200}, "b": other or {}}
    return (discrete if time == "discrete" else continuous)(stages)


@pytest.mark.parametrize("fault", impossible(1))
@pytest.mark.parametrize("time", SOUND)
@pytest.mark.parametrize("command", ["check", "analyze", "equilibrium"])
def test_constant_rates_are_refused_by_every_question(command, time, fault):
    words, message = impossible(1)[fault]
    with pytest.raises(InputError, match=message):
        getattr(instar, command)(model_of(time, words))


TRAIT = {"state": {"z": [0, 1]}}
ENGINES = {
    "projection": ("discrete", {}, {}),
    "classes": ("discrete", {}, {"individuals": True}),
    "mesh": ("discrete", TRAIT, {}),
    "kernel individuals": ("discrete", TRAIT, {"individuals": True}),
    "delay": ("continuous", {}, {}),
    "ebt": ("continuous", {}, {"method": "ebt"}),
    "grid": ("continuous", {}, {"method": "grid"}),
    "exact": ("continuous", {}, {"individuals": True}),
    "leap": ("continuous", {}, {"individuals": True, "method": "leap"}),
}


@pytest.mark.parametrize("fault", impossible(1))
@pytest.mark.parametrize("engine", ENGINES)
def test_rates_that_turn_impossible_stop_every_engine(engine, fault):
    time, beside, options = ENGINES[engine]
    words, message = impossible("(t > 1.5)")[fault]
    stages = model_of(time, words).to_dict()["stages"] | {"c": beside}
    if engine == "leap":  # the rates are then those of a whole step
        message = message.partition(".*")[0]
    with pytest.raises(InputError, match=message):
        simulate(instar.Model(time=time, stages=stages), 4, every=1, **options)
