"""Stages with more than two traits: closed forms, method against method, and refusals."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq

import instar
from instar import InputError, Model

NEWBORN = {"a": 0, "reserve": 0, "size": 0}
ANIMAL = {
    "state": {"a": [0, 80], "reserve": [0, 1], "size": [0, 80]},
    "growth": {"a": 1, "reserve": "1 - reserve", "size": "reserve"},
    "mortality": "death",
    "produces": {"animal": {"rate": "size", **NEWBORN}},
    "initial": {"count": 100, **NEWBORN},
}
"""At the age a, its reserve is 1 - e^-a and its size is a - 1 + e^-a."""
DEATH = 0.5


def animal(define=None, **changes):
    stages = {"animal": ANIMAL | changes}
    return Model(time="continuous", parameters={"death": DEATH}, stages=stages, define=define or {})


def discounted_size(rate):
    return 1 / rate**2 - 1 / rate + 1 / (rate + 1)


def chain(traits, count, **changes):
    """Each trait grows at the value of the one before, so the kth is t^k / k!."""
    names = [f"z{k}" for k in range(traits)]
    stage = {
        "state": {name: [0, 50] for name in names},
        "growth": dict(zip(names, [1, *names], strict=False)),
        "initial": {"count": count} | dict.fromkeys(names, 0),
    }
    define = {"last": f"total(n, {names[-1]})"}
    return Model(time="continuous", stages={"n": stage | changes}, define=define)


def test_growth_follows_the_euler_lotka_equation():
    result = instar.analyze(animal())
    r = brentq(lambda r: discounted_size(r + DEATH) - 1, 0, 1, xtol=1e-14)
    assert pytest.approx(discounted_size(DEATH), rel=1e-8) == result.R0
    assert result.r == pytest.approx(r, rel=1e-8)
    curves = result.by_state["animal"]
    assert curves["size"] == pytest.approx(curves["a"] - 1 + np.exp(-curves["a"]), abs=1e-8)


def test_a_clock_may_join_two_traits():
    born = {"reserve": 0, "size": 0}
    model = animal(
        duration=3,
        state={"reserve": [0, 1], "size": [0, 80]},
        growth={"reserve": "1 - reserve", "size": "reserve"},
        produces={"animal": {"rate": "size", **born}},
        initial={"count": 1, **born},
    )
    expected, _ = quad(lambda a: (a - 1 + np.exp(-a)) * np.exp(-DEATH * a), 0, 3)
    assert pytest.approx(expected, rel=1e-8) == instar.analyze(model).R0


def in_stages(cuts, birth=NEWBORN):
    """`ANIMAL` with a reserve that fills at a `pace`, and a new stage at each of these sizes."""
    sizes = [0, *cuts, 80]
    stages = {}
    for k in reversed(range(len(cuts) + 1)):
        stages[f"s{k}"] = {
            "state": ANIMAL["state"] | {"size": sizes[k : k + 2]},
            "growth": ANIMAL["growth"] | {"reserve": "pace * (1 - reserve)"},
            "mortality": "death",
            "produces": {"s0": {"rate": "size", **birth}},
        } | ({"next": f"s{k + 1}"} if k < len(cuts) else {})
    stages["s0"]["initial"] = ANIMAL["initial"]
    return Model(time="continuous", parameters={"death": DEATH, "pace": 1}, stages=stages)


@pytest.mark.long
def test_traits_are_carried_from_stage_to_stage():
    result = instar.analyze(in_stages([0.3, 1]))
    assert pytest.approx(discounted_size(DEATH), rel=1e-8) == result.R0
    # R0 is 1 / death^2 - 1 / (death (death + pace)).
    by_pace = result.parameters["pace"]["R0_sensitivity"]
    assert by_pace == pytest.approx(1 / (DEATH * (DEATH + 1) ** 2), rel=1e-5)
    declining = instar.analyze(in_stages([0.3, 1]).with_parameters({"death": 1}))
    assert declining.r == pytest.approx(result.r + DEATH - 1, rel=1e-7)


@pytest.mark.long
def test_early_growth_counts_through_the_size_that_is_carried():
    born = {"reserve": 0, "size": 0}
    state = {"reserve": [0, 80], "size": [0, 80]}
    young = {"duration": 2, "state": state, "growth": {"size": "pace"}, "next": "adult"}
    adult = {"state": state, "mortality": 1, "produces": {"young": {"rate": "size", **born}}}
    stages = {"young": young, "adult": adult}
    result = instar.analyze(Model(time="continuous", parameters={"pace": 3}, stages=stages))
    assert pytest.approx(2 * 3) == result.R0
    assert result.parameters["pace"]["R0_sensitivity"] == pytest.approx(2, rel=1e-5)


@pytest.mark.long
def test_cohorts_carry_traits_from_stage_to_stage():
    whole = instar.simulate(animal(), 4).series["animal"][-1]
    parts = instar.simulate(in_stages([0.3, 1]), 4).series
    assert sum(own[-1] for own in parts.values()) == pytest.approx(whole, rel=3e-4)


@pytest.mark.long
def test_cohorts_follow_the_equations_of_their_totals():
    model = animal({"reserves": "total(animal, reserve)", "sizes": "total(animal, size)"})
    run = instar.simulate(model, 6, every=6, rtol=1e-5)
    slopes = np.array([[-DEATH, 0, 1], [1, -1 - DEATH, 0], [0, 1, -DEATH]])
    found = [run.series[name][-1] for name in ("animal", "reserves", "sizes")]
    assert found == pytest.approx(expm(6 * slopes) @ [100, 0, 0], rel=3e-5)


@pytest.mark.long
def test_cohorts_leave_by_the_last_of_five_traits():
    newborn = {f"z{k}": 0 for k in range(5)}
    state = {name: [0, 3] for name in newborn} | {"z4": [0, 2**5 / 120]}
    model = chain(5, 0, state=state, immigration={"rate": 10, **newborn})
    run = instar.simulate(model, 5, every=5)
    assert run.series["n"][-1] == pytest.approx(10 * 2, rel=1e-3)
    assert run.series["last"][-1] == pytest.approx(10 * 2**6 / 720, rel=1e-3)


@pytest.mark.long
def test_founders_may_be_spread_over_two_later_traits():
    initial = {"count": 10, "z0": 0, "z1": "uniform(0, 2)", "z2": "uniform(0, 1)"}
    model = chain(3, 0, initial=initial, growth={}, mortality="z1 + z2")
    expected = 10 * (1 - np.exp(-2)) / 2 * (1 - np.exp(-1))
    assert instar.simulate(model, 1).series["n"][-1] == pytest.approx(expected, rel=2e-4)


def competing(idle):
    """Larger individuals suppress smaller ones. The `idle` traits come first, and do nothing."""
    newborn = dict.fromkeys(idle, 0) | {"size": 0.1}
    stage = {
        "state": {name: [0, "inf"] for name in idle} | {"size": [0, 1]},
        "growth": dict.fromkeys(idle, 1) | {"size": "1 - size"},
        "mortality": "0.3 + 0.02 * total(n, size / (size + self.size))",
        "produces": {"n": {"rate": "2 * size", **newborn}},
        "initial": {"count": 20, **newborn},
    }
    return Model(time="continuous", stages={"n": stage})


@pytest.mark.long
def test_traits_that_nothing_reads_change_nothing():
    plain, padded = competing([]), competing(["u", "v"])
    assert instar.analyze(padded).r == pytest.approx(instar.analyze(plain).r, rel=1e-8)
    first, second = (instar.simulate(own, 4, every=1).series["n"] for own in (plain, padded))
    assert second == pytest.approx(first, rel=3e-4)


@pytest.mark.long
def test_individuals_carry_four_traits():
    initial = {"count": 4000, "z0": 0, "z1": 0, "z2": "uniform(0, 2)", "z3": "choice([0, 4])"}
    run = instar.simulate(chain(4, 0, initial=initial), 2, every=2, individuals=True, seed=1)
    spread = np.sqrt((4 / 3 + 4) / 4000)
    assert run.series["last"][-1] / 4000 == pytest.approx(2**4 / 24 + 2 + 2, abs=4 * spread)


@pytest.mark.long
def test_individuals_agree_with_cohorts():
    expected = instar.simulate(animal(), 4, every=4).series["animal"][-1]
    runs = instar.simulate(animal(), 4, every=4, individuals=True, replicates=100, seed=1)
    error = runs.standard_error["animal"][-1]
    assert runs.series["animal"][-1] == pytest.approx(expected, abs=4 * error)


@pytest.mark.long
def test_a_run_finds_the_equilibrium():
    model = animal(mortality="death + 0.01 * animal")
    result = instar.equilibrium(model)
    expected = instar.analyze(animal()).r / 0.01
    assert result.values["animal"] == pytest.approx(expected, rel=3e-3)
    assert result.stable is None
    with pytest.raises(instar.ComputationError):
        instar.equilibrium(animal())


def in_steps(survival=0.8, **changes):
    stage = {
        "state": {name: [-50, 50] for name in "xyz"},
        "becomes": {"n": {"rate": survival, "x": "normal(x + 1, 0.1)", "y": "y + x", "z": "z + y"}},
        "initial": {"count": 2000, "x": 0, "y": 0, "z": 0},
    }
    define = {"mean_z": "total(n, z) / n"}
    return Model(time="discrete", stages={"n": stage | changes}, define=define)


def test_individuals_in_steps_carry_three_traits():
    run = instar.simulate(in_steps(), 5, individuals=True, seed=1)
    assert run.series["mean_z"] == pytest.approx([0, 0, 0, 1, 4, 10], abs=0.1)
    assert run.series["n"][-1] == pytest.approx(2000 * 0.8**5, abs=4 * 21)


def test_in_steps_a_rate_is_checked_where_individuals_get():
    with pytest.raises(InputError, match="at t = 3"):
        instar.simulate(in_steps("0.5 + z"), 5, individuals=True, seed=1)


DRAWN = {"a": "uniform(0, 1)", "reserve": "uniform(0, 1)", "size": "uniform(0, 1)"}
REFUSED = {
    "a kernel": lambda: instar.analyze(in_steps()),
    "a kernel needs": lambda: instar.simulate(in_steps(), 1),
    "with diffusion": lambda: instar.analyze(animal(diffusion={"size": 0.1})),
    "differ by parent": lambda: instar.analyze(in_stages([1], NEWBORN | {"reserve": "reserve"})),
    "one fixed state": lambda: instar.analyze(animal(next={"animal": {"rate": 1, "a": 0}})),
    "has diffusion": lambda: instar.simulate(animal(diffusion={"size": 0.1}), 1),
    "the method grid": lambda: instar.simulate(animal(), 1, method="grid"),
    "a steady state": lambda: instar.bifurcate(animal(), "death=0.1:1"),
    "density of founders": lambda: instar.simulate(animal(initial={"density": 1}), 1),
    "founders needs": lambda: instar.check(in_steps(initial={"density": 1})),
    "3 drawn": lambda: instar.simulate(animal(initial={"count": 1, **DRAWN}), 1),
    "Use total": lambda: instar.simulate(animal(mortality="density(animal)"), 1, individuals=True),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_needs_a_mesh_is_refused_by_name(cause):
    with pytest.raises(InputError, match=cause):
        REFUSED[cause]()
