"""Times of a table on a model's clock, against growth in closed form."""

import datetime

import numpy as np
import pytest
from helpers import close, codes

import instar
from instar import InputError

DAYS = np.arange(0, 50, 7)
DATES = [datetime.date(2020, 2, 10) + datetime.timedelta(int(day)) for day in DAYS]
WOBBLE = np.exp(1e-7 * (-1.0) ** np.arange(len(DAYS)))


def growing(unit, rate="g", **inputs):
    stages = {"adult": {"produces": {"adult": rate}, "initial": 100}}
    words = {"parameters": {"g": 1.03}, "stages": stages, "inputs": inputs}
    return instar.Model(time="discrete", time_unit=unit, **words)


def fitted(model, times, counts, **options):
    result = instar.fit(model, {**times, "adult": counts * WOBBLE}, "g", starts=1, **options)
    return result.estimates["g"].value


@pytest.mark.parametrize(
    ("times", "unit", "days_in_step"),
    [
        ({"week": DAYS / 7}, "day", 1),
        ({"time (h)": DAYS * 24}, "7 days", 7),
        ({"date": [f"{date:%d/%m/%Y}" for date in DATES]}, "weeks", 7),
        ({part: [getattr(d, part) for d in DATES] for part in ("day", "month", "year")}, "day", 1),
    ],
)
def test_times_are_converted_to_the_unit_of_the_model(times, unit, days_in_step):
    assert fitted(growing(unit), times, 100 * 1.02**DAYS) == close(1.02**days_in_step, 1e-6)


def test_the_start_may_be_a_date():
    counts = 100 * 1.02 ** (DAYS + 9)
    assert fitted(growing("day"), {"date": DATES}, counts, start="2020-02-01") == close(1.02, 1e-6)


def test_yearly_visits_need_not_be_on_the_same_day():
    visits = [f"{2000 + k}-06-{1 + 3 * k:02}" for k in range(8)]
    counts = 100 * 1.1 ** np.arange(8)
    assert fitted(growing("year"), {"date": visits}, counts) == close(1.1, 1e-6)
    with pytest.raises(InputError, match="between two censuses"):
        fitted(growing("year"), {"date": [*visits[:-1], "2007-12-01"]}, counts)


def test_dates_need_a_unit_and_a_year():
    with pytest.raises(InputError, match="time_unit"):
        fitted(growing("generation"), {"date": DATES}, DAYS)
    with pytest.raises(InputError, match="no year"):
        fitted(growing("day"), {"month": [2] * 4 + [3] * 4, "day": [1, 8, 15, 22] * 2}, DAYS)


def test_records_and_data_share_one_calendar(write):
    heat = write("date,heat\n2020-02-01,1\n2020-05-11,1.1\n", "heat.csv")
    rain = write("year,month,day,rain\n2020,1,22,0.98\n2020,5,11,1.2\n", "rain.csv")
    inputs = {
        "heat": {"file": str(heat), "time": "date"},
        "rain": {"file": str(rain), "time": "day"},
    }
    model = instar.load(growing("day", "g * heat * rain", **inputs))
    t = np.arange(60)
    counts = 100 * np.cumprod(np.append(1, 0.95 * (1 + t / 1000) * (1 + t / 500)))
    saved = instar.Model(**model.to_dict())
    assert fitted(saved, {"date": DATES}, counts[DAYS + 9]) == close(0.95, 1e-6)


@pytest.mark.parametrize(
    ("years", "warns"), [("2001 2002 2003", False), ("2003 2002 2001", True), ("1 2 4", True)]
)
def test_rows_taken_in_turn_are_checked_against_their_times(years, warns, write):
    rain = write("year,rain\n" + "".join(f"{year},1\n" for year in years.split()), "rain.csv")
    model = instar.load(growing("year", "g * rain", rain={"file": str(rain)}))
    assert ("unused_columns" in codes(model)) == warns
