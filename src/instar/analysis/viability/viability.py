"""The `viability` command."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Unpack, get_args

from numpy.typing import ArrayLike

from instar import backends
from instar.analysis.command import Names, Scheduler, Uncertainty, command, split_names
from instar.analysis.result import by_names
from instar.analysis.simulation.simulate import RANDOM_OPTIONS, simulate
from instar.analysis.starts.start import Start, start_from, started
from instar.analysis.uncertainty import parameter_draws
from instar.analysis.viability.result import Viability
from instar.environment.weather import new_seed
from instar.errors import InputError, Notice, located
from instar.io.options import ModelLike, Reading
from instar.io.several import load_several, unpacked
from instar.lifecycle.groups.expansion import expanded
from instar.model import fields
from instar.model.from_matrices import from_matrices
from instar.model.model import Model, rebuilt, with_warnings

Environments = Literal["resample", "cycle", "scenarios"]

DRAWS = 100
_READERS = {
    "until": fields.positive,
    "threshold": fields.real,
    "extinct_when": fields.text,
    "every": fields.positive,
    "method": fields.one_of(*backends.INDIVIDUAL_METHODS),
    "draws": fields.counting,
    **RANDOM_OPTIONS,
}


@command
def viability(
    *models: ModelLike | Iterable[ModelLike],
    until: float,
    threshold: float = 0,
    extinct_when: str | None = None,
    stages: Names | None = None,
    replicates: int = 1000,
    seed: int | None = None,
    every: float | None = None,
    individuals: bool | None = None,
    method: Literal["exact", "leap"] | None = None,
    step: float | None = None,
    scenario: Mapping[str, Mapping[str, Any]] | None = None,
    environments: Environments | None = None,
    weights: Sequence[float] | None = None,
    transitions: ArrayLike | None = None,
    uncertainty: Uncertainty | None = None,
    draws: int | None = None,
    threads: int | None = None,
    scheduler: Scheduler | None = None,
    **reading: Unpack[Reading],
) -> Viability:
    """The risk that the total of `stages` (by default all) falls to `threshold` by the time
    `until`. That counts from when it is first above the threshold, so that a run may start with
    a release. One that never gets above it has failed to establish, and counts as extinct.

    Several model files are scenarios, run on the same weather. Several matrices are environments,
    one of which is drawn at each step. They may come in a list. The files of U, F and C are one
    matrix, as in `analyze`, unless an option says that they are environments.
    extinct_when: a condition, such as "female == 0 or male == 0", in place of the threshold.
    individuals: whether to count whole individuals; by default, wherever births are apart.
    method, step: for individuals in continuous time, "exact" or "leap", and the length of a leap.
    scenario: {name: {parameter: value}}, further scenarios of the first model.
    environments: "resample" (with `weights` or Markov `transitions`), "cycle", or "scenarios" to
        treat matrices as scenarios.
    uncertainty, draws: {parameter: distribution} or a table of draws, and how many to use.
    """
    given = {
        "until": until,
        "threshold": threshold,
        "extinct_when": extinct_when,
        "replicates": replicates,
        "seed": seed,
        "every": every,
        "individuals": individuals,
        "method": method,
        "step": step,
        "threads": threads,
        "draws": draws,
    }
    options = {"seed": new_seed()} | fields.read_keys(given, _READERS)
    if extinct_when is not None and threshold:
        raise InputError("extinct_when", "it replaces the threshold", "Give one or the other.")
    options["stages"] = split_names(stages) if isinstance(stages, str) else stages
    with located("environments"):
        order = fields.one_of(*get_args(Environments))(environments or "resample")
    choices = {"environments": environments, "weights": weights, "transitions": transitions}
    chosen = [name for name, value in choices.items() if value is not None]

    if start := start_from(reading.get("initial"), simulate):
        del reading["initial"]
        options["initial"] = start.option
    loaded = list(map(expanded, load_several(unpacked(models), reading, at_least_two=bool(chosen))))
    if not loaded or not all(model.stages for model in loaded):
        raise InputError("viability", "it needs a model with stages", "Give one.")
    are_matrices = len(loaded) > 1 and all(map(backends.is_table, loaded))
    if order != "scenarios" and (are_matrices or chosen):
        scenarios = {"matrices": _as_environments(loaded, order, weights, transitions, start)}
    else:
        scenarios = by_names(loaded)
    unstarted = next(iter(scenarios.values()))
    scenarios = {name: started(model, start) for name, model in scenarios.items()}
    first = next(iter(scenarios.values()))
    with located("scenario"):
        further = fields.each(scenario or {}, fields.table)
    for name, changes in further.items():
        scenarios[name] = first.with_parameters(changes)
    notices: list[Notice] = []
    if uncertainty is not None:
        options["uncertainty"] = parameter_draws(
            first, uncertainty, draws or DRAWS, options["seed"], notices
        )

    result = Viability(scenarios, options | {"scheduler": scheduler}, unstarted)
    result._notices += notices
    if len(loaded) == 1:
        result._note_unused(dict.fromkeys(chosen, "there is only one model"))
    return result


def _as_environments(
    matrices: list[Model], order: str, weights: Any, transitions: Any, start: Start | None
) -> Model:
    first = matrices[0]
    message = f"The {len(matrices)} matrices are environments, of which one applies at each step."
    notices = [Notice("environments", message)]
    initial = None
    if backends.lacks_start(first) and not start:
        initial = [1] * len(first.stages)
        message = "The runs start with one individual in each stage. Choose with --initial."
        notices.append(Notice("initial", message))
    model = from_matrices(
        matrices,
        weights=weights,
        transitions=transitions,
        order=order,
        step=first.step,
        time_unit=first.time_unit,
        initial=initial,
    )
    if first.outcomes:
        model = rebuilt(model, outcomes=first.outcomes)
    return with_warnings(model, *notices)
