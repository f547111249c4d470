"""Random inputs, whole individuals and the risk of extinction."""

import tracemalloc

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete
from scipy import stats
from scipy.optimize import brentq

import instar
from instar import InputError, simulate, viability


def within(value, expected, error, sigmas=4):
    return np.all(np.abs(value - expected) <= sigmas * error + 1e-9)


def risk_is(result, expected):
    return within(
        result.extinction_probability,
        expected,
        np.sqrt(expected * (1 - expected) / result.replicates),
    )


def test_hudsonia(data, run):
    files = sorted((data / "hudsonia").glob("*.csv"))
    _, result, _ = run(
        "viability",
        *files,
        "--until",
        50,
        "--threshold",
        100,
        "--initial",
        "4264,3,30,16,25,5",
        "--seed",
        1,
        "--json",
    )
    assert result["stochastic_growth_rate"] == close(
        -0.03663, abs=5e-5 + 2 * result["stochastic_growth_standard_error"]
    )
    assert result["stochastic_growth_standard_error"] < 5e-5
    assert result["small_noise_growth_rate"] == close(-0.036497, abs=5e-7)
    assert np.sum(result["stochastic_sensitivities"]["elasticity"]) == close(1)


@pytest.mark.parametrize(("sd", "risk"), [(0.45, 0.122), (0.6, 0.376)])
@pytest.mark.long
def test_droughts(sd, risk):
    result = viability("drought", until=100, replicates=40_000, seed=1, set={"rain_sd": sd})
    assert result.extinction_probability == close(
        risk, abs=0.002 + 3 * np.sqrt(risk * (1 - risk) / 40_000)
    )
    assert (
        result.interval[0]
        < result.extinction_probability
        == result.risk.probability[-1]
        < result.interval[1]
    )


def test_stochastic_growth_is_the_mean_of_logs():
    result = viability([[1.5]], [[0.6]], until=20, threshold=0.01, seed=2)
    assert within(
        result.stochastic_growth_rate, -0.05268, result.stochastic_growth_standard_error + 2e-6
    )
    assert result.stochastic_sensitivities.sensitivity[0, 0] == close((1 / 1.5 + 1 / 0.6) / 2, 3e-3)


@pytest.mark.parametrize("kind", ["kernel", "continuous"])
@pytest.mark.long
def test_stochastic_growth_of_other_kinds(kind):
    words = {"inputs": {"g": "choice([1.5, 0.6])"}}
    if kind == "kernel":
        flow = {"rate": "g", "z": "normal(0, 1)"}
        model = discrete(
            {
                "n": {
                    "state": {"z": [-6, 6]},
                    "produces": {"n": flow},
                    "initial": {"count": 1, "z": "normal(0, 1)"},
                }
            },
            **words,
        )
    else:
        model = continuous(
            {"n": {"produces": {"n": "1 + log(g)"}, "mortality": 1, "initial": 1}}, **words
        )
    result = viability(model, until=100, threshold=0.01, seed=3, replicates=4, individuals=False)
    assert within(result.stochastic_growth_rate, -0.05268, result.stochastic_growth_standard_error)


@pytest.mark.parametrize(
    ("count", "chance"), [(4, 0.3), (30, 0.9), (200, 0.4), (3e9, 0.5), (1e6, 1e-5)]
)
def test_survivors_are_binomial(count, chance):
    model = discrete({"n": {"becomes": {"n": chance}, "initial": count}})
    drawn, law = (
        simulate(model, 1, individuals=True, replicates=50_000, seed=4).to_xarray().n[:, 1].values,
        stats.binom(int(count), chance),
    )
    cuts = law.ppf([0.01, 0.1, 0.5, 0.9, 0.99])
    assert within(
        (drawn[:, None] <= cuts).mean(axis=0),
        law.cdf(cuts),
        np.sqrt(law.cdf(cuts) * law.sf(cuts) / 50_000),
    )


