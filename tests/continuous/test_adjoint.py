"""Sensitivities from the adjoint, against solving again at nearby values and closed forms."""

import math
import re

import many_parameters
import numpy as np
import pytest
from conformance.catalogue import CASES
from helpers import close

from instar import Model, analyze
from instar.continuous.renewal.ladder import Ladder
from instar.continuous.renewal.sensitivity.slopes import GROWTH_RATE, NET_REPRODUCTIVE_RATE, Slopes
from instar.errors import Undefined
from instar.evaluation.evaluate import parameter_leaf

PARAMETERS = {"g": 1.3, "m": 0.1, "b": 0.6}


def life(young, born=None, **parameters):
    """Adults whose young, born at size 1, are as given."""
    born = {"rate": "b", "size": 1} | (born or {})
    young = {"state": {"size": [0, 8]}, "mortality": "m * (1 + 2 / (1 + size))"} | young
    stages = {"young": young, "adult": {"mortality": "m + 0.2", "produces": {"young": born}}}
    return Model(time="continuous", parameters=PARAMETERS | parameters, stages=stages)


GROWING = {"growth": {"size": "g * size ** 0.5 - 0.1 * size"}}
TO_ADULT = {"next": {"adult": "size / (2 + size)"}}
JUMPING = {
    "growth": {"size": "g * (1 if size < 3 else 0.4) + 0.05 * size"},
    "mortality": "m * (3 if size < 4 else 1)",
    "produces": {"young": {"rate": "b * size / 9 if size >= 5 else 0", "size": 1}},
}
TWO_TRAITS = {
    "state": {"size": [0, 8], "fat": [0, 50]},
    "growth": {"size": "g * fat / (1 + fat)", "fat": "size - g * fat if size + fat < 6 else 0.1"},
    "mortality": "m * (1 + 2 / (1 + fat))",
}
DRAWN = {"duration": "gamma(mean=4, sd=1.5)"}
SPREAD = {"size": "normal(1.5, 0.3)"}
LIVES = {
    "leaves by size": life(GROWING | TO_ADULT),
    "leaves by age": life(GROWING | TO_ADULT | {"duration": 2}),
    "develops by size": life(GROWING | TO_ADULT | {"development": "g / size"}),
    "drawn duration": life(JUMPING | DRAWN | {"next": {"adult": "0.9 if size > 3.5 else 0.2"}}),
    "jumps": life(JUMPING | TO_ADULT),
    "corner": life({"growth": {"size": "min(g * size, 2)"}} | TO_ADULT),
    "two traits": life(TWO_TRAITS | TO_ADULT, {"fat": 0.5}),
    "stalls": life({"growth": {"size": "g * (6 - size)"}, "becomes": {"adult": "size / 20"}}),
    "declines": life(GROWING | TO_ADULT, b=0.2),
    "shrinks": life({"growth": {"size": "-g * (0.2 + size)"}, "next": "adult"}),
    "mesh": life(GROWING | TO_ADULT, SPREAD),
    "mesh with jumps": life(JUMPING | TO_ADULT, SPREAD),
    "mesh that diffuses": life(GROWING | TO_ADULT | {"diffusion": {"size": "g * m"}}),
    "mesh that shrinks": life({"growth": {"size": "-g * (0.2 + size)"}, "next": "adult"}, SPREAD),
}
NUDGES = (1e-5, -1e-5)
QUICK = ("jumps", "mesh")


def by_solving_again(model, name):
    value = model.parameters[name]
    step = 1e-4 * value
    above, below = (analyze(model.with_parameters({name: value + s})) for s in (step, -step))
    return [(getattr(above, own) - getattr(below, own)) / (2 * step) for own in ("r", "R0")]


def on_the_same_meshes(model, name):
    ladder = analyze(model)._ladder
    both = (Slopes(ladder, quantity) for quantity in (GROWTH_RATE, NET_REPRODUCTIVE_RATE))
    return [slopes.by_rebuilding(parameter_leaf(model, name))[0] for slopes in both]


@pytest.fixture
def rebuilt(monkeypatch):
    """The parameters for which a network was built again."""
    names = set()
    nearby = Ladder.nearby

    def watched(ladder, rung, parameter, value):
        names.add(parameter.value)
        return nearby(ladder, rung, parameter, value)

    monkeypatch.setattr(Ladder, "nearby", watched)
    return names


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=() if k in QUICK else pytest.mark.long) for k in LIVES]
)
def test_the_adjoint_agrees_with_solving_again(kind, rebuilt):
    model = LIVES[kind]
    result = analyze(model)
    found = result.parameters
    assert not rebuilt
    # Solving again on a mesh may stop at another resolution, so there the meshes are kept.
    reference = by_solving_again if result._ladder.by_paths else on_the_same_meshes
    for name, own in found.items():
        expected = reference(model, name)
        assert [own.sensitivity, own.R0_sensitivity] == close(expected, 1e-6, 1e-9)


