"""Plots of random runs."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from instar.reporting.document import units
from instar.reporting.plots.growth import legend
from instar.reporting.plots.style import BLUE, RED


def fan(result: Any, axes: Axes) -> None:
    bands = result.abundance.quantiles if hasattr(result, "abundance") else result.quantiles.total
    bands = np.where(bands < 1e200, bands, np.nan)
    shades = [
        axes.fill_between(
            result.time, bands[i], bands[-1 - i], color=BLUE, alpha=0.2 + 0.15 * i, linewidth=0
        )
        for i in (0, 1)
    ]
    legend(
        axes,
        [*axes.plot(result.time, bands[2], color=BLUE), *shades[::-1]],
        ["median", "50% of runs", "95% of runs"],
    )
    if threshold := result._options.get("threshold"):
        axes.axhline(threshold, color=RED, linestyle="--", linewidth=1)
    if np.nanmax(bands) > 100 * np.nanmin(bands[2]) > 0:
        axes.set_yscale("log")
    axes.set(title="Abundance", xlabel=f"time ({units(result._model)})", ylabel="individuals")


def risk_curves(result: Any, axes: Axes) -> None:
    lines = []
    for scenario in result.scenarios:
        lines += axes.plot(scenario.time, scenario.risk.probability)
        axes.fill_between(
            scenario.time,
            scenario.risk.lower,
            scenario.risk.upper,
            color=lines[-1].get_color(),
            alpha=0.2,
            linewidth=0,
        )
    if len(lines) > 1:
        legend(axes, lines, [scenario.name for scenario in result.scenarios])
    axes.set(
        title="Risk, with its 95% interval",
        xlabel=f"time ({units(result._model)})",
        ylabel="chance of extinction by then",
    )
    axes.set_ylim(bottom=0)
