"""Plots of growth, structure and trajectories. Each paints one set of axes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from instar.analysis.growth.result import Analysis
from instar.analysis.simulation.result import Simulation
from instar.arrays import Floats
from instar.backends import is_discrete
from instar.errors import Undefined
from instar.lifecycle.groups.expansion import as_given
from instar.reporting.plots.style import (
    BLUE,
    LARGEST_DRAWN,
    ORANGE,
    legend,
    literal,
    time_label,
    unit_label,
)
from instar.reporting.reading import needed, own_stages

if TYPE_CHECKING:
    from instar.analysis.comparison.result import Comparison
    from instar.analysis.growth.database import DatabaseAnalysis

_MOST_SERIES = 14
_MOST_MARKED = 60
"""A line with more points than this has no markers."""
_MOST_WRITTEN = 10
_MOST_VISIBLE = 40
"""With more classes, a matrix's cells are too small to write in, and then too small to see."""
_MOST_BARS = 80
_MOST_CONTRIBUTIONS = 15


def _ticks(labels: Sequence[str], most: int = 20) -> tuple[list[int], list[str]]:
    positions = list(range(0, len(labels), math.ceil(len(labels) / most)))
    return positions, [literal(labels[i]) for i in positions]


def elasticity(result: Analysis, axes: Axes) -> None:
    values = needed(result, "elasticity")
    labels = needed(result, "classes")
    image = axes.imshow(
        np.ma.masked_equal(values, 0),
        cmap="viridis_r",
        vmin=min(values.min(), 0),
        interpolation="nearest",
    )
    rows, columns = np.nonzero(values)
    if len(labels) > _MOST_VISIBLE:
        axes.scatter(columns, rows, 14, values[rows, columns], marker="s", cmap=image.cmap, vmin=0)
    if len(labels) <= _MOST_WRITTEN:
        size = 9 - len(labels) // 3
        for row, column in np.argwhere(values).tolist():
            value = values[row, column]
            shade = "white" if value > 0.45 * values.max() else "black"
            axes.text(column, row, f"{value:.3f}", ha="center", va="center", color=shade, size=size)
    axes.set_xticks(*_ticks(labels, 12), rotation=40, ha="right")
    axes.set_yticks(*_ticks(labels))
    growth = "\u03bb" if is_discrete(result.context.model) else "r"
    axes.set(title=f"Elasticity of {growth}", xlabel="from", ylabel="to")
    axes.figure.colorbar(image, ax=axes, shrink=0.8)


def _pyramid(
    axes: Axes, totals: Mapping[str, float], by_age: Mapping[str, tuple[Floats, Floats]]
) -> None:
    """The youngest at the bottom. If any stage has ages, each stage has its own colour."""
    groups: list[tuple[list[str], Any]] = []
    if by_age:
        for name, total in totals.items():
            if name in by_age:
                ages, values = by_age[name]
                groups.append(([f"{name} {age:g}" for age in ages], values))
            else:
                groups.append(([name], [total]))
    else:
        groups.append((list(totals), list(totals.values())))

    labels: list[str] = []
    for position, (names, values) in enumerate(groups):
        rows = len(labels) + np.arange(len(names))
        labels += names
        if len(rows) > _MOST_BARS:
            axes.fill_betweenx(rows, values, step="mid", color=f"C{position}", linewidth=0)
        else:
            axes.barh(rows, values, color=f"C{position}", height=0.85)
    axes.set_yticks(*_ticks(labels))
    axes.set_xlim(left=0)


def stable_pyramid(result: Analysis, axes: Axes) -> None:
    by_age = {}
    if is_discrete(result.context.model):
        for name, state in (result.by_state or {}).items():
            if state and "age" in state and np.ndim(state.stable_distribution) == 1:
                by_age[name] = (state.age, state.stable_distribution)
    _pyramid(axes, needed(result, "stable_distribution"), by_age)
    axes.set(title="Stable distribution", xlabel="share of the population")