def test_growth_between_two_thresholds_has_its_closed_form():
    """Breeding from size 3 to 8 gives R0 = b / m (e^(-2 m / g) - e^(-7 m / g))."""
    births = {"rate": "b if size >= 3 else 0", "size": 1}
    stage = {"state": {"size": [0, 8]}, "growth": {"size": "g"}, "mortality": "m"}
    stages = {"n": stage | {"produces": {"n": births}}}
    result = analyze(Model(time="continuous", parameters=PARAMETERS, stages=stages))
    g, m, b = PARAMETERS.values()
    exact = b / g**2 * (2 * math.exp(-2 * m / g) - 7 * math.exp(-7 * m / g))
    gap = abs(result.parameters.g.R0_sensitivity - exact)
    assert gap <= result.error.parameters.g.R0_sensitivity < 1e-7


@pytest.mark.parametrize(
    "young",
    [
        {"duration": 7, "next": {"adult": "(size / 8) ** 4"}},
        {"duration": 3, "next": {"adult": "0.9 if size > 4 else 0.2"}},
        {"next": "adult", "duration": 5, "mortality": "1 if age > 2 and size < 3 else m"},
    ],
    ids=["two ends", "end and threshold", "two thresholds"],
)
def test_growth_has_no_derivative_where_two_events_coincide(young):
    result = analyze(life({"growth": {"size": "g"}} | young, g=1))
    assert "corner" in result.undefined["parameters.g.R0_sensitivity"]
    assert result.parameters.b.R0_elasticity == close(1)


def test_the_error_of_a_mild_corner_covers_both_sides():
    model = life({"growth": {"size": "g"}, "duration": 7, "next": {"adult": "size / 8"}}, g=1)
    result = analyze(model)
    above, below = ((analyze(model.with_parameters(g=1 + s)).R0 - result.R0) / s for s in NUDGES)
    assert result.parameters.g.R0_sensitivity == close((above + below) / 2, 1e-4)
    assert result.error.parameters.g.R0_sensitivity == close(abs(above - below) / 2, 1e-2)


def test_a_rate_at_zero_has_its_derivative_from_above(rebuilt):
    model = life({"growth": {"size": "g"}, "mortality": "m * size", "next": "adult"}, m=0)
    exposure = (8**2 - 1) / 2 / 1.3 + 1 / 0.2
    assert analyze(model).parameters.m.R0_sensitivity == close(-0.6 / 0.2 * exposure, 1e-7)
    assert not rebuilt


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "shaping"),
    [
        (many_parameters.fish(), {"maturity"}),
        (many_parameters.fish("normal(6, 0.5)"), {"maturity"}),
        (many_parameters.instars(), {f"d{k}" for k in range(9)}),
    ],
)
def test_only_what_moves_a_threshold_is_solved_again(model, shaping, rebuilt):
    found = analyze(model).parameters
    assert rebuilt == shaping
    for name in list(found)[3::17]:
        assert found[name].sensitivity == close(by_solving_again(model, name)[0], 1e-4)


RATES = ("mortality", "growth", "diffusion", "development", "becomes", "produces", "events", "next")


def with_numbers_as_parameters(table):
    """Each decimal in the rates of a model's stages gets a name."""
    parameters = dict(table["parameters"])

    def name(value):
        parameters[f"p{len(parameters)}"] = value
        return f"p{len(parameters) - 1}"

    def named(word):
        if isinstance(word, dict):
            return {key: named(value) for key, value in word.items()}
        if isinstance(word, str):
            return re.sub(r"\d+\.\d+", lambda number: name(float(number[0])), word)
        return name(word) if isinstance(word, float) else word

    stages = {
        key: {word: named(value) if word in RATES else value for word, value in stage.items()}
        for key, stage in table["stages"].items()
    }
    return Model(**table | {"stages": stages, "parameters": parameters})


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("continuous")])
def test_every_word_has_the_same_slopes_by_both_methods(name):
    model = with_numbers_as_parameters(CASES[name].table)
    ladder = analyze(model, at=0, rtol=1e-3)._ladder
    for quantity in (GROWTH_RATE, NET_REPRODUCTIVE_RATE):
        slopes = Slopes(ladder, quantity)
        for parameter in (parameter_leaf(model, key) for key in model.parameters):
            try:
                expected, error = slopes.by_rebuilding(parameter)
            except Undefined:
                with pytest.raises(Undefined):
                    slopes.by(parameter)
                continue
            found, own_error = slopes.by(parameter)
            assert found == close(expected, 1e-7, 1e-9 + np.max(error + own_error))
