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
from instar.lifecycle.groups.expansion import as_given
from instar.numerics.trajectory import StateCourse
from instar.reporting.plots.style import BLUE, ORANGE, heat, legend, literal, time_label
from instar.reporting.reading import needed

_NOT_TRAITS = ("stable_distribution", "reproductive_value", "weights")
_NEGLIGIBLE = 1e-6
"""A share of a distribution that is too small to draw."""


def _main_stage(result: Simulation) -> tuple[str, StateCourse, Floats]:
    """The first stage with a state of its own, or failing that the first with any; and the
    times."""
    states = result.context.details().states
    if not states:
        raise Undefined("no stage has an age or a state")
    stages = result.context.model.stages
    name = next((name for name in states if stages[name].state), next(iter(states)))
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
    occupied = np.flatnonzero(
        (values > _NEGLIGIBLE * values.max(axis=1, keepdims=True)).any(axis=0)
    )
    if not len(occupied):
        raise Undefined("the stage is always empty")
    end = min(occupied[-1] + 3, len(points))
    return literal(trait), points[:end], values[:, :end]


def heat_map(result: Simulation, axes: Axes) -> None:
    name, course, times = _main_stage(result)
    trait, points, values = _first_trait(course)
    floor = values.max() * 1e-5
    image = heat(axes, times, points, np.maximum(values.T, floor), norm=LogNorm(floor))
    axes.figure.colorbar(image, ax=axes, label="density")
    axes.set(title=f"{literal(name)} by {trait}", xlabel=time_label(result), ylabel=trait)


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
        axes.set_ylim(values[picked].max() * _NEGLIGIBLE, values[picked].max() * 2)
    axes.set(title=f"{literal(name)} at several times", xlabel=trait, ylabel="density")


def cohort_paths(result: Simulation, axes: Axes) -> None:
    name, course, times = _main_stage(result)
    if course.paths is None:
        raise Undefined("only the methods ebt and leslie follow cohorts")
    axes.plot(times, course.paths, color=BLUE, linewidth=0.8, linestyle="-")
    axes.set(
        title=f"Cohorts of {literal(name)}",
        xlabel=time_label(result),
        ylabel=literal(next(iter(course.axes))),
    )


def stable_density(result: Analysis, axes: Axes) -> None:
    """Of the first stage with a state: a curve over one axis, or a map over two."""
    by_state = needed(result, "by_state")
    stages = {**as_given(result.context.model).stages, **result.context.model.stages}
    name = next((name for name, own in by_state.items() if own and stages[name].state), None)
    if name is None:
        raise Undefined("no stage has a state")
    state = by_state[name]
    density = state.stable_distribution
    if density is None:
        raise Undefined("there is no stable distribution")
    traits = [key for key in state if key not in _NOT_TRAITS]
    if density.ndim == 3:  # two traits, summed over age
        density = density.sum(axis=0)
        traits = traits[1:]
    axes.set_title(f"Stable distribution of {literal(name)}")

    if density.ndim == 2:
        upward, across = traits
        image = heat(axes, state[across], state[upward], density)
        axes.figure.colorbar(image, ax=axes, label="density")
        axes.set(xlabel=literal(across), ylabel=literal(upward))
        return
    shown = np.cumsum(density[::-1])[::-1] > _NEGLIGIBLE * density.sum()
    points = state[traits[0]][shown]
    axes.plot(points, density[shown], color=BLUE)
    axes.set_xlabel(literal(traits[0]))
    axes.set_ylabel("density", color=BLUE)
    if state.reproductive_value is not None:
        right = axes.twinx()
        right.plot(points, state.reproductive_value[shown], color=ORANGE)
        right.set_ylabel("reproductive value", color=ORANGE)
        right.spines["right"].set_visible(True)
