"""Files that R itself wrote, by r_files/make.R."""

from pathlib import Path

import numpy as np
import pytest
import rdata
from helpers import close, codes

import instar
from instar import InputError
from instar.io.databases.r_objects import read_r_objects
from instar.io.several import load_several
from instar.io.tables.data_table import DataTable
from instar.io.tables.timing.times import read_times

FILES = Path(__file__).parent / "r_files"
A = np.array([[0, 4], [0.3, 0.2]])
LAMBDA = 1.2  # the root of x^2 - 0.2 x - 1.2


@pytest.mark.parametrize("name", ["workspace.RData", "ascii.RData", "version2.RData", "native.rds"])
def test_a_matrix_is_found_whatever_else_is_saved(name):
    result = instar.analyze(FILES / name)
    assert (result.matrix, result.classes) == (close(A), ["young", "âgé"])
    assert ("unused_sheets" in codes(result)) == name.endswith("RData")


def test_every_kind_of_object_is_read_in_every_format():
    paths = sorted((rdata.TESTDATA_PATH / "generated").glob("*.rd[as]"))
    assert len(paths) > 100
    for path in paths:
        assert read_r_objects(path.read_bytes())


def test_parts_are_known_by_their_names():
    assert close(1.5) == instar.analyze(FILES / "parts.RData").R0


@pytest.mark.parametrize("name", ["list.RData", "array.rds"])
def test_several_matrices(name):
    path = FILES / name
    assert instar.analyze_all(path)["lambda"].tolist() == close([LAMBDA, LAMBDA / 2])
    assert instar.analyze(path, row=2).matrix == close(A / 2)
    assert [instar.analyze(m).lambda_ for m in load_several([path], {})] == close([1.2, 0.6])
    with pytest.raises(InputError, match="several matrices"):
        instar.load(path)


def test_an_object_is_chosen_by_name(run):
    assert instar.analyze(FILES / "list.RData", sheet="years$dry").matrix == close(A / 2)
    assert run("analyze", FILES / "list.RData", "--sheet", "dry")[0] == 0
    with pytest.raises(InputError, match="years\\$wet"):
        instar.load(FILES / "list.RData", sheet="damp")


def test_data_frames():
    assert instar.analyze(FILES / "life.rds").lambda_ == close(1.12111, 1e-5)
    with pytest.raises(InputError, match="life, counts"):
        DataTable.of(FILES / "frames.RData")
    table = DataTable.of(FILES / "frames.RData", sheet="counts")
    assert table.names == ["", "date", "stage", "alive", "n", "seen"]
    assert table.rows[0].cells == ["a", "2021-03-01", "old", "True", 4, "2021-03-01"]
    assert table.rows[2].cells[1:4] == ["NA", "old", "NA"]
    np.testing.assert_array_equal(table.numbers("n"), [4, np.nan, 6])


def test_dates_from_strptime():
    days = read_times(DataTable.of(FILES / "visits.rds"), "seen").values
    np.testing.assert_array_equal(days, [18687, 18701.5, np.nan])  # days since 1970


def test_the_sums_of_addmargins_are_no_stage():
    np.testing.assert_array_equal(
        instar.analyze(FILES / "margins.rds").matrix, [[0, 4], [0.3, 0.2]]
    )
