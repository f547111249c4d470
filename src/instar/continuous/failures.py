"""What the solvers say when a run cannot go on."""

from __future__ import annotations

from instar.continuous.delay.balance import Balance
from instar.errors import ComputationError
from instar.expressions.trees import Expr
from instar.lifecycle.places import place_of_lag
from instar.model.model import Model


def _place(model: Model, name: str, time: float) -> str:
    if name in model.stages:
        place = f"stages.{name}"
    elif name in model.variables:
        place = f"variables.{name}"
    else:
        place = f"lag() in {place_of_lag(model, _lag_named(model, name))}"
    return f"{place} at t = {time:.6g}"


def _lag_named(model: Model, name: str) -> Expr:
    """The delay solver's lags are the last of its units."""
    balance = Balance(model)
    return balance.lags[balance.names.index(name) - len(balance.names)]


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
