"""A litter that is shared among levels is drawn once, and each newborn then falls to one."""

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete
from replicate_values import assert_follows, replicate_values
from scipy import stats

import instar

SEXES = {"sex": ["f", "m"]}
LONG = pytest.mark.long
COUNTS = np.arange(200)
LITTERS = [
    ({"rate": 0.8, "litter": "bernoulli"}, stats.bernoulli(0.8)),
    ({"rate": 2.25, "litter": "exact"}, stats.bernoulli(0.25, loc=2)),
    ({"rate": 3, "litter": {"dispersion": 1}}, stats.nbinom(1, 0.25)),
]


def thinned(law, share):
    return stats.binom.pmf(COUNTS[:, None], COUNTS, share) @ law.pmf(COUNTS)


@pytest.mark.parametrize("engine", ["counts", pytest.param("ages", marks=LONG), "sizes"])
@pytest.mark.parametrize("in_event", [False, pytest.param(True, marks=LONG)])
@pytest.mark.parametrize(("litter", "law"), LITTERS)
def test_one_mothers_litter(engine, in_event, litter, law):
    young, arrival = {
        "counts": ({}, {}),
        "ages": ({"ages": [0, 1]}, {"age": "choice([0, 1])"}),
        "sizes": ({"state": {"z": [0, 1]}}, {"z": 0.5}),
    }[engine]
    births = {"produces": {"young": {**litter, **arrival, "sex": [0.5, 0.3]}}}
    mother = {"events": {"breed": {"rate": 1, **births}}} if in_event else births
    stages = {"mother": mother | {"initial": 1}, "young": young | {"by": ["sex"]}}
    found = replicate_values(discrete(stages, groups=SEXES), 1, 640)
    assert_follows(found["young"][1], thinned(law, 0.8))
    assert_follows(found["young_m"][1], thinned(law, 0.3))


def test_a_leap_keeps_a_litter_whole_and_a_file_says_that_it_cannot():
    litter = {"rate": 3, "litter": "exact", "sex": [0.5, 0.5]}
    mother = {"events": {"breed": {"rate": 100, "produces": {"young": litter}}}, "initial": 1}
    model = continuous({"mother": mother, "young": {"by": ["sex"]}}, groups=SEXES)
    found = replicate_values(model, 1, 500, method="leap", every=1, step=0.5)
    assert np.all(found["young"][1] == 3)
    assert_follows(found["young_f"][1], stats.binom.pmf(np.arange(4), 3, 0.5))
    assert "litter_parted" in codes(instar.convert(model, step=0.5))


def test_a_move_between_levels_is_no_entry_in_leaps():
    stage = {"by": ["sex"], "becomes": {"a": {"rate": 2, "sex": "m"}}, "initial": 50}
    model = continuous({"a": stage}, groups=SEXES, define={"new": "entries(a)"})
    found = replicate_values(model, 1, 2, method="leap", every=0.5)
    assert np.all(found["a_f"][-1] < 50)
    assert np.all(found["new"] == 0)


@pytest.mark.parametrize("kind", ["each step", "event", "continuous"])
@pytest.mark.parametrize(("litter", "law"), LITTERS)
def test_the_variance_of_lifetime_offspring(kind, litter, law):
    """Each has a geometric number of litters, with a mean of 2 and a variance of 2."""
    births = {"produces": {"a": {**litter, "sex": [0.5, 0.3]}}}
    stage = {
        "each step": births | {"becomes": {"a": 0.5}},
        "event": {"events": {"breed": {"rate": 1, "becomes": {"a": 0.5}, **births}}},
        "continuous": {"events": {"breed": {"rate": 1, "becomes": {"a": 0.5}, **births}}},
    }[kind]
    build = continuous if kind == "continuous" else discrete
    growth = instar.analyze(build({"a": stage | {"by": ["sex"]}}, groups=SEXES))
    chances = thinned(law, 0.8)
    mean = chances @ COUNTS
    variance = chances @ COUNTS**2 - mean**2
    assert growth.lifetime_offspring.mean == close(2 * mean)
    assert growth.lifetime_offspring.variance == close(2 * variance + 2 * mean**2)


def test_the_chance_of_breeding_is_that_without_levels():
    def growth(stage_words, flow_words, **words):
        litter = {"rate": 0.8, "litter": "bernoulli", **flow_words}
        events = {"breed": {"rate": 0.3, "produces": {"a": litter}}}
        stage = {"becomes": {"a": 0.5}, "events": events, **stage_words}
        return instar.analyze(discrete({"a": stage}, **words))

    shared = growth({"by": ["sex"]}, {"sex": [0.5, 0.5]}, groups=SEXES).maturity
    assert shared.chance == close(growth({}, {}).maturity.chance)
    assert shared.chance == close(0.3 / 0.5)


def test_the_limit_of_a_bernoulli_litter_is_on_the_whole():
    litter = {"rate": 1.5, "litter": "bernoulli", "sex": [0.5, 0.5]}
    model = discrete({"a": {"by": ["sex"], "produces": {"a": litter}, "initial": 1}}, groups=SEXES)
    with pytest.raises(
        instar.InputError, match=r"produces\.a: a bernoulli litter has a mean of 1\.5"
    ):
        instar.simulate(model, 1)
