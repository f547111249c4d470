import math

import numpy as np
import pandas as pd
import pytest
from helpers import close, codes, message
from scipy.integrate import quad
from scipy.optimize import brentq

import instar
from instar import InputError

# Survivorship 1, 0.5, 0.25, 0.1 with births 0, 1, 3, 2.
LAMBDA = brentq(lambda x: 0.5 / x + 0.75 / x**2 + 0.2 / x**3 - 1, 1, 2, xtol=1e-14)


@pytest.mark.parametrize("census", ["pre", "post", None])
@pytest.mark.parametrize(
    "text",
    [
        "x,lx,mx\n0,1,0\n1,.5,1\n2,.25,3\n3,.1,2\n",
        "x,lx,mx\n0,1,0\n1,.5,1\n2,.25,3\n3,.1,2\n4,0,NA\n",
        "x,lx,mx\n1,.5,1\n2,.25,3\n3,.1,2\n",
        "Age (years);l(x);b(x)\n3;0,1;2\n2;0,25;3\n1;0,5;1\n0;1;0\n",
        "age,p_x,m_x\n0,.5,\n1,.5,1\n2,.4,3\n3,NA,2\n",
        "age,q(x) (%),bx\n0-1,50,0\n1-2,50,1\n2-3,60,3\n3-4,100,2\n",
        'Cohort of 1998\n\nx,Nx,dx,mx,lxmx\n0,"1,000",500,0,0\n1,500,250,1,.5\n2,250,150,3,.75\n'
        "3,100,100,2,.2\nTotal,1850,,6,1.45\n",
        "Age,Survivorship,Fecundity\n0,1,0\n1,.5,1\n2,.25,3\n3,.1,2\n,,R0 = 1.45\n",
        "x,ax,lx,Lx,Fx,mx\n0,200,1,.75,0,0\n1,100,.5,.4,100,1\n2,50,.25,.2,150,3\n"
        "3,20,.1,.1,40,2\n",
        "X,Lx,Mx\n0,1,0\n1,.5,1\n2,.25,3\n3,.1,2\n",
        'age,qx (per 1000),"births per 1,000"\n0,500,0\n1,500,1000\n2,600,3000\n3,1000,2000\n',
        "x,0,1,2,3\nlx,1000,500,250,100\nmx,0,1,3,2\n",
        '"x" "lx" "mx"\n"1" 0 1 0\n"2" 1 0.5 1\n"3" 2 0.25 3\n"4" 3 0.1 2\n',
    ],
)
def test_every_spelling_gives_the_euler_lotka_root(text, census, write):
    result = instar.analyze(write(text), census=census)
    assert (result.lambda_, result.R0) == close((LAMBDA, 1.45))
    assert result.generation_time.cohort == close((0.5 + 1.5 + 0.6) / 1.45)
    assert (census or "") in message(result, "census")


@pytest.mark.parametrize("census", ["pre", "post"])
@pytest.mark.parametrize("last", ["2+", "2", ">=2", "2 and over", ">1"])
def test_fertility_includes_survival_and_breeding_starts_on_time(census, last):
    table = pd.DataFrame({"age": [0, 1, last], "px": [0.3, 0.6, 0.8], "mx": [0, 0, 2]})
    result = instar.analyze(instar.from_life_table(table, census=census))
    assert result.lambda_ == close(1.12111, 1e-5)
    assert (result.R0, result.maturity.age) == close((0.18 * 2 / 0.2, 2))
    assert ("open_class" in codes(result)) == (last == "2")


def test_birth_flow_converges_at_second_order_to_the_continuous_model():
    def alive(age):
        return np.exp(-0.1 * age - 0.01 * age**2)

    def births(age):
        return np.where((age > 2) & (age < 10), np.sin(np.pi * (age - 2) / 8) ** 2, 0)

    rate = brentq(
        lambda r: quad(lambda a: math.exp(-r * a) * alive(a) * births(a), 2, 10)[0] - 1, 0, 1
    )
    errors = []
    for width in (0.5, 0.25, 0.125):
        ages = np.arange(0, 14, width)
        table = {"age": ages, "lx": alive(ages), "birth rate": births(ages + width / 2)}
        errors.append(abs(instar.analyze(table, census="flow").r - rate))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == close([2, 2], 0.05)


def test_a_death_rate_is_not_a_chance(write):
    result = instar.analyze(write("age,death rate,fx\n0-4,0.6,0\n5-9,0.6,30\n"))
    assert 1 - result.matrix[1, 0] == close(0.95021, 1e-5)
    assert result.r == close(math.log(result.lambda_) / 5)


