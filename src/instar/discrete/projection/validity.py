"""Rates that cannot be: negative, not a number, or chances that add up to more than 1."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from instar.arrays import Floats
from instar.discrete.projection.layout import Layout
from instar.discrete.projection.transitions import Limit, Transitions
from instar.errors import InputError, Notice, listing
from instar.evaluation.operations import Value
from instar.expressions.trees import find

ROUNDOFF = 1e-9
ROUNDING = 0.0101
"""Published chances, rounded to two places, can add up to this much over 1."""

_EXCESS = {
    "survival": (
        "the chances of survival add up to {:.6g}, which is above 1",
        "Check the figures; offspring belong under reproduction, not survival.",
    ),
    "shares": ("the shares add up to {:.6g}, which is above 1", "Make them add up to 1 or less."),
    "bernoulli": ("a bernoulli litter has a mean of {:.6g}", "Keep it to 1, or change the litter."),
    "age": (
        "individuals arrive at an age that the stage does not have",
        "Make the rate 0 at this age, set age in the flow, or widen the ages.",
    ),
}


def check_limits(
    transitions: Transitions, limits: Sequence[Limit], values: Sequence[Value],
    vector: Floats | None = None, when: str = "",
) -> list[Notice]:  # fmt: skip
    """Refuse impossible rates. Given a population `vector`, only occupied classes count."""
    layout, notices = transitions.layout, []
    for limit, value in zip(limits, values, strict=True):
        if 0 <= value.min() <= value.max() < np.min(limit.most):
            continue
        fine = (value >= -1e-12) & (value <= limit.most + ROUNDOFF) & (value < np.inf)
        span = layout.span(limit.stage)
        wrong = (transitions.spread(limit.stage, fine) == 0) & (vector is None or vector[span] != 0)
        if not wrong.any():
            continue
        rates = transitions.spread(limit.stage, value)
        worst = np.flatnonzero(wrong)[np.abs(rates[wrong] - 0.5).argmax()]
        rate = float(rates[worst])
        if limit.meaning == "survival" and 1 < rate <= 1 + ROUNDING:
            notices.append(_rounded([limit.stage]))
            continue
        age = "".join(
            f" at {trait} {value:.7g}"
            for trait, value in layout.state_at(limit.stage, worst).items()
        )
        raise InputError(f"{limit.place}{age}{when}", *_complaint(limit, rate))
    return notices


def _complaint(limit: Limit, rate: float) -> tuple[str, str]:
    if rate < 0:
        return f"the rate is {rate:.6g}", "Rates cannot be negative; max(0, ...) sets a floor."
    if np.isfinite(rate):
        cause, remedy = _EXCESS[limit.meaning]
        return cause.format(rate), remedy
    remedy = "Look for a division by zero, or the log or root of a negative number."
    if find([limit.value], "index"):
        remedy = f"Arrays are indexed from 0 and must cover every age. {remedy}"
    return "the rate is " + ("infinite" if rate > 0 else "not a number"), remedy


def check_survival(layout: Layout, survival: Floats) -> list[Notice]:
    """The same check for a matrix, given the column sums of its survival part."""
    worst = int(survival.argmax())
    if survival[worst] > 1 + ROUNDING:
        cause, remedy = _EXCESS["survival"]
        raise InputError(f"stage {layout.label(worst)}", cause.format(survival[worst]), remedy)
    over = np.flatnonzero(survival > 1 + ROUNDOFF)
    return [_rounded(layout.stages_in(over))] if len(over) else []


def _rounded(stages: list[str]) -> Notice:
    return Notice(
        "survival_above_one",
        f"Survival adds up to a little above 1 in {listing(stages)}, perhaps from rounding. It is "
        "used as given, which overstates lifespans and R0.",
    )
