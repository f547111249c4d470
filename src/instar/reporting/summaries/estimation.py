"""What to say about models that were built or fitted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from instar.reporting.document import Block, Code, Facts, Grid, Heading, Paragraph, figure

if TYPE_CHECKING:
    from instar.estimation.census.build import Build
    from instar.estimation.series.fertility import Fertility
    from instar.estimation.series.fit import Fit

_TABLE_TITLES = {"stages": "Fates by stage", "sizes": "Regressions (a lower AIC is better)"}
_MOST_ROWS = 100
_MOST_SERIES = 4
_MOST_CHECKS = 7


def build(result: Build) -> Iterator[Block]:
    rows = result.context.details().rows
    per_step = "" if result.model.step == 1 else f" for a step of {result.model.step:g}"
    growth = f" Its lambda is {figure(result.lambda_)}{per_step}." if result.lambda_ else ""
    yield Paragraph(f"A model of {result.kind}, from {rows:,} rows.{growth} {result.order}")
    yield Heading("Columns used")
    yield Facts([(role, "", heading) for role, heading in result.columns.items()])
    yield Heading(_TABLE_TITLES.get(result.kind, "Life table"))
    yield Grid(result.context.tables()[result.kind])
    if result.check:
        yield from _check(result)
    if result.intervals:
        intervals = [[key, own.mean, *own.interval] for key, own in result.intervals.items()]
        yield Heading("Bootstrap")
        yield Grid([["result", "mean", "2.5%", "97.5%"], *intervals])
    yield Heading("The model (-o FILE.toml saves it)")
    yield Code(result.toml)


def _check(result: Build) -> Iterator[Block]:
    cells: dict[str, dict[str, str]] = {}
    for own in result.check:
        text = f"{figure(own.observed, 4)} / {figure(own.predicted, 4)}"
        cells.setdefault(own.group, {})[own.quantity] = text if own.agrees else f"! {text}"
    quantities = list(dict.fromkeys(own.quantity for own in result.check))[:_MOST_CHECKS]
    rows = [[group, *(own.get(key, "") for key in quantities)] for group, own in cells.items()]
    yield Heading("One step on: observed / predicted (! is beyond chance)")
    yield Grid([["from", *quantities], *rows], _MOST_ROWS)


def fit(result: Fit) -> Iterator[Block]:
    verdict = f"With {result.context.options['errors']} errors the AIC is {figure(result.aic, 6)}."
    shares = [
        f"{own.explained:.0%} of the variance of {label}"
        for label, own in (result.series or {}).items()
        if own.explained is not None
    ]
    if shares:
        verdict += f" The fit explains {', '.join(shares[:_MOST_SERIES])}."
    yield Paragraph(verdict)
    yield Grid(result.context.tables()["Estimates"], _MOST_ROWS)


def fertility(result: Fertility) -> Iterator[Block]:
    yield Paragraph(
        f"Fertility recovered from {len(result.time):,} records of births, with a smoothing of "
        f"{figure(result.smoothing, 2)}."
    )
    yield Grid(result.context.tables()["Fertility"], _MOST_ROWS)
