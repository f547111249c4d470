"""Shifted, scaled, truncated and conditional distributions, wherever one may stand."""

import numpy as np
import pytest
from helpers import close, continuous, discrete
from numpy.polynomial import chebyshev
from scipy import integrate, optimize, special, stats

import instar

LOW, HIGH = -1, 7
long = pytest.mark.long


def plant(grows, born="normal(1 + 0.1 * z, 0.3)", **words):
    stage = {
        "state": {"z": [LOW, HIGH]},
        "becomes": {"p": {"rate": "logistic(-0.5 + 0.6 * z)", "z": grows}},
        "produces": {"p": {"rate": "exp(-2 + 0.5 * z)", "z": born}},
        "initial": {"count": 2000, "z": "1 + 2 * beta(a=2, b=2)"},
    }
    return discrete({"p": stage}, **words)


def collocated(grows, degree=70):
    """Lambda of `plant`, from the reproductive value as a Chebyshev series. Means over a kernel
    are tanh-sinh sums over its quantiles, to which a pole or a jump makes no difference."""
    nodes = chebyshev.chebpts1(degree + 1)
    z = LOW + (HIGH - LOW) * (nodes + 1) / 2
    steps = np.linspace(-3, 3, 161)[:, None]
    shares = special.expit(np.pi * np.sinh(steps))
    weights = shares * (1 - shares) * np.cosh(steps)

    def means(law):
        below, above = law.cdf(LOW), law.sf(HIGH)
        inside = np.clip(law.ppf(below + shares * (1 - below - above)), LOW, HIGH)
        points = np.vstack([inside, LOW + 0 * z, HIGH + 0 * z])
        chances = np.vstack([weights / weights.sum() * (1 - below - above), below, above])
        series = chebyshev.chebvander(2 * (points - LOW) / (HIGH - LOW) - 1, degree)
        return np.einsum("sz,szk->zk", chances, series)

    step = special.expit(-0.5 + 0.6 * z)[:, None] * means(grows(z))
    step += np.exp(-2 + 0.5 * z)[:, None] * means(stats.norm(1 + 0.1 * z, 0.3))
    return np.linalg.eigvals(np.linalg.solve(chebyshev.chebvander(nodes, degree), step)).real.max()


KERNELS = {
    "z + gamma(shape=2, scale=0.1)": lambda z: stats.gamma(2, z, 0.1),
    "truncated(normal(0.8 + 0.7 * z, 0.5), 0.5, 4)": lambda z: stats.truncnorm(
        (-0.3 - 0.7 * z) / 0.5, (3.2 - 0.7 * z) / 0.5, 0.8 + 0.7 * z, 0.5
    ),
    "z + gamma(shape=0.4, scale=0.5)": lambda z: stats.gamma(0.4, z, 0.5),
    "0.8 * z + gamma(shape=9, scale=0.06)": lambda z: stats.gamma(9, 0.8 * z, 0.06),
    "0.7 * z + 1.5 * beta(a=0.6, b=1.5)": lambda z: stats.beta(0.6, 1.5, 0.7 * z, 1.5),
    "z + (7 - z) * beta(a=2, b=20)": lambda z: stats.beta(2, 20, z, 7 - z),
    "z + 0.5 - (z + 1) * beta(a=2, b=9)": lambda z: stats.beta(9, 2, -0.5, z + 1),
    "z + truncated(exponential(mean=0.5), 0, 1)": lambda z: stats.truncexpon(2, z, 0.5),
    "truncated(normal(z, 0.3), low=z)": lambda z: stats.halfnorm(z, 0.3),
}


@pytest.mark.parametrize(
    "text", [pytest.param(text, marks=[long] * (k > 1)) for k, text in enumerate(KERNELS)]
)
def test_a_kernel_meets_its_tolerance(text):
    assert instar.analyze(plant(text), rtol=1e-5).lambda_ == close(collocated(KERNELS[text]), 1e-5)


@long
@pytest.mark.parametrize("shape", [0.4, 2])
def test_errors_and_sensitivities_where_the_end_of_a_density_moves(shape):
    def growth(shift=0.03, scale=0.2):
        return collocated(lambda z: stats.gamma(shape, 0.9 * z + shift, scale))

    values = {"shift": 0.03, "scale": 0.2}
    model = plant(f"0.9 * z + shift + scale * gamma(shape={shape}, scale=1)", parameters=values)
    result = instar.analyze(model, rtol=1e-4).to_dict()
    assert abs(result["lambda"] - growth()) < result["error"]["lambda"] < 1e-4
    for name, value in values.items():
        slope = (growth(**{name: value + 1e-4}) - growth(**{name: value - 1e-4})) / 2e-4
        assert result["parameters"][name]["sensitivity"] == close(slope, 1e-3)


