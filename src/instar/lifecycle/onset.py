"""Whether breeding has an onset, without which there is no age at maturity.

An individual is mature once its fertility is above 0. But a curve such as a logistic is above 0
everywhere, and would make a seedling mature. So where fertility is a curve over age or size, its
value at that supposed onset is compared with the typical one, at which a cohort's offspring are
born. If it is faint for many, fertility fades in. Constants and tables are taken at their word.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from instar.arrays import Floats
from instar.errors import Undefined
from instar.expressions.trees import Expr, call, find, fold, walk

FAINT_RATE = 1 / 3
_FAINT_LITTER = 0.01
FAINT_PAST_THRESHOLD = 1e-3
"""Shares of the typical value. An event or a threshold says that breeding has begun, and is
doubted less."""
_CLEAR_RATE = 1.0
_CLEAR_LITTER = 0.1
"""So many offspring in a step, or in an event, are never faint."""
_MOST_FAINT = 0.25
"""The share of those who mature that may do so at a faint value."""
_LEAST_HELD_BACK = 0.01
"""A threshold counts as one if it keeps this share of a stage's breeders waiting."""

_ROUNDING_BEYOND = {"exp": (-100, 100), "logistic": (-100, 30), "tanh": (-15, 15), "erf": (-5, 5)}
"""Outside these arguments the functions may round to their limits, and a rate to 0."""
_SWITCHES = ("lt", "le", "gt", "ge", "eq", "ne", "min", "max", "floor", "ceil", "locate", "index")


def is_curve(fertility: Expr) -> bool:
    """Whether it reads a trait, other than to look up a table."""
    return any(node.op == "trait" for node in walk([fertility], opaque=("index",)))


def has_threshold(fertility: Expr, held_back: float, breeders: float) -> bool:
    """Whether it has a condition or a corner on a trait, and is 0 at first for enough of them."""
    can_switch = bool(find(find([fertility], *_SWITCHES), "trait"))
    return can_switch and held_back > _LEAST_HELD_BACK * breeders


def without_underflow(fertility: Expr) -> Expr:
    """The same, but 0 only where it truly is."""
    if not is_curve(fertility):
        return fertility

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in _ROUNDING_BEYOND and find(args, "trait"):
            low, high = _ROUNDING_BEYOND[node.op]
            return call(node.op, call("min", call("max", args[0], low), high))
        return Expr(node.op, args, node.value)

    return fold([fertility], visit)[fertility]


def typical(samples: Iterable[tuple[Floats, Floats]]) -> float:
    """The geometric mean of some values, each weighted by the offspring that are born at it."""
    logs = 0.0
    total = 0.0
    for values, offspring in samples:
        counts = (values > 0) & (offspring > 0)
        logs += float(offspring[counts] @ np.log(values[counts]))
        total += offspring[counts].sum()
    return float(np.exp(logs / (total + np.finfo(float).tiny)))


def faint_litters(
    litter: Expr, sizes: Floats, numbers: Floats, typical_size: float, is_event: bool
) -> float:
    """How many of the litters up to the first breeding are faint, from their mean `sizes` and
    their `numbers`. If they are not an event's, they are those of one step."""
    share, clear = (_FAINT_LITTER, _CLEAR_LITTER) if is_event else (FAINT_RATE, _CLEAR_RATE)
    if has_threshold(litter, numbers[sizes == 0].sum(), numbers[sizes > 0].sum()):
        share = FAINT_PAST_THRESHOLD
    return float(numbers[(sizes > 0) & (sizes < min(share * typical_size, clear))].sum())


def refuse_if_faint(faint: Mapping[str, float], maturing: float) -> None:
    """From the chance of maturing at a faint fertility in each stage, and of maturing at all."""
    if sum(faint.values()) > _MOST_FAINT * maturing:
        raise Undefined(
            f"fertility in {max(faint, key=faint.__getitem__)} fades in, so that individuals would "
            "count as mature long before they breed; write breeding as an event with a full "
            "litter, or give it a threshold where it really begins"
        )
