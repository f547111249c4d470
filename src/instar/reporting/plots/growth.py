"""Plots of growth, structure and trajectories. Each paints one set of axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from instar.analysis.comparison.result import Comparison
from instar.analysis.growth.database import DatabaseAnalysis
from instar.analysis.growth.result import Analysis
from instar.analysis.simulation.result import Simulation
from instar.arrays import Floats
from instar.errors import Undefined
from instar.reporting.document import units
from instar.reporting.plots.style import BLUE, ORANGE, literal

_MOST_SERIES = 14


def _ticks(labels: Sequence[str], most: int = 20) -> tuple[list[int], list[str]]:
    positions = list(range(0, len(labels), -(-len(labels) // most)))
    return positions, [literal(labels[i]) for i in positions]


def legend(axes: Axes, handles: Sequence[Any], names: Sequence[str]) -> None:
    axes.legend(handles, [literal(name) for name in names], loc="upper left", bbox_to_anchor=(1, 1))


def elasticity(result: Analysis, axes: Axes) -> None:
    values, labels = result._needs("elasticity"), result._needs("classes")
    image = axes.imshow(
        np.ma.masked_equal(values, 0),
        cmap="viridis_r",
        vmin=min(values.min(), 0),
        interpolation="nearest",
    )
    if len(labels) > 40:  # single cells would be too small to see
        rows, columns = np.nonzero(values)
        axes.scatter(columns, rows, 14, values[rows, columns], marker="s", cmap=image.cmap, vmin=0)
    axes.set_xticks(*_ticks(labels, 12), rotation=40, ha="right")
    axes.set_yticks(*_ticks(labels))
    axes.set(
        title="Elasticity of " + ("\u03bb" if result._model.time == "discrete" else "r"),
        xlabel="from",
        ylabel="to",
    )
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    for i, j in zip(*np.nonzero(values), strict=True) if len(labels) <= 10 else ():
        shade = "white" if values[i, j] > 0.45 * values.max() else "black"
        axes.text(
            j,
            i,
            f"{values[i, j]:.3f}",
            ha="center",
            va="center",
            color=shade,
            size=9 - len(labels) // 3,
        )


def _pyramid(
    axes: Axes, totals: Mapping[str, float], by_age: Mapping[str, tuple[Floats, Floats]]
) -> None:
    """The youngest at the bottom, with each stage's ages if it has any."""
    labels: list[str] = []
    for position, (name, total) in enumerate(totals.items() if by_age else [("", 0.0)]):
        ages, values = by_age.get(name, (None, [total] if by_age else list(totals.values())))
        start = len(labels)
        labels += (
            list(totals)
            if not by_age
            else [name]
            if ages is None
            else [f"{name} {age:g}" for age in ages]
        )
        rows, colour = np.arange(start, len(labels)), f"C{position}"
        if len(rows) > 80:
            axes.fill_betweenx(rows, values, step="mid", color=colour, linewidth=0)
        else:
            axes.barh(rows, values, color=colour, height=0.85)
    axes.set_yticks(*_ticks(labels))
    axes.set_xlim(left=0)


def stable_pyramid(result: Analysis, axes: Axes) -> None:
    states = (result.by_state or {}).items()
    by_age = {
        name: (s.age, s.stable_distribution)
        for name, s in states
        if "age" in s and np.ndim(s.stable_distribution) == 1
    }
    _pyramid(
        axes,
        result._needs("stable_distribution"),
        by_age if result._model.time == "discrete" else {},
    )
    axes.set(title="Stable distribution", xlabel="share of the population")


def final_pyramid(result: Simulation, axes: Axes) -> None:
    totals = {name: float(result.series[name][-1]) for name in result._model.stages}
    if not totals or not np.isfinite(list(totals.values())).all():
        raise Undefined("the run has no final population")
    states = result._states.items()
    by_age = {n: (s.axes["age"], s.values[-1]) for n, s in states if list(s.axes) == ["age"]}
    _pyramid(axes, totals, by_age if result._model.time == "discrete" else {})
    axes.set(title=f"The population at t = {result.time[-1]:g}", xlabel="individuals")


def survivorship(result: Analysis, axes: Axes) -> None:
    table = result._needs("life_table")
    shown = (table.survivorship >= 1e-4) | (np.cumsum(table.share_of_R0[::-1])[::-1] > 0.01)
    ages = table.age[shown]
    axes.semilogy(ages, table.survivorship[shown], marker="o" if len(ages) < 40 else "", color=BLUE)
    axes.set(title="Survivorship and births by age", xlabel=f"age ({units(result._model)})")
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
    model = result._model
    shown = {name: result.series[name] for name in (*model.stages, *model.variables)}
    if len(shown) > _MOST_SERIES:
        shown = {"all stages": np.sum([result.series[name] for name in model.stages], axis=0)}
    shown = {
        name: np.where(np.abs(values) < 1e200, values, np.nan) for name, values in shown.items()
    }
    marker = "." if len(result.time) <= 60 else ""
    legend(
        axes,
        [axes.plot(result.time, values, marker=marker)[0] for values in shown.values()],
        list(shown),
    )
    stack = np.nan_to_num(np.array(list(shown.values())))
    peaks, typical = stack.max(axis=1), np.median(stack, axis=1)
    if (
        stack.min() >= 0
        and peaks.min() > 0
        and peaks.max() > 100 * max(typical.min(), 1e-3 * peaks.min())
    ):
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(
            max(stack[stack > 0].min(), 1e-6 * min(typical[typical > 0], default=peaks.min())) / 2,
            peaks.max() * 2,
        )
    axes.set(xlabel=f"time ({units(model)})", ylabel="number")


def contributions(result: Comparison, axes: Axes) -> None:
    if not result.effects:
        raise Undefined(result.undefined["effects"])
    tables = [
        {" & ".join(c.terms): c.contribution for c in effect.contributions}
        for effect in result.effects
    ]
    names = {name for table in tables for name in table}
    top = sorted(names, key=lambda name: (-max(abs(table.get(name, 0)) for table in tables), name))[
        :15
    ]
    height = 0.8 / len(tables)
    bars = [
        axes.barh(
            np.arange(len(top)) + (i + 0.5) * height - 0.4, [table.get(n, 0) for n in top], height
        )
        for i, table in enumerate(tables)
    ]
    axes.set_yticks(range(len(top)), [literal(name, 50) for name in top])
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(
        xlabel="contribution to the "
        + ("variance of \u03bb" if result.design == "random" else "difference in \u03bb")
    )
    legend(axes, bars, [effect.name for effect in result.effects])


def growth_rates(result: DatabaseAnalysis, axes: Axes) -> None:
    rates = result.to_pandas()["r"].dropna().to_numpy()
    axes.hist(np.clip(rates, -1.5, 1.5), bins=61, range=(-1.5, 1.5))
    axes.set(xlabel="log \u03bb per step (the end bars hold all beyond them)", ylabel="matrices")
