"""A report as one HTML page, which loads nothing and runs no script."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from importlib import resources
from typing import Any

import numpy as np

from instar.analysis.result import Result, flattened
from instar.backends import is_discrete
from instar.errors import InstarError, Undefined
from instar.io.model_file import to_toml
from instar.lifecycle.groups.expansion import as_given
from instar.reporting.document import (
    Block,
    Code,
    Facts,
    Grid,
    Heading,
    Paragraph,
    Section,
    counted,
    cut_short,
    figure,
)
from instar.reporting.plots.figures import as_png, painters
from instar.reporting.summaries.general import describe
from instar.reporting.text import block_html
from instar.version import __version__

_MOST_LINES = 400
_MOST_CHARACTERS = 1_000_000
"""Of the equations, and of the model's file."""
_MOST_FIGURES = 4
_MOST_ERRORS = 8
"""Both for each section."""
_DPI = 150
_FIGURE_WIDTH = 6
_FIGURE_HEIGHT = 4
_FLAT_HEIGHT = 2.6
"""In inches. A life cycle of one or two stages lies along a line."""


def _images(result: Result, kinds: Iterable[str]) -> str:
    images = []
    for kind in kinds:
        is_flat = kind == "life-cycle" and len(result.context.model.stages) < 3
        height = _FLAT_HEIGHT if is_flat else _FIGURE_HEIGHT
        try:
            image = as_png(result, kind, (_FIGURE_WIDTH, height), _DPI)
        except (InstarError, Undefined):
            continue
        source = base64.b64encode(image).decode()
        images.append(
            f'<img alt="{kind} plot" width="{_DPI * _FIGURE_WIDTH}" height="{_DPI * height:.0f}" '
            f'src="data:image/png;base64,{source}">'
        )
    return f'<div class="figures">{"".join(images)}</div>'


def _html(blocks: Iterable[Block]) -> str:
    return "\n".join(
        f'<div class="wide">{block_html(b)}</div>' if isinstance(b, Facts | Grid) else block_html(b)
        for b in blocks
    )


def _list(kind: str, items: Iterable[str]) -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(item)}</li>" for item in items)}</ul>'


def _errors(sections: Mapping[str, Section]) -> Iterator[Block]:
    rows = [
        [title, key, figure(float(value), 2)]
        for title, section in sections.items()
        for key, value in list(flattened(section.result.error))[:_MOST_ERRORS]
        if isinstance(value, float | np.floating)
    ]
    if rows:
        yield Paragraph(
            "Estimated absolute errors from meshes and time steps. They leave out uncertainty in "
            "the rates themselves."
        )
        yield Grid([["section", "quantity", "error"], *rows], 40)
    else:
        yield Paragraph(
            "No mesh or time step is involved, so only rounding, and any sampling error shown "
            "above, affects these figures."
        )


def _repeating(report: Any) -> Iterator[Block]:
    try:
        text = to_toml(as_given(report.context.model))
    except InstarError:
        yield Paragraph(
            "The model calls Python functions, so it has no file. Run instar.report on it again."
        )
        return
    yield Paragraph(f"With Instar {__version__}, save the model below as model.toml and run:")
    yield Code("\n".join(report.commands))
    if len(text) < _MOST_CHARACTERS:
        yield Code(text)
    else:
        yield Paragraph("It is too long to show; instar convert writes it.")


def _equations(lines: list[str]) -> Iterator[Block]:
    if len(lines) > _MOST_LINES:
        lines = [*lines[:_MOST_LINES], "..."]
    if lines:
        yield Heading("Equations")
        yield Code("\n".join(map(cut_short, lines)))


def _contents(report: Any, check: Any, sections: Mapping[str, Section]) -> dict[str, str]:
    """The HTML under each heading."""
    found = {"Findings": _list("findings", report.findings)}
    if report.warnings:
        messages = [notice.message for notice in report.warnings]
        found["Assumptions and warnings"] = _list("warnings", messages)
    found["Life cycle"] = _images(check, ["life-cycle"]) + _html(_equations(check.equations or []))
    model = report.context.model
    is_one_bar = len(model.stages) == 1 and not is_discrete(model)
    left_out = ("life-cycle", "pyramid") if is_one_bar else ("life-cycle",)
    for title, section in sections.items():
        kinds = [kind for kind in painters(section.result) if kind not in left_out]
        _, *blocks = describe(section.result)  # the verdict is among the findings
        found[title] = _images(section.result, kinds[:_MOST_FIGURES]) + _html(blocks)
    if report.skipped:
        reasons = [f"{title}. {reason}" for title, reason in report.skipped.items()]
        found["Left out"] = _list("", reasons)
    found["Numerical error"] = _html(_errors(sections))
    found["How to repeat this"] = _html(_repeating(report))
    return found


def page(report: Any, check: Any, sections: Mapping[str, Section]) -> str:
    """`check` is the result of that command, for the life cycle and its equations."""
    model = report.context.model
    contents = _contents(report, check, sections)
    title = escape(model.name or "A population model")
    about = f"{counted(len(model.stages), 'stage')} in {model.time} time. {model.source}"
    links = " ".join(f'<a href="#s{k}">{name}</a>' for k, name in enumerate(contents))
    body = "\n".join(
        f'<section id="s{k}"><h2>{name}</h2>\n{html}</section>'
        for k, (name, html) in enumerate(contents.items())
    )
    style = resources.files("instar.reporting").joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title><style>{style}</style></head><body>\n"
        f"<header><h1>{title}</h1><p>{escape(about)}</p></header><nav>{links}</nav>\n"
        f"<main>{body}</main><footer>Made with Instar {__version__}.</footer></body></html>\n"
    )
