"""Ages and sizes in continuous time."""

import numpy as np
import pytest
from continuous.test_renewal import fission_by_events
from helpers import close, continuous
from scipy import stats
from scipy.integrate import dblquad, quad, solve_ivp

import instar
from instar import InputError, analyze, simulate
from instar.continuous.transport.problem import problem_of
from instar.continuous.transport.run import Resolution, Run
from instar.evaluation.evaluate import parameter_values


def runs(model, until, method, levels):
    problem = problem_of(model, parameter_values(model), until, method)
    for level in levels:
        run = Run(problem, np.linspace(0, until, 5), Resolution.at(level))
        yield run.solve(lambda _: None), run


def covered(result, name, expected, positions=slice(None)):
    return np.abs(result.series[name][positions] - expected).max() <= result.error["series"][
        name
    ] + 1e-9 * np.max(expected)


@pytest.mark.parametrize("method", ["ebt", "grid"])
def test_blowflies_by_age(method):
    result, expected = (
        simulate("blowfly_by_age", 200, every=50, method=method),
        [3472.3066, 203.30747, 567.47380],
    )
    assert result.series["adults"][[1, 2, 4]] == close(expected, 1e-4)
    assert covered(result, "adults", expected, [1, 2, 4])


@pytest.mark.long
def test_their_period():
    assert simulate("blowfly_by_age", 1000, rtol=1e-2).cycles["adults"].period == close(
        35.75, abs=0.1
    )


def test_fish():
    result = simulate("fish", 500, every=50)
    assert (result.series["resource"][-1], result.series["predator"][-1]) == close(
        (1.23876e-4, 1.36532e-4), 1e-4
    )
    assert result.method == "ebt"


@pytest.mark.parametrize("model", ["fission", fission_by_events()], ids=["flows", "events"])
@pytest.mark.long
def test_fission(model):
    result = simulate(model, 10, every=1)
    assert result.series["biomass"] == close(0.75 * np.exp(0.6 * result.time), 1e-4)
    assert covered(result, "biomass", 0.75 * np.exp(0.6 * result.time))


def test_medflies_approach_their_growth_rate():
    result = simulate("medfly", 200, every=1, rtol=1e-3)
    assert np.log(result.series["fly"][200] / result.series["fly"][199]) == close(0.41905662, 1e-3)


@pytest.mark.long
def test_blowflies_agree_as_delays_as_a_pde_and_as_a_leslie_matrix():
    exact = simulate("blowfly", 60, every=5, rtol=1e-9).series["adult"]
    for method, rtol in (("ebt", 1e-4), ("grid", 1e-3), ("leslie", 1e-2)):
        result = simulate("blowfly", 60, every=5, method=method, rtol=rtol)
        assert covered(result, "adult", exact)
        assert result.series["adult"] == close(exact, rtol, rtol * 200)
    errors = [
        np.abs(
            simulate(instar.convert("blowfly", step=step).model, 60, every=5).series["adult"]
            - exact
        ).max()
        for step in (0.04, 0.02)
    ]
    assert errors[0] / errors[1] == close(2, 0.1)
    assert errors[1] < 0.01 * exact.max()


def test_an_age_model_converts_to_a_leslie_model(tmp_path):
    instar.convert("medfly", tmp_path / "a.toml", step=0.02)
    assert instar.analyze(tmp_path / "a.toml").r == close(0.41905662, 2e-3)
    with pytest.raises(InputError, match="not an age"):
        instar.convert("fish", step=0.1)


@pytest.mark.parametrize(
    ("method", "jump", "order"),
    [("ebt", 0, 2.8), ("ebt", 1, 1.8), ("grid", 0, 1.9), ("grid", 1, 1.7), ("leslie", 0, 0.9)],
)
def test_orders_against_an_exact_solution(method, jump, order):
    stage = {
        "state": {"a": [0, 12]},
        "growth": {"a": 1},
        "mortality": f"0.05 * a + {jump} * 0.5 * (a > 4.1)",
        "initial": {"density": "exp(-2 * (a - 3) ** 2)"},
    }
    exact = quad(
        lambda a: np.exp(
            -2 * (a - 3) ** 2 - 0.05 * (3 * a + 4.5) - jump * 0.5 * np.clip(a - 1.1, 0, 3)
        ),
        0,
        9,
        points=[1.1, 4.1],
        epsabs=1e-13,
    )[0]
    errors = [
        abs(series["n"][-1] - exact)
        for series, _ in runs(continuous({"n": stage}), 3, method, range(2, 6))
    ]
    assert -np.polyfit(range(4), np.log2(errors), 1)[0] > order


