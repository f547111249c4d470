"""The answer belongs to the model, not to the way it was written or asked."""

import copy
import tomllib

import numpy as np
import pytest

import instar
from conformance import chance, compare
from conformance.catalogue import CASES
from conformance.catalogue.word import merge
from conformance.questions import model

long = pytest.mark.long
# How far two answers by one route may differ: twice what is asked of each, with a margin.
RTOL = {"analyze": 1e-5, "equilibrium": 1e-5, "projection": 1e-5}
RTOL |= {"delay": 1e-5, "ebt": 2e-3, "grid": 1e-2, "leslie": 3e-2}
SOLVERS = ("delay", "ebt", "grid", "leslie")
SAMPLERS = ("individuals", "exact", "leap")


def ask(route, table, until=3, every=1, unit=1, seed=1):
    """Numbers that have no unit of time. A sampler gives the adults in each replicate."""
    if route == "analyze":
        result = instar.analyze(model(table))
        shares = result.stable_distribution
        return [result.r * unit, result.R0, result.life_expectancy / unit, shares["adult"]]
    if route == "equilibrium":
        result = instar.equilibrium(model(table))
        return [result.values["young"], result.values["adult"]]
    options = {"until": until * unit, "every": every * unit}
    if route in SOLVERS:
        options |= {"method": route, "rtol": RTOL[route] / 5}
    if route in SAMPLERS:
        options |= {"individuals": True, "replicates": 100, "seed": seed}
        options |= {"method": route} if route != "individuals" else {}
        options |= {"step": chance.LEAP * unit} if route == "leap" else {}
    result = instar.simulate(model(table), **options)
    if route in SAMPLERS:
        return chance.samples(result, ["adult"])["adult"][round(3 / every)]
    wanted = [round(time / every) for time in (1, 2, 3)]
    return [result.series[name][index] for name in ("young", "adult") for index in wanted]


def assert_same(route, first, second):
    if route in SAMPLERS:
        compare.same_moments("adult", first, second)
    else:
        assert second == pytest.approx(first, abs=RTOL[route] * np.max(np.abs(first)))


def routes(*rows):
    """Test parameters: each row's label with each of its routes. Only the first route is quick."""
    return [
        pytest.param(
            label,
            route,
            marks=[long] if index else [],
        )
        for label, names in rows
        for index, route in enumerate(names.split())
    ]


def crowded(name):
    table = CASES[name].crowded()
    table["parameters"]["area"] = 10  # so that a hundred replicates fix the mean to 2%
    return table


RUNS = routes(
    ("discrete: condition on t", "projection individuals"),
    ("discrete: eviction, nearest", "projection"),
    ("continuous: immigration that stops", "delay ebt exact leap"),
    ("continuous: condition on t", "delay ebt grid exact"),
    ("continuous: development slowed by crowding", "delay ebt"),
    ("continuous: growth", "ebt"),
    ("continuous: diffusion alone", "grid"),
)


@pytest.mark.parametrize(("name", "route"), RUNS)
def test_a_longer_run_starts_the_same(name, route):
    until = {"delay": 600, "projection": 600}.get(route, 12)
    table = crowded(name)
    assert_same(route, ask(route, table), ask(route, table, until=until, seed=2))


@pytest.mark.parametrize(("name", "route"), [x for x in RUNS if "continuous" in x.values[0]])
def test_closer_output_changes_nothing(name, route):
    table = crowded(name)
    assert_same(route, ask(route, table), ask(route, table, every=1 / 16, seed=2))


@pytest.mark.parametrize(
    ("name", "route"),
    routes(
        ("discrete: input from a distribution, normal", "until"),
        ("continuous: input from a distribution, normal", "until"),
    ),
)
def test_the_stochastic_growth_rate_does_not_depend_on_until(name, route):
    def growth(until):
        result = instar.viability(
            model(CASES[name].table), until=until, replicates=2, seed=1, individuals=False
        )
        return result.stochastic_growth_rate, result.stochastic_growth_standard_error

    short, long_run = growth(1), growth(40)
    # A short run has no excuse for a larger error, so both are held to that of the long one.
    compare.within_chance("the rate", (short[0], long_run[1]), long_run)


