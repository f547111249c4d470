"""What lies behind a result's keys, for the code that prints and draws it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from instar.errors import Notice
from instar.model.model import Model
from instar.records import Record


class Context(NamedTuple):
    """A read-only view of a result. Unlike `provenance` and `undefined`, it costs nothing to make:
    no model is written out, and no key is worked out."""

    models: Sequence[Model]
    options: Mapping[str, Any]
    seed: int | None
    reasons: Mapping[str, str]
    """Why a key is None, for the keys that have been read."""
    tables: Callable[[], dict[str, list[list[Any]]]]
    """The titled tables that `save` writes."""
    details: Callable[[], Record]
    """Whatever else this kind of result shows in its summary or figures."""
    note: Callable[[Notice], None]
    """Adds a warning about how the result is shown."""

    @property
    def model(self) -> Model:
        return self.models[0]
