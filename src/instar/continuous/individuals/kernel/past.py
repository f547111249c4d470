"""The recorded past of each lag: straight lines between points, with jumps at events.

A point is filed under the time at which it will be read. Steps stop at every jump, so the lag of a
count is exact.
"""

from __future__ import annotations

import math
from typing import Any

from instar.evaluation.calling import inlined

_LEAST_JUMP = 1e-12
"""A change by less than this share of a value is rounding."""
_ROUNDING = 1e-14
"""Lets a jump at 0.1 + 0.2 be seen in the output for 0.3."""


@inlined
def _point(ring: Any, position: int) -> Any:
    return ring[position & (len(ring) - 1)]  # a ring's length is a power of 2


@inlined
def _append(lag: Any, ring: Any, time: float, value: float) -> None:
    point = _point(ring, lag.end)
    point.time = time
    point.value = value
    lag.end += 1


@inlined
def begin_past(lag: Any, ring: Any, value: float) -> None:
    """Before t = 0 a lagged quantity has its initial value."""
    lag.cursor = 0
    lag.end = 0
    _append(lag, ring, 0.0, value)


@inlined
def record(lag: Any, ring: Any, now: float, value: float) -> bool:
    """Gives False if the ring is full."""
    if lag.end + 2 - lag.cursor > len(ring):
        return False
    last, time = _point(ring, lag.end - 1), now + lag.delay
    lag.scale = max(lag.scale, abs(value))
    has_changed = abs(value - last.value) > _LEAST_JUMP * abs(value)
    has_changed |= math.isnan(value) != math.isnan(last.value)
    if last.time < time and not lag.is_stepwise:
        _append(lag, ring, time, value)
    elif has_changed:
        if last.time < time:
            _append(lag, ring, time, last.value)
        _append(lag, ring, time, value)
    return True


@inlined
def lagged_value(lag: Any, ring: Any, time: float) -> float:
    """At a jump that has not been passed, it is the value just before."""
    position = lag.cursor
    while position + 1 < lag.end and _point(ring, position + 1).time < time:
        position += 1
    before = _point(ring, position)
    if lag.is_stepwise or position + 1 == lag.end:
        return before.value
    after = _point(ring, position + 1)
    share = max(time - before.time, 0.0) / (after.time - before.time)
    return before.value + share * (after.value - before.value)


@inlined
def next_jump(lag: Any, ring: Any, horizon: float) -> float:
    """Its time, or the horizon if that comes first."""
    for position in range(lag.cursor + 1, lag.end - 1):
        time = _point(ring, position).time
        if time >= horizon:
            break
        if _point(ring, position + 1).time == time:
            return time
    return horizon


@inlined
def pass_points(lag: Any, ring: Any, time: float) -> float:
    """Move the cursor up to the present. Gives the size of any jump there."""
    jump = 0.0
    time *= 1 + _ROUNDING
    while lag.cursor + 1 < lag.end and _point(ring, lag.cursor + 1).time <= time:
        before, after = _point(ring, lag.cursor), _point(ring, lag.cursor + 1)
        if after.time == before.time:
            jump += after.value - before.value
        lag.cursor += 1
    return jump
