"""Ordinary stage-structured models run for long, at any tolerance, and know their own error."""

import itertools
import random
from pathlib import Path

import numpy as np
import pytest
from helpers import close, codes, continuous, seeds

import instar
from instar.continuous.delay.solver import solve_delays
from instar.evaluation.evaluate import parameter_values

FILES = Path(__file__).parents[1] / "files" / "solvers"
# In model 34 the food crashes, and development stalls in ever sharper bursts. It takes minutes.
SEEDS = seeds(120, quick=[], long=set(range(120)) - {34})
TOLERANCES = (1e-3, 1e-6, 1e-8)
KINDS = ("fixed", "mixed", "thermal", "winter", "fed", "enemies")


def young_stage(draw, kind, mean):
    if kind in ("thermal", "winter"):
        base = draw.uniform(5, 11)
        return {"development": f"max(warmth - {base:.2f}, 0) / {10 * mean:.1f}"}
    if kind == "fed" and draw.random() < 0.6:
        return {"development": f"{1.5 / mean:.4f} * food / (food + {draw.uniform(0.1, 1):.2f})"}
    if kind == "fixed" or draw.random() < 0.5:
        return {"duration": mean}
    shape = draw.randint(2, 8)
    spread = [f"gamma(shape={shape}, rate={shape / mean})", f"choice([{mean}, {mean + 3}])"]
    return {"duration": draw.choice(spread)}


def ordinary_model(seed):
    """An insect with one to three young stages, and how long to run it."""
    draw = random.Random(seed)
    kind = KINDS[seed % len(KINDS)]
    level = 10 ** draw.uniform(0, 5)
    names = [*["egg", "larva", "pupa"][: draw.randint(1, 3)], "adult"]
    stages, variables, generation = {}, {}, 5
    for name, following in itertools.pairwise(names):
        mean = round(draw.uniform(2, 20), draw.choice([0, 2]))
        generation += mean
        death = f"{draw.choice([0, draw.uniform(0, 0.04)]):.4f}"
        stages[name] = young_stage(draw, kind, mean) | {"mortality": death, "next": following}
    feeder = draw.choice(names[:-1])
    births = f"{draw.uniform(0.7, 10):.2f}"
    crowding = draw.choice(["death", "birth", "lag"] if kind == "mixed" else ["death", "birth"])
    if crowding == "death":
        stages[feeder]["mortality"] += f" + 0.1 * {draw.choice([feeder, names[0]])} / {level}"
    elif crowding == "birth":
        births += f" * exp(-adult / {level})"
    else:
        births += f" / (1 + lag({feeder}, {draw.uniform(1, 9):.2f}) / {level})"
    if kind == "winter":
        births += " * max(warmth - 12, 0) / 8"
    adult = {"produces": {"egg": births}, "mortality": round(draw.uniform(0.05, 0.4), 3)}
    if kind == "fixed":
        adult |= {"duration": draw.choice([2, 5, 7.3]), "mortality": draw.choice([0, 0.05])}
    stages["adult"] = adult
    start = draw.choice([{"initial": level / 10}, {"immigration": f"{level / 10} * (t < 1)"}])
    stages[draw.choice(names)] |= start
    if kind == "fed":
        eaten = f"{feeder} / {level} * food / (food + 0.5)"
        variables["food"] = {
            "initial": draw.choice([0, 1]),
            "change": f"0.2 * (1 - food) - {eaten}",
        }
    if kind == "enemies":
        attack = f"{draw.uniform(0.05, 0.3):.3f} * wasp / ({level} + wasp)"
        stages[feeder]["becomes"] = {"grub": attack}
        stages["grub"] = {"duration": round(draw.uniform(3, 15), 1), "next": "wasp"}
        stages["wasp"] = {"mortality": round(draw.uniform(0.05, 0.3), 3), "initial": level / 100}
    mean_warmth = draw.uniform(10, 16) if kind == "winter" else draw.uniform(21, 26)
    define = {"warmth": f"{mean_warmth:.1f} + 9 * cos(2 * pi * t / 365)"}
    model = instar.Model(time="continuous", stages=stages, variables=variables, define=define)
    return model, 5 * 365 if kind == "winter" else round(30 * generation)


def faults(seed):
    model, until = ordinary_model(seed)
    truth = instar.simulate(model, until, rtol=1e-11)
    for rtol in TOLERANCES:
        run = instar.simulate(model, until, rtol=rtol)
        for name in model.stages:
            gap = np.abs(run.series[name] - truth.series[name]).max()
            if gap > run.error["series"][name] + 1e-9 * truth.series[name].max():
                yield seed, rtol, name, gap, run.error["series"][name]


@pytest.mark.parametrize(
    ("name", "until", "stage", "expected", "most_steps"),
    [
        ("fixed_lifetimes", 120, "grub", close(3411.941), 500),
        ("three_warm_stages", 365, "adult", close(111.7016), 500),
        ("winters", 4380, "larva", close(2.75e7, rel=0.005), 4000),
    ],
)
def test_tails_and_breaks_take_few_steps(name, until, stage, expected, most_steps):
    model = instar.load(FILES / f"{name}.toml")
    run = solve_delays(model, parameter_values(model), np.array([0.0, until]), 1e-8)
    assert run.series[stage][-1] == expected
    assert run.steps < most_steps


def test_nobody_is_lost_as_development_stops_and_starts():
    def stage(base, following):
        return {"development": f"max(10 * cos(t / 9) - {base}, 0) / 40", "next": following}

    egg = stage(1, "larva") | {"immigration": 1}
    stages = {"egg": egg, "larva": stage(-2, "pupa"), "pupa": stage(3, "adult"), "adult": {}}
    for until in (170, 333, 500, 777):
        run = instar.simulate(continuous(stages), until, rtol=1e-10)
        assert sum(run.series.values()) == close(run.time, rel=1e-10)


def test_ever_quicker_swings_about_a_threshold_end_in_sliding():
    pest = {"produces": {"n": 0.5}, "mortality": "0.1 + n / 40 + (damage > 4)", "initial": 1}
    damage = {"initial": 0, "change": "n / 2 - damage"}
    run = instar.simulate(continuous({"n": pest}, variables={"damage": damage}), 5000)
    assert run.series["n"][-1] == close(8, rel=1e-5)
    assert "sliding" in codes(run)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_ordinary_model_finishes_within_its_error(seed):
    assert list(faults(seed)) == []
