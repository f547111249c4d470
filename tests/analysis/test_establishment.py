"""Extinction counts from establishment, and no figure of the risk depends on the output times."""

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete, message
from scipy import linalg, stats

from instar import viability
from instar.analysis.simulation import ensemble
from instar.numerics import tally

SIZE = {"z": "normal(0, 1)"}
ENGINES = {
    "classes": ("counts", {}),
    "expected classes": ("counts", {"individuals": False}),
    "individuals in a kernel": ("kernel", {}),
    "mesh": ("kernel", {"individuals": False}),
    "events": ("continuous", {}),
    "leaps": ("continuous", {"method": "leap"}),
    "expected numbers": ("continuous", {"individuals": False}),
}
WHOLE = [name for name, (_, options) in ENGINES.items() if "individuals" not in options]


def birds(kind, survival, immigration=0, initial=0, **words):
    """They only arrive and die. `survival` is that over a unit of time."""
    if kind == "continuous":
        stage = {"mortality": f"-log({survival})", "immigration": immigration, "initial": initial}
        return continuous({"n": stage}, **words)
    if kind == "counts":
        stage = {"becomes": {"n": survival}, "immigration": immigration, "initial": initial}
        return discrete({"n": stage}, **words)
    stage = {
        "state": {"z": [-7, 7]},
        "becomes": {"n": {"rate": survival, **SIZE}},
        "immigration": {"rate": immigration, **SIZE},
        "initial": {"count": initial, **SIZE},
    }
    return discrete({"n": stage}, **words)


def risk_of(engine, model, **options):
    kind, usual = ENGINES[engine]
    return viability(birds(kind, **model), **{"seed": 1, "replicates": 40} | usual | options)


def share(expected, count):
    return close(expected, abs=4.5 * np.sqrt(expected * (1 - expected) / count))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_late_release_is_not_extinct_before_it_arrives(engine):
    release = {"survival": "0.999999 if t < 8 else 0.01", "immigration": "50 if 3 <= t < 4 else 0"}
    safe = risk_of(engine, release, until=7, threshold=2)
    assert (safe.extinction_probability, safe.failed_to_establish) == (0, 0)
    assert safe.expected_minimum_abundance >= 2
    assert np.all(safe.risk.not_established[safe.time <= 3] == 1)
    assert np.all(safe.risk.not_established[safe.time >= 4] == 0)
    assert "failed_to_establish" not in codes(safe)

    doomed = risk_of(engine, release, until=12, threshold=2)
    assert (doomed.extinction_probability, doomed.failed_to_establish) == (1, 0)
    assert 8 < doomed.time_to_extinction.median <= 9
    assert np.all(doomed.risk.probability[doomed.time <= 8] == 0)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_population_that_stays_at_the_threshold_fails_at_the_end(engine):
    result = risk_of(engine, {"survival": 1, "initial": 5}, until=4, threshold=5.001)
    assert (result.extinction_probability, result.failed_to_establish) == (1, 1)
    assert result.bounds == [1, 1]
    assert result.risk.probability[-2:].tolist() == [0, 1]
    assert result.expected_minimum_abundance == close(5, 1e-4)
    assert result.time_to_extinction.median is result.time_to_extinction.mean is None
    assert "failed to establish" in result.undefined["time_to_extinction.median"]
    assert "40 of 40 runs" in message(result, "failed_to_establish")


@pytest.mark.parametrize("engine", WHOLE)
def test_a_failure_is_dated_by_the_last_death(engine):
    """Each of three lasts to the time t with the chance 2^-t."""
    result = risk_of(engine, {"survival": 0.5, "initial": 3}, until=20, threshold=3, replicates=600)
    assert result.failed_to_establish == 1
    assert result.risk.probability[result.time == 2] == share(0.75**3, 600)


@pytest.mark.parametrize("engine", WHOLE)
def test_a_failure_waits_for_the_last_chance_of_an_immigrant(engine):
    model = {"survival": 1, "immigration": "0.1 if t < 3 else 0"}
    result = risk_of(engine, model, until=10, replicates=600)
    assert result.failed_to_establish == share(np.exp(-0.3), 600)
    assert result.extinction_probability == result.failed_to_establish
    assert result.time_to_extinction.median == close(3, 1e-9)


def test_births_deaths_and_immigrants_match_their_markov_chain():
    """Below the threshold the count may come and go freely. Once above it, a return is final."""
    threshold, most, until = 2, 80, 4
    extinct = most + 1  # and the states up to the threshold are those before establishment
    rates = np.zeros((most + 2, most + 2))
    for n in range(most):
        rates[n, n + 1] = 1.5 + 0.5 * n
        rates[n, extinct if n == threshold + 1 else n - 1] = 0.8 * n
    chances = linalg.expm(until * (rates - np.diag(rates.sum(axis=1))))[0]
    model = continuous({"n": {"produces": {"n": 0.5}, "mortality": 0.8, "immigration": 1.5}})
    result = viability(model, until=until, threshold=threshold, replicates=8000, seed=1)
    failed = chances[: threshold + 1].sum()
    assert result.failed_to_establish == share(failed, 8000)
    assert result.extinction_probability == share(failed + chances[extinct], 8000)


