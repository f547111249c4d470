"""Plots of random runs."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from instar.reporting.plots.style import BLUE, LARGEST_DRAWN, RED, legend, time_label


def fan(result: Any, axes: Axes) -> None:
    bands = result.abundance.quantiles if hasattr(result, "abundance") else result.quantiles.total
    bands = np.where(bands < LARGEST_DRAWN, bands, np.nan)
    lowest, lower, median, upper, highest = bands
    outer = axes.fill_between(result.time, lowest, highest, color=BLUE, alpha=0.2, linewidth=0)
    inner = axes.fill_between(result.time, lower, upper, color=BLUE, alpha=0.35, linewidth=0)
    (line,) = axes.plot(result.time, median, color=BLUE)
    legend(axes, [line, inner, outer], ["median", "50% of runs", "95% of runs"])
    if threshold := result.context.options.get("threshold"):
        axes.axhline(threshold, color=RED, linestyle="--", linewidth=1)
    if np.nanmax(bands) > 100 * np.nanmin(median) > 0:
        axes.set_yscale("log")
    axes.set(title="Abundance", xlabel=time_label(result), ylabel="individuals")


def risk_curves(result: Any, axes: Axes) -> None:
    """The line stops where some runs could no longer be followed. The limits go on. A dotted
    line has the runs that are not yet established."""
    lines = []
    dotted = []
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
        waiting = scenario.risk.not_established
        if waiting[0] > 0:
            dotted += axes.plot(scenario.time, waiting, color=lines[-1].get_color(), linestyle=":")
    names = [scenario.name for scenario in result.scenarios] if len(lines) > 1 else ["extinct"]
    if dotted:
        legend(axes, [*lines, dotted[0]], [*names, "not yet established"])
    elif len(lines) > 1:
        legend(axes, lines, names)
    axes.set(
        title="Risk, with its 95% interval",
        xlabel=time_label(result),
        ylabel="chance of extinction by then",
    )
    axes.set_ylim(bottom=0)
