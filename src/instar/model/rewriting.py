"""Rewriting every expression in a part of a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields as members
from dataclasses import is_dataclass, replace
from typing import Any

from instar.expressions.trees import Expr, fold
from instar.model.fields import Frozen
from instar.model.matrix import MatrixStages
from instar.model.model import Model, rebuilt
from instar.model.stage import Stage, altered

Visit = Callable[[Expr, list[Expr]], Expr]


def mapped(item: Any, visit: Visit) -> Any:
    """A copy of any part of a model, with `visit` folded over each of its expressions."""
    if isinstance(item, Expr):
        return fold([item], visit)[item]
    if isinstance(item, Stage):
        return altered(item, **{key: mapped(value, visit) for key, value in vars(item).items()})
    if is_dataclass(item) and not isinstance(item, type):
        return replace(
            item,
            **{field.name: mapped(getattr(item, field.name), visit) for field in members(item)},
        )
    if isinstance(item, Mapping):
        return Frozen({key: mapped(value, visit) for key, value in item.items()})
    return tuple(mapped(value, visit) for value in item) if isinstance(item, tuple) else item


def rewritten(model: Model, visit: Visit) -> Model:
    """A copy with `visit` folded over every expression that can change during a run."""
    words = {key: mapped(getattr(model, key), visit) for key in ("define", "actions", "outcomes")}
    words["variables"] = {name: vars(mapped(own, visit)) for name, own in model.variables.items()}
    if not isinstance(model.stages, MatrixStages):
        words["stages"] = mapped(model.stages, visit)
    return rebuilt(model, **words)
