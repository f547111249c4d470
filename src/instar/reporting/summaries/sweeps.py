"""What to say about a sweep."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from instar.reporting.document import Block, Grid, Heading, Paragraph

if TYPE_CHECKING:
    from instar.analysis.sweeps.result import Sweep

_MOST_COLUMNS = 9
_MOST_ROWS = 25
_MOST_RESULTS = 5


def sweep(result: Sweep) -> Iterator[Block]:
    table = result.context.tables()["Sweep"]
    analysis = result.context.options["analysis"]
    yield Paragraph(f"{analysis} at {len(table) - 1:,} points (-o FILE.csv saves them all).")
    yield Grid([row[:_MOST_COLUMNS] for row in table], _MOST_ROWS)
    for name, own in list((result.sobol or {}).items())[:_MOST_RESULTS]:
        if own:
            rows = [[key, own.first_order[key], own.total_order[key]] for key in result.points]
            yield Heading(f"Sobol indices of {name}")
            yield Grid([["parameter", "first order", "total"], *rows])
