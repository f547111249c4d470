"""How results print and draw themselves."""

import ast
import pickle
import subprocess
import sys
from importlib import resources
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from helpers import close, continuous, discrete

import instar
from instar.reporting.plots.life_cycle import arrows_of

ENGINES = ("instar.discrete", "instar.continuous")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_reporting_reads_nothing_private_and_imports_no_engine():
    found = []
    paths = list(Path(str(resources.files("instar.reporting"))).rglob("*.py"))
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                is_private = node.attr.startswith("_") and not node.attr.endswith("__")
                if is_private and ast.unparse(node.value) != "self":
                    found.append(f"{path.name}: {ast.unparse(node)}")
            elif isinstance(node, ast.ImportFrom) and node.module.startswith(ENGINES):
                found.append(f"{path.name}: {node.module}")
    assert len(paths) > 10
    assert found == []


def test_printing_does_not_write_out_the_model(monkeypatch):
    result = instar.analyze(instar.from_matrix([[0, 2], [0.5, 0.5]]))
    monkeypatch.setattr(instar.Model, "to_dict", lambda _: pytest.fail("it was written out"))
    assert "grows by 28.1% per step" in str(result)


def test_the_context_cannot_change_a_result():
    context = instar.analyze("two_stage").context
    for mapping in (context.options, context.reasons):
        with pytest.raises(TypeError):
            mapping["target"] = 1


def test_lifetimes_are_shown_in_continuous_time():
    """Lifespan is exponential with mean 2, and the offspring are geometric with mean 3."""
    text = str(instar.analyze(continuous({"n": {"mortality": 0.5, "produces": {"n": 1.5}}})))
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert "variance of lifespan 4 time units squared" in lines
    assert "variance of offspring 12 over a life" in lines
    assert "chance of maturing 1" in lines
    assert "entropy" not in text


def test_growth_over_a_cycle_is_printed_and_drawn():
    result = instar.analyze(discrete({"n": {"produces": {"n": "1 + t % 2"}}}), cycle=2)
    assert "life expectancy" in str(result)
    assert "momentum" not in str(result)
    assert result.plot().axes[0].get_title("left") == "Life cycle"


def test_a_pickled_result_prints_in_a_fresh_process():
    result = instar.analyze("two_stage")
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer), end='')"
    printed = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(result))
    assert printed.decode().splitlines() == str(result).splitlines()


def test_a_risk_that_is_withheld_is_drawn_by_its_limits():
    model = discrete({"n": {"produces": {"n": "1e40 if t < 10 else 1e-100"}, "initial": 1}})
    result = instar.viability(model, until=30, replicates=8, seed=1)
    assert result.extinction_probability is None
    (axes,) = result.plot("risk").axes
    (band,) = axes.collections
    time, risk = band.get_paths()[0].vertices.T
    assert (risk[time == 30].min(), risk[time == 30].max()) == close((0, 1))
    assert axes.get_ylim()[1] >= 1


def arrows(model):
    return sorted((a.origin, a.target, a.kind.name, a.label) for a in arrows_of(model))


def test_arrows_in_continuous_time():
    spawn = {"rate": 1, "produces": {"egg": 9}, "becomes": {"spent": 0.5}}
    stages = {
        "egg": {"duration": 2, "mortality": 0.1, "next": {"adult": 0.75}},
        "adult": {"clones": {"adult": 0.25}, "events": {"spawn": spawn}},
        "spent": {"becomes": {"adult": "recovery"}},
    }
    assert arrows(continuous(stages, parameters={"recovery": 1})) == [
        ("adult", "adult", "CLONE", "0.25"),
        ("adult", "egg", "BIRTH", "spawn"),
        ("adult", "spent", "MOVE", "spawn"),
        ("egg", "adult", "MOVE", "0.75"),
        ("spent", "adult", "MOVE", "recovery"),
    ]


def test_arrows_in_steps():
    stages = {
        "egg": {"duration": 2, "becomes": {"egg": 0.5}, "next": "young"},
        "young": {"becomes": {"adult": {"rate": 0.25, "age": "choice([1, 2])"}}},
        "adult": {"ages": [1, 3], "produces": {"egg": 4}},
    }
    assert arrows(discrete(stages)) == [
        ("adult", "egg", "BIRTH", "4"),
        ("egg", "egg", "MOVE", "0.5"),
        ("egg", "young", "MOVE", ""),
        ("young", "adult", "MOVE", "0.25"),
    ]


def test_arrows_of_a_matrix():
    model = instar.from_matrix(
        survival=[[0, 0], [0.5, 0]], reproduction=[[0, 2], [0, 0]], stages=["a", "b"]
    )
    assert arrows(model) == [("a", "b", "MOVE", "0.5"), ("b", "a", "BIRTH", "2")]
