import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close, codes, discrete
from scipy.special import expit

import instar
from instar import InputError, analyze, build
from instar.estimation.census.build import _estimator
from instar.estimation.census.records import Records
from instar.io.tables.data_table import DataTable


def plants(seed, count=400):
    rng = np.random.default_rng(seed)
    z, year = rng.normal(2, 1, count), rng.integers(2001, 2004, count)
    alive, flowers = rng.random(count) < expit(z - 1), rng.random(count) < expit(z - 2)
    grown = 0.8 + 0.7 * z + 0.3 * (year == 2002) + rng.normal(0, 0.4, count)
    established = {
        "size": z,
        "size_next": np.where(alive, grown, np.nan),
        "survival": alive * 1,
        "year": year,
        "flowering": flowers * 1,
        "seeds": rng.poisson(np.exp(0.5 * z)) * flowers,
        "age": rng.integers(0, 4, count),
    }
    recruits = {"size_next": rng.normal(1, 0.5, count // 4), "year": 2001}
    return pd.concat([pd.DataFrame(established), pd.DataFrame(recruits)], ignore_index=True)


def test_iceplant(data):
    result = build(data / "iceplant_census.csv")
    expected = [
        2.696349,
        0.731222,
        0.026615,
        0.889702,
        0.676545,
        0.880060,
        1.102829,
        1.568383,
        0.753043,
    ]
    assert list(result.parameters.values())[:9] == close(expected, 0, 1e-5)


def test_columbine(data):
    path = data / "aquilegia_transitions.csv"
    result = build(path, where={"year": 1996})
    assert [result.parameters[f"small_to_{fate}"] for fate in ("small", "large")] == close(
        [54 / 134, 32 / 134]
    )
    assert result.left_out[0].rows == 1637 - 225
    yearly, frame = build(path, yearly=True), pd.read_csv(path)
    assert yearly.parameters["small_to_large"][0] == close(32 / 134)
    recruits, parents = (
        (frame.year == year) & (frame.stage == stage)
        for year, stage in ((1997, "recruit"), (1996, "flower"))
    )
    recruits &= frame["plot"].isin(frame["plot"][frame.year == 1996])
    parents &= frame["plot"].isin(frame["plot"][frame.year == 1997])
    assert yearly.parameters["flower_makes_recruit"][0] == close(recruits.sum() / parents.sum())


def test_counts_offspring_and_a_prior():
    rows = {
        "stage": ["young", "young", "old", "old"],
        "fate": ["old", "dead", "old", "dead"],
        "count": [3, 1, 4, 4],
        "offspring": [0, 0, 3, 1],
    }
    assert build(rows, newborn="young").parameters == close(
        {"young_to_old": 0.75, "old_to_old": 0.5, "old_makes_young": 2}
    )
    assert build(rows, newborn="young", prior=2).parameters["young_to_old"] == close(4 / 6)


def test_long_form_with_a_gap_a_death_and_recruits():
    seen = {1: "sLL", 2: "s-L", 3: "L--", 4: "-ss", 5: "--s", 6: "ss-"}
    rows = [
        (who, 2000 + k, stage)
        for who, own in seen.items()
        for k, stage in enumerate(own)
        if stage != "-"
    ]
    result = build(pd.DataFrame(rows, columns=["id", "year", "stage"]), parents="L")
    assert result.parameters == close(
        {"s_to_s": 0.8 * 2 / 3, "s_to_L": 0.8 / 3, "L_to_L": 0.5, "L_makes_s": 1}
    )
    with pytest.raises(InputError, match="already recorded"):
        build(pd.DataFrame(rows + rows[:1], columns=["id", "year", "stage"]))


def test_sizes_in_long_form_give_the_same_model():
    wide = plants(1)[["size", "size_next"]]
    long = pd.concat(
        [
            pd.DataFrame({"id": wide.index, "year": year, "size": wide[key]})
            for year, key in enumerate(wide)
        ]
    ).dropna()
    assert build(long).parameters == close(build(wide).parameters)


def test_life_tables():
    cohort = build({"age": [0, 1, 2, 3], "alive": [10, 6, 3, 0], "offspring": [0, 1, 2, 0]})
    deaths = build({"age_at_death": [0.5] * 4 + [1.2] * 3 + [2.9] * 3})
    assert cohort.table["lx"] == deaths.table["lx"] == close([1, 0.6, 0.3])
    assert close(1.2) == analyze(cohort.model).R0


def test_formulas_agree_with_statsmodels():
    frame = plants(2)
    result = build(
        frame,
        formulas={"growth": "z + I(z**2) + C(year)", "survival": "z * age", "growth_variance": "z"},
    )
    peer = smf.ols("size_next ~ size + I(size**2) + C(year)", frame).fit().params
    assert result.parameters["growth_year"] == close((0, *peer.iloc[1:3]))
    assert result.parameters["growth_z_2"] == close(peer.iloc[-1])
    assert result.parameters["survival_z_age"] == close(
        smf.logit("survival ~ size * age", frame).fit(disp=0).params.iloc[-1]
    )
    assert result.parameters["growth_variance_intercept"] == close(np.log(0.16), 0, 0.4)
    assert result.model.stages["individual"].ages == (0, 3)
    assert build(frame, select=True).fits["flowering"].formula != "1"


def test_a_resample_is_refitted_as_its_own_data_would_be():
    frame = plants(3)
    estimator = _estimator(
        Records(DataTable.of(frame), {}, {}), {"columns": {}, "formulas": {}, "select": False}
    )
    weights = estimator.resampled(np.random.default_rng(0), 2)
    again = build(frame.loc[frame.index.repeat(weights[1].astype(int))])
    assert {name: own[1] for name, own in estimator.parameters(weights).items()} == close(
        again.parameters
    )


@pytest.mark.long
def test_bootstrap_intervals_cover():
    covered = []
    for seed in range(60):
        draws = build(plants(seed, 200), bootstrap=200, seed=seed).draws
        for name, truth in {"survival_z": 1, "seeds_z": 0.5, "flowering_intercept": -2}.items():
            low, high = np.quantile(draws[name], [0.025, 0.975])
            covered.append(low < truth < high)
    assert 0.89 < np.mean(covered) < 0.99


def test_draws_reach_viability(run, tmp_path):
    census, model, draws = (
        str(tmp_path / name) for name in ("census.csv", "model.toml", "draws.csv")
    )
    plants(4, 100).to_csv(census, index=False)
    assert (
        run(
            "build", census, "-o", model, "--bootstrap", "20", "--seed", "1", "--save-draws", draws
        )[0]
        == 0
    )
    assert run("build", census, "-o", str(tmp_path / "fits.png"))[0] == 0
    result = instar.viability(
        model, until=5, replicates=20, uncertainty=draws, draws=4, seed=1, individuals=False
    )
    assert result.intervals["extinction_probability"].draws == 4
    own = build(census, bootstrap=20, seed=1)
    assert own.intervals["lambda"].interval == close(
        analyze(model, uncertainty=draws).intervals["lambda"].interval, 1e-4
    )


def test_clear_refusals():
    frame = plants(5).dropna()
    with pytest.raises(InputError, match="perfectly separated"):
        build(
            frame.assign(
                survival=frame["size"] > 2, size_next=frame["size_next"].where(frame["size"] > 2)
            )
        )
    with pytest.raises(InputError, match="too few"):
        build(frame[:3])
    with pytest.raises(InputError, match="formula for growth"):
        build(plants(5), formulas={"growth": "__import__('os').getpid()"})
    with pytest.raises(InputError, match="no kind of census"):
        build({"a": [1], "b": [2]})
    assert "left_out" in codes(
        build(plants(5).assign(survival=lambda f: f.survival.where(f.index > 20)))
    )


def test_a_fitted_regression_is_a_rate():
    frame = plants(6).rename(columns={"size": "z"})
    fitted = smf.glm("survival ~ z + I(z ** 2)", frame, family=sm.families.Binomial()).fit()
    model = discrete({"P": {"becomes": {"P": fitted}}}, parameters={"z": 1.5})
    assert analyze(model).lambda_ == close(fitted.predict(pd.DataFrame({"z": [1.5]}))[0])


def test_gaps_are_not_zeros_deaths_or_recruits():
    rows = {"stage": ["a"] * 4, "fate": ["a", "a", "dead", "dead"], "offspring": [2, None, 2, None]}
    assert build(rows, newborn="a").parameters["a_makes_a"] == close(2)
    rows = {
        "id": [1, 2, 1, 2],
        "year": [1, 1, 3, 3],
        "stage": ["a", "a", "a", None],
        "offspring": [1] * 4,
    }
    result = build(rows, newborn="a")
    assert (result.parameters["a_to_a"], result.model.step) == (1, 2)
    rows = {"plot": list("AAABB"), "id": [1] * 5, "year": [1, 2, 3, 1, 2], "stage": ["a"] * 5}
    assert build(rows).parameters["a_to_a"] == 1
    frame = plants(7)
    assert (
        build(frame.assign(size=frame["size"].where(frame.index > 80))).fits["recruit_size"].rows
        == 100
    )
    with pytest.raises(InputError, match=r"C\(site\)"):
        build(frame.assign(site="north"), formulas={"growth": "z + site"})
