"""A model in discrete time as a map of one vector, which includes what the lags remember."""

from __future__ import annotations

import copy
from collections.abc import Collection
from typing import Any, Self

import numpy as np

from instar.arrays import Floats
from instar.discrete.kernels.mesh_choice import MeshChoice
from instar.discrete.kernels.mesh_transitions import MeshLayout, MeshTransitions, constant_evaluator
from instar.discrete.projection.layout import Layout
from instar.discrete.projection.transitions import Term, Transitions, transitions_of
from instar.discrete.stepping.stepper import Step, Stepper, initial_vector
from instar.errors import ComputationError, InputError, Notice, Undefined
from instar.evaluation.evaluate import Program
from instar.evaluation.operations import Value
from instar.expressions.distributions import arrival_parts
from instar.expressions.trees import TIME, ZERO, Expr, find, leaf
from instar.lifecycle.fates import Kind
from instar.lifecycle.interpret import all_roots, has_state
from instar.lifecycle.long_run.categories import in_average_year
from instar.lifecycle.long_run.steady import held_values
from instar.model.model import Model
from instar.numerics.continuation.dynamics import MOST_CLASSES, Dynamics, check_size, tensor

_SEARCHED = 250
"""With more classes than this, the search starts on a coarser mesh."""
_COARSEST = -3
_FEW_CLASSES = 30
"""With fewer than this, the plain Jacobian is as quick as the short cut."""


