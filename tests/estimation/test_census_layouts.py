"""The same plants give the same model however they are written down, or are refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, codes
from scipy.optimize import minimize
from scipy.special import expit
from simulated_census import LAYOUTS, LIVES, long, paired, wide

from instar import InputError, build

ROWS = paired(LIVES["survive first, fatally"], 1, 150)


@pytest.fixture(scope="module")
def expected():
    return close(build(ROWS).parameters)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_model(layout, expected):
    assert build(LAYOUTS[layout](ROWS)).parameters == expected


def test_words_and_zeros_in_a_wide_sheet(expected):
    sheet = wide(ROWS).astype(object)
    died = sheet.size2001.notna() & sheet.size2002.isna()
    sheet.loc[died, "size2002"] = "dead"
    sheet.loc[sheet.size2001.isna(), ["flowering2001", "seeds2001"]] = 0
    assert build(sheet).parameters == expected
    sheet.loc[3, "seeds2002"] = "many"
    with pytest.raises(InputError, match="seeds2002, line 5"):
        build(sheet)


def test_the_dormant_live_and_the_lost_are_not_dead():
    sheet = {
        "stage99": ["a", "a", "a", "a"],
        "stage00": ["a", None, None, None],
        "dormant00": [None, 1, None, None],
        "missing00": [None, None, 1, None],
        "stage01": ["a", "a", None, None],
    }
    assert build(sheet).table == {
        "stage": ["a", "dormant"],
        "a": [2, 1],
        "dormant": [1, 0],
        "dead": [1, 0],
    }


@pytest.mark.long
def test_lathyrus(data):
    sheet = pd.read_csv(data / "lathyrus_wide.csv")
    result = build(data / "lathyrus_wide.csv")
    pairs = np.vstack([sheet[[f"lnVol{y}", f"lnVol{y + 1}"]].dropna() for y in (88, 89, 90)])
    assert result.parameters["growth_z"] == close(np.polyfit(*pairs.T, 1)[0])
    assert result.fits["recruit_size"].rows == sheet.filter(regex="Seedling19(89|9)").count().sum()


@pytest.mark.long
def test_a_count_is_so_many_rows():
    rows = ROWS.drop(columns="id")
    counts = 1 + np.arange(len(rows)) % 3
    repeated = build(rows.loc[rows.index.repeat(counts)], bootstrap=5, seed=1)
    counted = build(rows.assign(count=counts), bootstrap=5, seed=1)
    assert counted.draws["growth_z"] == close(repeated.draws["growth_z"])
    assert counted.parameters == close(repeated.parameters)
    with pytest.raises(InputError, match="must be whole"):
        build(rows.assign(count=0.5))


def test_sizes_are_paired_on_one_scale(expected):
    raw = ROWS.assign(size=np.exp(ROWS["size"]), size_next=np.exp(ROWS.size_next))
    assert build(raw.assign(log_size=ROWS["size"])).parameters == expected
    with pytest.raises(InputError, match="different scales"):
        build(raw.rename(columns={"size": "log_size"}))


def test_a_chosen_year_keeps_its_recruits():
    alone = build(ROWS[ROWS.year == 2001]).parameters
    assert build(long(ROWS), where={"year": 2001}).parameters == close(alone)
    rows = {
        "year": [1, 1, 2, 2],
        "stage": ["recruit", "old", "recruit", "old"],
        "fate": ["old", "dead", "dead", "old"],
        "count": [5, 4, 6, 5],
    }
    assert build(rows, parents="old", where={"year": 1}).parameters["old_makes_recruit"] == close(
        1.5
    )


def test_a_known_heading_is_never_ignored_in_silence():
    assert "unused_columns" in codes(build(ROWS.assign(age=3)))


def trees(seed, count=600):
    """They grow slowly, and are seen again after 2, 4 or 7 years."""
    rng = np.random.default_rng(seed)
    z, years = rng.uniform(1, 5, count), rng.choice([2, 4, 7], count, p=[0.45, 0.3, 0.25])
    steps = years / 4
    lived = rng.random(count) < expit(1 + 0.4 * z) ** steps
    grown = rng.normal(z + steps * (0.3 - 0.05 * z), 0.1 * np.sqrt(steps))
    plants = {"size": z, "size_next": np.where(lived, grown, np.nan), "interval": years}
    recruits = {"size_next": rng.normal(1.2, 0.1, round(0.1 * steps.sum()))}
    return pd.concat(map(pd.DataFrame, (plants, recruits)), ignore_index=True)


def test_unequal_intervals_are_exposure():
    rows = trees(1)
    result = build(rows)
    plants = rows.dropna(subset="size")

    def cost(b):
        chance = expit(b[0] + b[1] * plants["size"]) ** (plants.interval / 4)
        return -np.log(np.where(plants.size_next.notna(), chance, 1 - chance)).sum()

    best = minimize(cost, [1, 0])
    assert result.model.step == 4
    assert list(result.fits["survival"].coefficients.values()) == close(list(best.x), 1e-4)
    assert result.fits["survival"].aic["z"] == close(2 * best.fun + 4)
    truth = {"growth_intercept": 0.3, "growth_z": 0.95}
    for name, error in result.fits["growth"].standard_errors.items():
        assert abs(result.parameters[name] - truth[name]) < 3 * error < 0.05
    assert result.parameters["growth_sd"] == close(0.1, 0.07)
    assert result.parameters["establishment"] == close(0.1, 0.01)
    assert "disagrees" not in codes(result)


@pytest.mark.long
def test_intervals_that_hide_too_much_are_refused_or_left_out():
    with pytest.raises(InputError, match="intervals run from 1 to 5"):
        build(ROWS.assign(year_next=ROWS.year + np.where(ROWS.id % 2, 1, 5)))
    with pytest.raises(InputError, match="intervals run from 2 to 3"):
        build({"stage": ["a", "a"], "fate": ["b", "dead"], "interval": [2, 3]})
    skipped = build(long(ROWS).replace({"year": {2003: 2004}}))
    assert skipped.parameters == close(build(ROWS[ROWS.year == 2001]).parameters)
    assert "unequal_intervals" in codes(skipped)
    # These plants turn over too fast for three years to be one and a half times two.
    with pytest.raises(InputError, match="intervals run from 2 to 3"):
        build(ROWS.assign(interval=ROWS.year - 1999))


@pytest.mark.long
def test_other_ways_to_write_a_paired_sheet(expected):
    numbered = ROWS.rename(columns={"size": "size_t0", "size_next": "size_t1"})
    assert build(numbered).parameters == expected
    in_words = ROWS.assign(status=ROWS.survival.map({0: "dead", 1: "alive"}))
    assert build(in_words.drop(columns="survival")).columns["survival"] == "status"
    year_of_appearing = ROWS.assign(year=ROWS.year + ROWS["size"].isna())
    first = build(ROWS[ROWS.year == 2001]).parameters
    assert build(year_of_appearing, where={"year": 2001}).parameters == close(first)


def test_the_dates_of_numbered_blocks_set_the_step(expected):
    sheet = wide(ROWS.assign(year=ROWS.year - 2000), "{}{} (cm)")
    result = build(sheet.assign(date1="2001-06-01", date2="2004-06-05", date3="2007-05-28"))
    assert (result.model.step, result.model.time_unit) == (3, "year")
    assert result.parameters == expected


def test_a_measured_corpse_is_no_survivor(expected):
    corpses = ROWS[ROWS.survival == 0].assign(year=ROWS.year + 1, status="dead")
    sheet = pd.concat(
        [long(ROWS).assign(status="alive"), corpses[["id", "year", "size", "status"]]]
    )
    assert build(sheet).parameters == expected
