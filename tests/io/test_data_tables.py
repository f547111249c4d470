"""Every line of a table of observations is used, or set aside with a reason."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import instar
from instar import InputError
from instar.io.tables.data_table import DataTable

RAIN = [820, 1100, 950, 700]
ROWS = "2003,820\n2004,1100\n2005,950\n2006,700\n"
CLEAN = "year,rain\n" + ROWS


def reasons(table):
    return {line: entry.reason for entry in table.aside for line in entry.lines}


def column(table, name):
    return [row.at(table.position(name)) for row in table.rows]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CLEAN, {}),
        (CLEAN + "Mean,892.5\nSD,172\nn,4\n", {6: "sums", 7: "sums", 8: "sums"}),
        (CLEAN + "Long-term average,900\nSource: Met Office, 2019\n", {6: "sums", 7: "remark"}),
        (CLEAN + "Keskiarvo,892.5\nHajonta,172\n", {6: "sums", 7: "sums"}),
        ("rain,year\n820,2003\n1100,2004\n950,2005\n700,2006\n172,SD\n", {6: "sums"}),
        ("year,rain\n-,-\n" + ROWS, {2: "units"}),
        ("When,Values\n" + CLEAN, {}),
        (f"```csv\n{CLEAN}```\n", {}),
        (CLEAN + ",3570\n", {6: "sums"}),
        (CLEAN + ",892.5\n", {6: "sums"}),
        (CLEAN.replace("2005", "Subtotal,1920\n2005"), {4: "sums"}),
        (CLEAN.replace("2005", "new gauge\n2005"), {4: "remark"}),
        (CLEAN.replace("2005", "year,rain\n2005"), {4: "repeats"}),
        (CLEAN.replace("2005", "#2004,9999\n2005"), {4: "comment"}),
        (CLEAN.replace("1100", "1100 # wet, very"), {}),
        ("Rain at the ridge\n# from the gauge\n" + CLEAN, {1: "title", 2: "comment"}),
        ("year,rain\n,mm\n" + ROWS, {2: "units"}),
        ("year,rain\n(AD),(mm per year)\n" + ROWS, {2: "units"}),
        ("year,rain (mm)\n" + ROWS, {}),
        ("# made by numpy\n# year rain\n" + ROWS.replace(",", " "), {1: "comment"}),
        ("#year,rain\n" + ROWS, {}),
    ],
)
def test_a_record_keeps_its_years_and_accounts_for_the_rest(text, expected, write):
    table = DataTable.of(write(text))
    assert table.numbers("rain").tolist() == RAIN
    assert table.numbers("year").tolist() == [2003, 2004, 2005, 2006]
    found = reasons(table)
    assert set(found) == set(expected)
    assert all(word in found[line] for line, word in expected.items())
    assert bool(table.notices) >= bool(expected)


@pytest.mark.parametrize(
    "text",
    [
        "id,stage,size\nBob,old,3\nMin,young,1\nMax,old,3\n",
        "plot,size,seeds\nNW,3,1\nSE,4,7\nN,9,2\n",
        "plot,size,seeds\nSE,3,1\nSE,4,7\nSE,9,2\n",
        "plot,size,seeds\nN,3,1\nSE,4,7\nN,9,2\n",
        "scenario,p,q\nlow,1,1\nmean,2,2\nhigh,3,3\n",
        "stage,fate\nold,old\nyoung,old\nold,\n",
        "date,adult\n2021-03-01,5\n2021-03-08,\n2021-03-15,\n",
        "size,size_next\n1,2\n2,4\n,1.5\n",
        "id,stage,size\nA1,old,lost\nA2,old,3\nA3,young,4\n",
        'id,note,size\nA1,"see\n# 4",1\nA2,,3\nA3,,4\n',
        "#,stage,fate\n1,old,old\n2,old,dead\n3,young,old\n",
    ],
)
def test_records_that_resemble_summaries_are_kept(text, write):
    table = DataTable.of(write(text))
    assert (len(table.rows), table.aside) == (3, ())


def test_subtotals_among_words(write):
    text = "stage,fate,n\na,b,3\na,dead,4\na,Total,7\nb,b,5\nb,dead,1\nb total,,6\nAll,,13\n"
    assert DataTable.of(write(text)).numbers("n").tolist() == [3, 4, 5, 1]


@pytest.mark.parametrize("tags", [["A1", "#2", "#3"], ["#1", "#2", "#3"], ["#B1", "7", "8"]])
def test_tags_that_start_with_a_hash_are_data(tags, write):
    text = "tag,stage,n\n" + "".join(f"{tag},old,1\n" for tag in tags) + "# 9,old,1\n"
    table = DataTable.of(write(text))
    assert column(table, "tag") == tags
    assert reasons(table) == {5: "it is a comment"}
    assert "part of a tag" in table.notices[0].message


@pytest.mark.parametrize(
    "text",
    [
        '"year" "rain" "site"\n"3" 2003 820 "a"\n"7" 2004 1100 "a"\n',
        '"year","rain"\n"dry",2003,820\n"wet",2004,1100\n',
        "  year rain site\n3 2003  820    a\n7 2004 1100    a\n",
        "year\train\n1\t2003\t820\n2\t2004\t1100\n",
        ",year,rain\n0,2003,820\n1,2004,1100\n",
    ],
)
def test_row_names_do_not_shift_the_headings(text, write):
    table = DataTable.of(write(text))
    assert table.numbers("rain").tolist() == [820, 1100]
    assert "row names" in table.notices[0].message


def test_row_names_beside_words_alone(write):
    table = DataTable.of(write(",stage,fate\na,old,old\nb,old,dead\nc,old,old\n"))
    assert column(table, "fate") == ["old", "dead", "old"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("year rain site\n3 2003 820 a\n7 2004 1100 a\n", "heading for the row names"),
        ('year,site,rain\n2003,a,1\n2004,",2\n2005,",3\n2006,b,4\n', "line 3: a quotation mark"),
        ("year,rain\n2003,1\n2004,#REF!\n", "line 3, column 2: '#REF!'"),
        ("rain\n1\n2\n#DIV/0!\n", "line 4, column 1"),
    ],
)
def test_what_cannot_be_told_is_refused(text, complaint, write):
    with pytest.raises(InputError, match=complaint):
        DataTable.of(write(text)).position("rain")


@pytest.mark.parametrize(
    ("head", "names"),
    [
        ("id,size,,seeds,\n,2018,2019,2018,2019", "size 2018,size 2019,seeds 2018,seeds 2019"),
        (",2018,,2019,\nid,size,seeds,size,seeds", "size 2018,seeds 2018,size 2019,seeds 2019"),
        ("id,size,size,seeds,age\n,,next,,", "size,size next,seeds,age"),
        ("id,2018,2019,2020,2021", "2018,2019,2020,2021"),
        ("Plot 4\nYear,2019\nid,a,b,c,d", "a,b,c,d"),
        ("id,time,size,lx,n\n,weeks,cm,%,", "time (weeks),size,lx (%),n"),
    ],
)
def test_headings_over_two_rows(head, names, write):
    table = DataTable.of(write(head + "\nA,1,2,3,4\nB,5,6,7,8\n"))
    assert table.names == ["id", *names.split(",")]
    assert len(table.rows) == 2


def test_a_column_answers_to_its_group_and_its_own_heading(write):
    table = DataTable.of(write(",size,\nid,now,next\nA,1,2\nB,3,4\n"))
    assert table.numbers("size_next").tolist() == [2, 4]


def test_labels_written_once_are_repeated(write):
    table = DataTable.of(write("stage,fate,n\na,b,3\n,dead,4\nb,b,5\n,dead,1\n"))
    assert column(table, "stage") == ["a", "a", "b", "b"]
    recruits = DataTable.of(write("stage,fate,n\na,b,3\nb,b,5\n,a,1\n"))
    assert column(recruits, "stage") == ["a", "b", ""]


def test_frames_lose_their_margins_and_keep_their_index():
    frame = pd.DataFrame({"rain": [*RAIN, 892.5]}, index=[*"abcd", "mean"])
    assert DataTable.of(frame).numbers("rain").tolist() == RAIN
    frame = pd.DataFrame({"site": "a", "year": [1, 2], "n": [3, 4]}).set_index(["site", "year"])
    assert DataTable.of(frame).names == ["site", "year", "n"]


@settings(max_examples=150)
@given(
    st.lists(
        st.sampled_from(
            ["1,2", "3,4", "a,b", ",6", "Mean,3", "#7,1", "# c", "", ",mm", "x", "2018,2019", ",,z"]
        ),
        max_size=8,
    )
)
def test_every_line_is_accounted_for(write, lines):
    try:
        table = DataTable.of(write("\n".join(["id,n", *lines])))
    except InputError:
        return
    used = [row.line for row in table.rows] + list(reasons(table))
    assert len(set(used)) == len(used)
    headings = {1, *(i for i, line in enumerate(lines, 2) if line)} - set(used)
    assert len(headings) == 1 + any("headings are read" in n.message for n in table.notices)


def test_a_read_only_file_is_not_replaced(write):
    path = write("precious", "model.toml")
    path.chmod(0o444)
    with pytest.raises(InputError, match="read-only"):
        instar.convert("thistle", path)
    assert path.read_text() == "precious"
    path.chmod(0o644)
