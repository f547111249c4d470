"""Censuses of stages and of ages, from models whose lifetime offspring are known exactly."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, codes
from scipy.optimize import minimize_scalar

from instar import InputError, analyze, build

LABELS = np.array(["seedling", "juvenile", "adult", "dead"])
MOVES = np.array([[0, 0, 0], [0.5, 0.4, 0.1], [0, 0.3, 0.6]])
FLOWERING = np.array([0, 0, 0.5])
LITTER = 2
ORDERS = ("reproduce first", "survive first", "fatal")


def truth(order):
    """Lambda, and the mean and variance of a seedling's offspring, by first-step analysis."""
    moves = MOVES * (1 - FLOWERING) if order == "fatal" else MOVES
    breeds = FLOWERING * MOVES.sum(axis=0) if order == "survive first" else FLOWERING
    matrix = moves + np.outer([1, 0, 0], breeds * LITTER)
    visits = np.linalg.inv(np.eye(3) - moves.T)
    mean = visits @ (breeds * LITTER)
    now_and_later = 0 if order == "fatal" else FLOWERING * LITTER * (MOVES.T @ mean)
    square = visits @ (breeds * (LITTER + LITTER**2) + 2 * now_and_later)
    return np.abs(np.linalg.eigvals(matrix)).max(), mean[0], square[0] - mean[0] ** 2


def paired(order, seed, count=300):
    rng = np.random.default_rng(seed)
    stage, ids = rng.integers(0, 3, count), np.arange(count)
    parts = []
    for year in (2001, 2002, 2003):
        fate = (rng.random((len(stage), 1)) > MOVES.cumsum(axis=0).T[stage]).sum(axis=1)
        flowered = rng.random(len(stage)) < FLOWERING[stage]
        if order == "survive first":
            flowered &= fate < 3
        if order == "fatal":
            fate[flowered] = 3
        offspring = rng.poisson(LITTER * flowered)
        own = {"id": ids, "year": year, "stage": LABELS[stage], "fate": LABELS[fate]}
        parts.append(pd.DataFrame(own | {"flowering": flowered * 1, "offspring": offspring}))
        stage = np.append(fate[fate < 3], np.zeros(offspring.sum(), int))
        ids = np.append(ids[fate < 3], count + np.arange(offspring.sum()))
        count += offspring.sum()
    return pd.concat(parts, ignore_index=True)


def wide(rows):
    blocks = rows.drop(columns="fate").pivot(index="id", columns="year")
    blocks.columns = [f"{name}{year}" for name, year in blocks.columns]
    return blocks


def counted(rows):
    return rows.drop(columns=["id", "year"]).value_counts().reset_index()


LAYOUTS = {
    "paired": pd.DataFrame,
    "long": lambda rows: rows.drop(columns="fate"),
    "long, with seeds": lambda rows: rows.drop(columns="fate").rename(
        columns={"offspring": "seeds"}
    ),
    "wide": wide,
    "counted": counted,
    "no flowering": lambda rows: rows.drop(columns="flowering"),
}
ROWS = paired("reproduce first", 1)


@pytest.mark.long
@pytest.mark.parametrize("order", ORDERS)
def test_each_order_and_layout_gives_back_its_model(order):
    for seed, layout in enumerate(LAYOUTS.values()):
        result = build(layout(paired(order, seed, 3000)), bootstrap=40, seed=seed)
        values = []
        for draw in pd.DataFrame(result.draws).to_dict("records"):
            own = analyze(result.model.with_parameters(**draw))
            values.append([own.lambda_, own.R0, own.lifetime_offspring.variance])
        assert (abs(np.mean(values, axis=0) - truth(order)) < 3.5 * np.std(values, axis=0)).all()
        assert "disagrees" not in codes(result)


