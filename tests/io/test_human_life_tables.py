"""Life tables in the layouts of their publishers, all made from one Siler curve.

The expected values are integrals of that curve, and owe nothing to the tables' arithmetic.
"""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from helpers import close, codes, message
from scipy.integrate import quad
from scipy.optimize import brentq

import instar
from instar import InputError

ABRIDGED = (0, 1, *range(5, 90, 5))
SINGLE = tuple(range(101))
LEVELS = {("2000", "Male"): 2.0, ("2000", "Female"): 1.5, ("2010", "Male"): 1.3}
LEVELS["2010", "Female"] = 1.0
WANTED = {"year": 2010, "sex": "female"}
RATES = {15: 0.02, 20: 0.1, 25: 0.14, 30: 0.11, 35: 0.05, 40: 0.01}


def alive(age, level=1.0):
    hazard = 0.05 * -math.expm1(-2 * age) + 0.001 * age + 3e-4 * math.expm1(0.095 * age)
    return math.exp(-level * hazard)


def births(growth):
    return 0.488 * sum(
        rate * quad(lambda a: alive(a) * math.exp(-growth * a), age, age + 5)[0]
        for age, rate in RATES.items()
    )


E0 = quad(alive, 0, 130, points=[1, 80])[0]


@functools.cache
def table(ages=ABRIDGED, level=1.0):
    """With the rounding of the Human Mortality Database."""
    ends = np.array([*ages[1:], 130])
    survivors = np.array([alive(age, level) for age in ages])
    deaths = -np.diff(survivors, append=0)
    lived = np.array([quad(alive, *span, (level,))[0] for span in zip(ages, ends, strict=True)])
    left = lived[::-1].cumsum()[::-1]
    labels = [f"{a}-{b - 1}" if b > a + 1 else f"{a}" for a, b in zip(ages, ends, strict=True)]
    columns = {
        "Age": [*labels[:-1], f"{ages[-1]}+"],
        "mx": (deaths / lived).round(5),
        "qx": (deaths / survivors).round(5),
        "ax": ((lived - (ends - ages) * (survivors - deaths)) / deaths).round(2),
        **{
            name: (1e5 * values).round().astype(int)
            for name, values in {"lx": survivors, "dx": deaths, "Lx": lived, "Tx": left}.items()
        },
        "ex": (left / survivors).round(2),
    }
    return pd.DataFrame(columns)


def stacked(ages=ABRIDGED):
    parts = [table(ages, level).assign(Year=y, Sex=sex) for (y, sex), level in LEVELS.items()]
    return pd.concat(parts, ignore_index=True)


def csv(frame):
    return frame.to_csv(index=False)


def hmd():
    rows = stacked().query("Sex == 'Female'")[["Year", *table().columns]]
    title = "Utopia, Life tables (period 5x1), Females\tLast modified: 01 Jan 2020;  Protocol: v6"
    return f"{title}\n\n{rows.to_string(index=False)}\n"


def hmd_death_rates():
    rows = stacked(SINGLE).pivot(index=["Year", "Age"], columns="Sex", values="mx").reset_index()
    return f"Utopia, Death rates (period 1x1)\n\n{rows.to_string(index=False)}\n"


def un_csv():
    rows = stacked().rename(columns={"Year": "Time", "Age": "AgeGrp"})
    rows = rows.assign(
        LocID=4,
        Location="Utopia",
        SexID=rows.Sex.map({"Male": 1, "Female": 2}),
        AgeGrpStart=ABRIDGED * 4,
        AgeGrpSpan=[*np.diff(ABRIDGED), -1] * 4,
        px=1 - rows.qx,
        Sx=(rows.Lx.shift(-1) / rows.Lx).clip(upper=1),
    )
    return csv(rows)


def un_workbook():
    headings = {
        "mx": "Central death rate m(x,n)",
        "qx": "Probability of dying q(x,n)",
        "lx": "Number of survivors l(x)",
        "dx": "Number of deaths d(x,n)",
        "Lx": "Number of person-years lived L(x,n)",
        "Tx": "Person-years lived T(x)",
        "ex": "Expectation of life e(x)",
        "ax": "Average number of years lived a(x,n)",
        "Age": "Age (x)",
    }
    rows = stacked().assign(Age=ABRIDGED * 4).rename(columns=headings)
    rows["Age interval (n)"] = [*np.diff(ABRIDGED), -1] * 4
    rows["Survival ratio S(x,n)"] = 0.9
    return "United Nations\nWorld Population Prospects 2024\n" + csv(rows)


