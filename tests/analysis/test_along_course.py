"""Invaders and mutants among residents that never settle."""

import pickle

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete
from scipy.integrate import solve_ivp

from instar import InputError, analyze, evolve, simulate
from instar.analysis.long_run import slopes

GOOD = {"good": "choice([0, 1], [0.3, 0.7])"}
SIZE = {"z": "normal(0, 1)"}


def seed_bank(good, kernel=False):
    crowding = "/ (1 + seed / 1000)"
    staying = {"rate": f"(1 - germination) * 0.9 {crowding}"}
    sprouting = {"rate": f"germination * 4 * good {crowding}"}
    stage = {
        "becomes": {"seed": staying},
        "produces": {"seed": sprouting},
        "initial": {"count": 100},
    }
    if kernel:
        for flow in (staying, sprouting, stage["initial"]):
            flow |= SIZE
        stage["state"] = {"z": [-6, 6]}
    return discrete({"seed": stage}, parameters={"germination": 0.5}, **good)


@pytest.mark.parametrize(
    ("good", "share", "kernel"),
    [
        ({"inputs": GOOD}, 0.7, False),
        pytest.param({"inputs": GOOD}, 0.7, True, marks=pytest.mark.long),
        ({"inputs": {"good": {"values": [1, 0, 1, 1], "order": "cycle"}}}, 0.75, False),
        ({"define": {"good": "t % 3 > 0"}}, 2 / 3, False),
    ],
)
@pytest.mark.long
def test_bet_hedging_is_cohen_s(good, share, kernel):
    result = evolve(seed_bank(good, kernel), "germination=0.1:0.95")
    (strategy,), (error,) = result.strategies, result.error.strategies
    assert error < 0.005
    assert strategy.value == close((4 * share - 0.9) / 3.1, abs=4 * error)
    assert strategy.kind == "continuously stable"


@pytest.mark.long
def test_the_average_year_is_an_option_and_the_weather_repeats():
    model = seed_bank({"inputs": GOOD})
    assert not evolve(model, "germination=0.1:0.95", average_year=True).strategies
    result = pickle.loads(pickle.dumps(evolve(model, "germination=0.5:0.7", seed=3)))
    assert result.fitness(0.5, 0.5) == 0
    expected = 0.7 * np.log(2.76 / 2.45) + 0.3 * np.log(0.36 / 0.45)
    assert result.fitness(0.5, 0.6) == close(expected, abs=0.002)
    assert result.provenance.seed == 3


@pytest.mark.long
def test_two_traits_in_random_years():
    stage = {"produces": {"n": "3 * exp(-(x - heat) ** 2 - (y - x) ** 2) / (1 + n)"}, "initial": 1}
    model = discrete({"n": stage}, parameters={"x": 0, "y": 0}, inputs={"heat": "uniform(0, 0.8)"})
    (strategy,) = evolve(model, ["x=-0.2:0.9", "y=0:1"]).strategies
    assert dict(strategy.value) == close({"x": 0.4, "y": 0.4}, abs=0.005)
    assert strategy.evolutionarily_stable and strategy.convergence_stable


def test_selection_in_continuous_seasons():
    season = "0.3 + sin(2 * pi * t / 5)"
    stage = {"mortality": f"(x - ({season})) ** 2 + n", "produces": {"n": 2}, "initial": 1}
    (strategy,) = evolve(continuous({"n": stage}, parameters={"x": 0}), "x=-0.5:0.8").strategies
    assert strategy.value == close(0.3, abs=1e-4)
    assert strategy.resident.n == close(1.5, 1e-2)


def ricker_with(rival):
    return {
        "n": {"produces": {"n": "exp(r - n)"}, "initial": 1},
        "rival": {"produces": {"rival": rival}},
    }


@pytest.mark.parametrize("r", [2.3, 2.6, 3.0])
@pytest.mark.long
def test_an_invader_among_cycles_and_chaos(r):
    model = discrete(ricker_with("exp(7 - n ** 2)"), parameters={"r": r})
    expected = 7 - np.mean(simulate(model, 40_000).series.n[1001:] ** 2)
    result = analyze(model, invader="rival")
    assert result.r == close(expected, abs=result.error.r + 1e-3 + 0.02 * (r == 3))
    assert result.error.r < 0.2
    assert result.resident.n == close(r, 1e-2)  # a Ricker population averages its equilibrium
    steady = analyze(model, invader="rival", average_year=True)
    assert steady.r == close(7 - r**2)
    assert "unstable_resident" in codes(steady)


