"""Stages with a state in discrete time: the layout and transitions of an integral projection
model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from instar import limits
from instar.arrays import Floats, Ints
from instar.discrete.kernels import quadrature
from instar.discrete.kernels.quadrature import Landing, Mesh
from instar.discrete.projection.layout import Layout
from instar.discrete.projection.transitions import Evaluate, Term, Transitions
from instar.environment import laws
from instar.errors import InputError, Notice
from instar.evaluation.evaluate import Program
from instar.evaluation.operations import Value
from instar.expressions import distributions
from instar.expressions.trees import Expr, find, leaf
from instar.model.model import Model
from instar.model.scope import is_constant
from instar.numerics.linear.blocks import Block, Blocks

Meshes = Mapping[str, Mapping[str, Mesh]]
"""By stage and trait."""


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
        shape = [len(points) for points in self.axes(name).values()]
        found = (
            (numbers / np.where(self.volumes(name) > 0, self.volumes(name), 1)).reshape(
                *numbers.shape[:-1], *shape
            )
            if name in self.meshes
            else numbers
        )
        for axis, mesh in enumerate(
            self.meshes.get(name, {}).values(), -len(self.meshes.get(name, {}))
        ):
            if mesh.kind == "gauss":
                found = np.take(
                    found, np.clip(np.arange(len(mesh.nodes)), 1, len(mesh.nodes) - 2), axis
                )
        return found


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
        self.limits = [
            limit._replace(most=np.repeat(limit.most, cells(limit.stage)))
            if np.ndim(limit.most)
            else limit
            for limit in base.limits
        ]
        self._landings: dict[tuple[Any, ...], list[Landing]] = {}

    def _first_class(self, target: str, rows: Ints) -> Ints:
        """From classes by age alone to the first cell of each."""
        return self.layout.span(target).start + (
            rows - self.by_age.span(target).start
        ) * self.layout.cells(target)

    def _land(self, term: Term, age: int | None, evaluate: Evaluate) -> list[Landing]:
        """For each trait of the target, from the origin's cells at one age or at any."""
        key = (term.origin, term.target, term.arrival, age)
        if key in self._landings:
            return self._landings[key]
        cells, found = self.layout.cells(term.origin), []
        window = slice((age or 0) * cells, ((age or 0) + 1) * cells)
        eviction = self.stages[term.target].eviction
        for (trait, mesh), value in zip(
            self.layout.meshes.get(term.target, {}).items(), term.arrival, strict=True
        ):
            place = f"{term.place}.{trait}"
            if value.op == "draw" and value.value[0] == "pdf":
                (density,) = evaluate(value.args, {leaf("new", trait): mesh.nodes[:, None]})
                density = density + np.zeros((len(mesh.nodes), 1))
                density = density[:, window] if density.shape[1] > 1 else density
                if not (
                    np.all(density >= 0)
                    and np.all(mesh.weights @ density > 0)
                    and np.isfinite(density).all()
                ):
                    raise InputError(
                        place,
                        "the density is negative, infinite or all 0",
                        "Check it over the whole range.",
                    )
                found.append(quadrature.sampled(density, mesh))
                continue
            law, origins = arrival_law(
                place, value, lambda roots: [_part(x, window) for x in evaluate(roots, None)]
            )
            found.append(quadrature.land(law, mesh, origins, eviction))
        if all(map(is_constant, term.arrival)):
            self._landings[key] = found
        return found

    def blocks(
        self, term: Term, value: Value, evaluate: Evaluate
    ) -> Iterator[tuple[Block, Floats]]:
        """With the share that is evicted from each origin."""
        cells = self.layout.cells(term.origin)
        columns = (
            self.layout.span(term.origin).start + term.picked[:, None] * cells + np.arange(cells)
        )
        rates = self.spread(term.origin, value).reshape(-1, cells)[term.picked]
        starts = self._first_class(term.target, term.rows)
        by_age = term.origin in self.layout.ages and _varies_with_age(term)
        for group in (
            [slice(i, i + 1) for i in range(len(starts))]
            if by_age
            else [slice(None)] * bool(len(starts))
        ):
            landings = self._land(term, int(term.picked[group][0]) if by_age else None, evaluate)
            factors = [landing.shares for landing in landings]
            if len(factors) == 2:
                width = max(factor.shape[1] for factor in factors)
                factors = [
                    np.broadcast_to(
                        f.toarray() if hasattr(f, "toarray") else f, (f.shape[0], width)
                    )
                    for f in factors
                ]
            kept: Any = 1
            for landing in landings:
                kept = kept * (1 - landing.evicted)
            yield Block(columns[group], rates[group], starts[group], tuple(factors)), 1 - kept

    def matrix(self, terms: Sequence[Term], values: Sequence[Value], evaluate: Evaluate) -> Blocks:
        pairs = zip(terms, values, strict=True)
        return Blocks(
            self.layout.size,
            [block for term, value in pairs for block, _ in self.blocks(term, value, evaluate)],
        )

    def entrants(self, name: str, arrival: Mapping[str, Expr], evaluate: Evaluate) -> Floats:
        """The classes of one immigrant or founder."""
        found = np.zeros(self.layout.size)
        term = Term("", "", leaf("number", 1.0), np.zeros(1, np.intp), np.zeros(1, np.intp), name,
                    self.arrival_state(None, name, arrival, carries=False),
                    f"stages.{name}")  # fmt: skip
        shares = np.ones(1)
        for landing in self._land(term, None, evaluate):
            shares = np.outer(shares, landing.shares @ np.ones(1)).ravel()
        for row, weight in self.entering_ages(name, arrival):
            start = int(self._first_class(name, np.array(row)))
            found[start : start + len(shares)] += shares * evaluate([weight], None)[0]
        return found


