"""Integral projection models."""

import itertools
import tracemalloc

import numpy as np
import pytest
from helpers import close, codes, discrete, message, values
from scipy import stats
from scipy.special import expit

import instar
from instar import InputError, analyze, simulate
from instar.numerics.linear.krylov import by_powers


def plant(size, survival=0.9, ends=(0, 10), define=None, **words):
    stage = {"state": {"z": ends}, "becomes": {"n": {"rate": survival, "z": size}}, **words}
    return discrete({"n": stage}, define=define)


@pytest.mark.parametrize("name", ["oenothera", "oenothera_event"])
def test_evening_primrose(name):
    result = analyze(name)
    assert (result.lambda_, result.R0) == close((1.068732128, 1.315585507))
    assert result.parameters["flower_intercept"].sensitivity == close(-0.02527064)
    assert abs(result.lambda_ - analyze(name, rtol=1e-11).lambda_) < result.error["lambda"] < 2e-6
    assert simulate(name, 600).series["rosette"][-1] == close(285.52637)
    surface = result.kernel
    assert (
        result.elasticity.sum(),
        surface.weights @ surface.elasticity @ surface.weights,
    ) == close((1, 1))


def primrose_by_hand(points):
    z = -5 + 12 / points * (np.arange(points) + 0.5)
    flower = expit(-18 + 6.9 * z)
    survival = (
        (1 - flower) * expit(-0.65 + 0.75 * z) * stats.norm.pdf(z[:, None], 0.96 + 0.59 * z, 0.67)
    )
    births = flower * np.exp(1 + 2.2 * z) * 0.007 * stats.norm.pdf(z[:, None], -0.08, 0.76)
    return z, flower, survival * 12 / points, births * 12 / points


def test_a_fixed_mesh_repeats_a_published_calculation():
    _, _, survival, births = primrose_by_hand(40)
    document = instar.example("oenothera").to_dict()
    document["stages"]["rosette"]["eviction"] = "lose"
    assert analyze(instar.Model(**document), mesh=40).matrix == close(survival + births, 1e-12)


@pytest.mark.long
def test_the_life_of_a_primrose():
    z, flower, survival, births = primrose_by_hand(400)
    result, matrix = (
        analyze("oenothera_event"),
        analyze(instar.from_matrix(survival=survival, reproduction=births)),
    )
    for key in ("life_expectancy", "damping_ratio", "longevity"):
        assert getattr(result, key) == close(getattr(matrix, key), 1e-5)
    assert values(result.generation_time) == close(values(matrix.generation_time), 1e-5)
    assert result.transients.momentum == close(matrix.transients.momentum, 1e-5)
    visits = np.linalg.solve(np.eye(400) - survival, births[:, -1] / births[:, -1].sum())
    means = result.mean_state["rosette"]["z"]
    assert result.maturity.chance == close(flower @ visits, 1e-5)
    assert means.at_reproduction == close(np.average(z, weights=visits * births.sum(axis=0)), 1e-5)
    assert means.at_death == close(np.average(z, weights=visits * (1 - survival.sum(axis=0))), 1e-5)


def test_platte_thistle():
    assert simulate("platte_thistle", 300).series["rosette"][-1] == close(1098.0714, 1e-5)
    assert simulate("platte_thistle", 300, set={"weevil": 0}).series["rosette"][-1] == close(
        279.17392, 1e-5
    )
    assert "no finite limit" in analyze("platte_thistle").undefined["lambda"]


@pytest.mark.parametrize("mesh", [None, 7])
def test_eviction_costs_no_survival_and_is_reported(mesh):
    result = analyze(plant("normal(9.5, 1)"), mesh=mesh)
    assert (result.lambda_, result.eviction["n"]) == close((0.9, 0.308537539))
    assert "30.85%" in message(result, "eviction")
    assert analyze(plant("normal(9.5, 1)", eviction="truncate"), mesh=mesh).lambda_ == close(0.9)
    assert analyze(plant("normal(9.5, 1)", eviction="lose")).lambda_ == close(0.62232, 1e-5)
    assert "eviction" in codes(
        simulate(plant("normal(9.5, 1)", initial={"count": 1, "z": 5}), 2, mesh=mesh)
    )