def test_adults_are_counted_from_when_the_founders_mature():
    stages = {
        "young": {"becomes": {"adult": 0.5}, "initial": 6},
        "adult": {"becomes": {"adult": 1}},
    }
    result = viability(discrete(stages), until=5, threshold=2, stages="adult", seed=1)
    assert result.failed_to_establish == share(stats.binom.cdf(2, 6, 0.5), 1000)
    assert result.extinction_probability == result.failed_to_establish
    # A run that fails had no adults at the start. Any other keeps all that it ever has.
    minimum = sum(n * stats.binom.pmf(n, 6, 0.5) for n in range(3, 7))
    assert result.expected_minimum_abundance == close(minimum, abs=0.25)


def test_a_start_above_the_threshold_only_by_rounding_is_not_established():
    stages = {name: {"becomes": {name: 1}, "initial": n} for name, n in (("a", 0.1), ("b", 0.2))}
    result = viability(discrete(stages), until=3, threshold=0.3, individuals=False, replicates=2)
    assert result.failed_to_establish == 1


def test_a_release_revives_numbers_that_had_faded_beyond_the_floats():
    model = {"survival": "1e-50 if t < 9 else 1", "initial": 1, "immigration": "9 * (t == 10)"}
    result = risk_of("expected classes", model, until=12, threshold=2)
    assert (result.extinction_probability, result.expected_minimum_abundance) == (0, 9)


def test_a_run_stopped_before_it_establishes_has_not_failed():
    shed = {"rate": 100, "produces": {"seed": 1e9}}
    stages = {
        "plant": {"events": {"shed": shed}, "initial": 1},
        "seed": {"duration": 1, "next": "adult"},
        "adult": {},
    }
    result = viability(continuous(stages), until=4, stages="adult", replicates=2, seed=1)
    assert (result.failed_to_establish, result.bounds) == (None, [0, 1])


def test_each_scenario_has_its_failures_and_the_summary_gives_them():
    model = birds("counts", 1, immigration="release * (t == 1)", parameters={"release": 0})
    result = viability(model, until=4, seed=1, scenario={"helped": {"release": 50}})
    assert [own.failed_to_establish for own in result.scenarios] == [1, 0]
    assert result.scenarios[1].difference == -1
    assert "100.0% in which the population fails to establish" in " ".join(str(result).split())


def test_draws_of_unknown_fate_withhold_only_the_intervals(monkeypatch):
    monkeypatch.setattr(ensemble, "_MOST_INDIVIDUALS", 200.0)
    stage = {"produces": {"n": "b if n < 1e9 else 0"}, "mortality": 1, "initial": 1}
    model = continuous({"n": stage}, parameters={"b": 0})
    result = viability(model, until=20, replicates=8, seed=1, uncertainty={"b": [0, 9, 9]})
    assert (result.extinction_probability, result.intervals) == (1, None)
    assert "2 of 3 draws" in result.undefined["intervals"]


# The output times


def figures(result):
    times = result.time_to_extinction
    minimum = result.expected_minimum_abundance
    return [result.extinction_probability, times.median, times.mean, minimum]


@pytest.mark.parametrize("engine", ENGINES)
def test_no_figure_depends_on_the_output_times(engine):
    weather = {"w": {"distribution": "uniform(0.5, 0.9)"}}
    model = {"survival": "w + 0.05 * sin(t)", "initial": 20, "inputs": weather}
    if engine == "leaps":  # whose weather would have to change with every leap
        model = {"survival": "0.7 + 0.05 * sin(t)", "initial": 20}
    usual, *others = (
        figures(risk_of(engine, model, until=12, threshold=3, replicates=5, every=every))
        for every in (None, 1, 12)
    )
    assert None not in usual
    assert others == [close(usual, 1e-9)] * 2


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("until", [12, 24])
def test_the_median_time_is_that_of_the_closed_form(engine, until):
    """Expected numbers fall from 4 to 0.5 in three halvings. The last of four individuals is as
    likely as not to be gone when (1 - 2^-t)^4 = 1/2."""
    is_whole = engine in WHOLE
    options = {"threshold": 0, "replicates": 700} if is_whole else {"threshold": 0.5001}
    result = risk_of(engine, {"survival": 0.5, "initial": 4}, until=until, every=until, **options)
    expected = close(3, 1e-3)
    if engine in ("events", "leaps"):
        expected = close(-np.log2(1 - 0.5**0.25), abs=0.3)
    assert result.time_to_extinction.median == expected


def test_a_tally_is_exact_until_it_is_large_and_then_close(monkeypatch):
    monkeypatch.setattr(tally, "_MOST_DISTINCT", 1000)
    values = np.random.default_rng(1).uniform(1, 1.1, 50_000)
    found = tally.Tally()
    found.add(values[:999])
    assert found.ranked(500) == np.median(values[:999])
    for block in np.array_split(values[999:], 70):
        found.add(block)
    assert found.ranked(25_000) == close(np.sort(values)[24_999], 1 / 16_000)
    assert found.up_to(2) == found.count == 50_000
    assert len(found._values) < 1000
