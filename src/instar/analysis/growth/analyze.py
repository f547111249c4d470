"""The `analyze` command."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack, cast

from instar.analysis.growth.matrices import DiscreteAnalysis
from instar.analysis.growth.result import Analysis
from instar.discrete.demography.merge import Merge, merged
from instar.discrete.kernels.mesh_choice import has_state, require_kernel
from instar.errors import InputError
from instar.io.load import load
from instar.io.options import Reading
from instar.model import fields
from instar.model.model import Model


def analyze(
    model: Any,
    *,
    at: float | None = None,
    cycle: float | None = None,
    rtol: float | None = None,
    mesh: int | Mapping[str, int] | None = None,
    invader: str | Sequence[str] | None = None,
    newborn: Any = None,
    target: float | None = None,
    vary: str | None = None,
    merge: Merge | None = None,
    uncertainty: Any = None,
    draws: int | None = None,
    seed: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Analysis:
    """Growth, generation time, lifespans, stable structure, sensitivities and transients.

    at: hold rates that change with time at this moment.
    cycle: the period of rates that repeat, for the growth over one period.
    rtol: the relative accuracy wanted, where there is a mesh (default 1e-6).
    mesh: a fixed number of midpoints for an integral projection model, or one for each stage.
    invader: stages or variables that are rare, while the rest are at their own equilibrium.
    newborn: the stage where life starts, or {stage: share}, in place of the model's own births.
    target, vary: find the value of a parameter, of an entry "from->to", or of a factor on all
        "survival" or "reproduction", that gives this lambda.
    merge: groups of stages to merge first, such as "small,medium" or {"rosette": ["a", "b"]}.
    uncertainty, draws, seed: {parameter: distribution} or a table of draws, which gives
        `intervals`. With a `scheduler` the draws are analysed on Dask.

    >>> round(analyze("two_stage").R0, 9)
    2.0
    """
    model = load(model, **reading)
    options = fields.read_keys(
        {"at": at, "cycle": cycle, "rtol": rtol, "target": target, "vary": vary},
        {
            "at": fields.real,
            "cycle": fields.positive,
            "rtol": fields.accuracy,
            "target": fields.positive,
            "vary": fields.text,
        },
    ) | {"newborn": newborn, "mesh": mesh}
    require_kernel(model, mesh)
    if (target is None) != (vary is None):
        raise InputError(
            "target", "it goes together with vary", "Give both, as in --target 1 --vary q."
        )
    if invader is not None:
        from instar.analysis.stability.invasion import Invasion

        if any(x is not None for x in (cycle, newborn, target, merge or None, uncertainty)):
            raise InputError(
                "invader", "it goes only with at, rtol and mesh", "Leave the others out."
            )
        return cast(Analysis, Invasion(model, options | {"invader": invader}))
    if not model.stages:
        raise InputError("stages", "the model has only variables", "Use simulate.")
    if merge:
        model = merged(model, merge, at)
    result = _analysis(model, options)
    if uncertainty is not None:
        from instar.analysis.uncertainty import add_intervals

        chance = fields.read_keys(
            {"draws": draws, "seed": seed}, {"draws": fields.counting, "seed": fields.whole}
        )
        add_intervals(
            result,
            lambda drawn: _analysis(drawn, options | {"target": None}),
            uncertainty,
            scheduler=scheduler,
            **chance,
        )
    return result


def _analysis(model: Model, options: dict[str, Any]) -> Analysis:
    if "cycle" in options:
        from instar.analysis.growth.periodic import PeriodicAnalysis

        return PeriodicAnalysis(model, options)
    if model.time == "discrete" and has_state(model):
        from instar.analysis.growth.kernels import KernelAnalysis

        return KernelAnalysis(model, options)
    if model.time == "discrete":
        return DiscreteAnalysis(model, options)
    from instar.analysis.growth.continuous import ContinuousAnalysis

    return ContinuousAnalysis(model, options)