@pytest.mark.long
def test_evolution_where_the_resident_cycles():
    stage = {
        "produces": {
            "n": "exp(r - n - 0.05 * (x - n ** 2) ** 2 + 0.05 * (total(n, x / n) - n ** 2) ** 2)"
        },
        "initial": 1,
    }
    model = discrete({"n": stage}, parameters={"r": 2.3, "x": 5})
    expected = np.mean(simulate(model, 2000).series.n[1001:] ** 2)  # 5.29 at the equilibrium
    result = evolve(model, "x=4:9")
    assert [strategy.value for strategy in result.strategies] == [close(expected, 1e-4)]


@pytest.mark.long
def test_an_invader_among_predators_and_prey():
    def change(t, state):
        prey, hunter, _ = state
        eaten = prey / (0.3 + prey)
        return [prey * (1 - prey) - eaten * hunter, hunter * (eaten - 0.4), prey]

    run = solve_ivp(change, (0, 3000), [0.5, 0.2, 0], rtol=1e-9, atol=1e-12, t_eval=[500, 3000])
    stages = {
        "prey": {
            "produces": {"prey": 1},
            "mortality": "prey + hunter / (0.3 + prey) + rival",
            "initial": 0.5,
        },
        "hunter": {"produces": {"hunter": "prey / (0.3 + prey)"}, "mortality": 0.4, "initial": 0.2},
        "rival": {"produces": {"rival": "prey"}, "mortality": "loss"},
    }
    result = analyze(continuous(stages, parameters={"loss": 0.25}), invader="rival")
    assert result.r == close(np.diff(run.y[2])[0] / 2500 - 0.25, abs=1e-3)
    assert result.invades  # though not at the equilibrium, where prey is 0.2
    assert result.parameters.loss.sensitivity == close(-1, 1e-4)


def epidemic(time, force, transmission="3 * sqrt(virulence)"):
    words = {"parameters": {"virulence": 0.5, "resistance": 0}, "define": {"beta": transmission}}
    if time == "continuous":
        susceptible = {"immigration": 1, "mortality": 0.1, "becomes": {"I": force}, "initial": 9}
        infected = {"mortality": "0.1 + virulence", "becomes": {"S": 0.2}, "initial": 1}
        return continuous({"S": susceptible, "I": infected}, **words)
    escape = f"exp(-0.1 * {force})"
    susceptible = {
        "immigration": 1,
        "becomes": {"S": f"0.9 * {escape}", "I": f"0.9 * (1 - {escape})"},
        "initial": 9,
    }
    infected = {"becomes": {"I": "0.7 - virulence", "S": 0.2}, "initial": 1}
    return discrete({"S": susceptible, "I": infected}, **words)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize(
    "force", ["beta * I", "total(I, beta)", "5 * beta * I / (S + I)", "beta * I / (1 + I)"]
)
def test_virulence_evolves_to_the_largest_r0(time, force):
    result = evolve(epidemic(time, force), "virulence=0.05:0.65")
    (strategy,) = result.strategies
    assert strategy.value == close(0.3, 1e-4)  # where sqrt(v) / (0.3 + v) peaks
    assert strategy.kind == "continuously stable"
    assert "infection" in codes(result)


def test_a_disease_in_seasons():
    model = epidemic("continuous", "beta * I * (1 + 0.5 * sin(t))")
    assert analyze(model, invader="I").r == close(30 * np.sqrt(0.5) - 0.8, 1e-3)
    result = evolve(model, "virulence=0.05:0.65", stages="I")
    assert [strategy.value for strategy in result.strategies] == [close(0.3, 1e-3)]


def test_part_of_a_life_cycle_is_no_invader():
    stages = {"egg": {"becomes": {"adult": 0.5}}, "adult": {"produces": {"egg": "3 * good"}}}
    with pytest.raises(InputError, match="also has egg"):
        analyze(discrete(stages, inputs=GOOD), invader="adult")


@pytest.mark.parametrize("by_size", [False, True])
def test_sensitivities_that_take_too_much_work_are_withheld(monkeypatch, by_size):
    monkeypatch.setattr(slopes, "_MOST_WORK", 1e4)
    rival = {"mortality": "loss * n", "produces": {"rival": "1 + sin(2 * pi * t)"}}
    resident = {"mortality": 1, "immigration": 1, "initial": 1}
    if by_size:
        resident |= {"duration": 30, "mortality": "1 + 1e-6 * age"}
    model = continuous({"n": resident, "rival": rival}, parameters={"loss": 0.75})
    result = analyze(model, invader="rival")
    assert result.r == close(0.25, abs=0.01)
    assert result.parameters["loss"] is None
    assert "too much work" in result.undefined["parameters.loss"]
