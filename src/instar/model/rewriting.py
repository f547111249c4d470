"""Models derived from a model by rewriting its expressions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields as members
from dataclasses import is_dataclass, replace
from typing import Any

from instar.expressions.trees import ONE, ZERO, Expr, fold
from instar.model.fields import Frozen
from instar.model.flows import Group
from instar.model.model import Model, rebuilt
from instar.model.scope import as_parsed
from instar.model.stage import Stage, altered, outflows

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


def when_rare(model: Model) -> Model:
    """The linear model of a rare population: no crowding or immigration, and variables held. If it
    would start empty, it starts with one newborn."""
    held = {as_parsed(name): ZERO for name in model.stages}
    held |= {as_parsed(name): variable.initial for name, variable in model.variables.items()}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("total", "density", "entries", "deaths"):
            return ZERO
        if node.op == "lag" and args[0].op != "name":
            return args[0]
        return held.get(node.value, node) if node.op == "name" else Expr(node.op, args, node.value)

    stages = {
        name: altered(mapped(stage, visit), immigration=None)
        for name, stage in model.stages.items()
    }
    if not any(stage.initial for stage in stages.values()):
        for name, stage in model.stages.items():
            births = [flow for other in stages.values() for _, kind, target, flow in outflows(other)
                      if target == name and kind == "produces"]  # fmt: skip
            for flow in [stage.immigration] if stage.immigration else births[:1]:
                stages[name] = altered(stages[name], initial=(Group(ONE, flow.arrival),))
    return rebuilt(model, stages=stages, define=mapped(model.define, visit), variables={})
