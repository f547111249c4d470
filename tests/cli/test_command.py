import subprocess
import sys

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from helpers import close

import instar
from instar.io.files import replacing

COMMON = {"warnings", "undefined", "error", "provenance"}


def test_analyze_has_the_promised_keys(run):
    status, result, _ = run("analyze", "two_stage", "--set", "fertility=3", "--json")
    promised = (
        "lambda r R0 generation_time life_expectancy remaining_life damping_ratio imprimitivity "
        "stable_distribution reproductive_value by_state sensitivity elasticity parameters"
    )
    assert (status, result["R0"]) == (0, close(3))
    assert COMMON | set(promised.split()) <= set(result)


def test_the_verdict_comes_first_and_warnings_go_to_stderr(run):
    _, out, err = run("analyze", "salmon")
    assert out.startswith("salmon. In the long run the population grows by 10.7% per step")
    assert "never converges" in err
    assert "warning" not in out


@pytest.mark.parametrize(
    "arguments",
    [
        ("check", "two_stage"), ("analyze", "thistle"), ("analyze", "blowfly_leslie"),
        ("simulate", "leslie", "--until", 30, "--initial", "1,2,3"),
        ("compare", "leslie", "leslie_waves", "--method", "exact"),
    ],
)  # fmt: skip
def test_every_command_writes_every_format(arguments, run, tmp_path):
    assert set(run(*arguments, "--json")[1]) >= COMMON
    assert run(*arguments)[1].strip()
    starts = {
        "json": b"{",
        "xlsx": b"PK",
        "png": b"\x89PNG",
        "svg": b"<?xml",
        "pdf": b"%PDF",
        "csv": b"",
    }
    for ending, start in starts.items():
        assert run(*arguments, "-o", tmp_path / f"a.{ending}")[:2] == (0, "")
        assert (tmp_path / f"a.{ending}").read_bytes().startswith(start)
    assert len(pd.read_csv(tmp_path / "a.csv").columns) > 1
    assert len(list(tmp_path.iterdir())) == len(starts)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("analyze", "squirel"), "Did you mean 'squirrel'"),
        (("analyze", "two_stage", "--set", "fertility"), "name=value"),
        (("analyze", "two_stage", "--set", "fertility=many"), "not a number"),
        (("analyze", "two_stage", "--set", "fertility=nan"), "finite"),
        (("analyze", "two_stage", "--census", "pre"), "does not apply"),
        (("analyze", "thistle", "--reproduction", "first-row"), "stage large"),
        (("analyze", "thistle", "--reproduction", "top"), "first-row"),
        (("analyze", "thistle", "-o", "a.docx"), "names no format"),
        (("analyze", "thistle", "-o", "no/such/folder.csv"), "cannot write"),
        (("analyze", "thistle", "-o", "a.png", "--plot", "survivorship"), "not split"),
        (("simulate", "leslie", "--until", "-1"), "until"),
        (("simulate", "leslie", "--until", 3, "--initial", "1,2"), "3 numbers"),
        (("simulate", "leslie"), "until"),
        (("compare", "leslie"), "two or more"),
    ],
)
def test_bad_input_exits_with_2_and_a_remedy(arguments, complaint, run):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert complaint in err


def test_a_result_can_be_repeated_from_its_provenance(run, tmp_path):
    run(
        "simulate",
        "two_stage",
        "--until",
        9,
        "--every",
        3,
        "--set",
        "fertility=5",
        "-o",
        tmp_path / "a.json",
    )
    first = instar.simulate("two_stage", 9, every=3, set={"fertility": 5})
    again = instar.simulate(tmp_path / "a.json", **first.provenance.options)
    assert again.to_dict() == first.to_dict()


def test_examples_are_listed_and_copied_without_overwriting(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "squirrel" in run("examples")[1]
    assert run("examples", "two_stage")[0] == 0
    assert instar.load("two_stage.toml") == instar.example("two_stage")
    (tmp_path / "two_stage.toml").write_text("my work")
    assert run("examples", "two_stage")[0] == 2
    assert (tmp_path / "two_stage.toml").read_text() == "my work"


def test_nothing_is_lost(run, write, tmp_path):
    path = write("0,2\n0.5,0.5\n")
    assert run("analyze", path, "-o", path)[0] == 2
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert (path.read_text(), list(tmp_path.iterdir())) == ("0,2\n0.5,0.5\n", [path])


@pytest.mark.parametrize("kind", ["life-cycle", "elasticity", "pyramid", "survivorship"])
def test_each_plot_can_be_chosen(kind):
    figure = instar.analyze("squirrel").plot(kind)
    assert figure.axes[0].get_title("left")
    plt.close(figure)


@pytest.mark.parametrize(
    ("arguments", "also"),
    [
        (["--help"], {"numpy"}),
        (["analyze", "thistle"], {"rich"}),
        (["analyze", "two_stage"], set()),
    ],
)
def test_small_jobs_import_nothing_heavy(arguments, also):
    code = f"import sys; from instar.cli.main import main; main({arguments}); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not set(loaded) & ({"scipy", "numba", "pandas", "matplotlib", "xarray"} | also)


@pytest.mark.parametrize(
    ("flag", "first", "same", "other"),
    [("--until", "3", "3.0", "4"), ("--initial", "1,2", "1.0,2", "2,1")],
)
def test_the_last_of_two_values_is_used_with_a_warning(flag, first, same, other, run):
    command = ("simulate", "two_stage", "--until", 3)
    assert "takes one value" not in run(*command, flag, first, flag, same)[2]
    status, out, err = run(*command, flag, first, flag, other)
    assert (status, out) == (0, run(*command, flag, other)[1])
    assert out != run(*command, flag, first)[1]
    assert f"{flag} takes one value" in err
