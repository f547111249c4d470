"""Actions in discrete time, in each engine, against closed forms and exact Markov chains."""

import numpy as np
import pytest
from helpers import close, codes, discrete
from replicate_values import assert_follows, replicate_values
from scipy import stats

import instar
from instar import InputError, backends

SIZES = {"state": {"z": [0, 1]}}
LONG = pytest.mark.long
# A size that nothing reads sends the same model to the mesh, or to single individuals.
BOTH = pytest.mark.parametrize("sized", [False, True], ids=["counts", "sizes"])
ENGINES = pytest.mark.parametrize("engine", ["stepper", "mesh", "expected", "whole", "agents"])


def arriving(sized, **flow):
    return flow | ({"z": 0.5} if sized else {})


def herd(name, count, sized=False, survival=1, births=0):
    stage = {"becomes": {name: survival}, "initial": arriving(sized, count=count)}
    if births:
        stage["produces"] = {name: arriving(sized, rate=births)}
    return {name: stage | (SIZES if sized else {})}


def course(engine, build, until):
    """Of a model in which chance plays no part."""
    model = build(engine in ("mesh", "agents"))
    if engine in ("stepper", "mesh"):
        return instar.simulate(model, until, mesh=5 if engine == "mesh" else None).series
    values = replicate_values(model, until, 2, individuals=engine != "expected")
    return {name: own[:, 1] for name, own in values.items()}


@ENGINES
def test_a_quota_is_exact_until_nobody_is_left(engine):
    def build(sized):
        return discrete(herd("a", 12, sized), actions={"cull": {"every": 1, "take": {"a": 5}}})

    assert course(engine, build, 4)["a"] == close([12, 7, 2, 0, 0], abs=0)


@ENGINES
def test_effects_are_worked_out_before_and_applied_in_order(engine):
    def build(sized):
        actions = {
            "last": {"at": 1, "limit": {"a": "b / 10", "b": "a + 5"}, "set": {"v": "a", "w": "v"}},
            "middle": {"at": 1, "add": {"a": arriving(sized, count="a"), "c": "a / 5 + v"}},
            "first": {"at": 1, "take": {"a": 8, "c": 50}, "remove": {"c": 1}},
            "never": {"at": 1, "when": "a < 0", "take": {"b": "-a"}, "set": {"v": 99}},
        }
        return discrete(
            herd("a", 10, sized) | herd("b", 110) | herd("c", 3),
            variables={name: {"initial": 1, "update": name} for name in "vw"},
            actions=actions,
        )

    found = course(engine, build, 2)
    for name, after in {"a": 11, "b": 15, "c": 3, "v": 10, "w": 1}.items():
        assert found[name][1:] == close([after] * 2), name


@ENGINES
def test_output_and_lags_see_the_state_after_and_flows_miss_it(engine):
    def build(sized):
        return discrete(
            herd("a", 40, sized),
            define={"n": "a", "was": "lag(n, 2)", "flows": "deaths(a) + entries(a)"},
            actions={
                "cull": {"every": 1, "start": 0, "until": 2, "take": {"a": "lag(n, 1) - 30"}},
                "gift": {"at": 4, "add": {"a": arriving(sized, count="was")}},
            },
        )

    found = course(engine, build, 4)
    assert found["a"] == close([30, 30, 30, 30, 60])
    assert found["was"] == close([30] * 5)
    assert found["flows"] == close([0] * 5)


@LONG
@ENGINES
def test_removal_by_age_of_those_released_at_an_age(engine):
    def build(sized):
        stage = herd("a", 7, sized)["a"] | {"ages": [0, 9]}
        actions = {
            "release": {"at": 1, "add": {"a": arriving(sized, count=2, age=5)}},
            "cull": {"every": 0.5, "remove": {"a": "age == 7"}},
        }
        return discrete({"a": stage}, step=0.5, actions=actions)

    assert course(engine, build, 4)["a"] == close([7, 7, 9, 9, 7, 7, 7, 0, 0])


@LONG
@ENGINES
@pytest.mark.parametrize(
    ("action", "complaint"),
    [
        ({"remove": {"a": "a / 4"}}, r"remove\.a at t = 2: it is 1\.5\. Give a share"),
        ({"take": {"a": "2 - a"}}, r"take\.a at t = 2: it is -4"),
        ({"limit": {"a": 1}, "when": "log(-a) > 0"}, r"limit\.a at t = 2: it, or the action's"),
    ],
)
def test_an_impossible_value_is_refused_with_its_place_and_time(engine, action, complaint):
    def build(sized):
        return discrete(herd("a", 6, sized), actions={"cull": {"at": 2, **action}})

    with pytest.raises(InputError, match=rf"actions\.cull\.{complaint}"):
        course(engine, build, 2)


