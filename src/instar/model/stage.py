"""A stage of the life cycle."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Never

from instar import limits
from instar.errors import InputError
from instar.expressions.printing import plain_number, to_value
from instar.expressions.trees import Expr
from instar.model import fields, flows
from instar.model.fields import Frozen
from instar.model.flows import Event, Flow, Group

Rate = float | str | Callable[..., float]
"""A number, the text of an expression, or a function whose arguments are names of the model."""
FlowLike = Rate | Mapping[str, Any]
"""A rate, or a table that also gives the `litter` or the state on arrival."""


def _read_ages(value: object) -> tuple[int, int]:
    first, last = map(fields.whole, fields.pair(value))
    if not 0 <= last - first < limits.CLASSES:
        raise fields.expected(f"[first, last] with 1 to {limits.CLASSES:,} ages", value)
    return first, last


def _read_range(value: object) -> tuple[float, float]:
    low, high = fields.pair(value)
    ends = fields.real(low), math.inf if high in (math.inf, "inf") else fields.real(high)
    if ends[0] >= ends[1]:
        raise fields.expected("[low, high] with low below high", value)
    return ends


def _read_expressions(value: object) -> Frozen[Expr]:
    return fields.each(value, fields.expression)


_READERS: dict[str, Callable[[Any], Any]] = {
    "by": fields.names,
    "ages": _read_ages,
    "open_ended": fields.flag,
    "state": lambda value: fields.each(value, _read_range),
    "eviction": fields.one_of("nearest", "truncate", "lose"),
    "growth": _read_expressions,
    "diffusion": _read_expressions,
    "duration": fields.expression,
    "development": fields.expression,
    "next": flows.read_shares,
    "mortality": fields.expression,
    "becomes": flows.read_moves,
    "produces": flows.read_births,
    "clones": flows.read_births,
    "contributes": flows.read_moves,
    "events": lambda value: fields.each(value, flows.read_event),
    "immigration": flows.read_flow,
    "initial": flows.read_initial,
}
_EMPTY: Frozen[Any] = Frozen()


@dataclass(frozen=True, init=False, repr=False)
class Stage:
    """What the individuals of one stage do, in the words of the model file.

    >>> Stage(becomes={"adult": 0.5}, produces={"juvenile": "fertility"}, initial=10)
    Stage(becomes={'adult': 0.5}, produces={'juvenile': 'fertility'}, initial=10)

    becomes: by stage, the chance of being alive there next step; or the rate of moving there.
    produces, clones: by stage, offspring at the next census; or the birth rate.
    contributes: by stage, survival and births together, in discrete time.
    mortality: the death rate, in continuous time.
    events: by name, exclusive fates, each with a `rate` and any `produces`, `clones` and `becomes`.
    immigration: arrivals per step, or per time unit.
    ages, open_ended: [first, last] in discrete time, and whether survivors stay at the last.
    duration, development: how long the stage lasts, or the rate of progress from 0 to 1.
    next: the stage that follows, or shares by stage.
    state, eviction: the range of each trait, and the fate of those who would land outside it.
    growth, diffusion: by trait, in continuous time.
    initial: a count, a table with a `count` or a `density`, or a list of these.
    by: the model's groups, such as patch or sex, in which its individuals have a level.

    An `unknown` word is refused, with the nearest known one. The attributes
    hold the resolved form and are internal; `to_dict` gives the words back.
    """

    ages: tuple[int, int] | None = None
    open_ended: bool = False
    state: Frozen[tuple[float, float]] = _EMPTY
    eviction: str = "nearest"
    growth: Frozen[Expr] = _EMPTY
    diffusion: Frozen[Expr] = _EMPTY
    duration: Expr | None = None
    development: Expr | None = None
    next: Frozen[Flow] = _EMPTY
    mortality: Expr | None = None
    becomes: Frozen[Flow] = _EMPTY
    produces: Frozen[Flow] = _EMPTY
    clones: Frozen[Flow] = _EMPTY
    contributes: Frozen[Flow] = _EMPTY
    events: Frozen[Event] = _EMPTY
    immigration: Flow | None = None
    initial: tuple[Group, ...] = ()
    by: tuple[str, ...] = ()
    family: str = ""
    """Once groups are expanded: the stage of which this is one level."""
    share_tables: tuple[tuple[str, tuple[Expr, ...]], ...] = ()
    """Likewise: the shares in which its flows enter the levels of a group, by their place."""

    def __init__(
        self,
        /,
        *,
        becomes: Mapping[str, FlowLike] | None = None,
        produces: Mapping[str, FlowLike] | None = None,
        clones: Mapping[str, FlowLike] | None = None,
        contributes: Mapping[str, FlowLike] | None = None,
        mortality: Rate | None = None,
        events: Mapping[str, Mapping[str, Any]] | None = None,
        immigration: FlowLike | None = None,
        ages: Sequence[int] | None = None,
        open_ended: bool | None = None,
        duration: float | str | None = None,
        development: Rate | None = None,
        next: str | Mapping[str, FlowLike] | None = None,
        state: Mapping[str, Sequence[float]] | None = None,
        eviction: Literal["nearest", "truncate", "lose"] | None = None,
        growth: Mapping[str, Rate] | None = None,
        diffusion: Mapping[str, Rate] | None = None,
        initial: FlowLike | Sequence[FlowLike] | None = None,
        by: str | Sequence[str] | None = None,
        **unknown: Never,
    ) -> None:
        words = {key: value for key, value in locals().items() if key in _READERS}
        vars(self).update(fields.read_keys(unknown | words, _READERS))
        clocks = [key for key in ("ages", "duration", "development") if getattr(self, key)]
        if len(clocks) > 1:
            raise InputError(clocks[1], f"the stage already has {clocks[0]}", "Keep one of them.")
        if self.open_ended and not self.ages:
            raise InputError("open_ended", "the stage has no ages", "Add ages = [first, last].")
        for key in ("growth", "diffusion"):
            for trait in getattr(self, key):
                if trait not in self.state:
                    remedy = f"Add state.{trait} = [low, high]."
                    raise InputError(f"{key}.{trait}", "the stage has no such trait", remedy)
        if self.eviction != "nearest" and not self.state:
            raise InputError("eviction", "the stage has no state", "Remove the key.")

    def __repr__(self) -> str:
        return f"Stage({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())})"

    def to_dict(self) -> dict[str, Any]:
        """The stage as a model file holds it, without the keys that have their default."""
        given = (key for key in _READERS if getattr(self, key) != getattr(Stage, key))
        return {key: _plain(key, getattr(self, key)) for key in given}


def altered(stage: Stage, **resolved: Any) -> Stage:
    changed = copy.copy(stage)
    vars(changed).update(resolved)
    return changed


def is_timed(stage: Stage) -> bool:
    return stage.duration is not None or stage.development is not None


def traits(stage: Stage) -> tuple[str, ...]:
    """The names that describe one individual of the stage."""
    if is_timed(stage):
        return ("age", "progress", *stage.state)
    return ("age", *stage.state) if stage.ages else tuple(stage.state)


def outflows(stage: Stage) -> Iterator[tuple[str, str, str, Flow]]:
    """Every flow that starts in the stage: its place, its kind, its target and itself."""
    for kind in ("becomes", "next", "produces", "clones", "contributes"):
        for target, flow in getattr(stage, kind).items():
            yield f"{kind}.{target}", kind, target, flow
    for name, event in stage.events.items():
        for kind in ("becomes", "produces", "clones"):
            for target, flow in getattr(event, kind).items():
                yield f"events.{name}.{kind}.{target}", kind, target, flow


def _plain(key: str, value: Any) -> Any:
    if isinstance(value, Expr):
        return to_value(value)
    if isinstance(value, Flow | Event):
        return value.to_value()
    if key == "by":
        return list(value)
    if key == "initial":
        groups = [group.to_value() for group in value]
        return groups[0] if len(groups) == 1 else groups
    if key == "next" and value == flows.read_shares(first := next(iter(value))):
        return first
    if isinstance(value, Mapping):
        return {name: _plain("", item) for name, item in value.items()}
    if isinstance(value, tuple):
        return ["inf" if end == math.inf else plain_number(end) for end in value]
    return value