@pytest.mark.parametrize("method", ["ebt", "grid"])
def test_numbers_are_conserved_to_round_off(method):
    model = continuous(
        {
            "small": {
                "state": {"z": [0, 2]},
                "growth": {"z": "0.3 + z * (1 + sin(t)) / 4"},
                "next": "large",
                "initial": [{"count": 5, "z": "uniform(0, 1)"}, {"count": 1, "z": 0.3}],
            },
            "large": {
                "state": {"z": [1, 9]},
                "growth": {"z": "-0.5"},
                "next": "resting",
                "becomes": {"resting": "0.1 * z"},
            },
            "resting": {"duration": 1.3, "next": "done"},
            "done": {"becomes": {"small": {"rate": 0.2, "z": 0}}},
        }
    )
    for series, _ in runs(model, 12, method, range(3)):
        assert sum(series.values()) == close(np.full(5, 6), 1e-12)
        assert series["done"].max() > 1


def test_a_cohort_does_not_spread():
    stage = {"state": {"z": [0, 20]}, "growth": {"z": 1}, "initial": {"count": 1, "z": 2}}
    series = simulate(
        continuous({"n": stage}, define={"spread": "total(n, (z - 2 - t) ** 2)"}), 10
    ).series
    assert series["spread"].max() < 1e-20


def test_diffusion_spreads_at_the_stated_rate():
    result = simulate("diffusion", 4, every=1)
    assert (result.method, covered(result, "variance", 0.25 + 0.2 * result.time)) == ("grid", True)
    assert result.series["variance"] == close(0.25 + 0.2 * result.time, 1e-4)
    density = result.to_xarray().plant_by_state[-1]
    assert density.values == close(
        100 * np.exp(-0.4) * stats.norm(7, 1.05**0.5).pdf(density.plant_size), abs=0.05
    )
    with pytest.raises(InputError, match="has diffusion"):
        simulate("diffusion", 4, method="ebt")


@pytest.mark.parametrize("method", ["ebt", pytest.param("grid", marks=pytest.mark.long)])
def test_growth_stalls_at_the_asymptote_and_nobody_leaves(method):
    stage = {"state": {"z": [0, 1]}, "growth": {"z": "1 - z"}, "immigration": {"rate": 1, "z": 0}}
    result = simulate(
        continuous({"n": stage}, define={"sizes": "total(n, z)"}),
        30,
        method=method,
        rtol=1e-3,
    )
    assert (result.series["n"][-1], result.series["sizes"][-1]) == close((30, 29), 1e-3)


def test_cohorts_stay_few_in_long_runs():
    (_, short), (_, long) = (
        next(runs(instar.example("von_bertalanffy"), until, "ebt", [2])) for until in (200, 2000)
    )
    assert long.solver.train.counts[0] <= 1.2 * short.solver.train.counts[0]
    assert long.work < 12 * short.work


@pytest.mark.parametrize("method", ["ebt", "grid"])
def test_competition_from_larger_individuals(method):
    stage = {"state": {"z": [0, 1]}, "mortality": "total(n, z > self.z)", "initial": {"density": 2}}
    result = simulate(continuous({"n": stage}), 3, every=1, method=method)
    assert result.series["n"] == close(2 / (1 + result.time), 1e-4)


