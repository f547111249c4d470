"""A thousand ordinary models run for long, at any tolerance, and know their own error. Their work
is compared with that of others of their kind."""

import functools
import itertools
import random
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from helpers import close, codes, continuous, seeds
from scipy import stats
from scipy.integrate import quad, solve_ivp

import instar
from instar.continuous.delay import solver
from instar.continuous.delay.solver import solve_delays
from instar.continuous.transport.run import Run
from instar.evaluation.evaluate import parameter_values

FILES = Path(__file__).parents[1] / "files" / "solvers"
TOLERANCES = (1e-3, 1e-6, 1e-8)
KINDS = ("fixed", "mixed", "thermal", "winter", "fed", "enemies")
SIZED_TOLERANCES = (1e-2, 1e-3, 1e-4)
NEWBORNS = ("1", "choice([0.5, 1.5])")
"""The kinds of size-structured model. The mean size at birth is 1 in each."""
MOST_WORK = 20
"""As a multiple of the median of a kind, at the same tolerance."""
GROWING_EDGE = 180
"""The seed of a model in which rounding errors breed in the gaps between generations."""


class Trial(NamedTuple):
    uncovered: list
    """Each series whose true error is above the one that was given."""
    work: list
    """Evaluations of the rates at each tolerance, and in any further run to measure its error."""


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


def sized_model(seed, newborn=None):
    """A consumer whose growth depends on food, and ordinary equations for its totals."""
    draw = np.random.default_rng(seed).uniform
    supply, half, growth = draw(1, 5), draw(0.5, 2), draw(0.05, 0.2)
    mortality, births, season = draw(0.1, 0.3), draw(0.5, 1.5), draw(0, 0.5)
    newborn = newborn or NEWBORNS[seed % len(NEWBORNS)]
    stage = {
        "state": {"z": [0, 10]},
        "growth": {"z": f"{growth} * (10 * feeding - z)"},
        "mortality": mortality,
        "produces": {"n": {"rate": f"{births} * feeding * z / 5", "z": newborn}},
        "initial": {"count": 0.1, "z": 1},
    }
    change = f"{supply} * (1 + {season} * sin(t / 2)) - food - feeding * mass"
    model = continuous(
        {"n": stage},
        variables={"food": {"initial": supply, "change": change}},
        define={"feeding": f"food / (food + {half})", "mass": "total(n, z)"},
    )

    def slopes(time, state):
        number, mass, food = state
        feeding = food / (food + half)
        born = births * feeding * mass / 5
        return (
            born - mortality * number,
            born + growth * (10 * feeding * number - mass) - mortality * mass,
            supply * (1 + season * np.sin(time / 2)) - food - feeding * mass,
        )

    def exact(times):
        start = [0.1, 0.1, supply]
        run = solve_ivp(slopes, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-14)
        return dict(zip(("n", "mass", "food"), run.y, strict=True))

    return model, exact


def uncovered(runs, truth):
    """The truth itself is good only to 1e-9 of its peak."""
    for rtol, run in runs.items():
        for name, values in truth.items():
            gap = np.abs(run.series[name] - values).max()
            if not gap <= run.error["series"][name] + 1e-9 * values.max():
                yield rtol, name, gap, run.error["series"][name]


@functools.cache
def delay_trial(seed):
    model, until = ordinary_model(seed)
    work = []

    def counted(*given):
        solution = solve_delays(*given)
        work[-1] += solution.evaluations
        return solution

    truth = instar.simulate(model, until, rtol=1e-11).series
    runs = {}
    with mock.patch.object(solver, "solve_delays", counted):
        for rtol in TOLERANCES:
            work.append(0)
            runs[rtol] = instar.simulate(model, until, rtol=rtol)
            work.append(0)
            assert runs[rtol].error
    return Trial(list(uncovered(runs, {name: truth[name] for name in model.stages})), work)


