"""On random models, `analyze`, a long `simulate` and `viability` agree on growth, or say why not.

A model has a random graph of stages, which is often reducible, and a start in only some of them.
Its births may feel crowding, proportions, the weather, a season or a variable.
"""

import random

import numpy as np
import pytest
from helpers import codes, seeds

import instar

SEEDS = seeds(300, quick=range(2), long=range(40))
REPLICATES = 24
FACTORS = {
    "nothing": "1",
    "proportions": "min(1, 0.3 + 2 * s0 / everyone)",
    "harmonic": "(0.5 + 2 * s0 * s1 / everyone ** 2)",
    "switch": "(0.3 if fire else 1.2)",
    "weather": "rain",
    "season": "(1 + 0.7 * sin(pi * t / 2))",
    "variable": "soil",
}
SURROUNDINGS = {
    "switch": {"inputs": {"fire": {"values": [0, 1], "transitions": [[0.8, 0.5], [0.2, 0.5]]}}},
    "weather": {"inputs": {"rain": "lognormal(-0.1, 0.5)"}},
}
# Each of these says that `analyze` answers another question than a run from the start does.
REASONS = {"mean_inputs", "variables_fixed", "reducible", "depends_on_start"}


def discrete_stage(stream, name, others, is_kernel):
    survival = stream.uniform(0.3, 0.9)
    moving = stream.uniform(0.1, 0.7) * bool(others)
    stage = {"becomes": {name: {"rate": survival * (1 - moving)}}}
    if others:
        stage["becomes"][stream.choice(others)] = {"rate": survival * moving}
    if is_kernel:
        stage["state"] = {"z": [-4, 5]}
        stage["becomes"][name]["rate"] = f"{survival * (1 - moving)} * logistic(2 + z)"
        stage["becomes"][name]["z"] = f"normal({stream.uniform(0, 0.5)} + 0.6 * z, 0.6)"
    elif stream.random() < 0.3:
        stage |= {"ages": [0, stream.randint(1, 4)], "open_ended": stream.random() < 0.5}
    return stage


def continuous_stage(stream, name, others, has_trait):
    stage = {"mortality": stream.uniform(0.1, 0.8)}
    clock = stream.choice(["", "", "1.5", "gamma(shape=3, rate=2)", "exponential(mean=3)"])
    if has_trait:
        stage |= {"state": {"z": [-4, 5]}, "growth": {"z": "0.5 * (2 - z)"}}
        stage["mortality"] = f"{stage['mortality']} * (1 + 0.2 * z)"
    elif clock and others:
        return stage | {"duration": clock, "next": {stream.choice(others): {"rate": 1}}}
    if others:
        stage["becomes"] = {stream.choice(others): {"rate": stream.uniform(0.1, 1)}}
    return stage


def random_model(seed):
    stream = random.Random(seed)
    kind = stream.choices(["matrix", "kernel", "delay", "trait"], [8, 4, 7, 1])[0]
    factor = stream.choice(sorted(FACTORS))
    names = [f"s{k}" for k in range(stream.randint(2, 4))]
    is_discrete = kind in ("matrix", "kernel")
    stages = {}
    for k, name in enumerate(names):
        make = discrete_stage if is_discrete else continuous_stage
        stages[name] = make(stream, name, names[k + 1 :], k == 1 and kind in ("kernel", "trait"))
        if k == 1 or stream.random() < 0.6:
            births = f"{stream.uniform(0.2, 1.2)} * {FACTORS[factor]} / (1 + everyone / capacity)"
            stages[name]["produces"] = {stream.choice(names[: k + 1]): {"rate": births}}
    for name in stream.sample(names, stream.randint(1, 2)):
        stages[name]["initial"] = {"count": 10}
    if "state" in stages["s1"]:
        size = {"z": "normal(0, 0.6)" if is_discrete else 0}
        stages["s1"].get("initial", {}).update(size)
        for stage in stages.values():
            for flow in (stage.get(word, {}).get("s1") for word in ("becomes", "produces", "next")):
                if flow is not None and "z" not in flow:
                    flow |= size
    words = SURROUNDINGS.get(factor, {})
    if factor == "variable":
        pull = "0.3 * (1.2 - soil * (1 + everyone / capacity))"
        rule = {"update": f"soil + {pull}"} if is_discrete else {"change": pull}
        words = {"variables": {"soil": {"initial": 0.2, **rule}}}
    return factor, instar.Model(
        time="discrete" if is_discrete else "continuous",
        stages=stages,
        parameters={"capacity": 100},
        define={"everyone": " + ".join(names)},
        **words,
    )


def slope_of_a_long_run(model, until):
    """With no crowding. Its error is from the weather, and from what is left of the start."""
    options = {"replicates": REPLICATES, "seed": 2} if model.inputs else {}
    if model.time == "continuous":
        options["rtol"] = 1e-2 if model.stages["s1"].state else 1e-5
    run = instar.simulate(model.with_parameters(capacity=1e290), until, every=until / 4, **options)
    data = run.to_xarray()
    totals = sum(data[name].transpose("time", ...).values for name in model.stages)
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.diff(np.log(totals.reshape(5, -1)), axis=0)[2:] / (until / 4)
    sampling = slopes.mean(axis=0).std() / np.sqrt(REPLICATES)
    return slopes.mean(), 4 * sampling + 3 * abs(np.diff(slopes.mean(axis=1))[0]) + 2e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_three_commands_agree_on_growth_or_say_why_not(seed):
    factor, model = random_model(seed)
    is_slow = model.time == "continuous" and model.stages["s1"].state
    slope, doubt = slope_of_a_long_run(model, 64 if is_slow else 320)
    risk = instar.viability(model, until=1, replicates=1, individuals=False, seed=1)
    if not np.isfinite(slope):
        assert risk.undefined["stochastic_growth_rate"]
        return
    rate, error = risk.stochastic_growth_rate, risk.stochastic_growth_standard_error
    assert error < (0.03 if is_slow else 0.01)
    assert abs(rate - slope) <= doubt + 4 * error

    analysis = instar.analyze(model, cycle=4 if factor == "season" else None)
    if abs(analysis.r - rate) > 4 * error + analysis.error.get("r", 0) + 1e-5:
        assert REASONS & set(codes(analysis))
        if factor in ("nothing", "season"):  # then the start can only have missed a faster part
            assert analysis.r > rate
