"""Plots of models that were built or fitted."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from instar.errors import Undefined
from instar.reporting.plots.style import legend, time_label

_MOST_SERIES = 10
_MOST_BINS = 12
_ROWS_PER_BIN = 6


def regression(rate: str, result: Any, axes: Axes) -> None:
    curve = result.context.details().curves.get(rate)
    if curve is None:
        raise Undefined(f"there is no regression for {rate}")
    if np.isnan(curve.size).any():  # recruits whose parents are not known
        axes.hist(curve.observed, density=True, alpha=0.4)
        if spread := result.model.parameters.get("recruit_size_sd"):
            z = np.linspace(-3, 3, 100)
            density = np.exp(-(z**2) / 2) / spread / np.sqrt(2 * np.pi)
            axes.plot(curve.fitted.mean() + spread * z, density, color="C1")
        axes.set(title="recruit size", xlabel="z", ylabel="density")
        return
    order = np.argsort(curve.size)
    bins = np.array_split(order, min(_MOST_BINS, max(len(order) // _ROWS_PER_BIN, 2)))
    axes.plot(curve.size, curve.observed, ".", color="grey", alpha=0.25)
    axes.plot(
        [curve.size[own].mean() for own in bins],
        [curve.observed[own].mean() for own in bins],
        "o",
        label="binned means",
    )
    # With other covariates the fitted values do not lie on one curve.
    style = "." if curve.has_covariates else "-"
    axes.plot(curve.size[order], curve.fitted[order], style, label="fit")
    axes.legend()
    axes.set(title=rate.replace("_", " "), xlabel="z")


def fitted(result: Any, axes: Axes) -> None:
    names = list(result.series)[:_MOST_SERIES]
    lines = []
    for name in names:
        own = result.series[name]
        lines += axes.plot(own.time, own.fitted)
        axes.plot(own.time, own.observed, ".", color=lines[-1].get_color())
    legend(axes, lines, names)
    axes.set(title="Observed (points) and fitted (lines)", xlabel=time_label(result))


def residuals(result: Any, axes: Axes) -> None:
    for own in result.series.values():
        axes.plot(own.time, own.residuals, ".")
    axes.axhline(0, color="grey", linewidth=1)
    axes.set(title="Standardised residuals", xlabel=time_label(result))


def fertility(result: Any, axes: Axes) -> None:
    axes.plot(result.state, result.fertility, "o-")
    axes.set(title="Recovered fertility", xlabel=result.trait, ylabel="offspring per individual")
