"""Plots of an integral projection model's kernel and rates."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from instar.reporting.plots.style import literal


def _surface(result: Any, axes: Axes, key: str, title: str, power: float) -> None:
    surface = result._needs("kernel")
    image = axes.pcolormesh(
        surface.nodes,
        surface.nodes,
        surface[key],
        norm=PowerNorm(power, 0),
        cmap="magma_r",
        shading="nearest",
        rasterized=True,
    )
    axes.axline((surface.nodes[0],) * 2, slope=1, color="grey", linewidth=0.7, linestyle=":")
    axes.figure.colorbar(image, ax=axes)
    axes.set(
        title=title, xlabel=f"{literal(surface.trait)} now", ylabel=f"{literal(surface.trait)} next"
    )


def kernel(result: Any, axes: Axes) -> None:
    _surface(result, axes, "kernel", "Kernel", 0.2)


def elasticity(result: Any, axes: Axes) -> None:
    _surface(result, axes, "elasticity", "Elasticity of \u03bb", 1)


def rates(result: Any, axes: Axes) -> None:
    """Survival and offspring against the first trait, averaged over any other in the stable
    population."""
    layout, projection = result._layout, result._rates.projection
    name = next(iter(layout.meshes))
    trait, stage_axes = next(iter(layout.meshes[name])), layout.axes(name)
    shape, position = [len(points) for points in stage_axes.values()], list(stage_axes).index(trait)
    weights = result._growth.right[layout.span(name)].reshape(shape) + 1e-300
    others = tuple(axis for axis in range(len(shape)) if axis != position)
    for own, part, colour in (
        (axes, projection.survival, "C0"),
        (axes.twinx(), projection.births, "C1"),
    ):
        values = part.column_sums()[layout.span(name)].reshape(shape)
        own.plot(
            stage_axes[trait],
            np.average(values, others or None, weights) if others else values,
            color=colour,
        )
        own.set_ylabel("survival" if own is axes else "offspring", color=colour)
        own.set_ylim(bottom=0)
    own.spines["right"].set_visible(True)
    axes.set(title=f"Rates of {literal(name)}", xlabel=literal(trait))
