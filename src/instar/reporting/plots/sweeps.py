"""Plots of a sweep. Each shows the first of its results that is a number."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from instar.arrays import Floats
from instar.errors import Undefined
from instar.reporting.plots.style import legend, literal

if TYPE_CHECKING:
    from instar.analysis.sweeps.result import Sweep

_MOST_LABELLED = 12


def _first(result: Sweep) -> tuple[str, Floats]:
    for name, values in result.context.details().numeric.items():
        if np.isfinite(values).any():
            return name, values
    raise Undefined("no result is a number")


def indices(result: Sweep, axes: Axes) -> None:
    name, _ = _first(result)
    found = result.sobol.get(name) if result.sobol else None
    if not found:
        raise Undefined("there are no Sobol indices")
    rows = np.arange(len(result.points))
    axes.barh(rows - 0.2, list(found.first_order.values()), 0.4, label="first order")
    axes.barh(rows + 0.2, list(found.total_order.values()), 0.4, label="total order")
    axes.set_yticks(rows, [literal(key) for key in result.points])
    axes.legend()
    axes.set(title=f"Sobol indices of {literal(name)}", xlabel="share of the variance")


def contour(result: Sweep, axes: Axes) -> None:
    grid = result.context.details().axes
    if len(grid) != 2 or min(map(len, grid.values())) < 2:
        raise Undefined("it needs a grid of two parameters")
    name, values = _first(result)
    (first, x), (second, y) = grid.items()
    surface = values.reshape(len(x), len(y))[np.ix_(np.argsort(x), np.argsort(y))].T
    image = axes.contourf(sorted(x), sorted(y), surface, levels=12)
    axes.figure.colorbar(image, ax=axes, label=literal(name))
    axes.set(xlabel=literal(first), ylabel=literal(second))


def lines(result: Sweep, axes: Axes) -> None:
    """Against the first parameter. On a grid of two, there is a line for each of the second."""
    name, values = _first(result)
    grid = result.context.details().axes
    first = next(iter(result.points))
    if len(grid) in (1, 2):
        x = grid[first]
        drawn = axes.plot(sorted(x), values.reshape(len(x), -1)[np.argsort(x)], ".-")
        if len(grid) == 2 and len(drawn) <= _MOST_LABELLED:
            second = list(grid)[1]
            legend(axes, drawn, [f"{second} = {value:g}" for value in grid[second]])
    else:
        axes.plot(result.points[first], values, ".")
    axes.set(xlabel=literal(first), ylabel=literal(name))
