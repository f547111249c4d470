"""Facts about a result that several summaries and plots need."""

from __future__ import annotations

from typing import Any

from instar.analysis.result import Result
from instar.errors import Undefined
from instar.lifecycle.interpret import as_written
from instar.model.model import Model


def needed(result: Result, key: str) -> Any:
    """A key's value. If it is withheld, so is the figure that needs it, for the same reason."""
    value = getattr(result, key)
    if value is None:
        raise Undefined(result.context.reasons[key.rstrip("_")])
    return value


def has_traits(model: Model) -> bool:
    """Whether any stage has a continuous trait, such as size."""
    return any(life.state for life in as_written(model).lives.values())
