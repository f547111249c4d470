"""What the solvers say when a run cannot go on."""

from __future__ import annotations

from instar.errors import ComputationError
from instar.model.model import Model


def blow_up(model: Model, name: str, time: float) -> ComputationError:
    place = f"{'stages' if name in model.stages else 'variables'}.{name} at t = {time:.6g}"
    remedy = (
        "Look for growth that speeds up with density, a division by zero, or the log or root of "
        "a negative number."
    )
    return ComputationError(place, "it blows up, or its rates stop being numbers", remedy)
