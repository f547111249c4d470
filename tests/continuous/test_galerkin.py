"""Equilibria of continuous models, where the elements have to follow durations and arrivals."""

import numpy as np
import pytest
from helpers import close, continuous
from scipy.integrate import quad
from scipy.optimize import brentq, fsolve

from instar import InputError, analyze, bifurcate, equilibrium, evolve, simulate
from instar.continuous.galerkin.elements import elements
from instar.numerics.continuation.search.routes import Search


def crowded(duration, newborn=None, young=None, births="2 * exp(-adult / 100)", **parameters):
    """At equilibrium there are 100 log R0 adults, and R0 is 4 times the chance of growing up."""
    stages = {
        "young": {"duration": duration, "mortality": 0.1, "next": "adult", **(young or {})},
        "adult": {
            "mortality": 0.5,
            "produces": {"young": {"rate": births, **(newborn or {})}},
            "initial": 10,
        },
    }
    return continuous(stages, parameters=parameters)


def survival(*durations):
    return np.mean(np.exp(-0.1 * np.array(durations)))


def after_a_uniform_age():
    early = quad(lambda age: survival(1 - age, 3 - age), 0, 1)[0]
    late = quad(lambda age: survival(3 - age), 1, 3)[0]
    return (early + late + 1) / 4


@pytest.mark.parametrize(
    ("duration", "age", "chance"),
    [
        ("choice([1, 3], [0.5, 0.5])", 0, survival(1, 3)),
        ("choice([4, 1, 0, 4], [1, 2, 1, 1])", 0, survival(0, 1, 1, 4, 4)),
        ("choice([2, 9], [1, 0])", 0, survival(2)),
        ("gamma(mean=3, sd=0)", 0, survival(3)),
        # Whoever enters at an age draws among the durations that reach it.
        ("choice([1, 2, 4])", 1.5, survival(0.5, 2.5)),
        ("choice([1, 2, 4])", 2, survival(0, 2)),
        ("choice([1, 3])", "uniform(0, 4)", after_a_uniform_age()),
        # An arrival beyond the range is put at its end.
        ("choice([1, 2, 4])", 7, 1),
        (3, 7, 1),
        (3, -1, survival(3)),
    ],
)
def test_the_equilibrium_with_any_duration(duration, age, chance):
    result = equilibrium(crowded(duration, {"age": age}))
    assert result.values["adult"] == close(100 * np.log(4 * chance))
    assert result.stable


def test_a_late_arrival_in_a_stage_of_no_duration():
    assert equilibrium(crowded(0, {"age": 7})).values["adult"] == close(100 * np.log(4))


def test_the_leading_root_solves_the_characteristic_equation():
    result = equilibrium(crowded("choice([3, 1])", births="40 * exp(-adult / 100)"))
    root = complex(*result.leading_root)
    chance = survival(1, 3)
    slope = 0.5 / chance * (1 - np.log(80 * chance))
    assert root + 0.5 == close(slope * np.mean(np.exp(-(root + 0.1) * np.array([1, 3]))))


def test_a_choice_beside_a_trait():
    young = {"state": {"z": [0, 1]}, "growth": {"z": "0.5 * (1 - z)"}, "next": {"adult": "z"}}
    result = equilibrium(crowded("choice([3, 1])", {"z": 0.25}, young), rtol=1e-3)
    durations = np.array([1, 3])
    chance = np.mean(np.exp(-0.1 * durations) * (1 - 0.75 * np.exp(-0.5 * durations)))
    assert result.values["adult"] == close(100 * np.log(4 * chance))


def test_a_choice_beside_diffusion():
    young = {"state": {"z": [0, 1]}, "diffusion": {"z": 0.05}, "next": {"adult": "cos(pi*z/2)**2"}}
    model = crowded("choice([3, 1])", {"z": 0.25}, young)
    # The share that goes on is (1 + cos(pi z)) / 2, and diffusion damps that cosine.
    durations = np.array([1, 3])
    share = (1 + np.cos(np.pi / 4) * np.exp(-0.05 * np.pi**2 * durations)) / 2
    offspring = 4 * np.mean(np.exp(-0.1 * durations) * share)
    assert equilibrium(model, rtol=1e-3).values["adult"] == close(100 * np.log(offspring), 1e-4)
    by_generator = analyze(model, rtol=2e-3).R0
    assert by_generator == close(offspring, 2e-3)


def test_a_branch_follows_one_duration_past_another():
    model = crowded("choice([first, 12])", first=10)
    (point,) = bifurcate(model, "first=8:20", points=8).points
    threshold = brentq(lambda first: 4 * survival(first, 12) - 1, 8, 20)
    assert (point.kind, point.value) == ("invasion", close(threshold))


def test_cycles_begin_along_a_weight():
    model = crowded("choice([6, 1], [share, 1 - share])", births="30 * exp(-adult / 100)", share=1)

    def characteristic(unknowns):
        share, frequency = unknowns
        weights = np.array([share, 1 - share]) * np.exp([-0.6, -0.1])
        slope = 0.5 * (1 - np.log(60 * weights.sum())) / weights.sum()
        gap = 1j * frequency + 0.5 - slope * weights @ np.exp(-1j * frequency * np.array([6, 1]))
        return gap.real, gap.imag

    share, frequency = fsolve(characteristic, [0.8, 0.4])
    result = bifurcate(model, "share=0:1", points=8)
    (point,) = [point for point in result.points if point.changes_stability]
    assert (point.kind, point.value) == ("hopf", close(share, 1e-5))
    assert point.period == close(2 * np.pi / frequency, 1e-5)