@functools.cache
def sized_trial(seed):
    model, exact = sized_model(seed)
    runs = {}
    work = []
    for rtol in SIZED_TOLERANCES:
        with mock.patch.object(Run, "solve", autospec=True, side_effect=Run.solve) as solve:
            runs[rtol] = instar.simulate(model, 150, rtol=rtol)
        work.append(sum(call.args[0].work for call in solve.call_args_list))
    truth = exact(runs[rtol].time)
    for rtol, run in runs.items():
        assert all(run.error["series"][name] <= rtol * truth[name].max() for name in truth)
    return Trial(list(uncovered(runs, truth)), work)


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


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "most_evaluations"),
    [
        pytest.param(142, 20_000, id="breaks that nearly coincide"),
        pytest.param(210, 25_000, id="a tail that outlives its peak"),
        pytest.param(268, 15_000, id="breaks that come back by several delays"),
        pytest.param(280, 75_000, id="bursts from stalled development"),
    ],
)
def test_steps_chase_neither_noise_nor_slight_breaks(seed, most_evaluations):
    model, until = ordinary_model(seed)
    run = solve_delays(model, parameter_values(model), np.array([0.0, until]), 1e-6)
    assert run.evaluations < most_evaluations


@pytest.mark.parametrize("swing", [0.01, 3])
def test_numbers_between_steps_are_right_under_mild_and_steep_hazards(swing):
    stage = {"duration": 7, "immigration": "2 + sin(t)", "mortality": f"{swing} * (1 + cos(t))"}
    run = instar.simulate(continuous({"n": stage}), 20, every=0.13, rtol=1e-8)

    def survivors(entry, time):
        hazard = swing * (time - entry + np.sin(time) - np.sin(entry))
        return (2 + np.sin(entry)) * np.exp(-hazard)

    exact = [quad(survivors, max(t - 7, 0), t, (t,), epsabs=0, epsrel=1e-11)[0] for t in run.time]
    assert run.series["n"] == close(exact, rel=1e-8)


def test_nobody_is_lost_as_development_stops_and_starts():
    def stage(base, following):
        return {"development": f"max(10 * cos(t / 9) - {base}, 0) / 40", "next": following}

    egg = stage(1, "larva") | {"immigration": 1}
    stages = {"egg": egg, "larva": stage(-2, "pupa"), "pupa": stage(3, "adult"), "adult": {}}
    for until in (170, 333, 500, 777):
        run = instar.simulate(continuous(stages), until, rtol=1e-10)
        assert sum(run.series.values()) == close(run.time, rel=1e-10)


def test_nobody_is_lost_as_a_burst_passes_through_a_fixed_delay():
    """Those who enter as development starts from rest leave at an infinite rate."""
    egg = {"development": "0.1 * t / (1 + t)", "immigration": "t < 1", "next": "larva"}
    stages = {"egg": egg, "larva": {"duration": 12, "next": "adult"}, "adult": {}}
    run = instar.simulate(continuous(stages), 50, rtol=1e-11)
    assert run.series["adult"][-1] == close(1, rel=1e-8)


def test_nobody_is_lost_as_smooth_bursts_pass_through_long_delays():
    """Their steps are brief beside the stages, so the flows themselves are followed loosely."""
    egg = {"development": "0.1 * (1.02 + cos(t))", "immigration": 1, "next": "larva"}
    larva = {"duration": "choice([16, 19.3])", "next": "pupa"}
    stages = {"egg": egg, "larva": larva, "pupa": {"duration": 10.4, "next": "adult"}, "adult": {}}
    run = instar.simulate(continuous(stages), 100, rtol=1e-6)
    everyone = sum(run.series.values())
    assert everyone == close(run.time, rel=1e-6)
    assert everyone[-1] == close(100, rel=1e-10)  # at the end of a step no error has added up


def test_a_brief_spell_in_a_record_is_seen_but_does_not_shorten_every_step():
    warmth = "interp(t, [0, 400, 401, 402, 1000], [0, 0, 10, 0, 0])"
    model = continuous({"n": {"immigration": f"{warmth} > 9.9"}})
    run = solve_delays(model, parameter_values(model), np.array([0.0, 1000]), 1e-8)
    assert run.series["n"][-1] == close(0.02, rel=1e-8)
    assert run.steps < 100


