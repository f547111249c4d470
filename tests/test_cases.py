"""Files on which the engines once disagreed, through the command."""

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
