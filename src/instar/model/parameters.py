"""Parameters: numbers, arrays and matrices, and the names of their elements."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from instar.errors import InputError, brief, listing, suggest
from instar.model import fields

Parameter: TypeAlias = float | tuple[Any, ...]
"""A number; a tuple of numbers; or, for a matrix, a tuple of its rows."""

_ELEMENT = re.compile(r"\[([^][]*)\]")
_MOST_DIGITS = 20


def read_parameter(value: object) -> Parameter:
    if isinstance(value, str):
        raise fields.expected("a number or a list", value, "Expressions belong in [define].")
    if isinstance(value, Mapping) and "file" in value:
        raise InputError("", "only a model file can name a table", "Give an array or a DataFrame.")
    if not _is_listed(value):
        return fields.real(value)
    items = fields.sequence(value.to_numpy() if hasattr(value, "to_numpy") else value)
    if not _is_listed(items[0]):
        return fields.reals(items)
    rows = tuple(map(fields.reals, items))
    if len({len(row) for row in rows}) > 1:
        raise InputError("", "its rows differ in length", "Give each row the same number.")
    return rows


def levels_among(
    labels: Sequence[str], groups: Mapping[str, Sequence[str]], what: str
) -> Sequence[str]:
    """The levels of the group that these labels name, each once and in any order."""
    levels = max(groups.values(), key=lambda own: len(set(own) & set(labels)), default=())
    if not levels or sorted(labels) != sorted(levels):
        odd = [label for label in labels if label not in levels] or labels
        cause = f"its {what} ({listing(odd)}) are not the levels of a group"
        remedy = f"Name each of {listing(levels)} once." if levels else "Add [groups]."
        raise InputError("", cause, remedy)
    return levels


def in_order_of_levels(value: Any, groups: Mapping[str, Sequence[str]]) -> Any:
    """A Series or DataFrame that is labelled with levels goes by its labels."""
    known = {level for levels in groups.values() for level in levels}
    for axis, labels in enumerate(getattr(value, "axes", ())):
        if known & set(labels):
            levels = levels_among(list(map(str, labels)), groups, ("rows", "columns")[axis])
            value = value.reindex(list(levels), axis=axis)
    return value


def _is_listed(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def shape_of(value: Parameter) -> tuple[int, ...]:
    return (len(value), *shape_of(value[0])) if isinstance(value, tuple) else ()


def is_matrix(value: Parameter) -> bool:
    return len(shape_of(value)) == 2


def element_name(matrix: str, row: int, column: int) -> str:
    """Once groups are expanded, each element of a matrix is a parameter of its own."""
    return f"{matrix}_{row}_{column}"


def find_element(
    key: str, parameters: Mapping[str, Parameter], groups: Mapping[str, Sequence[str]]
) -> tuple[str, tuple[int, ...]]:
    """The parameter and the positions in it that "p", "p[2]", "p[north]" or "p[0][1]" names."""
    name, bracket, rest = key.partition("[")
    places = [
        part.strip() for inner in _ELEMENT.findall(bracket + rest) for part in inner.split(",")
    ]
    levels = {level: k for names in groups.values() for k, level in enumerate(names)}
    positions = tuple(
        int(place[:_MOST_DIGITS]) if place.isdecimal() else levels.get(place, -1)
        for place in places
    )
    if name not in parameters:
        if len(positions) == 2 and element_name(name, *positions) in parameters:
            return element_name(name, *positions), ()
        remedy = suggest(name, parameters, "parameters")
        raise InputError("", f"the model has no parameter {brief(name)}", remedy)
    shape = shape_of(parameters[name])
    is_inside = len(positions) == len(shape) and all(
        0 <= position < length for position, length in zip(positions, shape, strict=True)
    )
    if bracket and not (shape and is_inside):
        last = "".join(f"[{length - 1}]" for length in shape)
        remedy = f"Positions run from 0 to {shape[0] - 1}." if shape else f"Write just {name}."
        if len(shape) == 2:
            remedy = f"They run from {name}[0][0] to {name}{last}."
        raise InputError("", f"{name} has no element {brief(rest.removesuffix(']'))}", remedy)
    return name, positions


def with_element(value: Parameter, positions: Sequence[int], new: object) -> Parameter:
    """The value with one element replaced; or, without positions, replaced by one of its kind."""
    if positions:
        assert isinstance(value, tuple)
        first, *rest = positions
        return (*value[:first], with_element(value[first], rest, new), *value[first + 1 :])
    read = read_parameter(new)
    dimensions = len(shape_of(value))
    if len(shape_of(read)) != dimensions:
        raise fields.expected(("a number", "a list", "a list of rows")[dimensions], new)
    return read
