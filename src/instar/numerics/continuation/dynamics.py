"""Any model as a finite system of equations in an unchanging environment."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from instar.arrays import Floats, Ints, Mask
from instar.errors import InputError, Notice
from instar.evaluation.evaluate import constant
from instar.expressions.trees import Expr
from instar.model.model import Model
from instar.numerics.characteristic import CharacteristicMatrix
from instar.numerics.continuation.large.roots import perron_root
from instar.numerics.linear.blocks import Operator
from instar.numerics.tolerances import TINY
from instar.numerics.trajectory import Profile

MOST_CLASSES = 1_500
"""Where the Jacobian is a full matrix."""
ABSENT = 1e-100
"""Stands for none, so that a rate that is 0/0 there has a value."""
NO_CHANGE = 1e-30
"""A smaller rate of change comes only from `ABSENT`."""
ROUNDING = 1e-13
"""A rate of change under this share of the state is rounding error."""
NULL_SINGULAR_VALUE = 1e-9
NULL_WEIGHT = 1e-7
"""In finding conserved sums, where all entries are of order 1, smaller ones count as zero."""
FAR_LEVELS = np.geomspace(1e-3, 1e6, 28)
"""Multiples of the typical sizes."""
BROKEN = 1e-3
"""A sum is not conserved where it changes by this share of the change in its terms."""


class Split(NamedTuple):
    """The change in a state, as a life cycle and the sums of the state that its rates feel."""

    life: Operator
    """With those sums held still: from one census to the next, or else the rates of change."""
    sums: list[tuple[slice, Floats]]
    """Some classes of one unit, and a row of weights on them for each sum."""
    is_whole: bool
    """Whether the rates feel nothing else of the state."""
    pace: float | None = None
    """In continuous time, about one over the length of a life."""


class Course(Protocol):
    """What happens to rows of states. Where the rates fail, a row is not a number."""

    def advanced(self, states: Floats, length: float) -> Floats: ...

    def acted(self, states: Floats, actions: Sequence[int], checked: bool = False) -> Floats: ...


class ExactValues(NamedTuple):
    """Of an equilibrium, without the error of a mesh."""

    values: dict[str, float]
    errors: dict[str, float]


class Dynamics:
    """The state is a vector of classes, which belong to units: stages, then variables, then lags.

    Every state is a real one, so no root of the Jacobian is an artefact of bookkeeping.
    """

    model: Model
    names: list[str]
    """Of the units."""
    unit_of: Ints
    """By class."""
    even: Floats
    """A state in which every unit's total is 1."""
    has_mesh: bool
    lags: list[Expr]
    """The last of the units."""
    has_only_full_jacobian = False
    """Whether there is no `split`, however many the classes."""

    @property
    def step(self) -> float | None:
        """The time from one state to the next. None if `change` is a rate."""
        return self.model.step if self.model.time == "discrete" else None

    def course(self, is_rough: bool) -> Course:
        """For a model with actions, which `change` leaves out."""
        raise NotImplementedError

    def change(self, states: Floats) -> Floats:
        """For each row: the rate of change, or the next census less this one."""
        raise NotImplementedError

    def values(self, state: Floats) -> dict[str, float]:
        """The series that a simulation would report."""
        raise NotImplementedError

    def check(self, state: Floats) -> list[Notice]:
        """Refuse a state at which the rates are impossible."""
        raise NotImplementedError

    def profiles(self, state: Floats) -> dict[str, Profile]:
        """The density of each stage that has an age or a state."""
        raise NotImplementedError

    def founders(self) -> Floats:
        """The initial numbers in the classes of the stages."""
        raise NotImplementedError

    def moved(self, model: Model) -> Self:
        """With other parameter values, and as many classes."""
        raise NotImplementedError

    def on_same_mesh(self, model: Model) -> Self:
        """For a related model, in which the stages that both have keep their classes."""
        raise NotImplementedError

    def finer(self, state: Floats) -> tuple[Self, Floats] | None:
        """At the next resolution, if there is one."""
        raise NotImplementedError

    def rougher(self) -> Self | None:
        """With longer time steps, if any are taken, by which to judge their error."""
        return None

    def for_search(self) -> Self | None:
        """On a coarser mesh, if this one was asked for and is too fine to search on."""
        return None

    def carried(self, other: Self, state: Floats) -> Floats:
        """A state of the `other` system, which is on a coarser mesh."""
        raise NotImplementedError

    def without_births(self, stages: Collection[str]) -> Self:
        """Nobody is born into these stages, or enters them from another."""
        raise NotImplementedError

    def life_among(self, resident: Self, state: Floats) -> Floats:
        """The matrix of `change` for stages that live in the resident's totals and variables."""
        raise NotImplementedError

    def mutant_growth(self, resident: Self, state: Floats, classes: Mask) -> float:
        """The largest real root of `life_among`, within these classes."""
        return perron_root(self.life_among(resident, state)[np.ix_(classes, classes)])

    def characteristic_matrices(
        self, state: Floats, present: Mask, rare: bool
    ) -> list[CharacteristicMatrix]:
        """Of an equilibrium, among those present or the rare, if there is such an equation. A
        second differs from the first by its error."""
        return []

    def exact_values(self, state: Floats, present: Mask) -> ExactValues | None:
        """Of the equilibrium near this one, if it has equations that need no mesh."""
        return None

    def split(self, state: Floats) -> Split | None:
        """A short cut to the Jacobian, if there is one."""
        return None

    @cached_property
    def is_stage(self) -> Mask:
        return np.arange(len(self.names)) < len(self.model.stages)

    @cached_property
    def is_lag(self) -> Mask:
        return np.arange(len(self.names)) >= len(self.model.stages) + len(self.model.variables)

    def names_among(self, units: Mask) -> list[str]:
        """The stages and variables among these units."""
        names = [*self.model.stages, *self.model.variables]
        return [names[unit] for unit in np.flatnonzero(units & ~self.is_lag)]

    @cached_property
    def members(self) -> Floats:
        """By class and unit, 1 where the class belongs to the unit."""
        return np.eye(len(self.names))[self.unit_of]

    def totals(self, states: Floats) -> Floats:
        return states @ self.members

    def spread(self, totals: Floats | Mask) -> Floats:
        """The states that have these totals, spread evenly within each unit."""
        return totals[..., self.unit_of] * self.even

    def _change_of_totals(self, totals: Floats) -> Floats:
        return self.totals(np.nan_to_num(self.change(self.spread(totals))))

    def start(self) -> Floats:
        """The model's initial state. A lag starts with the initial value of what it follows."""
        variables = [constant(self.model, one.initial) for one in self.model.variables.values()]
        known = np.concatenate([self.founders(), variables])
        state = np.append(known, np.zeros(len(self.even) - len(known)))
        return self.with_steady_lags(state, self.is_lag)

    @cached_property
    def initial(self) -> Floats:
        """By unit."""
        return self.totals(self.start())

    def with_steady_lags(self, state: Floats, lags: Mask) -> Floats:
        """With these lags remembering nothing but the present."""
        for lag in np.flatnonzero(lags):
            # Its change is linear in itself, so two values show where that is zero.
            own = self.unit_of == lag
            trials = np.array([np.where(own, level * self.even, state) for level in (0, 1)])
            at_zero, at_one = self.totals(np.nan_to_num(self.change(trials)))[:, lag]
            level = at_zero / (at_zero - at_one) if at_zero != at_one else 0
            state = np.where(own, level * self.even, state)
        return state

    @cached_property
    def conserved(self) -> Floats:
        """Rows of weights on the units, whose sums never change.

        They are the null space of the changes at many random states, which a fixed seed makes the
        same every time. A flow may only set in far from the typical sizes, so they are tried there.
        """
        units = len(self.names)
        stream = np.random.default_rng(0)
        changes = self._random_changes(stream, np.ones(2 * units + 6))
        if len(changes) <= units:
            return np.zeros((0, units))
        laws = _null_space(changes)
        if len(laws):
            far = self._random_changes(stream, FAR_LEVELS)
            is_broken = np.abs(far @ laws.T) > BROKEN * np.abs(far) @ np.abs(laws.T)
            if len(breaking := far[is_broken.any(axis=1)]):
                shrink = np.abs(changes).max(initial=TINY) / np.abs(breaking).max(axis=1)
                laws = _null_space(np.vstack([changes, breaking * shrink[:, None]]))
        return laws

    def _random_changes(self, stream: np.random.Generator, multiples: Floats) -> Floats:
        """Of the totals, at a state near each multiple of the typical sizes where they exist."""
        shape = (len(multiples), len(self.names))
        levels = np.exp(stream.uniform(-3, 1, shape)) * self.typical * multiples[:, None]
        states = self.spread(levels) * stream.uniform(0.5, 1.5, (len(levels), len(self.even)))
        changes = self.totals(self.change(states))
        is_valid = np.isfinite(changes).all(axis=1)
        return np.where(np.abs(changes) < ROUNDING * levels, 0, changes)[is_valid]

    def without_conserved_sums(self) -> Self:
        """With no sum held at its initial value, for one that is conserved only in the end."""
        other = copy.copy(self)
        other.conserved = self.conserved[:0]
        return other

    def conserved_among(self, present: Mask) -> Floats:
        """Independent combinations of the conserved sums that bear on these units."""
        laws = self.conserved / np.abs(self.conserved).max(axis=1, keepdims=True, initial=0)
        if not len(laws) or not present.any():
            return laws[:0]
        combinations, singular, _ = np.linalg.svd(laws[:, present], full_matrices=False)
        return combinations.T[singular > NULL_SINGULAR_VALUE] @ laws

    @cached_property
    def typical(self) -> Floats:
        """A first guess at the scale of each unit: its initial total, or the smallest of those."""
        sizes = np.abs(self.initial)
        smallest = sizes[sizes > 0].min() if sizes.any() else 1.0
        return np.where(sizes > 0, sizes, smallest)

    @cached_property
    def is_supplied(self) -> Mask:
        """By unit: whether it changes even when it is zero, and so may pass through zero."""
        each_absent = np.where(np.eye(len(self.names)), ABSENT, self.typical)
        return np.abs(np.diag(self._change_of_totals(each_absent))) > NO_CHANGE

    def growth(self, roots: Any) -> Floats:
        """From eigenvalues of `change` to rates of growth per time unit."""
        if self.step is None:
            return np.real(roots)
        return np.log(np.abs(1 + roots) + TINY) / self.step

    def frequency(self, root: complex) -> float:
        """In radians per time unit."""
        if self.step is None:
            return abs(root.imag)
        return abs(float(np.angle(1 + root)) / self.step)


def _null_space(changes: Floats) -> Floats:
    # Scale the columns and then the rows, so that the units of measurement do not matter.
    sizes = np.abs(changes).max(axis=0)
    sizes[sizes == 0] = 1
    rows = changes / sizes
    rows /= np.abs(rows).max(axis=1, keepdims=True) + TINY
    _, singular, vectors = np.linalg.svd(rows)
    weights = np.where(np.abs(vectors) > NULL_WEIGHT, vectors / sizes, 0)
    return weights[singular < NULL_SINGULAR_VALUE]


def tensor(factors: Iterable[Floats]) -> Floats:
    """The Kronecker product; of nothing, the 1 x 1 identity."""
    product: Any = np.ones((1, 1))
    for factor in factors:
        product = np.kron(product, factor)
    return product


def check_size(size: int, most: int = MOST_CLASSES, counted: str = "classes") -> None:
    if size > most:
        cause = f"it needs {size:,} {counted}, and equilibria are found for up to {most:,}"
        raise InputError("model", cause, "Use fewer ages or a coarser mesh, or use simulate.")
