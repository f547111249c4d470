"""The risk of a population that starts empty, against the naive simulation of individuals."""

import copy

import numpy as np
import pytest

import instar
from conformance import chance
from conformance.catalogue import CASES
from conformance.compare import mean_and_error, share_and_error, within_chance
from conformance.questions import model
from conformance.reference import answers
from conformance.reference.individuals import SHORT_STEP

THRESHOLD = 1
REPLICATES = 1500
long = pytest.mark.long


def released_late(table):
    """Nobody is there at first, and some adults come in the second unit of time."""
    table = copy.deepcopy(table)
    del table["stages"]["adult"]["initial"]
    table["stages"]["adult"]["immigration"] = "2 * (t >= 1) * (t < 2)"
    return table


def by_the_rule(totals):
    """From totals by time and replicate: who fails, who is lost, and each one's minimum."""
    is_above = totals > THRESHOLD
    is_established = np.logical_or.accumulate(is_above)
    fails = ~is_established[-1]
    is_lost = fails | (is_established & ~is_above).any(axis=0)
    return fails, is_lost, np.where(is_established | fails, totals, np.inf).min(axis=0)


@pytest.mark.parametrize("counted", [["young", "adult"], ["young"]], ids="+".join)
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("discrete: plain stages", None),
        ("discrete: event in a timed stage", None),
        pytest.param("discrete: litter into a kernel, poisson", None, marks=long),
        pytest.param("continuous: plain stages", "exact", marks=long),
        pytest.param("continuous: duration fixed", "exact", marks=long),
        pytest.param("continuous: duration fixed", "leap", marks=long),
        pytest.param("continuous: growth that stops", "exact", marks=long),
    ],
)
def test_a_late_release_has_the_risk_of_the_reference(name, method, counted):
    table = released_late(CASES[name].table)
    until, step = (4, SHORT_STEP) if method else (6, 1)
    times = [k * step for k in range(round(until / step) + 1)]
    series = answers.individuals(table, ["young", "adult"], times, REPLICATES).series
    fails, is_lost, minima = by_the_rule(sum(series[stage] for stage in counted))

    options = {"method": method, "step": chance.LEAP if method == "leap" else None}
    options |= {"replicates": REPLICATES, "seed": chance.SEED}
    result = instar.viability(
        model(table), until=until, threshold=THRESHOLD, stages=counted, **options
    )
    bias = chance.bias_of(CASES[name], method)
    for key, runs in (("failed_to_establish", fails), ("extinction_probability", is_lost)):
        found = share_and_error(getattr(result, key), REPLICATES)
        within_chance(key, found, share_and_error(runs.mean(), REPLICATES), bias)
    expected = mean_and_error(minima)
    within_chance("the minimum", (result.expected_minimum_abundance, expected[1]), expected, bias)
