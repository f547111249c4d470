"""A period is given only for an oscillation that one would see in the plot."""

import pickle
from dataclasses import replace

import numpy as np
import oscillations
import pytest
from helpers import close, continuous, discrete, message
from oscillations import Sample, cycle_of

import instar
from instar import backends, simulate
from instar.analysis.simulation.result import Simulation
from instar.errors import ComputationError
from instar.numerics.cycles.description import find_cycle, shared_cycle
from instar.numerics.trajectory import SecondHalf

TIMES = np.arange(4001.0)


def sine(period):
    return np.sin(2 * np.pi * TIMES / period)


def second_half(values):
    return SecondHalf.of(TIMES, {"n": values}, 2000, is_discrete=False)


def ricker(r, **words):
    return discrete({"n": {"produces": {"n": f"exp({r} * (1 - n))"}, "initial": 0.3}}, **words)


@pytest.mark.parametrize("family", oscillations.FAMILIES)
def test_series_whose_cycles_are_known(family):
    assert oscillations.mistakes(family, range(15)) == {}


@pytest.mark.parametrize("name", ["squirrel", "two_stage", "leslie", "dandelion"])
@pytest.mark.parametrize("until", [20, 50, 300])
def test_smooth_growth_has_no_cycle(name, until):
    result = simulate(name, until)
    for series, cycle in result.cycles.items():
        assert (cycle.period, cycle.kind) == (None, None)
        assert "does not show two cycles" in result.undefined[f"cycles.{series}.period"]


@pytest.mark.parametrize(("name", "period"), [("salmon", 4), ("leslie_waves", 3)])
@pytest.mark.parametrize("until", [20, 300])
def test_waves_show_in_a_growing_population(name, period, until):
    cycles = simulate(name, until).cycles.values()
    assert {(cycle.period, cycle.kind) for cycle in cycles} == {(period, "lasting")}


@pytest.mark.parametrize(
    ("r", "period", "kind", "settled"),
    [
        (1.5, None, None, True),
        (1.98, None, None, False),
        (1.995, 2, "fading", False),
        (2.3, 2, "lasting", True),
        (2.6, 4, "lasting", True),
        (2.67, 8, "lasting", True),
        (2.75, 2, "irregular", True),
        (3.12, 3, "lasting", True),
        (3.5, None, "irregular", False),
    ],
)
def test_ricker_orbits(r, period, kind, settled):
    cycle = simulate(ricker(r), 1000, every=100).cycles["n"]
    assert (cycle.period, cycle.kind, cycle.settled) == (period, kind, settled)


@pytest.mark.parametrize("second", [0, 0.6, 1.2])
@pytest.mark.parametrize(("rate", "kind"), [(0, "lasting"), (-5e-4, "fading"), (2e-4, "growing")])
def test_a_double_peak_is_one_cycle(second, rate, kind):
    phase = 2 * np.pi * TIMES / 346
    values = 9 + np.exp(rate * TIMES) * (np.cos(phase) - second * np.cos(2 * phase))
    assert cycle_of(Sample(values))[:2] == (kind, close(346, 2e-3))


def test_swings_that_level_off_are_lasting():
    values = 9 + (1 + 9 * np.exp(-TIMES / 600)) * sine(100)
    assert cycle_of(Sample(values)).kind == "lasting"


@pytest.mark.parametrize("scale", [1e-200, 1, -1e200])
def test_the_whole_plot_sets_what_is_visible(scale):
    flat = 1 + 1e-5 * sine(100)
    assert cycle_of(Sample(scale * flat)).period == close(100, 1e-4)
    assert cycle_of(Sample(scale * (flat - np.exp(-TIMES / 50)))).kind is None


@pytest.mark.parametrize("every", [1, 7, 1000])
def test_the_first_half_counts_whatever_the_output(every):
    def period(initial):
        stage = {"immigration": "1 + 1e-5 * cos(2 * pi * t / 5)", "initial": initial}
        return simulate(discrete({"n": stage}), 100, every=every).cycles["n"].period

    assert (period(initial=1), period(initial=0)) == (5, None)


def test_a_small_oscillation_must_survive_a_change_of_accuracy():
    run = second_half(1 + 1e-3 * sine(100))
    confirmed = run._replace(again=lambda: run)
    assert find_cycle(confirmed, "n").period == close(100, 1e-4)
    ripple = run._replace(again=lambda: second_half(1 + 4e-3 * sine(200)))
    assert find_cycle(ripple, "n") == (None, None, "the oscillation is within the numerical error")
    on_a_slope = second_half(1 + TIMES / 4000 + 1.2e-2 * sine(100))
    assert find_cycle(on_a_slope, "n").kind == "lasting"
    assert find_cycle(on_a_slope._replace(rtol=0.05), "n").kind is None


def test_random_runs_must_agree():
    def shared(*periods):
        return shared_cycle([second_half(2 + sine(period)) for period in periods], "n")

    assert shared(98, 99, 100, 101, 300).period == close(100, 1e-4)
    assert "do not agree" in shared(99, 100, 101, 200, 300).reason


def test_cycles_that_cancel_in_the_mean_are_found_in_single_runs():
    shocks = {"shock": {"distribution": "normal(0, 0.12)"}}
    model = ricker("shock + 2.2", inputs=shocks)
    results = [simulate(model, 400, replicates=50, seed=1, every=every) for every in (1, 2, 7)]
    assert {result.cycles["n"].period for result in results} == {results[0].cycles["n"].period}
    assert results[0].cycles["n"].period == close(2, 0.01)
    assert pickle.loads(pickle.dumps(results[1])).cycles == results[1].cycles


@pytest.mark.parametrize("replicates", [1, 200])
def test_random_growth_has_no_cycle(replicates):
    for seed in range(3):
        cycles = simulate("wild_ass", 100, replicates=replicates, seed=seed).cycles
        assert {cycle.kind for cycle in cycles.values()} == {None}


def test_sparse_output_does_not_lengthen_a_random_cycle():
    result = simulate("blowfly_leslie", 600, individuals=True, seed=1, every=30)
    assert result.cycles["adult"].period == close(37.2, abs=0.3)


@pytest.mark.parametrize("day", [1e-3, 1e3])
def test_seasons_show_in_a_decline_in_any_unit_of_time(day):
    stage = {"mortality": f"(2 + 0.5 * sin(2 * pi * t / {day})) / {day}", "initial": 1}
    cycle = simulate(continuous({"n": stage}), 40 * day, every=3 * day).cycles["n"]
    assert (cycle.period, cycle.kind) == (close(day, 1e-4), "lasting")


def test_the_meal_moths_fade_and_then_have_no_cycle():
    assert simulate("plodia", 500).cycles["adult"].kind == "fading"
    assert simulate("plodia", 3000).cycles["adult"].period is None


def test_the_text_says_what_kind_of_cycle():
    assert "a lasting cycle with a period of 4 steps" in instar.report("salmon").findings[-1]
    assert "period" not in instar.report("squirrel").findings[-1]
    assert "irregular swings, with no" in str(simulate(ricker(3.5), 200))


def test_the_cycles_stand_if_the_error_cannot_be_measured():
    def fail():
        raise ComputationError("t = 1", "it blows up", "")

    model = ricker(2.3)
    result = Simulation(model, {}, replace(backends.run(model, 100), errors=fail))
    assert result.to_dict()["cycles"]["n"]["period"] == 2
    assert "error is unknown" in message(result, "accuracy")
