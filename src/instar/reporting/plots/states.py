"""Plots of distributions over age or size."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from instar.analysis.growth.result import Analysis
from instar.analysis.simulation.result import Simulation
from instar.arrays import Floats
from instar.errors import Undefined
from instar.numerics.trajectory import StateCourse
from instar.records import Record
from instar.reporting.document import units
from instar.reporting.plots.growth import legend
from instar.reporting.plots.style import BLUE, ORANGE, literal


def _main_stage(result: Simulation) -> tuple[str, StateCourse, Floats]:
    """The first stage with a state of its own, or failing that the first with any; and the
    times."""
    states = result._states
    if not states:
        raise Undefined("no stage has an age or a state")
    name = next((name for name in states if result._model.stages[name].state), next(iter(states)))
    times = states[name].time
    return name, states[name], result.time if times is None else times


def _first_trait(course: StateCourse) -> tuple[str, Floats, Floats]:
    """The density over the first trait, as far as anyone gets."""
    (trait, points), *others = course.axes.items()
    values = np.nan_to_num(course.values)
    if trait == "age" and others:  # sizes say more than whole ages
        (trait, points), *others = others
        values = values.sum(axis=1)
    if others:
        values = values @ np.gradient(others[0][1])
    occupied = np.flatnonzero((values > 1e-6 * values.max(axis=1, keepdims=True)).any(axis=0))
    if not len(occupied):
        raise Undefined("the stage is always empty")
    end = min(occupied[-1] + 3, len(points))
    return literal(trait), points[:end], values[:, :end]


def heat_map(result: Simulation, axes: Axes) -> None:
    name, course, times = _main_stage(result)
    trait, points, values = _first_trait(course)
    floor = values.max() * 1e-5
    image = axes.pcolormesh(
        times,
        points,
        np.maximum(values.T, floor),
        norm=LogNorm(floor),
        cmap="magma_r",
        shading="nearest",
        rasterized=True,
    )
    axes.figure.colorbar(image, ax=axes, label="density")
    axes.set(
        title=f"{literal(name)} by {trait}", xlabel=f"time ({units(result._model)})", ylabel=trait
    )


def snapshots(result: Simulation, axes: Axes) -> None:
    name, course, times = _main_stage(result)
    trait, points, values = _first_trait(course)
    picked = np.unique(np.linspace(0, len(times) - 1, 6).round().astype(int))
    shades = colormaps["viridis"](np.linspace(0.9, 0, len(picked)))
    lines = [
        axes.plot(points, values[i], color=shade)[0]
        for i, shade in zip(picked, shades, strict=True)
    ]
    legend(axes, lines, [f"t = {times[i]:g}" for i in picked])
    if values[picked].max() > 100 * np.median(values[picked].max(axis=0)):
        axes.set_yscale("log")
        axes.set_ylim(values[picked].max() * 1e-6, values[picked].max() * 2)
    axes.set(title=f"{literal(name)} at several times", xlabel=trait, ylabel="density")


def cohort_paths(result: Simulation, axes: Axes) -> None:
    name, course, times = _main_stage(result)
    if course.paths is None:
        raise Undefined("only the methods ebt and leslie follow cohorts")
    axes.plot(times, course.paths, color=BLUE, linewidth=0.8, linestyle="-")
    axes.set(
        title=f"Cohorts of {literal(name)}",
        xlabel=f"time ({units(result._model)})",
        ylabel=literal(next(iter(course.axes))),
    )


def stable_density(result: Analysis, axes: Axes) -> None:
    sized = [name for name in result._needs("by_state") if result._model.stages[name].state]
    if not sized:
        raise Undefined("no stage has a state")
    state = result._needs("by_state")[sized[0]]
    traits = [
        key for key in state if key not in ("stable_distribution", "reproductive_value", "weights")
    ]
    if state.stable_distribution is None:
        raise Undefined("there is no stable distribution")
    if state.stable_distribution.ndim == 3:
        state, traits = (
            Record(state | {"stable_distribution": state.stable_distribution.sum(axis=0)}),
            traits[1:],
        )
    axes.set(
        title=f"Stable distribution of {literal(sized[0])}",
        xlabel=literal(traits[-1 if state.stable_distribution.ndim == 2 else 0]),
    )
    if state.stable_distribution.ndim == 2:
        image = axes.pcolormesh(
            state[traits[1]],
            state[traits[0]],
            state.stable_distribution,
            cmap="magma_r",
            shading="nearest",
            rasterized=True,
        )
        axes.figure.colorbar(image, ax=axes, label="density")
        axes.set_ylabel(literal(traits[0]))
        return
    shown = (
        np.cumsum(state.stable_distribution[::-1])[::-1] > 1e-6 * state.stable_distribution.sum()
    )
    axes.plot(state[traits[0]][shown], state.stable_distribution[shown], color=BLUE)
    axes.set_ylabel("density", color=BLUE)
    if state.reproductive_value is not None:
        worth = axes.twinx()
        worth.plot(state[traits[0]][shown], state.reproductive_value[shown], color=ORANGE)
        worth.set_ylabel("reproductive value", color=ORANGE)
        worth.spines["right"].set_visible(True)
