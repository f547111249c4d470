"""Summaries and plots of models that were built or fitted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.errors import Undefined
from instar.reporting.document import Block, Code, Facts, Grid, Heading, Paragraph, figure, units

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def describe_build(result: Any) -> Iterator[Block]:
    growth = f" Its lambda is {figure(result.lambda_)}." if result.lambda_ else ""
    yield Paragraph(
        f"A model of {result.kind}, from {len(result._estimator.records.lines):,} rows.{growth} "
        f"{result.order}"
    )
    yield Heading("Columns used")
    yield Facts([(role, "", heading) for role, heading in result.columns.items()])
    yield Heading(
        {"stages": "Fates by stage", "sizes": "Regressions (a lower AIC is better)"}.get(
            result.kind, "Life table"
        )
    )
    yield Grid(result._estimator.table())
    if result.intervals:
        yield Heading("Bootstrap")
        yield Grid(
            [
                ["result", "mean", "2.5%", "97.5%"],
                *([key, own.mean, *own.interval] for key, own in result.intervals.items()),
            ]
        )
    yield Heading("The model (-o FILE.toml saves it)")
    yield Code(result.toml)


def describe_fit(result: Any) -> Iterator[Block]:
    shares = [
        f"{own.explained:.0%} of the variance of {label}"
        for label, own in result.series.items()
        if own.explained is not None
    ]
    yield Paragraph(
        f"With {result._options['errors']} errors the AIC is {figure(result.aic, 6)}."
        + f" The fit explains {', '.join(shares[:4])}." * bool(shares)
    )
    yield Grid(result._tables()["Estimates"], 100)


def describe_fertility(result: Any) -> Iterator[Block]:
    yield Paragraph(
        f"Fertility recovered from {len(result.time):,} records of births, with a smoothing of "
        f"{figure(result.smoothing, 2)}."
    )
    yield Grid(result._tables()["Fertility"], 100)


def regression(rate: str, result: Any, axes: Axes) -> None:
    if (fit := getattr(result._estimator, "regressions", {}).get(rate)) is None:
        raise Undefined(f"there is no regression for {rate}")
    mean, size = fit.mean(fit.coefficients), result._estimator.size[fit.rows]
    if rate == "recruit_size":
        axes.hist(fit.response, density=True, alpha=0.4)
        spread = result.model.parameters["recruit_size_sd"]
        z = np.linspace(-3, 3, 100)
        axes.plot(
            mean.mean() + spread * z, np.exp(-(z**2) / 2) / spread / np.sqrt(2 * np.pi), color="C1"
        )
        axes.set(title="recruit size", xlabel="z", ylabel="density")
        return
    order = np.argsort(size)
    bins = np.array_split(order, min(12, max(len(order) // 6, 2)))
    axes.plot(size, fit.response, ".", color="grey", alpha=0.25)
    axes.plot(
        [size[own].mean() for own in bins],
        [fit.response[own].mean() for own in bins],
        "o",
        label="binned means",
    )
    axes.plot(
        size[order],
        mean[order],
        "." if result._estimator.levels or result._estimator._held else "-",
        label="fit",
    )
    axes.legend()
    axes.set(title=rate.replace("_", " "), xlabel="z")


def fitted(result: Any, axes: Axes) -> None:
    from instar.reporting.plots.growth import legend

    lines = []
    for own in list(result.series.values())[:10]:
        lines += axes.plot(own.time, own.fitted)
        axes.plot(own.time, own.observed, ".", color=lines[-1].get_color())
    legend(axes, lines, list(result.series)[:10])
    axes.set(title="Observed (points) and fitted (lines)", xlabel=f"time ({units(result._model)})")


def residuals(result: Any, axes: Axes) -> None:
    for own in result.series.values():
        axes.plot(own.time, own.residuals, ".")
    axes.axhline(0, color="grey", linewidth=1)
    axes.set(title="Standardised residuals", xlabel=f"time ({units(result._model)})")


def fertility(result: Any, axes: Axes) -> None:
    axes.plot(result.state, result.fertility, "o-")
    axes.set(title="Recovered fertility", xlabel=result.trait, ylabel="offspring per individual")
