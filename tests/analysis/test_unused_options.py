"""An option either has an effect, is refused, or gives the notice `unused_option`."""

import inspect
import re

import pandas as pd
import pytest
from helpers import continuous, discrete

import instar
from instar.analysis.unused import RULES, unused_options
from instar.io.options import Reading

MATRIX = [[0, 2], [0.5, 0.5]]
OTHER = [[0, 1], [0.4, 0.5]]
SEASONAL = discrete(
    {"a": {"becomes": {"a": 0.5}, "produces": {"a": "b + 0.3 * cos(pi * t)"}, "initial": 5}},
    parameters={"b": 0.6},
)
PLAIN = continuous({"a": {"mortality": 0.5, "produces": {"a": "2 / (1 + a)"}, "initial": 5}})
CROWDED = discrete(
    {"a": {"becomes": {"a": 0.5}, "produces": {"a": "b * (2 - b) / (1 + a)"}, "initial": 5}},
    parameters={"b": 0.9},
)
CENSUS = {"stage": ["a", "a", "a"], "fate": ["a", "dead", "a"]}
COUNTS = {"time": [0, 1, 2, 3], "adult": [10, 5, 13, 11]}
LAW = {"uncertainty": {"fertility": "uniform(1, 2)"}, "draws": 3}
DRAWS = {"uncertainty": {"fertility": [1.0, 2.0]}}
RANDOM = {"until": 3, "replicates": 4, "seed": 1}
NOWHERE = "an address that is never used"


def cases(command, *arguments, given=None, **idle):
    """`given` options are all used, and each of the `idle` ones is not."""
    name = f"{command}-{'-'.join(given or ())}-{'-'.join(idle)}"
    return pytest.param(command, arguments, given or {}, idle, id=name)


TABLE = [
    cases("analyze", "two_stage", at=1, rtol=1e-3, draws=5, seed=1, scheduler=NOWHERE),
    cases("analyze", "two_stage", given={"initial": [1, 9], "newborn": "adult"}),
    cases("analyze", "two_stage", given=LAW | {"seed": 1}),
    cases("analyze", "two_stage", given=DRAWS, seed=1),
    cases("analyze", "drought", at=1),
    cases("analyze", SEASONAL, given={"at": 1}),
    cases("analyze", SEASONAL, given={"cycle": 2, "at": 1}, newborn="a", initial=[3], rtol=1e-3),
    cases("analyze", "oenothera", given={"rtol": 1e-3}),
    cases("analyze", "oenothera", given={"mesh": 20}, rtol=1e-3),
    cases("analyze", "oenothera", given={"cycle": 1, "mesh": 20}, rtol=1e-3),
    cases("analyze", PLAIN, rtol=1e-3, initial=[3], at=2),
    cases("analyze", MATRIX, encoding="latin-1", decimal="comma"),
    cases("analyze", "[0 2; 0.5 0.5]", sheet="A", decimal="comma", row=1),
    cases("analyze", instar.example("two_stage"), encoding="latin-1"),
    cases("simulate", "two_stage", 3, rtol=1e-3, step=0.1, seed=1, threads=2, scheduler=NOWHERE),
    cases("simulate", "two_stage", 3, replicates=1),
    cases("simulate", "oenothera", 2, given={"rtol": 1e-3}),
    cases("simulate", "oenothera", 2, given={"mesh": 20}, rtol=1e-3),
    cases("simulate", "drought", given=RANDOM | {"threads": 1}, rtol=1e-3, step=0.5),
    cases("simulate", "drought", 3, given={"seed": 1}, threads=2),
    cases("simulate", "two_stage", given=RANDOM | {"individuals": True}, rtol=1e-3, step=0.5),
    cases(
        "simulate",
        PLAIN,
        given=RANDOM | {"individuals": True, "method": "leap", "step": 0.5},
        rtol=1e-3,
    ),
    cases("viability", "two_stage", given=RANDOM, step=0.5, draws=3),
    cases("viability", MATRIX, given={"until": 3, "replicates": 4}, seed=1),
    cases("viability", MATRIX, OTHER, given=RANDOM | {"weights": [1, 3]}),
    cases(
        "viability",
        MATRIX,
        OTHER,
        given={"until": 3, "replicates": 4, "environments": "scenarios"},
        weights=[1, 3],
        transitions=[[0, 1], [1, 0]],
    ),
    cases("viability", "two_stage", given=RANDOM, environments="scenarios"),
    cases("equilibrium", CROWDED, at=1, rtol=1e-3),
    cases("equilibrium", PLAIN, rtol=1e-3),
    cases("equilibrium", "blowfly", given={"rtol": 1e-3}),
    cases("bifurcate", CROWDED, "b=0.5:1", given={"points": 5}, set={"b": 0.7}),
    cases("compare", MATRIX, OTHER, at=1, order=1, initial=[1, 2]),
    cases("compare", MATRIX, OTHER, given={"method": "exact", "order": 1}),
    cases("sweep", "two_stage", "fertility=1,2", samples=8, seed=1, set={"fertility": 3}),
    cases("sweep", "two_stage", "fertility=1:2", given={"design": "lhs", "samples": 2, "seed": 1}),
    cases("convert", SEASONAL, at=1),
    cases("convert", SEASONAL, given={"to": "matrix", "at": 1}, initial=[2], time_unit="day"),
    cases("report", "two_stage", seed=1),
    cases("build", CENSUS, seed=1, scheduler=NOWHERE, sheet="A", decimal="comma", encoding="ascii"),
    cases("build", CENSUS, given={"bootstrap": 4, "seed": 1}),
    cases("fit", "two_stage", COUNTS, "fertility", given={"starts": 1, "rtol": 1e-3}, sheet="A"),
]


