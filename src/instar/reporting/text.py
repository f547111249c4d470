"""Results as plain text and as HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Iterator

from instar.analysis.result import Result
from instar.reporting.document import Block, Code, Facts, Grid, Heading, Paragraph, figure
from instar.reporting.summaries.general import describe

WIDTH = 96
_NARROWEST_REMARK = 30


def _blocks(result: Result, with_warnings: bool) -> list[Block]:
    blocks = list(describe(result))
    if with_warnings and result.warnings:
        blocks += [Heading("Warnings"), *(Paragraph(notice.message) for notice in result.warnings)]
    return blocks


def _cells(grid: Grid) -> list[list[str]]:
    header, *rows = grid.rows
    if len(rows) > grid.most:
        gap = [f"({len(rows) - grid.most + 2:,} more)", *[""] * (len(header) - 1)]
        rows = [*rows[: grid.most - 3], gap, rows[-1]]
    return [[figure(value) for value in row] for row in (header, *rows)]


def printable(text: str) -> str:
    """Without the control characters by which a stranger's file could steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def to_text(result: Result, with_warnings: bool) -> str:
    lines: list[str] = []
    previous: Block | None = None
    for block in _blocks(result, with_warnings):
        if lines and not isinstance(previous, Heading):
            lines.append("")
        lines += _lines(block)
        previous = block
    return printable("\n".join(line.rstrip() for line in lines))


def _lines(block: Block) -> Iterator[str]:
    if isinstance(block, Heading):
        yield block.text
    elif isinstance(block, Paragraph):
        yield from textwrap.wrap(block.text, WIDTH, break_on_hyphens=False)
    elif isinstance(block, Code):
        yield from textwrap.indent(block.text, "  ").splitlines()
    elif isinstance(block, Facts):
        yield from _fact_lines(block)
    else:
        yield from _grid_lines(block)


def _fact_lines(facts: Facts) -> Iterator[str]:
    label_width = max((len(label) for label, _, _ in facts.rows), default=0)
    value_width = max((len(value) for _, value, _ in facts.rows), default=0)
    for label, value, remark in facts.rows:
        head = f"  {label:<{label_width}}  {value:>{value_width}}  "
        room = max(WIDTH - len(head), _NARROWEST_REMARK)
        first, *rest = textwrap.wrap(remark, room, break_on_hyphens=False) or [""]
        yield head + first
        yield from (" " * len(head) + line for line in rest)


def _grid_lines(grid: Grid) -> Iterator[str]:
    """Words are set to the left, and numbers to the right."""
    rows = _cells(grid)
    formats = []
    for i, column in enumerate(zip(*rows, strict=True)):
        is_words = all(isinstance(row[i], str) for row in grid.rows)
        formats.append(f"{'<' if is_words else '>'}{max(map(len, column))}")
    for row in rows:
        yield "  " + "  ".join(map(format, row, formats))


def to_html(result: Result) -> str:
    return "<div>" + "\n".join(map(block_html, _blocks(result, with_warnings=True))) + "</div>"


def block_html(block: Block) -> str:
    def row(cells: Iterable[str], tag: str = "td") -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    if isinstance(block, Facts):
        return f'<table class="facts">{"".join(map(row, block.rows))}</table>'
    if isinstance(block, Grid):
        header, *rows = _cells(block)
        return (
            f"<table><thead>{row(header, 'th')}</thead><tbody>{''.join(map(row, rows))}</tbody>"
            "</table>"
        )
    tag = {Heading: "h3", Paragraph: "p", Code: "pre"}[type(block)]
    return f"<{tag}>{html.escape(block.text)}</{tag}>"
