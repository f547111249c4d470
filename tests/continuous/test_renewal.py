"""`analyze` in continuous time."""

import json

import numpy as np
import pytest
from helpers import close, continuous, values
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

import instar
from instar import InputError, analyze


def test_blowflies():
    result = analyze("blowfly")
    assert (result.r, result.R0, result.lambda_) == close(
        (0.182035289, 28.6481481, np.exp(0.182035289))
    )
    assert result.generation_time.cohort == close(15.6 + 1 / 0.27)
    assert result.generation_time.parent_age == close(15.6 + 1 / (0.27 + result.r))
    assert result.life_expectancy == close(0.09 * 15.6 / -np.log(0.91) + 0.91 / 0.27)
    assert np.dot(values(result.stable_distribution), values(result.reproductive_value)) == close(1)
    table = result.life_table
    exact = np.where(
        table.age < 15.6, 0.91 ** (table.age / 15.6), 0.91 * np.exp(-0.27 * (table.age - 15.6))
    )
    assert table.survivorship == close(exact, abs=2e-3)


def test_a_rare_population_grows_at_r_in_its_stable_proportions():
    rare = instar.example("blowfly").with_parameters(crowding=1e200)
    result, series = analyze(rare), instar.simulate(rare, 1500, every=1).to_pandas()
    assert np.log(series.adult[1500] / series.adult[1499]) == close(result.r)
    assert series.adult[1500] / series.loc[1500].sum() == close(result.stable_distribution["adult"])
    assert series.loc[1500].sum() == close(
        100 * result.reproductive_value["adult"] * np.exp(1500 * result.r), 1e-5
    )


def test_medfly():
    result = analyze("medfly")
    assert (result.r, result.R0, result.life_expectancy) == close(
        (0.41905662, 961.784803, 62.1530657)
    )
    assert values(result.generation_time) == close([16.3910803, 28.5804569, 13.1672605])

    def alive(age):
        return np.exp(-0.00095 / 0.0581 * np.expm1(0.0581 * age))

    assert result.life_table.survivorship == close(alive(result.life_table.age), abs=1e-9)
    state = result.by_state["fly"]
    weights = alive(state.a) * np.exp(-result.r * state.a)
    assert state.stable_distribution == close(
        weights / quad(lambda a: alive(a) * np.exp(-result.r * a), 0, 200)[0]
    )
    later = [
        quad(
            lambda a: 47 * np.exp(-0.04 * (a - 11) - result.r * a) * alive(a),
            max(x, 11),
            200,
            epsabs=0,
        )[0]
        for x in state.a
    ]
    assert state.reproductive_value / state.reproductive_value[0] == close(later / weights, 1e-6)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("blowfly", "tau"),
        ("blowfly", "q"),
        ("medfly", "maturity"),
        ("fish", "gape"),
        ("fission", "share"),
    ],
)
def test_sensitivities_match_differences(name, key):
    value, result = instar.example(name).parameters[key], analyze(name, rtol=1e-4)
    below, above = (
        analyze(name, set={key: value * factor}, rtol=1e-4) for factor in (0.9999, 1.0001)
    )
    assert result.parameters[key].sensitivity == close((above.r - below.r) / (2e-4 * value), 1e-4)
    assert result.parameters[key].R0_elasticity == close(
        (above.R0 - below.R0) / 2e-4 / result.R0, 1e-3, 1e-9
    )


def test_plain_stages_give_a_matrix_of_rates():
    result = analyze("blowfly_no_delay")
    roots, vectors = np.linalg.eig([[-1 / 15.6, 8.5], [0.91 / 15.6, -0.27]])
    assert (result.r, np.log(result.damping_ratio), result.elasticity.sum()) == close(
        (roots.max(), np.ptp(roots), 1)
    )
    assert values(result.stable_distribution) == close(
        vectors[:, roots.argmax()] / vectors[:, roots.argmax()].sum()
    )


