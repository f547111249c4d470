"""The projection matrix of a model: its rates in a steady environment, at vanishing density."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from instar.discrete.projection.layout import Layout
from instar.discrete.projection.transitions import Transitions, transitions_of
from instar.discrete.projection.validity import check_limits, check_survival
from instar.errors import Notice, Undefined
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.operations import Value
from instar.expressions.distributions import arrival_parts
from instar.expressions.trees import TIME, Expr
from instar.lifecycle.long_run import rarity, steady
from instar.lifecycle.long_run.rarity import rare_in_average_year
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
    """A discrete model's rates when it is rare and its environment is held still. Any `transitions`
    are those of `rare_in_average_year`, on a mesh."""

    def __init__(
        self, model: Model, at: float | None = None, transitions: Transitions | None = None
    ) -> None:
        self._rarity = rare_in_average_year(model)
        self.model = model = self._rarity.model
        self.at = at
        self.transitions = transitions = transitions or transitions_of(model)
        self.layout = transitions.layout
        self._memory = scope_of(model).remember(_memory, model).setdefault(at is None, {})
        if at not in self._memory:
            self._memory[at] = rarity.assumptions(model, at)
        self.notices: list[Notice] = list(self._memory[at])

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

    @cached_property
    def _time(self) -> dict[Expr, Value]:
        if not self._rarity.is_linear:
            raise Undefined(f"{rarity.PROPORTIONS}, so there is no one matrix; use analyze")
        terms = self.transitions.terms
        arrivals = [part for term in terms for part in arrival_parts(term.arrival)]
        roots = self.held([*self.transitions.rates, *arrivals])
        return {TIME: np.float64(steady.time_of(roots, self.transitions.fixed, self.at))}

    @cached_property
    def rates(self) -> list[Expr]:
        """The rate of each term."""
        return self.held(self.transitions.rates)

    def values(self, held: Sequence[Expr], changes: Known | None = None) -> list[Value]:
        """Evaluate held expressions, perhaps with other parameter values."""
        return Program(held, {**self.transitions.fixed, **(changes or {})})(self._time)

    @cached_property
    def projection(self) -> Projection:
        transitions = self.transitions
        parts = transitions.given_parts
        if parts is None:
            limits = [*transitions.limits]
            limits += [own for own in transitions.immigration_limits if is_constant(own.value)]
            count = len(limits)
            values = self.values([*self.held([limit.value for limit in limits]), *self.rates])
            rarity.require_limit(self.rates, values[count:])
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
