"""A report as one HTML page, which loads nothing and runs no script."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Iterator
from html import escape
from importlib import resources
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from instar.analysis.result import Result, flattened
from instar.errors import InstarError
from instar.io.model_file import to_toml
from instar.reporting.document import Block, Code, Facts, Grid, Heading, Paragraph, figure
from instar.reporting.plots.figures import draw, painters
from instar.reporting.summaries.general import describe
from instar.reporting.text import block_html
from instar.version import __version__

_MOST_LINES = 400


def _images(result: Result, kinds: Iterable[str]) -> str:
    images = []
    for kind in kinds:
        try:
            drawn = draw(result, kind)
        except InstarError:
            continue
        drawn.suptitle("")
        drawn.set_size_inches(
            6, height := 2.6 if kind == "life-cycle" and len(result._model.stages) < 3 else 4
        )
        drawn.savefig(buffer := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
        plt.close(drawn)
        source = base64.b64encode(buffer.getvalue()).decode()
        images.append(
            f'<img alt="{kind} plot" width="900" height="{150 * height:.0f}" '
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


def _errors(report: Any) -> Iterator[Block]:
    rows = [
        [title, key, figure(float(value), 2)]
        for title, (_, result) in report._parts.items()
        for key, value in list(flattened(result.error))[:8]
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
        text = to_toml(report._model)
    except InstarError:
        yield Paragraph(
            "The model calls Python functions, so it has no file. Run instar.report on it again."
        )
        return
    yield Paragraph(f"With Instar {__version__}, save the model below as model.toml and run:")
    yield Code("\n".join(report.commands))
    yield (
        Code(text)
        if len(text) < 1_000_000
        else Paragraph("It is too long to show; instar convert writes it.")
    )


def page(report: Any) -> str:
    model, lines = report._model, report._check.equations or []
    equations: list[Block] = (
        [
            Heading("Equations"),
            Code("\n".join(lines[:_MOST_LINES] + ["..."] * (len(lines) > _MOST_LINES))),
        ]
        if lines
        else []
    )
    sections = {"Findings": _list("findings", report.findings)}
    if report.warnings:
        sections["Assumptions and warnings"] = _list(
            "warnings", (notice.message for notice in report.warnings)
        )
    sections["Life cycle"] = _images(report._check, ["life-cycle"]) + _html(equations)
    for title, (_, result) in report._parts.items():
        kinds = [kind for kind in painters(result)[0] if kind != "life-cycle"]
        sections[title] = _images(result, kinds[:4]) + _html(list(describe(result))[1:])
    if report.skipped:
        sections["Left out"] = _list(
            "", (f"{title}. {reason}" for title, reason in report.skipped.items())
        )
    sections |= {
        "Numerical error": _html(_errors(report)),
        "How to repeat this": _html(_repeating(report)),
    }
    title = escape(model.name or "A population model")
    about = (
        f"{len(model.stages):,} stage{'s' * (len(model.stages) != 1)} in {model.time} time. "
        f"{model.source}"
    )
    links = " ".join(f'<a href="#s{k}">{name}</a>' for k, name in enumerate(sections))
    body = "\n".join(
        f'<section id="s{k}"><h2>{name}</h2>\n{html}</section>'
        for k, (name, html) in enumerate(sections.items())
    )
    style = resources.files("instar.reporting").joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title><style>{style}</style></head><body>\n"
        f"<header><h1>{title}</h1><p>{escape(about)}</p></header><nav>{links}</nav>\n"
        f"<main>{body}</main><footer>Made with Instar {__version__}.</footer></body></html>\n"
    )
