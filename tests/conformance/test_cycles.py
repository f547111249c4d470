"""Every word's model settles or grows without a cycle, and follows a season if it is given one."""

import pytest

import instar
from conformance import questions, refusals
from conformance.catalogue import CASES
from conformance.pairs import can_repeat, is_linear, is_random, is_typical, lasts

PERIOD = 5
UNTIL = 60
QUICK = ("discrete: plain stages", "continuous: plain stages")


def words(*conditions):
    return [
        pytest.param(case, id=name, marks=[] if name in QUICK else [pytest.mark.long])
        for name, case in CASES.items()
        if all(condition(case) for condition in (lasts, is_typical, *conditions))
        and not refusals.of(case, "simulate")
    ]


def is_affordable(case):
    """Long runs on two axes take many seconds each."""
    return case.time == "discrete" or not (questions.has_two_axes(case) or case.says(r"self\."))


def cycles(case, table, **options):
    step = table.get("step", 1)
    if case.time == "continuous":
        options["rtol"] = 1e-2  # a coarse run has the most ripple to be misled by
    found = instar.simulate(questions.model(table), UNTIL * step, **options).cycles
    return [found[name] for name in ("young", "adult")]


@pytest.mark.parametrize("case", words(can_repeat, is_affordable))
def test_settling_is_no_cycle(case):
    assert [cycle.kind for cycle in cycles(case, case.crowded())] == [None, None]


@pytest.mark.parametrize("case", words(can_repeat, is_affordable, is_linear))
def test_smooth_growth_is_no_cycle(case):
    assert [cycle.kind for cycle in cycles(case, case.table)] == [None, None]


@pytest.mark.parametrize("case", words(can_repeat, is_affordable))
def test_a_season_is_a_lasting_cycle(case):
    table = case.crowded()
    period = PERIOD * table.get("step", 1)
    table["define"]["births"] += f" * (1 + 0.5 * cos(2 * pi * t / {period}))"
    for cycle in cycles(case, table):
        assert (cycle.kind, cycle.period) == ("lasting", pytest.approx(period, rel=0.01))


@pytest.mark.parametrize("case", words(is_random))
def test_random_weather_is_no_cycle(case):
    found = cycles(case, case.crowded(), replicates=5, seed=1)
    assert [cycle.kind for cycle in found] == [None, None]
