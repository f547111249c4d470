import numpy as np
import pytest
import xlsxwriter
from helpers import close, codes
from hypothesis import given, settings
from hypothesis import strategies as st

import instar
from instar import InputError

A = np.array([[0, 3, 5], [0.2, 0, 0], [0, 0.5, 0]])
NAMED = ",egg,young,old\negg,0,3,5\nyoung,0.2,0,0\nold,0,0.5,0\n"
U, F = "0,0,0\n0.2,0,0\n0,0.5,0\n", "0,3,5\n0,0,0\n0,0,0\n"


def matrix_of(*source, **options):
    return instar.analyze(instar.load(*source, **options)).matrix


@pytest.mark.parametrize(
    "text",
    [
        "0,3,5\n0.2,0,0\n0,0.5,0",
        "0\t3\t5\r\n0.2\t0\t0\r\n0\t0.5\t0\r\n",
        "0;3;5\n0,2;0;0\n0;0,5;0\n",
        " 0   3  5\n.2   0  0\n 0  .5  0\n",
        "0 3 5\n0,2 0 0\n0 0,5 0",
        ",3,5\n0.2,,\n,0.5,\n",
        "NA,3,5\n0.2,NA,NA\nNA,0.5,NA\n",
        "-,3,5\n20%,-,-\n-,1/2,-\n",
        "sep=;\n0;3;5\n0,2;0;0\n0;0,5;0",
        '"0","3","5"\n"0,2","0","0"\n"0","0,5","0"\n',
        "0,3,5,\n0.2,0,0,\n\n0,0.5,0,\n,,,\n",
        "Table 1. Projection matrix, 2019\n\n0,3,5\n0.2,0,0\n0,0.5,0\nSource: our study\n",
        "# a comment, with 2 commas, here\n0,3,5\n0.2,0,0\n0,0.5,0\n",
        "0,3,5\n0.2,0,0\n0,0.5,0\n0.2,3.5,5\n",
        ",0,1,2\n0,0,3,5\n1,0.2,0,0\n2,0,0.5,0\n",
        "1,2,3\n0,3,5\n0.2,0,0\n0,0.5,0\n",
        "age,0,5,10\n0,0,3,5\n5,0.2,0,0\n10,0,0.5,0\n",
        '"","V1","V2","V3"\n"1",0,3,5\n"2",0.2,0,0\n"3",0,0.5,0\n',
        "     [,1] [,2] [,3]\n[1,]  0.0  3.0    5\n[2,]  0.2  0.0    0\n[3,]  0.0  0.5    0\n",
        "[0 3 5; 0.2 0 0; 0 0.5 0]",
        "% Leslie\nA = [0, 3, 5\n 1/5 0 0\n 0 ...\n .5 0];",
        "[0 .2 0; 3 0 .5; 5 0 0]'",
        "np.array([[0, 3, 5], [0.2, 0, 0], [0, 0.5, 0]])",
        "matrix(c(0,.2,0, 3,0,.5, 5,0,0), 3, 3)",
        "A <- matrix(c(0,3,5, # births\n .2,0,0, 0,.5,0), nrow = 3, byrow = TRUE)",
        "structure(c(0, 0.2, 0, 3, 0, 0.5, 5, 0, 0), dim = c(3L, 3L))",
        "A =\n\n  1.0e+01 *\n\n 0 .3 .5\n .02 0 0\n 0 .05 0\n",
        "     [,1] [,2]\n[1,] 0 3\n[2,] .2 0\n[3,] 0 .5\n     [,3]\n[1,] 5\n[2,] 0\n[3,] 0\n",
        "rbind(c(0,3,5), c(.2,0,0), c(0,.5,0))",
        "cbind(c(0,.2,0), c(3,0,.5), c(5,0,0))",
    ],
)
def test_ordinary_files_give_the_clean_matrix(text, write):
    assert matrix_of(write(text)) == close(A)


