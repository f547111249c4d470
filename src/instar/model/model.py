"""The model: a whole life cycle, validated and frozen."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Never

from instar import limits
from instar.errors import InputError, Notice, brief, listing, located
from instar.expressions.printing import plain_number, to_value
from instar.expressions.trees import Expr
from instar.model import environment, fields, rules
from instar.model.actions import Action, Condition, read_action, read_condition
from instar.model.environment import Input, Variable
from instar.model.fields import Frozen
from instar.model.matrix import MatrixStages
from instar.model.parameters import (
    Parameter,
    element_name,
    find_element,
    in_order_of_levels,
    read_parameter,
    shape_of,
    with_element,
)
from instar.model.scope import Scope
from instar.model.stage import Rate, Stage

FORMAT = 1


def _read_format(value: object) -> int:
    if not fields.is_number(value) or value != FORMAT:
        cause = f"this version of Instar reads format {FORMAT}, not {brief(value)}"
        raise InputError("", cause, f"Write format = {FORMAT}, or upgrade Instar.")
    return FORMAT


def _read_levels(value: object) -> tuple[str, ...]:
    levels = fields.names(fields.sequence(value))
    if len(levels) > limits.LEVELS:
        raise InputError("", f"it has over {limits.LEVELS:,} levels", "Merge some.")
    return levels


def _read_function(value: object) -> Callable[..., Any]:
    if not callable(value):
        raise fields.expected("a Python function", value, "A model file cannot hold code.")
    return value


def _read_stage(value: object) -> Stage:
    return value if isinstance(value, Stage) else Stage(**fields.table(value))


def _read_stages(value: object) -> Mapping[str, Stage]:
    return value if isinstance(value, MatrixStages) else fields.each(value, _read_stage)


def _read_newborn_survival(value: object) -> float:
    share = fields.positive(value)
    if share > 1:
        raise fields.expected("a chance, at most 1", value)
    return share


_READERS: dict[str, Callable[[Any], Any]] = {
    "format": _read_format,
    "name": fields.text,
    "source": fields.text,
    "time": fields.one_of("discrete", "continuous"),
    "time_unit": fields.text,
    "step": fields.positive,
    "newborn_survival": _read_newborn_survival,
    "groups": lambda value: fields.each(value, _read_levels),
    "parameters": lambda value: fields.each(value, read_parameter),
    "define": lambda value: fields.each(value, fields.expression),
    "inputs": lambda value: fields.each(value, environment.read_input),
    "variables": lambda value: fields.each(value, environment.read_variable),
    "stages": _read_stages,
    "actions": lambda value: fields.each(value, read_action),
    "outcomes": lambda value: fields.each(value, read_condition),
    "functions": lambda value: fields.each(value, _read_function),
}
_EMPTY: Frozen[Any] = Frozen()


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model:
    """A life cycle, in the words of the model file.

    >>> adult = Stage(becomes={"adult": "s"})
    >>> Model(time="discrete", parameters={"s": 0.5}, stages={"adult": adult})
    <discrete Model: adult>

    time: required.
    stages: by name, each a `Stage` or its words.
    parameters: numbers, or arrays and matrices indexed from 0.
    groups: the levels of each class that is not a stage, such as patch or sex.
    actions: what is done at instants, such as a cull or a release.
    outcomes: conditions whose chance `viability` gives.
    define: named expressions, in any order.
    inputs: the environment: distributions, Markov chains and records.
    variables: unstructured quantities, each with `initial`, and `update` or `change`.
    functions: Python functions that expressions may call. A rate may also be a function itself,
        whose arguments are names of the model.
    step: time units per step, in discrete time (default 1).
    newborn_survival: for births that flow, the share of those born in a step who are alive at its
        end. Fertilities already include it; it makes lifespans count from birth.
    time_unit, name, source: labels.

    An `unknown` word is refused, with the nearest known one.
    """

    time: str
    format: int = FORMAT
    name: str = ""
    source: str = ""
    time_unit: str = ""
    step: float = 1.0
    newborn_survival: float = 1.0
    parameters: Frozen[Parameter] = _EMPTY
    define: Frozen[Expr] = _EMPTY
    inputs: Frozen[Input] = _EMPTY
    variables: Frozen[Variable] = _EMPTY
    stages: Mapping[str, Stage] = _EMPTY
    functions: Frozen[Callable[..., Any]] = _EMPTY
    groups: Frozen[tuple[str, ...]] = _EMPTY
    actions: Frozen[Action] = _EMPTY
    outcomes: Frozen[Condition] = _EMPTY
    warnings: tuple[Notice, ...] = ()
    """What was assumed when the model was read. Every result repeats them."""

    def __init__(
        self,
        /,
        *,
        time: Literal["discrete", "continuous"] | None = None,
        stages: Mapping[str, Stage | Mapping[str, Any]] | None = None,
        parameters: Mapping[str, float | Sequence[float] | Sequence[Sequence[float]]] | None = None,
        define: Mapping[str, Rate | Expr] | None = None,
        inputs: Mapping[str, str | Mapping[str, Any]] | None = None,
        variables: Mapping[str, Mapping[str, Any]] | None = None,
        groups: Mapping[str, Sequence[str]] | None = None,
        actions: Mapping[str, Mapping[str, Any]] | None = None,
        outcomes: Mapping[str, str | Mapping[str, Any]] | None = None,
        functions: Mapping[str, Callable[..., float]] | None = None,
        step: float | None = None,
        newborn_survival: float | None = None,
        time_unit: str | None = None,
        name: str | None = None,
        source: str | None = None,
        format: int | None = None,
        **unknown: Never,
    ) -> None:
        words = {key: value for key, value in locals().items() if key in _READERS}
        if format is not None:  # a newer format's keys would otherwise hide the real cause
            with located("format"):
                _read_format(format)
        if groups and isinstance(parameters, Mapping):
            levels = fields.read_keys({"groups": groups}, _READERS)["groups"]
            with located("parameters"):
                words["parameters"] = fields.each(
                    parameters, lambda v: in_order_of_levels(v, levels)
                )
        given = fields.read_keys(unknown | words, _READERS)
        fields.require(given, "time")
        vars(self).update(given)
        vars(self)["_scope"] = Scope(self)
        rules.validate(scope_of(self), self.time, self.step)
        vars(self)["warnings"] = tuple(rules.unused_keys(scope_of(self), self.time))

    def __repr__(self) -> str:
        title = f" {self.name!r}" if self.name else ""
        return f"<{self.time} Model{title}: {listing([*self.stages, *self.variables])}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or list(self.stages) != list(other.stages):
            return False
        return all(getattr(self, key) == getattr(other, key) for key in _READERS)

    def __hash__(self) -> int:
        return hash((self.time, self.name, self.parameters, tuple(self.stages)))

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Model:
        """A copy with other parameter values. One element of an array is named as "p[2]"."""
        parameters = dict(self.parameters)
        is_resized = False
        for key, value in {**(values or {}), **more}.items():
            with located(f"parameters.{key}"):
                name, positions = _find_element(self, key)
                ordered = in_order_of_levels(value, self.groups)
                parameters[name] = with_element(parameters[name], positions, ordered)
                is_resized |= shape_of(parameters[name]) != shape_of(self.parameters[name])
        if is_resized:  # a choice() may now have other options
            return rebuilt(self, parameters=parameters)
        return _altered(self, parameters=Frozen(parameters))

    def to_dict(self) -> dict[str, Any]:
        """The model as its file holds it, so that `Model(**model.to_dict())` equals it."""
        stages = self.stages
        words = stages.words if isinstance(stages, MatrixStages) else lambda n: stages[n].to_dict()
        document = {
            "format": self.format,
            "name": self.name,
            "source": self.source,
            "time": self.time,
            "time_unit": self.time_unit,
            "step": plain_number(self.step) if self.step != 1 else None,
            "newborn_survival": self.newborn_survival if self.newborn_survival != 1 else None,
            "groups": {name: list(levels) for name, levels in self.groups.items()},
            "parameters": {name: _plain(value) for name, value in self.parameters.items()},
            "define": {name: to_value(value) for name, value in self.define.items()},
            "inputs": {name: environment.to_dict(item) for name, item in self.inputs.items()},
            "variables": {name: environment.to_dict(v) for name, v in self.variables.items()},
            "stages": {name: words(name) for name in stages},
            "actions": {name: action.to_value() for name, action in self.actions.items()},
            "outcomes": {name: own.to_value() for name, own in self.outcomes.items()},
        }
        return {key: value for key, value in document.items() if value}


def _plain(value: Parameter) -> Any:
    return list(map(_plain, value)) if isinstance(value, tuple) else plain_number(value)


def scope_of(model: Model) -> Scope:
    """The model's names. Copies that differ only in parameter values share one scope."""
    scope: Scope = vars(model)["_scope"]
    return scope


