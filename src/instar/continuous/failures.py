"""What the solvers say when a run cannot go on."""

from __future__ import annotations

from instar.errors import ComputationError
from instar.model.model import Model


def _place(model: Model, name: str, time: float) -> str:
    return f"{'stages' if name in model.stages else 'variables'}.{name} at t = {time:.6g}"


def stuck(model: Model, name: str, time: float) -> ComputationError:
    cause = "the solver's steps shrank to nothing, although its numbers are ordinary"
    remedy = "Try another rtol, and look for a rate that is infinitely steep there."
    return ComputationError(_place(model, name, time), cause, remedy)


def blow_up(model: Model, name: str, time: float) -> ComputationError:
    place = _place(model, name, time)
    remedy = (
        "Look for growth that speeds up with density, a division by zero, or the log or root of "
        "a negative number."
    )
    return ComputationError(place, "it blows up, or its rates stop being numbers", remedy)
