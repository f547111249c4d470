"""Maturity is given where breeding has an onset, and withheld where fertility fades in."""

import numpy as np
import pytest
from helpers import close, continuous, discrete

from instar import analyze

FADING = [
    "30 * logistic(-20 + 5 * z)",
    "30 * logistic(-8 + 2 * z)",
    "30 * logistic(-2000 + 500 * z)",
    "exp(-20 * (z - 7) ** 2) * (z < 7.9)",
    "1 + tanh(30 * (z - 4))",
    "0.001 * z ** 4",
    "30 * (z > 1.2) * logistic(-30 + 6 * z)",
]


def kernel(fertility):
    growing = {"rate": 0.8, "z": "normal(1 + 0.8 * z, 0.3)"}
    return (
        discrete,
        {"state": {"z": [-1, 8]}, "becomes": {"p": growing}},
        "normal(1, 0.3)",
        fertility,
    )


def ages(fertility):
    stage = {"ages": [0, 8], "becomes": {"p": 0.8}}
    return discrete, stage, None, fertility.replace("z", "(age + 1)")


def path(fertility, size=1):
    return (
        continuous,
        {"state": {"z": [0, 8]}, "growth": {"z": 1}, "mortality": 0.2},
        size,
        fertility,
    )


def cells(fertility):
    return path(fertility, "uniform(0.9, 1.1)")


def plant(kind, fertility, bank=True, event=False):
    """Seeds may wait in a bank, from which a fifth germinate."""
    model, stage, size, fertility = kind(fertility)
    seedling = {} if size is None else {"z": size}
    seeds = {"bank": fertility} if bank else {"p": {"rate": fertility, **seedling}}
    if event:
        stage |= {"events": {"flower": {"rate": 0.2, "produces": seeds}}}
    else:
        stage |= {"produces": seeds}
    front = {"becomes": {"p": {"rate": 0.2, **seedling}}}
    if model is continuous:
        front["mortality"] = 0.8
    return analyze(model({"bank": front, "p": stage} if bank else {"p": stage}), rtol=1e-2)


def is_withheld(result):
    return result.maturity is None and "fades in" in result._reasons["maturity"]


@pytest.mark.parametrize("bank", [True, pytest.param(False, marks=pytest.mark.long)])
@pytest.mark.parametrize("fertility", FADING)
@pytest.mark.parametrize("kind", [kernel, ages, path, cells])
def test_fertility_that_fades_in_has_no_maturity(kind, fertility, bank):
    assert is_withheld(plant(kind, fertility, bank))


@pytest.mark.parametrize("kind", [kernel, ages, path, cells])
def test_nor_has_an_event_whose_litter_fades_in(kind):
    assert is_withheld(plant(kind, "30 * logistic(-25 + 5 * z)", event=True))


@pytest.mark.parametrize("fertility", ["1e-9", "3 + 0.1 * z", "5 * exp(-z)", "1000 * exp(z)"])
@pytest.mark.parametrize("kind", [kernel, ages, path, cells])
def test_a_stage_that_breeds_from_the_start_is_mature_on_entry(kind, fertility):
    assert plant(kind, fertility).maturity.chance == close(0.2)


@pytest.mark.parametrize("fertility", ["(z > 3.5) * 30 * logistic(-20 + 5 * z)", "max(0, z - 3.5)"])
@pytest.mark.parametrize(
    ("kind", "reaching"), [(ages, 0.8**3), (path, np.exp(-0.5)), (cells, np.exp(-0.5))]
)
def test_a_threshold_is_the_onset(kind, reaching, fertility):
    assert plant(kind, fertility).maturity.chance == close(0.2 * reaching, 1e-3)


def test_a_threshold_in_a_kernel_against_simulated_plants():
    rng = np.random.default_rng(1)
    sizes = rng.normal(1, 0.3, 100_000)
    chance = 0.0
    for step in range(40):
        chance += 0.2 * 0.8**step * np.sum(sizes > 3.5) / 100_000
        sizes = rng.normal(1 + 0.8 * sizes[sizes <= 3.5], 0.3)
    result = plant(kernel, "(z > 3.5) * 30 * logistic(-20 + 5 * z)")
    assert result.maturity.chance == close(chance, 1e-2)


def test_a_cell_that_divides_when_large_is_not_mature_at_birth():
    assert is_withheld(analyze("fission", rtol=1e-2))


def test_a_table_of_fertility_is_taken_at_its_word_like_a_matrix():
    stage = {"ages": [0, 2], "becomes": {"a": 0.5}, "produces": {"a": "f[age]"}}
    result = analyze(discrete({"a": stage}, parameters={"f": [0, 1e-6, 8]}))
    assert (result.maturity.chance, result.maturity.age) == close((0.5, 2))
