import bz2
import gzip
import lzma
import warnings

import numpy as np
import pandas as pd
import pytest
import r_writer
import rdata
from helpers import close, split_matrices
from hypothesis import given, settings
from hypothesis import strategies as st

import instar
from instar import InputError, limits
from instar.io.databases.collection import matrices_of
from instar.io.databases.r_objects import read_r_objects

U, F, ZERO, GAPS = np.array(
    [[[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]], np.zeros((2, 2)), np.full((2, 2), np.nan)]
)
OVER = np.array([[0.6, 0], [0.6, 0.5]])
RECORDS = [
    (U + F, U, F, ZERO),
    (GAPS, U, F, ZERO),
    (U + F, U, GAPS, ZERO),
    (U + 2 * F, U, F, ZERO),
    (OVER + F, OVER, F, ZERO),
    (np.ones((2, 3)), U, F, ZERO),
    (-U, U, F, ZERO),
]
SMALL = r_writer.database(RECORDS[:2], "s4")


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("layout", ["list", "s4"])
def test_faulty_matrices_are_flagged_and_the_rest_go_on(layout, pack, write):
    table = instar.analyze_all(write(pack(r_writer.database(RECORDS, layout)), "a.RData"))
    assert table["flags"].tolist()[:6] == [
        "",
        "gaps",
        "gaps_in_parts",
        "parts_disagree",
        "survival_above_one",
        "gaps",
    ]
    assert table["lambda"].notna().tolist() == [True, False, True, True, True, False, False]
    assert table.R0.to_numpy() == pytest.approx(
        [2, np.nan, np.nan, np.nan, 6, np.nan, np.nan], nan_ok=True
    )
    assert all(table.undefined[table.R0.isna()])


def test_filtering(write):
    collection = instar.load_collection(write(r_writer.database(RECORDS), "a.rda"))
    assert collection.filter(Class="Aves").metadata.row.tolist() == [1, 3, 5, 7]
    assert collection.filter("Class = mammalia", "row > 2").metadata.row.tolist() == [4, 6]
    assert len(instar.analyze_all(collection.filter(collection.metadata.row > 99))) == 0
    assert close(2) == instar.analyze(collection[0]).R0
    assert instar.analyze(collection.model(4)).R0 is None
    with pytest.raises(InputError, match="Did you mean 'Class'"):
        collection.filter(Clas="Aves")


def assert_row_matches(row, single):
    expected = {
        "lambda": single.lambda_,
        "R0": single.R0,
        "life_expectancy": single.life_expectancy,
        "imprimitivity": single.imprimitivity,
        "irreducible": single.irreducible,
        "primitive": single.primitive,
        **{f"generation_time_{key}": value for key, value in single.generation_time.items()},
    }
    found = {key: float(row[key]) for key in expected if pd.notna(row[key])}
    assert found == close({key: float(x) for key, x in expected.items() if x is not None})
    assert row["undefined"] or len(found) == len(expected)
    if single.damping_ratio and single.damping_ratio < 100:
        assert row["damping_ratio"] == close(single.damping_ratio, 1e-5)


@settings(max_examples=200)
@given(split_matrices())
def test_the_compiled_kernel_matches_its_twin(parts):
    model = instar.from_matrix(survival=parts[0], reproduction=parts[1])
    assert_row_matches(instar.analyze_all([model]).iloc[0], instar.analyze(model))


def test_a_list_of_models_survives_a_bad_one():
    table = instar.analyze_all(["squirrel", "no such file", "thistle"])
    assert table["lambda"].notna().tolist() == [True, False, True]
    assert "no such file" in table.undefined[1]


def test_every_truncation_is_refused():
    for whole in (SMALL, gzip.compress(SMALL), bz2.compress(SMALL), lzma.compress(SMALL)):
        for length in range(len(whole)):
            with pytest.raises(InputError):
                read_r_objects(whole[:length])


@settings(max_examples=600)
@given(
    st.integers(0, len(SMALL) - 4),
    st.one_of(st.integers(-2, 260), st.integers(-(2**31), 2**31 - 1)),
    st.booleans(),
)
@pytest.mark.long
def test_corrupt_bytes_and_huge_lengths_give_only_our_errors(write, position, value, aligned):
    start = position - (position - 7) % 4 if aligned and position > 7 else position
    try:
        collection = instar.load_collection(
            write(SMALL[:start] + r_writer.integers(value) + SMALL[start + 4 :], "a.rda")
        )
    except InputError as error:
        assert "a.rda" in error.place
    else:
        assert len(instar.analyze_all(collection)) == len(collection)


