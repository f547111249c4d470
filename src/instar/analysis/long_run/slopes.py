"""The derivative of a long-run growth rate by a parameter, from variants on the same weather."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from instar.analysis.long_run.runs import LongRuns, Variant
from instar.errors import InstarError, Undefined
from instar.lifecycle.long_run import time_scales
from instar.model.model import Model
from instar.numerics.log_growth import LogGrowth, Measured
from instar.records import Record

Growth = Callable[[list[Variant]], LogGrowth]

_NUDGE = 0.01
"""The relative change in a parameter. A smaller one would seldom change a draw from choice()."""
_STENCILS = (
    ((-1, 0, 1), (-0.5, 0, 0.5)),
    ((0, 1, 2), (-1.5, 2, -0.5)),
    ((0, -1, -2), (1.5, -2, 0.5)),
)
"""The steps and the weights of a slope. It is one-sided at the edge of the valid values."""
_BEND = np.array([1, -2, 1])
"""The weights of the difference between the slopes on the two sides."""
_SHARP = 0.1
"""A bend over this share of the slope is looked at more closely."""
_CLOSER = 8
_CLEAR = 3.0
"""A bend is told from 0 beyond this many errors."""
_ROUNDING = 1e-9
"""Of a rate."""
_MOST_WORK = 4e9
"""For all the parameters together: about twenty seconds' worth."""


def require_affordable(runs: LongRuns, found: Measured) -> None:
    """Judged from the work of the rate itself. All the slopes are given or none, so that the order
    of the parameters does not matter."""
    numbers = sum(not isinstance(value, tuple) for value in runs.model.parameters.values())
    variants = numbers * len(_BEND)
    share = runs.width(runs.schedule, fewer=True) / runs.width(runs.schedule)
    if variants * share * found.work > _MOST_WORK:
        raise Undefined(
            f"the sensitivities would take {variants} more sets of long runs, which is too much "
            "work; compare the rate at two values of a parameter with --set"
        )


def slope_by(model: Model, name: str, growth: Growth) -> Record:
    value = model.parameters[name]
    if isinstance(value, tuple):
        raise Undefined("it is only worked out for single numbers")
    step = _NUDGE * (abs(value) or 1e-2)
    slope, bend = _differences(model, name, value, step, growth)
    if _is_sharp(slope, bend, step):
        # A smooth curve bends less over a shorter step. A corner does not.
        step, before = step / _CLOSER, abs(bend.rate)
        slope, bend = _differences(model, name, value, step, growth)
        if _is_sharp(slope, bend, step) and abs(bend.rate) > before / 2:
            raise Undefined("growth has a corner or a jump at this value")
    rate, curve = float(slope.rate), abs(float(bend.rate))
    # The third derivative is taken to be to the second as that is to the first.
    truncation = curve * float(np.clip(curve / (abs(rate) or 1), _NUDGE, 1))
    error = float(np.hypot(slope.error, truncation))
    return Record(sensitivity=rate, elasticity=rate * value, error=error)


def _is_sharp(slope: LogGrowth, bend: LogGrowth, step: float) -> bool:
    allowed = _SHARP * abs(slope.rate) + _CLEAR * bend.error + _ROUNDING / step
    return bool(abs(bend.rate) > allowed)


def _differences(
    model: Model, name: str, value: float, step: float, growth: Growth
) -> tuple[LogGrowth, LogGrowth]:
    """The slope and the bend."""
    for steps, weights in _STENCILS:
        variants: list[Variant] = [{name: value + k * step} for k in steps]
        try:
            periods = {tuple(time_scales.all_periods(model.with_parameters(v))) for v in variants}
            found = growth(variants) if len(periods) == 1 else None
        except (InstarError, Undefined):
            continue
        if found is None:
            raise Undefined("it sets the length of a season, so runs cannot be compared")
        slope, bend = (found.combined(np.array(own) / step) for own in (weights, _BEND))
        if np.isfinite(slope.rate + bend.rate):
            return slope, bend
    raise Undefined("the model is not valid at nearby values")
