"""A run that grows too large to follow is unknown, not alive."""

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete

from instar import ComputationError, simulate, viability
from instar.analysis.simulation import ensemble
from instar.continuous.individuals import replicates as events
from instar.discrete.stochastic import mesh_replicates

SIZE = {"z": "normal(0, 1)"}


def plants(births, **words):
    stage = {"state": {"z": [-6, 6]}, "initial": {"count": 1, **SIZE}}
    litter = {"rate": births, "litter": "exact", **SIZE}
    return discrete({"n": stage | {"produces": {"n": litter}}}, **words)


BOOM_AND_BUST = {
    "kernel": plants("6000 if t == 0 else 1 if t < 3 else 0"),
    "counts": discrete({"n": {"produces": {"n": "1e40 if t < 10 else 1e-100"}, "initial": 1}}),
    "events": continuous(
        {
            "adult": {"duration": 1, "next": "spawner", "initial": 1},
            "spawner": {"events": {"spawn": {"rate": 50, "produces": {"egg": 6000}}}},
            "egg": {"duration": 1},
        }
    ),
}


@pytest.mark.parametrize("kind", ["kernel", "events"])
def test_a_boom_that_busts_is_followed_to_its_end(kind):
    result = viability(BOOM_AND_BUST[kind], until=6, replicates=8, seed=1)
    assert (result.extinction_probability, result.bounds) == (1, [1, 1])


def test_counts_that_overflow_and_then_crash_have_bounds():
    result = viability(BOOM_AND_BUST["counts"], until=30, replicates=8, seed=1)
    assert (result.extinction_probability, result.bounds) == (None, [0, 1])
    assert result.interval == [0, 1]
    assert "between 0 and 1" in result.undefined["extinction_probability"]
    assert "between 0.0% and 100.0%" in str(result)
    assert result.risk.probability[5] == 0
    assert np.isnan(result.risk.probability[-1])
    assert result.time_to_extinction.median is result.expected_minimum_abundance is None


def test_a_growing_population_lives_on_through_its_sample():
    result = viability(plants(3), until=40, replicates=8, seed=1)
    assert (result.extinction_probability, result.bounds) == (0, [0, 0])
    assert result.expected_minimum_abundance == 1
    assert "unknown_fates" not in codes(result)


def test_samples_that_die_out_are_not_taken_for_extinctions():
    """Each of 3,000 seedlings has a chance of 1 in 10,000 of leaving a descendant at the end."""
    result = viability(plants("3000 if t == 0 else 0.1"), until=5, replicates=128, seed=2)
    assert result.extinction_probability == close(np.exp(-0.3), abs=4.5 * np.sqrt(0.2 / 128))
    assert result.bounds[0] == result.bounds[1]


CROWDED = {
    "kernel": plants("3 if n < 1e9 else 0"),
    "events": continuous({"n": {"produces": {"n": "3 if n < 1e9 else 0"}, "initial": 1}}),
}


@pytest.mark.parametrize("kind", CROWDED)
def test_a_run_that_cannot_be_sampled_is_unknown_once_stopped(kind, monkeypatch):
    monkeypatch.setattr(mesh_replicates, "MOST_FOLLOWED", 500)
    monkeypatch.setattr(ensemble, "_MOST_INDIVIDUALS", 500.0)
    result = viability(CROWDED[kind], until=20, replicates=4, seed=1)
    assert (result.extinction_probability, result.bounds) == (None, [0, 1])
    assert "unknown_fates" in codes(result)
    assert result.scenarios[0].difference is None


def test_a_boom_that_cannot_reach_the_counted_stages_is_not_followed():
    stages = {
        "rare": {"mortality": 1, "produces": {"weed": 1}, "initial": 1},
        "weed": {"produces": {"weed": 5}, "initial": 10},
    }
    result = viability(continuous(stages), until=8, stages="rare", replicates=200, seed=1)
    assert result.bounds[0] == result.bounds[1] == close(1 - np.exp(-8), abs=0.01)


def ageing_crowd(lifespan):
    """Every death takes everyone's rates, so all the work of a run comes before `lifespan`."""
    stage = {"duration": lifespan, "mortality": "1e-5 * n * age", "initial": 3000}
    return continuous({"n": stage})


@pytest.fixture
def little_work(monkeypatch):
    monkeypatch.setattr(events, "_PAUSES_AT_ONCE", 0)
    monkeypatch.setattr(events, "_PAUSES_BY_THE_END", 10)


@pytest.mark.usefixtures("little_work")
class TestSlowRuns:
    MODEL = ageing_crowd(20)

    def test_they_are_stopped_with_an_unknown_fate(self):
        result = viability(self.MODEL, until=1000, replicates=2, seed=1)
        assert result.bounds == [0, 1]
        assert result.extinction_probability is None
        assert "too_much_work" in codes(result)

    def test_work_is_earned_as_the_run_goes(self):
        assert viability(self.MODEL, until=21, replicates=1, seed=1).bounds == [1, 1]

    def test_many_are_refused(self):
        with pytest.raises(ComputationError, match="--method leap"):
            viability(self.MODEL, until=1000, seed=1)

    def test_they_are_followed_when_asked_for(self):
        result = viability(self.MODEL, until=1000, replicates=1, seed=1, method="exact")
        assert result.bounds == [1, 1]
        assert simulate(self.MODEL, 1000, individuals=True, seed=1).series["n"][-1] == 0
