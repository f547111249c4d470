"""The solver for delay equations."""

import signal

import numpy as np
import pytest
from helpers import close, codes, continuous
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import instar
from instar import ComputationError, InputError, simulate
from instar.continuous.delay.solver import solve_delays
from instar.evaluation import native
from instar.evaluation.evaluate import parameter_values


def at(result, name, times):
    return result.to_pandas()[name][times].to_numpy()


def test_blowflies():
    result = simulate("blowfly", 500, every=50)
    expected = np.array([3416.778238, 270.3576010, 1949.080464, 597.7590944])
    assert at(result, "adult", [50, 100, 200, 500]) == close(expected)
    assert (
        np.abs(at(result, "adult", [50, 500]) - expected[[0, 3]]).max()
        < result.error["series"]["adult"]
        < 1e-2
    )
    assert result.warnings == []


def test_blowfly_cycles_have_double_peaks():
    result = simulate("blowfly", 2000, every=0.25)
    cycle, adults = result.cycles["adult"], result.series["adult"][4000:]
    assert cycle.period == close(36.93, abs=0.1)
    assert (cycle.min, cycle.max) == close((126.06, 5085.3), 1e-3)
    peaks = np.sum((adults[1:-1] > adults[:-2]) & (adults[1:-1] > adults[2:]))
    assert peaks == close(2 * 1000 / 36.93, abs=2)
    late = simulate("blowfly", 20_000).cycles["adult"]
    assert (late.min, late.max) == close((141.21, 5013.3), 1e-3)


def test_without_the_delay_they_settle():
    result = simulate("blowfly_no_delay", 500)
    assert (result.series["adult"][-1], result.cycles["adult"].period) == (close(2013.053282), None)


def test_plodia():
    result = simulate("plodia", 500, every=100)
    assert at(result, "larva", [100, 500]) == close([3416.567579, 2759.884401])
    assert at(result, "adult", [100, 500]) == close([79.8562447, 42.2149188])
    cycle = simulate("plodia", 1500).cycles["adult"]
    assert (cycle.period, cycle.settled) == (close(2 * np.pi / 0.187768511, 1e-3), False)


def test_plodia_with_a_fixed_adult_lifetime():
    result = simulate("plodia_fixed_lifetime", 6000, every=100)
    assert result.to_pandas().loc[100].tolist() == close([5765.897845, 84.10592217])
    cycle = result.cycles["adult"]
    assert (cycle.period, cycle.min, cycle.max) == close((31.282, 0.6146, 209.585), 1e-3)


def test_competition_within_a_cohort_lengthens_the_cycle():
    assert 2 * 28 < simulate("plodia_cohort", 3000).cycles["adult"].period < 4 * 28


def test_slow_growth_agrees_with_a_chain_in_progress():
    def chain(cells):
        def slopes(_, y):
            moving = np.exp(-0.002 * y[:-1].sum()) * cells * y[:-1]
            return np.append(3 * y[-1], moving) - np.append(moving + 0.5 * y[:-1], y[-1])

        return solve_ivp(slopes, (0, 8), np.eye(cells + 1)[-1] * 10, rtol=1e-9, atol=1e-9).y[-1, -1]

    coarse, middle, fine = map(chain, (100, 200, 400))
    result = simulate("slow_growth", 200, every=1)
    assert result.series["adult"][8] == close((8 * fine - 6 * middle + coarse) / 3, 2e-6)
    assert result.to_pandas().iloc[-1].tolist() == close([393.5975041, 98.3993760])


def test_the_order_is_at_least_seven():
    model = continuous({"young": {"duration": 2, "next": "old", "immigration": "2 + sin(3 * t)",
    "mortality": 0.1},
                        "old": {"mortality": 0.5}})  # fmt: skip
    times = np.linspace(0, 40, 801)
    late = np.maximum(times - 2, 0)
    exact = np.exp(-0.2) * (
        4 * (1 - np.exp(-late / 2))
        + (0.5 * np.sin(3 * late) - 3 * np.cos(3 * late) + 3 * np.exp(-late / 2)) / 9.25
    )
    errors = [
        np.abs(solve_delays(model, {}, times, 1e9, step).series["old"] - exact).max()
        for step in (1, 0.5, 0.25)
    ]
    assert np.all(np.log2(np.divide(errors[:-1], errors[1:])) > 7)


def test_the_output_grid_changes_nothing():
    fine, coarse = (simulate("plodia", 140, every=every).to_pandas() for every in (0.1, 7))
    assert fine.loc[coarse.index].to_numpy() == close(coarse.to_numpy(), 1e-14)