def _part(value: Value, window: slice) -> Value:
    if isinstance(value, tuple):
        return tuple(_part(item, window) for item in value)
    return value[window] if np.ndim(value) and len(value) >= window.stop > 1 else value


def _varies_with_age(term: Term) -> bool:
    return any(
        node.value[1] in ("age", "progress") for node in find(term.arrival, "trait", "own")
    ) or bool(find(term.arrival, "density"))


@functools.lru_cache(maxsize=256)
def _arguments_and_needs(value: Expr) -> tuple[dict[str, Expr], list[tuple[Expr, str]]]:
    """Conditions on plain numbers were checked with the model."""
    needs = [
        need
        for need in distributions.requirements(value)
        if not is_constant(need[0]) or find(need[:1], "trait")
    ]
    return distributions.arguments(value), needs


def arrival_law(
    place: str, value: Expr, evaluate: Callable[[Sequence[Expr]], list[Value]]
) -> tuple[Any, int]:
    """The distribution of an arrival, and the number of origins over which it varies."""
    if value.op != "draw":
        (point,) = evaluate([value])
        if np.isnan(point).any():
            raise InputError(
                place, "it is not a number", "Check it over the whole range of the trait."
            )
        return laws.Points([point], [1.0]), np.size(point)
    arguments, needs = _arguments_and_needs(value)
    found = evaluate([*arguments.values(), *(condition for condition, _ in needs)])
    for met, (_, wording) in zip(found[len(arguments) :], needs, strict=True):
        if not np.all(met == 1):
            raise InputError(
                place,
                f"no {value.value[0]} distribution has these arguments",
                f"It needs {wording}, over the whole range.",
            )
    given = dict(zip(arguments, found, strict=False))
    law = quadrature.kernel_law(value.value[0], given)
    sizes = [
        np.size(x)
        for x in ([*law.values, *law.weights] if isinstance(law, laws.Points) else given.values())
    ]
    return law, max(sizes)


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
        if share > 1e-3
    ]
