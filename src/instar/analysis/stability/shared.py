"""What the questions about equilibria have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from instar import backends
from instar.errors import ComputationError, InstarError, Notice, Undefined
from instar.expressions.trees import find
from instar.lifecycle.interpret import all_roots, life_cycle
from instar.lifecycle.long_run import steady
from instar.lifecycle.long_run.actions.period import ended_notices, period_of, repeating
from instar.lifecycle.long_run.phases import at_time, early_phases
from instar.model import fields
from instar.model.model import Model
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.steady_state import parameter_value

MOST_PARAMETERS = 100
"""Each sensitivity sets up the equations twice more."""
_EARLY_TIMES = (0, 0.3, 1, 3, 10, 30, 100, 1000)


def steady_options(model: Model, at: Any, rtol: Any, mesh: Any) -> dict[str, Any]:
    backends.check_mesh(model, mesh)
    return fields.read_keys(
        {"at": at, "rtol": rtol}, {"at": fields.real, "rtol": fields.accuracy}
    ) | {"mesh": mesh}


def held_notices(model: Model, at: float | None) -> list[Notice]:
    notices = [*steady.assumptions(model, all_roots(model), at), *ended_notices(model)]
    if life_cycle(repeats := repeating(model)).actions:
        length, origin, _ = period_of(repeats)
        message = (
            f"The state repeats with a period of {length:g}. It is that just after the actions of "
            f"t = {origin or length:g} in that cycle, and multipliers are for the whole period."
        )
        notices.append(Notice("repeats", message))
    return notices


def why_start_is_unknown(model: Model) -> str | None:
    """If the long run of a model with actions is not followed from its true beginning."""
    if life_cycle(repeating(model)).actions != life_cycle(model).actions:
        return "some actions end or begin late, so see simulate for where the start leads"
    if model.actions and find(all_roots(model), "time"):
        return "rates change with time, so see simulate for where the start leads"
    return None


def sum_changes_early(system: Dynamics) -> bool:
    """Whether a sum that is conserved in the end is not at first, as with an early release."""
    model = system.model
    if not find(all_roots(model), "time") or not len(system.conserved):
        return False
    try:
        early = [at_time(model, 0), *(phase.model for phase in early_phases(model))]
    except Undefined:
        early = [at_time(model, time * model.step) for time in _EARLY_TIMES]
    return any(len(system.on_same_mesh(own).conserved) < len(system.conserved) for own in early)


def early_sum_notices(system: Dynamics, at: float | None) -> list[Notice]:
    message = "A sum that changes early in a run, and not later, is held at its initial value."
    return [Notice("conserved", message)] if at is None and sum_changes_early(system) else []


def none_found(seen: str | None = None) -> ComputationError:
    """`seen` is what a run did instead."""
    cause = f"none was found, and {seen}" if seen else "none was found"
    return ComputationError("equilibrium", cause, "See what the model does with simulate.")


def slopes(model: Model, measure: Callable[[dict[str, float]], Any], key: str) -> Any:
    """The derivative by one parameter; one-sided at the edge of its valid range."""
    value = parameter_value(model, key)
    step = 1e-4 * (abs(value) or 1e-2)
    sides: dict[int, Any] = {}
    for side in (1, -1, 2, -2):
        if len(sides) < 2:
            try:
                sides[side] = np.array(measure({key: value + side * step}))
            except InstarError:
                continue
    if set(sides) == {1, -1}:
        return (sides[1] - sides[-1]) / (2 * step)
    if len(sides) < 2:
        raise Undefined("the model is not valid at nearby values")
    (side, near), (_, far) = sides.items()
    return (4 * near - far - 3 * np.array(measure({}))) / (2 * side * step)


def elements(model: Model) -> list[str]:
    return [
        key
        for name, value in model.parameters.items()
        for key in (
            [f"{name}[{i}]" for i in range(len(value))] if isinstance(value, tuple) else [name]
        )
    ]
