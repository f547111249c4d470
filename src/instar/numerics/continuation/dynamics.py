"""Any model as a finite system of equations in an unchanging environment."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np

from instar.arrays import Floats, Ints, Mask
from instar.errors import InputError, Notice
from instar.evaluation.evaluate import constant
from instar.expressions.trees import Expr
from instar.model.model import Model

MOST_CLASSES = 1_500


class Dynamics:
    """The state is a vector of classes, which belong to units: stages, then variables, then lags.

    Every state is a real one, so no root of the Jacobian is an artefact of bookkeeping.
    """

    model: Model
    names: list[str]
    unit_of: Ints
    even: Floats
    """A state in which every unit's total is 1."""
    has_mesh: bool

    def change(self, states: Floats) -> Floats:
        """For each row: the rate of change, or the next census less this one."""
        raise NotImplementedError

    def values(self, state: Floats) -> dict[str, float]:
        """The series that a simulation would report."""
        raise NotImplementedError

    def check(self, state: Floats) -> list[Notice]:
        """Refuse a state at which the rates are impossible."""
        raise NotImplementedError

    def founders(self) -> Floats:
        """The initial total of each stage."""
        raise NotImplementedError

    def moved(self, model: Model) -> Self:
        """With other parameter values, and as many classes."""
        raise NotImplementedError

    def finer(self, state: Floats) -> tuple[Self, Floats] | None:
        """At the next resolution, if there is one."""
        raise NotImplementedError

    def without_births(self, stages: Collection[str]) -> Self:
        """Nobody is born into these stages, or enters them from another."""
        raise NotImplementedError

    def life_among(self, resident: Self, state: Floats) -> Floats:
        """The matrix of `change` for stages that live in the resident's totals and variables."""
        raise NotImplementedError

    def lives(self) -> dict[str, tuple[list[str], list[Expr]]]:
        """By stage: the stages that it leads to, and all that decides a life in it."""
        raise NotImplementedError

    def directions(self, state: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats] | None:
        """A short cut to the Jacobian, where rates feel only a few sums of the state: the matrix
        with those sums held, the directions that change them, and the duals of the directions."""
        return None

    @cached_property
    def members(self) -> Floats:
        return np.eye(len(self.names))[self.unit_of]

    def totals(self, states: Floats) -> Floats:
        return states @ self.members

    @cached_property
    def initial(self) -> Floats:
        """By unit. A lag starts with the initial value of what it follows."""
        model = self.model
        given = [*self.founders(), *(constant(model, v.initial) for v in model.variables.values())]
        totals = np.pad(np.array(given, dtype=float), (0, len(self.names) - len(given)))
        for lag in range(len(given), len(totals)):
            states = (
                np.array([totals, totals + np.eye(len(totals))[lag]])[:, self.unit_of] * self.even
            )
            empty, full = self.totals(np.nan_to_num(self.change(states)))[:, lag]
            totals[lag] = empty / (empty - full) if empty != full else 0
        return totals

    @cached_property
    def conserved(self) -> Floats:
        """Rows of weights on the units, whose sums never change."""
        stream, count = np.random.default_rng(0), len(self.names)
        levels = np.exp(stream.uniform(-3, 1, (2 * count + 6, count))) * self.typical
        states = (
            levels[:, self.unit_of]
            * self.even
            * stream.uniform(0.5, 1.5, (len(levels), len(self.even)))
        )
        changes = self.totals(self.change(states))
        changes = np.where(np.abs(changes) < 1e-13 * levels, 0, changes)[
            np.isfinite(changes).all(axis=1)
        ]
        if len(changes) <= count:
            return np.zeros((0, count))
        sizes = np.abs(changes).max(axis=0)
        sizes[sizes == 0] = 1
        rows = changes / sizes
        _, singular, vectors = np.linalg.svd(
            rows / (np.abs(rows).max(axis=1, keepdims=True) + 1e-300)
        )
        return np.where(np.abs(vectors) > 1e-7, vectors / sizes, 0)[singular < 1e-9]

    @cached_property
    def typical(self) -> Floats:
        """A first guess at the scale of each unit."""
        sizes = np.abs(self.initial)
        return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1.0)

    @cached_property
    def is_supplied(self) -> Mask:
        """By unit: whether it changes even when it is zero, and so may pass through zero."""
        levels = np.where(np.eye(len(self.names)), 1e-100, self.typical)
        return (
            np.abs(
                np.diag(
                    self.totals(np.nan_to_num(self.change(levels[:, self.unit_of] * self.even)))
                )
            )
            > 1e-30
        )

    def growth(self, roots: Any) -> Floats:
        """From eigenvalues of `change` to rates of growth per time unit."""
        if self.model.time == "continuous":
            return np.real(roots)
        return np.log(np.abs(1 + roots) + 1e-300) / self.model.step

    def frequency(self, root: complex) -> float:
        """In radians per time unit."""
        discrete = self.model.time == "discrete"
        return abs(float(np.angle(1 + root)) / self.model.step if discrete else root.imag)


def tensor(factors: Iterable[Floats]) -> Floats:
    """The Kronecker product; of nothing, the 1 x 1 identity."""
    product: Any = np.ones((1, 1))
    for factor in factors:
        product = np.kron(product, factor)
    return product


def check_size(size: int) -> None:
    if size > MOST_CLASSES:
        cause = f"it needs {size:,} classes, and equilibria are found for up to {MOST_CLASSES:,}"
        raise InputError("model", cause, "Use fewer ages or a coarser mesh, or use simulate.")
