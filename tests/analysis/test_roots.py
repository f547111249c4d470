"""The roots of equilibria in continuous time, against characteristic equations in closed form."""

from pathlib import Path

import numpy as np
import pytest
from exact_roots import Daphnia, roots_in_box
from helpers import close, codes, continuous
from scipy.optimize import brentq
from scipy.special import lambertw

from instar import equilibrium
from instar.numerics.characteristic import RootSearch

FILES = Path(__file__).parents[1] / "files" / "equilibria"


def check_roots(result, exact):
    """The list must be the start of the exact one, and the rest must follow from it."""
    leading = exact[0]
    assert complex(*result.leading_root) == close(leading)
    assert result.roots[0] == result.leading_root
    listed = [complex(*root) for root in result.roots][: len(exact)]
    assert listed == close(exact[: len(listed)], 1e-5)
    assert result.stable == (leading.real < 0)
    assert result.period == (close(2 * np.pi / leading.imag) if leading.imag > 1e-9 else None)


def check_daphnia(mortality, capacity):
    result = equilibrium(FILES / "flea_root.toml", set={"mu": mortality, "K": capacity})
    exact = Daphnia(mortality, capacity)
    assert result.values["F"] == close(exact.food, 1e-6)
    gap = abs(result.values["d"] - exact.births / mortality)
    assert gap <= result.error["values"]["d"] < 1e-4
    check_roots(result, exact.roots())


def test_growth_that_stalls_just_past_maturity():
    assert Daphnia(0.06, 1).roots()[0].real == close(0.297335, 1e-5)
    check_daphnia(0.06, 1)


@pytest.mark.long
@pytest.mark.parametrize("capacity", [0.7, 1, 2, 5])
@pytest.mark.parametrize("mortality", [0.04, 0.05, 0.06, 0.08, 0.11, 0.15, 0.2])
def test_daphnia(mortality, capacity):
    check_daphnia(mortality, capacity)


@pytest.mark.long
def test_a_root_that_cannot_be_resolved_is_not_replaced_by_the_next():
    # Growth stalls 2e-13 past maturity, and the leading root is 271 + 470i.
    result = equilibrium(FILES / "flea_root.toml", set={"mu": 0.02})
    assert result.stable is not True
    assert (result.leading_root, result.period, result.roots) == (None, None, None)


@pytest.mark.long
def test_starvation_beyond_the_stall_leaves_the_roots_alone():
    result = equilibrium(FILES / "flea_starves.toml")
    check_roots(result, Daphnia(0.15, 1).roots())


def barnacles(settlement, area):
    rate = f"{settlement} * max(1 - total(barnacle, {area}), 0)"
    stage = {"state": {"a": [0, np.inf]}, "growth": {"a": 1}, "mortality": 0.5}
    return equilibrium(continuous({"barnacle": stage | {"immigration": {"rate": rate, "a": 0}}}))


def test_an_endless_age_has_a_verdict_but_no_root_from_the_mesh():
    # The roots, -0.5 +- 0.447i, lie on the edge of the essential spectrum.
    result = barnacles(2, "0.1 * a")
    assert (result.stable, result.leading_root, result.period) == (True, None, None)
    assert "accuracy" not in codes(result)


@pytest.mark.long
@pytest.mark.parametrize("settlement", [2, 8])
def test_an_endless_age_with_roots(settlement):
    # (root + 0.5) ** 3 = -0.2 settlement
    root = (0.2 * settlement) ** (1 / 3) * np.exp(1j * np.pi / 3) - 0.5
    check_roots(barnacles(settlement, "0.1 * a ** 2"), [root])


def test_a_tail_that_falls_as_a_power_has_a_verdict_but_no_rate_of_return():
    births = {"n": {"rate": "6 * exp(-n / 100)", "a": 0}}
    stage = {"state": {"a": [0, np.inf]}, "growth": {"a": 1}, "produces": births}
    result = equilibrium(continuous({"n": stage | {"mortality": "3 / (1 + a)"}}))
    assert (result.stable, result.leading_root) == (True, None)
    assert result.others[0].stable is False