def two_flows(time, first, second):
    """The same as a condition at z = 2, written by hand."""
    events = {
        "small": {"rate": "0.7 * (z < 2)", "becomes": {"p": {"rate": 1, "z": first}}},
        "large": {"rate": "0.7 * (z >= 2)", "becomes": {"p": {"rate": 1, "z": second}}},
    }
    return sized(time, events=events)


def sized(time, **words):
    stage = {
        "state": {"z": [0, 5]},
        "produces": {"p": {"rate": "0.2 * z", "z": "normal(1, 0.3)"}},
        **({"mortality": 0.3} if time == "continuous" else {}),
    }
    return instar.Model(time=time, stages={"p": stage | words})


@long
@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_a_condition_is_two_flows_and_its_idle_branch_may_be_impossible(time):
    text = "gamma(mean=4 - z, sd=0.5) if z < 2 else normal(z - 1, 0.4)"
    event = {"rate": 0.7, "becomes": {"p": {"rate": 1, "z": text}}}
    by_hand = two_flows(time, "gamma(mean=max(4 - z, 2), sd=0.5)", "normal(z - 1, 0.4)")
    found = instar.analyze(sized(time, events={"e": event})).r
    assert found == close(instar.analyze(by_hand).r, 1e-5)


@long
def test_a_density_of_ones_own_may_be_a_branch():
    own = "pdf(exp(-(new.z - sqrt(3 - z))^2 * 2)) if z < 2 else log(z)"
    found = instar.analyze(sized("discrete", becomes={"p": {"rate": 0.7, "z": own}}), rtol=1e-4)
    by_hand = two_flows(
        "discrete", "truncated(normal(sqrt(max(3 - z, 1)), 0.5), 0, 5)", "log(max(z, 2))"
    )
    assert found.lambda_ == close(instar.analyze(by_hand, rtol=1e-4).lambda_, 2e-4)


@long
def test_a_jump_in_the_density_of_newborns_in_continuous_time():
    born = {"rate": 3, "z": "truncated(normal(0.5, 0.4), 0.31, 1.13)"}
    young = {"state": {"z": [0, 2]}, "growth": {"z": 1}, "mortality": 0.4, "next": "adult"}
    model = continuous({"young": young, "adult": {"mortality": 0.8, "produces": {"young": born}}})
    surviving = stats.truncnorm(-0.475, 1.575, 0.5, 0.4).expect(lambda z: np.exp(0.4 * (z - 2)))
    assert close(3 * surviving / 0.8, 1e-7) == instar.analyze(model).R0


def test_parameters_choose_a_distribution():
    model = plant("normal(z, sd) if sd > 0 else student_t(z, -sd, 5)", parameters={"sd": 0.5})
    for sd, alone in ((0.5, "normal(z, 0.5)"), (-0.5, "student_t(z, 0.5, 5)")):
        found = instar.analyze(model.with_parameters({"sd": sd})).lambda_
        assert found == close(instar.analyze(plant(alone)).lambda_, 1e-10)


DURATIONS = {
    "2 + gamma(shape=2, scale=0.5)": stats.gamma(2, 2, 0.5),
    "k * gamma(shape=3, scale=0.5)": stats.gamma(3, 0, 1),
    "1 + k * beta(a=2, b=3)": stats.beta(2, 3, 1, 2),
    "truncated(normal(2, 2), low=1)": stats.truncnorm(-0.5, np.inf, 2, 2),
    "3 if k < 0 else 1 + exponential(mean=1)": stats.expon(1, 1),
}


def maturing(duration, eggs=1.0, count=4000):
    stages = {
        "young": {"duration": duration, "mortality": 0.1, "next": "adult", "initial": count},
        "adult": {"mortality": 0.3 * eggs, "produces": {"young": eggs}},
    }
    return continuous(stages, parameters={"k": 2})


@pytest.mark.parametrize(
    "text", [pytest.param(text, marks=[long] * (k > 0)) for k, text in enumerate(DURATIONS)]
)
def test_a_duration_solves_the_euler_lotka_equation(text):
    ages = DURATIONS[text].support()[0] + np.linspace(0, 1, 4001) ** 2 * 40
    density = DURATIONS[text].pdf(ages)

    def excess(r):
        return integrate.simpson(density * np.exp(-(r + 0.1) * ages), x=ages) / (r + 0.3) - 1

    assert instar.analyze(maturing(text)).r == close(optimize.brentq(excess, 0, 1), 1e-4)


@long
@pytest.mark.parametrize("text", DURATIONS)
def test_a_cohort_leaves_as_its_duration_says(text):
    model = maturing(text, eggs=0)
    staying = 4000 * np.exp(-0.1 * 2.5) * DURATIONS[text].sf(2.5)
    assert instar.simulate(model, until=2.5, rtol=1e-4).series["young"][-1] == close(staying, 1e-3)
    whole = instar.simulate(model, until=2.5, individuals=True, replicates=1, seed=1).series[
        "young"
    ][-1]
    assert abs(whole - staying) < 4 * np.sqrt(staying)


