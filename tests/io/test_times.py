"""Times in tables, against days counted on a calendar."""

import datetime

import numpy as np
import pandas as pd
import pytest

from instar.errors import InputError
from instar.io.tables.data_table import DataTable
from instar.io.tables.timing.rounds import rounds
from instar.io.tables.timing.time_units import unit_of
from instar.io.tables.timing.times import find_times

DAYS = [datetime.date(2020, 2, 3), datetime.date(2020, 3, 1), datetime.date(2021, 1, 25)]
SINCE_1970 = [18295, 18322, 18652]


def times_of(columns):
    return find_times(DataTable.of(columns))


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y"),
        *("%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %d %B %Y", "%Y-%m-%dT00:00:00Z"),
        *("%m/%d/%Y 12:00 AM", "%Y-%m-%d 01:00+01:00"),
    ],
)
def test_written_dates(form):
    assert times_of({"date": [day.strftime(form) for day in DAYS]}).values.tolist() == SINCE_1970


@pytest.mark.parametrize(
    "columns",
    [
        {"date": [43864, 43891, 44221]},
        {"year": [2020, 2020, 2021], "month": [2, 3, 1], "day": [3, 1, 25]},
        {"Day": [3, 1, 25], "Month": ["Feb", "März", "janv."], "Year": [2020, 2020, 2021]},
        {"year": ["2020.0", "2020.0", "2021.0"], "day": ["34.0", "61.0", "25.0"]},
        {"date": DAYS, "day": [3, 1, 25]},
        {"year": [2020, 2020, 2021], "doy": [34, 61, 25]},
        pd.DataFrame({"time": pd.to_datetime(DAYS)}),
    ],
)
def test_other_dates(columns):
    assert times_of(columns).values.tolist() == SINCE_1970


def test_an_ambiguous_date_is_refused_until_the_heading_says():
    written = ["01/02/2021", "01/03/2021"]
    with pytest.raises(InputError, match="2021-02-01 or 2021-01-02"):
        times_of({"date": written})
    assert np.diff(times_of({"date (dd/mm/yyyy)": written}).values) == 28
    assert np.diff(times_of({"date (mdy)": written}).values) == 1


@pytest.mark.parametrize("wrong", ["2021-02-29", "03/25/2021", "soon", "2018/2020"])
def test_what_is_no_date_is_refused(wrong):
    with pytest.raises(InputError, match="line 4"):
        times_of({"date": ["25/03/2021", "26/03/2021", wrong]})


def test_the_time_of_day_may_have_its_own_column():
    times = times_of({"date": ["2021-03-01", "2021-03-02"], "time": ["18:00", "06:00"]})
    assert np.diff(times.values) == 0.5


@pytest.mark.parametrize("seasons", [["1999/2000", "2001/2002"], ["1999-00", "2001-02"]])
def test_a_season_is_its_first_year(seasons):
    assert times_of({"year": seasons}).values.tolist() == [1999, 2001]


def test_a_count_of_days_beside_the_dates_keeps_its_zero():
    assert times_of({"date": DAYS, "day": [5, 32, 362]}).values.tolist() == [5, 32, 362]


def test_units():
    headings = ["Weeks", "time (d)", "time_h", "day of year", "degree days", "time"]
    assert [unit_of(text) for text in headings] == ["week", "day", "hour", "day", None, None]


@pytest.mark.parametrize(
    ("days", "who", "expected", "unit"),
    [
        ("2018-12-30 2019-01-02 2019-12-29 2022-01-05", [0, 1, 0, 1], [0, 0, 1, 3], "year"),
        ("2020-04-01 2020-04-03 2020-10-02 2021-04-01", [0, 1, 0, 0], [0, 0, 6, 12], "month"),
        ("2020-06-01 2020-06-08 2020-06-15 2020-08-03", [0, 0, 0, 0], [0, 1, 2, 9], "week"),
        ("2020-06-01 2020-06-11 2020-06-26", [0, 0, 0], [0, 10, 25], "day"),
        ("2000-06-01 2001-06-01 2007-06-01 2008-06-01", None, [0, 1, 7, 8], "year"),
    ],
)
def test_rounds(days, who, expected, unit):
    found = rounds(times_of({"date": days.split()}), who)
    assert ((found.times - found.times[0]).tolist(), found.unit) == (expected, unit)


def test_visits_all_the_year_round_are_no_rounds():
    days = pd.date_range("2020-01-01", periods=24, freq="MS")
    with pytest.raises(InputError, match="separate censuses"):
        rounds(times_of({"date": list(days)}), [*range(12)] * 2)
