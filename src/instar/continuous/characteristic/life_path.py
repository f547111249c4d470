"""The course of a life in one stage at an equilibrium: its thresholds, and how it finishes."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.continuous.characteristic.feedbacks import NoEquation
from instar.continuous.characteristic.panels import DEEPEST, Panels, resolved
from instar.continuous.characteristic.stage_rates import (
    BY_TRAIT,
    GROWTH,
    LOSS,
    VALUE,
    StageRates,
    first_change,
)

_BESIDE = 1e-14
"""Rates are read this share of the trait away from a threshold, to be sure of the side."""
_SAME_PLACE = 1e-12
_NEAR_STALL = 1e-10
"""Within this share of the way from an asymptote, the rates are taken to have stopped changing."""
_APPROACH = 0.4
"""Each panel leaves this share of the distance to an asymptote."""
_ABRUPT = 1e-6
"""Growth that stops from more than this share of its first value does so in a finite time."""
_DOUBLINGS = 44
"""Of the panels along an endless trait."""
_QUANTILES = (0, 1e-6, 1e-3, 0.1, 0.9)
"""First edges for a drawn duration."""


class Finish(Enum):
    LEAVES = auto()
    """At an end of the range."""
    SETTLES = auto()
    """The rates change no more."""
    FADES = auto()
    """Hardly anyone is left."""


class Crossing(NamedTuple):
    before: Floats
    after: Floats
    """Tables of the rates."""
    shift: Floats
    """Of the threshold, for a unit change in each feedback."""


class LifePath(NamedTuple):
    panels: Panels
    crossings: dict[int, Crossing]
    """By the panel that each comes after."""
    finish: Finish
    last: Floats
    """The table of rates at the finish."""


class _Reach(NamedTuple):
    end: float
    finish: Finish
    edges: Floats
    """Suggested."""
    stops_abruptly: bool = False


def life_path(rates: StageRates, start: float, high: float) -> LifePath:
    """`high` is the top of the range, or the duration that was chosen."""
    scale = abs(start) + rates.span
    growth = float(rates.growth(start))
    direction = -1.0 if growth < 0 else 1.0
    if growth == 0:
        reach = _Reach(start, Finish.SETTLES, np.zeros(0))
    else:
        reach = _reach(rates, start, high if growth > 0 else rates.low, direction)

    def is_on_way(trait: float) -> bool:
        margin = _SAME_PLACE * scale
        return direction * (trait - start) > margin and direction * (reach.end - trait) > margin

    def beside(trait: float, side: float) -> Floats:
        nudge = side * direction * _BESIDE * (scale + abs(trait))
        table = rates.table(trait + nudge)
        # Next to a stall even the nudge changes growth.
        table[GROWTH, VALUE] -= nudge * table[GROWTH, BY_TRAIT]
        return table

    breaks = [own.trait for own in rates.thresholds if is_on_way(own.trait)]
    others = [trait for trait in (*reach.edges, *rates.flanks) if is_on_way(trait)]
    edges = np.unique([start, *breaks, *others, reach.end])[:: int(direction)]
    edges = edges[np.append(True, np.abs(np.diff(edges)) > _SAME_PLACE * scale)]
    panels = resolved(rates, edges)

    crossings = {}
    for trait, shift in rates.thresholds:
        for panel in np.flatnonzero(np.abs(panels.edges[1:] - trait) <= _SAME_PLACE * scale):
            if is_on_way(trait) or (reach.finish is Finish.SETTLES and reach.stops_abruptly):
                crossings[int(panel)] = Crossing(beside(trait, -1), beside(trait, 1), shift)
    if panels.log_survival[-1] < DEEPEST or reach.finish is Finish.FADES:
        return LifePath(panels, crossings, Finish.FADES, rates.table(start))
    if reach.finish is Finish.LEAVES:
        return LifePath(panels, crossings, Finish.LEAVES, beside(reach.end, -1))
    last = beside(reach.end, 1) if reach.stops_abruptly else rates.table(reach.end)
    return LifePath(panels, crossings, Finish.SETTLES, last)


def _reach(rates: StageRates, start: float, end: float, direction: float) -> _Reach:
    """How far an entrant gets towards this end of the range."""
    ahead = rates.grid[
        (direction * (rates.grid - start) > 0) & (direction * (end - rates.grid) > 0)
    ]
    points = np.concatenate([[start], ahead[:: int(direction)], [end] if np.isfinite(end) else []])

    def is_moving(traits: Floats) -> Mask:
        return direction * rates.growth(traits) > 0

    if not (moving := is_moving(points)).all():
        first = int(moving.argmin())
        stall = first_change(is_moving, points[first - 1 : first], points[first : first + 1])
        return _stalled(rates, start, float(stall[0]), end)
    if np.isfinite(end) and abs(rates.growth(end)) < _BESIDE * abs(rates.growth(start)):
        return _stalled(rates, start, end, end)  # only rounding keeps growth from zero
    edges = rates.law.ppf(_QUANTILES) if rates.is_drawn else np.zeros(0)
    if np.isfinite(end):
        return _Reach(end, Finish.FADES if rates.is_drawn else Finish.LEAVES, edges)
    last_change = max([start, *(own.trait for own in rates.thresholds)])
    if not rates.is_drawn and _is_level(rates, points[points > last_change]):
        return _Reach(last_change, Finish.SETTLES, edges, stops_abruptly=True)
    doubling = start + rates.span * 2.0 ** np.arange(2, _DOUBLINGS)
    return _Reach(doubling[-1], Finish.FADES, np.append(edges, doubling))


def _stalled(rates: StageRates, start: float, stall: float, end: float) -> _Reach:
    way = stall - start
    near = stall - np.sign(way) * min(_NEAR_STALL * (abs(way) + abs(stall)), abs(way))
    if abs(rates.growth(near)) > _ABRUPT * abs(rates.growth(start)) and near != start:
        if stall == end or rates.growth(2 * stall - near) != 0:
            raise NoEquation("individuals slide along a threshold")
        return _Reach(stall, Finish.SETTLES, np.zeros(0), stops_abruptly=True)
    count = np.ceil(np.log(_NEAR_STALL) / np.log(_APPROACH))
    return _Reach(near, Finish.SETTLES, stall - way * _APPROACH ** np.arange(1, count))


def _is_level(rates: StageRates, traits: Floats) -> bool:
    """Whether the trait affects nothing at these values."""
    table = rates.table(traits)
    is_same = (table[:, LOSS:] == table[:1, LOSS:]).all()
    return bool(len(traits) and is_same and not table[:, GROWTH:, BY_TRAIT].any())
