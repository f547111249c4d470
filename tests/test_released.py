"""Files that format 1 wrote, at commit 23e6987, open whole."""

import json
import tomllib
from pathlib import Path

import pytest
from helpers import close

import instar

FILES = Path(__file__).parent / "files" / "released"
GROWTH = {
    "built.toml": 0.979110347110217,
    "built_stages.toml": 1.5,
    "result.json": 1.2807764064044151,
    "squirrel.toml": 1.0279528316739115,
    "squirrel.xlsx": 1.0279528316739115,
    "wild_ass.json": 1.0455913262484693,
}


@pytest.mark.parametrize("name", GROWTH)
def test_they_give_the_growth_rate_that_they_gave(name):
    assert instar.analyze(FILES / name).lambda_ == close(GROWTH[name])


@pytest.mark.parametrize("name", [name for name in GROWTH if not name.endswith("xlsx")])
def test_no_word_is_lost(name):
    text = (FILES / name).read_text(encoding="utf-8")
    stored = tomllib.loads(text) if name.endswith("toml") else json.loads(text)
    stored = stored["provenance"]["model"] if "provenance" in stored else stored
    assert instar.load(FILES / name).to_dict() == stored


def test_stored_draws_still_give_intervals():
    result = instar.analyze(FILES / "built_stages.toml", uncertainty=FILES / "draws.csv", seed=1)
    low, high = result.intervals["lambda"].interval
    assert low < 1.5 < high
