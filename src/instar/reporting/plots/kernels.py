"""Plots of an integral projection model's kernel and rates."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from instar.reporting.plots.style import BLUE, ORANGE, heat, literal
from instar.reporting.reading import needed


def _surface(result: Any, axes: Axes, key: str, title: str, power: float) -> None:
    """A `power` under 1 brings out the faint parts of the surface."""
    surface = needed(result, "kernel")
    image = heat(axes, surface.nodes, surface.nodes, surface[key], norm=PowerNorm(power, 0))
    axes.axline((surface.nodes[0],) * 2, slope=1, color="grey", linewidth=0.7, linestyle=":")
    axes.figure.colorbar(image, ax=axes)
    axes.set(
        title=title, xlabel=f"{literal(surface.trait)} now", ylabel=f"{literal(surface.trait)} next"
    )


def kernel(result: Any, axes: Axes) -> None:
    _surface(result, axes, "kernel", "Kernel", power=0.2)


def elasticity(result: Any, axes: Axes) -> None:
    _surface(result, axes, "elasticity", "Elasticity of \u03bb", power=1)


def rates(result: Any, axes: Axes) -> None:
    """Survival and offspring against the first trait."""
    curves = result.context.details()
    right = axes.twinx()
    right.spines["right"].set_visible(True)
    for own, key, colour in ((axes, "survival", BLUE), (right, "offspring", ORANGE)):
        own.plot(curves.nodes, curves[key], color=colour)
        own.set_ylabel(key, color=colour)
        own.set_ylim(bottom=0)
    axes.set(title=f"Rates of {literal(curves.stage)}", xlabel=literal(curves.trait))
