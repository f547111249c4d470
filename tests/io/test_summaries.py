"""Summaries are known by their figures, and records that resemble them are kept."""

import numpy as np
import pytest
from helpers import close

import instar
from instar import InputError
from instar.io.tables.data_table import DataTable

RAIN = [1.2, 0.7, 2.9, 1.4, 0.3, 2.6]
KEYS = {
    "years": range(2001, 2007),
    "months": ["Jan", "Feb", "Mar", "Apr", "May", "Jun"],
    "dates": [f"2021-03-0{day}" for day in range(1, 7)],
}
MATRIX = ",s,j,a\ns,0,1.5,4\nj,0.3,0.2,0\na,0,0.5,0.7\n"
ENTRIES = np.array([[0, 1.5, 4], [0.3, 0.2, 0], [0, 0.5, 0.7]])
LIFE = "age,lx,mx\n0,1,0\n1,0.5,0.5\n2,0.3,1.5\n3,0.15,2\n"
LIFE_LAMBDA = 1  # since the sum of lx mx is 1


def said(notices):
    return " ".join(notice.message for notice in notices)


def lines(keys):
    return [f"{key},{rain}" for key, rain in zip(keys, RAIN, strict=True)]


def table(write, rows):
    return DataTable.of(write("\n".join(["when,rain", *rows])))


@pytest.mark.parametrize("keys", KEYS)
@pytest.mark.parametrize(
    ("position", "summary"),
    [(6, "Yhteensa,9.1"), (6, "Keskiarvo,1.5"), (0, "Kaikki,9.1"), (3, "Valisumma,4.8")],
)
def test_any_label_in_any_place(keys, position, summary, write):
    rows = lines(KEYS[keys])
    rows.insert(position, summary)
    found = table(write, rows)
    assert found.numbers("rain") == close(RAIN)
    assert f"line {position + 2} (it sums up" in said(found.notices)


@pytest.mark.parametrize(("keys", "label"), [("abcdef", "Yhteensa"), (range(6), 15)])
def test_a_total_that_looks_like_a_record(keys, label, write):
    assert table(write, [*lines(keys), f"{label},9.1"]).numbers("rain") == close(RAIN)


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        (["a,10", "b,20", "c,30", "d,60"], "the sum"),
        (["a,10", "b,20", "c,60", "d,30"], "the mean"),
        (["0,0", "1,10", "2,20", "3,30", "6,60"], "the sum"),
        ([*lines(KEYS["years"]), "Hajonta,1.03"], "'Hajonta'"),
        (["2001,4", "2002,-999"], "-999 is read as a number (line 3)"),
        (["A1,10", "A2,20", "A3,30", "A4,60"], ""),
        (["a,5", "b,5", "c,5", "d,5"], ""),
    ],
)
def test_what_may_be_a_record_is_kept(rows, doubt, write):
    found = table(write, rows)
    assert len(found.rows) == len(rows)
    assert doubt in said(found.notices) if doubt else not found.notices


def test_a_stage_in_words_among_numbered_ones(write):
    text = "stage,fate,count\n1,2,10\n2,dead,20\n3,adult,60\nadult,dead,30\n"
    assert len(DataTable.of(write(text)).rows) == 4
    with pytest.raises(InputError, match="'adult' is not an age"):
        instar.load(write("age,px\n0,0.5\n1,0.6\n2,0.7\nadult,0.6\n"))


