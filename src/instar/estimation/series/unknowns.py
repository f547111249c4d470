"""What a fit estimates, within which bounds, and on which scale the search sees it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, located, suggest
from instar.evaluation.evaluate import constant
from instar.expressions.trees import ZERO, Expr, call, leaf, number
from instar.lifecycle.groups.expansion import as_given, expanded
from instar.lifecycle.groups.families import families_of
from instar.lifecycle.groups.levels import Grouping
from instar.lifecycle.groups.spelling import Speller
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
    given = as_given(model)
    stages = dict(given.stages)
    variables = {name: dict(vars(variable)) for name, variable in given.variables.items()}
    added = {}
    taken: set[str] = set()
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
            start = _start_named(model, owner)
            if taken & set(start.members):
                raise InputError("", f"{name} overlaps another start", "Name each level once.")
            taken.update(start.members)
            value = leaf("name", parameter)
            if start.owner in variables:
                added[parameter] = constant(model, model.variables[start.members[0]].initial)
                words = variables[start.owner]
                words["initial"] = start.within(value, words["initial"])
            else:
                stage = stages[start.owner]
                stages[start.owner], added[parameter] = _with_count(model, stage, start, value)
    if added:
        values = {**given.parameters, **added}
        model = expanded(rebuilt(given, parameters=values, stages=stages, variables=variables))
    return model, parameters


class _Start(NamedTuple):
    """What "initial.X" covers: a stage or variable of the user's, or some of its levels."""

    owner: str
    members: list[str]
    levels: dict[str, Expr]
    """In the groups where it covers only one."""

    def within(self, value: Expr, elsewhere: Expr) -> Expr:
        for group, level in self.levels.items():
            value = call("if", call("eq", fields.expression(group), level), value, elsewhere)
        return value


def _start_named(model: Model, name: str) -> _Start:
    families = families_of(model)
    members = families.named(name)
    if members[0] not in model.stages and members[0] not in model.variables:
        remedy = suggest(name, [*families.members, *model.stages, *model.variables], "names")
        raise InputError("", f"there is no stage or variable {name!r}", remedy)
    if members[0] not in families.levels:
        return _Start(name, members, {})
    owners, combinations = zip(*(families.levels[member] for member in members), strict=True)
    if len(set(owners)) > 1:
        remedy = f"Name one, as in initial.{owners[0]}_{name}."
        raise InputError("", f"several stages or variables are in {name}", remedy)
    given = as_given(model)
    by = (given.variables.get(owners[0]) or given.stages[owners[0]]).by
    levels = {
        group: fields.expression(own[0])
        for group, own in zip(by, zip(*combinations, strict=True), strict=True)
        if len(set(own)) == 1
    }
    return _Start(owners[0], members, levels)


def _check_is_one_number(model: Model, name: str) -> None:
    base, position = split_element(model, name)
    if isinstance(model.parameters[base], tuple) and position is None:
        raise InputError("", f"{name} is a list", f"Name its elements, as in {name}[0].")


def _with_count(model: Model, stage: Stage, start: _Start, value: Expr) -> tuple[Stage, float]:
    """The stage with `value` as the count of this start, shared out as before; and that count."""
    founders = [group for member in start.members for group in model.stages[member].initial]
    count = sum(constant(model, group.amount) for group in founders if not group.is_density)
    if any(group.is_density for group in founders) or (stage.state and not count):
        remedy = "Put a parameter in its initial, and estimate that."
        raise InputError("", f"{start.owner} has no initial count", remedy)
    groups = [group for group in stage.initial if group.amount is not ZERO]
    if not count:
        even = Group(start.within(value / len(start.members), ZERO))
        return altered(stage, initial=(*groups, even)), 1.0
    scaled = []
    for group in groups:
        share = _present_share(model, group.amount, count)
        scaled.append(replace(group, amount=start.within(value * share, group.amount)))
    return altered(stage, initial=tuple(scaled)), count


def _present_share(model: Model, amount: Expr, count: float) -> Expr:
    """At each level, as a number, which stays as it is while other parameters are estimated."""
    grouping = Grouping(as_given(model))
    speller = Speller(grouping)
    groups = grouping.in_order(speller.reads(amount).own)
    shares = [
        number(constant(model, speller.spell(amount, levels)) / count)
        for levels in grouping.combinations(groups)
    ]
    position = ZERO
    for group in groups:
        position = position * len(grouping.groups[group]) + fields.expression(group)
    return call("index", Expr("list", shares), position) if groups else shares[0]
