"""Where in a model's file a part of its equations was written."""

from __future__ import annotations

from instar.expressions.trees import Expr, walk
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import immigration_limits, limits_of
from instar.model.model import Model


def place_of_lag(model: Model, lag: Expr) -> str:
    """The smallest expression that holds it, since a definition is part of all that use it."""
    cycle = life_cycle(model)
    rule = "update" if model.time == "discrete" else "change"
    written = [(f"define.{name}", value) for name, value in cycle.defines.items()]
    written += [(f"variables.{name}.{rule}", value) for name, value in cycle.variables.items()]
    for life in cycle.lives.values():
        limits = (*limits_of(life), *immigration_limits(life))
        written += [(limit.place, limit.value) for limit in limits]
    sizes = {place: len(nodes) for place, value in written if lag in (nodes := walk([value]))}
    return min(sizes, key=sizes.__getitem__, default="the model")