def test_an_abridged_table_joins_its_first_classes(write):
    text = "age,lx,mx\n0,1,0\n1,.9,0\n5,.8,0\n10,.7,1\n15,.6,1\n"
    lived = np.array([0.95 + 4 * 0.85, 5 * 0.75, 5 * 0.65, 5 * 0.3])
    result = instar.analyze(write(text), census="flow")
    assert np.diag(result.matrix, -1) == close(lived[1:] / lived[:-1])
    assert (result.R0, result.life_expectancy) == close((0.65 + 0.3, lived.sum()))


@pytest.mark.parametrize(
    "text",
    [
        "x,fx,px,lx,lxfx\n1,0.8,0.5,1.000,0.800\n2,0.8,0,0.500,0.400\nR,,,,1.200\n",
        "$x$\t$f_x$\t$p_x$\n0\t0.8\t0.5\n1\t0.8\t\n",
        "Age,Fecundity,Survival\n1,0.8,0.5\n2,0.8,0\n",
        "fx,px\n0.8,0.5\n0.8,0\n",
        "x,fx,px\n1,0.8,0.5\n2,0.8,0\n,1.6,0.5\n",
    ],
)
def test_tables_of_offspring_at_the_next_census(text, write):
    assert instar.analyze(write(text)).lambda_ == close(1.148331477)


@pytest.mark.parametrize(
    ("text", "census", "complaint"),
    [
        ("age,survival,fecundity\n0,.3,0\n1,.6,0\n2,.8,2", None, "may count births"),
        ("x,lx,mx\n1,1,0\n2,.5,3", "post", "Add a row for age 0"),
        ("x,lx,mx\n0,1,1\n1,.5,3", "pre", "--census flow"),
        ("x,lx,mx\n0,1,0\n1,.5,0\n2+,.3,2", None, "open class 2\\+ breeds"),
        ("x,lx,mx\n0,1,0\n1,.5,1\n2,.6,2", None, "line 4.*rise from 0.5 to 0.6"),
        ("x,lx,mx\n0,1,0\n1,,1\n2,.2,2", None, "line 3, column 2.*missing"),
        ("x,lx,mx\n0,1,0\n1,.5,1\n2,.4,NA\n3,.2,2", None, "line 4, column 3.*missing"),
        ("x,lx,mx\n0,1,0\n1,.5,1\n3,.4,1\n4,.2,2", None, "age 3 follows age 1"),
        ("x,lx,mx\n0,1,0\n1,.5,1\n1,.4,1", None, "age 1 follows"),
        ("x,px,mx\n0,50,0\n1,0,1", None, "between 0 and 1"),
        ("x,lx,px,mx\n0,1,.9,0\n1,.5,0,3", None, "disagrees"),
        ("x,lx,kits\n0,1,0\n1,.5,3", None, "not used are kits"),
        ("x,lx,mx\n0,1,0\n1,0,5,3", None, "more cells"),
        ("x,px,mx\n0,.3,0\n1,.6,0\n2-4,.8,2", None, "width of its own"),
        ("x,ax,Fx\n0,1000,0\n1,500,1000\n2,200,600", None, "total for the cohort"),
        ("x,Lx,mx\n0,.75,0\n1,.35,2\n2,.1,3", None, "years lived"),
        ("x,dx,mx\n0,500,0\n1,300,2\n2,200,3", None, "no known column of survival"),
        ("from,to,value\n1,2,.4\n2,1,2\n2,2,.7", None, "list of transitions"),
        ("x,lx,mx\n0,1,0\n1,.5,3", "during", "'pre' or 'post' or 'flow'"),
    ],
)
def test_ambiguous_tables_name_the_cause(text, census, complaint, write):
    with pytest.raises(InputError, match=complaint):
        instar.load(write(text), census=census)


def test_a_table_without_births_describes_survival(write):
    result = instar.analyze(write("x,lx\n0,1\n1,.5\n2,.25\n"))
    assert result.life_expectancy == close(1.75)
    assert "survival alone" in str(result)


def test_annual_survival_is_applied_for_the_width_of_the_class(write):
    result = instar.analyze(
        write("Age,Annual survival,birth rate\n0-1,0.8,0\n2-3,0.8,0.5\n4+,0.8,0.5"), census="post"
    )
    assert (result.R0, result.life_expectancy) == close((0.64 / 0.36, 2 / 0.36))
