"""The Python interface: signatures, result types, copies, warnings; and the package's layout."""

import ast
import copy
import graphlib
import inspect
import pickle
import pydoc
import re
import typing
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import close, codes, discrete

import instar
from instar.analysis.alerts import WARNING_CODES
from instar.io.options import Reading

SOURCE = Path(instar.__file__).parent
CROWDED = discrete(
    {
        "a": {
            "becomes": {"a": 0.5},
            "produces": {"a": "max(b * (2 - b), 0) * exp(-a)"},
            "initial": 5,
        }
    },
    parameters={"b": 0.9},
)
HALVING = discrete({"a": {"becomes": {"a": 0.5}, "initial": 5}})
SIZES = np.linspace(1, 5, 40)
CENSUS = {
    "size": SIZES,
    "size_next": np.where(np.arange(40) % 3, 1 + 0.8 * SIZES + 0.4 * np.sin(SIZES * 40), np.nan),
}
COUNTS = {"time": [0, 1, 2, 3], "adult": [10, 5, 13, 11]}
ANALYSES = {
    "matrix": lambda: instar.analyze("two_stage"),
    "kernel": lambda: instar.analyze("oenothera", mesh=20),
    "continuous": lambda: instar.analyze("medfly"),
    "cycle": lambda: instar.analyze("two_stage", cycle=2),
}
RESULTS = {
    **{name: ("Analysis", make) for name, make in ANALYSES.items()},
    "invasion": ("Invasion", lambda: instar.analyze(CROWDED, invader="a")),
    "run": ("Simulation", lambda: instar.simulate("oenothera", 3)),
    "delays": ("Simulation", lambda: instar.simulate("blowfly", 20)),
    "random": ("Simulation", lambda: instar.simulate("drought", 3, replicates=5, seed=1)),
    "risk": ("Viability", lambda: instar.viability(HALVING, until=3, replicates=5, seed=1)),
    "equilibrium": ("Equilibrium", lambda: instar.equilibrium(CROWDED)),
    "bifurcation": ("Bifurcation", lambda: instar.bifurcate(CROWDED, "b=0.1:1", points=5)),
    "evolution": ("Evolution", lambda: instar.evolve(CROWDED, "b=0.6:1.3")),
    "comparison": ("Comparison", lambda: instar.compare("leslie", "leslie_waves")),
    "sweep": ("Sweep", lambda: instar.sweep("two_stage", "fertility=1,2")),
    "check": ("Check", lambda: instar.check("two_stage")),
    "conversion": ("Conversion", lambda: instar.convert("squirrel", to="table")),
    "examples": ("Examples", instar.examples),
    "report": ("Report", lambda: instar.report("two_stage")),
    "build": ("Build", lambda: instar.build(CENSUS)),
    "fit": ("Fit", lambda: instar.fit("two_stage", COUNTS, "fertility", starts=1)),
}
TAKE_A_MODEL = """analyze bifurcate check compare convert equilibrium evolve load report simulate
    sweep viability"""


@pytest.mark.parametrize("name", TAKE_A_MODEL.split())
def test_help_shows_every_option(name):
    function = getattr(instar, name)
    parameters = inspect.signature(function).parameters
    assert set(Reading.__annotations__) < set(parameters)
    assert all(item.kind is not item.VAR_KEYWORD for item in parameters.values())
    assert all(item.annotation not in ("Any", item.empty) for item in parameters.values())
    assert "ModelLike" in next(iter(parameters.values())).annotation
    assert "census: when a life table" in pydoc.render_doc(function)


def test_public_names_are_listed_alike_for_editors_and_at_run_time():
    tree = ast.parse((SOURCE / "__init__.py").read_text())
    block = next(node for node in tree.body if isinstance(node, ast.If))
    homes = {alias.name: node.module for node in block.body for alias in node.names}
    assert {*homes, "__version__"} == set(instar.__all__)
    for name, home in homes.items():
        assert getattr(instar, name) is getattr(__import__(home, fromlist=[name]), name)
    returned = [one.__annotations__["return"] for one in typing.get_overloads(instar.analyze)]
    assert returned == ["Analysis", "Invasion"]


