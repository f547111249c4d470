"""Sensitivities of equilibria and invasion from one linearisation, against solving again."""

import many_parameters
import pytest
from helpers import close

from instar import analyze, equilibrium
from instar.numerics.continuation.newton import SteadyEquations
from instar.numerics.continuation.proportions import RareSystem

pytestmark = pytest.mark.long


@pytest.fixture
def calls(monkeypatch):
    """The names of the costly steps, once for each time that they are taken."""
    taken = []

    def watch(owner, name):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: taken.append(name) or method(*given))

    watch(SteadyEquations, "linearise")
    watch(RareSystem, "linear_growth")
    return taken


def by_solving_again(model, name, measure):
    value = model.parameters[name]
    step = 1e-3 * value
    above, below = (measure(model.with_parameters({name: value + s})) for s in (step, -step))
    return (above - below) / (2 * step)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_one_jacobian_serves_every_parameter_of_an_equilibrium(time, calls):
    model = many_parameters.instars(time)
    result = equilibrium(model)
    calls.clear()
    found = result.parameters
    assert calls == ["linearise"]
    for name in ("d2", "c7"):
        expected = by_solving_again(model, name, lambda own: equilibrium(own).values["adult"])
        assert found[name].sensitivity["adult"] == close(expected, 1e-5)


@pytest.mark.parametrize(("time", "key"), [("continuous", "r"), ("discrete", "lambda_")])
def test_one_eigenvector_serves_every_parameter_of_an_invasion(time, key, calls):
    model = many_parameters.instars(time, pathogen=True)
    result = analyze(model, invader="spore,infection")
    assert getattr(result, key)
    calls.clear()
    found = result.parameters
    assert calls == ["linearise"]

    def growth(own):
        return getattr(analyze(own, invader="spore,infection"), key)

    for name in ("d2", "latency"):
        assert found[name].sensitivity == close(by_solving_again(model, name, growth), 1e-5)