class DiscreteDynamics(Dynamics):
    _layout: Layout

    def __init__(
        self,
        model: Model,
        at: float | None,
        mesh: Any = None,
        level: int = 0,
        like: DiscreteDynamics | None = None,
        keeps_mesh: bool = False,
    ) -> None:
        """A system `like` another has a mesh of the same size, and needs no checks of size."""
        self.model = model = in_average_year(model)
        self.has_mesh = has_state(model)
        self._at = at
        self._mesh = mesh
        self._level = level
        transitions = copy.copy(transitions_of(model))
        if self.has_mesh and like and keeps_mesh:
            assert isinstance(like._layout, MeshLayout)
            meshes = {**MeshChoice(transitions, mesh).meshes(level), **like._layout.meshes}
            transitions = MeshTransitions(transitions, meshes)
        elif self.has_mesh:
            transitions = self._on_mesh(transitions, like)
        transitions.fixed = transitions.fixed | held_values(model, at)
        self._transitions = transitions
        self._layout = transitions.layout
        if not like:
            check_size(self._layout.size)
        self._stepper = Stepper(transitions)
        lags = self._stepper.lags
        self.lags = list(lags)
        sizes = [*self._layout.sizes, *[1] * len(model.variables), *lags.values()]
        if not like:
            check_size(sum(sizes))
        self.names = [*model.stages, *model.variables, *(f"lag {k + 1}" for k in range(len(lags)))]
        self.unit_of = np.repeat(np.arange(len(sizes)), sizes)
        self.even = 1 / np.array(sizes, dtype=float)[self.unit_of]

        # A lag is a row of places. Each step writes its first, shifts it along, and reads its last.
        ends = np.cumsum(sizes)[len(model.stages) :]
        leaves = [*(leaf("variable", name) for name in model.variables), *lags]
        self._read_at = dict(zip(leaves, (ends - 1).tolist(), strict=True))
        self._written_at = ends - np.array(sizes)[len(model.stages) :]

    def _on_mesh(self, base: Transitions, like: DiscreteDynamics | None) -> Transitions:
        self._choice: MeshChoice = (
            like._choice.following(base) if like else MeshChoice(base, self._mesh)
        )
        while True:
            found = MeshTransitions(base, self._choice.meshes(self._level))
            if like or self._mesh or found.layout.size <= _SEARCHED or self._level <= _COARSEST:
                return found
            self._level -= 1

    def _known(self, state: Floats) -> dict[Expr, Value]:
        known = {node: state[place] for node, place in self._read_at.items()}
        return known | {TIME: self._transitions.fixed[TIME]}

    def _advance(self, state: Floats, checked: bool = False) -> Step:
        return self._stepper.advance(state[: self._layout.size], self._known(state), checked)

    def change(self, states: Floats) -> Floats:
        following = np.roll(states, 1, axis=1)
        for state, row in zip(states, following, strict=True):
            try:
                step = self._advance(state)
                row[: self._layout.size] = step.vector
                row[self._written_at] = np.concatenate([step.variables, step.lagged])
            except InputError:  # such as a kernel of negative width, far from any equilibrium
                row[:] = np.nan
        return following - states

    def directions(self, state: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats] | None:
        roots = self._stepper.prompt(all_roots(self.model))
        if (
            len(state) < _FEW_CLASSES
            or find(roots, "own", "density", "entries", "deaths")
            or self._transitions.given_parts
        ):
            return None
        totals = find(roots, "total")
        program = Program([node.args[0] for node in totals], self._transitions.fixed)
        weights = program(
            self._stepper.given(program.needs, self._known(state), state[: self._layout.size])
        )
        spread = np.sqrt(np.abs(state) / sizes + 1e-12 * self.even)
        bases = [np.eye(len(state))[self._layout.size :]]
        for name in self.model.stages:
            own = [1.0, *(w for node, w in zip(totals, weights, strict=True) if node.value == name)]
            rows, span = np.zeros((len(own), len(state))), self._layout.span(name)
            rows[:, span] = [np.nan_to_num(w) * spread[span] for w in own]
            _, singular, vectors = np.linalg.svd(
                rows / (np.abs(rows).max(axis=1, keepdims=True) + 1e-300), full_matrices=False
            )
            bases.append(np.where(rows[0] > 0, vectors[singular > 1e-12], 0))
        basis = np.vstack(bases)
        spread[self._layout.size :] = 1
        try:
            return self.life_among(self, state), basis * spread * sizes, basis / spread / sizes
        except InputError:
            return None

    def values(self, state: Floats) -> dict[str, float]:
        names = [*self.model.stages, *self.model.variables]
        found = dict(zip(names, self.totals(state).tolist(), strict=False))
        found.update(zip(self._stepper.defines, self._advance(state).defines.tolist(), strict=True))
        return found

    def check(self, state: Floats) -> list[Notice]:
        self._advance(np.where(np.abs(state) > 1e-90, state, 0), checked=True)
        return self._stepper.notices

    def founders(self) -> Floats:
        return initial_vector(self._transitions)

    def moved(self, model: Model) -> Self:
        other = type(self)(model, self._at, self._mesh, self._level, self)
        if not np.array_equal(other.unit_of, self.unit_of):
            raise ComputationError(
                "parameters",
                "the number of classes changes with them",
                "Use a fixed mesh, or vary another.",
            )
        return other

    def on_same_mesh(self, model: Model) -> Self:
        return type(self)(model, self._at, self._mesh, self._level, self, keeps_mesh=True)

    def finer(self, state: Floats) -> tuple[Self, Floats] | None:
        if not self.has_mesh or self._mesh:
            return None
        fine = type(self)(self.model, self._at, None, self._level + 1, self)
        if len(fine.even) > MOST_CLASSES:
            return None
        pieces = []
        for name in self.model.stages:
            pairs = zip(
                self._layout.axes(name).values(), fine._layout.axes(name).values(), strict=True
            )
            lines = (
                np.array([np.interp(old, new, row) for row in np.eye(len(new))])
                for old, new in pairs
            )
            pieces.append(tensor(lines) @ state[self._layout.span(name)])
        return fine, np.concatenate([*pieces, state[self._layout.size :]])

    def without_births(self, stages: Collection[str]) -> Self:
        transitions = copy.copy(self._transitions)
        entering = [term for term in transitions.terms if term.target in stages]
        if transitions.given_parts or any(term.part is Kind.UNSPLIT for term in entering):
            raise Undefined("survival and reproduction are not given apart")

        def is_birth(term: Term) -> bool:
            return term.target in stages and (term.outcome.is_birth or term.origin not in stages)

        transitions.terms = [t._replace(rate=ZERO) if is_birth(t) else t for t in transitions.terms]
        other = copy.copy(self)
        other._stepper = Stepper(transitions)
        # The state keeps its lags, even those that only births read.
        other._stepper.lags = self._stepper.lags
        other._stepper._after = self._stepper._after
        return other

    def life_among(self, resident: Self, state: Floats) -> Floats:
        transitions, prompt = self._transitions, self._stepper.prompt
        arrivals = [part for term in transitions.terms for part in arrival_parts(term.arrival)]
        roots = prompt([*transitions.rates, *arrivals])
        readings = find(roots, "total", "count", "density", "variable", "lag")
        selves = {node: z for node, z in transitions.fixed.items() if node.op == "own"}
        program = Program(readings, resident._transitions.fixed | selves)
        given = resident._stepper.given(
            program.needs, resident._known(state), state[: resident._layout.size]
        )
        frozen = transitions.fixed | dict(zip(readings, program(given), strict=True))
        frozen |= {
            node: np.zeros(self._layout.size_of(node.value)) for node in find(roots, "numbers")
        }

        def evaluate(roots: Any, extra: Any) -> list[Value]:
            return constant_evaluator(frozen)(prompt(roots), extra)

        mutant = copy.copy(transitions)
        vars(mutant)["_landings"] = {}
        rates = [np.maximum(rate, 0) for rate in evaluate(transitions.rates, None)]
        matrix = sum(part.dense() for part in mutant.parts(rates, evaluate).values())
        return np.pad(matrix, (0, len(self.even) - self._layout.size)) - np.eye(len(self.even))