def who_figures():
    names = {
        "mx": "nMx - age-specific death rate between ages x and x+n",
        "qx": "nqx - probability of dying between ages x and x+n",
        "lx": "lx - number of people left alive at age x",
        "dx": "ndx - number of people dying between ages x and x+n",
        "Lx": "nLx - person-years lived between ages x and x+n",
        "Tx": "Tx - person-years lived above age x",
        "ex": "ex - expectation of life at age x",
    }
    rows = stacked().drop(columns="ax").rename(columns=names)
    rows["Age"] = (rows.Age + " years").replace("0 years", "<1 year")
    return rows.melt(["Year", "Sex", "Age"], var_name="Indicator", value_name="Value")


def who_long():
    return csv(who_figures().rename(columns={"Year": "Period", "Sex": "Dim1", "Age": "Dim2"}))


def who_wide():
    rows = who_figures().pivot(index=["Indicator", "Age"], columns=["Year", "Sex"], values="Value")
    years, sexes = (",".join(level) for level in zip(*rows.columns, strict=True))
    return f",,{years}\nIndicator,Age Group,{sexes}\n" + rows.to_csv(header=False)


def eurostat():
    names = {"mx": "DEATHRATE", "qx": "PROBDEATH", "lx": "SURVIVORS", "Lx": "PYLIVED"}
    rows = stacked(SINGLE).rename(columns=names)
    rows["age"] = ("Y" + rows.Age).replace({"Y0": "Y_LT1", "Y100+": "Y_GE100"})
    rows = rows.assign(sex=rows.Sex.str[0], TIME_PERIOD=rows.Year)
    return csv(rows.melt(["sex", "age", "TIME_PERIOD"], list(names.values()), "indic", "OBS_VALUE"))


def ons():
    blocks = [table(SINGLE, level)[["Age", "mx", "qx", "lx", "dx", "ex"]] for level in (1.3, 1.0)]
    rows = pd.concat([block.assign(Age=SINGLE) for block in blocks], axis=1)
    return "National Life Tables\nMales,,,,,,Females,,,,,\n" + csv(rows)


def ssa():
    rows = pd.concat([table(SINGLE, level)[["qx", "lx", "ex"]] for level in (1.3, 1.0)], axis=1)
    headings = ",Death probability,Number of lives,Life expectancy" * 2
    return f"Exact age,Male,,,Female,,\n{headings}\n" + rows.to_csv(header=False)


def cdc():
    rows = table(SINGLE)[["Age", "qx", "lx", "dx", "Lx", "Tx", "ex"]]
    rows = rows.assign(Age=[*(f"{age}\u2013{age + 1}" for age in range(100)), "100 and over"])
    words = (
        "Age (years),Probability of dying between ages x and x + 1,Number surviving to age x,"
        "Number dying between ages x and x + 1,Person-years lived between ages x and x + 1,"
        "Total number of person-years lived above age x,Expectation of life at age x"
    )
    body = csv(rows).removeprefix("Age")
    return f"Table 3. Life table for females: Utopia 2010\n{words}\n{body}SOURCE: made up.\n"


def titled_blocks():
    return f"Males\n{csv(table(level=1.3))}\nFemales\n{csv(table())}"


def suffixed():
    return csv(
        table()[["Age"]].assign(
            mx_male=table(level=1.3).mx,
            mx_female=table().mx,
            ax_male=table(level=1.3).ax,
            ax_female=table().ax,
        )
    )


LARGE = [pytest.param(layout, marks=pytest.mark.long) for layout in (eurostat, hmd_death_rates)]


@pytest.mark.parametrize("layout", [hmd, un_csv, un_workbook, who_long, who_wide, *LARGE])
def test_years_and_sexes_are_chosen(layout, write):
    path = write(layout())
    assert instar.analyze(path, where=WANTED).life_expectancy == pytest.approx(E0, abs=0.02)
    with pytest.raises(InputError, match=r"several tables.*2000, 2010.*--where"):
        instar.load(path, where={"sex": "F"})


@pytest.mark.parametrize("layout", [ons, ssa, titled_blocks, suffixed])
def test_sexes_are_chosen(layout, write):
    path = write(layout())
    result = instar.analyze(path, where=["Sex=Females"])
    assert result.life_expectancy == pytest.approx(E0, abs=0.02)
    with pytest.raises(InputError, match="male, female"):
        instar.load(path)


