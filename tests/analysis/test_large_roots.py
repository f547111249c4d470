"""The solver and the root finders for large Jacobians, against full matrices."""

import numpy as np
import pytest
from helpers import close, discrete

from instar.backends import dynamics_of
from instar.errors import Undefined
from instar.model.entries import Entries
from instar.numerics.continuation import jacobians
from instar.numerics.continuation.large import arnoldi, roots, zeros
from instar.numerics.continuation.large.characteristic import Characteristic
from instar.numerics.continuation.large.jacobian import LargeJacobian
from instar.numerics.continuation.large.loops import loops_of
from instar.numerics.continuation.large.solving import Border, Solver

pytestmark = pytest.mark.long

SIZE = 210
SEEDS = [*range(2), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 40))]


def leslie(seed):
    """Breeding at one age, at every third or at all; with up to two feedbacks of either sign."""
    stream = np.random.default_rng(seed)
    ages = np.arange(SIZE)
    matrix = np.diag(stream.uniform(0.97, 1, SIZE - 1), -1)
    breeds = [ages == SIZE - 1, ages % 3 == 2, ages > 20][seed % 3]
    matrix[0] = breeds * stream.uniform(1, 30) / breeds.sum()
    matrix[-1, -1] = 0.95 * (seed % 5 == 4)
    feedbacks = seed // 3 % 3
    effects = np.array([-1.0 * (ages == 0), 0.003 * 0.985**ages])[:feedbacks]
    duals = stream.uniform(0, 0.03, (feedbacks, SIZE))
    return LargeJacobian(Entries.from_dense(matrix), effects, duals, np.ones(SIZE))


def assert_leading(found, matrix, tolerance=1e-9):
    """They are eigenvalues, and none is missing between them."""
    exact = np.linalg.eigvals(matrix)
    assert np.abs(found[:, None] - exact).min(axis=1).max() < tolerance
    assert np.sort(np.abs(found)) == close(np.sort(np.abs(exact))[-len(found) :], tolerance)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_characteristic_polynomial_misses_no_root(seed):
    jacobian = leslie(seed)
    with np.errstate(all="ignore"):
        found = 1 / zeros.smallest_zeros(Characteristic(loops_of(jacobian)), 12, 1.0)
    assert_leading(found, jacobian.dense() + np.eye(SIZE))


@pytest.mark.parametrize("seed", SEEDS[1:6])
@pytest.mark.parametrize("factor", [1, 0.1])
def test_the_growth_of_a_life_cycle(seed, factor):
    """The smaller factor puts it beyond the reach of the renewal equation."""
    life = leslie(seed).life
    exact = np.abs(np.linalg.eigvals(life.dense())).max()
    assert roots.leading_multiplier(life.scaled(factor)) == close(factor * exact, 1e-10)


@pytest.mark.parametrize("factor", [0.01, 5])
def test_roots_far_from_the_unit_circle(factor):
    """At the smaller factor, survivorship is beyond the range of floating point."""
    usual = leslie(5)
    scaled = LargeJacobian(
        usual.life.scaled(factor), factor * usual.effects, usual.duals, usual.sizes
    )
    assert_leading((roots.roots_of(scaled) + 1) / factor, usual.dense() + np.eye(SIZE))


def test_the_characteristic_polynomial_of_age_by_size():
    stage = {
        "ages": [0, 44],
        "state": {"z": [0, 3]},
        "becomes": {"N": {"rate": "0.99 / (1 + N / 1e4)", "z": "normal(0.3 + 0.8 * z, 0.4)"}},
        "produces": {"N": {"rate": "z * (age > 30) / (1 + total(N, z))", "z": "normal(1, 0.5)"}},
    }
    system = dynamics_of(discrete({"N": stage}), mesh=7)
    jacobian = jacobians.linearised(system, system.even, system.even > 0)
    with np.errstate(all="ignore"):
        found = 1 / zeros.smallest_zeros(Characteristic(loops_of(jacobian)), 12, 1.0)
    assert_leading(found, jacobian.dense() + np.eye(len(jacobian)))


def test_twins_have_every_root_twice():
    single = leslie(2).life.dense()
    matrix = np.kron(np.eye(2), single)
    none = np.zeros((0, 2 * SIZE))
    jacobian = LargeJacobian(Entries.from_dense(matrix), none, none, np.ones(2 * SIZE))
    assert_leading(roots.roots_of(jacobian) + 1, matrix, 1e-6)


def test_a_zero_that_newton_overlooks_is_noticed(monkeypatch):
    search = zeros._Ring.zeros
    monkeypatch.setattr(zeros._Ring, "zeros", lambda ring: search(ring)[1:])
    with np.errstate(all="ignore"):
        assert zeros.smallest_zeros(Characteristic(loops_of(leslie(3))), 12, 1.0) is None


