"""The blocks that a report is made of, apart from how they are shown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from instar.model.model import Model


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str


class Code(NamedTuple):
    text: str


class Facts(NamedTuple):
    """Rows of a label, a value and its unit or a remark."""

    rows: Sequence[tuple[str, str, str]]


class Grid(NamedTuple):
    """A table whose first row is its headings. Only `most` rows are shown."""

    rows: Sequence[Sequence[Any]]
    most: int = 20


Block = Heading | Paragraph | Code | Facts | Grid


def figure(value: Any, digits: int = 5) -> str:
    """A value as people like to read it."""
    if value is None or value != value:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"
    return str(value)


def unit(model: Model) -> str:
    return model.time_unit or (
        "step" if model.time == "discrete" and model.step == 1 else "time unit"
    )


def units(model: Model) -> str:
    name = unit(model)
    return name if name.endswith("s") or len(name) < 3 else f"{name}s"


def per_step(model: Model) -> str:
    return f"per {unit(model)}" if model.step == 1 else f"per {model.step:g} {units(model)}"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."
