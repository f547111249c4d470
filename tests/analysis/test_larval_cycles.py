"""Cycles under larval competition, against characteristic equations that were derived by hand."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import close, codes
from scipy.optimize import fsolve

from instar import bifurcate

pytestmark = pytest.mark.long
SCRIPT = Path(__file__).parents[2] / "docs" / "larval_cycles.py"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(SCRIPT))


def characteristic(kind, z, log_eggs, lifespan):
    larvae = log_eggs - 1
    survival = np.exp(-log_eggs)
    adults = 1 + z * lifespan
    if kind == "maturation":
        delay = np.exp(-z * log_eggs)
        crowding = larvae * (1 - survival * adults) / (1 - survival)
        return adults - delay + (1 - delay) / (z * log_eggs) * crowding
    if kind == "death":
        laid = log_eggs * larvae / (1 - survival)
        crowding = laid * (1 - survival * adults) / (z + log_eggs + larvae)
    else:
        crowding = larvae * (1 - np.exp(-z - 1)) / ((z + 1) * (1 - np.exp(-1)))
    return adults - np.exp(-z) + (1 - np.exp(-z)) / z * crowding


def exact_onset(kind, lifespan, log_eggs, period):
    """The nearest to this guess."""

    def residual(unknown):
        value = characteristic(kind, 2j * np.pi / unknown[1], unknown[0], lifespan)
        return [value.real, value.imag]

    return fsolve(residual, [log_eggs, period], xtol=1e-10)


def test_the_onset_turns_back_as_adults_live_longer(script, monkeypatch):
    monkeypatch.setattr("instar.analysis.stability.bifurcation._SLICES", 2)
    curve = script["onset"]("pupae")
    for found in zip(curve.second, curve.value, curve.period, strict=True):
        assert found[1:] == close(exact_onset("pupae", *found))
    assert 0 < np.argmin(curve.value) < len(curve.value) - 1
    assert [curve.period[0], curve.period[-1]] == close([1.790, 2.768], 1e-3)


@pytest.mark.parametrize(
    ("kind", "lifespan", "onsets"),
    [("death", 0.5, [10.49]), ("maturation", 0.1, [1.926, 3.273, 4.658])],
)
def test_short_waves_on_the_mesh_are_not_bifurcations(kind, lifespan, onsets, script):
    model = script["model"](kind).with_parameters(lifespan=lifespan)
    result = bifurcate(model, {"log_eggs": script["LOG_EGGS"][kind]}, points=20)
    assert [point.value for point in result.points] == close(onsets, 1e-3)
    for point in result.points:
        exact = exact_onset(kind, lifespan, point.value, point.period)
        assert [point.value, point.period] == close(exact, 1e-5)
    [branch] = [one for one in result.branches if one.present]
    assert branch.stable == [value < result.points[0].value for value in branch.value]
    assert codes(result) == []


@pytest.mark.parametrize(
    ("kind", "log_eggs", "period"),
    [("death", 10.49, 1.44), ("maturation", 3.29, 3.77), ("pupae", 5.67, 2.41)],
)
def test_a_run_just_past_the_onset_has_its_period(kind, log_eggs, period, script):
    log_eggs, period = exact_onset(kind, 0.5, log_eggs, period)
    expected = period / script["maturation_time"](kind, log_eggs)
    assert script["simulated_period"](kind, log_eggs + 0.3, 0.5) == close(expected, 0.015)