def unused(result):
    messages = [notice.message for notice in result.warnings if notice.code == "unused_option"]
    return sorted(re.search(r"The option (\w+) has no effect: ", text)[1] for text in messages)


def numbers(result):
    if isinstance(result, instar.Viability):  # its stochastic sensitivities are slow
        return result.to_pandas().to_json()
    found = result.to_dict()
    return {key: found[key] for key in found.keys() - {"warnings", "provenance"}}


@pytest.mark.parametrize(("command", "arguments", "given", "idle"), TABLE)
def test_idle_options_are_named_and_change_nothing(command, arguments, given, idle):
    function = getattr(instar, command)
    without = function(*arguments, **given)
    assert unused(without) == []
    if idle:
        result = function(*arguments, **given, **idle)
        assert unused(result) == sorted(idle)
        assert numbers(result) == numbers(without)


@pytest.mark.parametrize(
    ("command", "model", "given", "idle"),
    [
        ("analyze", "medfly", {"cycle": 1, "at": 1, "rtol": 1e-3, "initial": [1]}, {"at"}),
        ("analyze", "oenothera", {"cycle": 1, "rtol": 1e-3}, {"rtol"}),
        ("analyze", "medfly", {"rtol": 1e-3}, set()),
        ("simulate", "blowfly", {"rtol": 1e-3, "method": "delay", "step": 1}, {"step"}),
        ("simulate", "blowfly", {"individuals": True, "step": 1, "rtol": 0.1}, {"step", "rtol"}),
        ("equilibrium", "platte_thistle", {"mesh": 20, "rtol": 1e-3}, {"rtol"}),
        ("bifurcate", "blowfly", {"vary": "q=1:2", "at": 1}, {"at"}),
        ("evolve", "ricker", {"trait": "r=1:2", "at": 1, "set": {"r": 1}}, {"at", "set"}),
        ("simulate", "drought", {"replicates": 9, "threads": 2, "scheduler": "a"}, {"threads"}),
        ("viability", "drought", {"threads": 2, "scheduler": "a"}, {"threads"}),
        ("sweep", "drought", {"threads": 2, "scheduler": "a"}, {"threads"}),
        ("analyze_all", "leslie", {"threads": 2, "scheduler": "a"}, {"threads"}),
        ("fit_fertility", "leslie", {"data": {}, "sheet": "A"}, {"sheet"}),
    ],
)
def test_the_rules_for_costly_calls(command, model, given, idle):
    assert set(unused_options(command, given, [instar.example(model)])) == idle


ALWAYS_USED_OR_REFUSED = {
    "analyze": "cycle mesh invader target vary merge uncertainty",
    "analyze_all": "where scheduler",
    "simulate": "every method mesh individuals",
    "viability": """until extinct_when threshold stages replicates every individuals method scenario
        environments uncertainty scheduler""",
    "equilibrium": "mesh",
    "bifurcate": "points attractors mesh",
    "evolve": "stages mesh average_year",
    "compare": "design method by",
    "sweep": "analysis options measure design scenarios seed checkpoint scheduler",
    "convert": "to merge step classes",
    "report": "until at",
    "build": "columns where yearly prior newborn order parents formulas families select bootstrap",
    "fit": "errors observe bounds start starts rtol",
    "fit_fertility": "knots smoothing",
}


@pytest.mark.parametrize("command", RULES)
def test_no_option_has_been_overlooked(command):
    parameters = inspect.signature(getattr(instar, command)).parameters.values()
    options = {item.name for item in parameters if item.kind is item.KEYWORD_ONLY}
    ruled = {name for rule in RULES[command] for name in rule.options.split()}
    assert ruled <= options
    reading = set(Reading.__annotations__)
    assert options - ruled - reading == set(ALWAYS_USED_OR_REFUSED[command].split()) - reading


@pytest.mark.parametrize(
    "options",
    [
        {"census": "pre"},
        {"sheet": "A"},
        {"transpose": True},
        {"row": 1},
        {"decimal": "comma"},
        {"clones": "C.csv"},
        {"reproduction": "first-row"},
        {"mesh": 20},
    ],
)
def test_what_cannot_apply_to_a_model_file_is_still_refused(options):
    with pytest.raises(instar.InputError, match=next(iter(options))):
        instar.analyze("two_stage", **options)


def test_a_report_names_an_option_once():
    assert unused(instar.report(CROWDED, at=1)) == ["at"]


def test_a_sweep_names_the_users_options_and_not_its_own():
    options = {"until": 2, "rtol": 1e-3}
    result = instar.sweep("two_stage", "fertility=1,2", analysis="simulate", options=options)
    assert unused(result) == ["rtol"]


def test_merging_does_not_hide_that_rates_changed_with_time():
    stages = {
        "a": {"becomes": {"b": "0.5 + 0.1 * cos(t)"}},
        "b": {"becomes": {"b": 0.5}, "produces": {"a": 2}},
    }
    assert unused(instar.analyze(discrete(stages), merge="a,b", at=1)) == []


def test_a_workbook_has_no_encoding(tmp_path):
    instar.convert("squirrel", tmp_path / "a.xlsx")
    assert unused(instar.analyze(tmp_path / "a.xlsx", encoding="ascii")) == ["encoding"]
    pd.DataFrame(CENSUS).to_excel(tmp_path / "b.xlsx", index=False, engine="xlsxwriter")
    assert unused(instar.build(tmp_path / "b.xlsx", encoding="ascii")) == ["encoding"]


def test_the_command_names_them_too(run):
    status, _, err = run("analyze", "two_stage", "--threads", 2, "--seed", 1)
    assert status == 0
    assert re.findall(r"warning: The option (\w+)", err) == ["seed", "threads"]