@pytest.mark.parametrize(
    ("litter", "none"),
    [
        ("poisson", lambda q: np.exp(1.5 * (q - 1))),
        ("exact", lambda q: (q + q * q) / 2),
        ({"dispersion": 2}, lambda q: (1 + 0.75 * (1 - q)) ** -2),
    ],
)
@pytest.mark.parametrize("sized", [False, True])
def test_discrete_extinction_follows_branching_theory(litter, none, sized):
    size = {"z": "normal(0, 1)"} if sized else {}
    event = {"rate": 0.7, "produces": {"n": {"rate": 1.5, "litter": litter, **size}}}
    stage = {
        "becomes": {"n": {"rate": 0.2, **size}},
        "events": {"flower": event},
        "initial": {"count": 1, **size},
    }
    expected = 0
    for _ in range(12):
        expected = 0.1 + 0.2 * expected + 0.7 * none(expected)
    model = discrete({"n": stage | ({"state": {"z": [-6, 6]}} if sized else {})})
    assert risk_is(viability(model, until=12, replicates=4000, seed=5), expected)


def test_continuous_extinction_follows_branching_theory():
    result = viability(
        continuous({"n": {"produces": {"n": 1.5}, "mortality": 1, "initial": 2}}),
        until=3,
        replicates=5000,
        seed=6,
    )
    assert risk_is(result, (np.expm1(1.5) / (1.5 * np.exp(1.5) - 1)) ** 2)
    for duration, none in (
        ("2", lambda q: np.exp(2 * (q - 1))),
        ("gamma(mean=2, shape=3)", lambda q: (1 + 2 * (1 - q) / 3) ** -3),
    ):
        model = continuous({"n": {"duration": duration, "produces": {"n": 1}, "initial": 1}})
        assert risk_is(
            viability(model, until=25, replicates=1500, seed=7),
            brentq(lambda q, none=none: none(q) - q, 0, 0.9),
        )


KINDS = {
    "matrix": ("two_stage", 8, {}),
    "ages": (discrete({"n": {"ages": [0, 3], "becomes": {"n": 0.7}, "produces": {"n": "0.3 * age"},
    "immigration": 0.5, "initial": 10}}, define={"dead": "deaths(n)"}), 8, {}),
    "kernel": ("seed_bank", 8, {}),
    "ode": ("blowfly_no_delay", 3, {"q": 0.5}),
    "delay": (instar.example("slow_growth").with_parameters(c=0), 5, {}),
    "seasons": (continuous({"n": {"produces": {"n": "1 + sin(3 * t)"},
    "mortality": "0.5 + (t > 1.3)", "initial": 20}}), 3, {}),
    "size": (continuous({"n": {"state": {"m": [0, 12]}, "growth": {"m": "0.7 * m"},
    "initial": {"count": 5, "m": "uniform(0.5, 1)"},
                               "events": {"split": {"rate": "m ** 2",
                               "produces": {"n": {"rate": 2, "m": "m / 2", "litter": "exact"}}}}}},
                        define={"mass": "total(n, m)"}), 2, {}),
}  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_the_mean_of_individual_runs_is_the_deterministic_solution(kind):
    model, until, changes = KINDS[kind]
    model = instar.load(model, set=changes)
    if kind == "ode":
        model = instar.Model(
            **model.to_dict()
            | {
                "stages": model.to_dict()["stages"]
                | {"adult": {"mortality": 0.27, "produces": {"juvenile": 0.5}, "initial": 100}}
            }
        )
    exact, runs = (
        simulate(model, until, every=1, rtol=1e-3),
        simulate(model, until, every=1, individuals=True, replicates=1500, seed=8),
    )
    for name, values in exact.series.items():
        assert within(runs.series[name], values, runs.standard_error[name] + 3e-4 * values), name


def test_litters_that_are_drawn_together_keep_their_sizes_and_targets():
    def mothers(count, target, size):
        return {"produces": {target: {"rate": size, "litter": "exact"}}, "initial": count}

    stages = {
        "a": mothers(3, "x", 1.25),
        "b": mothers(5, "x", 1.25),
        "c": mothers(4, "x", 0.5),
        "d": mothers(7, "y", 1.25),
    }
    model = discrete(stages | {"x": {}, "y": {}})
    runs = 20_000
    result = simulate(model, 1, individuals=True, replicates=runs, seed=1)
    for name, mean, variance in (("x", 12, 8 * 3 / 16 + 4 / 4), ("y", 8.75, 7 * 3 / 16)):
        error = np.sqrt(variance / runs)
        assert within(result.series[name][1], mean, error)
        assert result.standard_error[name][1] == close(error, 0.03)


