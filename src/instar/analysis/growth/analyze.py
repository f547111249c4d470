"""The `analyze` command."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Unpack, overload

from instar import backends
from instar.analysis.command import Mesh, Names, Scheduler, Uncertainty, command
from instar.analysis.growth.matrices import DiscreteAnalysis
from instar.analysis.growth.result import Analysis
from instar.backends import Kind
from instar.discrete.demography.merge import Merge, merged
from instar.errors import InputError
from instar.io.load import load_plain
from instar.io.options import ModelLike, Reading
from instar.lifecycle.long_run.rarity import rare_in_average_year
from instar.model import fields
from instar.model.from_matrices import Counts
from instar.model.model import Model

if TYPE_CHECKING:
    from instar.analysis.stability.invasion import Invasion

_READERS = {
    "at": fields.real,
    "cycle": fields.positive,
    "rtol": fields.accuracy,
    "target": fields.positive,
    "vary": fields.text,
}


@overload
def analyze(
    model: ModelLike,
    *,
    at: float | None = None,
    cycle: float | None = None,
    rtol: float | None = None,
    mesh: Mesh | None = None,
    invader: None = None,
    newborn: str | Counts | None = None,
    target: float | None = None,
    vary: str | None = None,
    merge: Merge | None = None,
    uncertainty: Uncertainty | None = None,
    draws: int | None = None,
    seed: int | None = None,
    scheduler: Scheduler | None = None,
    **reading: Unpack[Reading],
) -> Analysis: ...
@overload
def analyze(
    model: ModelLike,
    *,
    invader: Names,
    average_year: bool = False,
    seed: int | None = None,
    at: float | None = None,
    rtol: float | None = None,
    mesh: Mesh | None = None,
    **reading: Unpack[Reading],
) -> Invasion: ...
@command
def analyze(
    model: ModelLike,
    *,
    at: float | None = None,
    cycle: float | None = None,
    rtol: float | None = None,
    mesh: Mesh | None = None,
    invader: Names | None = None,
    average_year: bool = False,
    newborn: str | Counts | None = None,
    target: float | None = None,
    vary: str | None = None,
    merge: Merge | None = None,
    uncertainty: Uncertainty | None = None,
    draws: int | None = None,
    seed: int | None = None,
    scheduler: Scheduler | None = None,
    **reading: Unpack[Reading],
) -> Analysis | Invasion:
    """Growth, generation time, lifespans, stable structure, sensitivities and transients.

    at: hold rates that change with time at this moment.
    cycle: the period of rates that repeat, for the growth over one period.
    rtol: the relative accuracy wanted, where there is a mesh (default 1e-6).
    mesh: a fixed number of midpoints for an integral projection model, or one for each stage.
    invader: stages or variables that are rare, while the rest are at their own equilibrium, or
        on their own course through any weather, seasons or cycles. The result is an `Invasion`.
    average_year: for an invader, hold the inputs still and the residents at equilibrium.
    newborn: the stage where life starts, or {stage: share}, in place of the model's own births.
    target, vary: find the value of a parameter, of an entry "from->to", or of a factor on all
        "survival" or "reproduction", that gives this lambda.
    merge: groups of stages to merge first, such as "small,medium" or {"rosette": ["a", "b"]}.
    uncertainty, draws, seed: {parameter: distribution} or a table of draws, which gives
        `intervals`. With a `scheduler` the draws are analysed on Dask.

    >>> round(analyze("two_stage").R0, 9)
    2.0
    """
    model = load_plain(model, **reading)
    given = {"at": at, "cycle": cycle, "rtol": rtol, "target": target, "vary": vary}
    options = fields.read_keys(given, _READERS) | {"newborn": newborn, "mesh": mesh}
    backends.check_mesh(model, mesh)
    if (target is None) != (vary is None):
        raise InputError(
            "target", "it goes together with vary", "Give both, as in --target 1 --vary q."
        )
    if invader is not None:
        from instar.analysis.stability.invasion_by_runs import invasion_of
        from instar.analysis.stability.rare_among import course_options

        if any(x is not None for x in (cycle, newborn, target, merge or None, uncertainty)):
            raise InputError(
                "invader",
                "it goes only with at, rtol, mesh, average_year and seed",
                "Leave the others out.",
            )
        return invasion_of(
            model, options | {"invader": invader} | course_options(average_year, seed)
        )
    if not model.stages:
        raise InputError("stages", "the model has only variables", "Use simulate.")
    result = analysis_of(merged(model, merge, at) if merge else model, options)
    result._given_models = [model]
    if uncertainty is not None:
        from instar.analysis.uncertainty import add_intervals

        chance = fields.read_keys(
            {"draws": draws, "seed": seed}, {"draws": fields.counting, "seed": fields.whole}
        )
        add_intervals(
            result,
            lambda drawn: analysis_of(drawn, options | {"target": None}),
            uncertainty,
            scheduler=scheduler,
            **chance,
        )
    return result


def analysis_of(model: Model, options: Mapping[str, Any]) -> Analysis:
    if backends.has_period_of_actions(model, "cycle" in options):
        from instar.analysis.growth.repeating import RepeatingAnalysis

        return RepeatingAnalysis(model, options)
    if "cycle" in options:
        from instar.analysis.growth.periodic import PeriodicAnalysis

        return PeriodicAnalysis(model, options)
    if not rare_in_average_year(model).is_linear:
        from instar.analysis.growth.proportions import ProportionalAnalysis

        return ProportionalAnalysis(model, options, analysis_of)
    return _ANALYSES[backends.kind_of(model)](model, options)


def _of_kernel(model: Model, options: Mapping[str, Any]) -> Analysis:
    from instar.analysis.growth.kernels import KernelAnalysis

    return KernelAnalysis(model, options)


def _in_continuous_time(model: Model, options: Mapping[str, Any]) -> Analysis:
    from instar.analysis.growth.continuous import ContinuousAnalysis

    return ContinuousAnalysis(model, options)


# The last two import their solvers only when called, so that a matrix is analysed quickly.
_ANALYSES: dict[Kind, Callable[[Model, Mapping[str, Any]], Analysis]] = {
    Kind.MATRIX: DiscreteAnalysis,
    Kind.KERNEL: _of_kernel,
    Kind.CONTINUOUS: _in_continuous_time,
}
