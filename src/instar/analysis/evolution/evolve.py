"""The `evolve` command."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from instar.analysis.evolution.result import Evolution
from instar.analysis.ranges import Ranges, read_ranges
from instar.analysis.stability.shared import steady_options
from instar.errors import InputError
from instar.expressions.trees import find
from instar.expressions.vocabulary import POPULATION
from instar.io.load import load
from instar.io.options import Reading
from instar.lifecycle.interpret import all_roots


def evolve(
    model: Any,
    trait: Ranges,
    *,
    stages: str | Sequence[str] | None = None,
    at: float | None = None,
    mesh: int | Mapping[str, int] | None = None,
    **reading: Unpack[Reading],
) -> Evolution:
    """Singular strategies, from the growth of rare mutants among residents at equilibrium.

    trait: "b=-35:-15" or {"b": (-35, -15)}; several evolve together.
    stages: the life cycle that evolves, if the trait acts on more than one.
    """
    model = load(model, **reading)
    if not model.variables and not find(all_roots(model), *POPULATION):
        raise InputError(
            "model",
            "nothing depends on density, so no resident settles",
            "Add crowding, or see how growth responds with analyze.",
        )
    return Evolution(
        model,
        steady_options(model, at, None, mesh)
        | {"trait": read_ranges(model, trait, "trait"), "stages": stages},
    )
