"""The one place that asks what kind of model this is."""

from __future__ import annotations

from typing import Any

from instar.model.model import Model
from instar.numerics.continuation.dynamics import Dynamics


def dynamics_of(model: Model, at: float | None = None, mesh: Any = None) -> Dynamics:
    if model.time == "discrete":
        from instar.discrete.stepping.dynamics import DiscreteDynamics

        return DiscreteDynamics(model, at, mesh)
    from instar.continuous.galerkin.dynamics import ContinuousDynamics

    return ContinuousDynamics(model, at)
