"""A second trait that depends on the new value of the first."""

import numpy as np
import pytest
from helpers import close, continuous, discrete
from scipy import special, stats

import instar
from instar import InputError

MOMENTS = {"sum_q": "total(p, q)", "sum_zq": "total(p, z * q)"}


def plant(q, z="normal(0.5 * z, 1)", **words):
    stage = {
        "state": {"z": [-4, 4], "q": [-4, 4]},
        "becomes": {"p": {"rate": "logistic(0.5 * q - 0.3 * z)", "z": z, "q": q}},
        "produces": {"p": {"rate": 0.6, "z": "normal(0, 1)", "q": "normal(-0.5 * new.z, 1)"}},
        "initial": {"count": 3000, "z": "normal(1, 1)", "q": "normal(new.z - 1, 1)"},
        "eviction": "lose",
    }
    return discrete({"p": stage | words}, define=MOMENTS)


def by_hand(mean_of_q):
    """The whole matrix on Gauss nodes, the founders, and the traits."""
    nodes, weights = (4 * own for own in np.polynomial.legendre.leggauss(26))
    z, q = (grid.ravel() for grid in np.meshgrid(nodes, nodes, indexing="ij"))
    area = np.outer(weights, weights).reshape(-1, 1)
    new_z, new_q, bell = z[:, None], q[:, None], stats.norm.pdf
    growth = bell(new_z - 0.5 * z) * bell(new_q - mean_of_q(new_z, z, q))
    births = 0.6 * bell(new_z) * bell(new_q + 0.5 * new_z)
    matrix = area * (special.expit(0.5 * q - 0.3 * z) * growth + births)
    return matrix, 3000 * area[:, 0] * bell(z - 1) * bell(q - z + 1), z, q


MEANS = {
    "0.6 * new.z + 0.3 * q": lambda new, z, q: 0.6 * new + 0.3 * q,
    "0.6 * new.z": lambda new, z, q: 0.6 * new,
    "0.6 * (new.z - z)": lambda new, z, q: 0.6 * (new - z),
    "0.6 * (new.z - z) + 0.3 * q": lambda new, z, q: 0.6 * (new - z) + 0.3 * q,
}


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.long
def test_against_the_whole_matrix(mean):
    matrix, founders, z, q = by_hand(MEANS[mean])
    model = plant(f"normal({mean}, 1)")
    later = np.linalg.matrix_power(matrix, 3) @ founders
    assert instar.simulate(model, until=3).series["sum_zq"][-1] == close(later @ (z * q), 1e-5)
    births = by_hand(lambda *_: np.inf)[0]
    lifetime = np.linalg.solve(np.eye(len(z)) - matrix + births, births[:, 0]).sum()
    result = instar.analyze(model)
    assert result.lambda_ == close(np.abs(np.linalg.eigvals(matrix)).max())
    assert close(lifetime, 1e-5) == result.R0


@pytest.mark.long
@pytest.mark.parametrize("q", ["normal(0.6 * new.z, 1)", "pdf(exp(-(new.q - 0.6 * new.z)^2 / 2))"])
def test_whole_individuals(q):
    matrix, founders, z, own = by_hand(MEANS["0.6 * new.z"])
    founded = {"count": 300, "z": "normal(1, 1)", "q": "normal(new.z - 1, 1)"}
    model = plant(q, initial=founded)
    run = instar.simulate(model, until=1, individuals=True, replicates=12, seed=1)
    expected = matrix @ founders @ (z * own) / 10
    assert abs(run.series["sum_zq"][-1] - expected) < 5 * run.standard_error["sum_zq"][-1]


def test_one_step_against_the_whole_matrix():
    matrix, founders, z, q = by_hand(MEANS["0.6 * new.z + 0.3 * q"])
    run = instar.simulate(plant("normal(0.6 * new.z + 0.3 * q, 1)"), until=1)
    assert run.series["sum_zq"][-1] == close(matrix @ founders @ (z * q), 1e-5)


@pytest.mark.long
def test_with_crowding_and_weather():
    grows = {
        "rate": "logistic(1 + z * q / 4) / (1 + p / 1000)",
        "z": "normal(0.5 * z, 1)",
        "q": "normal(new.z * rain, 1)",
    }
    born = {"rate": 0.6, "z": "normal(0, 1)", "q": "normal(-0.5 * new.z, 1)"}
    stage = {
        "state": {"z": [-4, 4], "q": [-4, 4]},
        "becomes": {"p": grows},
        "produces": {"p": born},
    }
    stages = {"p": stage | {"initial": {"count": 700, "z": born["z"], "q": born["q"]}}}
    steady = discrete(stages, parameters={"rain": 0.5})
    late = instar.simulate(steady, until=80, rtol=1e-4).series["p"][-1]
    assert instar.equilibrium(steady, rtol=1e-4).values["p"] == close(late, 1e-4)
    random = discrete(stages, inputs={"rain": "0.5 + 1e-9 * normal(0, 1)"})
    run = instar.simulate(random, until=3, replicates=2, seed=1)
    assert run.series["p"] == close(instar.simulate(steady, until=3).series["p"], 1e-4)


def test_in_continuous_time_it_is_the_value_just_given():
    def model(z):
        stage = {
            "state": {"z": [0, 2], "q": [0, 9]},
            "initial": {"count": 1, "z": z, "q": "3 * new.z"},
        }
        return continuous({"p": stage}, define=MOMENTS)

    assert instar.simulate(model(1.5), until=0.1).series["sum_q"][0] == close(4.5)
    with pytest.raises(InputError, match=r"in continuous time new\.z"):
        model("uniform(0, 1)")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ({"q": "q", "z": "normal(new.q, 1)"}, "new.q has no meaning"),
        ({"q": "normal(new.q, 1)"}, "new.q has no meaning"),
        ({"q": "total(p, new.z)"}, "inside total"),
        ({"q": "normal(0, 1) if new.z > 0 else 0"}, "choose between"),
    ],
)
def test_refusals(words, cause):
    with pytest.raises(InputError, match=cause):
        plant(**words)
