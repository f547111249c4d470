"""From the words for one arriving trait to its distribution, and its shares on a mesh."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.discrete.kernels import quadrature
from instar.discrete.kernels.quadrature import Landing, Mesh
from instar.discrete.projection.transitions import Evaluate
from instar.environment import laws
from instar.errors import InputError, located
from instar.evaluation.operations import Value
from instar.expressions import distributions
from instar.expressions.trees import Expr, find, leaf


class Arrival(NamedTuple):
    """One trait of an outcome."""

    place: str
    trait: str
    value: Expr
    mesh: Mesh
    eviction: str

    def land(self, evaluate: Evaluate, origins: slice | Ints) -> Landing:
        def within(roots: Sequence[Expr]) -> list[Value]:
            # An array of parameters, as in a choice(), does not run over the origins.
            pairs = zip(roots, evaluate(roots, None), strict=True)
            return [own if root.op == "array" else _part(own, origins) for root, own in pairs]

        def density(points: Floats) -> Floats:
            (found,) = evaluate(self.value.args, {leaf("new", self.trait): points[:, None]})
            found = found + np.zeros((len(points), 1))
            return found[:, origins] if found.shape[1] > 1 else found

        if is_pdf(self.value):
            return quadrature.sampled(self.place, density, self.mesh, self.eviction)
        law, count = arrival_law(self.place, self.value, within)
        return quadrature.land(law, self.mesh, count, self.eviction)


def is_pdf(value: Expr) -> bool:
    return value.op == "draw" and value.value[0] == "pdf"


@functools.lru_cache(maxsize=256)
def is_dependent(value: Expr, trait: str) -> bool:
    """Whether the arrival of this trait reads the new value of another."""
    return any(node.value != trait for node in find([value], "new"))


def _part(value: Value, window: slice | Ints) -> Value:
    if isinstance(value, tuple):
        return tuple(_part(item, window) for item in value)
    if not isinstance(window, slice):
        return value[window] if np.ndim(value) else value
    return value[window] if np.ndim(value) and len(value) >= window.stop > 1 else value


@functools.lru_cache(maxsize=256)
def _arguments_and_needs(value: Expr) -> tuple[dict[str, Expr], list[tuple[Expr, str]]]:
    """Conditions on plain numbers were checked with the model."""
    needs = [
        need for need in distributions.requirements(value) if not distributions.is_fixed(need[0])
    ]
    return distributions.arguments(value), needs


def arrival_law(
    place: str, value: Expr, evaluate: Callable[[Sequence[Expr]], list[Value]]
) -> tuple[Any, int]:
    """The distribution of an arrival, and the number of origins over which it varies."""
    value = laws.chosen(value, lambda condition: evaluate([condition])[0])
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
    with located(place):
        law = quadrature.kernel_law(value.value[0], given)
    sizes = [
        np.size(x)
        for x in ([*law.values, *law.weights] if isinstance(law, laws.Points) else given.values())
    ]
    return law, max(sizes)
