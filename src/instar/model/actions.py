"""What is done to a population at instants, and what is watched for in its runs."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from instar.errors import InputError
from instar.expressions.printing import to_value
from instar.expressions.trees import ZERO, Expr
from instar.model import fields, flows
from instar.model.fields import Frozen
from instar.model.flows import Flow

EFFECTS = ("remove", "take", "add", "limit", "set")
"""In the order in which they are applied."""


@dataclass(frozen=True)
class Action:
    """The keys of `take` and `limit` may join several stages with commas, to pool them."""

    at: tuple[Expr, ...] = ()
    every: Expr | None = None
    start: Expr | None = None
    until: Expr | None = None
    when: Expr | None = None
    remove: Frozen[Expr] = field(default_factory=Frozen)
    take: Frozen[Expr] = field(default_factory=Frozen)
    add: Frozen[Flow] = field(default_factory=Frozen)
    limit: Frozen[Expr] = field(default_factory=Frozen)
    set: Frozen[Expr] = field(default_factory=Frozen)

    def timing(self) -> Iterator[tuple[str, Expr]]:
        yield from (("at", time) for time in self.at)
        for key in ("every", "start", "until"):
            if (value := getattr(self, key)) is not None:
                yield key, value

    def to_value(self) -> dict[str, Any]:
        words: dict[str, Any] = {key: to_value(value) for key, value in self.timing()}
        if self.at:
            words["at"] = list(map(to_value, self.at))
        if self.when is not None:
            words["when"] = to_value(self.when)
        for effect in EFFECTS:
            for name, value in getattr(self, effect).items():
                written = value.to_value() if effect == "add" else to_value(value)
                words.setdefault(effect, {})[name] = written
        return words


@dataclass(frozen=True)
class Condition:
    """One of a model's `outcomes`: a condition on the population, and how long it must last."""

    when: Expr
    lasting: Expr = ZERO

    def to_value(self) -> dict[str, Any]:
        lasting = {} if self.lasting is ZERO else {"lasting": to_value(self.lasting)}
        return {"when": to_value(self.when), **lasting}


def pooled(key: str, stages: Collection[str]) -> tuple[str, ...]:
    """The stages that an effect's key names."""
    return (key,) if key in stages else tuple(name.strip() for name in key.split(","))


def read_action(value: object) -> Action:
    if isinstance(value, Action):
        return value
    readers: dict[str, Any] = {"at": _read_times}
    readers |= dict.fromkeys(("every", "start", "until", "when"), fields.expression)
    readers |= dict.fromkeys(EFFECTS, lambda table: fields.each(table, fields.expression))
    readers["add"] = lambda table: fields.each(table, _read_release)
    action = Action(**fields.read_keys(value, readers))
    if bool(action.at) == (action.every is not None):
        remedy = "Write either at = [times] or every = its period."
        raise InputError("", "an action needs one way of telling its times", remedy)
    for key in ("start", "until"):
        if action.at and getattr(action, key) is not None:
            raise InputError(key, "it goes with every, not with at", "Remove the key.")
    if not any(getattr(action, effect) for effect in EFFECTS):
        raise InputError("", "the action does nothing", f"Add one of {', '.join(EFFECTS)}.")
    return action


def _read_times(value: object) -> tuple[Expr, ...]:
    is_single = isinstance(value, str) or fields.is_number(value)
    return tuple(map(fields.expression, [value] if is_single else fields.sequence(value)))


def _read_release(value: object) -> Flow:
    """Its number may be called `count`, as in `initial`, or `rate`, as in any flow."""
    if isinstance(value, Mapping) and "rate" not in value:
        fields.require(value, "count")
        value = {"rate" if key == "count" else key: item for key, item in value.items()}
    return flows.read_flow(value)


def read_condition(value: object) -> Condition:
    if isinstance(value, Condition):
        return value
    table = value if isinstance(value, Mapping) else {"when": value}
    words = fields.read_keys(table, dict.fromkeys(("when", "lasting"), fields.expression))
    fields.require(words, "when")
    return Condition(**words)
