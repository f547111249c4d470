"""The kind, the error and the warnings that `bifurcate` gives with each point and curve."""

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete, message
from scipy.special import hyp1f1

from instar import bifurcate

pytestmark = pytest.mark.long


def equation(change, start=5):
    variables = {"x": {"initial": start, "change": change}}
    return continuous({}, variables=variables, parameters={"a": 1, "b": 1})


def test_two_branches_that_cross_make_no_fold():
    result = bifurcate(equation("(x - 5) * (a - (x - 5))"), "a=-1:1.3", points=10)
    assert [(point.kind, point.value) for point in result.points] == [
        ("branch", close(0, abs=1e-6))
    ]


def test_a_root_that_jumps_across_at_a_corner_makes_a_border():
    # The slope of the map is 0.5 below 1, and -1.5 above it.
    update = "a + 0.5 * x - 2 * max(x - 1, 0)"
    model = discrete({}, variables={"x": {"initial": 0.5, "update": update}}, parameters={"a": 0.3})
    result = bifurcate(model, "a=0.2:0.9", points=10)
    [point] = result.points
    assert abs(point.value - 0.5) <= result.error.points[0] < 1e-4
    assert (point.kind, point.value, point.period) == ("border", close(0.5, 1e-4), None)


def rough_ages():
    """Fertility rises as a small power of age, which no polynomial follows closely."""
    births = {"n": {"rate": "b * a ** 0.2 * exp(-n / 100)", "a": 0}}
    stage = {"state": {"a": [0, 1]}, "growth": {"a": 1}, "produces": births}
    return continuous({"n": stage | {"mortality": "m"}}, parameters={"b": 1, "m": 0})


def test_a_point_is_located_again_on_finer_meshes():
    result = bifurcate(rough_ages(), "b=1:1.4", points=5)
    [point] = result.points
    assert point.value == close(1.2, 1e-5)
    assert abs(point.value - 1.2) < result.error.points[0]


def test_a_branch_and_a_point_that_the_mesh_cannot_resolve_have_warnings():
    # The weight has no bound at birth, so every mesh is far out.
    births = {"n": {"rate": "b * a ** -0.7 * exp(-n / 100)", "a": 0}}
    stage = {"state": {"a": [0, 1]}, "growth": {"a": 1}, "produces": births}
    result = bifurcate(continuous({"n": stage}, parameters={"b": 1}), "b=0.2:0.5", points=5)
    warned = " ".join(one.message for one in result.warnings if one.code == "accuracy")
    assert "The invasion at" in warned and "Values along a branch" in warned


@pytest.fixture
def few_slices(monkeypatch):
    monkeypatch.setattr("instar.analysis.stability.bifurcation._SLICES", 2)
    monkeypatch.setattr("instar.analysis.stability.bifurcation._POINTS_PER_SLICE", 5)


def test_the_error_of_a_curve_covers_that_of_the_mesh(few_slices):
    result = bifurcate(rough_ages(), ["b=1:1.6", "m=0:0.2"], points=5)
    [curve] = result.curves
    exact = 1.2 / hyp1f1(1.2, 2.2, -np.array(curve.second))
    assert (np.abs(curve.value - exact) <= result.error.curves[0].value).all()


def test_a_curve_that_is_lost_has_a_warning(few_slices):
    # The rates have no value past b = 1.
    result = bifurcate(equation("a + sqrt(1 - b) - (x - 5) ** 2"), ["a=-2:1", "b=0:1.5"], points=5)
    [curve] = result.curves
    assert curve.value == close(-np.sqrt(1 - np.array(curve.second)), abs=1e-5)
    assert "lost" in curve.ends and "branch_cut" in codes(result)
    assert "could not be followed past" in message(result, "branch_cut")
