"""The `sweep` command."""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np

from instar.analysis.command import Names, Scheduler, command, split_names
from instar.analysis.ranges import Ranges, named
from instar.analysis.result import LOCAL_OPTIONS, Result, plain
from instar.analysis.starts.start import start_from
from instar.analysis.sweeps import designs
from instar.analysis.sweeps.checkpoint import Checkpoint
from instar.analysis.sweeps.result import Sweep
from instar.discrete.projection.editing import with_values
from instar.environment.weather import new_seed
from instar.errors import (
    ComputationError,
    InputError,
    InstarError,
    Notice,
    suggest,
    unused_option,
)
from instar.io.files import PathLike
from instar.io.load import load_plain
from instar.io.options import ModelLike, Reading, TableLike
from instar.model import fields
from instar.model.model import Model
from instar.numerics.workers import as_finished, outcome_of
from instar.progress import progress
from instar.version import __version__

_MOST_MEASURES = 500


class _Question(NamedTuple):
    home: str
    """The module of `analysis` that has its command. Only the one that is needed is imported."""
    usual_measures: tuple[str, ...]


_QUESTIONS = {
    "analyze": _Question("growth.analyze", ("lambda", "r", "R0")),
    "equilibrium": _Question("stability.commands", ("values", "stable", "period")),
    "simulate": _Question("simulation.simulate", ("series",)),
    "viability": _Question(
        "viability.viability", ("extinction_probability", "expected_minimum_abundance")
    ),
    "bifurcate": _Question("stability.commands", ("points",)),
    "evolve": _Question("evolution.evolve", ("strategies",)),
}
_READERS = {
    "analysis": fields.one_of(*_QUESTIONS),
    "design": fields.one_of("grid", "lhs", "sobol"),
    "samples": fields.counting,
    "seed": fields.whole,
    "threads": fields.counting,
}


def _function(analysis: str) -> Callable[..., Result]:
    module = importlib.import_module(f"instar.analysis.{_QUESTIONS[analysis].home}")
    return getattr(module, analysis)


