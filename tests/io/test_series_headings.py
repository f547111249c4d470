"""A series has the same times and numbers, however its headings and units are written."""

import pytest
from helpers import close

import instar
from instar import InputError
from instar.estimation.series.observations import observations
from instar.io.tables.data_table import DataTable
from instar.io.tables.timing.times import find_times

MODEL = instar.Model(
    time="continuous",
    time_unit="day",
    variables={"food": {"initial": 1, "change": "-food"}},
    stages={"adult": instar.Stage(mortality=0.1, initial=1000)},
)
DAYS = [0, 14, 35]


def observed(write, headings, times=DAYS, values=(1, 2, 4)):
    rows = [f"{time},{value}" for time, value in zip(times, values, strict=True)]
    return observations(MODEL, DataTable.of(write("\n".join([headings, *rows]))), {}, None)


@pytest.mark.parametrize(
    ("headings", "times"),
    [
        ("time (7 days),adult", [0, 2, 5]),
        ("Zeit (Wochen),adult", [0, 2, 5]),
        ("time,adult\n(min),(ind.)", [0, 20160, 50400]),
        ("time,adult", ["0 h", "2 weeks", "35d"]),
        ("time,adult", ["0:00:00", '"14 days, 0:00:00"', "840:00:00"]),
        ("day,adult", [20210301, 20210315, 20210405]),
        ("date,adult", ["2021-060", "2021-074", "2021-095"]),
        ("date,adult", ["1.iii.2021", "15.III.2021", "5.iv.2021"]),
        ("date,adult\n(mm/dd/yyyy),", ["02/01/2021", "02/15/2021", "03/08/2021"]),
        ("Details,Values\ndate,adult", ["2021-03-01", "2021-03-15", "2021-04-05"]),
    ],
)
def test_times(headings, times, write):
    assert observed(write, headings, times).times == close(DAYS)


@pytest.mark.parametrize(
    ("headings", "series", "scale"),
    [
        ("day,Number of adults", "adult", 1),
        ("day,Counts\n,adult", "adult", 1),
        ("Time,adult\nday,count", "adult", 1),
        ("day,adult (thousands)", "adult", 1000),
        ("day,adult\n,(x 1000)", "adult", 1000),
        ("day,food (kg)", "food", 1),
    ],
)
def test_series(headings, series, scale, write):
    found = observed(write, headings)
    assert list(found.series.values()) == [series]
    assert found.values == close([scale, 2 * scale, 4 * scale])


@pytest.mark.parametrize(
    "heading", ["adult (%)", "adult (kg)", "adult SE", "adult deaths", "log adult", "adult\n,(log)"]
)
def test_what_is_no_count_is_not_read_as_one(heading, write):
    with pytest.raises(InputError, match="no column is a series|logarithms"):
        observed(write, f"day,{heading}")


@pytest.mark.parametrize("times", [["1/3", "15/3", "5/4"], ["22:00:00", "23:00:00", "01:00:00"]])
def test_parts_of_dates_are_refused(times, write):
    with pytest.raises(InputError, match="Write dates as"):
        observed(write, "date,adult", times)


def test_a_first_record_with_a_gap_is_not_a_row_of_units(write):
    found = observed(write, "date,adult", ["2021-03-01", "2021-03-15", "2021-04-05"], ["n/a", 2, 4])
    assert found.times == close(DAYS[1:])


def test_years_and_months_run_together(write):
    assert observed(write, "month,adult", [202111, 202112, 202201]).times == close([0, 30, 61])


def test_short_seasons_are_not_fractions(write):
    table = DataTable.of(write("season,n\n99/00,5\n00/01,6\n01/02,8\n"))
    assert find_times(table).values == close([1999, 2000, 2001])


def test_a_unit_under_a_lone_heading(write):
    assert DataTable.of(write("rain\nmm\n1\n5\n")).numbers("rain") == close([1, 5])