@pytest.mark.parametrize(
    ("text", "law"),
    [("gamma(mean=5, sd=7)", stats.gamma(25 / 49, scale=49 / 5)),
    ("lognormal(1.5, 0.3)", stats.lognorm(0.3, scale=np.exp(1.5))),
     ("uniform(2, 6)", stats.uniform(2, 4))],
)  # fmt: skip
def test_distributed_durations(text, law):
    model = continuous(
        {
            "young": {"duration": text, "mortality": 0.1, "next": "old"},
            "old": {"mortality": 0.5, "produces": {"young": 3}},
        }
    )
    rate = brentq(
        lambda r: 3 * law.expect(lambda a: np.exp(-(r + 0.1) * a)) / (r + 0.5) - 1, 0, 3, xtol=1e-13
    )
    assert analyze(model).r == close(rate)


def test_degenerate_life_cycles():
    assert analyze(continuous({"n": {"mortality": 0.3}})).r == close(-0.3)
    assert analyze(continuous({"n": {"duration": 3}})).r is None
    immortal = analyze(continuous({"n": {"produces": {"n": 0.2}}}))
    assert (immortal.r, immortal.R0, immortal.life_expectancy) == (close(0.2), None, None)
    stationary = analyze("blowfly", set={"q": 0.27 / 0.91})
    assert values(stationary.generation_time) == close([15.6 + 1 / 0.27] * 3)
    assert analyze("blowfly", target=1, vary="q").target.value == close(0.296703297)


def fission_by_events():
    document = instar.example("fission").to_dict()
    cell = document["stages"]["cell"]
    cell |= {
        "mortality": 0.1,
        "events": {
            "split": {"rate": "divide", "produces": {"cell": {"rate": 2, "m": "share * m"}}}
        },
    }
    del cell["produces"]
    return instar.Model(**document)


def test_fission():
    assert (analyze("fission").r, analyze(fission_by_events()).r) == close((0.6, 0.6))


def test_the_generator_agrees_with_the_life_history_within_its_error():
    exact = analyze("von_bertalanffy")
    document = instar.example("von_bertalanffy").to_dict()
    document["stages"]["fish"]["diffusion"] = {"length": 1e-14}
    meshed = analyze(instar.Model(**document))
    for key in ("r", "R0", "life_expectancy"):
        assert abs(getattr(meshed, key) - getattr(exact, key)) <= meshed.error[key] + 1e-10 < 1e-4
    assert meshed.life_table.survivorship == close(np.exp(-0.4 * meshed.life_table.age), abs=1e-5)


def test_growth_under_periodic_forcing():
    model = continuous(
        {"n": {"produces": {"n": "1 + sin(2 * pi * t / 5) ** 2 / (1 + n)"}, "mortality": 1.2}}
    )
    with pytest.raises(InputError, match="--cycle"):
        analyze(model)
    with pytest.raises(InputError, match="do not repeat"):
        analyze(model, cycle=4)
    result = analyze(model, cycle=5)
    assert (result.r, result.cycle_growth, result.R0) == (close(0.3), close(np.exp(1.5)), None)
    assert analyze("blowfly", cycle=30).r == close(0.182035289, 1e-5)


def test_a_periodic_product():
    seasons = np.array([[[0, 2], [0.5, 0.5]], [[0.1, 0], [0.7, 0.9]], [[0.5, 1], [0, 0.8]]])

    def growth(matrices):
        return np.linalg.eigvals(matrices[2] @ matrices[1] @ matrices[0]).real.max()

    result = analyze(instar.from_matrices(seasons, order="cycle"), cycle=3)
    assert (result.cycle_growth, result.lambda_**3) == close((growth(seasons),) * 2)
    nudged = seasons.copy()
    nudged[1, 0, 1] += 1e-7
    assert result.phases[1].sensitivity[0, 1] == close(
        (growth(nudged) - growth(seasons)) / 1e-7, 1e-5
    )
    assert json.loads(result.to_json())["R0"] is None