def test_individuals_are_not_updated_in_place():
    model = instar.from_matrix(survival=[[0, 0, 0], [1, 0, 0], [0, 1, 0]], initial=[10, 0, 0])
    assert simulate(model, 1, individuals=True).to_pandas().iloc[1].tolist() == [0, 10, 0]


def test_the_compiled_expectation_matches_the_plain_stepper():
    document = instar.example("drought").to_dict()
    document["define"]["earlier"] = "lag(adults, 2) + entries(female)"
    fixed = instar.Model(**document | {"inputs": {"rain": {"values": [70], "order": "cycle"}}})
    drawn = instar.Model(**document | {"inputs": {"rain": "normal(70, 0)"}})
    assert simulate(drawn, 600).to_pandas().to_numpy() == close(
        simulate(fixed, 600).to_pandas().to_numpy(), 1e-11
    )


def inputs_of(inputs, define, time="discrete"):
    model = instar.Model(time=time, stages={"n": {}}, inputs=inputs, define=define)
    found = simulate(
        model, 20, every=1, replicates=4000 if time == "discrete" else 300, seed=9
    ).to_xarray()
    return [found[name].values for name in define]


def test_correlated_inputs_keep_their_means_and_bounds():
    inputs = {
        "s": {"distribution": "beta(mean=0.9, sd=0.2)", "correlation": {"f": 0.3}},
        "f": {"distribution": "lognormal(0, 0.5)", "autocorrelation": 0.4},
    }
    survival, fertility = inputs_of(inputs, {"a": "s", "b": "f"})
    assert (survival.mean(), survival.std(), fertility.mean()) == close(
        (0.9, 0.2, np.exp(0.125)), 0.015
    )
    assert 0 <= survival.min() <= survival.max() <= 1
    assert np.corrcoef(survival.ravel(), fertility.ravel())[0, 1] == close(0.3, abs=0.015)
    assert np.corrcoef(fertility[:, 1:].ravel(), fertility[:, :-1].ravel())[0, 1] == close(
        0.4, abs=0.015
    )
    inputs["s"]["correlation"]["f"] = 0.95
    with pytest.raises(InputError, match="cannot be 0.95"):
        inputs_of(inputs, {"a": "s"})


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.long
def test_lags_have_draws_before_the_start(time):
    now, earlier = inputs_of({"x": "normal(0, 1)"}, {"a": "x", "b": "lag(x, 2)"}, time)
    assert earlier[:, 2:] == close(now[:, :-2])
    assert abs(np.corrcoef(now[:, 0], earlier[:, 0])[0, 1]) < 0.2 < earlier[:, 0].std()


def test_chains_and_records():
    rows = {"order": "resample"}
    chain = {"values": [0, 1], "transitions": [[0.9, 0.5], [0.1, 0.5]]}
    state, rain, heat = inputs_of(
        {"c": chain, "r": rows | {"values": [1, 2, 6]}, "h": rows | {"values": [10, 20, 60]}},
        {"a": "c", "b": "r", "d": "h"},
    )
    assert (state.mean(), state[:, 1:][state[:, :-1] == 1].mean(), rain.mean()) == close(
        (1 / 6, 0.5, 3), 0.04
    )
    assert np.array_equal(heat, 10 * rain)


def test_a_random_chance_is_never_clipped():
    with pytest.raises(InputError, match="add up to 1.*beta"):
        simulate(
            discrete(
                {"n": {"becomes": {"n": "s"}, "initial": 5}}, inputs={"s": "normal(0.9, 0.2)"}
            ),
            50,
            seed=1,
        )


def test_extremes_end_normally():
    assert viability(discrete({"n": {"becomes": {"n": 0.5}}}), until=3).extinction_probability == 1
    booming = viability(
        discrete({"n": {"produces": {"n": 1e6}, "initial": 3e9}}), until=100, replicates=10
    )
    assert (booming.extinction_probability, "overflow" in codes(booming)) == (0, True)
    assert viability([[1e-20]], until=100, replicates=2).extinction_probability == 0


@pytest.mark.parametrize(
    ("model", "until"), [("drought", 30), ("seed_bank", 3), ("lotka_volterra", 2)]
)
@pytest.mark.long
def test_provenance_repeats_a_run_on_any_number_of_threads(model, until):
    first = simulate(model, until, individuals=True, replicates=1100, threads=1)
    again = simulate(first.provenance.model, **first.provenance.options, threads=3)
    assert again.to_json() == first.to_json()