@LONG
@ENGINES
def test_a_value_does_not_matter_where_there_is_nobody(engine):
    def build(sized):
        action = {"at": 1, "remove": {"a": "1 / a"}, "take": {"a": "a / a"}}
        return discrete(herd("a", 0, sized), actions={"cull": action})

    assert course(engine, build, 1)["a"].tolist() == [0, 0]


def test_a_removal_by_size_is_the_tail_of_the_kernel():
    stage = {"state": {"z": [0, 10]}, "becomes": {"a": {"rate": 1, "z": "normal(5, 0.5)"}}}
    actions = {
        "stock": {"at": 0, "add": {"a": {"count": 500, "z": "normal(3, 0.1)"}}},
        "fish": {"at": 1, "remove": {"a": "0.8 * (z > 5.3)"}},
    }
    model = discrete({"a": stage}, define={"mass": "total(a, z)"}, actions=actions)
    kept = 1 - 0.8 * stats.norm.sf(0.6)
    run = instar.simulate(model, 1)
    assert run.series["a"] == close([500, 500 * kept])
    assert run.series["mass"][0] == close(1500)
    assert "empty" not in codes(run)
    counts = replicate_values(model, 1, 256)["a"][1]
    assert_follows(counts, stats.binom.pmf(np.arange(501), 500, kept))


@pytest.mark.parametrize(
    ("sizes", "effect", "number", "sized"),
    [
        ((5, 3, 4), "take", 7, False),
        pytest.param((5, 3, 4), "limit", 3.9, True, marks=LONG),
        ((300, 200, 400), "limit", 350, False),
        pytest.param((9, 300, 200), "take", 250, False, marks=LONG),
        pytest.param((60, 2e4, 3e4), "take", 4e4, False, marks=LONG),
        pytest.param((60, 2e12, 3e12), "limit", 2e12, True, marks=LONG),
        pytest.param((90, 200, 400), "take", 350, True, marks=LONG),
    ],
)
def test_a_pool_is_sampled_without_replacement(sizes, effect, number, sized):
    stages = herd("a", sizes[0], sized) | herd("b", sizes[1]) | herd("c", sizes[2])
    model = discrete(stages, actions={"cull": {"at": 0, effect: {"a, b, c": number}}})
    found = replicate_values(model, 0, 2000 if sized else 20_000)
    total = sum(sizes)
    left = total - number if effect == "take" else int(number)
    assert np.all(found["a"] + found["b"] + found["c"] == left)
    for name, size in zip("abc", sizes, strict=True):
        if size < 1000:
            # SciPy's own law loses its digits in so large a pool, where the binomial is as good.
            law = stats.hypergeom(total, size, left) if total < 1e9 else stats.binom(size, 0.4)
            assert_follows(found[name][0], law.pmf(np.arange(size + 1)))


@BOTH
def test_fractions_are_rounded_at_random_and_levels_together(sized):
    stage = herd("a", 0, sized)["a"] | {"by": ["sex"]}
    action = {"at": 0, "add": {"a": arriving(sized, count=5, sex=[0.5, 0.5])}, "take": {"b": 0.25}}
    model = discrete({"a": stage} | herd("b", 1), groups={"sex": ["f", "m"]}, actions={"x": action})
    found = replicate_values(model, 0, 640)
    assert np.all(found["a"] == 5)
    assert_follows(found["a_f"][0], [0, 0, 0.5, 0.5])
    assert_follows(found["b"][0], [0.25, 0.75])


@LONG
@BOTH
def test_the_ages_of_a_release_are_multinomial(sized):
    stage = herd("a", 0, sized)["a"] | {"ages": [0, 3]}
    release = arriving(sized, count=6, age="choice([0, 1, 3], [1, 2, 1])")
    actions = {"x": {"at": 0, "add": {"a": release}}}
    model = discrete({"a": stage}, define={"young": "total(a, age == 1)"}, actions=actions)
    found = replicate_values(model, 0, 640)
    assert np.all(found["a"] == 6)
    assert_follows(found["young"][0], stats.binom.pmf(np.arange(7), 6, 0.5))


