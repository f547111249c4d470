"""The `evolve` command."""

from __future__ import annotations

from typing import Unpack

from instar.analysis.command import Mesh, Names, command
from instar.analysis.evolution.result import Evolution
from instar.analysis.ranges import Ranges, read_ranges
from instar.analysis.stability.rare_among import course_options
from instar.analysis.stability.shared import steady_options
from instar.backends import refuse_actions
from instar.errors import InputError
from instar.expressions.trees import find
from instar.expressions.vocabulary import POPULATION
from instar.io.load import load_plain
from instar.io.options import ModelLike, Reading
from instar.lifecycle.interpret import all_roots


@command
def evolve(
    model: ModelLike,
    trait: Ranges,
    *,
    stages: Names | None = None,
    at: float | None = None,
    mesh: Mesh | None = None,
    average_year: bool = False,
    seed: int | None = None,
    **reading: Unpack[Reading],
) -> Evolution:
    """Singular strategies, from the long-run growth of rare mutants among residents.

    trait: "b=-35:-15" or {"b": (-35, -15)}; several evolve together.
    stages: the life cycle that evolves, if the trait acts on more than one.
    at, mesh: as for `equilibrium`.
    average_year: hold the inputs still and the residents at equilibrium. Otherwise mutants follow
        the residents' own course through any weather, seasons or cycles.
    seed: of that weather (default 0).
    """
    model = load_plain(model, **reading)
    refuse_actions(model, "the analysis of evolution")
    if not model.variables and not find(all_roots(model), *POPULATION):
        raise InputError(
            "model",
            "nothing depends on density, so no resident settles",
            "Add crowding, or see how growth responds with analyze.",
        )
    return Evolution(
        model,
        steady_options(model, at, None, mesh)
        | course_options(average_year, seed)
        | {"trait": read_ranges(model, trait, "trait"), "stages": stages},
    )