def test_repeated_bytes_still_number_their_symbols():
    """Each of the two lists defines the symbols `a` and `names`. The last item refers to the third
    symbol of the file."""
    named = r_writer.listed({"one": r_writer.whole_numbers([1], a=r_writer.strings([None, "x"]))})
    third = r_writer.integers(3 << 8 | 255)
    data = b"X\n" + r_writer.integers(2, 0, 0) + r_writer.listed([named, named, third])
    first, second, reference = read_r_objects(data)["object"].value
    assert first.value[0].attributes["a"].value == [None, "x"]
    assert second.attributes["names"].value == ["one"]
    assert reference.value == "a"


def test_lists_that_open_alike_are_told_apart():
    texts = [["the same long opening", "x", "x", last, None, None] for last in "abcdefab"]
    lists = [r_writer.listed([r_writer.strings(own)]) for own in texts]
    data = b"X\n" + r_writer.integers(2, 0, 0) + r_writer.listed(lists + lists[::-1])
    found = read_r_objects(data)["object"].value
    assert [own.value[0].value for own in found] == texts + texts[::-1]


def test_bombs_are_refused(monkeypatch):
    head = SMALL[:19]
    with pytest.raises(InputError, match="declares"):
        read_r_objects(head + r_writer.integers(14, 2**31 - 1))
    with pytest.raises(InputError, match="nested"):
        read_r_objects(head + r_writer.integers(19, 1) * 10_000)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacks to over"):
        read_r_objects(gzip.compress(bytes(10**7)))


@pytest.mark.parametrize(
    "name", ["altrep_compact_intseq", "altrep_deferred_string", "altrep_wrap_real", "na_string"]
)
def test_compact_vectors_match_rdata(name):
    path = rdata.TESTDATA_PATH / "generated" / f"test_{name}__xdr__version_3.rda"
    ((key, theirs),) = rdata.read_rda(path).items()
    ours = read_r_objects(path.read_bytes())[key].value
    if "deferred" in name:
        ours, theirs = map(float, ours), list(map(float, theirs))
    assert list(ours) == list(theirs)


@pytest.mark.parametrize("name", ["comadre_sample.rda", "COMADRE_v.1.0.0.RData"])
@pytest.mark.long
def test_the_reader_matches_rdata(name, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (theirs,) = rdata.read_rda(data / name, default_encoding="latin-1").values()
    is_list = isinstance(theirs, dict)
    metadata = theirs["metadata"] if is_list else theirs.data
    records = theirs["mat"] if is_list else [vars(record) for record in metadata["mat"]]
    ours = instar.load_collection(data / name)
    for own, record in zip(matrices_of(ours), records, strict=True):
        for matrix, key in zip(own, ("matA", "matU", "matF", "matC"), strict=False):
            np.testing.assert_array_equal(
                matrix, np.ma.filled(np.ma.array(record[key], dtype=float), np.nan)
            )
    for column in ("SpeciesAuthor", "Class", "MatrixDimension"):
        assert list(map(str, ours.metadata[column].dropna())) == list(
            map(str, pd.Series(metadata[column]).dropna())
        )


def test_the_whole_of_comadre(data, run, tmp_path):
    assert run("analyze", data / "COMADRE_v.3.0.1.RData", "-o", tmp_path / "all.csv")[0] == 0
    table, expected = pd.read_csv(tmp_path / "all.csv"), pd.read_csv(data / "comadre_expected.csv")
    assert len(table) == len(expected) == 2277
    for column in expected:
        known = expected[column].notna()
        assert table[column][known].astype(float).to_numpy() == close(
            expected[column][known].astype(float).to_numpy(), 1e-6, 1e-6
        )
    counts = table["flags"].str.split().explode().value_counts()
    assert counts[
        ["gaps", "reducible", "survival_above_one", "parts_disagree", "gaps_in_parts"]
    ].tolist() == [58, 593, 31, 33, 118]


@pytest.mark.long
def test_real_matrices_give_the_same_alone_and_in_a_batch(data):
    collection = instar.load_collection(data / "COMADRE_v.3.0.1.RData")
    table = instar.analyze_all(collection, threads=1)
    pd.testing.assert_frame_equal(table, instar.analyze_all(collection, threads=3))
    for position, row in table[~table["flags"].str.contains("gaps|disagree|above")].iterrows():
        assert_row_matches(row, instar.analyze(collection[position]))