@pytest.mark.parametrize("name", ["discrete: plain stages", "continuous: plain stages"])
def test_the_risk_counts_dips_between_outputs(name):
    def risk(every, seed):
        options = {"until": 4, "threshold": 1, "replicates": 2000}
        result = instar.viability(model(CASES[name].table), every=every, seed=seed, **options)
        return compare.share_and_error(result.extinction_probability, result.replicates)

    compare.within_chance("the risk", risk(every=4, seed=1), risk(every=1, seed=2))


@pytest.mark.parametrize(
    ("name", "route"),
    routes(
        ("discrete: event that is survived", "analyze projection equilibrium individuals"),
        ("discrete: carried trait", "projection analyze individuals"),
        ("discrete: lag of deaths", "projection equilibrium"),
        ("continuous: next back to the same stage", "delay analyze ebt equilibrium exact leap"),
        ("continuous: entries in a rate", "delay ebt grid equilibrium"),
        ("continuous: carried trait", "analyze grid equilibrium exact"),
    ),
)
def test_the_order_of_the_stages_and_definitions(name, route):
    table = crowded(name)
    turned = table | {key: dict(reversed(table[key].items())) for key in ("stages", "define")}
    assert_same(route, ask(route, table), ask(route, turned, seed=2))


@pytest.mark.parametrize("area", [1e-9, 1e12])
@pytest.mark.parametrize(
    ("name", "route"),
    routes(
        ("discrete: density by age", "projection equilibrium"),
        ("continuous: development slowed by crowding", "delay equilibrium ebt"),
        ("continuous: growth slowed by crowding", "ebt grid equilibrium"),
    ),
)
def test_the_unit_of_abundance(name, route, area):
    table = CASES[name].crowded()
    scaled = table | {"parameters": table["parameters"] | {"area": area}}
    assert_same(route, ask(route, table), np.array(ask(route, scaled)) / area)


def in_units(kind, day=1.0, cm=1.0, zero=0.0):
    """A model in which a day is `day` time units, and a size of x is `zero + x * cm`."""
    size = f"((z - {zero}) / {cm})"
    sized = f"""
        state.z = [{zero}, {zero + 2 * cm}]
        growth.z = "(1.8 - 0.3 * {size}) * {cm / day}"
        mortality = "(0.6 if {size} < 1 else 0.2) / {day}"
        next = "adult"
        """
    young = {
        "a fixed duration": f'duration = {0.75 * day}\nmortality = {0.3 / day}\nnext = "adult"',
        "a gamma duration": f'duration = "gamma(mean={day}, sd={0.6 * day})"\nnext = "adult"',
        "development": f'development = "(1 + 1 / (1 + young)) / {day}"\nnext = "adult"',
        "growth": sized,
        "diffusion": sized + f"diffusion.z = {0.2 * cm**2 / day}",
        "a kernel": f"""
            state.z = [{zero}, {zero + 2 * cm}]
            becomes.young = {{ rate = 0.4, z = "normal(z + {0.3 * cm}, {0.3 * cm})" }}
            becomes.adult = "0.5 if {size} > 1 else 0.2"
            """,
    }[kind]
    births = {"rate": f"2 / (1 + adult / 30) / {day}"}
    if "state" in young:
        births["z"] = zero + 0.5 * cm
    adult = {"produces": {"young": births}, "initial": 20}
    adult |= {"becomes": {"adult": 0.4}} if kind == "a kernel" else {"mortality": 0.8 / day}
    time = "discrete" if kind == "a kernel" else "continuous"
    return {"time": time, "stages": {"young": tomllib.loads(young), "adult": adult}}


@pytest.mark.parametrize("day", [1 / 4096, 86400])
@pytest.mark.parametrize(
    ("kind", "route"),
    routes(
        ("a fixed duration", "delay analyze equilibrium ebt leslie exact leap"),
        ("a gamma duration", "delay analyze equilibrium exact"),
        ("development", "delay analyze equilibrium exact"),
        ("growth", "analyze ebt grid equilibrium exact"),
        ("diffusion", "analyze grid equilibrium"),
    ),
)
def test_the_unit_of_time(kind, route, day):
    other = ask(route, in_units(kind, day=day), unit=day, seed=2)
    assert_same(route, ask(route, in_units(kind)), other)