@long
def test_whole_individuals_follow_the_mesh():
    model = plant(
        "z + gamma(shape=0.5, scale=1) if z < 2 else truncated(normal(z, 1), 1, 4)",
        define={"mass": "total(p, z)"},
    )
    expected = instar.simulate(model, until=3, rtol=1e-4).series["mass"][-1]
    runs = [
        instar.simulate(model, until=3, individuals=True, replicates=1, seed=seed)
        for seed in range(20)
    ]
    found = [run.series["mass"][-1] for run in runs]
    assert abs(np.mean(found) - expected) < 4 * stats.sem(found)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("0.5 + k * beta(a=2, b=5)", stats.beta(2, 5, 0.5, 2)),
        ("truncated(noise, 0.5, k)", stats.truncnorm(-0.5, 1, 1)),
        ("1 if k < 0 else exp(noise)", stats.lognorm(1, scale=np.e)),
    ],
)
def test_an_input(text, law):
    model = discrete(
        {"a": {"produces": {"a": "rain"}, "initial": 0}},
        parameters={"k": 2},
        define={"noise": "normal(1, 1)", "seen": "rain"},
        inputs={"rain": text},
    )
    assert instar.analyze(model).lambda_ == close(law.mean())
    drawn = instar.simulate(model, until=500, seed=1, replicates=1).series["seen"]
    assert stats.kstest(drawn[:-1], law.cdf).pvalue > 0.001


def test_sensitivity_to_the_bound_of_an_input():
    model = discrete(
        {"a": {"produces": {"a": "rain"}}},
        parameters={"k": 1},
        inputs={"rain": "truncated(normal(1, 1), low=k)"},
    )
    assert instar.analyze(model).parameters["k"]["sensitivity"] == close(2 / np.pi)


def test_uncertainty():
    model = discrete({"a": {"produces": {"a": "f"}}}, parameters={"f": 1})
    result = instar.analyze(model, uncertainty={"f": "1 + truncated(normal(0, 1), low=0)"}, seed=1)
    assert result.intervals["lambda"]["mean"] == close(1 + np.sqrt(2 / np.pi), 0.01)


def test_the_words_are_saved_and_shown(tmp_path):
    text = "z + step if z < 2 else truncated(normal(mean=z, sd=1), 0, inf)"
    model = plant(text, define={"step": "gamma(shape=2, scale=0.1)"})
    instar.convert(model).save(tmp_path / "plant.toml")
    assert text in (tmp_path / "plant.toml").read_text()
    assert instar.load(tmp_path / "plant.toml") == model
    assert "z + gamma(shape=2, scale=0.1) if z < 2 else truncated(" in str(instar.check(model))


@long
@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("individuals", [False, True])
def test_immigrants_and_levels_take_the_branch_that_is_theirs(time, individuals):
    drawn = "1 + 2 * beta(a=2, b=2) if sex == f else (0.5 if t < 1 else truncated(noise, 3, 5))"
    stage = {"by": ["sex"], "state": {"z": [0, 6]}, "immigration": {"rate": 500, "z": drawn}}
    if time == "discrete":
        stage["becomes"] = {"p": 1}
    model = instar.Model(
        time=time,
        groups={"sex": ["f", "m"]},
        stages={"p": stage},
        define={"noise": "normal(4, 2)", "mass": "total(p, z)"},
    )
    chance = {"individuals": True, "replicates": 4, "seed": 1} if individuals else {"rtol": 1e-4}
    found = instar.simulate(model, until=2, **chance).series["mass"][-1]
    assert found == close(500 * (2 * 2 + 0.5 + 4), 0.05 if individuals else 1e-3)


@long
@pytest.mark.parametrize("individuals", [False, True])
def test_a_release_is_exact_whichever_branch_it_takes(individuals):
    added = {"rate": 400, "z": "1 + beta(a=2, b=2) if t < 1.5 else truncated(normal(4, 2), 3, 5)"}
    model = discrete(
        {"p": {"state": {"z": [0, 6]}, "becomes": {"p": 1}}},
        actions={"stock": {"at": [1, 2], "add": {"p": added}}},
        define={"mass": "total(p, z)"},
    )
    chance = {"individuals": True, "replicates": 1, "seed": 1} if individuals else {"rtol": 1e-4}
    series = instar.simulate(model, until=2, **chance).series
    assert series["p"] == close([0, 400, 800])
    assert series["mass"][-1] == close(400 * 5.5, 0.03 if individuals else 1e-3)