@pytest.mark.parametrize(
    "text",
    [
        NAMED,
        "stage" + NAMED,
        "egg,young,old\n0,3,5\n0.2,0,0\n0,0.5,0\n",
        NAMED.partition("\n")[2],
        '"egg" "young" "old"\n"egg" 0 3 5\n"young" 0.2 0 0\n"old" 0 0.5 0\n',
        NAMED + "Total,0.2,3.5,5\n",
        "Site,7\nYear,2019\n" + NAMED,
        ",old,egg,young\negg,5,0,3\nyoung,0,0.2,0\nold,0,0,0.5\n",
        "old,young,egg,\n5,3,0,egg\n0,0,0.2,young\n0,0.5,0,old\n",
        ",egg,young,old,sum,notes\negg,0,3,5,8,\nyoung,0.2,0,0,0.2,n = 4\nold,0,0.5,0,0.5,\n",
        "| | egg | young | old |\n|---|---|---|---|\n| egg | 0 | 3 | 5 |\n| young | 0.2 | 0 | 0 |"
        "\n| old | 0 | 0.5 | 0 |",
    ],
)
def test_stage_names_are_found(text, write):
    result = instar.analyze(write(text))
    assert (result.matrix, result.classes) == (close(A), ["egg", "young", "old"])


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding, write):
    assert "âgé" in instar.load(write(NAMED.replace("old", "âgé"), encoding=encoding)).stages


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("0,3,5\n0.2,0,NA\n0,0.5,0", "line 2, column 3: the entry is missing"),
        ("#N/A,3,5\n0.2,0,0\n0,0.5,0", "line 1, column 1"),
        ("0,3,5\n0.2,0,O\n0,0.5,0", "line 2, column 3: 'O' is not a number"),
        ("0,3,5\n0.2,0\n0,0.5,0", "line 2: it has 2 cells"),
        ("0,3,5\n0.2,0,0", "2 rows and 3 columns"),
        ("0;1,250\n1;0", "--decimal"),
        ("0,3\n-0.2,0", "from stage_1 to stage_2: it is -0.2"),
        (",a,b,c\nb,0,1,1\na,1,0,0\nd,0,1,0", "the rows are"),
        ("[0 3; 0.2]", "row 2"),
        ("matrix(c(0,3,0.2,0), nrow=1)", "does not fit"),
        ("matrix(c(0,3,0.2,system('x')), 2)", "c\\(...\\)"),
        ("", "empty"),
    ],
)
def test_ambiguous_files_name_the_cause(text, complaint, write):
    with pytest.raises(InputError, match=complaint):
        instar.load(write(text))


def test_the_decimal_mark_can_be_given(write):
    assert matrix_of(write("0;1,250\n1;0"), decimal="comma")[0, 1] == 1.25
    assert matrix_of(write("0;1,250\n1;0"), decimal="point")[0, 1] == 1250


def test_a_transposed_matrix_is_noticed(write):
    path = write("0,0.2,0\n3,0,0.5\n5,0,0\n")
    assert "transposed" in codes(instar.analyze(path))
    assert matrix_of(path, transpose=True) == close(A)
    for name in ("leslie", "thistle"):
        assert "transposed" not in codes(instar.analyze(name))
    assert "transposed" in codes(instar.analyze("thistle", transpose=True))


def workbook(path, sheets):
    with xlsxwriter.Workbook(path) as book:
        for name, text in sheets.items():
            sheet = book.add_worksheet(name)
            for i, line in enumerate(text.splitlines()):
                for j, cell in enumerate(line.split(",")):
                    if cell.startswith("#"):
                        sheet.write_formula(i + 2, j + 1, "=1/0", None, cell)
                    else:
                        sheet.write(i + 2, j + 1, float(cell) if cell[:1].isdigit() else cell)
    return path


def test_parts_in_files_sheets_or_blocks(write, tmp_path):
    u, f = write(U, "first.csv"), write(F, "second.csv")
    models = [
        instar.load(u, f),
        instar.load(write(F, "herb_F.csv"), write(U, "herb_U.csv")),
        instar.load(u, reproduction=f),
        instar.load(write(NAMED, "whole.csv"), reproduction=f),
        instar.load(write(NAMED), reproduction="first-row"),
        instar.load(write(f"U\n{U}\nF\n{F}", "both.csv")),
        instar.load(workbook(tmp_path / "a.xlsx", {"notes": "Year,2019", "matF": F, "matU": U})),
    ]
    for model in models:
        result = instar.analyze(model)
        assert (result.matrix, result.R0) == (close(A), close(1.1))
    assert close(2.2) == instar.analyze(instar.load(u, f, f)).R0


