"""The summary and plots of a sweep."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.errors import Undefined
from instar.reporting.document import Block, Grid, Heading, Paragraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def describe(result: Any) -> Iterator[Block]:
    table = result._tables()["Sweep"]
    yield Paragraph(
        f"{result._options['analysis']} at {len(table) - 1:,} points (-o FILE.csv saves them all)."
    )
    yield Grid([row[:9] for row in table], 25)
    for name, own in list((result.sobol or {}).items())[:5]:
        if own:
            yield Heading(f"Sobol indices of {name}")
            yield Grid(
                [
                    ["parameter", "first order", "total"],
                    *([key, own.first_order[key], own.total_order[key]] for key in result.points),
                ]
            )


def _first(result: Any) -> tuple[str, Any]:
    for name, values in result._numeric().items():
        if np.isfinite(values).any():
            return name, values
    raise Undefined("no result is a number")


def indices(result: Any, axes: Axes) -> None:
    from instar.reporting.plots.style import literal

    name = _first(result)[0]
    if not (own := (result.sobol or {}).get(name)):
        raise Undefined("there are no Sobol indices")
    for shift, key in ((-0.2, "first_order"), (0.2, "total_order")):
        axes.barh(
            np.arange(len(own[key])) + shift,
            list(own[key].values()),
            0.4,
            label=key.replace("_", " "),
        )
    axes.set_yticks(range(len(result.points)), [literal(key) for key in result.points])
    axes.legend()
    axes.set(title=f"Sobol indices of {literal(name)}", xlabel="share of the variance")


def contour(result: Any, axes: Axes) -> None:
    from instar.reporting.plots.style import literal

    if len(result._axes) != 2 or min(map(len, result._axes.values())) < 2:
        raise Undefined("it needs a grid of two parameters")
    (name, values), ((first, x), (second, y)) = _first(result), result._axes.items()
    surface = values.reshape(len(x), len(y))[np.ix_(np.argsort(x), np.argsort(y))].T
    axes.figure.colorbar(
        axes.contourf(sorted(x), sorted(y), surface, 12), ax=axes, label=literal(name)
    )
    axes.set(xlabel=literal(first), ylabel=literal(second))


def lines(result: Any, axes: Axes) -> None:
    from instar.reporting.plots.growth import legend
    from instar.reporting.plots.style import literal

    (name, values), (key, x) = _first(result), next(iter(result.points.items()))
    if len(result._axes) in (1, 2):
        own, *rest = result._axes.items()
        drawn = axes.plot(sorted(own[1]), values.reshape(len(own[1]), -1)[np.argsort(own[1])], ".-")
        if rest and len(drawn) <= 12:
            legend(axes, drawn, [f"{rest[0][0]} = {value:g}" for value in rest[0][1]])
    else:
        axes.plot(x, values, ".")
    axes.set(xlabel=literal(key), ylabel=literal(name))