@pytest.mark.long
def test_summaries_stream():
    def measured(replicates):
        tracemalloc.start()
        result = viability(
            [[1.5]], [[0.6]], until=100, threshold=0.01, replicates=replicates, seed=1, threads=1
        )
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result, peak

    measured(10)  # so that no import counts
    # By the first size, the sample of extinction times has grown as large as it ever will.
    (_, few), (result, many) = measured(300_000), measured(1_000_000)
    assert many < 1.2 * few
    good = stats.binom(100, 0.5).ppf(result.abundance.levels)
    assert result.abundance.quantiles[:, -1] == close(1.5**good * 0.6 ** (100 - good), 0.1, 0)


def test_variable_rain_endangers_the_wild_ass():
    changes = {
        f"{v} {m}": {"variable_climate": v, "drought_mortality": m}
        for m in (0.3, 0.4, 0.5)
        for v in (0, 1)
    }
    risks = np.reshape(
        [
            s.extinction_probability
            for s in viability("wild_ass", until=100, seed=1, scenario=changes).scenarios[1:]
        ],
        (3, 2),
    )
    assert np.all(risks[:, 1] > risks[:, 0] + 0.5)
    assert np.all(np.diff(risks[:, 1]) > 0)


def test_management_scenarios_share_their_weather():
    changes = {
        "same": {},
        "no harvest": {"harvest": 0},
        "releases": {"releases": 3},
        "crowded": {"territories": 8},
    }
    _, same, spared, boosted, crowded = viability(
        "managed", until=50, replicates=2000, seed=1, scenario=changes
    ).scenarios
    assert same.difference_interval == [0, 0]
    assert (
        max(spared.difference_interval[1], boosted.difference_interval[1])
        < 0
        < crowded.difference_interval[0]
    )


def fade_outs(city, shape, **options):
    """Spells of three weeks without a case, per year."""
    words = instar.example("measles").with_parameters(city=city, shape=shape).to_dict()
    model = instar.Model(**words, variables={"so_far": {"change": "entries(infectious)"}})
    runs = simulate(model, 7 * 1040, every=7, individuals=True, replicates=6, seed=1, **options)
    weekly = np.diff(runs.to_xarray().so_far.values[:, 103:], axis=1)
    quiet = np.lib.stride_tricks.sliding_window_view(weekly == 0, 4, axis=1)
    return (quiet[..., 1:].all(axis=2) & ~quiet[..., 0]).mean() * 52


@pytest.mark.parametrize("shape", [1, 8])
@pytest.mark.long
def test_measles_fades_out_in_small_cities(shape):
    assert fade_outs(5e4, shape) > 2 * fade_outs(1e6, shape) >= 0


@pytest.mark.long
def test_leaps_agree_with_exact_events():
    options = {
        "every": 10,
        "individuals": True,
        "replicates": 400,
        "seed": 2,
        "set": {"contacts": 20, "city": 2e5},
    }
    exact, leap = (
        simulate("measles", 100, method=method, **options) for method in ("exact", "leap")
    )
    assert leap.series["susceptible"] == close(exact.series["susceptible"], 0.01)
    assert leap.standard_error["infectious"][-1] == close(
        exact.standard_error["infectious"][-1], 0.2
    )


def test_uncertain_parameters_give_intervals(write):
    result = instar.analyze("two_stage", uncertainty={"fertility": "uniform(1, 3)"}, seed=1)
    assert result.intervals["R0"].interval == close([1.05, 2.95], 0.01)
    table = write("draw,harvest\n" + "".join(f"{i},{i / 100}\n" for i in range(20)))
    low, high = (
        viability("managed", until=50, replicates=300, seed=1, uncertainty=table)
        .intervals["extinction_probability"]
        .interval
    )
    assert high - low > 0.3


def test_the_command_and_its_plots(run, tmp_path):
    arguments = (
        "viability",
        "managed",
        "--until",
        30,
        "--scenario",
        "harvest=0,releases=2",
        "--seed",
        1,
    )
    assert "The chance of extinction within 30 years" in run(*arguments)[1]
    assert (
        run(*arguments, "-o", tmp_path / "a.png")[0]
        == run(*arguments, "-o", tmp_path / "a.csv")[0]
        == 0
    )
    assert (
        run("simulate", "drought", "--until", 30, "--replicates", 50, "-o", tmp_path / "b.png")[0]
        == 0
    )
