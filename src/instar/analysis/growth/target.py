"""The change in one parameter or matrix entry that gives a wanted growth rate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from instar.backends import has_period_of_actions
from instar.discrete.projection.matrix import SteadyRates
from instar.errors import InputError, InstarError, Undefined, located, suggest
from instar.lifecycle.validity import ROUNDOFF
from instar.model.entries import Entries
from instar.model.model import Model, split_element
from instar.numerics.linear.operators import spectrum_of

_FIRST_STEP = 0.01
"""Of the search, as a share of the present value."""
_MOST_STEPS = 130
_MOST_SUGGESTIONS = 500


class Adjustable(NamedTuple):
    """A quantity's present value, and lambda as a function of it."""

    present: float
    growth: Callable[[float], float]


def adjustable_parameter(model: Model, key: str, growth_of: Callable[[Model], float]) -> Adjustable:
    with located("vary"):
        name, position = split_element(model, key)
    value = model.parameters[name]
    if isinstance(value, tuple):
        if position is None:
            raise InputError("vary", f"{name} is an array", f"Name one element, such as {name}[0].")
        value = value[position]

    def growth(trial: float) -> float:
        changed = model.with_parameters({key: trial})
        if has_period_of_actions(changed) and not has_period_of_actions(model):
            raise Undefined("other actions apply there")
        return growth_of(changed)

    return Adjustable(value, growth)


def adjustable_entries(rates: SteadyRates, key: str) -> Adjustable:
    """An entry "from->to", or a factor on all of "survival" or "reproduction"."""
    projection = rates.projection
    if key in ("survival", "reproduction"):
        present = 1.0
        is_survival = key == "survival"
        varied = projection.survival if is_survival else projection.births
    else:
        varied = _one_entry(rates, key)

        def entry(matrix: Entries) -> float:
            return float((matrix @ varied.column_sums()) @ varied.row_sums())

        present = entry(projection.matrix)
        is_survival = entry(projection.parts["survival"]) == present and present > 0
    rest = projection.matrix + varied.scaled(-present)
    if not projection.is_mesh:
        rest = rest.select(rest.values > 1e-14 * projection.matrix.values.max(initial=0))
    survival = projection.parts["survival"].column_sums()

    def growth(trial: float) -> float:
        changed = survival + (trial - present) * varied.column_sums() if is_survival else survival
        if trial < 0 or np.any(changed > np.maximum(survival, 1 + ROUNDOFF)):
            raise Undefined("impossible")
        return spectrum_of(rest + varied.scaled(trial)).root

    return Adjustable(present, growth)


def _one_entry(rates: SteadyRates, key: str) -> Entries:
    """A matrix with 1 at the entry "from->to"."""
    choices = [*rates.model.parameters, "survival", "reproduction"]
    if rates.projection.is_mesh:
        raise InputError("vary", f"{key!r} is no parameter", suggest(key, choices, "choices"))
    origin, arrow, target = (part.strip() for part in key.partition("->"))
    labels = rates.layout.labels()
    if not arrow or origin not in labels or target not in labels:
        matrix = rates.projection.matrix
        entries = zip(matrix.rows[:_MOST_SUGGESTIONS], matrix.columns, strict=False)
        choices += [f"{labels[j]}->{labels[i]}" for i, j in entries]
        remedy = suggest(key, choices, "choices")
        raise InputError("vary", f"{key!r} is no parameter or entry", remedy)
    return Entries.collect(len(labels), [labels.index(target)], [labels.index(origin)], [1])


def solve_for(varied: Adjustable, wanted: float) -> float:
    """The nearest value that gives the wanted lambda, among those that leave a valid model."""
    from scipy.optimize import brentq

    present, growth = varied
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
        if bracket := _bracket(gap, present, start, direction * _FIRST_STEP * (abs(present) or 1)):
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
    for _ in range(_MOST_STEPS):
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
