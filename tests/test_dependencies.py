"""A small use of every dependency. `.ci/run` repeats these with the lowest versions allowed."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
import r_writer
from helpers import close, continuous

import instar
from instar.progress import progress

pytestmark = pytest.mark.long
GROWTH = (0.5 + np.sqrt(4.25)) / 2
MATRIX = [[0, 2], [0.5, 0.5]]


def test_click_parses_and_refuses(run):
    assert "viability" in run("--help")[1]
    assert run("analyze", "two_stage", "--set", "fertility=3", "--json")[1]["R0"] == close(3)
    assert run("analyze", "two_stage", "--no-such-flag")[0] == 2
    assert run("simulate", "two_stage")[0] == 2


def test_charset_normalizer_finds_an_encoding(write):
    text = "стадия,молодые особи,взрослые особи\nмолодые особи,0,2\nвзрослые особи,0.5,0.5\n"  # noqa: RUF001
    assert list(instar.load(write(text, encoding="cp1251")).stages)[1].startswith("взрослые")


@pytest.mark.parametrize("ending", ["xlsx", "toml"])
def test_xlsxwriter_calamine_and_tomlkit_keep_a_matrix(run, write, tmp_path, ending):
    path = tmp_path / f"model.{ending}"
    assert run("convert", write("0,2\n0.5,0.5\n"), "-o", path)[0] == 0
    assert instar.analyze(path).lambda_ == close(GROWTH)


def test_rich_draws_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress("Counting", 2, patience=0) as advance:
        advance(1)
    assert "Counting" in sys.stderr.getvalue()


def test_matplotlib_draws_a_report(run, tmp_path):
    assert run("report", "oenothera", "-o", tmp_path / "page.html")[0] == 0
    assert run("analyze", "thistle", "-o", tmp_path / "thistle.png")[0] == 0
    assert (tmp_path / "thistle.png").read_bytes().startswith(b"\x89PNG")


def test_numba_and_llvmlite_solve_delay_equations():
    model = continuous({"n": {"mortality": "n", "initial": 1}})
    assert instar.simulate(model, 3).series["n"][-1] == close(1 / 4)


def test_compiled_code_draws_from_numpys_generators_and_xarray_holds_the_runs():
    result = instar.viability("drought", until=100, replicates=4000, seed=1)
    assert result.extinction_probability == close(0.122, abs=0.02)
    assert result.stochastic_growth_rate == close(0.0194, abs=1e-3)
    assert result.to_xarray().sizes["time"] == len(result.to_pandas()) == 101


def test_scipy_finds_equilibria_and_large_spectra():
    result = instar.equilibrium("blowfly", set={"q": 2})
    assert result.stable
    stage = {"ages": [0, 1999], "becomes": {"n": 0.5}, "produces": {"n": 0.7}}
    assert instar.analyze(instar.Model(time="discrete", stages={"n": stage})).lambda_ == close(1.2)


def test_patsy_and_statsmodels_fit_a_census():
    stream = np.random.default_rng(1)
    size = stream.normal(size=300)
    survives = stream.random(300) < 0.7
    following = np.where(survives, 0.2 + 0.6 * size + stream.normal(0, 0.5, 300), np.nan)
    census = {"size": size, "size_next": following, "offspring": stream.poisson(0.4, 300)}
    recruits = pd.DataFrame({"size_next": stream.normal(-1, 0.5, 40)})
    result = instar.build(pd.concat([pd.DataFrame(census), recruits]), bootstrap=5, seed=1)
    slope, _ = np.polyfit(size[survives], following[survives], 1)
    assert result.model.parameters["growth_z"] == close(slope)
    assert result.intervals["lambda"].draws == 5


def test_pandas_filters_a_database(write):
    parts = np.array([MATRIX, [[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]], np.zeros((2, 2))])
    collection = instar.load_collection(write(r_writer.database([parts] * 3), "birds.RData"))
    assert collection.filter("Class=Aves", "row>1").metadata["row"].tolist() == [3]
    assert instar.analyze(collection[0]).lambda_ == close(GROWTH)


def test_distributed_runs_a_sweep():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        result = instar.sweep("two_stage", "fertility=1,3", scheduler=cluster.scheduler_address)
    assert result.to_xarray()["R0"].values.tolist() == close([1, 3])
