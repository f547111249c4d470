"""Codes, headings, ids and formulas as other ecologists would have written them."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, codes
from simulated_census import LIVES, long, paired, wide

from instar import InputError, build

ROWS = paired(LIVES["reproduce first"], 1, 150)
# A 0 is taken for a code only among sizes that are all above it.
ROWS[["size", "size_next"]] += 2
LONG = long(ROWS)
DIED = ROWS.survival == 0
IS_NEW = ROWS["size"].isna()


def coded(column, rows, code):
    return ROWS.assign(**{column: ROWS[column].astype(object).mask(rows, code)})


SHEETS = {
    "0 for the dead": coded("size_next", DIED, 0),
    "0 for the dead, alone": coded("size_next", DIED, 0).drop(columns="survival"),
    "0 for the dead and the new": ROWS.fillna({"size": 0, "size_next": 0}).drop(columns="survival"),
    "dead for a size": coded("size_next", DIED, "dead").drop(columns="survival"),
    "dead under dead": ROWS.drop(columns="survival").assign(dead=np.where(DIED, "dead", None)),
    "-999 for blanks": ROWS.fillna({"size": -999, "size_next": -999, "seeds": -999}),
    "0 for recruits": coded("size", IS_NEW, 0),
    "new for recruits": coded("size", IS_NEW, "new"),
    "recruits that survive": coded("survival", IS_NEW, 1),
    "letters": ROWS.assign(survival=ROWS.survival.map({0: "D", 1: "A"})),
    "counts of flowers": ROWS.assign(flowering=ROWS.flowering * 3),
    "t-1": ROWS.rename(columns={"size": "size_t-1", "size_next": "size_t"}),
    "an open year": pd.concat([ROWS, LONG[LONG.year == 2003]]).drop(columns="survival"),
    "wide zeros": wide(ROWS).fillna(0),
    "wide from R": wide(ROWS, "X{1}.{0}"),
    "wide with units": wide(ROWS, "{}_{}_cm"),
    "two-digit years": LONG.assign(year=(LONG.year - 2) % 100),
    "plots within sites": LONG.assign(site=LONG.id % 2, plot=LONG.id // 2 % 2, id=LONG.id // 4),
}


@pytest.fixture(scope="module")
def expected():
    return close(build(ROWS).parameters)


@pytest.mark.long
@pytest.mark.parametrize("name", SHEETS)
def test_each_spelling_gives_the_same_model(name, expected):
    assert build(SHEETS[name]).parameters == expected


def test_seeds_that_hide_a_flowering_are_overdispersed():
    rows = coded("seeds", ROWS.flowering == 0, 0)
    assert "overdispersed" in codes(build(rows.drop(columns="flowering")))
    assert "overdispersed" not in codes(build(rows))


def test_a_true_size_of_zero_stays():
    rows = coded("size_next", (ROWS.survival == 1) & (ROWS.index < 20), 0)
    assert build(rows).fits["growth"].rows == (ROWS.survival == 1).sum()


@pytest.mark.long
def test_a_blank_plot_was_not_visited():
    rows = LONG.assign(plot=LONG.id % 2)
    is_skipped = (rows["plot"] == 0) & (rows.year == 2003)
    blank = rows.assign(size=rows["size"].mask(is_skipped))
    assert build(blank).parameters == close(build(rows[~is_skipped]).parameters)


@pytest.mark.long
def test_doubtful_ids_are_named():
    assert "ids" in codes(build(pd.concat([ROWS, ROWS[:3]])))
    padded = [
        f"P{who:03}" if year == 2002 and who < 5 else f"p{who}"
        for who, year in zip(LONG.id, LONG.year, strict=True)
    ]
    assert "ids" in codes(build(LONG.assign(id=padded)))
    assert "ids" not in [*codes(build(ROWS)), *codes(build(LONG))]


@pytest.mark.long
def test_a_log_on_the_left_is_a_lognormal_kernel():
    logs = ROWS.assign(size=ROWS["size"] / 2, size_next=ROWS.size_next / 2)
    raw = ROWS.assign(size=np.exp(logs["size"]), size_next=np.exp(logs.size_next))
    formulas = dict.fromkeys(("survival", "flowering", "seeds"), "log(size)")
    formulas |= {"growth": "log(size_next) ~ log(size)", "recruit_size": "log(size_next) ~ 1"}
    result = build(raw, formulas=formulas)
    on_log_scale = build(logs)
    assert list(result.parameters.values()) == close(list(on_log_scale.parameters.values()))
    # The two ranges end at different sizes, so that a little more or less is evicted.
    assert result.lambda_ == close(on_log_scale.lambda_, 0.005)
    assert "disagrees" not in codes(result)

    both = raw.assign(log_size=logs["size"], log_size_next=logs.size_next)
    with pytest.raises(InputError, match="on another scale"):
        build(both, formulas={"survival": "log(size)"})
    with pytest.raises(InputError, match="left side"):
        build(both, formulas={"growth": "log(size_next) ~ z"})