def leaves(value):
    if isinstance(value, dict):
        return [leaf for key, item in value.items() for leaf in (key, *leaves(item))]
    return [leaf for item in value for leaf in leaves(item)] if isinstance(value, list) else [value]


def nearly(value):
    return close(value, rel=1e-9, abs=1e-9) if isinstance(value, float) else value


@pytest.mark.parametrize("name", RESULTS)
def test_results_pickle_and_copy_before_and_after_their_keys_are_read(name, tmp_path):
    kind, make = RESULTS[name]
    result = make()
    assert isinstance(result, getattr(instar, kind))
    copies = [pickle.loads(pickle.dumps(result)), copy.deepcopy(result)]
    expected = result.to_dict()
    copies += [pickle.loads(pickle.dumps(result)), copy.copy(result)]
    for one in copies:
        assert leaves(one.to_dict()) == list(map(nearly, leaves(expected)))
        assert repr(one) == repr(result)
    copies[0].save(tmp_path / "copy.csv")
    result.save(tmp_path / "result.csv")
    assert (tmp_path / "copy.csv").read_text() == (tmp_path / "result.csv").read_text()


@pytest.mark.long
@pytest.mark.parametrize(
    "name", sorted(RESULTS.keys() - {"examples", "conversion", "report", "invasion"})
)
def test_a_copy_can_be_drawn(name):
    result = RESULTS[name][1]()
    figures = [pickle.loads(pickle.dumps(result)).plot(), result.plot()]
    assert len(figures[0].axes) == len(figures[1].axes) > 0
    plt.close("all")


def test_a_copy_of_a_run_or_a_search_does_not_repeat_it(monkeypatch):
    results = [RESULTS[name][1]() for name in ("equilibrium", "run")]
    copies = pickle.loads(pickle.dumps(results))
    monkeypatch.setattr("instar.analysis.stability.equilibrium.Search", None)
    monkeypatch.setattr("instar.backends.run", None)
    assert copies[0].values == results[0].values
    assert copies[1].to_xarray().equals(results[1].to_xarray())


def test_nested_results_complete_and_answer_by_key():
    growth = instar.analyze("two_stage", target=1, vary="fertility")
    run = instar.simulate("oenothera", 2)
    stage = next(iter(run.series))
    for nested, key in [
        (growth.generation_time, "cohort"),
        (growth.stable_distribution, "adult"),
        (growth.parameters, "fertility"),
        (growth.parameters.fertility, "elasticity"),
        (growth.lifespan.mean_by_stage, "adult"),
        (growth.undefined, "kernel"),
        (growth.provenance.options, "vary"),
        (run.series, stage),
        (run.error, "series"),
        (run.error.series, stage),
        (instar.sweep("two_stage", "fertility=1,2").results, "R0"),
    ]:
        assert key in dir(nested)
        assert getattr(nested, key) is nested[key]
    assert "lambda_" in dir(growth.target)
    assert growth.target.lambda_ == 1
    assert not hasattr(growth.stable_distribution, "larva")


def test_every_kind_of_model_has_the_same_keys():
    results = {name: make() for name, make in ANALYSES.items()}
    for result in results.values():
        found = result.to_dict()
        assert list(found) == list(results["matrix"].to_dict())
        assert {key for key, value in found.items() if value is None} <= set(result.undefined)
        assert {name for name in dir(result) if name[0] != "_"} == {
            name for name in dir(instar.Analysis) if name[0] != "_"
        }
    assert "discrete time" in results["continuous"].undefined["transients"]
    assert "with a state" in results["matrix"].undefined["kernel"]
    assert "no cycle" in results["kernel"].undefined["phases"]
    assert "over a cycle" in results["cycle"].undefined["R0"]


