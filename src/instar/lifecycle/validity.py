"""The values that rates may take, and what is said when they take another."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from instar.errors import InputError
from instar.evaluation.evaluate import Known, Program, evaluate, parameter_values
from instar.evaluation.operations import Value
from instar.expressions.trees import ONE, Expr, add_up, call, find, number, times
from instar.lifecycle.durations import check_founders
from instar.lifecycle.fates import Fate, Life, Litter, Trigger
from instar.lifecycle.interpret import life_cycle
from instar.model.model import Model

ROUNDOFF = 1e-9
"""A rate may pass its limit by this much, as 1 - 0.7 - 0.3 does."""
ROUNDING = 0.0101
"""Published chances, rounded to two places, can add up to this much over 1."""
_LEAST_DISPERSION = 1e-8


class Excess(Enum):
    """The cause and the remedy, for each way of being too large."""

    SURVIVAL = (
        "the chances of survival add up to {:.6g}, which is above 1",
        "Check the figures; offspring belong under reproduction, not survival.",
    )
    SHARES = ("the shares add up to {:.6g}, which is above 1", "Make them add up to 1 or less.")
    BERNOULLI = ("a bernoulli litter has a mean of {:.6g}", "Keep it to 1, or change the litter.")
    AGE = (
        "individuals arrive at an age that the stage does not have",
        "Make the rate 0 at this age, set age in the flow, or widen the ages.",
    )


class Limit(NamedTuple):
    """A rate, or a sum of rates, that must lie between `least` and `most`."""

    place: str
    value: Expr
    least: float = 0.0
    most: float = math.inf
    excess: Excess | None = None
    stage: str | None = None
    """Whose individuals it must hold for. Without one, it holds for the whole population."""
    where: Expr = ONE
    """A condition on age, outside which the value is 0."""

    @property
    def with_rounding(self) -> Limit:
        """Survival that is only a little above 1 is used as given."""
        return self._replace(most=1 + ROUNDING) if self.excess is Excess.SURVIVAL else self

    @property
    def margin(self) -> Expr:
        """Negative when the limit is broken."""
        above = self.value - self.least
        return (
            above if self.most == math.inf else call("min", above, number(self.most) - self.value)
        )

    def holds(self, value: Value) -> Value:
        return (value >= self.least - ROUNDOFF) & (value <= self.most + ROUNDOFF) & (value < np.inf)

    def refusal(self, value: float, when: str = "") -> InputError:
        place = self.place + when
        if value < self.least and self.least > 0:
            return InputError(place, f"the dispersion is {value:.6g}", "It must be above 0.")
        if value < 0:
            remedy = "Rates cannot be negative; max(0, ...) sets a floor."
            return InputError(place, f"the rate is {value:.6g}", remedy)
        if math.isfinite(value) and self.excess:
            cause, remedy = self.excess.value
            return InputError(place, cause.format(value), remedy)
        remedy = "Look for a division by zero, or the log or root of a negative number."
        if find([self.value], "index"):
            remedy = f"Arrays are indexed from 0 and must cover every age. {remedy}"
        return InputError(
            place, f"the rate is {'infinite' if value > 0 else 'not a number'}", remedy
        )


@functools.lru_cache(maxsize=256)
def limits_of(life: Life) -> tuple[Limit, ...]:
    """Those that must hold for every individual of the stage."""
    found = [limit for fate in life.fates for limit in _fate_limits(fate)]
    place = f"stages.{life.name}"
    if chances := [fate.rate for fate in life.triggered_by(Trigger.CHANCE)]:
        found.append(Limit(place, add_up(chances), most=1, excess=Excess.SURVIVAL))
    for trait in life.traits:
        if trait.is_clock:
            found.append(Limit(f"{place}.development", trait.growth))
        found.append(Limit(f"{place}.diffusion.{trait.name}", trait.diffusion))
    return tuple(
        dict.fromkeys(
            limit._replace(stage=life.name) for limit in found if not _always_holds(limit)
        )
    )


def _fate_limits(fate: Fate) -> Iterator[Limit]:
    if fate.place:
        yield Limit(fate.place, fate.rate)
    for birth in (own.litter_drawn for own in fate.births):
        most = 1 if birth.litter is Litter.BERNOULLI else math.inf
        yield Limit(birth.place, birth.amount, most=most, excess=Excess.BERNOULLI)
        yield Limit(f"{birth.place}.litter", birth.dispersion, least=_LEAST_DISPERSION)
    for place, shares in fate.shares:
        yield from (Limit(place, share) for share in shares)
        yield Limit(place, add_up(shares), most=1, excess=Excess.SHARES)
    for outcome in fate.outcomes:
        if outcome.misplaced.op != "number":
            flow = times(fate.rate, outcome.amount)
            where = outcome.misplaced * outcome.applies
            yield Limit(outcome.place, times(where, flow), most=0, excess=Excess.AGE, where=where)


def _always_holds(limit: Limit) -> bool:
    return limit.value.op == "number" and bool(limit.holds(limit.value.value))


def immigration_limits(life: Life) -> list[Limit]:
    """These hold whether or not anyone is in the stage."""
    return [Limit(immigrants.place, immigrants.amount) for immigrants in life.immigrants]


def least_margin(limits: Iterable[Limit]) -> Expr:
    """One expression for a compiled solver to watch: it is negative if any limit is broken."""
    return functools.reduce(lambda least, limit: call("least", least, limit.margin), limits, ONE)


def refuse_broken(limits: Sequence[Limit], values: Sequence[Value], when: str = "") -> None:
    for limit, value in zip(limits, values, strict=True):
        broken = np.ravel(value)[~np.ravel(limit.holds(value))]
        if len(broken):
            raise limit.refusal(float(broken[np.abs(broken - 0.5).argmax()]), when)


def check_rates(life: Life, known: Known) -> None:
    """Refuse impossible rates, at the traits that `known` holds."""
    limits = limits_of(life)
    refuse_broken(limits, Program([limit.value for limit in limits], known)({}))


def check_constant_rates(model: Model) -> None:
    """Refuse what is wrong with a continuous model whatever happens in a run."""
    known = parameter_values(model)
    for life in life_cycle(model).lives.values():
        starts = [Limit(founders.place, founders.amount) for founders in life.founders]
        for limit in (*limits_of(life), *immigration_limits(life), *starts):
            program = Program([limit.value], known)
            if not program.needs:
                refuse_broken([limit], program({}))
        for position in range(len(life.traits)):
            trait_range(life, position, known)
        check_founders(life, known)


def trait_range(life: Life, position: int, known: Known) -> tuple[float, float]:
    trait = life.traits[position]
    low, high = (float(evaluate(end, known)) for end in (trait.low, trait.high))
    if not high >= low:
        place = f"stages.{life.name}.duration"
        raise InputError(place, f"it is {high:g}", "Give a number, 0 or more.")
    return low, high