@pytest.mark.parametrize("echo", [0.3, 0.15])
def test_an_oscillation_too_fast_for_the_meshes_that_agree(echo):
    # The slow root of z is the same on any mesh, but 48 turns fit into the lag.
    changes = {
        "x": "1 - 0.1 * x + 30 * y",
        "y": f"-30 * x - 0.1 * y + {echo} * lag(y, 10)",
        "z": "0.05 * (1 - z)",
    }
    variables = {name: {"initial": 0.1, "change": change} for name, change in changes.items()}

    def characteristic(root):
        return (root + 0.1) * (root + 0.1 - echo * np.exp(-10 * root)) + 900

    exact = roots_in_box(characteristic, (-0.05, 0.1), 40, rows=400)
    check_roots(equilibrium(continuous({}, variables=variables)), exact)


def test_a_double_root():
    stages = {
        name: {"produces": {name: 1}, "mortality": f"lag({name}, 1)", "initial": 1} for name in "ab"
    }
    check_roots(equilibrium(continuous(stages)), [lambertw(-1, branch) for branch in range(8)])


def crowded(young, births):
    adult = {"mortality": 0.5, "produces": {"young": f"{births} * exp(-adult / 100)"}}
    stages = {"young": {"mortality": 0.1, "next": "adult", **young}, "adult": adult}
    return equilibrium(continuous(stages))


def gamma(sd):
    return lambda rate: (1 + rate * sd**2 / 6) ** -((6 / sd) ** 2)


DURATIONS = {
    6: lambda rate: np.exp(-6 * rate),
    "choice([1, 6])": lambda rate: (np.exp(-rate) + np.exp(-6 * rate)) / 2,
    "uniform(4, 7)": lambda rate: (np.exp(-4 * rate) - np.exp(-7 * rate)) / (3 * rate),
    "gamma(mean=6, sd=2)": gamma(2),
    "gamma(mean=6, sd=3.8)": gamma(3.8),
}


@pytest.mark.long
@pytest.mark.parametrize("duration", DURATIONS)
def test_a_distributed_delay(duration):
    transform = DURATIONS[duration]
    slope = 0.5 / transform(0.1) * (1 - np.log(80 * transform(0.1)))
    exact = roots_in_box(lambda root: root + 0.5 - slope * transform(root + 0.1), (-0.4, 0.3), 15)
    check_roots(crowded({"duration": duration}, 40), exact)


def test_a_delay_that_depends_on_the_population():
    result = crowded({"development": "1 / (2 + adult / 100)"}, 20)
    adults = brentq(lambda n: np.log(40) - n / 100 - 0.1 * (2 + n / 100), 1, 1000)
    delay = 2 + adults / 100

    def characteristic(root):
        lateness = -np.expm1(-root * delay) / (root * delay) * adults / 100
        births = (1 - adults / 100) * np.exp(-root * delay)
        return root + 0.5 - 0.5 * (births - (0.1 + root) * lateness)

    check_roots(result, roots_in_box(characteristic, (-0.8, 0.3), 25))


@pytest.mark.long
def test_a_threshold_that_moves_with_the_population():
    births = {"n": {"rate": "3 * exp(-n / 100) * (a > 1 + n / 100)", "a": 0}}
    stage = {"state": {"a": [0, 20]}, "growth": {"a": 1}, "mortality": 0.3, "produces": births}

    def beyond(age, root):
        return (np.exp(-(root + 0.3) * age) - np.exp(-(root + 0.3) * 20)) / (root + 0.3)

    total = brentq(lambda n: 3 * np.exp(-n / 100) * beyond(1 + n / 100, 0) - 1, 1, 1000)
    maturity, fertility = 1 + total / 100, 3 * np.exp(-total / 100)
    by_total = -total / beyond(0, 0) * (1 + fertility * np.exp(-0.3 * maturity)) / 100

    def characteristic(root):
        return 1 - fertility * beyond(maturity, root) - by_total * beyond(0, root)

    check_roots(equilibrium(continuous({"n": stage})), roots_in_box(characteristic, (-0.6, 0), 6))