@pytest.mark.parametrize("mesh", [None, 10])
@pytest.mark.parametrize("size", ["normal(z + 0.1, 0.1)", "z + 0.1", "uniform(z, z + 0.2)"])
def test_a_kernel_narrower_than_a_cell(size, mesh):
    model = plant(size, initial={"count": 1, "z": 4.5}, define={"mean": "total(n, z) / n"})
    series = simulate(model, 3, mesh=mesh, rtol=1e-4).series
    assert (*series["n"], *series["mean"]) == close((1, 0.9, 0.81, 0.729, 4.5, 4.6, 4.7, 4.8))


def test_unequal_meshes():
    first = {
        "state": {"z": [0, 10]},
        "becomes": {"b": 0.9},
        "initial": {"count": 100, "z": "uniform(0, 10)"},
    }
    result = simulate(
        discrete({"a": first, "b": {"state": {"z": [0, 12]}}}), 1, mesh={"a": 50, "b": 80}
    )
    assert result.series["b"][-1] == close(90, 1e-13)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("lognormal(1, 0.3)", stats.lognorm(0.3, scale=np.e)),
        ("gamma(mean=3, sd=1)", stats.gamma(9, scale=1 / 3)),
        ("gamma(mean=2, sd=1.8)", stats.gamma(4 / 3.24, scale=1.62)),
        ("beta(a=2, b=3)", stats.beta(2, 3)),
        ("student_t(5, 0.5, 4)", stats.t(4, 5, 0.5)),
        ("skew_normal(3, 1, 4)", stats.skewnorm(4, 3, 1)),
        ("pdf(exp(-abs(new.z - 5) * 4))", stats.laplace(5, 0.25)),
    ],
)  # fmt: skip
def test_families_of_kernel(text, law):
    result = analyze(plant(text, "exp(-z / 5) * (0.5 if z > 2.2 else 1)"), rtol=1e-5)
    edges = [-np.inf, 0, 1, 2.2, 5, 10, np.inf]
    exact = sum(
        law.expect(lambda z: np.exp(-np.clip(z, 0, 10) / 5) * (0.5 if z > 2.2 else 1), lb=a, ub=b)
        for a, b in itertools.pairwise(edges)
    )
    assert abs(result.lambda_ - exact) <= result.error["lambda"] + 1e-9 < 3e-5


def test_an_impossible_kernel_is_refused():
    with pytest.raises(InputError, match="becomes.n.z: no normal distribution"):
        analyze(plant("normal(z, 1 - z / 5)"))
    with pytest.raises(InputError, match="at z .*add up to"):
        analyze(plant("z", "z / 5"))


@pytest.mark.long
def test_a_slow_growing_tree():
    result = analyze("tree")
    z = (np.arange(1500) + 0.5) / 10
    moves = np.diff(
        stats.norm.cdf(
            np.r_[-np.inf, z[1:] - 0.05, np.inf][:, None],
            z + 0.25 * (1 - z / 140),
            np.sqrt(0.09 - 0.01 / 12),
        ),
        axis=0,
    )
    kernel = moves * (0.99 - 0.05 * np.exp(-z / 8)) + np.outer(
        stats.norm.pdf(z, 3, 0.5) / 10, 0.01 * z * (z >= 20)
    )
    assert result.lambda_ == close(analyze(kernel).lambda_, 1e-6)
    assert abs(analyze("tree", mesh=30).lambda_ - result.lambda_) > 100 * result.error["lambda"]


def test_a_threshold_moves_with_its_parameter():
    document = instar.example("seed_bank").to_dict()
    document["parameters"]["mature"] = 3
    document["stages"]["plant"]["produces"]["seed"] = "4 * z ** 1.5 if z >= mature else 0"
    model = instar.Model(**document)
    below, above = (analyze(model, set={"mature": x}, rtol=1e-10).lambda_ for x in (2.999, 3.001))
    assert analyze(model).parameters["mature"].sensitivity == close((above - below) / 0.002, 1e-5)


def test_a_seed_bank_lengthens_the_generation():
    result, prompt = analyze("seed_bank"), analyze("seed_bank", set={"germination": 1})
    assert result.generation_time.cohort - prompt.generation_time.cohort == close(
        1 / 0.44 - 1, 1e-5
    )
    total = simulate("seed_bank", 200).to_pandas().sum(axis=1)
    assert total[200] / total[199] == close(result.lambda_)


