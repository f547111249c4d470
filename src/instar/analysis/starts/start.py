"""The option `initial`, where it names a state and not counts."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from instar import backends
from instar.analysis.result import Result
from instar.analysis.simulation.result import Simulation
from instar.errors import InputError, Notice, brief, listing, located
from instar.evaluation.evaluate import constant
from instar.io.files import decode, read_bytes
from instar.lifecycle.groups.expansion import as_given
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.many_traits import refuse_mesh
from instar.model import fields
from instar.model.model import Model, rebuilt, standing_for, with_warnings

Rerun = Callable[..., Result]
_BURN_IN = "Run the model until it settles, and start from that run."
_TOTAL_RTOL = 2e-3
_USUAL_TOTAL = 100.0
"""For a stable start, if the model has no founders of its own."""


class Start(NamedTuple):
    """`option` is how a result's provenance records it."""

    source: Any
    option: Any


def start_from(initial: Any, rerun: Rerun) -> Start | None:
    """`rerun` is `simulate`, since a saved run keeps its model and options, not its state."""
    if isinstance(initial, str) and initial in ("equilibrium", "stable"):
        return Start(initial, initial)
    if isinstance(initial, Result):
        return Start(initial, initial.provenance)
    with located("initial"):
        if isinstance(initial, str | os.PathLike):
            initial = _saved(initial)
        if not isinstance(initial, Mapping):
            return None
        record = initial.get("provenance", initial)
        if not isinstance(record, Mapping) or not isinstance(record.get("command"), str):
            return None
        if record["command"] != "simulate":
            cause = f"it is a result of {record['command']}"
            raise InputError("", cause, "Give one of simulate, or write equilibrium or stable.")
        fields.require(record, "model", "options")
        options = {**fields.table(record["options"]), "seed": record.get("seed")}
        try:
            return Start(rerun(fields.table(record["model"]), **options), record)
        except TypeError:
            raise InputError(
                "", "its options are not those of simulate", "Save it again."
            ) from None


def _saved(path: str | os.PathLike[str]) -> Any:
    remedy = "Give counts, equilibrium, stable, or a run that was saved with -o run.json."
    if not os.path.exists(path):
        raise InputError("", f"there is no file {brief(str(path))}", remedy)
    try:
        saved = json.loads(decode(read_bytes(Path(path)), None))
    except (ValueError, RecursionError):
        saved = None
    if not isinstance(saved, dict) or "provenance" not in saved:
        raise InputError("", f"{path} is not a saved run", remedy)
    return saved


def started(model: Model, start: Start | None) -> Model:
    """A plain model at this start. Results still record the model that the user gave."""
    if start is None:
        return model
    with located("initial", ": "):
        found = _started(model, start.source)
    given = with_warnings(as_given(model), *found.warnings)
    return standing_for(given, found, found.parameters)


def _started(model: Model, source: Any) -> Model:
    from instar.analysis.starts import sources
    from instar.analysis.starts.founding import started_at
    from instar.analysis.starts.later import after

    notices = []
    if not isinstance(source, Simulation):
        model = _just_after_actions(model)
    if isinstance(source, Simulation):
        state = sources.at_end_of(source, model)
        elapsed = _elapsed(source.provenance)
        model = after(model, elapsed)
        mean = "the mean of " if (source.replicates or 1) > 1 else ""
        message = (
            f"The run goes on from {mean}the earlier one. Its time 0 is t = {elapsed:g} there."
        )
        notices.append(Notice("start", message))
    elif isinstance(source, str) and source == "stable":
        from instar.analysis.growth.analyze import analysis_of

        growth = analysis_of(model, {"newborn": None, "mesh": None})
        own = sources.values_at_start(model)
        total = sum(own[name] for name in model.stages) or _USUAL_TOTAL
        state = sources.in_stable_distribution(growth, total)
        notices += _about("The stable start", growth)
        notices.append(Notice("start", f"The run starts with a total of {total:g}."))
    else:
        steady = _equilibrium(model, source)
        state = sources.at_equilibrium(steady)
        notices += _about("The equilibrium", steady)
        if steady.stable is False:
            message = "The equilibrium at the start is unstable, so in time the run will leave it."
            notices.append(Notice("start", message))
    lives = life_cycle(model).lives
    if tabulated := [n for n in state.within if lives[n].state or not backends.is_discrete(model)]:
        message = f"The start within {listing(tabulated)} is interpolated, which error leaves out."
        notices.append(Notice("start", message))
    found = started_at(model, state)
    if state.within:
        _check_totals(sources.values_at_start(found), state.values, list(state.within))
    return with_warnings(found, *notices)


def _check_totals(
    found: Mapping[str, float], wanted: Mapping[str, float], names: list[str]
) -> None:
    """An engine integrates a density in its own way, and only over the stage's range."""
    for name in names:
        if not abs(found[name] - wanted[name]) <= _TOTAL_RTOL * wanted[name]:
            cause = f"{name} would start with {found[name]:g} in place of {wanted[name]:g}"
            remedy = "Some lie outside its range, or too close together. Give initial in the file."
            raise InputError("", cause, remedy)


def _just_after_actions(model: Model) -> Model:
    """The long run under repeating actions is known just after one of them, so one that repeats
    from t = 0 has happened."""
    from instar.lifecycle.long_run.actions.period import lasting, period_of, repeating, timings

    if not timings(lasting(model)):
        return model
    if period_of(repeating(model)).origin:
        cause = "the long run is known just after the actions, and t = 0 is not such a time"
        raise InputError("", cause, f"Leave out their start. Or: {_BURN_IN.lower()}")
    actions = dict(model.actions)
    for name, action in actions.items():
        if action.start and action.until is None and constant(model, action.start) == 0:
            actions[name] = replace(action, start=None)
    return rebuilt(model, actions=actions)


def _equilibrium(model: Model, source: Any) -> Any:
    from instar.analysis.stability.commands import equilibrium
    from instar.analysis.stability.equilibrium import Equilibrium

    steady = equilibrium(model) if isinstance(source, str) else source
    if not isinstance(steady, Equilibrium):
        raise InputError("", "it is neither a run nor an equilibrium", _BURN_IN)
    lives = life_cycle(steady.context.model).lives.values()
    remedy = "Make one run that is long enough to settle."
    refuse_mesh(lives, "starting from an equilibrium", remedy, backends.is_discrete(model))
    if backends.repeats_only_in_runs(steady.context.model):
        raise InputError("", "with actions, only a run finds the ages, sizes and past", _BURN_IN)
    if list(steady.context.model.stages) != list(model.stages):
        raise InputError(
            "", "it is the equilibrium of a model with other stages", "Keep them alike."
        )
    return steady


def _about(what: str, result: Result) -> list[Notice]:
    own = [notice for notice in result._notices if notice not in result.context.model.warnings]
    return [Notice(notice.code, f"{what}: {notice.message}") for notice in own]


def _elapsed(provenance: Mapping[str, Any]) -> float:
    """Since the first of a chain of runs began."""
    if provenance.get("command") != "simulate":
        return 0.0
    options, model = provenance["options"], provenance["model"]
    until = float(options["until"])
    if model["time"] == "discrete":  # which ends at the last census
        step = model.get("step", 1)
        until = step * int(until / step * (1 + 1e-9))
    earlier = options.get("initial")
    return until + (_elapsed(earlier) if isinstance(earlier, Mapping) else 0)