def test_runs_with_and_without_chance_have_the_same_keys():
    certain = instar.simulate("two_stage", 2)
    assert list(certain.to_dict()) == list(RESULTS["random"][1]().to_dict())
    assert "random" in certain.undefined["quantiles"]


def test_a_kernel_over_a_cycle_of_constant_rates_grows_as_usual():
    usual = instar.analyze("oenothera", mesh=30).lambda_
    assert instar.analyze("oenothera", mesh=30, cycle=2).cycle_growth == close(usual**2)


def test_matrices_are_labelled():
    result = instar.analyze("two_stage")
    assert result.to_pandas("matrix").loc["juvenile", "adult"] == 2
    assert result.to_pandas("elasticity").to_numpy().sum() == close(1)
    risk = instar.viability("two_stage", until=2, replicates=2, seed=1)
    expected = result.to_pandas("elasticity").loc["adult", "juvenile"]
    assert risk.to_pandas("elasticity").loc["adult", "juvenile"] == close(expected)
    with pytest.raises(instar.InputError, match="no matrix of rates"):
        instar.analyze("medfly").to_pandas("matrix")
    with pytest.raises(instar.InputError, match="'sensitivity'"):
        result.to_pandas("R0")


@pytest.fixture
def caught():
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", instar.InstarWarning)
        yield found


def test_a_notice_is_a_warning_once_at_the_users_line(caught):
    line = inspect.currentframe().f_lineno + 1
    result = instar.analyze(CROWDED, uncertainty={"b": "uniform(0.8, 1)"}, draws=3)
    result.to_dict()
    repr(pickle.loads(pickle.dumps(result)))
    assert [(w.message.code, w.filename, w.lineno) for w in caught] == [
        ("low_density", __file__, line)
    ]


def test_a_notice_that_only_informs_is_no_warning(caught):
    assert codes(instar.simulate("two_stage", 2.5)) == ["last_census"]
    assert not caught


def test_a_notice_found_later_warns_then(caught):
    stage = {"state": {"z": [0, 1]}, "becomes": {"a": {"rate": 0.5, "z": "normal(z, 0.3)"}}}
    result = instar.analyze(discrete({"a": stage}))
    assert not caught
    result.to_dict()
    result.to_dict()
    assert [w.filename for w in caught if w.message.code == "eviction"] == [__file__]


def test_inner_analyses_and_the_command_do_not_warn(caught, run):
    assert "vanishing density" in run("analyze", "ricker")[2]
    assert not caught
    instar.sweep(CROWDED, "b=0.5,0.7,0.9", threads=2)
    instar.report(CROWDED)
    assert [w.message.code for w in caught] == ["low_density"] * 2


def test_the_manual_lists_the_codes_that_warn_and_all_exist():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    table = page.partition("| the number |")[2].partition("\n\n")[0]
    assert set(re.findall(r"`(\w+)`", table)) == WARNING_CODES
    source = "".join(path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py"))
    assert set(re.findall(r'(?:Notice|note)\(\s*"(\w+)"', source)) >= WARNING_CODES


def test_no_files_import_each_other_in_a_circle():
    """Lazy imports count, and so do those for type checking."""
    paths = {
        ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): path
        for path in SOURCE.rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                graph[name] |= {node.module, *(f"{node.module}.{a.name}" for a in node.names)}
    graphlib.TopologicalSorter(graph).prepare()


def test_only_backends_asks_what_kind_of_model_it_is():
    asking = re.compile(
        r"""[mM]odel\.time\b(?!})|\.time\s*(==|!=|in\b)\s*[("']|\bhas_state\(|\bMatrixStages\b"""
        r"|(\bis|\bnot|==|!=) (backends\.)?Kind\."
    )
    found = [
        f"{path.relative_to(SOURCE)}: {line.strip()}"
        for folder in ("analysis", "estimation", "reporting", "cli")
        for path in (SOURCE / folder).rglob("*.py")
        for line in path.read_text(encoding="utf-8").splitlines()
        if asking.search(line)
    ]
    assert found == []