@pytest.mark.parametrize("seed", SEEDS[1:12])
def test_arnoldi_is_right_or_gives_nothing(seed):
    matrix = leslie(seed).dense() + np.eye(SIZE)
    found = arnoldi.largest_eigenvalues(matrix.__matmul__, SIZE, 12, 1.0)
    if found is not None:
        assert_leading(found, matrix, 1e-8)


def test_arnoldi_notices_a_root_that_its_start_lacks():
    """The start is the first draw from the seed, and the leading vector is made normal to it."""
    stream = np.random.default_rng(0)
    start = stream.normal(size=SIZE)
    hidden = np.linalg.qr(np.column_stack([start, np.ones(SIZE)]))[0][:, 1]
    vectors = np.linalg.qr(np.column_stack([hidden, stream.normal(size=(SIZE, SIZE - 1))]))[0]
    values = np.array([-1.01, 1, *np.linspace(0.3, -0.3, SIZE - 2)])

    def apply(vector):
        parts = vectors.T @ vector
        parts[0] *= abs(parts[0]) > 1e-9  # or rounding would bring it in
        return vectors @ (values * parts)

    found = arnoldi.largest_eigenvalues(apply, SIZE, 1, np.inf)
    assert found is None or np.abs(found).max() == close(1.01)


def test_roots_that_cannot_be_told_apart_are_withheld(monkeypatch):
    monkeypatch.setattr(roots, "MOST_FOR_ALL_ROOTS", 100)
    monkeypatch.setattr(arnoldi, "BASIS_SIZES", (20, 48))
    ring = leslie(0)
    opaque = LargeJacobian(ring.life, ring.effects, ring.duals, ring.sizes, ring.__matmul__)
    with pytest.raises(Undefined, match="nearly the same rate"):
        roots.roots_of(opaque)


@pytest.mark.parametrize("seed", SEEDS[:9])
def test_bordered_systems(seed):
    jacobian, stream = leslie(seed), np.random.default_rng(seed)
    border = Border(stream.random((SIZE, 2)), stream.random((2, SIZE)), stream.random((2, 2)))
    loss = stream.uniform(-0.02, 0.1)
    top = [jacobian.dense() - loss * np.eye(SIZE), border.columns]
    matrix = np.block([top, [border.rows, border.corner]])
    solve = Solver(jacobian, loss, border)
    for right in stream.normal(size=(3, SIZE + 2)):
        exact = np.linalg.solve(matrix, right)
        assert solve(right) == close(exact, abs=1e-6 * np.abs(exact).max())


@pytest.mark.parametrize("first", ["0.5 * x", "0.5 * y", "0", "x / total(N, 1 + y)"])
@pytest.mark.parametrize("second", ["0.3 * x + 0.5 * y", "0"])
def test_products_with_two_traits(first, second):
    """They take a short cut if the first trait does not depend on the second."""
    moves = {"rate": "0.5 + x / 4", "x": f"normal({first}, 0.3)", "y": f"normal({second}, 0.3)"}
    stage = {"ages": [0, 2], "state": {"x": [0, 1], "y": [0, 2]}, "becomes": {"N": moves}}
    system = dynamics_of(discrete({"N": stage}), mesh=5)
    state = np.random.default_rng(0).random(len(system.even))
    life = system.split(state).life
    assert life @ state == close(life.dense() @ state, 1e-12)
    assert life.left(state) == close(state @ life.dense(), 1e-12)


@pytest.mark.parametrize(
    "survival",
    [
        "0.9 / (1 + total(N, age) / 900)",
        "0.9 / (1 + total(N, exp(-N * age / 5000)) / 90)",
        "0.9 / (1 + lag(born, 3))",
        "0.9 / (1 + lag(dead, 1))",
        "food / (1 + food)",
        "0.9 / (1 + density(N))",
        "0.9 / (1 + total(N, density(N)) / 90)",
        "0.9 / (1 + total(N, age > self.age) / 90)",
    ],
)
def test_the_short_cut_is_the_plain_jacobian(survival, monkeypatch):
    stage = {"ages": [0, 39], "becomes": {"N": survival}, "produces": {"N": "age / (9 + N)"}}
    model = discrete(
        {"N": stage},
        define={"born": "entries(N)", "dead": "deaths(N)"},
        variables={"food": {"initial": 1, "update": "1 + food / (1 + total(N, age ** 2) / 1e4)"}},
    )
    system = dynamics_of(model)
    state = np.random.default_rng(0).uniform(0.5, 1.5, len(system.even))
    classes = np.ones(len(state), dtype=bool)
    monkeypatch.setattr(jacobians, "FEW_CLASSES", 1000)
    plain = jacobians.jacobian(system, state, classes)
    monkeypatch.setattr(jacobians, "FEW_CLASSES", 1)
    monkeypatch.setattr(jacobians, "MOST_DENSE", 1)
    assert jacobians.linearised(system, state, classes).dense() == close(plain, abs=1e-7)
