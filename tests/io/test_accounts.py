"""What a table's reader set aside reaches the user, whoever reads the table."""

import pytest
from helpers import close

import instar

LIFE = "age,px,mx\n0,0.3,0\n1,0.6,0\n2+,0.8,2\n"
MODEL = """format = 1
time = "discrete"
parameters.p = 0.5
inputs.rain = { file = "rain.csv", column = "rain", order = "cycle" }
stages.a = { becomes.a = "p", produces.a = "rain", initial = 1 }
"""


def said(result):
    return " ".join(notice.message for notice in result.warnings)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LIFE + "Mean,0.57,0.67\nSD,0.25,1.2\n", "lines 5-6 (it sums up"),
        ("Our herb\n" + LIFE + "From the 2019 survey\n", "line 1 (it is a title); line 6"),
        ("age,px,mx\nyears,%,\n0,30,0\n1,60,0\n2+,80,2\n", "line 2 (it gives units"),
        ("# age px mx\n0 0.3 0\n1 0.6 0\n#1 0.9 0\n2 0.8 2\n", "line 4 (it is a comment"),
    ],
)
def test_life_tables(text, words, write):
    result = instar.analyze(write(text))
    assert result.lambda_ == close(1.12111, 1e-5)
    assert words in said(result)


def test_records_scenarios_and_draws(write):
    write("year,rain\n1,1\n2,3\nMean,2\n", "rain.csv")
    model = write(MODEL, "model.toml")
    run = instar.simulate(model, until=3)
    assert run.series["a"][-1] == close(1.5 * 3.5 * 1.5)
    assert "rain.csv: Set aside: line 4" in said(run)
    draws = write("run,p\n1,0.1\n2,0.2\n3,0.6\n4,0.3\nMean,0.3\n", "draws.csv")
    assert "line 6" in said(instar.sweep(model, scenarios=draws))
    assert "line 6" in said(instar.analyze(model, uncertainty=draws))


def test_censuses(write):
    rows = "#1,young,old,0\n#2,young,dead,0\n#3,old,old,2\n#4,old,dead,2\nTotal,,,4\n"
    built = instar.build(write("tag,stage,fate,offspring\n" + rows), newborn="young")
    assert [item.lines for item in built.left_out] == [[6]]
    assert "part of a tag" in said(built)
