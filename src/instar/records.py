"""The nested parts of a result: dicts whose keys are also attributes, and complete on Tab."""

from __future__ import annotations

from typing import Any, TypeVar

T = TypeVar("T")


class ByName(dict[str, T]):
    """Values by stage, parameter or series: `shares.adult` is `shares["adult"]`.

    A name that a dict already has, such as `values`, answers only by key.
    """

    def __getattr__(self, name: str) -> T:
        key = "lambda" if name == "lambda_" and name not in self else name
        if key not in self:
            raise AttributeError(name)
        return self[key]

    def __dir__(self) -> list[str]:
        names = ("lambda_" if key == "lambda" else str(key) for key in self)
        return [*super().__dir__(), *filter(str.isidentifier, names)]


class Record(ByName[Any]):
    """A JSON object, whose values may be of different kinds."""


def as_records(value: Any) -> Any:
    """The same value, with every dict inside it a `Record`."""
    if isinstance(value, dict):
        return Record({key: as_records(item) for key, item in value.items()})
    # A list holds one kind of thing, so a long one of numbers need not be gone through.
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [as_records(item) for item in value]
    return value
