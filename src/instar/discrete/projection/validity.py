"""The life cycle's limits on its rates, checked class by class."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from instar.arrays import Floats
from instar.discrete.projection.layout import Layout
from instar.errors import InputError, Notice, listing
from instar.evaluation.operations import Value
from instar.lifecycle.validity import ROUNDING, ROUNDOFF, Excess, Limit, refuse_broken


def check_limits(
    layout: Layout,
    limits: Sequence[Limit],
    values: Sequence[Value],
    vector: Floats | None = None,
    when: str = "",
) -> list[Notice]:
    """Refuse impossible rates. Given a population `vector`, only occupied classes count."""
    notices = []
    for limit, value in zip(limits, values, strict=True):
        if limit.least <= value.min() <= value.max() < limit.most:
            continue
        if limit.stage is None:
            refuse_broken([limit], [value], when)
            continue
        rates = np.broadcast_to(value, layout.size_of(limit.stage))
        broken = ~limit.holds(rates)
        if vector is not None:
            broken &= vector[layout.span(limit.stage)] != 0
        if not broken.any():
            continue
        worst = np.flatnonzero(broken)[np.abs(rates[broken] - 0.5).argmax()]
        if limit.with_rounding.holds(rates[worst]):
            notices.append(_rounded([limit.stage]))
            continue
        state = layout.state_at(limit.stage, worst)
        where = "".join(f" at {trait} {own:.7g}" for trait, own in state.items())
        raise limit.refusal(float(rates[worst]), where + when)
    return notices


def check_survival(layout: Layout, survival: Floats) -> list[Notice]:
    """The same check for a matrix, given the column sums of its survival part."""
    worst = int(survival.argmax())
    if survival[worst] > 1 + ROUNDING:
        cause, remedy = Excess.SURVIVAL.value
        raise InputError(f"stage {layout.label(worst)}", cause.format(survival[worst]), remedy)
    over = np.flatnonzero(survival > 1 + ROUNDOFF)
    return [_rounded(layout.stages_in(over))] if len(over) else []


def _rounded(stages: list[str]) -> Notice:
    return Notice(
        "survival_above_one",
        f"Survival adds up to a little above 1 in {listing(stages)}, perhaps from rounding. It is "
        "used as given, which overstates lifespans and R0.",
    )