def test_headings_in_words(write):
    result = instar.analyze(write(cdc()))
    assert result.life_expectancy == pytest.approx(E0, abs=0.001)
    assert "unused_columns" not in codes(result)


@pytest.mark.parametrize(
    ("where", "complaint"),
    [
        ({"year": 1990}, "nothing has year 1990.*2000, 2010"),
        ({"year": 2010, "sex": "male"}, "nothing has sex male"),
        ({"year": 2010, "county": "Kent"}, "no table has a column 'county'"),
        (["year>=2010"], "heading=value"),
    ],
)
def test_a_condition_is_never_ignored(where, complaint, write):
    with pytest.raises(InputError, match=complaint):
        instar.load(write(hmd()), where=where)


@pytest.mark.parametrize(
    ("columns", "error"),
    [
        ("lx Lx", 0.001),
        ("qx Lx", 0.002),
        ("lx Tx", 0.001),
        ("lx ax", 0.005),
        ("mx ax", 0.01),
        ("qx ex", 0.01),
        ("mx lx", 0.01),
        # Without the time of dying, all that is left is an approximation.
        ("mx", 0.15),
        ("qx", 0.15),
    ],
)
def test_any_sufficient_columns_give_life_expectancy(columns, error):
    result = instar.analyze(table()[["Age", *columns.split()]])
    assert result.life_expectancy == pytest.approx(E0, abs=error)
    assert ("last_class" in codes(result)) == (columns == "qx")


def test_a_small_table_by_hand(write, tmp_path):
    """L is 0.9 and 0.7, and then 0.6 / 0.5 in the open class."""
    path = write("age,lx,ax,nMx,ASFR\n0,100,.5,.2222,0\n1,80,.5,.2857,1\n2+,60,2,.5,.5\n")
    instar.convert(path).save(tmp_path / "saved.toml")
    result = instar.analyze(tmp_path / "saved.toml")
    assert (result.life_expectancy, result.R0) == close((2.8, 0.7 + 0.6))
    assert result.matrix[1, 0] == close(0.7 / 0.9)


@pytest.mark.long
def test_a_batch_gives_the_same_life_expectancy():
    assert instar.analyze_all([table()]).life_expectancy[0] * 5 == close(E0, 1e-5)


def test_a_death_rate_called_mx_is_not_births(write):
    result = instar.analyze(write("Age,mx,qx\n0,.1,.095\n1,.2,.18\n2,.5,.4\n3+,1,1"))
    deaths = np.array([0.095, 0.905 * 0.18, 0.905 * 0.82 * 0.4, 0.905 * 0.82 * 0.6])
    assert result.life_expectancy == close((deaths / [0.1, 0.2, 0.5, 1]).sum())
    assert "no_births" in codes(result)


def test_lifespan_counts_those_who_reach_no_census():
    """Half of those born in the step are counted, once."""
    result = instar.analyze({"age": [0, 1], "lx": [1, 0]}, census="flow")
    assert (result.lifespan.mean, result.lifespan.variance) == close((0.5, 0.25))


def test_rates_in_wide_classes_flow():
    rates = {"age": ["0-4", "5-9", "10+"], "nMx": [0.1] * 3, "ASFR": [0, 0.2, 0.2]}
    result = instar.analyze(rates)
    assert (result.life_expectancy, result.R0) == close((10, 2 * math.exp(-0.5)))


FERTILITY = {
    "hfd": "Utopia, Period fertility rates by calendar year and age\nLast modified: 01/02/2020\n"
    "Year    Age     ASFR\n"
    + "".join(
        f"{year}    {age}{ {12: '-', 55: '+'}.get(age, '') }    {k * RATES.get(age // 5 * 5, 0)}\n"
        for year, k in ((2000, 2), (2010, 1))
        for age in range(12, 56)
    ),
    "un": "Location,Year,15-19,20-24,25-29,30-34,35-39,40-44\n"
    "Utopia,2000,40,200,280,220,100,20\nUtopia,2010,20,100,140,110,50,10\n",
    "ons": "Age of mother,Fertility rate (per 1000)\nUnder 20,20\n20 to 24,100\n25 to 29,140\n"
    "30 to 34,110\n35 to 39,50\n40 and over,10\n",
}