def test_older_thistles_flower_smaller():
    flowering = [
        analyze("thistle_by_age", set={"age_effect": x}).mean_state["rosette"]["z"].at_reproduction
        for x in (0, 0.6)
    ]
    assert flowering[1] < flowering[0] - 0.1
    document = instar.example("thistle_by_age").with_parameters(age_effect=0).to_dict()
    by_age = analyze(instar.Model(**document)).lambda_
    document["define"]["flower"] = "logistic(-11 + 4 * z)"
    del document["stages"]["rosette"]["ages"], document["stages"]["rosette"]["open_ended"]
    assert analyze(instar.Model(**document)).lambda_ == close(by_age)


@pytest.mark.long
def test_large_operators_are_never_formed():
    def one(trait):
        return f"normal(0.5 + 0.7 * {trait}, 0.4)"

    both = {
        "state": {"x": [-2, 6], "y": [-2, 6]},
        "becomes": {"n": {"rate": "logistic(x) * logistic(y)", "x": one("x"), "y": one("y")}},
    }
    aged = {"ages": [0, 49], "state": {"x": [-2, 6]},
    "becomes": {"n": {"rate": "logistic(x)", "x": "normal(0.5 + 0.7 * x + 1e-9 * age, 0.4)"}},
            "produces": {"n": {"rate": 0.5, "x": "normal(1, 0.4)"}}}  # fmt: skip
    tracemalloc.start()
    two, ages = analyze(discrete({"n": both}), mesh=100), analyze(discrete({"n": aged}), mesh=200)
    assert two.lambda_ == close(analyze(plant(one("z"), "logistic(z)", (-2, 6))).lambda_ ** 2)
    assert close(0.5 * ages.life_expectancy) == ages.R0
    assert two.by_state["n"].reproductive_value.shape == (100, 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8


def test_collapsing_to_a_matrix_keeps_lambda(run):
    result = analyze(instar.convert("oenothera", classes=[0, 1.5, 3]).model)
    assert result.lambda_ == close(1.068732128)
    assert result.classes[1] == "rosette 0 to 1.5"
    assert run("convert", "oenothera", "--classes", "0,2", "--to", "table")[1].startswith("U\n")


def test_comparing_kernels():
    by_parameter = instar.compare(
        "oenothera", instar.example("oenothera").with_parameters(flower_intercept=-18.01)
    )
    assert by_parameter.effects[0].contributions[0].contribution == close(0.01 * 0.02527, 2e-3)
    by_flow = instar.compare(plant("normal(5, 1)"), plant("normal(4, 1)", 0.8), method="exact")
    assert by_flow.effects[0].contributions == [
        {"terms": ["n.becomes.n"], "contribution": close(-0.1)}
    ]


@pytest.mark.parametrize("kind", ["kernel", "elasticity", "rates", "distribution"])
def test_plots(kind, tmp_path):
    analyze("thistle_by_age").save(tmp_path / "a.png", kind)
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_a_narrow_peak_in_a_rate():
    births = {"P": {"rate": "1 + 10 * exp(-((z - 5.3) / 0.01) ^ 2)", "z": "normal(5, 1)"}}
    result = analyze(discrete({"P": {"state": {"z": [0, 10]}, "produces": births}}))
    assert result.lambda_ == close(1 + 0.1 / np.sqrt(2.0001) * np.exp(-0.09 / 2.0001))


def test_landing_exactly_on_a_jump_is_refused():
    def model(threshold):
        growth = {"P": {"rate": f"1 if z < {threshold} else 0", "z": "z + 1"}}
        start = {"count": 1, "z": 0}
        return discrete({"P": {"state": {"z": [0, 10]}, "becomes": growth, "initial": start}})

    with pytest.raises(InputError, match="exactly on z = 3"):
        simulate(model(3), 4)
    assert simulate(model(2.9), 4).series["P"] == close([1, 1, 1, 1, 0], 1e-6, 1e-6)


def test_the_power_method_settles_slow_mixing_and_declines_a_cycle():
    root, vector = by_powers(1.3 * np.array([[0.97, 0.06], [0.03, 0.94]]))
    assert [root, *vector] == pytest.approx([1.3, 2 / 3, 1 / 3], rel=1e-11)
    assert by_powers(np.array([[0, 2], [0.3, 0]])) is None