def _singles(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Of a series through time, its last value."""
    if isinstance(value, np.ndarray):
        if path.startswith("series."):
            yield path, value[-1]
    elif isinstance(value, Mapping | list):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _singles(item, f"{path}.{key}")
    else:
        yield path, value


def _measure(
    model: Model,
    analysis: str,
    options: Mapping[str, Any],
    wanted: Sequence[str],
    changes: Mapping[str, float],
) -> dict[str, Any]:
    try:
        result = _function(analysis)(with_values(model, changes), **options)
        found: dict[str, Any] = {}
        for path in wanted:
            found |= _values_under(result, analysis, path)
        if len(found) > _MOST_MEASURES:
            remedy = "Name a few, as in series.adult."
            raise InputError("measure", f"it has over {_MOST_MEASURES} values", remedy)
        # The sweep itself reports unused options, since it passes some of its own.
        unused = [unused_option(name, reason) for name, reason in result._unused.items()]
        return {
            "values": plain(found),
            "warnings": plain([notice for notice in result.warnings if notice not in unused]),
            "undefined": {key: why for key, why in result._reasons.items() if key in found},
            "unused": result._unused,
        }
    except (InstarError, ArithmeticError, np.linalg.LinAlgError) as error:
        return {"failure": str(error)}


def _values_under(result: Result, analysis: str, path: str) -> dict[str, Any]:
    key = path.partition(".")[0]
    attribute = "lambda_" if key == "lambda" else key
    if attribute not in (*result._keys(), "error"):
        remedy = suggest(key, [name.rstrip("_") for name in result._keys()], "keys")
        raise InputError("measure", f"{analysis} has no key {key!r}", remedy)
    values = _singles(getattr(result, attribute), key)
    return {name: x for name, x in values if f"{name}.".startswith(f"{path}.")} or {path: None}


def _arguments(analysis: str, given: Mapping[str, Any]) -> list[str]:
    """The names of the analysis's own options, once those given have been checked."""
    _, *parameters = inspect.signature(_function(analysis)).parameters.values()
    own = [item for item in parameters if item.name not in Reading.__annotations__]
    names = [item.name for item in own]
    for key in given:
        if key not in names or key in (*LOCAL_OPTIONS, "seed"):
            remedy = suggest(key, names, "options")
            raise InputError("options", f"{key!r} is not one to pass to {analysis}", remedy)
    for item in own:
        if item.default is item.empty and item.name not in given:
            remedy = f"Add --option {item.name}=VALUE."
            raise InputError("options", f"{analysis} needs {item.name}", remedy)
    return names


@command
def sweep(
    model: ModelLike,
    vary: Ranges = (),
    *,
    analysis: Literal[
        "analyze", "equilibrium", "simulate", "viability", "bifurcate", "evolve"
    ] = "analyze",
    options: Mapping[str, Any] | None = None,
    measure: Names = (),
    design: Literal["grid", "lhs", "sobol"] = "grid",
    samples: int = 256,
    scenarios: TableLike | None = None,
    seed: int | None = None,
    checkpoint: PathLike | None = None,
    threads: int | None = None,
    scheduler: Scheduler | None = None,
    **reading: Unpack[Reading],
) -> Sweep:
    """Repeat an analysis over values of the parameters. A point that fails does not stop the rest.

    vary: for a grid "q=1:10:19", "q=1,2,5" or {"q": [1, 2, 5]}; for the other designs, ranges.
        In place of a parameter it may name an entry "from->to", "survival" or "reproduction".
    analysis, options: which function to run, and its own arguments.
    measure: the keys to keep, with parts joined by dots, as in "cycles.adult.period".
    design, samples: "grid", a Latin hypercube ("lhs"), or "sobol" for Sobol indices.
    scenarios: in place of `vary`, a table with a column for each parameter.
    checkpoint: a file that keeps finished points; the same sweep resumes from it.
    scheduler: a Dask scheduler's address, or a client.

    >>> sweep("two_stage", "fertility=1,3").results["R0"]
    [1.0, 3.0]
    """
    start = None
    if analysis in ("simulate", "viability"):  # each point works out its own
        start = start_from(reading.get("initial"), _function("simulate"))
    if start:
        del reading["initial"]
    model = load_plain(model, **reading)
    passed = dict(options or {})
    given = {
        "analysis": analysis,
        "design": design,
        "samples": samples,
        "seed": seed,
        "threads": threads,
    }
    settings: dict[str, Any] = fields.read_keys(given, _READERS)
    if scenarios is not None and (vary or design != "grid"):
        cause = "they take the place of vary and design"
        raise InputError("scenarios", cause, "Give one or the other.")
    accepted = _arguments(analysis, passed)
    wanted = split_names(measure) or list(_QUESTIONS[analysis].usual_measures)

    points: dict[str, Any] = {}
    axes: dict[str, list[float]] = {}
    table_notices: list[Notice] = []
    if scenarios is not None:
        points, table_notices = designs.table_points(model, scenarios)
    elif design == "grid":
        axes = designs.grid_axes(model, vary)
        points = designs.grid_points(axes)
    settings |= {
        "vary": named(vary, "vary"),
        "options": passed,
        "measure": wanted,
        **({"initial": start.option} if start else {}),
        "scenarios": None if scenarios is None else points,
    }

    used_seed = new_seed() if seed is None else seed
    kept = None
    if checkpoint is not None:
        question = plain([model.to_dict(), settings | {"threads": None}, __version__])
        kept = Checkpoint(checkpoint, question, used_seed)
        used_seed = kept.seed
    points = points or designs.sampled_points(model, vary, design, samples, used_seed)
    table = np.column_stack(list(points.values())).tolist()
    rows = [dict(zip(points, row, strict=True)) for row in table]
    shared: dict[str, Any] = {
        key: value for key, value in (("seed", used_seed), ("threads", 1)) if key in accepted
    }
    if start:
        shared["initial"] = start.source
    work = functools.partial(_measure, model, analysis, passed | shared, wanted)
    found = _run(work, rows, kept, threads, scheduler)

    result = Sweep(model, settings | {"seed": used_seed}, points, found, axes)
    unused = next(one.get("unused", {}) for one in found if "failure" not in one)
    result._note_unused({name: unused[name] for name in passed if name in unused})
    if seed is not None and design == "grid" and ("seed" in unused or "seed" not in accepted):
        result._note_unused({"seed": "nothing here is random"})
    result._notices += table_notices
    return result


def _run(
    work: Callable[[Any], Any],
    rows: list[dict[str, float]],
    kept: Checkpoint | None,
    threads: int | None,
    scheduler: Any,
) -> list[dict[str, Any]]:
    found = dict(kept.done) if kept else {}
    waiting = [k for k in range(len(rows)) if k not in found]
    with progress("Sweeping", len(rows)) as advance:
        for position, future in as_finished(work, [rows[k] for k in waiting], threads, scheduler):
            try:
                found[waiting[position]] = outcome_of(future)
                if kept:
                    kept.add(waiting[position], found[waiting[position]])
            except ComputationError as error:  # a lost task is tried again on resuming
                found[waiting[position]] = {"failure": str(error)}
            advance(len(found))
    return [found[k] for k in range(len(rows))]
