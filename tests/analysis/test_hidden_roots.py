"""`bifurcate`, `analyze` and `evolve` where no mesh has the root that decides stability."""

from pathlib import Path

import numpy as np
import pytest
from exact_roots import Daphnia
from helpers import close, codes, continuous
from scipy.optimize import brentq

from instar import analyze, bifurcate
from instar.analysis.evolution.fitness import Landscape
from instar.analysis.stability import bifurcation
from instar.errors import Unsettled
from instar.lifecycle.long_run.mutants import Evolving

FILES = Path(__file__).parents[1] / "files" / "equilibria"


def ringing(stages=None, echo=0.1):
    """About 48 turns of an oscillation fit into the lag, whose echo can keep it going."""
    changes = {
        "x": "1 - damping * x + 30 * y",
        "y": "-30 * x - damping * y + echo * lag(y, 10)",
        "z": "0.05 * (1 - z)",
    }
    variables = {name: {"initial": 0.1, "change": change} for name, change in changes.items()}
    return continuous(stages or {}, variables=variables, parameters={"echo": echo, "damping": 0.1})


def onset(damping):
    """The echo at which the first root crosses, and its period."""

    def echo(frequency):
        shifted = 1j * frequency + damping
        return (shifted + 900 / shifted) * np.exp(10j * frequency)

    frequency = brentq(lambda own: echo(own).imag, 30, 30.15)
    return echo(frequency).real, 2 * np.pi / frequency


def test_a_hopf_bifurcation_that_no_mesh_has():
    result = bifurcate(ringing(), "echo=0.05:0.5", points=5)
    echo, period = onset(0.1)
    [point] = result.points
    assert (point.kind, point.changes_stability) == ("hopf", True)
    assert abs(point.value - echo) <= result.error.points[0] < 1e-5
    assert point.period == close(period)
    [branch] = result.branches
    assert branch.stable == [value < echo for value in branch.value]


@pytest.mark.long
def test_its_curve_in_two_parameters(monkeypatch):
    monkeypatch.setattr(bifurcation, "_SLICES", 2)
    monkeypatch.setattr(bifurcation, "_POINTS_PER_SLICE", 4)
    result = bifurcate(ringing(), ["echo=0.05:0.5", "damping=0.08:0.12"], points=5)
    [curve] = result.curves
    echoes, periods = np.transpose([onset(damping) for damping in curve.second])
    assert curve.value == close(echoes, 1e-5)
    assert curve.period == close(periods)
    assert curve.ends == ["edge", "edge"] and all(curve.changes_stability)


CONSUMER = {"n": {"produces": {"n": "z"}, "mortality": "0.5 + n / 100", "initial": 1}}


@pytest.mark.long
def test_an_invasion_changes_no_stability_behind_a_hidden_root():
    stages = {"n": CONSUMER["n"] | {"produces": {"n": "1.25 * echo"}}}
    result = bifurcate(ringing(stages), "echo=0.05:0.5", points=5)
    found = [(point.kind, point.value, point.changes_stability) for point in result.points]
    assert found == [("hopf", close(onset(0.1)[0], 1e-5), True), ("invasion", close(0.4), False)]


@pytest.mark.parametrize("echo", [0.2, 0.3])
def test_an_invader_is_told_of_residents_that_are_unstable(echo):
    result = analyze(ringing(CONSUMER, echo), invader="n", average_year=True)
    assert ("unstable_resident" in codes(result)) == (echo > onset(0.1)[0])


@pytest.mark.long
def test_evolution_takes_no_unstable_equilibrium_for_a_resident():
    land = Landscape(ringing(CONSUMER), {"echo": (0.05, 0.5)}, Evolving(["n"], False), None, None)
    assert land.resident(np.array([0.26])).values["n"] == close(50)
    with pytest.raises(Unsettled):
        land.resident(np.array([0.27]))


@pytest.mark.long
def test_a_hopf_bifurcation_beside_a_stall_is_polished():
    result = bifurcate(FILES / "flea_root.toml", "mu=0.066:0.07", set={"K": 0.36}, points=5)
    assert [point.kind for point in result.points] == ["hopf"]
    [point] = result.points
    root = Daphnia(point.value, 0.36).roots()[0]
    assert abs(root.real) < 1e-7 and result.error.points[0] < 1e-6
    assert point.period == close(2 * np.pi / root.imag)
