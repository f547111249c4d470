"""Stages with a state in discrete time: the layout and transitions of an integral projection
model."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from instar import limits
from instar.arrays import Floats, Ints
from instar.discrete.kernels import dependent
from instar.discrete.kernels.arrival import Arrival, is_dependent
from instar.discrete.kernels.quadrature import Landing, Mesh
from instar.discrete.projection.layout import Layout
from instar.discrete.projection.transitions import Evaluate, Term, Transitions
from instar.errors import InputError, Notice
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.operations import Value
from instar.expressions.trees import Expr, find, leaf, walk
from instar.lifecycle.fates import Outcome
from instar.model.model import Model
from instar.model.scope import is_constant
from instar.numerics.linear.blocks import Block, Blocks, is_sparse

Meshes = Mapping[str, Mapping[str, Mesh]]
"""By stage and trait."""
_NOTABLE_EVICTION = 1e-3


@dataclass(frozen=True, eq=False)
class MeshLayout(Layout):
    """Within a stage, classes run through the second trait, then the first, then age."""

    meshes: Meshes = field(default_factory=dict)

    def cells(self, name: str) -> int:
        return math.prod(len(mesh.nodes) for mesh in self.meshes.get(name, {}).values())

    def axes(self, name: str) -> dict[str, Floats]:
        nodes = {trait: mesh.nodes for trait, mesh in self.meshes.get(name, {}).items()}
        return super().axes(name) | nodes

    def volumes(self, name: str) -> Floats:
        """The share of trait space that each class stands for."""
        found = np.ones(len(self.ages.get(name, [0])))
        for mesh in self.meshes.get(name, {}).values():
            found = np.outer(found, mesh.weights).ravel()
        return found

    def trait_values(self) -> Iterator[tuple[Expr, Value]]:
        for name in self.ages.keys() | self.meshes.keys():
            axes = self.axes(name)
            grids = np.meshgrid(*axes.values(), indexing="ij") if len(axes) > 1 else axes.values()
            values = {trait: grid.ravel() for trait, grid in zip(axes, grids, strict=True)}
            values |= {"progress": values["age"] / len(axes["age"])} if "age" in axes else {}
            for trait, own in values.items():
                yield leaf("trait", (name, trait)), own
                yield leaf("own", (name, trait)), own[:, None]

    def population_value(self, node: Expr, vector: Floats) -> Value:
        if node.op != "density" or (
            node.value[0] not in self.meshes and node.value[1] not in self.meshes
        ):
            return super().population_value(node, vector)
        stage, asker = node.value
        density = self.densities(stage, vector[self.span(stage)])
        if asker == stage:
            return density.ravel()
        from scipy.interpolate import RegularGridInterpolator

        own = dict(self.trait_values())
        places = np.column_stack([own[leaf("trait", (asker, trait))] for trait in self.axes(stage)])
        return RegularGridInterpolator(
            tuple(self.axes(stage).values()), density, bounds_error=False, fill_value=0
        )(places)

    def densities(self, name: str, numbers: Floats) -> Floats:
        """Over the stage's axes. A node of no weight takes its neighbour's density."""
        if name not in self.meshes:
            return numbers
        shape = [len(points) for points in self.axes(name).values()]
        volumes = self.volumes(name)
        found = (numbers / np.where(volumes > 0, volumes, 1)).reshape(*numbers.shape[:-1], *shape)
        for axis, mesh in enumerate(self.meshes[name].values(), -len(self.meshes[name])):
            if mesh.kind == "gauss":
                found = np.take(found, mesh.nearest_weighted, axis)
        return found


class _Path(NamedTuple):
    """Where a term takes some ages. It is kept if that does not change from step to step."""

    ages: Ints
    block: Block
    """Without its rates."""
    evicted: Floats


class MeshTransitions(Transitions):
    """The same terms, which move individuals between ages, with kernels that spread them over
    traits."""

    layout: MeshLayout

    def __init__(self, base: Transitions, meshes: Meshes) -> None:
        vars(self).update(vars(base))
        self.by_age = base.layout
        cells = MeshLayout(base.layout.names, base.layout.sizes, base.layout.ages, meshes).cells
        sizes = base.layout.sizes * np.array(
            [cells(name) for name in base.layout.names], dtype=np.intp
        )
        if sizes.sum() > limits.CLASSES:
            raise InputError("mesh", f"it has over {limits.CLASSES:,} classes", "Use fewer points.")
        self.layout = MeshLayout(base.layout.names, sizes, base.layout.ages, meshes)
        self.fixed = base.fixed | dict(self.layout.trait_values())
        self._landings: dict[tuple[Any, ...], list[Landing]] = {}
        self._paths: dict[tuple[Any, ...], list[_Path]] = {}

    def _first_class(self, target: str, rows: Ints) -> Ints:
        """From classes by age alone to the first cell of each."""
        age_classes = rows - self.by_age.span(target).start
        return self.layout.span(target).start + age_classes * self.layout.cells(target)

    def _land(
        self, outcome: Outcome, origin: str, window: slice, evaluate: Evaluate
    ) -> list[Landing]:
        """For each trait of the target, from the `window` of the origin's cells."""
        state = self.state_of(outcome)
        key = (outcome.target, state, window.start, window.stop)
        if key in self._landings:
            return self._landings[key]
        target = self.lives[outcome.target]
        found = []
        for trait, value in zip(target.state, state, strict=True):
            mesh = self.layout.meshes[target.name][trait.name]
            place = f"{outcome.place}.{trait.name}"
            arrival = Arrival(place, trait.name, value, mesh, target.eviction)
            if is_dependent(value, trait.name):
                found.append(self._land_second(arrival, target.name, origin, window, evaluate))
            else:
                found.append(arrival.land(evaluate, window))
        if all(map(is_constant, state)):
            self._landings[key] = found
        return found

    def _origin_shape(self, origin: str) -> tuple[int, int]:
        """The nodes of its two traits. With fewer, the first has one node."""
        counts = [1, 1, *(len(mesh.nodes) for mesh in self.layout.meshes.get(origin, {}).values())]
        return counts[-2], counts[-1]

    def _land_second(
        self, arrival: Arrival, target: str, origin: str, window: slice, evaluate: Evaluate
    ) -> Landing:
        meshes = self.layout.meshes[target]
        new = leaf("new", next(iter(meshes)))
        origins = np.arange(window.start, window.stop).reshape(self._origin_shape(origin))
        for axis, trait in zip(
            (1, 0), reversed(list(self.layout.meshes.get(origin, ()))), strict=False
        ):
            if not _reads_trait(arrival.value, trait):
                origins = origins.take([0], axis)

        def land(value: float, picked: Ints) -> Landing:
            def knowing(roots: Sequence[Expr], extra: Known | None) -> list[Value]:
                return evaluate(roots, {new: value, **(extra or {})})

            return arrival.land(knowing, picked)

        return dependent.land_second(arrival.place, list(meshes.values()), origins, land)

    def blocks(
        self, term: Term, value: Value, evaluate: Evaluate
    ) -> Iterator[tuple[Block, Floats]]:
        """With the share that is evicted from each origin."""
        key = (term.origin, term.outcome, term.picked.tobytes(), term.rows.tobytes())
        if (paths := self._paths.get(key)) is None:
            paths = list(self._paths_of(term, evaluate))
            if all(map(is_constant, self.state_of(term.outcome))):
                self._paths[key] = paths
        rates = self.spread(term.origin, value).reshape(-1, self.layout.cells(term.origin))
        for ages, block, evicted in paths:
            yield block._replace(rates=rates[ages]), evicted

    def _paths_of(self, term: Term, evaluate: Evaluate) -> Iterator[_Path]:
        cells = self.layout.cells(term.origin)
        columns = (
            self.layout.span(term.origin).start + term.picked[:, None] * cells + np.arange(cells)
        )
        starts = self._first_class(term.target, term.rows)
        # One kernel serves all ages, unless it depends on age.
        groups = [(slice(None), 0)] if len(starts) else []
        if term.origin in self.layout.ages and _varies_with_age(term):
            groups = [(slice(i, i + 1), age) for i, age in enumerate(term.picked.tolist())]
        for group, age in groups:
            window = slice(age * cells, (age + 1) * cells)
            landings = self._land(term.outcome, term.origin, window, evaluate)
            if landings and landings[-1].shares.ndim > 2:
                shape = self._origin_shape(term.origin)
                pair, evicted = dependent.joined(landings[0], landings[1], shape)
                block = Block(columns[group], np.zeros(0), starts[group], pair, origin_shape=shape)
                yield _Path(term.picked[group], block, evicted)
                continue
            factors = [landing.shares for landing in landings]
            alike = period = 1
            kept = None
            if len(factors) == 2:
                if max(factor.shape[1] for factor in factors) > 1:
                    alike, period = self._repeats(term)
                    kept = self._kept_trait(term)
                factors = _equally_wide(factors, may_be_sparse=alike == period == 1)
            inside: Any = math.prod(1 - landing.evicted for landing in landings)
            block = Block(
                columns[group], np.zeros(0), starts[group], tuple(factors), alike, period, kept
            )
            yield _Path(term.picked[group], block, 1 - inside)

    def _kept_trait(self, term: Term) -> int | None:
        """The position of a trait of the target that stays on the node that it had."""
        before = self.layout.meshes.get(term.origin, {})
        for position, (trait, mesh) in enumerate(self.layout.meshes[term.target].items()):
            is_copied = term.arrival[position] is leaf("trait", (term.origin, trait))
            if is_copied and trait in before and np.array_equal(before[trait].nodes, mesh.nodes):
                return position
        return None

    def _repeats(self, term: Term) -> tuple[int, int]:
        """The `alike` and `period` of its blocks, of which one is enough."""
        meshes = self.layout.meshes.get(term.origin, {})
        if len(meshes) < 2:
            return 1, 1
        first, second = meshes
        nodes = len(meshes[second].nodes)
        if not _reads_trait(term.arrival[0], second):
            return nodes, 1
        return 1, 1 if _reads_trait(term.arrival[1], first) else nodes

    def matrix(self, terms: Sequence[Term], values: Sequence[Value], evaluate: Evaluate) -> Blocks:
        pairs = zip(terms, values, strict=True)
        return Blocks(
            self.layout.size,
            [block for term, value in pairs for block, _ in self.blocks(term, value, evaluate)],
        )

    def entrants(self, newcomers: Outcome, evaluate: Evaluate) -> Floats:
        """The classes of one immigrant or founder."""
        found, shares = np.zeros(self.layout.size), np.ones(1)
        for landing in self._land(newcomers, "", slice(0, 1), evaluate):
            # By the first trait's node, if it depends on that, and by its own.
            given_first = dependent.dense(landing.shares).reshape(landing.shares.shape[0], -1).T
            shares = (shares[:, None] * given_first).ravel()
        for row, weight in self.entering_ages(newcomers):
            start = int(self._first_class(newcomers.target, np.array(row)))
            found[start : start + len(shares)] += shares * evaluate([weight], None)[0]
        return found


