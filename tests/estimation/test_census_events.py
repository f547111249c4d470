"""The order of events, establishment, and a built model's check of itself."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, codes
from scipy.special import expit
from scipy.stats import binom, nbinom, poisson
from simulated_census import LAYOUTS, LIVES, TRUTH, growth_rate, paired

import instar
from instar import InputError, build
from instar.estimation.census.check.comparisons import count

PLAIN = LIVES["reproduce first"]


def failed(result):
    return {(own.group.split()[0], own.quantity) for own in result.check if not own.agrees}


@pytest.mark.parametrize("name", LIVES)
def test_the_order_is_found_and_stated(name):
    life = LIVES[name]
    result = build(paired(life, 2))
    assert result.order.startswith("Individuals survive") == life.survival_first
    assert ("fatal" in result.order) == (life.after_flowering == 0)
    assert ("survival_after_flowering" in result.fits) == bool(life.after_flowering)
    for fit in result.fits.values():
        for key in fit.coefficients.keys() & TRUTH.keys():
            assert abs(fit.coefficients[key] - TRUTH[key]) < 3.5 * fit.standard_errors[key]
    assert not failed(result)


@pytest.mark.long
@pytest.mark.parametrize("name", LIVES)
def test_each_order_and_layout_gives_back_its_model(name):
    life = LIVES[name]
    truth = growth_rate(life)
    covered, rates, alarms = [], [], 0
    for seed, layout in enumerate([pd.DataFrame, *LAYOUTS.values()] * 2):
        result = build(layout(paired(life, seed, 600)), bootstrap=100, seed=seed)
        for key, value in TRUTH.items():
            low, high = np.quantile(result.draws[key], [0.025, 0.975])
            covered.append(low < value < high)
        rates.append(result.lambda_)
        alarms += "disagrees" in codes(result)
    assert np.mean(covered) > 0.85
    assert abs(np.mean(rates) - truth) < 3.5 * np.std(rates, ddof=1) / np.sqrt(len(rates)) < 0.05
    assert alarms <= 1


@pytest.mark.long
def test_other_ways_to_write_that_survival_comes_first():
    rows = paired(LIVES["survive first, fatally"], 3, 200)
    expected = close(build(rows).parameters)
    lived_to_flower = rows.assign(survival=rows.survival.mask(rows.flowering == 1, 1))
    assert build(lived_to_flower).parameters == expected
    zeros = lived_to_flower.assign(
        flowering=rows.flowering.mask(rows.survival == 0, rows.flowering == 1).astype(float)
    )
    assert build(zeros).parameters == expected


def test_the_order_can_be_given():
    rows = paired(PLAIN, 4, 150)
    result = build(rows, order="survive,reproduce,grow")
    assert result.order.startswith("Individuals survive")
    assert "order" in codes(result)
    with pytest.raises(InputError, match="reproduced and lived on"):
        build(rows, order="reproduce,die,survive,grow")
    with pytest.raises(InputError, match="not an order"):
        build(rows, order="survive,sleep")


def test_stages_whose_dead_have_no_offspring():
    rows = {"stage": ["a"] * 4, "fate": ["a", "a", "dead", "dead"], "offspring": [2, 4, None, None]}
    assert build(rows, newborn="a").parameters["a_makes_a"] == close(1.5)
    assert build(rows, newborn="a", order="reproduce,survive").parameters["a_makes_a"] == close(3)


def test_blank_seeds_of_the_small_are_no_flowering():
    rows = paired(PLAIN, 5, 200)
    result = build(rows.drop(columns="flowering"))
    assert result.parameters == close(build(rows).parameters)
    assert "blank_filled" in codes(result)


@pytest.mark.long
def test_flowering_is_an_event():
    rows = paired(LIVES["reproduce first, fatally"], 6).drop(columns="seeds")
    result = build(rows, formulas={"survival": "1", "flowering": "1"})
    flowers, lives = (expit(result.parameters[f"{k}_intercept"]) for k in ("flowering", "survival"))
    extinct = 0  # by the generating function
    for _ in range(3):
        litter = np.exp(result.parameters["establishment"] * (extinct - 1))
        extinct = flowers * litter + (1 - flowers) * (1 - lives + lives * extinct)
    risk = instar.viability(
        result.model, until=3, initial={"individual": 1}, replicates=4000, seed=1
    )
    assert risk.extinction_probability == close(extinct, 0, 0.025)


@pytest.mark.long
def test_establishment_by_year_and_by_formula():
    rows = paired(PLAIN, 7, 200, establishment=(0.02, 0.2, 0.06))
    rows["rain"] = rows.year.map({2001: 1, 2002: 4, 2003: 3})
    pooled = build(rows)
    assert ("census", "recruits") in failed(pooled)
    assert pooled.warnings[0].code == "disagrees"

    yearly = build(rows, formulas={"growth": "z + C(year)"})
    b = yearly.parameters
    seeds = expit(b.flowering_intercept + b.flowering_z * rows["size"])
    seeds = (seeds * np.exp(b.seeds_intercept + b.seeds_z * rows["size"])).groupby(rows.year).sum()
    recruits = rows["size"].isna().groupby(rows.year).sum()
    assert list(b.establishment_year) == close(list(recruits / seeds))
    assert not failed(yearly)

    b = build(rows, formulas={"establishment": "rain"}).parameters
    peer = sm.GLM(recruits, sm.add_constant([1, 4, 3]), sm.families.Poisson(), exposure=seeds).fit()
    assert [b.establishment_intercept, b.establishment_rain] == close(list(peer.params))
    with pytest.raises(InputError, match="differs among the parents"):
        build(rows, formulas={"establishment": "z"})


def test_the_range_and_the_left_side_of_a_formula():
    rows = paired(PLAIN, 8, 100)
    rows[["size", "size_next"]] = np.exp(rows[["size", "size_next"]])
    smallest = rows[["size", "size_next"]].min(axis=None)
    for term in ("log(z)", "I(1 / z)"):
        result = build(rows, formulas={"growth": f"size_next ~ {term}"})
        assert result.model.to_dict()["stages"]["individual"]["state"]["z"][0] == close(
            smallest / 2, 1e-3
        )
    assert result.eviction > 0.02
    assert "eviction" in codes(result)
    assert ("sizes", "growth sd") in failed(result)
    with pytest.raises(InputError, match="left side"):
        build(rows, formulas={"growth": "sqrt(size_next) ~ sqrt(z)"})


def test_the_check_sees_survival_of_the_wrong_shape():
    result = build(paired(PLAIN, 9, 600), formulas={"survival": "1"})
    assert ("sizes", "deaths") in failed(result)


def test_the_check_of_stages():
    rows = {
        "year": [1, 1, 2, 2],
        "stage": ["a"] * 4,
        "fate": ["a", "dead"] * 2,
        "count": [80, 20, 40, 60],
    }
    deaths = [own for own in build(rows).check if own.quantity == "deaths"]
    assert [own.predicted for own in deaths] == close([80, 40, 40])
    assert deaths[1].p_value == close(2 * binom.cdf(20, 100, 0.4))
    assert [own.agrees for own in deaths] == [True, False, False]
    assert not failed(build(rows, yearly=True))


@pytest.mark.parametrize("law", [poisson(4), binom(20, 0.2), nbinom(3, 0.4)])
def test_counts_have_exact_tails(law):
    assert count("", "", 11, law.mean(), law.var()).p_value == close(2 * law.sf(10))
    assert count("", "", 1, law.mean(), law.var()).p_value == close(2 * law.cdf(1))
