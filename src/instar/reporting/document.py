"""The blocks that a report is made of, apart from how they are shown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from instar.analysis.result import Result
from instar.backends import is_discrete
from instar.model.model import Model

_LONGEST_LINE = 2000
"""Of a model's file or equations. A matrix of dispersal, or a sum over patches, can be longer."""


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


class Section(NamedTuple):
    """One analysis within the report on a model."""

    command: str
    options: Mapping[str, Any]
    result: Result
    finding: str

    @property
    def command_line(self) -> str:
        flags = [f"--{key} {value}" for key, value in self.options.items()]
        return " ".join([f"instar {self.command} model.toml", *flags])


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
    if model.time_unit:
        return model.time_unit
    return "step" if is_discrete(model) and model.step == 1 else "time unit"


def units(model: Model) -> str:
    name = unit(model)
    is_symbol = len(name) < 3  # such as d or yr
    return name if name.endswith("s") or is_symbol else f"{name}s"


def per_step(model: Model) -> str:
    return f"per {unit(model)}" if model.step == 1 else f"per {model.step:g} {units(model)}"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def named(model: Model, verdict: str) -> str:
    return f"{model.name}. {verdict}" if model.name else verdict


def cut_short(line: str) -> str:
    return line if len(line) <= _LONGEST_LINE else f"{line[:_LONGEST_LINE]} ..."


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."