def _equally_wide(factors: list[Any], may_be_sparse: bool) -> list[Any]:
    """With a column for each origin if either has. A trait that changes without chance, or not at
    all, lands on few nodes, and one such may stay sparse."""
    width = max(factor.shape[1] for factor in factors)
    found = []
    for factor in factors:
        if may_be_sparse and is_sparse(factor) and factor.shape[1] == width > 1:
            found.append(factor)
            may_be_sparse = False
        else:
            dense = factor.toarray() if is_sparse(factor) else factor
            found.append(np.broadcast_to(dense, (len(dense), width)))
    return found


@functools.lru_cache(maxsize=256)
def _reads_trait(value: Expr, trait: str) -> bool:
    """Of the individual itself, and not only of those in a total."""
    own = [node for node in walk([value], opaque=("total",)) if node.op == "trait"]
    selves = find([value], "own")
    return any(node.value[1] == trait for node in (*own, *selves)) or bool(find([value], "density"))


def _varies_with_age(term: Term) -> bool:
    traits = {node.value[1] for node in find(term.arrival, "trait", "own")}
    return bool(traits & {"age", "progress"} or find(term.arrival, "density"))


def constant_evaluator(fixed: Mapping[Expr, Value]) -> Evaluate:
    return lambda roots, extra: Program(roots, {**fixed, **(extra or {})})({})


def eviction_notices(model: Model, shares: Mapping[str, float]) -> list[Notice]:
    """For each stage that evicts over a thousandth of its arrivals."""
    fate = {
        "nearest": "are put at the nearest end",
        "truncate": "are spread over the range",
        "lose": "are lost",
    }
    return [
        Notice(
            "eviction",
            f"{share:.2%} of the arrivals in {name} fall outside its range, and "
            f"{fate[model.stages[name].eviction]}. A wider range would show whether that matters.",
        )
        for name, share in shares.items()
        if share > _NOTABLE_EVICTION
    ]
