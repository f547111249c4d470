"""Every example under every command that applies, with runs of ten times the usual length."""

import numpy as np
import pytest

import instar
from instar.io.examples import catalogue

USUAL_HORIZON = {
    "two_stage": 30,
    "thistle": 20,
    "leslie": 100,
    "leslie_waves": 100,
    "squirrel": 50,
    "salmon": 50,
    "dandelion": 20,
    "dandelion_after_breeding": 20,
    "blowfly_leslie": 400,
    "drought": 100,
    "blowfly": 400,
    "blowfly_no_delay": 400,
    "plodia": 400,
    "slow_growth": 20,
    "blowfly_by_age": 160,
    "medfly": 20,
    "fission": 4,
    "fish": 2000,
    "oenothera": 50,
    "platte_thistle": 100,
    "plodia_fixed_lifetime": 400,
    "plodia_cohort": 800,
    "plodia_cohort_density": 400,
    "degree_days": 100,
    "sprayed_moth": 100,
    "parasitoids": 3000,
    "lotka_volterra": 100,
    "measles": 100,
    "von_bertalanffy": 20,
    "diffusion": 60,
    "length_weight": 30,
    "energy_budget": 50,
    "grasshoppers": 30,
    "grasshoppers_spiders": 2000,
    "egg_eaters": 100,
    "two_maturities": 100,
    "mussel_patches": 30,
    "oenothera_event": 50,
    "thistle_by_age": 40,
    "seed_bank": 100,
    "tree": 800,
    "wild_ass": 100,
    "managed": 100,
    "reintroduction": 50,
    "larval_competition": 6,
    "ricker": 20,
}
"""That of its report."""
SEASONS = {"degree_days": 365, "measles": 365, "length_weight": 1}
RANDOM = ("drought", "wild_ass", "managed", "reintroduction")
RANGES = {
    "blowfly_leslie": "q=1:10",
    "drought": "drought_mortality=0.1:0.6",
    "blowfly": "q=1:10",
    "blowfly_no_delay": "q=1:10",
    "plodia": "q=2:12",
    "slow_growth": "q=1:6",
    "blowfly_by_age": "q=1:10",
    "fish": "productivity=1e-4:5e-4",
    "oenothera": "flower_intercept=-35:-15",
    "platte_thistle": "weevil=-20:-2",
    "plodia_fixed_lifetime": "q=2:12",
    "plodia_cohort": "q=2:12",
    "plodia_cohort_density": "q=2:12",
    "parasitoids": "attack=0.005:0.02",
    "lotka_volterra": "death=0.2:1",
    "measles": "contacts=5:20",
    "von_bertalanffy": "maturity=20:50",
    "grasshoppers_spiders": "attack=0.2:0.6",
    "egg_eaters": "appetite=0.05:0.2",
    "two_maturities": "attack=0.01:0.04",
    "mussel_patches": "closing=0.2:1",
    "oenothera_event": "flower_intercept=-35:-15",
    "wild_ass": "drought_mortality=0.1:0.6",
    "managed": "harvest=0:0.3",
    "larval_competition": "eggs=50:300",
    "ricker": "r=1:3",
}
"""A parameter of each example that has a feedback."""
EVOLVING = ("oenothera", "oenothera_event", "von_bertalanffy", "ricker", "blowfly")
COMPARED = ("blowfly_leslie", "drought", "oenothera", "oenothera_event", "wild_ass", "ricker")
FITTED = ("blowfly_leslie", "blowfly", "blowfly_no_delay", "plodia", "slow_growth", "ricker")
FITTED += ("plodia_fixed_lifetime", "plodia_cohort", "lotka_volterra", "measles", "platte_thistle")
"""Those that stay bounded without chance. A fit to a long run of a size structure takes minutes."""
TOO_SLOW_FOR_EVENTS = ("blowfly_by_age", "plodia_cohort_density", "parasitoids")
INVADERS = {
    "parasitoids": "invader,invader_larva",
    "fish": "predator",
    "grasshoppers_spiders": "spider",
    "egg_eaters": "predator",
    "two_maturities": "predator",
    "measles": "latent,infectious",
}


def moment(name):
    return {"at": 0} if name in SEASONS else {}


def simulate(name):
    chance = {"replicates": 20, "seed": 1} if name in RANDOM else {}
    result = instar.simulate(name, 10 * USUAL_HORIZON[name], **chance)
    assert all(np.isfinite(result.series[stage]).all() for stage in instar.example(name).stages)
    return result


def viability(name):
    result = instar.viability(name, until=10 * USUAL_HORIZON[name], replicates=4, seed=1)
    if name in TOO_SLOW_FOR_EVENTS:
        assert "too_much_work" in [notice.code for notice in result.warnings]
    return result


def sweep(name):
    parameter, ends = RANGES[name].split("=")
    result = instar.sweep(
        name, f"{parameter}={ends}:3", analysis="equilibrium", options=moment(name)
    )
    assert "failed_points" not in [notice.code for notice in result.warnings]
    return result


def report(name):
    result = instar.report(name, until=10 * USUAL_HORIZON[name], seed=1, **moment(name))
    assert result.html
    assert not {"Through time", "Random runs", "Risk"} & set(result.skipped)
    return result


def changed(name):
    """The example, and a copy whose parameter in `RANGES` is 2% larger."""
    model = instar.example(name)
    parameter = RANGES[name].partition("=")[0]
    return model, model.with_parameters({parameter: 1.02 * model.parameters[parameter]}), parameter


def compare(name):
    model, other, _ = changed(name)
    return instar.compare(model, other)


def fit(name):
    model, truth, parameter = changed(name)
    until = 10 * USUAL_HORIZON[name]
    run = instar.simulate(truth, until, every=until / 100)
    stage = next(iter(model.stages))
    return instar.fit(model, {"time": run.time, stage: run.series[stage]}, parameter, starts=1)


COMMANDS = {
    "check": (USUAL_HORIZON, instar.check),
    "convert": (USUAL_HORIZON, instar.convert),
    "simulate": (USUAL_HORIZON, simulate),
    "analyze": (USUAL_HORIZON, lambda name: instar.analyze(name, **moment(name))),
    "cycle": (SEASONS, lambda name: instar.analyze(name, cycle=SEASONS[name])),
    "invader": (INVADERS, lambda name: instar.analyze(name, invader=INVADERS[name])),
    "equilibrium": (RANGES, lambda name: instar.equilibrium(name, **moment(name))),
    "viability": (USUAL_HORIZON, viability),
    "evolve": (EVOLVING, lambda name: instar.evolve(name, RANGES[name])),
    "bifurcate": (RANGES, lambda name: instar.bifurcate(name, RANGES[name], **moment(name))),
    "sweep": (RANGES, sweep),
    "report": (USUAL_HORIZON, report),
    "compare": (COMPARED, compare),
    "fit": (FITTED, fit),
}
"""The examples to which each applies, and how it is run."""


def test_every_example_is_listed():
    assert set(USUAL_HORIZON) == set(catalogue())


def pairs():
    for command, (names, _) in COMMANDS.items():
        mark = pytest.mark.long if command in ("check", "convert") else pytest.mark.exhaustive
        yield from (pytest.param(command, name, marks=mark) for name in names)


@pytest.mark.parametrize(("command", "name"), list(pairs()))
def test_it_finishes(command, name):
    _, run = COMMANDS[command]
    result = run(name)
    assert result.to_json()
    assert str(result)