@pytest.mark.parametrize("duration", [1e-6, 1e-9, 0])
def test_a_vanishing_delay_gives_the_model_without_the_stage(duration):
    adult = {"mortality": 0.27, "initial": 100}
    without = continuous(
        {"adult": adult | {"produces": {"adult": "0.91 * 8.5 * exp(-adult / 600)"}}}
    )
    young = {"duration": duration, "next": {"adult": 0.91}}
    if duration:
        young = {"duration": duration, "next": "adult", "mortality": -np.log(0.91) / duration}
    brief = continuous(
        {"young": young, "adult": adult | {"produces": {"young": "8.5 * exp(-adult / 600)"}}}
    )
    assert simulate(brief, 100).series["adult"] == close(
        simulate(without, 100).series["adult"], 1e-6 + 10 * duration
    )


def test_founders_leave_a_timed_stage_together():
    first = {"duration": 4, "mortality": 0.1, "next": {"second": 0.5, "last": 0.25},
             "initial": [8, {"count": 4, "progress": 0.75}, {"count": 2, "age": 4}]}  # fmt: skip
    model = continuous(
        {"first": first, "second": {"development": 0.5, "next": "last"}, "last": {}},
        variables={"dead": {"change": "deaths(first)"}},
    )
    result, (one, four) = simulate(model, 8, every=1), np.exp([-0.1, -0.4])
    assert result.series["first"][:5] == close([12, 8 * one, 8 * one**2, 8 * one**3, 0])
    assert result.series["second"] == close(
        [1, 1 + 2 * one, 2 * one, 0, 4 * four, 4 * four, 0, 0, 0]
    )
    assert result.to_pandas().sum(axis=1).to_numpy() == close(np.full(9, 14), 1e-9)


@pytest.mark.parametrize(
    ("timing", "lengths"),
    [
        ({"duration": 2.5}, [2.5]),
        ({"development": 0.4}, [2.5]),
        ({"duration": "choice([1.5, 3.5])"}, [1.5, 3.5]),
    ],
)
@pytest.mark.parametrize("starts", [[0.5], [1], [0.5, 0.5], [0, 0.25, 0.25, 0.75]])
def test_founders_finish_what_is_left_of_their_stage(timing, lengths, starts):
    initial = [{"count": 1 + i, "progress": start} for i, start in enumerate(starts)]
    young = timing | {"mortality": 0.1, "next": "old", "initial": initial}
    result = simulate(continuous({"young": young, "twin": young, "old": {}}), 4.2, every=0.6)
    ends = np.outer(lengths, 1 - np.array(starts))
    counts = (1 + np.arange(len(starts))) / len(lengths)
    time = result.time[:, None, None]
    waiting = np.sum(counts * np.exp(-0.1 * time) * (time < ends), axis=(1, 2))
    finished = np.sum(counts * np.exp(-0.1 * ends) * (time >= ends), axis=(1, 2))
    assert result.series["young"] == close(waiting)
    assert result.series["old"] == close(2 * finished)


COHORT = {"duration": 1.5, "initial": 2}
"""Both die at t = 1.5."""


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("3 * dying", [0, 0, 6, 6]),
        ("lag(dying, 1)", [0, 0, 0, 2]),
        ("lag(losing, 1)", [0, 0, 0, -2]),
        ("max(dying - 1, 0)", [0, 0, 2, 2]),
        ("min(dying, 1)", [0, 0, 0, 0]),
        ("dying / (1 + dying)", [0, 0, 0, 0]),
    ],
)
def test_a_pulse_is_the_limit_of_a_brief_flow(change, expected):
    model = continuous(
        {"a": COHORT},
        define={"dying": "deaths(a)", "losing": "-deaths(a)"},
        variables={"x": {"change": change}},
    )
    assert simulate(model, 3, every=1).series["x"] == close(expected)


@pytest.mark.parametrize(
    "words",
    [
        {"immigration": "deaths(a) ** 2"},
        {"immigration": "exp(deaths(a))"},
        {"mortality": "deaths(a)", "initial": 1},
        {"mortality": "deaths(a)", "initial": 1, "duration": 9},
        {"development": "0.1 + deaths(a)", "initial": 1},
    ],
)
def test_a_pulse_that_makes_a_rate_infinite_is_refused(words):
    with pytest.raises(ComputationError, match=r"stages.b at t = 1.5: individuals finish a stage"):
        simulate(continuous({"a": COHORT, "b": words}), 3)


def test_a_pulse_does_nothing_to_a_capped_rate_or_an_empty_stage():
    stages = {
        "a": COHORT,
        "capped": {"mortality": "min(deaths(a), 5)", "initial": 1},
        "later": {"mortality": "deaths(a)", "duration": 9, "immigration": "t > 2"},
    }
    assert simulate(continuous(stages), 3).to_pandas().iloc[-1].tolist() == close([0, 1, 1])


