"""A model in discrete time as a map of one vector, which includes what the lags remember."""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from instar.arrays import Floats, Mask
from instar.discrete.kernels.mesh_choice import MeshChoice
from instar.discrete.kernels.mesh_transitions import MeshLayout, MeshTransitions, constant_evaluator
from instar.discrete.projection.layout import Layout
from instar.discrete.projection.transitions import Term, Transitions, transitions_of
from instar.discrete.stepping.selves import levels_of, pairs_in
from instar.discrete.stepping.stepper import Step, Stepper, initial_vector
from instar.errors import ComputationError, InputError, Notice, Undefined
from instar.evaluation.evaluate import Program
from instar.evaluation.operations import Value
from instar.evaluation.thresholds import CONDITIONS
from instar.expressions.distributions import arrival_parts
from instar.expressions.trees import TIME, ZERO, Expr, find, leaf
from instar.lifecycle.fates import Kind
from instar.lifecycle.interpret import all_roots, has_state
from instar.lifecycle.long_run.categories import in_average_year
from instar.lifecycle.long_run.steady import held_values
from instar.model.entries import Entries
from instar.model.model import Model
from instar.numerics.continuation.dynamics import MOST_CLASSES, Dynamics, Split, check_size
from instar.numerics.continuation.jacobians import CENTRAL_STEP, is_large
from instar.numerics.continuation.large.jacobian import among
from instar.numerics.continuation.large.roots import leading_multiplier, perron_root
from instar.numerics.linear.blocks import Block, Blocks, Operator
from instar.numerics.trajectory import Profile

