"""Observed series, matched to what a model predicts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.errors import InputError, Notice, listing, located
from instar.estimation.census.records import texts
from instar.io.tables.data_table import DataTable
from instar.model.environment import is_random
from instar.model.model import Model, rebuilt, scope_of
from instar.model.scope import as_parsed


class Observations(NamedTuple):
    model: Model
    """With a definition for whatever is observed and is not one of its series."""
    series: dict[str, str]
    """By label, the model's series."""
    times: Floats
    which: Ints
    values: Floats
    notices: list[Notice]


def time_column(table: DataTable, model: Model) -> str:
    unit = model.time_unit.removesuffix("s")
    for name in ("time", "t", unit, f"{unit}s", "day", "week", "month", "year", "step", "census"):
        if name and (position := table.find(name)) is not None:
            return table.names[position]
    raise InputError("data", f"no column is the time ({listing(table.names)})", "Head it time.")


def observations(
    model: Model, table: DataTable, observe: Mapping[str, str], start: float | None
) -> Observations:
    if any(map(is_random, model.inputs.values())):
        raise InputError("inputs", "fit is for deterministic models", "Give the inputs as records.")
    clock, notices = time_column(table, model), list[Notice]()
    times = table.numbers(clock)
    if start is None and np.nanmin(times, initial=np.inf) > 1000 and "year" in clock.casefold():
        start = float(np.nanmin(times))
        notices.append(Notice("start", f"The model's t = 0 is taken to be {start:g}."))
    times = times - (start or 0)
    if all(table.find(name) is not None for name in ("low", "high", "count")):
        columns = _size_classes(model, table)
    else:
        meanings = dict(observe) or {
            name: _meaning(model, name) for name in table.names if name != clock
        }
        columns = {name: (text, table.numbers(name)) for name, text in meanings.items() if text}
        if unused := [name for name, text in meanings.items() if name and not text]:
            notices.append(
                Notice(
                    "unused_columns",
                    "These columns are not series of the model, and are not used: "
                    f"{listing(unused)}.",
                )
            )
    if not columns:
        raise InputError(
            "data",
            "no column is a series of the model",
            f"Head one as {listing([*model.stages, *model.variables])} or total, or use "
            "--observe COLUMN=EXPRESSION.",
        )
    values = np.array([own for _, own in columns.values()])
    if gaps := int((~np.isfinite(values).any(axis=0) | np.isnan(times)).sum()):
        notices.append(
            Notice("left_out", f"{gaps} rows have no time or no observation, and are left out.")
        )
    which, rows = np.nonzero(np.isfinite(values) & np.isfinite(times))
    steps = times[rows] / model.step
    if (
        wrong := (steps < 0) | ((model.time == "discrete") & (np.abs(steps - steps.round()) > 1e-6))
    ).any():
        raise InputError(
            f"line {table.rows[rows[wrong][0]].line}",
            "its time is before 0, or between two censuses of the model",
            "Say which time is the model's 0 with --start.",
        )
    known = [*model.stages, *model.variables, *scope_of(model).population_defines()]
    series = {
        label: text if text in known else f"observed_{k}"
        for k, (label, (text, _)) in enumerate(columns.items())
    }
    if added := {series[label]: text for label, (text, _) in columns.items() if text not in known}:
        with located("observe"):
            model = rebuilt(model, define={**model.define, **added})
            if set(added) - set(scope_of(model).population_defines()):
                raise InputError(
                    "", "it depends on an individual's state", "Sum it with total(stage, ...)."
                )
    return Observations(model, series, times[rows], which, values[which, rows], notices)


def _meaning(model: Model, heading: str) -> str:
    names = {
        as_parsed(name).casefold(): name
        for name in (*model.stages, *model.variables, *scope_of(model).population_defines())
    }
    for spelling in (heading.casefold(), heading.casefold().removesuffix("s")):
        if spelling in names:
            return heading if heading in names.values() else names[spelling]
    if heading.casefold() == "total":
        return " + ".join(model.stages)
    return heading if heading.startswith(("total(", "entries(", "deaths(")) else ""


def _size_classes(model: Model, table: DataTable) -> dict[str, tuple[str, Floats]]:
    """From rows of a time, the limits of a class and its count."""
    sized = {
        name: next(iter(stage.state or ["age"]))
        for name, stage in model.stages.items()
        if stage.state or stage.ages
    }
    stages = (
        texts(table, "stage")
        if table.find("stage") is not None
        else [next(iter(sized)) if len(sized) == 1 else None] * len(table.rows)
    )
    found: dict[str, tuple[str, Floats]] = {}
    for k, (stage, low, high, count) in enumerate(
        zip(
            stages,
            *(table.numbers(name).tolist() for name in ("low", "high", "count")),
            strict=True,
        )
    ):
        if stage not in sized or not low < high:
            raise InputError(
                f"line {table.rows[k].line}",
                "it names no stage with a size or age, or its limits are not in order",
                "Give the columns time, stage, low, high and count.",
            )
        text = f"total({stage}, {low!r} <= {sized[stage]} < {high!r})"
        found.setdefault(f"{stage} {low:g} to {high:g}", (text, np.full(len(table.rows), np.nan)))[
            1
        ][k] = count
    return found


def predict(model: Model, names: list[str], times: Floats, rtol: float) -> Floats:
    """By name and time."""
    if model.time == "discrete":
        from instar.discrete.stepping.trajectory import project

        run, places = (
            project(model, float(times.max()), None, rtol, None),
            np.round(times / model.step).astype(int),
        )
    else:
        from instar.continuous.trajectory import integrate

        distinct, places = np.unique(np.append(times, 0), return_inverse=True)
        run, places = integrate(model, distinct, rtol, None), places[:-1]
    return np.array([run.series[name][places] for name in names])
