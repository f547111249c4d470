"""The `sweep` command."""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from instar.analysis.ranges import Ranges, named
from instar.analysis.result import LOCAL_OPTIONS, Result, Table, columns_to_table, plain, quantity
from instar.analysis.sweeps import designs
from instar.analysis.sweeps.checkpoint import Checkpoint
from instar.environment.weather import new_seed
from instar.errors import (
    ComputationError,
    InputError,
    InstarError,
    Notice,
    Undefined,
    listing,
    suggest,
)
from instar.io.files import PathLike
from instar.io.load import load
from instar.io.options import Reading
from instar.model import fields
from instar.model.model import Model
from instar.numerics.workers import as_finished, outcome_of
from instar.progress import progress
from instar.records import Record
from instar.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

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


class Sweep(Result):
    """One analysis at many values of the parameters."""

    _command = "sweep"
    _plain_keys = ("points", "results", "failures")

    def __init__(
        self,
        model: Model,
        options: Mapping[str, Any],
        points: Mapping[str, Any],
        found: list[dict[str, Any]],
        axes: Mapping[str, list[float]],
    ) -> None:
        super().__init__([model], options)
        self._axes, self._seed, self.points = axes, options["seed"], dict(points)
        names = dict.fromkeys(name for one in found for name in one.get("values", ()))
        self.results = {name: [one.get("values", {}).get(name) for one in found] for name in names}
        self.failures = [
            Record(point=k, message=one["failure"])
            for k, one in enumerate(found)
            if "failure" in one
        ]
        if len(self.failures) == len(found):
            raise InputError(
                "sweep",
                f"every point failed; the first with: {self.failures[0].message.rstrip('.')}",
                "Check the ranges and the options.",
            )
        if self.failures:
            self._notices.append(
                Notice(
                    "failed_points",
                    f"{len(self.failures)} of {len(found)} points failed. The first: "
                    f"{self.failures[0].message}",
                )
            )
        by_code: dict[str, list[str]] = {}
        for one in found:
            for code, message in {
                notice["code"]: notice["message"] for notice in one.get("warnings", ())
            }.items():
                by_code.setdefault(code, []).append(message)
            self._reasons |= {
                f"results.{key}": f"at some points {reason}"
                for key, reason in one.get("undefined", {}).items()
            }
        self._notices += [
            Notice(code, f"At {len(messages)} of {len(found)} points: {messages[0]}")
            for code, messages in by_code.items()
        ]

    def _numeric(self) -> dict[str, Any]:
        return {
            name: np.array(values, dtype=float)
            for name, values in self.results.items()
            if not any(isinstance(x, str) for x in values)
        }

    @quantity
    def sobol(self) -> dict[str, Record | None]:
        """For each result, the `first_order` and `total_order` index of each parameter."""
        if self._options["design"] != "sobol":
            raise Undefined("it needs the design sobol")
        return {
            name: self._attempt(f"sobol.{name}", functools.partial(self._indices, values))
            for name, values in self._numeric().items()
        }

    def _indices(self, values: Any) -> Record:
        from scipy.stats import sobol_indices

        if not np.isfinite(values).all() or not np.ptp(values):
            raise Undefined("the result is constant, or missing at some points")
        blocks = values.reshape(len(self.points) + 2, 1, -1)
        found = sobol_indices(
            func={"f_A": blocks[0], "f_B": blocks[1], "f_AB": blocks[2:]}, n=blocks.shape[2]
        )
        return Record(
            {
                key: dict(zip(self.points, np.ravel(getattr(found, key)).tolist(), strict=True))
                for key in ("first_order", "total_order")
            }
        )

    def _tables(self) -> dict[str, Table]:
        failed, count = (
            {one.point: one.message for one in self.failures},
            len(next(iter(self.points.values()))),
        )
        results = {
            f"result.{name}" if name in self.points else name: values
            for name, values in self.results.items()
        }
        return {
            "Sweep": columns_to_table(
                {**self.points, **results}
                | ({"failure": [failed.get(k) for k in range(count)]} if failed else {})
            )
        }

    def to_pandas(self) -> pd.DataFrame:
        """A row for each point."""
        return super().to_pandas().reset_index()

    def to_xarray(self) -> xr.Dataset:
        """A grid has a dimension for each parameter, and the other designs one for the points."""
        frame = self.to_pandas()
        return (
            frame.set_index(list(self._axes)) if self._axes else frame.rename_axis("point")
        ).to_xarray()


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
            checkpoint,
            plain([model.to_dict(), settings | {"threads": None}, __version__]),
            seed,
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
