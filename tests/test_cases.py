"""Files that once gave plausible wrong numbers, through the command."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import close
from scipy.special import lambertw

FILES = Path(__file__).with_name("files") / "engines"


@pytest.fixture
def ask(run, monkeypatch):
    monkeypatch.chdir(FILES)
    return lambda line: run(*shlex.split(line), "--json")


def test_leaps_keep_a_litter_together(ask):
    options = "--until 10 --seed 1 --replicates 2000 --method leap --step 0.005"
    _, result, _ = ask(f"viability leap_litter.toml {options}")
    assert result["extinction_probability"] == close(0.498, abs=0.045)  # the birth-death formula


def test_converting_to_steps_keeps_a_litter_together(ask, tmp_path):
    stepped = shlex.quote(str(tmp_path / "stepped.toml"))
    ask(f"convert leap_events.toml --step 0.02 -o {stepped}")
    _, result, _ = ask(f"viability {stepped} --until 12 --seed 1 --replicates 2000")
    root = -lambertw(-3 * np.exp(-3)).real / 3  # of q = exp(3 (q - 1))
    assert result["extinction_probability"] == close(root, abs=0.025)


def test_diffusing_individuals_leave_as_their_growth_slows(ask):
    options = "--until 10 --every 5 --individuals --replicates 10 --seed 1"
    _, result, _ = ask(f"simulate never_matures.toml {options}")
    assert result["series"]["adult"][-1] == close(100, abs=1)


def test_a_huge_litter_of_doomed_eggs_is_not_survival(ask):
    _, result, _ = ask("viability big_litter.toml --until 30 --seed 1 --replicates 20")
    assert result["extinction_probability"] == 1


def test_negative_immigration_is_refused(ask):
    status, _, errors = ask("viability negative_immigration.toml --until 20 --seed 1")
    assert status != 0
    assert "immigration" in errors


@pytest.mark.long
def test_a_pdf_loses_its_tail(ask):
    assert ask("analyze pdf_lose.toml")[1]["lambda"] == close(0.898269, abs=1e-4)


def test_survival_and_fertility_files_are_one_matrix(ask):
    _, result, _ = ask("viability U.csv F.csv --until 20 --initial 20,40 --threshold 5 --seed 1")
    assert result["extinction_probability"] < 0.005


def test_a_choice_of_durations_has_an_equilibrium(ask):
    _, result, _ = ask("equilibrium two_durations.toml")
    assert result["values"]["adult"] == close(119.1286, abs=1e-3)  # 100 log R0


def test_lives_vary_in_continuous_time(ask):
    _, result, _ = ask("analyze lifespans.toml")
    assert result["lifespan"]["variance"] == close(4)  # exponential, with mean 2
    assert result["lifetime_offspring"]["variance"] == close(6)  # geometric, with mean 2


LONG_RUNS = [
    ("analyze two_sex_minimum.toml", "lambda", 0.9, 1e-9),
    ("analyze fire_switch.toml", "lambda", 1.04, 1e-9),
    ("analyze slow_tail.toml", "r", -0.06, 1e-9),
    ("viability any_male.toml --until 20", "stochastic_growth_rate", np.log(1.2), 1e-9),
    ("viability source_and_refuge.toml --until 9", "stochastic_growth_rate", np.log(1.03), 1e-9),
    ("viability growth_until.toml --until 1", "stochastic_growth_rate", 0.01229, 0.002),
    ("viability weather_variable.toml --until 9", "stochastic_growth_rate", 0.13709, 0.002),
    ("viability reintroduction.toml --until 20", "extinction_probability", 0, 0.01),
    ("viability quota_crash.toml --until 30", "extinction_probability", 0.27, 0.06),
    (
        "viability missed_dip.toml --until 200 --threshold 80 --no-individuals",
        "expected_minimum_abundance",
        100 * np.exp(-1 / np.pi),
        0.01,
    ),
]


@pytest.mark.long
@pytest.mark.parametrize(("line", "key", "expected", "tolerance"), LONG_RUNS)
def test_the_long_run_is_the_long_run(run, monkeypatch, line, key, expected, tolerance):
    monkeypatch.chdir(FILES.with_name("growth"))
    seed = ["--seed", "1"] * line.startswith("viability")
    assert run(*line.split(), *seed, "--json")[1][key] == close(expected, abs=tolerance)


@pytest.mark.long
def test_a_thistle_flowers_smaller_in_random_years(run, monkeypatch):
    monkeypatch.chdir(FILES.with_name("growth"))
    line = ["evolve", "ess_random_years.toml", "--trait", "f0=-22:-10", "--json"]
    assert run(*line)[1]["strategies"][0]["value"] == close(-13.75, abs=1)
    assert run(*line, "--average-year")[1]["strategies"][0]["value"] == close(-17.45, abs=0.01)


EQUILIBRIA = [
    ("threshold_hidden", "adult", 150, True),
    ("steady_supply", "eater", 2, True),
    ("flea_starves", "F", 0.430992, False),
    ("missed_coexistence", "wasp", 42.50025, True),
    ("no_equilibrium", "adult", 1102.359, True),
    ("epidemic_end", "S", 202.846, None),
]


@pytest.mark.long
@pytest.mark.parametrize(("name", "key", "expected", "stable"), EQUILIBRIA)
def test_awkward_equilibria_are_found(run, name, key, expected, stable):
    result = run("equilibrium", str(FILES.with_name("equilibria") / f"{name}.toml"), "--json")[1]
    assert result["values"][key] == close(expected, rel=1e-5)
    assert result["stable"] is stable