def final_pyramid(result: Simulation, axes: Axes) -> None:
    model = result.context.model
    totals = {name: float(result.series[name][-1]) for name in own_stages(model)}
    if not totals or not np.isfinite(list(totals.values())).all():
        raise Undefined("the run has no final population")
    by_age = {}
    if is_discrete(model):
        for name, course in result.context.details().states.items():
            if list(course.axes) == ["age"]:
                by_age[name] = (course.axes["age"], course.values[-1])
    _pyramid(axes, totals, by_age)
    axes.set(title=f"The population at t = {result.time[-1]:g}", xlabel="individuals")


def survivorship(result: Analysis, axes: Axes) -> None:
    table = needed(result, "life_table")
    births_to_come = np.cumsum(table.share_of_R0[::-1])[::-1]
    shown = (table.survivorship >= 1e-4) | (births_to_come > 0.01)
    ages = table.age[shown]
    axes.semilogy(ages, table.survivorship[shown], marker="o" if len(ages) < 40 else "", color=BLUE)
    axes.set(title="Survivorship and births by age", xlabel=f"age ({unit_label(result)})")
    axes.set_ylabel("share still alive", color=BLUE)
    if table.share_of_R0.any() and len(ages) > 1:
        births = axes.twinx()
        births.fill_between(
            ages, table.share_of_R0[shown], step="mid", color=ORANGE, alpha=0.35, linewidth=0
        )
        births.set_ylabel("share of R0", color=ORANGE)
        births.set_ylim(bottom=0)
        births.spines["right"].set_visible(True)


def trajectories(result: Simulation, axes: Axes) -> None:
    model = result.context.model
    shown = {name: result.series[name] for name in (*model.stages, *model.variables)}
    if len(shown) > _MOST_SERIES:
        names = (*own_stages(model), *as_given(model).variables)
        shown = {name: result.series[name] for name in names if name in result.series} or shown
    if len(shown) > _MOST_SERIES:
        shown = {"all stages": np.sum([result.series[name] for name in model.stages], axis=0)}
    series = np.array(list(shown.values()))
    series = np.where(np.abs(series) < LARGEST_DRAWN, series, np.nan)
    marker = "." if len(result.time) <= _MOST_MARKED else ""
    legend(axes, axes.plot(result.time, series.T, marker=marker), list(shown))
    _use_logs_if_wide(axes, np.nan_to_num(series))
    axes.set(xlabel=time_label(result), ylabel="number")


def _use_logs_if_wide(axes: Axes, series: Floats) -> None:
    """If the highest peak would flatten a series' typical values, show six decades below those."""
    peaks = series.max(axis=1)
    typical = np.median(series, axis=1)
    is_positive = series.min() >= 0 and peaks.min() > 0
    if is_positive and peaks.max() > 100 * max(typical.min(), 1e-3 * peaks.min()):
        floor = 1e-6 * min(typical[typical > 0], default=peaks.min())
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(max(series[series > 0].min(), floor) / 2, peaks.max() * 2)


def contributions(result: Comparison, axes: Axes) -> None:
    if not result.effects:
        raise Undefined(result.undefined["effects"])
    tables = [
        {" & ".join(own.terms): own.contribution for own in effect.contributions}
        for effect in result.effects
    ]
    names = sorted({name for table in tables for name in table})
    names.sort(key=lambda name: -max(abs(table.get(name, 0)) for table in tables))
    names = names[:_MOST_CONTRIBUTIONS]
    height = 0.8 / len(tables)
    bars = []
    for position, table in enumerate(tables):
        rows = np.arange(len(names)) + (position + 0.5) * height - 0.4
        bars.append(axes.barh(rows, [table.get(name, 0) for name in names], height))
    axes.set_yticks(range(len(names)), [literal(name, 50) for name in names])
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    measure = "variance of" if result.design == "random" else "difference in"
    axes.set(xlabel=f"contribution to the {measure} \u03bb")
    legend(axes, bars, [effect.name for effect in result.effects])


def growth_rates(result: DatabaseAnalysis, axes: Axes) -> None:
    rates = result.to_pandas()["r"].dropna().to_numpy()
    axes.hist(np.clip(rates, -1.5, 1.5), bins=61, range=(-1.5, 1.5))
    axes.set(xlabel="log \u03bb per step (the end bars hold all beyond them)", ylabel="matrices")
