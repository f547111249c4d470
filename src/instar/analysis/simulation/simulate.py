"""The `simulate` command."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from instar.analysis.simulation.result import Simulation
from instar.discrete.kernels.mesh_choice import require_kernel
from instar.discrete.stepping.trajectory import project
from instar.errors import InputError, Notice
from instar.io.load import load
from instar.io.options import Reading
from instar.model import fields
from instar.model.environment import is_random
from instar.model.model import with_warnings

if TYPE_CHECKING:
    pass

RANDOM_OPTIONS = {
    "replicates": fields.counting, "seed": fields.whole, "threads": fields.counting,
    "individuals": fields.flag, "step": fields.positive,
}  # fmt: skip
METHODS = ("delay", "ebt", "grid", "leslie", "exact", "leap")


def simulate(
    model: Any,
    until: float,
    *,
    every: float | None = None,
    rtol: float | None = None,
    method: str | None = None,
    mesh: int | Mapping[str, int] | None = None,
    individuals: bool = False,
    replicates: int | None = None,
    seed: int | None = None,
    step: float | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Simulation:
    """Run a model from its initial state to the time `until`, with output `every` time units.

    rtol: the relative accuracy wanted, where there is a mesh or a time step to choose.
    method: in continuous time "delay", "ebt", "grid" or "leslie"; by default the best that applies.
    mesh: a fixed number of midpoints for an integral projection model, or one for each stage.
    individuals: count whole individuals, by the `method` "exact" or "leap" (in leaps of `step`)
        if time is continuous.
    replicates, seed: for a run with chance in it. The series are then means.

    >>> simulate("two_stage", until=2).series["juvenile"].tolist()
    [0.0, 20.0, 10.0]
    """
    model = load(model, **reading)
    options = fields.read_keys(
        {"until": until, "every": every, "rtol": rtol, "method": method},
        {
            "until": fields.real,
            "every": fields.positive,
            "rtol": fields.accuracy,
            "method": fields.one_of(*METHODS),
        },
    )
    if options.get("until", -1) < 0:
        raise InputError("until", "it must be a time, 0 or later", "Give one, as in --until 100.")
    until, every = options["until"], options.get("every")
    require_kernel(model, options.setdefault("mesh", mesh))
    chance = {
        "individuals": individuals or None,
        "replicates": replicates,
        "seed": seed,
        "step": step,
        "threads": threads,
    }
    options |= fields.read_keys(chance, RANDOM_OPTIONS)
    if individuals or any(map(is_random, model.inputs.values())):
        from instar.analysis.simulation.random_simulation import RandomSimulation

        return RandomSimulation(model, options | {"scheduler": scheduler})
    if method in ("exact", "leap"):
        raise InputError("method", f"{method} is for whole individuals", "Add --individuals.")
    if (replicates or 1) > 1:
        model = with_warnings(
            model,
            Notice(
                "no_chance", "Nothing here is random, so one run stands for all. See --individuals."
            ),
        )
    if model.time == "continuous":
        from instar.continuous.trajectory import integrate, output_times

        return Simulation(
            model, options, integrate(model, output_times(model, until, every), rtol, method)
        )
    if method is not None:
        raise InputError("method", "these are methods for continuous time", "Leave it out.")
    return Simulation(model, options, project(model, until, every, rtol or 1e-6, mesh))
