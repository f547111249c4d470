"""Plots of roots, branches and fitness."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from instar.backends import is_discrete
from instar.errors import Undefined
from instar.lifecycle.groups.families import families_of
from instar.reporting.plots.style import BLUE, COLOURS, RED, legend, literal, unit_label
from instar.reporting.reading import needed


def roots(result: Any, axes: Axes) -> None:
    if not result.roots:
        raise Undefined("there are no roots")
    real, imaginary = np.array(result.roots).T
    axes.plot([*real, *real], [*imaginary, *-imaginary], "o", color=BLUE)
    if is_discrete(result.context.model):
        turn = np.linspace(0, 2 * np.pi, 200)
        axes.plot(np.cos(turn), np.sin(turn), color=RED, linewidth=1)
        axes.set(aspect="equal", title="Multipliers: stable if all are inside the circle")
    else:
        axes.axvline(0, color=RED, linewidth=1)
        axes.set(title="Roots: stable if all are left of the line")
    axes.set(xlabel="real part", ylabel="imaginary part")


def branches(result: Any, axes: Axes) -> None:
    """Of the last stage or variable on the branch that has the most."""
    if not result.branches:
        raise Undefined("there is no equilibrium at the model's own value of the second parameter")
    fullest = max((branch.present for branch in result.branches), key=len)
    name = (fullest or list(result.branches[0]["values"]))[-1]
    family = families_of(result.context.model).family_of.get(name, name)
    name = family if family in result.branches[0]["values"] else name
    for branch in result.branches:
        values = np.array(branch["values"][name])
        stable = np.array(branch.stable, dtype=bool)
        axes.plot(branch.value, values, "--", color=BLUE, linewidth=1)
        axes.plot(branch.value, np.where(stable, values, np.nan), color=BLUE, linewidth=2.2)
    keys = {
        "stable": axes.plot([], color=BLUE, linewidth=2.2)[0],
        "unstable": axes.plot([], "--", color=BLUE, linewidth=1)[0],
    }
    for run in (run for run in result.attractor or () if name in run["min"]):
        (keys["range of the attractor"],) = axes.plot(
            [run.value] * 2, [run["min"][name], run["max"][name]], "_:", color="grey", linewidth=0.8
        )
    for point in result.points:
        axes.plot(point.value, point["values"][name], "o", color=RED)
        axes.annotate(
            point.kind,
            (point.value, point["values"][name]),
            xytext=(5, 6),
            textcoords="offset points",
        )
    legend(axes, list(keys.values()), list(keys))
    axes.set(title="Equilibria", xlabel=literal(result.parameter), ylabel=literal(name))


def boundaries(result: Any, axes: Axes) -> None:
    """Thick where stability changes. Dots are the points on the slices."""
    if not result.boundaries and not result.curves:
        raise Undefined("it needs a second parameter, and a bifurcation in the range")
    kinds = dict.fromkeys(one.kind for one in [*result.curves, *result.boundaries])
    colours = dict(zip(kinds, COLOURS, strict=False))
    keys = {kind: axes.plot([], "-", color=colour)[0] for kind, colour in colours.items()}
    for curve in result.curves:
        colour = colours[curve.kind]
        changes = np.array(curve.changes_stability, dtype=bool)
        axes.plot(curve.value, curve.second, "--", color=colour, linewidth=1)
        axes.plot(curve.value, np.where(changes, curve.second, np.nan), "-", color=colour, lw=2.2)
        if not changes.all():
            keys["unstable on both sides"] = axes.plot([], "--", color="grey", linewidth=1)[0]
    for point in result.boundaries:
        axes.plot(point.value, point.second, ".", color=colours[point.kind])
    legend(axes, list(keys.values()), list(keys))
    (first, across), (second, up) = result.context.options["vary"].items()
    axes.set(
        title="Boundaries", xlabel=literal(first), ylabel=literal(second), xlim=across, ylim=up
    )


def periods(result: Any, axes: Axes) -> None:
    cycling = [curve for curve in result.curves or () if curve.kind in ("hopf", "neimark-sacker")]
    if not cycling:
        raise Undefined("it needs a second parameter, and a boundary at which cycles start")
    for curve in cycling:
        changes = np.array(curve.changes_stability, dtype=bool)
        axes.plot(curve.second, curve.period, "--", color=BLUE, linewidth=1)
        axes.plot(curve.second, np.where(changes, curve.period, np.nan), "-", color=BLUE, lw=2.2)
    axes.set(
        title="The period of cycles at their onset",
        xlabel=literal(list(result.context.options["vary"])[1]),
        ylabel=f"period ({unit_label(result)})",
    )


def lyapunov(result: Any, axes: Axes) -> None:
    if not is_discrete(result.context.model) or not result.attractor:
        raise Undefined("it needs discrete time, and a range with no stable equilibrium")
    axes.plot(*np.array([(run.value, run.lyapunov) for run in result.attractor]).T, "o", color=BLUE)
    axes.axhline(0, color=RED, linewidth=1)
    axes.set(
        title="Largest Lyapunov exponent",
        xlabel=literal(result.parameter),
        ylabel="above zero is chaos",
    )


def invasibility(result: Any, axes: Axes) -> None:
    from scipy.interpolate import RegularGridInterpolator

    values = needed(result, "gradient").value
    name = literal(result.traits[0])
    # Dividing out the diagonal, where fitness is always zero, leaves a smooth surface to contour.
    with np.errstate(all="ignore"):
        slopes = result.invasibility.fitness / (values[:, None] - values)
    np.fill_diagonal(slopes, result.gradient.gradient)
    fine = np.linspace(values[0], values[-1], 400)
    grid = tuple(np.meshgrid(fine, fine, indexing="ij"))
    signs = np.sign(
        RegularGridInterpolator((values, values), slopes)(grid) * (fine[:, None] - fine)
    )
    axes.contourf(fine, fine, signs, levels=[-2, 0.5, 2], colors=["#f2f2f2", BLUE], alpha=0.6)
    for strategy in result.strategies:
        axes.plot(strategy.value, strategy.value, "o", color=RED)
    axes.set(
        title="Mutants invade in the blue regions",
        xlabel=f"resident's {name}",
        ylabel=f"mutant's {name}",
    )


def gradient(result: Any, axes: Axes) -> None:
    curve = needed(result, "gradient")
    axes.plot(curve.value, curve.gradient, color=BLUE)
    axes.axhline(0, color=RED, linewidth=1)
    axes.set(
        title="Selection gradient",
        xlabel=literal(result.traits[0]),
        ylabel="slope of invasion fitness",
    )