@pytest.mark.parametrize("dropped", [[], ["flowering"]])
def test_breeding_is_tied_to_survival(dropped):
    # Half die without breeding. The rest live, and a quarter of them have four offspring.
    rows = pd.DataFrame(
        {
            "stage": "a",
            "fate": ["dead", "a", "a", "a"],
            "flowering": [0, 0, 1, 1],
            "offspring": [0, 0, 0, 4],
            "count": [4000, 2000, 1000, 1000],
        }
    )
    model = build(rows.drop(columns=dropped), newborn="a").model
    # The years survived have mean 1 and variance 2, and each year's litter mean 1 and variance 3.
    offspring = analyze(model).lifetime_offspring
    assert [offspring.mean, offspring.variance] == close([1, 1 * 3 + 2 * 1**2])
    assert analyze(model.with_parameters(a_to_a=0.2)).lambda_ == close(0.2 + 0.5)


@pytest.mark.parametrize(
    "written",
    [
        ROWS.replace("dead", None),
        ROWS.replace("dead", "0"),
        ROWS.assign(
            survival=ROWS.fate != "dead", fate=ROWS.fate.mask(ROWS.fate == "dead", "adult")
        ),
        ROWS.assign(offspring=ROWS.offspring.where(ROWS.flowering == 1)),
    ],
)
def test_other_ways_to_write_deaths_and_no_offspring(written):
    assert build(written).parameters == close(build(ROWS).parameters)


def test_zeros_in_a_wide_sheet_of_stages():
    assert build(wide(ROWS).astype(object).fillna(0)).parameters == close(
        build(wide(ROWS)).parameters
    )
    ages = {"stage1": [0] * 6 + [1] * 6, "stage2": [1] * 3 + [None] * 3 + [0] * 6}
    assert build(ages).parameters["stage_0_to_stage_1"] == close(0.5)


def test_flowering_under_no_year_is_named_as_unused():
    sheet = wide(ROWS.drop(columns="flowering")).assign(repro=1)
    assert "unused_columns" in codes(build(sheet))


def test_totals_of_offspring():
    groups = ROWS.groupby(["stage", "fate"]).offspring
    sheet = groups.agg(count="size", offspring="sum").reset_index()
    assert "per_individual" in codes(build(sheet))
    result = build(sheet, columns={"total_offspring": "offspring"})
    assert result.lambda_ == close(build(ROWS).lambda_)
    cohort = {"age": [0, 1, 2], "deaths": [4, 3, 3], "total_offspring": [0, 6, 6]}
    assert close(12 / 10) == analyze(build(cohort).model).R0


def test_survival_alone_is_scaled_to_unequal_intervals():
    rows = {
        "stage": ["a"] * 4,
        "fate": ["a", "dead"] * 2,
        "interval": [1, 1, 3, 3],
        "count": [80, 20, 55, 45],
    }
    best = minimize_scalar(
        lambda s: -np.log([s, 1 - s, s**3, 1 - s**3]) @ rows["count"],
        bounds=(0.1, 0.99),
        options={"xatol": 1e-10},
    )
    result = build(rows)
    assert result.parameters["a_to_a"] == close(best.x, 1e-6)
    deaths = next(own for own in result.check if own.quantity == "deaths")
    assert deaths.predicted == close(100 * (2 - best.x - best.x**3), 1e-6)
    with pytest.raises(InputError, match="intervals run from 1 to 3"):
        build(rows | {"offspring": [1] * 4}, newborn="a")


def test_those_last_seen_alive_did_not_die_then():
    rows = {"age_at_death": [0, 1, 1, 1, 2], "dead": [1, 0, 0, 1, 1]}
    assert build(rows).table["lx"] == close([1, 0.8, 0.4])


def test_a_life_table_is_checked():
    cohort = {"age": [0, 1, 2], "alive": [200, 100, 20], "deaths": [100, 80, 20]}
    assert "disagrees" not in codes(build(cohort))
    result = build(cohort | {"deaths": [100, 40, 20]})
    assert [(own.observed, own.predicted) for own in result.check if own.group == "age 1"] == [
        (40, close(80))
    ]
    assert "disagrees" in codes(result)
    plots = {"age_at_death": [0, 1] * 2, "plot": list("AABB"), "count": [90, 10, 30, 70]}
    assert {own.group for own in build(plots).check if not own.agrees} == {"plot A", "plot B"}
