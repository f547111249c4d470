"""The `sweep` command."""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from instar.analysis.ranges import Ranges, named
from instar.analysis.result import LOCAL_OPTIONS, plain
from instar.analysis.sweeps import designs
from instar.analysis.sweeps.checkpoint import Checkpoint
from instar.analysis.sweeps.result import Sweep
from instar.environment.weather import new_seed
from instar.errors import ComputationError, InputError, InstarError, Notice, listing, suggest
from instar.io.files import PathLike
from instar.io.load import load
from instar.io.options import Reading
from instar.model import fields
from instar.model.model import Model
from instar.numerics.workers import as_finished, outcome_of
from instar.progress import progress
from instar.version import __version__

if TYPE_CHECKING:
    pass

_USUAL = {
    "analyze": ("lambda", "r", "R0"),
    "equilibrium": ("values", "stable", "period"),
    "simulate": ("series",),
    "viability": ("extinction_probability", "expected_minimum_abundance"),
    "bifurcate": ("points",),
    "evolve": ("strategies",),
}
_MOST_MEASURES = 500


def _function(analysis: str) -> Callable[..., Any]:
    return getattr(importlib.import_module("instar"), analysis)


def _singles(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Of a series through time, its last value."""
    if isinstance(value, np.ndarray):
        yield from [(path, value[-1])] if path.startswith("series.") else ()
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
        result = _function(analysis)(model.with_parameters(changes), **options)
        found: dict[str, Any] = {}
        for path in wanted:
            key = path.partition(".")[0]
            if (attribute := key + "_" * (key == "lambda")) not in (*result._keys(), "error"):
                raise InputError(
                    "measure",
                    f"{analysis} has no key {key!r}",
                    suggest(key, [k.rstrip("_") for k in result._keys()], "keys"),
                )
            own = {
                name: x
                for name, x in _singles(getattr(result, attribute), key)
                if f"{name}.".startswith(f"{path}.")
            }
            found |= own or {path: None}
        if len(found) > _MOST_MEASURES:
            raise InputError(
                "measure", f"it has over {_MOST_MEASURES} values", "Name a few, as in series.adult."
            )
        reasons = {key: reason for key, reason in result._reasons.items() if key in found}
        return {"values": plain(found), "warnings": plain(result.warnings), "undefined": reasons}
    except (InstarError, ArithmeticError, np.linalg.LinAlgError) as error:
        return {"failure": str(error)}


def _arguments(analysis: str, given: Mapping[str, Any]) -> list[str]:
    own = list(inspect.signature(_function(analysis)).parameters.values())[1:-1]
    names = [item.name for item in own]
    for key in (key for key in given if key not in names or key in (*LOCAL_OPTIONS, "seed")):
        raise InputError(
            "options", f"{key!r} is not one to pass to {analysis}", suggest(key, names, "options")
        )
    for item in (item for item in own if item.default is item.empty and item.name not in given):
        raise InputError(
            "options", f"{analysis} needs {item.name}", f"Add --option {item.name}=VALUE."
        )
    return names


def sweep(
    model: Any,
    vary: Ranges = (),
    *,
    analysis: str = "analyze",
    options: Mapping[str, Any] | None = None,
    measure: str | Sequence[str] = (),
    design: str = "grid",
    samples: int = 256,
    scenarios: Any = None,
    seed: int | None = None,
    checkpoint: PathLike | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Sweep:
    """Repeat an analysis over values of the parameters. A point that fails does not stop the rest.

    vary: for a grid "q=1:10:19", "q=1,2,5" or {"q": [1, 2, 5]}; for the other designs, ranges.
    analysis, options: which function to run, and its own arguments.
    measure: the keys to keep, with parts joined by dots, as in "cycles.adult.period".
    design, samples: "grid", a Latin hypercube ("lhs"), or "sobol" for Sobol indices.
    scenarios: in place of `vary`, a table with a column for each parameter.
    checkpoint: a file that keeps finished points; the same sweep resumes from it.
    scheduler: a Dask scheduler's address, or a client.

    >>> sweep("two_stage", "fertility=1,3").results["R0"]
    [1.0, 3.0]
    """
    model, given = load(model, **reading), dict(options or {})
    settings: dict[str, Any] = fields.read_keys(
        {
            "analysis": analysis,
            "design": design,
            "samples": samples,
            "seed": seed,
            "threads": threads,
        },
        {
            "analysis": fields.one_of(*_USUAL),
            "design": fields.one_of("grid", "lhs", "sobol"),
            "samples": fields.counting,
            "seed": fields.whole,
            "threads": fields.counting,
        },
    )
    if scenarios is not None and (vary or design != "grid"):
        raise InputError(
            "scenarios", "they take the place of vary and design", "Give one or the other."
        )
    accepted, axes, unused = _arguments(analysis, given), dict[str, list[float]](), list[str]()
    wanted = [
        name.strip() for name in (measure.split(",") if isinstance(measure, str) else measure)
    ] or list(_USUAL[analysis])
    points: dict[str, Any] = {}
    if scenarios is not None:
        points, unused = designs.table_points(model, scenarios)
    elif design == "grid":
        points = designs.grid_points(axes := designs.grid_axes(model, vary))
    settings |= {
        "vary": named(vary, "vary"),
        "options": given,
        "measure": wanted,
        "scenarios": None if scenarios is None else points,
    }
    seed, kept = new_seed() if seed is None else seed, None
    if checkpoint is not None:
        kept = Checkpoint(
            checkpoint, plain([model.to_dict(), settings | {"threads": None}, __version__]), seed
        )
        seed = kept.seed
    points = points or designs.sampled_points(model, vary, design, samples, seed)
    rows = [
        dict(zip(points, row, strict=True))
        for row in np.column_stack(list(points.values())).tolist()
    ]
    shared = {key: value for key, value in (("seed", seed), ("threads", 1)) if key in accepted}
    found = _run(
        functools.partial(_measure, model, analysis, given | shared, wanted),
        rows,
        kept,
        threads,
        scheduler,
    )
    result = Sweep(model, settings | {"seed": seed}, points, found, axes)
    if unused:
        result._notices.append(
            Notice(
                "unused_columns",
                f"These columns are not parameters, and are not used: {listing(unused)}.",
            )
        )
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