def test_a_stage_that_nobody_enters_all_winter_keeps_its_digits():
    egg = {"development": "max(1 - t / 8, 0)", "immigration": "1e4 * (t < 1)", "next": "adult"}
    run = instar.simulate(continuous({"egg": egg, "adult": {"mortality": 0.4}}), 300, every=10)
    adults = run.series["adult"][1:]
    assert adults[1:] / adults[:-1] == close(np.exp(-4), rel=1e-5)


def test_a_lag_of_a_number_that_rises_as_a_high_power_of_time():
    young = {"duration": "gamma(shape=6, rate=0.3)", "initial": 900, "next": "adult"}
    stages = {"young": young, "adult": {"produces": {"egg": 2}}, "egg": {"duration": 17}}
    model = continuous(stages, variables={"seen": {"initial": 0, "change": "lag(egg, 3.5)"}})
    run = instar.simulate(model, 10, rtol=1e-12)
    # The adults are 900 times the gamma's distribution function, here integrated twice more.
    exact = quad(lambda t: 1800 * (6.5 - t) * stats.gamma.cdf(0.3 * t, 6), 0, 6.5, epsabs=0)[0]
    assert run.series["seen"][-1] == close(exact, rel=1e-10)


def test_ever_quicker_swings_about_a_threshold_end_in_sliding():
    pest = {"produces": {"n": 0.5}, "mortality": "0.1 + n / 40 + (damage > 4)", "initial": 1}
    damage = {"initial": 0, "change": "n / 2 - damage"}
    run = instar.simulate(continuous({"n": pest}, variables={"damage": damage}), 5000)
    assert run.series["n"][-1] == close(8, rel=1e-5)
    assert "sliding" in codes(run)


@pytest.mark.parametrize("seed", seeds(900, quick=[], long=[*range(120), GROWING_EDGE]))
def test_an_ordinary_delay_model_finishes_within_its_error(seed):
    assert delay_trial(seed).uncovered == []


@pytest.mark.parametrize("seed", seeds(100, quick=[], long=range(24)))
def test_an_ordinary_size_structured_model_finishes_within_its_error(seed):
    assert sized_trial(seed).uncovered == []


def relative_work(trial, kinds, count):
    """By seed, the largest multiple of the median of its kind at any tolerance."""
    work = np.array([trial(seed).work for seed in range(count)], dtype=float)
    for kind in range(len(kinds)):
        own = work[kind :: len(kinds)]
        own /= np.median(own, axis=0)
    return work.max(axis=1)


@pytest.mark.parametrize(
    ("trial", "kinds", "count"),
    [
        pytest.param(delay_trial, KINDS, 900, marks=pytest.mark.exhaustive),
        pytest.param(sized_trial, NEWBORNS, 100, marks=pytest.mark.exhaustive),
    ],
)
def test_work_is_near_the_median_of_a_kind(trial, kinds, count):
    assert relative_work(trial, kinds, count).max() < MOST_WORK


@pytest.mark.long
def test_slow_models_are_rare_in_a_sample():
    """The median of twenty is rough, so this guards only against a worsening."""
    *usual, slowest = np.sort(relative_work(delay_trial, KINDS, 120))
    assert max(usual) < MOST_WORK
    assert slowest < 2 * MOST_WORK


@pytest.mark.long
@pytest.mark.parametrize("seed", [2, 5, 11])
@pytest.mark.parametrize("method", [None, "grid"])
def test_the_error_covers_founders_of_one_size_among_spread_arrivals(seed, method):
    model, exact = sized_model(seed, newborn="uniform(0.5, 1.5)")
    run = instar.simulate(model, 100, rtol=1e-2, method=method)
    assert run.method == (method or "ebt")
    assert list(uncovered({1e-2: run}, exact(run.time))) == []
