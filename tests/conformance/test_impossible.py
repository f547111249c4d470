"""What cannot be is refused by every engine alike, and a key that does nothing earns a warning."""

import copy
import tomllib

import pytest

import instar
from conformance import refusals
from conformance.catalogue import CASES
from conformance.catalogue.word import merge
from conformance.questions import model


def simulate(**options):
    return lambda built: instar.simulate(built, until=2, every=1, **options)


def individuals(**options):
    return simulate(individuals=True, replicates=2, seed=1, **options)


EVERYWHERE = {
    "growth": instar.analyze,
    "equilibrium": instar.equilibrium,
    "viability": lambda built: instar.viability(built, until=2, replicates=2, seed=1),
}
ENGINES = {
    "discrete": EVERYWHERE | {"simulate": simulate(), "individuals": individuals()},
    "continuous": EVERYWHERE
    | {method: simulate(method=method, rtol=0.1) for method in ("delay", "ebt", "grid", "leslie")}
    | {"exact": individuals(method="exact"), "leap": individuals(method="leap", step=0.25)},
}
# Each holds `bad`, which is first 0 and then 1. `young` or `adult` at its start is the stage.
IN_ANY_TIME = {
    "negative births": 'adult.produces.adult = "0.1 - bad"',
    "births that turn negative": 'adult.produces.adult = "0.1 - bad * (t >= 1)"',
    "a negative move": 'young.becomes.adult = "0.1 - bad"',
    "a negative event": 'adult.events.fall.rate = "0.1 - bad"',
    "negative immigration": 'adult.immigration = "0.1 - bad"',
    "immigration that turns negative": 'adult.immigration = "0.1 - bad * (t >= 1)"',
    "shares of an event above 1": 'adult.events.rest = { rate = 0.1, becomes.adult = "0.9 + bad" }',
}
IMPOSSIBLE = {
    "discrete: plain stages": IN_ANY_TIME
    | {"survival above 1": 'adult.becomes.adult = "0.4 + bad"'},
    "discrete: eviction, nearest": IN_ANY_TIME
    | {"survival above 1 at some sizes": 'young.becomes.adult = "0.1 + bad * z"'},
    "discrete: duration": {"next shares above 1": 'young.next.adult = "0.9 + bad"'},
    "continuous: duration fixed": IN_ANY_TIME
    | {
        "negative mortality": 'young.mortality = "0.3 - bad"',
        "mortality that turns negative": 'young.mortality = "0.3 - bad * (t >= 1)"',
        "next shares above 1": 'young.next.adult = "0.9 + bad"',
        "a negative duration": 'young.duration = "1 - 2 * bad"',
    },
    "continuous: development": {"negative development": 'young.development = "1 - 2 * bad"'},
    "continuous: growth": {"negative mortality at some sizes": 'young.mortality = "1 - bad * z"'},
    "continuous: diffusion alone": {"negative diffusion": 'young.diffusion.z = "0.2 - bad"'},
}


def variant(name, text, bad=0):
    table = copy.deepcopy(CASES[name].crowded())
    table["parameters"] |= {"bad": bad, "area": 10}
    merge(table["stages"], tomllib.loads(text))
    return model(table)


def trials():
    for name, faults in IMPOSSIBLE.items():
        case = CASES[name]
        for label, text in faults.items():
            for engine in ENGINES[case.time]:
                # Growth when rare leaves immigration out.
                if refusals.of(case, engine) or (engine == "growth" and "immigration" in label):
                    continue
                title = f"{name} with {label}"
                marks = []
                if label not in ("negative births", "negative immigration"):
                    marks.append(pytest.mark.long)
                yield pytest.param(name, text, engine, id=f"{title} / {engine}", marks=marks)


@pytest.mark.parametrize(("name", "text", "engine"), list(trials()))
def test_an_impossible_rate_is_refused_with_its_stage(name, text, engine):
    run = ENGINES[CASES[name].time][engine]
    run(variant(name, text, bad=0))
    with pytest.raises(instar.InputError, match=text.split(".")[0]):
        run(variant(name, text, bad=1))


IDLE = {
    "litter on a birth in continuous time": 'adult.produces.young.litter = "exact"',
    "eviction in continuous time": 'young.eviction = "lose"',
}


@pytest.mark.parametrize("label", IDLE)
def test_a_key_that_does_nothing_earns_a_warning(label):
    result = instar.check(variant("continuous: growth", IDLE[label])).to_dict()
    assert "unused_key" in [warning["code"] for warning in result["warnings"]]