def test_an_invader_with_a_choice_of_durations():
    stages = {
        "host": {"mortality": 1, "immigration": 2},
        "egg": {"duration": "choice([3, 1])", "mortality": 0.1, "next": "wasp"},
        "wasp": {"mortality": 0.5, "produces": {"egg": "host"}},
    }
    result = analyze(continuous(stages), invader="egg,wasp")
    rate = brentq(lambda r: np.exp(-(r + 0.1) * np.array([1, 3])).sum() - r - 0.5, 0, 1)
    assert (result.r, result.R0) == close((rate, 4 * survival(1, 3)))


def test_a_duration_evolves_to_the_greatest_lifetime_output():
    model = crowded("choice([wait, 2 * wait])", births="wait * exp(-adult / 100)", wait=5)
    best = brentq(lambda x: (1 - 0.1 * x) + (1 - 0.2 * x) * np.exp(-0.1 * x), 5, 10)
    (strategy,) = evolve(model, trait="wait=5:10").strategies
    assert strategy.value == close(best, 1e-5)


def test_the_density_of_a_stage_with_a_choice_of_durations():
    young = {"duration": "choice([2, 1])", "immigration": 1, "mortality": "density(young)"}
    # The density obeys n' = -n^2 from 1, and is halved at age 1, from 1/2 to 1/4.
    assert equilibrium(continuous({"young": young})).values["young"] == close(np.log(2 * 1.25))


def test_the_density_of_a_stage_with_two_traits():
    young = {
        "duration": 1,
        "state": {"z": [0, 2]},
        "immigration": {"rate": 2, "z": "uniform(0, 2)"},
        "mortality": "density(young)",
    }
    result = equilibrium(continuous({"young": young}), rtol=1e-4)
    assert result.values["young"] == close(2 * np.log(2), 1e-5)


@pytest.mark.parametrize(("size", "growth"), [(5, 1), (-5, -1)])
def test_those_who_arrive_past_the_end_of_a_range_leave_at_once(size, growth):
    young = {"state": {"z": [0, 2]}, "growth": {"z": growth}}
    model = crowded(None, {"z": size}, young)
    assert (equilibrium(model).values["adult"], analyze(model).R0) == close((100 * np.log(4), 4))


@pytest.mark.parametrize(
    "young",
    [{"mortality": "0.3 - (t >= 1)"}, {"mortality": "1 - age"}, {"immigration": "0.1 - (t >= 1)"}],
)
def test_an_impossible_rate_is_refused_and_not_taken_for_extinction(young):
    with pytest.raises(InputError, match=f"young.{next(iter(young))}"):
        equilibrium(crowded(3, young=young))


def test_mortality_may_overflow_at_ages_that_nobody_reaches():
    births = {"n": {"rate": "3 * exp(-n / 100)", "a": 0}}
    stage = {"state": {"a": [0, np.inf]}, "growth": {"a": 1}, "produces": births}
    result = equilibrium(continuous({"n": stage | {"mortality": "0.001 * exp(8 * a)"}}))
    expectancy = quad(lambda a: np.exp(-0.001 / 8 * np.expm1(8 * a)), 0, 3)[0]
    assert result.values["n"] == close(100 * np.log(3 * expectancy), 1e-5)


@pytest.mark.long
def test_arrivals_take_their_state_from_the_population():
    stage = {"state": {"z": [1, 4]}, "mortality": "z", "immigration": {"rate": "q", "z": "n"}}
    stage["initial"] = {"count": 2, "z": 2}
    result = equilibrium(continuous({"n": stage}, parameters={"q": 4}))
    # n = q / z with z = n, so n is the root of q.
    assert result.values["n"] == close(2, 1e-4)
    assert result.parameters.q.elasticity["n"] == close(0.5, 1e-3)


@pytest.mark.parametrize("order", [6, 27, 90])
def test_the_basis_reproduces_polynomials_at_nodes_edges_and_between(order):
    mesh = elements((-1.0, 0.25, 1.0), order)
    points = np.concatenate([mesh.points, [-1, 0.25, 1], np.linspace(-1, 1, 41)])
    polynomial = np.polynomial.Chebyshev.basis(order - 1)
    assert mesh.basis(points) @ polynomial(mesh.points) == pytest.approx(
        polynomial(points), abs=1e-10
    )


@pytest.mark.long
def test_a_ripple_of_the_first_mesh_does_not_hide_where_the_start_leads():
    result = equilibrium("larval_competition")
    run = simulate("larval_competition", 20, rtol=1e-3)
    assert run.series["larva"][-1] == pytest.approx(result.values["larva"], rel=1e-3)
    assert (result.stable, result.reached) == (True, True)


@pytest.mark.long
def test_a_run_on_a_mesh_with_the_wrong_stability_gives_no_verdict(monkeypatch):
    monkeypatch.setattr(Search, "past_false_ripples", lambda search: search)
    result = equilibrium("larval_competition")
    assert result.reached is None
    assert "too coarse" in result.context.reasons["reached"]
