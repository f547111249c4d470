"""Sparse Jacobians in continuous time, against full ones and closed forms."""

import numpy as np
import pytest
from exact_roots import roots_in_box
from helpers import close, codes, continuous

from instar import analyze, equilibrium
from instar.analysis.evolution.fitness import Landscape
from instar.backends import dynamics_of
from instar.continuous.galerkin import dynamics
from instar.lifecycle.long_run.mutants import Evolving
from instar.numerics.continuation import jacobians
from instar.numerics.continuation.large.flow import FlowJacobian, rightmost_roots
from instar.numerics.continuation.search.routes import isolated_equilibria


def sized(name="n", birth=0.5, **more):
    births = {name: {"rate": f"z * (z > 1) * (z < 3.5) * exp(-{name} / 50)", "z": birth}}
    mortality = "0.1 + 0.1 * (z > 2) + 0.05 * (z > 2.5) + 0.05 * (z > 3)"
    stage = {"state": {"z": [0, 4]}, "growth": {"z": "1 / (1 + n / 90)"}, "mortality": mortality}
    return stage | {"produces": births} | more


ADULT = {"mortality": 0.5, "produces": {"young": "9 * exp(-lag(adult, 2) / 100)"}}
TWO_TRAITS = {
    "state": {"z": [0, 4], "y": [0, 2]},
    "growth": {"z": "1 + y / (1 + n / 40)", "y": "0.3 * (1 - y)"},
    "mortality": "0.2 + 0.1 * (z > 1) + 0.1 * (z > 2) + 0.1 * (z > 3) + 0.1 * (y > 1.5)",
    "produces": {"n": {"rate": "z * exp(-total(n, y * z) / 50)", "z": 0, "y": "y / 2"}},
}
KINDS = {
    "thresholds": continuous({"n": sized()}),
    "shrinking": continuous({"n": sized(growth={"z": "2.2 - z - n / 500"})}),
    "diffusion": continuous({"n": sized(diffusion={"z": "0.02 + n / 1e4"})}),
    "spread births": continuous({"n": sized(birth="normal(1, 0.4)")}),
    "inherited size": continuous({"n": sized(birth="z / 3")}),
    "size that crowding sets": continuous({"n": sized(birth="0.9 / (1 + n / 100)")}),
    "two traits": continuous({"n": TWO_TRAITS}),
    "durations and a lag": continuous(
        {
            "young": {"duration": "choice([1, 2, 3, 4, 5, 6])", "next": "pupa"},
            "pupa": {"duration": "gamma(mean=3, sd=1)", "mortality": "food", "next": "adult"},
            "adult": ADULT | {"immigration": "1 / (1 + deaths(young) + young)"},
        },
        variables={"food": {"initial": 1, "change": "1 - food * entries(adult)"}},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_sparse_jacobian_is_the_full_one(kind, monkeypatch):
    system = dynamics_of(KINDS[kind])
    state = 20 * system.even * np.random.default_rng(0).uniform(0.8, 1.2, len(system.even))
    everyone = np.ones(len(state), dtype=bool)
    full = jacobians.jacobian(system, state, everyone)
    for module in (dynamics, jacobians):
        monkeypatch.setattr(module, "MOST_CLASSES", 0)
    monkeypatch.setattr(jacobians, "MOST_DENSE", 0)
    found = jacobians.linearised(system, state, everyone)
    assert isinstance(found, FlowJacobian)
    assert found.dense() == close(full, 1e-5, abs=1e-7 * np.abs(full).max())
    shifted = 0.7 * state - found @ state
    assert found.inverse(0.7)(shifted) == close(state)


YEARS, MATURITY, LOSS = 20, 6, 0.1


def life_table(births, name="n", crowding="n", pieces=130):
    """The table is flat, so that there is a closed form, but each piece has its own element."""
    young = {name: {"rate": f"{births} * (a > {MATURITY}) * exp(-{crowding} / 100)", "a": 0}}
    mortality = f"table[floor(a * {pieces / YEARS})]"
    stage = {"state": {"a": [0, YEARS]}, "growth": {"a": 1}, "mortality": mortality}
    return stage | {"produces": young}


def with_table(stages, **parameters):
    return continuous(stages, parameters={"table": [LOSS] * 131, **parameters})


def beyond(age, root=0.0):
    """The discounted time that a newborn will spend above this age."""
    return (np.exp(-(root + LOSS) * age) - np.exp(-(root + LOSS) * YEARS)) / (root + LOSS)


def exact_roots(births):
    crowding = np.log(births * beyond(MATURITY)) / beyond(0)

    def characteristic(root):
        return 1 - beyond(MATURITY, root) / beyond(MATURITY) + crowding * beyond(0, root)

    return roots_in_box(characteristic, (-0.3, 0.5), 4)


@pytest.mark.long
@pytest.mark.parametrize("births", [4, 4000])
def test_a_life_table_with_many_rows(births):
    result = equilibrium(with_table({"n": life_table(births)}))
    assert result.values["n"] == close(100 * np.log(births * beyond(MATURITY)), 1e-8)
    exact = exact_roots(births)
    assert complex(*result.leading_root) == close(exact[0])
    assert result.stable == (exact[0].real < 0)
    assert codes(result) == []
    # Those came from the characteristic equation. The mesh has the same, with none missing.
    own = [root for root in result._best.inner_roots if root.imag >= 0][:4]
    assert own == close(exact[:4])
    [extinct] = result.others
    assert births * beyond(MATURITY, extinct.leading_root[0]) == close(1)


@pytest.mark.long
def test_an_invader_with_a_long_life_table():
    resident = {"produces": {"other": 1}, "mortality": "other / 100", "initial": 1}
    model = with_table({"other": resident, "n": life_table(3, crowding="other")})
    result = analyze(model, invader="n")
    assert close(3 / np.e * beyond(MATURITY)) == result.R0
    assert 3 / np.e * beyond(MATURITY, result.r) == close(1)


@pytest.mark.long
def test_a_mutant_with_a_long_life_table():
    model = with_table({"n": life_table("4 * x")}, x=1)
    land = Landscape(model, {"x": (1, 3)}, Evolving(["n"]), None, None)
    fitness = land.fitness(land.resident(np.array([1.0])), np.array([3.0]))
    assert 3 * beyond(MATURITY, fitness) == close(beyond(MATURITY))


@pytest.mark.long
@pytest.mark.parametrize("pace", [1e-3, 1])
def test_shifts_find_a_root_that_grows_far_faster_than_the_pace_of_life(pace, monkeypatch):
    stages = {"n": life_table(40, pieces=40)}
    variables = {"v": {"initial": 1, "change": "300 * (v - n / 100)"}}
    stages["n"]["mortality"] += " + 1e-3 * v"
    system = dynamics_of(continuous(stages, variables=variables, parameters={"table": [LOSS] * 41}))
    state = system.spread(np.array([500.0, 5.0]))
    everyone = np.ones(len(state), dtype=bool)
    full = np.linalg.eigvals(jacobians.jacobian(system, state, everyone))
    for module in (dynamics, jacobians):
        monkeypatch.setattr(module, "MOST_CLASSES", 0)
    monkeypatch.setattr(system, "_pace", 0.1 * pace)
    found = rightmost_roots(jacobians.linearised(system, state, everyone), 12, 0.0)
    assert found.real.max() == close(300, 1e-3)
    assert np.sort(found.real)[::-1][:5] == close(np.sort(full.real)[::-1][:5], 1e-5)


def test_a_long_chain_of_stages_is_one_population():
    stages = {f"s{k}": {"becomes": {f"s{k + 1}": 5}} for k in range(24)}
    stages["s24"] = {"mortality": 1, "produces": {"s0": "3 * exp(-s24 / 100)"}}
    stages["other"] = {"mortality": "other / 10", "produces": {"other": 1}}
    found = isolated_equilibria(dynamics_of(continuous(stages)))
    assert sorted(len(state.names) for state in found) == [0, 1, 25, 26]
    assert found[0].values["s24"] == close(100 * np.log(3))