@pytest.mark.parametrize(
    ("sized", "count"),
    [(False, 5000), pytest.param(False, 200_000, marks=LONG), pytest.param(True, 8000, marks=LONG)],
)
def test_risk_under_a_quota_and_a_ceiling_is_that_of_the_markov_chain(sized, count):
    actions = {
        "hunt": {"every": 1, "when": "a > 2", "remove": {"a": 0.1}, "take": {"a": 2}},
        "space": {"every": 1, "limit": {"a": 8}},
    }
    model = discrete(herd("a", 6, sized, survival=0.7, births=0.7), actions=actions)
    numbers = np.arange(60)
    chain = np.zeros((9, 9))
    for start in range(9):
        survivors = stats.binom.pmf(numbers, start, 0.7)
        grown = np.convolve(survivors, stats.poisson.pmf(numbers, 0.7 * start))
        for size in numbers:
            spared = stats.binom.pmf(numbers, size, 0.9 if size > 2 else 1)
            np.add.at(chain[start], np.clip(numbers - 2 * (size > 2), 0, 8), grown[size] * spared)
    exact = np.linalg.matrix_power(chain, 8)[6, 0]
    risk = instar.viability(model, until=8, replicates=count, seed=1, threads=1)
    error = np.sqrt(exact * (1 - exact) / count)
    assert risk.extinction_probability == pytest.approx(exact, abs=4 * error)


@BOTH
def test_extinction_and_minima_are_judged_after_the_action(sized):
    actions = {"swap": {"at": 1, "take": {"a": 9}, "add": {"a": arriving(sized, count=2)}}}
    risk = instar.viability(discrete(herd("a", 5, sized), actions=actions), until=2, replicates=4)
    assert (risk.extinction_probability, risk.expected_minimum_abundance) == (0, 2)


@BOTH
@pytest.mark.parametrize("individuals", [True, False])
def test_an_empty_population_is_not_dead_before_its_last_release(sized, individuals):
    def end(**timing):
        release = {**timing, "when": "a > 0", "add": {"a": arriving(sized, count=1)}}
        model = discrete(herd("a", 0, sized), actions={"release": release})
        return instar.viability(
            model, until=5, replicates=2, individuals=individuals
        ).time_to_extinction

    assert end(every=2, until=5).median == 4
    assert end(at=[9]).median is None
    assert end(every=2).median is None


def test_a_large_run_is_not_sampled_under_a_quota():
    actions = {"cull": {"at": 4, "take": {"a": 500}}}
    stage = herd("a", 2, sized=True)["a"]
    stage["produces"] = {"a": {"rate": 10, "litter": "exact", "z": 0.5}}
    risk = instar.viability(discrete({"a": stage}, actions=actions), until=4, replicates=2)
    assert risk.extinction_probability == 0
    assert risk.abundance.mean[-1] == 2 * 11**4 - 500


def test_the_compiled_run_of_a_fit_follows_the_parameters():
    stage = {"ages": [0, 3], "becomes": {"a": 0.6}, "produces": {"a": "0.4 * age"}, "initial": 9}
    action = {"every": "gap", "take": {"a": 1}, "add": {"a": {"count": 2, "age": "old"}}}
    actions = {"swap": action, "room": {"every": 5, "limit": {"a": 30}}}
    model = discrete({"a": stage}, parameters={"gap": 2, "old": 1}, actions=actions)
    for own in (model, model.with_parameters(gap=3, old=3)):
        compiled = backends.series_at(own, ["a"], np.arange(301.0), 1e-6)[0]
        assert compiled == close(instar.simulate(own, 300).series["a"], rel=1e-11)


@pytest.mark.parametrize("sized", [False, pytest.param(True, marks=LONG)])
def test_a_catastrophe_in_random_weather(sized):
    model = discrete(
        herd("a", 64, sized),
        inputs={"storm": "uniform(0, 1)"},
        actions={"storm": {"every": 1, "when": "storm < 0.3", "remove": {"a": 0.5}}},
    )
    left = replicate_values(model, 3, 200, individuals=False)["a"][-1]
    assert_follows(np.round(np.log2(64 / left), 6), stats.binom.pmf(np.arange(4), 3, 0.3))


def test_an_action_at_the_last_census_needs_its_record():
    actions = {"cull": {"every": 1, "take": {"a": "quota"}}}
    model = discrete(herd("a", 9), inputs={"quota": {"values": [0, 1, 2]}}, actions=actions)
    assert instar.simulate(model, 2).series["a"] == close([9, 8, 6])
    with pytest.raises(InputError, match="no value for t = 3"):
        instar.simulate(model, 3)


def test_an_action_cannot_read_the_flows_that_follow_it():
    model = discrete(herd("a", 9), actions={"stock": {"every": 1, "add": {"a": "deaths(a)"}}})
    for ask in (instar.check, lambda model: instar.simulate(model, 2)):
        with pytest.raises(InputError, match=r"actions\.stock\.add\.a.*lag\(name, 1\)"):
            ask(model)


def test_a_matrix_of_numbers_takes_actions():
    matrix = instar.from_matrix(np.eye(2), initial=[5, 5])
    first, second = matrix.stages
    actions = {"x": {"at": 1, "take": {first: 2}, "add": {second: 3}}}
    model = instar.Model(time="discrete", stages=matrix.stages, actions=actions)
    series = instar.simulate(model, 1).series
    assert (series[first][1], series[second][1]) == (3, 8)
