"""What a result calls to print and draw itself: this module is its `Presenter`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from instar.analysis.result import Result
from instar.io.files import PathLike
from instar.reporting.text import to_html, to_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def text(result: Result) -> str:
    return to_text(result, with_warnings=True)


def html(result: Result) -> str:
    return to_html(result)


def figure(result: Result, kind: str | None) -> Figure:
    # Matplotlib is slow to import, and printing does not need it.
    from instar.reporting.plots import figures

    return figures.draw(result, kind)


def save_figure(figure: Figure, path: PathLike) -> None:
    from instar.reporting.plots import figures

    figures.save_figure(figure, path)