@pytest.mark.parametrize("timing", [{"duration": 9}, {"development": 0.1}])
def test_a_loss_that_is_no_number_is_refused_in_a_timed_stage(timing):
    with pytest.raises(InputError, match=r"stages.n.mortality at t = 1.*not a number"):
        simulate(continuous({"n": timing | {"mortality": "sqrt(1 - t)", "initial": 1}}), 3)


def test_those_who_enter_while_development_has_stopped_finish_together():
    young = {
        "development": "0 if t < 10 else 0.5",
        "immigration": 3,
        "mortality": 0.1,
        "next": "old",
    }
    result = simulate(continuous({"young": young, "old": {}}), 20, every=1)
    waiting = 30 * (1 - np.exp(-1)) * np.exp(-0.2)
    assert result.series["old"][[11, 12, 20]] == close([0, waiting, waiting + 24 * np.exp(-0.2)])


def test_development_that_fades_in_and_out_conserves_individuals():
    young = {"development": "max(sin(t), 0) * 0.3", "immigration": 1, "next": "old"}
    result = simulate(continuous({"young": young, "old": {}}), 40, every=0.5, rtol=1e-8)
    clock = np.linspace(0, 40, 400_001)
    progress = 0.3 * (
        2 * (clock // (2 * np.pi)) + 1 - np.cos(np.minimum(clock % (2 * np.pi), np.pi))
    )
    entered = clock[np.maximum(progress.searchsorted(progress[::5000] - 1, "right") - 1, 0)]
    assert result.series["old"] == close(entered, abs=2e-4)
    assert result.series["old"] + result.series["young"] == close(result.time, 1e-7)


def test_the_insect_rests_over_winter():
    series = simulate("degree_days", 3 * 365, every=1).to_pandas()
    assert series.larva[440] / series.larva[300] == close(np.exp(-0.01 * 140))
    assert series.adult[440] < 1e-3 < series.adult[560]


def test_a_temperature_table_drives_development():
    days, degrees = np.arange(0, 61.0), 15 + 8 * np.sin(np.arange(61))
    model = continuous(
        {
            "young": {"development": "max(heat - 10, 0) / 150", "next": "old", "initial": 1},
            "old": {},
        },
        inputs={"heat": {"values": degrees, "times": days}},
    )
    result = simulate(model, 60, every=0.001)
    warmth = np.maximum(np.interp(result.time, days, degrees) - 10, 0)
    assert result.series["old"].argmax() == close(
        np.argmax(np.cumsum(warmth) * 0.001 >= 150), abs=1.5
    )


@pytest.mark.parametrize("sd", [10, 5, 3, 7, 0.9])
def test_gamma_durations(sd):
    young = {"duration": f"gamma(mean=10, sd={sd})", "mortality": 0.05, "next": "old", "initial": 1}
    result, law = (
        simulate(continuous({"young": young, "old": {}}), 20, every=2),
        stats.gamma(100 / sd**2, scale=sd**2 / 10),
    )
    assert result.series["young"] == close(
        law.sf(result.time) * np.exp(-0.05 * result.time), abs=1e-6
    )
    assert result.series["old"][-1] == close(
        quad(lambda a: law.pdf(a) * np.exp(-0.05 * a), 0, 20)[0]
    )


def test_a_choice_of_durations_and_leaving_early():
    young = {
        "duration": "choice([1, 3], [1, 3])",
        "becomes": {"gone": 0.2},
        "next": "old",
        "immigration": 1,
    }
    final = simulate(continuous({"young": young, "old": {}, "gone": {}}), 10).to_pandas().iloc[-1]
    assert (final.old, final.sum()) == close(
        (0.25 * 9 * np.exp(-0.2) + 0.75 * 7 * np.exp(-0.6), 10)
    )


def test_lags_start_from_the_initial_value():
    model = continuous({}, variables={"x": {"initial": 1, "change": "-lag(x, 1)"}})
    assert simulate(model, 3, every=1).series["x"] == close([1, 0, -1 / 2, -1 / 6], 1e-9, 1e-10)


def test_flows_and_brief_pulses():
    stage = {"immigration": "1000 if 50 < t < 50.001 else 0", "mortality": 0.1}
    model = continuous({"n": stage | {"immigration": stage["immigration"] + " + (t % 30 < 0.01)"}},
                       define={"dying": "deaths(n)"},
                       variables={"entered": {"change": "entries(n)"}})  # fmt: skip
    series = simulate(model, 100).series
    assert (series["entered"][-1], *series["dying"]) == close((1.04, *0.1 * series["n"]))


def test_a_deep_trough_recovers_accurately():
    plain = continuous(
        {"n": {"mortality": "1 if t < 40 else 0", "produces": {"n": "t >= 40"}, "initial": 1000}}
    )
    assert simulate(plain, 80, every=40).series["n"] == close(
        [1000, 1000 * np.exp(-40), 1000], 1e-6, 0
    )
    timed = continuous({"n": {"duration": 5, "immigration": "1000 if t < 10 else 2e-13"}})
    assert simulate(timed, 30, every=10).series["n"] == close([0, 5000, 1e-12, 1e-12], 1e-9, 0)


def test_stiff_models_finish():
    model = continuous(
        {"a": {"becomes": {"b": 1e7}, "mortality": 0.1, "initial": 1}, "b": {"becomes": {"a": 3e7}}}
    )
    solution = solve_delays(model, {}, np.array([0, 50.0]), 1e-7)
    assert solution.series["a"][-1] == close(
        expm(50 * np.array([[-1e7 - 0.1, 3e7], [1e7, -3e7]]))[0, 0], 1e-5
    )
    assert solution.steps < 1000
    changes = {
        "x": "-0.04 * x + 1e4 * y * z",
        "y": "0.04 * x - 1e4 * y * z - 3e7 * y ** 2",
        "z": "3e7 * y ** 2",
    }
    robertson = continuous(
        {}, variables={k: {"change": v, "initial": int(k == "x")} for k, v in changes.items()}
    )
    assert simulate(robertson, 40).series["x"][-1] == close(0.7158270687)


def test_a_state_slides_along_a_threshold():
    result = simulate(
        continuous({"n": {"produces": {"n": 1}, "mortality": "3 if n > 100 else 0", "initial": 1}}),
        20,
    )
    assert (result.series["n"][-1], codes(result)) == (close(100), ["sliding"])


def test_failures_name_the_stage_and_the_time():
    with pytest.raises(ComputationError, match=r"stages.n at t = 2: it blows up"):
        simulate(
            continuous({"other": {"initial": 1}, "n": {"produces": {"n": "n"}, "initial": 0.5}}), 5
        )
    with pytest.raises(InputError, match=r"stages.n.mortality at t = 1\.?\d*: the rate is -"):
        simulate(continuous({"n": {"mortality": "1 - t", "initial": 1}}), 3)
    with pytest.raises(InputError, match=r"stages.n.mortality at t = 1: .* not a number"):
        simulate(continuous({"n": {"mortality": "sqrt(1 - t)", "initial": 1}}), 3)


def test_history_stays_bounded_and_parameters_never_recompile():
    model = instar.example("blowfly")
    short, long = (
        solve_delays(model, parameter_values(model), np.array([0, end]), 1e-6) for end in (5e3, 5e4)
    )
    assert long.segments <= 2 * short.segments < 100
    assert long.steps == close(10 * short.steps, 0.1)
    simulate("measles", 10)
    compiled = native.compiled.cache_info().misses
    simulate(model.with_parameters(q=3, tau=2), 10)
    simulate("measles", 10, set={"shape": 2.5})
    assert native.compiled.cache_info().misses == compiled


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
def test_a_long_run_can_be_interrupted():
    simulate("blowfly", 1)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    with pytest.raises(KeyboardInterrupt):
        simulate("blowfly", 1e9)
    signal.signal(signal.SIGALRM, previous)


def test_python_functions_are_called_from_compiled_code():
    model = continuous(
        {"n": {"mortality": lambda n, k: k[1] * n, "initial": 1}}, parameters={"k": [0, 2]}
    )
    assert simulate(model, 3).series["n"][-1] == close(1 / 7)
    with pytest.raises(ComputationError, match="KeyError"):
        simulate(continuous({"n": {"mortality": lambda n: {}[n], "initial": 1}}), 3)


def test_lotka_volterra_keeps_its_invariant():
    prey, predator = simulate("lotka_volterra", 200).series.values()
    assert np.ptp(0.02 * prey - 0.5 * np.log(prey) + 0.1 * predator - np.log(predator)) < 1e-6


def test_the_parasitoid_that_uses_younger_hosts_wins():
    series = simulate("parasitoids", 4000, every=1000).to_pandas()
    assert series.resident[1000] > 1 > 1e-6 > series.resident[4000]
    assert series.invader[4000] > 1
    assert series.adult[4000] < series.adult[1000] / 1.3


def test_measles_recurs_and_infects_most_children():
    result = simulate("measles", 40 * 365, every=1)
    assert result.cycles["cases"].period / 365 == close(2, 1e-2)
    assert result.series["cases"][-7300:].mean() == close(27.5 * (1 - 1 / 17), 0.01)


def test_check_prints_the_derived_equations():
    result = instar.check("plodia")
    assert "M_larva(t) = R_larva(t - tau) * P_larva(t)" in result.equations
    assert (
        "d adult/dt = M_larva(t) + (20 if t < 1 else 0) - adult_mortality * adult"
        in result.equations
    )
    assert r"D_{\mathrm{larva}}(t) = \alpha  \, \mathrm{larva}" in result.latex
