"""A continuous model in short steps."""

import numpy as np
import pytest
from helpers import close, continuous
from scipy.optimize import brentq

import instar
from instar import InputError, analyze, simulate, viability

BREEDER = {"mortality": 0.5, "produces": {"young": 1.5}, "initial": 10}


def in_steps(model, step):
    """Through the file, which must hold all of it."""
    return instar.Model(**instar.convert(model, step=step).model.to_dict())


@pytest.mark.parametrize(
    ("litter", "none"),
    [
        ("exact", lambda q: q**2),
        ("poisson", lambda q: np.exp(2 * (q - 1))),
        ({"dispersion": 1}, lambda q: 1 / (1 + 2 * (1 - q))),
    ],
)
@pytest.mark.parametrize("survives", [0, 0.5])
def test_an_event_keeps_its_litter_and_takes_its_parent(litter, none, survives):
    event = {
        "rate": 1,
        "produces": {"n": {"rate": 2, "litter": litter}},
        "becomes": {"n": survives},
    }
    model = continuous({"n": {"mortality": 0.3, "events": {"split": event}, "initial": 1}})
    expected = brentq(lambda q: 0.3 + none(q) * (1 - survives + survives * q) - 1.3 * q, 0, 0.99)
    found = viability(model, until=20, method="leap", step=0.02, replicates=1500, seed=1)
    assert found.extinction_probability == close(expected, abs=4.5 * np.sqrt(0.25 / 1500))


YOUNG = {
    "fixed": {"duration": 1.2},
    "gamma": {"duration": "gamma(mean=1.2, shape=3)"},
    "choice": {"duration": "choice([2, 0.4], [1, 3])"},
    "no spread": {"duration": "normal(1.2, 0)"},
    "restarted": {"duration": 1.2, "becomes": {"young": 0.7}},
    "two ways on": {"duration": "choice([2, 0.4])", "becomes": {"adult": 0.7}},
}


@pytest.mark.parametrize("kind", YOUNG)
def test_growth_converges_at_first_order(kind):
    model = continuous(
        {"young": YOUNG[kind] | {"next": "adult", "mortality": 0.2}, "adult": BREEDER}
    )
    coarse, fine = (analyze(in_steps(model, h)).r - analyze(model).r for h in (0.04, 0.02))
    assert abs(fine) < 0.01
    assert coarse / fine == close(2, 0.1)


def test_a_rate_that_uses_a_flow_gets_that_of_the_step_before():
    stages = {"a": {"mortality": 1, "initial": 10}, "b": {"immigration": "0.5 * deaths(a)"}}
    run = simulate(in_steps(continuous(stages), 0.01), 1, every=1)
    assert run.series["b"][-1] == close(5 * -np.expm1(-0.99))


def test_a_lagged_flow_has_its_initial_value_before_the_start():
    words = {"define": {"e": "entries(a)"}, "variables": {"x": {"change": "lag(e, 1)"}}}
    model = continuous({"a": {"immigration": 2}}, **words)
    assert simulate(in_steps(model, 0.01), 2, every=1).series["x"] == close([0, 1.98, 3.98])
    felt = continuous({"a": {"immigration": 2, "mortality": "0.1 * e"}}, **words)
    run = simulate(in_steps(felt, 0.01), 2, every=1)
    assert run.series["e"] == close([2, 2, 2])
    assert run.series["x"] == close([0, 1.98, 3.98])
    assert run.series["a"][-1] == close(10 * -np.expm1(-0.4), 5e-3)


def test_founders_keep_their_places():
    founders = [{"count": 4, "progress": "choice([0.25, 1])"}, {"count": 1, "age": 1}]
    model = continuous({"a": {"duration": 2, "initial": founders}})
    assert simulate(in_steps(model, 0.25), 2).series["a"].tolist() == [5, 3, 3, 3, 2, 2, 0, 0, 0]


@pytest.mark.parametrize(
    ("words", "place"),
    [
        ({"development": 1}, "a.development"),
        ({"state": {"z": [0, 1]}, "growth": {"z": 2}}, "a.state.z"),
        ({"state": {"z": [0, 1]}, "growth": {"z": 1}, "diffusion": {"z": 1}}, "a.diffusion.z"),
        ({"duration": "choice([1, 2])", "initial": {"count": 1, "progress": 0.5}}, "progress"),
    ],
)
def test_what_cannot_be_stepped_is_refused_by_name(words, place):
    with pytest.raises(InputError, match=place):
        in_steps(continuous({"a": words}), 0.1)


def test_a_leap_has_the_length_asked_for_however_long_the_run():
    model = continuous({"a": {"mortality": 1, "produces": {"a": 2}, "initial": 1e8}})
    options = {"individuals": True, "method": "leap", "step": 0.5, "seed": 1}
    per_leap = np.exp(-0.5) + 2 * (1 - np.exp(-0.5))
    for until, every in [(2, None), (20, None), (2, 1)]:
        run = simulate(model, until, every=every, **options)
        assert np.interp(2, run.time, run.series["a"]) == close(1e8 * per_leap**4, rel=1e-3)
    overruled = simulate(model, 2, every=0.1, **options)
    assert "unused_option" in [notice.code for notice in overruled.warnings]


def test_whoever_enters_at_the_very_end_of_a_listed_duration_can_have_it():
    young = {"duration": "choice([1, 3])", "mortality": 0.5, "next": "adult"}
    adult = {"mortality": 1, "produces": {"young": {"rate": 2, "age": 1}}}
    stepped = in_steps(continuous({"young": young, "adult": adult}), 0.01)
    offspring = analyze(stepped).R0
    assert offspring == close(1 + np.exp(-1), rel=0.01)


def test_a_duration_of_many_steps_can_be_read_back():
    model = continuous({"a": {"duration": "gamma(mean=30, sd=15)", "produces": {"a": 1}}})
    offspring = analyze(in_steps(model, 0.1)).R0
    assert offspring == close(30, rel=1e-3)