def test_workbooks(tmp_path):
    path = workbook(
        tmp_path / "a.xlsx", {"north": NAMED, "south": U, "west": U.replace("0.2", "#DIV/0!")}
    )
    assert matrix_of(path, sheet="north") == close(A)
    with pytest.raises(InputError, match="north, south, west"):
        instar.load(path)
    with pytest.raises(InputError, match="line 4, column 2: '#DIV/0!'"):
        instar.load(path, sheet="west")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="cannot be read"):
        instar.load(path)


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "m", "R", "toml"])
@pytest.mark.parametrize("name", ["thistle", "two_stage", "squirrel"])
def test_conversion_and_back(name, ending, tmp_path):
    before = instar.analyze(name)
    instar.convert(name, tmp_path / "model.toml")
    instar.convert(tmp_path / "model.toml", tmp_path / f"copy.{ending}")
    after = instar.analyze(tmp_path / f"copy.{ending}")
    assert after.matrix == close(before.matrix, 1e-15)
    if ending != "m":
        assert after.classes == before.classes
    if ending not in ("m", "R"):
        assert after.R0 == before.R0


def test_names_stay_text_in_spreadsheets_and_code(tmp_path):
    names = ["=1+1", '"); system("x', "@a, <b>$x_$"]
    model = instar.from_matrix(A, stages=names)
    for ending in ("csv", "xlsx", "R", "toml"):
        instar.convert(model, tmp_path / f"a.{ending}")
        assert list(instar.load(tmp_path / f"a.{ending}").stages) == names
    assert "\n'=1+1," in (tmp_path / "a.csv").read_text()
    result = instar.analyze(model)
    assert "<b>" not in result._repr_html_()
    result.save(tmp_path / "a.png")


@settings(max_examples=500)
@given(
    st.lists(
        st.sampled_from(
            [
                *'0125.,,,;\t\n\n\n "-#[]%+',
                "x",
                "lx",
                "mx",
                "px",
                "fx",
                "NA",
                "U",
                "F",
                "Total",
                "e9",
            ]
        ),
        max_size=30,
    ),
    st.sampled_from(["", "x,lx,mx\n", "x,fx,px\n", "age,survival,fecundity\n", ",a,b\n"]),
)
@pytest.mark.long
def test_arbitrary_tables_give_only_our_errors(write, pieces, head):
    try:
        assert instar.load(write(head + "".join(pieces))).stages
    except InputError as error:
        assert "table.csv" in error.place


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Our herb\n" + NAMED + "Source: our study\n", "line 1 (it is a title); line 6 (it is a"),
        (NAMED + "Total,0.2,3.5,5\nMean,0.07,1.2,1.7\nn,50,20,9\n", "lines 5-7 (it sums up"),
        ("0,3,5\n0.2,0,0\n0,0.5,0\n0.2,3.5,5\n", "line 4 (it sums up"),
        ("0,3,5,8\n0.2,0,0,0.2\n0,0.5,0,0.5\n", "set aside: 4"),
        (",a,b,c,mean\na,0,3,5,2.7\nb,0.2,0,0,0.1\nc,0,0.5,0,0.2\n", "set aside: mean"),
        (NAMED.replace("\n", "\n,(per year),(per year),(per year)\n", 1), "line 2 (it gives units"),
        ("0,3,5\n# survival\n0.2,0,0 # eggs\n0,0.5,0\n", "line 2 (it is a comment"),
        (",to a,to b,to c\nfrom a,0,0.2,0\nfrom b,3,0,0.5\nfrom c,5,0,0\n", "turned round"),
    ],
)
def test_what_is_not_the_matrix_is_named(text, said, write):
    result = instar.analyze(write(text))
    assert result.matrix == close(A)
    assert said in " ".join(notice.message for notice in result.warnings)


def test_a_margin_of_eigenvectors_is_not_taken_for_a_stage(tmp_path):
    path = tmp_path / "matrix.csv"
    path.write_text(",young,old,w\nyoung,0,2,0.61\nold,0.5,0.5,0.39\nv,1,2.56,0\n")
    with pytest.raises(instar.InputError, match="the row v and the column w are no one stage"):
        instar.load(path)
