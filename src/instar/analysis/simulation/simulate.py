"""The `simulate` command."""

from __future__ import annotations

from typing import Any, Literal, Unpack, get_args

from instar import backends
from instar.analysis.command import Mesh, Scheduler, command
from instar.analysis.simulation.result import Simulation
from instar.analysis.starts.start import start_from, started
from instar.errors import InputError, Notice
from instar.io.load import load_plain
from instar.io.options import ModelLike, Reading
from instar.model import fields
from instar.model.environment import is_random
from instar.model.model import with_warnings

Method = Literal["delay", "ebt", "grid", "leslie", "exact", "leap"]

RANDOM_OPTIONS = {
    "replicates": fields.counting,
    "seed": fields.whole,
    "threads": fields.counting,
    "individuals": fields.flag,
    "step": fields.positive,
}
_READERS = {
    "until": fields.real,
    "every": fields.positive,
    "rtol": fields.accuracy,
    "method": fields.one_of(*get_args(Method)),
    **RANDOM_OPTIONS,
}


@command
def simulate(
    model: ModelLike,
    until: float,
    *,
    every: float | None = None,
    rtol: float | None = None,
    method: Method | None = None,
    mesh: Mesh | None = None,
    individuals: bool = False,
    replicates: int | None = None,
    seed: int | None = None,
    step: float | None = None,
    threads: int | None = None,
    scheduler: Scheduler | None = None,
    **reading: Unpack[Reading],
) -> Simulation:
    """Run a model from its initial state to the time `until`, with output `every` time units.

    rtol: the relative accuracy wanted, where there is a mesh or a time step to choose.
    method: in continuous time "delay", "ebt", "grid" or "leslie"; by default the best that applies.
    mesh: a fixed number of midpoints for an integral projection model, or one for each stage.
    individuals: count whole individuals, by the `method` "exact" or "leap" (in leaps of `step`)
        if time is continuous.
    replicates, seed: for a run with chance in it. The series are then means.
    threads, scheduler: where the replicates are run. They never change the result.

    >>> simulate("two_stage", until=2).series["juvenile"].tolist()
    [0.0, 20.0, 10.0]
    """
    if start := start_from(reading.get("initial"), simulate):
        del reading["initial"]
    unstarted = load_plain(model, **reading)
    model = started(unstarted, start)
    given = {
        "until": until,
        "every": every,
        "rtol": rtol,
        "method": method,
        "individuals": individuals or None,
        "replicates": replicates,
        "seed": seed,
        "step": step,
        "threads": threads,
    }
    options: dict[str, Any] = fields.read_keys(given, _READERS) | {"mesh": mesh}
    options["initial"] = start and start.option
    if options.get("until", -1) < 0:
        raise InputError("until", "it must be a time, 0 or later", "Give one, as in --until 100.")
    backends.check_mesh(model, mesh)
    if individuals or any(map(is_random, model.inputs.values())):
        from instar.analysis.simulation.random_simulation import RandomSimulation

        return RandomSimulation(model, options | {"scheduler": scheduler})
    if (replicates or 1) > 1:
        message = "Nothing here is random, so one run stands for all. See --individuals."
        model = with_warnings(model, Notice("no_chance", message))
    if start and not isinstance(start.source, Simulation) and rtol is None and method is None:
        # The start is a density, which may call for a method that is less exact by default.
        rtol = backends.usual_rtol(unstarted)
    run = backends.run(model, options["until"], options.get("every"), rtol, method, mesh)
    return Simulation(model, options, run)