_SEARCHED = 250
"""With more classes than this, the search starts on a coarser mesh."""
_EMPTY = 1e-90
"""A class that holds fewer is absent, and its rates need not be valid."""
_COARSEST = -3
_MOST_ON_MESH, _MOST_AGES = 200_000, 50_000
_MOST_PAIRS = 16_000_000
"""The weights in one total that reads `self`. Every step goes through them all."""
_FINEST_SMOOTH, _FINEST_ROUGH = 3, 2
"""The last levels of refinement, for meshes of over `MOST_CLASSES`. A smooth kernel has converged
by then if it ever will, and a rough one gains a digit for every tenfold cost."""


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
        if self.has_mesh and self._reads_self:
            transitions.fixed |= levels_of(transitions.fixed)
        self._transitions = transitions
        self._layout = transitions.layout
        if not like:
            self._check_size(self._layout.size)
        self._stepper = Stepper(transitions)
        lags = self._stepper.lags
        self.lags = list(lags)
        sizes = [*self._layout.sizes, *[1] * len(model.variables), *lags.values()]
        if not like:
            self._check_size(sum(sizes))
        self.names = [*model.stages, *model.variables, *(f"lag {k + 1}" for k in range(len(lags)))]
        self.unit_of = np.repeat(np.arange(len(sizes)), sizes)
        self.even = 1 / np.array(sizes, dtype=float)[self.unit_of]

        # A lag is a row of places. Each step writes its first, shifts it along, and reads its last.
        ends = np.cumsum(sizes)[len(model.stages) :]
        leaves = [*(leaf("variable", name) for name in model.variables), *lags]
        self._read_at = dict(zip(leaves, (ends - 1).tolist(), strict=True))
        self._written_at = ends - np.array(sizes)[len(model.stages) :]

    @cached_property
    def _reads_self(self) -> bool:
        """Then each class feels a sum of its own."""
        return bool(find(all_roots(self.model), "own"))

    @property
    def _most_classes(self) -> int:
        if self.has_mesh:
            return _MOST_ON_MESH
        # The roots of a long chain of ages can be found only if it has few feedbacks.
        return MOST_CLASSES if self._reads_self else _MOST_AGES

    def _check_size(self, size: int) -> None:
        check_size(len(self.model.stages), counted="stages")
        counted = "classes that read self" if self._reads_self else "classes"
        check_size(size, self._most_classes, counted)
        if self._reads_self:
            check_size(
                pairs_in(self.model, self._layout), _MOST_PAIRS, "pairs in a total with self"
            )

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
        return self._following(states) - states

    def _following(self, states: Floats) -> Floats:
        following = np.roll(states, 1, axis=1)
        for state, row in zip(states, following, strict=True):
            try:
                step = self._advance(state)
                row[: self._layout.size] = step.vector
                row[self._written_at] = np.concatenate([step.variables, step.lagged])
            except InputError:  # such as a kernel of negative width, far from any equilibrium
                row[:] = np.nan
        return following

    def course(self, is_rough: bool) -> Self:
        return self

    def advanced(self, states: Floats, length: float) -> Floats:
        for _ in range(round(length / self.model.step)):
            states = self._following(states)
        return states

    def acted(self, states: Floats, actions: Sequence[int], checked: bool = False) -> Floats:
        size = self._layout.size
        after = states.copy()
        for state, row in zip(states, after, strict=True):
            vector = np.where(state[:size] > _EMPTY, state[:size], 0) if checked else state[:size]
            try:
                own = np.concatenate(
                    self._stepper.act(actions, vector, self._known(state), checked)
                )
            except InputError:
                if checked:
                    raise
                own = np.full(len(state), np.nan)
            row[: len(own)] = own
        return after

    @cached_property
    def _roots(self) -> list[Expr]:
        return self._stepper.prompt(all_roots(self.model))

    @cached_property
    def _weights(self) -> tuple[list[str], Program]:
        """Of each total that is one number: its stage, and what gives the weights."""
        totals = [node for node in find(self._roots, "total") if not find([node], "own")]
        program = Program([node.args[0] for node in totals], self._transitions.fixed)
        return [node.value for node in totals], program

    @cached_property
    def _has_only_own_crowding(self) -> bool:
        """Whether density() is read, but only by the very age that it counts. That feedback can
        then be a part of the life cycle."""
        densities = find(self._roots, "density")
        if self.has_mesh or self._reads_self or find(find(self._roots, "total"), "density"):
            return False
        return bool(densities) and all(node.value[0] == node.value[1] for node in densities)

    @cached_property
    def _reads_flows(self) -> bool:
        return bool(find(self._roots, "entries", "deaths"))

    @cached_property
    def _feels_only_sums(self) -> bool:
        return self._has_only_own_crowding or not find(self._roots, "own", "density")

    @cached_property
    def _rate_roots(self) -> tuple[list[Expr], list[Expr], list[Expr]]:
        """The rates; what they and the arrivals read of the state; and the numbers in totals."""
        transitions, prompt = self._transitions, self._stepper.prompt
        arrivals = [part for term in transitions.terms for part in arrival_parts(term.arrival)]
        roots = prompt([*transitions.rates, *arrivals])
        readings = find(roots, "total", "count", "density", "variable", "lag")
        return roots[: len(transitions.terms)], readings, find(roots, "numbers")

    def split(self, state: Floats) -> Split | None:
        layout = self._layout
        try:
            by_term = self._terms_among(self, state, self._has_only_own_crowding)
        except InputError:
            return None
        stages, program = self._weights
        given = self._stepper.given(program.needs, self._known(state), state[: layout.size])
        weights: dict[str, list[Value]] = {name: [np.float64(1)] for name in self.model.stages}
        for name, own in zip(stages, program(given), strict=True):
            weights[name].append(own)
        if self._reads_flows:  # these add up what the terms move
            for term, matrix in zip(self._transitions.terms, by_term, strict=True):
                weights[term.origin].append(matrix.column_sums()[layout.span(term.origin)])
        sums = [
            (layout.span(name), np.array([self._transitions.spread(name, own) for own in rows]))
            for name, rows in weights.items()
        ]
        sums += [(slice(place, place + 1), np.ones((1, 1))) for place in self._read_at.values()]
        return Split(self._life(by_term), sums, self._feels_only_sums)

    def values(self, state: Floats) -> dict[str, float]:
        names = [*self.model.stages, *self.model.variables]
        found = dict(zip(names, self.totals(state).tolist(), strict=False))
        found.update(zip(self._stepper.defines, self._advance(state).defines.tolist(), strict=True))
        return found

    def check(self, state: Floats) -> list[Notice]:
        self._advance(np.where(np.abs(state) > _EMPTY, state, 0), checked=True)
        return self._stepper.notices

    def profiles(self, state: Floats) -> dict[str, Profile]:
        layout = self._layout
        return {
            name: Profile(layout.axes(name), layout.densities(name, state[layout.span(name)]))
            for name in layout.names
            if layout.axes(name)
        }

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
        if self._reads_self:  # asked first, since a system works out the weights as it is built
            meshes = self._choice.meshes(self._level + 1)
            layout = MeshTransitions(transitions_of(self.model), meshes).layout
            if pairs_in(self.model, layout) > _MOST_PAIRS:
                return None
        fine = type(self)(self.model, self._at, None, self._level + 1, self)
        if len(fine.even) > MOST_CLASSES and not fine._is_worth_its_size:
            return None
        return fine, fine.carried(self, state)

    def for_search(self) -> Self | None:
        if not (self._mesh and len(self.even) > MOST_CLASSES):
            return None
        try:
            coarse = type(self)(self.model, self._at)
        except InputError:
            return None
        return coarse if len(coarse.even) < len(self.even) / 2 else None

    def carried(self, other: Self, state: Floats) -> Floats:
        pieces = []
        for name in self.model.stages:
            old, new = (list(own._layout.axes(name).values()) for own in (other, self))
            numbers = state[other._layout.span(name)].reshape([len(nodes) for nodes in old])
            for axis, nodes in enumerate(zip(old, new, strict=True)):
                numbers = _shared_out(numbers.swapaxes(0, axis), *nodes).swapaxes(0, axis)
            pieces.append(numbers.ravel())
        return np.concatenate([*pieces, state[other._layout.size :]])

    @property
    def _is_worth_its_size(self) -> bool:
        has_step_at_self = bool(find(find(self._roots, *CONDITIONS), "own"))
        is_smooth = self._choice.is_smooth and not has_step_at_self
        finest = _FINEST_SMOOTH if is_smooth else _FINEST_ROUGH
        is_allowed = len(self.even) <= self._most_classes and self._level <= finest
        return is_allowed and self._choice.is_affordable(self._level)

    def without_births(self, stages: Collection[str]) -> Self:
        transitions = copy.copy(self._transitions)
        entering = [term for term in transitions.terms if term.target in stages]
        if transitions.given_parts or any(term.part is Kind.UNSPLIT for term in entering):
            raise Undefined("survival and reproduction are not given apart")

        def is_birth(term: Term) -> bool:
            return term.target in stages and (term.outcome.is_birth or term.origin not in stages)

        transitions.terms = [t._replace(rate=ZERO) if is_birth(t) else t for t in transitions.terms]
        other = copy.copy(self)
        for stale in ("_rate_roots", "_own_readings"):
            vars(other).pop(stale, None)
        other._transitions = transitions
        other._stepper = Stepper(transitions)
        # The state keeps its lags, even those that only births read.
        other._stepper.lags = self._stepper.lags
        other._stepper._after = self._stepper._after
        return other

    def life_among(self, resident: Self, state: Floats) -> Floats:
        return self._life(self._terms_among(resident, state)).dense() - np.eye(len(self.even))

    def mutant_growth(self, resident: Self, state: Floats, classes: Mask) -> float:
        life = among(self._life(self._terms_among(resident, state)), classes)
        if is_large(self, classes):
            return leading_multiplier(life) - 1
        return perron_root(life.dense() - np.eye(life.size))

    def _life(self, by_term: list[Operator]) -> Operator:
        """Over the whole state, in which each lag is shifted along."""
        size = len(self.even)
        [places] = np.nonzero(self.is_lag[self.unit_of[1:]] & (np.diff(self.unit_of) == 0))
        ones = np.ones(len(places))
        if self.has_mesh:
            blocks = [block for own in by_term if isinstance(own, Blocks) for block in own.blocks]
            shifts = [Block(places[:, None], ones[:, None], places + 1, ())] if len(places) else []
            return Blocks(size, [*blocks, *shifts])
        parts = [*by_term, *(self._transitions.given_parts or {}).values()]
        pieces = [(own.rows, own.columns, own.values) for own in parts if isinstance(own, Entries)]
        arrays = zip((places + 1, places, ones), *pieces, strict=True)
        return Entries.collect(size, *map(np.concatenate, arrays))

    def _readings_of(self, resident: Self) -> Program:
        """What our rates read, of a resident's state."""
        selves = {node: z for node, z in self._transitions.fixed.items() if node.op == "own"}
        return Program(self._rate_roots[1], resident._transitions.fixed | selves)

    @cached_property
    def _own_readings(self) -> Program:
        return self._readings_of(self)

    def _terms_among(
        self, resident: Self, state: Floats, with_crowding: bool = False
    ) -> list[Operator]:
        """The matrix of each term, in the resident's totals and variables. `with_crowding` adds
        what one more in a class does to the rates of the others there."""
        transitions, prompt = self._transitions, self._stepper.prompt
        rate_roots, readings, numbers = self._rate_roots
        program = self._own_readings if resident is self else self._readings_of(resident)
        given = resident._stepper.given(
            program.needs, resident._known(state), state[: resident._layout.size]
        )
        frozen = transitions.fixed | dict(zip(readings, program(given), strict=True))
        frozen |= {node: np.zeros(self._layout.size_of(node.value)) for node in numbers}

        def evaluate(roots: Any, extra: Any) -> list[Value]:
            return constant_evaluator(frozen)(prompt(roots), extra)

        def rates_at(crowding: float) -> list[Value]:
            densities = {node: crowding * frozen[node] for node in readings if node.op == "density"}
            values = constant_evaluator(frozen)(rate_roots, densities)
            return [np.maximum(rate, 0) for rate in values]

        rates = rates_at(1)
        if with_crowding:
            sides = zip(rates, rates_at(1 + CENTRAL_STEP), rates_at(1 - CENTRAL_STEP), strict=True)
            rates = [rate + (more - fewer) / (2 * CENTRAL_STEP) for rate, more, fewer in sides]
        pairs = zip(transitions.terms, rates, strict=True)
        return [transitions.matrix([term], [rate], evaluate) for term, rate in pairs]


def _shared_out(numbers: Floats, old: Floats, new: Floats) -> Floats:
    """Those at each old node go to the new nodes on either side, so as to keep their mean."""
    places = np.interp(old, new, np.arange(len(new)))
    below = places.astype(np.intp)
    upper = ((places - below) * numbers.T).T
    found = np.zeros((len(new) + 1, *numbers.shape[1:]))
    np.add.at(found, below, numbers - upper)
    np.add.at(found, below + 1, upper)
    return found[:-1]
