"""The words of a model, as the fates that every engine starts from."""

import numpy as np
import pytest
from helpers import close, codes, continuous, discrete
from scipy import stats

import instar
from instar import InputError, analyze, simulate
from instar.expressions.printing import to_text
from instar.lifecycle.fates import Trigger
from instar.lifecycle.interpret import as_written


def fates_of(model, stage):
    """Each as its trigger, its rate, whether the parent goes on, and its outcomes."""
    return [
        (
            fate.trigger,
            to_text(fate.rate),
            fate.parent_goes_on,
            [(own.target, to_text(own.amount * own.applies)) for own in fate.outcomes],
        )
        for fate in as_written(model).lives[stage].fates
    ]


def test_the_fates_in_continuous_time():
    event = {"rate": 4, "produces": {"b": 5}, "becomes": {"a": 0.5}}
    words = {"mortality": 1, "becomes": {"b": 2}, "produces": {"a": 3}, "events": {"e": event}}
    model = continuous({"a": words | {"duration": 2, "next": "b"}, "b": {}})
    assert fates_of(model, "a") == [
        (Trigger.RATE, "1", False, []),
        (Trigger.RATE, "2", False, [("b", "1")]),
        (Trigger.RATE, "3", True, [("a", "1")]),
        (Trigger.RATE, "4", False, [("b", "5"), ("a", "0.5")]),
        (Trigger.ENDING, "1", False, [("b", "1")]),
    ]


def test_next_is_part_of_the_move_that_outlasts_a_discrete_stage():
    words = {"duration": 3, "becomes": {"a": 0.5}, "next": {"b": 0.9}, "produces": {"a": 2}}
    assert fates_of(discrete({"a": words, "b": {}}), "a") == [
        (Trigger.CHANCE, "0.5", False, [("a", "age < 2"), ("b", "0.9 * (age == 2)")]),
        (Trigger.EACH_STEP, "1", True, [("a", "2")]),
    ]


def test_the_printed_equations_of_ages_are_those_that_are_run():
    words = {"duration": 3, "becomes": {"a": 0.5}, "next": "b"}
    assert instar.check(discrete({"a": words, "b": {"produces": {"a": 2}}})).equations == [
        "a' = total(a, 0.5 * (age < 2)) [age = age + 1] + 2 * b [age = 0]",
        "b' = total(a, 0.5 * (age == 2))",
    ]


def test_an_array_of_another_length_gives_a_choice_other_options():
    birth = {"rate": 1, "age": "choice(starts)"}
    model = discrete(
        {"a": {"ages": [0, 2], "becomes": {"a": 1}}, "b": {"produces": {"a": birth}, "initial": 6}},
        parameters={"starts": [0, 1]},
    )
    assert simulate(model, 2).series["a"].tolist() == [0, 6, 6]
    assert simulate(model.with_parameters(starts=[0, 1, 2]), 2).series["a"] == close([0, 6, 4])


@pytest.mark.parametrize("beside_a_kernel", [False, True])
def test_a_litter_is_drawn_whole_before_its_ages_are_chosen(beside_a_kernel):
    birth = {"rate": 1, "litter": "exact", "age": "choice([0, 1], [1, 3])"}
    stages = {"a": {"ages": [0, 1]}, "b": {"produces": {"a": birth}, "initial": 1}}
    if beside_a_kernel:
        stages["c"] = {"state": {"z": [0, 1]}}
    model = discrete(stages, define={"older": "total(a, age)"})
    runs = simulate(model, 1, individuals=True, replicates=600, seed=1)
    assert np.all(runs.to_xarray().a[:, 1] == 1)
    assert runs.series["older"][1] == close(0.75, abs=4.5 * np.sqrt(0.75 * 0.25 / 600))


@pytest.mark.parametrize("engine", ["plain", "classes", "kernel"])
def test_a_lagged_flow_starts_alike_in_every_discrete_engine(engine):
    stages = {"a": {"produces": {"a": {"rate": 2, "litter": "exact"}}, "initial": 1}}
    if engine == "kernel":
        stages["c"] = {"state": {"z": [0, 1]}}
    model = discrete(stages, define={"born": "entries(a)", "earlier": "lag(born, 3)"})
    run = simulate(model, 5, individuals=engine != "plain")
    assert run.series["earlier"].tolist() == [0, 2, 2, 2, 4, 8]


def kernel(arrival, eviction="lose", **words):
    stage = {"state": {"z": [0, 4]}, "eviction": eviction, "initial": {"count": 50, "z": 1}}
    return discrete({"p": stage | {"becomes": {"p": {"rate": 0.9, "z": arrival}}} | words})