def test_competition_within_a_cohort_has_a_closed_form():
    adult = instar.example("plodia_cohort_density").to_dict()["stages"]["adult"] | {
        "mortality": 0.2,
        "produces": {"larva": 9.4},
    }
    twin = continuous(
        {
            "larva": {"duration": 28, "next": {"adult": "1 / (1 + 0.056 * lag(eggs, 28))"}},
            "adult": adult,
        },
        define={"eggs": "entries(larva)"},
    )
    result, exact = (
        simulate("plodia_cohort_density", 100, every=10, rtol=1e-3),
        simulate(twin, 100, every=10).series["adult"],
    )
    assert result.series["adult"] == close(exact, 2e-3)
    assert covered(result, "adult", exact)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("lognormal(1.5, 0.3)", stats.lognorm(0.3, scale=np.exp(1.5))),
        ("uniform(2, 6)", stats.uniform(2, 4)),
    ],
)
def test_other_distributions_of_duration(text, law):
    result = simulate(
        continuous({"young": {"duration": text, "next": "old", "immigration": 1}, "old": {}}),
        10,
        every=2.5,
    )
    assert result.series["old"] == close(
        [quad(law.cdf, 0, t, points=[2, 6][: int(t // 3.5)] or None)[0] for t in result.time],
        3e-4,
        1e-4,
    )


def test_rates_may_depend_on_age_in_a_timed_stage():
    young = {
        "duration": 4,
        "mortality": "0.1 * age + 0.2 * progress",
        "next": "old",
        "initial": 1,
        "immigration": 1,
    }
    assert simulate(continuous({"young": young, "old": {}}), 10).series["old"][-1] == close(
        7 * np.exp(-1.2), 1e-4
    )


def test_lags_and_pulses_reach_structured_stages():
    stage = {
        "mortality": "0.1 + lag(n, 2) / 100",
        "produces": {"n": 0.5},
        "immigration": "100 * (3 < t < 3.1)",
        "initial": 1,
    }
    exact = simulate(continuous({"n": stage}), 20, every=1).series["n"]
    result = simulate(continuous({"n": stage}), 20, every=1, method="ebt")
    assert covered(result, "n", exact)
    assert result.series["n"] == close(exact, 2e-4)


def test_length_and_weight_follow_one_fish():
    def slopes(t, y):
        food = 1 + 0.6 * np.sin(2 * np.pi * t)
        return 0.5 * food * (8 - y[0]), 4 * (food * y[0] ** 3 - y[1])

    document = instar.example("length_weight").to_dict()
    document["stages"]["fish"]["produces"]["fish"]["rate"] = 0
    result = simulate(instar.Model(**document), 3, every=0.25)
    weights = solve_ivp(slopes, (0, 3), [1, 1], t_eval=result.time, rtol=1e-10).y[1]
    assert result.series["biomass"] == close(100 * np.exp(-0.5 * result.time) * weights, 1e-4)
    assert np.diff(weights).min() < 0
    assert simulate("length_weight", 3).to_xarray().fish_by_state.dims == (
        "snapshot",
        "fish_length",
        "fish_weight",
    )


def test_warmth_brings_adult_grasshoppers_earlier():
    for warming in (0, 3):
        result = simulate("grasshoppers", 120, every=0.25, set={"warming": warming}, rtol=1e-3)
        progress = np.cumsum(np.maximum(result.series["temperature"] - 15, 0)) * 0.25 / 450
        assert np.argmax(result.series["adults"] > 0.01) == close(np.argmax(progress > 0.9), abs=2)


def test_spiders_never_outgrow_their_cap_and_thin_the_grasshoppers():
    hunted, spared = (
        simulate("grasshoppers_spiders", 300, every=1, set={"attack": a}, rtol=1e-3).series
        for a in (0.4, 0)
    )
    assert np.diff(np.log(hunted["spider"])).max() == close(0.04, 1e-3)
    assert hunted["hopper"][-1] < 0.9 * spared["hopper"][-1]


def test_egg_eaters_reduce_to_ordinary_equations():
    def slopes(_, y):
        escaping = y[0] / (1 + 0.1 * y[1])
        return escaping - 0.4 * y[0], (0.005 * escaping - 0.3) * y[1]

    result = simulate("egg_eaters", 60, every=2)
    exact = solve_ivp(slopes, (0, 60), [100, 10], t_eval=result.time, rtol=1e-11, atol=1e-11).y
    assert covered(result, "prey", exact[0])
    assert result.series["predator"] == close(exact[1], 1e-4)


def test_both_methods_agree_on_two_maturity_variables():
    cohorts, cells = (
        simulate("two_maturities", 30, every=5, method=m, rtol=1e-3) for m in ("ebt", "grid")
    )
    for name in ("prey", "hunters"):
        gap = np.abs(cohorts.series[name] - cells.series[name]).max()
        assert (
            gap
            <= cohorts.error["series"][name] + cells.error["series"][name]
            < 3e-3 * cells.series[name].max()
        )


def test_the_open_area_of_a_mussel_bed():
    exact = dblquad(lambda a, s: 5 * (s - 0.5 * a) * np.exp(-0.1 * a**2), 0, 4, 0, lambda s: 2 * s)[
        0
    ]
    result = simulate("mussel_patches", 10, every=5, rtol=1e-3)
    assert (result.series["open_area"][-1], covered(result, "open_area", exact, -1)) == (
        close(exact, 1e-3),
        True,
    )


@pytest.mark.parametrize("kind", ["heat-map", "snapshots", "cohorts"])
def test_plots(kind, tmp_path):
    simulate("von_bertalanffy", 20, rtol=1e-2).save(tmp_path / "a.png", kind)
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.parametrize("method", ["ebt", "grid"])
def test_a_short_season_is_not_stepped_over(method):
    stage = {"state": {"z": [0, 10]}, "growth": {"z": 0.01}, "initial": {"count": 1, "z": 1}}
    model = continuous({"P": {**stage, "mortality": "0.1 if sin(2*pi*t) > 0.9 else 0"}})
    result = simulate(model, 100, every=100, method=method)
    assert result.series["P"][-1] == close(np.exp(-10 * np.arccos(0.9) / np.pi), 1e-4)


def test_a_short_season_in_a_delay_model():
    model = continuous({"P": {"immigration": "100 if sin(2*pi*t) > 0.999 else 0"}})
    assert simulate(model, 30).series["P"][-1] == close(3000 * np.arccos(0.999) / np.pi)


@pytest.mark.parametrize("width", [0.1, 0.01])
def test_a_narrow_peak_of_fertility(width):
    births = {"P": {"rate": f"0.5 + 1000 * exp(-((z - 5.3) / {width}) ^ 2)", "z": 0}}
    stage = {"state": {"z": [0, 50]}, "growth": {"z": 1}, "mortality": 1, "produces": births}
    peak = 1000 * width * np.sqrt(np.pi) * np.exp(width**2 / 4 - 5.3)
    assert close(0.5 + peak) == analyze(continuous({"P": stage})).R0


def test_error_covers_steps_that_the_outputs_set():
    stage = {"state": {"z": [0, 10]}, "growth": {"z": 1}, "initial": {"count": 1, "z": 0}}
    result = simulate(continuous({"P": {**stage, "mortality": "z"}}), 5)
    assert covered(result, "P", np.exp(-(result.time**2) / 2))


@pytest.mark.parametrize("method", ["ebt", "grid", "leslie"])
def test_density_in_a_stage_with_a_duration(method):
    stage = {"duration": 1.5, "mortality": "0.1 * density(a)", "immigration": 1}
    result = simulate(continuous({"a": stage}), 3, every=1, method=method, rtol=1e-3)
    assert result.series["a"] == close(10 * np.log1p(0.1 * np.minimum(result.time, 1.5)), 1e-3)


AGED = {"duration": 5, "initial": {"count": 1, "age": "uniform(0, 1)"}}
NOT_A_NUMBER = r" at t = (1|0\.99).*not a number"


@pytest.mark.parametrize("method", ["ebt", "grid", "leslie"])
@pytest.mark.parametrize(
    ("stage", "message"),
    [
        ({"duration": 5, "immigration": "-t"}, "a.immigration at t = .*the rate is -"),
        ({"immigration": "sqrt(1 - t)"}, "a.immigration" + NOT_A_NUMBER),
        (AGED | {"mortality": "sqrt(1 - t)"}, "a.mortality" + NOT_A_NUMBER),
        (AGED | {"mortality": "sqrt(2 - age)"}, "a.mortality at t = .*not a number"),
        (AGED | {"produces": {"a": "sqrt(-1 - t)"}}, "a.produces.a at t = 0: .*not a number"),
        (AGED | {"next": {"a": "sqrt(1 - t)"}}, "a.next.* at t = .*not a number"),
    ],
)
def test_an_impossible_rate_is_refused_with_its_place(method, stage, message):
    with pytest.raises(InputError, match=message):
        simulate(continuous({"a": stage}), 6, every=3, method=method)


@pytest.mark.parametrize("method", ["ebt", "grid"])
def test_growth_that_is_not_a_number_is_refused(method):
    stage = {"state": {"z": [0, 9]}, "growth": {"z": "sqrt(1 - t)"}}
    stage["initial"] = {"count": 1, "z": 1}
    with pytest.raises(InputError, match="a.growth.z" + NOT_A_NUMBER):
        simulate(continuous({"a": stage}), 2, every=1, method=method)


@pytest.mark.parametrize("method", ["ebt", "grid", "leslie"])
def test_a_population_that_blows_up_is_named(method):
    model = continuous({"calm": {"initial": 1}, "a": {"produces": {"a": "a"}, "initial": 1}})
    with pytest.raises(instar.ComputationError, match=r"stages.a at t = .*blows up"):
        simulate(model, 3, every=1, method=method)


@pytest.mark.parametrize(
    "founders",
    [
        {"count": 1, "z": "uniform(0, 2)"},
        [{"count": 0.5, "z": z} for z in (1 - 3**-0.5, 1 + 3**-0.5)],
    ],
    ids=["spread", "two sizes"],
)
def test_those_who_leave_together_keep_their_own_sizes(founders):
    young = {"duration": 1, "state": {"z": [0, 2]}, "next": "old", "initial": founders}
    model = continuous(
        {"young": young, "old": {"state": {"z": [0, 2]}}}, define={"squares": "total(old, z^2)"}
    )
    assert simulate(model, 2, every=2, rtol=1e-2).series["squares"][-1] == close(4 / 3, 1e-2)


SIZED = {"state": {"z": [0, 4]}, "growth": {"z": 1}, "immigration": {"rate": 1, "z": 0.5}}


@pytest.mark.parametrize(
    ("young", "growth", "squares"),
    [
        (SIZED | {"state": {"z": [0, 2.5]}}, 1, (5.5**3 - 2.5**3) / 3),
        (SIZED | {"duration": 2}, 0, 3 * 2.5**2),
        (SIZED | {"duration": 2, "growth": {"z": "z / 2"}}, 0, 3 * (0.5 * np.e) ** 2),
        (SIZED | {"duration": 2, "immigration": {"rate": 1, "z": "t / 2"}}, 0, (3.5**3 - 8) / 1.5),
    ],
    ids=["at a size", "after a time", "with faster growth", "from a changing size"],
)
def test_cohorts_carry_their_size_into_the_next_stage(young, growth, squares):
    old = {"state": {"z": [0, 9]}, "growth": {"z": growth}}
    model = continuous(
        {"young": young | {"next": "old"}, "old": old}, define={"squares": "total(old, z^2)"}
    )
    result = simulate(model, 5, every=5)
    assert result.method == "ebt"
    assert result.series["squares"][-1] == close(squares, 1e-4)


@pytest.mark.parametrize("method", ["ebt", "grid"])
def test_growth_from_nothing_is_no_blow_up(method):
    model = continuous(
        {"a": {"immigration": "t^2"}}, variables={"v": {"change": "t^3", "initial": 0}}
    )
    series = simulate(model, 3, every=3, method=method).series
    assert (series["a"][-1], series["v"][-1]) == close((9, 81 / 4))


PULSED = {"a": {"duration": 1.5, "initial": 2}}


@pytest.mark.parametrize("method", ["ebt", "leslie"])
@pytest.mark.parametrize(
    "words",
    [
        {"immigration": "min(deaths(a), 1)"},
        {"immigration": "deaths(a) ** 2"},
        {"immigration": "lag(dying, 1)"},
        {"mortality": "deaths(a)", "initial": 1},
    ],
    ids=str,
)
def test_a_pulse_that_cohorts_cannot_pass_on_is_refused(method, words):
    with pytest.raises(instar.ComputationError, match=r"stages.a at t = 1.5.*all at once"):
        simulate(
            continuous(PULSED | {"b": words}, define={"dying": "deaths(a)"}),
            3,
            every=1,
            method=method,
        )


def test_a_pulse_passes_through_what_is_proportional_to_it():
    stages = PULSED | {"b": {"immigration": "(1 + t) * deaths(a) / 2 if t > 1 else 0"}}
    series = simulate(continuous(stages), 3, every=1, method="ebt").series
    assert series["b"] == close([0, 0, 2.5, 2.5])


@pytest.mark.parametrize("method", ["ebt", "leslie"])
def test_the_flow_out_of_a_timed_stage_can_be_read(method):
    stages = {"a": {"duration": 1, "immigration": 2, "next": "b"}, "b": {}}
    stages["c"] = {"mortality": "0.1 * entering", "initial": 1}
    model = continuous(stages, define={"entering": "entries(b)"})
    ((series, _),) = runs(model, 6, method, [3])
    assert (series["entering"][-1], series["c"][-1]) == close((2, np.exp(-1)), 0.01)


@pytest.mark.parametrize("change", ["deaths(a) ** 2", "sqrt(deaths(a))", "min(deaths(a), 1)"])
def test_cohorts_give_a_function_of_the_flow_that_finishes_a_stage(change):
    stage = {"duration": 1, "mortality": 0.2, "immigration": "2 * sin(t) ** 2"}
    model = continuous({"a": stage}, variables={"x": {"change": change}})
    found = simulate(model, 4, every=2, method="ebt", rtol=1e-2)
    exact = simulate(model, 4, every=2, method="delay").series["x"]
    assert found.series["x"] == close(exact, abs=found.error["series"]["x"])
    assert found.series["x"] == close(exact, 1e-2)
