"""Ranges of parameters, as "q=1:10" or {"q": (1, 10)}."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from instar.errors import InputError, brief, located
from instar.model import fields
from instar.model.model import Model, split_element

Ranges = str | Sequence[str] | Mapping[str, Any]


def named(given: Ranges, place: str) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    if not isinstance(given, str | list | tuple):
        raise InputError(place, f"cannot read {brief(given)}", "Write name=low:high.")
    items = [given] if isinstance(given, str) else given
    parts = (str(item).partition("=") for item in items)
    return {name.strip(): rest for name, _, rest in parts}


def numbers(value: Any, separator: str) -> tuple[float, ...]:
    try:
        return fields.reals(
            [float(x) for x in value.split(separator)] if isinstance(value, str) else value
        )
    except ValueError:
        raise InputError("", f"cannot read {brief(value)}", "Write name=low:high.") from None


def check_parameter(model: Model, key: str) -> None:
    name, position = split_element(model, key)
    if isinstance(model.parameters[name], tuple) and position is None:
        raise InputError("", "it is a list", f"Name one element, as in {name}[0].")


def read_ranges(
    model: Model, given: Ranges, place: str, check: Callable[[Model, str], None] = check_parameter
) -> dict[str, tuple[float, float]]:
    found = {}
    for key, value in named(given, place).items():
        with located(f"{place} {key}"):
            check(model, key)
            if len(ends := numbers(value, ":")) != 2 or ends[0] == ends[1]:
                raise InputError("", "a range is two different numbers", "Write name=low:high.")
        found[key] = min(ends), max(ends)
    if not found:
        raise InputError(place, "no parameter is named", "Write name=low:high.")
    return found