def split_element(model: Model, key: str) -> tuple[str, int | None]:
    """A parameter's name, and the position if `key` names an element such as "p[2]"."""
    name, positions = _find_element(model, key)
    return name, positions[0] if positions else None


def _find_element(model: Model, key: str) -> tuple[str, tuple[int, ...]]:
    given = given_model(model)
    if given is None or key.partition("[")[0] in model.parameters:
        return find_element(key, model.parameters, (given or model).groups)
    name, positions = find_element(key, given.parameters, given.groups)
    if not positions:
        raise InputError("", f"{name} is a matrix", f"Name one element, as in {name}[0][1].")
    if element_name(name, *positions) not in model.parameters:
        cause = f"{key} is 0, and in a matrix of this size that is no link"
        raise InputError("", cause, "Give it a value first, with --set.")
    return element_name(name, *positions), ()


def given_model(model: Model) -> Model | None:
    """The model with groups or matrices of which this is the expansion, if it is one."""
    given: Model | None = vars(model).get("_given")
    return given


def standing_for(given: Model, plain: Model, parameters: Mapping[str, Parameter]) -> Model:
    """The expansion of a copy of the `given` model, with these parameters."""
    return _altered(plain, parameters=Frozen(parameters), warnings=given.warnings, _given=given)


def assembled(model: Model, **resolved: Any) -> Model:
    """A copy with some keys replaced by what is already resolved, and is not validated."""
    changed = _altered(model, **resolved)
    return with_scope(changed, Scope(changed))


def with_values_of(derived: Model, model: Model) -> Model:
    """A model that was derived from a copy of this one, with this one's parameters and warnings."""
    parameters = Frozen({**derived.parameters, **model.parameters})
    return _altered(derived, parameters=parameters, warnings=model.warnings)


def with_scope(model: Model, scope: Scope) -> Model:
    return _altered(model, _scope=scope)


def with_warnings(model: Model, *notices: Notice) -> Model:
    return _altered(model, warnings=tuple(dict.fromkeys((*model.warnings, *notices))))


def rebuilt(model: Model, **words: Any) -> Model:
    """A validated copy with some keys of the file replaced."""
    resolved = ("stages", "define", "functions", "inputs", "actions", "outcomes")
    kept = _altered(model, **dict.fromkeys(resolved, _EMPTY)).to_dict()
    kept |= {key: getattr(model, key) for key in resolved}
    kept["variables"] = {name: vars(variable) for name, variable in model.variables.items()}
    return with_warnings(Model(**kept | words), *model.warnings)


def _altered(model: Model, **attributes: Any) -> Model:
    changed = copy.copy(model)
    vars(changed).update(attributes)
    return changed