@pytest.mark.parametrize(("echo", "stable"), [(0.5, True), (-1.5, False)])
def test_a_flow_that_follows_its_own_past(echo, stable):
    # There are roots of every frequency with a real part of log|echo| / 2.
    stage = {"mortality": 1, "immigration": f"10 + {echo} * lag(arrivals, 2)", "initial": 1}
    result = equilibrium(continuous({"n": stage}, define={"arrivals": "entries(n)"}))
    assert result.stable is stable


@pytest.mark.long
def test_two_spellings_of_one_life_have_the_same_roots():
    """Sizes that shrink, split between two stages, or arrive by a rule, against plain ages."""
    rates = {"mortality": "0.2 + 0.001 * n"}
    fertility = "6 * exp(-n / 50)"

    def one_stage(trait, growth, birth, is_mature):
        births = {"n": {"rate": f"{fertility} * ({is_mature})", "z": birth}}
        stage = {"state": {"z": trait}, "growth": {"z": growth}, "produces": births}
        return continuous({"n": stage | rates})

    young = {"state": {"z": [1, np.e]}, "growth": {"z": "z / 3"}, "next": "old"}
    births = {"young": {"rate": fertility, "z": 1}}
    old = {"state": {"z": [1, np.e**2]}, "growth": {"z": "z / 3"}, "produces": births}
    models = [
        one_stage([0, 6], 1, 0, "z > 3"),
        one_stage([np.exp(-2), 1], "-z / 3", 1, "log(z) < -1"),
        continuous({"young": young | rates, "old": old | rates}, define={"n": "young + old"}),
    ]
    by_age, *others = (equilibrium(model).roots for model in models)
    for roots in others:
        assert np.array(roots[:4]) == close(np.array(by_age[:4]))


SIZES = {
    "growth and loss that jump": {
        "growth": {"z": "(1 if z < 1.5 else 2.5) / (1 + n / 300)"},
        "mortality": "0.3 if z < 1 else 0.1 + n / 2000",
    },
    "loss that falls with size": {
        "growth": {"z": "(0.5 + 0.3 * z) * exp(-n / 500)"},
        "mortality": "0.6 / (1 + z)",
    },
    "a stall at the top": {"growth": {"z": "(5 - z) / (3 + n / 100)"}, "mortality": "0.1 * z"},
    "a stall that moves": {"growth": {"z": "0.2 * (4.8 - n / 400 - z)"}, "mortality": "0.25 * z"},
    "a second round": {
        "growth": {"z": "0.7 / (1 + n / 200)"},
        "next": {"n": {"rate": 0.1, "z": 1}},
    },
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("growth and loss that jump", "choice([0.2, 1.2])"),
        ("loss that falls with size", "0.5 / (1 + n / 100)"),
        ("a stall at the top", 0.2),
        ("a stall that moves", 0.2),
        ("a second round", 0.2),
    ],
)
def test_the_equation_agrees_with_a_mesh_that_has_converged(kind, size):
    births = {"n": {"rate": "2 * z * exp(-total(n, z) / 100) * (z > 2)", "z": size}}
    stage = {"state": {"z": [0, 5]}, "mortality": 0.2, "produces": births} | SIZES[kind]
    state = equilibrium(continuous({"n": stage}), rtol=1e-5)._best
    matrix, *_ = state.system.characteristic_matrices(state.state, state.present, rare=False)
    search = RootSearch(matrix, np.zeros(0, dtype=complex))  # with no guess from the mesh
    search.complete(1, samples=2000)
    assert search.bound < search.roots[0].real
    assert search.roots[0] == close(state.roots[0], 1e-4)


def test_meshes_alone_give_no_root_for_pure_transport():
    # Everyone has left by time 3, so there is no root at all.
    arrivals = {"rate": 1, "z": "uniform(0, 1)"}
    stage = {"state": {"z": [0, 3]}, "growth": {"z": 1}, "mortality": 0.1, "immigration": arrivals}
    result = equilibrium(continuous({"n": stage}))
    assert (result.stable, result.leading_root) == (True, None)
