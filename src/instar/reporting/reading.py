"""Facts about a result that several summaries and plots need."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

from instar.analysis.result import Result
from instar.errors import Undefined
from instar.lifecycle.groups.families import families_of
from instar.lifecycle.interpret import as_written
from instar.model.model import Model

T = TypeVar("T")


def needed(result: Result, key: str) -> Any:
    """A key's value. If it is withheld, so is the figure that needs it, for the same reason."""
    value = getattr(result, key)
    if value is None:
        raise Undefined(result.context.reasons[key.rstrip("_")])
    return value


def own_stages(model: Model) -> list[str]:
    """As the user wrote them, and not level by level."""
    return families_of(model).stages


def stages_first(model: Model, table: Mapping[str, T]) -> dict[str, T]:
    """With the levels of stages and variables last, where a long table is cut."""
    families = families_of(model)
    rest = {name: value for name, value in table.items() if name not in families.levels}
    return families.stages_first(rest) | dict(table)


def has_traits(model: Model) -> bool:
    """Whether any stage has a continuous trait, such as size."""
    return any(life.state for life in as_written(model).lives.values())
