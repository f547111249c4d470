"""Features of the rates, in time and along traits, that a step must not pass over unseen.

A step sees the rates only at its two ends. That is enough to notice a rise or a jump, but not a
pulse that has come and gone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from instar.arrays import Floats
from instar.environment import inputs
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.thresholds import between_jumps, thresholds
from instar.expressions.trees import TIME, Expr, fold, walk
from instar.model.environment import Record
from instar.model.model import Model

_TIME_SAMPLES, _TRAIT_SAMPLES = 1 << 16, 1 << 12
_LEVEL = 1e-10
"""Values that differ by less than this share are the same, apart from rounding."""
_BESIDE = 1e-12
"""Steps stop this share of the time before and after a break, so that each sees one side of it."""
_STRIDES_PER_RANGE = 50
_CLOSEST = 1e-4
"""Landmarks that are closer than this share of the range are taken as one."""
_REACHES = 10.0 ** np.arange(-1, 6)
"""An endless range is searched up to each of these."""


def time_breaks(
    model: Model, roots: Sequence[Expr], delays: Sequence[float], until: float, known: Known
) -> Floats:
    """The times at which steps stop, in order. The last is infinite."""
    roots = _reading(roots, TIME)
    if not roots or until == 0:
        return np.array([np.inf])
    jumps = [np.array(thresholds(roots, TIME, 0, until, known))]
    for name, source in model.inputs.items():
        if not isinstance(source, Record) or source.times is None:
            spacing = inputs.spacing(model, name)
            jumps.append(spacing * np.arange(math.ceil(until / spacing)))
    turns = _turning_points(roots, TIME, np.linspace(0, until, _TIME_SAMPLES), known)
    sides = np.outer(np.concatenate(jumps), [1 - _BESIDE, 1 + _BESIDE]).ravel()
    stops = np.concatenate([sides, turns, between_jumps(roots, until, known)])
    return np.unique(np.append(np.add.outer([0, *delays], stops), np.inf))


def stride(roots: Sequence[Expr], trait: Expr, low: float, high: float, known: Known) -> float:
    """The furthest that a trait may move in a step: half the least gap between landmarks."""
    found = (high - low) / _STRIDES_PER_RANGE or math.inf
    roots = _reading(roots, trait)
    if not roots or high == low:
        return found
    for start, end in _finite_parts(low, high):
        turns = _turning_points(roots, trait, np.linspace(start, end, _TRAIT_SAMPLES), known)
        for marks in (thresholds(roots, trait, start, end, known), np.append(low, turns)):
            gaps = np.diff(np.sort(marks))
            found = min(found, gaps[gaps > _CLOSEST * (end - start)].min(initial=np.inf) / 2)
    return float(found)


def _reading(roots: Sequence[Expr], axis: Expr) -> list[Expr]:
    return [root for root in roots if axis in walk([root])]


def _finite_parts(low: float, high: float) -> list[tuple[float, float]]:
    if math.isfinite(high - low):
        return [(low, high)]
    centre = min(max(0.0, low), high)
    return [(max(centre - reach, low), min(centre + reach, high)) for reach in _REACHES]


def _turning_points(roots: Sequence[Expr], axis: Expr, points: Floats, known: Known) -> Floats:
    """The peaks and troughs of those parts of the roots that depend on this axis alone."""
    found = [np.zeros(0)]
    for values in Program(_parts_along(roots, axis, known), known)({axis: points}):
        values = np.broadcast_to(values, points.shape)
        with np.errstate(all="ignore"):
            rises = np.diff(values)
            sloping = np.flatnonzero(np.abs(rises) > _LEVEL * np.abs(values[1:]))
        turns = np.flatnonzero(np.diff(np.sign(rises[sloping])))
        found.append((points[sloping[turns] + 1] + points[sloping[turns + 1]]) / 2)
    return np.concatenate(found)


def _parts_along(roots: Sequence[Expr], axis: Expr, known: Known) -> list[Expr]:
    """The largest such parts, without a user's functions, which may fail where nobody goes."""

    def visit(node: Expr, args: list[bool]) -> bool:
        if node.args:
            return all(args) and node.op not in ("python", "draw")
        return node is axis or node.op == "number" or node in known

    is_plain = fold(roots, visit)
    mixed = [node for node in is_plain if not is_plain[node]]
    parts = dict.fromkeys([*roots, *(arg for node in mixed for arg in node.args)])
    return [node for node in parts if is_plain[node] and node.op != "list" and axis in walk([node])]
