"""Ways of entering a stage: flows, events and the initial population."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from instar.errors import InputError, located
from instar.expressions.printing import to_list, to_value
from instar.expressions.trees import ONE, Expr
from instar.model import fields
from instar.model.fields import Frozen


@dataclass(frozen=True)
class Part:
    """One level's `share` of a flow that was written for several, with the mean `whole`."""

    place: str
    whole: Expr
    share: Expr


@dataclass(frozen=True)
class Flow:
    """A rate, the state in which individuals arrive, and how a litter is counted."""

    rate: Expr
    arrival: Frozen[Expr] = field(default_factory=Frozen)
    litter: str = "poisson"
    dispersion: Expr | None = None
    part: Part | None = None

    def to_value(self) -> Any:
        extra: dict[str, Any] = {name: to_list(value) for name, value in self.arrival.items()}
        if self.dispersion is not None:
            extra["litter"] = {"dispersion": to_value(self.dispersion)}
        elif self.litter != "poisson":
            extra["litter"] = self.litter
        return {"rate": to_value(self.rate), **extra} if extra else to_value(self.rate)


@dataclass(frozen=True)
class Event:
    """An exclusive fate. The rates of its flows are per event."""

    rate: Expr
    produces: Frozen[Flow] = field(default_factory=Frozen)
    clones: Frozen[Flow] = field(default_factory=Frozen)
    becomes: Frozen[Flow] = field(default_factory=Frozen)

    def to_value(self) -> dict[str, Any]:
        flows = {key: getattr(self, key) for key in ("produces", "clones", "becomes")}
        return {"rate": to_value(self.rate)} | {k: to_values(v) for k, v in flows.items() if v}


@dataclass(frozen=True)
class Group:
    """Part of the initial population: a count in some state, or a density over all states."""

    amount: Expr
    arrival: Frozen[Expr] = field(default_factory=Frozen)
    is_density: bool = False

    def to_value(self) -> Any:
        if not self.arrival and not self.is_density:
            return to_value(self.amount)
        state = {name: to_list(value) for name, value in self.arrival.items()}
        return {"density" if self.is_density else "count": to_value(self.amount), **state}


def to_values(items: Mapping[str, Flow] | Mapping[str, Event]) -> dict[str, Any]:
    return {name: item.to_value() for name, item in items.items()}


def read_flow(value: object, *, birth: bool = False, rate: Expr | None = None) -> Flow:
    """Resolve a flow's shorthand. `rate` is the default where a share may be left out."""
    if isinstance(value, Flow):
        return value
    if not isinstance(value, Mapping):
        return Flow(fields.expression(value))
    words = ({"rate": rate} if rate else {}) | dict(value)
    fields.require(words, "rate")
    litter = words.pop("litter", None)
    with located("rate"):
        amount = fields.expression(words.pop("rate"))
    state = dict(fields.each(words, fields.expression_or_list))
    if litter is None:
        return Flow(amount, Frozen(state))
    with located("litter"):
        if not birth:
            raise InputError("", "only births have a litter", "Remove the key.")
        if isinstance(litter, Mapping):
            given = fields.read_keys(litter, {"dispersion": fields.expression})
            fields.require(given, "dispersion")
            return Flow(amount, Frozen(state), "negative binomial", given["dispersion"])
        return Flow(amount, Frozen(state), fields.one_of("poisson", "bernoulli", "exact")(litter))


def read_moves(value: object) -> Frozen[Flow]:
    return fields.each(value, read_flow)


def read_births(value: object) -> Frozen[Flow]:
    return fields.each(value, lambda item: read_flow(item, birth=True))


def read_shares(value: object) -> Frozen[Flow]:
    """A stage's name, or flows whose rates are shares."""
    if isinstance(value, str):
        return Frozen({value: Flow(ONE)})
    return fields.each(value, lambda item: read_flow(item, rate=ONE))


def read_event(value: object) -> Event:
    births = dict.fromkeys(("produces", "clones"), read_births)
    words = fields.read_keys(value, {"rate": fields.expression, **births, "becomes": read_shares})
    fields.require(words, "rate")
    return Event(**words)


def read_initial(value: object) -> tuple[Group, ...]:
    groups = []
    several = isinstance(value, list | tuple)
    for position, item in enumerate(value if isinstance(value, list | tuple) else [value]):
        with located(str(position) if several else ""):
            groups.append(_read_group(item))
    return tuple(groups)


def _read_group(value: object) -> Group:
    if not isinstance(value, Mapping):
        return Group(fields.expression(value))
    state = dict(fields.each(value, fields.expression_or_list))
    if "density" in state:
        if len(state) > 1:
            raise InputError("", "a density stands alone", 'Write { density = "..." }.')
        return Group(state["density"], is_density=True)
    fields.require(state, "count")
    count = state.pop("count")
    return Group(count, Frozen(state))
