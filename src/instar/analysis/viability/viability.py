"""The `viability` command."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from instar.analysis import uncertainty as uncertain
from instar.analysis.comparison.compare import named
from instar.analysis.simulation.simulate import RANDOM_OPTIONS
from instar.analysis.viability.result import Viability
from instar.environment.weather import new_seed
from instar.errors import InputError, Notice, located
from instar.io.load import load
from instar.io.options import Reading
from instar.model import fields
from instar.model.from_matrices import from_matrices
from instar.model.matrix import MatrixStages
from instar.model.model import Model, with_warnings

if TYPE_CHECKING:
    pass


def viability(
    *models: Any,
    until: float,
    threshold: float = 0,
    stages: str | Sequence[str] | None = None,
    replicates: int = 1000,
    seed: int | None = None,
    every: float | None = None,
    individuals: bool | None = None,
    method: str | None = None,
    step: float | None = None,
    scenario: Mapping[str, Mapping[str, Any]] | None = None,
    environments: str | None = None,
    weights: Sequence[float] | None = None,
    transitions: Any = None,
    uncertainty: Any = None,
    draws: int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Viability:
    """The risk that the total of `stages` (by default all) falls to `threshold` by the time
    `until`.

    Several model files are scenarios, run on the same weather. Several matrices are environments,
    one of which is drawn at each step.
    individuals: whether to count whole individuals; by default, wherever births are apart.
    method, step: for individuals in continuous time, "exact" or "leap", and the length of a leap.
    scenario: {name: {parameter: value}}, further scenarios of the first model.
    environments: "resample" (with `weights` or Markov `transitions`), "cycle", or "scenarios" to
        treat matrices as scenarios.
    uncertainty, draws: {parameter: distribution} or a table of draws, and how many to use.
    """
    given = {"until": until, "threshold": threshold, "replicates": replicates, "seed": seed,
    "every": every,
             "individuals": individuals, "method": method, "step": step, "threads": threads,
             "draws": draws}  # fmt: skip
    readers = {
        "until": fields.positive,
        "threshold": fields.real,
        "every": fields.positive,
        "method": fields.one_of("exact", "leap"),
        "draws": fields.counting,
    }
    options = {"seed": new_seed()} | fields.read_keys(given, readers | RANDOM_OPTIONS)
    options["stages"] = (
        [name.strip() for name in stages.split(",")] if isinstance(stages, str) else stages
    )
    loaded = _scenarios(
        models[0] if len(models) == 1 and isinstance(models[0], tuple) else models,
        environments,
        weights,
        transitions,
        reading,
    )
    first = next(iter(loaded.values()))
    loaded |= {name: first.with_parameters(changes) for name, changes in (scenario or {}).items()}
    if uncertainty is not None:
        options["uncertainty"] = uncertain.parameter_draws(
            first, uncertainty, draws or 100, options["seed"]
        )
    return Viability(loaded, options | {"scheduler": scheduler})


def _scenarios(
    sources: Sequence[Any],
    environments: str | None,
    weights: Any,
    transitions: Any,
    reading: Reading,
) -> dict[str, Model]:
    loaded = [load(source, **reading) for source in sources]
    if not loaded or not all(model.stages for model in loaded):
        raise InputError("viability", "it needs a model with stages", "Give one.")
    with located("environments"):
        order = fields.one_of("resample", "cycle", "scenarios")(environments or "resample")
    matrices = len(loaded) > 1 and all(isinstance(model.stages, MatrixStages) for model in loaded)
    if order == "scenarios" or not (
        matrices or environments or weights is not None or transitions is not None
    ):
        return named(loaded)
    first = loaded[0]
    unstarted = isinstance(first.stages, MatrixStages) and first.stages.initial is None
    model = from_matrices(loaded, weights=weights, transitions=transitions, order=order,
    step=first.step, time_unit=first.time_unit,
                          initial=[1] * len(first.stages) if unstarted else None)  # fmt: skip
    notices = [
        Notice(
            "environments",
            f"The {len(loaded)} matrices are environments, of which one applies at each step.",
        )
    ]
    notices += [
        Notice(
            "initial", "The runs start with one individual in each stage. Choose with --initial."
        )
    ] * unstarted
    return {"matrices": with_warnings(model, *notices)}