@pytest.mark.parametrize("layout", FERTILITY)
@pytest.mark.parametrize(
    ("ages", "error"), [(ABRIDGED, 1e-5), pytest.param(SINGLE, 1e-6, marks=pytest.mark.long)]
)
def test_fertility_from_a_second_file(layout, ages, error, write):
    files = [write(csv(stacked(ages)), "deaths.csv"), write(FERTILITY[layout], "births.txt")]
    result = instar.analyze(instar.load(files, where=WANTED, daughters=0.488))
    assert close(births(0), 1e-5) == result.R0
    assert result.r == pytest.approx(brentq(lambda r: births(r) - 1, -1, 1), abs=error)
    with pytest.raises(InputError, match=r"--daughters 0\.488"):
        instar.load(files[0], reproduction=files[1], where=WANTED)


def test_rows_of_fertility_that_are_not_used_are_named():
    rates = {"age": ["15-19", "20-24", "Total"], "ASFR": [0.1, 0.1, 1]}
    model = instar.from_life_table(table(), fertility=rates, daughters=1)
    assert any("fertility: Set aside: line 4" in notice.message for notice in model.warnings)


def test_person_years_alone_give_net_reproduction():
    rows = table()[:11].rename(columns={"Lx": "nLx"})[["Age", "nLx"]]
    result = instar.analyze(rows.assign(ASFR=[RATES.get(age, 0) for age in ABRIDGED[:11]]))
    assert close(births(0) / 0.488, 1e-5) == result.R0
    assert "only daughters" in message(result, "daughters")
    assert "nothing after 50" in message(result, "last_class")


def test_a_long_lived_insect_is_not_human():
    """Its 800 eggs are not births per 1000, and they still come in pulses."""
    days = np.arange(81)
    columns = {"lx": 0.9**days, "Lx": 0.95 * 0.9**days, "fertility": 10 * (days > 0)}
    assert close(90 * (1 - 0.9**80)) == instar.analyze({"age": days, **columns}).R0


def test_textbook_headings():
    rows = table()[["Age", "lx", "ax", "ex"]].assign(n=[*np.diff(ABRIDGED), "\u221e"])
    rows["Fertility rate"] = [RATES.get(age, 0) for age in ABRIDGED]
    assert close(births(0), 1e-4) == instar.analyze(rows, daughters=0.488).R0
    adults = instar.analyze(table()[["Age", "lx", "ax"]][4:])
    assert adults.life_expectancy == close(quad(alive, 15, 130)[0] / alive(15), 1e-4)


@pytest.mark.parametrize(
    ("columns", "complaint"),
    [
        ({"mx": 1000 * table().mx}, "mx per 1000"),
        ({"nMx": 1000 * table().mx}, "nMx per 1000"),
        ({"mx": [RATES.get(age, 0) for age in ABRIDGED]}, "Name it ASFR, or bx"),
    ],
)
def test_rates_on_a_doubtful_scale_are_refused(columns, complaint):
    with pytest.raises(InputError, match=complaint):
        instar.load(table()[["Age", "lx", "Lx"]].assign(**columns))


def test_a_table_that_stops_early_says_so():
    rows = table()[:11][["Age", "qx"]].assign(nMx=table().mx[:11], ASFR=0.0)
    assert "too long" in message(instar.analyze(rows), "last_class")
    with pytest.raises(InputError, match="go on giving birth"):
        instar.load(rows.assign(ASFR=[0] * 10 + [0.001]))


def test_ages_that_nobody_reaches_are_dropped():
    result = instar.analyze(table(tuple(range(111)), 2.0))
    assert result.life_expectancy == close(quad(alive, 0, 130, (2.0,))[0], 1e-5)
    assert "open_class" not in codes(result)


@pytest.mark.parametrize("ages", [["15-19", "25-29", "30-34"], [15, 20, 30]])
def test_a_missing_class_of_fertility_is_refused(ages):
    with pytest.raises(InputError, match="Is a row missing"):
        instar.from_life_table(table(), fertility={"age": ages, "ASFR": [0.1] * 3}, daughters=1)


def test_columns_that_disagree_are_named():
    assert "dx" in message(instar.analyze(table().assign(dx=100)), "columns_disagree")
    assert "columns_disagree" in codes(instar.analyze(table().assign(ex=table().ex + 2)))
    with pytest.raises(InputError, match=r"\(Lx\): it does not fit"):
        instar.load(table().assign(Lx=table().Lx.shift(-1, fill_value=1) / 4))
