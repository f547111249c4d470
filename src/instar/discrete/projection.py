"""The projection matrix of a model: its rates in a steady environment, at vanishing density."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from instar.discrete.layout import Layout
from instar.discrete.transitions import Transitions
from instar.discrete.validity import check_limits, check_survival
from instar.errors import Notice, Undefined
from instar.model.entries import Entries, Floats
from instar.model.expression import TIME, ZERO, Expr, find, substitute
from instar.model.model import Model
from instar.model.vocabulary import POPULATION
from instar.rates import steady
from instar.rates.evaluate import Known, Program
from instar.rates.operations import Value

UNSPLIT = (
    "the matrix is not split into survival and reproduction; say which entries are births with "
    "--reproduction first-row (or above-diagonal, last-column, or a file of births)"
)


@dataclass(frozen=True, eq=False)
class Projection:
    """A projection matrix in its parts, over the classes of `layout`."""

    layout: Layout
    parts: Mapping[str, Entries]
    step: float
    is_mesh: bool = False
    """Whether the classes are the cells of a mesh, so that there are many alike."""

    @cached_property
    def matrix(self) -> Entries:
        return Entries.add_up(self.layout.size, self.parts.values())

    @property
    def is_split(self) -> bool:
        return not self.parts["unsplit"]

    @property
    def survival(self) -> Entries:
        if not self.is_split:
            raise Undefined(UNSPLIT)
        return self.parts["survival"]

    @cached_property
    def births(self) -> Entries:
        """Reproduction, clones included."""
        if not self.is_split:
            raise Undefined(UNSPLIT)
        return self.parts["reproduction"] + self.parts["clones"]


class SteadyRates:
    """A discrete model's rates, held still. `known` gives every leaf of `rates` its value."""

    def __init__(self, model: Model, at: float | None = None) -> None:
        self.model, self.at = model, at
        self.transitions = transitions = Transitions(model)
        self.layout = transitions.layout
        written = transitions.rates
        self._crowded = bool(find(written, *POPULATION))
        self.notices = steady.low_density_assumptions(model, written, self._crowded)
        self.notices += steady.assumptions(model, written, at)
        if any(stage.immigration for stage in transitions.stages.values()):
            self.notices.append(Notice("no_immigration", "Immigration is left out."))

    def held(self, roots: Sequence[Expr]) -> list[Expr]:
        """Bound expressions with their lags, inputs and variables held."""
        variables = steady.initial_variables(self.model, self.transitions.scope.bind)
        held = steady.steady(self.model, roots, self.at)
        return [substitute(root, variables) for root in held] if variables else held

    def _given(self, program: Program, time: float, density: float, mix: int) -> Known:
        vector = density * (1 + mix * np.sqrt(np.arange(self.layout.size)))
        given: dict[Expr, Value] = {}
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
        roots = self.held(self.transitions.rates)
        program = Program(roots, self.transitions.fixed)

        def sample(time: float, density: float, mix: int) -> Floats:
            values = program(self._given(program, time, density, mix))
            return np.concatenate([np.ravel(value) for value in values])

        return steady.limit_point(roots, sample, self.at, self._crowded)

    @cached_property
    def rates(self) -> list[Expr]:
        """The rate of each term. At zero density every total is replaced by 0."""
        rates = self.held(self.transitions.rates)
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
            limits = self.values(self.held([limit.value for limit in transitions.limits]))
            self.notices += check_limits(transitions, transitions.limits, limits)
            parts = transitions.parts([np.maximum(rate, 0) for rate in self.values(self.rates)])
        else:
            self.notices += check_survival(self.layout, parts["survival"].column_sums())
        return Projection(self.layout, parts, self.model.step)

    def litter_moments(self) -> tuple[Floats, Entries]:
        """The variance of one step's offspring, and their covariance with the parent's fate."""
        transitions, projection = self.transitions, self.projection
        if transitions.given_parts is not None:
            return projection.births.column_sums(), Entries.collect(self.layout.size)
        variance, from_events = np.zeros((2, self.layout.size))
        for name, moments in transitions.litters.items():
            span = self.layout.span(name)
            variance[span], from_events[span] = self.values(self.held(moments))
        joint = self.values(self.held([term.rate for term in transitions.joint]))
        apart = projection.survival.scaled(-from_events[projection.survival.columns])
        return variance, transitions.matrix(transitions.joint, joint) + apart
