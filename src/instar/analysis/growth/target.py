"""The change in one parameter or matrix entry that gives a wanted growth rate."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from instar.discrete.projection.matrix import SteadyRates
from instar.errors import InputError, InstarError, Undefined, located, suggest
from instar.lifecycle.validity import ROUNDOFF
from instar.model.entries import Entries
from instar.model.model import Model, split_element
from instar.numerics.linear.operators import spectrum_of

Dial = tuple[float, Callable[[float], float]]
"""A quantity's present value, and lambda as a function of it."""


def parameter_dial(model: Model, key: str, growth_of: Callable[[Model], float]) -> Dial:
    with located("vary"):
        name, position = split_element(model, key)
    value = model.parameters[name]
    if isinstance(value, tuple):
        if position is None:
            raise InputError("vary", f"{name} is an array", f"Name one element, such as {name}[0].")
        value = value[position]
    return value, lambda trial: growth_of(model.with_parameters({key: trial}))


def matrix_dial(rates: SteadyRates, key: str) -> Dial:
    """An entry "from->to", or a factor on all of "survival" or "reproduction"."""
    projection, layout = rates.projection, rates.layout
    if key in ("survival", "reproduction"):
        present, varied = 1.0, projection.survival if key == "survival" else projection.births
        lives = key == "survival"
    elif projection.is_mesh:
        raise InputError(
            "vary",
            f"{key!r} is no parameter",
            suggest(key, [*rates.model.parameters, "survival", "reproduction"], "choices"),
        )
    else:
        origin, arrow, target = (part.strip() for part in key.partition("->"))
        labels = layout.labels()
        if not arrow or origin not in labels or target not in labels:
            present_entries = zip(
                projection.matrix.rows[:500], projection.matrix.columns, strict=False
            )
            choices = [
                *rates.model.parameters,
                "survival",
                "reproduction",
                *(f"{labels[j]}->{labels[i]}" for i, j in present_entries),
            ]
            raise InputError(
                "vary", f"{key!r} is no parameter or entry", suggest(key, choices, "choices")
            )
        varied = Entries.collect(layout.size, [labels.index(target)], [labels.index(origin)], [1])

        def entry(matrix: Entries) -> float:
            return float((matrix @ varied.column_sums()) @ varied.row_sums())

        present = entry(projection.matrix)
        lives = entry(projection.parts["survival"]) == present and present > 0
    rest = projection.matrix + varied.scaled(-present)
    if not projection.is_mesh:
        rest = rest.select(rest.values > 1e-14 * projection.matrix.values.max(initial=0))
    survival = projection.parts["survival"].column_sums()

    def growth(trial: float) -> float:
        changed = survival + lives * (trial - present) * varied.column_sums()
        if trial < 0 or np.any(changed > np.maximum(survival, 1 + ROUNDOFF)):
            raise Undefined("impossible")
        return spectrum_of(rest + varied.scaled(trial)).root

    return present, growth


def solve_for(dial: Dial, wanted: float) -> float:
    """The nearest value that gives the wanted lambda, among those that leave a valid model."""
    from scipy.optimize import brentq

    present, growth = dial
    seen = [growth(present)]

    def gap(trial: float) -> float:
        try:
            seen.append(growth(trial))
        except (InstarError, Undefined):
            return math.nan
        return seen[-1] - wanted

    start = seen[0] - wanted
    if abs(start) <= 1e-14 * wanted:
        return present
    roots = []
    for direction in (1, -1):
        if bracket := _bracket(gap, present, start, direction * 0.01 * (abs(present) or 1)):
            root = brentq(gap, *bracket, xtol=1e-300, rtol=1e-14, disp=False)
            if abs(gap(root)) <= 1e-8 * wanted:  # not just a jump across the target
                roots.append(root)
    if not roots:
        raise Undefined(
            f"no valid value gives lambda {wanted:g}; those tried gave {min(seen):.6g} to "
            f"{max(seen):.6g}"
        )
    return float(min(roots, key=lambda root: abs(root - present)))


def _bracket(
    gap: Callable[[float], float], inner: float, start: float, step: float
) -> tuple[float, float] | None:
    """Walk outwards in growing steps, and creep up to the edge of the valid values."""
    factor = 1.5
    for _ in range(130):
        value = gap(inner + step)
        if math.isnan(value):
            factor = 0.5
        elif value * start <= 0:
            return inner, inner + step
        else:
            inner += step
        step *= factor
        if inner + step == inner:
            break
    return None
