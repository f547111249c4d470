"""What a fit estimates, within which bounds, and on which scale the search sees it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, located, suggest
from instar.evaluation.evaluate import constant
from instar.expressions.trees import ZERO, leaf
from instar.model import fields
from instar.model.flows import Group
from instar.model.model import Model, rebuilt, split_element
from instar.model.stage import Stage, altered
from instar.numerics.continuation.steady_state import parameter_value
from instar.numerics.tolerances import HUGE

INSIDE_BOUNDS = 0.01
"""A start on or beyond a bound is moved inside, by this share of the distance between them."""


class Unknowns:
    """The parameters to estimate.

    The search moves a *position*, which has each parameter divided by its starting size, and the
    log of that if the parameter must stay positive. So all of its coordinates are of order 1.
    `start`, `low` and `high` are positions.
    """

    def __init__(self, model: Model, names: Sequence[str], bounds: Mapping[str, Any]) -> None:
        self._model, self._parameters = _with_initial_parameters(model, names)
        given = np.array([parameter_value(self._model, name) for name in self._parameters])
        low = np.where(given > 0, 0, -np.inf)
        high = np.full(len(given), np.inf)
        for name, pair in _read_bounds(names, bounds).items():
            low[names.index(name)], high[names.index(name)] = pair

        margin = INSIDE_BOUNDS * np.minimum(high - low, HUGE)
        is_outside = (given <= low) | (given >= high)
        given = np.where(is_outside, np.clip(given, low + margin, high - margin), given)
        self._is_logged = low >= 0
        self._scale = np.where(given == 0, 1, np.abs(given))
        self.start = self._position(given)
        self.low = self._position(low)
        self.high = self._position(high)

    def _position(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(self._is_logged, np.log(values / self._scale), values / self._scale)

    def values(self, position: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self._is_logged, np.exp(position), position) * self._scale

    def slopes(self, values: Floats) -> Floats:
        """The derivative of each value by its coordinate of the position."""
        return np.where(self._is_logged, values, self._scale)

    def model_at(self, position: Floats) -> Model:
        values = self.values(position).tolist()
        return self._model.with_parameters(dict(zip(self._parameters, values, strict=True)))


def _read_bounds(names: Sequence[str], given: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    for name in given:
        if name not in names:
            raise InputError("bounds", f"{name} is not estimated", "Add it to estimate.")
    bounds = {}
    for name, value in given.items():
        try:
            low, high = map(float, value.split(":") if isinstance(value, str) else value)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise InputError(
                f"bounds {name}", "they are not a lower and a higher number", "Write name=low:high."
            )
        bounds[name] = (low, high)
    return bounds


def _with_initial_parameters(model: Model, names: Sequence[str]) -> tuple[Model, list[str]]:
    """The model with a parameter for each "initial.X", and the parameter behind every name.

    The search then changes only parameters, so nothing has to be compiled again.
    """
    stages = dict(model.stages)
    variables = {name: dict(vars(variable)) for name, variable in model.variables.items()}
    added = {}
    parameters = []
    for name in names:
        with located("estimate"):
            if not name.startswith("initial."):
                _check_is_one_number(model, name)
                parameters.append(name)
                continue
            owner = name.removeprefix("initial.")
            parameter = f"initial_of_{owner}"
            parameters.append(parameter)
            if owner in variables:
                added[parameter] = constant(model, variables[owner]["initial"])
                variables[owner]["initial"] = leaf("name", parameter)
            elif owner in stages:
                stages[owner], added[parameter] = _with_initial_count(model, owner, parameter)
            else:
                remedy = suggest(owner, [*stages, *variables], "names")
                raise InputError("", f"there is no stage or variable {owner!r}", remedy)
    if added:
        values = {**model.parameters, **added}
        model = rebuilt(model, parameters=values, stages=stages, variables=variables)
    return model, parameters


def _check_is_one_number(model: Model, name: str) -> None:
    base, position = split_element(model, name)
    if isinstance(model.parameters[base], tuple) and position is None:
        raise InputError("", f"{name} is a list", f"Name its elements, as in {name}[0].")


def _with_initial_count(model: Model, name: str, parameter: str) -> tuple[Stage, float]:
    """The stage with `parameter` as its initial count, shared out as before; and that count."""
    stage = model.stages[name]
    groups = [group for group in stage.initial if group.amount is not ZERO]
    if any(group.is_density for group in groups) or (stage.state and not groups):
        raise InputError(
            "", f"{name} has no initial count", "Put a parameter in its initial, and estimate that."
        )
    count = sum(constant(model, group.amount) for group in groups) or 1.0
    scaled = [
        replace(group, amount=leaf("name", parameter) * (constant(model, group.amount) / count))
        for group in groups
    ]
    return altered(stage, initial=tuple(scaled or [Group(fields.expression(parameter))])), count
