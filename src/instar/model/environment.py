"""What surrounds the individuals: inputs, and unstructured variables."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from instar.errors import InputError, located
from instar.expressions.printing import to_list
from instar.expressions.trees import ZERO, Expr, find
from instar.model import fields
from instar.model.fields import Frozen


@dataclass(frozen=True)
class Variable:
    """A quantity with a rate of `change` (continuous time) or an `update` (discrete time)."""

    initial: Expr = ZERO
    change: Expr | None = None
    update: Expr | None = None
    by: tuple[str, ...] = ()

    def expressions(self) -> dict[str, Expr]:
        return {key: value for key, value in vars(self).items() if isinstance(value, Expr)}


@dataclass(frozen=True)
class Drawn:
    """An input drawn from a distribution."""

    distribution: Expr
    autocorrelation: Expr | None = None
    correlation: Frozen[Expr] = field(default_factory=Frozen)
    every: float | None = None
    by: tuple[str, ...] = ()
    between: Expr | None = None
    """The correlation between its levels: one for all, or a matrix."""


@dataclass(frozen=True)
class Chain:
    """An input that follows a Markov chain. As in every matrix, columns are the origin."""

    values: tuple[float, ...]
    transitions: tuple[tuple[float, ...], ...]
    every: float | None = None
    by: tuple[str, ...] = ()


@dataclass(frozen=True)
class Record:
    """An input taken from observed values, interpolated if they have `times`."""

    values: tuple[Any, ...]
    """Numbers; or with `by`, a tuple of them for each level."""
    times: tuple[float, ...] | None = None
    order: str = "sequence"
    every: float | None = None
    start: float | str | None = None
    """The date or year that is t = 0, if the times came from a calendar."""
    by: tuple[str, ...] = ()


@dataclass(frozen=True)
class RecordFile:
    """A record that is still in its file."""

    file: str
    column: str | None = None
    time: str | None = None
    rows: tuple[int, int] | None = None
    order: str = "sequence"
    every: float | None = None
    start: float | str | None = None
    by: tuple[str, ...] = ()


Input = Drawn | Chain | Record | RecordFile
NOT_DRAWN = "Constants belong in [parameters], and functions of t in [define]."
"""The remedy for an input that is no distribution."""


def is_random(source: Input) -> bool:
    return isinstance(source, Drawn | Chain) or source.order == "resample"


def to_dict(item: Variable | Input) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(part) for key, part in value.items()}
        if isinstance(value, tuple):
            return [plain(part) for part in value]
        return to_list(value) if isinstance(value, Expr) else value

    return {key: plain(value) for key, value in vars(item).items() if value not in (None, {}, ())}


def read_variable(value: object) -> Variable:
    rules = dict.fromkeys(("initial", "change", "update"), fields.expression)
    return Variable(**fields.read_keys(value, {**rules, "by": fields.names}))


def read_input(value: object) -> Input:
    if isinstance(value, Input):
        return value
    if not isinstance(value, Mapping):
        return Drawn(_read_distribution(value))
    if "file" in value:
        names = dict.fromkeys(("file", "column", "time"), fields.text)
        return RecordFile(
            **_words(
                value,
                **names,
                rows=_read_rows,
                order=_read_order,
                start=read_start,
                by=fields.names,
            )
        )
    if "transitions" in value:
        words = _words(value, values=fields.reals, transitions=_read_square, by=fields.names)
        fields.require(words, "values")
        return _checked_chain(Chain(**words))
    if "values" in value:
        values = _read_by_level if value.get("by") else fields.reals
        words = _words(
            value,
            values=values,
            times=fields.reals,
            order=_read_order,
            start=read_start,
            by=fields.names,
        )
        return checked_record(Record(**words))
    words = _words(
        value,
        distribution=_read_distribution,
        autocorrelation=fields.expression,
        correlation=lambda others: fields.each(others, fields.expression),
        by=fields.names,
        between=fields.expression_or_list,
    )
    fields.require(words, "distribution")
    if "between" in words and not words.get("by"):
        raise InputError("between", "the input has no levels", 'Add by = "patch", say.')
    return Drawn(**words)


def checked_record(record: Record) -> Record:
    if record.times is not None:
        count = len(record.values[0] if record.by else record.values)
        if len(record.times) != count or len(record.times) < 2:
            raise InputError("times", "each value needs one time", "Give two or more of each.")
        for earlier, later in itertools.pairwise(record.times):
            if later <= earlier:
                raise InputError("times", f"{later:g} follows {earlier:g}", "Sort them by time.")
        if record.order == "resample":
            raise InputError("order", "values with times cannot be resampled", "Drop the times.")
    return record


_read_order = fields.one_of("sequence", "cycle", "resample")


def _words(value: object, **readers: Callable[[Any], Any]) -> dict[str, Any]:
    return fields.read_keys(value, readers | {"every": fields.positive})


def _read_distribution(value: object) -> Expr:
    node = fields.expression(value)
    if not find([node], "draw", "name"):  # a name may be defined as one
        raise fields.expected('a distribution such as "normal(0, 1)"', value, NOT_DRAWN)
    return node


def read_start(value: object) -> float | str:
    """A number, or a date as text."""
    if isinstance(value, str | datetime.date):
        text = str(value).strip()
        return int(text) if text.isdecimal() else text
    return fields.real(value)


def _read_rows(value: object) -> tuple[int, int]:
    first, last = map(fields.whole, fields.pair(value))
    if not 1 <= first <= last:
        raise fields.expected("[first, last], counting rows of data from 1", value)
    return first, last


def _read_square(value: object) -> tuple[tuple[float, ...], ...]:
    return tuple(map(fields.reals, fields.sequence(value)))


def _read_by_level(value: object) -> tuple[tuple[float, ...], ...]:
    if any(map(fields.is_number, fields.sequence(value))):
        raise fields.expected("a list of values for each level", value)
    series = _read_square(value)
    if len(set(map(len, series))) > 1:
        raise InputError("", "the levels' lists differ in length", "Give each the same number.")
    return series


def _checked_chain(chain: Chain) -> Chain:
    size, rows = len(chain.values), chain.transitions
    with located("transitions"):
        if len(rows) != size or any(len(row) != size or min(row) < 0 for row in rows):
            raise fields.expected(f"{size} rows of {size} chances", rows)
        for position, column in enumerate(zip(*rows, strict=True), 1):
            if abs(sum(column) - 1) > 1e-6:
                remedy = "Columns are the state of origin, so each must add up to 1."
                raise InputError("", f"column {position} adds up to {sum(column):.7g}", remedy)
    return chain