@pytest.mark.parametrize(("cm", "zero"), [(1e-6, 0), (1e6, 0), (1, -1000)])
@pytest.mark.parametrize(
    ("kind", "route"),
    routes(
        ("a kernel", "analyze projection individuals"),
        ("growth", "analyze ebt grid equilibrium exact"),
        ("diffusion", "analyze grid equilibrium"),
    ),
)
def test_the_unit_of_a_trait(kind, route, cm, zero):
    other = ask(route, in_units(kind, cm=cm, zero=zero), seed=2)
    assert_same(route, ask(route, in_units(kind)), other)


def changed(table, text):
    table = copy.deepcopy(table)
    merge(table["stages"], tomllib.loads(text))
    return table


UNREAD = {
    "discrete": """
        adult.state.w = [0, 1]
        adult.becomes.adult = { rate = 0.4, w = "normal(w, 0.3)" }
        adult.initial = { count = "2 * area", w = 0.5 }
        """,
    "continuous": """
        adult.state.w = [0, 1]
        adult.growth.w = "0.8 - w"
        adult.initial = { count = "2 * area", w = 0.5 }
        """,
}


@pytest.mark.parametrize(
    ("name", "route"),
    routes(
        ("discrete: duration", "analyze projection equilibrium individuals"),
        ("continuous: duration fixed", "analyze ebt equilibrium exact"),
        ("continuous: duration gamma of other shape", "analyze ebt equilibrium exact"),
        ("continuous: development", "analyze ebt equilibrium exact"),
    ),
)
def test_a_trait_that_nothing_reads(name, route):
    table = crowded(name)
    marked = changed(table, UNREAD[table["time"]])
    marked["stages"]["young"]["next"] = {"adult": {"rate": 1, "w": 0.25}}
    assert_same(route, ask(route, table), ask(route, marked, seed=2))


def timed(clock):
    return f'{clock}\nmortality = 0.3\nnext = "adult"'


# The kind of time, the routes, and two ways to write the young.
SPELLINGS = {
    "a duration, or development": (
        "continuous",
        "delay analyze ebt equilibrium exact",
        timed("duration = 0.8"),
        timed("development = 1.25"),
    ),
    "a duration, or a choice of one": (
        "continuous",
        "delay analyze equilibrium exact",
        timed("duration = 0.75"),
        timed('duration = "choice([0.75, 0.75], [1, 2])"'),
    ),
    "a rate, or an exponential duration": (
        "continuous",
        "delay analyze ebt equilibrium exact",
        "becomes.adult = 1.25\nmortality = 0.3",
        timed('duration = "exponential(mean=0.8)"'),
    ),
    "gamma by its mean, or by its shape": (
        "continuous",
        "delay analyze equilibrium exact",
        timed('duration = "gamma(mean=1, sd=0.5)"'),
        timed('duration = "gamma(shape=4, scale=0.25)"'),
    ),
    "rates, or an event": (
        "continuous",
        "delay analyze ebt equilibrium exact leap",
        "becomes.adult = 1.5\nmortality = 0.5",
        "events.moult = { rate = 2, becomes.adult = 0.75 }",
    ),
    "chances, or an event": (
        "discrete",
        "analyze projection equilibrium individuals",
        "becomes = { young = 0.2, adult = 0.6 }",
        "events.moult = { rate = 0.8, becomes = { young = 0.25, adult = 0.75 } }",
    ),
    "a duration, or ages": (
        "discrete",
        "analyze projection equilibrium individuals",
        'duration = 2\nbecomes.young = 0.8\nnext = "adult"',
        'ages = [3, 4]\nbecomes = { young = "0.8 * (age == 3)", adult = "0.8 * (age == 4)" }',
    ),
    "a stage's name, or its total": (
        "continuous",
        "delay ebt equilibrium exact leap",
        'becomes.adult = 1\nmortality = "0.01 * young"',
        'becomes.adult = 1\nmortality = "total(young, 0.01)"',
    ),
}


@pytest.mark.parametrize(
    ("label", "route"), routes(*((label, row[1]) for label, row in SPELLINGS.items()))
)
def test_equal_spellings(label, route):
    time, _, *spellings = SPELLINGS[label]
    answers = []
    for seed, text in enumerate(spellings):
        table = crowded(f"{time}: plain stages")
        table["stages"]["young"] = tomllib.loads(text)
        answers.append(ask(route, table, seed=seed))
    assert_same(route, *answers)