@pytest.mark.parametrize(
    ("density", "kept"),
    [
        ("exp(-(new.z - 0.5)^2 / 2)", stats.norm.cdf(3.5) - stats.norm.cdf(-0.5)),
        ("exp(-abs(new.z - 3))", 1 - (np.exp(-3) + np.exp(-1)) / 2),
        ("exp(-(new.z - 2)^2 * 5) + exp(-(new.z - 30)^2 * 5)", 0.5),
        ("(1 + abs(new.z - 2))^-1.5", 1 - 3**-0.5),
        ("1 / (1 + (new.z - 1)^2)", (np.arctan(3) + np.arctan(1)) / np.pi),
    ],
)
def test_a_pdf_loses_its_tails(density, kept):
    model = kernel(f"pdf({density})")
    assert analyze(model).lambda_ == close(0.9 * kept, 3e-6)
    runs = simulate(model, 1, individuals=True, replicates=128, seed=2)
    assert runs.series["p"][1] == close(45 * kept, abs=4.5 * runs.standard_error["p"][1])


@pytest.mark.parametrize(
    "density", ["1", "exp(-new.z)", "sqrt(new.z) * exp(-new.z)", "1 < new.z < 17.3"]
)
def test_a_pdf_whose_tails_cannot_be_integrated_is_refused(density):
    with pytest.raises(InputError, match="becomes.p.z.*finite integral"):
        analyze(kernel(f"pdf({density})"))
    assert analyze(kernel(f"pdf({density})", "truncate"), mesh=20).lambda_ == close(0.9)


@pytest.mark.parametrize(
    ("litter", "variance"), [("poisson", 1), ("exact", 0.5), ({"dispersion": 2}, 1.5)]
)
def test_eviction_thins_a_litter(litter, variance):
    birth = {"rate": 2, "z": "normal(0, 1)", "litter": litter}
    lost = {"state": {"z": [0, 8]}, "eviction": "lose", "becomes": {"a": 1}}
    offspring = analyze(discrete({"a": {"produces": {"b": birth}}, "b": lost})).lifetime_offspring
    assert (offspring.mean, offspring.variance) == close((1, variance))


@pytest.mark.parametrize(
    "words",
    [
        {"produces": {"a": {"rate": 1, "litter": "exact"}}},
        {"state": {"z": [0, 1]}, "eviction": "lose"},
    ],
)
def test_a_key_without_effect_warns(words):
    assert "unused_key" in codes(instar.check(continuous({"a": words})))
    assert "unused_key" not in codes(instar.check(discrete({"a": words})))


@pytest.mark.parametrize(
    ("term", "total"),
    [
        ("round(floor(t) / 2)", 7),
        ("round(half)", 12),
        ("floor(t) // 0.2", 75),
        ("floor(t) % 0.2", 0),
    ],
)
def test_rounding_is_the_same_in_every_engine(term, total):
    def run(time, half, x, **options):
        model = instar.Model(time=time, variables={"half": {"initial": 2.5, **half}, "x": x})
        return simulate(model, 6, **options).series["x"][-1]

    stepping = ("discrete", {"update": "half"}, {"update": f"x + {term}"})
    assert run(*stepping) == close(total)
    assert run(*stepping, individuals=True) == close(total)
    assert run("continuous", {"change": 0}, {"change": term}) == close(total)


def test_the_mean_of_a_cycling_record_takes_in_its_way_back():
    record = {"times": [0, 1, 2, 3], "values": [0, 0, 0, 1.2], "order": "cycle"}
    model = continuous({"a": {"produces": {"a": "b"}, "mortality": 0.25}}, inputs={"b": record})
    assert analyze(model).r == close(0.05)


def test_an_event_without_offspring_is_not_breeding():
    event = {"rate": 0.5, "produces": {"a": "age >= 2"}, "becomes": {"a": 1}}
    maturity = analyze(discrete({"a": {"ages": [0, 3], "events": {"e": event}}})).maturity
    assert (maturity.chance, maturity.age) == close((0.125, 3))


def test_a_table_of_two_knots_along_a_trait():
    words = {"duration": 2, "mortality": "interp(age, [0, 2], [0, 1])", "next": "b"}
    model = continuous({"a": words, "b": {"mortality": 1, "produces": {"a": "3 / (1 + b)"}}})
    assert instar.equilibrium(model).values["b"] == close(3 / np.e - 1)
