import numpy as np
import pytest
from helpers import close, codes, continuous, discrete

import instar
from instar import InputError, fit, simulate
from instar.evaluation import native


def sized(**parameters):
    stage = {
        "state": {"z": [0, 10]},
        "growth": {"z": "g * (10 - z)"},
        "mortality": "m",
        "initial": {"count": 100, "z": "uniform(0, 2)"},
    }
    return continuous({"fish": stage}, parameters=parameters, define={"mass": "total(fish, z)"})


CASES = {
    "matrix": ("two_stage", 12, 1, "adult", ["fertility", "adult_survival"]),
    "kernel": ("oenothera", 20, 1, "rosette", ["establishment", "flower_slope"]),
    "delay": ("blowfly", 200, 2, "adult", ["q", "tau", "adult_mortality"]),
    "pde": (sized(g=0.3, m=0.2), 8, 0.5, "mass", ["g", "m"]),
}


@pytest.mark.parametrize("kind", CASES)
@pytest.mark.long
def test_recovery_from_thirty_percent_off(kind):
    model, until, every, series, names = CASES[kind]
    model = instar.load(model)
    run, truth = simulate(model, until, every=every), [model.parameters[name] for name in names]
    off = {
        name: value * (1.3, 0.7)[k % 2]
        for k, (name, value) in enumerate(zip(names, truth, strict=True))
    }
    result = fit(
        model,
        {"time": run.time, series: run.series[series]},
        names,
        set=off,
        starts=2 if kind == "pde" else 8,
    )
    assert [e.value for e in result.estimates.values()] == close(truth, 1e-3)


@pytest.mark.parametrize("errors", ["normal", "lognormal", "poisson", "negative-binomial"])
@pytest.mark.long
def test_intervals_cover(errors):
    model = discrete(
        {"N": {"produces": {"N": "r / (1 + N / K)"}, "initial": 10}},
        parameters={"r": 1.5, "K": 200},
    )
    mean, rng, covered = simulate(model, 24).series["N"], np.random.default_rng(1), []
    for _ in range(50):
        noisy = {
            "normal": rng.normal(mean, 5),
            "lognormal": mean * rng.lognormal(0, 0.2, 25),
            "poisson": rng.poisson(mean),
            "negative-binomial": rng.negative_binomial(10, 10 / (10 + mean)),
        }[errors]
        found = fit(
            model, {"time": np.arange(25), "N": noisy}, "r,K", errors=errors, starts=1
        ).estimates
        covered += [
            found[name].interval[0] < value < found[name].interval[1]
            for name, value in model.parameters.items()
        ]
    assert 0.86 <= np.mean(covered) < 1


def test_gaps_flows_bounds_and_an_unknown_start():
    model = instar.example("blowfly")
    run = simulate(
        instar.Model(**model.to_dict() | {"define": {"eggs": "entries(juvenile)"}}),
        14,
        every=1,
        initial={"adult": 250},
    )
    seen = {
        "day": run.time,
        "entries(juvenile)": np.where(run.time % 3 == 1, np.nan, run.series["eggs"]),
        "notes": run.time,
    }
    result = fit(model, seen, "q,initial.adult", set={"q": 6}, starts=2)
    assert [e.value for e in result.estimates.values()] == close([8.5, 250], 1e-5)
    assert {"left_out", "unused_columns"} <= set(codes(result))
    held = fit(model, seen, "q,initial.adult", bounds="q=1:7", starts=2)
    assert (held.estimates["q"].value, "at_bound" in codes(held)) == (close(7), True)


def test_size_classes():
    def model(**parameters):
        stage = {
            "state": {"z": [0, 10]},
            "becomes": {"P": {"rate": "s", "z": "normal(z + g, 0.5)"}},
            "initial": {"count": 100, "z": "normal(3, 0.5)"},
        }
        return discrete({"P": stage}, parameters=parameters)

    from scipy.stats import norm

    time, low = (x.ravel() for x in np.meshgrid([1, 2, 3], [2, 3, 4, 5]))
    law = norm(3 + 0.4 * time, 0.5 * np.sqrt(1 + time))
    seen = {
        "time": time,
        "low": low,
        "high": low + 1,
        "count": 100 * 0.8**time * (law.cdf(low + 1) - law.cdf(low)),
    }
    found = fit(model(s=0.6, g=0.52), seen, "s,g", starts=1).estimates
    assert [e.value for e in found.values()] == close([0.8, 0.4], 1e-4)


def test_parameters_that_cannot_be_told_apart():
    model = continuous(
        {"N": {"mortality": "a * b", "initial": "n"}}, parameters={"a": 1, "b": 1, "n": 5}
    )
    time = np.arange(10)
    result = fit(model, {"t": time, "N": 7 * np.exp(-0.4 * time) + 0.01 * (-1) ** time}, "a,b,n")
    assert (result.unidentifiable, result.estimates["a"].interval) == ([["a", "b"]], None)
    assert result.estimates["n"].interval[0] < 7 < result.estimates["n"].interval[1]
    with pytest.raises(InputError, match="no column is a series"):
        fit(model, {"t": time, "M": time}, "a")


def test_fitting_compiles_nothing():
    model = instar.example("blowfly")
    run = simulate(model, 40, every=2)
    before = native.compiled.cache_info().misses
    fit(model, {"day": run.time, "adult": run.series["adult"]}, "q,tau", starts=2)
    assert native.compiled.cache_info().misses == before


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.03), (0.01, 0.15)])
@pytest.mark.long
def test_fertility_from_births(noise, tolerance):
    def model(rate):
        stage = {
            "state": {"a": [0, 1]},
            "growth": {"a": 1},
            "mortality": 0.5,
            "produces": {"P": {"rate": rate, "a": 0}},
            "initial": {"count": 1, "a": "uniform(0, 0.1)"},
        }
        return continuous({"P": stage}, define={"births": "entries(P)"})

    run = simulate(model("3 * sin(pi * a) ** 2"), 2, every=0.02)
    births = run.series["births"] * np.random.default_rng(0).lognormal(0, noise, len(run.time))
    result = instar.fit_fertility(model(1), {"time": run.time, "births": births})
    assert result.fertility == close(3 * np.sin(np.pi * result.state) ** 2, 0, tolerance * 3)


@pytest.mark.long
def test_nicholsons_counts(data):
    result = fit(
        "blowfly",
        data / "nicholson_blowflies.csv",
        "q,tau,crowding,adult_mortality,initial.adult",
        errors="negative-binomial",
    )
    print(result)
    assert 13 < result.estimates["tau"].value < 17
    assert "autocorrelation" in codes(result)


def test_a_long_series_of_censuses_is_fitted_as_it_is_simulated():
    """Long runs in a fit take the compiled engine, and `simulate` takes the plain one."""
    moth = {"produces": {"moth": "q / (1 + lag(moth, 1) / 50) * (1 + 0.2 * sin(t))"}, "initial": 5}
    model = instar.Model(time="discrete", step=0.5, parameters={"q": 2.0}, stages={"moth": moth})
    run = instar.simulate(model, 200, set={"q": 2.5})
    counts = {"time": run.time[3::7], "moth": run.series["moth"][3::7]}
    assert instar.fit(model, counts, "q", starts=1).estimates["q"].value == pytest.approx(2.5)