@pytest.mark.parametrize(
    "text",
    [
        ",s,j,a,Z\ns,0,1.5,4,5.5\nj,0.3,0.2,0,0.5\na,0,0.5,0.7,1.2\nZ,0.3,2.2,4.7,7.2\n",
        "0,1.5,4,5.5\n0.3,0.2,0,0.5\n0,0.5,0.7,1.2\n0.3,2.2,4.7,\n",
        "7.2,0.3,2.2,4.7\n5.5,0,1.5,4\n0.5,0.3,0.2,0\n1.2,0,0.5,0.7\n",
        "0,1.5,4,1.83\n0.3,0.2,0,0.17\n0,0.5,0.7,0.4\n0.1,0.73,1.57,0.8\n",
        MATRIX + "dead,0.7,0.3,0.3\nlambda,1.3\nSource: Smith, 2004\n",
    ],
)
def test_margins_of_a_matrix(text, write):
    result = instar.analyze(write(text))
    assert result.matrix == close(ENTRIES)
    assert "set aside" in said(result.warnings).lower()


def test_an_even_matrix_has_no_margins(write):
    assert instar.analyze(write("0.4,0.4,0.4\n" * 3)).lambda_ == close(1.2)


def test_a_matrix_with_a_column_missing_is_not_trimmed(write):
    with pytest.raises(InputError, match="4 rows and 3 columns"):
        instar.load(write(MATRIX + "old,0,0,0.1\n"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LIFE + "Yhteensa,1.95,4\n", ["line 6 (it sums up"]),
        ("age,lx,mx\n,,per 10 females\n0,1,0\n1,0.5,5\n2,0.3,15\n3,0.15,20\n", ["gives units"]),
        ("age,lx,mx\n,,x 1000\n0,1,0\n1,0.5,500\n2,0.3,1500\n3,0.15,2000\n", ["are divided"]),
        (
            "age,lx,mx,\n,,SE,mean\n0,1,0,0\n1,0.5,0.1,0.5\n2,0.3,0.1,1.5\n3,0.15,0.2,2\n",
            ["not used: error of mx (SE)"],
        ),
        (LIFE + "R0,1,\nT,2.05,\n", ["lines 6-7 (it sums up"]),
        (
            "Voles\nage,0,1,2,3,Total\nlx,1,0.5,0.3,0.15,1.95\nmx,0,0.5,1.5,2,4\n"
            "mass,3,4,5,6,18\nFrom our survey\n",
            ["line 1 (it is a title); line 6 (it is a remark", "aside: Total", "used: mass"],
        ),
    ],
)
def test_life_tables_upright_and_sideways(text, words, write):
    result = instar.analyze(write(text))
    assert result.lambda_ == close(LIFE_LAMBDA)
    assert all(part in said(result.warnings) for part in words)


@pytest.mark.parametrize(("shift", "slip"), [(0, 0), (1, 0), (0, 0.02)])
def test_a_published_survival_ratio_is_checked(shift, slip, write):
    alive = 1e5 * np.exp(-((np.arange(12) / 6) ** 3))
    lived = 5 * (alive[:-1] + alive[1:]) / 2
    ratios = np.roll(np.append(lived[1:] / lived[:-1], 0), shift)
    ratios[4] += slip
    rows = [f"{5 * i},{alive[i]:.0f},{lived[i]:.0f},{ratios[i]:.4f}" for i in range(11)]
    result = instar.analyze(write("\n".join(["age,lx,nLx,Sx", *rows])))
    words = said(result.warnings)
    assert "Sx does not follow from nLx on line 6" in words if slip else "follow" not in words


def test_unused_columns_of_records_and_draws(write):
    write("year,rain,heat,wind\n1,1,2,7\n2,3,1,8\n", "weather.csv")
    model = write(
        'format = 1\ntime = "discrete"\nparameters.p = 0.5\n'
        'inputs.rain = { file = "weather.csv", column = "rain" }\n'
        'inputs.heat = { file = "weather.csv", column = "heat" }\n'
        'stages.a = { becomes.a = "p", produces.a = "rain * heat", initial = 1 }\n',
        "model.toml",
    )
    draws = write("p,pp\n0.1,4\n0.2,5\n0.6,1\n", "draws.csv")
    words = said(instar.analyze(model, uncertainty=draws).warnings)
    assert words.count("weather.csv: These columns are not used: wind.") == 1
    assert "not parameters, and are not used: pp." in words
