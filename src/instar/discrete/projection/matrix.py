"""The projection matrix of a model: its rates in a steady environment, at vanishing density."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.discrete.projection.layout import Layout
from instar.discrete.projection.transitions import Transitions, transitions_of
from instar.discrete.projection.validity import check_limits, check_survival
from instar.errors import Notice, Undefined
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.operations import Value
from instar.expressions.distributions import arrival_parts
from instar.expressions.trees import TIME, ZERO, Expr, find, substitute
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle import steady
from instar.model.model import Model, scope_of
from instar.model.scope import is_constant

UNSPLIT = (
    "the matrix is not split into survival and reproduction; say which entries are births with "
    "--reproduction first-row (or above-diagonal, last-column, or a file of births)"
)


@dataclass(frozen=True, eq=False)
class Projection:
    """A projection matrix in its parts, over the classes of `layout`."""

    layout: Layout
    parts: Mapping[str, Any]
    """Each is `Entries`, or on a mesh `Blocks`."""
    step: float
    is_mesh: bool = False
    """Whether the classes are the cells of a mesh, so that there are many alike."""

    @cached_property
    def matrix(self) -> Any:
        return functools.reduce(operator.add, self.parts.values())

    @property
    def is_split(self) -> bool:
        return not self.parts["unsplit"]

    @property
    def survival(self) -> Any:
        if not self.is_split:
            raise Undefined(UNSPLIT)
        return self.parts["survival"]

    @cached_property
    def births(self) -> Any:
        """Reproduction, clones included."""
        if not self.is_split:
            raise Undefined(UNSPLIT)
        return self.parts["reproduction"] + self.parts["clones"]


class SteadyRates:
    """A discrete model's rates, held still. `known` gives every leaf of `rates` its value."""

    def __init__(
        self, model: Model, at: float | None = None, transitions: Transitions | None = None
    ) -> None:
        self.model = model
        self.at = at
        self.transitions = transitions = transitions or transitions_of(model)
        self.layout = transitions.layout
        self.point: tuple[float, float] | None = None
        """The same rates on another mesh may be given this, to save finding it again."""
        self._memory = scope_of(model).remember(_memory, model).setdefault(at is None, {})
        arrivals = [part for term in transitions.terms for part in arrival_parts(term.arrival)]
        self._written = (*transitions.rates, *arrivals)
        if (self._written, at) not in self._memory:
            is_crowded = bool(find(self._written, *POPULATION))
            notices = steady.low_density_assumptions(model, self._written, at)
            self._memory[self._written, at] = is_crowded, notices
        self._crowded, notices = self._memory[self._written, at]
        self.notices: list[Notice] = list(notices)

    @property
    def is_mesh(self) -> bool:
        return self.layout is not self.transitions.by_age

    def held(self, roots: Sequence[Expr]) -> list[Expr]:
        """Bound expressions with their lags, inputs and variables held."""
        if (key := tuple(roots)) not in self._memory or self.model.inputs:
            self._memory[key] = steady.held(self.model, roots, self.at)
        return list(self._memory[key])

    def evaluate(self, roots: Sequence[Expr], extra: Known | None) -> list[Value]:
        return self.values(self.held(roots), extra)

    def _given(self, program: Program, time: float, density: float, mix: int) -> Known:
        given: dict[Expr, Value] = {}
        if not program.needs:
            return given
        # With a `mix` of 1 the classes differ, in proportions that no model would single out.
        vector = density * (1 + mix * np.sqrt(np.arange(self.layout.size)))
        for node in program.needs:
            if node in (TIME, steady.MIX):
                given[node] = np.float64(time if node is TIME else mix)
            elif node.op in ("entries", "deaths"):
                given[node] = np.float64(density * (1 + mix / 3))
            else:
                given[node] = self.layout.population_value(node, vector)
        return given

    @cached_property
    def _point(self) -> tuple[float, float]:
        """The time and the density at which the rates are taken."""
        if self.point is not None:
            return self.point
        roots = self.held(self._written)
        program = Program(roots, self.transitions.fixed)

        def sample(time: float, density: float, mix: int) -> Floats:
            values = program(self._given(program, time, density, mix))
            return np.concatenate([np.ravel(value) for value in values])

        self.point = steady.limit_point(roots, sample, self.at, self._crowded)
        return self.point

    @cached_property
    def rates(self) -> list[Expr]:
        """The rate of each term. At zero density every total is replaced by 0."""
        rates = self.held(self.transitions.rates)
        if self.is_mesh:
            return rates
        empty = dict.fromkeys(find(rates, "total"), ZERO) if self._point[1] == 0 else {}
        return [substitute(rate, empty) for rate in rates] if empty else rates

    def values(self, held: Sequence[Expr], changes: Known | None = None) -> list[Value]:
        """Evaluate held expressions, perhaps with other parameter values."""
        program = Program(held, {**self.transitions.fixed, **(changes or {})})
        return program(self._given(program, *self._point, 0))

    @cached_property
    def projection(self) -> Projection:
        transitions = self.transitions
        parts = transitions.given_parts
        if parts is None:
            limits = [*transitions.limits]
            limits += [own for own in transitions.immigration_limits if is_constant(own.value)]
            count = len(limits)
            values = self.values([*self.held([limit.value for limit in limits]), *self.rates])
            self.notices += check_limits(self.layout, limits, values[:count])
            parts = transitions.parts(
                [np.maximum(rate, 0) for rate in values[count:]], self.evaluate
            )
        else:
            self.notices += check_survival(self.layout, parts["survival"].column_sums())
        return Projection(self.layout, parts, self.model.step, self.is_mesh)


def _memory(_: Model) -> dict[Any, Any]:
    """A place for the held expressions, which do not depend on the parameters' values."""
    return {}
